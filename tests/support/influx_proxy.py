"""A proxy before a real InfluxDB, for the replies of versions and faults that it cannot give."""

import json
import threading
from contextlib import contextmanager
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer

import httpx

VERSION = "X-Influxdb-Version"


def error(status, text):
    return status, {}, json.dumps({"error": text})


@contextmanager
def influx_proxy(url):
    """`replies` maps a path to the (status, headers, body) that it gets in place of InfluxDB's."""
    with ThreadingHTTPServer(("127.0.0.1", 0), _Handler) as proxy, httpx.Client(base_url=url) as to:
        proxy.url = f"http://127.0.0.1:{proxy.server_port}"
        proxy.upstream, proxy.replies, proxy.requests = to, {}, []
        threading.Thread(target=proxy.serve_forever, args=(0.01,), daemon=True).start()
        try:
            yield proxy
        finally:
            proxy.shutdown()


class _Handler(BaseHTTPRequestHandler):
    def do_POST(self):
        path = self.path.partition("?")[0]
        sent = self.rfile.read(int(self.headers.get("Content-Length", 0)))
        self.server.requests.append((path, sent))
        status, headers, body = self.server.replies.get(path) or self._pass_on(sent)
        self.send_response(status)
        for name, value in headers.items():
            self.send_header(name, value)
        self.end_headers()
        self.wfile.write(body.encode())

    def do_GET(self):
        self.do_POST()

    def _pass_on(self, sent):
        kind = {"Content-Type": self.headers.get("Content-Type", "text/plain")}
        reply = self.server.upstream.request(self.command, self.path, content=sent, headers=kind)
        return reply.status_code, {VERSION: reply.headers[VERSION]}, reply.text

    def log_message(self, *_):
        pass
