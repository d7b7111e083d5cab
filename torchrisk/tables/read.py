"""Scenario files as people save them.

A file becomes rows of cells (`text`, `workbook`, `parquet`), of which one table is kept (`extent`).
Its `header` and first rows give each column a role (`columns`, `fields`). The body is parsed
(`table`, `numbers`, `dates`), put in order (`grid`), and made into scenarios (`finish`).
"""

import itertools
import os
from collections.abc import Iterator, Sequence
from contextlib import closing
from pathlib import Path

import numpy as np

from torchrisk.errors import TorchriskError, whole_number
from torchrisk.noise.scenarios import Scenarios
from torchrisk.tables import cells, text
from torchrisk.tables.columns import Choice, Roles, assign, find
from torchrisk.tables.dates import Dates
from torchrisk.tables.extent import first_table, non_empty, without_footer
from torchrisk.tables.finish import finish, without_empty_columns
from torchrisk.tables.grid import arrange
from torchrisk.tables.header import Header, find_header
from torchrisk.tables.numbers import Numbers
from torchrisk.tables.parquet import open_parquet
from torchrisk.tables.table import Table
from torchrisk.tables.workbook import workbook_rows
from torchrisk.terminal import progress_bar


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
    series: str | None = None,
    percent: bool = False,
    progress: bool | None = None,
) -> Scenarios:
    """Read a CSV, TSV, xlsx, Parquet or npy file of up to 2 GB, from its oldest row to its newest.

    `prices=True` turns prices into simple returns, and `percent=True` divides values by 100.
    `columns`, `probabilities`, `date` and `series` choose columns by name, in any letter case. The
    other options are needed only when an error asks for one; docs/formats.md explains them. The
    result's `notes` say what was read and what skipped. A file that takes more than a second shows
    its `progress`, by default in a terminal only.
    """
    if order not in (None, "oldest", "newest"):
        raise TorchriskError(f'order must be "oldest" or "newest" (first), got {order!r}')
    if missing not in ("error", "drop", "keep"):
        raise TorchriskError(f'missing must be "error", "drop" or "keep", got {missing!r}')
    if prices and percent:
        raise TorchriskError("percent is for returns; prices give the same returns in any unit")
    file, notes = Path(path).expanduser(), list[str]()
    wanted = [columns] if isinstance(columns, str | int) else columns
    choice = Choice(wanted, probabilities, date, series, prices)
    numbers = Numbers(decimal)
    dates = None
    try:
        cells.check_size(file.stat().st_size)
        with file.open("rb") as opened:
            magic = opened.read(6)
        if magic == b"\x93NUMPY":
            table, values = _read_array(file, wanted, probabilities)
        else:
            names = None
            if magic.startswith(b"PAR1"):
                names, source, stored = open_parquet(file)
                choice = choice._replace(stored=stored)
            elif magic.startswith(b"PK\x03\x04"):
                source = workbook_rows(file, sheet, percent, notes)
            else:
                encoding = text.find_encoding(file, encoding, notes)
                delimiter = delimiter or text.find_delimiter(file, encoding, decimal)
                source = text.text_rows(file, encoding, delimiter)
            bar = progress_bar(
                progress,
                often_quick=True,
                iterable=source,
                desc="reading",
                unit=" rows",
                unit_scale=True,
            )
            with closing(source), bar:
                rows: Iterator[cells.Row] = iter(bar)
                if names is None:
                    names, rows = _find_table(rows, header, notes)
                table, rows = _open_table(names, rows, choice, percent, notes)
                if order is None and (at := table.roles.date) is not None:
                    dates = Dates(
                        date_format, table.roles.has_numeric_dates, lambda k: table.where(k, at)
                    )
                values = table.read(rows, numbers, dates, delimiter)
        if percent and numbers.percent:
            raise TorchriskError(f"{numbers.percent} has a % sign already; leave out percent")
        if numbers.mark == ",":
            notes.append("decimal commas")
        if numbers.suffix:
            notes.append(f"K, M, B and T multiply, as in {numbers.suffix}")
        grid = arrange(table, values, dates, order, prices, notes)
        del values
        grid = grid if wanted else without_empty_columns(grid, notes)
        probability_column = (
            None if (c := table.roles.probability) is None else table.roles.names[c]
        )
        return finish(grid, probability_column, prices, percent, missing, notes)
    except OSError as error:
        raise TorchriskError(f"cannot read {file}: {error.strerror or error}") from None
    except TorchriskError as error:
        raise TorchriskError(f"{file}: {error}") from None


def _find_table(
    source: Iterator[cells.Row], header: int | None, notes: list[str]
) -> tuple[Header | None, Iterator[cells.Row]]:
    """The names and the body of the first table, or of the one whose header is in that row."""
    if header is not None and (header := whole_number("header", header, 0)) > 1:
        notes.append(f"skipped the {header - 1:,} rows above the header")
    rows = first_table(non_empty((r for r in source if r[0] >= (header or 0)), notes), notes)
    head = list(itertools.islice(rows, cells.HEAD))
    names, start = find_header(head, header, notes)
    if names and head[start:]:
        width = cells.median_width(head[start:])
        if width > len(names) and len(head[start - 1][1]) < width:
            raise TorchriskError(
                f"row {head[start][0]}, column {len(names) + 1}: the header has {len(names)} "
                f"names, and the rows have {width} cells; correct it, or set delimiter or header"
            )
    return names, without_footer(itertools.chain(head[start:], rows), notes)


def _open_table(
    names: Header | None, rows: Iterator[cells.Row], choice: Choice, percent: bool, notes: list[str]
) -> tuple[Table, Iterator[cells.Row]]:
    head = list(itertools.islice(rows, cells.HEAD))
    if not head:
        raise TorchriskError("it has no rows below its header")
    width = max(len(names or ()), cells.median_width(head))
    first = [[row[k] if k < len(row) else "" for _, row in head] for k in range(width)]
    return Table(assign(names, first, choice, notes), percent), itertools.chain(head, rows)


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
    chosen = [find(roles.names, name, "columns") for name in columns or ()] or [
        k for k in range(array.shape[1]) if k != roles.probability
    ]
    roles.values = {k: roles.names[k] for k in chosen}
    table = Table(roles)
    table.lines.extend(range(1, len(array) + 1))
    return table, np.asarray(array[:, table.used], dtype=np.float64)
