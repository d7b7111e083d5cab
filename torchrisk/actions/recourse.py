"""A decision that is made after the noise is seen."""

from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

from torchrisk.errors import TorchriskError
from torchrisk.labels import Axes, axes_of
from torchrisk.tensors import as_float


class Recourse(nn.Module):
    """An action, or a part of one, with a decision for each row of the scenarios.

    `start` is one row's decision, and the domain holds for each. In `forward` it is `[n, *shape]`,
    row for row with `xi`, and in a solution it is `[rows, *shape]`.

    `given` has a label for each row, and rows with the same label share their decision: they are
    one node of a tree, or send one signal. Labels `[rows, T]` do so for each entry of the
    decision's first dimension, which is then time.
    """

    given: Tensor | None
    _axes: Axes = ()

    def __init__(self, start: Any, given: Any = None) -> None:
        super().__init__()
        self.start = nn.Parameter(as_float("a Recourse's start", start).detach().clone())
        self._axes = axes_of(start)
        self.register_buffer("given", None if given is None else _numbered(given, self.start.shape))

    def extra_repr(self) -> str:
        return f"shape={list(self.start.shape)}"


def _numbered(given: Any, shape: torch.Size) -> Tensor:
    """The labels as numbers from 0, at each time by itself."""
    try:
        labels = np.asarray(given.detach().cpu() if isinstance(given, Tensor) else given)
    except ValueError:
        raise TorchriskError("given must have the same number of labels in each row") from None
    if labels.ndim not in (1, 2) or not labels.size:
        raise TorchriskError(f"given must have shape [rows] or [rows, T], got {list(labels.shape)}")
    if labels.ndim == 2 and shape[:1] != labels.shape[1:]:
        raise TorchriskError(
            f"given has labels for {labels.shape[1]} times, so the decision's first dimension must "
            f"be {labels.shape[1]}; its shape is {list(shape)}"
        )
    numbers = np.empty((len(labels), labels[0].size if labels.ndim == 2 else 1), np.int64)
    for t, column in enumerate(labels.reshape(len(labels), -1).T.tolist()):
        for row in (row for row, label in enumerate(column) if _is_missing(label)):
            raise TorchriskError(f"given has no label for row {row}")
        seen: dict[Any, int] = {}
        numbers[:, t] = [seen.setdefault(label, len(seen)) for label in column]
        if t:
            _require_memory(numbers[:, t - 1], numbers[:, t], t)
    return torch.from_numpy(numbers.reshape(labels.shape))


def _is_missing(label: Any) -> bool:
    try:
        return label is None or bool(label != label)
    except TypeError:  # pandas's NA
        return True


def _require_memory(before: np.ndarray, now: np.ndarray, t: int) -> None:
    first = np.unique(now, return_index=True)[1][now]
    for row in np.flatnonzero(before != before[first])[:1]:
        raise TorchriskError(
            f"given forgets what was known: rows {first[row]} and {row} have different labels at "
            f"time {t - 1}, and the same one at time {t}. Label each time by the whole history"
        )
