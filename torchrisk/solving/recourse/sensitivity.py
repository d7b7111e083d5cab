"""Gradients through an equilibrium with recourse, by the implicit function theorem.

The conditions are evaluated once more, in the graph of the user's parameters. One Newton step on
their change, whose value is zero, then has the derivatives of the answer.
"""

import copy
from typing import Any

import torch
from torch import Tensor

from torchrisk.engine import attached_table, pull_backs, row_graphers
from torchrisk.errors import TorchriskError
from torchrisk.risk.tail import column
from torchrisk.solving.recourse.newton import RowNewton
from torchrisk.solving.recourse.search import Found
from torchrisk.solving.settings import GRADIENTS
from torchrisk.tensors import as_float, change_of, is_tracked
from torchrisk.terminal import warn

_NOT_ISOLATED = (
    "this gradient has no meaning: the equilibrium is not isolated, and what is being "
    "differentiated differs between the equilibria nearby"
)


class _FirstOrderOnly(torch.autograd.Function):
    """The identity, which warns of `doubt` in the backward pass, and refuses a second one."""

    @staticmethod
    def forward(ctx: Any, x: Tensor, doubt: str) -> Tensor:
        ctx.doubt = doubt
        return x.clone()

    @staticmethod
    def backward(ctx: Any, seed: Tensor) -> tuple[Tensor, None]:
        if torch.is_grad_enabled():
            raise TorchriskError(
                "solve has no second derivative, so create_graph=True cannot pass through it; take "
                "differences of its first derivatives instead"
            )
        if ctx.doubt:
            warn(f"this gradient may be wrong. {ctx.doubt}")
        return seed, None


def _weights_by_alpha(found: Found) -> Tensor:
    """`[N, n]`: zeros with the weights' derivatives in alpha, which moves some onto the VaR."""
    (conditions, iterate, _), measures = found, found.conditions.problem.measures
    if any(hasattr(risk, "_tracked_weight") for risk in measures.risks):
        raise TorchriskError("gradients do not reach the weight of a MeanCVaR; detach it")
    if not is_tracked(given := [risk.alpha for risk in measures.risks]):
        return torch.zeros_like(iterate.costs)
    alpha = as_float("alpha", given).to(iterate.costs)[:, None]
    # At an alpha of 1 the tail is everything, and the VaR is the least cost.
    moved = torch.zeros_like(iterate.costs).scatter_(1, iterate.costs.argmin(1, True), 1.0)
    moved -= conditions.problem.p
    for tail in iterate.cones[-1]:
        moved[conditions.risks.owners] = (tail.shares - tail.dual)[:, 0]  # type: ignore[attr-defined]
    return column(measures.share, moved) * moved * change_of(alpha) / alpha.detach()


def changes(found: Found, held_out: bool, doubt: str) -> tuple[Tensor, Tensor, list[Tensor]]:
    """Zeros with the derivatives of the entries, the risks, and each source's multipliers."""
    conditions, iterate, _ = found
    problem, region, x = conditions.problem, conditions.region, iterate.x
    newton = RowNewton(conditions, iterate, problem.eps**GRADIENTS.regularization_power)
    offsets = [[0 * cones[j].dual for j in explicit] for cones, explicit in newton.explicit_cones()]
    gradient, tapes = torch.zeros_like(x, requires_grad=True) + 0, []
    with problem.engine.attached():
        sources = row_graphers(
            problem.engine, attached_table(problem.engine, problem.table, held_out)
        )
        for k, (term, source) in enumerate(zip(conditions.functions, sources, strict=True)):
            twin = copy.copy(term)
            twin.function = term.function.attached(source)
            tapes.append(tape := twin.at(x, iterate.cones[k]).tape)
            gradient = gradient.index_add(
                0, term.columns.flatten(), change_of(tape.gradient).flatten()
            )
            offsets[k] = [change_of(tape.arguments[-1])] if term.has_limits else []
    for _, changes in region.row_changes(range(region.count)):
        if any(limit.rhs.requires_grad or limit.matrix.requires_grad for limit in changes):
            raise TorchriskError(
                "in a game with recourse, gradients reach a domain's bounds but not its other "
                "arguments; state those in subject_to"
            )
    if (bounds := conditions.bounds) is not None:
        moves = (move.repeat(problem.rows) for move in region.box_changes()[:2])
        force = bounds.force_of_moving(conditions.cones_of(iterate, bounds)[0], *moves)
        gradient = gradient.index_add(0, bounds.columns.flatten(), force.flatten())
    costs, weights = (
        problem.by_agent([change_of(tape.costs) for tape in tapes]),
        _weights_by_alpha(found),
    )
    gradient = gradient + conditions.force_of_weights(iterate, weights).flatten()
    asked = [0.0]
    gradient.register_hook(lambda seed: _warn_if_singular(seed, asked, conditions))
    tails = [costs[conditions.risks.owners, None]][: len(iterate.cones[-1])]
    dx, duals, _ = newton.solve(-gradient, offsets, tails, 0.0)
    dx = _FirstOrderOnly.apply(dx, doubt)
    dx.register_hook(lambda seed: asked.append(float((seed * conditions.length).abs().sum())))
    through_actions = []
    for source, tape in zip(sources, tapes, strict=True):
        own, *read = pull_backs([tape.costs], None, tape.leaves)
        moved = (own * dx.flatten()[source.columns]).sum(1)
        through_actions.append(
            sum(((v * dx.repeat_interleave(len(source.members), 0)).sum(1) for v in read), moved)
        )
    costs = costs + problem.by_agent(through_actions)
    risks = (iterate.weights * costs + weights * iterate.costs).sum(1)
    return dx, risks, [mine[0] if mine else x.new_zeros(()) for mine in duals[: len(sources)]]


def _warn_if_singular(seed: Tensor, asked: list[float], conditions: Any) -> None:
    """`seed` is the transposed solve's answer to a right side of the size `asked[-1]`."""
    problem = conditions.problem
    units = conditions.gradient_unit[problem.unknown].flatten()
    amplification = float((seed * units).abs().max()) * problem.eps**GRADIENTS.isolated_power
    if asked[-1] and not amplification <= asked[-1]:
        warn(_NOT_ISOLATED)
