"""How a request to the stores can fail."""

from bodyhub_shared.errors import BodyhubError


class StoreUnavailableError(BodyhubError):
    """A store cannot be reached just now. The same request may succeed later."""


class NotFoundError(BodyhubError):
    """The named record does not exist."""


class ConflictError(BodyhubError):
    """The change contradicts what is already stored."""


class InvalidError(BodyhubError):
    """A value cannot be right."""
