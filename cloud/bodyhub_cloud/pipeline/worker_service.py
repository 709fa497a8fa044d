"""The Celery worker process."""

import logging

from celery import signals
from threadpoolctl import threadpool_limits

from bodyhub_cloud.analysis.recognition import Recogniser
from bodyhub_cloud.core.errors import StoreUnavailableError
from bodyhub_cloud.core.settings import Settings
from bodyhub_cloud.observability import expose, metrics
from bodyhub_cloud.pipeline.dispatch.queue import TASK_NAME, create_app
from bodyhub_cloud.pipeline.worker import Worker
from bodyhub_cloud.storage.stores import Stores

_logger = logging.getLogger(__name__)


def serve(settings: Settings) -> None:
    app = create_app(settings)
    # Children inherit both. These stores stay unused in the parent, so no connection is shared.
    worker = Worker(Stores.open(settings), Recogniser.load(settings.models_dir), settings)
    threadpool_limits(1)

    def work(task: str) -> None:
        try:
            with metrics.worker.task_seconds.time():
                worker.run(task)
        except StoreUnavailableError as error:
            _logger.warning("A task is left to its lease. %s", error)

    app.task(name=TASK_NAME)(work)
    signals.setup_logging.connect(lambda **_: None, weak=False)  # keeps Celery from doing its own
    watched = Stores.open(settings)
    expose("worker", watched.database.check_schema, watched.log.check)
    app.worker_main(
        [
            *("--quiet", "worker", f"--concurrency={settings.worker_processes}"),
            *("--without-gossip", "--without-mingle", "--without-heartbeat"),
        ]
    )
