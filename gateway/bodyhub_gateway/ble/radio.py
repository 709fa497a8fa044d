"""One adapter, shared: there is one scan or one connection attempt at a time, never more."""

import asyncio
import logging
import time
from collections import Counter
from collections.abc import AsyncIterator, Callable, Collection
from contextlib import asynccontextmanager, suppress
from dataclasses import dataclass

from bleak import BleakScanner
from bleak.backends.device import BLEDevice
from bleak.backends.scanner import AdvertisementData
from bleak.exc import BleakCharacteristicNotFoundError

from bodyhub_gateway.ble.bluez import BlueZ
from bodyhub_gateway.ble.link import BLE_FAILURES, CALL_TIMEOUT_S, STAY_CLOSE, Link
from bodyhub_gateway.errors import BluetoothError, SensorError

SCAN_S = 10.0
# With no link for this long the controller may have hung. If it has not, a reset harms nothing.
RESET_AFTER_S = 600.0
# Attempts in a row that BlueZ calls busy, before a device is taken to be stuck in it.
STUCK_AFTER = 3
_FRESH_S = 5.0
_NO_RSSI = -127

log = logging.getLogger(__name__)


class NotFoundError(SensorError):
    """The sensor does not advertise."""


@dataclass(frozen=True, slots=True)
class Sighting:
    device: BLEDevice
    name: str
    service_uuids: tuple[str, ...]
    rssi_dbm: int
    seen_s: float


