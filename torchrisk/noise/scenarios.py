"""Noise that comes from data: scenarios to draw from, or a history to replay."""

from collections.abc import Mapping, Sequence
from numbers import Number
from types import MappingProxyType
from typing import Any

import numpy as np
import torch
from torch import Tensor
from torch.distributions import Distribution

from torchrisk.errors import TorchriskError
from torchrisk.labels import aligned, arrow_columns, arrow_index, axes_of
from torchrisk.noise.seeds import private_randomness
from torchrisk.row_index import RowIndex, index_of
from torchrisk.tensors import as_float, as_probabilities, is_tracked


def _not_values(name: Any, advice: str) -> TorchriskError:
    return TorchriskError(
        f"the DataFrame's column {name!r} is not a column of scenario values; {advice}"
    )


def _from_arrow(table: Any, columns: Sequence[str] | None) -> tuple[np.ndarray, Sequence[str]]:
    """The values and the names of a Polars or an Arrow table, without an index that pandas left."""
    names = arrow_columns(table)
    index = arrow_index(table)
    choose = columns is not None and set(columns) <= set(names)
    chosen, found = list(columns or ()) if choose else [n for n in names if n not in index], []
    for name in chosen:
        column = np.asarray(table[name])
        # Decimals, and booleans with a hole, come as objects.
        are_numbers = column.dtype == object and all(isinstance(v, Number | None) for v in column)
        if not (are_numbers or column.dtype.kind in "fiub"):
            raise _not_values(name, "drop it")
        found.append(column.astype(np.float64))
    return np.stack(found, 1), chosen if columns is None else columns


class Rows:
    """A table of finite values `[n, *event]`, with the names of its columns where they exist."""

    #: The tensors that it was given and that require a gradient.
    _tracked: Mapping[str, Tensor] = MappingProxyType({})
    #: That of the table, if it came from pandas.
    _index: RowIndex | None = None

    def __init__(self, values: Any, columns: Sequence[str] | None = None) -> None:
        kind = type(self).__name__
        if type(values).__name__ == "LazyFrame":
            raise TorchriskError(f"{kind} needs the values themselves; call .collect() first")
        self._index = values._index if isinstance(values, Rows) else index_of(values)
        if arrow_columns(values):
            values, columns = _from_arrow(values, columns)
        elif columns is not None and hasattr(values, "iloc") and hasattr(values, "columns"):
            if set(columns) <= set(values.columns):  # they choose columns, and do not rename them
                values = values[list(columns)]
        elif columns is None and hasattr(values, "columns"):
            columns = values.columns
        if isinstance(values, Rows):
            values = values._tracked.get("values", values.values)
        elif hasattr(values, "dtypes") and hasattr(values, "columns"):
            for name, dtype in values.dtypes.items():
                if dtype.kind not in "fiub" or str(name).startswith("Unnamed: "):
                    raise _not_values(name, "drop it, or make it the index")
            values = values.to_numpy(dtype="float64", na_value=float("nan"))
        self.values: Tensor = as_float(f"the values of {kind}", values)
        self.columns: list[str] | None = None if columns is None else [str(c) for c in columns]
        if self.values.ndim == 0 or self.values.numel() == 0:
            raise TorchriskError(
                f"{kind} needs values of shape [n, *event] with at least one row, "
                f"got {list(self.values.shape)}"
            )
        table = self.values.reshape(len(self.values), -1)
        if self.columns is not None and len(self.columns) != table.shape[1]:
            raise TorchriskError(f"got {len(self.columns)} names for {table.shape[1]} columns")
        self._check(table)

    def __setattr__(self, name: str, value: Any) -> None:
        """Values and probabilities are converted and tracked whenever they are set."""
        if name in ("values", "probabilities"):
            if axes_of(value):
                raise TorchriskError(
                    f"labels are matched when a {type(self).__name__} is made; make a new one "
                    f"with these {name}"
                )
            if name == "values" and value is not None and "values" in vars(self):
                self._index = None
            others = {key: kept for key, kept in self._tracked.items() if key != name}
            given = value if value is None else as_float(name, value)
            self._tracked = others | ({name: value} if is_tracked(value) else {})
            if given is not None:
                value = (given if name == "values" else as_probabilities(given)).detach()
        super().__setattr__(name, value)

    def _check(self, table: Tensor) -> None:
        if not bool(table.sum().isfinite()) and not bool(table.isfinite().all()):
            row, col = (~table.isfinite()).nonzero()[0].tolist()
            where = repr(self.columns[col]) if self.columns else col
            missing = "; that is a missing value" if table[row, col].isnan() else ""
            raise TorchriskError(
                f"the scenarios hold {table[row, col]} in row {row} (from 0), column {where}"
                + missing
            )

    def __len__(self) -> int:
        return len(self.values)

    def __repr__(self) -> str:
        return f"{type(self).__name__}(shape={list(self.values.shape)})"


class Scenarios(Rows):
    """Rows `[n, *event]` (an array, a tensor or a table) that are drawn with replacement.

    `solve` uses every row with its probability. `notes` says what `read_scenarios` read.
    """

    def __init__(
        self, values: Any, probabilities: Any = None, *, columns: Sequence[str] | None = None
    ) -> None:
        super().__init__(values, columns)
        self.notes: list[str] = []
        if probabilities is None and isinstance(values, Scenarios):
            probabilities = values._tracked.get("probabilities", values.probabilities)
        if have := axes_of(probabilities):
            given = as_float("probabilities", probabilities)
            probabilities = aligned("probabilities", given, have, axes_of(values)[:1], "the rows")
        self.probabilities: Tensor | None = probabilities
        self._check_probabilities()

    def _check_probabilities(self) -> None:
        """They, or the values, may have been changed since they were set."""
        p = self.probabilities
        if p is not None and as_probabilities(p).shape != (len(self),):
            raise TorchriskError(
                f"probabilities must have shape [{len(self)}], one for each scenario, "
                f"got {list(p.shape)}"
            )

    def sample(self, sample_shape: Sequence[int] = ()) -> Tensor:
        """Draw rows with PyTorch's global generator, as a distribution does."""
        return self._at(torch.rand(tuple(sample_shape), dtype=torch.float64, device="cpu"))

    def _draws_its_rows(self) -> bool:
        """Whether `sample` gives the rows with their probabilities; a subclass's may not."""
        if getattr(self.sample, "__func__", None) is Scenarios.sample:
            return True
        with private_randomness():
            state, drawn = torch.get_rng_state(), self.sample((4096,))
            torch.set_rng_state(state)
            return torch.equal(drawn, Scenarios.sample(self, (4096,)))

    def _at(self, u: Tensor) -> Tensor:
        """The rows that uniform numbers in [0, 1) stand for."""
        if self.probabilities is None:
            rows = (u * len(self)).long()
        else:
            cumulative = self.probabilities.cpu().cumsum(0)
            rows = torch.searchsorted(cumulative, u * cumulative[-1], right=True)
        return self.values[rows.clamp(max=len(self) - 1).to(self.values.device)]


class Replay(Rows):
    """Rows `[n, *event]` in a fixed order: row t is the sample of episode t, in every trial."""

    def _check(self, table: Tensor) -> None:
        """A bad row of a history stops a run in its episode, with what came before it kept."""


Noise = Distribution | Scenarios | Replay | None
