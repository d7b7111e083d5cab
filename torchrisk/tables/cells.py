"""A text file or a workbook as numbered rows of cells."""

import codecs
import csv
import itertools
import re
import warnings
import zipfile
from collections import Counter
from collections.abc import Generator, Iterable
from pathlib import Path
from typing import Any

from torchrisk.errors import TorchriskError
from torchrisk.tables.dates import is_date
from torchrisk.tables.numbers import is_number

#: The row's number in the file, from 1, and its cells.
Row = tuple[int, list[Any]]
Rows = Generator[Row, None, None]

SIZE_LIMIT = 2_000_000_000  # bytes
HEAD = 200  # rows from which a file's layout is worked out
_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF8: "utf-8-sig",
}
_MARKS |= {codecs.BOM_UTF16_LE: "utf-16", codecs.BOM_UTF16_BE: "utf-16"}


def is_value(cell: Any) -> bool:
    return is_number(cell) or is_date(cell)


def check_size(size: int, what: str = "it") -> None:
    if size > SIZE_LIMIT:
        raise TorchriskError(
            f"{what} has {size / 1e9:.1f} GB, and the limit is {SIZE_LIMIT / 1e9:g} GB; load it "
            "yourself and pass the array to Scenarios"
        )


def _decodes(path: Path, encoding: str) -> bool:
    try:
        with path.open(encoding=encoding) as file:
            while file.read(1 << 20):
                pass
    except UnicodeError:
        return False
    return True


def find_encoding(path: Path, given: str | None, notes: list[str]) -> str:
    with path.open("rb") as file:
        start = file.read(4096)
    candidates = [name for mark, name in _MARKS.items() if start.startswith(mark)][:1]
    if given is not None:
        try:
            candidates = ["utf-8-sig" if codecs.lookup(given).name == "utf-8" else given]
        except LookupError:
            raise TorchriskError(f"there is no encoding {given!r}") from None
    elif not candidates and 4 * start.count(0) > len(start):
        candidates = ["utf-16-le" if start[1::2].count(0) > start[::2].count(0) else "utf-16-be"]
    elif not candidates and 0 in start:
        raise TorchriskError("it is not text, xlsx or npy; save it as one of those")
    for name in candidates or ["utf-8", "cp1252", "latin-1"]:
        if _decodes(path, name):
            if not candidates and name != "utf-8":
                notes.append(f"not UTF-8, so read as {name}; if names look wrong, set encoding")
            return name
    raise TorchriskError(f"it is not valid {candidates[0]}; name its encoding with encoding=...")


def _split(lines: Iterable[str], delimiter: str) -> Any:
    if delimiter == " ":
        lines = (line.strip() for line in lines)
    return csv.reader(lines, delimiter=delimiter, skipinitialspace=True)


def _one_column_or_two(lines: list[str], decimal: str | None) -> str:
    """Lines such as `3,25` are two whole numbers, or one with a decimal comma."""
    data = [line for line in lines if is_number(line)]
    above = lines[: lines.index(data[0])]
    if above:
        return "," if len(next(_split(above[-1:], ","))) > 1 else ";"
    if decimal == "," or any(not re.fullmatch(r"-?[\d.]+,(0|[1-9][\d.]*)", line) for line in data):
        return ";"
    raise TorchriskError(
        f"row 1, column 1: {data[0]!r} is two whole numbers or one with a decimal comma; set "
        'delimiter="," for two, or delimiter=";" for one'
    )


def _is_spaced(line: str) -> bool:
    first, *rest = line.split()
    return bool(rest) and all(map(is_number, rest)) and not is_value(line) and is_value(first)


def find_delimiter(path: Path, encoding: str, decimal: str | None) -> str:
    with path.open(encoding=encoding) as file:
        lines = list(itertools.islice(filter(None, map(str.strip, file)), HEAD))
    for line in lines[:3]:
        if hint := re.fullmatch(r'"?sep=(.)"?[,;\t]*', line, re.IGNORECASE):
            return hint[1]
    body = [line for line in lines if re.search(r"\d", line)]
    body = body[len(body) // 2 :]  # clear of any title
    for delimiter in "\t;|,":
        widths = Counter(len(next(_split([line], delimiter))) > 1 for line in body)
        if delimiter == "," and widths[True] and all(map(is_number, body)):
            return _one_column_or_two(lines, decimal)
        if widths[True] > widths[False]:
            return delimiter
    spaced = any(_is_spaced(line) for line in body)
    return " " if spaced else "\t"


def text_rows(path: Path, encoding: str, delimiter: str) -> Rows:
    if len(delimiter) != 1:
        raise TorchriskError(f"delimiter must be one character, got {delimiter!r}")
    with path.open(encoding=encoding, newline="") as file:
        reader = _split(file, delimiter)
        try:
            for cells in reader:
                yield reader.line_num, cells
        except csv.Error as error:
            raise TorchriskError(f"row {reader.line_num}: {error}; is a quote left open?") from None


def workbook_rows(path: Path, sheet: str | None, notes: list[str]) -> Rows:
    import openpyxl

    with path.open("rb") as file, warnings.catch_warnings():
        warnings.simplefilter("ignore")  # about styles, which are not read
        try:
            with zipfile.ZipFile(file) as archive:
                check_size(sum(item.file_size for item in archive.infolist()), "unpacked, it")
            book = openpyxl.load_workbook(file, read_only=True, data_only=True)
            for page in book.worksheets:
                page.reset_dimensions()  # some programs store wrong ones
            pages = {p.title: p for p in book.worksheets if _has_digits(p)}
            chosen = [t for t in pages if sheet is None or t.casefold() == str(sheet).casefold()]
            if len(chosen) != 1:
                raise TorchriskError(f"its sheets with data are {list(pages)}; set sheet to one")
            notes.append(f"sheet {chosen[0]!r}")
            for number, cells in enumerate(pages[chosen[0]].iter_rows(values_only=True), 1):
                yield number, [_from_workbook(cell) for cell in cells]
        except TorchriskError:
            raise
        except Exception as error:  # a broken workbook fails in many ways
            raise TorchriskError(f"it cannot be read as an xlsx workbook ({error})") from None


def _has_digits(page: Any) -> bool:
    rows = itertools.islice(page.iter_rows(values_only=True), HEAD)
    return any(is_number(_from_workbook(cell)) for row in rows for cell in row)


def _from_workbook(cell: Any) -> Any:
    """Numbers stay numbers, since they have no decimal mark to doubt; the rest becomes text."""
    return cell if type(cell) in (int, float) else "" if cell is None else str(cell)
