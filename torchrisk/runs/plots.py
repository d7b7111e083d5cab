"""Pictures, as PNG bytes. They use no global state of Matplotlib's, and no display."""

import io
import itertools
import warnings
from collections.abc import Mapping, Sequence
from typing import Any

import torch
from matplotlib import colormaps
from matplotlib.figure import Figure
from torch import Tensor

from torchrisk.learning.run import Run
from torchrisk.runs.labels import Descriptions, entries, for_plot, spread

_LINES = 10  # one for each colour


def _panels(count: int, **options: Any) -> tuple[Figure, Any]:
    figure = Figure(figsize=(max(4.8 * count, 6.4), 4.9), layout="constrained")
    panels = figure.subplots(1, count, squeeze=False, **options)[0]
    for axes in panels:
        axes.grid(alpha=0.25)
        axes.spines[["top", "right"]].set_visible(False)
    return figure, panels


def _png(figure: Figure) -> bytes:
    buffer = io.BytesIO()
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # a name may need a glyph that the font lacks
        figure.savefig(buffer, format="png", dpi=110)
    return buffer.getvalue()


def _band(axes: Any, x: Tensor, values: Tensor, label: str, positive: bool = False) -> Any:
    """The mean over trials, with a band of one standard deviation."""
    mean, deviation = values.mean(0).cpu(), spread(values).cpu()
    (line,) = axes.plot(x, mean, linewidth=1.4, marker="o" if len(x) == 1 else None)
    line.set_label(for_plot(label))
    low = (mean - deviation).maximum(mean / 10) if positive else mean - deviation
    axes.fill_between(x, low, mean + deviation, color=line.get_color(), alpha=0.18, linewidth=0)
    return line


def _legend(axes: Any, lines: Sequence[Any]) -> None:
    # The space keeps a name that starts with an underscore from being hidden.
    labels = [f" {line.get_label()}" for line in lines]
    below = {"loc": "upper center", "bbox_to_anchor": (0.5, -0.14), "frameon": False}
    axes.legend(lines, labels, fontsize=8, ncols=1 + (max(map(len, labels)) < 30), **below)


def _heading(title: str, shown: int, count: int, which: str = "first") -> str:
    return title if shown == count else f"{title} (the {which} {shown} of {count:,})"


