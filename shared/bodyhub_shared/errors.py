"""The root of every error that bodyhub raises on purpose."""


class BodyhubError(Exception):
    """A failure with a cause that a person can read and, where there is one, a remedy.

    Commands print it without a traceback and exit with status 2.
    """

    def __init__(self, cause: str, remedy: str = "") -> None:
        super().__init__(cause, remedy)
        self.cause = cause
        self.remedy = remedy

    def __str__(self) -> str:
        return f"{self.cause.rstrip('.')}. {self.remedy}" if self.remedy else self.cause


class WireError(BodyhubError, ValueError):
    """A message does not follow the wire format. Its text never quotes measurements."""


class NewerFormatError(WireError):
    """A batch may be sound, but only a later release can read it."""
