"""A group's costs, and then their weighted gradient in one backward pass."""

from collections.abc import Callable, Generator

import torch
from torch import Tensor

from torchrisk.engine.derivatives import pull_back
from torchrisk.engine.group import Group
from torchrisk.model.agent import cost

#: Called with `(own, joint, xi)` it yields the costs; sent their weights, it yields the gradient.
Program = Callable[[Tensor, Tensor, Tensor], Generator[Tensor, Tensor, None]]
#: The same, called with `(actions, xi)`, where `actions` are those of `_own_and_joint`.
JointProgram = Callable[[Tensor, Tensor], Generator[Tensor, Tensor, None]]


def _own_and_joint(group: Group, actions: Tensor) -> tuple[Tensor, Tensor]:
    """`actions` are the joint ones, `[trials, D]`, of which each agent plays its part. If the
    agents play something else, that comes first, as `[trials, agents * d + D]`.
    """
    if (count := actions.shape[1] - group.layout.size) == 0:
        return group.own(actions), actions
    return actions[:, :count].reshape(len(actions), len(group), -1), actions[:, count:]


def at_joint(program: Program, group: Group) -> JointProgram:
    return lambda actions, xi: program(*_own_and_joint(group, actions), xi)


def values_only(group: Group, method: Callable[..., Tensor] = cost) -> Program:
    """The program for a cost that autograd must stay out of. Its gradient is zero."""

    def run(own: Tensor, joint: Tensor, xi: Tensor) -> Generator[Tensor, Tensor, None]:
        with torch.no_grad():
            costs = group.call(method, own, joint, xi)
        yield costs
        yield torch.zeros_like(own)

    return run


def eager(group: Group, method: Callable[..., Tensor] = cost) -> Program:
    """The program that runs the agents' own code each time."""

    def run(own: Tensor, joint: Tensor, xi: Tensor) -> Generator[Tensor, Tensor, None]:
        with torch.enable_grad():
            own = own.detach().requires_grad_()
            costs = group.call(method, own, joint, xi)
        weights = yield costs.detach()
        yield pull_back(costs, weights, own)

    return run
