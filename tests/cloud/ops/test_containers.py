"""What each container is given, from an operator's files and by Compose's own reading of them."""

import base64
import os
import shutil
import ssl
import stat
import tempfile
from contextlib import closing, contextmanager
from pathlib import Path
from types import SimpleNamespace
from unittest import mock

import pytest
from aiosmtpd.smtp import AuthResult

from bodyhub_cloud.alerts import register
from bodyhub_cloud.alerts.delivery.channels import configured_channels
from bodyhub_cloud.alerts.delivery.sending import deliver_next
from bodyhub_cloud.alerts.kinds import Kind
from bodyhub_cloud.analysis.recognition import Recogniser
from bodyhub_cloud.analysis.recognition.model_file import SHIPPED_FOLDER, SUFFIX
from bodyhub_cloud.cli import main
from bodyhub_cloud.core.clock import now_us
from bodyhub_cloud.core.settings import Settings
from bodyhub_cloud.core.settings.alerts import AlertSettings, secret_variables
from bodyhub_cloud.core.settings.broker import BrokerSettings
from bodyhub_cloud.ops import doctor, monitor
from bodyhub_cloud.ops.deployment.certificates import Authority
from bodyhub_shared.errors import BodyhubError
from tests.support.compose import ROOT, Project, read_compose
from tests.support.inboxes import mail_server

PASSWORD = "pa$sword ${x #'\"\\n$$"
SECRETS = {
    "BODYHUB_SMTP_PASSWORD": "private$word",
    **{
        f"BODYHUB_{audience}_WEBHOOK_{name}": value
        for audience in ("ALERT", "PATIENT_ALERT")
        for name, value in {
            "URL": "https://hooks.example/private",
            "SECRET": "private0" + base64.b64encode(bytes(24)).decode(),
            "PROXY": "http://hub:private@proxy.example:3128",
        }.items()
    },
}


@pytest.fixture
def clone(tmp_path, monkeypatch):
    """A deployment's folder, of an operator whose umask is 077."""
    folder, earlier = tmp_path / "clone", os.umask(0o077)
    for source in (ROOT / "docker-compose.yml", *ROOT.glob("deploy/*/*")):
        (copy := folder / source.relative_to(ROOT)).parent.mkdir(parents=True, exist_ok=True)
        shutil.copyfile(source, copy)
    monkeypatch.chdir(folder)
    init()
    yield folder
    os.umask(earlier)


def init():
    assert main(["init", "hub.example"]) == 0


def add_to_env(clone, *lines):
    with (clone / ".env").open("a") as file:
        file.writelines(f"{line}\n" for line in lines)


@contextmanager
def inside(clone, service):
    """Gives this process the container's settings. A path that it lacks stays as written."""
    with closing(Project(clone, {})) as project:
        container = project.containers[service]
        container.create()
        with mock.patch.dict(os.environ, container.environment, clear=True):
            yield


@pytest.mark.parametrize("service", ["alerts", "worker", "web", "bodyhub"])
def test_whoever_loads_models_finds_the_clinics_own(clone, service):
    shutil.copy(next(SHIPPED_FOLDER.glob(f"*{SUFFIX}")), clone / "files/models")
    add_to_env(clone, "BODYHUB_MODELS_DIR=/etc/bodyhub/models")
    with inside(clone, service):
        assert Settings.load().models_dir == clone / "files/models"
        assert Recogniser.load(Settings.load().models_dir).models


def test_the_public_addresses_follow_the_host_unless_env_names_them(clone):
    def addresses():
        with inside(clone, "alerts"):
            own, broker = AlertSettings.load(), BrokerSettings.load()
        return own.public_url, broker.broker_public_host, broker.broker_public_port

    add_to_env(clone, "HTTPS_PORT=4443", "MQTTS_PORT=4883")
    assert addresses() == ("https://hub.example:4443", "hub.example", 4883)
    add_to_env(clone, "BODYHUB_PUBLIC_URL=https://care.example/", "BODYHUB_BROKER_PUBLIC_PORT=443")
    add_to_env(clone, "BODYHUB_BROKER_PUBLIC_HOST=kits.example")
    assert addresses() == ("https://care.example/", "kits.example", 443)


@pytest.mark.filterwarnings("ignore:Session.login_data")
def test_a_mail_server_under_the_hospitals_authority_gets_the_password_as_typed(
    clone, stores, tmp_path
):
    Authority.open(tmp_path, 0o600).renew("mail", ["127.0.0.1"], 0o600)
    tls = ssl.SSLContext(ssl.PROTOCOL_TLS_SERVER)
    tls.load_cert_chain(tmp_path / "mail.pem", tmp_path / "mail.key")
    shutil.copy(tmp_path / "ca.pem", clone / "secrets/alerts/hospital.pem")
    (clone / "secrets/alerts/bodyhub_smtp_password").write_text(f"{PASSWORD}\n")

    def check_password(_server, _session, _envelope, _mechanism, login):
        return AuthResult(success=login.password.decode() == PASSWORD, handled=False)

    with mail_server(tls_context=tls, authenticator=check_password) as mailbox:
        add_to_env(clone, "BODYHUB_ALERT_CA_FILE=/etc/bodyhub/alerts/hospital.pem")
        add_to_env(clone, "BODYHUB_SMTP_HOST=127.0.0.1", f"BODYHUB_SMTP_PORT={mailbox.port}")
        add_to_env(clone, "BODYHUB_SMTP_USER=hub", "BODYHUB_SMTP_FROM=hub@example.org")
        add_to_env(clone, "BODYHUB_ALERT_EMAIL_TO=ops@example.org")
        with inside(clone, "alerts"):
            own = AlertSettings.load()
        with stores.database.write() as db:
            register.open_all(db, [register.Finding(Kind.TEST, detail="A test.")], now_us())
        ((destination, channel),) = configured_channels(own).items()
        assert deliver_next(stores.database, destination, channel, own, now_us())
    assert len(mailbox.messages) == 1
    with inside(clone, "bodyhub"):
        assert next(doctor.examine()).verdict == "ok"