def convergence(agents: Descriptions, run: Run) -> bytes:
    """A run's actions, its agents' risks, and its error or else its gradients."""
    figure, (left, middle, right) = _panels(3)
    curves = list(entries(agents, run.trajectory))
    sizes = torch.stack([values[:, -1].mean().abs() for _, values in curves])
    largest = sorted(sizes.argsort(descending=True, stable=True)[:_LINES].tolist())
    targets = dict(entries(agents, run.equilibrium)) if run.equilibrium else {}
    lines = [_band(left, run.steps, curves[k][1], curves[k][0]) for k in largest]
    if targets:
        for k, line in zip(largest, lines, strict=True):
            left.axhline(float(targets[curves[k][0]]), color=line.get_color(), ls="--", lw=0.9)
        lines += left.plot([], [], "--", color="grey", linewidth=0.9, label="equilibrium")
    _legend(left, lines)
    left.set_title(_heading("Actions", len(largest), len(curves), "largest"))

    def by_agent(axes: Any, kind: str, title: str, positive: bool) -> None:
        lines = [
            _band(axes, run.steps, run.curves[f"{kind}/{a['name']}"], a["name"], positive)
            for a in agents[:_LINES]
        ]
        for line, agent in zip(lines, agents, strict=False):
            line.set_label(f"{line.get_label()} ({for_plot(agent['risk'])})")
        _legend(axes, lines)
        axes.set_title(_heading(title, len(lines), len(agents)))

    by_agent(middle, "cvar", "Estimated risk", False)
    # The first few estimates can be so wild that they would flatten the rest.
    risks = torch.stack([run.curves[f"cvar/{a['name']}"].mean(0) for a in agents[:_LINES]])
    later = risks[:, len(run.steps) // 200 :]
    low, high = float(later.min()), float(later.max())
    if high > low:
        bottom, top = middle.get_ylim()
        middle.set_ylim(max(bottom, 2 * low - high), min(top, 2 * high - low))
    if run.equilibrium:
        _band(right, run.steps, run.curves["error/distance"], "", True)
        right.set_title("Distance from the equilibrium")
    else:
        by_agent(right, "grad_norm", "Length of the gradient", True)
    if all((line.get_ydata() > 0).any() for line in right.lines):
        right.set_yscale("log")
    for axes in (left, middle, right):
        axes.set(xlabel="episode", xscale="log")
    trials = len(curves[0][1])
    if trials > 1:
        figure.suptitle(
            f"Mean of {trials:,} trials, with a band of one standard deviation", size=10
        )
    return _png(figure)


def comparison(runs: Mapping[str, Run], limit: float) -> bytes:
    """Learners' distances by episode and by samples, and the distance `limit / sqrt(samples)`."""
    figure, panels = _panels(2, sharey=True)
    for axes, by_samples in zip(panels, (False, True), strict=True):
        lines, most = [], 1
        for label, run in runs.items():
            x = run.steps * (run.settings["options"]["samples"] if by_samples else 1)
            lines.append(_band(axes, x, run.curves["error/distance"], label, True))
            most = max(most, int(x[-1]))
        label = "statistical limit" + ("" if by_samples else ", one sample an episode")
        lines += axes.plot([1, most], [limit, limit / most**0.5], "k--", lw=1, label=label)
        axes.set(xscale="log", yscale="log", xlabel="samples used" if by_samples else "episode")
        _legend(axes, lines)
    panels[0].set_ylabel("distance from the equilibrium")
    return _png(figure)


def grid(
    rows: Sequence[Mapping[str, Any]], keys: Sequence[str], panels: Mapping[str, Sequence[str]]
) -> bytes:
    """Each panel's columns against the first key, with a line for each setting of the others."""
    figure, all_axes = _panels(len(panels))
    first, *rest = keys
    pairs, shades = colormaps["tab20"](range(20)), dict[str, Any]()  # a label keeps its colour
    palette = [*pairs[::2], *pairs[1::2]]
    numeric = all(type(row[first]) in (int, float) for row in rows)
    families: dict[str, list[Mapping[str, Any]]] = {}
    for row in sorted(rows, key=lambda row: row[first]) if numeric else rows:
        families.setdefault(", ".join(f"{key}={row[key]}" for key in rest), []).append(row)
    for axes, (title, columns) in zip(all_axes, panels.items(), strict=True):
        scored = len(columns) == 1 and "/" not in columns[0]
        series, shades = [], shades if scored else {}
        for column, (family, members) in itertools.product(columns, families.items()):
            if known := [row for row in members if column in row]:
                label = " ".join([column.partition("/")[2], family]).strip()
                series.append(
                    (label, [row[first] for row in known], [row[column] for row in known])
                )
        if len(series) > _LINES:
            series.sort(key=lambda s: min(s[2]) if scored else min(s[2]) - max(s[2]))
        lines = []
        for label, x, y in series[:_LINES]:
            shade = shades.setdefault(label, palette[len(shades) % len(palette)])
            lines += axes.plot(x if numeric else list(map(for_plot, x)), y, "o-", ms=4, c=shade)
            lines[-1].set_label(for_plot(label))
        if any(label for label, _, _ in series):
            _legend(axes, lines)
        axes.set_title(
            _heading(title, len(lines), len(series), "best" if scored else "most changed")
        )
        axes.set_xlabel(for_plot(first))
        values = [row[first] for row in rows]
        if numeric and 0 < 10 * min(values) <= max(values):
            axes.set_xscale("log")
        if scored and series and all(min(y) > 0 for _, _, y in series):
            axes.set_yscale("log")
    return _png(figure)
