"""The risk of costs that are affine in one random factor, in closed form.

Whatever the actions are, such costs are in the factor's order or in its reverse. So their risk is
the larger of two weighted means, and needs no tail.
"""

import numpy as np

from torchrisk.solving.reading.affine import Affine, Array
from torchrisk.solving.reading.atoms import Max
from torchrisk.solving.reading.expressions import Expressions
from torchrisk.solving.reading.model import Model
from torchrisk.solving.reading.risks import ClosedTail, MeanAndTail, added

_FEW_ROWS = 16  # which show at once that most tables have several factors
_ROUNDING = 1e-14  # of a column's largest entry


def _factor(table: Array, constant: Array) -> Array | None:
    """`[agents or 1, n]`: numbers that each column is an affine function of, if there are any."""
    if (
        table.shape[1] > _FEW_ROWS
        and _factor(table[:, :_FEW_ROWS], constant[:, :_FEW_ROWS]) is None
    ):
        return None
    columns = [*table.transpose(2, 0, 1), constant]
    factor = np.zeros((max(map(len, columns)), table.shape[1]))
    for column in columns:
        changes, squares = column - column[:, :1], np.vecdot(factor, factor)[:, None]
        slopes = np.vecdot(factor, changes)[:, None] / np.where(squares > 0, squares, 1)
        is_off = np.abs(changes - slopes * factor) > _ROUNDING * np.abs(column).max(1)[:, None]
        if (is_off & (squares > 0)).any():
            return None
        factor = np.where(squares > 0, factor, changes)
    return factor


def _weights(tail: MeanAndTail, order: Array) -> Array:
    """`[agents or 1, n]`: those of its risk, if the costs fall in this order."""
    masses = np.minimum(np.take_along_axis(tail.p, order, 1).cumsum(1), tail.alpha[:, None])
    inside = np.empty_like(masses)
    np.put_along_axis(inside, order, np.diff(masses, prepend=0), 1)
    return tail.floor + tail.ratio * inside


def _closed(graph: Expressions, tail: MeanAndTail, factor: Array) -> tuple[Affine, ClosedTail]:
    count, order = len(tail.agents), factor.argsort(1)
    weights = _weights(tail, order), _weights(tail, order[:, ::-1])
    means = [tail.costs.weighted(some, count) for some in weights]
    # Where the domains fix the sign of the factor's coefficient, one mean is always the larger.
    low, high = (means[1] - means[0]).merged().interval(*graph.intervals())
    both, is_decided = Affine.interleaved(means), (low >= 0) | (high <= 0)
    larger, undecided = both.take(2 * np.arange(count) + (low >= 0)), np.flatnonzero(~is_decided)
    risks = graph.apply_unless(is_decided, larger, Max(2), both)
    symbol = int(risks.take(undecided[:1]).symbols.max(initial=-1))
    return risks, ClosedTail(tail.agents, weights, low >= 0, undecided, symbol)


def close_tails(model: Model) -> None:
    """Move each tail that has one factor into the objectives."""
    tails, model.risks, agents, terms = model.cvars, [], [], []
    groups = [model.problem.cost_groups[key].members for key in model.problem.reported]
    for tail in tails:
        _, table, constant = tail.costs
        if table is None or constant is None or (factor := _factor(table, constant)) is None:
            model.risks.append(tail)
            continue
        risks, closed = _closed(model.graph, tail, factor)
        agents.append(tail.agents)
        terms.append(risks)
        if any(int(tail.agents[0]) in members for members in groups):
            model.closed_tails.append(closed)
    model.objective = added(model.objective, agents, terms)
