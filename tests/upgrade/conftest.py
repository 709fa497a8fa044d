import pytest

from tests.upgrade.releases import recorded


@pytest.fixture(scope="module", params=recorded(), ids=lambda release: release.name)
def release(request):
    return request.param
