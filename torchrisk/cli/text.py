"""Results as text for a terminal."""

import shlex
from collections.abc import Sequence
from pathlib import Path
from typing import Any

from torchrisk.display.labels import printable
from torchrisk.display.page import PrintedTable, and_more, as_text
from torchrisk.learning import summary as of_run
from torchrisk.learning.run import Run
from torchrisk.runs.folder import (
    EQUILIBRIA_PICTURE,
    PICTURE,
    SOLUTION_PICTURE,
    SWEEP_PICTURE,
    SWEEP_TABLE,
)
from torchrisk.runs.sweep import Sweep
from torchrisk.runs.sweep_folder import result_columns
from torchrisk.solving.report import summary as of_solution
from torchrisk.solving.report.comparison import Equilibria
from torchrisk.solving.report.solution import Solution

_ROWS, _COLUMNS = 60, 8


def table(rows: Sequence[Sequence[Any]]) -> str:
    """The first row is the header."""
    cut = and_more(len(rows) - 1 - _ROWS)
    return as_text([PrintedTable(rows[: _ROWS + 1], cut)], "--json")


def setting(value: Any) -> str:
    if isinstance(value, list | tuple):
        return ",".join(map(setting, value))
    if value is None:
        return "none"
    return f"{value:.6g}" if isinstance(value, float) else str(value)


def _board(folder: Path) -> str:
    shown = folder.parent if folder.parent.name == "runs" else folder
    return f"tensorboard --logdir {shlex.quote(str(shown))}"


def _files(folder: Path | None, picture: str) -> str:
    return "" if folder is None else f"\nPicture: {folder / picture}\nCurves:  {_board(folder)}"


def learned(run: Run) -> str:
    page = of_run.summary(run._described, run)
    if run.gap is None and run.settings["gap"]:
        page.insert(-1, "No gap: the game is large, or its costs have no gradient; see nash_gap.")
    return as_text(page, "--json") + _files(run.logdir, PICTURE)


def solved(solution: Solution) -> str:
    page = of_solution.summary(solution._described, solution)
    return as_text(page, "--json") + _files(solution.logdir, SOLUTION_PICTURE)


def compared(found: Equilibria) -> str:
    folder = found[0].logdir.parent if found and found[0].logdir else None
    return str(found) + _files(folder, EQUILIBRIA_PICTURE)


def swept(keys: list[str], result: Sweep) -> str:
    assert result.logdir is not None
    found = result_columns(keys, result.rows)
    header = [*keys, *found[:_COLUMNS]]
    lines = [
        table([header, *([setting(row.get(c, "-")) for c in header] for row in result.rows)]),
        "",
    ]

    def point(row: dict[str, Any]) -> str:
        return " ".join(f"{key}={setting(row[key])}" for key in keys)

    lines += [printable(f"{point(row)}: {row['note']}") for row in result.rows if "note" in row]
    if unsettled := [point(row) for row in result.rows if row.get("settled") is False]:
        lines.append(as_text([f"Not settled: {'; '.join(unsettled[:_ROWS])}"]))
    if "squared_error" in found:
        lines.append(f"Least final error: {point(result.best())}")
    files = f"Table:   {result.logdir / SWEEP_TABLE}\nPicture: {result.logdir / SWEEP_PICTURE}"
    return "\n".join(
        [*lines, files, f"{'Curves: ' if result.runs else 'HParams:'} {_board(result.logdir)}"]
    )


def reproduced(result: dict[str, Any]) -> str:
    rows = [["method", "tuned to", "final distance", "squared error / limit", "time-averaged"]]
    edges = []
    for label, m in result["methods"].items():
        tuned = " ".join(f"{key}={value:g}" for key, value in m["settings"].items())
        distance = f"{m['distance']:.4f} ± {m['distance_std']:.4f}"
        rows.append(
            [label, tuned, distance, f"{m['times_limit']:.2f}", f"{m['time_averaged']:.2e}"]
        )
        edges += [f"The best {key} for {label} is on its grid's edge." for key in m["on_edge"]]
    rates = [["episodes", "time-averaged", "theorem's bound", "regret"]]
    rates += [[f"{value:.4g}" for value in row.values()] for row in result["rates"]]
    slopes = [
        setting(None if s is None else round(s, 2))
        for s in (result["error_slope"], result["regret_slope"])
    ]
    folder, coverage = Path(result["logdir"]), min(row["coverage"] for row in result["var_bound"])
    return "\n".join(
        [
            f"The paper's game, {result['episodes']:,} episodes, {result['trials']} trials:\n",
            table(rows),
            *edges,
            "\nUnder the theorem's step D / (B sqrt(T)):\n",
            table(rates),
            f"\nSlope against T of the error: {slopes[0]} (theorem: -0.5); of regret: {slopes[1]}.",
            f"Coverage of the 95 % VaR bound: at least {coverage:.1%}.",
            f"Figure: {folder / 'figure.png'}",
            f"Curves: tensorboard --logdir {shlex.quote(str(folder))}",
        ]
    )
