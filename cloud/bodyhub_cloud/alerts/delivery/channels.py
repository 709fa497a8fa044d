"""The two ways out: a signed webhook, and e-mail."""

import base64
import hashlib
import hmac
import json
import logging
import smtplib
import ssl
import time
from collections.abc import Sequence
from contextlib import closing, suppress
from email.message import EmailMessage
from email.policy import SMTP
from email.utils import formatdate
from typing import Protocol

import httpx
from pydantic import SecretStr

from bodyhub_cloud.alerts.delivery.notifications import Notification, mail_body, mail_subject
from bodyhub_cloud.alerts.delivery.outbox import Destination
from bodyhub_cloud.core.settings.alerts import AlertSettings, addresses, signing_key
from bodyhub_shared.errors import BodyhubError

_SEE_DOCS = "See docs/operators/alerts.md."
log = logging.getLogger(__name__)


class DeliveryError(BodyhubError):
    """A notification did not get through. The text holds no address, and nothing a server said."""


class Channel(Protocol):
    batch_size: int

    def send(self, notifications: Sequence[Notification]) -> None:
        """Deliver all of them, or raise DeliveryError."""


class Webhook:
    """Posts each notification as the Standard Webhooks specification describes."""

    batch_size = 1

    def __init__(
        self, url: str, key: bytes, proxy: SecretStr | None, settings: AlertSettings
    ) -> None:
        logging.getLogger("httpx").setLevel(logging.WARNING)  # it would log the address
        self._url = url
        self._key = key
        self._route = ", by way of the proxy" if proxy else ""
        self._client = httpx.Client(
            verify=_tls_context(settings),
            proxy=_proxy(proxy, settings) if proxy else None,
            timeout=settings.alert_timeout_s,
            trust_env=False,
        )

    def send(self, notifications: Sequence[Notification]) -> None:
        (notification,) = notifications
        body = json.dumps(notification.payload()).encode()
        timestamp = str(int(time.time()))
        signed = f"{notification.id}.{timestamp}.".encode() + body
        signature = base64.b64encode(hmac.digest(self._key, signed, "sha256")).decode()
        headers = {
            "content-type": "application/json",
            "user-agent": "bodyhub",
            "webhook-id": notification.id,
            "webhook-timestamp": timestamp,
            "webhook-signature": f"v1,{signature}",
        }
        try:
            # As a stream, so that the answer's body is never read, however long it is.
            with self._client.stream("POST", self._url, content=body, headers=headers) as response:
                if not response.is_success:
                    cause = f"The receiver answered HTTP {response.status_code}"
                    raise DeliveryError(cause + self._route)
        except httpx.HTTPError as error:
            raise DeliveryError(_explain(error) + self._route) from None


class Mail:
    """Sends all the notifications that are due as one message."""

    batch_size = 200

    def __init__(self, recipients: str, settings: AlertSettings) -> None:
        if not (settings.smtp_host and settings.smtp_from):
            raise BodyhubError(
                "Alerts are to go by e-mail, but there is no mail server or no sender",
                f"Set BODYHUB_SMTP_HOST and BODYHUB_SMTP_FROM. {_SEE_DOCS}",
            )
        if settings.smtp_user and settings.smtp_security == "none":
            raise BodyhubError(
                "The mail password would be sent unencrypted",
                "Set BODYHUB_SMTP_SECURITY to starttls or tls.",
            )
        self._host = settings.smtp_host
        self._sender = addresses(settings.smtp_from)[0]
        self._recipients = addresses(recipients)
        self._settings = settings
        self._tls = _tls_context(settings)

    def send(self, notifications: Sequence[Notification]) -> None:
        message = self._compose(notifications)
        try:
            with closing(self._connect()) as server:
                if self._settings.smtp_security == "starttls":
                    server.starttls(context=self._tls)
                if user := self._settings.smtp_user:
                    server.login(user, self._settings.smtp_password.get_secret_value())
                refused = server.send_message(message, self._sender, self._recipients)
                with suppress(OSError):  # the message is accepted, whatever happens now
                    server.quit()
        except (OSError, UnicodeError) as error:
            raise DeliveryError(_explain(error)) from None
        if refused:
            log.warning("The mail server refused %d of the alerts' recipients.", len(refused))

    def _connect(self) -> smtplib.SMTP:
        port, timeout = self._settings.smtp_port, self._settings.alert_timeout_s
        name = self._sender.partition("@")[2]
        if self._settings.smtp_security == "tls":
            return smtplib.SMTP_SSL(self._host, port, name, timeout=timeout, context=self._tls)
        return smtplib.SMTP(self._host, port, name, timeout=timeout)

    def _compose(self, notifications: Sequence[Notification]) -> EmailMessage:
        ids = " ".join(notification.id for notification in notifications).encode()
        digest = hashlib.blake2b(ids, digest_size=12).hexdigest()
        message = EmailMessage(SMTP)
        message["From"] = self._sender
        message["To"] = ", ".join(self._recipients)
        message["Subject"] = mail_subject(notifications)
        message["Date"] = formatdate(usegmt=True)
        message["Message-ID"] = f"<{digest}@{self._sender.partition('@')[2]}>"
        message["Auto-Submitted"] = "auto-generated"
        message.set_content(mail_body(notifications), cte="quoted-printable")
        return message


