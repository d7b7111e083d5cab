"""The units of a game with recourse, from its own coefficients.

Near a point, each gradient, limit and kink is `b + sum_k a_k x_k`. The lengths L of the entries are
chosen so that the terms `|a_k| L_k` and `|b|` of each of those are about equal, in the least
absolute deviation of their logarithms (after Curtis and Reid). So a demand of 5,000 sets the size
of an output that starts at 0, and a fuel cost sets that of the price.
"""

from collections.abc import Iterator

import torch
from torch import Tensor

from torchrisk.engine import pull_backs
from torchrisk.learning.steps import natural_sizes
from torchrisk.solving.kinks.function import LiftedFunction
from torchrisk.solving.kinks.sites import find_kinks
from torchrisk.solving.recourse.problem import RowProblem
from torchrisk.solving.settings import SCALING, START
from torchrisk.solving.terms.jacobians import by_rows
from torchrisk.solving.terms.term import Units
from torchrisk.tensors import positive, uneven

_ROWS = 32  # that are enough to tell orders of magnitude
_REWEIGHTINGS = 6  # of the least squares, toward least absolute deviations
#: How much an entry's start or width counts beside one term, and the 1 that stands in for those.
_STATED, _UNSTATED = 0.1, 1e-3
_CANCELLED = 1e-9  # a constant below this share of the other terms is their rounding


def interior(problem: RowProblem, entries: Tensor, length: Tensor) -> Tensor:
    """`[n, D]`, moved off their bounds."""
    low, high = problem.box
    margin = START.inside * length.minimum(high - low)
    return entries.clamp(low + margin, high - margin)


def nearby_points(problem: RowProblem, entries: Tensor, length: Tensor) -> Tensor:
    """`[3, n * D]`: interior `entries`, and two points near them in general position."""
    room = (entries - problem.box[0]).minimum(problem.box[1] - entries).minimum(length)
    shares = [uneven(entries.view(1, -1), turn).view_as(entries) - 1.5 for turn in (1, 2)]
    return torch.stack([entries, *(entries + 1.8 * share * room for share in shares)]).flatten(1)


def _equations(problem: RowProblem, points: Tensor) -> Iterator[tuple[Tensor, Tensor | None]]:
    """Their typical `|a|` and `|b|` as `[equations, D + 1]`; for gradients also their entries."""
    x, n = points[1], problem.rows
    for source, limits in zip(problem.sources, problem.domain_rows, strict=True):
        function = LiftedFunction(source, find_kinks(source, points, problem.rivals))
        ones = [x.new_ones(len(source.columns), *kink.site.shape) for kink in function.kinks.lifted]
        values = function(x, [one / (1 + one.shape[-1]) for one in ones], None, problem.rivals)
        graph, members = values.graph, len(source.members)
        (gradient,) = pull_backs([values.costs], None, [graph.own], create_graph=True)
        linear = [
            graph.own[:, None].mul(limit.matrix).sum(-1) - limit.rhs
            for limit in limits
            if limit.kind != "ball"
        ]
        outputs = torch.cat(
            [gradient, values.limits, *(z.flatten(1) for z in values.arguments), *linear], 1
        )
        leaves = [leaf for leaf in (graph.own, graph.read) if leaf is not None]
        own, *read = (m.unflatten(0, (n, members)) for m in by_rows(outputs, leaves, source.work))
        matrix = read[0].clone() if read else own.new_zeros(*own.shape[:3], problem.size)
        matrix.scatter_add_(3, source.entries[:, None].expand_as(own), own)
        terms = matrix * x.view(n, 1, 1, -1)
        constant = (outputs.detach().view(n, members, -1) - terms.sum(3)).nan_to_num(0, 0, 0)
        constant = constant * (constant.abs() > _CANCELLED * terms.abs().sum(3))
        sizes = torch.cat([matrix, constant[..., None]], 3).abs().mean(0)
        yield sizes[:, : gradient.shape[1]].flatten(0, 1), source.entries.flatten()
        yield sizes[:, gradient.shape[1] :].flatten(0, 1), None


def _fit(sizes: Tensor, prior: Tensor, trust: Tensor) -> Tensor:
    """The lengths, of which `prior` is a guess with the weight `trust`."""
    is_term, logs = sizes > 0, sizes.log().nan_to_num(0, 0, 0)
    weights, belief = is_term.to(sizes), trust
    for _ in range(_REWEIGHTINGS):
        shares = weights / weights.sum(1, True).clamp_min(torch.finfo(sizes.dtype).tiny)
        laplacian = weights.sum(0).diag() - weights.T @ shares
        pull = (weights * (logs - (shares * logs).sum(1, True))).sum(0)
        fitted = torch.linalg.solve(
            laplacian[:-1, :-1] + belief.diag(), belief * prior.log() - pull[:-1]
        )
        terms = logs + torch.nn.functional.pad(fitted, (0, 1))
        weights = is_term / (terms - (shares * terms).sum(1, True)).abs().clamp_min(1)
        belief = trust / (fitted - prior.log()).abs().clamp_min(1)
    return fitted.exp()


@torch.enable_grad()
def equilibrate(problem: RowProblem, entries: Tensor) -> Units:
    """Around `entries`, `[n, D]`. The lengths are `[D]`, the same in every row."""
    region, rows = problem.region, problem.spread_rows(_ROWS)
    few, typical = problem.on(problem.table.take(rows), rows), entries.abs().mean(0)
    prior = natural_sizes(region, typical)
    trust = torch.where((typical > 0) | (prior != 1), _STATED, _UNSTATED).to(prior)
    length, widths = prior, positive(region.widths)
    for _ in range(2):  # the second time at a point of the right size, in case a cost is curved
        points = nearby_points(few, interior(few, entries[rows], length), length)
        equations = list(_equations(few, points))
        length = _fit(torch.cat([sizes for sizes, _ in equations]), prior, trust).minimum(widths)
    slopes, extended = torch.zeros_like(length), torch.nn.functional.pad(length, (0, 1), value=1)
    for sizes, own in equations:
        if own is not None:
            slopes[own] = (sizes * extended).amax(1)
    money, spans = slopes * length, map(problem.engine.layout.span, range(region.count))
    product = positive(torch.stack([positive(money[s]).median() * money[s].any() for s in spans]))
    # An entry that is far dearer than the rest is probably not used.
    length = length.minimum(SCALING.ratio * product[region.owner] / slopes).maximum(typical)
    cost = product * region.total(torch.ones_like(length))
    return Units(length, *(torch.cat([v, v.median()[None]]) for v in (cost, product)))
