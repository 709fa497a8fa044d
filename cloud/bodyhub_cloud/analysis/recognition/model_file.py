"""A model's file: one MessagePack map of plain values, never a pickle."""

from functools import cache
from pathlib import Path

import msgspec

from bodyhub_cloud.analysis.recognition.model import Model
from bodyhub_shared.errors import BodyhubError

SUFFIX = ".model"
SHIPPED_FOLDER = Path(__file__).with_name("models")
FORMAT = "bodyhub-model"
VERSION = 1
MAX_FILE_BYTES = 64 << 20
_REMEDY = "Give a file that `bodyhub train` wrote, or train it again."


class ModelError(BodyhubError):
    """A model cannot be read or written."""


class _Envelope(msgspec.Struct):
    format: str
    version: int
    model: msgspec.Raw


def load_model(path: Path) -> Model:
    if not path.is_file():
        raise ModelError(f"{path} is not a file", _REMEDY)
    with path.open("rb") as file:
        content = file.read(MAX_FILE_BYTES + 1)
    if len(content) > MAX_FILE_BYTES:
        raise ModelError(
            f"{path} is larger than a model may be, {MAX_FILE_BYTES >> 20} MB", _REMEDY
        )
    try:
        envelope = msgspec.msgpack.decode(content, type=_Envelope)
        if envelope.format != FORMAT or envelope.version < 1:
            raise ValueError("it has another format")
        if envelope.version > VERSION:
            raise ModelError(
                f"{path} is a model of version {envelope.version}, "
                f"and this bodyhub reads up to version {VERSION}",
                "Upgrade bodyhub, or train the model again with this one.",
            )
        return msgspec.msgpack.decode(envelope.model, type=Model)
    except (msgspec.DecodeError, ValueError, RecursionError) as error:
        raise ModelError(f"{path} is not a bodyhub model ({error})", _REMEDY) from None


def save_model(model: Model, folder: Path) -> Path:
    """Replace the folder's model of this name in one step, so that no reader sees half of it."""
    body = msgspec.Raw(msgspec.msgpack.encode(model))
    content = msgspec.msgpack.encode(_Envelope(FORMAT, VERSION, body))
    if len(content) > MAX_FILE_BYTES:
        raise ModelError(
            f"The {model.name} model takes {len(content) >> 20} MB, "
            f"over the limit of {MAX_FILE_BYTES >> 20} MB",
            "Choose a smaller classifier, or a lower --effort.",
        )
    folder.mkdir(parents=True, exist_ok=True)
    path = folder / f"{model.name}{SUFFIX}"
    draft = path.with_suffix(".part")
    draft.write_bytes(content)
    return draft.replace(path)


def load_folder(folder: Path) -> list[Model]:
    paths: dict[str, Path] = {}
    models = []
    for path in sorted(folder.glob(f"[!.]*{SUFFIX}")):
        models.append(model := load_model(path))
        if (other := paths.setdefault(model.name, path)) != path:
            raise ModelError(f"{other} and {path} are both {model.name} models", "Remove one.")
    if not models:
        raise ModelError(
            f"{folder} is not a folder with a {SUFFIX} file",
            "Give the folder that `bodyhub train --out` wrote.",
        )
    return models


@cache
def shipped_models() -> tuple[Model, ...]:
    return tuple(load_folder(SHIPPED_FOLDER))
