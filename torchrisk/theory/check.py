"""Whether the paper's assumptions hold for a game, as far as sampled points can tell."""

from typing import Any

import torch
from scipy import sparse
from torch import Tensor

from torchrisk.errors import whole_number
from torchrisk.model.game import Game
from torchrisk.noise.seeds import generator, normal
from torchrisk.solving.certify.curvature import least_curved
from torchrisk.solving.certify.premises import Premises
from torchrisk.solving.gap import engine_for
from torchrisk.solving.problem.problem import Problem
from torchrisk.solving.problem.samples import Samples
from torchrisk.solving.settings import PROBING
from torchrisk.theory.report import Finding, Report

_NEWTON_SIZE = 500  # the most entries for which Jacobians point out the worst directions
_ROUNDING = 1e-2  # the relative step of their differences, over which kinks are rounded


def check(
    game: Game,
    *,
    points: int = 16,
    samples: int | None = None,
    seed: int = 0,
    episode: int | None = None,
) -> Report:
    """Examine the paper's assumptions at `points` random joint actions, and as many corners.

    An unbounded domain is examined within four times the start's size. `samples` and `episode` are
    as for `solve`.
    """
    problem = Problem(*Samples(engine_for(game, episode=episode), samples, seed).seen)
    engine = problem.engine
    centre = problem.region.centre(engine.start, _sizes(problem, engine.start))
    problem.require_finite(engine.start.lerp(centre, _ROUNDING), "the start")
    inside, corners = _points(problem, whole_number("points", points, 2), seed)
    found = [_curvatures(problem, x) or (None, None) for x in inside]
    jacobians, directions = (list(parts) for parts in zip(*found, strict=True))
    return Report(
        _convexity(problem, inside, directions),
        _split(problem, inside),
        _gradient_bound(problem, torch.cat([inside, corners])),
        _atoms(problem, inside),
        _monotonicity(problem, inside, jacobians),
    )


def _sizes(problem: Problem, x: Tensor) -> Tensor:
    """The size of each entry of `x`, and 1 (or its range) for an entry that is zero."""
    size, widths = problem.region.entry_sizes(x), problem.region.widths
    return torch.where(size > 0, size, 1).minimum(torch.where(widths > 0, widths, 1))


def _points(problem: Problem, count: int, seed: int) -> tuple[Tensor, Tensor]:
    region, start, source = problem.region, problem.engine.start, generator(seed, "check")
    g = normal(source, 3, count, len(start)).to(start)
    g[0, 0], g[0, 1] = 1, -1
    reach = 4 * _sizes(problem, start)
    corners, opposite = region.vertex(g[0], start, reach), region.vertex(-g[0], start, reach)
    corners, opposite = region.retract(corners), region.retract(opposite)
    shares = torch.special.ndtr(g[1])
    first = torch.searchsorted(region.owner, region.owner)
    shares = torch.where(region.separate, shares, shares[:, first])
    tree = problem.engine.tree
    between = torch.lerp(corners, opposite, shares[:, tree.entry[tree.variable]])
    return torch.lerp(between, (corners + opposite).mean(0) / 2, 0.1), corners


def _curvatures(problem: Problem, x: Tensor) -> tuple[Tensor, Tensor] | None:
    """The Jacobian of the agents' gradients, and each agent's direction of least curvature."""
    if len(x) > _NEWTON_SIZE:
        return None
    engine, sample, sizes = problem.engine, problem.subsample, _sizes(problem, x)
    points = problem.region.clip(x + _ROUNDING * torch.cat([sizes.diag(), -sizes.diag()]))
    slopes = [
        engine.gradient(lambda costs: (costs.exact().weights,), some, some, sample)[0]
        for some in points.split(engine.points_for(sample, PROBING.numbers_a_call))
    ]
    above, below = torch.cat(slopes).chunk(2)
    steps = (points[: len(x)] - points[len(x) :]).diagonal()
    matrix = ((above - below).T / steps).nan_to_num(0, 0, 0)
    copies = sparse.eye_array(len(engine.tree.entry), format="csr")[engine.tree.variable]
    in_variables = copies.T @ sparse.csr_array(matrix.cpu().numpy()) @ copies
    return matrix, least_curved(problem, in_variables, sizes)


def _plain(problem: Problem, x: Tensor) -> dict[str, Any]:
    def listed(action: Any) -> Any:
        if isinstance(action, dict):
            return {name: listed(part) for name, part in action.items()}
        return action.tolist()

    return listed(problem.engine.layout.unpack(x))


def _brief(x: Tensor) -> str:
    entries = ", ".join(f"{v:.4g}" for v in x[:6].tolist())
    return f"({entries}, ...)" if len(x) > 6 else f"({entries})"


def _convexity(problem: Problem, inside: Tensor, directions: list[Tensor | None]) -> Finding:
    for x, direction in zip(inside, directions, strict=True):
        flaw = Premises(problem, x, _sizes(problem, x)).flaw({}, direction)
        if flaw is not None:
            name = problem.engine.layout.name_of(flaw.owner)
            witness = {
                "agent": name,
                "between": flaw.between.tolist(),
                "actions": _plain(problem, x),
            }
            return Finding(False, flaw.depth, str(flaw), witness)
    return Finding(True, 0.0, "every cost is convex in the agent's own action, as autograd sees it")


