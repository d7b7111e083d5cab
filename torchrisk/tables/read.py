"""Scenario files as people save them."""

import itertools
import os
from collections.abc import Sequence
from contextlib import closing
from pathlib import Path
from typing import Any

import numpy as np

from torchrisk.errors import TorchriskError
from torchrisk.noise.scenarios import Scenarios
from torchrisk.tables import cells
from torchrisk.tables.columns import Roles, assign, find
from torchrisk.tables.dates import Dates
from torchrisk.tables.header import find_header, width_of
from torchrisk.tables.numbers import Numbers
from torchrisk.tables.table import Table, non_empty, without_footer


def read_scenarios(
    path: str | os.PathLike[str],
    *,
    prices: bool = False,
    columns: Sequence[str] | str | None = None,
    probabilities: str | None = None,
    date: str | None = None,
    date_format: str | None = None,
    order: str | None = None,
    missing: str = "error",
    decimal: str | None = None,
    delimiter: str | None = None,
    header: int | None = None,
    encoding: str | None = None,
    sheet: str | None = None,
) -> Scenarios:
    """Read a CSV, TSV, xlsx or npy file of up to 2 GB, with its rows from the oldest to the newest.

    `prices=True` turns prices into simple returns. `columns`, `probabilities` and `date` choose
    columns by name, in any letter case. The other options are needed only when an error asks for
    one; docs/formats.md explains them. The result's `notes` say what was read and what skipped.
    """
    if order not in (None, "oldest", "newest"):
        raise TorchriskError(f'order must be "oldest" or "newest" (first), got {order!r}')
    if missing not in ("error", "drop"):
        raise TorchriskError(f'missing must be "error" or "drop", got {missing!r}')
    file, notes = Path(path).expanduser(), list[str]()
    wanted = [columns] if isinstance(columns, str | int) else columns
    choice: dict[str, Any] = {"columns": wanted, "probabilities": probabilities, "date": date}
    try:
        cells.check_size(file.stat().st_size)
        with file.open("rb") as opened:
            magic = opened.read(6)
        dates = None
        if magic == b"\x93NUMPY":
            table, values = _read_array(file, wanted, probabilities)
        else:
            if magic.startswith(b"PK\x03\x04"):
                source = cells.workbook_rows(file, sheet, notes)
            else:
                encoding = cells.find_encoding(file, encoding, notes)
                delimiter = delimiter or cells.find_delimiter(file, encoding, decimal)
                source = cells.text_rows(file, encoding, delimiter)
            with closing(source):
                table, rows = _open_table(source, header, choice, notes)
                if order is None and (at := table.roles.date) is not None:
                    dates = Dates(date_format, table.roles.counts, lambda k: table.where(k, at))
                numbers = Numbers(decimal)
                values = table.read(rows, numbers, dates, delimiter)
            notes += ["decimal commas"] * (numbers.mark == ",")
        sequence = (
            dates.order(notes) if dates else _undated(table, len(values), prices, order, notes)
        )
        return _finish(table, values, sequence, prices, missing == "drop", notes)
    except OSError as error:
        raise TorchriskError(f"cannot read {file}: {error.strerror or error}") from None
    except TorchriskError as error:
        raise TorchriskError(f"{file}: {error}") from None


