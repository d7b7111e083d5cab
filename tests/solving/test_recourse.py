"""Decisions for each row, for labels and on trees, against closed forms and CVXPY."""

import math

import cvxpy as cp
import numpy as np
import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st
from torch.distributions import Uniform

import torchrisk as tr
from tests.helpers import agent, certified, limited
from tests.random_games import tail_mean
from tests.trees import price_tree, storage_game, storage_program
from torchrisk.solving import search

ROWS = np.random.default_rng(0).uniform(100, 900, 40)
TABLE, EVEN, FREE = tr.Scenarios(ROWS), np.full(40, 1 / 40), tr.Box(-math.inf, math.inf)


def tracker(alpha, labels=None, noise=TABLE):
    """Its cost is `(x - xi)² / 1000 + 10 xi`, so its tail is the rows of the largest xi."""
    plan = tr.Recourse(0.0, labels)
    cost = lambda x, others, xi: (x - xi) ** 2 / 1000 + 10 * xi  # noqa: E731
    return tr.Game({"a": agent(cost, plan, tr.Box(0, 850), noise, alpha)})


@pytest.mark.parametrize("alpha", [1.0, 0.3, 0.01])
def test_good_days_count_too(alpha):
    solution = certified(tracker(alpha))
    np.testing.assert_allclose(solution.actions["a"], ROWS.clip(0, 850), atol=1e-2)


def test_a_row_that_cannot_happen_gets_its_own_optimum():
    odds = np.r_[0, 0, EVEN[2:]] / EVEN[2:].sum()
    solution = certified(tracker(0.3, noise=tr.Scenarios(ROWS, odds)))
    np.testing.assert_allclose(solution.actions["a"], ROWS.clip(0, 850), atol=1e-2)


def test_a_label_outside_the_tail_minimises_its_mean_cost():
    names = np.array(["low", "middle", "high"])[np.digitize(ROWS, [300, 500])]
    decisions = certified(tracker(0.2, names)).actions["a"].numpy()
    for name in ("low", "middle"):
        np.testing.assert_allclose(decisions[names == name], ROWS[names == name].mean(), rtol=1e-3)
    np.testing.assert_allclose(decisions[names == "high"], np.sort(ROWS)[-8:].mean(), rtol=1e-5)


@settings(max_examples=5)
@given(st.integers(0, 999), st.floats(0.05, 1), st.integers(-3, 5))
def test_a_newsvendor_who_can_reorder(seed, alpha, power):
    unit, demand = 10.0**power, np.random.default_rng(seed).lognormal(0, 0.5, 20)

    def cost(x, others, xi):
        return 2 * x["now"] + 3.5 * x["later"] - 5 * torch.minimum(x["now"] + x["later"], xi)

    plan = {"now": 0.0, "later": tr.Recourse(0.0)}
    domains = {"now": tr.Box(0, math.inf), "later": tr.Box(0, 0.5 * unit)}
    solution = certified(
        tr.Game({"a": agent(cost, plan, domains, tr.Scenarios(demand * unit), alpha)})
    )
    now, later = cp.Variable(nonneg=True), cp.Variable(20, nonneg=True)
    costs = 2 * now + 3.5 * later - 5 * cp.minimum(now + later, demand)
    program = cp.Problem(cp.Minimize(tail_mean(costs, np.full(20, 0.05), alpha)), [later <= 0.5])
    assert solution.risk["a"] / unit == pytest.approx(program.solve("HIGHS"), rel=2e-6)
    missing = (demand - float(solution.actions["a"]["now"]) / unit).clip(0, 0.5)
    np.testing.assert_allclose(solution.actions["a"]["later"] / unit, missing, atol=1e-4)


@pytest.mark.parametrize("alpha, weight", [(1.0, 1.0), (0.2, 1.0), (0.1, 0.5)])
@pytest.mark.parametrize("size", [(4, 3), pytest.param((6, 4), marks=pytest.mark.slow)])
def test_storage_on_a_tree(size, alpha, weight):
    prices, labels = price_tree(*size)
    solution = certified(storage_game(prices, labels, tr.MeanCVaR(alpha, weight)))
    best = storage_program(prices, labels, alpha, weight).solve("CLARABEL")
    assert solution.risk["owner"] == pytest.approx(best, rel=1e-6)
    for column, sold in zip(labels.T, solution.actions["owner"].T, strict=True):
        assert torch.equal(sold, sold[np.unique(column, return_index=True)[1][column]])


