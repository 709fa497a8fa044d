import pytest


@pytest.fixture(scope="session", autouse=True)
def _cache_outside_home(tmp_path_factory):
    with pytest.MonkeyPatch.context() as patch:
        patch.setenv("BODYHUB_CACHE", str(tmp_path_factory.mktemp("cache")))
        yield