def configured_channels(settings: AlertSettings) -> dict[Destination, Channel]:
    channels: dict[Destination, Channel] = {}
    for prefix, webhook, mail in (
        ("alert", Destination.OPERATOR_WEBHOOK, Destination.OPERATOR_EMAIL),
        ("patient_alert", Destination.CARE_TEAM_WEBHOOK, Destination.CARE_TEAM_EMAIL),
    ):
        if url := getattr(settings, f"{prefix}_webhook_url"):
            if (secret := getattr(settings, f"{prefix}_webhook_secret")) is None:
                raise BodyhubError(
                    "A webhook has no secret to be signed with",
                    f"Set BODYHUB_{prefix.upper()}_WEBHOOK_SECRET. {_SEE_DOCS}",
                )
            proxy = getattr(settings, f"{prefix}_webhook_proxy")
            channels[webhook] = Webhook(
                url.get_secret_value(), signing_key(secret), proxy, settings
            )
        if recipients := getattr(settings, f"{prefix}_email_to"):
            channels[mail] = Mail(recipients, settings)
    return channels


def _proxy(address: SecretStr, settings: AlertSettings) -> httpx.Proxy:
    url = httpx.URL(address.get_secret_value())
    return httpx.Proxy(url, ssl_context=_tls_context(settings) if url.scheme == "https" else None)


def _tls_context(settings: AlertSettings) -> ssl.SSLContext:
    context = ssl.create_default_context()
    if settings.alert_ca_file:
        try:
            context.load_verify_locations(settings.alert_ca_file)
        except OSError:
            raise BodyhubError(
                f"{settings.alert_ca_file} holds no certificate that can be read",
                "Set BODYHUB_ALERT_CA_FILE to a PEM file that this user can read.",
            ) from None
    return context


def _explain(error: Exception) -> str:
    if isinstance(error, httpx.ProxyError):  # its text is the status, and then the proxy's words
        return f"A tunnel was refused with HTTP {str(error)[:3]}"
    if "CERTIFICATE_VERIFY_FAILED" in str(error):
        return "The server's certificate is not trusted"
    if isinstance(error, httpx.TimeoutException) or "timed out" in str(error):
        return "The server did not answer in time"
    if isinstance(error, smtplib.SMTPAuthenticationError):
        return "The mail server refused the user name or password"
    if isinstance(error, smtplib.SMTPResponseException):
        return f"The mail server answered {error.smtp_code}"
    if isinstance(error, smtplib.SMTPRecipientsRefused):
        return "The mail server refused every recipient"
    if isinstance(error, smtplib.SMTPNotSupportedError):
        return "The mail server does not offer the encryption or log-in that the settings ask for"
    return f"The connection failed ({type(error).__name__})"
