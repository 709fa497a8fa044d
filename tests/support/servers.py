"""Real servers on free loopback ports, for tests and benchmarks."""

import contextlib
import os
import shutil
import signal
import subprocess
import sysconfig
import time
from pathlib import Path

from bodyhub_cloud.ops.ports import free_port, is_listening


def wait_until(condition, what, timeout_s=120):
    """Poll until `condition()` is true, and return its value. The timeout only ends a hang."""
    deadline = time.monotonic() + timeout_s
    while not (value := condition()):
        if time.monotonic() > deadline:
            raise TimeoutError(f"gave up waiting for {what}")
        time.sleep(0.1)
    return value


def listening(port):
    return is_listening("127.0.0.1", port)


def program(name):
    scripts = sysconfig.get_path("scripts")
    debian_postgres = sorted(map(str, Path("/usr/lib/postgresql").glob("*/bin")), reverse=True)
    path = os.pathsep.join([os.environ["PATH"], scripts, "/usr/sbin", *debian_postgres])
    if found := shutil.which(name, path=path):
        return found
    raise FileNotFoundError(f"{name} is not installed; `make test` installs it on Debian")


class Process:
    """A child in its own process group, which can be killed and started again."""

    def __init__(self, command, log, *, port=None, stop_signal=signal.SIGTERM, **popen):
        self.command = [str(part) for part in command]
        self.log = Path(log)
        self.port = port
        self.child = None
        self._stop_signal = stop_signal
        self._popen = popen

    def start(self):
        with self.log.open("ab") as log:
            self.child = subprocess.Popen(
                self.command,
                stdin=subprocess.DEVNULL,
                stdout=log,
                stderr=log,
                start_new_session=True,
                **self._popen,
            )
        if self.port:
            wait_until(lambda: self.check() and listening(self.port), self.command[0])
        return self

    def check(self):
        """True while it runs; otherwise fail with the end of its log."""
        if self.child.poll() is not None:
            raise RuntimeError(f"{self.command} ended:\n{self.log.read_text()[-3000:]}")
        return True

    def kill(self):
        with contextlib.suppress(ProcessLookupError):
            os.killpg(self.child.pid, signal.SIGKILL)
        self.child.wait()

    def stop(self):
        if self.child is None or self.child.poll() is not None:
            return
        self.child.send_signal(self._stop_signal)
        try:
            self.child.wait(20)
        except subprocess.TimeoutExpired:
            self.kill()

    def __enter__(self):
        try:
            return self.start()
        except BaseException:
            self.stop()
            raise

    def __exit__(self, *_):
        self.stop()


def mosquitto(folder, extra_config=""):
    """A broker that admits any client. The deployment's own configuration is tested apart."""
    port = free_port()
    config = Path(folder) / "mosquitto.conf"
    config.write_text(
        f"listener {port} 127.0.0.1\nallow_anonymous true\nmax_queued_messages 20000\n"
        f"set_tcp_nodelay true\n{extra_config}"
    )
    return Process([program("mosquitto"), "-c", config], config.with_suffix(".log"), port=port)


def redis(folder):
    port = free_port()
    command = [program("redis-server"), "--bind", "127.0.0.1", "--port", port, "--save", ""]
    return Process([*command, "--dir", folder], Path(folder) / "redis.log", port=port)
