"""Draw the first table of docs/performance.md as docs/images/speed.png."""

import re
from itertools import groupby, takewhile
from pathlib import Path
from typing import NamedTuple

from matplotlib.figure import Figure

DOCS = Path(__file__).parents[1] / "docs"
HEADER = "| peer | work | our speed over the peer's |"
FASTER, SLOWER = "tab:blue", "tab:orange"


class Row(NamedTuple):
    peer: str
    work: str
    #: Of a range, the end that is worse for us.
    speed: float


def rows() -> list[Row]:
    text = (DOCS / "performance.md").read_text(encoding="utf-8")
    lines = text[text.index(HEADER) :].splitlines()[2:]
    cells = [re.split(r"\s*\|\s*", line)[1:4] for line in takewhile(bool, lines)]
    return [
        Row(peer, work.replace("`", ""), float(speed.split()[0])) for peer, work, speed in cells
    ]


def picture(table: list[Row]) -> Figure:
    groups = [(peer, list(some)) for peer, some in groupby(table, lambda row: row.peer)]
    figure = Figure(figsize=(9, 0.24 * len(table) + 2), layout="constrained")
    heights = [len(some) for _, some in groups]
    panels = figure.subplots(len(groups), sharex=True, height_ratios=heights)
    for axes, (peer, some) in zip(panels, groups, strict=True):
        bars = axes.barh(
            [row.work for row in some],
            [row.speed - 1 for row in some],
            left=1,
            color=[FASTER if row.speed > 1 else SLOWER for row in some],
        )
        axes.bar_label(bars, [f"{row.speed:g}" for row in some], padding=3, fontsize=9)
        axes.axvline(1, color="black", linewidth=0.8)
        axes.set(xscale="log", xlim=(0.04, 500), ylim=(len(some) - 0.5, -0.5))
        axes.set_title(f"Beside {peer}", loc="left", size=10, weight="bold", pad=2)
        axes.spines[["top", "right", "left"]].set_visible(False)
        axes.tick_params(which="both", left=False, bottom=axes is panels[-1])
        axes.spines["bottom"].set_color("0.8")
    panels[-1].xaxis.set_major_formatter("{x:g}")
    panels[-1].set_xlabel(
        "torchrisk's speed over the peer's (log scale); below 1, the peer is faster"
    )
    return figure


if __name__ == "__main__":
    picture(rows()).savefig(DOCS / "images" / "speed.png", dpi=100)
