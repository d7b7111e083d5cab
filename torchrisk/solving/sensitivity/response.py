"""Newton's equations at the answer, which turn a change of the KKT conditions into its response."""

from collections.abc import Callable
from dataclasses import replace
from functools import cached_property
from typing import NamedTuple

import numpy as np
from torch import Tensor

from torchrisk.solving.form.epigraphs import LONGEST_CONE
from torchrisk.solving.ipm.composite import CompositeCone
from torchrisk.solving.ipm.conditions import Iterate
from torchrisk.solving.ipm.cones import Cone
from torchrisk.solving.ipm.newton import Newton, NewtonPattern
from torchrisk.solving.ipm.norms import SecondOrderCones
from torchrisk.solving.ipm.tails import TailState
from torchrisk.solving.reading.affine import Array
from torchrisk.solving.reading.atoms import Norm
from torchrisk.solving.search import Checked

#: The proximal term that keeps the matrix regular, in its units. It biases a slope by about this
#: much. The next is tried if one is lost in the rounding of the active constraints' penalties.
_REGULARIZATIONS = 1e-9, 1e-7, 1e-5
#: If that term takes up this share of a seed, the seed lies along a direction without curvature.
_NOT_ISOLATED = 1e-3


class Adjoint(NamedTuple):
    """The gradient of a loss in changes of the KKT conditions."""

    #: In the Lagrangians' gradient, and in the value of each row of the standard form.
    gradient: Array
    rows: Array
    #: For each tail, `[agents, n]`: in the cost of each scenario.
    tails: list[Array]
    #: For each composite risk, the changes of its symbols' values and weights under a change of
    #: the costs by the gradient in their weights.
    composites: list[tuple[Array, Array]]
    #: Whether the loss is the same at all equilibria nearby.
    is_unique: bool


class Change(NamedTuple):
    """A tensor that enters the conditions, and how to get a loss's gradient in it."""

    values: Tensor
    seed: Callable[[Adjoint], Array]


def _decided(cones: SecondOrderCones) -> Cone:
    """With the active set that they are near. Their own scaling is a Jacobian only on the path."""
    y, s = cones.state[0] * cones.size / cones.cost_unit, cones.state[1] / cones.size
    y_room, s_room = (v[:, :1] - np.linalg.norm(v[:, 1:], axis=1, keepdims=True) for v in (y, s))
    vanishes = y[:, :1] < s_room, s[:, :1] < y_room
    return cones.guess(tuple(-v * gone for v, gone in zip(cones.state, vanishes, strict=True)))


def _completed(iterate: Iterate) -> Iterate:
    """With each epigraph variable at its atom's value. One that has no weight may be far above."""
    form = iterate.conditions.form
    if not form.lifted:
        return iterate
    z = form.completed(iterate.z[: len(form.model.low)], iterate.z)
    atoms = [lifted.block.atom for lifted in form.lifted]
    if any(isinstance(atom, Norm) and atom.arity > LONGEST_CONE for atom in atoms):
        rows, jacobian = form.cones[LONGEST_CONE + 1], form.program.jacobian
        heads = jacobian.columns[jacobian.indptr[rows][:: LONGEST_CONE + 1]] % form.size
        parts = form.program.at(z).rows[rows].reshape(len(heads), -1)
        z[heads] = np.linalg.norm(parts[:, 1:], axis=1)
    cones = [_decided(c) if isinstance(c, SecondOrderCones) else c for c in iterate.cones]
    return replace(iterate, z=z, cones=cones, point=form.program.at(z))


