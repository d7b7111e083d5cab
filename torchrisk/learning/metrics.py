"""A user's functions of the actions, as curves of a run."""

from collections.abc import Callable, Mapping
from functools import partial
from typing import Any

import torch
from torch import Tensor

from torchrisk.engine import Engine, MapOrLoop
from torchrisk.errors import TorchriskError
from torchrisk.learning.run import AGENT_CURVES, ERROR_CURVES, LIMIT_CURVES, OWN_CURVES
from torchrisk.tensors import as_float

Functions = Mapping[str, Callable[[dict[str, Any]], Any]]

#: The tags that a run or TensorBoard has already, and the beginnings of those that end in a name.
_TAGS = ("about", "verdict", "all_actions", *(f"error/{kind}" for kind in ERROR_CURVES))
_KINDS: tuple[str, ...] = *AGENT_CURVES, *LIMIT_CURVES, *OWN_CURVES
_KINDS += "action", "rule", "risk", "costs", "gap", "band", "reference", "about", "verdict"


class Metrics:
    def __init__(self, engine: Engine, functions: Functions) -> None:
        if not isinstance(functions, Mapping) or not all(map(callable, functions.values())):
            raise TorchriskError(
                'metrics must map tags to functions of the actions, as in {"total": lambda '
                f"actions: sum(actions.values())}}; got {functions!r:.80}"
            )
        for tag in functions:
            if not isinstance(tag, str) or not tag:
                raise TorchriskError(f"a metric's tag must be a non-empty string, got {tag!r}")
            if tag in _TAGS or tag.startswith(tuple(f"{kind}/" for kind in _KINDS)):
                raise TorchriskError(f"the run's own curves have tags like {tag!r}; choose another")
        self._layout, self._functions, self.tags = engine.layout, dict(functions), list(functions)
        self._over_points = {tag: MapOrLoop() for tag in functions}
        self(engine.start[None, None])  # so that a mistake shows before the run starts

    def _value(self, tag: str, x: Tensor) -> Tensor:
        try:
            result = self._functions[tag](self._layout.bind(x.clone()))
        except Exception as error:
            error.add_note(f"raised by the metric {tag!r}, which gets one trial's actions by name")
            raise
        value = as_float(f"the metric {tag!r}", result)
        if value.numel() != 1:
            raise TorchriskError(
                f"the metric {tag!r} must return one number, got shape {list(value.shape)}"
            )
        return value.reshape(()).to(x)

    @torch.no_grad()
    def __call__(self, actions: Tensor) -> Tensor:
        """`[trials, points, D]` to `[trials, points, metrics]`."""
        flat = actions.flatten(0, 1)
        values = [over(partial(self._value, tag), flat) for tag, over in self._over_points.items()]
        return torch.stack(values, 1).unflatten(0, actions.shape[:2])
