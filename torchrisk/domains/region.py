"""The product of many domains, over one flat vector that holds every action."""

import copy
import math
from bisect import bisect_left, bisect_right
from collections.abc import Callable, Sequence
from itertools import accumulate
from typing import NamedTuple

import torch
from torch import Tensor

from torchrisk.domains.ball import Ball
from torchrisk.domains.base import Builtin, Domain, Linear
from torchrisk.domains.box import Box
from torchrisk.domains.custom import Custom
from torchrisk.domains.polytope import Polytope, Polytopes
from torchrisk.domains.rows import of_agents, of_parts
from torchrisk.domains.sums import Budget, Simplex
from torchrisk.tensors import Index, as_index, assemble

_STACKABLE = (Box, Ball, Simplex, Budget, Polytope)


class Block(NamedTuple):
    domain: Builtin  # the stack
    parts: Index  # among the parts of all actions
    columns: Index  # in the flat vector
    size: int  # entries in one part


class Region:
    """Methods take `[..., D]`, where D counts the entries of all the actions in order.

    Each of `domains` holds one action. Or, given `owners`, it holds a part of the action with that
    number, and an action's domain is the product of its parts'.
    """

    def __init__(
        self,
        domains: Sequence[Domain],
        shapes: Sequence[Sequence[int]],
        like: Tensor,
        owners: Sequence[int] | None = None,
    ) -> None:
        domains = [d._now() if isinstance(d, Builtin) else d for d in domains]
        self._owners = list(range(len(domains)) if owners is None else owners)
        self._tracked = {
            k: (domain, shapes[k])
            for k, domain in enumerate(domains)
            if isinstance(domain, Builtin) and domain._tracks
        }
        #: The actions with a built-in domain that has an argument which requires a gradient.
        self.tracked = {self._owners[k] for k in self._tracked}
        sizes = [math.prod(shape) for shape in shapes]
        self.count, self.size = self._owners[-1] + 1, sum(sizes)
        self._starts = starts = [0, *accumulate(sizes)]
        self._like = like.new_empty(0)
        #: The part that each entry is in, the action that each part is in, and each entry's action.
        self._part = torch.repeat_interleave(torch.tensor(sizes, device="cpu")).to(like.device)
        self._part_owner = torch.tensor(self._owners, device=like.device)
        self.owner = self._part_owner[self._part]
        self._has_parts = len(domains) > self.count
        kinds: dict[object, list[int]] = {}
        for k, (domain, shape) in enumerate(zip(domains, shapes, strict=True)):
            kind = type(domain) if type(domain) in _STACKABLE else id(domain)
            kinds.setdefault((kind, tuple(shape)), []).append(k)
        self.blocks = []
        for parts in kinds.values():
            first, shape = domains[parts[0]], shapes[parts[0]]
            stack: Builtin
            if isinstance(first, Builtin) and type(first) in _STACKABLE:
                stack = first._stack([domains[k] for k in parts], shape)._to(like)  # type: ignore[misc]
            else:
                stack = Custom(first, shape, len(parts))
            columns = [c for k in parts for c in range(starts[k], starts[k + 1])]
            indices = as_index(parts, like.device), as_index(columns, like.device)
            self.blocks.append(Block(stack, *indices, sizes[parts[0]]))
        diameters = self._by_part(lambda domain: domain._diameter())
        self.diameters = diameters
        if self._has_parts:
            self.diameters = self._by_action(diameters.square(), "sum").sqrt()
        #: Entries of a box, which can each have their own step size and unit.
        self.separate = torch.zeros(self.size, dtype=torch.bool, device=like.device)
        #: How far each entry can range.
        self.widths = diameters[self._part]
        #: Actions whose domain is bounded and has a linear minimiser.
        self.closed = self.diameters.isfinite()
        #: Actions whose domain is a built-in one.
        self.known = torch.ones_like(self.closed)
        #: Bounds on each entry that hold throughout its domain.
        self.hull = (
            torch.full_like(self.widths, -torch.inf),
            torch.full_like(self.widths, torch.inf),
        )
        #: The bounds that make up the domains, together with `rows`.
        self.box = self.hull[0].clone(), self.hull[1].clone()
        #: Actions in a polytope, whose projection takes a solver.
        self.in_polytope = torch.zeros_like(self.closed)
        #: The size that a polytope's rows suggest for each entry; infinite in other domains.
        self.units = self.hull[1].clone()
        for block in self.blocks:
            if (units := block.domain._units()) is not None:
                self.units[block.columns] = units.flatten().to(self.units)
            for mine, given in ((self.hull, block.domain._hull()), (self.box, block.domain._box())):
                for ends, bound in zip(mine, given, strict=False):
                    ends[block.columns] = bound.flatten().to(ends)
            members = self._part_owner[block.parts]
            self.in_polytope[members] |= isinstance(block.domain, Polytopes)
            self.known[members] &= not isinstance(block.domain, Custom)
            if isinstance(block.domain, Box):
                self.separate[block.columns] = True
                self.widths[block.columns] = (block.domain.high - block.domain.low).flatten()
            elif isinstance(block.domain, Custom) and not block.domain.has_vertices():
                self.closed[members] = False

    @property
    def bounds(self) -> tuple[Tensor, Tensor] | None:
        """Each entry's low and high, `[D]` each, if all domains are boxes."""
        return self.box if all(isinstance(block.domain, Box) for block in self.blocks) else None

    def _by_entry(self, method: Callable[..., Tensor], *flat: Tensor) -> Tensor:
        parts = []
        for block in self.blocks:
            rows = [x[..., block.columns].unflatten(-1, (-1, block.size)) for x in flat]
            parts.append(method(block.domain, *rows).flatten(-2))
        return assemble(parts, [block.columns for block in self.blocks], self.size)

    def _by_part(self, method: Callable[[Builtin], Tensor]) -> Tensor:
        values = [method(block.domain).to(self._like) for block in self.blocks]
        return assemble(values, [block.parts for block in self.blocks], len(self._owners))

    def _by_action(self, values: Tensor, reduction: str) -> Tensor:
        """`[..., parts]` to `[..., actions]`, by one of `scatter_reduce`'s reductions."""
        if not self._has_parts:
            return values
        blank, index = values[..., : self.count], self._part_owner.expand_as(values)
        return blank.scatter_reduce(-1, index, values, reduction, include_self=False)

    def total(self, x: Tensor) -> Tensor:
        """Sum each action's entries: `[..., D]` to `[..., actions]`."""
        if self.count == self.size:
            return x
        return x.new_zeros(*x.shape[:-1], self.count).index_add_(-1, self.owner, x)

    def norm(self, x: Tensor) -> Tensor:
        """Each action's Euclidean length: `[..., D]` to `[..., actions]`."""
        return x.abs() if self.count == self.size else self.total(x * x).sqrt()

    def magnitude(self, x: Tensor) -> Tensor:
        """`[..., D]`: the entry's size for an entry of a box, else the length of its whole part."""
        if len(self._owners) == self.size:
            return x.abs()
        squares = x.new_zeros(*x.shape[:-1], len(self._owners)).index_add_(-1, self._part, x * x)
        return torch.where(self.separate, x.abs(), squares.sqrt()[..., self._part])

    def project(self, x: Tensor) -> Tensor:
        return self._by_entry(lambda domain, rows: domain._project(rows), x)

    def retract(self, x: Tensor) -> Tensor:
        """A feasible point near `x`: the projection, except in a polytope."""
        return self._by_entry(lambda domain, rows: domain._retract(rows), x)

    def toward(self, x: Tensor, step: Tensor) -> Tensor:
        """A feasible point near `x + step`, no farther from the feasible `x` than that is."""
        y = self.retract(x + step)
        if not bool(self.in_polytope.any()):
            return y
        share = (self.norm(step) / self.norm(y - x)).nan_to_num(1, 1).clamp(max=1)
        return torch.lerp(
            x.expand_as(y), y, torch.where(self.in_polytope, share, 1)[..., self.owner]
        )

    def mend(self, x: Tensor) -> Tensor:
        """Points that miss a polytope's rows by little more than rounding are put on them."""
        return self._by_entry(lambda d, rows: d.mend(rows) if isinstance(d, Polytopes) else rows, x)

    def tidy(self, x: Tensor) -> Tensor:
        """A point of the domains near `x` that keeps entries on their bounds where it can.

        A polytope's rows are left as nearly met as they are.
        """
        return self._by_entry(lambda domain, rows: domain._tidy(rows), x.clamp(*self.box))

    def centre(self, x: Tensor, size: Tensor) -> Tensor:
        """A point well inside each domain. Where it has no middle, that is within `size` of x."""
        return self._by_entry(lambda domain, rows, sizes: domain._centre(rows, sizes), x, size)

    def entry_sizes(self, x: Tensor) -> Tensor:
        """As `magnitude`, but a polytope's entries keep the proportions that its rows suggest."""
        units = self.units.nan_to_num(posinf=1)
        return self.magnitude(x / units) * units

    def rows(self, members: Sequence[int]) -> list[Linear]:
        """The limits of these actions, of one size, beyond `box`. Rows of zeros fill up."""
        place = torch.full((self.count,), -1, device=self.owner.device)
        place[list(members)] = torch.arange(len(members), device=place.device)
        found: dict[str, list[tuple[Tensor, Linear]]] = {}
        if self._has_parts:
            by_part = self._rows_by_part(place[self._part_owner] >= 0)
            for i in members:
                for limit in self._joined(i, by_part):
                    found.setdefault(limit.kind, []).append((place[i, None], limit))
        for block in () if self._has_parts else self.blocks:
            if bool((place[block.parts] >= 0).any()):
                for limit in self._rows_of(block):
                    found.setdefault(limit.kind, []).append((place[block.parts], limit))
        return [of_agents(limits, len(members)) for limits in found.values()]

    def _rows_of(self, block: Block) -> list[Linear]:
        like = self._like
        return [Linear(r.kind, r.matrix.to(like), r.rhs.to(like)) for r in block.domain._rows()]

    def _rows_by_part(self, wanted: Tensor) -> dict[int, list[Linear]]:
        by_part: dict[int, list[Linear]] = {}
        numbers = torch.arange(len(wanted), device=wanted.device)
        for block in (block for block in self.blocks if bool(wanted[block.parts].any())):
            for kind, matrix, rhs, _ in self._rows_of(block):
                for a, k in enumerate(numbers[block.parts].tolist()):
                    limit = Linear(kind, matrix[a % len(matrix), None], rhs[a, None])
                    by_part.setdefault(k, []).append(limit)
        return by_part

    def _joined(self, i: int, by_part: dict[int, list[Linear]]) -> list[Linear]:
        """The limits of action i, from those of its parts."""
        parts = range(bisect_left(self._owners, i), bisect_right(self._owners, i))
        first = self._starts[parts.start]
        limits = [(self._starts[k] - first, limit) for k in parts for limit in by_part.get(k, ())]
        return of_parts(limits, self._starts[parts.stop] - first)

    def box_changes(self) -> tuple[Tensor, Tensor, Tensor]:
        """`[D]` each: zeros with the derivatives of `box`, and which entries have any."""
        changes = torch.zeros_like(self.widths), torch.zeros_like(self.widths)
        is_moved = torch.zeros_like(self.separate)
        for k, (domain, shape) in self._tracked.items():
            span = slice(self._starts[k], self._starts[k + 1])
            for whole, change in zip(changes, domain._box_changes(shape), strict=False):
                whole[span], is_moved[span] = change.to(whole), True
        return *changes, is_moved

    def row_changes(self, i: int) -> list[Linear]:
        """Zeros with the derivatives of the `rows` of a `tracked` action."""
        by_part = self._rows_by_part(self._part_owner == i)
        for k, limits in by_part.items():
            domain, shape = self._tracked.get(k, (None, ()))
            given = {c.kind: c for c in domain._row_changes(shape)} if domain else {}
            for j, limit in enumerate(limits):
                matrix, rhs = torch.zeros_like(limit.matrix), torch.zeros_like(limit.rhs)
                if (change := given.get(limit.kind)) is not None:
                    count = change.rhs.shape[1]
                    matrix[:, :count], rhs[:, :count] = change.matrix.to(rhs), change.rhs.to(rhs)
                limits[j] = Linear(limit.kind, matrix, rhs)
        return self._joined(i, by_part)

    def clip(self, z: Tensor) -> Tensor:
        """The projection onto `box`, and onto users' own domains. Rows are left as they are."""
        if bool(self.known.all()):
            return z.clamp(*self.box)
        return self._by_entry(
            lambda d, rows: d._project(rows) if isinstance(d, Custom) else rows, z.clamp(*self.box)
        )

    def clip_jacobian(self, z: Tensor, size: Tensor) -> Tensor:
        """`[D, D]`: the Jacobian of `clip`, inside `box`."""
        matrix, entries = torch.ones_like(z).diag(), torch.arange(len(z), device=z.device)
        for block in self.blocks:
            if isinstance(block.domain, Custom):
                mine = entries[block.columns].reshape(-1, block.size)
                matrix[mine[:, :, None], mine[:, None, :]] = block.domain.slope(z[mine], size[mine])
        return matrix

    def vertex(self, g: Tensor, near: Tensor, reach: Tensor) -> Tensor:
        """The linear minimiser, but for a polytope that of its `hull`: `faces` has the rest.

        Where a domain is not `closed`, it is sought around `near`.
        """

        def minimise(
            domain: Builtin, g: Tensor, near: Tensor, reach: Tensor, *hull: Tensor
        ) -> Tensor:
            if isinstance(domain, Custom) and not (
                domain.has_vertices() and bool(domain._diameter().isfinite().all())
            ):
                direction = g / g.norm(dim=-1, keepdim=True).clamp_min(1e-300)
                return domain._project(near - reach * direction)
            boxed = isinstance(domain, Polytopes)
            y = torch.where(g > 0, hull[0], hull[1]) if boxed else domain._vertex(g)
            return torch.where(y.isfinite(), y, near - reach * g.sign())

        return self._by_entry(minimise, g, near, reach, *self.hull)

    def falls_for_ever(self, g: Tensor) -> Tensor:
        """`[D]`: the entries along which `<g, y>` has no least value on the `hull`."""
        low, high = self.hull
        return ((g > 0) & low.isinf()) | ((g < 0) & high.isinf())

    def faces(self, g: Tensor, x: Tensor, reach: Tensor, wanted: Tensor) -> tuple[Tensor, ...]:
        """For the `wanted` actions in polytopes, their rows under a linear program's multipliers.

        That is a plane that is at most 0 on the polytope. With it added, `<g, y>` is as low on the
        hull as it was inside. Returns how far it is from 0 at `x`, its slope, and the size of the
        terms in that slope.
        """
        slack, slope, terms = (x.new_zeros(n) for n in (len(self._owners), self.size, self.size))
        low, high = (
            torch.where(b.isfinite(), b, x + s * reach)
            for b, s in zip(self.hull, (-1, 1), strict=True)
        )
        for block in self.blocks:
            if isinstance(block.domain, Polytopes):
                rows = (v[block.columns].reshape(-1, block.size) for v in (g, x, low, high))
                asked = wanted[self._part_owner[block.parts]]
                slack[block.parts], *vectors = block.domain.faces(*rows, asked)  # type: ignore[call-arg]
                slope[block.columns], terms[block.columns] = (v.flatten() for v in vectors)
        return self._by_action(slack, "sum"), slope, terms

    def along(self, v: Tensor) -> Tensor:
        return self._by_entry(lambda domain, rows: domain._along(rows), v)

    def dimensions(self) -> Tensor:
        return self._by_action(self._by_part(lambda domain: domain._dimension()), "sum")

    def room(self) -> Tensor:
        room = self._by_part(lambda domain: domain._room())
        if self._has_parts:  # a part that cannot move leaves the others their room
            room[self._by_part(lambda domain: domain._dimension()) == 0] = torch.inf
        return self._by_action(room, "amin")

    def shrink(self, delta: Tensor) -> "Region":
        """The region for projecting onto the domains shrunk by `delta`, `[actions]`."""
        inner, by_part = copy.copy(self), delta[self._part_owner, None]
        inner.blocks = [b._replace(domain=b.domain._shrink(by_part[b.parts])) for b in self.blocks]
        inner.box = self.box[0].clone(), self.box[1].clone()
        for block in inner.blocks:
            for ends, bound in zip(inner.box, block.domain._box(), strict=False):
                ends[block.columns] = bound.flatten().to(ends)
        return inner

    def outside(self, x: Tensor) -> Tensor:
        """`[actions]`: whether an action is farther from its domain than float32 rounding."""
        return ~(self.excess(x) <= 1e-6)

    def excess(self, x: Tensor) -> Tensor:
        """`[..., actions]`: how far each action is outside its domain, over its own terms."""
        parts = [
            block.domain._excess(x[..., block.columns].unflatten(-1, (-1, block.size)))
            for block in self.blocks
        ]
        by_part = assemble(parts, [block.parts for block in self.blocks], len(self._owners))
        return self._by_action(by_part, "amax")
