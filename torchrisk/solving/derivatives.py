"""Jacobians from autograd's graph, in as few passes as their shape allows.

Every tensor is `[agents, ...]`, and one pass serves all agents.
"""

from collections.abc import Sequence
from functools import lru_cache
from typing import Any

import torch
from torch import Tensor

from torchrisk.engine import jacobian_rows, pull_backs
from torchrisk.solving.linear import times
from torchrisk.solving.probes import GOLDEN

_FEW_LIMITS = 8  # a matrix of their coefficients costs one backward pass for each
_NO_BATCH = 1 << 30  # a size at which `by_rows` takes its rows one at a time


def uneven(like: Tensor, turn: int = 0) -> Tensor:
    """Numbers in [1, 2) without a pattern, for finding out what a matrix is like."""
    return _uneven(like[0].numel(), turn).to(like).view(like.shape[1:]).expand_as(like)


@lru_cache(maxsize=16)
def _uneven(size: int, turn: int) -> Tensor:
    places = torch.arange(1, size + 1, dtype=torch.float64, device="cpu")
    return 1 + (places * (places + turn) * GOLDEN + turn / 3) % 1


def _units(like: Tensor) -> Tensor:
    eye = torch.eye(like.shape[1], dtype=like.dtype, device=like.device)
    return eye[:, None].expand(-1, *like.shape)


def by_rows(output: Tensor, inputs: Sequence[Tensor], work: int) -> list[Tensor]:
    """`[agents, m, input]` for each input, from a backward pass for each of the m outputs."""
    found = jacobian_rows(output, inputs, _units(output), work + sum(x.numel() for x in inputs))
    return [part.transpose(0, 1).nan_to_num(0, 0, 0) for part in found]


def diagonals(output: Tensor, inputs: Sequence[Tensor]) -> list[Tensor] | None:
    """The Jacobians' diagonals, if two probes find nothing else in them."""
    if any(x.shape != output.shape for x in inputs):
        return None
    if not output.requires_grad:
        return [torch.zeros_like(x) for x in inputs]
    probes = [uneven(output, turn) for turn in (1, 2)]
    first, second = (
        [found.nan_to_num(0, 0, 0) / v for found in pull_backs([output], [v], inputs)]
        for v in probes
    )
    eps = torch.finfo(output.dtype).eps
    for a, b in zip(first, second, strict=True):
        if torch.equal(a, b):
            continue
        if bool(((a - b).abs() > eps**0.6 * a.abs() + 64 * eps * a.abs().amax(1, True)).any()):
            return None
    return first


class Pushes:
    """Products of a Jacobian with vectors. The backward pass is linear in its seeds, and its
    derivative in them is the forward one."""

    def __init__(self, outputs: Sequence[Tensor], inputs: Sequence[Tensor]) -> None:
        self._seeds = [torch.zeros_like(output, requires_grad=True) for output in outputs]
        self._pulled = pull_backs(outputs, self._seeds, inputs, create_graph=True)

    def __call__(self, changes: Sequence[Tensor]) -> list[Tensor]:
        return [v.nan_to_num(0, 0, 0) for v in pull_backs(self._pulled, changes, self._seeds)]

    def by_columns(self, k: int, work: int) -> Tensor:
        """`[agents, m, input]`: the one output's Jacobian in input k, by a pass for each entry."""
        (found,) = jacobian_rows(self._pulled[k], self._seeds, _units(self._pulled[k]), work)
        return found.transpose(0, 1).contiguous().nan_to_num_(0, 0, 0).mT


class Coefficients:
    """Those of some kinks in the `limits`. `zeros` were added to the kinks' values, by place."""

    def __init__(self, limits: Tensor, zeros: dict[int, Tensor]) -> None:
        self.places, self._limits, self._zeros = list(zeros), limits, list(zeros.values())
        self._pushes = Pushes([limits], self._zeros) if zeros else None
        self._matrices = None  # where they are small, since a product is faster than a pass
        if zeros and limits.shape[1] <= _FEW_LIMITS:
            self._matrices = [_clean(m.mT).mT for m in by_rows(limits, self._zeros, _NO_BATCH)]

    @classmethod
    def linear(cls, limits: Tensor, zeros: dict[int, Tensor]) -> "Coefficients":
        """Of the kinks whose coefficients are constant, at least 0, and not all 0."""
        for turn in (1, 2):
            seeds = [uneven(limits, turn) ** 8]
            found = pull_backs([limits], seeds, list(zeros.values()), True) if zeros else []
            zeros = {
                j: zero
                for (j, zero), a in zip(zeros.items(), found, strict=True)
                if not a.requires_grad and bool(a.any() and (_clean(a) >= 0).all())
            }
        return cls(limits, zeros)

    def push(self, values: Sequence[Tensor]) -> Tensor:
        """What these changes of the kinks, `[agents, rows]` each, add to the limits."""
        if self._matrices is not None:
            return sum(
                map(times, self._matrices[1:], values[1:]), times(self._matrices[0], values[0])
            )
        return self._pushes(values)[0] if self._pushes else torch.zeros_like(self._limits)

    def pull(self, multipliers: Tensor) -> dict[int, Tensor]:
        """Each kink's price `[agents, rows, 1]` under these."""
        if self._matrices is not None:
            pairs = zip(self.places, self._matrices, strict=True)
            return {j: matrix.mT @ multipliers[..., None] for j, matrix in pairs}
        found = pull_backs([self._limits], [multipliers], self._zeros) if self.places else []
        return {j: _clean(a)[..., None] for j, a in zip(self.places, found, strict=True)}


def _clean(a: Tensor) -> Tensor:
    """A sum of sorted values has coefficients that cancel, up to rounding."""
    return a * (a.abs() > torch.finfo(a.dtype).eps ** 0.9 * a.abs().amax(1, True))


class Known:
    """The Jacobians `parts` of `z` `[agents, 1, n]` at `x`, on its `rows` or else on all."""

    def __init__(self, x: Tensor, z: Tensor, parts: Sequence[Any], rows: Tensor | None) -> None:
        own, right, cross = parts
        self.squares, (agents, n, d) = None, own.shape
        if right is own and cross is None:  # only the differences between rows matter
            rounding = 256 * torch.finfo(z.dtype).eps * own[:, :8].abs().amax()
            own = own.sub_(own.mean(1, keepdim=True))
            if all(
                bool((some - own[:1]).abs_().amax() <= rounding)
                for some in own[1:].split(64)
                if len(some)
            ):
                own = own[:1].clone()
                if d < agents and n == z.shape[-1]:
                    self.squares = (own[0, :, :, None] * own[0, :, None]).flatten(1)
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
