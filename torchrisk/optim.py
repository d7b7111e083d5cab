"""Projected gradient descent as a PyTorch optimizer."""

from collections.abc import Callable
from typing import Any

import torch
from torch.optim.optimizer import ParamsT

from torchrisk.domains.base import Domain
from torchrisk.domains.region import Region
from torchrisk.errors import TorchriskError, real_number


class ProjectedSGD(torch.optim.Optimizer):
    """`x <- P(x - lr * grad)`, where P projects each parameter onto its group's `domain`.

    A group without a domain is not projected. Domains belong to the model and not to the state:
    `state_dict` leaves them out, and `load_state_dict` keeps those that the optimizer has.
    """

    def __init__(self, params: ParamsT, lr: float, domain: Domain | None = None) -> None:
        super().__init__(params, {"lr": lr, "domain": domain})

    def add_param_group(self, param_group: dict[str, Any]) -> None:
        group = self.defaults | param_group
        if real_number("lr", group["lr"]) < 0:
            raise TorchriskError(f"lr must be at least 0, got {group['lr']}")
        if not isinstance(group["domain"], Domain | None):
            raise TorchriskError(f"domain must be a Domain, got {group['domain']!r}")
        super().add_param_group(param_group)

    def step(self, closure: Callable[[], Any] | None = None) -> Any:
        loss = None
        if closure is not None:
            with torch.enable_grad():
                loss = closure()
        moving = [(g, p) for g in self.param_groups for p in g["params"] if p.grad is not None]
        for group, p in moving:
            if not bool(p.grad.isfinite().all()):
                who = f"agent {group['name']!r}: " if "name" in group else ""
                raise TorchriskError(f"{who}the gradient is NaN or infinite; no action was changed")
        with torch.no_grad():
            for group, p in moving:
                moved = (p - group["lr"] * p.grad).flatten()
                if group["domain"] is not None:
                    moved = self._region(group["domain"], p).project(moved)
                p.copy_(moved.view_as(p))
        return loss

    def _region(self, domain: Domain, p: torch.Tensor) -> Region:
        regions = vars(self).setdefault("_regions", {})
        key = (id(domain), p.shape, p.dtype, p.device)
        if key not in regions or regions[key][1].tracked:
            regions[key] = domain, Region([domain], [p.shape], p.detach())
        return regions[key][1]

    def state_dict(self) -> dict[str, Any]:
        state = super().state_dict()
        for group in state["param_groups"]:
            del group["domain"]
        return state

    def load_state_dict(self, state_dict: dict[str, Any]) -> None:
        domains = [group["domain"] for group in self.param_groups]
        super().load_state_dict(state_dict)
        for group, domain in zip(self.param_groups, domains, strict=True):
            group["domain"] = domain
