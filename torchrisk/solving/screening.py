"""Solving on a tall sample with few of its rows (after Portnoy and Koenker's preprocessing).

A pilot finds the answer roughly: with smooth tails where the costs are a table, and otherwise on a
random subsample. Only the band of rows that are then near their kinks is kept, and the search runs
on that smaller model. A row that turns out to be on the wrong side joins the band, and the search
runs again.
"""

from typing import Any, NamedTuple

import numpy as np

from torchrisk.solving.certify.bound import Answer
from torchrisk.solving.certify.check import Certificate
from torchrisk.solving.form.standard import StandardForm
from torchrisk.solving.form.weights import NodeWeights
from torchrisk.solving.ipm.conditions import Iterate
from torchrisk.solving.ipm.polish import Polished
from torchrisk.solving.problem.problem import Problem
from torchrisk.solving.reading.affine import Array
from torchrisk.solving.reading.aggregation import Aggregation
from torchrisk.solving.reading.atoms import CVaR, Nonsmooth
from torchrisk.solving.reading.factors import close_tails
from torchrisk.solving.reading.model import Model
from torchrisk.solving.reading.smoothing import smoothed
from torchrisk.solving.report.progress import Monitor
from torchrisk.solving.search import WARM, Attempt, Checked, Pilot, Rough, Search

#: With fewer rows than this for all agents, a step takes little more than its fixed cost.
_TALL = 4096
_GAIN = 4  # screening takes two searches, so it must leave at most one row in so many
_LEAST_ROWS = 16  # around the VaR or above it, from which a mean over them tells anything
#: The rows on a smooth tail's ramp, for each variable. Fewer give a poor Hessian.
_RAMP = 4
_BAND = 4  # in ramps; at 2, heavy tails often have rows misplaced
_SMOOTH_ERROR = 1e-5  # the KKT error at which the ramp, and not the barrier, limits a pilot
#: After a subsample, the band is so many standard errors wide on each side of the VaR.
_MARGIN = 1.5
_SAMPLED_ERROR = 0.01  # the KKT error at which that pilot stops, as a share of its sampling error
_BACK = 10.0  # the search on a band starts at a mu of so many times the pilot's error
_NEAR_MU = 1e-3  # and at this from a nearby game's answer, which may be off by a per cent or so
_BANDS = 6  # that are tried before all rows are taken


class _Band(Search):
    """It starts near its answer, and also stops at an iterate that misplaces rows.

    A certificate holds for all rows if none is misplaced, and otherwise has infinite gaps.
    """

    def __init__(
        self, form: StandardForm, rows: Aggregation, mu: float, tol: float, monitor: Monitor
    ) -> None:
        def check(weights: NodeWeights, answer: Answer) -> Certificate:
            certificate = Certificate(form, weights, answer, tol)
            if rows.misplaced(certificate.bound.x):
                certificate.raise_gaps(np.full(form.model.agents, np.inf))
            return certificate

        super().__init__(form, check, monitor)
        self._rows, self._mu = rows, mu

    def attempt(self, attempt: Attempt, x: Array, history: Any = None) -> bool:
        return super().attempt(WARM._replace(mu=self._mu) if attempt is WARM else attempt, x)

    def accepts(self, polished: Polished | None, iterate: Iterate) -> bool:
        """The iterate is judged, since a polish that fails may end anywhere."""
        if super().accepts(polished, iterate):
            return True
        if count := self._rows.misplaced(x := iterate.z[: len(self.form.model.low)]):
            self.monitor.note(f"screening: {count:,} rows are on the wrong side")
            self.best = Checked(Rough(x), None, False, iterate)
        return count > 0


class _Plan(NamedTuple):
    pilot: Model
    #: The KKT error that the pilot is solved to.
    error: float
    #: The rows to keep, for each agent.
    band: int


def _subsampled(model: Model, variables: int, cvars: list[CVaR]) -> _Plan | None:
    """A pilot of m rows misplaces about `doubt / sqrt(m)` on each side. The band gets m too."""
    alphas = [*(tail.alpha for tail in model.cvars), *(1 / atom.caps.sum(1) for atom in cvars)]
    alpha, whole = np.concatenate(alphas or [[0.5]]), model.problem
    doubt = _MARGIN * whole.sample.rows * np.sqrt(variables * np.minimum(alpha, 1 - alpha).max())
    size = int(max((2 * doubt) ** (2 / 3), _LEAST_ROWS / alpha.min(), _LEAST_ROWS * variables))
    if _GAIN * size > whole.sample.rows:
        return None
    sample = whole.sample.thinned(size)
    pilot = Model(Problem(whole.engine, sample, whole.rivals, whole.prices, whole.box))
    return _Plan(pilot, _SAMPLED_ERROR * np.sqrt(variables / (size * alpha.min())), size)


class Screening:
    """It first takes the tails that have a closed form out of the model. `search` is on a band."""

    def __init__(self, model: Model, tol: float, monitor: Monitor) -> None:
        self._model, self._tol, self._monitor = model, tol, monitor
        self.search: Search | None = None
        self._cvars = [block.atom for block in model.graph.blocks if isinstance(block.atom, CVaR)]
        self._rows = max([model.problem.sample.rows, *(atom.arity for atom in self._cvars)])
        self._is_tall = model.agents * self._rows >= _TALL and not model.tree.has_recourse
        self._is_tall &= len(model.cvars) == len(model.risks)
        if self._is_tall:
            has_kinks = any(isinstance(block.atom, Nonsmooth) for block in model.graph.blocks)
            close_tails(model)
            self._is_tall = has_kinks or bool(model.risks)

    def _plan(self) -> _Plan | None:
        model, variables = self._model, int(np.bincount(self._model.owner).max())
        ramp = _RAMP * (variables + _LEAST_ROWS)
        least_rows = _GAIN * _BAND * ramp
        if least_rows > self._rows or not Aggregation(model, least_rows).pays(self._rows):
            return None
        if not Aggregation(pilot := smoothed(model, least_rows, ramp), least_rows).kinks:
            return _Plan(pilot, _SMOOTH_ERROR, _BAND * ramp)
        return _subsampled(model, variables, self._cvars)

    def run(self, x: Array, is_near: bool) -> Checked | None:
        """A complete answer, or the best in the time; or None, if the search needs all rows.

        If `x` `is_near`, as the answer of a nearby game is, it takes the place of the pilot's.
        """
        self.search, monitor = None, self._monitor
        with monitor.timed("screening"):
            if not self._is_tall or (plan := self._plan()) is None:
                return None
            if is_near:
                return self._on_bands(x, plan.band, _NEAR_MU)
            monitor.note(f"screening: a pilot, for {plan.band:,} of {self._rows:,} rows")
            pilot = Pilot(StandardForm(plan.pilot, x), plan.error, monitor)
            rough = pilot.run(x, gives_up=lambda: True)
            if rough is None or pilot.has_run_off:
                return None
            return self._on_bands(rough.verdict.x, plan.band, _BACK * plan.error)

    def _on_bands(self, x: Array, band: int, mu: float) -> Checked | None:
        rows = Aggregation(self._model, _GAIN * band)
        for _ in range(_BANDS):
            self.search = None
            form = StandardForm(rows.around(x, band, self._rows), x)
            self.search = search = _Band(form, rows, mu, self._tol, self._monitor)
            found = search.run(x, is_warm=True)
            if found and isinstance(found.verdict, Rough):
                x = found.verdict.x
            elif found and (found.verdict.is_complete or self._monitor.is_late()):
                return found
            elif search.has_run_off:  # the rows that were left out may be what bounds it
                band *= _GAIN
            else:
                break
        self.search = None
        return None
