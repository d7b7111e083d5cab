"""Newton's equations of the KKT conditions, as one sparse system.

Each cone's equations are `dy = W J dz + b`, where J is the Jacobian of its rows. L is the part of J
in the owners' own variables, and H the Jacobian of the agents' gradients F. Short rows are
eliminated, and long ones (k) are kept:

    [ H + proximal + L' W J     L_k' + X ] [ dz   ]     [ -F - L' b ]
    [ W_k J_k                   -I       ] [ dy_k ]  =  [ -b_k      ]

X is there if the barrier is weighted by risk: a row that gains weight in a tail takes its nodes'
multipliers along. A risk whose W is dense adds unknowns; see `risk_unknowns.py`. A game need have
no potential, so the matrix is not symmetric.
"""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from torchrisk.solving.form.derivatives import Sandwich, Selection, as_slice, with_values
from torchrisk.solving.form.epigraphs import NOBODY, OVER_ROWS
from torchrisk.solving.form.standard import StandardForm
from torchrisk.solving.form.weights import NodeWeights
from torchrisk.solving.ipm.conditions import Iterate
from torchrisk.solving.ipm.cones import Cone, State
from torchrisk.solving.ipm.risk_unknowns import RiskUnknowns, without_table
from torchrisk.solving.ipm.wide import ScenarioRows
from torchrisk.solving.kkt.analysis import Analysed, analysed
from torchrisk.solving.kkt.system import Factors, Pattern, Values, times
from torchrisk.solving.reading.affine import Array, ranges

#: An inequality is eliminated if that adds at most so many terms to the matrix.
_SHORT_ROW = 64
_KEPT_TERMS = 1 << 21  # of a matrix whose analysis is kept for a nearby game; that is about 0.2 GB
_REFINEMENTS, _GAIN = 4, 5.0  # at most so many rounds, while each cuts the residual by this factor
#: A solve that misses its accuracy by this factor, and by more than rounding, is done again with
#: care: a pivot must then have the share `_THRESHOLD` of its column.
_MISSED, _ROUNDING, _THRESHOLD = 100.0, 1e-12, 1e-3


class Direction(NamedTuple):
    z: Array
    cones: list[State]
    epsilon: float


