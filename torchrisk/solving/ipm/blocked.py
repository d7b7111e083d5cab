"""Agents in a crowd whose steps are blocked while their rivals move on.

The rivals' moves change the arguments of such an agent's kinks, and its slacks do not follow. Its
residual then grows while mu falls, and its steps get ever shorter. Among thousands, that is sure to
happen to some. So the line search overlooks them, and their duals and slacks start again, at a mu
as large as their residual.
"""

import torch
from torch import Tensor

from torchrisk.solving.cones.cone import Cone, by_agent
from torchrisk.solving.cones.screening import Screened
from torchrisk.solving.ipm.conditions import Conditions, Iterate

_BLOCKED, _FREE = 0.1, 0.5  # an agent's step is shorter than the one, and most are beyond the other
_FEW, _WORSE = 0.01, 10.0  # this share of the agents may get a residual so many times the largest
#: New duals change an agent's gradient by about its unit, which pays only from such a residual.
_RESTART = 0.02


def blocked_agents(conditions: Conditions, iterate: Iterate, lengths: Tensor) -> Tensor | None:
    """`[N + 1]`: those with kinks whose step `lengths` are short, while most others' are long.

    It is None if there are none.
    """
    problem = conditions.problem
    is_crowd = conditions.steps_apart and problem.rivals is None
    if not is_crowd or lengths.median() < _FREE or iterate.error < problem.accurate_error:
        return None
    has_kinks = torch.zeros_like(lengths, dtype=torch.bool)
    for term in conditions.functions:
        has_kinks[term.owners] = bool(term.kinks)
    is_blocked = has_kinks & (lengths < _BLOCKED)
    return is_blocked if bool(is_blocked.any()) else None


def most_have_gained(iterate: Iterate, trial: Iterate) -> bool:
    """Whether the residual has fallen, but for a few agents', and theirs is not far larger."""
    count = max(int(_FEW * len(trial.residuals)), 1)
    before, after = (v.residuals.sort().values for v in (iterate, trial))
    return bool(after[:-count].norm() < before[:-count].norm() and after[-1] < _WORSE * before[-1])


def restarted(conditions: Conditions, iterate: Iterate, is_blocked: Tensor) -> Iterate:
    """With new duals and slacks for those of the blocked agents whose residual is large."""
    functions = conditions.functions
    is_blocked = is_blocked & (iterate.residuals > max(iterate.mu, _RESTART))
    places = [k for k, term in enumerate(functions) if is_blocked[term.owners].any()]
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
