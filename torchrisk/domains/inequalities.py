"""One system of linear limits: its linear programs by HiGHS, and its quadratic ones by Clarabel."""

from functools import cached_property
from typing import Any

import numpy as np
from scipy import sparse

from torchrisk.domains.equilibration import entry_sizes, implied_bounds, nonzeros
from torchrisk.errors import TorchriskError

_MET = 1e-12  # a row is met if it is exceeded by less than this share of its terms
_FEASIBLE = 1e-10  # the same for a solver's answer, whose tolerance is a tenth of this
_IDLE = 1e-3  # a row whose terms are all near 0 is judged against this share of the point's size
_FAR_ROW = 1e6  # units from which a row, a bound or a point counts as far
_TIGHT = 1e-7  # a slack below this share of its terms counts as none
_RIDGE = 1e-11  # keeps a system with redundant rows regular; refinement takes its effect out
_REPAIRS = 8  # times that rows are added to those that a nearly feasible point must meet
_SMALL = 1 << 16  # entries of a dense system, up to which an active-set method beats Clarabel
_NEVER_ACTIVE = 1e8  # a row that is slack by this many times the worst excess stays inactive
_MOST_PROGRAMS = 200  # linear programs that are spent on bounds for single entries


def _times(rows: Any, points: np.ndarray) -> np.ndarray:
    """`points @ rows.T`, without the time that SciPy takes to transpose."""
    return (rows @ points.T).T


def _rescaled(rows: Any, by_row: np.ndarray | float, by_entry: np.ndarray | float) -> Any:
    """A sparse matrix with each row and each column times its factor."""
    factors = np.repeat(np.broadcast_to(by_row, rows.shape[:1]), np.diff(rows.indptr))
    factors = factors * np.broadcast_to(by_entry, rows.shape[1:])[rows.indices]
    return sparse.csr_array((rows.data * factors, rows.indices, rows.indptr), rows.shape)


def _lengths(rows: Any, unit: np.ndarray | None = None) -> np.ndarray:
    """Of the rows of a sparse matrix, with entries in this `unit`; 1 for a row of zeros."""
    row, entry, values = nonzeros(rows)
    values = values if unit is None else values * unit[entry]
    lengths = np.sqrt(np.bincount(row, values**2, rows.shape[0]))
    return np.where(lengths > 0, lengths, 1)


def _axes(entries: np.ndarray, value: np.ndarray | float = 1.0) -> Any:
    """These rows of the identity, times a value for all or for each."""
    places = np.flatnonzero(entries)
    parts = np.full(len(places), value, float), places, np.arange(len(places) + 1)
    return sparse.csr_array(parts, (len(places), len(entries)))


