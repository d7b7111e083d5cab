"""The KKT conditions of all agents together, and the points at which they are evaluated."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np
import torch

from torchrisk.solving.form.derivatives import Point
from torchrisk.solving.form.scaling import INSIDE, Units, interior
from torchrisk.solving.form.standard import StandardForm
from torchrisk.solving.form.weights import NodeWeights
from torchrisk.solving.ipm.composite import CompositeCone
from torchrisk.solving.ipm.cones import Cone, Equalities, Orthant, Projection, State, mean_product
from torchrisk.solving.ipm.norms import SecondOrderCones
from torchrisk.solving.ipm.tails import RiskCone, TailCone
from torchrisk.solving.reading.affine import Array
from torchrisk.solving.reading.operands import as_array
from torchrisk.solving.reading.risks import MeanAndTail

#: The tie-break weighs this many times mu, which is about a hundred times what the barrier gives
#: a row outside the tail. So a node that is wholly outside minimises its mean cost.
_TIE_BREAK = 1e3
_LEAST_TIE_BREAK = 0.01  # times mu, which decides only the rows of probability 0
_MOST_TIE_BREAK = 0.1  # beyond which the path would first lead to another game's answer


@dataclass
class Iterate:
    """Multipliers are held relative to `barrier`, a weight for each pair of an owner and a node."""

    conditions: "Conditions"
    z: Array
    cones: Sequence[Cone]
    point: Point
    #: The weight of the tie-breaks, and what the risks then give each pair.
    epsilon: float
    weights: Array
    barrier: Array
    #: The barrier parameter, if no cone shows it.
    nominal_mu: float
    #: What each row's barrier weighs beyond its pair's; see `with_extra_barrier`.
    extra_barrier: Array | None = None

    @cached_property
    def row_weights(self) -> Array:
        weights = self.conditions.weights
        if self.extra_barrier is not None:
            return self.barrier[weights.of_rows] + self.extra_barrier
        if self.barrier is weights.nominal:
            return weights.nominal_of_rows
        return self.barrier[weights.of_rows]

    @cached_property
    def relative_weights(self) -> Array:
        """For each row, the weight of its node over that of its barrier."""
        if self.weights is self.barrier and self.extra_barrier is None:
            return np.broadcast_to(1.0, self.row_weights.shape)
        return self.weights[self.conditions.weights.of_rows] / self.row_weights

    def with_extra_barrier(self) -> "Iterate":
        """The same multipliers, with a barrier that keeps up with those that outgrow their nodes.

        One that balances the price of a constraint over the rows does not fall with its node's
        weight. Relative to that weight it would grow without bound, and Newton's steps would be
        short. So a row whose multiplier is y, in its unit, has a barrier of at least `y² / p`, up
        to its node's probability p. For any other multiplier that is less than the node's weight.
        """
        conditions, cones = self.conditions, list(self.cones)
        if not conditions.weights.has_constraints_over_rows:
            return self
        pairs, extra_barrier = conditions.weights.of_rows, np.zeros(len(self.row_weights))
        for k, cone in enumerate(cones):
            if isinstance(cone, Orthant | Equalities):
                y, mine = self.adjoint[cone.rows], pairs[cone.rows]
                size = y / conditions.units.multiplier[cone.rows]
                p = conditions.weights.nominal[mine]
                extra_barrier[cone.rows] = (np.minimum(size**2 / p, p) - self.barrier[mine]).clip(0)
                cones[k] = cone.with_state(
                    y / (self.barrier[mine] + extra_barrier[cone.rows]), *cone.state[1:]
                )
        return replace(self, cones=cones, extra_barrier=extra_barrier)

    def regularized(self, least: float) -> "Iterate":
        """With at least this regularization of the equalities."""
        cones = [
            cone.with_state(*cone.state, regularization=least)
            if isinstance(cone, Equalities) and cone.regularization < least
            else cone
            for cone in self.cones
        ]
        return replace(self, cones=cones)

    def multipliers(self, duals: Sequence[Array]) -> Array:
        """The coefficient of each row in the Lagrangians, given each cone's multipliers."""
        form, found = self.conditions.form, np.empty(len(self.point.rows))
        found[form.objectives], found[form.tie_breaks] = 1, self.epsilon
        for cone, dual in zip(self.cones, duals, strict=True):
            found[cone.rows] = dual
        return found * self.row_weights

    @cached_property
    def adjoint(self) -> Array:
        return self.multipliers([cone.dual for cone in self.cones])

    @cached_property
    def symbol_adjoints(self) -> Array:
        return self.conditions.form.program.adjoints(self.point, self.adjoint)

    @property
    def pull(self) -> Array | float:
        """The Tikhonov term's curvature in each variable."""
        if (tikhonov := self.conditions.tikhonov) is None:
            return 0.0
        return tikhonov.of_variables * self.weights[self.conditions.weights.of_variables]

    @cached_property
    def gradient(self) -> Array:
        gradient = self.symbol_adjoints[: len(self.z)]
        return gradient if self.conditions.tikhonov is None else gradient + self.pull * self.z

    @cached_property
    def gradient_unit(self) -> Array:
        units = self.conditions.units
        return units.cost_unit / units.length * self.weights[self.conditions.weights.of_variables]

    @cached_property
    def mu(self) -> float:
        return mean_product(self.cones, self.nominal_mu)

    @cached_property
    def infeasibility(self) -> float:
        rows = self.point.rows
        of_cones = [np.abs(cone.residual(rows[cone.rows])).max() for cone in self.cones]
        return float(np.maximum.reduce([0.0, *of_cones]))

    def residual(self, terms: Array | None = None, pulled: Array | float = 0.0) -> float:
        """The largest, as a share of its units and of the `terms` of each gradient."""
        scale = self.gradient_unit if terms is None else self.gradient_unit + terms
        worst = (np.abs(self.gradient + pulled) / scale).max() + self.infeasibility
        return float(worst) if np.isfinite(worst) and np.isfinite(self.point.rows).all() else np.inf


