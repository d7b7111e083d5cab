"""Writing a file whole or not at all, and reading tensors back without running any code."""

import io
import json
import os
import platform
import zipfile
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any

import torch

from torchrisk.errors import TorchriskError
from torchrisk.version import __version__

#: The version of everything in a run's or a solution's folder; see docs/formats.md.
FORMAT = 4


class Damaged(TorchriskError):
    """A stored file that cannot be read."""


@contextmanager
def writing(path: Path) -> Iterator[None]:
    """Turn a full disk, or any other refusal to write, into a clear error."""
    try:
        yield
    except OSError as error:
        raise TorchriskError(
            f"cannot write {path}: {error.strerror or error}; what was saved before is unharmed"
        ) from None


def write(path: Path, content: bytes, keep_as: Path | None = None) -> None:
    """Replace `path` atomically. Its old content moves to `keep_as`, if that is given."""
    partial = path.with_name(f".{path.suffix[1:]}.partial")
    with writing(path):
        try:
            with partial.open("wb") as file:
                file.write(content)
                file.flush()
                os.fsync(file.fileno())
            if keep_as is not None and path.exists():
                path.replace(keep_as)
            partial.replace(path)
        finally:
            with suppress(OSError):
                partial.unlink()


def versions() -> dict[str, str]:
    found = {"torchrisk": __version__, "torch": str(torch.__version__)}
    return found | {"python": platform.python_version()}


def _compact(value: Any) -> Any:
    """Plain text, and plain tensors on the CPU without the larger storage that a view has."""
    if isinstance(value, dict):
        return {_compact(key): _compact(item) for key, item in value.items()}
    if type(value) in (list, tuple):
        return type(value)(map(_compact, value))
    if isinstance(value, str):
        return str.__str__(value)  # a name may be NumPy's text, or a member of an enumeration
    return value.detach().to("cpu", copy=True) if isinstance(value, torch.Tensor) else value


def save_tensors(path: Path, content: dict[str, Any], keep_as: Path | None = None) -> None:
    buffer = io.BytesIO()
    torch.save({"format": FORMAT} | _compact(content), buffer)
    write(path, buffer.getvalue(), keep_as)


def save_json(path: Path, content: dict[str, Any]) -> None:
    write(path, json.dumps({"format": FORMAT} | content, indent=1).encode())


def _checked(path: Path, content: Any, keys: tuple[str, ...]) -> dict[str, Any]:
    version = content.get("format") if isinstance(content, dict) else None
    if isinstance(version, int) and version > FORMAT:
        raise TorchriskError(
            f"{path} has format {version}, and this torchrisk reads up to {FORMAT}; upgrade it"
        )
    if version not in range(1, FORMAT + 1) or any(key not in content for key in keys):
        raise Damaged(f"{path} is damaged (it is not what torchrisk wrote)")
    return content


class _Ignored:
    """Stands for the dtype of NumPy's text."""

    def __init__(self, *_: Any) -> None:
        pass

    def __setstate__(self, _: Any) -> None:
        pass


def _plain_name(*given: Any) -> str:
    """Stands for an enumeration, which is given its value, or for the maker of NumPy's scalars."""
    match given:
        case (_Ignored(), bytes(text)):
            return text.decode("utf-32-le")
        case (str(name),):
            return name
    raise ValueError("it holds an object that is no name")


def _load(path: Path) -> Any:
    """Format 2 stored names under their own classes. Those are read as text, and never imported."""
    classes = torch.serialization.get_unsafe_globals_in_checkpoint(path)
    stand_ins: list[Any] = [(_Ignored if c == "numpy.dtype" else _plain_name, c) for c in classes]
    with torch.serialization.safe_globals(stand_ins):
        content = torch.load(path, map_location="cpu", weights_only=True)
    return _without_stand_ins(content) if classes else content


def _without_stand_ins(value: Any) -> Any:
    if callable(value) or isinstance(value, _Ignored):
        raise ValueError("it holds an object that is no name")
    if isinstance(value, dict | list | tuple):
        for part in value.items() if isinstance(value, dict) else value:
            _without_stand_ins(part)
    return value


def load_tensors(path: Path, *keys: str) -> dict[str, Any]:
    try:
        with zipfile.ZipFile(path) as archive:
            if archive.testzip() is not None:  # torch.load would take a flipped bit for data
                raise zipfile.BadZipFile("a checksum is wrong")
        content = _load(path)
    except Exception as error:  # a broken archive fails in many ways
        reason = (str(error) or type(error).__name__).splitlines()[0].split(". ")[0]
        raise Damaged(f"{path} is damaged ({reason:.80})") from None
    return _checked(path, content, keys)


def load_json(path: Path, *keys: str) -> dict[str, Any]:
    try:
        content = json.loads(path.read_bytes())
    except (OSError, ValueError) as error:
        raise Damaged(f"{path} is damaged ({error})") from None
    return _checked(path, content, keys)
