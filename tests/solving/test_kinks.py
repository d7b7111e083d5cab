"""Every spelling of a kink is solved as its plain one is."""

import math

import numpy as np
import pytest
import torch
from torch.distributions import Categorical
from torch.nn import functional
from torch.utils.checkpoint import checkpoint

import torchrisk as tr
from tests.helpers import agent, certified, flat
from torchrisk.engine.lowering import LOWERINGS

ZERO, ONE = torch.zeros((), dtype=torch.float64), np.int64(1)
#: Each is the sum of the absolute values of a vector of two entries.
SPELLINGS = {
    "keyword": lambda v: torch.abs(input=v).sum(),
    "builtin": lambda v: abs(v).sum(),
    "in place": lambda v: v.clone().abs_().sum() / 2 + v.clone().absolute_().sum() / 2,
    "relu": lambda v: (functional.relu(v.clone(), True) + torch.relu_(input=-v)).sum(),
    "leaky_relu": lambda v: functional.leaky_relu(v, negative_slope=-1).sum(),
    "clamp": lambda v: (torch.clamp(input=v, min=0) - v.clone().clamp_max_(max=0)).sum(),
    "clip": lambda v: (v.clip(0, math.inf) - torch.clip(v, None, ZERO)).sum(),
    "hardtanh": lambda v: (
        functional.hardtanh(v, 0, 99) + functional.hardtanh(-v, max_val=99, min_val=0)
    ).sum(),
    "maximum": lambda v: torch.maximum(other=v, input=-v).sum(),
    "max of two": lambda v: torch.max(v, other=-v).sum() / 2 - v.min(-v).sum() / 2,
    "max": lambda v: torch.stack([v, -v], 1).max(ONE).values.sum(),
    "amax": lambda v: torch.amax(input=torch.stack([v, -v], 1), axis=(ONE,), keepdims=True).sum(),
    "where": lambda v: torch.where(condition=v > 0, input=v, other=-v).sum(),
    "where as a method": lambda v: v.where(v.greater_equal(0), -v).sum(),
    "where not": lambda v: torch.where(~(v > 0), -v, v).sum(),
    "fmax": lambda v: torch.fmax(v, -v).sum(),
    "times a mask": lambda v: ((v > 0) * v - v * (v < 0).double()).sum(),
    "convex less concave": lambda v: (3 * v.relu() - (-v).relu() - 2 * v).sum(),
    "norm": lambda v: torch.norm(input=v, p=1),
    "vector_norm": lambda v: torch.linalg.vector_norm(x=v[:, None], ord=1),
    "linalg.norm": lambda v: torch.linalg.norm(v[:, None], 2, ONE).sum(),
    "sort": lambda v: torch.sort(torch.stack([v, -v]), stable=True, dim=0).values[1].sum(),
    "topk": lambda v: torch.stack([v, -v]).topk(k=ONE, dim=0, sorted=False)[0].sum(),
    "l1_loss": lambda v: functional.l1_loss(target=v, input=0 * v) * 2,
    "checkpoint": lambda v: checkpoint(lambda u: u.abs().sum(), v, use_reentrant=False),
}


def solved(size):
    """The first entry ends on its kink, and the second beside it."""
    target = torch.tensor([0.6, 2.0], dtype=torch.float64)
    return certified(
        tr.Game(
            [
                agent(
                    lambda x, o, xi: (x - target).square().sum() + size(x - 0.3),
                    [1, 1],
                    tr.Box(-1, 3),
                    None,
                )
            ]
        )
    )


@pytest.mark.parametrize("name", SPELLINGS)
def test_spellings(name):
    solution = solved(SPELLINGS[name])
    np.testing.assert_allclose(flat(solution.actions), [0.3, 1.5], atol=1e-5)
    assert solution.convexity["0"] == "proved"
    assert solution.iterations < 20  # a kink that is left to autograd takes far more


def test_a_rule_that_differs_from_the_users_call_is_not_used(monkeypatch):
    monkeypatch.setitem(LOWERINGS, "abs", lambda x: 3 * torch.maximum(x, -x))
    solution = solved(lambda v: (v + 1).abs().sum())
    np.testing.assert_allclose(flat(solution.actions), [0.1, 1.5], atol=1e-5)
    assert solution.convexity["0"] == "tested"


def tariff(x):
    return x.clamp(0, 1) + 2 * (x - 1).clamp(0, 1) + 4 * (x - 2).relu()


#: A cost, its least point, and what is known of its convexity.
PIECEWISE = {
    "the first tier": (lambda x, xi: tariff(x) - 1.9 * x, 1, "proved"),
    "the second tier": (lambda x, xi: tariff(x) - 2.1 * x, 2, "proved"),
    "tiers of an excess": (lambda x, xi: tariff((x - xi).relu()) - 0.5 * x, 1.5, "proved"),
    "two prices": (lambda x, xi: 4 * (x - xi).relu() - (xi - x).relu() - 2.5 * x, 2, "proved"),
    "curved branches": (lambda x, xi: torch.where(x > 1, 3 * x * x - 3, 0) - 2 * x, 1, "tested"),
    "Huber's loss": (
        lambda x, xi: torch.where((x - 1).abs() < 0.5, (x - 1) ** 2, (x - 1).abs() - 0.25),
        1,
        "tested",
    ),
}


@pytest.mark.parametrize("name", PIECEWISE)
def test_piecewise_costs(name):
    cost, least, convexity = PIECEWISE[name]
    noise = tr.Scenarios(np.array([0.5, 2.0, 3.0]))
    player = agent(lambda x, o, xi: cost(x, xi) + 0 * xi, 3.5, tr.Box(0, 4), noise, 1)
    solution = certified(tr.Game([player]))
    assert solution.actions["0"] == pytest.approx(least, abs=1e-5)
    assert solution.convexity["0"] == convexity


def test_a_clamp_with_an_infinite_bound():
    top = torch.tensor([0.5, math.inf], dtype=torch.float64)
    game = tr.Game(
        [agent(lambda x, o, xi: x @ x - 2 * x.clamp(max=top).sum(), [0, 0], tr.Box(0, 2), None)]
    )
    np.testing.assert_allclose(flat(certified(game).actions), [0.5, 1], atol=1e-5)


def test_a_weighted_l1_loss():
    def cost(x, others, xi):
        weight = x.new_tensor([0.2, 4])
        return (x - 1).square().sum() + functional.l1_loss(
            x, 0 * x.detach(), reduction="sum", weight=weight
        )

    np.testing.assert_allclose(
        flat(certified(tr.Game([agent(cost, [0, 0], tr.Box(0, 2), None)])).actions),
        [0.9, 0],
        atol=1e-5,
    )


def test_a_demand_in_whole_numbers():
    vendor = agent(
        lambda x, o, xi: x - 3 * xi.clamp(max=x), 0, tr.Box(0, 20), Categorical(torch.ones(10)), 1
    )
    assert certified(tr.Game([vendor])).actions["0"] == pytest.approx(6, abs=1e-4)


def test_a_weighted_l1_loss_in_a_shared_limit():
    def limit(actions):
        x = actions["0"]
        return (
            functional.l1_loss(x, x.new_zeros(2), reduction="sum", weight=x.new_tensor([1, 4])) - 1
        )

    game = tr.Game([agent(lambda x, o, xi: -x[0] - 3 * x[1], [0, 0], tr.Box(0, 2), None)], limit)
    np.testing.assert_allclose(flat(certified(game).actions), [1, 0], atol=1e-5)
