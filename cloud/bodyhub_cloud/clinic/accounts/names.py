"""The rule for the names that people give to accounts, teams and tokens."""

from bodyhub_cloud.core.errors import InvalidError
from bodyhub_cloud.core.text import MAX_NAME_LENGTH, is_plain_text


def check_name(label: str, name: str) -> None:
    if not name.strip() or len(name) > MAX_NAME_LENGTH or not is_plain_text(name):
        raise InvalidError(
            f"{label} is empty, too long or holds control characters",
            f"Use 1 to {MAX_NAME_LENGTH} characters on one line.",
        )
