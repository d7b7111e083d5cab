"""The product of many domains, over one flat vector that holds every action."""

import copy
import math
from collections.abc import Callable, Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from torchrisk.domains.ball import Ball
from torchrisk.domains.base import Builtin, Domain, Softened
from torchrisk.domains.box import Box
from torchrisk.domains.custom import Custom
from torchrisk.domains.sums import Budget, Simplex
from torchrisk.tensors import Index, as_index, assemble

_STACKABLE = (Box, Ball, Simplex, Budget)


class Block(NamedTuple):
    domain: Builtin  # the stack
    members: Index  # among the actions
    columns: Index  # in the flat vector
    size: int  # entries in one action


class Region:
    """Methods take `[..., D]`, where D counts the entries of all the actions in order."""

    def __init__(
        self, domains: Sequence[Domain], shapes: Sequence[Sequence[int]], like: Tensor
    ) -> None:
        sizes = [math.prod(shape) for shape in shapes]
        self.count, self.size = len(domains), sum(sizes)
        self.owner = torch.repeat_interleave(torch.tensor(sizes)).to(like.device)
        starts = [0, *torch.tensor(sizes).cumsum(0).tolist()]
        kinds: dict[object, list[int]] = {}
        for i, (domain, shape) in enumerate(zip(domains, shapes, strict=True)):
            kind = type(domain) if type(domain) in _STACKABLE else id(domain)
            kinds.setdefault((kind, tuple(shape)), []).append(i)
        self.blocks = []
        for members in kinds.values():
            first, shape = domains[members[0]], shapes[members[0]]
            stack: Builtin
            if isinstance(first, Builtin) and type(first) in _STACKABLE:
                stack = first._stack([domains[i] for i in members], shape)._to(like)  # type: ignore[misc]
            else:
                stack = Custom(first, shape, len(members))
            columns = [c for i in members for c in range(starts[i], starts[i + 1])]
            indices = as_index(members, like.device), as_index(columns, like.device)
            self.blocks.append(Block(stack, *indices, sizes[members[0]]))
        self._like = like.new_empty(0)
        self.diameters = self._by_action(lambda domain: domain._diameter())
        #: Entries of a box, which can each have their own step size and unit.
        self.separate = torch.zeros(self.size, dtype=torch.bool, device=like.device)
        #: How far each entry can range.
        self.widths = self.diameters[self.owner]
        #: Actions whose domain is bounded and has a linear minimiser.
        self.closed = self.diameters.isfinite()
        #: Actions whose domain is a built-in one.
        self.known = self._by_action(
            lambda d: torch.full_like(d._diameter(), not isinstance(d, Custom))
        ).bool()
        #: Bounds on each entry that hold throughout its domain.
        self.hull = (
            torch.full_like(self.widths, -torch.inf),
            torch.full_like(self.widths, torch.inf),
        )
        for block in self.blocks:
            for ends, bound in zip(self.hull, block.domain._hull(), strict=False):
                ends[block.columns] = bound.flatten()
            if isinstance(block.domain, Box):
                self.separate[block.columns] = True
                self.widths[block.columns] = (block.domain.high - block.domain.low).flatten()
            elif isinstance(block.domain, Custom) and not block.domain.has_vertices():
                self.closed[block.members] = False

    @property
    def bounds(self) -> tuple[Tensor, Tensor] | None:
        """Each entry's low and high, `[D]` each, if the region is one stack of boxes."""
        box = self.blocks[0].domain
        whole = len(self.blocks) == 1 and isinstance(box, Box)
        return (box.low.flatten(), box.high.flatten()) if whole else None  # type: ignore[attr-defined]

    def _by_entry(self, method: Callable[..., Tensor], *flat: Tensor) -> Tensor:
        parts = []
        for block in self.blocks:
            rows = [x[..., block.columns].unflatten(-1, (-1, block.size)) for x in flat]
            parts.append(method(block.domain, *rows).flatten(-2))
        return assemble(parts, [block.columns for block in self.blocks], self.size)

    def _by_action(self, method: Callable[[Builtin], Tensor]) -> Tensor:
        parts = [method(block.domain).to(self._like) for block in self.blocks]
        return assemble(parts, [block.members for block in self.blocks], self.count)

    def total(self, x: Tensor) -> Tensor:
        """Sum each action's entries: `[..., D]` to `[..., actions]`."""
        if self.count == self.size:
            return x
        return x.new_zeros(*x.shape[:-1], self.count).index_add_(-1, self.owner, x)

    def norm(self, x: Tensor) -> Tensor:
        """Each action's Euclidean length: `[..., D]` to `[..., actions]`."""
        return x.abs() if self.count == self.size else self.total(x * x).sqrt()

    def magnitude(self, x: Tensor) -> Tensor:
        """`[..., D]`: the entry's size for an entry of a box, else its whole action's length."""
        if self.count == self.size:
            return x.abs()
        return torch.where(self.separate, x.abs(), self.norm(x)[..., self.owner])

    def project(self, x: Tensor) -> Tensor:
        return self._by_entry(lambda domain, rows: domain._project(rows), x)

    def soften(self, z: Tensor, width: Tensor) -> Softened:
        """A smoothed projection of one point `[D]`, and a function for its Jacobian `[D, D]`."""
        slopes = []

        def one(domain: Builtin, rows: Tensor, widths: Tensor) -> Tensor:
            x, slope = domain._soften(rows, widths)
            slopes.append(slope)
            return x

        def jacobian() -> Tensor:
            matrix, entries = z.new_zeros(len(z), len(z)), torch.arange(len(z), device=z.device)
            for block, slope in zip(self.blocks, slopes, strict=True):
                mine = entries[block.columns].reshape(-1, block.size)
                matrix[mine[:, :, None], mine[:, None, :]] = slope()
            return matrix

        return self._by_entry(one, z, width), jacobian

    def vertex(self, g: Tensor, near: Tensor, reach: Tensor) -> Tensor:
        """The linear minimiser. Where a domain is not `closed`, it is sought around `near`."""

        def minimise(domain: Builtin, g: Tensor, near: Tensor, reach: Tensor) -> Tensor:
            if isinstance(domain, Custom) and not (
                domain.has_vertices() and bool(domain._diameter().isfinite().all())
            ):
                direction = g / g.norm(dim=-1, keepdim=True).clamp_min(1e-300)
                return domain._project(near - reach * direction)
            y = domain._vertex(g)
            return torch.where(y.isfinite(), y, near - reach * g.sign())

        return self._by_entry(minimise, g, near, reach)

    def along(self, v: Tensor) -> Tensor:
        return self._by_entry(lambda domain, rows: domain._along(rows), v)

    def dimensions(self) -> Tensor:
        return self._by_action(lambda domain: domain._dimension())

    def room(self) -> Tensor:
        return self._by_action(lambda domain: domain._room())

    def shrink(self, delta: Tensor) -> "Region":
        """The region for projecting onto the domains shrunk by `delta`, `[actions]`."""
        inner = copy.copy(self)
        inner.blocks = [
            block._replace(domain=block.domain._shrink(delta[block.members][:, None]))
            for block in self.blocks
        ]
        return inner

    def outside(self, x: Tensor) -> Tensor:
        """`[actions]`: whether an action is farther from its domain than float32 rounding."""
        return ~(self.norm(x - self.project(x)) <= 1e-6 * self.norm(x) + 1e-300)
