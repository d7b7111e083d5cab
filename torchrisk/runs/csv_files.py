"""Results as CSV."""

import csv
import io
import math
from collections.abc import Iterable, Iterator, Mapping, Sequence
from itertools import chain, product
from pathlib import Path
from typing import Any

import numpy as np
from torch import Tensor

from torchrisk.display.frames import member_labels
from torchrisk.display.labels import Descriptions, entry_labels, for_spreadsheet
from torchrisk.row_index import RowIndex, columns_of
from torchrisk.runs.storage import write


def save_table(path: Path, rows: Sequence[Mapping[str, Any]]) -> None:
    """Rows as dicts; a key that a row lacks leaves an empty cell."""
    header = list(dict.fromkeys(key for row in rows for key in row))
    _save(path, [header, *([row.get(key) for key in header] for row in rows)])


def _save(path: Path, lines: Iterable[Iterable[Any]]) -> None:
    text = io.StringIO()
    csv.writer(text).writerows(map(for_spreadsheet, line) for line in lines)
    write(path, text.getvalue().encode(errors="backslashreplace"))


def save_actions(
    path: Path, agents: Descriptions, columns: Mapping[str, Mapping[str, Tensor]]
) -> None:
    """A row for each entry of each action. A column holds `[*action]` by name.

    In a game with a population, each row also has its member.
    """
    has_members = any("members" in agent for agent in agents)

    def lines() -> Iterator[Iterable[Any]]:
        yield ["agent", *(["member"] if has_members else []), "entry", *columns]
        for agent in agents:
            cells = (column[agent["name"]].flatten().tolist() for column in columns.values())
            members = [member_labels(agent)] if has_members else []
            keys = product([agent["name"]], *members, entry_labels(agent))
            yield from map(chain, keys, zip(*cells, strict=True))

    _save(path, lines())


def save_scenarios(
    path: Path, indexes: Sequence[RowIndex], names: list[str], values: np.ndarray
) -> None:
    """A row for each scenario. It begins with the levels of the index."""
    levels = max(indexes, key=len)
    header = [level["name"] or "scenario" for level in levels]
    labels = (
        [*row, *[None] * (len(levels) - len(row))]
        for index in indexes
        for row in zip(*columns_of(index), strict=True)
    )
    cells = ((None if math.isnan(v) else v for v in row.tolist()) for row in values)
    _save(path, chain([[*header, *names]], map(chain, labels, cells)))


def save_duals(path: Path, duals: Iterable[tuple[str | None, tuple[Any, ...], Tensor]]) -> None:
    """A row for each multiplier, from the owners, paths and tensors of the limits."""

    def lines() -> Iterator[Iterable[Any]]:
        yield ["agent", "key", "entry", "value"]
        for owner, keys, values in duals:
            key, entries = "/".join(map(str, keys)), np.ndindex(*values.shape)
            for entry, value in zip(entries, values.flatten().tolist(), strict=True):
                yield owner, key, ",".join(map(str, entry)), value

    _save(path, lines())
