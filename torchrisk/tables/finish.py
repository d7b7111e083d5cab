"""From a grid of numbers to scenarios: holes, probabilities and returns."""

import numpy as np

from torchrisk.errors import TorchriskError
from torchrisk.noise.scenarios import Scenarios
from torchrisk.tables.fields import listed
from torchrisk.tables.grid import Grid
from torchrisk.terminal import counted

#: What data vendors write for a missing value.
_SENTINELS = (
    -99.9,
    -99.99,
    -999.0,
    -999.9,
    -999.99,
    -9999.0,
    -9999.9,
    -9999.99,
    -99999.0,
    -999999.0,
)


def _is_sentinel(values: np.ndarray) -> np.ndarray:
    """Where a value is a sentinel, and nothing else in its column is as low."""
    found = np.zeros(values.shape, bool)
    for c in np.flatnonzero((values <= max(_SENTINELS)).any(0)):
        # In float32 a sentinel is off in its eighth digit.
        is_sentinel = np.isin(values[:, c].astype(np.float32), np.array(_SENTINELS, np.float32))
        found[:, c] = is_sentinel & (values[:, c] < np.nanmin(values[~is_sentinel, c], initial=0))
    return found


def without_empty_columns(grid: Grid, notes: list[str]) -> Grid:
    empty = np.isnan(grid.values).all(0)
    empty[len(grid.names) :] = False
    if not empty.any() or empty[: len(grid.names)].all():
        return grid
    kept = np.flatnonzero(~empty)
    notes += [f"skipped column {grid.names[c]!r}: it has no values" for c in np.flatnonzero(empty)]
    names = [name for name, gone in zip(grid.names, empty, strict=False) if not gone]
    return Grid(grid.values[:, kept], names, grid.lines, lambda r, c: grid.where(r, kept[c]))


def _whole_rows(grid: Grid, prices: bool, missing: str, notes: list[str]) -> np.ndarray:
    """The rows that have no hole. Unless those are to be dropped, one is an error."""
    values = grid.values
    is_sentinel = _is_sentinel(values) & (missing != "keep")
    holes = ~np.isfinite(values) | is_sentinel | ((values <= 0) if prices else False)
    broken = np.flatnonzero(holes.any(1))
    if len(broken):
        row = broken[grid.lines[broken].argmin()]
        column = int(holes[row].argmax())
        value, keep = values[row, column], ""
        fault = "the value is missing" if np.isnan(value) else f"the value is {value:g}"
        if is_sentinel[row, column]:
            fault += ", a code for a missing value"
            keep = "" if prices else '; if it is a true value, set missing="keep"'
        elif np.isfinite(value):
            fault += ", which is no price"
        if missing != "drop":
            raise TorchriskError(
                f"{grid.where(row, column)}: {fault}; correct it, leave out such rows with "
                f'missing="drop", or the column with columns=...{keep}'
            )
        notes.append(
            f"dropped {len(broken):,} rows with a hole, from row {grid.lines[row]} on: {fault}"
        )
    return np.flatnonzero(~holes.any(1))


def _probabilities(grid: Grid, rows: np.ndarray, name: str, notes: list[str]) -> np.ndarray:
    p = grid.values[rows, -1]
    for k in np.flatnonzero(p < 0)[:1]:
        raise TorchriskError(f"{grid.where(rows[k], len(grid.names))}: it is below 0")
    # Thirds saved as 0.333 fall short of 1 by their rounding.
    if not (p.sum() > 0 and (abs(p.sum() - 1) < 0.0101 or len(rows) < len(grid.values))):
        raise TorchriskError(f"column {name!r}: the probabilities sum to {p.sum():.6g}, not 1")
    scaled = f", scaled from a sum of {p.sum():.6g}" if abs(p.sum() - 1) > 1e-9 else ""
    notes.append(f"probabilities from column {name!r}{scaled}")
    return p / p.sum()


def finish(
    grid: Grid,
    probability_column: str | None,
    prices: bool,
    percent: bool,
    missing: str,
    notes: list[str],
) -> Scenarios:
    if prices and probability_column is not None:
        raise TorchriskError(
            "a return lies between two prices, so their rows have no probabilities"
        )
    rows, names = _whole_rows(grid, prices, missing, notes), grid.names
    if len(rows) < (needed := 2 if prices else 1):
        raise TorchriskError(f"it has {len(rows)} usable rows, and needs {needed}")
    p = (
        None
        if probability_column is None
        else _probabilities(grid, rows, probability_column, notes)
    )
    values = (grid.values if len(rows) == len(grid.values) else grid.values[rows])[:, : len(names)]
    if prices:
        values = values[1:] / values[:-1] - 1
    if percent:
        values = values / 100
        notes.append("values are in percent, and were divided by 100")
    scenarios = Scenarios(values, p, columns=names)
    what = f"returns from {len(rows):,} rows of prices" if prices else "rows"
    columns = f"{counted(len(names), 'column')} ({listed(names)})"
    scenarios.notes = [f"{len(values):,} {what}, {columns}", *notes]
    return scenarios