def test_an_earlier_deployments_secrets_in_env_reach_only_those_who_read_them(clone):
    (clone / "secrets/alerts").rmdir()  # the first release made none
    assert SECRETS.keys() == secret_variables()
    add_to_env(clone, *(f"{name}='{value}'" for name, value in SECRETS.items()))
    compose = read_compose(clone)
    # An image that is not yet rebuilt must still find its database.
    assert compose["services"]["alerts"]["environment"]["BODYHUB_SECRETS_DIR"] == "/run/secrets"
    assert all(Path(one["file"]).is_file() for one in compose["secrets"].values())
    for trace in ("private", "secrets/alerts"):
        given = {
            name
            for name, one in compose["services"].items()
            if trace in str([one.get("environment"), one.get("volumes")]).replace(str(clone), "")
        }
        assert given == {"alerts", "bodyhub"}
    with inside(clone, "alerts"):
        assert AlertSettings.load().to_environment().items() >= SECRETS.items()


def test_the_folder_that_docker_made_becomes_the_operators(clone, monkeypatch):
    folder, real_stat = clone / "secrets/alerts", Path.stat
    folder.chmod(0o555)

    def as_anothers(path, **options):
        found = real_stat(path, **options)
        return os.stat_result((*found[:4], found.st_uid + (path == folder), *found[5:]))

    monkeypatch.setattr(Path, "stat", as_anothers)
    init()
    assert folder.stat().st_mode & stat.S_IWUSR


@pytest.mark.parametrize(
    ("value", "file", "note"),
    [
        ("pa$sword", None, "takes the $ in BODYHUB_SMTP_PASSWORD"),
        ('"pa$sword"', None, "takes the $ in BODYHUB_SMTP_PASSWORD"),
        ("'pa$sword'", None, None),
        ("pa$$sword", None, None),
        ("old", "bodyhub_smtp_password", "hides secrets/alerts/bodyhub_smtp_password"),
        ("", "bodyhub_smtp_password", None),
        ("", "smtp_password", "Nothing reads secrets/alerts/smtp_password"),
    ],
)
def test_init_says_when_a_password_would_not_arrive(clone, capsys, value, file, note):
    add_to_env(clone, f"BODYHUB_SMTP_PASSWORD={value}")
    if file:
        (clone / "secrets/alerts" / file).write_text("pa$sword")
    capsys.readouterr()
    init()
    *notes, _renewed = capsys.readouterr().out.splitlines()
    assert [note in one and "$sword" not in one for one in notes] == [True] * bool(note)
    with inside(clone, "alerts"):
        arrives = AlertSettings.load().smtp_password.get_secret_value() == "pa$sword"
    assert arrives == (note is None)


def test_under_umask_077_any_user_can_read_what_is_mounted_and_no_more(clone, tmp_path):
    (clone / "secrets/web.key").chmod(0o600)  # as a copy from a backup is
    for added in ("secrets/alerts/bodyhub_smtp_password", "files/models/hip.model"):
        (clone / added).touch()
    (outside := tmp_path / "outside.key").touch()
    (clone / "secrets/linked.key").symlink_to(outside)
    init()
    compose = read_compose(clone)
    volumes = [one for own in compose["services"].values() for one in own.get("volumes", ())]
    mounted = {Path(one["source"]) for one in volumes if one["type"] == "bind"} - {clone / "files"}
    mounted |= {Path(one["file"]) for one in compose["secrets"].values()}
    for path in mounted | {inner for one in mounted for inner in one.rglob("*")}:
        assert stat.S_IMODE(path.stat().st_mode) == (0o755 if path.is_dir() else 0o644), path
    for private in (".env", "secrets", "secrets/ca.key", "files", outside):
        assert not (clone / private).stat().st_mode & 0o077, private


def test_an_unreadable_secret_is_named_with_the_remedy(monkeypatch):
    user = os.geteuid()
    with tempfile.TemporaryDirectory() as folder:  # pytest's own folders admit nobody else
        Path(folder).chmod(0o755)
        Path(folder, "bodyhub_smtp_password").touch(0o000)
        monkeypatch.setenv("BODYHUB_SECRETS_DIR", folder)
        os.seteuid(user or 10001)
        try:
            with pytest.raises(BodyhubError, match=r"(?s)smtp_password.*bodyhub init HOST"):
                AlertSettings.load()
        finally:
            os.seteuid(user)


@pytest.mark.parametrize(
    ("full", "verdict", "remedy"),
    [("volumes/data", "failed", "RAW_RETENTION_DAYS"), ("files", "warning", "old backups")],
)
def test_the_doctor_measures_the_volumes_disk_and_the_backups(
    clone, stores, monkeypatch, full, verdict, remedy
):
    def usage(folder):
        return SimpleNamespace(free=1e8 if folder == clone / full else 50e9, total=100e9)

    monkeypatch.setattr(shutil, "disk_usage", usage)
    with inside(clone, "bodyhub"):
        found = doctor._Doctor(stores, Settings.load())._disk()
    assert found[0] == verdict
    assert str(clone / full) in found[1]
    assert remedy in found[1]
    with inside(clone, "bodyhub"):
        free, _size = monitor._disk(Settings.load())
    assert (free.samples[0].value == 1e8) == (verdict == "failed")
