"""The loss wrapper that turns an agent's costs into the VaR-masked gradient."""

from collections.abc import Sequence
from contextlib import suppress
from typing import Any

import torch
from torch import Tensor, nn

from torchrisk.actions.rules import require_pure
from torchrisk.actions.structure import Structure
from torchrisk.errors import TorchriskError, about
from torchrisk.labels import aligned, axes_of
from torchrisk.model.agent import CUT_OFF, NO_RECOURSE, Agent, as_costs, has_limits
from torchrisk.model.others import Others
from torchrisk.tensors import as_float


class TailLoss(nn.Module):
    """An agent's estimated risk, as a loss for a plain PyTorch loop.

    `backward()` adds `sum_k w_k grad J_k` to the `grad` of the agent's action, with the risk
    measure's weights held constant. Nothing else gets a gradient: no rival, and no other submodule.
    """

    def __init__(self, agent: Agent) -> None:
        super().__init__()
        if not isinstance(agent, Agent):
            raise TorchriskError(f"TailLoss wraps one Agent, got {type(agent).__name__}")
        if Structure.of(agent.action).has_recourse:
            raise TorchriskError(f"{type(agent).__name__}: {NO_RECOURSE}")
        if has_limits(agent):
            raise TorchriskError(
                f"{type(agent).__name__} has limits of its own, which a loss and a projection "
                "cannot honour; use solve or learn, or state linear limits as a Polytope"
            )
        self.agent = agent

    def _label(self) -> str:
        return getattr(self.agent, "_name", type(self.agent).__name__)

    def _action(self) -> tuple[Structure, list[Tensor], Tensor]:
        """Its structure, its parameters, and those as one tensor in their graph."""
        action = self.agent.action
        if isinstance(action, nn.Module):
            require_pure(action)
        structure = Structure.of(action)
        return structure, structure.tensors(action), structure.joined(action)

    def _samples(self, xi: Any, action: Tensor) -> Tensor:
        if xi is None and self.agent.noise is None:
            return action.new_zeros(1)
        have, columns = axes_of(xi)[1:], getattr(self.agent.noise, "columns", None)
        xi = xi if isinstance(xi, Tensor) else as_float("xi", xi)
        xi = aligned("xi", xi, have, (columns and tuple(columns),), "the scenarios' columns")
        if xi.ndim == 0 or len(xi) == 0:
            raise TorchriskError(f"xi must have shape [n, *event], n >= 1, got {list(xi.shape)}")
        # Otherwise float32 samples would pull a scalar float64 action down to float32.
        return xi.to(action) if xi.is_floating_point() else xi.to(action.device)

    def _costs(self, x: Any, others: Others, xi: Tensor) -> Tensor:
        costs = self.agent(x, others, xi.clone())  # its own to change
        if self.agent.noise is None and isinstance(costs, Tensor) and costs.ndim == 0:
            return costs[None]
        return as_costs(costs, len(xi))

    @staticmethod
    def _gradient(output: Tensor, parameters: list[Tensor], **options: Any) -> Tensor:
        """As one vector."""
        gradients: Sequence[Tensor | None] = []
        if output.requires_grad:
            gradients = torch.autograd.grad(output, parameters, allow_unused=True, **options)
        if all(gradient is None for gradient in gradients):
            raise TorchriskError(CUT_OFF)
        pairs = zip(gradients, parameters, strict=True)
        return torch.cat([(torch.zeros_like(p) if g is None else g).flatten() for g, p in pairs])

    def forward(self, others: Others, xi: Any = None, probabilities: Any = None) -> Tensor:
        """The risk of the costs on the samples `xi`, `[n, *event]`, as one number."""
        risk = self.agent.risk
        with about(self._label()):
            structure, parameters, action = self._action()
            given = () if probabilities is None else (probabilities,)
            if have := axes_of(probabilities):
                p = as_float("probabilities", probabilities)
                given = (aligned("probabilities", p, have, axes_of(xi)[:1], "the rows"),)
            costs = self._costs(structure.bind(action.clone()), others, self._samples(xi, action))
            if not bool(costs.isfinite().all()):
                raise TorchriskError("a cost is NaN or infinite")
            value = risk(costs.detach(), *given).detach()
            if not (torch.is_grad_enabled() and action.requires_grad):
                return value
            weights = risk.weights(costs.detach(), *given).detach()
            gradient = self._gradient((weights * costs).sum(), parameters)
        return value + (gradient * (action - action.detach()).flatten()).sum()

    def per_sample_gradients(self, others: Others, xi: Any = None) -> Any:
        """`grad J(x, xi_k)` for each row, `[n, *action]` or a dict of those by part.

        Training never builds this.
        """
        with about(self._label()), torch.enable_grad():
            structure, parameters, action = self._action()
            xi = self._samples(xi, action)

            def costs() -> Tensor:
                return self._costs(
                    structure.bind(structure.joined(self.agent.action).clone()), others, xi
                )

            # The product `v -> sum_k v_k grad J_k` is linear, so its derivatives in v are the
            # Jacobian's columns: one pass for each entry of the action, and none for each row.
            values = costs()
            v = (2 + torch.arange(len(values), device="cpu").to(values).sin()).requires_grad_()
            entries = self._gradient(values, parameters, grad_outputs=v, create_graph=True)
            with suppress(RuntimeError):
                columns = torch.stack(
                    [torch.autograd.grad(e, v, retain_graph=True)[0] for e in entries]
                )
                # An operation without a second derivative raises, or silently leaves out its part.
                rounding = 1e3 * torch.finfo(columns.dtype).eps * (columns.abs() @ v)
                if bool(((columns @ v - entries).abs() <= rounding).all()):
                    return structure.unpack(columns.T)
            rows = [self._gradient(costs()[k], parameters) for k in range(len(v))]
            return structure.unpack(torch.stack(rows))
