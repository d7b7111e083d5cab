"""Any linear limits on an action."""

import math
from collections.abc import Callable, Sequence
from functools import cached_property
from typing import Any, Self

import numpy as np
import torch
from scipy import sparse
from torch import Tensor

from torchrisk.domains.base import Builtin, Linear
from torchrisk.domains.box import Bounded
from torchrisk.domains.inequalities import Inequalities
from torchrisk.domains.sparse_rows import SparseRows
from torchrisk.errors import TorchriskError
from torchrisk.labels import Axes, aligned, axes_of, merged
from torchrisk.tensors import as_float, change_of, is_tracked

NOT_FINITE = "a point with NaN or infinity cannot be projected onto a Polytope"


def _array(name: str, value: Any) -> np.ndarray:
    return as_float(name, value).detach().cpu().double().numpy()


def _rows(kind: str, matrix: Any, rhs: Any) -> tuple[Any, np.ndarray]:
    """One pair of arguments as a sparse matrix and a vector, or None and an empty one."""
    a, b = f"A_{kind}", f"b_{kind}"
    if (matrix is None) != (rhs is None):
        raise TorchriskError(f"{a} and {b} must be given together")
    if matrix is None:
        return None, np.zeros(0)
    ordered = aligned(b, as_float(b, rhs), axes_of(rhs), axes_of(matrix)[:-1], f"the rows of {a}")
    if isinstance(matrix, Tensor) and matrix.layout != torch.strided:
        entries = matrix.detach().cpu().to_sparse_coo().coalesce()
        matrix = sparse.coo_array(
            (entries.values().numpy(), tuple(entries.indices().numpy())), matrix.shape
        )
    matrix = matrix if sparse.issparse(matrix) else np.atleast_2d(_array(a, matrix))
    values = np.atleast_1d(_array(b, ordered)).copy()
    if matrix.ndim != 2 or values.shape != matrix.shape[:1]:
        raise TorchriskError(
            f"{a} must have shape [rows, entries] and {b} [rows], got {list(matrix.shape)} and "
            f"{list(values.shape)}"
        )
    matrix = sparse.csr_array(matrix, dtype=np.float64, copy=True)
    broken = ~np.isfinite(abs(matrix).sum(1) + np.where((values > 0) & (kind == "ub"), 0, values))
    for row in np.flatnonzero(broken)[:1]:
        raise TorchriskError(f"row {row} of {a} or {b} holds NaN or infinity")
    return matrix, values


