"""When a screened CVaR goes from its pilot to a band, and when a band is chosen again."""

import math

import torch
from torch import Tensor

from torchrisk.solving.cones.screening import Screened
from torchrisk.solving.ipm.chunks import Recomputed
from torchrisk.solving.ipm.conditions import Conditions, Iterate
from torchrisk.solving.problem.probes import Probes
from torchrisk.solving.settings import SCREENING, STEP
from torchrisk.solving.terms.jacobians import JacobianProducts

_MOVES = 3  # random moves of the actions, which show how fast each row can reach the VaR
_HARMLESS = 0.01  # misplaced rows that add less than this share of mu often come back by themselves


def _screened(iterate: Iterate) -> list[tuple[int, int, Screened, Tensor]]:
    """The place of each screened cone, the cone, and its whole argument."""
    if isinstance(iterate.cones, Recomputed):  # chunks screen no rows
        return []
    return [
        (k, j, cone, iterate.values[k].tape.arguments[j])
        for k, cones in enumerate(iterate.cones)
        for j, cone in enumerate(cones)
        if isinstance(cone, Screened)
    ]


class Bands:
    def __init__(self, conditions: Conditions) -> None:
        self._conditions, self._widening = conditions, 1.0
        self._iterates: list[Iterate] = []  # since the present bands were chosen

    def least_mu(self, iterate: Iterate) -> float:
        """A pilot is not solved far beyond its own sampling error."""
        return STEP.most_centring * max(
            (cone.last_mu for _, _, cone, _ in _screened(iterate)), default=0
        )

    def extra_solves(self, iterate: Iterate) -> int:
        """Gondzio's correctors see the few rows with duals, while a new iterate needs all rows."""
        return 2 * bool(_screened(iterate))

    def update(self, iterate: Iterate) -> Iterate:
        """This iterate, or one with new bands, which is an earlier one if rows were misplaced."""
        screened = _screened(iterate)
        if not screened:
            return iterate
        if not self._iterates:
            is_done = iterate.mu <= min(cone.last_mu for _, _, cone, _ in screened)
            return self._with_bands(iterate, iterate) if is_done else iterate
        self._iterates.append(iterate)
        misplaced = max(cone.misplaced(z.detach()) for _, _, cone, z in screened)
        # At a smaller mu than this, the new rows' weights would be too much for the steps.
        first_mu = self._iterates[0].mu
        mu = (max(misplaced, 0) * first_mu) ** 0.5
        if iterate.mu >= min(mu, first_mu / 2) or misplaced < _HARMLESS * iterate.mu:
            return iterate
        self._widening *= SCREENING.widening
        return self._with_bands(
            min(self._iterates, key=lambda it: abs(math.log(it.mu / mu))), iterate
        )

    def _with_bands(self, iterate: Iterate, latest: Iterate) -> Iterate:
        """`iterate`, with bands around the VaRs at `latest`."""
        cones = [list(mine) for mine in iterate.cones]
        for (k, j, cone, z), (*_, z_latest) in zip(
            _screened(iterate), _screened(latest), strict=True
        ):
            ranks = cone.ranks(z_latest.detach(), self._moves(latest, k, z_latest))
            cones[k][j] = cone.banded(z.detach(), ranks, iterate.mu, self._widening)
        self._iterates = [self._conditions.at(iterate.z, cones)]
        return self._iterates[0]

    def _moves(self, iterate: Iterate, k: int, z: Tensor) -> Tensor:
        conditions = self._conditions
        products = JacobianProducts([z], [iterate.values[k].tape.graph.own])
        steps = Probes(conditions.region, iterate.x, conditions.units.length).steps(_MOVES)
        return torch.stack([products([step[conditions.terms[k].columns]])[0] for step in steps])
