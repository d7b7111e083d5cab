"""Agents in a crowd whose steps are blocked while their rivals move on.

The rivals' moves change the arguments of such an agent's kinks, and its slacks do not follow. Its
residual then grows while mu falls, and its steps get ever shorter. Among thousands, that is sure to
happen to some. Their duals and slacks start again, at a mu as large as their residual.
"""

import torch
from torch import Tensor

from torchrisk.solving.cones.cone import Cone, by_agent
from torchrisk.solving.cones.screening import Screened
from torchrisk.solving.ipm.conditions import Conditions, Iterate

_BLOCKED, _FREE = 0.1, 0.5  # an agent's step is shorter than the one, and most are beyond the other


def with_blocked_restarted(conditions: Conditions, iterate: Iterate, lengths: Tensor) -> Iterate:
    """`lengths`, `[N + 1]`, are those that the ratio test allowed on the way to this iterate."""
    problem, functions = conditions.problem, conditions.functions
    is_coupled = conditions.steps_apart and problem.rivals is None
    if not is_coupled or lengths.median() < _FREE or iterate.error < problem.accurate_error:
        return iterate
    is_blocked = (lengths < _BLOCKED) & (iterate.residuals > iterate.mu)
    places = [k for k, term in enumerate(functions) if term.kinks and is_blocked[term.owners].any()]
    if not places:
        return iterate
    mu = min(float(iterate.residuals[is_blocked].median()), 1)

    def cones(k: int) -> list[Cone]:
        mine = iterate.cones[k]
        if k not in places:
            return list(mine)
        pairs = zip(functions[k].start(iterate.x, mu), mine, strict=True)
        return [_mixed(is_blocked[functions[k].owners], *pair) for pair in pairs]

    return conditions.at(iterate.z, conditions.by_term(cones))


def _mixed(is_new: Tensor, new: Cone, old: Cone) -> Cone:
    if isinstance(new, Screened):  # a pilot has other rows
        return old
    pairs = zip(new.state, old.state, strict=True)
    return old.with_state([torch.where(by_agent(is_new, a), a, b) for a, b in pairs])
