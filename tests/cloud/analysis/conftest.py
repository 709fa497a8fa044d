import pytest

from tests.support.wearers import part_of


@pytest.fixture(scope="session")
def real(public_data, tmp_path_factory):
    """One development person from each of five sets, by the name of the set."""
    folder = tmp_path_factory.mktemp("real")
    patterns = {
        "harth": "S037",
        "har70plus": "502",
        "usc_had": r"Subject2/a\d+t1\.",
        "dsads": "/p2/s0",
        "hugadb": "various_02_0[0-5]",
    }
    with pytest.MonkeyPatch.context() as patch:
        patch.setenv("BODYHUB_CACHE", str(folder / "cache"))
        return {name: part_of(public_data, name, part, folder) for name, part in patterns.items()}
