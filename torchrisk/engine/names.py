"""Rivals' names that differ between the agents of one call, as on a ring.

Such a name is one string that lists each agent's own text between two marks. So it can be joined
to other text, and `others[name]` can still tell which rival each agent means.
"""

from collections.abc import Iterable, Iterator, Mapping, Sequence
from typing import Any, NoReturn

_MARK, _BETWEEN = "\x1e", "\x1f"  # ASCII's record and unit separators


class NotAName(BaseException):
    """The cost looked at a name in a way whose answer may differ between the agents.

    An `except Exception` in that cost lets it by.
    """


def marked(texts: Iterable[str]) -> str:
    """One string that stands for each agent's own text, which `each_of` takes apart again."""
    return _MARK + _BETWEEN.join(texts) + _MARK


def each_of(key: Any, count: int) -> list[str] | None:
    """The name that a key stands for in each of so many agents; None if it is the same in all."""
    if not isinstance(key, str) or len(pieces := str.split(key, _MARK)) == 1:
        return None
    columns = [p.split(_BETWEEN) if k % 2 else [p] * count for k, p in enumerate(pieces)]
    return ["".join(texts) for texts in zip(*columns, strict=True)]


def _refuse(*_: Any) -> NoReturn:
    raise NotAName


class Name(str):
    """It can be passed to `others[...]` or put into other text, and refuses all else."""

    __slots__ = ()
    __eq__ = __ne__ = __lt__ = __le__ = __gt__ = __ge__ = __hash__ = _refuse
    __len__ = __iter__ = __getitem__ = __contains__ = _refuse

    def __getattribute__(self, name: str) -> Any:
        return super().__getattribute__(name) if name.startswith("__") else _refuse()


class ByName(Mapping[Any, Any]):
    """A dict whose keys are such names."""

    def __init__(self, pairs: Sequence[tuple[Any, Any]]) -> None:
        self._pairs = pairs

    def __getitem__(self, key: Any) -> Any:
        for name, value in self._pairs:
            if name is key:
                return value
        raise NotAName

    def __iter__(self) -> Iterator[Any]:
        return (name for name, _ in self._pairs)

    def __len__(self) -> int:
        return len(self._pairs)
