"""The loss wrapper that turns an agent's costs into the VaR-masked gradient."""

from contextlib import suppress
from typing import Any

import torch
from torch import Tensor, nn

from torchrisk.errors import TorchriskError, about
from torchrisk.labels import aligned, axes_of
from torchrisk.model.agent import CUT_OFF, Agent, as_costs, has_limits
from torchrisk.model.others import Others
from torchrisk.tensors import as_float


class TailLoss(nn.Module):
    """An agent's estimated risk, as a loss for a plain PyTorch loop.

    `backward()` adds `sum_k w_k grad J_k` to `agent.action.grad`, with the risk measure's weights
    held constant. Nothing else gets a gradient: no rival, and no submodule of the agent.
    """

    def __init__(self, agent: Agent) -> None:
        super().__init__()
        if not isinstance(agent, Agent):
            raise TorchriskError(f"TailLoss wraps one Agent, got {type(agent).__name__}")
        if has_limits(agent):
            raise TorchriskError(
                f"{type(agent).__name__} has limits of its own, which a loss and a projection "
                "cannot honour; use solve, or state linear limits as a Polytope"
            )
        self.agent = agent

    def _label(self) -> str:
        return getattr(self.agent, "_name", type(self.agent).__name__)

    def _samples(self, xi: Any) -> Tensor:
        action = self.agent.action
        if xi is None and self.agent.noise is None:
            return action.new_zeros(1)
        have, columns = axes_of(xi)[1:], getattr(self.agent.noise, "columns", None)
        xi = xi if isinstance(xi, Tensor) else as_float("xi", xi)
        xi = aligned("xi", xi, have, (columns and tuple(columns),), "the scenarios' columns")
        if xi.ndim == 0 or len(xi) == 0:
            raise TorchriskError(f"xi must have shape [n, *event], n >= 1, got {list(xi.shape)}")
        # Otherwise float32 samples would pull a scalar float64 action down to float32.
        return xi.to(action) if xi.is_floating_point() else xi.to(action.device)

    def _costs(self, others: Others, xi: Tensor) -> Tensor:
        costs = self.agent(self.agent.action.clone(), others, xi.clone())  # its own to change
        if self.agent.noise is None and isinstance(costs, Tensor) and costs.ndim == 0:
            return costs[None]
        return as_costs(costs, len(xi))

    def _gradient(self, output: Tensor) -> Tensor:
        gradient = None
        if output.requires_grad:
            (gradient,) = torch.autograd.grad(output, self.agent.action, allow_unused=True)
        if gradient is None:
            raise TorchriskError(CUT_OFF)
        return gradient

    def forward(self, others: Others, xi: Any = None, probabilities: Any = None) -> Tensor:
        """The risk of the costs on the samples `xi`, `[n, *event]`, as one number."""
        action, risk = self.agent.action, self.agent.risk
        with about(self._label()):
            given = () if probabilities is None else (probabilities,)
            if have := axes_of(probabilities):
                p = as_float("probabilities", probabilities)
                given = (aligned("probabilities", p, have, axes_of(xi)[:1], "the rows"),)
            costs = self._costs(others, self._samples(xi))
            if not bool(costs.isfinite().all()):
                raise TorchriskError("a cost is NaN or infinite")
            value = risk(costs.detach(), *given).detach()
            if not (torch.is_grad_enabled() and action.requires_grad):
                return value
            weights = risk.weights(costs.detach(), *given).detach()
            gradient = self._gradient((weights * costs).sum())
        return value + (gradient * (action - action.detach())).sum()

    def per_sample_gradients(self, others: Others, xi: Any = None) -> Tensor:
        """`grad J(x, xi_k)` for each row, `[n, *action]`. Training never builds this."""
        action = self.agent.action
        with about(self._label()), torch.enable_grad():
            xi = self._samples(xi)
            costs = self._costs(others, xi)
            if not costs.requires_grad:
                raise TorchriskError(CUT_OFF)
            # The product `v -> sum_k v_k grad J_k` is linear, so its derivatives in v are the
            # Jacobian's columns: one pass for each entry of the action, and none for each row.
            v = (2 + torch.arange(len(costs), device="cpu").to(costs).sin()).requires_grad_()
            (product,) = torch.autograd.grad(costs, action, v, create_graph=True, allow_unused=True)
            if product is None:
                raise TorchriskError(CUT_OFF)
            entries = product.flatten()
            with suppress(RuntimeError):
                found = torch.stack(
                    [torch.autograd.grad(e, v, retain_graph=True)[0] for e in entries]
                )
                # An operation without a second derivative raises, or silently leaves out its part.
                rounding = 1e3 * torch.finfo(found.dtype).eps * (found.abs() @ v)
                if bool(((found @ v - entries).abs() <= rounding).all()):
                    return found.T.reshape(len(costs), *action.shape)
            return torch.stack([self._gradient(self._costs(others, xi)[k]) for k in range(len(v))])
