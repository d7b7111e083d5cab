"""The result of solving."""

from dataclasses import dataclass
from typing import Any

from torch import Tensor

from torchrisk.pickles import plain_data


@plain_data
@dataclass(repr=False)
class Solution:
    """What `solve` returns.

    - `actions[name]`, `[*action]`; `risk[name]` and `var[name]`: the agent's risk and VaR there.
      They are floats, except that `risk` holds tensors after `solve(differentiable=True)`.
    - `gap[name]`: a bound on what the agent could gain by changing its own action alone.
    - `scale[name]`: the scale of its costs. `converged` says that every `gap <= tol * scale`, and
      that all limits and equalities are met.
    - `certified`: it has converged, the gaps cover the whole of each domain, and no cost or limit
      was seen to jump, not to be convex, or to hide a term from autograd.
    - `multipliers`: the price of each shared constraint, flattened, or None without constraints.
    - `own_multipliers[name]`: those of the agent's `subject_to`, flattened; None if none has one.
    - `prices`: those of the equalities, flattened, or None without any.
    - `message`: why it stopped, and what to try.
    - `intervals[name]`, `[2, *action]`: with `bootstrap`, the ends of a 95 % interval.
    - `holdout_risk[name]`, `holdout_gap[name]`: with `holdout`, the figures on unseen samples.
    """

    # What the solver leaves for a later `start` is in a slot, so that it is no part of `vars`.
    __slots__ = ("__dict__", "__weakref__", "_trail")

    actions: dict[str, Tensor]
    risk: dict[str, Any]
    var: dict[str, float]
    gap: dict[str, float]
    scale: dict[str, float]
    converged: bool
    certified: bool
    multipliers: Tensor | None
    message: str
    intervals: dict[str, Tensor] | None = None
    holdout_risk: dict[str, float] | None = None
    holdout_gap: dict[str, float] | None = None
    own_multipliers: dict[str, Tensor] | None = None
    prices: Tensor | None = None

    def __getstate__(self) -> dict[str, Any]:
        return dict(vars(self))

    def __repr__(self) -> str:
        return f"Solution(agents={len(self.actions)}, message={self.message!r})"
