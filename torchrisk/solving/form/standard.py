"""The standard form of a game: variables with their owner and their node, and rows in cones.

    each agent minimises   objective + epsilon * tie-break + the risk of its scenarios' costs
    subject to             inequalities <= 0,   equalities = 0,   -rows in second-order cones

Every row is smooth, or is an atom that could not be lifted. It takes the rivals' variables as
given. A bound is an inequality like any other.
"""

from collections.abc import Sequence
from functools import cached_property
from typing import NamedTuple

import numpy as np

from torchrisk.solving.form.derivatives import Program
from torchrisk.solving.form.epigraphs import OVER_ROWS, Epigraphs, Owned
from torchrisk.solving.form.numbering import numbered
from torchrisk.solving.form.presolve import presolve
from torchrisk.solving.reading import atoms
from torchrisk.solving.reading.affine import Affine, Array, pointers
from torchrisk.solving.reading.composite import Composite
from torchrisk.solving.reading.model import Model
from torchrisk.solving.reading.risks import MeanAndTail

#: Some rows, with their owners and their nodes.
_Part = tuple[Affine, Owned]


class RiskRows(NamedTuple):
    """A risk in the standard form. With a table, the last of each agent's rows is its VaR, and
    without one, the VaR is taken from each row. A `Composite` has no VaR.
    """

    risk: MeanAndTail | Composite
    rows: slice
    var: Array


