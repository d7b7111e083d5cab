"""The product of many domains, over one flat vector that holds every action."""

import copy
import math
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
from torchrisk.domains.sums import Budget, Simplex
from torchrisk.tensors import Index, as_index, assemble

_STACKABLE = (Box, Ball, Simplex, Budget, Polytope)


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
        domains = [d._now() if isinstance(d, Builtin) else d for d in domains]
        #: By action, the built-in domains with an argument that requires a gradient.
        self.tracked = {i: d for i, d in enumerate(domains) if isinstance(d, Builtin) and d._tracks}
        sizes = [math.prod(shape) for shape in shapes]
        self.count, self.size = len(domains), sum(sizes)
        self.owner = torch.repeat_interleave(torch.tensor(sizes, device="cpu")).to(like.device)
        starts = [0, *accumulate(sizes)]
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
            self.in_polytope[block.members] = isinstance(block.domain, Polytopes)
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
        for block in self.blocks:
            if bool((place[block.members] >= 0).any()):
                for kind, matrix, rhs in block.domain._rows():
                    limit = Linear(kind, matrix.to(self._like), rhs.to(self._like))
                    found.setdefault(kind, []).append((place[block.members], limit))
        return [_gathered(parts, len(members)) for parts in found.values()]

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
        slack, slope, terms = x.new_zeros(self.count), torch.zeros_like(x), torch.zeros_like(x)
        low, high = (
            torch.where(b.isfinite(), b, x + s * reach)
            for b, s in zip(self.hull, (-1, 1), strict=True)
        )
        for block in self.blocks:
            if isinstance(block.domain, Polytopes):
                rows = (v[block.columns].reshape(-1, block.size) for v in (g, x, low, high))
                slack[block.members], *vectors = block.domain.faces(*rows, wanted[block.members])  # type: ignore[call-arg]
                slope[block.columns], terms[block.columns] = (v.flatten() for v in vectors)
        return slack, slope, terms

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
        return ~(self.excess(x) <= 1e-6)

    def excess(self, x: Tensor) -> Tensor:
        """`[..., actions]`: how far each action is outside its domain, over its own terms."""
        parts = [
            block.domain._excess(x[..., block.columns].unflatten(-1, (-1, block.size)))
            for block in self.blocks
        ]
        return assemble(parts, [block.members for block in self.blocks], self.count)


def _gathered(parts: Sequence[tuple[Tensor, Linear]], count: int) -> Linear:
    """Limits of one kind, each with its agents' places among `count`, or -1, as one."""
    places, (kind, matrix, rhs) = parts[0]
    if len(parts) == 1 and int((places >= 0).sum()) == count:
        order = places.argsort()[-count:]
        return Linear(kind, matrix if len(matrix) == 1 else matrix[order], rhs[order])
    rows = max(limit.rhs.shape[1] for _, limit in parts)
    matrix = matrix.new_zeros(count, rows, matrix.shape[2])
    rhs = rhs.new_full((count, rows), {"equal": 0, "at most": 1, "ball": torch.inf}[kind])
    for places, limit in parts:
        mine, m = places >= 0, limit.rhs.shape[1]
        matrix[places[mine], :m] = limit.matrix.expand(len(places), -1, -1)[mine]
        rhs[places[mine], :m] = limit.rhs[mine]
    return Linear(kind, matrix, rhs)