class Response:
    """The matrix is factored in the first backward pass. Until then its W may be changed."""

    def __init__(self, found: Checked) -> None:
        self.iterate = iterate = _completed(found.iterate)
        self.form, self.units = iterate.conditions.form, iterate.conditions.units
        #: How far each row has moved by that completion, as a share of its size.
        self.moved = (iterate.point.rows - found.iterate.point.rows) / self.units.size
        if found.newton is None:
            structure = NewtonPattern(self.form, iterate.conditions.weights, iterate.cones, False)
        else:
            structure = found.newton.structure
        self._newton = Newton(structure, iterate, fixed_weights=True)
        #: The W of each cone but the tails, by its first row.
        self.scalings = {
            cone.rows.start: scaling
            for cone, scaling in zip(iterate.cones, self._newton.scalings, strict=True)
        }
        self.tails = [cone for cone in iterate.cones if isinstance(cone, TailState)]
        self.composites = [cone for cone in iterate.cones if isinstance(cone, CompositeCone)]
        #: For each tail, `[agents, n]`: its W over the scenarios.
        self.tail_stiffness = [cone.stiffness for cone in self.tails]
        #: The W of each row that is an inequality. A last entry stands for the row -1.
        self.stiffness, rows = np.zeros(len(self.moved) + 1), self.form.inequalities
        if rows.stop > rows.start:
            self.stiffness[rows] = self.scalings[rows.start]

    @cached_property
    def _is_regular(self) -> bool:
        scalings, rows = dict(self.scalings), self.form.inequalities
        if rows.stop > rows.start:
            scalings[rows.start] = self.stiffness[rows]
        for cone, stiffness in zip(self.tails, self.tail_stiffness, strict=True):
            scalings[cone.rows.start] = cone.gram(stiffness)
        scalings |= {cone.rows.start: cone.relinearised() for cone in self.composites}
        self._newton.scalings = list(scalings.values())
        # An owner's epigraph variables follow its action, so they share one term between them.
        owner, is_epigraph = self.form.variables.owner + 1, self.form.is_epigraph
        shares = np.where(is_epigraph, 1 / np.bincount(owner, is_epigraph).clip(1)[owner], 1)
        return any(self._newton.factor(shares * term) for term in _REGULARIZATIONS)

    def transposed(self, seed: Array, dual_seed: Array) -> Adjoint:
        """For the loss `seed · dx + dual_seed · dy`, over the actions and the rows' multipliers."""
        newton, model, size = self._newton, self.form.model, self.form.size
        is_free = np.r_[model.low < model.high, np.ones(size - len(seed), bool)]
        seed = np.where(is_free, np.pad(seed, (0, size - len(seed))), 0)
        if not self._is_regular:
            tails = [np.nan * stiffness for stiffness in self.tail_stiffness]
            unknown = [np.full((2, cone.graph.size), np.nan) for cone in self.composites]
            composites = [(values, weights) for values, weights in unknown]
            return Adjoint(np.nan * seed, np.nan * dual_seed, tails, composites, False)
        force, offsets, rows = newton.solve_transposed(seed, dual_seed)
        scenarios = newton.structure.scenarios
        tails = [
            stiffness * cone.risk.changes(offsets[cone.rows])
            if cone.block
            else rows[scenarios.of(cone)].reshape(stiffness.shape)
            for cone, stiffness in zip(self.tails, self.tail_stiffness, strict=True)
        ]
        composites = []
        for cone in self.composites:
            of_costs = cone.risk.changes(offsets[cone.rows]).reshape(-1, 1)
            values, arguments = cone.linearised.upward(of_costs)
            composites.append((values[:, 0], cone.linearised.downward(arguments)[:, 0]))
        dual_unit = self.iterate.row_weights * self.units.row_cost_unit / self.units.size
        dual_unit = np.maximum(dual_unit, np.abs(self.iterate.adjoint))
        asked = np.abs(np.r_[seed * newton.length, dual_seed * dual_unit]).max()
        # Where rounding has replaced the proximal term in the factors, a residual is left instead.
        unmet = np.abs(newton.proximal * force * newton.length).max() + newton.error
        is_unique = bool(unmet <= _NOT_ISOLATED * asked)
        return Adjoint(-force * is_free, scenarios.folded(rows), tails, composites, is_unique)
