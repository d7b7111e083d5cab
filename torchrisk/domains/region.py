"""The product of many domains, over one flat vector that holds every action."""

import copy
import math
from collections.abc import Callable, Iterator, Sequence
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchrisk.domains.ball import Ball
from torchrisk.domains.base import Builtin, Linear
from torchrisk.domains.box import Box
from torchrisk.domains.custom import Custom
from torchrisk.domains.members import MemberDomains
from torchrisk.domains.places import Places
from torchrisk.domains.polytope import Polytope, Polytopes
from torchrisk.domains.rows import of_agents, of_parts
from torchrisk.domains.sparse_rows import dense
from torchrisk.domains.sums import Budget, Simplex
from torchrisk.tensors import Index, as_index, assemble

_STACKABLE = (Box, Ball, Simplex, Budget, Polytope)
_AT_ONCE = 1 << 18  # entries, beyond which points take turns: a projection holds 30 copies of one


class DomainStack(NamedTuple):
    domain: Builtin  # the stack
    parts: Index  # among the parts of all actions
    columns: Index  # in the flat vector
    size: int  # entries in one part


def _tracks(domain: Any) -> bool:
    if isinstance(domain, MemberDomains):
        return domain.tracks
    return isinstance(domain, Builtin) and domain._tracks


class Region:
    """Methods take `[..., D]`, where D counts the entries of all the actions in order.

    Each of `domains` holds one action. Or, given `owners`, it holds a part of the action with that
    number, and an action's domain is the product of its parts'. Given `counts`, each owner stands
    for so many actions in a row, as a population does, and its domains are `MemberDomains`.
    """

    def __init__(
        self,
        domains: Sequence[Any],
        shapes: Sequence[Sequence[int]],
        like: Tensor,
        owners: Sequence[int] | None = None,
        counts: Sequence[int] | None = None,
    ) -> None:
        self._domains: list[Any] = [d._now() if isinstance(d, Builtin) else d for d in domains]
        self._shapes, self._like = shapes, like.new_empty(0)
        self._places = places = Places(list(map(math.prod, shapes)), owners, counts)
        self.count, self.size, self._parts = places.actions, places.entries, places.parts
        #: The part that each entry is in, the action that each part is in, and each entry's action.
        self._part, self._part_owner = (
            torch.from_numpy(numbers).to(like.device) for numbers in places.parts_and_owners()
        )
        self.owner = self._part_owner[self._part]
        self._has_parts = self._parts > self.count
        self._tracked = [k for k, domain in enumerate(self._domains) if _tracks(domain)]
        #: The actions with a built-in domain that has an argument which requires a gradient.
        self.is_tracked = torch.zeros(self.count, dtype=torch.bool, device=like.device)
        for k in self._tracked:
            self.is_tracked[places.actions_of(k)] = True
        kinds: dict[object, list[int]] = {}
        for k, (domain, shape) in enumerate(zip(self._domains, shapes, strict=True)):
            kind = type(domain) if type(domain) in _STACKABLE else id(domain)
            kinds.setdefault((kind, tuple(shape)), []).append(k)
        self._known_rows: dict[int, list[Linear]] = {}
        self.blocks = [self._block(given) for given in kinds.values()]
        #: For each of the given domains, the number of its block and its first place there.
        self._in_block = {
            k: (b, place) for b, given in enumerate(kinds.values()) for place, k in enumerate(given)
        }
        self._describe_blocks()

    def _describe_blocks(self) -> None:
        """What the stacks tell of each entry and of each action."""
        diameters = self._by_part(lambda domain: domain._diameter())
        self.diameters = diameters
        if self._has_parts:
            self.diameters = self._by_action(diameters.square(), "sum").sqrt()
        #: Entries of a box, which can each have their own step size and unit.
        self.separate = torch.zeros(self.size, dtype=torch.bool, device=self._like.device)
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
        #: The bounds that make up the domains, together with `sparse_rows`.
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

    def _block(self, given: list[int]) -> DomainStack:
        """The stack of these given domains, which are of one kind and shape."""
        first, shape, like = self._domains[given[0]], self._shapes[given[0]], self._like
        parts, columns = self._places.parts_and_entries(given)
        is_members = isinstance(first, MemberDomains)
        stack: Builtin
        if type(first.domain if is_members else first) not in _STACKABLE:
            stack = Custom(first.domain if is_members else first, shape, len(parts))
        elif is_members:
            stack = first.stack(shape)._to(like)
        else:
            stack = first._stack([self._domains[k] for k in given], shape)._to(like)
        indices = as_index(parts, like.device), as_index(columns, like.device)
        return DomainStack(stack, *indices, math.prod(shape))

    @property
    def bounds(self) -> tuple[Tensor, Tensor] | None:
        """Each entry's low and high, `[D]` each, if all domains are boxes."""
        return self.box if all(isinstance(block.domain, Box) for block in self.blocks) else None

    def _by_entry(self, method: Callable[..., Tensor], *flat: Tensor) -> Tensor:
        if flat[0].ndim > 1 and len(flat[0]) and self.size > _AT_ONCE:
            points = zip(*torch.broadcast_tensors(*flat), strict=True)
            return torch.stack([self._by_entry(method, *point) for point in points])
        parts = []
        for block in self.blocks:
            rows = [x[..., block.columns].unflatten(-1, (-1, block.size)) for x in flat]
            parts.append(method(block.domain, *rows).flatten(-2))
        return assemble(parts, [block.columns for block in self.blocks], self.size)

    def _by_part(self, method: Callable[[Builtin], Tensor]) -> Tensor:
        values = [method(block.domain).to(self._like) for block in self.blocks]
        return assemble(values, [block.parts for block in self.blocks], self._parts)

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
        if self._parts == self.size:
            return x.abs()
        squares = x.new_zeros(*x.shape[:-1], self._parts).index_add_(-1, self._part, x * x)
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

    def _dense_rows(self, members: Sequence[int]) -> list[Linear]:
        limits = self.sparse_rows(members)
        return [limit._replace(matrix=dense(limit.matrix, self._like)) for limit in limits]

    def sparse_rows(self, members: Sequence[int]) -> list[Linear]:
        """The constraints of these actions, of one size, beyond `box`. Rows of zeros fill up.

        A large polytope's are `SparseRows`.
        """
        places = self._places
        if (run := places.within_one_owner(members)) is not None:
            return self._joined(run[0], partial(self._rows_of, some=run[1]))
        found: dict[str, list[tuple[Tensor, Linear]]] = {}
        if self._has_parts:
            for a, i in enumerate(members):
                for limit in self._dense_rows([i]):
                    found.setdefault(limit.kind, []).append((self.owner.new_tensor([a]), limit))
        else:
            place = torch.full((self.count,), -1, device=self.owner.device)
            place[list(members)] = torch.arange(len(members), device=place.device)
            for b, block in enumerate(self.blocks):
                for limit in self._block_rows(b) if bool((place[block.parts] >= 0).any()) else ():
                    found.setdefault(limit.kind, []).append((place[block.parts], limit))
        return [of_agents(limits, len(members)) for limits in found.values()]

    def _block_rows(self, b: int) -> list[Linear]:
        if b not in self._known_rows:
            rows, like = self.blocks[b].domain._rows(), self._like
            self._known_rows[b] = [Linear(r.kind, r.matrix.to(like), r.rhs.to(like)) for r in rows]
        return self._known_rows[b]

    def _rows_of(self, k: int, some: slice) -> list[Linear]:
        """Those of the k-th given domain, for `some` of the actions that its owner stands for."""
        b, first = self._in_block[k]
        some = slice(first + some.start, first + some.stop)
        return [
            Linear(kind, matrix if len(matrix) == 1 else matrix[some], rhs[some])
            for kind, matrix, rhs, _ in self._block_rows(b)
        ]

    def _joined(self, owner: int, rows_of: Callable[[int], list[Linear]]) -> list[Linear]:
        """The limits of an owner's actions, from those of each of its given domains."""
        given, offsets = self._places.given_of(owner), self._places.offsets
        if len(given) == 1:
            return rows_of(given[0])
        limits = [(int(offsets[k]), limit) for k in given for limit in rows_of(k)]
        return of_parts(limits, int(self._places.action_sizes[owner]))

    def box_changes(self) -> tuple[Tensor, Tensor, Tensor]:
        """`[D]` each: zeros with the derivatives of `box`, and which entries have any."""
        changes = torch.zeros_like(self.widths), torch.zeros_like(self.widths)
        is_moved = torch.zeros_like(self.separate)
        for k in self._tracked:
            domain, shape = self._domains[k], self._shapes[k]
            entries = as_index(self._places.parts_and_entries([k])[1], is_moved.device)
            is_members = isinstance(domain, MemberDomains)
            given = domain.box_changes(shape) if is_members else domain._box_changes(shape)
            for whole, change in zip(changes, given, strict=False):
                whole[entries], is_moved[entries] = change.flatten().to(whole), True
        return *changes, is_moved

    def row_changes(self, members: Sequence[int]) -> Iterator[tuple[slice, list[Linear]]]:
        """Zeros with the derivatives of these actions' `sparse_rows`, for those that have any.

        Each comes with its actions' places among the `members`.
        """
        is_one_run = self._places.within_one_owner(members) is not None
        for a, run in enumerate([members] if is_one_run else ([i] for i in members)):
            if self.is_tracked[run[0]] and (found := self._places.within_one_owner(run)):
                changes = self._joined(found[0], partial(self._row_changes, some=found[1]))
                yield slice(a, a + len(run)), changes

    def _row_changes(self, k: int, some: slice) -> list[Linear]:
        domain, shape, given, limits = self._domains[k], self._shapes[k], list[Linear](), []
        if k in self._tracked:
            is_members = isinstance(domain, MemberDomains)
            given = domain.row_changes(shape, some) if is_members else domain._row_changes(shape)
        for limit in self._rows_of(k, some):
            rhs = torch.zeros_like(limit.rhs)
            matrix = rhs.new_zeros(*rhs.shape, limit.matrix.shape[2])
            for change in (change for change in given if change.kind == limit.kind):
                count = change.rhs.shape[1]
                matrix[:, :count], rhs[:, :count] = change.matrix.to(rhs), change.rhs.to(rhs)
            limits.append(Linear(limit.kind, matrix, rhs))
        return limits

    def clip(self, z: Tensor) -> Tensor:
        """The projection onto `box`, and onto users' own domains. Rows are left as they are."""
        if bool(self.known.all()):
            return z.clamp(*self.box)
        return self._by_entry(
            lambda d, rows: d._project(rows) if isinstance(d, Custom) else rows, z.clamp(*self.box)
        )

    def own_domains(self) -> Iterator[np.ndarray]:
        """For each domain of the user's own, the entries that it holds: `[parts, d]`."""
        entries = torch.arange(self.size, device=self.owner.device)
        for block in (block for block in self.blocks if isinstance(block.domain, Custom)):
            yield entries[block.columns].reshape(-1, block.size).cpu().numpy()

    def clip_jacobian(self, z: Tensor, size: Tensor) -> Tensor:
        """`[D, D]`: the Jacobian of `clip`, inside `box`."""
        matrix, entries = torch.ones_like(z).diag(), torch.arange(len(z), device=z.device)
        for block in self.blocks:
            if isinstance(block.domain, Custom):
                mine = entries[block.columns].reshape(-1, block.size)
                matrix[mine[:, :, None], mine[:, None, :]] = block.domain.slope(z[mine], size[mine])
        return matrix

    def vertex(self, g: Tensor, near: Tensor, reach: Tensor) -> Tensor:
        """The linear minimiser, but for a polytope that of its `hull`.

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
        by_part = assemble(parts, [block.parts for block in self.blocks], self._parts)
        return self._by_action(by_part, "amax")
