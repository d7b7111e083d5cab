"""A lower bound on the Nash gap, for actions that are networks.

No cost is convex in a network's weights, so there is no upper bound. Instead each agent trains a
best response against its frozen rivals, and its gain is measured on samples that it has not seen.
"""

import torch
from torch import Tensor

from torchrisk.engine import Engine, Rules, fixed_sample
from torchrisk.learning.batch_steps import BatchSteps
from torchrisk.noise.seeds import generator
from torchrisk.solving.problem.problem import Problem

_STEPS = 1000  # in which a small network that was never trained gets 99 % of its gain
_BATCH = 512  # rows in a step; the worst 5 % of them are then 25
_SHARES = (1, 1 / 2, 1 / 4, 1 / 16, 1 / 64)  # of the way to it, in case it exceeds a limit


def trained_gains(
    engine: Engine, x: Tensor, prices: Tensor | None, samples: int | None, seed: int
) -> Tensor:
    """`[N]`. A response counts only if it meets the limits as well as `x` does."""
    training, test = (
        Problem(engine, fixed_sample(engine, samples, seed, purpose), rivals=x, prices=prices)
        for purpose in ("training", "fixed")
    )
    region, source = engine.region, generator(seed, "best response")
    steps = BatchSteps(engine, Rules(engine))
    state = steps.init(x[None])
    for t in range(1, _STEPS + 1):
        batch = training.sample.thinned(_BATCH, source=source)
        gradient = training.gradient(state["x"][0], sample=batch)
        state = steps.step(state, gradient.nan_to_num(0, 0, 0)[None], t)
    points = torch.lerp(x, state["mean"], x.new_tensor([0, *_SHARES])[:, None])
    objectives = test.risks(points, x) + region.total(test.price_gradient * points)
    gains = (objectives[0] - objectives).nan_to_num(0, 0, 0)
    return (gains * test.limits.allow(points, x)).amax(0).abs()
