"""Keeping PyTorch's optimizers inside the domains."""

import inspect
from collections.abc import Callable
from typing import Any, TypeVar

import torch
from torch import Tensor, optim
from torch.optim import Optimizer
from torch.optim.optimizer import ParamsT

from torchrisk.domains.base import Domain
from torchrisk.domains.normal_map import first_normal_state, projected_move
from torchrisk.domains.region import Region
from torchrisk.errors import TorchriskError, real_number

AnyOptimizer = TypeVar("AnyOptimizer", bound=Optimizer)
#: These treat each entry by itself. Others, such as Muon and Adafactor, mix the entries' gradients.
ENTRYWISE = (
    optim.SGD,
    optim.ASGD,
    optim.Adagrad,
    optim.Adam,
    optim.AdamW,
    optim.Adamax,
    optim.NAdam,
    optim.RAdam,
    optim.RMSprop,
    optim.Adadelta,
    optim.Rprop,
)


class _Action:
    """The parameters that one domain holds, as one vector."""

    def __init__(self, parameters: list[Tensor], group: dict[str, Any]) -> None:
        self.parameters, self.group, self.domain = parameters, group, group.get("domain")
        self._region: Region | None = None

    @property
    def region(self) -> Region:
        if self._region is None or bool(self._region.is_tracked):
            x = self.values()
            shape = self.parameters[0].shape if len(self.parameters) == 1 else x.shape
            self._region = Region([self.domain], [shape], x)
        return self._region

    @property
    def sign(self) -> int:
        """-1 if the optimizer goes up the gradient."""
        return -1 if self.group.get("maximize") else 1

    def values(self) -> Tensor:
        return torch.cat([p.detach().flatten() for p in self.parameters])

    def gradient(self) -> Tensor:
        gradients = (torch.zeros_like(p) if p.grad is None else p.grad for p in self.parameters)
        return torch.cat([gradient.flatten() for gradient in gradients])

    def pieces(self, flat: Tensor) -> list[tuple[Tensor, Tensor]]:
        """Each parameter with its part of the vector, laid out in memory as a fused step needs."""
        parts = zip(self.parameters, flat.split([p.numel() for p in self.parameters]), strict=True)
        return [(p, torch.empty_like(p).copy_(piece.view(p.shape))) for p, piece in parts]

    def write(self, flat: Tensor) -> None:
        for parameter, piece in self.pieces(flat):
            parameter.detach().copy_(piece)


def _moving(optimizer: Optimizer, known: dict[tuple, _Action]) -> list[_Action]:
    """The actions that have a gradient. `known` keeps them from step to step."""
    actions = []
    for group in optimizer.param_groups:
        every = [p for p in group["params"] if p.requires_grad or p.grad is not None]
        for parameters in [every] if group.get("jointly") else [[p] for p in every]:
            key = id(group.get("domain")), *((id(p), p.dtype, p.device) for p in parameters)
            if key not in known:
                known[key] = _Action(parameters, group)
            known[key].group = group  # loading a state dict makes new groups
            if any(p.grad is not None for p in parameters):
                actions.append(known[key])
    for action in actions:
        if not bool(action.gradient().isfinite().all()):
            who = f"agent {action.group['name']!r}: " if "name" in action.group else ""
            raise TorchriskError(f"{who}the gradient is NaN or infinite; no action was changed")
    return actions


def _keep_domains_out_of_the_state(optimizer: Optimizer) -> None:
    """A state dict then loads with `weights_only=True`, and leaves the domains as they are."""
    domains: list[Any] = []

    def leave_out(_: Optimizer, state: dict[str, Any]) -> None:
        for group in state["param_groups"]:
            group.pop("domain", None)

    def remember(optimizer: Optimizer, _: dict[str, Any]) -> None:
        domains[:] = [group.get("domain") for group in optimizer.param_groups]

    def put_back(optimizer: Optimizer) -> None:
        for group, domain in zip(optimizer.param_groups, domains, strict=True):
            group["domain"] = domain

    optimizer.register_state_dict_post_hook(leave_out)
    optimizer.register_load_state_dict_pre_hook(remember)
    optimizer.register_load_state_dict_post_hook(put_back)


