"""How far each entry of the actions is likely to travel from a point, in whatever unit it has.

A start of zeros says nothing of that, and a bound may be far away. So the game itself is asked:
along each axis, how far does the risk fall, and where does a limit come into play?
"""

from contextlib import suppress
from typing import NamedTuple

import torch
from torch import Tensor

from torchrisk.engine import jacobian_rows
from torchrisk.solving.ipm.start import down_a_steep_slope
from torchrisk.solving.problem.problem import Problem
from torchrisk.solving.settings import PROBING, SCALING

_DECADES = range(-9, 13)  # the distances that are tried along an axis
_ROWS = 16  # of the sample, since only the order of magnitude is wanted


class Distances(NamedTuple):
    """`[D]` each, along each entry's axis; infinite where there is none."""

    #: To the least risk; or where the risk rises, to where its slope has doubled.
    turn: Tensor
    #: To where some limit has changed by its own size, and to where a violated one has.
    limit: Tensor
    violated: Tensor
    #: The signed move to the least risk, or 0.
    descent: Tensor


class Lengths(NamedTuple):
    """`[D]` each."""

    #: The point that they are measured from, which may have moved down a steep slope.
    x: Tensor
    length: Tensor
    gradient: Tensor
    #: Whether a falling risk or a violated limit draws the entry away; and whether the former does.
    is_drawn: Tensor
    is_descending: Tensor


def natural_lengths(problem: Problem, x: Tensor) -> Lengths:
    """An entry's own size, or if it has far more room, the nearest of its `Distances`."""
    region = problem.region
    low, high = problem.region.hull
    nothing = torch.full_like(x, torch.inf)
    size, width = region.entry_sizes(x), torch.where(high > low, high - low, torch.inf)
    room = width.minimum(region.units)
    gradient = problem.gradient(x, problem.subsample).nan_to_num(0, 0, 0)
    # In a ball or a simplex, `size` is that of a whole action, which has many entries to fill.
    ratio = torch.where(
        region.separate | region.in_polytope[region.owner], SCALING.growth, SCALING.ratio
    )
    # Implied bounds cap a length only loosely: the iterates need not meet the rows that imply them.
    stated = (region.box[1] - region.box[0]).minimum(SCALING.ratio * width)
    longest = torch.where(region.in_polytope[region.owner] & (stated > 0), stated, width)
    if not bool((is_unknown := (size * ratio < room) & (high > low)).any()):
        length = torch.where(size > 0, size, 1).minimum(longest)
        return Lengths(x, length, gradient, is_unknown, is_unknown)
    axes = Distances(nothing, nothing, nothing, torch.zeros_like(x))
    with suppress(RuntimeError, ValueError, ArithmeticError):  # a cost may refuse a far point
        axes = search_axes(problem, x, gradient)
    nearest = room.minimum(axes.turn).minimum(axes.limit)
    is_descending = is_unknown & (axes.descent != 0)
    travel = torch.where(is_descending & (nearest < SCALING.far), nearest, 0)
    shared, shared_violated = shared_distances(problem, x, travel)
    violated = axes.violated.minimum(shared_violated)
    nearest = nearest.minimum(shared).maximum(
        violated.minimum(width).nan_to_num(posinf=0) * violated.isfinite()
    )
    # A far distance counts if the game shows it, and not if it is a bound or the search's end.
    has_turned = (nearest == axes.turn) & (nearest < room.clamp(max=10.0 ** _DECADES[-1]) / 2)
    is_known = is_unknown & ((nearest < SCALING.far) | violated.isfinite() | has_turned)
    is_drawn = is_known & (is_descending | violated.isfinite())
    is_descending = is_known & is_descending
    length = torch.where(is_known, nearest.maximum(size), size)
    # An entry of which nothing is known gets the length at which it costs as much as the others.
    typical = lower_median(
        gradient.abs() * length, is_drawn | ~is_unknown, region.owner, region.count
    )
    alike = (typical[region.owner] / gradient.abs()).nan_to_num(0, 0, 0)
    length = torch.where(is_unknown & ~is_known, alike.maximum(size), length)
    length = torch.where(length > 0, length, 1).minimum(longest)
    if problem.is_crowd and problem.rivals is None:
        length = length.maximum(_moved_by_rivals(problem, x, length) * is_unknown).minimum(longest)
    moved = down_a_steep_slope(problem, x, axes.descent * is_descending)
    return Lengths(moved, length, gradient, is_drawn, is_descending)


def _moved_by_rivals(problem: Problem, x: Tensor, length: Tensor) -> Tensor:
    """How far an entry's best value shifts as the rivals travel their lengths.

    Among many agents, some are at their best at the start by chance, and show no distance of their
    own. Where a cost has no curvature, the shift is taken to be the length of the agent's peers.
    """
    sample, moved = problem.sample.thinned(_ROWS), problem.region.clip(x + length)
    here, own, rivals = (
        problem.tangent(y, others, sample=sample).slope
        for y, others in ((x, x), (moved, x), (x, moved))
    )
    shifts = (length * (rivals - here) / (own - here)).abs().nan_to_num(0, torch.inf)
    for columns in (source.columns for source in problem.sources):
        shifts[columns] = shifts[columns].minimum(length[columns].median(0).values)
    return shifts


