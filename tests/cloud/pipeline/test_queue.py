import pytest
from redis.exceptions import ConnectionError as RedisDownError

from bodyhub_cloud.core.settings import Settings
from bodyhub_cloud.pipeline.dispatch.queue import create_app
from tests.support import servers


def test_a_worker_reads_on_though_redis_was_down_when_it_acknowledged(tmp_path):
    with servers.redis(tmp_path) as redis:
        app = create_app(Settings(redis_url=f"redis://127.0.0.1:{redis.port}"))
        queue = app.connection().SimpleQueue("tokens")
        queue.put("token")
        queue.channel.basic_qos(prefetch_count=1)
        message = queue.get_nowait()
        assert not queue.channel.qos.can_consume()
        redis.kill()
        with pytest.raises(RedisDownError):
            message.ack()
        assert queue.channel.qos.can_consume()
