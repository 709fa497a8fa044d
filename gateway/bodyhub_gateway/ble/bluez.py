"""What bleak leaves out: the adapter's power, an agent, leftover links, and noticing BlueZ die."""

import asyncio
from collections.abc import Callable, Collection
from contextlib import suppress
from typing import Any

from dbus_fast import BusType, Message, MessageType, Variant
from dbus_fast.aio import MessageBus
from dbus_fast.errors import AuthError, InvalidAddressError

from bodyhub_gateway.ble import agent
from bodyhub_gateway.errors import BluetoothError

_SERVICE = "org.bluez"
_ADAPTER = "org.bluez.Adapter1"
_DEVICE = "org.bluez.Device1"
_AGENTS = "org.bluez.AgentManager1"
_BUS = "org.freedesktop.DBus"
_TIMEOUT_S = 15
_RESTART = "Run `sudo systemctl restart bluetooth`."
_NOT_RUNNING = (
    "The Bluetooth service (BlueZ) is not running",
    "Check that there is a Bluetooth adapter, then run `sudo systemctl enable --now bluetooth`.",
)
_DENIED = ("This user may not use Bluetooth", "Use sudo, or join the group `bluetooth`.")
_EXPLANATIONS = {
    f"{_BUS}.Error.ServiceUnknown": _NOT_RUNNING,
    f"{_BUS}.Error.NameHasNoOwner": _NOT_RUNNING,
    f"{_BUS}.Error.TimedOut": _NOT_RUNNING,
    f"{_BUS}.Error.AccessDenied": _DENIED,
}


class BlueZ:
    """One adapter. `on_restart` is called when the service stops or starts."""

    def __init__(
        self, adapter: str, may_pair: Collection[str], on_restart: Callable[[], None]
    ) -> None:
        self._adapter = adapter
        self._may_pair = may_pair
        self._path = f"/org/bluez/{adapter}"
        self._on_restart = on_restart
        self._bus: MessageBus | None = None

    async def prepare(self) -> dict[str, str]:
        """Have the adapter powered, or say why not. Return connected devices' names by address."""
        objects = await self._objects()
        if _ADAPTER not in objects.get(self._path, ()):
            others = [path.rpartition("/")[2] for path in objects if _ADAPTER in objects[path]]
            if others:
                raise BluetoothError(
                    f"There is no Bluetooth adapter {self._adapter}",
                    f"Set `adapter` to {' or '.join(others)}.",
                )
            raise BluetoothError(
                "There is no Bluetooth adapter",
                "Plug in a USB adapter, or remove `dtoverlay=disable-bt` from a Pi's config.txt.",
            )
        if not objects[self._path][_ADAPTER]["Powered"].value:
            await self._power(True)
        devices = (
            interfaces[_DEVICE]
            for path, interfaces in objects.items()
            if path.startswith(f"{self._path}/") and _DEVICE in interfaces
        )
        return {d["Address"].value: d["Alias"].value for d in devices if d["Connected"].value}

    async def offer_agent(self) -> None:
        """BlueZ fails every pairing unless it has an agent, and forgets agents when it restarts.

        It has to be the default agent, since bleak pairs over a bus connection of its own.
        """
        with suppress(BluetoothError):  # it is registered already, or the next call fails too
            await self._call(
                "/org/bluez", _AGENTS, "RegisterAgent", "os", agent.PATH, agent.CAPABILITY
            )
        await self._call("/org/bluez", _AGENTS, "RequestDefaultAgent", "o", agent.PATH)

    async def disconnect(self, address: str) -> None:
        """End a device's link, and any attempt to connect to it or pair with it."""
        with suppress(BluetoothError):
            await self._call(self._device_path(address), _DEVICE, "Disconnect")

    async def forget_unless_paired(self, address: str) -> None:
        """Clear all that BlueZ holds on a device, such as its cached services.

        That would include a bond, and some sensors pair a second time only after a factory reset.
        """
        path = self._device_path(address)
        with suppress(BluetoothError):
            device = (await self._objects()).get(path, {}).get(_DEVICE)
            if device and not device["Paired"].value:
                await self._call(self._path, _ADAPTER, "RemoveDevice", "o", path)

    async def power_cycle(self) -> None:
        await self._power(False)
        await self._power(True)

    def close(self) -> None:
        if self._bus is not None:
            self._bus.disconnect()
            self._bus = None

    async def _objects(self) -> dict[str, dict[str, dict[str, Variant]]]:
        (objects,) = await self._call("/", f"{_BUS}.ObjectManager", "GetManagedObjects")
        return dict(objects)

    async def _power(self, on: bool) -> None:
        value = (_ADAPTER, "Powered", Variant("b", on))
        try:
            await self._call(self._path, f"{_BUS}.Properties", "Set", "ssv", *value)
        except BluetoothError:
            raise BluetoothError(
                "The Bluetooth adapter is blocked or does not respond",
                "Run `sudo rfkill unblock bluetooth`; if that does not help, reboot.",
            ) from None

    async def _call(
        self, path: str, interface: str, member: str, signature: str = "", *body: object
    ) -> list[Any]:
        message = Message(_SERVICE, path, interface, member, signature=signature, body=list(body))
        try:
            async with asyncio.timeout(_TIMEOUT_S):
                reply = await (await self._connected_bus()).call(message)
        except TimeoutError:
            raise BluetoothError("The Bluetooth service does not answer", _RESTART) from None
        except (AuthError, PermissionError):
            raise BluetoothError(*_DENIED) from None
        except (OSError, EOFError, InvalidAddressError):
            raise BluetoothError(
                "The system's message bus (D-Bus) cannot be reached, and so neither can Bluetooth",
                "Use Linux with the packages `dbus` and `bluez` installed and running.",
            ) from None
        if reply.message_type is MessageType.ERROR:
            name = str(reply.error_name)
            fallback = (f"Bluetooth failed ({name})", _RESTART)
            raise BluetoothError(*_EXPLANATIONS.get(name, fallback))
        return list(reply.body)

    async def _connected_bus(self) -> MessageBus:
        if self._bus is None or not self._bus.connected:
            self.close()
            self._bus = bus = await MessageBus(bus_type=BusType.SYSTEM).connect()
            bus.add_message_handler(self._on_message)
            rule = f"type='signal',sender='{_BUS}',member='NameOwnerChanged',arg0='{_SERVICE}'"
            await bus.call(
                Message(_BUS, "/org/freedesktop/DBus", _BUS, "AddMatch", signature="s", body=[rule])
            )
        return self._bus

    def _on_message(self, message: Message) -> Message | None:
        if message.member == "NameOwnerChanged" and message.body[0] == _SERVICE:
            self._on_restart()
        return agent.answer(message, self._may_pair)

    def _device_path(self, address: str) -> str:
        return f"{self._path}/dev_{address.replace(':', '_')}"
