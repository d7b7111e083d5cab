"""The multipliers of a solution by the keys under which the user returned the limits."""

import math
from collections.abc import Iterator, Sequence
from enum import Enum
from typing import Any

import numpy as np
from torch import Tensor

from torchrisk.errors import MissingKey, TorchriskError
from torchrisk.model.limits import Item
from torchrisk.solving.report.solution_data import SolutionData

#: For each tensor that a function of limits returns: the keys that lead to it, and its shape.
Shapes = list[tuple[tuple[Any, ...], tuple[int, ...]]]
_NAMED = 8  # keys or agents in a message


def _plain(key: Any) -> Any:
    """A key as it can be stored."""
    key = key.value if isinstance(key, Enum) else key.item() if isinstance(key, np.generic) else key
    if isinstance(key, tuple):
        return tuple(map(_plain, key))
    return key if type(key) in (int, float, bool) else str(key)


def shapes_of(items: Sequence[Item]) -> Shapes:
    return [(_plain(item.path), item.shape) for item in items]


def _split(shapes: Shapes, values: Tensor) -> Iterator[tuple[tuple[Any, ...], Tensor]]:
    pieces = values.split([math.prod(shape) for _, shape in shapes], -1)
    for (path, shape), piece in zip(shapes, pieces, strict=True):
        yield path, piece.reshape((*values.shape[:-1], *shape))


def all_duals(solution: SolutionData) -> Iterator[tuple[str | None, tuple[Any, ...], Tensor]]:
    """The owner of each limit, or None for a shared one; its path; and its multipliers."""
    shapes = solution._shapes or {}
    for what, values in (("constraints", solution.multipliers), ("equalities", solution.prices)):
        if values is not None and shapes:
            yield from ((None, *pair) for pair in _split(shapes[what], values))
    for name, values in (solution.own_multipliers or {}).items() if shapes else ():
        yield from ((name, *pair) for pair in _split(shapes["own"][name], values))


def _nested(found: Sequence[tuple[tuple[Any, ...], Tensor]]) -> Any:
    """From tensors with their paths, to dicts by those keys."""
    if found and not found[0][0]:
        return found[0][1]
    inner: dict[Any, list] = {}
    for (key, *rest), values in found:
        inner.setdefault(key, []).append((tuple(rest), values))
    return {key: _nested(some) for key, some in inner.items()}


def dual(solution: SolutionData, key: Any, agent: str | None) -> Any:
    if solution._shapes is None:
        raise TorchriskError(
            "an earlier release stored this solution without the keys of its limits; read "
            "multipliers, prices and own_multipliers, or solve the game again"
        )
    if agent is not None and agent not in solution.actions:
        raise MissingKey(f"the game has no agent {agent!r}")
    every, wanted = list(all_duals(solution)), (_plain(key),)
    found = [(path[1:], v) for owner, path, v in every if owner == agent and path[:1] == wanted]
    functions = [solution._shapes[what] for what in ("constraints", "equalities")]
    if agent is None and all(any(path[:1] == wanted for path, _ in some) for some in functions):
        raise TorchriskError(
            f"both the constraints and the equalities have the key {key!r}; rename one, or read "
            "multipliers and prices"
        )
    if found:
        return _nested(found)
    whose = "the game has no shared" if agent is None else f"agent {agent!r} has no"
    keys = [*dict.fromkeys(path[0] for owner, path, _ in every if owner == agent and path)]
    owners = [*dict.fromkeys(owner for owner, path, _ in every if path[:1] == wanted)]
    advice = f"the keys are {keys[:_NAMED]}" if keys else "return a dict to give limits keys"
    if owners:
        advice = f"pass agent={owners[0]!r}"
    if len(owners) > 1:
        advice += f", or another of {owners[:_NAMED]}"
    raise MissingKey(f"{whose} limit with the key {key!r}; {advice}")
