"""Power networks from MATPOWER's case files, which are parsed and never run."""

import math
import re
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np

from torchrisk.errors import TorchriskError
from torchrisk.games.text import read_text
from torchrisk.terminal import warn

#: The columns that are used, by their names and places in MATPOWER's manual.
_BUS = {"bus_i": 0, "type": 1, "Pd": 2, "Gs": 4}
_GEN = {"bus": 0, "status": 7, "Pmax": 8, "Pmin": 9}
_BRANCH = {"fbus": 0, "tbus": 1, "r": 2, "x": 3, "rateA": 5, "ratio": 8, "angle": 9, "status": 10}
_FIELDS = ("baseMVA", "bus", "gen", "branch", "gencost", "dcline")
_MAY_BE_INFINITE = ("Pmax", "Pmin", "rateA")
_REFERENCE, _ISOLATED = 3, 4  # types of a bus
_PIECEWISE, _POLYNOMIAL = 1, 2  # models of a cost
#: Files round a cost's points, so one may lie above the convex curve by this share of the largest.
_ROUNDING = 1e-4

_TEXT_OR_COMMENT = re.compile(r"""(?<![\w\])'.])'[^']*'|"[^"]*"|[%#].*|\.\.\..*""")
_ASSIGNMENT = re.compile(
    rf"(?:^|[;,])\s*(?:\w+\.)?({'|'.join(_FIELDS)})\s*(=(?!=)|\(.*\)\s*=(?!=))"
)
_REPLACEMENT = re.compile(r"(?:^|[;,\[])\s*mpc\s*(?:[,\]][^=]*)?=(?!=)")
_CONTROL = re.compile(r"(?:^|[;,])\s*(?:if|for|while|switch|try)\b")


class Generator(NamedTuple):
    """Its cost is a polynomial of its output, plus the largest of some lines if it has any."""

    number: int  # its row in the file, from 1
    bus: int
    low: float
    high: float
    polynomial: list[float]  # from the constant up
    lines: list[tuple[float, float]]  # the slope and the intercept of each


class Branch(NamedTuple):
    start: int
    end: int
    r: float
    x: float
    rating: float  # MW; infinite for none
    tap: float = 1.0
    shift: float = 0.0  # radians
    where: str = "a branch"  # for a message


class Case(NamedTuple):
    """What is in service, in MW and dollars an hour. Buses go by their numbers."""

    base: float
    loads: dict[int, float]
    references: set[int]
    generators: list[Generator]
    branches: list[Branch]


class _Row(NamedTuple):
    where: str
    cells: list[str]

    def error(self, words: str) -> TorchriskError:
        return TorchriskError(f"{self.where}: {words}")

    def number(self, name: str, place: int) -> float:
        if place >= len(self.cells):
            raise self.error(
                f"the row has {len(self.cells)} columns, and {name} is column {place + 1}"
            )
        try:
            value = float(self.cells[place].lower().replace("d", "e"))
        except ValueError:
            value = math.nan
        if math.isnan(value) or (math.isinf(value) and name not in _MAY_BE_INFINITE):
            raise self.error(f"its {name} is {self.cells[place]!r:.40}, which is no finite number")
        return value

    def numbers(self, columns: dict[str, int]) -> list[float]:
        return [self.number(name, place) for name, place in columns.items()]


def _code(text: str) -> Iterator[tuple[int, str]]:
    """Each line's number, and its text without comments and strings. Continued ones are joined."""
    depth, pending = 0, (0, "")
    for number, line in enumerate(re.split(r"\r\n|\r|\n", text), 1):
        depth += line.strip() == "%{"
        if depth:
            depth -= line.strip() == "%}"
            continue
        is_continued = any(part.startswith("...") for part in _TEXT_OR_COMMENT.findall(line))
        pending = pending[0] or number, f"{pending[1]} {_TEXT_OR_COMMENT.sub(' ', line)}"
        if not is_continued:
            yield pending
            pending = 0, ""


def _computed(where: str, what: str) -> TorchriskError:
    return TorchriskError(
        f"{where}: it computes {what}, and a case file is read, never run. Load it in MATPOWER, "
        "and write the result with savecase"
    )


def _tables(text: str, name: str) -> dict[str, list[_Row]]:
    """The rows of each field. A number is a table of one row."""
    tables, lines = dict[str, list[_Row]](), _code(text)
    is_conditional = False  # whether a condition or a loop decides what comes after
    for number, line in lines:
        is_conditional |= bool(_CONTROL.search(line))
        if tables and _REPLACEMENT.search(line) and not line.lstrip().startswith("function"):
            raise _computed(f"{name}, line {number}", "the whole case")
        while not line.lstrip().startswith("function") and (found := _ASSIGNMENT.search(line)):
            field, line, where = found[1], line[found.end() :].strip(), f"{name}, line {number}"
            if (
                is_conditional
                or found[2] != "="
                or not (line.startswith("[") or field == "baseMVA")
            ):
                raise _computed(where, field)
            if not line.startswith("["):
                value, _, line = line.partition(";")
                tables[field] = [_Row(where, [value.strip()])]
                continue
            line, tables[field] = line[1:], []
            while True:
                inside, bracket, line = line.partition("]")
                if "=" in inside:
                    raise TorchriskError(f"{where}: {field} has no ] before line {number}")
                rows = (row.replace(",", " ").split() for row in inside.split(";"))
                tables[field] += [_Row(f"{name}, line {number}", row) for row in rows if row]
                if bracket:
                    break
                number, line = next(lines, (0, ""))
                if not number:
                    raise TorchriskError(f"{where}: {field} has no ], so the file is cut short")
            if line.strip()[:1] not in ("", ";", ","):
                raise _computed(where, field)
    return tables


