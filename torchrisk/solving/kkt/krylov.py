"""Solving with a matrix that is known only by its products."""

from collections.abc import Callable

import torch
from torch import Tensor

#: A basis is kept in full up to so many vectors or numbers, and then begun again.
_MOST_VECTORS, _MOST_NUMBERS = 1000, 1 << 26
_FIRST_VECTORS = 32  # for which there is room at first; it is doubled as needed
_RESTARTS = 8  # after which the step is left inexact
_PATIENCE = 30  # so many steps that have stalled as a whole show that only rounding is left
_STALLED = 0.9  # a step that leaves this share of the residual changes the next one's direction

Map = Callable[[Tensor], Tensor]
#: An estimate of the solution for a right side, which need not be linear in it; or None.
Preconditioner = Callable[[Tensor], Tensor | None]


class Krylov:
    """The generalised conjugate residual method, which is GMRES in another basis.

    The basis is kept from one right side to the next, which SciPy's solvers do not offer. The later
    solves of a Newton step then take few products, and all of them together at most as many as
    there are unknowns.
    """

    def __init__(self, like: Tensor) -> None:
        self._most = min(len(like), _MOST_VECTORS, max(_MOST_NUMBERS // len(like), _FIRST_VECTORS))
        self._directions = self._images = like.new_empty(0, len(like))
        self._count = 0

    def solve(
        self,
        product: Map,
        right: Tensor,
        goal: float,
        preconditioner: Preconditioner = lambda _: None,
    ) -> Tensor:
        """Until the residual's norm is below `goal`. `product` must be the same in every call."""
        solution, left = torch.zeros_like(right), right
        for _ in range(_RESTARTS):
            self._extend(product, left, goal, preconditioner)
            shares = self._images[: self._count] @ left
            solution += shares @ self._directions[: self._count]
            left = left - shares @ self._images[: self._count]
            if not (self._count == self._most < len(right) and float(left.norm()) > goal):
                break
            self._count = 0
        return solution

    def _extend(
        self, product: Map, right: Tensor, goal: float, preconditioner: Preconditioner
    ) -> None:
        left = right - (self._images[: self._count] @ right) @ self._images[: self._count]
        size, stalled, sizes = float(left.norm()), False, list[float]()
        estimate: Tensor | None = None
        while size > goal and (k := self._count) < self._most:
            has_stalled = len(sizes) >= _PATIENCE and size > _STALLED * sizes[-_PATIENCE]
            if has_stalled and self._most < len(right):  # a basis that can span all goes on
                break
            sizes.append(size)
            if k == len(self._images):
                room = right.new_empty(min(max(k, _FIRST_VECTORS), self._most - k), len(right))
                self._images = torch.cat([self._images, room])
                self._directions = torch.cat([self._directions, room])
            images, directions = self._images, self._directions
            # After a step that hardly helped, the residual is no new direction (Jiranek,
            # Rozloznik), and nor is what the preconditioner made of it.
            is_repeat = stalled and estimate is not None
            estimate = None if is_repeat else preconditioner(left / size)
            v = estimate if estimate is not None else images[k - 1] if stalled else left / size
            image = product(v)
            shares = images[:k] @ image
            image = image - shares @ images[:k]
            more = images[:k] @ image  # once more, for what rounding left
            image, v = image - more @ images[:k], v - (shares + more) @ directions[:k]
            if not (length := float(image.norm())) > 0:
                break
            images[k], directions[k], self._count = image / length, v / length, k + 1
            left = left - (images[k] @ left) * images[k]
            size, before = float(left.norm()), size
            stalled = size > _STALLED * before
