"""One connection to a device, with a time limit on every call."""

import asyncio
import logging
from collections.abc import Awaitable, Callable
from typing import TypeVar

from bleak import BleakClient
from bleak.backends.device import BLEDevice
from bleak.exc import BleakDBusError, BleakError, BleakGATTProtocolError

from bodyhub_gateway.errors import FrameError, SensorError

CONNECT_TIMEOUT_S = 20.0
CALL_TIMEOUT_S = 10.0
CLOSE_TIMEOUT_S = 5.0
# What bleak and dbus-fast raise when a device, BlueZ or the bus goes away in mid-call.
BLE_FAILURES = (BleakError, OSError, EOFError, AssertionError)
STAY_CLOSE = "Check that it is charged, worn and near the gateway."
_NEEDS_PAIRING = (5, 15)  # ATT: insufficient authentication, insufficient encryption
_PAIRING_FAILED = "org.bluez.Error.Authentication"  # ...Failed, Rejected, Canceled or Timeout

_Result = TypeVar("_Result")
log = logging.getLogger(__name__)


class Link:
    def __init__(self, device: BLEDevice, rssi_dbm: int, on_bad_frame: Callable[[], None]) -> None:
        self.rssi_dbm = rssi_dbm
        self._address = device.address
        self.on_bad_frame = on_bad_frame
        # Ends, with the reason, when the link is of no more use.
        self.lost: asyncio.Future[SensorError] = asyncio.get_running_loop().create_future()
        self._client = BleakClient(device, lambda _: self.fail(), timeout=CONNECT_TIMEOUT_S)

    async def open(self) -> None:
        async with asyncio.timeout(CONNECT_TIMEOUT_S + CLOSE_TIMEOUT_S):
            await self._client.connect()
        # bleak reports the attempts that it aborted and repeated as disconnections.
        if self.lost.done() and self._client.is_connected:
            self.lost = asyncio.get_running_loop().create_future()

    async def close(self) -> None:
        """Needed even after the device has ended the link, or a bus connection would leak."""
        self.fail()
        try:
            async with asyncio.timeout(CLOSE_TIMEOUT_S):
                await self._client.disconnect()
        except BLE_FAILURES as error:
            log.debug("Disconnecting failed: %r", error)

    def fail(self, reason: SensorError | None = None) -> None:
        if not self.lost.done():
            self.lost.set_result(reason or SensorError("The link dropped", STAY_CLOSE))

    def has(self, uuid: str) -> bool:
        return self._client.services.get_characteristic(uuid) is not None

    async def read(self, uuid: str) -> bytes:
        return bytes(await self._call(lambda: self._client.read_gatt_char(uuid)))

    async def write(self, uuid: str, data: bytes, *, response: bool | None) -> None:
        """With `response` None, the characteristic's properties choose the kind of write."""
        await self._call(lambda: self._client.write_gatt_char(uuid, data, response))

    async def subscribe(self, uuid: str, handle: Callable[[bytes], None]) -> None:
        """Call `handle` with each notification. A FrameError from it is counted, no more."""

        def deliver(_: object, data: bytearray) -> None:
            try:
                handle(bytes(data))
            except FrameError:
                self.on_bad_frame()

        await self._call(lambda: self._client.start_notify(uuid, deliver))

    async def wait(self, timeout_s: float, *others: asyncio.Future[_Result]) -> None:
        """Wait for a time, or until one of `others` is done. Raise if the link is lost."""
        waiting: list[asyncio.Future[SensorError] | asyncio.Future[_Result]] = [self.lost, *others]
        await asyncio.wait(waiting, timeout=timeout_s, return_when=asyncio.FIRST_COMPLETED)
        if self.lost.done():
            raise self.lost.result()

    async def _call(self, action: Callable[[], Awaitable[_Result]]) -> _Result:
        try:
            async with asyncio.timeout(CALL_TIMEOUT_S):
                return await action()
        except (BleakGATTProtocolError, BleakDBusError) as error:
            if not _needs_pairing(error):
                raise
        try:
            async with asyncio.timeout(CONNECT_TIMEOUT_S):
                await self._client.pair()  # which does nothing if BlueZ has a bond
                return await action()
        except (BleakGATTProtocolError, BleakDBusError) as error:
            if _needs_pairing(error):
                raise SensorError(
                    "It no longer accepts this gateway's pairing, as after a factory reset",
                    f"Run `bluetoothctl remove {self._address}`, and it is paired anew.",
                ) from error
            if isinstance(error, BleakDBusError) and error.dbus_error.startswith(_PAIRING_FAILED):
                raise SensorError(
                    f"It needs pairing, which failed ({error.dbus_error.rpartition('.')[2]})",
                    "Put it beside the gateway. If it was paired with a phone or another gateway, "
                    "give it a factory reset.",
                ) from error
            raise


def _needs_pairing(error: BleakGATTProtocolError | BleakDBusError) -> bool:
    if isinstance(error, BleakDBusError):
        return "Not paired" in error.args
    return error.code in _NEEDS_PAIRING
