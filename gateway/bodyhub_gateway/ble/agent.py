"""Answers BlueZ's questions about pairing, for a gateway that has no screen and no keys."""

from collections.abc import Collection

from dbus_fast import Message, MessageType

PATH = "/org/bodyhub/agent"
CAPABILITY = "NoInputNoOutput"
_INTERFACE = "org.bluez.Agent1"
_NOTICES = ("Release", "Cancel")
# The rest ask for a code, or for a service of the gateway's, and it has neither.
_YES_OR_NO = ("RequestAuthorization", "RequestConfirmation")


def answer(message: Message, addresses: Collection[str]) -> Message | None:
    """Let only `addresses` pair. None means that the message is not for the agent."""
    target = (message.message_type, message.path, message.interface)
    if target != (MessageType.METHOD_CALL, PATH, _INTERFACE):
        return None
    address = str(message.body[0]).rpartition("/dev_")[2].replace("_", ":") if message.body else ""
    if message.member in _NOTICES or (message.member in _YES_OR_NO and address in addresses):
        return Message.new_method_return(message)
    reason = "The gateway pairs only with its configured sensors, and without a code"
    return Message.new_error(message, "org.bluez.Error.Rejected", reason)
