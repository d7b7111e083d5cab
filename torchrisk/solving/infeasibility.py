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
from torchrisk.solving.reading.affine import Array
from torchrisk.solving.reading.convexity import proved_convex
from torchrisk.solving.reading.model import Model
from torchrisk.solving.report.progress import Monitor
from torchrisk.solving.search import Search

_SURE = 1e-3  # the violation is known to this share before it is reported
_BLAMED = 1e-3  # a constraint is named if its multiplier is this share of the largest, in its units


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
        self.is_proof = self.value > 100 * EXCESS and error <= _SURE * self.value
        self.is_complete = self.is_proof or self.value <= 100 * EXCESS
        self.shortfall = float(np.nan_to_num(error, nan=np.inf))


def _penalties(model: Model, form: StandardForm, sizes: Array) -> Array:
    """An own constraint that reads the rivals is convex only in its own action, and is left out."""
    rows, factors = form.origin()
    penalties = np.where(
        rows >= 0,
        np.abs(factors) / sizes[rows],
        1 / np.abs(model.constraints.constant).clip(1e-300),
    )
    penalties[
        (rows < 0)
        & (
            np.where(
                model.is_equality, np.abs(model.constraints.constant), model.constraints.constant
            )
            <= 0
        )
    ] = 0
    penalties[model.reads_rivals(model.constraints)] = 0
    for key, places in model.places.items():
        if isinstance(key, tuple):
            penalties[places] = np.inf
    return penalties


def conflict(search: Search, tol: float, monitor: Monitor) -> Conflict | None:
    """None without a proof."""
    if search.first is None:
        return None
    form, first = search.form, search.first.iterate
    model, units, x = form.model, first.conditions.units, first.z[: len(form.model.low)]
    penalties = _penalties(model, form, units.size)
    if not ((penalties > 0) & (penalties < np.inf)).any():
        return None
    monitor.note("seeking the least violation")
    elastic = StandardForm(model, x, penalties)
    best = Search(elastic, partial(_Violation, elastic), monitor).run(x)
    if best is None or not best.verdict.is_proof:
        return None
    found: _Violation = best.verdict
    x, y = found.bound.x, found.bound.multipliers
    if not proved_convex(model, x)[1].all():
        entries, lengths = model.entries_of(x), model.entries_of(units.length)
        if Premises(model.problem, entries, lengths).flaw_in_limits():
            return None
    shares = np.abs(elastic.stated(y, y, np.ones(len(penalties)))) / np.where(
        penalties > 0, penalties, np.inf
    )
    z = first.z.copy()
    z[: len(x)] = x
    answer = Answer(
        z,
        0 * first.adjoint,
        [c.state[0] for c in first.cones if hasattr(c, "tail")],
        0.0,
        units.length,
    )
    certificate = Certificate(form, search.weights, answer._replace(epsilon=first.epsilon), tol)
    return Conflict(certificate, np.flatnonzero(shares > _BLAMED * shares.max()))
