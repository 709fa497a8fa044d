"""`bodyhub serve alerts`. Each job has a thread, so a slow receiver delays nothing else."""

import logging
import threading
from collections.abc import Callable
from functools import partial

from bodyhub_cloud.alerts.delivery.channels import configured_channels
from bodyhub_cloud.alerts.delivery.sending import deliver_next
from bodyhub_cloud.alerts.engine import PatientRound, check_fleet
from bodyhub_cloud.analysis.recognition import Recogniser
from bodyhub_cloud.core.clock import now_us
from bodyhub_cloud.core.errors import StoreUnavailableError
from bodyhub_cloud.core.lifecycle import stop_on_signal
from bodyhub_cloud.core.settings import Settings
from bodyhub_cloud.core.settings.alerts import AlertSettings
from bodyhub_cloud.observability import expose
from bodyhub_cloud.storage.stores import Stores

_DELIVERY_POLL_S = 5.0
_PARTING_S = 2.0

log = logging.getLogger(__name__)

Job = Callable[[int], bool | None]  # given the time; true if there is more to do at once


def serve(settings: Settings) -> None:
    """Check and deliver until SIGTERM or SIGINT."""
    own = AlertSettings.load()
    channels = configured_channels(own)
    stop = stop_on_signal()
    with Stores.open(settings) as stores:
        expose("alerts", stores.database.check_schema)
        patients = PatientRound(stores, own, Recogniser.load(settings.own_models_dir))
        jobs: list[tuple[Job, float]] = [
            (partial(check_fleet, stores.database, own, list(channels)), own.alert_interval_s),
            (patients.check, own.alert_interval_s),
        ]
        for destination, channel in channels.items():
            deliver = partial(deliver_next, stores.database, destination, channel, own)
            jobs.append((deliver, min(_DELIVERY_POLL_S, own.alert_interval_s)))
        threads = [threading.Thread(target=_repeat, args=(*job, stop), daemon=True) for job in jobs]
        for thread in threads:
            thread.start()
        log.info("Watching. Notifications go to: %s.", ", ".join(channels) or "nobody")
        stop.wait()
        for thread in threads:
            thread.join(_PARTING_S)


def _repeat(job: Job, pause_s: float, stop: threading.Event) -> None:
    while not stop.is_set():
        try:
            if job(now_us()):
                continue
        except StoreUnavailableError as error:
            log.warning("%s", error)
        except Exception:
            log.exception("An alert job failed, and will be run again.")
        stop.wait(pause_s)
