"""The module that holds an action with named parts. Saved games name its class."""

from collections.abc import ItemsView, Iterator, KeysView, Mapping, ValuesView
from typing import Any

from torch import nn

from torchrisk.errors import TorchriskError
from torchrisk.labels import Axes


class Parts(nn.Module):
    """A mapping from each part's name to its parameter or module.

    A `ParameterDict` would sort the names, and refuse those of its own methods, such as "values".
    """

    def __init__(self, parts: Mapping[str, Any], axes: Mapping[str, Axes]) -> None:
        super().__init__()
        if not parts:
            raise TorchriskError("the action has no parts")
        for name, part in parts.items():
            if not isinstance(name, str) or not name or "." in name:
                raise TorchriskError(
                    f"a part's name must be a non-empty string without a dot, got {name!r}"
                )
            (self._modules if isinstance(part, nn.Module) else self._parameters)[name] = part
        #: The labels of each part's entries, in the order of the parts.
        self._axes = {name: axes.get(name, ()) for name in parts}

    def __getitem__(self, name: str) -> Any:
        return self._modules[name] if name in self._modules else self._parameters[name]

    def __iter__(self) -> Iterator[str]:
        return iter(self._axes)

    def __len__(self) -> int:
        return len(self._axes)

    def __contains__(self, name: object) -> bool:
        return name in self._axes

    def keys(self) -> KeysView[str]:
        return self._axes.keys()

    def values(self) -> ValuesView[Any]:
        return {name: self[name] for name in self}.values()

    def items(self) -> ItemsView[str, Any]:
        return {name: self[name] for name in self}.items()


Mapping.register(Parts)
