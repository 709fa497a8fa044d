"""How a request to the stores can fail."""

from bodyhub_shared.errors import BodyhubError


class StoreUnavailableError(BodyhubError):
    """A store cannot be reached just now. The same request may succeed later."""


class StoreMisconfiguredError(StoreUnavailableError):
    """A store answers, but serves nobody until a person mends its set-up. Work waits for that."""


class UnsupportedStoreError(StoreMisconfiguredError):
    """The server is of a kind on which bodyhub could not keep its promises."""


class StoreRefusedError(BodyhubError):
    """A store refuses this request, and may well serve others. Its text never quotes data."""


class NotFoundError(BodyhubError):
    """The named record does not exist."""


class ConflictError(BodyhubError):
    """The change contradicts what is already stored."""


class InvalidError(BodyhubError):
    """A value cannot be right."""