DOMAINS = {
    "simplex": (tr.Simplex(), lambda y: [y >= 0, cp.sum(y, 1) == 1]),
    "ball": (tr.Ball(radius=0.5), lambda y: [cp.norm(y, axis=1) <= 0.5]),
    "polytope": (
        tr.Polytope([[1.0, 2, 0], [0, -1, 1]], [0.6, 0.1], low=-1, high=1),
        lambda y: [
            y @ np.array([[1, 2, 0], [0, -1, 1]]).T <= np.array([[0.6, 0.1]]),
            cp.abs(y) <= 1,
        ],
    ),
}


@pytest.mark.parametrize("kind", DOMAINS)
def test_a_domain_holds_in_each_row(kind):
    (domain, limits), targets = DOMAINS[kind], np.random.default_rng(1).normal(0.3, 0.6, (15, 3))
    start = tr.Recourse(np.full(3, 1 / 3) * (kind == "simplex"))
    player = agent(lambda x, _, xi: (x - xi).square().sum(1), start, domain, tr.Scenarios(targets))
    y = cp.Variable((15, 3))
    cp.Problem(cp.Minimize(cp.sum_squares(y - targets)), limits(y)).solve("CLARABEL")
    np.testing.assert_allclose(certified(tr.Game({"a": player})).actions["a"], y.value, atol=1e-3)


@pytest.mark.parametrize(
    "term, reference",
    [
        (lambda v: v.norm(dim=1), lambda v: cp.norm(v, axis=1)),
        (lambda v: v.amax(1), lambda v: cp.max(v, axis=1)),
        (lambda v: v.abs().sum(1), lambda v: cp.sum(cp.abs(v), 1)),
        (lambda v: v.exp().sum(1), lambda v: cp.sum(cp.exp(v), 1)),
    ],
    ids=["norm", "max", "abs", "exp"],
)
@pytest.mark.parametrize("in_limit", [False, True], ids=["cost", "limit"])
@pytest.mark.slow
def test_kinks_and_curves_between_the_stages(term, reference, in_limit):
    targets = np.random.default_rng(2).normal(0.5, 1.5, (12, 2))
    most = float(term(torch.zeros(1, 2))) + 0.7

    def cost(x, others, xi):
        change = term(x["later"] - x["now"])
        return (x["later"] - xi).square().sum(1) + x["now"].square().sum() + (not in_limit) * change

    plan, box = {"now": np.zeros(2), "later": tr.Recourse(np.zeros(2))}, tr.Box(-9, 9)
    player = agent(cost, plan, dict.fromkeys(plan, box), tr.Scenarios(targets), 0.4)
    if in_limit:
        type(player).subject_to = lambda _, x, others, xi: term(x["later"] - x["now"]) - most
    now, later = cp.Variable((1, 2)), cp.Variable((12, 2))
    change = reference(later - np.ones((12, 1)) @ now)
    costs = cp.sum((later - targets) ** 2, 1) + cp.sum_squares(now) + (0 if in_limit else change)
    risk = cp.Minimize(tail_mean(costs, np.full(12, 1 / 12), 0.4))
    best = cp.Problem(risk, [change <= most] * in_limit).solve("CLARABEL")
    assert certified(tr.Game({"a": player})).risk["a"] == pytest.approx(best, rel=5e-6)


def cournot(noises=(TABLE, TABLE), common=True, alphas=(0.2, 0.7)):
    """Each firm sees the demand, and then makes a third of it less its cost."""
    cost = lambda x, others, xi: (40 - xi + x + others.sum()) * x  # noqa: E731
    firms = {
        name: agent(cost, tr.Recourse(0.0), tr.Box(0, 1000), noise, alpha)
        for name, noise, alpha in zip("ab", noises, alphas, strict=True)
    }
    return tr.Game(firms, common_noise=common)


def test_rivals_read_each_others_recourse():
    for output in certified(cournot()).actions.values():
        np.testing.assert_allclose(output, (ROWS - 40) / 3, rtol=1e-5)


def test_a_distribution_is_sampled_once_for_all():
    noise = Uniform(100.0, 900.0)
    solution = certified(cournot((noise, noise)), samples=64)
    assert solution.actions["a"].shape == (64,)
    assert float(solution.actions["b"].mean()) == pytest.approx(460 / 3, rel=0.01)


def test_the_gap_away_from_the_equilibrium():
    game, output = cournot(), torch.full((40,), 100.0, dtype=torch.float64)
    gaps = tr.nash_gap(game, {"a": output, "b": output})
    played, best = (240 - ROWS) * 100, -((ROWS - 140).clip(0) ** 2) / 4
    for name, player in game.items():
        gain = player.risk(torch.tensor(played)) - player.risk(torch.tensor(best))
        assert gaps[name] == pytest.approx(float(gain), rel=1e-4)