class Polytope(Bounded):
    """`A_ub @ x <= b_ub`, `A_eq @ x == b_eq` and `low <= x <= high`, for the flattened action.

    The names are those of SciPy's `linprog`, but there is no bound unless one is given. Matrices
    are dense or sparse, rows may be redundant, and the set need have no interior. An agent's start
    is projected onto it.
    """

    _unstacked = ("A_ub", "b_ub", "A_eq", "b_eq")

    def __init__(
        self,
        A_ub: Any = None,
        b_ub: Any = None,
        A_eq: Any = None,
        b_eq: Any = None,
        low: Any = -math.inf,
        high: Any = math.inf,
    ) -> None:
        self._set_bounds(low, high)
        self.A_ub, self.b_ub = _rows("ub", A_ub, b_ub)
        self.A_eq, self.b_eq = _rows("eq", A_eq, b_eq)
        if len({m.shape[1] for m in (self.A_ub, self.A_eq) if m is not None}) > 1:
            raise TorchriskError(
                f"A_ub has {self.A_ub.shape[1]} columns and A_eq {self.A_eq.shape[1]}; each needs "
                "one for each entry of the action"
            )
        for name, given in (("A_ub", A_ub), ("A_eq", A_eq)):
            if have := axes_of(given)[-1:]:
                self._reorder(name, have, self._axes, "those of the other arguments")
                self._axes = merged(self._axes, have)
        if self._size() is not None:
            shape = torch.broadcast_shapes(self.low.shape, self.high.shape)
            self._system(shape if len(shape) > 1 else (self._size(),))
        self._track(A_ub=A_ub, b_ub=b_ub, A_eq=A_eq, b_eq=b_eq, low=low, high=high)

    def _arguments(self) -> dict[str, Any]:
        kinds = [kind for kind in ("ub", "eq") if getattr(self, f"A_{kind}") is not None]
        rows = dict.fromkeys(self._unstacked)
        rows |= {name: getattr(self, name) for name in rows if name[2:] in kinds}
        return rows | super()._arguments()

    def _size(self) -> Any:
        return next((m.shape[1] for m in (self.A_ub, self.A_eq) if m is not None), None)

    def _reorder(self, name: str, have: Axes, want: Axes, whose: str) -> None:
        if (matrix := getattr(self, name)) is not None and len(have) == 1:
            order = aligned(name, torch.arange(matrix.shape[1], device="cpu"), have, want, whose)
            vars(self)[name] = matrix[:, order.numpy()]

    def _in_order(self, axes: Axes, whose: str) -> Self:
        changed = super()._in_order(axes, whose)
        for name in ("A_ub", "A_eq") if changed is not self else ():
            changed._reorder(name, self._axes, axes, whose)
        return changed

    @cached_property
    def _systems(self) -> dict[tuple[int, ...], tuple[int, Inequalities]]:
        """By the action's shape, each with the `_digest` that it was worked out from."""
        return {}

    def _digest(self) -> int:
        """It changes when an argument is written to in place."""
        arrays = [self.b_ub, self.b_eq, self.low.numpy(), self.high.numpy()]
        for matrix in (self.A_ub, self.A_eq):
            arrays += [] if matrix is None else [matrix.data, matrix.indices, matrix.indptr]
        return hash(tuple(array.tobytes() for array in arrays))

    def __getstate__(self) -> dict[str, Any]:
        """What is saved or copied leaves out what was worked out."""
        return {key: value for key, value in vars(self).items() if key != "_systems"}

    def _system(self, shape: Sequence[int]) -> Inequalities:
        key, digest = tuple(shape), self._digest()
        if key not in self._systems or self._systems[key][0] != digest:
            size, box = math.prod(shape), super()._stack([self], shape)
            if self._size() not in (None, size):
                raise TorchriskError(
                    f"the Polytope's rows have {self._size()} columns, and the action has {size} "
                    f"entries (shape {list(shape)})"
                )
            given = [m for m in (self.A_eq, self.A_ub) if m is not None]
            given = given or [sparse.csr_array((0, size))]
            rhs = np.concatenate([self.b_eq, self.b_ub])
            rows = given[0] if len(given) == 1 else sparse.vstack(given, "csr")
            rows = rows[rhs < np.inf] if np.isinf(rhs).any() else rows
            bounds = box.low[0].numpy(), box.high[0].numpy()
            system = Inequalities(rows, rhs[rhs < np.inf], len(self.b_eq), *bounds)
            self._refuse_if_empty(system)
            self._systems[key] = digest, system
        return self._systems[key][1]

    def _row_changes(self, shape: Sequence[int]) -> list[Linear]:
        system, found, size = self._system(shape), [], math.prod(shape)
        lengths = np.split(system.lengths, [system.equal])
        for kind, name, scales in zip(("equal", "at most"), ("eq", "ub"), lengths, strict=True):
            rhs, matrix = getattr(self, f"b_{name}"), (self._given or {})[f"A_{name}"]
            if len(scales):
                kept, scale = torch.from_numpy(rhs < np.inf), torch.from_numpy(scales)
                rows = torch.zeros((), device="cpu").expand(len(scales), size)
                if is_tracked(matrix):
                    rows = change_of(as_float("A", matrix).to_dense()).reshape(-1, size).cpu()[kept]
                ends = self._change(f"b_{name}", rhs.shape).cpu()[kept]
                found.append(Linear(kind, (rows / scale[:, None])[None], (ends / scale)[None]))
        return found

    def _refuse_if_empty(self, system: Inequalities) -> None:
        if system.centre is not None:
            return
        rows, bounds = system.conflict()
        names = [f"A_eq[{k}]" for k in range(system.equal)]
        names += [f"A_ub[{k}]" for k in np.flatnonzero(self.b_ub < np.inf)]
        shown = ", ".join(names[k] for k in rows[:12]) + (", ..." if len(rows) > 12 else "")
        noun, within = "rows" if len(rows) > 1 else "row", " within low and high" if bounds else ""
        raise TorchriskError(f"the Polytope is empty: no point meets the {noun} {shown}{within}")

    @classmethod
    def _stack(cls, domains: Sequence[Any], shape: Sequence[int]) -> Any:
        return Polytopes([domain._system(shape) for domain in domains])

    def _shape(self, given: Sequence[int]) -> Sequence[int]:
        size, shape = self._size(), super()._shape(given)
        return shape if size in (None, math.prod(shape)) or given else (size,)

    def __repr__(self) -> str:
        return f"Polytope({len(self.b_ub)} inequalities, {len(self.b_eq)} equalities)"


