"""The drivers, by the name that `make` has in the configuration."""

from bodyhub_gateway.sensors.driver import Driver
from bodyhub_gateway.sensors.metamotion import MetaMotion
from bodyhub_gateway.sensors.movesense import Movesense
from bodyhub_gateway.sensors.polar import Polar
from bodyhub_gateway.sensors.witmotion import WitMotion

DRIVERS: dict[str, type[Driver]] = {
    "polar": Polar,
    "movesense": Movesense,
    "metamotion": MetaMotion,
    "witmotion": WitMotion,
}


def identify(name: str, service_uuids: tuple[str, ...] = ()) -> str | None:
    """The make that an advertisement is from."""
    makes = (make for make, driver in DRIVERS.items() if driver.recognises(name, service_uuids))
    return next(makes, None)
