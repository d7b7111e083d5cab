"""A shock spreads from suppliers to their customers. Which few firms should get a subsidy?"""

import argparse
from typing import Any

import numpy as np
import torch
from matplotlib.collections import LineCollection
from matplotlib.figure import Figure
from scipy import sparse
from torch import Tensor

import torchrisk as tr

SUPPLIERS, FEW = 3, 10
SUBSIDY = 20_000  # dollars a year for a firm that protects itself fully


def loss(
    assets: Any, price: Any, x: Tensor, protection_of_suppliers: Tensor, shock: Tensor
) -> Tensor:
    """What protection costs a firm, and what it loses all the same."""
    reaching_it = shock * (1 + 2 * (1 - protection_of_suppliers))
    return price * x**2 + assets * (1 - x) * reaching_it


class Firm(tr.Agent):
    """x is the share of a shock that it stops. The rest hits it, and passes on to its customers."""

    assets, price, subsidy = 1e6, 1e5, 0.0

    def forward(self, x: Tensor, others: tr.Others, shock: Tensor) -> Tensor:
        return loss(self.assets, self.price, x, others.neighbors(), shock) - self.subsidy * x


parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("--size", type=int, default=300, help="firms")
parser.add_argument("--picture", default="protection.png")
args = parser.parse_args()
random, size = np.random.default_rng(0), args.size
places, fame = random.random((size, 2)), random.lognormal(0, 1.2, size)
distances = np.linalg.norm(places[:, None] - places, axis=2) + np.diag(np.full(size, np.inf))
suppliers = (distances**2 / fame).argsort(1)[:, :SUPPLIERS].ravel()
customers = np.repeat(np.arange(size), SUPPLIERS)
graph = sparse.csr_array(
    (np.full(len(customers), 1 / SUPPLIERS), (customers, suppliers)), (size, size)
)

shocks = tr.Scenarios(random.lognormal(-5, 1, 50))  # the share of the assets lost in a year
assets = torch.from_numpy(random.lognormal(14, 0.5, size))
prices = torch.from_numpy(random.lognormal(11.8, 0.4, size))
vary = {"assets": assets, "price": prices, "risk.alpha": random.uniform(0.2, 1, size)}


def bad_year(subsidies: Tensor) -> tuple[tr.Solution, Tensor]:
    """The equilibrium, and all firms' losses and spending together in the worst fifth of years."""
    firm = Firm(0.0, tr.Box(0, 1), shocks, tr.CVaR(0.2))
    firms = tr.Population(firm, size, vary | {"subsidy": subsidies})
    solution = tr.solve(tr.Game({"firms": firms}, graph=graph), differentiable=True)
    x = solution.actions["firms"][:, None]
    protection_of_suppliers = x[suppliers].view(size, SUPPLIERS, 1).mean(1)
    losses = loss(assets[:, None], prices[:, None], x, protection_of_suppliers, shocks.values)
    return solution, tr.cvar(losses.sum(0), 0.2)


subsidies = torch.zeros(size, dtype=torch.float64, requires_grad=True)
solution, before = bad_year(subsidies)
worth = -torch.autograd.grad(before, subsidies)[0].numpy()  # one backward pass for all firms
counts = np.bincount(suppliers, minlength=size)
choices = {
    "by the gradient": np.argsort(-worth)[:FEW],
    "most customers": np.argsort(-counts)[:FEW],
    "most assets": assets.argsort(descending=True)[:FEW].numpy(),
    "at random": random.permutation(size)[:FEW],
}
saved = {}
for way, chosen in choices.items():
    paid = torch.from_numpy(SUBSIDY * np.isin(np.arange(size), chosen)).double()
    saved[way] = (before - bad_year(paid)[1]).item()
    print(f"Subsidising {FEW} firms, {way}, saves ${saved[way]:,.0f} in a bad year.")

figure = Figure(figsize=(12, 3.9), layout="constrained")
network, scatter, bars = figure.subplots(1, 3, width_ratios=[1.15, 1, 1])
best, ring = choices["by the gradient"], {"facecolors": "none", "edgecolors": "C3", "s": 130}
lines = np.stack([places[customers], places[suppliers]], 1)
network.add_collection(LineCollection(list(lines), colors="0.8", linewidths=0.5, zorder=0))
dots = network.scatter(*places.T, 6 + 2 * counts, solution.actions["firms"].detach())
network.scatter(*places[best].T, **ring)
network.set(title="Protection without a subsidy", xticks=[], yticks=[], frame_on=False)
network.set_xlabel("size is customers; rings are the chosen firms")
figure.colorbar(dots, label="share of a shock that is stopped")
scatter.scatter(counts, worth, 12)
scatter.scatter(counts[best], worth[best], **ring)
scatter.set(
    title="The gradient", xlabel="customers", ylabel="dollars saved for each dollar of subsidy"
)
bars.barh(list(saved)[::-1], [value / 1000 for value in saved.values()][::-1])
bars.set(title=f"Subsidising {FEW} firms", xlabel="thousand $ saved in a bad year")
figure.savefig(args.picture)
