"""Projecting onto small polytopes again and again, from points that move little.

Once the active rows are known, the projection, their multipliers and the other rows' slacks are
affine in the point. So each point first tries the active set that its place in the batch had last
time. That is accepted under strict complementarity, where no other set could be; and a set that
was found afresh goes through the same formula. So what is remembered changes no digit.
"""

from collections.abc import Sequence

import numpy as np

from torchrisk.domains.inequalities import Inequalities

_MOST_NUMBERS = 1 << 22  # in the affine maps of one batch
_UNITS_APART = 1e3  # entries whose sizes differ by more would lose digits to each other
_INDEPENDENT = 1e-3  # the least pivot of active rows, of length 1, for the formula to be accurate
#: As shares of the point's size: a row is active below the first slack, and complementarity is
#: strict above the second.
_ACTIVE, _STRICT = 1e-10, 1e-8


class ActiveSets:
    def __init__(self, systems: Sequence[Inequalities]) -> None:
        self._systems, self._size = systems, len(systems[0].low)
        self._low, self._high = np.stack([(s.low, s.high) for s in systems], 1)
        self._least = np.array([system.unit.min() for system in systems])
        self._fits = all(
            s.dense is not None and s.unit.max() <= _UNITS_APART * s.unit.min() for s in systems
        )
        self._rows = max(len(s.dense[1]) for s in systems) if self._fits else 0  # type: ignore[index]
        #: `[points, agents, d + rows, d + 1]`: from `(x, 1)` to the projection, and for each row
        #: its multiplier or else its slack.
        self._maps = np.zeros((0, 0, 0, 0))

    def project(self, x: np.ndarray) -> np.ndarray:
        """`[points, agents, d]`."""
        d, shape = self._size, (*x.shape[:2], self._size + self._rows, self._size + 1)
        if not self._fits or np.prod(shape) > _MOST_NUMBERS:
            return np.stack([s.project(x[:, a]) for a, s in enumerate(self._systems)], 1)
        if self._maps.shape != shape:
            self._maps = np.zeros(shape)
        extended = np.concatenate([x, np.ones((*x.shape[:2], 1))], 2)[:, :, None]
        sizes = np.abs(x).max(2) + self._least
        images = np.vecdot(self._maps, extended)
        is_stale = ~(images[..., d:].min(2, initial=np.inf) > _STRICT * sizes) | (not self._rows)
        for a in np.flatnonzero(is_stale.any(0)).tolist():
            points = np.flatnonzero(is_stale[:, a])
            for k, y in zip(points, self._systems[a].project(x[points, a]), strict=True):
                self._remember(self._maps[k, a], self._systems[a], y, _ACTIVE * sizes[k, a])
                images[k, a] = np.vecdot(self._maps[k, a], extended[k, a])
                if not images[k, a, d:].min(initial=np.inf) > _STRICT * sizes[k, a]:
                    images[k, a, :d] = y
        return np.minimum(np.maximum(images[..., :d], self._low), self._high)

    def _remember(self, out: np.ndarray, system: Inequalities, y: np.ndarray, zero: float) -> None:
        """Write the map for the rows that are active at y; or zeros, if those are dependent."""
        from scipy.linalg.lapack import dposv

        assert system.dense is not None
        (rows, rhs, equal), d = system.dense, self._size
        is_active = rhs - rows @ y <= zero
        is_active[:equal] = True
        active, out[:] = rows[is_active], 0
        multipliers = np.concatenate([active, -rhs[is_active, None]], 1)
        if len(active):
            factor, multipliers, failed = dposv(active @ active.T, multipliers)
            if failed or factor.diagonal().min() < _INDEPENDENT:
                return
        out[:d] = np.eye(d, d + 1) - active.T @ multipliers
        tests = out[d:]
        tests[: len(rhs)] = -rows @ out[:d]
        tests[: len(rhs), d] += rhs
        tests[: len(rhs)][is_active] = multipliers
        for untested in (tests[:equal], tests[len(rhs) :]):  # an equality's multiplier has any sign
            untested[:, :d], untested[:, d] = 0, np.inf