def _require_one_width(rows: list[_Row]) -> None:
    """A cell that is missing would move the others into the wrong columns."""
    widths = [len(row.cells) for row in rows]
    usual = max(dict.fromkeys(widths), key=widths.count, default=0)
    for row in (row for row in rows if len(row.cells) != usual):
        raise row.error(f"the row has {len(row.cells)} columns, and others have {usual}")


def _cost(row: _Row) -> tuple[list[float], list[tuple[float, float]]]:
    model, count = row.number("model", 0), row.number("n", 3)
    if model not in (_PIECEWISE, _POLYNOMIAL):
        raise row.error(
            f"its model is {model:g}, and must be 1 (piecewise linear) or 2 (polynomial)"
        )
    if count % 1 or count < (2 if model == _PIECEWISE else 0):
        raise row.error(f"its n is {count:g}, which is no number of points or of coefficients")
    length = int(count) * (2 if model == _PIECEWISE else 1)
    values = [row.number(f"parameter {k + 1}", 4 + k) for k in range(length)]
    if model == _POLYNOMIAL:
        return values[::-1], []
    outputs, costs = np.reshape(values, (-1, 2)).T
    if (np.diff(outputs) <= 0).any():
        raise row.error("the outputs of a piecewise-linear cost must rise from point to point")
    slopes = np.diff(costs) / np.diff(outputs)
    intercepts = costs[:-1] - slopes * outputs[:-1]
    envelope = (np.outer(outputs, slopes) + intercepts).max(1)
    if (envelope - costs > _ROUNDING * abs(costs).max()).any():
        raise row.error("its piecewise-linear cost is not convex: its slopes must not fall")
    return [], list(zip(slopes.tolist(), intercepts.tolist(), strict=True))


def read_case(path: Any) -> Case:
    name, text = f"the case file {path}", read_text("case", path)
    if text.startswith("MATLAB "):
        raise TorchriskError(f"{path} is a MAT-file; write it as text with MATPOWER's savecase")
    tables = _tables(text, name)
    for field in ("baseMVA", "bus", "gen", "branch", "gencost"):
        if not tables.get(field) and not (field == "branch" and field in tables):
            raise TorchriskError(f"{name} has no mpc.{field}, which a market needs")
    for field in ("bus", "gen", "branch"):
        _require_one_width(tables[field])
    if (base := tables["baseMVA"][0].number("baseMVA", 0)) <= 0:
        raise tables["baseMVA"][0].error("baseMVA must be above 0")
    if any(row.number("status", 2) > 0 for row in tables.get("dcline", ())):
        warn(f"{name} has DC lines, which are left out, as MATPOWER does by default")
    kinds, loads = dict[float, float](), dict[int, float]()
    for row in tables["bus"]:
        bus, kind, demand, shunt = row.numbers(_BUS)
        if bus % 1 or bus in kinds:
            raise row.error(f"bus {bus:g} is {'no whole number' if bus % 1 else 'given twice'}")
        kinds[bus] = kind
        loads |= {} if kind == _ISOLATED else {int(bus): demand + shunt}

    def is_in_service(row: _Row, status: float, *buses: float) -> bool:
        for bus in (bus for bus in buses if bus not in kinds):
            raise row.error(f"it names bus {bus:g}, which mpc.bus lacks")
        return status > 0 and all(bus in loads for bus in buses)

    count, costs, generators, branches = len(tables["gen"]), tables["gencost"], [], []
    if len(costs) not in (count, 2 * count):  # the second half is for reactive power
        raise costs[-1].error(f"there are {len(costs)} costs for {count} generators")
    for k, row in enumerate(tables["gen"]):
        bus, status, high, low = row.numbers(_GEN)
        if is_in_service(row, status, bus):
            if low > high:
                raise row.error(f"its Pmin {low:g} is above its Pmax {high:g}")
            generators.append(Generator(k + 1, int(bus), low, high, *_cost(costs[k])))
    for row in tables["branch"]:
        start, end, r, x, rating, tap, shift, status = row.numbers(_BRANCH)
        if is_in_service(row, status, start, end):
            if rating < 0:
                raise row.error(f"its rateA is {rating:g}; 0 stands for no limit")
            numbers = r, x, rating or math.inf, tap or 1.0, math.radians(shift)
            branches.append(Branch(int(start), int(end), *numbers, row.where))
    if not generators:
        raise TorchriskError(f"{name} has no generator in service")
    references = {bus for bus in loads if kinds[bus] == _REFERENCE}
    return Case(base, loads, references, generators, branches)
