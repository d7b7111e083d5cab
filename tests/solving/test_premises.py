"""A certified answer is never wrong, and a convex, honest cost is never denied."""

import numpy as np
import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st
from torch.nn.functional import softplus

import torchrisk as tr
from tests.helpers import COURNOT, agent, cournot, flat


def auction(start):
    def bidder(value):
        def cost(x, others, xi):
            top = others.stack().max()
            return -(value - x) * ((x > top) + 0.5 * (x == top))

        return agent(cost, start, noise=None)

    return tr.Game({"high": bidder(1.0), "low": bidder(0.6)})


def test_a_first_price_auction():
    solution = tr.solve(auction(0.3))
    assert not solution.certified
    assert "jumps" in solution.message
    assert solution.gap["high"] > 0.3
    with pytest.warns(RuntimeWarning, match="agent '.*' jumps"):
        gaps = tr.nash_gap(auction(0.3), {"high": 0, "low": 0})
    assert gaps == pytest.approx({"high": 0.5, "low": 0.3}, abs=1e-6)
    assert "jumps" in tr.check(auction(0.3), points=2).convexity.message


class WrongBackward(torch.autograd.Function):
    forward = staticmethod(lambda ctx, x: x.clone())
    backward = staticmethod(lambda ctx, grad: 0 * grad)


@pytest.mark.parametrize("hide", [torch.detach, torch.Tensor.item, WrongBackward.apply])
@pytest.mark.slow
def test_a_term_that_autograd_does_not_see(hide):
    game = tr.Game({"a": agent(lambda x, o, xi: (x - 0.2) ** 2 + (hide(x) - 0.8) ** 2, noise=None)})
    solution = tr.solve(game)
    assert not solution.certified
    assert "agent 'a' changes in a way that autograd does not see" in solution.message
    x = solution.actions["a"].item()
    assert solution.gap["a"] == pytest.approx(2 * (x - 0.5) ** 2, rel=1e-3)
    with pytest.warns(RuntimeWarning, match="autograd"):
        assert tr.nash_gap(game, {"a": 0.2})["a"] == pytest.approx(0.18, rel=1e-3)
    assert "autograd" in tr.check(game, points=2).convexity.message


def test_one_hidden_entry_of_many_at_a_vertex():
    def cost(x, others, xi):
        return x.sum() + 5 * x.detach()[1:].sum() - 1.01 * x.detach()[0]

    assert not tr.solve(tr.Game([agent(cost, [0.5] * 40, noise=None)])).certified


@pytest.mark.parametrize("limit", [lambda x: x.detach() + 0.1 * x - 0.9, lambda x: 0.04 - x * x])
def test_a_shared_limit_is_tested_too(limit):
    solution = tr.solve(tr.Game(cournot(), lambda a: limit(a["a"])), samples=64)
    assert not solution.certified
    assert "a shared constraint" in solution.message


def random_cost(rng, size, flaw):
    """A convex cost of points `[..., size]`, `[..., n]`, with one flaw or none."""
    centre, place = torch.tensor(rng.uniform([[-0.2], [0]], [[1.2], [1]], (2, size)))
    normal, curve = torch.tensor(rng.normal(size=size)), 10 ** rng.uniform(-1, 1)
    height, width = rng.choice([-1, 1]) * 10 ** rng.uniform(-4, 0), 10 ** rng.uniform(-1.8, -0.8)
    if rng.random() < 0.4:  # a small flaw matters only near the answer
        place = centre.clamp(0, 1) + torch.tensor(rng.normal(size=size)) * abs(height) ** 0.5 / 4
    honest = [torch.abs, torch.relu, torch.exp, lambda z: softplus(60 * z) / 60][rng.integers(4)]
    share, offset = rng.choice([0, 0.3]), rng.choice([0, 1e3])
    flaws = {
        None: lambda x: 0,
        "jump": lambda x: height * ((x - place) @ normal > 0).double(),
        "fee": lambda x: abs(height) * (x[..., 0] > 0).double(),
        "dent": lambda x: -abs(height) * torch.exp(-((x - place) / width).square().sum(-1)),
        "hidden": lambda x: height * (x.detach() - place).square().sum(-1),
    }

    def cost(x, others, xi):
        base = curve * (x - centre).square().sum(-1) + share * honest((x - place) @ normal)
        return (offset + base + flaws[flaw](x))[..., None] + 0.05 * x @ xi.T

    return cost


