"""An agent: an action, where it may lie, a random cost and an attitude to risk."""

from collections.abc import Callable, Mapping
from dataclasses import replace
from typing import Any

import torch
from torch import Tensor, nn
from torch.distributions import Distribution

from torchrisk.actions.structure import Structure
from torchrisk.domains.base import Domain
from torchrisk.errors import TorchriskError
from torchrisk.labels import Axes, aligned, are_unrelated, merged
from torchrisk.model.action import as_action, columns_for
from torchrisk.model.others import Others
from torchrisk.noise.process import Process, source_of
from torchrisk.noise.scenarios import Noise, Replay, Scenarios
from torchrisk.risk.base import RiskMeasure, require_valid
from torchrisk.risk.by_row import on_fixed_rows
from torchrisk.risk.measures import CVaR
from torchrisk.tensors import as_float


class Agent(nn.Module):
    """A player that minimises the risk of its cost. Subclass it and define `forward`.

    `action` is the starting point, of any shape; it becomes the parameter `agent.action`, in
    float64 unless it is a floating tensor. It may also be an `nn.Module`, whose trainable
    parameters are then the decision; a `Recourse`; or a dict of named parts of any of these kinds.
    `solve` and `learn` decide `action` alone, and other parameters stay fixed. `risk` defaults to
    the mean.

    Without a `domain` the action is free. For named parts, or a module's parameters, `domain` is a
    dict by their names, and those that it leaves out are free; or it is one domain for all entries.
    A start or a bound that is a pandas object is matched by its labels to the scenarios' columns.
    """

    _axes: Axes = ()
    _is_market = False

    def __init__(
        self,
        action: Any,
        domain: Domain | Mapping[str, Any] | None = None,
        noise: Noise | Process = None,
        risk: RiskMeasure | None = None,
    ) -> None:
        super().__init__()
        self.action, self.domain, self._axes = as_action(action, domain, noise)
        self.noise: Any = noise
        self.risk = CVaR(1.0) if risk is None else risk

    def forward(self, x: Any, others: Others, xi: Tensor) -> Tensor:
        """The cost `J(x, x_-i, xi)` of one action `x`: `[n]`, for `xi` of shape `[n, *event]`."""
        raise TorchriskError(f"{type(self).__name__} must define forward(self, x, others, xi)")

    def subject_to(self, x: Any, others: Others, xi: Tensor) -> Any:
        """The agent's own limits, convex in `x`: values that must be at most 0. Optional.

        They are a tensor, or a list or dict of tensors. They may read the rivals, and the whole
        sample `xi`, as in `tr.cvar(-xi @ x, 0.05) - 0.02`. An item `tr.Equal(left, right)` is an
        equality.
        """
        return []

    def true_var(self, x: Any, others: Others) -> Tensor:
        """The exact VaR of the cost at `x`. Optional: only `UnbiasedFirstOrder` calls it."""
        raise TorchriskError(
            f"the unbiased learner needs the true VaR: add to {type(self).__name__} a method "
            "true_var(self, x, others) that returns the 1 - alpha quantile of its cost at x, "
            "or use FirstOrder, which estimates it"
        )


def has_limits(agent: Agent) -> bool:
    return type(agent).subject_to is not Agent.subject_to


def notes_on(agent: Agent) -> list[str]:
    """What a user may have meant otherwise, for a printed result."""
    notes = []
    if isinstance(agent.action, Tensor) and are_unrelated(
        agent._axes, columns_for(agent.noise, agent.action)
    ):
        notes.append(
            "the start's labels share nothing with the scenarios' columns, so the action keeps "
            "its own, and its entries are not matched to the columns"
        )
    if len(agent._parameters) + len(agent._modules) > 2:  # beside the action and the risk
        decided = set(map(id, action_tensors(agent)))
        fixed = [n for n, p in agent.named_parameters() if id(p) not in decided and p.requires_grad]
        if fixed := [name for name in fixed if not name.startswith("risk.")]:
            shown = ", ".join(fixed[:6]) + (", ..." if len(fixed) > 6 else "")
            notes.append(
                f"the parameters {shown} were held "
                "fixed, since only `action` is decided; to make them decisions, pass them, or "
                "their module, as `action` or as a part of it, and use x in forward"
            )
    return notes


def entry_axes(agent: Agent) -> Axes:
    """The labels of the action's entries. Parts that were set later must be in their order."""
    if not isinstance(agent.action, Tensor):
        return ()
    axes = columns_for(agent.noise, agent.action, agent._axes)
    for what, given in (("start", agent._axes), ("domain", getattr(agent.domain, "_axes", ()))):
        if given and axes:
            places = torch.arange(agent.action.numel(), device="cpu").reshape(agent.action.shape)
            if not torch.equal(aligned(f"its {what}", places, given, axes, "its entries"), places):
                raise TorchriskError(
                    f"the labels of its {what} are in another order than its entries; pass the "
                    "start, the domain and the noise to __init__ together"
                )
        axes = merged(axes, given)
    return axes


