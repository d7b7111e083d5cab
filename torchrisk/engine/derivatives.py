"""Backward passes: one with given weights, or many rows of a Jacobian from one graph."""

from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor

from torchrisk.terminal import no_warnings

_NUMBERS = 1 << 23  # the most that the passes of one batch hold at once


class _Seed(torch.autograd.Function):
    """A scalar whose gradient in `costs` is `weights`. Unlike `grad_outputs`, it loads no SymPy."""

    @staticmethod
    def forward(ctx: Any, costs: Tensor, weights: Tensor) -> Tensor:
        ctx.weights = weights
        return costs.new_zeros(())

    @staticmethod
    def backward(ctx: Any, _: Tensor) -> tuple[Tensor, None]:
        return ctx.weights, None


def pull_back(costs: Tensor, weights: Tensor, own: Tensor) -> Tensor:
    """`sum_k weights_k grad costs_k`, in one backward pass."""
    if not costs.requires_grad:
        return torch.zeros_like(own)
    with torch.enable_grad():
        seed = _Seed.apply(costs, weights)
    return torch.autograd.grad(seed, own, materialize_grads=True)[0]


def _backward(outputs: tuple, seeds: tuple, inputs: tuple, create_graph: bool) -> Sequence[Any]:
    """`torch.autograd.grad`, whose checks take as long as a small pass, and load SymPy."""
    run = getattr(torch.autograd.graph, "_engine_run_backward", None)
    if run is None:
        return torch.autograd.grad(outputs, inputs, seeds, True, create_graph, allow_unused=True)
    return run(outputs, seeds, True, create_graph, inputs, True, accumulate_grad=False)


def pull_backs(
    outputs: Sequence[Tensor],
    seeds: Sequence[Tensor] | None,
    inputs: Sequence[Tensor],
    create_graph: bool = False,
    missing: Any = 0,
) -> list[Any]:
    """The gradient of the sum of `<seed, output>` in each input. The graph is kept.

    Without `seeds` they are ones. An input that is not reached gets zeros, or else `missing`.
    """
    given = [torch.ones_like(output) for output in outputs] if seeds is None else seeds
    pairs = [(y, v.expand_as(y)) for y, v in zip(outputs, given, strict=True) if y.requires_grad]
    found: Sequence[Any] = [None] * len(inputs)
    if pairs and inputs:
        ends, weights = zip(*pairs, strict=True)
        found = _backward(ends, weights, tuple(inputs), create_graph)
    return [
        torch.zeros_like(x) if g is None and missing == 0 else g
        for x, g in zip(inputs, found, strict=True)
    ]


def jacobian_rows(
    output: Tensor, inputs: Sequence[Tensor], seeds: Tensor, work: int
) -> list[Tensor]:
    """The gradient of `<seed, output>` in each input, `[seeds, *input]`.

    `work` is about how many numbers one backward pass holds.
    """
    if not output.requires_grad:
        return [x.new_zeros(len(seeds), *x.shape) for x in inputs]

    def one(seed: Tensor) -> list[Tensor]:
        return pull_backs([output], [seed], inputs)

    batch = _NUMBERS // max(work, 1)
    if len(seeds) > 2 and batch > 2:
        try:
            with no_warnings():  # about operations that vmap runs in a loop
                return torch.func.vmap(one, chunk_size=batch)(seeds)
        except RuntimeError:  # the loop raises it again if batching was not the cause
            pass
    return [torch.stack(rows) for rows in zip(*map(one, seeds), strict=True)]
