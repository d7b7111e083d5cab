"""A group's costs, and then their weighted gradient in one backward pass."""

from collections.abc import Callable, Generator

import torch
from torch import Tensor

from torchrisk.engine.derivatives import pull_back
from torchrisk.engine.group import Group
from torchrisk.model.agent import cost

#: Called with `(own, joint, xi)` it yields the costs; sent their weights, it yields the gradient.
Program = Callable[[Tensor, Tensor, Tensor], Generator[Tensor, Tensor, None]]
#: The same, called with `(joint, xi)`: each agent plays its part of the joint actions.
JointProgram = Callable[[Tensor, Tensor], Generator[Tensor, Tensor, None]]


def at_joint(program: Program, group: Group) -> JointProgram:
    return lambda joint, xi: program(group.own(joint), joint, xi)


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
