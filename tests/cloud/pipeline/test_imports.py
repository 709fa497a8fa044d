"""`bodyhub import`, on real stores."""

import gzip
from datetime import UTC, datetime, timedelta
from zoneinfo import ZoneInfo

import pytest
from sqlalchemy import select, update

from bodyhub_cloud.cli import main
from bodyhub_cloud.clinic import erasure
from bodyhub_cloud.core.clock import HOUR_US
from bodyhub_cloud.pipeline.imports import ledger
from bodyhub_cloud.recordings import open_recording
from bodyhub_cloud.storage.log import Series
from bodyhub_cloud.storage.raw import batches
from bodyhub_cloud.storage.sql import tables
from bodyhub_cloud.storage.stores import Stores
from bodyhub_cloud.storage.work import pending
from bodyhub_shared.runs import cut_runs
from tests.support import pipeline
from tests.support.recording_files import START, micros, signal, table

SIGNAL = signal(150, 25)


@pytest.fixture
def clinic(request, monkeypatch, tmp_path, capsys):
    """A patient in Berlin, and the command for them."""
    settings = request.getfixturevalue(getattr(request, "param", "settings"))
    for name, value in settings.to_environment().items():
        monkeypatch.setenv(name, value)

    class Clinic:
        def command(self, *arguments, content=None):
            if content is not None:
                self.path.write_bytes(content.encode() if isinstance(content, str) else content)
                arguments += ("--sensor", f"waist={self.path}")
            status = main(["import", "--patient", self.patient_id, *arguments])
            return status, "".join(capsys.readouterr())

        def standing(self):
            with self.stores.database.read() as db:
                return {one.id: one.placement for one in ledger.find(db, self.patient_id)}

        def contents(self):
            with self.stores.database.read() as db:
                every = tables.metadata.sorted_tables
                return {one.name: db.execute(select(one)).all() for one in every}

    with Stores.open(settings) as stores:
        made = Clinic()
        made.stores, made.path = stores, tmp_path / "monday.csv"
        made.patient_id = pipeline.enrol(stores, placements=(), time_zone="Europe/Berlin")
        yield made


@pytest.mark.parametrize("clinic", ["settings", "production_settings"], indirect=True)
def test_an_import_gives_the_log_of_classify_and_a_second_changes_nothing(clinic):
    status, said = clinic.command(content=table(SIGNAL))
    assert status == 0
    assert "2026-03-17 10:00 to 2026-03-17 10:02 Europe/Berlin, 3,750 samples" in said
    pipeline.settle(clinic.stores)
    runs = list(open_recording(clinic.path).runs())
    pipeline.assert_log_is_that_of_files(clinic.stores, clinic.patient_id, hip=runs)

    before = clinic.contents()
    local = table(
        SIGNAL, "Time;X;Y;Z", "%d.%m.%Y %H:%M:%S.%f", zone=ZoneInfo("Europe/Berlin"), separator=";"
    )
    for again in (table(SIGNAL), gzip.compress(local.encode("utf-16"))):
        assert clinic.command(content=again) == (
            0,
            "monday.csv was imported already; nothing changed.\n",
        )
    assert clinic.contents() == before


def test_the_whole_file_completes_a_cut_off_copy(clinic):
    text = table(SIGNAL)
    assert "cut off" in clinic.command(content=text[: text.index("09:01:13.400")])[1]
    status, said = clinic.command(content=text)
    assert (status, "53% of them new" in said, "warning" in said) == (0, True, False)
    pipeline.settle(clinic.stores)
    pipeline.assert_log_is_that_of_files(clinic.stores, clinic.patient_id, hip=cut_runs(SIGNAL))


@pytest.mark.parametrize(
    ("later", "cause"),
    [
        (
            table(signal(60, 25, START + timedelta(hours=1)), None, scale=1000),
            "unit of acceleration",
        ),
        (table(signal(5, 25, datetime.now(UTC) + timedelta(days=9)), None), "ends in the future"),
    ],
    ids=["unit", "future"],
)
def test_a_file_that_is_refused_for_its_end_stores_nothing(clinic, later, cause):
    status, said = clinic.command(content=table(SIGNAL) + later)
    assert (status, "monday.csv" in said, cause in said) == (2, True, True)
    assert clinic.contents()["raw_batches"] == []
    assert cause in clinic.command("--list")[1]
    with clinic.stores.database.read() as db:
        assert pending.is_idle(db)


def test_another_person_s_file_is_noticed_and_can_be_undone(clinic):
    clinic.command(content=table(SIGNAL))
    other = signal(600, 25, START - timedelta(seconds=203), seed=1)
    assert "an earlier import holds other samples" in clinic.command(content=table(other))[1]
    pipeline.settle(clinic.stores)
    assert clinic.command("--undo", "2")[0] == 0
    pipeline.settle(clinic.stores)
    pipeline.assert_log_is_that_of_files(clinic.stores, clinic.patient_id, hip=cut_runs(SIGNAL))

    assert clinic.command("--undo", "1")[0] == 0
    pipeline.settle(clinic.stores)
    assert [len(clinic.stores.log.read(series, clinic.patient_id)) for series in Series] == [0] * 3
    assert clinic.command("--list")[1].startswith("No imports.\nundone: Import 2")
    assert clinic.command("--undo", "1")[0] == 2


def test_the_flag_outranks_the_patient_s_zone(clinic):
    clinic.command("--tz", "Asia/Tokyo", content=table(SIGNAL, stamp="%Y-%m-%d %H:%M:%S.%f"))
    assert clinic.contents()["imports"][0].first_us == micros(START) - 9 * HOUR_US


