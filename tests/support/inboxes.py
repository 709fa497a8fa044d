"""Real HTTP and SMTP servers on loopback that keep what they are sent."""

import email
import email.policy
import signal
import threading
from contextlib import contextmanager
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from types import SimpleNamespace

from aiosmtpd.controller import Controller

from bodyhub_cloud.ops.ports import free_port
from tests.support.servers import Process, program


class _Receiver(BaseHTTPRequestHandler):
    def do_POST(self):
        body = self.rfile.read(int(self.headers["content-length"]))
        request = SimpleNamespace(path=self.path, headers=dict(self.headers), body=body)
        self.server.requests.append(request)
        self.send_response(self.server.answer(request))
        self.send_header("Location", "/elsewhere")
        self.send_header("Content-Length", "0")
        self.end_headers()

    def log_message(self, *_):
        pass


@contextmanager
def webhook_receiver(tls=None):
    """Has `.url` and `.requests`. Set `.answer` to a function from a request to its status."""
    with ThreadingHTTPServer(("127.0.0.1", 0), _Receiver) as server:
        server.requests, server.answer = [], lambda _request: 204
        server.handle_error = lambda *_: None
        server.url = f"http{'s' if tls else ''}://127.0.0.1:{server.server_port}/hook"
        if tls:
            server.socket = tls.wrap_socket(server.socket, server_side=True)
        threading.Thread(target=server.serve_forever, args=(0.02,), daemon=True).start()
        try:
            yield server
        finally:
            server.shutdown()


@contextmanager
def web_proxy(folder, *lines):
    """Tinyproxy, with these further lines of configuration. Has `.port` and `.log`."""
    port, config = free_port(), folder / "tinyproxy.conf"
    config.write_text(
        "\n".join([f"Port {port}", "Listen 127.0.0.1", "LogLevel Connect", *lines, ""])
    )
    command = [program("tinyproxy"), "-d", "-c", config]
    with Process(command, folder / "tinyproxy.log", port=port, stop_signal=signal.SIGKILL) as proxy:
        yield proxy


class _Mailbox:
    def __init__(self):
        self.port = free_port()
        self.messages = []
        self.recipients = []
        self.answer = "250 OK"

    async def handle_DATA(self, _server, _session, envelope):  # noqa: N802
        if self.answer.startswith("250"):
            self.messages.append(
                email.message_from_bytes(envelope.content, policy=email.policy.SMTP)
            )
            self.recipients.append(envelope.rcpt_tos)
        return self.answer


@contextmanager
def mail_server(**options):
    """Has `.port`, `.messages` and `.recipients`. Set `.answer` to refuse messages."""
    mailbox = _Mailbox()
    controller = Controller(
        mailbox, "127.0.0.1", mailbox.port, server_hostname="localhost", ready_timeout=60, **options
    )
    controller.start()
    try:
        yield mailbox
    finally:
        controller.stop()
