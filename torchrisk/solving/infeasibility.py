"""The proof that a game's constraints cannot be met together.

The same method finds the actions that violate them least. If the dual bound on that violation is
above 0, its multipliers are a Farkas certificate.
"""

from functools import partial
from typing import NamedTuple

import numpy as np

from torchrisk.solving.certify.bound import Answer, Bound
from torchrisk.solving.certify.check import EXCESS, Certificate
from torchrisk.solving.certify.premises import Premises
from torchrisk.solving.form.standard import StandardForm
from torchrisk.solving.form.weights import NodeWeights
from torchrisk.solving.ipm.answers import answer_at
from torchrisk.solving.reading.affine import Array
from torchrisk.solving.reading.convexity import proved_convex
from torchrisk.solving.reading.model import Model
from torchrisk.solving.report.progress import Monitor
from torchrisk.solving.search import Search

_NO_VIOLATION = 100 * EXCESS  # a total that many constraints' allowances might add up to
_SURE = 1e-3  # the violation is known to this share before it is reported
_BLAMED = 1e-3  # a constraint is named if its multiplier is this share of the largest, in its units
_SUSPECTS = 6  # scenarios that are tried by themselves, each at the cost of a search


class Conflict(NamedTuple):
    #: Of the point that violates the constraints least.
    certificate: Certificate
    #: The places among the model's constraints of those that conflict.
    blamed: Array


class _Violation:
    """The least total violation, in units of the constraints' sizes."""

    def __init__(self, form: StandardForm, weights: NodeWeights, answer: Answer) -> None:
        self.bound = Bound(form, weights, answer)
        self.value, error = self.bound.values.sum(), self.bound.everywhere.sum()
        self.is_proof = self.value > _NO_VIOLATION and error <= _SURE * self.value
        self.is_complete = self.is_proof or self.value <= _NO_VIOLATION
        self.shortfall = float(np.nan_to_num(error, nan=np.inf))


def _penalties(model: Model, form: StandardForm, sizes: Array) -> Array:
    """An own constraint that reads the rivals is convex only in its own action, and is left out."""
    rows, factors = form.origin()
    constant = model.constraints.constant
    # Presolve has dropped a constraint that holds no variable. It may still be violated.
    violation = np.where(model.is_equality, np.abs(constant), constant)
    of_constants = np.where(violation > 0, 1 / violation, 0)
    penalties = np.where(rows >= 0, np.abs(factors) / sizes[rows], of_constants)
    penalties[model.reads_rivals(model.constraints)] = 0
    for key, places in model.places.items():
        if isinstance(key, tuple):  # the rows of a domain, which must hold
            penalties[places] = np.inf
    return penalties


def _proof(
    model: Model, x: Array, penalties: Array, lengths: Array, monitor: Monitor
) -> tuple[Array, Array] | None:
    """The actions that violate these constraints least, and each one's share in the proof."""
    elastic = StandardForm(model, x, penalties)
    best = Search(elastic, partial(_Violation, elastic), monitor).run(x)
    if best is None or not best.verdict.is_proof:
        return None
    x, y = best.verdict.bound.x, best.verdict.bound.multipliers
    if not proved_convex(model, x)[1].all():
        premises = Premises(model.problem, model.entries_of(x), model.entries_of(lengths))
        if premises.flaw_in_limits():
            return None
    shares = np.abs(elastic.stated(y, y, np.ones(len(penalties))))
    shares /= np.where(penalties > 0, penalties, np.inf)
    return x, np.where(shares > _BLAMED * shares.max(), shares / shares.max(), 0)


def conflict(search: Search, tol: float, monitor: Monitor) -> Conflict | None:
    """None without a proof.

    The first stage spreads one scenario's conflict over others. So scenarios that conflict by
    themselves are blamed first.
    """
    if search.first is None:
        return None
    form, first = search.form, search.first
    model, units, start = form.model, first.conditions.units, first.z[: len(form.model.low)]
    penalties = _penalties(model, form, units.size)
    if not ((penalties > 0) & (penalties < np.inf)).any():
        return None
    monitor.note("seeking the least violation")
    if (proof := _proof(model, start, penalties, units.length, monitor)) is None:
        return None
    (x, shares), scenario = proof, model.scenario_of_constraints
    answer = answer_at(first)._replace(z=np.r_[x, first.z[len(x) :]])
    answer = answer._replace(multipliers=np.zeros_like(answer.multipliers))
    certificate = Certificate(form, search.weights, answer, tol)
    suspects, alone = np.unique(scenario[(scenario >= 0) & (shares > 0)]), np.zeros(len(shares))
    if len(suspects) > 1:
        missed = np.bincount(scenario + 1, certificate.violations.excess)[suspects + 1]
        for row in suspects[np.argsort(-missed, kind="stable")][:_SUSPECTS]:
            monitor.note(f"seeking the least violation in row {row}")
            of_row = np.where((scenario < 0) | (scenario == row), penalties, 0)
            if proof := _proof(model, start, of_row, units.length, monitor):
                alone += proof[1]
    return Conflict(certificate, np.flatnonzero(alone if alone.any() else shares))
