"""A sweep's folder: its table, its plot, and TensorBoard's HParams page."""

from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any

from torchrisk.runs.csv_files import save_table
from torchrisk.runs.folder import Place, claim
from torchrisk.runs.storage import write, writing

if TYPE_CHECKING:
    from torchrisk.runs.sweep import Sweep

_METRICS = 40  # the most columns on the HParams page


def result_columns(keys: Sequence[str], rows: Sequence[Mapping[str, Any]]) -> list[str]:
    """The columns that hold numbers found, and neither the grid's settings nor a verdict."""
    return list(
        dict.fromkeys(
            c for row in rows for c in row if c not in (*keys, "note", "settled", "status")
        )
    )


def save_sweep(logdir: Place, result: "Sweep") -> Path:
    from torchrisk.display.figures import png
    from torchrisk.runs import events

    folder, keys, rows = claim(logdir), result._keys, result.rows
    save_table(folder / "sweep.csv", rows)
    columns = result_columns(keys, rows)
    for number, row in enumerate(rows, 1):
        place = folder / f"point-{number}"
        with writing(place):
            place.mkdir(exist_ok=True)
        numeric = [key for key in keys if all(type(r[key]) in (int, float) for r in rows)]
        settings = {key: row[key] if key in numeric else str(row[key]) for key in keys}
        values = [events.scalar(c, row[c]) for c in columns[:_METRICS] if c in row]
        start = events.grid_point(settings, f"{folder.name}/{place.name}")
        end = events.grid_point_end(bool(values))
        events.EventFile(place, [events.event(0, part) for part in ([start], values, [end])])
    if columns:
        write(folder / "sweep.png", png(result.plot()))
    return folder
