"""Convex costs that are smooth, but far from any quadratic."""

import math

import numpy as np
import pytest
import torch

import torchrisk as tr
from tests.helpers import agent, certified

TOWNS = torch.tensor([[5e5, 4e6], [6e5, 4.1e6], [4e5, 4.2e6]], dtype=torch.float64)
FREE = tr.Box(-math.inf, math.inf)


def alone(cost, start, domain=FREE):
    return tr.Game({"a": agent(lambda x, others, xi: cost(x), start, domain, None)})


def test_a_logit_choice_with_a_share_of_a_billionth():
    times = torch.tensor([10.0, 15.0, 30.0], dtype=torch.float64)
    game = alone(lambda x: times @ x + torch.xlogy(x, x).sum(), [1 / 3] * 3, tr.Simplex())
    shares = certified(game).actions["a"]
    torch.testing.assert_close(shares, torch.softmax(-times, 0), rtol=1e-4, atol=1e-7)


def test_a_depot_goes_to_the_town_with_most_of_the_weight():
    def distances(x):
        return x.new_tensor([10, 1, 1]) @ ((x - TOWNS) ** 2).sum(-1).sqrt()

    torch.testing.assert_close(certified(alone(distances, [0.0, 0.0])).actions["a"], TOWNS[0])


def test_the_gradient_through_a_root_of_squares():
    def depot(weight, height):
        def cost(x):
            return weight * ((x - TOWNS) ** 2).sum(-1).add(height**2).sqrt()[0] + x.sum() / 2

        return certified(alone(cost, [0.0, 0.0]), differentiable=True).actions["a"][0]

    weight, height = (torch.tensor(v, dtype=torch.float64, requires_grad=True) for v in (2, 1e3))
    closed_form = TOWNS[0, 0] - height / (4 * weight**2 - 2).sqrt()
    found, expected = (
        torch.autograd.grad(x, [weight, height]) for x in (depot(weight, height), closed_form)
    )
    torch.testing.assert_close(found, expected, rtol=1e-5, atol=0)


@pytest.mark.parametrize("start", [0.0, 5e4])
def test_a_cost_that_flattens_into_straight_lines(start):
    def cost(x):
        return torch.logaddexp((x - 300) / 10, (300 - x) / 10)

    assert certified(alone(cost, start)).actions["a"] == pytest.approx(300, abs=0.01)


@pytest.mark.parametrize(
    "cost",
    [
        lambda x: x - 1e6 * torch.sigmoid((x - 3e5) / 1e4),
        lambda x: 10 * x - 30 * (x - 1e5).clamp(0, 1e5),
        lambda x: 10 * x - 5e6 * (x >= 1e5),
    ],
    ids=["advertising", "subsidy", "grant"],
)
def test_a_gain_far_from_an_answer_of_zero_is_seen(cost):
    solution = tr.solve(alone(cost, 0.0, tr.Box(0, np.inf)))
    assert (solution.status, solution.certified) == ("not_convex", False)
