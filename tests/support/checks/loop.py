"""An event loop whose clock jumps to the next timer, so that minutes pass in a moment."""

import asyncio
import random
import selectors

from bodyhub_gateway.ble.link import Link


class _Skipping(selectors.SelectSelector):
    def __init__(self, late_s):
        super().__init__()
        self.now_s, self._late_s, self._random = 0.0, late_s, random.Random(1)

    def select(self, timeout=None):
        assert timeout is not None, "everything waits, and nothing is due"
        self.now_s += timeout and timeout + self._random.uniform(0, self._late_s)
        return []


class _Loop(asyncio.SelectorEventLoop):
    def __init__(self, late_s):
        self._skipping = _Skipping(late_s)
        super().__init__(self._skipping)

    def time(self):
        return self._skipping.now_s

    def run_in_executor(self, executor, function, *args):
        """At once, since the clock would run away from a thread."""
        future = self.create_future()
        try:
            future.set_result(function(*args))
        except Exception as error:
            future.set_exception(error)
        return future


def run_at_once(coroutine, late_s=0):
    """It may use no socket. Timers fire up to `late_s` late, as on a busy machine."""
    with asyncio.Runner(loop_factory=lambda: _Loop(late_s)) as runner:
        return runner.run(coroutine)


class BareLink(Link):
    """One without bleak, for that loop."""

    def __init__(self, on_bad_frame):
        self.rssi_dbm, self.on_bad_frame = -60, on_bad_frame
        self.lost = asyncio.get_running_loop().create_future()
        self._client = self
        self.handlers = {}

    async def start_notify(self, uuid, deliver):
        self.handlers[uuid] = deliver

    def notify(self, uuid, data):
        if uuid in self.handlers and not self.lost.done():
            self.handlers[uuid](None, data)