class StandardForm:
    """Where the rules do not tell whether an atom can be lifted, its slopes at `x` do.

    With `penalties`, one for each of the model's constraints, it is the problem of violating those
    least. A constraint with the penalty 0 is left out, and one with an infinite penalty must hold.

    `bounds` take the place of the model's in the search, and not in the final check.
    """

    def __init__(
        self,
        model: Model,
        x: Array,
        penalties: Array | None = None,
        bounds: tuple[Array, Array] | None = None,
    ) -> None:
        self.model, self.is_elastic = model, penalties is not None
        constraints, outputs = model.constraints, []
        if penalties is None:
            outputs = _signed_costs(model)
        else:
            constraints = constraints.scaled((penalties > 0) * 1.0).merged()
        lift = Epigraphs(model, [*outputs, (constraints, 1.0 - model.is_equality)], x)
        owned = lift.of_rows(constraints, model.constraint_owner)
        owned.node[model.is_once_for_all_rows & (owned.reach > 0)] = OVER_ROWS
        if penalties is None:
            risks = [_risk_rows(lift, risk) for risk in model.risks]
            costs, matters = _objectives(model, lift, risks), lift.is_own(constraints)
            needed = np.flatnonzero(model.tie_break.counts)
        else:
            constraints, costs = _elastic(lift, (constraints, owned), model.is_equality, penalties)
            risks, matters, needed = [], penalties > 0, np.zeros(0, np.int64)
        self._take_variables(lift, bounds or (model.low, model.high))
        self._names, layers = numbered(lift, model.graph.variables)
        self._parts: list[_Part] = []
        #: The rows whose sum is minimised, and those that count with the weight epsilon.
        self.objectives = self._add(*costs)
        self.tie_breaks = self._add(model.tie_break.take(needed), _at_root(needed))
        self._add_constraints(lift, (constraints, owned), matters)
        #: For each length k, the rows of the second-order cones, k at a time.
        self.cones = {k: self._add(*_joined(parts)) for k, parts in lift.cones.items()}
        self._add_own_domains()
        self.risks = [RiskRows(risk, self._add(*part), var) for risk, part, var, _ in risks]
        rows, self.rows = _joined(self._parts)
        self.program = Program(self.size, layers, rows.merged())
        del self._parts, self._names

    def _take_variables(self, lift: Epigraphs, bounds: tuple[Array, Array]) -> None:
        self.size, self.lifted = lift.count, lift.lifted
        self.variables = Owned.joined(lift.variables)
        self.low, self.high = np.concatenate(lift.low), np.full(self.size, np.inf)
        self.low[: len(bounds[0])], self.high[: len(bounds[1])] = bounds
        #: Bounds that hold for each variable at any actions in the domains.
        self.hull = np.concatenate(lift.hull[0]), np.concatenate(lift.hull[1])

    def _add(self, rows: Affine, owned: Owned, is_named: bool = False) -> slice:
        """Unless they are named already, the rows are over the model's symbols."""
        first = sum(len(earlier) for earlier, _ in self._parts)
        self._parts.append((rows if is_named else rows.renamed(self._names), owned))
        return slice(first, first + len(rows))

    def _bounds(self) -> tuple[Affine, Array, Array]:
        """The rows of the lower and then the upper bounds, their variables, and their signs."""
        ends = np.concatenate([self.low, self.high])
        places = np.flatnonzero(np.isfinite(ends) & np.tile(self.low < self.high, 2))
        variables, signs = places % self.size, np.where(places < self.size, -1.0, 1.0)
        rows = Affine.of_symbols(variables).with_constant(-ends[places]).scaled(signs)
        return rows, variables, signs

    def _add_constraints(self, lift: Epigraphs, stated: _Part, matters: Array) -> None:
        """What presolve leaves of the bounds, the model's constraints, and the lifted atoms'."""
        bounds, variables, signs = self._bounds()
        others, owned = _joined([stated, *lift.inequalities, *lift.equalities])
        rows = Affine.joined([bounds, others.renamed(self._names)]).merged()
        owned = Owned.joined([self.variables.take(variables), owned])
        self._stated = slice(len(bounds), len(bounds) + len(matters))
        is_equality, is_wanted = np.zeros(len(rows), bool), np.ones(len(rows), bool)
        is_equality[self._stated], is_wanted[self._stated] = self.model.is_equality, matters
        is_equality[len(rows) - sum(len(states) for states, _ in lift.equalities) :] = True
        self._presolved = found = presolve(rows, owned.owner, is_equality, is_wanted)
        both = self._add(rows.take(found.kept), owned.take(found.kept), is_named=True)
        self.inequalities = slice(both.start, both.start + found.inequalities)
        self.equalities = slice(self.inequalities.stop, both.stop)
        kept = found.kept[: found.inequalities]
        kept = kept[kept < len(bounds)]
        #: The inequalities that are bounds come first. Each has its variable, and the sign +1 if it
        #: is an upper bound.
        self.bounds = slice(both.start, both.start + len(kept))
        self.bound_variables, self.bound_signs = variables[kept], signs[kept]

    def _add_own_domains(self) -> None:
        """A domain of the user's own is known by its projection. Its rows are the variables."""
        region = self.model.problem.region
        self.projected = np.flatnonzero(~region.known.cpu().numpy()[self.model.owner])
        rows = Affine.of_symbols(self.projected)
        owned = self.variables.take(self.projected)
        self.projections = self._add(rows, owned)
        #: For each of them, a number for its owner and node. Those with one are projected as one.
        self.projected_with = np.unique(np.stack(owned[:2]), axis=1, return_inverse=True)[1].ravel()

    def origin(self, lifted_rows: Array | None = None) -> tuple[Array, Array]:
        """The rows that stand for the model's constraints, or for these inequalities of the lifted
        atoms; -1 for none. Also the factors on those rows' multipliers.
        """
        chosen = self._stated if lifted_rows is None else self._stated.stop + lifted_rows
        place, factor = self._presolved.place[chosen], self._presolved.factor[chosen]
        return np.where(place < 0, -1, place + self.inequalities.start), factor

    def stated(self, multipliers: Array, with_bounds: Array, weights: Array) -> Array:
        """The multipliers of the model's constraints, from those of the rows.

        Copies of one row share its multiplier, each given the scenario with its weight.
        """
        rows, factors = self.origin()
        y = np.append(multipliers, 0)
        y[self.bounds] = with_bounds[self.bounds]
        signed = y[rows] * factors
        counts = (signed > 0) | self.model.is_equality
        totals = np.bincount(rows + 1, weights * counts)[rows + 1]
        return np.where(counts & (rows >= 0), signed / totals, 0)

    def completed(self, x: Array, near: Array | None = None) -> Array:
        """All variables at the actions `x`, each lifted one at its atom's value.

        Those that stand for no atom, such as a VaR, are as in `near`.
        """
        z = np.zeros(self.size) if near is None else near.copy()
        z[: len(x)] = x
        values = self.model.graph.values(x) if self.lifted else z
        for block, symbols, variables, _, helpers in self.lifted:
            z[variables] = values[symbols]
            if isinstance(block.atom, atoms.CVaR):
                a = block.by_instance(block.arguments.at(values))
                var = block.atom.tail(a)[0]
                z[helpers] = np.r_[var[:, 0], (a - var).clip(0).ravel()]
        return z

    @cached_property
    def is_epigraph(self) -> Array:
        """For each variable, whether it only bounds a nonsmooth atom from above."""
        found = np.arange(self.size) >= len(self.model.low)
        for lifted in self.lifted:
            found[lifted.variables] = isinstance(lifted.block.atom, atoms.Nonsmooth)
        return found


