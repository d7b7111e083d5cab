"""The default step on a fresh batch's gradient, and the average that is its answer.

Most entries take the step of `steps.py`. The weights of a network take Adam's, relative to the size
of their layer:

    w <- w - rate(t) * rms(w) * mean(g) / rms(g),    rate(t) = _RATE * min(1, sqrt(_DECAY_FROM / t))

rms(w) is taken over a tensor of weights, as in Adafactor, so a layer can grow to any units. The
rule in `steps.py` is for convex costs: it shortens the steps of what has not moved lately, and so
leaves a network on the first plateau that it meets.
"""

import math

import torch
from torch import Tensor

from torchrisk.engine import Engine, Rules
from torchrisk.learning.state import State
from torchrisk.learning.steps import STEP_KEYS, average, averaging_gain, first_state, projected_step

RECENCY = 4  # averages weigh episode t by t to this power, so they cover about the last third
_RATE = 0.03  # for PyTorch's first weights in a layer of 32, that is Adam's lr of 0.003
_DECAY_FROM = 200  # episodes; then the steps fall as 1 / sqrt(t), which an average needs
_BETAS = 0.9, 0.99  # the second is below Adam's usual, so that the first large gradients fade


class BatchSteps:
    #: The keys of a state that `step` changes.
    KEYS = (*STEP_KEYS, "mean", "momentum", "power")

    def __init__(self, engine: Engine, rules: Rules) -> None:
        self._region, self._delay = engine.region, engine.longest_delay
        #: The entries of modules that are not affine, and that are free or in a box.
        self._is_weight = torch.zeros_like(engine.region.separate)
        for rule in rules.described:
            self._is_weight[slice(*rule["columns"])] = not rule["is_affine"]
        self._is_weight &= engine.region.separate
        self._has_weights, self._has_others = bool(self._is_weight.any()), not self._is_weight.all()
        shapes = engine.layout.tensor_shapes()
        self._sizes = engine.start.new_tensor([math.prod(shape) for shape in shapes])
        self._tensor = torch.repeat_interleave(self._sizes.long())
        # A tensor of zeros counts as large as PyTorch would make it. A bias follows its matrix.
        inputs, floors = 1, []
        for shape in shapes:
            inputs = math.prod(shape[1:]) if len(shape) > 1 else inputs
            floors.append((3 * inputs) ** -0.5)
        self._floors = engine.start.new_tensor(floors)

    def init(self, x: Tensor) -> State:
        state = first_state(self._region, x, None) if self._has_others else {"x": x}
        moments = {"momentum": 0 * x, "power": 0 * x} if self._has_weights else {}
        return state | {"mean": x} | moments

    def step(self, state: State, gradient: Tensor, t: int) -> State:
        changes = self._adam(state, gradient, t) if self._has_weights else {}
        if self._has_others:
            gain, delay = averaging_gain(t), self._delay
            state = projected_step(self._region, state, gradient, None, t, gain=gain, delay=delay)
            changes["x"] = torch.where(self._is_weight, changes.get("x", state["x"]), state["x"])
        return state | changes | {"mean": average(state["mean"], changes["x"], t, RECENCY)}

    def _adam(self, state: State, gradient: Tensor, t: int) -> State:
        x, (first, second) = state["x"], ((1 - beta) / (1 - beta**t) for beta in _BETAS)
        momentum = state["momentum"].lerp(gradient, first)
        power = state["power"].lerp(gradient.square(), second)
        squares = x.new_zeros(len(x), len(self._sizes)).index_add_(1, self._tensor, x * x)
        sizes = (squares / self._sizes).sqrt().maximum(self._floors)[:, self._tensor]
        rate = _RATE * min(1, math.sqrt(_DECAY_FROM / t))
        x = x - rate * sizes * (momentum / power.sqrt()).nan_to_num(0, 0, 0)
        return {"x": x.clamp(*self._region.box), "momentum": momentum, "power": power}