class Tikhonov(NamedTuple):
    """Small terms `pull / 2 * v²` on the variables and on the multipliers of the rows."""

    of_variables: Array
    of_rows: Array


class Conditions:
    """Where a risk weighs the nodes, each node's multipliers and barrier scale with its weight
    (`is_risk_weighted`), since a decision outside one agent's tail still moves the others.
    Otherwise the barrier keeps the nodes' probabilities.

    `with_mean`, a label that is wholly outside a tail minimises its mean cost. Otherwise its rows
    that are nearest to the VaR count most, which makes a smoother path.
    """

    def __init__(
        self,
        form: StandardForm,
        weights: NodeWeights,
        units: Units,
        with_mean: bool,
    ) -> None:
        self.form, self.weights, self.units = form, weights, units
        self.is_risk_weighted = bool(form.risks) and weights.vary
        self.with_mean = with_mean and bool(weights.is_label.any())
        self.tikhonov: Tikhonov | None = None

    def tie_break_at(self, mu: float) -> float:
        if not self.is_risk_weighted:
            # A node's own barrier is then mu over this, and must vanish too.
            return _MOST_TIE_BREAK * mu**0.5
        if self.with_mean:
            return min(_TIE_BREAK * mu, _MOST_TIE_BREAK)
        return _LEAST_TIE_BREAK * mu

    def _empty_cones(self) -> list[Cone]:
        form, units = self.form, self.units

        def of(rows: slice) -> tuple[slice, Array, Array]:
            return rows, units.size[rows], units.row_cost_unit[rows]

        cones: list[Cone] = [
            Orthant(*of(form.inequalities), len(form.bound_signs)),
            Equalities(*of(form.equalities)),
            *(SecondOrderCones(*of(rows), k) for k, rows in form.cones.items()),
        ]
        if self.tikhonov is not None:
            for cone in cones[:2]:
                cone.pull = self.tikhonov.of_rows[cone.rows]
        if len(form.projected):
            sets = form.projected_with
            size = np.sqrt(np.bincount(sets, units.length[form.projected] ** 2))[sets]
            cost_unit = units.row_cost_unit[form.projections]
            cones.append(Projection(form.projections, size, cost_unit, self._project, self._slope))
        for (risk, rows, var), *sizes in zip(
            form.risks, units.spreads, units.risk_cost_unit, strict=True
        ):
            kind: type[RiskCone] = TailCone if isinstance(risk, MeanAndTail) else CompositeCone
            cones.append(kind(rows, risk, var, *sizes))
        return [cone for cone in cones if cone.rows.stop > cone.rows.start]

    def _whole(self, values: Array) -> torch.Tensor:
        """All entries, given the projected variables."""
        model = self.form.model
        variables = model.variables_of(model.problem.engine.start)
        variables[self.form.projected] = values
        return model.entries_of(variables)

    def _project(self, x: Array) -> Array:
        model = self.form.model
        return model.variables_of(model.problem.region.clip(self._whole(x)))[self.form.projected]

    def _slope(self, x: Array, size: Array) -> Array:
        model = self.form.model
        mine = model.tree.entry[self.form.projected]
        slope = as_array(model.problem.region.clip_jacobian(self._whole(x), self._whole(size)))
        slope = slope[np.ix_(mine, mine)]
        return (slope + slope.T) / 2

    def start(self, x: Array, mu: float) -> Iterate:
        z = interior(self.form, x, self.units.length, min(INSIDE, mu))
        g = self.form.program.at(z).rows
        cones = [
            c if isinstance(c, RiskCone) else c.started(g[c.rows], mu) for c in self._empty_cones()
        ]
        return self.at(z, cones, self.tie_break_at(mu), mu)

    def resumed(
        self,
        z: Array,
        states: Sequence[State],
        epsilon: float,
        mu: float,
        extra_barrier: Array | None,
    ) -> Iterate:
        """From an iterate of a nearby game, which must be inside the bounds of this one."""
        cones = [c.with_state(*s) for c, s in zip(self._empty_cones(), states, strict=True)]
        if len(self.form.bound_signs):
            (y, s), count = cones[0].state, len(self.form.bound_signs)
            exact = np.r_[-self.form.program.at(z).rows[self.form.bounds], s[count:]]
            cones[0] = cones[0].with_state(
                y * s / np.where(exact > 0, exact, s), np.where(exact > 0, exact, s)
            )
        return self.at(z, cones, epsilon, mu, extra_barrier=extra_barrier)

    def at(
        self,
        z: Array,
        cones: Sequence[Cone],
        epsilon: float,
        mu: float,
        barrier: Array | None = None,
        extra_barrier: Array | None = None,
    ) -> Iterate:
        """On the path, the bounds hold and the risks are centred. A `barrier` fixes its weights,
        for a point that has left the path.
        """
        z, cones = z.clip(self.form.low, self.form.high) if barrier is None else z, list(cones)
        point = self.form.program.at(z)
        if barrier is not None:
            cones = [c.at(point.rows[c.rows]) if isinstance(c, RiskCone) else c for c in cones]
        else:
            if self.form.program.layers and cones and isinstance(cones[0], Orthant):
                cones[0] = cones[0].matched(point.rows[cones[0].rows])
            mu = mean_product(cones, mu)
            for k, cone in enumerate(cones):
                if isinstance(cone, RiskCone):
                    cones[k], shift = cone.centred(point.rows[cone.rows], mu)
                    z[cone.var] += shift[:, 0]
                    point.rows[cone.rows] = cone.shifted(point.rows[cone.rows], shift)
        risks = [c for c in cones if isinstance(c, RiskCone)] if self.weights.vary else []
        weights = self.weights([(c.rows, c.admissible()) for c in risks], epsilon)
        if barrier is None:
            barrier = weights if self.is_risk_weighted else self.weights.nominal
        if not any(cone.degree for cone in cones):
            mu = 0.0
        return Iterate(self, z, cones, point, epsilon, weights, barrier, mu, extra_barrier)
