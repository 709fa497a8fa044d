"""`bodyhub-gateway scan`"""

import argparse
import asyncio
import sys
from contextlib import closing
from dataclasses import dataclass

from bodyhub_gateway.ble import require_linux
from bodyhub_gateway.dock.usb import plugged_in
from bodyhub_gateway.errors import BluetoothError
from bodyhub_gateway.health import clip

NONE_FOUND = (
    "No wearable was found. Switch it on or put it on (a Polar H10 needs a damp strap), bring it "
    "near, and close any phone app that uses it. Plug an Axivity in."
)
WEAK_DBM = -85


@dataclass(frozen=True, slots=True)
class Found:
    address: str  # or a logger's serial number
    make: str
    name: str
    rssi_dbm: int | None  # None for one that is connected already

    def __str__(self) -> str:
        signal = "plugged in" if self.make == "axivity" else "connected to this gateway"
        if self.rssi_dbm is not None:
            signal = f"{self.rssi_dbm} dBm{' (weak)' if self.rssi_dbm < WEAK_DBM else ''}"
        return f"{self.address:<17}  {self.make:<10}  {self.name:<24}  {signal}"


def run(args: argparse.Namespace) -> int:
    found = find_wearables(args.adapter, args.seconds)
    print("\n".join(map(str, found)) or NONE_FOUND)
    return 0 if found else 1


def find_wearables(adapter: str, seconds: float) -> list[Found]:
    """The wearables of known makes: those that are plugged in, then the others, nearest first."""
    require_linux()
    loggers = [Found(str(one.serial), "axivity", one.model, None) for one in plugged_in()]
    print(f"Scanning for {seconds:g} s...", file=sys.stderr)
    try:
        return loggers + asyncio.run(_find(adapter, seconds))
    except BluetoothError as error:
        if not loggers:
            raise
        print(error, file=sys.stderr)
        return loggers


async def _find(adapter: str, seconds: float) -> list[Found]:
    from bodyhub_gateway.ble.radio import Radio
    from bodyhub_gateway.sensors.makes import identify

    with closing(Radio(adapter)) as radio:
        sightings, connected = await radio.survey(seconds)
    found = [
        Found(seen.device.address, make, clip(seen.name), seen.rssi_dbm)
        for seen in sorted(sightings, key=lambda seen: -seen.rssi_dbm)
        if (make := identify(seen.name, seen.service_uuids))
    ]
    return found + [
        Found(address, make, clip(name), None)
        for address, name in connected.items()
        if (make := identify(name))
    ]
