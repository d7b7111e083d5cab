"""An xlsx workbook as numbered rows of cells."""

import itertools
import re
import zipfile
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from torchrisk.errors import TorchriskError
from torchrisk.tables.cells import HEAD, Percentage, Rows, Uncomputed, check_size
from torchrisk.tables.numbers import is_number
from torchrisk.terminal import no_warnings

#: The parts of a number format that scale nothing.
_LITERAL = re.compile(r'"[^"]*"|[\\_*].|\[[^\]]*\]')
_FORMULA = re.compile(rb"<(\w+:)?f[ >/]")


def workbook_rows(path: Path, sheet: str | None, percent: bool, notes: list[str]) -> Rows:
    """If `percent`, cells that are shown as percentages are told from other numbers."""
    import openpyxl

    with path.open("rb") as file, path.open("rb") as again, no_warnings():  # about styles
        try:
            with zipfile.ZipFile(file) as archive:
                check_size(sum(item.file_size for item in archive.infolist()), "unpacked, it")
                has_formulas = any(_has_formulas(archive, name) for name in archive.namelist())
            book = openpyxl.load_workbook(file, read_only=True, data_only=True)
            source = openpyxl.load_workbook(again, read_only=True) if has_formulas else None
            title = _choose(
                {page.title: _cells(book, source, page.title) for page in book.worksheets}, sheet
            )
            notes.append(f"sheet {title!r}")
            yield from enumerate(_cells(book, source, title, percent), 1)
        except TorchriskError:
            raise
        except Exception as error:  # a broken workbook fails in many ways
            raise TorchriskError(f"it cannot be read as an xlsx workbook ({error})") from None


def _has_formulas(archive: zipfile.ZipFile, name: str) -> bool:
    with archive.open(name) as part:
        blocks = iter(lambda: part.read(1 << 20) + part.readline(64), b"")
        return "worksheets/" in name and any(map(_FORMULA.search, blocks))


def _choose(pages: dict[str, Iterator[list[Any]]], sheet: str | None) -> str:
    heads = {title: itertools.chain(*itertools.islice(rows, HEAD)) for title, rows in pages.items()}
    full = [title for title, cells in heads.items() if any(map(is_number, cells))]
    named = [title for title in pages if title.casefold() == str(sheet).casefold()]
    if not full or (sheet is not None and named and named[0] not in full):
        raise TorchriskError(f"{f'sheet {named[0]!r}' if named else 'it'} has no rows of numbers")
    chosen = full if sheet is None else named
    if len(chosen) != 1:
        raise TorchriskError(f"its sheets with data are {full}; set sheet to one")
    return chosen[0]


def _rows(book: Any, title: str, **options: Any) -> Any:
    book[title].reset_dimensions()  # some programs store wrong ones
    return book[title].iter_rows(**options)


def _cells(book: Any, source: Any, title: str, percent: bool = False) -> Iterator[list[Any]]:
    """`source` is the same workbook with its formulas, if it has any."""
    if source is None:
        convert = _as_shown if percent else _plain  # values alone are read sooner
        yield from (list(map(convert, row)) for row in _rows(book, title, values_only=not percent))
        return

    def pairs() -> Iterator[list[tuple[Any, bool]]]:
        for results, given in zip(_rows(book, title), _rows(source, title), strict=True):
            yield [(r, g.data_type == "f") for r, g in zip(results, given, strict=True)]

    # Some writers store 0 for every formula, and ask the spreadsheet to compute them on opening.
    stale = bool(getattr(book.calculation, "fullCalcOnLoad", False))
    stale = stale and not any(
        cell.value for row in pairs() for cell, is_formula in row if is_formula
    )
    for row in pairs():
        yield [
            Uncomputed("nan")
            if is_formula and (stale or (cell.value is None and cell.data_type == "n"))
            else _as_shown(cell)
            for cell, is_formula in row
        ]


def _as_shown(cell: Any) -> Any:
    value = _plain(cell.value)
    is_share = not isinstance(value, str) and "%" in _LITERAL.sub("", cell.number_format or "")
    return Percentage(value) if is_share else value


def _plain(value: Any) -> Any:
    """Numbers stay numbers, since they have no decimal mark to doubt; the rest becomes text."""
    return value if type(value) in (int, float) else "" if value is None else str(value)
