"""The search for several equilibria, from many actions and many risk weights.

Risk-averse agents may have several equilibria that differ mainly in which scenarios they fear. So
each start first solves the game with random constants added to the scenarios' costs, which moves
the weights to a corner of each risk envelope. The true game is then solved from near that answer.
Last, Newton's method starts between the equilibria that were found, where unstable ones lie.
"""

import copy
from collections.abc import Iterator
from itertools import combinations, islice

import numpy as np
import torch

from torchrisk.noise.seeds import generator, seed_of
from torchrisk.solving.form.standard import StandardForm
from torchrisk.solving.problem.probes import Probes
from torchrisk.solving.reading.affine import Array
from torchrisk.solving.reading.model import Model
from torchrisk.solving.report.outcome import Outcome
from torchrisk.solving.report.progress import Monitor
from torchrisk.solving.search import Attempt, Pilot
from torchrisk.solving.verdict import Solver

#: A barrier of 1 would forget the start. From random actions this one still leads to an answer.
_FROM_AFAR = Attempt("a random start", 1e-2, with_mean=True)
#: From the answer of a similar game. The first tells apart equilibria that differ by about 1 %.
_FROM_NEARBY = [Attempt("a nearby start", mu, with_mean=True) for mu in (1e-5, 1e-3)]
_BETWEEN = [attempt._replace(accepts_unstable=True) for attempt in _FROM_NEARBY]
_PILOT_ERROR = 1e-5  # the tilted game only gives a start, so its active set is all that matters
_CONCENTRATION = 0.3  # of a Dirichlet distribution; below 1, starts lie near the domain's faces
#: The constants' deviation is between these multiples of that of the agent's costs.
_LEAST_TILT, _MOST_TILT = 0.1, 10.0
#: Polished answers are the same if they differ by less than this share of each entry's size. Others
#: are right only to about the root of the tolerance.
_SAME = 1e-5
_SMALL = 1e-2  # of its usual size, below which an entry is compared with that and not with itself


def _tilted(model: Model, spreads: list[Array], random: np.random.Generator) -> Model:
    tilted = copy.copy(model)
    tilted.risks = []
    for risk, spread in zip(model.risks, spreads, strict=True):
        size = spread[:, None] * _LEAST_TILT * (_MOST_TILT / _LEAST_TILT) ** random.random()
        constants, costs = size * random.normal(size=(len(spread), risk.p.shape[1])), risk.costs
        if costs.constant is None:
            rows = costs.rows.with_constant(costs.rows.constant + constants.ravel())
            tilted.risks.append(risk._replace(costs=costs._replace(rows=rows)))
        else:
            constants += costs.constant
            tilted.risks.append(risk._replace(costs=costs._replace(constant=constants)))
    return tilted


class Multistart:
    """`found` has the distinct certified outcomes, and `first` is that of the game's own start."""

    def __init__(self, solver: Solver, monitor: Monitor) -> None:
        self._solver, self._monitor = solver, monitor
        self.first = solver.run(None)
        self.found: list[Outcome] = []
        self._keep(self.first)
        #: How many random starts were tried.
        self.tried = 0

    def run(self, starts: int, seed: int) -> None:
        if self.first.status == "infeasible" or self._solver.search is None:
            return
        for x in islice(self._random_starts(seed), starts - 1):
            self._from(x, _FROM_NEARBY if self._solver.model.risks else [_FROM_AFAR])
            self.tried += 1
        points = [outcome.certificate.bound.x for outcome in self.found]
        for one, other in islice(combinations(points, 2), starts):
            for attempt in _BETWEEN:
                self._from((one + other) / 2, [attempt])

    def _random_starts(self, seed: int) -> Iterator[Array]:
        certificate, model = self.first.certificate, self._solver.model
        probes = Probes(model.problem.region, certificate.x, certificate.reach)
        probes.source, random = generator(seed, "starts"), np.random.default_rng(seed_of(seed))
        spreads = self.first.found.iterate.conditions.units.spreads
        while not self._monitor.is_late():
            corners = probes.corners(2).flatten(0, 1)
            shares = torch.from_numpy(random.dirichlet(np.full(len(corners), _CONCENTRATION))).to(
                corners
            )
            x = model.variables_of(shares @ corners).clip(model.low, model.high)
            if len(spreads) == len(model.risks) > 0:
                form = StandardForm(_tilted(model, spreads, random), x)
                pilot = Pilot(form, _PILOT_ERROR, self._monitor)
                if pilot.attempt(_FROM_AFAR, x) or pilot.run(x, gives_up=lambda: True):
                    x = pilot.best.verdict.x  # type: ignore[union-attr]
            yield x

    def _from(self, x: Array, attempts: list[Attempt]) -> None:
        for attempt in attempts:
            if outcome := self._solver.in_one_attempt(attempt, x):
                return self._keep(outcome)

    def _keep(self, outcome: Outcome) -> None:
        if outcome.status == "solved" and not any(_are_same(outcome, v) for v in self.found):
            if outcome.found.newton is not None:
                outcome.found.newton.release()
            self.found.append(outcome)


def _are_same(new: Outcome, old: Outcome) -> bool:
    x, y = (outcome.certificate.bound.x for outcome in (new, old))
    usual = old.found.iterate.conditions.units.natural[: len(x)]
    is_polished = new.found.newton is not None and old.found.newton is not None
    share = _SAME if is_polished else max(new.certificate.tol**0.5, _SAME)
    return bool((np.abs(x - y) <= share * np.maximum(np.abs(y), _SMALL * usual)).all())
