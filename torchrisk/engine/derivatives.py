"""Many rows of a Jacobian from one graph."""

import warnings
from collections.abc import Sequence

import torch
from torch import Tensor

_NUMBERS = 1 << 23  # the most that the passes of one batch hold at once


def pull_backs(output: Tensor, inputs: Sequence[Tensor], seeds: Tensor, work: int) -> list[Tensor]:
    """The gradient of `<seed, output>` in each input, `[seeds, *input]`.

    `work` is about how many numbers one backward pass holds.
    """
    if not output.requires_grad:
        return [x.new_zeros(len(seeds), *x.shape) for x in inputs]

    def one(seed: Tensor) -> list[Tensor]:
        found = torch.autograd.grad(output, inputs, seed, retain_graph=True, allow_unused=True)
        return [torch.zeros_like(x) if g is None else g for x, g in zip(inputs, found, strict=True)]

    batch = _NUMBERS // max(work, 1)
    if len(seeds) > 2 and batch > 2:
        try:
            with warnings.catch_warnings():
                warnings.simplefilter("ignore")
                return torch.func.vmap(one, chunk_size=batch)(seeds)
        except RuntimeError:  # the loop raises it again if batching was not the cause
            pass
    return [torch.stack(rows) for rows in zip(*map(one, seeds), strict=True)]
