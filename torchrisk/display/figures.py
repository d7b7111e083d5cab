"""The parts that all pictures share. They use no global state of Matplotlib's, and no display."""

import io
from collections.abc import Sequence
from typing import Any

from matplotlib.figure import Figure
from torch import Tensor

from torchrisk.display.labels import for_plot, spread
from torchrisk.terminal import no_warnings

LINES = 10  # one for each colour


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
        figure.savefig(buffer, format="png", dpi=110)
    return buffer.getvalue()


def band(axes: Any, x: Tensor, values: Tensor, label: str, positive: bool = False) -> Any:
    """The mean over trials, with a band of one standard deviation."""
    mean, deviation = values.mean(0).cpu(), spread(values).cpu()
    (line,) = axes.plot(x, mean, linewidth=1.4, marker="o" if len(x) == 1 else None)
    line.set_label(for_plot(label))
    low = (mean - deviation).maximum(mean / 10) if positive else mean - deviation
    axes.fill_between(x, low, mean + deviation, color=line.get_color(), alpha=0.18, linewidth=0)
    return line


def legend(axes: Any, lines: Sequence[Any], below: bool = True) -> None:
    """Below the axes, or beside them."""
    # The space keeps a name that starts with an underscore from being hidden.
    labels = [f" {line.get_label()}" for line in lines]
    place: dict[str, Any] = {"loc": "upper left", "bbox_to_anchor": (1, 1)}
    if below:
        place = {"loc": "upper center", "bbox_to_anchor": (0.5, 0), "borderaxespad": 4.5}
        place["ncols"] = 1 + (max(map(len, labels)) < 30)
    axes.legend(lines, labels, fontsize=8, frameon=False, **place)


def heading(title: str, shown: int, count: int, which: str = "first") -> str:
    return title if shown == count else f"{title} (the {which} {shown} of {count:,})"
