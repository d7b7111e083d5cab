"""A sweep's folder: its table, its plot, and TensorBoard's HParams page."""

from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

from torchrisk.runs.csv_files import save_table
from torchrisk.runs.folder import Place, claim
from torchrisk.runs.storage import write, writing

_METRICS = 40  # the most columns on the HParams page


def result_columns(keys: Sequence[str], rows: Sequence[Mapping[str, Any]]) -> list[str]:
    """The columns that hold numbers found, and neither the grid's settings nor a verdict."""
    return list(
        dict.fromkeys(c for row in rows for c in row if c not in (*keys, "note", "settled"))
    )


def save_sweep(logdir: Place, keys: Sequence[str], rows: Sequence[Mapping[str, Any]]) -> Path:
    from torchrisk.runs import events, plots

    folder = claim(logdir)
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
    panels = {
        "Final squared error": [c for c in columns if c == "squared_error"],
        "Time-averaged squared error": [c for c in columns if c == "time_averaged"],
        "Prices": [c for c in columns if c.startswith(("price/", "multiplier/"))],
        "Actions": [c for c in columns if c.startswith("action/")],
        "Risk": [c for c in columns if c.startswith("cvar/") and "squared_error" not in columns],
    }
    if "squared_error" in columns and len(keys) > 1:  # tuning, where they would be clutter
        del panels["Actions"]
    if columns:
        write(folder / "sweep.png", plots.grid(rows, keys, {k: v for k, v in panels.items() if v}))
    return folder
