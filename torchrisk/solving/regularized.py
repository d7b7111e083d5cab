"""The same game with a small Tikhonov term, which selects among answers and bounds those that run
off.
"""

from torchrisk.solving.ipm.conditions import Iterate, Tikhonov
from torchrisk.solving.ipm.polish import Polished
from torchrisk.solving.reading.affine import Array
from torchrisk.solving.search import COLD, WARM, Search

_SOLVED = 1e-10  # the residual at which the polish has solved that game


class _Regularized(Search):
    """It goes on from another search, whose analysis it keeps."""

    def __init__(self, search: Search, tikhonov: Tikhonov, due: float) -> None:
        vars(self).update(vars(search), tikhonov=tikhonov, due=due, far=None)
        self.answer: Polished | None = None

    def accepts(self, polished: Polished | None, iterate: Iterate) -> bool:
        if polished is not None and polished.residual < _SOLVED:
            self.answer = polished
        return self.answer is not None


def solve_regularized(
    search: Search, tikhonov: Tikhonov, x: Array, due: float, is_warm: bool
) -> Polished | None:
    """Its polished answer. It is polished first when the KKT error is `due`."""
    regularized = _Regularized(search, tikhonov, due)
    regularized.attempt(WARM if is_warm else COLD[0], x, search.history if is_warm else None)
    return regularized.answer
