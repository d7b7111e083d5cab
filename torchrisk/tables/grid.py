"""A table's numbers as one row for each date and one column for each series."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from torchrisk.errors import TorchriskError
from torchrisk.tables.columns import find
from torchrisk.tables.dates import Dates
from torchrisk.tables.fields import listed
from torchrisk.tables.table import Table


class Grid(NamedTuple):
    values: np.ndarray  # [rows, columns], from the oldest row; any probabilities come last
    names: list[str]
    lines: np.ndarray  # [rows], a row of the file for each
    where: Callable[[int, int], str]


def arrange(
    table: Table,
    values: np.ndarray,
    dates: Dates | None,
    order: str | None,
    prices: bool,
    notes: list[str],
) -> Grid:
    roles = table.roles
    if (key := _series_column(table, dates, prices or order is None, prices)) is not None:
        return _pivot(table, values, key, _ranks(table, key, dates, order, notes), notes)
    for name in roles.wanted_series:
        find(roles.names, name, "columns")  # raises, since no column has this name
    if dates:
        rows = dates.ranks(notes).argsort()
    else:
        if prices and order is None and roles.labels is not None:
            raise TorchriskError(
                f"{table.where(0, roles.labels)}: these labels are not dates that we know, and "
                "returns need an order; set date and date_format, "
                'or order="oldest" or order="newest"'
            )
        if order:
            notes.append(f"rows taken as {order} first")
        elif prices:
            notes.append("no dates read; rows taken as oldest first")
        rows = np.arange(len(values))[:: -1 if order == "newest" else 1]
    lines = np.asarray(table.lines)[rows]
    return Grid(
        values[rows],
        list(roles.values.values()),
        lines,
        lambda r, c: table.where(rows[r], table.used[c]),
    )


def _series_column(table: Table, dates: Dates | None, wanted: bool, prices: bool) -> int | None:
    """The column that tells several series apart, if the table is in long form."""
    roles = table.roles
    if roles.series is not None:
        return roles.series
    if not wanted or roles.probability is not None:
        return None
    keys = {c: np.asarray(table.codes[c].numbers) for c in roles.keys if c in table.codes}
    # A row index tells all rows apart too, but names no series that comes twice.
    keys = {c: codes for c, codes in keys.items() if 0 < codes.max() < len(codes) - 1}
    keys = dict(
        sorted(keys.items(), key=lambda item: (item[0] not in roles.tickers, item[1].max()))
    )
    if keys and roles.date is not None and (dates or roles.date in table.codes):
        days = dates.codes() if dates else np.asarray(table.codes[roles.date].numbers)
        # A clock change repeats a few times, and a long table repeats most.
        repeats = len(days) - len(np.unique(days))
        for c, codes in keys.items():
            left = len(days) - len(np.unique(days * (codes.max() + 1) + codes))
            if repeats > 4 * left and (4 * repeats >= len(days) or c in roles.tickers):
                return c
    return next((c for c in keys if prices and c in roles.tickers), None)


def _ranks(
    table: Table, key: int, dates: Dates | None, order: str | None, notes: list[str]
) -> np.ndarray:
    """Each row's place in time, which rows of other series share."""
    series, at = np.asarray(table.codes[key].numbers), table.roles.date
    if dates:
        return dates.ranks(notes, series)
    if at in table.codes:
        ranks = np.asarray(table.codes[at].numbers)
    elif len(set(np.bincount(series))) == 1:
        ranks = series.argsort(kind="stable").argsort() % (len(series) // (series.max() + 1))
    else:
        raise TorchriskError(
            f"column {table.roles.names[key]!r} names series of different lengths, which only "
            "dates could line up; name those with date=..., and leave out order"
        )
    notes.append(f"each series taken as {order or 'oldest'} first")
    return ranks.max() - ranks if order == "newest" else ranks


def _pivot(table: Table, values: np.ndarray, key: int, ranks: np.ndarray, notes: list[str]) -> Grid:
    roles, labels = table.roles, list(table.codes[key].labels)
    series, fields = np.asarray(table.codes[key].numbers), list(roles.values.values())
    if roles.probability is not None:
        raise TorchriskError(
            "a table with a row for each series and date can have no probabilities"
        )
    source = np.full((ranks.max() + 1, len(labels)), -1)
    source[ranks, series] = np.arange(len(ranks))
    for k in np.flatnonzero(source[ranks, series] != np.arange(len(ranks)))[:1]:
        raise TorchriskError(
            f"{table.where(k, key)}: this series has the same date again; remove one"
        )
    chosen = [find(labels, name, "columns") for name in roles.wanted_series] or range(len(labels))
    labels, source = [labels[k] for k in chosen], source[:, chosen]
    source = source[source.max(1) >= 0]
    grid = np.where(source[..., None] >= 0, values[source], np.nan).reshape(len(source), -1)
    lines = np.asarray(table.lines)[source.max(1)]
    notes[:] = [n for n in notes if not n.startswith(f"skipped column {roles.names[key]!r}")]
    notes.append(f"long form: a series for each {roles.names[key]!r}, from {listed(fields)}")

    def where(row: int, column: int) -> str:
        which, field = divmod(column, len(fields))
        if source[row, which] < 0:
            return f"series {labels[which]!r}, on the date of row {lines[row]}"
        return table.where(source[row, which], table.used[field])

    names = [
        f"{label} {field}" if len(fields) > 1 else label for label in labels for field in fields
    ]
    return Grid(grid, names, lines, where)
