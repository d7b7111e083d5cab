"""The pictures of a sweep and of the paper's experiment, as PNG bytes."""

import itertools
from collections.abc import Mapping, Sequence
from typing import Any

from matplotlib import colormaps

from torchrisk.display import figures
from torchrisk.display.figures import LINES, band, heading, legend, png
from torchrisk.display.labels import for_plot
from torchrisk.learning.run import Run


def comparison(runs: Mapping[str, Run], limit: float) -> bytes:
    """Learners' distances by episode and by samples, and the distance `limit / sqrt(samples)`."""
    figure, panels = figures.panels(2, sharey=True)
    for axes, by_samples in zip(panels, (False, True), strict=True):
        lines, most = [], 1
        for label, run in runs.items():
            x = run.steps * (run.settings["options"]["samples"] if by_samples else 1)
            lines.append(band(axes, x, run.curves["error/distance"], label, True))
            most = max(most, int(x[-1]))
        label = "statistical limit" + ("" if by_samples else ", one sample an episode")
        lines += axes.plot([1, most], [limit, limit / most**0.5], "k--", lw=1, label=label)
        axes.set(xscale="log", yscale="log", xlabel="samples used" if by_samples else "episode")
        legend(axes, lines)
    panels[0].set_ylabel("distance from the equilibrium")
    return png(figure)


def grid(
    rows: Sequence[Mapping[str, Any]], keys: Sequence[str], panels: Mapping[str, Sequence[str]]
) -> bytes:
    """Each panel's columns against the first key, with a line for each setting of the others."""
    figure, all_axes = figures.panels(len(panels))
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
        if len(series) > LINES:
            series.sort(key=lambda s: min(s[2]) if scored else min(s[2]) - max(s[2]))
        lines = []
        for label, x, y in series[:LINES]:
            shade = shades.setdefault(label, palette[len(shades) % len(palette)])
            lines += axes.plot(x if numeric else list(map(for_plot, x)), y, "o-", ms=4, c=shade)
            lines[-1].set_label(for_plot(label))
        if any(label for label, _, _ in series):
            legend(axes, lines)
        axes.set_title(
            heading(title, len(lines), len(series), "best" if scored else "most changed")
        )
        axes.set_xlabel(for_plot(first))
        values = [row[first] for row in rows]
        if numeric and 0 < 10 * min(values) <= max(values):
            axes.set_xscale("log")
        if scored and series and all(min(y) > 0 for _, _, y in series):
            axes.set_yscale("log")
    return png(figure)
