"""Jacobians from autograd's graph, in as few passes as their shape allows.

Every tensor is `[agents, ...]`, and one pass serves all agents.
"""

from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor

from torchrisk.engine import jacobian_rows, pull_backs
from torchrisk.tensors import times, uneven


def _identity(like: Tensor) -> Tensor:
    eye = torch.eye(like.shape[1], dtype=like.dtype, device=like.device)
    return eye[:, None].expand(-1, *like.shape)


def by_rows(output: Tensor, inputs: Sequence[Tensor], work: int) -> list[Tensor]:
    """`[agents, m, input]` for each input, from a backward pass for each of the m outputs."""
    rows = jacobian_rows(output, inputs, _identity(output), work + sum(x.numel() for x in inputs))
    return [part.transpose(0, 1).nan_to_num(0, 0, 0) for part in rows]


def diagonals(output: Tensor, inputs: Sequence[Tensor], units: Tensor) -> list[Tensor] | None:
    """The Jacobians' diagonals, if two probes find nothing else. `units` are the entries'."""
    if any(x.shape != output.shape for x in inputs):
        return None
    if not output.requires_grad:
        return [torch.zeros_like(x) for x in inputs]
    probes = [units * uneven(output, turn) for turn in (1, 2)]
    first, second = (
        [pulled.nan_to_num(0, 0, 0) / v for pulled in pull_backs([output], [v], inputs)]
        for v in probes
    )
    eps = torch.finfo(output.dtype).eps
    for a, b in zip(first, second, strict=True):
        if torch.equal(a, b):
            continue
        a, b = a * units**2, b * units**2
        if bool(((a - b).abs() > eps**0.6 * a.abs() + 64 * eps * a.abs().amax(1, True)).any()):
            return None
    return first


class JacobianProducts:
    """Products of a Jacobian with vectors. The backward pass is linear in its seeds, and its
    derivative in them is the forward one."""

    def __init__(self, outputs: Sequence[Tensor], inputs: Sequence[Tensor]) -> None:
        self._seeds = [torch.zeros_like(output, requires_grad=True) for output in outputs]
        self._pulled = pull_backs(outputs, self._seeds, inputs, create_graph=True)

    def __call__(self, changes: Sequence[Tensor]) -> list[Tensor]:
        return [v.nan_to_num(0, 0, 0) for v in pull_backs(self._pulled, changes, self._seeds)]

    def by_columns(self, k: int, work: int) -> Tensor:
        """`[agents, m, input]`: the one output's Jacobian in input k, by a pass for each entry."""
        (columns,) = jacobian_rows(self._pulled[k], self._seeds, _identity(self._pulled[k]), work)
        return columns.transpose(0, 1).contiguous().nan_to_num_(0, 0, 0).mT


class TailJacobian:
    """The Jacobians of a CVaR's argument z, `[agents, 1, n]`, at `x`: on its `rows`, or else on
    all.

    `parts` are `left`, `right` and `cross` as in `Rows`. They are kept while they predict z, which
    they do for good where the noise enters the cost linearly.
    """

    def __init__(self, x: Tensor, z: Tensor, parts: Sequence[Any], rows: Tensor | None) -> None:
        own, right, cross = parts
        self.outer_products, (agents, n, d) = None, own.shape
        if right is own and cross is None:  # only the differences between rows matter
            rounding = (
                256 * torch.finfo(z.dtype).eps * own[:, :8].abs().amax(1, keepdim=True).amin(0)
            )
            own = own.sub_(own.mean(1, keepdim=True))
            if all(
                bool(((some - own[:1]).abs_().amax((0, 1)) <= rounding).all())
                for some in own[1:].split(64)
                if len(some)
            ):
                own = own[:1].clone()
                if d < agents and n == z.shape[-1]:
                    self.outer_products = (own[0, :, :, None] * own[0, :, None]).flatten(1)
            parts = own, own, None
        self._x, self._z, self._parts, self._rows = x, z, parts, rows
        self._latest = rows, parts

    def on(self, rows: Tensor | None) -> Sequence[Any]:
        if rows is None or rows is self._rows:
            return self._parts
        if rows is not self._latest[0]:
            taken = {id(m): m if m is None else _take(m, rows) for m in set(self._parts)}
            self._latest = rows, [taken[id(m)] for m in self._parts]
        return self._latest[1]

    def predicts(self, x: Tensor, z: Tensor, rows: Tensor | None) -> bool:
        """Whether it still gives the differences between these rows, from the own action alone."""
        own, right, cross = self._parts
        if right is not own or cross is not None or not (self._rows is None or rows is self._rows):
            return False
        after, before = ((v if rows is None else v.gather(-1, rows))[:, 0] for v in (z, self._z))
        change, eps = after - before, torch.finfo(z.dtype).eps
        missed = change - times(self.on(rows)[0], x - self._x)
        allowed = eps**0.7 * change.abs().amax(1) + 64 * eps * before.abs().amax(1)
        return bool((missed.amax(1) - missed.amin(1) <= allowed).all())


def _take(matrix: Tensor, rows: Tensor) -> Tensor:
    """These rows `[agents, 1, m]`, laid out by columns, which makes products with them faster."""
    columns = matrix.mT.expand(len(rows), -1, -1)
    return columns.gather(2, rows.expand(-1, columns.shape[1], -1)).mT
