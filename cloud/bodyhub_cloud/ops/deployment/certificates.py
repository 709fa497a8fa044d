"""A deployment's own certificate authority, which is the only one that its gateways trust.

Keys are P-256, whose handshakes are cheap enough for a whole fleet to reconnect at once.
"""

import ipaddress
import re
import secrets
from collections.abc import Sequence
from dataclasses import dataclass
from datetime import UTC, datetime, timedelta
from pathlib import Path
from typing import Self

from cryptography import x509
from cryptography.hazmat.primitives import hashes, serialization
from cryptography.hazmat.primitives.asymmetric import ec
from cryptography.x509.oid import ExtendedKeyUsageOID, NameOID

from bodyhub_cloud.ops.deployment.private_files import write_whole
from bodyhub_shared.errors import BodyhubError

AUTHORITY_LIFE = timedelta(days=30 * 365)  # replacing it means a visit to every gateway
SERVER_LIFE = timedelta(days=790)  # Apple's browsers refuse more than 825 days in all
_BACKDATING = timedelta(days=30)  # a gateway has no clock battery, and may wake in the past
_LABEL = r"[a-z0-9](?:[a-z0-9-]{0,61}[a-z0-9])?"
_HOST_NAME = re.compile(rf"(?:{_LABEL}\.)*(?!\d+\Z){_LABEL}")
_KEY_USES = (
    *("digital_signature", "content_commitment", "key_encipherment", "data_encipherment"),
    *("key_agreement", "key_cert_sign", "crl_sign", "encipher_only", "decipher_only"),
)
_PEM = serialization.Encoding.PEM


def parse_host(text: str) -> str:
    """A DNS name or an IPv4 address, as a certificate spells it."""
    try:
        host = text.strip().removesuffix(".").encode("idna").decode().lower()
        if len(host) <= 253 and _HOST_NAME.fullmatch(host):
            return host
        if not (address := ipaddress.IPv4Address(host)).is_unspecified:
            return str(address)
    except ValueError:
        pass
    raise BodyhubError(
        f"{text[:80]!r} is not a host name or an IPv4 address",
        "Give the name by which gateways reach this machine, without a scheme or a port.",
    )


@dataclass(frozen=True)
class Authority:
    folder: Path
    certificate: x509.Certificate
    key: ec.EllipticCurvePrivateKey

    @classmethod
    def open(cls, folder: Path, mode: int) -> Self:
        """The folder's authority, created only if it has never had one."""
        if not any((folder / name).exists() for name in ("ca.pem", "ca.key")):
            key = ec.generate_private_key(ec.SECP256R1())
            name = _name(f"bodyhub authority {secrets.token_hex(4)}")
            certificate = (
                _draft(name, name, key, key, AUTHORITY_LIFE)
                .add_extension(x509.BasicConstraints(ca=True, path_length=0), critical=True)
                .add_extension(_usage("key_cert_sign", "crl_sign"), critical=True)
                .sign(key, hashes.SHA256())
            )
            write_whole(folder / "ca.key", _key_pem(key))
            write_whole(folder / "ca.pem", certificate.public_bytes(_PEM), mode)
        try:
            certificate = x509.load_pem_x509_certificate((folder / "ca.pem").read_bytes())
            found = serialization.load_pem_private_key((folder / "ca.key").read_bytes(), None)
        except (FileNotFoundError, ValueError, TypeError):
            found = None
        if isinstance(found, ec.EllipticCurvePrivateKey) and (
            found.public_key() == certificate.public_key()
        ):
            return cls(folder, certificate, found)
        raise BodyhubError(
            f"In {folder}, ca.pem or ca.key is missing or does not fit the other",
            "Put both back from your copy. A new authority would lock out every gateway.",
        )

    def renew(self, name: str, hosts: Sequence[str], mode: int) -> bool:
        """Write NAME.pem and NAME.key, unless another authority issued the NAME.pem that is there.

        The new certificate keeps the old one's hosts, since gateways may still use them.
        """
        path = self.folder / f"{name}.pem"
        alternatives = [_alternative_name(host) for host in hosts]
        if earlier := _read_certificate(path):
            if earlier.issuer != self.certificate.subject:
                return False
            extension = earlier.extensions.get_extension_for_class(x509.SubjectAlternativeName)
            alternatives += extension.value
        key = ec.generate_private_key(ec.SECP256R1())
        certificate = (
            _draft(_name(f"bodyhub {name}"), self.certificate.subject, key, self.key, SERVER_LIFE)
            .add_extension(x509.BasicConstraints(ca=False, path_length=None), critical=True)
            .add_extension(_usage("digital_signature"), critical=True)
            .add_extension(x509.ExtendedKeyUsage([ExtendedKeyUsageOID.SERVER_AUTH]), critical=False)
            .add_extension(x509.SubjectAlternativeName(dict.fromkeys(alternatives)), critical=False)
            .sign(self.key, hashes.SHA256())
        )
        write_whole(path.with_suffix(".key"), _key_pem(key), mode)
        write_whole(path, certificate.public_bytes(_PEM), mode)
        return True


def _read_certificate(path: Path) -> x509.Certificate | None:
    try:
        return x509.load_pem_x509_certificate(path.read_bytes())
    except FileNotFoundError:
        return None
    except ValueError:
        raise BodyhubError(
            f"{path} is not a certificate in PEM form", "Replace it, or remove it to get a new one."
        ) from None


def _draft(
    subject: x509.Name,
    issuer: x509.Name,
    key: ec.EllipticCurvePrivateKey,
    issuer_key: ec.EllipticCurvePrivateKey,
    life: timedelta,
) -> x509.CertificateBuilder:
    now = datetime.now(UTC)
    issuer_id = x509.AuthorityKeyIdentifier.from_issuer_public_key(issuer_key.public_key())
    return (
        x509.CertificateBuilder()
        .subject_name(subject)
        .issuer_name(issuer)
        .public_key(key.public_key())
        .serial_number(x509.random_serial_number())
        .not_valid_before(now - _BACKDATING)
        .not_valid_after(now + life)
        .add_extension(x509.SubjectKeyIdentifier.from_public_key(key.public_key()), critical=False)
        .add_extension(issuer_id, critical=False)
    )


def _name(text: str) -> x509.Name:
    return x509.Name([x509.NameAttribute(NameOID.COMMON_NAME, text)])


def _alternative_name(host: str) -> x509.GeneralName:
    try:
        return x509.IPAddress(ipaddress.ip_address(host))
    except ValueError:
        return x509.DNSName(host)


def _usage(*allowed: str) -> x509.KeyUsage:
    return x509.KeyUsage(**{use: use in allowed for use in _KEY_USES})


def _key_pem(key: ec.EllipticCurvePrivateKey) -> bytes:
    return key.private_bytes(_PEM, serialization.PrivateFormat.PKCS8, serialization.NoEncryption())
