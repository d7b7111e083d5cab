"""How does each risk measure weigh the same costs, and what does nesting change?"""

import argparse

import numpy as np
import torch
from matplotlib.figure import Figure

import torchrisk as tr

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("--size", type=int, default=256, help="scenarios; a power of 2 is taken")
parser.add_argument("--picture", default="measures.png")
args = parser.parse_args()

# A walk: at each time the cost rises or falls, by a step that grows with time.
times = int(np.log2(args.size))
rows = torch.arange(2**times)
labels = torch.stack([rows >> (times - t) for t in range(times + 1)], 1)
steps = (2 * (labels[:, 1:] % 2) - 1) * torch.linspace(0.6, 1.4, times).double() ** 0.5
costs = steps.sum(1) / steps.sum(1).std()

chances = torch.stack([(tilt * costs).softmax(0) for tilt in (-0.5, 0.0, 0.5)])
measures = {
    "Mean()": tr.Mean(),
    "CVaR(0.2)": tr.CVaR(0.2),
    "MeanCVaR(0.2, 0.5)": tr.MeanCVaR(0.2, 0.5),
    "0.5 Mean + 0.3 CVaR(0.3) + 0.2 CVaR(0.05)": (
        0.5 * tr.Mean() + 0.3 * tr.CVaR(0.3) + 0.2 * tr.CVaR(0.05)
    ),
    "Entropic(0.8)": tr.Entropic(0.8),
    "EVaR(0.2)": tr.EVaR(0.2),
    "Robust(CVaR(0.5), three models)": tr.Robust(tr.CVaR(0.5), chances),
    "Nested(MeanCVaR(0.2, 0.5), tree)": tr.Nested(tr.MeanCVaR(0.2, 0.5), labels),
}

figure = Figure(figsize=(13, 5.6), layout="constrained")
panels = figure.subplots(2, 4, sharex=True)
for axes, (name, risk) in zip(panels.flat, measures.items(), strict=True):
    value = float(risk(costs))
    print(f"{name}: {value:z.3f}")
    axes.plot(costs, risk.weights(costs) * len(costs), ".", markersize=4)
    axes.axvline(value, color="C3", linewidth=1, label=f"risk {value:z.2f}")
    axes.set_title(name, size=9.5)
    axes.set_ylim(-0.04 * axes.get_ylim()[1], 1.15 * axes.get_ylim()[1])
    axes.legend(frameon=False, loc="upper left", fontsize=9, handlelength=1)
figure.supxlabel("a scenario's cost, in standard deviations", size=10)
figure.supylabel("its weight, over its probability", size=10)
figure.savefig(args.picture)