def _split(problem: Problem, inside: Tensor) -> Finding:
    """If J = f(x_i, xi) + g(x), a move by the rivals changes every sample's cost alike."""
    for x, y in zip(inside[:, None], inside.roll(1, 0)[:, None], strict=True):
        both = (problem.engine.costs(x, joint, problem.subsample) for joint in (x, y))
        for costs, moved in zip(*both, strict=True):
            here, there = costs.values[0], moved.values[0]
            change = (there - here).nan_to_num(0, 0, 0)
            uneven = change.amax(-1) - change.amin(-1)
            rounding = 1e-9 * (here.abs() + there.abs()).amax(-1)
            for a in (uneven > rounding).nonzero()[:1, 0].tolist():
                name = problem.engine.layout.name_of(costs.members[a])
                message = (
                    f"agent {name!r}: its rivals change what the noise does (Assumption "
                    f"1): moving them from {_brief(x[0])} to {_brief(y[0])} changes its costs by "
                    f"amounts that differ by {uneven[a]:.3g}"
                )
                witness = {"actions": _plain(problem, x[0]), "rivals": _plain(problem, y[0])}
                return Finding(False, float(uneven[a]), message, witness | {"agent": name})
    return Finding(True, 0.0, "every cost is f(own action, noise) + g(actions) (Assumption 1)")


def _gradient_bound(problem: Problem, points: Tensor) -> Finding:
    engine, largest, witness = problem.engine, -1.0, {}
    for x in points:
        lengths = engine.steepest(x, problem.sample)
        if float(lengths.max()) > largest:
            largest, name = float(lengths.max()), engine.layout.name_of(int(lengths.argmax()))
            witness = {"agent": name, "actions": _plain(problem, x)}
    if largest == torch.inf:
        message = f"agent {witness['agent']!r}: its gradient is not finite at some feasible actions"
        return Finding(False, largest, message, witness)
    message = f"B is at least {largest:.4g} (Assumption 2)"
    for i in problem.region.diameters.isinf().nonzero()[:1, 0].tolist():
        message += f", but the domain of agent {engine.layout.name_of(i)!r} has no finite diameter"
        return Finding(False, largest, message, witness)
    return Finding(True, largest, f"{message}, and D is {problem.region.diameters.max():.4g}")


def _atoms(problem: Problem, inside: Tensor) -> Finding:
    heaviest = 0.0
    for x in inside[:, None]:
        for found in (c for c in problem.engine.costs(x, x, problem.sample) if c.noisy):
            costs, order = found.values[0].sort()
            n = costs.shape[1]
            needs_var = (
                torch.as_tensor(found.measures.alpha, device=x.device).expand(len(costs)) < 1
            )
            p = torch.full_like(costs, 1 / n) if found.p is None else found.p.expand_as(costs)
            runs = torch.nn.functional.pad((costs.diff() > 0).cumsum(-1), (1, 0))
            masses = torch.zeros_like(p).scatter_add_(-1, runs, p.gather(-1, order))
            masses *= needs_var.to(masses)[:, None]
            a, run = divmod(int(masses.argmax()), n)
            mass = float(masses[a, run])
            heaviest = max(heaviest, mass)
            # Each point of a drawn sample has the mass 1 / n, and a few may tie by chance.
            by_chance = 0 if problem.engine.has_table(found.key) else 3 / n
            if mass > max(0.01, by_chance):
                name = problem.engine.layout.name_of(found.members[a])
                value = float(costs[a, runs[a] == run][0])
                message = (
                    f"agent {name!r}: at {_brief(x[0])} its cost is exactly {value:.6g} "
                    f"with probability {mass:.3g}, so it has no density (Assumption 3)"
                )
                witness = {"agent": name, "actions": _plain(problem, x[0]), "cost": value}
                return Finding(False, mass, message, witness)
    return Finding(
        True, heaviest, "no cost of a risk-averse agent has an atom above 1 % (Assumption 3)"
    )


def _monotonicity(problem: Problem, inside: Tensor, jacobians: list[Tensor | None]) -> Finding:
    """The least `<F(x) - F(y), x - y> / |x - y|²`, over random pairs and the worst directions."""
    region, pairs = problem.region, list(zip(inside, inside.roll(1, 0), strict=True))
    reach = (inside - inside.roll(1, 0)).norm(dim=1).median() / 8
    for x, jacobian in zip(inside, jacobians, strict=True):
        if jacobian is not None:
            free = region.along(torch.ones_like(x).diag())
            matrix = free @ (jacobian + jacobian.T) @ free
            matrix += (1 + matrix.norm()) * (torch.ones_like(x).diag() - free)
            v = reach * torch.linalg.eigh(matrix)[1][:, 0]
            # Shortened rather than projected, which would turn it from the worst direction.
            steps = (v / 2**k for k in range(5))
            v = next((s for s in steps if not region.outside(torch.stack([x - s, x + s])).any()), v)
            pairs.append((region.project(x - v), region.project(x + v)))
    layout = problem.engine.layout
    for k in (k for k, structure in enumerate(layout.structures) if structure.is_market):
        is_price = region.owner == layout.firsts[k]  # a market's own cost has no curvature
        pairs.append((inside[0], torch.where(is_price, inside[1], inside[0])))
    change = [(problem.gradient(x) - problem.gradient(y)) @ (x - y) for x, y in pairs]
    ratios = torch.stack(change) / torch.stack([(x - y) @ (x - y) for x, y in pairs])
    ratios = ratios.nan_to_num(torch.inf, torch.inf)
    m, (x, y) = float(ratios.min()), pairs[int(ratios.argmin())]
    noise = 0.01 * float(ratios[: len(inside)].abs().median()) + 1e-12 * float(change[0].abs())
    if m > noise or m == torch.inf:
        return Finding(
            True, m, f"the risk-averse game is strongly monotone, with m at most {m:.4g}"
        )
    kind = "not monotone" if m < -noise else "not strongly monotone"
    message = (
        f"m is {m:.3g} between {_brief(x)} and {_brief(y)}: the risk-averse game is {kind}, so it "
        "may have many equilibria, and learning may not converge"
    )
    return Finding(False, m, message, {"between": [_plain(problem, x), _plain(problem, y)]})
