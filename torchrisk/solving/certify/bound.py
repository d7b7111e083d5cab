"""An upper bound on each agent's gain from deviating, by weak duality.

Take weights in an agent's risk envelope, and multipliers of the right sign. If its functions are
convex, its objective is at least its Lagrangian wherever its constraints hold, and that is at least
its tangent. So its gain is at most

    (its risk less its costs under the weights)  +  sum |multiplier * constraint|
                                                 +  what the tangent gains within the bounds.

The terms of one node, over that node's weight, bound what the node could gain by itself. It could
also use up the slack of a constraint over the rows, so those terms count in each node.
"""

from typing import Any, NamedTuple

import numpy as np

from torchrisk.solving.certify.minorants import minorant
from torchrisk.solving.form.derivatives import finite_or_zero, with_values
from torchrisk.solving.form.epigraphs import OVER_ROWS
from torchrisk.solving.form.standard import StandardForm
from torchrisk.solving.form.weights import NodeWeights
from torchrisk.solving.reading.affine import Array
from torchrisk.solving.reading.atoms import times

EPS = np.finfo(float).eps
#: A gradient below this share of its terms counts as zero. Newton's method can still reach that on
#: an ill-conditioned system.
_ZERO_SLOPE = 1e-12
#: So does a constraint's value, or a cost less the VaR, below this share of its terms.
_ZERO_VALUE = 64 * EPS
#: So does a gradient within this share of the terms of its own curvature, which is what rounding
#: the actions does to it. But it counts for a move as large as the action.
_ROUNDED_POINT = 256 * EPS
_NOISE = 16 * EPS  # the share of a sum that is lost in adding it up
_NESTED = 2  # maxima within maxima, as in the CVaR of a shortfall
_OF_CONSTANT = 0.01  # the most of a constant that may be taken for rounding


def _within_constants(rounding: Array, constants: Array) -> Array:
    """An answer so large that the model's constants vanish beside its terms proves nothing."""
    is_known = np.isfinite(constants) & (constants != 0)
    return np.where(is_known, np.minimum(rounding, _OF_CONSTANT * np.abs(constants)), rounding)


class Answer(NamedTuple):
    """What the search hands to the final check: plain numbers, none of which is taken on trust."""

    #: All variables of the standard form.
    z: Array
    #: The coefficient of each of its rows in the Lagrangians. A risk's rows take theirs from
    #: `shares`, which has the weights of each as `minorant` takes them.
    multipliers: Array
    shares: list[Any]
    #: The weight of the tie-breaks.
    epsilon: float
    #: How far to look for a deviation where the domain gives no limit.
    reach: Array


