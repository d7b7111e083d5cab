"""The parts that all pictures share. They use no global state of Matplotlib's, and no display."""

import io
import math
from collections.abc import Callable, Mapping, Sequence
from functools import partial
from typing import Any

import numpy as np
from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.figure import Figure
from matplotlib.image import imsave
from torch import Tensor

from torchrisk.display.labels import for_plot, spread
from torchrisk.display.rules import ShownRules, curves
from torchrisk.terminal import no_warnings

LINES = 10  # one for each colour
_DPI = 110
_CARD = (4.2, 2.7)  # inches; a card in TensorBoard then shows text at about its true size
_COLUMNS = 3
FAN = "median, middle 80 % and range"
#: By name, a function that draws on its axes.
Panels = Mapping[str, Callable[[Any], None]]


class Picture(Figure):
    """A figure that a notebook shows, even if pyplot has never been imported."""

    def _repr_png_(self) -> bytes:
        return png(self)


def plain(axes: Any) -> Any:
    axes.grid(alpha=0.25)
    axes.set_axisbelow(True)
    axes.spines[["top", "right"]].set_visible(False)
    return axes


def panels(count: int, **options: Any) -> tuple[Figure, Any]:
    figure = Picture(figsize=(max(4.8 * count, 6.4), 4.9), layout="constrained")
    return figure, [plain(axes) for axes in figure.subplots(1, count, squeeze=False, **options)[0]]


def png(figure: Figure) -> bytes:
    buffer = io.BytesIO()
    with no_warnings():  # a name may need a glyph that the font lacks
        figure.savefig(buffer, format="png", dpi=_DPI)
    return buffer.getvalue()


def grid(drawings: Panels, title: str = "") -> Figure:
    """Panels that can each be cut out, and read at the size of a card in TensorBoard."""
    rows = math.ceil(len(drawings) / _COLUMNS)
    columns = math.ceil(len(drawings) / rows)
    height = _CARD[1] * rows + (0.3 if title else 0)
    figure = Picture(figsize=(_CARD[0] * columns, height), layout="constrained")
    cells = figure.subfigures(rows, columns, squeeze=False).flat
    for cell, (name, draw) in zip(cells, drawings.items(), strict=False):
        cell.set_label(name)
        draw(plain(cell.subplots()))
    if title:
        figure.suptitle(title, size=10)
    return figure


def with_cards(figure: Figure) -> tuple[bytes, dict[str, bytes]]:
    """A `grid` as PNG, and each of its panels by name. It is drawn only once."""
    figure.set_dpi(_DPI)
    canvas = FigureCanvasAgg(figure)
    with no_warnings():  # a name may need a glyph that the font lacks
        canvas.draw()
    pixels = np.asarray(canvas.buffer_rgba())

    def encoded(part: np.ndarray) -> bytes:
        buffer = io.BytesIO()
        imsave(buffer, np.ascontiguousarray(part), format="png", pil_kwargs={"compress_level": 3})
        return buffer.getvalue()

    cards = {}
    for cell in (cell for cell in figure.subfigs if cell.axes):
        left, bottom, right, top = (max(round(edge), 0) for edge in cell.bbox.extents)
        cards[str(cell.get_label())] = encoded(pixels[::-1][bottom:top, left:right][::-1])
    return encoded(pixels), cards


def rule_panels(rules: ShownRules | None) -> Panels:
    """Rules of one signal. Agents' parts of one name share a panel."""
    by_part: dict[str, list[Any]] = {}
    for rule in rules or ():
        by_part.setdefault(rule["part"], []).extend(curves([rule]))

    def draw(axes: Any, part: str) -> None:
        shown = by_part[part][:LINES]
        legend(axes, [band(axes, signals, values, name) for name, signals, values in shown])
        title = heading(for_plot(part) or "Decision rules", len(shown), len(by_part[part]))
        axes.set(title=title, xlabel="signal", ylabel="decision")

    parts = [part for part, found in by_part.items() if found][:_COLUMNS]
    return {f"rules/{part}".rstrip("/"): partial(draw, part=part) for part in parts}


def _line(axes: Any, x: Any, y: Tensor, label: str) -> Any:
    (line,) = axes.plot(x, y, linewidth=1.4, marker="o" if len(x) == 1 else None)
    line.set_label(for_plot(label))
    return line


def band(axes: Any, x: Any, values: Tensor, label: str, positive: bool = False) -> Any:
    """The mean over trials, with a band of one standard deviation."""
    mean, deviation = values.mean(0).cpu(), spread(values).cpu()
    line = _line(axes, x, mean, label)
    low = (mean - deviation).maximum(mean / 10) if positive else mean - deviation
    axes.fill_between(x, low, mean + deviation, color=line.get_color(), alpha=0.18, linewidth=0)
    return line


def fan(axes: Any, x: Any, levels: Tensor, label: str) -> Any:
    """A population's `quantiles`: the median, in bands that hold 80 % of it and all of it."""
    least, low, median, high, most = levels
    line = _line(axes, x, median, label)
    for ends, shade in (((low, high), 0.25), ((least, most), 0.1)):
        axes.fill_between(x, *ends, color=line.get_color(), alpha=shade, linewidth=0)
    return line


def zoom(axes: Any) -> None:
    """The first few estimates can be so wild that they would flatten the rest."""
    later = [y[len(y) // 200 :] for y in (line.get_ydata() for line in axes.lines)]
    low, high = min(float(y.min()) for y in later), max(float(y.max()) for y in later)
    if high > low and len(axes.collections) <= len(axes.lines):  # a population's bands stay whole
        bottom, top = axes.get_ylim()
        axes.set_ylim(max(bottom, 2 * low - high), min(top, 2 * high - low))


def log_scale(axes: Any) -> None:
    """For the y axis, unless a line has no value above 0."""
    if all((line.get_ydata() > 0).any() for line in axes.lines):
        axes.set_yscale("log")


def legend(axes: Any, lines: Sequence[Any], below: bool = True) -> None:
    """Below the axes, or beside them. A few short names go inside."""
    # The space keeps a name that starts with an underscore from being hidden.
    labels = [f" {line.get_label()}" for line in lines]
    place: dict[str, Any] = {"loc": "upper left", "bbox_to_anchor": (1, 1)}
    if below and len(labels) <= 3 and max(map(len, labels)) < 26:
        place = {"loc": "best"}
    elif below:
        place = {"loc": "upper center", "bbox_to_anchor": (0.5, 0), "borderaxespad": 3.8}
        place["ncols"] = min(max(56 // (max(map(len, labels)) + 5), 1), 5)
        place |= {"handlelength": 1, "columnspacing": 1, "labelspacing": 0.2}
    axes.legend(lines, labels, fontsize=9, framealpha=0.7, edgecolor="none", **place)


def heading(title: str, shown: int, count: int, which: str = "first") -> str:
    return title if shown == count else f"{title} (the {which} {shown} of {count:,})"