class Inequalities:
    """`rows @ x <= rhs`, with equality in the first `equal` rows, and `low <= x <= high`.

    HiGHS and Clarabel have absolute tolerances, and HiGHS drops small coefficients. So they are
    given the equilibrated system, whose unknowns are `x / unit` and whose rows have length 1.
    What they return is checked against the rows.
    """

    def __init__(
        self, rows: Any, rhs: np.ndarray, equal: int, low: np.ndarray, high: np.ndarray
    ) -> None:
        rows = sparse.csr_array(rows, copy=True)
        rows.sum_duplicates()
        rows.eliminate_zeros()
        self.equal, self.low, self.high = equal, low, high
        #: Bounds on each entry that hold throughout the set, and need no solver.
        self.implied = implied_bounds(rows, rhs, equal, low, high)
        self.unit = entry_sizes(rows, rhs, *self.implied)
        #: What a step of one unit in each entry counts for in a Euclidean distance.
        self._metric = self.unit / self.unit.max()
        self.lengths = _lengths(rows, self.unit)
        self.rows, self.rhs = _rescaled(rows, 1 / self.lengths, 1.0), rhs / self.lengths
        self._scaled, self._sizes = _rescaled(self.rows, 1.0, self.unit), abs(self.rows)

    def excess(self, x: np.ndarray) -> np.ndarray:
        """`[points]`: the most that a row is exceeded by, as a share of its terms."""
        over, sizes = _times(self.rows, x) - self.rhs, np.abs(x)
        over[:, : self.equal] = np.abs(over[:, : self.equal])
        floor = _IDLE * (sizes / self.unit).max(1, keepdims=True).clip(None, 1)
        terms = _times(self._sizes, sizes) + np.abs(self.rhs) + floor
        return (over / np.maximum(terms, 1e-300)).max(1, initial=0)

    @cached_property
    def _conic(self) -> tuple[Any, np.ndarray, int]:
        """The equilibrated rows and bounds as one system, and its equalities, which come first."""
        fixed = self.low == self.high
        below, above = (np.isfinite(bound) & ~fixed for bound in (self.low, self.high))
        rows = sparse.vstack([_axes(fixed), self._scaled, _axes(below, -1), _axes(above)], "csr")
        low, high = self.low / self.unit, self.high / self.unit
        rhs = np.concatenate([low[fixed], self.rhs, -low[below], high[above]])
        return rows, rhs, self.equal + int(fixed.sum())

    def _clarabel(
        self, curvature: np.ndarray, linear: np.ndarray, far: float = _FAR_ROW
    ) -> tuple[np.ndarray, np.ndarray]:
        """The least point of a diagonal quadratic in `x / unit`, and the active rows of `_conic`.

        Far rows are left out until they are seen to matter, since they would set its scale. If
        Clarabel still fails, so are all rows that are more than a unit away.
        """
        import clarabel

        (rows, rhs, equal), settings = self._conic, clarabel.DefaultSettings()
        settings.verbose = False
        settings.tol_gap_abs = settings.tol_gap_rel = settings.tol_feas = 1e-11
        is_equality = np.arange(len(rhs)) < equal
        square = sparse.csc_matrix(_axes(np.ones(len(linear), bool), curvature))
        used = is_equality | (rhs < far)
        while True:
            cones = [clarabel.ZeroConeT(equal), clarabel.NonnegativeConeT(int(used.sum()) - equal)]
            matrix = sparse.csc_matrix(rows if used.all() else rows[used])
            solver = clarabel.DefaultSolver(square, linear, matrix, rhs[used], cones, settings)
            result = solver.solve()
            if not (missed := ~used & (rows @ np.array(result.x) > rhs)).any():
                break
            used |= missed
        if result.status != clarabel.SolverStatus.Solved and far > 1 and curvature.any():
            # With only the rows within one unit of the origin at first, it is better scaled.
            return self._clarabel(curvature, linear, far=1)
        active = is_equality.copy()
        active[used] |= np.array(result.z) > np.array(result.s)
        return np.array(result.x) * self.unit, active

    def _onto_face(self, active: np.ndarray, unit: np.ndarray) -> Any:
        """The projection onto these rows of `_conic` as equalities, or onto their null space.

        Distances are measured in `unit`.
        """
        from scipy.sparse.linalg import splu

        if not active.any():
            return lambda x, through_zero=False: x
        rows, rhs = self._in_units(self._conic[0][active], self._conic[1][active], unit)
        columns = rows.T
        gram = sparse.csc_array(rows @ columns + _RIDGE * sparse.eye_array(len(rhs)))
        factors = splu(gram, "MMD_AT_PLUS_A", 0.1, 1, 1, {"SymmetricMode": True})

        def project(x: np.ndarray, through_zero: bool = False) -> np.ndarray:
            x, ends = (x / unit).T, 0 if through_zero else rhs[:, None]
            for _ in range(2 if through_zero else 3):
                x = x - columns @ factors.solve(rows @ x - ends)
            return x.T * unit

        return project

    def _in_units(self, rows: Any, rhs: np.ndarray, unit: np.ndarray) -> tuple[Any, np.ndarray]:
        """Equilibrated rows, restated for the unknowns `x / unit`, with length 1 again."""
        if unit is self.unit:
            return rows, rhs
        lengths = _lengths(rows := _rescaled(rows, 1.0, unit / self.unit))
        return _rescaled(rows, 1 / lengths, 1.0), rhs / lengths

    def project(self, x: np.ndarray) -> np.ndarray:
        """`[points, d]`."""
        found = x.clip(self.low, self.high)
        for k in np.flatnonzero(self.excess(found) > _MET):
            near = self._by_least_squares(x[k])
            near = self._repaired(x[k]) if near is None else near
            found[k] = self._nearest(x[k]) if near is None else near
        return found

    @cached_property
    def dense(self) -> tuple[np.ndarray, np.ndarray, int] | None:
        """`_conic` in the user's units, with rows of length 1, if it is small."""
        rows, rhs, equal = self._conic
        if (len(rhs) + equal) * len(self.low) > _SMALL:
            return None
        rows, rhs = self._in_units(rows, rhs, np.ones_like(self.unit))
        return rows.toarray(), rhs, equal

    @cached_property
    def _dense_inequalities(self) -> tuple[np.ndarray, np.ndarray] | None:
        """`dense`, with each equality as two inequalities."""
        if self.dense is None:
            return None
        rows, rhs, equal = self.dense
        return np.vstack([rows, -rows[:equal]]), np.concatenate([rhs, -rhs[:equal]])

    def _by_least_squares(self, x: np.ndarray) -> np.ndarray | None:
        """Lawson and Hanson's least distance program, which is far quicker for a small system."""
        from scipy.optimize import nnls

        if self._dense_inequalities is None:
            return None
        rows, rhs = self._dense_inequalities
        over = rows @ x - rhs
        size, target = over.max(), np.eye(1, len(x) + 1, len(x))[0]
        if not size > 0:
            return None
        matrix = np.vstack([-rows.T, (over / size).clip(-_NEVER_ACTIVE)])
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

    def _repaired(self, x: np.ndarray, reach: float = _TIGHT) -> np.ndarray | None:
        """A point of the set within `reach` of x, if meeting the rows that it misses gives one.

        From so near, Clarabel's answer would be farther off than x itself.
        """
        (rows, rhs, equal), y, most = self._conic, x, reach * np.abs(x / self.unit).max()
        active = np.arange(len(rhs)) < equal
        for _ in range(_REPAIRS if (rows @ (x / self.unit) - rhs).max() <= most else 0):
            active |= rows @ (y / self.unit) >= rhs
            y = self._onto_face(active, self.unit)(x[None])[0]
            if np.abs((y - x) / self.unit).max() > most:
                break
            if self.excess(inside := y.clip(self.low, self.high)[None])[0] <= _MET:
                return inside[0]
        return None

    def _nearest(self, x: np.ndarray) -> np.ndarray:
        """An interior-point method tells which rows are active, and those are then met exactly."""
        for _ in range(3):  # from very far, the first answer is only near the set
            far, weights = max(np.abs(x).max() / self.unit.max(), 1), self._metric**2
            rough, active = self._clarabel(weights / far, -weights * x / self.unit / far)
            euclidean = [(x, np.ones_like(x))] if far < _FAR_ROW else []
            for near, unit in [*euclidean, (rough, self.unit)]:
                y = self._onto_face(active, unit)(near[None]).clip(self.low, self.high)
                agrees = np.abs(y - rough).max() <= 1e-4 * max(np.abs(rough).max(), self.unit.max())
                if agrees and self.excess(y)[0] <= _MET:
                    return y[0]
            x = np.nan_to_num(rough).clip(self.low, self.high)
            if self.excess(x[None])[0] <= _MET:
                return x
        return self.retract(x[None])[0] if (y := self._repaired(x, 1.0)) is None else y

    @cached_property
    def centre(self) -> Any:
        """A point that is off every face that can be left; None if the set is empty."""
        nothing = np.zeros(len(self.low))
        x = np.nan_to_num(self._clarabel(nothing, nothing)[0]).clip(self.low, self.high)
        if self.excess(x[None])[0] <= _FEASIBLE and np.abs(x / self.unit).max() < _FAR_ROW:
            return x
        if (found := self.lowest(nothing)).status:
            return None
        x = (found.x * self.unit).clip(self.low, self.high)
        return x if self.excess(x[None])[0] <= _TIGHT else None

    @cached_property
    def _slacks(self) -> np.ndarray:
        """Of the rows of `_conic` at the centre; infinite for those that no point can leave."""
        (rows, rhs, equal), centre = self._conic, self.centre / self.unit
        slacks = rhs - rows @ centre
        pinned = slacks <= _TIGHT * (abs(rows) @ np.abs(centre) + 1)
        return np.where(pinned | (np.arange(len(rhs)) < equal), np.inf, slacks)

    @cached_property
    def _onto_affine_hull(self) -> Any:
        return self._onto_face(np.isinf(self._slacks), self.unit)

    def along(self, v: np.ndarray) -> np.ndarray:
        """The part of `v`, `[points, d]`, along which the set has width."""
        found = self._onto_affine_hull(v, through_zero=True)
        rounding = 1e-10 * np.abs(v / self.unit).max(1, keepdims=True) * self.unit
        return np.where(np.abs(found) > rounding, found, 0)

    def dimension(self) -> int:
        pinned = self._conic[0][np.isinf(self._slacks)].toarray()
        return len(self.low) - (int(np.linalg.matrix_rank(pinned)) if len(pinned) else 0)

    def room(self) -> float:
        """The radius of a ball around the centre that fits inside."""
        lengths = _lengths(self._conic[0], 1 / self.unit)
        return float((self._slacks / lengths).min(initial=np.inf))

    def shrunk(self, delta: float) -> "Inequalities":
        """Each row that can be left is moved in by as much as a step of `delta` can cross."""
        rows, rhs, equal = self._conic
        rows = _rescaled(rows, 1.0, 1 / self.unit)
        steepness = np.linalg.norm(self.along(rows.toarray() * self.unit**2) / self.unit**2, axis=1)
        free, margin = np.full(len(self.low), np.inf), delta * steepness * np.isfinite(self._slacks)
        return Inequalities(rows, rhs - margin, equal, -free, free)

    def retract(self, x: np.ndarray) -> np.ndarray:
        """Where the line from the centre toward each point leaves the set. It needs no solver."""
        moves = self.along(x - self.centre)
        crossed = (_times(self._conic[0], moves / self.unit) / self._slacks).max(1, initial=1)
        return (self.centre + moves / crossed[:, None]).clip(self.low, self.high)

    def lowest(self, g: np.ndarray) -> Any:
        """SciPy's result for the least `g @ x`, in `unit` and with `g` over `_cost_scale(g)`."""
        from scipy.optimize import linprog

        tolerances = dict.fromkeys(
            ("primal_feasibility_tolerance", "dual_feasibility_tolerance"), 1e-10
        )
        return linprog(
            g * self.unit / self._cost_scale(g),
            self._scaled[self.equal :],
            self.rhs[self.equal :],
            self._scaled[: self.equal],
            self.rhs[: self.equal],
            (np.stack([self.low, self.high]) / self.unit).T,
            options=tolerances,
        )

    def _cost_scale(self, g: np.ndarray) -> float:
        """The median cost of a unit, so that one very large coefficient hides no others."""
        costs = np.sort(np.abs(g * self.unit)[g != 0])
        return max(costs[(len(costs) - 1) // 2], costs[-1] / _FAR_ROW) if len(costs) else 1.0

    @cached_property
    def hull(self) -> tuple[np.ndarray, np.ndarray]:
        """Bounds on each entry from linear programs. In an unbounded set, some may be missing."""
        low, high = self.low.copy(), self.high.copy()
        signs = np.isfinite(low).astype(float) - np.isfinite(high)
        if not len(self.rhs) or (signs.any() and (found := self.lowest(-signs)).status):
            return low, high
        if signs.any():  # the entries with one bound are together no farther from them than this
            ends = np.where(signs > 0, low, np.where(signs < 0, high, 0))
            most = signs @ (found.x * self.unit - ends) * (1 + _TIGHT)
            low = np.where(signs < 0, ends - most, low)
            high = np.where(signs > 0, ends + most, high)
        unknown = [
            (b, s, j) for b, s in ((low, 1), (high, -1)) for j in np.flatnonzero(np.isinf(b))
        ]
        for bound, sign, j in unknown if len(unknown) <= _MOST_PROGRAMS else ():
            if (found := self.lowest(sign * (np.arange(len(low)) == j).astype(float))).status:
                break
            bound[j] = (found.x[j] - sign * _TIGHT * (1 + abs(found.x[j]))) * self.unit[j]
        return low, high

    def conflict(self) -> tuple[np.ndarray, bool]:
        """The rows that no point meets together, and whether the bounds have a part in that.

        They are those with a multiplier when the largest excess is made least.
        """
        from scipy.optimize import linprog

        both = sparse.vstack([self._scaled, -self._scaled[: self.equal]])
        rhs = np.concatenate([self.rhs, -self.rhs[: self.equal]])
        bounds = [*(np.stack([self.low, self.high]) / self.unit).T, (0, None)]
        slack = sparse.hstack([both, -np.ones((len(rhs), 1))])
        found = linprog(np.eye(1, len(bounds), len(bounds) - 1)[0], slack, rhs, bounds=bounds)
        if found.status:
            raise TorchriskError(f"the Polytope could not be examined: {found.message}")
        used = np.flatnonzero(np.abs(found.ineqlin.marginals) > 1e-9) % len(self.rhs)
        held = np.abs(found.lower.marginals + found.upper.marginals)[:-1] > 1e-9
        return np.unique(used), bool(held.any())
