"""The Celery worker process.

A forked child inherits what the parent has loaded. Where children are spawned instead, as on macOS,
each imports this module afresh, and reads the settings from its environment.
"""

import logging
from functools import cache

import billiard
from celery import shared_task, signals
from threadpoolctl import threadpool_limits

from bodyhub_cloud.analysis.recognition import Recogniser
from bodyhub_cloud.core.errors import StoreUnavailableError
from bodyhub_cloud.core.settings import Settings
from bodyhub_cloud.observability import configure_logging, expose, metrics
from bodyhub_cloud.pipeline.dispatch.queue import TASK_NAME, create_app
from bodyhub_cloud.pipeline.worker import Worker
from bodyhub_cloud.storage.stores import Stores

_logger = logging.getLogger(__name__)


def serve(settings: Settings) -> None:
    watched = Stores.open(settings)
    watched.log.require_supported()
    _worker()  # Its stores stay unused in the parent, so no connection is shared.
    app = create_app(settings)
    app.conf.imports = [__name__]
    if billiard.get_start_method() != "fork":
        app.conf.worker_pool_start_method = "spawn"  # Celery's pool stalls under forkserver
    expose("worker", watched.database.check_schema, watched.log.check)
    app.worker_main(
        [
            *("--quiet", "worker", f"--concurrency={settings.worker_processes}"),
            *("--without-gossip", "--without-mingle", "--without-heartbeat"),
        ]
    )


@cache
def _worker() -> Worker:
    settings = Settings.load()
    worker = Worker(Stores.open(settings), Recogniser.load(settings.own_models_dir), settings)
    threadpool_limits(1)
    return worker


def _work(task: str) -> None:
    try:
        with metrics.worker.task_seconds.time():
            _worker().run(task)
    except StoreUnavailableError as error:
        _logger.warning("A task is left to its lease. %s", error)


shared_task(name=TASK_NAME)(_work)
# Celery sends this in the parent and in a spawned child, and then leaves logging alone.
signals.setup_logging.connect(lambda **_: configure_logging("worker"), weak=False)
