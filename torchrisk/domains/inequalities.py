"""One system of linear limits: its linear programs by HiGHS, and its quadratic ones by Clarabel."""

from functools import cached_property
from typing import Any

import numpy as np
from scipy import sparse

from torchrisk.errors import TorchriskError

_MET = 1e-12  # a row is met if it is exceeded by less than this share of its terms
_TIGHT = 1e-7  # a slack below this share of its terms counts as none
_RIDGE = 1e-11  # keeps a system with redundant rows regular; refinement takes its effect out
_MENDINGS = 8  # times that rows are added to those that a nearly feasible point must meet
_SMALL = 1 << 16  # entries of a dense system, up to which an active-set method beats Clarabel
_FAR = 1e8  # a row that is slack by this many times the worst excess cannot become active
_MOST_PROGRAMS = 200  # linear programs that are spent on bounds for single entries


def _times(rows: Any, points: np.ndarray) -> np.ndarray:
    """`points @ rows.T`, without the time that SciPy takes to transpose."""
    return (rows @ points.T).T


def _axes(entries: np.ndarray, value: float = 1.0) -> Any:
    """These rows of a multiple of the identity."""
    places = np.flatnonzero(entries)
    parts = np.full(len(places), float(value)), places, np.arange(len(places) + 1)
    return sparse.csr_array(parts, (len(places), len(entries)))


