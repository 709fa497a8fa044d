"""The dispatcher process: sends tasks to Celery, and applies retention in the background."""

import logging
import threading

from kombu.exceptions import OperationalError

from bodyhub_cloud.core.clock import now_us
from bodyhub_cloud.core.errors import StoreUnavailableError
from bodyhub_cloud.core.lifecycle import stop_on_signal
from bodyhub_cloud.core.settings import Settings
from bodyhub_cloud.observability import expose, metrics
from bodyhub_cloud.pipeline import retention
from bodyhub_cloud.pipeline.dispatch.dispatcher import Dispatcher
from bodyhub_cloud.pipeline.dispatch.queue import TASK_NAME, create_app
from bodyhub_cloud.storage.stores import Stores

_TICK_S = 0.25
_RETRY_S = 1.0
_RETENTION_EVERY_S = 6 * 3600
_RETENTION_PAUSE_S = 0.1  # between sensors, so that a pass never competes with live work
_logger = logging.getLogger(__name__)


def serve(settings: Settings) -> None:
    app, stopping = create_app(settings), stop_on_signal()

    def send(task: str) -> None:
        try:
            app.send_task(TASK_NAME, (task,), expires=settings.task_lease_s, ignore_result=True)
        except OperationalError:
            raise StoreUnavailableError(
                "Redis cannot be reached", "Check that it runs, and BODYHUB_REDIS_URL."
            ) from None

    with Stores.open(settings) as stores:
        expose("dispatcher", stores.database.check_schema)
        threading.Thread(target=_expire, args=(stores, settings, stopping), daemon=True).start()
        dispatcher = Dispatcher(stores.database, settings, send)
        last_problem = None
        while not stopping.wait(_RETRY_S if last_problem else _TICK_S):
            try:
                metrics.dispatcher.tasks.inc(dispatcher.tick())
                last_problem = None
            except StoreUnavailableError as error:
                if str(error) != last_problem:
                    _logger.warning("%s", error)
                last_problem = str(error)


def _expire(stores: Stores, settings: Settings, stopping: threading.Event) -> None:
    wait_s = 180  # by when the gateways have told their time
    while not stopping.wait(wait_s):
        try:
            for _ in retention.expire(stores, settings, now_us()):
                if stopping.wait(_RETENTION_PAUSE_S):
                    return
            wait_s = _RETENTION_EVERY_S
        except Exception:
            _logger.exception("Retention failed, and will be tried again")
            wait_s = 600
