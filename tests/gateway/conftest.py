import pytest

from tests.support.home import Time, hurry, private_bus
from tests.support.servers import mosquitto


@pytest.fixture(scope="module", autouse=True)
def bus():
    """Used by every test here, so that none can reach the machine's own Bluetooth."""
    with private_bus() as bus:
        yield bus


@pytest.fixture(autouse=True)
def no_usb(monkeypatch, tmp_path):
    """Nor does any see what is plugged into the machine."""
    monkeypatch.setattr("bodyhub_gateway.dock.usb.DEVICES", tmp_path / "usb")


@pytest.fixture
def now(monkeypatch):
    hurry(monkeypatch)
    return Time()


@pytest.fixture
def broker(tmp_path):
    with mosquitto(tmp_path) as broker:
        yield broker
