"""Results as CSV."""

import csv
import io
from collections.abc import Iterable, Mapping, Sequence
from pathlib import Path
from typing import Any

from torchrisk.learning.run import Run
from torchrisk.runs.labels import Descriptions, entry_labels, for_spreadsheet, spread
from torchrisk.runs.storage import write


def save_table(path: Path, rows: Sequence[Mapping[str, Any]]) -> None:
    """Rows as dicts; a key that a row lacks leaves an empty cell."""
    header = list(dict.fromkeys(key for row in rows for key in row))
    lines: Iterable[Iterable[Any]] = [header, *([row.get(key) for key in header] for row in rows)]
    text = io.StringIO()
    csv.writer(text).writerows([for_spreadsheet(cell) for cell in line] for line in lines)
    write(path, text.getvalue().encode(errors="backslashreplace"))


def save_actions(path: Path, agents: Descriptions, run: Run) -> None:
    rows = []
    for agent in agents:
        values = run.actions[agent["name"]]
        values = values.reshape(len(values), -1)
        columns = entry_labels(agent), values.mean(0).tolist(), spread(values).tolist()
        for label, mean, deviation in zip(*columns, strict=True):
            rows.append({"agent": agent["name"], "entry": label, "mean": mean, "std": deviation})
    save_table(path, rows)
