"""The units of a standard form, from its own coefficients.

Near a point, each constraint and each gradient is `b + sum_k a_k z_k`. The variables' lengths L are
chosen so that the terms `|a_k| L_k` and `|b|` of each of those are about equal, in the least
absolute deviation of their logarithms (after Curtis and Reid). So a demand of 5,000 sets the size
of an output that starts at 0, and a fuel cost sets that of the price.

Newton's directions do not depend on units. They set the starting point, the regularization and the
norms. An owner's cost unit is the usual size of one of its variables times that one's gradient.
Each product of a slack and its multiplier aims at mu times the cost unit.
"""

from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy import sparse

from torchrisk.solving.form.derivatives import finite_or_zero, with_values
from torchrisk.solving.form.epigraphs import NOBODY
from torchrisk.solving.form.standard import StandardForm
from torchrisk.solving.form.weights import NodeWeights
from torchrisk.solving.reading.affine import Array, pointers, reduce_runs
from torchrisk.solving.reading.atoms import Elementwise, Exp
from torchrisk.solving.reading.composite import Composite
from torchrisk.solving.reading.opaque import Opaque
from torchrisk.solving.reading.risks import MeanAndTail, row_spreads
from torchrisk.tensors import GOLDEN

_REWEIGHTINGS = 4  # of the least squares, toward least absolute deviations
_CG_STEPS, _CG_TOL = 60, 0.02  # a fit to a few per cent of a logarithm is ample
#: How much a variable's start or width counts beside one term, and the 1 that stands in for those.
_STATED, _UNSTATED = 0.1, 1e-4
_COST_TERM = 0.01  # the same for a term of a cost, whose terms need not be alike
_CANCELLED = 1e-9  # a constant below this share of the other terms is their rounding
#: A variable's product with its gradient is very large from this many times its owner's median.
_VERY_LARGE = 1e3
_ALIKE = 3.0  # up to this many times its owner's cost unit, a variable's product keeps that unit
_MOST_ROWS = 1000  # beyond which a risk's barrier would only slow the path
_ENOUGH_ROWS = 32  # of a recourse, to tell orders of magnitude
#: A length is cut as if its cost were a power, whose degree is measured within these bounds. Below
#: them, one cut would go too far. Above them, as for an exponential, the cuts would be too small.
_LEAST_DEGREE, _MOST_DEGREE = 5, 20
_CUTS = 10  # the most rounds of cutting
_LOW_DEGREE = 2.5  # all lengths are halved while the costs grow faster than this power of them
_LOWERINGS = 12  # of an epigraph variable, each by a factor of 10, until its cost is finite
_MOST_FOR_A_CAP = 10.0  # beyond which a price's barrier would only delay the path
_MANY_TERMS = 10.0  # the most by which the starting point may violate a constraint
_STEEP = 100.0  # the fall of a cost that is worth a move before the first step
#: The starting point is this share of each length inside the bounds.
INSIDE = 0.3


class Units(NamedTuple):
    #: For each variable: its usual size, and that of its product with its gradient.
    length: Array
    cost_unit: Array
    #: The same for each row and its multiplier.
    size: Array
    row_cost_unit: Array
    #: For each risk, how much each agent's costs vary between the rows.
    spreads: list[Array]
    #: For each risk, the cost unit of each agent's rows, over their caps.
    risk_cost_unit: list[Array]
    #: The lengths that the coefficients alone suggest, whatever the start is.
    natural: Array

    @property
    def multiplier(self) -> Array:
        """The usual size of each row's multiplier."""
        return self.row_cost_unit / self.size


def interior(form: StandardForm, x: Array, length: Array, share: float = INSIDE) -> Array:
    """All variables, with the actions `x` moved off their bounds and each epigraph raised."""
    count = len(x)
    margin = share * np.minimum(length, form.high - form.low)
    z = form.completed(x.clip((form.low + margin)[:count], (form.high - margin)[:count]))
    raised = np.where(form.is_epigraph, margin, 0)
    for _ in range(_LOWERINGS):  # a curved atom may be defined only a little above the epigraph
        if np.isfinite(form.program.at(z + raised).rows).all():
            break
        raised /= 10
    return z + raised


