"""A Parquet file as numbered rows of cells, through the optional pyarrow."""

import ast
import math
from contextlib import suppress
from pathlib import Path
from typing import Any

from torchrisk.errors import TorchriskError
from torchrisk.tables.cells import Rows, Stored, check_size
from torchrisk.tables.header import Header


def open_parquet(path: Path) -> tuple[Header, Rows, Stored]:
    try:
        from pyarrow import ArrowException, parquet
    except ImportError:
        raise TorchriskError(
            "it is a Parquet file, which needs pyarrow: run pip install pyarrow, or install "
            'torchrisk with the extra "parquet"'
        ) from None
    try:
        with parquet.ParquetFile(path) as file:
            check_size(8 * file.metadata.num_rows * file.metadata.num_columns, "unpacked, it")
            table = file.read()
    except ArrowException as error:
        raise TorchriskError(f"it cannot be read as a Parquet file ({error})") from None
    # pandas stores its index last, and would show it first.
    index = (table.schema.pandas_metadata or {}).get("index_columns", [])
    table = table.select(
        sorted(range(table.num_columns), key=lambda k: table.column_names[k] not in index)
    )

    def rows() -> Rows:
        number = 1
        for batch in table.to_batches(max_chunksize=4096):
            yield from enumerate(map(list, zip(*map(_cells, batch.columns), strict=True)), number)
            number += len(batch)

    stored = Stored(
        [k for k, name in enumerate(table.column_names) if name in index],
        [k for k, field in enumerate(table.schema) if _is_period(field)],
    )
    return [_levels(name) for name in table.column_names], rows(), stored


def _is_period(field: Any) -> bool:
    """Until pandas has registered the type, its name is in the field's metadata."""
    unregistered = (field.metadata or {}).get(b"ARROW:extension:name", b"").decode()
    return getattr(field.type, "extension_name", unregistered) == "pandas.period"


def _levels(name: str) -> tuple[str, ...]:
    """pandas writes a name of several levels as the text of a tuple."""
    with suppress(ValueError, SyntaxError):
        if name.startswith("(") and isinstance(levels := ast.literal_eval(name), tuple):
            return tuple(str(level) for level in levels if level != "")
    return () if name.startswith("__index_level_") else (name,)


def _cells(column: Any) -> list[Any]:
    from pyarrow import types

    column = getattr(column, "storage", column)
    kinds = (types.is_floating, types.is_decimal, types.is_boolean)
    if any(is_kind(column.type) for is_kind in kinds):
        return column.cast("float64").fill_null(math.nan).to_pylist()
    if types.is_integer(column.type):
        return [math.nan if value is None else value for value in column.to_pylist()]
    return ["" if value is None else str(value) for value in column.to_pylist()]