def _open_table(
    source: cells.Rows, header: int | None, choice: dict[str, Any], notes: list[str]
) -> tuple[Table, Any]:
    rows = non_empty(source, notes)
    head = list(itertools.islice(rows, cells.HEAD))
    names, start = find_header(head, header, notes)
    body = [row for _, row in without_footer(head[start:], [])]
    if not body:
        raise TorchriskError("it has no rows below its header")
    widths = sorted(map(width_of, body))
    width = max(len(names or ()), widths[len(widths) // 2])
    if names and width > len(names) and len(head[start - 1][1]) < width:
        raise TorchriskError(
            f"row {head[start][0]}, column {len(names) + 1}: the header has {len(names)} names, "
            f"and the rows have {width} cells; correct it, or set delimiter or header"
        )
    first = [[row[k] if k < len(row) else "" for row in body] for k in range(width)]
    table = Table(assign(names, first, notes, **choice))
    return table, without_footer(itertools.chain(head[start:], rows), notes)


def _read_array(
    file: Path, columns: Sequence[str] | None, probabilities: str | None
) -> tuple[Table, np.ndarray]:
    try:
        array = np.load(file, mmap_mode="r", allow_pickle=False)
    except ValueError as error:
        raise TorchriskError(f"it is not an array of numbers ({error})") from None
    if array.dtype.kind not in "fiub" or array.ndim not in (1, 2) or not array.size:
        raise TorchriskError(
            f"expected numbers of shape [rows] or [rows, columns], got {array.dtype} of shape "
            f"{list(array.shape)}; pass other shapes to Scenarios yourself"
        )
    array = array.reshape(len(array), -1)
    roles = Roles([str(k + 1) for k in range(array.shape[1])])
    if probabilities is not None:
        roles.probability = find(roles.names, probabilities, "probabilities")
    roles.values = [find(roles.names, name, "columns") for name in columns or ()] or [
        k for k in range(array.shape[1]) if k != roles.probability
    ]
    table = Table(roles)
    table.lines.extend(range(1, len(array) + 1))
    return table, np.asarray(array[:, table.used], dtype=np.float64)


def _undated(table: Table, n: int, prices: bool, order: str | None, notes: list[str]) -> np.ndarray:
    if prices and order is None and table.roles.labels is not None:
        raise TorchriskError(
            f"{table.where(0, table.roles.labels)}: these labels are not dates that we know, and "
            'returns need an order; set date and date_format, or order="oldest" or order="newest"'
        )
    if prices or order:
        notes.append(f"{'no dates read; ' * (not order)}rows taken as {order or 'oldest'} first")
    return np.arange(n)[::-1] if order == "newest" else np.arange(n)


def _finish(
    table: Table, values: np.ndarray, order: np.ndarray, prices: bool, drop: bool, notes: list[str]
) -> Scenarios:
    roles, p = table.roles, None
    if prices and roles.probability is not None:
        raise TorchriskError(
            "a return lies between two prices, so their rows have no probabilities"
        )
    holes = ~np.isfinite(values) | ((values <= 0) if prices else False)
    broken = holes.any(1)
    if broken.any():
        row = int(broken.argmax())
        column = int(holes[row].argmax())
        value = values[row, column]
        if not drop:
            fault = "the value is missing" if np.isnan(value) else f"the value is {value:g}"
            fault += ", which is no price" if np.isfinite(value) else ""
            raise TorchriskError(
                f"{table.where(row, table.used[column])}: {fault}; correct it, leave out such rows "
                'with missing="drop", or the column with columns=...'
            )
        notes.append(f"dropped {broken.sum():,} rows with a hole, from row {table.lines[row]} on")
        order = order[~broken[order]]
    values = values[order]
    if len(values) < 1 + prices:
        raise TorchriskError(f"it has {len(values)} usable rows, and needs {1 + prices}")
    if roles.probability is not None:
        values, p, name = values[:, :-1], values[:, -1], roles.names[roles.probability]
        for k in np.flatnonzero(p < 0)[:1]:
            raise TorchriskError(f"{table.where(order[k], roles.probability)}: it is below 0")
        # Thirds saved as 0.333 fall short of 1 by their rounding.
        if not (p.sum() > 0 and (abs(p.sum() - 1) < 0.0101 or broken.any())):
            raise TorchriskError(f"column {name!r}: the probabilities sum to {p.sum():.6g}, not 1")
        scaled = f", scaled from a sum of {p.sum():.6g}" if abs(p.sum() - 1) > 1e-9 else ""
        notes.append(f"probabilities from column {name!r}{scaled}")
        p = p / p.sum()
    if prices:
        values = values[1:] / values[:-1] - 1
    names = [roles.names[k] for k in roles.values]
    scenarios = Scenarios(values, p, columns=names)
    shown = ", ".join(names[:8]) + (", ..." if len(names) > 8 else "")
    rows = f"{len(values):,} " + (
        f"returns from {len(order):,} rows of prices" if prices else "rows"
    )
    scenarios.notes = [f"{rows}, {len(names):,} column{'s' * (len(names) > 1)} ({shown})", *notes]
    return scenarios
