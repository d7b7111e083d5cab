"""What will two firms produce, if their cost is known only from a record of past days?"""

import argparse

import torch
from matplotlib.figure import Figure
from torch import Tensor, nn

import torchrisk as tr


class ConvexNetwork(nn.Module):
    """A sum of softplus units with positive weights is convex, as the certificate needs."""

    centre: Tensor
    spread: Tensor

    def __init__(self, inputs: Tensor, costs: Tensor) -> None:
        super().__init__()
        self.register_buffer("centre", inputs.mean(0))
        self.register_buffer("spread", inputs.std(0))
        self.level, self.unit = costs.mean().item(), costs.std().item()
        self.hidden, self.weights = nn.Linear(3, 16), nn.Parameter(torch.full((16,), -2.0))
        self.direct = nn.Linear(3, 1)
        self.context = nn.Sequential(nn.Linear(2, 16), nn.Tanh(), nn.Linear(16, 1))

    def forward(self, inputs: Tensor) -> Tensor:
        z = (inputs - self.centre) / self.spread
        convex = nn.functional.softplus(self.hidden(z)) @ self.weights.exp()
        return self.level + self.unit * (convex + (self.direct(z) + self.context(z[:, 1:]))[:, 0])


class Firm(tr.Agent):
    network: nn.Module

    def forward(self, x: Tensor, others: tr.Others, fuel: Tensor) -> Tensor:
        return self.network(torch.stack([x.expand_as(fuel), others.sum().expand_as(fuel), fuel], 1))


parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("--data", help="four columns: own output, the rival's, fuel price, net cost")
parser.add_argument("--size", type=int, default=3000, help="days to simulate")
parser.add_argument("--picture", default="fitted_cost.png")
args = parser.parse_args()
torch.manual_seed(0)
own, rival, fuel = torch.rand(3, args.size, dtype=torch.float64)
cost = (own + rival + fuel - 1.8) * own + 0.02 * torch.randn(args.size)  # the paper's firms
record = (
    tr.read_scenarios(args.data).values if args.data else torch.stack([own, rival, fuel, cost], 1)
)

inputs, costs = record[:, :3], record[:, 3]
network = ConvexNetwork(inputs, costs).double()
optimizer = torch.optim.LBFGS(network.parameters(), max_iter=300, line_search_fn="strong_wolfe")


def misfit() -> Tensor:
    optimizer.zero_grad()
    loss = ((network(inputs) - costs) / network.unit).square().mean()
    loss.backward()
    return loss


optimizer.step(misfit)
least, most = inputs[:, 0].aminmax()
outputs, prices = tr.Box(least, most), tr.Scenarios(inputs[:, 2])
firms = {}
for name, alpha in {"cautious": 0.4, "bold": 0.8}.items():
    firms[name] = Firm(inputs[:, 0].mean(), outputs, prices, tr.CVaR(alpha))
    firms[name].network = network
solution = tr.solve(tr.Game(firms))
print(solution)
if not args.data:
    print("\nWith the true cost they would produce 0.267 and 0.467.")

figure = Figure(figsize=(10, 4), layout="constrained")
left, right = figure.subplots(1, 2)
with torch.no_grad():
    left.plot(costs, network(inputs), ".", markersize=2)
    for (name, firm), other in zip(firms.items(), reversed(solution.actions.values()), strict=True):
        tried, days = torch.linspace(least, most, 60), inputs.clone()
        risks = []
        for x in tried:
            days[:, 0], days[:, 1] = x, other
            risks.append(firm.risk(network(days)))
        (line,) = right.plot(tried, risks, label=name)
        right.plot(solution.actions[name], solution.risk[name], "o", color=line.get_color())
left.set(title="The fit", xlabel="recorded cost", ylabel="the network's cost")
right.set(title="Neither gains by moving from its dot", xlabel="own output", ylabel="CVaR")
right.legend(frameon=False)
figure.savefig(args.picture)