class _Magnitudes:
    """The magnitudes of the coefficients at a point, with each risk replaced by the mean."""

    def __init__(self, form: StandardForm, z: Array) -> None:
        program = form.program
        self.z, point = z, program.at(z)
        self.rows, weights = point.rows, np.zeros(len(point.rows))
        weights[form.objectives] = 1
        for risk, rows, _ in form.risks:
            weights[rows] = _mean_weights(risk)
        self.weights, adjoints = weights, program.adjoints(point, weights)
        jacobian, hessian = map(finite_or_zero, program.derivatives(point, adjoints))
        self.jacobian = program.matrices(jacobian)[1].copy()
        self.jacobian.sum_duplicates()
        self.hessian = sparse.csr_array((hessian, program.hessian), (form.size, form.size))
        self.gradient = finite_or_zero(adjoints[: form.size])
        self.slopes = program.matrices(np.abs(jacobian))[0] @ np.abs(weights)

    @cached_property
    def curvature_terms(self) -> Array:
        """`|H| |z|`: how much each gradient changes if all variables double."""
        return abs(self.hessian) @ np.abs(self.z)

    def degree(self, weights: Array) -> float:
        """If the costs are a power of the variables, that power. Otherwise it may be far more."""
        return float(1 + weights @ self.curvature_terms / (weights @ self.slopes))

    def largest_terms(self, length: Array) -> Array:
        """That of each row, if each variable has this length."""
        terms = np.abs(self.jacobian.data) * length[self.jacobian.indices]
        return reduce_runs(np.maximum, terms, self.jacobian.indptr, 0.0)


def _mean_weights(risk: MeanAndTail | Composite) -> Array:
    count, table = len(risk.agents), risk.costs.table
    if table is None:
        return np.broadcast_to(risk.p, (count, risk.p.shape[1])).ravel()
    means = np.broadcast_to((risk.p[:, None] @ table)[:, 0], (count, table.shape[2]))
    return (
        np.column_stack([means, -np.ones(count)]) if isinstance(risk, MeanAndTail) else means
    ).ravel()


def down_a_steep_slope(form: StandardForm, x: Array) -> Array:
    """Agents move along Newton's direction, as long as that cuts their cost by orders of magnitude.

    On an exponential, each Newton step would gain a factor of e alone.
    """
    blocks = [block for layer in form.program.layers for block in layer.blocks]
    if not any(isinstance(block.atom, Exp | Opaque | Elementwise) for block in blocks):
        return x
    near, owner, count = _Magnitudes(form, form.completed(x)), form.model.owner, form.model.agents

    def costs(y: Array) -> Array:
        rows = near.weights * form.program.at(form.completed(y)).rows
        rows = np.where(near.weights != 0, rows, 0)
        return np.bincount(form.rows.owner + 1, rows, count + 2)[1:-1]

    hessian = near.hessian[: len(x), : len(x)]
    move = -near.gradient[: len(x)] / (abs(hessian) @ np.ones(len(x)))
    move, start, least = finite_or_zero(move), x, costs(x)
    for length in 2.0 ** np.arange(3, 11):  # exp overflows beyond 709
        trial = (start + length * move).clip(form.model.low, form.model.high)
        has_fallen = (values := costs(trial)) * _STEEP < least
        has_fallen &= np.abs(values) < least
        if not has_fallen.any():
            break
        x, least = np.where(has_fallen[owner], trial, x), np.where(has_fallen, values, -np.inf)
    return x


def _terms(matrix: sparse.csr_array, values: Array, z: Array) -> tuple[Array, Array, Array]:
    """The row, the variable and the magnitude of each term. A constant has the variable -1."""
    constant = finite_or_zero(np.abs(values - matrix @ z))
    constant *= constant > _CANCELLED * (abs(matrix) @ np.abs(z))
    everyone = np.arange(len(values))
    rows = np.r_[everyone.repeat(np.diff(matrix.indptr)), everyone]
    return (
        rows,
        np.r_[matrix.indices, np.full(len(values), -1)],
        np.r_[np.abs(matrix.data), constant],
    )


