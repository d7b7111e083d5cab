"""A sweep's folder: its table, its plot, and TensorBoard's HParams page."""

import re
from collections.abc import Callable, Mapping, Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any

from torchrisk.learning.run import Run
from torchrisk.runs.csv_files import save_table
from torchrisk.runs.folder import SWEEP_PICTURE, SWEEP_TABLE
from torchrisk.runs.storage import write, writing
from torchrisk.runs.sweep_columns import is_numeric

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_METRICS = 40  # the most columns on the HParams page
_LETTERS = 80  # in the name of a run's folder
#: Names that the sweep's own files have, or that Windows keeps for devices.
_RESERVED = re.compile(r"point-\d+|sweep\..*|(con|prn|aux|nul|com\d|lpt\d)(\..*)?", re.IGNORECASE)


def result_columns(keys: Sequence[str], rows: Sequence[Mapping[str, Any]]) -> list[str]:
    """The columns that hold numbers found, and neither the grid's settings nor a verdict."""
    others = {*keys, "note", "settled", "status"}
    return list(dict.fromkeys(column for row in rows for column in row if column not in others))


def run_folders(
    folder: Path | None, points: Sequence[Mapping[str, Any]], learner_key: str | None
) -> list[Path | None]:
    """One for each point's run. TensorBoard shows their names, so those tell the settings."""
    found, taken = list[Path | None](), set[str]()
    for number, point in enumerate(points, 1):
        words = (f"{v}" if key == learner_key else f"{key}={v}" for key, v in point.items())
        name = re.sub(r"[^\w=,.()+-]+", "_", ",".join(words), flags=re.ASCII)[:_LETTERS].strip("_.")
        while not name or name.lower() in taken or _RESERVED.fullmatch(name):
            name = f"run-{number}-{name}"
        taken.add(name.lower())
        found.append(folder and folder / name)
    return found


def save_sweep(
    folder: Path,
    keys: Sequence[str],
    rows: Sequence[Mapping[str, Any]],
    runs: Sequence[Run | None],
    plot: Callable[[], "Figure"],
) -> None:
    from torchrisk.display.figures import png
    from torchrisk.runs import events

    save_table(folder / SWEEP_TABLE, rows)
    columns = result_columns(keys, rows)
    numeric = [key for key in keys if is_numeric(rows, key)]
    last = max((int(run.steps[-1]) for run in runs if run), default=0)  # where curves end
    for number, row in enumerate(rows, 1):
        place = folder / f"point-{number}"
        with writing(place):
            place.mkdir(exist_ok=True)
        settings = {key: row[key] if key in numeric else str(row[key]) for key in keys}
        values = [events.scalar(c, row[c]) for c in columns[:_METRICS] if c in row]
        start = events.grid_point(settings, f"{folder.name}/{place.name}")
        end = events.grid_point_end(bool(values))
        events.EventFile(place, [events.event(last, part) for part in ([start], values, [end])])
    if columns:
        write(folder / SWEEP_PICTURE, png(plot()))
