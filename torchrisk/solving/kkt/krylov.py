"""Solving with a matrix that is known only by its products."""

from collections.abc import Callable

from torch import Tensor

_MOST_STEPS = 1000  # for one matrix, whose basis is kept in full
_STALLED = 0.9  # a step that leaves this share of the residual changes the next one's direction


class Krylov:
    """The generalised conjugate residual method, which is GMRES in another basis.

    The basis is kept from one right side to the next, which SciPy's solvers do not offer. The later
    solves of a Newton step then take few products, and all of them together at most as many as
    there are unknowns.
    """

    def __init__(self, product: Callable[[Tensor], Tensor], like: Tensor) -> None:
        self._product, self._count = product, 0
        room = min(len(like), _MOST_STEPS)
        self._directions, self._images = (like.new_empty(room, len(like)) for _ in range(2))

    def solve(self, right: Tensor, tol: float) -> Tensor:
        """Until the residual is below `tol` of the right side, or the basis is full."""
        images, directions = self._images, self._directions
        left = right - (images[: self._count] @ right) @ images[: self._count]
        size, goal, stalled = float(left.norm()), tol * float(right.norm()), False
        while size > goal and (k := self._count) < len(images):
            # After a step that hardly helped, the residual is no new direction (Jiranek,
            # Rozloznik).
            v = images[k - 1] if stalled else left / size
            image = self._product(v)
            for _ in range(2):
                shares = images[:k] @ image
                image, v = image - shares @ images[:k], v - shares @ directions[:k]
            if not (length := float(image.norm())) > 0:
                break
            images[k], directions[k], self._count = image / length, v / length, k + 1
            left = left - (images[k] @ left) * images[k]
            size, before = float(left.norm()), size
            stalled = size > _STALLED * before
        return (images[: self._count] @ right) @ directions[: self._count]