def _fit(
    equations: Array, classes: Array, logs: Array, weights: Array, prior: Array, trust: Array
) -> Array:
    """The logarithms of the classes' lengths, by reweighted least squares and conjugate gradients.

    Each term has its equation, its class, its logarithm and its weight. The last class is the
    constants', whose length is 1.
    """
    order = equations.argsort(kind="stable")
    classes, logs, weights = classes[order], logs[order], weights[order]
    sizes = np.bincount(equations)
    sizes = sizes[sizes > 0]
    equations = np.arange(len(sizes)).repeat(sizes)
    fitted, w, belief = np.append(prior, 0), weights, trust
    count = len(fitted)
    pattern = sparse.csr_array((w, classes, pointers(sizes)), (len(sizes), count))
    by_class = pattern.T

    def deviations() -> Array:
        values = logs + fitted[classes]
        return values - (np.bincount(equations, w * values) / totals)[equations]

    for _ in range(_REWEIGHTINGS):
        totals, of_classes = np.bincount(equations, w).clip(1e-300), np.bincount(classes, w, count)
        terms, transposed = with_values(pattern, w), with_values(by_class, w)
        diagonal = np.bincount(classes, w * (1 - w / totals[equations]), count)[:-1] + belief
        residual = (
            belief * (prior - fitted[:-1]) - np.bincount(classes, w * deviations(), count)[:-1]
        )
        direction, before = np.zeros(count), np.inf
        for _ in range(_CG_STEPS):
            scaled = residual / diagonal
            if np.abs(scaled).max() < _CG_TOL * _UNSTATED**0.5:
                break
            now = residual @ scaled
            direction[:-1] = scaled + now / before * direction[:-1]
            image = of_classes * direction - transposed @ (terms @ direction / totals)
            image = image[:-1] + belief * direction[:-1]
            step, before = now / (direction[:-1] @ image), now
            fitted += step * direction
            residual -= step * image
        w = weights / np.abs(deviations()).clip(1)
        belief = trust / np.abs(fitted[:-1] - prior).clip(1)
    return fitted[:-1]


def _lengths(form: StandardForm, nominal: Array, z: Array, prior: Array, is_stated: Array) -> Array:
    model, near = form.model, _Magnitudes(form, z)
    actions, by_row = len(model.low), np.ones(len(near.rows))
    by_row[form.objectives] = _COST_TERM
    for ignored in (form.tie_breaks, form.bounds, form.projections):
        by_row[ignored] = 0
    for risk, its_rows, _ in form.risks:
        by_row[its_rows] = _COST_TERM * (risk.costs.table is None)
    rows, columns, sizes = _terms(near.jacobian, near.rows, z)
    weights, is_cost = by_row[rows], by_row[rows] == _COST_TERM
    weights[is_cost & (columns < 0)] = 0
    in_objective = rows < form.objectives.stop
    weights[in_objective & (columns >= actions)] = 0
    sizes[in_objective] /= nominal[columns[in_objective]]
    of_gradient = _terms(near.hessian, near.gradient, z)
    rows = np.r_[rows, of_gradient[0] + len(by_row)]
    columns, sizes = np.r_[columns, of_gradient[1]], np.r_[sizes, of_gradient[2]]
    weights = np.r_[weights, np.ones(len(of_gradient[0]))] * (sizes > 0)
    used = np.flatnonzero((weights > 0) & (np.bincount(rows, weights > 0)[rows] > 1))
    # A recourse has one length for all rows.
    place = model.tree.place[model.tree.entry]
    first = place.max() + 1
    classes = np.r_[place, first + np.arange(form.size - actions)]
    members = np.bincount(classes)
    belief = np.bincount(classes, np.where(is_stated, _STATED, _UNSTATED))
    of_terms = np.append(classes, len(members))[columns]
    if model.tree.rows > _ENOUGH_ROWS:  # some of the rows that repeat will do
        is_rare = np.append(members < model.tree.rows, False)[of_terms]
        share, repeats = _ENOUGH_ROWS / model.tree.rows, np.bincount(rows, is_rare) == 0
        is_drawn = np.arange(len(repeats)) * GOLDEN % 1 < share
        weights = weights * np.where(repeats, is_drawn / share, 1)[rows]
        used = used[weights[used] > 0]
    if not len(used):
        return prior
    given = rows[used], of_terms[used], np.log(sizes[used]), weights[used]
    logs = _fit(*given, np.bincount(classes, np.log(prior)) / members, belief)
    return np.exp(logs.clip(-300, 300))[classes]


