"""Runs the application under uvicorn."""

import gc
import socket

import uvicorn

from bodyhub_cloud import observability
from bodyhub_cloud.core.settings import Settings
from bodyhub_cloud.core.settings.web import WebSettings
from bodyhub_cloud.storage.stores import Stores
from bodyhub_cloud.web.app import create_app
from bodyhub_shared.errors import BodyhubError


def serve(settings: Settings) -> None:
    web = WebSettings.load()
    with _listen(web.web_host, web.web_port) as listener, Stores.open(settings) as stores:
        stores.log.require_supported()
        server = create_server(settings, web)
        observability.expose("web", stores.database.check_schema, stores.log.check)
        gc.freeze()  # or every few pages wait while the collector walks the libraries' objects
        server.run([listener])


def create_server(settings: Settings, web: WebSettings) -> uvicorn.Server:
    config = uvicorn.Config(
        create_app(settings, web),
        ssl_certfile=web.web_tls_cert_file,
        ssl_keyfile=web.web_tls_key_file,
        forwarded_allow_ips=web.web_trusted_proxies,
        access_log=False,  # a search puts a patient's name in the address
        log_config=None,
        server_header=False,
        ws="none",
        timeout_graceful_shutdown=5,
    )
    try:
        config.load()
    except OSError as error:
        raise BodyhubError(
            f"The web service's certificate or key cannot be used: {error.strerror}",
            "Set BODYHUB_WEB_TLS_CERT_FILE and BODYHUB_WEB_TLS_KEY_FILE to matching PEM files.",
        ) from None
    return uvicorn.Server(config)


def _listen(host: str, port: int) -> socket.socket:
    family = socket.AF_INET6 if ":" in host else socket.AF_INET
    try:
        listener = socket.create_server((host, port), family=family)
    except OSError as error:
        raise BodyhubError(
            f"The web service cannot listen on {host}:{port}: {error.strerror}",
            "Stop what uses that port, or change BODYHUB_WEB_HOST or BODYHUB_WEB_PORT.",
        ) from None
    # Connections inherit this. Without it, small answers wait 40 ms for an acknowledgement.
    listener.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
    return listener
