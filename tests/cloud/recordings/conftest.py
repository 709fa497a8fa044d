from functools import partial

import pytest

from bodyhub_cloud.recordings import source
from bodyhub_cloud.recordings.repair import sorting
from tests.support import recording_files


@pytest.fixture
def read(tmp_path):
    return partial(recording_files.read, tmp_path)


@pytest.fixture
def small_pieces(monkeypatch):
    """Pieces so small that faults fall across their edges."""
    monkeypatch.setattr(source, "BLOCK_BYTES", 8191)
    monkeypatch.setattr(sorting, "WINDOW_ROWS", 256)


@pytest.fixture(params=["whole", "in pieces"])
def any_piece_size(request):
    if request.param == "in pieces":
        request.getfixturevalue("small_pieces")
