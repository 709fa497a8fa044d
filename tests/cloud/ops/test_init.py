import re
import stat

import pytest
from cryptography import x509
from cryptography.x509.verification import PolicyBuilder, Store, VerificationError

from bodyhub_cloud.cli import main
from bodyhub_cloud.clinic.accounts import credentials, users
from bodyhub_cloud.core.settings.broker import LanListener
from bodyhub_cloud.fleet.broker.identities import enrol_gateway
from bodyhub_cloud.ops.deployment.certificates import Authority, parse_host
from bodyhub_shared.errors import BodyhubError
from tests.support.compose import read_env


@pytest.fixture
def secrets(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "docker-compose.yml").touch()
    assert main(["init", "Hub.Example.org"]) == 0
    return tmp_path / "secrets"


def contents(folder):
    return {path.name: path.read_text() for path in folder.iterdir() if path.is_file()}


def mode(path):
    return stat.S_IMODE(path.stat().st_mode)


def verify(folder, name, host):
    """By the strict rules of the public web."""
    ca, server = (
        x509.load_pem_x509_certificate((folder / f"{one}.pem").read_bytes()) for one in ("ca", name)
    )
    PolicyBuilder().store(Store([ca])).build_server_verifier(x509.DNSName(host)).verify(server, [])


def test_it_makes_private_secrets_and_prints_none(capsys, secrets):
    passwords = [text for name, text in contents(secrets).items() if name.endswith("_password")]
    assert len(set(passwords)) == len(passwords) == 9
    assert all(re.fullmatch("[0-9a-f]{64}", one) for one in passwords)
    assert not re.search("[0-9a-f]{64}", capsys.readouterr().out)
    assert (mode(secrets), mode(secrets / "ca.key")) == (0o700, 0o600)
    assert (mode(secrets.parent / ".env"), mode(secrets.parent / "files")) == (0o600, 0o700)
    variables = read_env(secrets.parent / ".env")
    assert variables["HUB_HOST"] == "hub.example.org"
    assert not variables["OPERATOR"].startswith("0:")


def test_its_certificates_fit_their_host_alone(secrets):
    for name in ("broker", "web", "grafana"):
        verify(secrets, name, "hub.example.org")
        with pytest.raises(VerificationError):
            verify(secrets, name, "other.example.org")


def test_again_it_renews_certificates_and_keeps_all_else(secrets):
    before = contents(secrets)
    with (secrets.parent / ".env").open("a") as file:
        file.write("BODYHUB_RAW_RETENTION_DAYS=7")
    assert main(["init", "new.example.org"]) == 0
    changed = {name for name, text in contents(secrets).items() if text != before[name]}
    assert changed == {
        f"{n}.{kind}" for n in ("broker", "web", "grafana") for kind in ("pem", "key")
    }
    for host in ("new.example.org", "hub.example.org"):  # enrolled gateways still use the old name
        verify(secrets, "broker", host)
    variables = read_env(secrets.parent / ".env")
    assert variables["HUB_HOST"] == "new.example.org"
    assert variables["BODYHUB_RAW_RETENTION_DAYS"] == "7"


def test_a_clinics_own_certificate_is_left_alone(secrets, tmp_path, capsys):
    Authority.open(tmp_path, 0o600).renew("web", ["hub.example.org"], 0o600)
    theirs = (tmp_path / "web.pem").read_text()
    (secrets / "web.pem").write_text(theirs)
    assert main(["init", "hub.example.org"]) == 0
    assert (secrets / "web.pem").read_text() == theirs
    assert "web.pem is from another authority" in capsys.readouterr().out


@pytest.mark.parametrize("name", ["ca.key", "ca.pem"])
@pytest.mark.parametrize("stand_in", [None, "web.key", "web.pem"])
def test_an_authority_is_never_replaced(secrets, capsys, name, stand_in):
    (secrets / name).unlink()
    if stand_in:
        (secrets / name).write_text(contents(secrets)[stand_in])
    before = contents(secrets)
    assert main(["init", "hub.example.org"]) == 2
    assert "would lock out every gateway" in capsys.readouterr().err
    assert contents(secrets) == before


@pytest.mark.parametrize(
    ("text", "host"),
    [
        ("hub.example.", "hub.example"),
        ("192.0.2.7", "192.0.2.7"),
        ("bücher.example", "xn--bcher-kva.example"),
    ],
)
def test_hosts_are_spelled_as_in_a_certificate(text, host):
    assert parse_host(text) == host


@pytest.mark.parametrize(
    "text",
    [
        "",
        "https://hub.example",
        "hub:8883",
        "a b",
        "a\nB=1",
        "$HOST",
        "*.example",
        "0.0.0.0",
        "1.2.3.999",
        "a" * 64,
    ],
)
def test_what_is_not_a_host_is_refused(text):
    with pytest.raises(BodyhubError, match="not a host name"):
        parse_host(text)


def test_outside_a_clone_it_writes_nothing(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    assert main(["init", "hub.example"]) == 2
    assert "no docker-compose.yml" in capsys.readouterr().err
    assert list(tmp_path.iterdir()) == []


def test_lan_gives_tls_to_new_gateways_and_one_administrator(settings, stores, monkeypatch, capsys):
    monkeypatch.setenv("BODYHUB_DATA_DIR", str(settings.data_dir))
    assert main(["init", "--lan", "hub.example", "--port", "18883", "--bind", "127.0.0.1"]) == 0
    password = re.search(r"as admin with (\S+)\.", capsys.readouterr().out)[1]
    assert main(["init", "--lan", "hub.example"]) == 0
    assert "admin" not in capsys.readouterr().out
    with stores.database.read() as db:
        assert credentials.password_matches(users.password_hash(db, "admin"), password)
    assert LanListener.load(settings).bind == "127.0.0.1"
    enrolment = enrol_gateway(stores, settings, "kit")
    assert (enrolment.host, enrolment.port) == ("hub.example", 18883)
    assert enrolment.ca_pem == (settings.data_dir / "lan/ca.pem").read_text()
    verify(settings.data_dir / "lan", "server", "hub.example")


def test_a_later_releases_listener_is_refused(settings):
    (settings.data_dir / "lan").mkdir()
    (settings.data_dir / "lan/listener.json").write_text('{"version": 2}')
    with pytest.raises(BodyhubError, match="later release"):
        LanListener.load(settings)
