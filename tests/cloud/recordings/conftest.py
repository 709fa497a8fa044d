from functools import partial

import pytest

from bodyhub_cloud.recordings import source, spool
from tests.support import recording_files


@pytest.fixture
def read(tmp_path):
    return partial(recording_files.read, tmp_path)


@pytest.fixture(params=["whole", "in pieces"])
def any_piece_size(request, monkeypatch):
    """Runs a test again with pieces so small that every fault falls across their edges."""
    if request.param == "in pieces":
        monkeypatch.setattr(source, "BLOCK_BYTES", 8191)
        monkeypatch.setattr(spool, "WINDOW_ROWS", 256)
