"""Bootstrap intervals, from the answers of the resampled games."""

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
    resolve: Callable[[int], tuple[Tensor, bool]],
    count: int,
    monitor: Monitor,
) -> None:
    """Each entry's 95 % interval over `count` games.

    `resolve` gives the answer `[D]` of the game with that number, and whether it converged.
    """
    answers, missed = list[Tensor](), 0
    for number in progress_bar(monitor.progress, iterable=range(count), unit=" resamples"):
        x, has_converged = resolve(number)
        if monitor.is_late():
            solution.message += f" The time limit left {len(answers)} of {count} bootstrap games."
            break
        answers.append(x)
        missed += not has_converged
    if len(answers) > 1:
        levels = answers[0].new_tensor(_LEVELS)
        columns = torch.stack(answers).split(max(_NUMBERS // len(answers), 1), 1)
        ends = torch.cat([some.quantile(levels, dim=0) for some in columns], 1)
        solution.intervals = layout.unpack(ends)
    if missed:
        solution.message += f" {missed} of {len(answers)} bootstrap games did not converge."
