"""A fake `org.bluez` on a private D-Bus daemon, on which bleak's real backend needs no radio."""

import asyncio
import socket
from contextlib import suppress
from pathlib import Path

from dbus_fast import Message, MessageType, Variant
from dbus_fast.aio import MessageBus

from tests.support.servers import Process, program, wait_until

ADAPTER, DEVICE = "org.bluez.Adapter1", "org.bluez.Device1"
SERVICE, CHARACTERISTIC = "org.bluez.GattService1", "org.bluez.GattCharacteristic1"
OBJECTS, PROPERTIES = "org.freedesktop.DBus.ObjectManager", "org.freedesktop.DBus.Properties"
AGENT, AGENTS = "org.bluez.Agent1", "org.bluez.AgentManager1"
HCI = "/org/bluez/hci0"
SIGNATURES = {
    "Adapter": "o", "Device": "o", "Service": "o", "Value": "ay", "RSSI": "n", "MTU": "q",
    "UUIDs": "as", "Flags": "as", "Roles": "as",
}  # fmt: skip
BUS_CONFIG = """<busconfig>
  <listen>unix:path={socket}</listen>
  <auth>EXTERNAL</auth>
  <limit name="max_connections_per_user">64</limit>
  <policy context="default">
    <allow own="*"/><allow send_destination="*"/><allow receive_sender="*"/>
  </policy>
</busconfig>"""


class BlueZError(Exception):
    """Raised with the error's name and text, to answer a call as BlueZ would."""


class PrivateBus(Process):
    """Set DBUS_SYSTEM_BUS_ADDRESS to `address`. Keep `folder` short: it will hold a socket."""

    def __init__(self, folder):
        self.socket, config = Path(folder) / "bus", Path(folder) / "bus.conf"
        self.address = f"unix:path={self.socket}"
        config.write_text(BUS_CONFIG.format(socket=self.socket))
        command = [program("dbus-daemon"), "--nofork", "--nosyslog", f"--config-file={config}"]
        super().__init__(command, Path(folder) / "bus.log")

    def start(self):
        self.socket.unlink(missing_ok=True)
        super().start()
        wait_until(lambda: self.check() and self._is_listening(), "dbus-daemon")
        return self

    def _is_listening(self):
        with socket.socket(socket.AF_UNIX) as probe:
            return probe.connect_ex(str(self.socket)) == 0


def variants(properties):
    return {
        key: Variant(SIGNATURES.get(key, "b" if isinstance(value, bool) else "s"), value)
        for key, value in properties.items()
    }


