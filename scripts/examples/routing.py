"""Where do risk-averse drivers go, when the fast road through town often has an incident?

Usage: python scripts/examples/routing.py [PICTURE]
"""

import sys
import tempfile
from itertools import product
from pathlib import Path

import numpy as np
from matplotlib.figure import Figure

import torchrisk as tr

PLACES = dict(enumerate(product(range(7), range(5)), 1))  # a node's east and north
LINKS = [
    (a, b)
    for a, b in product(PLACES, PLACES)
    if np.abs(np.subtract(PLACES[a], PLACES[b])).sum() == 1
]
FAST = np.array([PLACES[a][1] == PLACES[b][1] == 2 for a, b in LINKS])


def town(folder: Path) -> tuple[Path, Path]:
    """Everyone drives from the west side to the east side."""
    head = f"<NUMBER OF NODES> {len(PLACES)}\n<NUMBER OF LINKS> {len(LINKS)}\n<END OF METADATA>\n"
    rows = [
        f"{a} {b} {3000 if fast else 1200} 1 {1 if fast else 2} 0.15 4 ;\n"
        for (a, b), fast in zip(LINKS, FAST, strict=True)
    ]
    trips = "".join(f"Origin {origin}\n32 : 300; 33 : 400; 34 : 300;\n" for origin in (2, 3, 4))
    (folder / "net.tntp").write_text(head + "".join(rows))
    (folder / "trips.tntp").write_text("<END OF METADATA>\n" + trips)
    return folder / "net.tntp", folder / "trips.tntp"


def main(picture: str = "routing.png") -> None:
    incidents = np.random.default_rng(0).random((60, len(LINKS))) < 0.02
    factors = np.where(incidents & FAST, 0.25, 1)
    figure = Figure(figsize=(10, 4), layout="constrained")
    with tempfile.TemporaryDirectory() as folder:
        files = town(Path(folder))
        games = [tr.games.routing(*files, alphas=alpha, scenarios=factors) for alpha in (1, 0.1)]
    titles = "Drivers who mind the mean time", "Drivers who mind the worst 10 % of days"
    for axes, game, title in zip(figure.subplots(1, 2), games, titles, strict=True):
        solution = tr.solve(game)
        flows = np.sum([x.numpy() for x in solution.actions.values()], 0)
        for (a, b), flow, fast in zip(LINKS, flows, FAST, strict=True):
            ends = np.transpose([PLACES[a], PLACES[b]])
            axes.plot(*ends, color="0.85", linewidth=0.7, zorder=0)
            axes.plot(
                *ends, color="C3" if fast else "C0", linewidth=flow / 150, solid_capstyle="butt"
            )
        share = flows[LINKS.index((18, 23))] / 3000
        axes.set(title=title, xticks=[], yticks=[], frame_on=False, aspect=1)
        axes.set_xlabel(f"{share:.0%} take the fast road (red), west to east. Width is flow.")
        print(f"{title}: {share:.0%} on the fast road. {solution.message}")
    figure.savefig(picture, dpi=100, bbox_inches="tight")


if __name__ == "__main__":
    main(*sys.argv[1:])
