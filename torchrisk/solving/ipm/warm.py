"""Iterates of an earlier path, from which a nearby game starts."""

import copy
from typing import NamedTuple

from torchrisk.solving.form.scaling import Units
from torchrisk.solving.form.standard import StandardForm
from torchrisk.solving.ipm.conditions import Conditions, Iterate
from torchrisk.solving.ipm.cones import State
from torchrisk.solving.kkt.analysis import Analysed
from torchrisk.solving.reading.affine import Array
from torchrisk.solving.reading.composite import Composite
from torchrisk.solving.reading.risks import MeanAndTail

_APART = 10.0  # the fall of mu between two iterates that are kept
_MOST_NUMBERS = 1 << 22  # in an iterate that is kept
_NEAR = 30.0  # an iterate suits a new game if its residual there is at most so many times its mu


class _Saved(NamedTuple):
    z: Array
    states: list[State]
    epsilon: float
    mu: float
    extra_barrier: Array | None
    with_mean: bool


def _form_of_risk(risk: MeanAndTail | Composite) -> tuple:
    blocks = risk.graph.blocks if isinstance(risk, Composite) else ()
    return risk.p.shape, [(type(block.atom), block.count, block.atom.arity) for block in blocks]


def _signature(form: StandardForm) -> tuple:
    rows = form.inequalities, form.equalities, form.cones, [rows for _, rows, _ in form.risks]
    risks = [_form_of_risk(risk) for risk, _, _ in form.risks]
    return form.size, rows, form.bound_variables.tobytes(), risks


class WarmStart:
    """It holds arrays and the KKT analysis, and so keeps no game alive."""

    def __init__(self, form: StandardForm, units: Units) -> None:
        self.units, self._signature, self._saved = units, _signature(form), list[_Saved]()
        #: The analysis of the KKT matrix, unless that is too large to keep.
        self.analysed: Analysed | None = None

    def fits(self, form: StandardForm) -> bool:
        return bool(self._saved) and self._signature == _signature(form)

    def keep(self, iterate: Iterate) -> None:
        states = [cone.state for cone in iterate.cones]
        is_due = not self._saved or 0 < iterate.mu < self._saved[-1].mu / _APART
        if is_due and sum(v.size for state in states for v in state) <= _MOST_NUMBERS:
            numbers = iterate.z, states, iterate.epsilon, iterate.mu, iterate.extra_barrier
            self._saved.append(_Saved(*numbers, iterate.conditions.with_mean))

    def before(self, mu: float) -> "WarmStart":
        """With the iterates of a larger mu alone."""
        earlier = copy.copy(self)
        earlier._saved = [saved for saved in self._saved if saved.mu > mu]
        return earlier

    def resume(self, conditions: Conditions) -> Iterate | None:
        """The latest that is still near the central path of the new game, and inside its bounds."""
        form = conditions.form
        least_mu = 0.0
        for saved in reversed(self._saved):
            is_inside = (form.low == form.high) | ((saved.z > form.low) & (saved.z < form.high))
            if saved.with_mean == conditions.with_mean and saved.mu >= least_mu and is_inside.all():
                iterate = conditions.resumed(
                    saved.z, saved.states, saved.epsilon, saved.mu, saved.extra_barrier
                )
                if (residual := iterate.residual()) <= _NEAR * iterate.mu:
                    return iterate
                # Skip the iterates whose mu is too small to pass, even if their residual is
                # `_APART` times smaller. The first is always tried.
                least_mu = min(residual / _NEAR / _APART, self._saved[0].mu)
        return None
