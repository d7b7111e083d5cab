"""The values that differ between a population's members: reading them, and checking them."""

from collections.abc import Callable, Mapping
from numbers import Real
from typing import Any

import numpy as np
import torch
from torch import Tensor
from torch.distributions import Distribution

from torchrisk.actions.recourse import Recourse
from torchrisk.actions.structure import Structure
from torchrisk.domains.base import Builtin
from torchrisk.errors import TorchriskError
from torchrisk.labels import (
    Axes,
    aligned,
    arrow_columns,
    arrow_index,
    axes_of,
    is_numbering,
    merged,
)
from torchrisk.model.agent import Agent, structure_of
from torchrisk.model.paths import Path, below, distribution_with, replaced, value_at
from torchrisk.noise.scenarios import Rows
from torchrisk.risk.base import is_built_in, numbers_in, requirements
from torchrisk.tensors import as_float

#: Arguments of domains: those with a value for each entry, and those that cannot be infinite.
_BY_ENTRY, _FINITE = ("low", "high", "center"), ("total", "radius", "center", "b_eq")


def read(agent: Agent, size: int, vary: Any) -> tuple[dict[str, Tensor], tuple[str, ...] | None]:
    """A tensor `[size, ...]` for each path, and the members' labels if pandas gave any."""
    if arrow_columns(vary) and arrow_index(vary):
        vary = vary.to_pandas()
    if hasattr(vary, "iloc") and hasattr(vary, "columns"):
        if not vary.columns.is_unique:
            raise TorchriskError("the columns of vary must differ, since each names an attribute")
        vary = dict(vary.items())
    elif names := arrow_columns(vary):
        vary = {name: np.asarray(vary[name]) for name in names}
    if not isinstance(vary, Mapping):
        raise TorchriskError("vary must be a dict or a DataFrame, from attributes to their values")
    labels: Axes = (None,)
    tensors = {}
    for key, given in vary.items():
        if not isinstance(key, str):
            raise TorchriskError(f'a key of vary must be a path such as "risk.alpha", got {key!r}')
        what, have = f"vary[{key!r}]", axes_of(given)
        is_column_of_arrays = getattr(given, "dtype", None) == np.dtype(object) and given.ndim == 1
        values = as_float(what, list(given) if is_column_of_arrays else given)
        if values.shape[:1] != (size,):
            raise TorchriskError(
                f"{what} must have a value for each of the {size:,} members, and has shape "
                f"{list(values.shape)}"
            )
        have += (None,) * (values.ndim - len(have))
        entries = _entry_axes(agent, tuple(key.split(".")))[: values.ndim - 1]
        wanted = labels + (None,) * (values.ndim - 1 - len(entries)) + entries
        tensors[key] = aligned(what, values, have, wanted, "those of the members or their entries")
        labels = merged(labels, have[:1])
    return tensors, None if labels[0] is None or is_numbering(labels[0]) else labels[0]


def _part(structure: Structure, path: Path) -> Structure:
    """The deepest part of an action that the path leads through."""
    parts = dict(structure.parts)
    return _part(parts[path[0]], path[1:]) if path and path[0] in parts else structure


def _entry_axes(agent: Agent, path: Path) -> Axes:
    is_by_entry = path[0] == "action" or (path[0] == "domain" and path[-1] in _BY_ENTRY)
    return _part(structure_of(agent), path[1:]).axes if is_by_entry else ()


def shaped(agent: Agent, path: Path, values: Tensor) -> Tensor:
    """As `[size, *shape]`, where the attribute has that shape. One number fills an array."""
    key, template = ".".join(path), value_at(agent, path)
    holder = value_at(agent, path[:-1])
    template = template.start if isinstance(template, Recourse) else template
    is_array = isinstance(template, list | tuple) and all(isinstance(v, Real) for v in template)
    if not (is_array or isinstance(template, Tensor | np.ndarray | np.generic | Real)):
        raise TorchriskError(
            f"vary names {key!r}, which is a {type(template).__name__}; only numbers and arrays "
            'can vary, so name one inside it, as in "domain.high"'
        )
    if path[0] == "domain" and not type(holder).__module__.startswith("torchrisk."):
        raise TorchriskError(f"vary names {key!r}, and only a built-in domain's bounds can vary")
    if path[0] == "risk" and is_built_in(agent.risk) and path[1:] not in numbers_in(agent.risk):
        names = [".".join(["risk", *number]) for number in numbers_in(agent.risk)]
        raise TorchriskError(f"vary names {key!r}, and of this measure only {names} can vary")
    if isinstance(holder, Rows) and path[-1] != "values":
        raise TorchriskError(f"vary names {key!r}, and of a table only the values can vary")
    shape = tuple(template.shape if isinstance(template, Tensor) else np.shape(template))
    if isinstance(holder, Builtin) and path[-1] in _BY_ENTRY and values.ndim > 1:
        part = _part(structure_of(agent), path[1:])
        shape = part.shape[1:] if part.is_recourse else part.shape
    if values.ndim == 1:
        return values.reshape(-1, *[1] * len(shape)).expand(-1, *shape)
    if values.shape[1:] != shape:
        raise TorchriskError(
            f"vary[{key!r}] must have shape {[len(values), *shape]}, since the agent's {key} has "
            f"shape {list(shape)}; got {list(values.shape)}"
        )
    return values


def first_bad_value(agent: Agent, values: Mapping[Path, Tensor]) -> tuple[int, str] | None:
    """The index of a member with a value that no agent may have, and what is wrong with it."""
    tests: list[tuple[Path, Callable[[Tensor], Tensor], str]] = []
    for path in values:
        # An infinite bound, or a capacity that stands for none, has a meaning.
        is_strict = path[0] in ("action", "noise", "risk") or path[-1] in _FINITE
        test = torch.isfinite if is_strict else lambda v: ~v.isnan()
        tests.append((path, test, "a finite number" if is_strict else "a number"))
        template = value_at(agent, path)
        if isinstance(template, Tensor) and not template.is_floating_point():
            tests.append((path, lambda v: v == v.round(), "a whole number, as the agent's is"))
    if isinstance(agent.noise, Distribution) and (varied := below(values, ["noise"])):
        noise = distribution_with(agent.noise, {key: v.detach() for (key,), v in varied.items()})
        for (key,) in varied:
            rule = noise.arg_constraints[key]
            tests.append((("noise", key), rule.check, f"allowed in a {type(noise).__name__}"))
    for path, test, wanted in (test for test in tests if test[0] in values):
        is_good = test(values[path].detach()).reshape(len(values[path]), -1)
        for k, j in (~is_good).nonzero()[:1].tolist():
            value = values[path][k].flatten()[j].item()
            return k, f"its {'.'.join(path)} is {value:g}, and must be {wanted}"
    if varied := below(values, ["risk"]):
        for name, numbers, is_met, wanted in requirements(replaced(agent.risk, varied)):
            for k in (~is_met).flatten().nonzero()[:1, 0].tolist():
                return k, f"its risk.{name} is {numbers.flatten()[k]:g}, and must be {wanted}"
    return None
