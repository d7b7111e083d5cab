"""The model's constraints and bounds, as they stand among the rows of the standard form."""

from collections.abc import Iterator

import numpy as np
import torch
from torch import Tensor

from torchrisk.domains.base import Linear
from torchrisk.errors import TorchriskError
from torchrisk.solving.certify.check import Certificate
from torchrisk.solving.reading.affine import Array
from torchrisk.solving.reading.model import Model


class Stated:
    """Copies of one row share its multiplier, each by the weight of its scenario."""

    def __init__(self, certificate: Certificate, multipliers: Array) -> None:
        self._model, self._weights = certificate.model, certificate.row_weights
        self.rows, factors = certificate.form.origin()
        signed = multipliers[self.rows] * factors
        has_its_sign = (signed > 0) | ((signed == 0) & (factors > 0))
        self.counts = (self.rows >= 0) & (has_its_sign | self._model.is_equality)
        self._totals = np.bincount(self.rows + 1, self._weights * self.counts)[self.rows + 1]
        self._factors = np.where(self.counts, factors / self._totals, 0)
        self._given_scenario = multipliers[self.rows] * self._factors

    def of(self, by_row: Array, place: slice) -> Array:
        """From a multiplier or a seed for each row, those of the constraints at this place."""
        return by_row[self.rows[place]] * self._factors[place] * self._weights[place]

    def changes(self, dy: Tensor, row_weights: Tensor | None) -> Tensor:
        """Of each multiplier given its scenario, from those of the rows' and of `row_weights`.

        These are `[agents, rows]`, or None without recourse.
        """
        changes = dy[self.rows] * torch.from_numpy(self._factors).to(dy)
        if row_weights is None:
            return changes
        scenario, owner = self._model.scenario_of_constraints, self._model.constraint_owner
        inner = np.flatnonzero(self.counts & (scenario >= 0))
        rows = torch.from_numpy(self.rows[inner]).to(dy.device)
        totals = torch.zeros_like(dy).index_add(0, rows, row_weights[owner[inner], scenario[inner]])
        factors = np.where(self.counts, self._given_scenario / self._totals, 0)
        return changes - totals[self.rows] * torch.from_numpy(factors).to(dy)


def require_built_in_domains(model: Model, x: Tensor) -> None:
    region = model.problem.region
    is_subclassed = not bool(region.known[region.is_tracked].all())
    if is_subclassed or (not bool(region.known.all()) and region.clip(x).requires_grad):
        raise TorchriskError(
            "gradients do not reach the tensors of a domain of your own; state it with "
            "subject_to, or detach them"
        )


def bound_changes(model: Model) -> tuple[Tensor, Tensor, Array]:
    """Zeros with the derivatives of each variable's low and high, and whether it has any."""
    region, places = model.problem.region, model.tree.place[model.tree.entry]
    low, high, is_moved = getattr(region, "of_row", region).box_changes()
    return low[places], high[places], is_moved[places].cpu().numpy()


def domain_changes(model: Model, x: Tensor) -> Iterator[tuple[slice, Tensor]]:
    """The place of some rows of the domains, and zeros with their derivatives at the entries x."""
    engine = getattr(model.problem.engine, "of_row", model.problem.engine)
    for about in model.problem.cost_groups if bool(engine.region.is_tracked.any()) else ():
        changes = list(engine.region.row_changes(about.members))
        points = x[model.tree.entries_of_rows[:, engine.columns(about.key)]]
        for j, limit in enumerate(engine.region.sparse_rows(about.members) if changes else ()):
            rows = x.new_zeros(*points.shape[:2], limit.rhs.shape[1])
            for some, given in changes:
                for change in (change for change in given if change.kind == limit.kind):
                    rows[:, some, : change.rhs.shape[1]] = _changed(limit, some, change, points)
            yield model.places["domain", about.key, j], rows


def _changed(limit: Linear, some: slice, change: Linear, points: Tensor) -> Tensor:
    """`[rows, agents, m]`. A ball's row is `(distance² - radius²) / 2`."""
    x, count = points[:, some], change.rhs.shape[1]
    matrix, rhs = change.matrix.to(x), change.rhs.to(x)
    if limit.kind != "ball":
        return torch.linalg.vecdot(matrix, x[:, :, None]) - rhs
    offset = x[:, :, None] - limit.matrix.expand(len(limit.rhs), -1, -1)[some, :count]
    return -(offset * matrix).sum(-1) - limit.rhs[some, :count] * rhs
