"""Bootstrap intervals, from the answers of the resampled games."""

import math
from collections.abc import Callable

import torch
from torch import Tensor

from torchrisk.domains.layout import Layout
from torchrisk.solving.report.progress import Monitor
from torchrisk.solving.report.solution import Solution
from torchrisk.terminal import progress_bar

_LEVELS = (0.025, 0.975)
_NUMBERS = 1 << 23  # in one call of `quantile`, which refuses very large tensors


def add_intervals(
    solution: Solution,
    layout: Layout,
    resolve: Callable[[int], Tensor | None],
    count: int,
    monitor: Monitor,
) -> None:
    """Each entry's 95 % interval over `count` games.

    `resolve` gives the answer `[D]` of the game with that number, which is infinite where its
    actions grow without bound; or None, if it has none.
    """
    answers, missed = list[Tensor](), 0
    for number in progress_bar(monitor.progress, iterable=range(count), unit=" resamples"):
        x = resolve(number)
        if monitor.is_late():
            solution.message += f" The time limit left {number} of {count} bootstrap games."
            break
        if x is None:
            missed += 1
        else:
            answers.append(x)
    if len(answers) > 1:
        columns = torch.stack(answers).split(max(_NUMBERS // len(answers), 1), 1)
        solution.intervals = layout.unpack(torch.cat([_ends(some) for some in columns], 1))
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
