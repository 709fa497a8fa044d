import json
import stat
from pathlib import Path

import pytest

from bodyhub_cloud.cli import main
from bodyhub_cloud.core.clock import HOUR_US, now_us
from bodyhub_cloud.core.errors import ConflictError
from bodyhub_cloud.fleet import gateways
from bodyhub_cloud.fleet.broker.passwords import PasswordHash
from bodyhub_shared.enrolment import decode_enrolment
from tests.support.fleet import report


@pytest.fixture
def gateway(settings, tmp_path, monkeypatch, capsys):
    """Runs `bodyhub gateway ...` in an empty folder, and gives its status and what it printed."""
    monkeypatch.setenv("BODYHUB_DATA_DIR", str(settings.data_dir))
    (tmp_path / "here").mkdir()
    monkeypatch.chdir(tmp_path / "here")
    return lambda *words: (main(["gateway", *words]), "".join(capsys.readouterr()))


def hashes(stores):
    with stores.database.read() as db:
        return gateways.password_hashes(db)


def test_the_password_goes_only_to_a_private_file(gateway, stores):
    status, printed = gateway("enrol", "kit")
    path = Path("kit.enrolment.json")
    password = decode_enrolment(path.read_text()).password
    assert (status, stat.S_IMODE(path.stat().st_mode)) == (0, 0o600)
    assert password not in printed + hashes(stores)["kit"]
    assert PasswordHash.parse(hashes(stores)["kit"]).matches(password)


@pytest.mark.parametrize(
    ("words", "cause"),
    [
        (("enrol", "_ingest"), "cannot be a gateway's id"),
        (("enrol", "../kit"), "cannot be a gateway's id"),
        (("enrol", "a/+"), "cannot be a gateway's id"),
        (("enrol", "new", "--label", "a\x1b[2J"), "control character"),
        (("enrol", "new", "--label", "a" * 201), "too long"),
        (("enrol", "new", "--out", "no/folder.json"), "No such file"),
        (("enrol", "kit", "--replace"), "kit.enrolment.json exists"),
        (("enrol", "kit", "--out", "again.json"), "already enrolled"),
        (("revoke", "other"), "No gateway has that id"),
        (("revoke", "\udcff"), "No gateway has that id"),
    ],
)
def test_a_refusal_changes_nothing(gateway, stores, words, cause):
    gateway("enrol", "kit")
    before = hashes(stores), Path("kit.enrolment.json").read_text()
    status, printed = gateway(*words)
    assert status == 2
    assert cause in printed
    assert (hashes(stores), *(path.read_text() for path in Path().iterdir())) == before


def test_the_list_gives_each_state(gateway, stores):
    assert "No gateway is enrolled" in gateway("list")[1]
    for name in ("gone", "live", "lost", "new", "silent"):
        gateway("enrol", name, "--label", f"Regal ü {name}")
    report(stores, "live", now_us())
    report(stores, "gone", now_us(), online=False)
    report(stores, "silent", now_us() - HOUR_US)
    assert gateway("revoke", "lost") == (0, "Revoked lost.\n")
    states = [row["state"] for row in json.loads(gateway("list", "--json")[1])]
    assert states == ["offline", "online", "revoked", "never_seen", "offline"]
    line = gateway("list")[1].splitlines()[4]
    assert " ".join(line.split()) == "new never_seen - Regal ü new"


def test_the_registry_on_either_database(any_stores):
    with any_stores.database.write() as db:
        gateways.add(db, "kit", "shelf", "first")
        with pytest.raises(ConflictError):
            gateways.add(db, "kit", "", "second")
        gateways.revoke(db, "kit")
        revoked = gateways.get(db, "kit")
        gateways.revoke(db, "kit")
        assert (gateways.password_hashes(db), gateways.list_all(db)) == ({}, [revoked])
        gateways.add(db, "kit", "", "third")
        assert gateways.password_hashes(db, ["kit", "other"]) == {"kit": "third"}
        assert gateways.get(db, "kit").label == "shelf"
