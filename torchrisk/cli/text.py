"""Results as text for a terminal."""

import math
import shlex
import textwrap
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any

from torch import Tensor

from torchrisk.learning.run import Run
from torchrisk.runs.folder import PICTURE
from torchrisk.runs.labels import Descriptions, entry_labels, printable, spread
from torchrisk.runs.sweep import Sweep
from torchrisk.runs.sweep_folder import result_columns
from torchrisk.solving.solution import Solution

_ROWS, _COLUMNS = 60, 8


def table(rows: Sequence[Sequence[Any]]) -> str:
    """The first row is the header."""
    cells = [[printable(cell) for cell in row] for row in rows[: _ROWS + 1]]
    widths = [max(map(len, column)) for column in zip(*cells, strict=True)]
    lines = ["  ".join(map(str.ljust, row, widths)).rstrip() for row in cells]
    more = [f"... and {len(rows) - len(cells):,} more; --json gives them all"]
    return "\n".join(lines + more * (len(rows) > len(cells)))


def setting(value: Any) -> str:
    if isinstance(value, list | tuple):
        return ",".join(map(setting, value))
    return f"{value:.6g}" if isinstance(value, float) else "none" if value is None else str(value)


def _shown(value: Tensor, beside: Tensor, digits: int) -> str:
    """`value`, to the decimal place that shows `digits` of the largest entry `beside` it."""
    largest = float(beside.abs().max())
    if not 1e-4 < largest < 1e9:
        return f"{value:.{digits}g}"
    return f"{float(value):z.{max(digits - 1 - math.floor(math.log10(largest)), 0)}f}"


def _over_trials(values: Tensor, beside: Tensor | None = None) -> str:
    parts = [values.mean(), spread(values)][: len(values)]
    return " ± ".join(_shown(part, values if beside is None else beside, 4) for part in parts)


def _agents(
    agents: Descriptions, entry: Callable[[str, int], str], columns: dict[str, Callable[[str], str]]
) -> str:
    """A table of the agents, and one for each set of labels that their vectors have."""
    rows, vectors = [["agent", "risk", "action", *columns]], dict[tuple, list[str]]()
    for agent in agents[: _ROWS + 1]:
        name, action = agent["name"], "below" if agent["shape"] else entry(agent["name"], 0)
        rows.append([name, agent["risk"], action, *(cell(name) for cell in columns.values())])
        if agent["shape"]:
            vectors.setdefault(tuple(entry_labels(agent)), []).append(name)
    tables = [table(rows + rows[-1:] * (len(agents) + 1 - len(rows)))]
    for labels, names in vectors.items():
        for part in (names[k : k + _COLUMNS] for k in range(0, len(names), _COLUMNS)):
            body = [[label, *(entry(name, k) for name in part)] for k, label in enumerate(labels)]
            tables.append(table([["action", *part], *body]))
    return "\n\n".join(tables)


def _board(folder: Path) -> str:
    shown = folder.parent if folder.parent.name == "runs" else folder
    return f"tensorboard --logdir {shlex.quote(str(shown))}"


def learned(agents: Descriptions, run: Run) -> str:
    assert run.logdir is not None
    settings, gap = run.settings, run.gap
    columns: dict[str, Callable[[str], str]] = {
        "VaR": lambda name: _over_trials(run.curves[f"var/{name}"][:, -1]),
        "CVaR": lambda name: _over_trials(run.curves[f"cvar/{name}"][:, -1]),
    }
    if gap is not None:
        columns["gap"] = lambda name: f"{gap[name]:.2g}"

    def entry(name: str, k: int) -> str:
        return _over_trials(
            run.actions[name].reshape(settings["trials"], -1)[:, k], run.actions[name]
        )

    lines = [f"After {settings['episodes']:,} episodes of the {settings['learner']} learner"]
    lines[0] += (
        f", mean ± standard deviation of {settings['trials']:,} trials:"
        if settings["trials"] > 1
        else ":"
    )
    lines += ["", _agents(agents, entry, columns), ""]
    if gap is not None:
        lines.append("gap: the most that the agent could gain by changing its action alone.")
    elif settings["gap"]:
        lines.append("No gap: the game is large, or its costs have no gradient; see nash_gap.")
    if run.equilibrium is not None:
        lines.append(
            f"Distance from the equilibrium: {_over_trials(run.curves['error/distance'][:, -1])}"
        )
    return "\n".join([*lines, f"Picture: {run.logdir / PICTURE}", f"Curves:  {_board(run.logdir)}"])


def solved(agents: Descriptions, solution: Solution) -> str:
    figures = {"VaR": solution.var, "CVaR": solution.risk, "gap": solution.gap}
    if solution.holdout_risk and solution.holdout_gap:
        figures |= {"held-out CVaR": solution.holdout_risk, "held-out gap": solution.holdout_gap}

    def column(title: str) -> Callable[[str], str]:
        return lambda name: f"{figures[title][name]:.{2 if 'gap' in title else 7}g}"

    def entry(name: str, k: int) -> str:
        action = solution.actions[name]
        shown = _shown(action.flatten()[k], action, 6)
        if solution.intervals is None:
            return shown
        low, high = (
            _shown(end, action, 4) for end in solution.intervals[name].reshape(2, -1)[:, k]
        )
        return f"{shown} [{low}, {high}]"

    lines = [_agents(agents, entry, {title: column(title) for title in figures}), ""]
    duals = {"Prices of the shared constraints": solution.multipliers, "Prices": solution.prices}
    for name, values in list((solution.own_multipliers or {}).items())[:_ROWS]:
        duals[f"Multipliers of the limits of {printable(name)}"] = values
    for title, found in duals.items():
        if found is not None and len(found):
            shown = [_shown(value, found, 6) for value in found[:_ROWS]] + ["..."] * (
                len(found) > _ROWS
            )
            lines.append(textwrap.fill(f"{title}: {', '.join(shown)}", 100, subsequent_indent="  "))
    if solution.intervals is not None:
        lines.append("In brackets: 95 % bootstrap intervals.")
    lines.append(solution.message)
    if solution.certified:
        lines.append("Certified: on these samples, no agent can gain more than its gap alone.")
    return "\n".join(lines)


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
    if "squared_error" in found:
        lines.append(f"Least final error: {point(result.best())}")
    files = f"Table:   {result.logdir / 'sweep.csv'}\nPicture: {result.logdir / 'sweep.png'}"
    return "\n".join([*lines, files, f"HParams: {_board(result.logdir)}"])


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
