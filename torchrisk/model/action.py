"""An action and its domain, from what a user gives to what an agent holds."""

import copy
import math
from collections.abc import Iterator, Mapping
from contextlib import suppress
from typing import Any, NamedTuple

from torch import Tensor, nn

from torchrisk.actions.parts import Parts
from torchrisk.actions.recourse import Recourse
from torchrisk.actions.structure import Structure
from torchrisk.domains.base import Builtin, Domain
from torchrisk.domains.box import Box
from torchrisk.domains.polytope import Polytope
from torchrisk.errors import TorchriskError
from torchrisk.labels import Axes, aligned, are_unrelated, axes_of, merged
from torchrisk.tensors import as_float


def columns_for(noise: Any, action: Tensor, own: Axes = ()) -> Axes:
    """A vector's entries take the names of the scenarios' columns, if there is one for each.

    A start whose `own` labels share nothing with the columns keeps them.
    """
    columns = getattr(noise, "columns", None) or []
    fits = action.shape == (len(set(columns)),) == (len(columns),)
    return (tuple(columns),) if fits and not are_unrelated(own, (tuple(columns),)) else ()


def as_action(given: Any, domain: Any, noise: Any, what: str = "action") -> tuple[Any, Any, Axes]:
    """The parameter or the module, its domain in the order of its entries, and their labels."""
    if isinstance(given, Mapping):
        return *_with_parts(given, domain, noise), ()
    if isinstance(given, Recourse):  # a copy, since one Recourse may be given to several agents
        start = given.start.detach()
        columns = columns_for(noise, start, given._axes)
        whose = "the scenarios' columns" if columns else "those of the start"
        action = copy.deepcopy(given)
        action.start = nn.Parameter(
            aligned("the start", start, given._axes, columns, whose).clone()
        )
        action._axes = merged(columns, given._axes)
        ordered = domain._in_order(action._axes, whose) if isinstance(domain, Builtin) else domain
        return action, ordered, ()
    if isinstance(given, nn.Module):
        return given, domain, ()
    start, labels = as_float(what, given).detach().clone(), axes_of(given)
    columns = columns_for(noise, start, labels)
    whose = "the scenarios' columns" if columns else "those of the start"
    start, axes = aligned("the start", start, labels, columns, whose), merged(columns, labels)
    domain = domain._in_order(axes, whose) if isinstance(domain, Builtin) else domain
    if isinstance(domain, Polytope) and start.numel() and bool(start.isfinite().all()):
        with suppress(TorchriskError):  # the game reports it, with the agent's name
            stack = domain._stack([domain._now()], start.shape)
            start = stack._project(start.reshape(1, -1)).reshape(start.shape)
    return nn.Parameter(start), domain, axes


def _with_parts(given: Mapping[str, Any], domain: Any, noise: Any) -> tuple[Parts, Any]:
    by_part = dict(domain) if isinstance(domain, Mapping) else {}
    parts, axes = {}, {}
    for name, start in given.items():
        what = f"the action's part {name!r}"
        parts[name], ordered, labels = as_action(start, by_part.get(name), noise, what)
        axes[name] = merged(labels, getattr(ordered, "_axes", ()))
        by_part |= {name: ordered} if name in by_part else {}
    return Parts(parts, axes), by_part if isinstance(domain, Mapping) else domain


class Factor(NamedTuple):
    """One factor of the product that is an action's domain, for consecutive entries."""

    domain: Domain
    shape: tuple[int, ...]
    #: How many of the action's tensors those entries make up.
    tensors: int
    #: The keys that lead to it, where the agent's domain is a dict.
    path: tuple[str, ...]


def factors(structure: Structure, domain: Any, path: tuple[str, ...] = ()) -> Iterator[Factor]:
    """In the order of the entries."""
    if isinstance(domain, Mapping):
        names = [name for name, _ in structure.parts]
        for name in (name for name in domain if name not in names):
            raise TorchriskError(
                f"its domain names {name!r}, which is no part of its action; "
                + (f"the parts are {names}" if names else "give it one Domain, such as Box(0, 1)")
            )
        if names:
            for name, part in structure.parts:
                yield from factors(part, domain.get(name), (*path, name))
            return
    if not isinstance(domain, Domain | None):
        raise TorchriskError(f"domain must be a Domain such as Box(0, 1), got {domain!r:.80}")
    shapes = structure.tensor_shapes()
    shape = shapes[0][structure.leaves()[0].is_recourse :] if len(shapes) == 1 else structure.shape
    yield Factor(Box(-math.inf, math.inf) if domain is None else domain, shape, len(shapes), path)