class NewtonPattern:
    """The pattern of the matrix, and its analysis. It serves all iterates of one standard form."""

    def __init__(
        self,
        form: StandardForm,
        weights: NodeWeights,
        cones: Sequence[Cone],
        is_risk_weighted: bool,
        earlier: Analysed | None = None,
    ) -> None:
        jacobian, size = form.program.jacobian, form.size
        own, is_kept = jacobian.below(size), np.zeros(len(jacobian.counts), bool)
        is_diagonal = is_kept.copy()
        for cone in cones:
            is_diagonal[cone.rows] = cone.is_diagonal
        is_kept = is_diagonal & (own > 1) & (own * jacobian.counts > _SHORT_ROW)
        is_kept[form.equalities] = own[form.equalities] > 1
        if is_risk_weighted:
            is_kept[weights.risk_row[weights.risk_row >= 0]] = True
        for cone in without_table(cones):
            is_kept[cone.rows] = True
        self.is_risk_weighted, self.long = is_risk_weighted, np.flatnonzero(is_kept)
        self.scenarios = scenarios = ScenarioRows(cones, jacobian, size + len(self.long))
        #: The rows whose multipliers are unknowns.
        self.kept = np.concatenate([self.long, scenarios.rows])
        self.eliminated = np.flatnonzero(is_diagonal & ~is_kept)
        unknown = size + is_kept.cumsum() - 1
        self.risks = risks = RiskUnknowns(cones, unknown, size + len(self.kept))
        left, right = [self.eliminated], [self.eliminated]
        #: For each cone whose W has dense blocks: its rows, if those blocks stay dense.
        self.selections: list[Selection | None] = []
        for cone in (cone for cone in cones if cone.block):
            rows = np.arange(cone.rows.start, cone.rows.stop).reshape(-1, cone.block)
            owners = form.rows.owner[rows]
            has_owner = (owners == owners[:, :1]).all() and owners.max() < form.model.agents
            self.selections.append(Selection.of(jacobian, size, rows) if has_owner else None)
            if self.selections[-1] is None:
                left.append(rows.repeat(cone.block))
                right.append(rows.repeat(cone.block, 0).ravel())
        self.condensed = Sandwich(jacobian, size, np.concatenate(left), np.concatenate(right))
        #: The Jacobian's nonzeros in the long rows, and those in their owners' columns.
        self.long_counts = jacobian.counts[self.long]
        self.below = as_slice(ranges(jacobian.indptr[self.long], self.long_counts))
        self.beside = as_slice(ranges(jacobian.indptr[self.long], own[self.long]))
        everything = np.arange(size + len(self.kept) + risks.count)
        equations = risks.equation[self.long].repeat(self.long_counts)
        parts = [
            form.program.hessian,
            self.condensed.places(jacobian, size),
            (equations, jacobian.columns[self.below] % size),
            (jacobian.columns[self.beside], unknown[self.long].repeat(own[self.long])),
            scenarios.pattern,
            risks.pattern,
            (everything, everything),
        ]
        if is_risk_weighted:
            parts.append(self._pattern_of_x(form, weights, own, unknown))
        rows, columns = (np.concatenate(v, dtype=np.int64) for v in zip(*parts, strict=True))
        del parts
        owners = np.concatenate(
            [form.variables.owner, form.rows.owner[self.long], *scenarios.owners, risks.owners]
        )
        owners[owners >= form.model.agents] = NOBODY
        blocks = [selection.variables for selection in self.selections if selection]
        first_stage = None
        if form.model.tree.has_recourse:
            is_over_rows = form.rows.node[self.long] == OVER_ROWS
            first_stage = np.r_[form.variables.reach == 0, is_over_rows, risks.is_inner]
        pattern = Pattern(rows, columns, owners, blocks, scenarios.tables, first_stage)
        found = analysed(pattern, earlier)
        self.system = found.system
        self.analysed = found if pattern.terms <= _KEPT_TERMS else None

    def _pattern_of_x(
        self, form: StandardForm, weights: NodeWeights, own: Array, unknown: Array
    ) -> tuple[Array, Array]:
        """The pattern of X: each variable of a node's rows, in the columns of its scenarios."""
        jacobian, inner = form.program.jacobian, np.flatnonzero(weights.of_rows)
        self.node_terms = ranges(jacobian.indptr[inner], own[inner])
        self.node_rows = inner.repeat(own[inner])
        self.conditional = np.flatnonzero(weights.of_variables)
        pairs = np.r_[weights.of_rows[self.node_rows], weights.of_variables[self.conditional]]
        variables = np.r_[jacobian.columns[self.node_terms], self.conditional]
        keys, self.force_places = np.unique(pairs * form.size + variables, return_inverse=True)
        self.force_pairs, self.force_variables = np.divmod(keys, form.size)
        members = weights.members[self.force_pairs].tocoo()
        risk_rows = weights.risk_row[members.col]
        self.forces = members.row[risk_rows >= 0]
        self.risk_rows = risk_rows[risk_rows >= 0]
        return self.force_variables[self.forces], unknown[self.risk_rows]


