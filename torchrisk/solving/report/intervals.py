"""Bootstrap intervals, from the answers of the resampled games."""

import math
from collections.abc import Sequence

import torch
from torch import Tensor

from torchrisk.domains.layout import Layout
from torchrisk.solving.report.solution import Solution

_LEVELS = (0.025, 0.975)
_NUMBERS = 1 << 23  # in one call of `quantile`, which refuses very large tensors


def add_intervals(
    solution: Solution, layout: Layout, results: Sequence[Tensor | None], count: int
) -> None:
    """Each entry's 95 % interval, from what `Bootstrap.answers` gave for `count` games."""
    if len(results) < count:
        solution.message += f" The time limit left {len(results)} of {count} bootstrap games."
    answers = [x for x in results if x is not None]
    missed = len(results) - len(answers)
    if len(answers) > 1:
        columns = torch.stack(answers).split(max(_NUMBERS // len(answers), 1), 1)
        solution.intervals = layout.unpack(torch.cat([_ends(some) for some in columns], 1))
    if layout.has_recourse:
        solution.message += (
            " The bootstrap drops no row, so its intervals leave out the sampling error of a worst "
            "case, or of a limit that must hold in every row."
        )
    if missed:
        solution.message += (
            f" {missed} of {missed + len(answers)} bootstrap games did not converge, and are left "
            "out of the intervals."
        )
    if endless := sum(bool(x.isinf().any()) for x in answers):
        solution.message += f" In {endless} bootstrap games the actions grow without bound."


def _ends(answers: Tensor) -> Tensor:
    """`[2, entries]`. Beside an infinite answer, the outer of two neighbours counts."""
    ends = answers.quantile(answers.new_tensor(_LEVELS), dim=0)
    if bool(ends.isfinite().all()):
        return ends
    ordered, last = answers.sort(0).values, len(answers) - 1
    outer = ordered[[math.floor(_LEVELS[0] * last), math.ceil(_LEVELS[1] * last)]]
    return torch.where(ends.isfinite(), ends, outer)
