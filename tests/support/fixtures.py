"""Fixtures for every test that needs stores."""

import shutil

import pytest

from bodyhub_cloud.core.settings import Settings
from bodyhub_cloud.storage.stores import Stores
from tests.support import stores as servers


@pytest.fixture(scope="session")
def postgres_url():
    with servers.postgres("fsync=off") as server:
        yield server.url


@pytest.fixture(scope="session")
def influx_url(tmp_path_factory):
    with servers.influxdb(tmp_path_factory.mktemp("influxdb")) as server:
        yield server.url


@pytest.fixture(scope="session")
def empty_data_dir(tmp_path_factory):
    folder = tmp_path_factory.mktemp("empty")
    Stores.for_command(Settings(data_dir=folder)).close()
    return folder


@pytest.fixture
def settings(tmp_path, empty_data_dir):
    """Settings for empty, migrated, embedded stores."""
    return Settings(data_dir=shutil.copytree(empty_data_dir, tmp_path / "data"))


@pytest.fixture
def stores(settings):
    with Stores.open(settings) as opened:
        yield opened


@pytest.fixture
def production_settings(tmp_path, postgres_url, influx_url):
    """Settings for empty, migrated stores on real PostgreSQL and InfluxDB."""
    settings = servers.server_settings(tmp_path, postgres_url, influx_url)
    with Stores.open(settings) as opened:
        opened.migrate()
    return settings


@pytest.fixture(params=["settings", "production_settings"], ids=["embedded", "servers"])
def any_stores(request):
    """Runs a test on the embedded stores, and again on the servers."""
    with Stores.open(request.getfixturevalue(request.param)) as opened:
        yield opened