class FakeBlueZ:
    """One adapter and the emulated devices in its range. Time passes for them in `poll`."""

    def __init__(self, bus_address, devices=(), *, has_adapter=True, powered=True, slots=7):
        self.devices = {f"{HCI}/dev_{d.address.replace(':', '_')}": d for d in devices}
        self.slots = slots
        self.blocked = False
        self.hung = False  # the controller hears nothing until its power is cycled
        self.calls = []
        self.bonds = set()  # the devices' paths. They are on disk, so they outlast a restart.
        self.refuses_agents = False
        self.overlaps = 0  # scans and connection attempts that ran at the same time
        self._bus_address = bus_address
        self._adapter = {"Powered": powered, "Roles": ["central"]} if has_adapter else None
        self._bus = None

    async def __aenter__(self):
        return await self.start()

    async def __aexit__(self, *_):
        await self.kill()

    async def start(self):
        self._objects, self._paths, self._scanners, self._connecting = {}, {}, set(), set()
        self._listener = None
        self.agents, self._default_agents = {}, []  # path and capability, by their owner's name
        self._pairings = set()
        self._bus = await MessageBus(self._bus_address).connect()
        self._bus.add_message_handler(self._on_message)
        await self._bus.request_name("org.bluez")
        self._add("/org/bluez", AGENTS, {})
        if self._adapter:
            self._add(HCI, ADAPTER, self._adapter)
        for path, device in self.devices.items():
            if device.connected or path in self.bonds:  # the kernel keeps links
                self._add_device(path, device)
        return self

    async def kill(self):
        """End without a word, as a crash does."""
        if self._bus:
            bus, self._bus = self._bus, None
            for device in self.devices.values():
                device.send = None
            bus.disconnect()
            with suppress(OSError, EOFError):
                await bus.wait_for_disconnect()

    async def poll(self):
        """Advertise, send the frames that are due, and wait until the gateway has them."""
        for path, device in self.devices.items():
            device.powers_off()
            self._advertise(path, device)
            while device.poll():
                await self.settle()
                if not (device.memory and device.memory.behind):
                    break
            if device.hangs_up:
                self.drop(device)
        await asyncio.sleep(0)

    async def settle(self):
        """A round trip to bleak. It also keeps dbus-fast's socket from filling."""
        if self._bus and self._listener:
            await self._bus.call(Message(self._listener, "/", "org.freedesktop.DBus.Peer", "Ping"))

    def drop(self, device):
        """End a device's link, as when its wearer walks away."""
        path = self._path_of(device)
        device.disconnect()
        if self._bus and path in self._objects:
            self._change(path, DEVICE, ServicesResolved=False, Connected=False)
            for child in sorted(
                (p for p in self._objects if p.startswith(f"{path}/")), reverse=True
            ):
                self._remove(child)

    def forget_client(self):
        """Its process has died, which ends its scan, agent and subscriptions, but not its links."""
        self._scanners.clear()
        self._listener, self.agents, self._default_agents = None, {}, []
        for device in self.devices.values():
            device.subscribed.clear()

    async def ask_agent(self, member, signature="", *body):
        """Whether the default agent agrees."""
        if not self._default_agents:
            return False
        owner = self._default_agents[0]
        path, _ = self.agents[owner]
        question = Message(owner, path, AGENT, member, signature=signature, body=list(body))
        return (await self._bus.call(question)).message_type is MessageType.METHOD_RETURN

    def _advertise(self, path, device):
        if self._bus and self._scanners and device.advertises and not self.hung:
            if path not in self._objects:
                self._add_device(path, device)
            self._change(path, DEVICE, RSSI=device.rssi_dbm)

    def _on_message(self, message):
        if message.message_type is not MessageType.METHOD_CALL:
            return None
        self.calls.append(message.member)
        try:
            if message.path != "/" and message.path not in self._objects:
                raise BlueZError("org.freedesktop.DBus.Error.UnknownObject", message.path)
            reply = getattr(self, f"_do_{message.member.lower()}")(message, *message.body)
        except BlueZError as error:
            return Message.new_error(message, *error.args)
        return reply or Message.new_method_return(message)

    def _do_getmanagedobjects(self, message):
        tree = {path: {name: variants(props)} for path, (name, props) in self._objects.items()}
        return Message.new_method_return(message, "a{oa{sa{sv}}}", [tree])

    def _do_set(self, message, interface, name, value):
        if name == "Powered":
            if self.blocked:
                raise BlueZError("org.bluez.Error.Blocked", "Blocked through rfkill")
            self.hung = False
        self._change(message.path, interface, **{name: value.value})

    def _do_setdiscoveryfilter(self, message, filters):
        pass

    def _do_startdiscovery(self, message):
        if not self._adapter["Powered"]:
            raise BlueZError("org.bluez.Error.NotReady", "Resource Not Ready")
        self._refuse_overlap()
        self._scanners.add(message.sender)
        self._listener = message.sender
        for path, device in self.devices.items():
            self._advertise(path, device)

    def _do_stopdiscovery(self, message):
        if message.sender not in self._scanners:
            raise BlueZError("org.bluez.Error.Failed", "No discovery started")
        self._scanners.remove(message.sender)

    def _do_removedevice(self, message, path):
        if path not in self._objects:
            raise BlueZError("org.bluez.Error.DoesNotExist", "Does Not Exist")
        self.drop(self.devices[path])
        self.bonds.discard(path)
        self.devices[path].stale_cache = self.devices[path].stuck = False
        self._remove(path)

    def _do_connect(self, message):
        device = self.devices[message.path]
        self._refuse_overlap()
        device.attempts += 1
        if device.busy_answers:
            raise BlueZError(*device.busy_answers.pop(0))
        if device.stuck:
            raise BlueZError("org.bluez.Error.InProgress", "In Progress")
        if device.connect_errors:
            text = device.connect_errors.pop(0)
            self._change(message.path, DEVICE, Connected=True)
            self._change(message.path, DEVICE, Connected=False)
            raise BlueZError("org.bluez.Error.Failed", text)
        if not device.reachable or sum(d.connected for d in self.devices.values()) >= self.slots:
            raise BlueZError("org.bluez.Error.Failed", "le-connection-create-socket")
        self._connecting.add(message.path)
        asyncio.get_running_loop().call_later(0.002, self._finish_connect, message, self._bus)
        return True

    def _finish_connect(self, message, bus):
        if bus is not self._bus:
            return
        path, device = message.path, self.devices[message.path]
        self._connecting.discard(path)
        device.connect(lambda uuid, data: self._notify(path, uuid, data))
        self._change(path, DEVICE, Connected=True)
        for number, (uuid, members) in enumerate({} if device.stale_cache else device.gatt(), 1):
            service = f"{path}/service{number:03x}0"
            self._add(service, SERVICE, {"UUID": uuid, "Device": path, "Primary": True})
            for handle, (member, flags) in enumerate(members.items(), 16 * number + 1):
                self._paths[path, member] = f"{service}/char{handle:04x}"
                properties = {"UUID": member, "Service": service, "Flags": flags, "Value": b""}
                self._add(self._paths[path, member], CHARACTERISTIC, properties | {"MTU": 232})
        if device.asks_to_pair and path not in self.bonds:
            pairing = asyncio.create_task(self._authorise(message))
            self._pairings.add(pairing)
            pairing.add_done_callback(self._pairings.discard)
            return
        self._change(path, DEVICE, ServicesResolved=True)
        bus.send(Message.new_method_return(message))

    async def _authorise(self, connect):
        """A pairing that the device began is put to the default agent."""
        if await self.ask_agent("RequestAuthorization", "o", connect.path):
            self._bond(connect.path)
            self._change(connect.path, DEVICE, ServicesResolved=True)
            self._bus.send(Message.new_method_return(connect))
        else:
            self.drop(self.devices[connect.path])
            self._bus.send(Message.new_error(connect, "org.bluez.Error.Failed", "Aborted"))

    def _do_disconnect(self, message):
        self.drop(self.devices[message.path])

    def _do_pair(self, message):
        """A pairing that a client began needs an agent to exist, but does not consult it."""
        device = self.devices[message.path]
        if message.path in self.bonds:
            raise BlueZError("org.bluez.Error.AlreadyExists", "Already Exists")
        if message.sender not in self.agents and not self._default_agents:
            raise BlueZError("org.bluez.Error.AuthenticationFailed", "Authentication Failed")
        if device.pairs_once and device.bonded:
            raise BlueZError("org.bluez.Error.AuthenticationRejected", "Authentication Rejected")
        self._bond(message.path)

    def _bond(self, path):
        self.bonds.add(path)
        self.devices[path].bonded = True
        self._change(path, DEVICE, Paired=True)

    def _do_registeragent(self, message, path, capability):
        if self.refuses_agents:
            raise BlueZError("org.freedesktop.DBus.Error.AccessDenied", "Rejected send message")
        if message.sender in self.agents:
            raise BlueZError("org.bluez.Error.AlreadyExists", "Already Exists")
        self.agents[message.sender] = (path, capability)

    def _do_requestdefaultagent(self, message, path):
        if self.agents.get(message.sender, [None])[0] != path:
            raise BlueZError("org.bluez.Error.DoesNotExist", "Does Not Exist")
        self._default_agents.insert(0, message.sender)

    def _do_readvalue(self, message, options):
        device, uuid = self._characteristic(message, "read")
        value = device.read(uuid)
        self._change(message.path, CHARACTERISTIC, Value=value)
        return Message.new_method_return(message, "ay", [value])

    def _do_writevalue(self, message, data, options):
        needs = "write" if options["type"].value == "request" else "write-without-response"
        device, _ = self._characteristic(message, needs)
        if device.needs_pairing and not (device.bonded and self._path_of(device) in self.bonds):
            raise BlueZError("org.bluez.Error.NotPermitted", "Not paired")
        device.write(bytes(data))

    def _do_startnotify(self, message):
        device, uuid = self._characteristic(message, "notify", "indicate")
        device.subscribed.add(uuid)

    def _characteristic(self, message, *needs):
        properties = self._objects[message.path][1]
        if not set(needs) & set(properties["Flags"]):
            raise BlueZError("org.bluez.Error.NotSupported", "Operation is not supported")
        return self.devices[message.path.rsplit("/", 2)[0]], properties["UUID"]

    def _path_of(self, device):
        return next(path for path, known in self.devices.items() if known is device)

    def _refuse_overlap(self):
        if self._scanners or self._connecting:
            self.overlaps += 1
            raise BlueZError("org.bluez.Error.InProgress", "Operation already in progress")

    def _notify(self, path, uuid, data):
        self._change(self._paths[path, uuid], CHARACTERISTIC, Value=data)

    def _add_device(self, path, device):
        names = {"Address": device.address, "Name": device.name, "Alias": device.name}
        state = {"Connected": device.connected, "Paired": path in self.bonds}
        state["ServicesResolved"] = False
        self._add(path, DEVICE, {"Adapter": HCI, "UUIDs": [], **names, **state})

    def _add(self, path, interface, properties):
        self._objects[path] = (interface, properties)
        added = {interface: variants(properties)}
        self._signal("/", OBJECTS, "InterfacesAdded", "oa{sa{sv}}", path, added)

    def _remove(self, path):
        self._signal("/", OBJECTS, "InterfacesRemoved", "oas", path, [self._objects.pop(path)[0]])

    def _change(self, path, interface, **changed):
        self._objects[path][1].update(changed)
        body = (interface, variants(changed), [])
        self._signal(path, PROPERTIES, "PropertiesChanged", "sa{sv}as", *body)

    def _signal(self, path, interface, member, signature, *body):
        if self._bus.connected:
            self._bus.send(Message.new_signal(path, interface, member, signature, list(body)))
