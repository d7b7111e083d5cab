"""Solving with a matrix that is known only by its products."""

from collections.abc import Callable

import numpy as np

from torchrisk.solving.kkt.system import Array

#: A basis is kept in full up to so many vectors or numbers, and then begun again.
_MOST_VECTORS, _MOST_NUMBERS, _LEAST_VECTORS = 1000, 1 << 24, 32
_RESTARTS = 8  # after which the solution is left inexact
_STALLED = 0.9  # a step that leaves this share of the residual changes the next one's direction
_PATIENCE = 30  # so many steps that have stalled as a whole show that only rounding is left

Map = Callable[[Array], Array]


class Krylov:
    """The generalised conjugate residual method, which is GMRES in another basis.

    The basis is kept from one right side to the next, which SciPy's solvers do not offer. The later
    solves of a Newton step then take few products, and all of them together at most as many as
    there are unknowns.
    """

    def __init__(self, size: int) -> None:
        self._most = min(size, _MOST_VECTORS, max(_MOST_NUMBERS // size, _LEAST_VECTORS))
        self._directions, self._images = np.empty((2, self._most, size))
        self._count = 0

    def solve(self, product: Map, right: Array, goal: float) -> Array:
        """Until no residual is above `goal`. `product` must be the same in every call."""
        solution, left = np.zeros(len(right)), right
        for _ in range(_RESTARTS):
            self._extend(product, left, goal)
            shares = self._images[: self._count] @ left
            solution += shares @ self._directions[: self._count]
            left = left - shares @ self._images[: self._count]
            if not (self._count == self._most < len(right) and np.abs(left).max() > goal):
                break
            self._count = 0
        return solution

    def _extend(self, product: Map, right: Array, goal: float) -> None:
        images, directions = self._images, self._directions
        left = right - (images[: self._count] @ right) @ images[: self._count]
        sizes = [np.linalg.norm(left)]
        while np.abs(left).max() > goal and (k := self._count) < self._most:
            has_stalled = len(sizes) > _PATIENCE and sizes[-1] > _STALLED * sizes[-_PATIENCE]
            if has_stalled and self._most < len(right):  # a basis that can span all goes on
                break
            # After a step that hardly helped, the residual is no new direction (Jiranek et al.).
            is_slow = len(sizes) > 1 and sizes[-1] > _STALLED * sizes[-2]
            v = images[k - 1] if is_slow else left / sizes[-1]
            image = product(v)
            shares = images[:k] @ image
            image = image - shares @ images[:k]
            more = images[:k] @ image  # once more, for what rounding left
            image, v = image - more @ images[:k], v - (shares + more) @ directions[:k]
            if not (length := np.linalg.norm(image)) > 0:
                break
            images[k], directions[k], self._count = image / length, v / length, k + 1
            left = left - (images[k] @ left) * images[k]
            sizes.append(np.linalg.norm(left))