class ProjectedSGD(Optimizer):
    """`x <- P(x - lr * grad)`, where P projects each parameter onto its group's `domain`.

    A group without a domain is not projected. In a group with `"jointly": True`, the domain holds
    its trainable parameters as one vector. Domains belong to the model and not to the state:
    `state_dict` leaves them out, and `load_state_dict` keeps those that the optimizer has.
    """

    def __init__(self, params: ParamsT, lr: float, domain: Domain | None = None) -> None:
        super().__init__(params, {"lr": lr, "domain": domain})
        _keep_domains_out_of_the_state(self)

    def __setstate__(self, state: dict[str, Any]) -> None:
        is_a_copy = "param_groups" not in vars(self)  # `load_state_dict` comes here too
        super().__setstate__(state)
        if is_a_copy:
            _keep_domains_out_of_the_state(self)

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
        with torch.no_grad():
            for action in _moving(self, vars(self).setdefault("_actions", {})):
                moved = action.values() - action.group["lr"] * action.gradient()
                action.write(moved if action.domain is None else action.region.project(moved))
        return loss


def require_one_gradient(optimizer: Any) -> None:
    """Raise unless it is an optimizer whose step takes one gradient."""
    if not isinstance(optimizer, Optimizer):
        raise TorchriskError(f"expected a torch.optim optimizer, got {optimizer!r:.80}")
    closure = inspect.signature(type(optimizer).step).parameters.get("closure")
    if closure is not None and closure.default is closure.empty:
        raise TorchriskError(
            f"{type(optimizer).__name__} searches along one fixed loss, and here the loss changes "
            "with the samples, the rivals and the projection; use an optimizer such as Adam, or "
            "solve for a second-order method"
        )


def projected(optimizer: AnyOptimizer) -> AnyOptimizer:
    """Make each `step` of any optimizer end inside the domains, and return that optimizer.

    Build it from `game.param_groups()`, or from groups of your own with a `"domain"`. In a `Box`
    the step of Adam and its like is clamped. Otherwise the optimizer also gets the force with which
    the boundary pushes back, without which Adam would come to rest at a wrong point; see
    docs/choosing.md.
    """
    require_one_gradient(optimizer)
    if all(group.get("domain") is None for group in optimizer.param_groups):
        raise TorchriskError(
            "none of the optimizer's groups has a domain; build it from game.param_groups()"
        )
    known: dict[tuple, _Action] = {}
    states: dict[_Action, dict[str, Tensor]] = {}
    before: dict[_Action, tuple[Tensor, Tensor]] = {}

    def add_normals() -> None:
        before.clear()
        # A `GradScaler` leaves it to a fused optimizer to unscale, and to skip an overflow.
        if bool(getattr(optimizer, "found_inf", False)):
            return
        scale = getattr(optimizer, "grad_scale", None)
        scale = 1.0 if scale is None else float(scale)
        for action in (a for a in _moving(optimizer, known) if a.domain is not None):
            before[action] = x, gradient = action.values(), action.gradient() / scale
            if action not in states:
                states[action] = first_normal_state(x)
            given = scale * (gradient + action.sign * states[action]["normal"])
            for parameter, piece in action.pieces(given):
                parameter.grad = piece

    def before_step(_: Optimizer, args: tuple, kwargs: dict[str, Any]) -> tuple[tuple, dict]:
        if (closure := args[1] if len(args) > 1 else kwargs.get("closure")) is None:
            add_normals()
            return args, kwargs
        with torch.enable_grad():
            loss = closure()
        add_normals()
        return args[:1], kwargs | {"closure": lambda: loss}

    @torch.no_grad()
    def after_step(*_: Any) -> None:
        for action, (x, gradient) in before.items():
            x, states[action] = projected_move(
                action.region,
                states[action],
                x,
                action.values(),
                action.sign * gradient,
                isinstance(optimizer, ENTRYWISE),
            )
            action.write(x)
            for parameter, piece in action.pieces(gradient):
                parameter.grad = piece
        before.clear()

    if not isinstance(optimizer, ProjectedSGD) and "_is_projected" not in vars(optimizer):
        optimizer.register_step_pre_hook(before_step)
        optimizer.register_step_post_hook(after_step)
        _keep_domains_out_of_the_state(optimizer)
        vars(optimizer)["_is_projected"] = True
        # A copy or a pickle of an optimizer loses its hooks.
        vars(optimizer)["__reduce_ex__"] = lambda _: (
            _restored,
            (type(optimizer), optimizer.__getstate__()),
        )
    return optimizer


def _restored(kind: type[AnyOptimizer], state: dict[str, Any]) -> AnyOptimizer:
    """Pickles name this function."""
    optimizer = kind.__new__(kind)
    optimizer.__setstate__(state)
    return projected(optimizer)