class Radio:
    """`may_pair` has the addresses on every adapter, since one agent answers for them all."""

    def __init__(self, adapter: str, may_pair: Collection[str] = ()) -> None:
        self.bulk_turn = asyncio.Lock()  # for a long transfer, so that only one slows the streams
        self._adapter = adapter
        self._bluez = BlueZ(adapter, may_pair, self._on_restart)
        self._busy: Counter[str] = Counter()
        self._turn = asyncio.Lock()
        self._wanted: set[str] = set()
        self._sightings: dict[str, Sighting] = {}
        self._stop_scan = asyncio.Event()
        self._links: set[Link] = set()
        self._worked_s = time.monotonic()

    async def survey(self, seconds: float) -> tuple[list[Sighting], dict[str, str]]:
        """What advertises nearby; and by address the names of devices that are connected."""
        async with self._turn:
            connected = await self._bluez.prepare()
            await self._scan(seconds)
        return list(self._sightings.values()), connected

    @asynccontextmanager
    async def connect(
        self, address: str, on_found: Callable[[], None], on_bad_frame: Callable[[], None]
    ) -> AsyncIterator[Link]:
        """Find a device and hold a link to it. Failures, also the body's, become SensorError."""
        try:
            link = await self._open(address, on_found, on_bad_frame)
            self._links.add(link)
            del self._busy[address]
            try:
                yield link
            finally:
                self._links.remove(link)
                self._worked_s = time.monotonic()
                await link.close()
        except BLE_FAILURES as error:
            await self._recover(address, error)
            raise _explain(error, address) from error

    def close(self) -> None:
        self._bluez.close()

    async def _recover(self, address: str, error: BaseException) -> None:
        """Being busy mostly passes: bleak has asked BlueZ to disconnect, which ends an attempt."""
        self._busy[address] = self._busy[address] + 1 if _is_busy(error) else 0
        is_stale = isinstance(error, BleakCharacteristicNotFoundError)
        if is_stale or self._busy[address] >= STUCK_AFTER:
            async with self._turn:
                await self._bluez.forget_unless_paired(address)

    async def _offer_agent(self) -> None:
        try:
            await self._bluez.offer_agent()
        except BluetoothError as error:  # most sensors never pair, so go on
            log.warning("No sensor can be paired: %s", error)

    async def _open(
        self, address: str, on_found: Callable[[], None], on_bad_frame: Callable[[], None]
    ) -> Link:
        self._wanted.add(address)
        if self._is_fresh(address):
            self._stop_scan.set()
        try:
            while True:
                async with self._turn:
                    if sighting := await self._look_for(address):
                        on_found()
                        await self._offer_agent()
                        link = Link(sighting.device, sighting.rssi_dbm, on_bad_frame)
                        await _open_or_close(link)
                        return link
        finally:
            self._wanted.discard(address)

    async def _look_for(self, address: str) -> Sighting | None:
        """None means that another sensor has been seen, and should have its turn first."""
        if not any(map(self._is_fresh, self._wanted)):
            await self._prepare()
            await self._scan(SCAN_S)
        if self._is_fresh(address):
            return self._sightings.pop(address)
        if not any(map(self._is_fresh, self._wanted)):
            raise NotFoundError("Not found", f"{STAY_CLOSE} Close any phone app that uses it.")
        return None

    async def _prepare(self) -> None:
        # BlueZ keeps the links of a killed process, and a connected device does not advertise.
        for address in self._wanted & (await self._bluez.prepare()).keys():
            await self._bluez.disconnect(address)
        if not self._links and time.monotonic() - self._worked_s > RESET_AFTER_S:
            log.info("No sensor has connected for a while; resetting %s.", self._adapter)
            self._worked_s = time.monotonic()
            await self._bluez.power_cycle()

    async def _scan(self, seconds: float) -> None:
        self._sightings.clear()
        self._stop_scan.clear()
        scanner = BleakScanner(self._on_advertisement, bluez={"adapter": self._adapter})
        try:
            async with asyncio.timeout(CALL_TIMEOUT_S):
                await scanner.start()
        except BLE_FAILURES as error:
            raise BluetoothError(
                f"Bluetooth cannot scan ({str(error) or 'no answer'})",
                "If this lasts, run `sudo systemctl restart bluetooth`.",
            ) from error
        try:
            with suppress(TimeoutError):
                async with asyncio.timeout(seconds):
                    await self._stop_scan.wait()
        finally:
            with suppress(*BLE_FAILURES):
                async with asyncio.timeout(CALL_TIMEOUT_S):
                    await scanner.stop()

    def _on_advertisement(self, device: BLEDevice, data: AdvertisementData) -> None:
        # bleak also calls this when a property of a silent or a connected device changes.
        if data.rssi == _NO_RSSI or data.platform_data[1].get("Connected"):
            return
        name, uuids = data.local_name or "", tuple(data.service_uuids)
        self._sightings[device.address] = Sighting(device, name, uuids, data.rssi, time.monotonic())
        if device.address in self._wanted:
            self._stop_scan.set()

    def _is_fresh(self, address: str) -> bool:
        sighting = self._sightings.get(address)
        return sighting is not None and time.monotonic() - sighting.seen_s < _FRESH_S

    def _on_restart(self) -> None:
        """bleak does not notice this, and would go on reporting every link as up."""
        self._sightings.clear()
        self._stop_scan.set()
        for link in self._links:
            link.fail(SensorError("The Bluetooth service restarted"))


async def _open_or_close(link: Link) -> None:
    try:
        await link.open()
    except BaseException:
        await link.close()
        raise


def _is_busy(error: BaseException) -> bool:
    """BlueZ says so by the error's name, or as `Failed` with the text for EALREADY."""
    return "InProgress" in str(error) or "already in progress" in str(error)


def _explain(error: BaseException, address: str) -> SensorError:
    if isinstance(error, BleakCharacteristicNotFoundError):
        return SensorError(
            "It lacks the service that its make should have",
            "Check `make` and the firmware. If it is paired and has new firmware, run "
            f"`bluetoothctl remove {address}`.",
        )
    if _is_busy(error):
        return SensorError(
            "Bluetooth is busy with an earlier request",
            "If this lasts, stop other programs that use the adapter, and run "
            "`sudo systemctl restart bluetooth`.",
        )
    if isinstance(error, TimeoutError):
        return SensorError(
            "It does not answer", f"{STAY_CLOSE} With many sensors, add a Bluetooth adapter."
        )
    return SensorError(
        f"The connection failed ({str(error) or type(error).__name__})",
        "If this lasts, see docs/installers/troubleshooting.md.",
    )