def test_two_sensors_in_one_file_both_stand_and_each_can_be_corrected(clinic):
    stamp = "%Y-%m-%d %H:%M:%S.%f"
    first, second = (
        table(one, None, stamp).splitlines() for one in (SIGNAL, signal(150, 25, seed=1))
    )
    rows = (f"{a},{b.partition(',')[2]}\n" for a, b in zip(first, second, strict=True))
    clinic.path.write_text("time,ax,ay,az,bx,by,bz\n" + "".join(rows))

    def read(placement, sensor, *flags):
        columns = f"time,{sensor}x,{sensor}y,{sensor}z"
        where = f"{placement}={clinic.path}"
        return clinic.command("--sensor", where, "--columns", columns, *flags)[1]

    read("thigh", "a")
    assert "warning" not in read("hip", "b")
    assert clinic.standing() == {1: "thigh", 2: "hip"}
    read("lower_back", "b")
    assert clinic.standing() == {1: "thigh", 3: "lower_back"}
    clinic.command("--bring-back", "2")
    assert clinic.standing() == {1: "thigh", 2: "hip"}
    assert "looks like the recording" in read("thigh", "a", "--tz", "Asia/Tokyo")
    assert clinic.standing() == {2: "hip", 4: "thigh"}


@pytest.mark.parametrize(
    ("placement", "later", "standing"),
    [
        ("hip", timedelta(0), {2}),
        ("thigh", timedelta(0), {1, 2}),
        ("hip", timedelta(days=7), {1, 2}),
        ("hip", timedelta(minutes=7), {1, 2}),
    ],
    ids=["same", "another sensor", "another week", "another session"],
)
def test_an_expired_import_of_the_first_release_is_known_in_another_zone(
    clinic, placement, later, standing
):
    stamp = "%Y-%m-%d %H:%M:%S.%f"
    clinic.command(content=table(SIGNAL, stamp=stamp))
    with clinic.stores.database.write() as db:
        unknown = dict.fromkeys(("time_zone", "file_digest", "opening_digest"))
        db.execute(update(tables.imports).values(unknown))
        batches.remove_all(db, ledger.get(db, clinic.patient_id, 1).source)
    clinic.path.write_text(table(signal(150, 25, START + later), stamp=stamp))
    clinic.command("--tz", "America/New_York", "--sensor", f"{placement}={clinic.path}")
    assert set(clinic.standing()) == standing


def test_an_import_that_fell_silent_is_shown_as_interrupted(clinic, monkeypatch):
    with clinic.stores.database.write() as db:
        ledger.start(db, clinic.patient_id, "hip", "a\nb.csv")
    assert clinic.command("--list")[1] == "Import 1, ab.csv (hip): 0% read\n"
    assert "still being read" in clinic.command("--undo", "1")[1]
    monkeypatch.setattr(ledger, "SILENCE_US", -1)
    assert "interrupted" in clinic.command("--list")[1]


def test_erasing_the_patient_leaves_nothing_of_an_import(clinic):
    clinic.command(content=table(SIGNAL))
    with clinic.stores.database.write() as db:
        erasure.erase_patient(db, clinic.patient_id)
    assert clinic.contents()["imports"] == clinic.contents()["raw_batches"] == []
    assert "no such patient" in clinic.command(content=table(SIGNAL))[1]


def test_a_dry_run_leaves_no_trace_and_an_undone_import_comes_back(clinic):
    clinic.command(content=table(SIGNAL))
    pipeline.settle(clinic.stores)
    before, later = clinic.contents(), table(signal(60, 25, START + timedelta(hours=1), seed=1))
    assert "works out 1 stored day again" in clinic.command("--dry-run", content=later)[1]
    assert "hides data of 1 stored day" in clinic.command("--undo", "1", "--dry-run")[1]
    assert clinic.contents() == before
    assert clinic.command("--bring-back", "1")[0] == 2
    for action in ("--undo", "--bring-back"):
        assert clinic.command(action, "1")[0] == 0
        pipeline.settle(clinic.stores)
    pipeline.assert_log_is_that_of_files(clinic.stores, clinic.patient_id, hip=cut_runs(SIGNAL))


def test_one_recording_is_refused_for_two_placements(clinic):
    text, copy = table(SIGNAL), clinic.path.with_name("copy.csv")
    copy.write_text(table(SIGNAL, number="{:.0f}", scale=1000))
    status, said = clinic.command("--sensor", f"thigh={copy}", content=text)
    assert (status, clinic.standing()) == (2, {})
    assert "are the same recording, given twice, for the placements thigh and hip" in said

    clinic.command(content=text)
    copy.write_text(table(SIGNAL[:1500]))
    status, said = clinic.command("--sensor", f"thigh={copy}")
    assert (status, "same recording as import 1" in said) == (2, True)
    pipeline.settle(clinic.stores)
    pipeline.assert_log_is_that_of_files(clinic.stores, clinic.patient_id, hip=cut_runs(SIGNAL))


def test_an_interim_download_that_is_misread_after_the_full_one_can_be_corrected(clinic):
    text = table(SIGNAL, stamp="%Y-%m-%d %H:%M:%S.%f")
    clinic.command(content=text)
    clinic.path.write_text(text[: text.index("2026-03-17 09:01:00")])
    said = clinic.command("--sensor", f"hip={clinic.path}", "--tz", "Asia/Tokyo")[1]
    assert "looks like the recording" in said
    assert "which it replaces" in clinic.command("--sensor", f"hip={clinic.path}")[1]
    assert clinic.standing() == {1: "hip", 3: "hip"}
    pipeline.settle(clinic.stores)
    assert len(clinic.stores.log.read(Series.EPOCHS, clinic.patient_id)) == 30
    assert "Import 3 is undone in its place" in clinic.command("--bring-back", "2")[1]