def lower_median(values: Tensor, counted: Tensor, owner: Tensor, count: int) -> Tensor:
    """`[count]`: over each owner's finite, positive values that are `counted`; 0 if it has none."""
    known = counted & values.isfinite() & (values > 0)
    values, order = values[known].sort()
    owners, order = owner[known][order].sort(stable=True)
    sizes = torch.bincount(owners, minlength=count)
    middle = torch.where(sizes > 0, sizes.cumsum(0) - sizes + (sizes - 1) // 2, -1)
    return torch.cat([values[order], values.new_zeros(1)])[middle]


def _first(distances: Tensor, is_reached: Tensor) -> Tensor:
    return torch.where(is_reached, distances, torch.inf).amin(0)


def search_axes(problem: Problem, x: Tensor, gradient: Tensor) -> Distances:
    """Each entry moves downhill, or else to the side where it has room. All agents move at once,
    against fixed rivals. In a long action, entries that are far apart move together.
    """
    region = problem.region
    sample = problem.sample.thinned(_ROWS)
    low, high = problem.region.hull
    is_up = torch.where(gradient != 0, gradient < 0, high - x >= x - low)
    signs = torch.where((is_up & (x < high)) | (x <= low), 1, -1)
    place = torch.arange(len(x), device=x.device) - torch.searchsorted(region.owner, region.owner)
    affordable = problem.engine.points_for(sample, PROBING.numbers_a_call) // len(_DECADES)
    axis = place % max(min(int(place.max()) + 1, affordable), 1)
    on_axis = axis == torch.arange(int(axis.max()) + 1, device=x.device)[:, None]
    steps = x.new_tensor([10.0**k for k in _DECADES])[:, None] * signs
    points = region.tidy((x + steps[:, None] * on_axis).clamp(low, high))
    moves = ((points - x) * on_axis).sum(1)
    points = torch.cat([x[None], points.flatten(0, 1)])
    distances = moves.abs()

    def by_entry(values: Tensor) -> Tensor:
        """From `[decades * axes, N]` to `[decades, D]`."""
        return values.unflatten(0, (len(_DECADES), -1))[:, axis, region.owner]

    risks = problem.risks(points, x, sample=sample) + region.total(problem.price_gradient * points)
    rise = by_entry(risks[1:] - risks[0]).nan_to_num(torch.inf, torch.inf)
    rise *= rise.abs() > problem.eps**0.5 * risks[0].abs()[region.owner]
    least, where = rise.min(0)
    descent = moves.gather(0, where[None])[0] * (least < 0)
    slopes = rise / distances
    growth = slopes[1:] / slopes[:-1]
    has_doubled = (slopes[:-2] > 0) & (growth[:-1] < 2) & (growth[1:] >= 2)
    turn = torch.where(descent != 0, descent.abs(), _first(distances[1:-1], has_doubled))
    limit = violated = torch.full_like(x, torch.inf)
    if problem.engine.has_own_limits:
        ratios = _limit_changes(problem, points, x)
        limit, violated = (
            _first(distances / r.clamp(1, 10), r >= 1) for r in map(by_entry, ratios)
        )
    return Distances(turn, limit, violated, descent)


def _limit_changes(problem: Problem, points: Tensor, x: Tensor) -> tuple[Tensor, ...]:
    """`[points - 1, N]`: the largest change of an own limit from the first point, over its size;
    and the same among the limits that the first point violates.
    """
    parts, nearer_zero = [], problem.region.clip(x / 2)[None]
    for limits in problem.limits.own(
        torch.cat([nearer_zero, points]), x, problem.sample.thinned(_ROWS)
    ):
        half, here, moved = limits.values[0], limits.values[1], limits.values[2:]
        size = here.abs() + (here - half).abs().nan_to_num(0, 0, 0)
        ratios = torch.where(size > 0, (moved - here).abs() / size, 0).nan_to_num(0)
        padded = (torch.nn.functional.pad(r, (0, 1)) for r in (ratios, ratios * (here > 0)))
        parts.append([r.amax(-1) for r in padded])
    return tuple(map(problem.engine.by_agent, zip(*parts, strict=True)))


def shared_distances(problem: Problem, x: Tensor, travel: Tensor) -> tuple[Tensor, Tensor]:
    """`limit` and `violated` of `Distances`, for the linearised shared limits and equalities.

    A row whose terms are all zero, as supply less demand at a start of zeros, gets its size from
    the `travel` that is known already.
    """
    limits, rows = problem.limits, [(x.new_zeros(1, len(x)), x.new_zeros(1))]
    if limits.equalities is not None:
        matrix, rhs = limits.equalities.matrix[0], limits.equalities.rhs[0]
        rows.append((matrix, (matrix @ x - rhs).abs()))
    if limits.shared.count:
        with torch.enable_grad():
            values = limits.shared.joint(at := x.detach().requires_grad_())
        (matrix,) = jacobian_rows(values, [at], torch.ones_like(values).diag(), limits.shared.work)
        rows.append((matrix.nan_to_num(0, 0, 0), values.detach()))
    matrix, values = map(torch.cat, zip(*rows, strict=True))
    size, drawn = values.abs() + matrix.abs() @ x.abs(), (matrix.abs() * travel).amax(1)
    is_violated = (values > size / SCALING.ratio) | ((size == 0) & (drawn > 0))
    distances = torch.where(size > 0, size, drawn)[:, None] / matrix.abs()
    distances = torch.where(distances > 0, distances, torch.inf)
    return distances.amin(0), _first(distances, is_violated[:, None])
