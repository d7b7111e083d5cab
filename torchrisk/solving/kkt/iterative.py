"""Each agent's own equations are factored, and Krylov steps find the couplings between them.

The couplings are the border, which no one agent owns, and the unknowns that another agent reads.
Given those, v, the agents are independent: `x = A⁻¹ (b - N v)`. What is left are the border's own
equations, and that each unknown that is read comes out as it was assumed.
"""

from collections.abc import Callable
from functools import cached_property
from typing import Any

import numpy as np
from scipy import sparse

from torchrisk.solving.kkt.krylov import Krylov
from torchrisk.solving.kkt.system import Array, Factors, Pattern, System, Values, between

#: A solve cuts the residual of the couplings to a share within these, whatever accuracy is asked.
#: Less would be lost in rounding, and more would spoil a predictor.
_REDUCTION = 1e-10, 1e-2
#: Krylov steps take the agents' solves as exact, so no pivot may cost half the digits. The fill
#: that this adds stays within each agent.
_THRESHOLD = 1e-7


class KrylovSchur:
    is_iterative = True
    #: An agent's normal equations lose digits, and pivoting makes each of its many solves slow.
    least_proximal = 1e-8

    def __init__(
        self, pattern: Pattern, is_dense: Array, analyse: Callable[[Pattern], System]
    ) -> None:
        rows, columns, owners, blocks, *_ = pattern
        is_border, is_read = owners < 0, np.zeros(pattern.size, bool)
        is_read[columns[owners[rows] != owners[columns]]] = True
        is_border |= is_dense & is_read  # such as a market's price, which has no curvature
        for block in blocks:
            is_border[block] = False
        is_own = (owners[rows] == owners[columns]) & ~is_border[rows] & ~is_border[columns]
        self._own, self._others = np.flatnonzero(is_own), np.flatnonzero(~is_own)
        self._ends, self._is_border = (rows[self._others], columns[self._others]), is_border
        # The border stays among the agents' unknowns, with a diagonal of 1 and no links.
        border = np.flatnonzero(is_border)
        ends = np.r_[rows[is_own], border], np.r_[columns[is_own], border]
        self._agents = analyse(Pattern(*ends, np.zeros_like(owners), blocks))
        self.name = f"Krylov steps, with the agents by {self._agents.name}"
        self.uses_threshold = self._agents.uses_threshold
        self.nonzeros = self._agents.nonzeros + len(self._others)

    def factor(self, values: Values, threshold: float = 0.0) -> "_Factors | None":
        terms = np.r_[values.terms[self._own], np.ones(self._is_border.sum())]
        agents = self._agents.factor(values._replace(terms=terms), max(threshold, _THRESHOLD))
        if agents is None:
            return None
        links = sparse.csr_array(
            (values.terms[self._others], self._ends), self._is_border.shape * 2
        )
        return _Factors(agents, links, self._is_border, (values.row_scale, values.column_scale))


class _Complement:
    """The equations of the couplings, free of units. `links` has all that `agents` leaves out."""

    def __init__(self, agents: Factors, links: Any, is_border: Array, scales: Any) -> None:
        self._agents, self._border, inner = agents, np.flatnonzero(is_border), ~is_border
        self._without_border = sparse.diags_array(inner * 1.0)
        forces = self._without_border @ links
        is_read = np.bincount(forces.indices, minlength=len(inner)) > 0
        self._couplings = np.r_[self._border, np.flatnonzero(is_read & inner)]
        self._forces, self._rows = forces[:, self._couplings], links[self._border]
        self._units, self._diagonal = scales[1][self._couplings], links.diagonal()[self._border]
        sizes = 1 / scales[0][self._border]
        stiffness = np.abs(self._diagonal) * self._units[: len(sizes)]
        #: Such a row defines its unknown, as that of a total does.
        self._is_stiff = stiffness > sizes
        self._sizes = np.r_[np.maximum(sizes, stiffness), self._units[len(sizes) :]]
        self._krylov = Krylov(max(len(self._couplings), 1))

    def _residual(self, b: Array, v: Array) -> tuple[Array, Array]:
        """What the couplings' equations miss at these couplings, and all unknowns."""
        x, count = self._agents.solve(b - self._forces @ v), len(self._border)
        x[self._border] = v[:count]
        missed = b[self._border] - self._rows @ x, x[self._couplings[count:]] - v[count:]
        return np.concatenate(missed), x

    @cached_property
    def _product(self) -> Callable[[Array], Array]:
        """The matrix of the couplings' equations, whose rows are those of `_residual`."""
        identity = sparse.eye_array(self._forces.shape[0], format="csr")
        rows = sparse.vstack([self._rows, -identity[self._couplings[len(self._border) :]]], "csr")
        over_sizes, units = sparse.diags_array(1 / self._sizes), sparse.diags_array(self._units)
        rows = over_sizes @ rows
        through_agents = between(rows @ self._without_border, self._agents, self._forces @ units)
        read = sparse.eye_array(len(self._units), format="csr")[:, len(self._border) :]
        direct = sparse.hstack([rows[:, self._border], over_sizes @ read], "csr") @ units
        return lambda v: direct @ v - through_agents(v)

    def solve(self, b: Array, accuracy: float) -> Array:
        missed, x = self._residual(b, np.zeros(len(self._couplings)))
        if not missed.any():
            return x
        right = missed / self._sizes
        goal = np.clip(accuracy, *np.multiply(_REDUCTION, np.abs(right).max()))
        v = self._krylov.solve(self._product, right, goal)
        missed, x = self._residual(b, v * self._units)
        # A stiff row would magnify the least error, so it is solved exactly.
        stiff = np.flatnonzero(self._is_stiff)
        x[self._border[stiff]] += missed[stiff] / self._diagonal[stiff]
        return x


class _Transposed:
    def __init__(self, factors: Factors) -> None:
        self._factors, self.sign = factors, factors.sign

    def solve(self, b: Array, transposed: bool = False, accuracy: float = 0.0) -> Array:
        return self._factors.solve(b, not transposed, accuracy)


class _Factors:
    def __init__(self, agents: Factors, links: Any, is_border: Array, scales: Any) -> None:
        self._agents, self._links, self._is_border, self._scales = agents, links, is_border, scales

    @cached_property
    def _forward(self) -> _Complement:
        return _Complement(self._agents, self._links, self._is_border, self._scales)

    @cached_property
    def _transposed(self) -> _Complement:
        agents, links = _Transposed(self._agents), self._links.T.tocsr()
        return _Complement(agents, links, self._is_border, self._scales[::-1])

    def solve(self, b: Array, transposed: bool = False, accuracy: float = 0.0) -> Array:
        return (self._transposed if transposed else self._forward).solve(b, accuracy)

    def sign(self) -> float:
        return 0.0
