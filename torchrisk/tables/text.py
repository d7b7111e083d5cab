"""A text file as numbered rows of cells."""

import codecs
import csv
import itertools
import re
from collections import Counter
from collections.abc import Iterable
from pathlib import Path
from typing import Any

from torchrisk.errors import TorchriskError
from torchrisk.tables.cells import HEAD, Rows, is_value
from torchrisk.tables.numbers import is_number

#: That of UTF-32 begins with that of UTF-16, and so comes first.
_BYTE_ORDER_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF8: "utf-8-sig",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}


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
    candidates = [name for mark, name in _BYTE_ORDER_MARKS.items() if start.startswith(mark)][:1]
    if given is not None:
        try:
            candidates = ["utf-8-sig" if codecs.lookup(given).name == "utf-8" else given]
        except LookupError:
            raise TorchriskError(f"there is no encoding {given!r}") from None
    elif not candidates and 4 * start.count(0) > len(start):
        candidates = ["utf-16-le" if start[1::2].count(0) > start[::2].count(0) else "utf-16-be"]
    elif not candidates and 0 in start:
        raise TorchriskError("it is not text, xlsx, Parquet or npy; save it as one of those")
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
        is_split = Counter(len(next(_split([line], delimiter))) > 1 for line in body)
        if delimiter == "," and is_split[True] and all(map(is_number, body)):
            return _one_column_or_two(lines, decimal)
        if is_split[True] > is_split[False]:
            return delimiter
    spaced = any(_is_spaced(line) for line in body)
    return " " if spaced else "\t"


def text_rows(path: Path, encoding: str, delimiter: str) -> Rows:
    if len(delimiter) != 1:
        raise TorchriskError(f"delimiter must be one character, got {delimiter!r}")
    with path.open(encoding=encoding, newline="") as file:
        reader, last, width = _split(file, delimiter), 0, 0
        try:
            for cells in reader:
                if reader.line_num > last + 1 and _holds_rows(cells, delimiter, width):
                    raise csv.Error(f"a cell runs on to row {reader.line_num}")
                last, width = reader.line_num, len(cells) or width
                yield last, cells
        except csv.Error as error:
            raise TorchriskError(
                f"row {last + 1}: {error}, so a quote is left open; close it, or remove it"
            ) from None


def _holds_rows(cells: list[str], delimiter: str, width: int) -> bool:
    """Whether a cell of several lines has swallowed rows of the table."""
    lines = [line.split(delimiter) for cell in cells for line in cell.splitlines()[1:]]
    whole = [line for line in lines if len(line) >= width and any(map(is_value, line))]
    return bool(width) and (bool(whole) or len(cells) != width)
