"""Bootstrap intervals, from the answers of the resampled games."""

import math
from collections.abc import Callable

import torch
from torch import Tensor

from torchrisk.domains.layout import Layout
from torchrisk.learning.team import Team
from torchrisk.solving.report.progress import Monitor
from torchrisk.solving.report.solution import Solution
from torchrisk.terminal import progress_bar

_LEVELS = (0.025, 0.975)
_SAME = 1e-12  # of an answer's size: ranks with other processors may round differently
_NUMBERS = 1 << 23  # in one call of `quantile`, which refuses very large tensors


def add_intervals(
    solution: Solution,
    layout: Layout,
    resolve: Callable[[int], Tensor | None],
    count: int,
    monitor: Monitor,
    answer: Tensor,
) -> None:
    """Each entry's 95 % interval over `count` games.

    `resolve` gives the answer `[D]` of the game with that number, which is infinite where its
    actions grow without bound; or None, if it has none. `answer` is that of the game itself.
    """
    team = _team(answer, count)

    def my_share() -> list[Tensor | None]:
        found, shown = [], monitor.progress if team.rank == 0 else False
        for number in progress_bar(shown, iterable=team.share(count), unit=" resamples"):
            x = resolve(number)
            if monitor.is_late():
                break
            found.append(x)
        return found

    results = [x for some in team.gather(my_share) for x in some]
    if len(results) < count:
        solution.message += f" The time limit left {len(results)} of {count} bootstrap games."
    answers = [x.to(answer.device) for x in results if x is not None]
    missed = len(results) - len(answers)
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


def _team(answer: Tensor, count: int) -> Team:
    """The ranks divide the games, unless their answers show that each has solved another game."""
    team = Team.current()
    (first, its_count), *rest = team.gather(lambda: (answer.cpu(), count))
    rounding = _SAME * float(first.abs().max())
    is_one_game = all(
        n == its_count and x.shape == first.shape and torch.allclose(x, first, 0, rounding)
        for x, n in rest
    )
    return team if is_one_game else Team()


def _ends(answers: Tensor) -> Tensor:
    """`[2, entries]`. Beside an infinite answer, the outer of two neighbours counts."""
    ends = answers.quantile(answers.new_tensor(_LEVELS), dim=0)
    if bool(ends.isfinite().all()):
        return ends
    ordered, last = answers.sort(0).values, len(answers) - 1
    outer = ordered[[math.floor(_LEVELS[0] * last), math.ceil(_LEVELS[1] * last)]]
    return torch.where(ends.isfinite(), ends, outer)
