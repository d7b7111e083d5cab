"""Bootstrap intervals, from the answers of the resampled games."""

from collections.abc import Sequence

import torch
from torch import Tensor

_LEVELS = (0.025, 0.975)
_NUMBERS = 1 << 23  # in one call of `quantile`, which refuses very large tensors


def interval_ends(answers: Sequence[Tensor]) -> Tensor:
    """`[2, D]`: the ends of each entry's 95 % interval, from answers `[D]`."""
    levels = answers[0].new_tensor(_LEVELS)
    columns = torch.stack(list(answers)).split(max(_NUMBERS // len(answers), 1), 1)
    return torch.cat([some.quantile(levels, dim=0) for some in columns], 1)
