"""The web application's own errors."""

from pydantic import BaseModel, Field
from starlette.exceptions import HTTPException

from bodyhub_cloud.core.errors import NotFoundError
from bodyhub_shared.errors import BodyhubError


class Problem(BaseModel):
    """The body of every error."""

    cause: str
    remedy: str
    field: str | None = Field(default=None, description="The input at fault, where it is known.")


class NotLoggedInError(BodyhubError):
    """The request has no valid credentials."""


class ForbiddenError(BodyhubError):
    """The caller may not do this."""


class TooLargeError(HTTPException):
    """An HTTPException, as FastAPI turns anything else raised while reading a body into a 400."""

    def __init__(self, limit_bytes: int) -> None:
        super().__init__(413, f"The request is larger than {limit_bytes // 1024:,} KiB")


def no_such_patient() -> NotFoundError:
    return NotFoundError(
        "There is no such patient in your care",
        "Check the address, or ask an administrator to add you to their care team.",
    )
