"""The picture of a sweep: an axis for each unit, and a colour for each agent."""

import math
import textwrap
from collections.abc import Collection, Mapping, Sequence
from functools import partial
from statistics import median
from typing import Any, NamedTuple

from matplotlib import colormaps
from matplotlib.figure import Figure

from torchrisk.display.figures import LINES, Picture, heading, legend, plain
from torchrisk.display.labels import for_plot
from torchrisk.learning.run import Run
from torchrisk.runs.sweep_columns import ERRORS, Column, is_numeric
from torchrisk.runs.sweep_curves import curve_panels

Row = Mapping[str, Any]

_ACROSS, _PANELS = 3, 9
_PANEL, _CURVES = (4.8, 4.2), (4.4, 3.1)  # inches; panels of curves alone share one legend
_LETTERS_ACROSS = 36  # that fit side by side under a panel; more are slanted
_LETTERS = 24  # in one line of a slanted label
#: Matplotlib's ten colours, and then a paler one of each.
_PALETTE = [colormaps["tab20"](k) for k in (*range(0, 20, 2), *range(1, 20, 2))]
_STYLES = ["o-", "s--", "^:", "D-.", "v-", "P--", "X:", "*-.", "<-", ">--"]


class _Series(NamedTuple):
    agent: str
    #: What tells it from the agent's other lines: its entry, and the other keys of the grid.
    detail: str
    x: list[Any]
    y: list[float]

    @property
    def finite(self) -> list[float]:
        return [value for value in self.y if math.isfinite(value)]


def _has_failed(row: Row) -> bool:
    """Whether a solve did not converge, so that its numbers are no equilibrium's."""
    return "status" in row and "note" in row


def _lines(
    rows: Sequence[Row], keys: Sequence[str], columns: Mapping[str, Column]
) -> list[_Series]:
    lines = [
        _Series(
            agent,
            f"{entry} {family}".strip(),
            [row[keys[0]] for row in members],
            [math.nan if _has_failed(row) else row.get(column, math.nan) for row in members],
        )
        for column, (_, agent, entry) in columns.items()
        for family, members in _by_label(rows, keys[1:]).items()
    ]
    return [line for line in lines if line.finite]


def _label(row: Row, keys: Sequence[str]) -> str:
    return ", ".join(f"{row[key]}" if key == "learner" else f"{key}={row[key]}" for key in keys)


def _by_label(rows: Sequence[Row], keys: Sequence[str]) -> dict[str, list[Row]]:
    found: dict[str, list[Row]] = {}
    for row in rows:
        found.setdefault(_label(row, keys), []).append(row)
    return found


def _over_seeds(rows: Sequence[Row], keys: Sequence[str], columns: Collection[str]) -> list[Row]:
    """One row for each setting of these keys, with the means of the columns."""
    return [
        {**some[0], **{c: sum(row.get(c, math.nan) for row in some) / len(some) for c in columns}}
        for some in _by_label(rows, keys).values()
    ]