def _equal(a: Any, b: Any) -> bool:
    parts = ("indptr", "indices", "data")
    return all(np.array_equal(getattr(a, part), getattr(b, part)) for part in parts)


class Polytopes(Builtin):
    """The stack of several agents' polytopes, which are worked on one at a time."""

    _entries = ()

    def __init__(self, systems: Sequence[Inequalities]) -> None:
        self.systems = systems
        #: Whether all agents have the very same one, as a population's members may.
        self._are_one = all(system is systems[0] for system in systems)

    def _each(self, method: Callable[[Inequalities, np.ndarray], np.ndarray], x: Tensor) -> Tensor:
        points = x.detach().reshape(-1, *x.shape[-2:]).cpu().double().numpy()
        if self._are_one:
            found = method(self.systems[0], points.reshape(-1, x.shape[-1]))
        else:
            found = np.stack([method(s, points[:, a]) for a, s in enumerate(self.systems)], 1)
        return torch.from_numpy(found).to(x).reshape(*x.shape[:-1], -1)

    def _by_system(self, method: Callable[[Inequalities], Any]) -> Tensor:
        found = np.array([method(s) for s in self.systems[: 1 if self._are_one else None]])
        return torch.from_numpy(np.repeat(found, len(self.systems) // len(found), 0))

    def _project(self, x: Tensor) -> Tensor:
        if not bool(x.isfinite().all()):
            raise TorchriskError(NOT_FINITE)
        return self._each(Inequalities.project, x)

    def _tidy(self, x: Tensor) -> Tensor:
        return x

    def _retract(self, x: Tensor) -> Tensor:
        return self._each(Inequalities.retract, x)

    def _along(self, v: Tensor) -> Tensor:
        return self._each(Inequalities.along, v)

    def _vertex(self, g: Tensor) -> Tensor:
        def vertex(system: Inequalities, slope: np.ndarray) -> np.ndarray:
            found = system.lowest(slope)
            return np.copysign(np.inf, -slope) if found.status else found.x * system.unit

        return self._each(lambda system, slopes: np.stack([vertex(system, s) for s in slopes]), g)

    def _hull(self) -> tuple[Tensor, ...]:
        return self._by_system(lambda system: system.implied).unbind(1)

    def _units(self) -> Tensor:
        return self._by_system(lambda system: system.unit)

    def _excess(self, x: Tensor) -> Tensor:
        """Against each row's own terms, which needs no projection."""
        rows = self._each(lambda system, points: system.excess(points)[:, None], x)[..., 0]
        low, high = (bound.to(x) for bound in self._box())
        beyond = ((x - x.clamp(low, high)).abs() / x.abs().maximum(self._units().to(x))).amax(-1)
        return beyond.maximum(rows)

    def _box(self) -> tuple[Tensor, ...]:
        return self._by_system(lambda system: (system.low, system.high)).unbind(1)

    def _rows(self) -> list[Linear]:
        """Agents with fewer rows get rows of zeros, and those with the same rows share them."""
        found = []
        for kind, empty in (("equal", 0.0), ("at most", 1.0)):
            parts = [
                slice(s.equal) if kind == "equal" else slice(s.equal, None) for s in self.systems
            ]
            if not any(len(s.rhs[part]) for s, part in zip(self.systems, parts, strict=True)):
                continue
            pairs = list(zip(self.systems, parts, strict=True))
            rhs = [system.rhs[part] for system, part in pairs]
            rows = [s.rows[part].copy() for s, part in pairs[: 1 if self._are_one else None]]
            count = max(map(len, rhs))
            alike = all(_equal(r, rows[0]) for r in rows[1:])
            rows = rows[:1] if alike else rows
            for some in rows:
                some.resize(count, some.shape[1])
            ends = np.stack([np.pad(v, (0, count - len(v)), constant_values=empty) for v in rhs])
            found.append(Linear(kind, SparseRows.of(rows), torch.from_numpy(ends)))
        return found

    def _centre(self, x: Tensor, size: Tensor) -> Tensor:
        return self._by_system(lambda system: system.centre).to(x).expand_as(x)

    def _diameter(self) -> Tensor:
        low, high = self._by_system(lambda system: system.hull).unbind(1)
        return (high - low).norm(dim=-1)

    def _room(self) -> Tensor:
        return self._by_system(Inequalities.room)

    def _shrink(self, delta: Tensor) -> Self:
        return type(self)(
            [s.shrunk(d) for s, d in zip(self.systems, delta[:, 0].tolist(), strict=True)]
        )

    def _dimension(self) -> Tensor:
        return self._by_system(Inequalities.dimension)