def _lengths_around(form: StandardForm, nominal: Array, x: Array) -> tuple[Array, Array]:
    """The natural lengths, and those that are at least as long as the start."""
    width = form.hull[1] - form.hull[0]
    width = np.where(width > _CANCELLED * np.abs(form.hull[0]), width, np.inf)
    start = np.abs(finite_or_zero(form.completed(x)))
    is_action = np.arange(form.size) < len(x)
    stated = np.where(np.isfinite(width) & is_action, width, start)
    prior = np.where(stated > 0, stated, 1)
    length = np.minimum(prior, np.where(start > 0, start, 1))
    for _ in range(2 if form.program.layers else 1):  # again at a point of the right size
        z = interior(form, x, length)
        length = np.minimum(_lengths(form, nominal, z, prior, stated > 0), width)
    return length, np.maximum(length, np.minimum(start, width))


def _short_of_steep_walls(
    form: StandardForm, nominal: Array, x: Array, length: Array
) -> _Magnitudes:
    """The coefficients at the starting point, once `length` has been cut where a cost's curvature
    makes it very large within that length.

    That may be so for one variable, as on a road of almost no capacity. Or it may be so for all, as
    when every origin starts with traffic on every road.
    """
    count, is_owned = len(x), form.variables.owner != NOBODY

    def products(near: _Magnitudes, length: Array) -> Array:
        # A gradient's terms may cancel at the start, as two hours' prices do for a battery.
        slopes = np.maximum(near.slopes, near.curvature_terms / _STEEP)
        return finite_or_zero(slopes * length / nominal) * is_owned

    near = _Magnitudes(form, interior(form, x, length))
    for _ in range(_CUTS):
        curved = abs(near.hessian) @ length * length / nominal
        usual = _cost_units(form, products(near, length), False)
        excess = curved[:count] / usual[form.model.owner]
        may_cut = 2 * np.abs(x) < length[:count]
        is_steep = may_cut & (excess > _VERY_LARGE) & np.isfinite(excess)
        shorter = length.copy()
        if is_steep.any():
            degree = np.fmax(1 + near.curvature_terms[:count] / near.slopes[:count], _LEAST_DEGREE)
            shorter[:count][is_steep] /= (excess ** (1 / degree.clip(max=_MOST_DEGREE)))[is_steep]
        elif near.degree(length / nominal * is_owned) > _LOW_DEGREE:
            shorter[:count][may_cut] /= 2
        else:
            break
        nearer = _Magnitudes(form, interior(form, x, shorter))
        before, after = products(near, length).sum(), products(nearer, shorter).sum()
        if not (is_steep.any() or before > 2**_LOW_DEGREE * after):
            break
        near, length[:] = nearer, shorter
    return near


def _shares_of_long_sums(form: StandardForm, near: _Magnitudes, length: Array) -> Array | None:
    """Factors on the lengths, if the starting point violates a constraint by very many terms.

    The fit makes each term as large as the constant, but thousands of weights share one budget.
    """
    violations = np.zeros(len(near.rows))
    violations[form.inequalities] = near.rows[form.inequalities]
    violations[form.equalities] = np.abs(near.rows[form.equalities])
    terms = finite_or_zero(violations / near.largest_terms(length))
    terms = np.minimum(terms, np.diff(near.jacobian.indptr))
    if terms.max(initial=0) <= _MANY_TERMS:
        return None
    most = np.full(form.size, _MANY_TERMS)
    np.maximum.at(most, near.jacobian.indices, terms.repeat(np.diff(near.jacobian.indptr)))
    return _MANY_TERMS / most


