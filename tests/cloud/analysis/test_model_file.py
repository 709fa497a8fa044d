import contextlib
import pickle
import subprocess
import sys

import msgspec
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from bodyhub_cloud.analysis.recognition.classifiers import Forest, Tensor
from bodyhub_cloud.analysis.recognition.inputs import Inputs
from bodyhub_cloud.analysis.recognition.model import Model
from bodyhub_cloud.analysis.recognition.model_file import (
    MAX_FILE_BYTES,
    ModelError,
    load_folder,
    load_model,
    save_model,
)
from bodyhub_cloud.analysis.recognition.relations import Outline
from bodyhub_cloud.analysis.signal.resample import EpochGrid
from bodyhub_cloud.analysis.vocabulary import Activity
from bodyhub_cloud.training.wearings import with_stance
from bodyhub_shared.placements import Placement
from tests.support.wearers import simulated_grid

GRID = simulated_grid(Placement.HIP, Activity.LYING, Activity.STANDING, seconds=10)
# Standing if the mean of x is over 0.5 g.
STUMP = Model(
    name="hip",
    classes=("lying", "standing"),
    inputs=Inputs("free-living"),
    centre=Tensor.of(np.zeros(45)),
    scale=Tensor.of(np.ones(45)),
    classifier=Forest(
        Tensor.of(np.zeros(1), "<i4"),
        Tensor.of(np.zeros(3), "<i4"),
        Tensor.of(np.full(3, 0.5)),
        Tensor.of(np.array([[1, 2], [1, 1], [2, 2]]), "<i4"),
        Tensor.of(np.array([[0, 0], [3, 0], [0, 3]])),
        1,
        "scores",
    ),
    log_prior=Tensor.of(np.zeros(2)),
)


@pytest.fixture
def path(tmp_path):
    return save_model(STUMP, tmp_path)


def test_a_model_comes_back_as_it_was_saved(path):
    model = load_model(path)
    assert model.id == STUMP.id
    assert model.predict([GRID])[0].tolist() == [Activity.LYING] * 2 + [Activity.STANDING] * 2


@pytest.mark.parametrize(
    ("feature_set", "width", "checksum"),
    [("motion", 272, 44.017), ("free-living", 45, -2.141), ("gym", 46, 1.394)],
)
def test_the_features_that_stored_models_rely_on_do_not_change(feature_set, width, checksum):
    time_s = np.arange(375).reshape(3, 1, 125) / 25
    waves = np.sin(time_s * [[11], [5.6], [11.2]] + [[0], [1], [2]]) + np.sin(time_s**2 * 1.3) / 2
    acc_g = (waves * [[0.3], [0.1], [0.2]] + [[0.9], [0.1], [-0.3]]).astype(np.float32)
    grid = with_stance(EpochGrid(np.arange(3), acc_g), (0.98, 0, 0.2, -0.2, 0, 0.98))
    rows = Inputs(feature_set).rows([grid], [Outline.of(grid)])
    assert rows.shape == (3, width)
    assert (rows @ np.cos(np.arange(width))).sum() == pytest.approx(checksum, abs=0.005)


@pytest.mark.parametrize(
    ("keys", "value", "message"),
    [
        (["version"], 2, "version 2.*Upgrade bodyhub"),
        (["format"], "other", "another format"),
        (["model", "name"], "../wrist", "its name is none of"),
        (["model", "classes"], ["lying", "flying"], "its classes"),
        (["model", "classes"], ["lying", "lying"], "its classes"),
        (["model", "temperature"], float("nan"), "its scaling"),
        (["model", "inputs", "feature_set"], "gym", "its scaling"),
        (["model", "inputs", "window_samples"], 0, "a window must be"),
        (["model", "scale", "shape"], [1 << 40, 1 << 20], "shape does not match"),
        (["model", "scale", "data"], b"\xff" * 180, "not finite"),
        (["model", "scale", "data"], bytes(180), "its scaling"),
        (["model", "classifier", "depth"], 10**9, "trees do not fit"),
        (["model", "classifier", "feature", "data"], b"\x01" * 12, "trees do not fit"),
    ],
)
def test_a_file_that_does_not_add_up_is_refused(path, keys, value, message):
    content = part = msgspec.msgpack.decode(path.read_bytes())
    for key in keys[:-1]:
        part = part[key]
    part[keys[-1]] = value
    path.write_bytes(msgspec.msgpack.encode(content))
    with pytest.raises(ModelError, match=f"hip.model .*{message}"):
        load_model(path)


@pytest.mark.parametrize(
    "content",
    [b"", b"time,x,y,z\n", pickle.dumps({"version": 1}), b"\x81\xa5model" + b"\x91" * 100_000],
    ids=["empty", "text", "pickle", "deep"],
)
def test_other_files_are_refused(path, content):
    path.write_bytes(content)
    with pytest.raises(ModelError, match="is not a bodyhub model"):
        load_model(path)


def test_an_oversized_file_is_refused(path):
    with path.open("r+b") as file:
        file.truncate(MAX_FILE_BYTES + 1)
    with pytest.raises(ModelError, match="larger than a model may be"):
        load_model(path)


@given(data=st.data())
def test_a_damaged_file_is_refused_or_still_gives_activities(tmp_path_factory, data):
    path = save_model(STUMP, tmp_path_factory.getbasetemp() / "damaged")
    content = bytearray(path.read_bytes())
    content[data.draw(st.integers(0, len(content) - 1))] = data.draw(st.integers(0, 255))
    path.write_bytes(content)
    with contextlib.suppress(ModelError), np.errstate(all="ignore"):
        activity, _ = load_model(path).predict([GRID])
        assert set(activity) <= {Activity.UNKNOWN, Activity.LYING, Activity.STANDING}


def test_a_folder_needs_one_model_of_a_name(path, tmp_path):
    with pytest.raises(ModelError, match=r"not a folder with a \.model file"):
        load_folder(tmp_path / "nowhere")
    (tmp_path / "copy.model").write_bytes(path.read_bytes())
    with pytest.raises(ModelError, match="are both hip models"):
        load_folder(tmp_path)


def test_serving_imports_no_training_library():
    code = (
        "import sys; from bodyhub_cloud.analysis.recognition import Recogniser; Recogniser.load();"
        "print(*{'sklearn', 'xgboost', 'pandas', 'imblearn'} & sys.modules.keys())"
    )
    assert subprocess.check_output([sys.executable, "-c", code], text=True).strip() == ""
