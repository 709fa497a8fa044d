"""The gateway's errors."""

from bodyhub_shared.errors import BodyhubError


class ConfigError(BodyhubError):
    """A file that the gateway was given cannot be used."""


class BluetoothError(BodyhubError):
    """The gateway's own Bluetooth does not work, whichever sensor is asked for."""


class SensorError(BodyhubError):
    """One sensor refused, fell silent or went away. The gateway tries it again."""


class FrameError(BodyhubError, ValueError):
    """A frame from a sensor is short or garbled. It is counted and dropped."""
