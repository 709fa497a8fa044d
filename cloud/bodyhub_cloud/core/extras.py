"""The optional parts of an install. This module must work with none of them."""

from importlib.util import find_spec

from bodyhub_shared.errors import BodyhubError

# A notebook's environment often has SciPy and SQLAlchemy for its own reasons, but not all of these.
_MODULES = {
    "cloud": ("scipy", "sqlalchemy", "pyarrow", "actfast"),
    "train": ("scipy", "sqlalchemy", "pyarrow", "actfast", "statsmodels", "imblearn"),
}


class MissingExtraError(BodyhubError, ImportError):
    """Something was asked for that this install lacks."""


def has_extra(extra: str) -> bool:
    return all(find_spec(module) for module in _MODULES[extra])


def require_extra(extra: str, wanted: str) -> None:
    if not has_extra(extra):
        raise MissingExtraError(
            f"`{wanted}` needs the `{extra}` extra, which is not installed",
            f"Install bodyhub[{extra}]: in a clone, pip install '.[{extra}]'.",
        )
