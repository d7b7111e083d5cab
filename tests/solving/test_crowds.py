"""Many agents with kinks in each scenario, against each one's best reply by brute force."""

import numpy as np
import pytest
import torch
from scipy import sparse

import torchrisk as tr
from tests.helpers import agent, certified

WINTERS = torch.tensor(np.random.default_rng(0).lognormal(0, 0.35, 40))
COSTS = {
    "newsvendor": lambda x, need, mean, near: 0.02 * mean * x - 200 * torch.minimum(x, need),
    "falling price": lambda x, need, mean, near: (0.05 * mean - 300) * torch.minimum(x, need),
    "utility": lambda x, need, mean, near: -1e6 * (3e6 + 400 * torch.minimum(x, need)).log(),
    "two penalties": lambda x, need, mean, near: torch.stack(
        [0 * (need - x), 200 * (need - x), 600 * (0.8 * need - x)], -1
    ).amax(-1),
    "neighbours lend": lambda x, need, mean, near: 420 * (need - x - 0.24 * near).relu(),
}


class Depot(tr.Agent):
    need = 1.0

    def forward(self, x, others, winter):
        rest = COSTS[self.kind](x, self.need * winter, others.mean(), others.neighbors())
        return 100 * x + 0.01 * x**2 + rest


def depots(kind, size):
    random, depot = np.random.default_rng(1), Depot(0.0, tr.Box(0, 2e4), tr.Scenarios(WINTERS))
    depot.kind = kind
    vary = {"need": random.uniform(200, 3000, size), "risk.alpha": random.uniform(0.1, 1, size)}
    ring = sum(sparse.eye_array(size, k=k) for k in (-2, -1, 1, 2))
    return tr.Game({"depots": tr.Population(depot, size, vary)}, graph=ring), vary, ring


@pytest.mark.parametrize(
    ("kind", "size"),
    [
        *((kind, 30) for kind in COSTS),
        ("newsvendor", 300),
        pytest.param("neighbours lend", 3000, marks=pytest.mark.slow),
    ],
)
def test_no_depot_gains_on_a_fine_grid(kind, size):
    game, vary, ring = depots(kind, size)
    solution = certified(game)
    assert solution.iterations < 45
    x = solution.actions["depots"]
    near = torch.tensor(ring @ x.numpy())
    for i in range(0, size, size // 5):
        y = torch.cat([x[i : i + 1], torch.linspace(0, 6000, 6001)])[:, None]
        rest = COSTS[kind](y, vary["need"][i] * WINTERS, (x.sum() - x[i]) / (size - 1), near[i])
        risks = tr.cvar(100 * y + 0.01 * y**2 + rest, vary["risk.alpha"][i])
        assert risks[0] - risks.min() <= 1e-6 * solution.scale["depots"][i]


@pytest.mark.parametrize("dtype", [torch.float64, torch.float32])
def test_a_day_of_probability_zero_does_not_count(dtype):
    def cost(x, others, demand):
        return x + x**2 / 100 - 6 * torch.minimum(x, demand)

    days = tr.Scenarios([10.0, 20, 1, 200, 300], [0.25, 0.25, 0, 0.25, 0.25])
    solution = certified(
        tr.Game([agent(cost, 0.0, tr.Box(0, 1e3), days, 0.75)]), dtype=dtype, tol=1e-4
    )
    assert solution.actions["0"] == pytest.approx(50, rel=1e-2)


def test_the_gradient_of_a_newsvendor_on_a_short_table_is_exact():
    class Vendor(tr.Agent):
        def forward(self, x, others, demand):
            return x + x**2 / 100 - self.price * torch.minimum(x, demand)

    demands = tr.Scenarios([10.0, 20, 200, 300])
    vendor = Vendor(0.0, tr.Box(0, 1e3), demands, tr.CVaR(0.75))
    vendor.price = torch.tensor(6.0, dtype=torch.float64, requires_grad=True)
    # One of the tail's three days has demand left, so 1 + x / 50 = price / 3.
    order = tr.solve(tr.Game([vendor]), differentiable=True).actions["0"]
    order.backward()
    assert (order.item(), vendor.price.grad.item()) == pytest.approx((50, 50 / 3), rel=1e-4)


def test_a_search_that_fails_names_the_member():
    game, *_ = depots("newsvendor", 6)
    solution = tr.solve(game, tol=1e-18)
    assert not solution.converged and "agent 'depots[" in solution.message
