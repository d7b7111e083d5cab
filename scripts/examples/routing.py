"""Which tolls shorten the mean trip, when drivers plan for the days with incidents?"""

import argparse
import tempfile
from itertools import product
from pathlib import Path
from typing import Any

import numpy as np
import torch
from matplotlib.figure import Figure
from scipy.sparse.csgraph import shortest_path

import torchrisk as tr


def town(folder: Path) -> tuple[Path, Path]:
    """A grid of 7 by 5 crossings, driven from west to east, with a fast road along its middle."""
    places, rows = dict(enumerate(product(range(7), range(5)), 1)), []
    for (a, here), (b, there) in product(places.items(), repeat=2):
        if np.abs(np.subtract(here, there)).sum() == 1:
            capacity, minutes = (2500, 1) if here[1] == there[1] == 2 else (1000, 2)
            rows.append(f"{a} {b} {capacity} 1 {minutes} 0.15 4 ;\n")
    head = f"<NUMBER OF NODES> {len(places)}\n<NUMBER OF LINKS> {len(rows)}\n<END OF METADATA>\n"
    trips = "".join(f"Origin {origin}\n32 : 500; 33 : 600; 34 : 500;\n" for origin in (2, 3, 4))
    (folder / "net.tntp").write_text(head + "".join(rows))
    (folder / "trips.tntp").write_text("<END OF METADATA>\n" + trips)
    return folder / "net.tntp", folder / "trips.tntp"


parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("--data", nargs=2, metavar=("NETWORK", "TRIPS"), help="TNTP files")
parser.add_argument("--size", type=int, default=25, help="steps in the tolls")
parser.add_argument("--picture", default="routing.png")
args = parser.parse_args()
with tempfile.TemporaryDirectory() as folder:
    files = args.data or town(Path(folder))
    roads: Any = next(iter(tr.games.routing(*files).values()))  # each origin knows all links
    links = roads.noise.columns
    # On one day in 20, an incident takes 40 % of a link's capacity.
    factors = torch.tensor(1 - 0.4 * (np.random.default_rng(0).random((40, len(links))) < 0.05))
    tolls = torch.zeros(len(links), dtype=torch.float64, requires_grad=True)
    game = tr.games.routing(*files, alphas=0.2, scenarios=factors, tolls=tolls)

optimizer = torch.optim.Adam([tolls], lr=0.1)
solution, totals, drawn = None, [], []
for _ in range(args.size):
    solution = tr.solve(game, start=solution, differentiable=True)
    flows = torch.stack(list(solution.actions.values())).sum(0)
    times = roads.free_flow_time * (1 + roads.b * (flows / roads.capacity / factors) ** roads.power)
    total = times.mean(0) @ flows
    totals.append(total.item())
    drawn.append((flows.detach().numpy(), tolls.detach().numpy().copy()))
    optimizer.zero_grad()
    total.backward()
    optimizer.step()
    tolls.data.clamp_(min=0)
best = int(np.argmin(totals))
saved = 1 - totals[best] / totals[0]
print(f"Tolls of up to {drawn[best][1].max():.1f} units of time save {saved:.1%} of all time.")

ends = np.array([link.split("#")[0].split("-") for link in links]).astype(int) - 1
joined = np.zeros((ends.max() + 1,) * 2)
joined[*ends.T] = 1
squares = shortest_path(joined, directed=False).clip(max=len(joined)) ** 2
centred = squares - squares.mean(0) - squares.mean(1)[:, None] + squares.mean()
places = np.linalg.eigh(centred)[1][:, :2]  # a map, from the number of links between two nodes
figure = Figure(figsize=(11, 3.8), layout="constrained")
*maps, curve = figure.subplots(1, 3)
for axes, (loads, charges), title in zip(
    maps, (drawn[0], drawn[best]), ("No tolls", "Tolls, in red"), strict=True
):
    for pair, load, toll in zip(ends, loads / drawn[0][0].max(), charges, strict=True):
        red = int(toll > 0.2 * charges.max() and load > 0.01)
        axes.plot(*places[pair].T, ["C0", "C3"][red], linewidth=0.3 + 9 * load, zorder=2 + red)
    axes.set(title=title, xlabel="width is flow", xticks=[], yticks=[], frame_on=False)
curve.plot(totals)
curve.set(title="Mean total time", xlabel="step in the tolls")
figure.savefig(args.picture)