def structure_of(agent: Agent, rows: int = 1) -> Structure:
    structure = Structure.of(agent.action, entry_axes(agent), rows)
    return replace(structure, is_market=True) if agent._is_market else structure


def action_tensors(agent: Agent) -> list[Tensor]:
    """The parameters that make up its action, in the order of the entries."""
    action = agent.action
    return [action] if isinstance(action, Tensor) else Structure.of(action).tensors(action)


def check_parts(agent: Any) -> None:
    """Raise unless `agent` is an agent whose parts are of the right kinds."""
    if not isinstance(agent, Agent):
        raise TorchriskError(f"expected a torchrisk.Agent, got {type(agent).__name__}")
    if "_parameters" not in vars(agent):
        raise TorchriskError("its __init__ must call super().__init__(action, domain, noise, risk)")
    expected = {
        "domain": ((Domain, Mapping, type(None)), "a Domain such as Box(0, 1)"),
        "risk": (RiskMeasure, "a RiskMeasure such as CVaR(0.05)"),
        "noise": (
            (Distribution, Scenarios, Replay, Process, type(None)),
            "a torch distribution, Scenarios(values), Replay(values), a Process or None",
        ),
    }
    for part, (kinds, words) in expected.items():
        if not isinstance(getattr(agent, part), kinds):  # type: ignore[arg-type]
            raise TorchriskError(f"{part} must be {words}, got {getattr(agent, part)!r:.80}")
    if isinstance(noise := source_of(agent.noise), Scenarios):
        noise._check_probabilities()
    require_valid(agent.risk)
    if isinstance(noise, Distribution) and (by_row := on_fixed_rows(agent.risk)):
        measure = by_row[0][1]
        raise TorchriskError(
            f"its {type(measure).__name__} has {measure._argument} for each row, and its noise is "
            "a distribution, which has no fixed rows; put a sample of it into Scenarios"
        )
    tensors = action_tensors(agent)
    if any(tensor.numel() == 0 for tensor in tensors):
        subject = "a part of the action" if len(tensors) > 1 else "the action"
        raise TorchriskError(f"{subject} has no entries")
    if len(set(map(id, tensors))) < len(tensors):
        raise TorchriskError(
            "two parts of its action share a parameter; put both in one module, where they may"
        )
    entry_axes(agent)


def as_costs(result: Any, n: int) -> Tensor:
    """What `forward` returned for n samples, as `[n]`."""
    if isinstance(result, Tensor) and result.shape == (n,):
        return result
    if isinstance(result, Tensor):
        if result.numel() == 1 and n == 1:
            return result.reshape(1)
        shape = list(result.shape)
    else:
        try:  # a simulator may answer in NumPy or with a number
            return as_costs(torch.as_tensor(result, dtype=torch.float64, device="cpu"), n)
        except (TypeError, RuntimeError):
            raise TorchriskError(
                f"forward must return a tensor of costs, got {type(result).__name__}"
            ) from None
    hint = "sum over the action's entries, so that one number is left for each row"
    if shape == [n, n]:
        hint = "this comes from broadcasting [n, 1] against [n]: use xi[:, 0] or .squeeze(-1)"
    elif shape == [n, 1]:
        hint = "drop the last dimension with .squeeze(-1)"
    elif result.numel() == 1:
        hint = (
            "do not average over xi; for a cost without noise, pass noise=None, "
            "and give Live None as its observation"
        )
    raise TorchriskError(
        f"forward must return one cost for each row of xi, shape [n] = [{n}], got {shape}; {hint}"
    )


#: `(agent, x, others, xi, *extras)` to a tensor, for one agent in one trial. `x` is a tensor, which
#: `others._own.bind` turns into the action that users' code gets.
Method = Callable[..., Tensor]


def cost(agent: Agent, x: Tensor, others: Others, xi: Tensor) -> Tensor:
    costs = agent(others._own.bind(x), others, xi)
    if len(xi) > 1 and isinstance(costs, Tensor) and costs.numel() == 1 and agent.noise is None:
        costs = costs.reshape(1).expand(len(xi))  # with recourse, it gets a zero for each row
    return as_costs(costs, len(xi)).to(x)


def true_var(agent: Agent, x: Tensor, others: Others, xi: Tensor) -> Tensor:
    var = as_float("the result of true_var", agent.true_var(others._own.bind(x), others))
    if var.numel() != 1:
        raise TorchriskError(f"true_var must return one number, got shape {list(var.shape)}")
    return var.reshape(1).to(x)


CUT_OFF = (
    "its cost is cut off from autograd: it does not depend on x through torch operations. Look for "
    ".item(), .detach(), NumPy or torch.tensor(...) on the way from x, or use the zeroth-order "
    "learner, which needs no gradient"
)
JUMPS = "jumps, as a comparison, a sign or a rounding does"
HIDDEN = (
    "changes in a way that autograd does not see; look for .detach(), .item(), NumPy or a wrong "
    "backward"
)
NO_RECOURSE = (
    "it has a Recourse, which is one decision for each row of a fixed table, and the learners "
    "take no such table. Use solve; or to learn a decision that depends on the noise, make the "
    "action an nn.Module, and call it on xi"
)