class Inequalities:
    """`rows @ x <= rhs`, with equality in the first `equal` rows, and `low <= x <= high`.

    Rows are scaled to length 1.
    """

    def __init__(
        self, rows: Any, rhs: np.ndarray, equal: int, low: np.ndarray, high: np.ndarray
    ) -> None:
        self.rows = sparse.csr_array(rows, copy=True)
        self.rows.sum_duplicates()
        owners = np.repeat(np.arange(len(rhs)), np.diff(self.rows.indptr))
        lengths = np.sqrt(np.bincount(owners, self.rows.data**2, len(rhs)))
        lengths[lengths == 0] = 1
        self.rows.data /= lengths[owners]
        self.lengths = lengths
        self.rhs, self.equal, self.low, self.high = rhs / lengths, equal, low, high
        self._sizes = abs(self.rows)
        known = np.abs(np.concatenate([self.rhs, low, high]))
        known = known[np.isfinite(known) & (known > 0)]
        #: The size of a typical point. The solvers' tolerances are absolute, so they work in it.
        self.unit = float(np.median(known)) if len(known) else 1.0

    def excess(self, x: np.ndarray) -> np.ndarray:
        """`[points]`: the most that a row is exceeded by, as a share of its terms."""
        over, sizes = _times(self.rows, x) - self.rhs, np.abs(x)
        over[:, : self.equal] = np.abs(over[:, : self.equal])
        terms = _times(self._sizes, sizes) + np.abs(self.rhs) + 1e-3 * sizes.max(1, keepdims=True)
        return (over / np.maximum(terms, 1e-300)).max(1, initial=0)

    @cached_property
    def _conic(self) -> tuple[Any, np.ndarray, int]:
        """Rows and bounds as one system, with its number of equalities, which come first."""
        fixed = self.low == self.high
        below, above = (np.isfinite(bound) & ~fixed for bound in (self.low, self.high))
        rows = sparse.vstack([_axes(fixed), self.rows, _axes(below, -1), _axes(above)], "csr")
        rhs = np.concatenate([self.low[fixed], self.rhs, -self.low[below], self.high[above]])
        return rows, rhs, self.equal + int(fixed.sum())

    def _clarabel(self, curvature: float, linear: np.ndarray) -> Any:
        import clarabel

        (rows, rhs, equal), settings = self._conic, clarabel.DefaultSettings()
        settings.verbose = False
        settings.tol_gap_abs = settings.tol_gap_rel = settings.tol_feas = 1e-11
        cones = [clarabel.ZeroConeT(equal), clarabel.NonnegativeConeT(len(rhs) - equal)]
        square = sparse.csc_matrix(_axes(np.ones(len(linear), bool), curvature))
        given = square, linear, sparse.csc_matrix(rows), rhs / self.unit, cones, settings
        return clarabel.DefaultSolver(*given).solve()

    def _flat(self, active: np.ndarray) -> Any:
        """The projection onto these rows of `_conic` as equalities, or onto their null space."""
        from scipy.sparse.linalg import splu

        rows, rhs = self._conic[0][active], self._conic[1][active]
        if not len(rhs):
            return lambda x, through_zero=False: x
        columns = rows.T
        factors = splu(sparse.csc_array(rows @ columns + _RIDGE * sparse.eye_array(len(rhs))))

        def project(x: np.ndarray, through_zero: bool = False) -> np.ndarray:
            x, ends = x.T, 0 if through_zero else rhs[:, None]
            for _ in range(2 if through_zero else 3):
                x = x - columns @ factors.solve(rows @ x - ends)
            return x.T

        return project

    def project(self, x: np.ndarray, far: bool = True) -> np.ndarray:
        """`[points, d]`. Unless `far`, a point that is not within rounding of the set stays."""
        found = x.clip(self.low, self.high)
        for k in np.flatnonzero(self.excess(found) > _MET):
            near = self._by_least_squares(x[k]) if far else None
            near = self._mended(x[k]) if near is None else near
            if near is not None or far:
                found[k] = self._nearest(x[k]) if near is None else near
        return found

    @cached_property
    def _dense(self) -> tuple[np.ndarray, np.ndarray] | None:
        """`_conic` with each equality as two inequalities, if it is small."""
        rows, rhs, equal = self._conic
        if (len(rhs) + equal) * len(self.low) > _SMALL:
            return None
        return sparse.vstack([rows, -rows[:equal]]).toarray(), np.concatenate([rhs, -rhs[:equal]])

    def _by_least_squares(self, x: np.ndarray) -> np.ndarray | None:
        """Lawson and Hanson's least distance program, which is far quicker for a small system."""
        from scipy.optimize import nnls

        if self._dense is None:
            return None
        rows, rhs = self._dense
        over = rows @ x - rhs
        size, target = over.max(), np.eye(1, len(x) + 1, len(x))[0]
        matrix = np.vstack([-rows.T, (over / size).clip(-_FAR)])
        try:
            duals = nnls(matrix, target)[0]
        except (RuntimeError, ValueError):  # it did not converge, or x is beyond the floats
            return None
        residual = matrix @ duals - target
        if not residual[-1] < 0:
            return None
        y = x - size * residual[:-1] / residual[-1]
        # Rows with a multiplier must be met exactly, and then y is the nearest point if feasible.
        slack = np.abs(rows @ y - rhs)[duals > 0].max(initial=0)
        y = y.clip(self.low, self.high)
        exact = slack <= _MET * np.abs(y).max() and self.excess(y[None])[0] <= _MET
        return y if exact else None

    def _mended(self, x: np.ndarray) -> np.ndarray | None:
        """A point of the set within rounding of x, if meeting the rows that it misses gives one.

        From so near, Clarabel's answer would be farther off than x itself.
        """
        (rows, rhs, equal), y, most = self._conic, x, _TIGHT * np.abs(x).max()
        active = np.arange(len(rhs)) < equal
        for _ in range(_MENDINGS if (rows @ x - rhs).max() <= most else 0):
            active |= rows @ y >= rhs
            y = self._flat(active)(x[None])[0]
            if np.abs(y - x).max() > most:
                break
            if self.excess(inside := y.clip(self.low, self.high)[None])[0] <= _MET:
                return inside[0]
        return None

    def _nearest(self, x: np.ndarray) -> np.ndarray:
        """An interior-point method tells which rows are active, and those are then met exactly."""
        for _ in range(3):  # from very far, the first answer is only near the set
            far = max(np.abs(x).max() / self.unit, 1)
            result = self._clarabel(1 / far, -x / self.unit / far)
            rough = np.array(result.x) * self.unit
            active = np.array(result.z) > np.array(result.s)
            active[: self._conic[2]] = True
            flat = self._flat(active)
            for near in (x, rough) if far < 1e6 else (rough,):
                y = flat(near[None]).clip(self.low, self.high)
                agrees = np.abs(y - rough).max() <= 1e-4 * max(np.abs(rough).max(), self.unit)
                if agrees and self.excess(y)[0] <= _MET:
                    return y[0]
            x = rough.clip(self.low, self.high)
            if self.excess(x[None])[0] <= _MET:
                break
        return x

    @cached_property
    def centre(self) -> Any:
        """A point that is off every face that can be left; None if the set is empty."""
        result = self._clarabel(0.0, np.zeros(len(self.low)))
        x = (np.array(result.x) * self.unit).clip(self.low, self.high)
        over = self.rows @ x - self.rhs
        over[: self.equal] = np.abs(over[: self.equal])
        if "Solved" in str(result.status) and over.max(initial=0) <= 1e-10 * self.unit:
            return x
        found = self.lowest(np.zeros_like(x))
        return None if found.status == 2 else found.x * self.unit

    @cached_property
    def _pinned(self) -> tuple[np.ndarray, Any]:
        """The rows of `_conic` that no point can leave, and the projection onto them."""
        rows, rhs, _ = self._conic
        pinned = rhs - rows @ self.centre <= _TIGHT * (abs(rows) @ np.abs(self.centre) + self.unit)
        return pinned, self._flat(pinned)

    def along(self, v: np.ndarray) -> np.ndarray:
        """The part of `v`, `[points, d]`, along which the set has width."""
        found = self._pinned[1](v, through_zero=True)
        return np.where(np.abs(found) > 1e-10 * np.abs(v).max(1, keepdims=True), found, 0)

    def dimension(self) -> int:
        pinned = self._conic[0][self._pinned[0]].toarray()
        return len(self.low) - (int(np.linalg.matrix_rank(pinned)) if len(pinned) else 0)

    def room(self) -> float:
        """The radius of a ball around the centre that fits inside."""
        rows, rhs, _ = self._conic
        return float((rhs - rows @ self.centre)[~self._pinned[0]].min(initial=np.inf))

    def shrunk(self, delta: float) -> "Inequalities":
        """Each row that can be left is moved in by as much as a step of `delta` can cross."""
        rows, rhs, equal = self._conic
        steepness = np.linalg.norm(self.along(rows.toarray()), axis=1)
        free = np.full(len(self.low), np.inf)
        return Inequalities(rows, rhs - delta * steepness * ~self._pinned[0], equal, -free, free)

    def retract(self, x: np.ndarray) -> np.ndarray:
        """Where the line from the centre toward each point leaves the set. It needs no solver."""
        (rows, rhs, _), free = self._conic, ~self._pinned[0]
        moves = self.along(x - self.centre)
        crossed = (_times(rows, moves)[:, free] / (rhs - rows @ self.centre)[free]).max(
            1, initial=1
        )
        return (self.centre + moves / crossed[:, None]).clip(self.low, self.high)

    def lowest(self, g: np.ndarray, box: tuple[np.ndarray, np.ndarray] | None = None) -> Any:
        """SciPy's result for the least `g @ x`, in `unit` and with `g` scaled to a size of 1."""
        from scipy.optimize import linprog

        low, high = box or (self.low, self.high)
        rhs, tight = self.rhs / self.unit, 1e-10
        return linprog(
            g / (np.abs(g).max() or 1),
            self.rows[self.equal :],
            rhs[self.equal :],
            self.rows[: self.equal],
            rhs[: self.equal],
            np.stack([low, high], 1) / self.unit,
            options={"primal_feasibility_tolerance": tight, "dual_feasibility_tolerance": tight},
        )

    def multipliers(self, g: np.ndarray, box: tuple[np.ndarray, np.ndarray]) -> np.ndarray:
        """The rows' multipliers at the least `g @ x` within a box; zeros if none is found."""
        found = self.lowest(g, box)
        if found.status:
            return np.zeros_like(self.rhs)
        marginals = np.concatenate([found.eqlin.marginals, found.ineqlin.marginals.clip(None, 0)])
        return -marginals * np.abs(g).max()

    @cached_property
    def hull(self) -> tuple[np.ndarray, np.ndarray]:
        """Bounds on each entry that the rows imply. In an unbounded set, some may be missing."""
        low, high = self.low.copy(), self.high.copy()
        signs = np.isfinite(low).astype(float) - np.isfinite(high)
        if not len(self.rhs) or (signs.any() and (found := self.lowest(-signs)).status):
            return low, high
        if signs.any():  # the entries with one bound are together no farther from them than this
            ends = np.where(signs > 0, low, np.where(signs < 0, high, 0))
            most = signs @ (found.x * self.unit - ends) * (1 + _TIGHT)
            low, high = (
                np.where(signs < 0, ends - most, low),
                np.where(signs > 0, ends + most, high),
            )
        unknown = [
            (b, s, j) for b, s in ((low, 1), (high, -1)) for j in np.flatnonzero(np.isinf(b))
        ]
        for bound, sign, j in unknown if len(unknown) <= _MOST_PROGRAMS else ():
            if (found := self.lowest(sign * (np.arange(len(low)) == j).astype(float))).status:
                break
            bound[j] = (found.x[j] - sign * _TIGHT * (1 + abs(found.x[j]))) * self.unit
        return low, high

    def conflict(self) -> tuple[np.ndarray, bool]:
        """The rows that no point meets together, and whether the bounds have a part in that.

        They are those with a multiplier when the largest excess is made least.
        """
        from scipy.optimize import linprog

        both = sparse.vstack([self.rows, -self.rows[: self.equal]])
        rhs = np.concatenate([self.rhs, -self.rhs[: self.equal]]) / self.unit
        bounds = [*np.stack([self.low, self.high], 1) / self.unit, (0, None)]
        slack = sparse.hstack([both, -np.ones((len(rhs), 1))])
        found = linprog(np.eye(1, len(bounds), len(bounds) - 1)[0], slack, rhs, bounds=bounds)
        if found.status:
            raise TorchriskError(f"the Polytope could not be examined: {found.message}")
        used = np.flatnonzero(np.abs(found.ineqlin.marginals) > 1e-9) % len(self.rhs)
        held = np.abs(found.lower.marginals + found.upper.marginals)[:-1] > 1e-9
        return np.unique(used), bool(held.any())