class _PendingRows(NamedTuple):
    """A risk's rows before they are added, with the variables of its VaRs and their rows."""

    risk: MeanAndTail | Composite
    part: _Part
    var: Array
    threshold: Affine


def _at_root(owner: Array) -> Owned:
    return Owned(owner, np.zeros_like(owner), np.zeros_like(owner))


def _signed_costs(model: Model) -> list[tuple[Affine, Array]]:
    """The rows of the costs, and the sign with which each counts, or 0 if it may have either."""
    signed = [(rows, np.ones(len(rows))) for rows in (model.objective, model.tie_break)]
    for risk in model.risks:
        rows, table = risk.costs.rows, risk.costs.table
        signs = np.ones((len(risk.agents), len(rows) // len(risk.agents)))
        if table is not None:
            signs *= np.select([table.min(1) >= 0, table.max(1) <= 0], [1.0, -1.0], 0.0)
        signed.append((rows, signs.ravel()))
    return signed


def _risk_rows(lift: Epigraphs, risk: MeanAndTail | Composite) -> _PendingRows:
    count, rows, has_var = len(risk.agents), risk.costs.rows, isinstance(risk, MeanAndTail)
    var, threshold = lift.add_variables(_at_root(risk.agents if has_var else risk.agents[:0]))
    if has_var and risk.costs.table is None:
        rows = rows - threshold.take(np.arange(count).repeat(len(rows) // count))
    elif has_var:
        rows = Affine.side_by_side([rows, threshold], count)
    return _PendingRows(
        risk, (rows, _at_root(risk.agents.repeat(len(rows) // count))), var, threshold
    )


def _objectives(model: Model, lift: Epigraphs, risks: Sequence[_PendingRows]) -> _Part:
    terms = [(model.objective, np.arange(model.agents))]
    terms += [(some.threshold, some.risk.agents) for some in risks if len(some.var)]
    return _joined([(rows, _at_root(owner)) for rows, owner in terms])


def _elastic(
    lift: Epigraphs, stated: _Part, is_equality: Array, penalties: Array
) -> tuple[Affine, _Part]:
    """The constraints less their violations, and the cost of those.

    A violation is the difference of two variables from 0 up, or one for an inequality.
    """
    (rows, owned), costs = stated, []
    is_soft = (penalties > 0) & (penalties < np.inf)
    for sign, is_relaxed in ((1.0, is_soft), (-1.0, is_soft & is_equality)):
        violations = lift.add_variables(owned.take(is_relaxed), 0.0)[1]
        costs.append((violations.scaled(penalties[is_relaxed]), _at_root(owned.owner[is_relaxed])))
        count = len(violations)
        rows -= violations.combined(np.full(count, sign), np.arange(count), pointers(is_relaxed))
    return rows, _joined(costs)


def _joined(parts: Sequence[_Part]) -> _Part:
    return Affine.joined([rows for rows, _ in parts]), Owned.joined([owned for _, owned in parts])