@settings(max_examples=60)
@given(
    st.integers(0, 10**6),
    st.sampled_from([1, 2]),
    st.sampled_from([None, "jump", "fee", "dent", "hidden"]),
)
@pytest.mark.slow
def test_against_brute_force(seed, size, flaw):
    rng = np.random.default_rng(seed)
    cost, alpha = random_cost(rng, size, flaw), rng.choice([0.3, 1])
    rows = tr.Scenarios(rng.normal(size=(6, size)))
    solution = tr.solve(tr.Game([agent(cost, rng.random(size), noise=rows, risk=alpha)]))
    assert solution.certified or flaw, solution.message
    if solution.certified:
        line = torch.linspace(0, 1, {1: 20_001, 2: 301}[size], dtype=torch.float64)
        grid = torch.cartesian_prod(*[line] * size).reshape(-1, size)
        points = torch.cat([grid, (solution.actions["0"] + (grid - 0.5) / 30).clamp(0, 1)])
        least = tr.cvar(cost(points, None, rows.values), alpha).min()
        assert solution.risk["0"] - least <= solution.gap["0"] + 1e-8 * solution.scale["0"]


@pytest.mark.parametrize(
    "cost",
    [
        lambda x, o, xi: (x + 1e3) ** 2 - 2000.6 * x - 1e6 + 0 * xi,
        lambda x, o, xi: ((x - xi) ** 2).float(),
        lambda x, o, xi: torch.xlogy(x, x) + xi * x,
        lambda x, o, xi: xi * x - x.sqrt(),
        lambda x, o, xi: 0.1 / x + xi * x,
    ],
    ids=["cancellation", "float32", "entropy", "root", "pole"],
)
def test_rounding_and_steep_ends_are_no_flaws(cost):
    solution = tr.solve(tr.Game([agent(cost)]), samples=64)
    assert solution.certified, solution.message


def test_cournot_without_capacities():
    solution = tr.solve(cournot(unit=1e6, start=0, high=np.inf))
    np.testing.assert_allclose(flat(solution.actions), 1e6 * COURNOT, rtol=1e-5)
    assert solution.certified


@pytest.mark.parametrize("low", [0, -np.inf])
@pytest.mark.parametrize(("size", "alpha"), [(1, 0.2), (4, 0.2), (30, 1)])
def test_unbounded_domains_against_cvxpy(size, alpha, low):
    import cvxpy as cp

    rng = np.random.default_rng(size)
    root, rows = rng.normal(size=(size + 2, size)), rng.normal(-3, 1, (50, size))
    y, var = cp.Variable(size, nonneg=low == 0), cp.Variable()
    risk = cp.sum_squares(root @ y) + var + cp.sum(cp.pos(rows @ y - var)) / (50 * alpha)
    least = cp.Problem(cp.Minimize(risk)).solve("CLARABEL")

    def cost(x, others, xi):
        return (torch.tensor(root) @ x).square().sum() + xi @ x

    player = agent(cost, np.ones(size), tr.Box(low, np.inf), tr.Scenarios(rows), alpha)
    solution = tr.solve(tr.Game([player]))
    assert solution.certified, solution.message
    assert solution.risk["0"] - least <= solution.gap["0"] + 1e-7 * abs(least)


def test_a_slow_fall_without_end_is_not_certified():
    def cost(x, others, xi):
        return (x[0] - x[1]) ** 2 - 1e-9 * x.sum()

    solution = tr.solve(tr.Game([agent(cost, [1, 2], tr.Box(0, np.inf), None)]))
    assert not solution.certified
    assert "unbounded" in solution.message.lower()