def test_multipliers_are_those_given_the_row():
    player = limited(
        lambda x, _, xi: (x - xi) ** 2, lambda x, _, xi: x - 500, tr.Recourse(0.0), FREE, TABLE, 0.3
    )
    multipliers = certified(tr.Game({"a": player})).own_multipliers["a"]
    np.testing.assert_allclose(multipliers, 2 * (ROWS - 500).clip(0), atol=0.05)


def test_a_concave_cost_is_not_certified():
    player = agent(lambda x, _, xi: -((x - xi / 1000) ** 2), tr.Recourse(0.5), noise=TABLE)
    solution = tr.solve(tr.Game({"a": player}))
    assert not solution.certified
    assert solution.status == "not_convex"


def test_a_limit_that_cannot_be_met_names_its_rows():
    player = limited(
        lambda x, _, xi: x,
        lambda x, _, xi: xi - x,
        tr.Recourse(0.0),
        tr.Box(0, 2),
        tr.Scenarios([1.0, 5.0, 0.5]),
    )
    solution = tr.solve(tr.Game({"a": player}))
    assert solution.status == "infeasible"
    assert "limit 1 of agent 'a' in row 1 is missed by 3" in solution.message


@pytest.mark.parametrize(
    "make, words",
    [
        (lambda: tracker(0.5, np.arange(39)), "39 labels, and there are 40 scenarios"),
        (
            lambda: tr.Recourse(np.zeros(2), [[0, 0], [1, 0]]),
            "forgets what was known: rows 0 and 1",
        ),
        (lambda: tr.Recourse(np.zeros(3), [[0, 0], [0, 1]]), "first dimension must be 2"),
        (lambda: tr.Recourse(0.0, [1.0, math.nan]), "no label for row 1"),
        (lambda: cournot((Uniform(0.0, 9.0),) * 2, common=False), "common_noise=True"),
        (lambda: cournot((TABLE, tr.Scenarios(ROWS[::-1].copy())), False), "common_noise=True"),
        (lambda: cournot((TABLE, tr.Scenarios(ROWS[:9])), False), "the same in number"),
        (lambda: tracker(0.5, noise=None), "no agent has noise"),
        (
            lambda: tr.Game(dict(cournot()), constraints=lambda x: x["a"] - 1, common_noise=True),
            r"a value for each row.*tr\.Market\(",
        ),
    ],
)
def test_a_game_that_is_stated_wrongly(make, words):
    with pytest.raises(tr.TorchriskError, match=words):
        tr.solve(make())


@pytest.mark.parametrize(
    "cost, limits",
    [
        (lambda x, _, xi: (x - xi) ** 2 + x.mean(), None),
        (lambda x, _, xi: (x.cumsum(0) - xi) ** 2, None),
        (lambda x, _, xi: (x - xi.mean()) ** 2, None),
        (lambda x, _, xi: (x - xi) ** 2, lambda x, _, xi: x - x.mean() - 3),
    ],
)
def test_rows_that_are_mixed(cost, limits):
    player = limited(cost, limits or (lambda x, _, xi: x - 9), tr.Recourse(0.0), noise=TABLE)
    with pytest.raises(tr.TorchriskError, match="mixes rows"):
        tr.solve(tr.Game({"a": player}))


def test_a_size_beyond_memory_is_refused():
    plan = tr.Recourse(np.zeros(50_000))
    player = agent(lambda x, _, xi: (x - xi[:, None]).square().sum(1), plan)
    with pytest.raises(tr.TorchriskError, match="recourse on 1,000,000 scenarios"):
        tr.solve(tr.Game({"a": player}), samples=1_000_000)


@pytest.mark.parametrize(
    "use",
    [
        lambda game: tr.learn(game, episodes=2),
        lambda game: tr.TailLoss(game["a"]),
        lambda game: tr.Live(game).observe(500.0),
    ],
)
def test_learners_point_to_a_module(use):
    with pytest.raises(tr.TorchriskError, match=r"make the action an nn\.Module"):
        use(cournot())


def test_a_label_that_does_not_minimise_its_mean_cost_is_reported(monkeypatch):
    monkeypatch.setattr(search, "COLD", search.COLD[1:])
    solution = certified(tracker(0.2, np.digitize(ROWS, [300, 500])))
    assert "its costlier rows count more" in solution.message