class Bound:
    """Figures by owner have a last entry for what the agents share."""

    def __init__(self, form: StandardForm, weights: NodeWeights, answer: Answer) -> None:
        self.form, self._weights, model, program = form, weights, form.model, form.program
        self.x = answer.z[: len(model.low)]
        self.z = form.completed(self.x, answer.z)
        self._point = point = program.at(self.z)
        each = zip(form.risks, answer.shares, strict=True)
        self.minorants = [minorant(risk, point.rows[rows], v) for (risk, rows, _), v in each]
        self.multipliers = y = self._within_epigraphs(self._admissible(answer))
        adjoints = program.adjoints(point, y)
        jacobian, hessian = map(finite_or_zero, program.derivatives(point, adjoints))
        left, right = (with_values(m, np.abs(m.data)) for m in program.matrices(jacobian))
        self._sizes = right @ np.abs(self.z) + np.abs(point.rows)
        rows, columns = program.hessian
        curved = np.abs(hessian * self.z[columns])
        is_own = form.variables.owner[rows] == form.variables.owner[columns]
        magnitudes = self._magnitudes()
        #: Each variable's gradient, without its bounds' multipliers, and the size of its terms.
        self.slope = adjoints[: form.size]
        self.terms = left @ magnitudes + np.bincount(rows, curved * ~is_own, form.size)
        #: The further terms that come from its curvature in its owner's variables.
        self._curved = np.bincount(rows, curved * is_own, form.size)
        origin = program.at(np.zeros(form.size).clip(form.low, form.high))
        at_origin = program.derivatives(origin, program.adjoints(origin, y)).jacobian
        self._rounding = _within_constants(_ZERO_VALUE * self._sizes, origin.rows)
        of_risks = [(rows, y[rows].clip(0)) for _, rows, _ in form.risks]
        self.node_weights = weights(of_risks, answer.epsilon)
        self.variable_weights = self.node_weights[weights.of_variables]
        self._constants = self._constant_terms(program.matrices(np.abs(at_origin))[0], magnitudes)
        self._bound_gains(answer)

    def _magnitudes(self) -> Array:
        """Of the multipliers. That of a table's column is a sum that a hedge makes cancel."""
        found = np.abs(self.multipliers)
        for (risk, rows, _), plane in zip(self.form.risks, self.minorants, strict=True):
            if (table := risk.costs.table) is not None:
                of_columns = found[rows].reshape(len(risk.agents), -1)[:, : table.shape[2]]
                of_columns[:] = times(np.abs(table).transpose(0, 2, 1), plane.weights)
        return found

    def _constant_terms(self, coefficients: Any, magnitudes: Array) -> Array:
        """The size of each gradient's terms at the origin.

        A scenario does not count if its weight is lost in the rounding of the node's.
        """
        form, is_cost = self.form, np.zeros(len(magnitudes), bool)
        if not form.model.tree.has_recourse:
            return coefficients @ magnitudes
        for rows in (form.tie_breaks, *(rows for _, rows, _ in form.risks)):
            is_cost[rows] = True
        counts, variables = np.diff(coefficients.indptr), coefficients.indices
        weights = magnitudes.repeat(counts)
        is_lost = is_cost.repeat(counts) & (weights <= _NOISE * self.variable_weights[variables])
        return np.bincount(variables, coefficients.data * weights * ~is_lost, form.size)

    def _admissible(self, answer: Answer) -> Array:
        form, y = self.form, answer.multipliers.copy()
        y[form.objectives], y[form.tie_breaks] = 1, max(answer.epsilon, 0)
        y[form.inequalities] = y[form.inequalities].clip(0)
        y[form.bounds] = y[form.projections] = 0
        for k, rows in form.cones.items():
            each = y[rows].reshape(-1, k)
            each[:, 0] = np.maximum(each[:, 0], np.linalg.norm(each[:, 1:], axis=1))
        for (risk, rows, _), plane in zip(form.risks, self.minorants, strict=True):
            y[rows] = risk.on_rows(plane.weights)
        return y

    def _within_epigraphs(self, y: Array) -> Array:
        """With the multipliers of each maximum's pieces cut to what its variable costs.

        If they add up to more, by however little, that variable would seem to gain without end.
        """
        form, program = self.form, self.form.program
        for _ in range(_NESTED if form.lifted else 0):
            adjoints = program.adjoints(self._point, y)
            excess = np.where(form.is_epigraph, -adjoints[: form.size], 0).clip(0)
            if not excess.any():
                break
            jacobian = program.derivatives(self._point, adjoints).jacobian
            pieces = program.matrices((jacobian < 0) * 1.0)[0]
            is_piece = np.zeros(len(y), bool)
            is_piece[form.inequalities] = True
            cut = finite_or_zero(excess / (pieces @ (y * is_piece)))
            y = np.where(is_piece, y * (1 - pieces.T @ cut).clip(0), y)
        return y

    def _by_owner(self, owner: Array, values: Array) -> Array:
        """The sums for each agent, and last for what they share. What nobody owns is left out."""
        return np.bincount(owner + 1, values, self.form.model.agents + 2)[1:]

    def _slackness(self) -> tuple[Array, Array]:
        """For each row, `|multiplier * value|`, and how much of that rounding could explain.

        The game's equalities are paid for instead.
        """
        form, g = self.form, self._point.rows
        products, sizes = self.multipliers * g, np.abs(self.multipliers) * self._rounding
        products[: form.tie_breaks.stop] = 0
        for k, rows in form.cones.items():
            for values in (products, sizes):
                values[rows] = np.pad(
                    values[rows].reshape(-1, k).sum(1, keepdims=True), ((0, 0), (0, k - 1))
                ).ravel()
        for _, rows, _ in form.risks:
            products[rows] = 0
        if "equalities" in form.model.places:
            priced = form.origin()[0][form.model.places["equalities"]]
            products[priced[priced >= 0]] = 0
        return np.abs(products), sizes

    def _risk_errors(self, answer: Answer) -> tuple[Array, Array, Array]:
        """By owner: the most that its risk is above its weighted costs, the same for any node of a
        nested risk, and those costs.
        """
        form, g = self.form, self._point.rows
        errors, of_nodes = np.zeros((2, form.model.agents + 1))
        values = self._by_owner(form.rows.owner[form.objectives], g[form.objectives])
        for (risk, rows, _), plane in zip(form.risks, self.minorants, strict=True):
            sizes = self._sizes[rows].reshape(len(risk.agents), -1)
            values[risk.agents] += plane.value
            if (table := risk.costs.table) is not None:
                largest = np.maximum(table.max(1, keepdims=True), -table.min(1, keepdims=True))
                of_columns, of_var = np.split(sizes, [table.shape[2]], axis=1)
                sizes = times(largest, of_columns) + of_var.sum(1, keepdims=True)
                sizes = sizes + np.abs(0 if risk.costs.constant is None else risk.costs.constant)
            errors[risk.agents], of_nodes[risk.agents] = plane.errors(_ZERO_VALUE * sizes)
        # A tie-break adds epsilon times the mean cost. That acts as epsilon times the risk, which
        # changes no best response, up to the difference between the two.
        rows = form.tie_breaks
        mass = form.model.row_weights[1].sum(1)[form.rows.owner[rows]]
        apart = np.abs(mass * (values + errors)[form.rows.owner[rows]] - g[rows])
        if answer.epsilon > _NOISE:
            errors += self._by_owner(form.rows.owner[rows], apart * answer.epsilon)
        return errors, of_nodes, values

    def _rounding_of_slopes(self, reach: Array) -> Array:
        """That of a gradient's own terms, or of the largest that share a system with it."""
        form, owner = self.form, self.form.variables.owner
        largest = np.zeros(form.model.agents + 2)
        np.maximum.at(largest, owner, self.terms * np.abs(self.z))
        if (form.rows.owner == form.model.agents).any():
            largest[:] = largest.max()
        return _ZERO_SLOPE * self.terms + _NOISE * largest[owner] * self.variable_weights / reach

    def _bound_gains(self, answer: Answer) -> None:
        form, z, (low, high) = self.form, self.z, self.form.hull
        reach = np.maximum(np.abs(z), answer.reach)
        rounding = self._rounding_of_slopes(reach)
        self.is_zero, is_rounded = (
            np.abs(self.slope) <= _within_constants(most, self._constants)
            for most in (rounding, rounding + _ROUNDED_POINT * self._curved)
        )
        steepness = np.where(self.is_zero, 0, np.abs(self.slope))
        #: How far each variable can move against its gradient.
        self.room = np.where(self.slope > 0, z - low, high - z).clip(0)
        room = np.where(is_rounded, np.minimum(self.room, np.abs(z)), self.room)
        near = steepness * np.minimum(room, reach)
        far = np.where(steepness == 0, 0, steepness * room)
        if len(form.projected):
            near[form.projected], far[form.projected] = self._in_own_domains(reach)
        products, rounding = self._slackness()
        errors, of_nodes, self.values = self._risk_errors(answer)
        slackness = np.where(products <= rounding, 0, products)
        #: By agent: the products that were left out as rounding, and the most that those could be.
        self.rounded, self.most_rounded = (
            self._by_owner(form.rows.owner, v)[:-1] for v in (products - slackness, rounding)
        )
        fixed = errors + self._by_owner(form.rows.owner, slackness)
        #: By owner: the bound for deviations within `reach`, and for all.
        self.nearby, self.everywhere = (
            fixed + self._by_owner(form.variables.owner, v) for v in (near, far)
        )
        #: `[agents, rows]` for each: the same for the nodes on the path to each row.
        self.nearby_by_row, self.everywhere_by_row = (
            self._of_nodes(slackness, v) + of_nodes[:-1, None] for v in (near, far)
        )

    def _in_own_domains(self, reach: Array) -> tuple[Array, Array]:
        model, mine = self.form.model, self.form.projected
        region, count = model.problem.region, len(model.low)
        reach = np.sqrt(np.bincount(model.owner, reach[:count] ** 2))[model.owner]
        given = (model.entries_of(np.nan_to_num(v[:count])) for v in (self.slope, self.z, reach))
        gains = (self.slope[:count] * (self.x - model.variables_of(region.vertex(*given))))[mine]
        # The caller adds up by variable, so each gets an equal share of its set's gain.
        sets = self.form.projected_with
        gains = (np.abs(np.bincount(sets, gains)) / np.bincount(sets))[sets]
        return gains, np.where(region.closed.cpu().numpy()[model.owner[mine]], gains, np.inf)

    def _of_nodes(self, slackness: Array, gains: Array) -> Array:
        weights, count = self._weights, len(self.node_weights)
        by_pair = np.bincount(weights.of_rows, slackness, count) + np.bincount(
            weights.of_variables, gains, count
        )
        rows, variables = self.form.rows, self.form.variables
        of_owners = self._by_owner(rows.owner, np.where(rows.node == OVER_ROWS, slackness, 0))
        of_owners += self._by_owner(
            variables.owner, np.where(variables.node == OVER_ROWS, gains, 0)
        )
        shared = of_owners[-1]
        by_pair += of_owners[weights.owner] + shared
        return (weights.members.T @ (by_pair / self.node_weights)).reshape(
            self.form.model.agents, -1
        )
