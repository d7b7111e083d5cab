"""Starting from an earlier game's central path, by the rule of `ipm/warm.py`."""

import math
from typing import NamedTuple

from torch import Tensor

from torchrisk.solving.cones.cone import Tensors
from torchrisk.solving.recourse.conditions import RowConditions, RowIterate
from torchrisk.solving.recourse.problem import RowProblem
from torchrisk.solving.terms.term import Units

_LEAST_MU = 1e-6  # of the iterates that are kept, one for each power of 10
_NEAR = 30.0  # times its mu, by which the new game may raise an iterate's residual


class _Saved(NamedTuple):
    entries: Tensor  # [n, D]
    states: list[list[Tensors]]
    mu: float
    residual: float


def _states(iterate: RowIterate) -> list[list[Tensors]]:
    return [[cone.state for cone in mine] for mine in iterate.cones[:-1]]


def _shapes(states: list[list[Tensors]]) -> list:
    return [[[part.shape for part in state] for state in mine] for mine in states]


class RowHistory:
    def __init__(self, units: Units) -> None:
        self.units, self._saved = units, dict[int, _Saved]()

    def keep(self, iterate: RowIterate) -> None:
        if iterate.mu >= _LEAST_MU:
            power, entries = (
                math.floor(math.log10(iterate.mu)),
                iterate.x.view_as(iterate.row_gradient),
            )
            if power not in self._saved or iterate.residual < self._saved[power].residual:
                self._saved[power] = _Saved(entries, _states(iterate), iterate.mu, iterate.residual)

    def fits(self, problem: RowProblem) -> bool:
        low, high = problem.box

        def is_inside(x: Tensor) -> bool:
            if (x.shape, x.dtype, x.device) != (low.shape, low.dtype, low.device):
                return False
            return bool((((low < x) & (x < high)) | ((low == x) & (x == high))).all())

        has_agents = len(self.units.cost) == problem.region.count + 1
        return (
            has_agents
            and bool(self._saved)
            and all(is_inside(s.entries) for s in self._saved.values())
        )

    @property
    def entries(self) -> Tensor:
        """Those of the first iterate."""
        return self._saved[max(self._saved)].entries

    def resume(self, conditions: RowConditions) -> RowIterate:
        """At the last iterate that is still near its path, or else at the first."""
        fresh = conditions.start(self.entries, self._saved[max(self._saved)].mu)
        for _, saved in sorted(self._saved.items()):
            if _shapes(saved.states) != _shapes(_states(fresh)):
                return fresh
            cones = [
                term.reconciled([cone.with_state(state) for cone, state in zip(*mine, strict=True)])
                for term, *mine in zip(
                    conditions.row_terms, fresh.cones, saved.states, strict=False
                )
            ]
            iterate = conditions.at(
                conditions.problem.unknowns_at(saved.entries), cones, (), saved.mu
            )
            if iterate.residual <= saved.residual + _NEAR * saved.mu:
                break
        return iterate

    def before(self, mu: float) -> "RowHistory":
        """For a path that resumes at this mu."""
        earlier = RowHistory(self.units)
        earlier._saved = {power: s for power, s in self._saved.items() if s.mu > 10 * mu}
        return earlier