def equilibrate(
    form: StandardForm, weights: NodeWeights, x: Array, counts_large_costs: bool
) -> Units:
    """Around the actions `x`.

    A variable with a very large cost coefficient, such as lost load, is probably not used. It
    counts toward its owner's cost unit only if `counts_large_costs`.
    """
    nominal, owner = weights.nominal[weights.of_variables], form.variables.owner
    natural, length = _lengths_around(form, nominal, x)
    near = _short_of_steep_walls(form, nominal, x, length)
    if (factors := _shares_of_long_sums(form, near, length)) is not None:
        length = length * factors
        near = _Magnitudes(form, interior(form, x, length))
    size = near.largest_terms(length)
    for k, rows in form.cones.items():  # the bound on a norm is as long as the norm's terms
        heads = near.jacobian[rows][::k].tocoo()
        wanted = size[rows].reshape(-1, k)[:, 1:].max(1)[heads.row] / np.abs(heads.data)
        is_bound = form.is_epigraph[heads.col] & (wanted > 0)
        length[heads.col[is_bound]] = wanted[is_bound]
        size = near.largest_terms(length)
    spreads = [
        row_spreads(len(risk.agents), risk.costs, near.rows[rows], size[rows])
        for risk, rows, _ in form.risks
    ]
    products = length * (near.slopes + abs(near.hessian) @ length) / nominal
    for (_, _, var), spread in zip(form.risks, spreads, strict=True):
        if len(var):
            length[var] = natural[var] = spread
            products[var] = 0 if form.model.tree.has_recourse else spread
    size = np.where(size > 0, size, np.where(near.rows != 0, np.abs(near.rows), 1))
    products = finite_or_zero(products) * (owner != NOBODY)
    by_owner = _cost_units(form, products, counts_large_costs)
    cost_unit = np.maximum(np.where(owner == NOBODY, length, by_owner[owner]), products / _ALIKE)
    row_cost_unit = by_owner[form.rows.owner]
    if (is_in_cost := form.is_epigraph & (products > 0)).any():
        # Those are many and small. A constraint without them has to balance the actions' gradients.
        of_actions = _cost_units(form, products * ~form.is_epigraph, counts_large_costs)
        of_actions = of_actions[form.rows.owner]
        is_small = abs(near.jacobian) @ is_in_cost > 0
        row_cost_unit = np.where(is_small, row_cost_unit, np.maximum(row_cost_unit, of_actions))
    row_cost_unit = np.where(form.rows.owner == NOBODY, size, row_cost_unit)
    row_cost_unit[form.bounds] = (cost_unit * _toward_caps(form, length))[form.bound_variables]
    pairs = zip(form.risks, spreads, strict=True)
    of_risks = [_risk_cost_unit(form, risk, by_owner[risk.agents], v) for (risk, _, _), v in pairs]
    return Units(length, cost_unit, size, row_cost_unit, spreads, of_risks, natural)


def _toward_caps(form: StandardForm, length: Array) -> Array:
    """For each variable, a factor on the barrier of its bounds.

    A price jumps to its cap when supply runs short. A heavier barrier spreads that jump over more
    of the path, which then has no sharp turn for each such scenario.
    """
    model, factors = form.model, np.ones(form.size)
    capped = np.flatnonzero(model.is_market[model.owner] & np.isfinite(model.high - model.low))
    ratios = (model.high - model.low)[capped] / length[capped]
    factors[capped] = np.sqrt(ratios).clip(1, _MOST_FOR_A_CAP)
    return factors


def _risk_cost_unit(
    form: StandardForm, risk: MeanAndTail | Composite, cost_unit: Array, spread: Array
) -> Array:
    """Mehrotra's steps are longest where all complementary pairs weigh the same.

    So a row of a risk weighs as much as a bound; or with recourse, as all bounds in that row.
    """
    model = form.model
    if model.tree.has_recourse:
        return np.maximum(
            spread, cost_unit * np.bincount(model.owner)[risk.agents] / model.tree.rows
        )
    rows = min(risk.p.shape[1], _MOST_ROWS)
    ratio = risk.ratio[:, 0].clip(1) if isinstance(risk, MeanAndTail) else 1
    return np.maximum(spread, cost_unit * rows / ratio)


def _cost_units(form: StandardForm, products: Array, counts_large_costs: bool) -> Array:
    """For each agent, and then for what they share: the mean of its variables' products.

    Agents that share constraints face the same multipliers, and so have one cost unit.
    """
    count, is_known = form.model.agents + 1, products > 0
    if not is_known.any():
        return np.ones(count)
    owner, products = form.variables.owner[is_known], products[is_known]
    if form.is_elastic or (form.rows.owner == count - 1).any():
        owner = np.zeros_like(owner)
    members = np.bincount(owner, minlength=count)
    if not counts_large_costs:
        middle = (members.cumsum() - members // 2 - 1).clip(0)
        median = products[np.lexsort((products, owner))][middle]
        is_usual = products <= _VERY_LARGE * median[owner]
        owner, products = owner[is_usual], products[is_usual]
        members = np.bincount(owner, minlength=count)
    return np.where(
        members > 0, np.bincount(owner, products, count) / members.clip(1), products.mean()
    )
