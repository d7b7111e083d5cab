"""Results as CSV."""

import csv
import io
from collections.abc import Iterable, Iterator, Mapping, Sequence
from itertools import chain, product
from pathlib import Path
from typing import Any

from torch import Tensor

from torchrisk.display.frames import member_labels
from torchrisk.display.labels import Descriptions, entry_labels, for_spreadsheet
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
        yield ["agent", *["member"] * has_members, "entry", *columns]
        for agent in agents:
            cells = (column[agent["name"]].flatten().tolist() for column in columns.values())
            keys = product(
                [agent["name"]], *[member_labels(agent)] * has_members, entry_labels(agent)
            )
            yield from map(chain, keys, zip(*cells, strict=True))

    _save(path, lines())