def sweep_picture(
    rows: Sequence[Row],
    keys: Sequence[str],
    columns: Mapping[str, Column],
    runs: Sequence[Run | None],
    seed_key: str | None,
) -> Figure:
    """The results by setting, and then the curves of any runs."""
    keys = [key for key in keys if key != seed_key or not any(runs)]
    keys.sort(key=lambda key: key == "learner")  # learners are lines, and no axis
    families: dict[str, list[Run]] = {}
    for row, run in zip(rows, runs, strict=False):
        if run is not None:
            families.setdefault(_label(row, keys), []).append(run)
    panels, title = dict[str, Any](), ""
    if not families or set(keys) - {"learner"}:
        rows = _over_seeds(rows, keys, columns) if families and seed_key else rows
        panels, title = _by_setting(rows, keys, columns)
    curves, caption = curve_panels(families, briefly=bool(panels)) if families else ({}, "")
    drawings = [*panels.values(), *curves.values()]
    down = math.ceil(len(drawings) / _ACROSS)
    across = math.ceil(len(drawings) / down)
    size = _PANEL if panels else _CURVES
    figure = Picture(
        figsize=(max(size[0] * across, 6.4), size[1] * down + 0.6), layout="constrained"
    )
    for k, draw in enumerate(drawings):
        draw(axes := plain(figure.add_subplot(down, across, k + 1)))
        if k == len(panels) and keys and panels:
            legend(axes, axes.lines)
        elif k == len(panels) and keys:
            labels = [f" {line.get_label()}" for line in axes.lines]
            count = max(_LETTERS_ACROSS * across // (max(map(len, labels)) + 4), 1)
            figure.legend(
                axes.lines, labels, loc="outside lower center", ncols=count, frameon=False
            )
    if title or caption:
        figure.suptitle(". ".join(filter(None, [title, caption])), size=10)
    return figure


def _by_setting(
    rows: Sequence[Row], keys: Sequence[str], columns: Mapping[str, Column]
) -> tuple[dict[str, Any], str]:
    """Panels of each column against the first key, with a line for each setting of the others; and
    a title if some are left out.
    """
    first, panels = keys[0], dict[str, dict[str, Column]]()
    if has_numbers := is_numeric(rows, first):
        rows = sorted(rows, key=lambda row: row[first])
    else:
        rows = [{**row, first: for_plot(row[first])} for row in rows]
    for column, about in columns.items():
        panels.setdefault(about[0], {})[column] = about
    titles = sorted(panels, key=lambda title: title not in ERRORS.values())
    if titles[:1] == [ERRORS["squared_error"]]:  # when tuning, the rest would be clutter
        titles = [t for t in titles if t != "Risk" and (len(keys) == 1 or t in ERRORS.values())]
    # A few agents come first, so that each has its colour in all sweeps of a game.
    agents = dict.fromkeys(agent for _, agent, _ in columns.values() if agent)
    colours = dict(zip(agents, _PALETTE, strict=False)) if len(agents) <= LINES else {}
    settings = {row[first] for row in rows}
    is_slanted = not has_numbers and sum(map(len, settings)) > _LETTERS_ACROSS

    def draw(axes: Any, title: str) -> None:
        _draw(axes, title, _lines(rows, keys, panels.get(title, {})), colours)
        for x, status in {r[first]: r["status"] for r in rows if _has_failed(r)}.items():
            axes.axvline(x, color="black", linestyle=":", linewidth=1)
            place = {"transform": axes.get_xaxis_transform(), "rotation": 90, "ha": "right"}
            axes.text(x, 0.02, status.replace("_", " "), size=8, **place)
        axes.set_xlabel(for_plot(first))
        if is_slanted:
            texts = [textwrap.fill(label.get_text(), _LETTERS) for label in axes.get_xticklabels()]
            axes.set_xticks(axes.get_xticks(), texts, rotation=45, ha="right", size=8)
            if axes.get_legend() is not None:
                lines = [line for line in axes.lines if line.get_marker() != "None"]
                legend(axes, lines, below=False)
        if has_numbers and _is_geometric(sorted(settings)):
            axes.set_xscale("log")
            axes.xaxis.set_major_formatter("{x:g}")
        elif all(type(value) is int for value in settings):
            axes.xaxis.get_major_locator().set_params(integer=True)

    shown = {title: partial(draw, title=title) for title in titles[:_PANELS] or [""]}
    return shown, heading("Axes", _PANELS, len(titles)) if len(titles) > _PANELS else ""


def _is_geometric(values: Sequence[float]) -> bool:
    """Whether they span a decade, and lie nearer to even steps on a logarithmic axis."""
    low, high = values[0], values[-1]
    return 0 < 10 * low <= high and 2 * median(values) <= (low + high) / 2 + math.sqrt(low * high)


def _draw(axes: Any, title: str, lines: list[_Series], colours: dict[str, Any]) -> None:
    """An agent's lines differ in their style. Lines that are nobody's differ in their colour."""
    is_error, count, drawn = title in ERRORS.values(), len(lines), []
    if count > LINES and is_error:
        lines.sort(key=lambda line: min(line.finite))
    elif count > LINES:
        lines.sort(key=lambda line: max(line.finite) - min(line.finite), reverse=True)
    lines, styles = lines[:LINES], dict[str, str]()
    by_agent = any(line.agent for line in lines)
    for line in lines:
        label = f"{line.agent} {line.detail}".strip()
        colour = colours.setdefault(
            line.agent if by_agent else label, _PALETTE[len(colours) % len(_PALETTE)]
        )
        style = styles.setdefault(
            line.detail if by_agent else "", _STYLES[len(styles) % len(_STYLES)]
        )
        drawn += axes.plot(line.x, line.y, style, markersize=4, color=colour, label=for_plot(label))
    if any(line.agent or line.detail for line in lines):
        legend(axes, drawn)
    axes.set_title(heading(title, len(lines), count, "best" if is_error else "most changed"))
    if is_error and lines and all(min(line.finite) > 0 for line in lines):
        axes.set_yscale("log")