class Newton:
    """The equations at one iterate. `factor` must be called before `direction`.

    With `fixed_weights`, the nodes' weights count as constants, so X is zero.
    """

    def __init__(
        self, structure: NewtonPattern, iterate: Iterate, fixed_weights: bool = False
    ) -> None:
        self.structure, self.iterate, conditions = structure, iterate, iterate.conditions
        program, units, weights = conditions.form.program, conditions.units, conditions.weights
        self.jacobian, self._hessian = program.derivatives(iterate.point, iterate.symbol_adjoints)
        left, right = program.matrices(self.jacobian)
        self.left, self.right = structure.scenarios.matrices(left, right)
        self._of_form = right
        curved = program.curvature_terms(self._hessian, iterate.z)
        absolute = with_values(left, np.abs(left.data))
        #: The size of the terms in each variable's gradient.
        self.terms = absolute @ np.abs(iterate.adjoint) + curved
        self.length = np.maximum(units.length, np.abs(iterate.z))
        self._dual_unit = iterate.weights[weights.of_rows] * units.multiplier
        self.relative = iterate.relative_weights
        self.scalings = self._scalings()
        self._weights_move = structure.is_risk_weighted and not fixed_weights
        self.is_careful = False

    def _weights(self) -> tuple[Array, list[tuple[Cone, Array]]]:
        """W: its diagonal, and the dense blocks of the cones that have those.

        For a risk with unknowns of its own, the diagonal only tells the size of W.
        """
        iterate, diagonal, blocks = self.iterate, np.zeros(self.structure.scenarios.stop), []
        for cone, scaling in zip(iterate.cones, self.scalings, strict=True):
            weights = iterate.row_weights[cone.rows]
            if cone.block:
                scaling = scaling.reshape(-1, cone.block, cone.block)
                weights = weights[:: cone.block, None, None]
                blocks.append((cone, scaling if (weights == 1).all() else scaling * weights))
            elif cone.is_diagonal:
                diagonal[cone.rows] = scaling * weights
            else:
                diagonal[self.structure.scenarios.of(cone)] = scaling
        return diagonal, blocks

    def _forces(self) -> Array:
        """For each node and variable: how the gradient changes with the node's weight."""
        structure, iterate = self.structure, self.iterate
        if not self._weights_move:
            return np.zeros(len(structure.force_pairs))
        moving = iterate.adjoint * self.relative
        of_rows = self.jacobian[structure.node_terms] * moving[structure.node_rows]
        terms = np.r_[of_rows, -iterate.symbol_adjoints[structure.conditional]]
        return (
            np.bincount(structure.force_places, terms, len(structure.force_pairs))
            / iterate.weights[structure.force_pairs]
        )

    def factor(self, regularization: Array | float) -> bool:
        """Whether the matrix is regular. `regularization` is the proximal term, in its units."""
        structure, iterate, units = self.structure, self.iterate, self.iterate.conditions.units
        self._regularization, self._is_released = regularization, False
        self._diagonal, self._blocks = diagonal, blocks = self._weights()
        self._risks = [(cone.rows, cone.linearised) for cone in without_table(iterate.cones)]
        long, kept = structure.long, structure.kept
        unit = iterate.gradient_unit * units.length / self.length
        self.proximal = regularization * unit / self.length
        self._shift = self.proximal + iterate.pull
        in_order, dense = [diagonal[structure.eliminated]], []
        for selection, (_, weights) in zip(structure.selections, blocks, strict=True):
            if selection:
                dense.append(selection(self.jacobian, weights))
            else:
                in_order.append(weights.ravel())
        of_vars, tables = structure.scenarios.values(self.jacobian, diagonal)
        of_risks, risk_rows, risk_columns = structure.risks.values(iterate.cones)
        has_values = structure.risks.has_values[long]
        factors = np.where(has_values, 1, diagonal[long])
        parts = [
            self._hessian,
            structure.condensed(self.jacobian, np.concatenate(in_order)),
            self.jacobian[structure.below] * factors.repeat(structure.long_counts),
            self.jacobian[structure.beside],
            of_vars,
            of_risks,
            self._shift,
            np.full(len(kept) + structure.risks.count, -1.0),
        ]
        if structure.is_risk_weighted:
            self._force = self._forces()
            parts.append(self._force[structure.forces])
        # The weight of a scenario deep outside the tails must keep its own digits.
        duals = np.abs(iterate.adjoint[long])
        dual_unit = np.where(has_values & (duals > 0), duals, self._dual_unit[long].clip(duals))
        sizes, dual_unit = structure.scenarios.units(units.size[long], dual_unit, iterate.cones)
        columns = np.concatenate([self.length, dual_unit, risk_columns])
        rows = np.concatenate([unit + self.terms, dual_unit + diagonal[kept] * sizes, risk_rows])
        self._values = values = Values(np.concatenate(parts), 1 / rows, columns, dense, tables)
        self.factors: Factors | Any = None
        numbers = values.terms, values.row_scale, columns, *dense
        return bool(np.isfinite(sum(v.sum() for v in numbers))) and self._factor()

    def release(self) -> None:
        """Free the matrix and its factors. A later solve makes them again."""
        if not self._is_released:
            del self.factors, self._values, self._blocks, self._risks, self.scalings
            self._is_released = True

    def _restore(self) -> None:
        if self._is_released:
            self.scalings = self._scalings()
            self.factor(self._regularization)

    def _scalings(self) -> list[Array]:
        g = self.iterate.point.rows
        return [c.scaling(g[c.rows], self.relative[c.rows]) for c in self.iterate.cones]

    @property
    def _may_take_more_care(self) -> bool:
        return self.structure.system.uses_threshold and not self.is_careful

    def _factor(self) -> bool:
        self.factors = self.structure.system.factor(
            self._values, _THRESHOLD if self.is_careful else 0.0
        )
        if self.factors is None and self._may_take_more_care:
            self.is_careful = True
            return self._factor()
        return self.factors is not None

    @property
    def is_past_a_fold(self) -> bool:
        """Whether the determinant has another sign than in a monotone game.

        Newton's step then leads back along the central path.
        """
        negative_pivots = len(self.structure.kept) + self.structure.risks.count
        return self.factors.sign() * (-1) ** negative_pivots < 0

    def _scaled(self, dg: Array, with_risks: bool = True) -> Array:
        """`W dg`."""
        found = self._diagonal * dg
        for cone, weights in self._blocks:
            found[cone.rows] = times(weights, dg[cone.rows].reshape(-1, cone.block)).ravel()
        return self._with_risks(found, dg) if with_risks else found

    def _with_risks(self, found: Array, dg: Array) -> Array:
        for rows, linearised in self._risks:
            found[rows] = linearised.times(dg[rows])
        return found

    def _solved(self, right: Array, **options: Any) -> Array:
        """The risks' own equations have a right-hand side of zero."""
        if not (more := self.structure.risks.count):
            return self.factors.solve(right, **options)
        return self.factors.solve(np.pad(right, (0, more)), **options)[:-more]

    def _once(self, force: Array, offsets: Array, accuracy: float) -> tuple[Array, Array]:
        kept, size = self.structure.kept, len(force)
        eliminated = offsets.copy()
        eliminated[kept] = 0
        right = np.concatenate([force - self.left @ eliminated, -offsets[kept]])
        solved = self._solved(right, accuracy=accuracy)
        dy = self._scaled(self.right @ solved[:size], with_risks=False) + offsets
        dy[kept] = solved[size:]
        return solved[:size], dy

    def _residuals(
        self, force: Array, offsets: Array, dz: Array, dy: Array
    ) -> tuple[Array, Array, float]:
        structure, size = self.structure, len(dz)
        rows, columns = self.iterate.conditions.form.program.hessian
        left = (
            force
            - self._shift * dz
            - self.left @ dy
            - np.bincount(rows, self._hessian * dz[columns], size)
        )
        if self._weights_move:
            moved = self._force[structure.forces] * dy[structure.risk_rows]
            left -= np.bincount(structure.force_variables[structure.forces], moved, size)
        rest, kept = np.zeros(len(dy)), structure.kept
        if len(kept):
            dg = self.right @ dz
            rest[kept] = (self._with_risks(self._diagonal * dg, dg) + offsets - dy)[kept]
        missed = np.concatenate([left, rest[kept]])
        worst = np.abs(missed * self._values.row_scale[: len(missed)]).max()
        return left, rest, float(worst) if np.isfinite(worst) else np.inf

    def solve(self, force: Array, offsets: Array, accuracy: float) -> tuple[Array, Array]:
        """dz and dy, where `force` stands for -F and `offsets` for b.

        A residual above `accuracy`, in its units, gets iterative refinement.
        """
        self._restore()
        dz, dy = self._refined(force, self.structure.scenarios.padded(offsets), accuracy)
        return dz, self.structure.scenarios.folded(dy)

    def _refined(self, force: Array, offsets: Array, accuracy: float) -> tuple[Array, Array]:
        dz, dy = self._once(force, offsets, accuracy)
        if accuracy == np.inf:
            return dz, dy
        left, rest, self.error = self._residuals(force, offsets, dz, dy)
        for _ in range(_REFINEMENTS):
            if self.error <= accuracy:
                break
            more = self._once(left, rest, accuracy)
            better = dz + more[0], dy + more[1]
            before = self.error
            left, rest, error = self._residuals(force, offsets, *better)
            if error < before:
                (dz, dy), self.error = better, error
            if not error < before / _GAIN:
                break
        if self.error > _MISSED * max(accuracy, _ROUNDING) and self._may_take_more_care:
            self.is_careful, factors = True, self.factors
            if self._factor():
                return self._refined(force, offsets, accuracy)
            self.factors = factors
        return dz, dy

    def _once_transposed(self, seed: Array, dual_seed: Array) -> tuple[Array, Array, Array]:
        kept, size = self.structure.kept, len(seed)
        eliminated = dual_seed.copy()
        eliminated[kept] = 0
        right = np.r_[seed + self.right.T @ self._scaled(eliminated), dual_seed[kept]]
        solved = self._solved(right, transposed=True)
        of_offsets = eliminated - self.left.T @ solved[:size]
        of_offsets[kept] = -solved[size:]
        return solved[:size], of_offsets, self._scaled(of_offsets)

    def solve_transposed(self, seed: Array, dual_seed: Array) -> tuple[Array, Array, Array]:
        """The gradient of `seed · dz + dual_seed · dy` in the force, the offsets and the rows.

        The last two are over the `ScenarioRows` too. It needs `fixed_weights`. `error` is then
        the residual, in the units of the loss.
        """
        kept, (rows, columns) = self.structure.kept, self.iterate.conditions.form.program.hessian
        dual_seed = self.structure.scenarios.extended(dual_seed)

        def residuals(of_force: Array, of_offsets: Array, of_rows: Array) -> tuple[Any, float]:
            curved = np.bincount(columns, self._hessian * of_force[rows], len(seed))
            left = seed + self.right.T @ of_rows - curved - self._shift * of_force
            rest = np.zeros(len(dual_seed))
            rest[kept] = (dual_seed - self.left.T @ of_force - of_offsets)[kept]
            rest[self._diagonal == 0] = 0  # such a row has no effect, and may be all rounding
            missed = np.r_[left, rest[kept]]
            return (left, rest), np.abs(missed * self._values.column_scale[: len(missed)]).max()

        found = self._once_transposed(seed, dual_seed)
        missing, self.error = residuals(*found)
        for _ in range(_REFINEMENTS):
            steps = self._once_transposed(*missing)
            better = found[0] + steps[0], found[1] + steps[1], found[2] + steps[2]
            before, (missing, error) = self.error, residuals(*better)
            if error < before:
                found, self.error = better, error
            if not error < before / _GAIN:
                break
        return found

    def direction(
        self,
        targets: Sequence[Any],
        epsilon: float,
        accuracy: float,
        iterate: Iterate | None = None,
        remaining: float = 0.0,
    ) -> Direction:
        """Toward each cone's target and this weight of the tie-breaks.

        A whole step leaves the share `remaining` of the constraints' violations. Another `iterate`
        nearby may use the same factors.
        """
        self._restore()
        iterate = iterate or self.iterate
        g, conditions = iterate.point.rows, iterate.conditions
        scenarios, change = self.structure.scenarios, epsilon - iterate.epsilon
        offsets, force = np.zeros(scenarios.stop), -iterate.gradient
        for cone, scaling, target in zip(iterate.cones, self.scalings, targets, strict=True):
            mine = g[cone.rows]
            mine = mine - remaining * cone.violation(mine) if remaining else mine
            offsets[scenarios.of(cone)] = cone.offset(mine, scaling, target)
        offsets[: len(g)] *= iterate.row_weights
        offsets[conditions.form.tie_breaks] = change
        if self._weights_move and change:
            moved = self._force * conditions.weights.tie_break[self.structure.force_pairs] * change
            force = force - np.bincount(self.structure.force_variables, moved, len(force))
        dz, dy = self._refined(force, offsets, accuracy)
        dg = self._of_form @ dz
        dy[: len(g)] /= iterate.row_weights
        states = [
            cone.direction(g[cone.rows], dg[cone.rows], dy[scenarios.of(cone)], target)
            for cone, target in zip(iterate.cones, targets, strict=True)
        ]
        return Direction(dz, states, change)
