"""Many agents of one kind, held as arrays."""

from collections.abc import Sequence
from dataclasses import replace
from numbers import Integral, Real
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

from torchrisk.actions.structure import Structure
from torchrisk.errors import TorchriskError, member_error, whole_number
from torchrisk.memory import require
from torchrisk.model import varying
from torchrisk.model.action import as_action
from torchrisk.model.agent import Agent, check_parts, structure_of
from torchrisk.model.paths import Path, below, replaced, value_at

_BYTES_AN_ENTRY = 160  # for the start, the bounds and the indices that any use of a game needs


class Population(nn.Module):
    """`size` agents like `agent`, under one name in a `Game`.

    `vary` maps an attribute's path, such as "slope", "action", "risk.alpha", "domain.high" or
    "noise.scale", to its values `[size, ...]`. It is a dict or a DataFrame. The agent's `__init__`
    is not run again, so vary the attributes that `forward` reads.

    `action` holds the members' starts, `[size, *action]`, where a `Recourse` has one row. A start
    that was not given for each member is projected onto that member's domain. In a result, the
    population's entries gain a dimension of `size`.
    """

    def __init__(self, agent: Agent, size: int, vary: Any = None) -> None:
        super().__init__()
        check_parts(agent)
        structure = structure_of(agent)
        if structure.has_module or structure.is_market:
            raise TorchriskError(
                "the action of a Population's agent must be a tensor, a Recourse or a dict of "
                "those. Make the coefficients of a linear rule a tensor; a network's agent, and a "
                "market, go into the Game one by one"
            )
        self.agent, self.size = agent, whole_number("size", size)
        what = f"a population of {self.size:,} agents with {structure.size:,} entries each"
        needed = _BYTES_AN_ENTRY * self.size * structure.size
        require(needed, torch.device("cpu"), what, "use fewer members")
        self.vary, self._labels = varying.read(agent, self.size, {} if vary is None else vary)
        starts = below(self._checked(), ["action"])
        self.action = as_action(self._starts(structure, agent.action, starts), None, None)[0]
        self.vary = {key: v for key, v in self.vary.items() if key.split(".")[0] != "action"}
        self._start_may_be_outside = bool(below(self._values(), ["domain"]))
        self._start_may_be_outside &= len(starts) < len(structure.leaves())

    def _starts(self, structure: Structure, shared: Any, given: dict[Path, Tensor]) -> Any:
        if not structure.parts:
            (shared,) = structure.tensors(shared)
            starts = given.get((), shared).detach().to(shared).expand(self.size, *shared.shape)
            return starts.reshape(self.size, *structure.shape)
        return {
            name: self._starts(part, shared[name], below(given, [name]))
            for name, part in structure.parts
        }

    def _values(self) -> dict[Path, Tensor]:
        """`vary` by path, each `[size, *shape]`. A tensor may have been trained since."""
        paths = {tuple(key.split(".")): values for key, values in self.vary.items()}
        return {path: varying.shaped(self.agent, path, values) for path, values in paths.items()}

    def _checked(self) -> dict[Path, Tensor]:
        self.vary = varying.read(self.agent, self.size, self.vary)[0]
        if fault := varying.first_bad_value(self.agent, values := self._values()):
            raise member_error(*fault)
        return values

    def _structure(self, rows: int) -> Structure:
        structure = structure_of(self.agent, rows)
        return replace(structure, members=self.size, member_labels=self._labels)

    def extra_repr(self) -> str:
        return f"size={self.size}, vary={list(self.vary)}"


def template(entry: Agent | Population) -> Agent:
    """An agent itself, or the one that a population's members are like."""
    return entry.agent if isinstance(entry, Population) else entry


class Members(Sequence[Agent]):
    """Consecutive members of a population. One becomes an agent only when it is asked for."""

    def __init__(self, population: Population, places: range) -> None:
        self.template, self.places, self._population = population.agent, places, population

    @property
    def values(self) -> dict[Path, Tensor]:
        """By path, `[members, *shape]`. They are in autograd's graph if that is being recorded."""
        values = self._population._values().items()
        return {path: every[self.places.start : self.places.stop] for path, every in values}

    def __len__(self) -> int:
        return len(self.places)

    def __getitem__(self, a: Any) -> Any:
        if a >= len(self):
            raise IndexError(a)
        own = {
            path: _like(value_at(self.template, path), values[a])
            for path, values in self.values.items()
        }
        return replaced(self.template, own)


def _like(shared: Any, value: Tensor) -> Any:
    """One member's value, of the type that the agent holds."""
    if value.requires_grad:
        return value
    if isinstance(shared, Tensor):
        return value.to(shared.device, None if shared.is_floating_point() else shared.dtype)
    if not isinstance(shared, Real):
        return value.cpu().numpy() if isinstance(shared, np.ndarray) else value.tolist()
    number = float(value)
    return int(number) if isinstance(shared, Integral) and number.is_integer() else number
