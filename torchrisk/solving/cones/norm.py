"""The cone of a Euclidean norm."""

from typing import Self

import torch
from torch import Tensor

from torchrisk.solving.cones.cone import Kink, Tensors, by_agent


class Norm(Kink):
    """The dual lies in the unit ball. The state is (dual, room, length), and the equations are

    z = length * dual,   room = (1 - |dual|²) / 2,   room * length = mu * unit.
    """

    pairs = ((1, 2),)

    def __init__(self, z: Tensor, size: Tensor, unit: Tensor, caps: Tensor, mu: float) -> None:
        self.size, self.unit = size, unit
        length = mu * unit + torch.hypot(mu * unit, z.norm(dim=-1, keepdim=True))
        self._set([z / length, mu * unit / length, length])

    def _set(self, state: Tensors) -> Self:
        self.state, self.weight = state, (1 / state[2]).expand_as(state[0])
        return self

    def scaled(self, v: Tensor) -> Tensor:
        dual, room, length = self.state
        return (v - dual * (dual * v).sum(-1, keepdim=True) / (1 - room)) / length

    def offset(self, z: Tensor, changes: Tensors, share: float) -> Tensor:
        dual, room, length = self.state
        return z - dual * (length + changes[0] / room)

    def response(self, v: Tensor) -> Tensor:
        """v itself. The room's change is far smaller than the dual's, and would be lost in W v."""
        return v

    def direction(self, v: Tensor, changes: Tensors) -> Tensors:
        dual, room, length = self.state
        along = (dual * v).sum(-1, keepdim=True) / (1 - room)
        return (v - dual * along) / length, -along * room / length, changes[0] / room + along

    def stepped(self, direction: Tensors, length: Tensor) -> Self:
        """A dual that turns would leave the ball, so it is drawn back toward the centre."""
        dual, predicted_room, new_length = self.state_after(direction, length)
        turn = (by_agent(length, dual) * direction[0]).square().sum(-1, keepdim=True) / 2
        room = (predicted_room - turn).maximum(predicted_room.clamp(max=0.5) / 2).clamp(max=0.5)
        squares = dual.square().sum(-1, keepdim=True)
        dual = dual * torch.where(squares > 0.25, (1 - 2 * room) / squares, 1).sqrt()
        return self.with_state([dual, room, new_length])

    def residual(self, z: Tensor) -> Tensor:
        dual, _, length = self.state
        mismatch = (z - dual * length).norm(dim=-1, keepdim=True)
        return (mismatch / self.size.maximum(length)).flatten(1).mean(1)

    @staticmethod
    def quadratic_model(change: Tensor, dual: Tensor, weight: Tensor) -> Tensor:
        along = (dual * change).sum(-1)
        curvature = change.square().sum(-1) - 2 * along.square() / (1 + dual.square().sum(-1))
        return along + weight[..., 0] * curvature / 2

    @staticmethod
    def is_feasible(dual: Tensor, caps: Tensor, rounding: float) -> Tensor:
        return dual.norm(dim=-1) <= 1 + rounding
