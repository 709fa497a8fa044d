"""The Celery application. A task is only a token: its spans, and its lease, are in SQL."""

from celery import Celery
from kombu.transport import redis, virtual

from bodyhub_cloud.core.settings import Settings

TASK_NAME = "bodyhub.work"


class _Slots(redis.QoS):  # type: ignore[misc]
    """Frees a task's slot even if Redis is down when it is acknowledged.

    Otherwise a worker whose slots are all taken stops reading, and so never reconnects. The token
    may then come again, which is harmless.
    """

    def ack(self, delivery_tag: str) -> None:
        try:
            super().ack(delivery_tag)
        finally:
            virtual.QoS.ack(self, delivery_tag)


def create_app(settings: Settings) -> Celery:
    redis.Channel.QoS = _Slots
    app = Celery("bodyhub", broker=settings.redis_url.get_secret_value(), set_as_current=False)
    app.conf.update(
        accept_content=["json"],
        task_ignore_result=True,
        # A task is dead before its lease ends, so no two workers ever hold one patient.
        task_time_limit=settings.task_lease_s * 0.9,
        task_publish_retry=False,
        worker_prefetch_multiplier=1,
        worker_enable_remote_control=False,
        worker_hijack_root_logger=False,
        worker_redirect_stdouts=False,
        worker_proc_alive_timeout=60,
        broker_connection_retry_on_startup=True,
        broker_connection_max_retries=None,
        broker_transport_options={"socket_connect_timeout": 5, "socket_timeout": 30},
    )
    return app
