import numpy as np
import pytest

from bodyhub_cloud.analysis.vocabulary import Activity
from bodyhub_cloud.training.datasets import Person, load_folder
from bodyhub_shared.errors import BodyhubError
from bodyhub_shared.placements import Placement

PEOPLE = "person,height_cm,mass_kg\nP01,170,115.6\nP02,,\n"


def clinic(folder, people=PEOPLE, files=("P01/hip.csv",)):
    noise = np.random.default_rng(0).normal(0, 0.02, (100, 3))
    rows = "".join(
        f"2026-03-02T09:00:{i / 25:06.3f}Z,{1 + x:.3f},{y:.3f},{z:.3f},{'standing' * (i < 60)}\n"
        for i, (x, y, z) in enumerate(noise)
    )
    for file in files:
        (path := folder / "clinic" / file).parent.mkdir(parents=True, exist_ok=True)
        path.write_text("time,x,y,z,activity\n" + rows)
    if people is not None:
        (folder / "clinic/people.csv").write_text(people, "utf-8")
    return folder / "clinic"


def test_people_visits_and_placements_come_from_the_layout(tmp_path):
    files = ("P01/Waist.csv", "p02/may/thigh.csv", "p02/may/lower_back.csv", "p02/june/thigh.csv")
    dataset = load_folder(clinic(tmp_path, files=files))
    assert {r.name: len(r.tracks) for r in dataset.recordings} == {
        "P01": 1,
        "p02/june": 1,
        "p02/may": 2,
    }
    assert [person.bmi for person in dataset.people.values()] == [pytest.approx(40), None]
    track = dataset.recordings[0].track(Placement.HIP)
    assert track.rate_hz == 25
    assert track.activity.tolist() == [Activity.STANDING] * 60 + [Activity.UNKNOWN] * 40


def test_a_spreadsheet_table_and_a_decomposed_folder_name(tmp_path):
    people = "\ufeffParticipant;Height (cm);Weight (kg)\r\nSit\u00e9\xa01;170;115,6\r\n;;\r\n"
    dataset = load_folder(clinic(tmp_path, people, ["Site\u0301 1/hip.csv"]))
    assert list(dataset.people.values()) == [Person("clinic/Sit\u00e9\xa01", 170, 115.6)]


def test_an_edited_table_is_read_again(tmp_path):
    load_folder(clinic(tmp_path))
    (tmp_path / "clinic/people.csv").write_text(PEOPLE.replace("115.6", "99"))
    assert load_folder(tmp_path / "clinic").people["clinic/P01"].mass_kg == 99


@pytest.mark.parametrize(
    ("people", "files", "message"),
    [
        (None, ["P01/hip.csv"], "has no people.csv"),
        (PEOPLE, ["hip.csv"], "holds no recordings"),
        (PEOPLE, ["P03/hip.csv"], "no row for the folder 'P03'"),
        (PEOPLE, ["P01/wrist.csv"], "wrist.csv: 'wrist' is not a placement"),
        (PEOPLE, ["P01/hip.csv", "P01/waist.csv"], "two files for hip"),
        (PEOPLE + "p01,160,80\n", ["P01/hip.csv"], "line 4: 'p01' is listed twice"),
        (PEOPLE.replace("170", "1.7"), ["P01/hip.csv"], "line 2: height_cm is 1.7"),
        (PEOPLE.replace("mass_kg", "mass_lb"), ["P01/hip.csv"], "no column 'mass_kg'"),
    ],
    ids=range(8),
)
def test_a_wrong_layout_is_refused_with_the_cause(tmp_path, people, files, message):
    with pytest.raises(BodyhubError, match=message):
        load_folder(clinic(tmp_path, people, files))
