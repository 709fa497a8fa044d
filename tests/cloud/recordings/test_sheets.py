import gzip
from datetime import UTC, datetime

import pytest

from bodyhub_cloud.recordings import ReadOptions, RecordingError, parse_time_zone, read_table
from tests.support.recording_files import micros

CLEAN = "person,weight_kg,height_cm\nJosé,121.5,170\np2,98,\n"
BODY = CLEAN.partition("\n")[2]


@pytest.fixture
def load(tmp_path):
    def read(content, **options):
        path = tmp_path / "people.csv"
        path.write_bytes(content.encode() if isinstance(content, str) else content)
        return read_table(path, ReadOptions(**options))

    return read


def people(table):
    return [(r.text("person"), r.number("weight_kg"), r.number("height_cm")) for r in table.rows]


@pytest.mark.parametrize(
    "content",
    [
        *(CLEAN.encode(name) for name in ("utf-8", "utf-8-sig", "utf-16", "cp1252")),
        CLEAN.replace("é", "e\N{COMBINING ACUTE ACCENT}").replace("\n", "\r"),
        CLEAN.replace(",", "\t"),
        CLEAN.replace(",", " , "),
        "sep=;\n" + CLEAN.replace(",", ";").replace(".", ","),
        CLEAN.replace("121.5", '"121,5"'),
        CLEAN.replace("121.5", "121.5 kg").replace("98,", "98,n/a"),
        "Person,Weight (kg),HEIGHT [cm]\n" + BODY,
        "person,weight,height\n,kg,cm\n" + BODY,
        "Ward 3, spring\n# exported today\n,,\n" + CLEAN + ",,\nTotal,219.5,170\n",
        'notes,height_cm,weight_kg,person\n"a,\nb",170,121.5,José\nЮлия,,98,p2\n'.encode(
            "cp1251", "xmlcharrefreplace"
        ).replace(b"&#233;", b"\xe9"),
    ],
)
def test_a_saving_gives_the_same_people(load, content):
    assert people(load(content)) == [("José", 121.5, 170), ("p2", 98, None)]


@pytest.mark.parametrize(
    ("content", "cause"),
    [
        (CLEAN.replace("121.5", "121,5"), "line 2 has more cells"),
        (CLEAN.replace("121.5", '"1,215"'), "line 2: the comma .* decimals or thousands"),
        (CLEAN.replace("98", "216 lb"), "line 3: weight_kg '216 lb' is not a number"),
        (CLEAN.replace("98", "inf"), "not a number"),
        (CLEAN.replace("height_cm", "Weight (kg)"), "two columns are called 'weight_kg'"),
        (CLEAN.replace("José", '"José'), "never closed"),
        (CLEAN.replace("José", "Юлия").encode("cp1251"), "unknown encoding"),
        ("", "empty"),
    ],
)
def test_a_doubtful_table_is_refused(load, content, cause):
    with pytest.raises(RecordingError, match=rf"people\.csv.*{cause}"):
        people(load(content))


def test_a_packed_table_that_is_cut_off_is_refused(load):
    packed = gzip.compress(CLEAN.encode(), compresslevel=0)
    assert people(load(packed)) == people(load(CLEAN))
    with pytest.raises(RecordingError, match=r"people\.csv: the file is cut off"):
        load(packed[: packed.index(b"98") + 1])


def test_a_missing_column_is_named(load):
    load(CLEAN).require("id", "person")
    with pytest.raises(RecordingError, match="no column 'age' among 'person'"):
        load(CLEAN).require("age")


def test_the_whole_column_settles_the_order_of_dates(load):
    berlin = {"time_zone": parse_time_zone("Europe/Berlin")}
    text = "time;vo2\n07.03.2026 10:00;3,5\n"
    with pytest.raises(RecordingError, match=r"line 2: .*--date-order"):
        load(text, **berlin).rows[0].time_us("time")
    text += "17.03.2026 10:00;1,250\n"
    with pytest.raises(RecordingError, match="--tz"):
        load(text).rows[0].time_us("time")
    first, second = load(text, **berlin).rows
    assert first.time_us("time") == micros(datetime(2026, 3, 7, 9, tzinfo=UTC))
    assert second.number("vo2") == 1.25
