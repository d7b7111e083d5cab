"""A decision that is made after the noise is seen."""

from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

from torchrisk.errors import TorchriskError
from torchrisk.labels import Axes, axes_of
from torchrisk.row_index import RowIndex, index_of
from torchrisk.tensors import as_float


class Recourse(nn.Module):
    """An action, or a part of one, with a decision for each row of the scenarios.

    `start` is one row's decision, and the domain holds for each. In `forward` it is `[n, *shape]`,
    row for row with `xi`, and in a solution it is `[rows, *shape]`.

    `given` has a label for each row, and rows with the same label share their decision: they are
    one node of a tree, or send one signal. Labels `[rows, T]` do so for each entry of the
    decision's first dimension, which is then time. The index of a pandas object is matched to that
    of the scenarios.
    """

    given: Tensor | None
    _axes: Axes = ()
    _index: RowIndex | None = None

    def __init__(self, start: Any, given: Any = None) -> None:
        super().__init__()
        self.start = nn.Parameter(as_float("a Recourse's start", start).detach().clone())
        self._axes, self._index = axes_of(start), index_of(given)
        labels = None if given is None else numbered_labels(given, self.start.shape)
        self.register_buffer("given", labels)

    def extra_repr(self) -> str:
        return f"shape={list(self.start.shape)}"


def _plain(given: Any) -> Any:
    """Arrays and tables as nested lists, in which a masked value is None."""
    if type(given) in (list, tuple):
        return type(given)(map(_plain, given))
    if isinstance(given, Tensor | np.ndarray | np.generic):
        return _plain(given.tolist()) if given.dtype == object else given.tolist()
    if hasattr(given, "__array__") or isinstance(given, range):
        return _plain(np.asarray(given, dtype=object))
    return given


def _by_time(given: Any, shape: torch.Size | None) -> tuple[list[Any], bool]:
    """The rows' labels at each time, and whether they came by time.

    A row's tuple is one label, except in a list whose tuples have an item for each time.
    """
    rows = _plain(given)
    if not isinstance(rows, list | tuple) or not len(rows):
        raise TorchriskError(f"given must have shape [rows] or [rows, T], got {given!r:.60}")
    lengths = {len(row) if isinstance(row, list | tuple) else 0 for row in rows}
    has_times = len(lengths) == 1 and 0 not in lengths
    if has_times and all(isinstance(row, tuple) for row in rows):
        if shape is None and not isinstance(given, list | tuple):
            raise TorchriskError(
                "given has a tuple in each row, which may be one label or a label for each time; "
                "give a table [rows, T], such as index.to_frame(), or one number for each row"
            )
        fits = shape is None or shape[:1] == (len(rows[0]),)
        has_times = isinstance(given, list | tuple) and fits
    if not has_times and any(isinstance(row, list) for row in rows):
        raise TorchriskError("given must have the same number of labels in each row")
    columns = list(zip(*rows, strict=True)) if has_times else [rows]
    if any(isinstance(label, list) for column in columns for label in column):
        raise TorchriskError(
            "given must have shape [rows] or [rows, T], and has more dimensions; write a label of "
            "several values as a tuple"
        )
    return columns, has_times


def numbered_labels(given: Any, shape: torch.Size | None) -> Tensor:
    """As numbers from 0, at each time by itself. `shape` is that of their decision, if any."""
    columns, has_times = _by_time(given, shape)
    if has_times and shape is not None and shape[:1] != (len(columns),):
        raise TorchriskError(
            f"given has labels for {len(columns)} times, so the decision's first dimension must "
            f"be {len(columns)}; its shape is {list(shape)}"
        )
    numbers = np.empty((len(columns[0]), len(columns)), np.int64)
    for t, column in enumerate(columns):
        for row in (row for row, label in enumerate(column) if _is_missing(label)):
            raise TorchriskError(f"given has no label for row {row}")
        seen: dict[Any, int] = {}
        numbers[:, t] = [seen.setdefault(label, len(seen)) for label in column]
        if t:
            _require_memory(numbers[:, t - 1], numbers[:, t], t)
    return torch.from_numpy(numbers if has_times else numbers[:, 0])


def _is_missing(label: Any) -> bool:
    """A history may be padded with None, but holds no NaN."""
    if isinstance(label, tuple):
        return any(part is not None and _is_missing(part) for part in label)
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
