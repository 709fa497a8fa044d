"""The rule for a line of text that a person types."""

MAX_NAME_LENGTH = 200


def is_plain_text(text: str) -> bool:
    """Whether text is one line that every store can hold."""
    return not any(c < " " or c == "\x7f" or "\ud800" <= c <= "\udfff" for c in text)
