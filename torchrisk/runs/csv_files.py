"""Results as CSV."""

import csv
import io
from collections.abc import Iterable, Mapping, Sequence
from pathlib import Path
from typing import Any

from torch import Tensor

from torchrisk.display.labels import Descriptions, entry_labels, for_spreadsheet
from torchrisk.runs.storage import write


def save_table(path: Path, rows: Sequence[Mapping[str, Any]]) -> None:
    """Rows as dicts; a key that a row lacks leaves an empty cell."""
    header = list(dict.fromkeys(key for row in rows for key in row))
    lines: Iterable[Iterable[Any]] = [header, *([row.get(key) for key in header] for row in rows)]
    text = io.StringIO()
    csv.writer(text).writerows([for_spreadsheet(cell) for cell in line] for line in lines)
    write(path, text.getvalue().encode(errors="backslashreplace"))


def save_actions(
    path: Path, agents: Descriptions, columns: Mapping[str, Mapping[str, Tensor]]
) -> None:
    """A row for each entry of each action. A column holds `[*action]` by name."""
    rows = []
    for agent in agents:
        cells = (column[agent["name"]].flatten().tolist() for column in columns.values())
        for row in zip(entry_labels(agent), *cells, strict=True):
            rows.append({"agent": agent["name"]} | dict(zip(["entry", *columns], row, strict=True)))
    save_table(path, rows)
