"""Equalities, limits over the rows, domains and populations, in games with recourse."""

import math

import cvxpy as cp
import numpy as np
import pytest
import torch

import torchrisk as tr
from tests import studies
from tests.helpers import agent, certified, limited
from tests.published import FREE
from tests.random_games import tail_mean

WANTED = np.array([1.0, 2.0, 3.0, 4.0, 9.0, 10.0])
EVEN, UNEVEN = np.full(6, 1 / 6), np.array([0.3, 0.2, 0.2, 0.1, 0.1, 0.1])


def tracker(limits, p=None, risk=1.0, cost=lambda x, _, xi: (x - xi) ** 2):
    return limited(cost, limits, tr.Recourse(0.0), FREE, tr.Scenarios(WANTED, p), risk)


@pytest.mark.parametrize("shift", [-1.0, 1.0])
def test_the_multiplier_of_an_equality_has_either_sign(shift):
    goal = UNEVEN @ WANTED + shift
    player = tracker(lambda x, _, xi: {"mean": tr.Equal(tr.cvar(x, 1), goal)}, UNEVEN)
    solution = certified(tr.Game({"a": player}))
    np.testing.assert_allclose(solution.actions["a"], WANTED + shift, atol=1e-9)
    assert solution.dual("mean", "a") == pytest.approx(-2 * shift)


@pytest.mark.parametrize("learner", [None, tr.FirstOrder(), tr.Optimistic(), tr.Minibatch()])
@pytest.mark.slow
def test_an_equality_in_a_plain_game(learner):
    player = limited(
        lambda x, _, xi: (x - xi[:, None]).square().sum(1),
        lambda x, _, xi: [tr.Equal(x[0] + x[1], 3), x[0] - 1],
        np.zeros(2),
        noise=tr.Scenarios([0.4, 0.6]),
    )
    game = tr.Game({"a": player})
    found = certified(game) if learner is None else tr.learn(game, learner, episodes=1500)
    np.testing.assert_allclose(found.actions["a"].flatten(), [1, 2], atol=0.02)
    np.testing.assert_allclose(found.own_multipliers["a"].flatten(), [-3, 2], atol=0.15)


@pytest.mark.parametrize("sign", [1, -1])
def test_an_equality_that_is_not_affine_is_not_certified(sign):
    limits = lambda x, _, xi: tr.Equal(sign * x.square().sum(), sign)  # noqa: E731
    solution = tr.solve(tr.Game([limited(lambda x, *_: -x.sum(), limits, np.ones(2))]))
    assert solution.status == "not_convex"


def test_a_slack_cap_on_a_mean_leaves_the_rows_outside_the_tail_alone():
    cost = lambda x, _, xi: (x - xi) ** 2 + xi  # noqa: E731
    player = tracker(lambda x, _, xi: tr.cvar(x, 1) - 6, risk=0.3, cost=cost)
    np.testing.assert_allclose(certified(tr.Game([player])).actions["0"], WANTED, atol=1e-6)


@pytest.mark.parametrize("cap", [4.5, 1.0], ids=["met outside the tail", "costly"])
@pytest.mark.parametrize("tail", [1.0, 0.8])
@pytest.mark.parametrize("is_shared", [False, True])
def test_a_cap_over_the_rows_under_cvar(cap, tail, is_shared):
    cost = lambda x, _, xi: (x - xi) ** 2 + 5 * xi  # noqa: E731
    limit = lambda x, *_: {"cap": tr.cvar(x, tail) - cap}  # noqa: E731
    player = tracker((lambda *_: []) if is_shared else limit, EVEN, 0.3, cost)
    solution = certified(tr.Game({"a": player}, (lambda x: limit(x["a"])) if is_shared else None))
    y = cp.Variable(6)
    rule = tail_mean(y, EVEN, tail) <= cap
    best = cp.Problem(cp.Minimize(tail_mean((y - WANTED) ** 2 + 5 * WANTED, EVEN, 0.3)), [rule])
    assert solution.risk["a"] == pytest.approx(best.solve("CLARABEL"), rel=1e-6)
    assert solution.dual("cap", None if is_shared else "a") == pytest.approx(
        rule.dual_value, abs=1e-3
    )


@pytest.mark.parametrize("p, options", [(UNEVEN, {}), (None, {"bootstrap": 2})])
@pytest.mark.parametrize("is_shared", [False, True])
def test_a_mean_that_ignores_the_probabilities_is_refused(p, options, is_shared):
    player = tracker(lambda x, *_: [] if is_shared else x.mean() - 3, p)
    game = tr.Game({"a": player}, (lambda x: x["a"].mean() - 3) if is_shared else None)
    with pytest.raises(tr.TorchriskError, match=r"write a mean as tr\.cvar"):
        tr.solve(game, **options)


def test_so_it_is_where_few_rows_differ():
    noise = tr.Scenarios([0.0, 1, 0], [0.1, 0.8, 0.1])
    for action, limits in [
        (tr.Recourse(0.0, list("aba")), lambda x, *_: x.mean() - 1),
        (tr.Recourse(0.0), lambda x, _, xi: (xi * x).mean() - 1),
    ]:
        with pytest.raises(tr.TorchriskError, match="not equally likely"):
            tr.solve(tr.Game([limited(lambda x, *_: -x, limits, action, noise=noise)]))


def test_limits_over_the_rows_that_conflict():
    player = tracker(lambda x, _, xi: {"mean": tr.cvar(x, 1) - 1, "floor": xi - x})
    solution = tr.solve(tr.Game({"a": player}))
    assert solution.status == "infeasible" and "'mean'" in solution.message


class Square(torch.autograd.Function):
    @staticmethod
    def forward(ctx, x):
        ctx.save_for_backward(x)
        return x**2

    @staticmethod
    def backward(ctx, seed):
        return 2 * ctx.saved_tensors[0] * seed


def test_an_opaque_cost_takes_a_limit_over_the_rows_as_a_shared_one():
    def cost(x, _, xi):
        return Square.apply(x - xi)

    with pytest.raises(tr.TorchriskError, match="constraints=f"):
        tr.solve(tr.Game([tracker(lambda x, *_: tr.cvar(x, 1) - 3, cost=cost)]))
    game = tr.Game([tracker(lambda x, *_: x - 99, cost=cost)], lambda x: tr.cvar(x["0"], 1) - 3)
    np.testing.assert_allclose(certified(game).actions["0"], WANTED - WANTED.mean() + 3, atol=1e-6)


class Disc(tr.Domain):
    def project(self, x):
        return x / x.norm(dim=-1, keepdim=True).clamp_min(1)

    def linear_minimizer(self, g):
        return -g / g.norm(dim=-1, keepdim=True).clamp_min(1e-300)

    def diameter(self, shape=()):
        return 2.0


def seeker(domain, risk, given=None):
    targets = tr.Scenarios(np.random.default_rng(0).normal(size=(6, 2)))
    plan = {"base": 0.0, "point": tr.Recourse(np.zeros(2), given)}

    def cost(x, _, xi):
        return (x["point"] + x["base"] - xi).square().sum(1) + x["base"] ** 2

    return tr.Game([agent(cost, plan, {"base": tr.Box(-1, 1), "point": domain}, targets, risk)])


@pytest.mark.quick_cases(1)
@pytest.mark.parametrize("risk, given", [(1.0, None), (0.4, None), (0.4, [0, 0, 1, 1, 2, 2])])
def test_a_domain_of_ones_own(risk, given):
    own, built_in = (certified(seeker(d, risk, given)) for d in (Disc(), tr.Ball(1)))
    torch.testing.assert_close(own.actions, built_in.actions, rtol=0, atol=2e-3)


def test_such_a_domain_cannot_span_stages():
    with pytest.raises(tr.TorchriskError, match="decided at one time"):
        tr.solve(seeker(Disc(), 1.0, [[0, k] for k in range(6)]))


def test_gradients_reach_a_cap_and_a_polytopes_rows():
    cap, slope = (torch.tensor(v, dtype=torch.float64, requires_grad=True) for v in (3.0, 2.0))
    player = tracker(lambda x, *_: {"cap": tr.cvar(x, 1) - cap})
    price = tr.solve(tr.Game({"a": player}), differentiable=True).dual("cap", "a")
    assert torch.autograd.grad(price, cap)[0] == pytest.approx(-2)
    domain, noise = tr.Polytope(slope.reshape(1, 1), [10.0]), tr.Scenarios(WANTED)
    player = agent(lambda x, _, xi: (x[:, 0] - xi) ** 2, tr.Recourse([0.0]), domain, noise, 1.0)
    total = tr.solve(tr.Game([player]), differentiable=True).actions["0"].sum()
    assert torch.autograd.grad(total, slope)[0] == pytest.approx(2 * -10 / 2**2)


def test_the_gap_keeps_an_equality_and_check_sees_a_concave_cost():
    game = tr.Game({"a": tracker(lambda x, *_: tr.Equal(tr.cvar(x, 1), WANTED.mean()))})
    moved = WANTED + np.tile([1, -1], 3)
    assert tr.nash_gap(game, {"a": moved})["a"] == pytest.approx(1, rel=0.01)
    with pytest.raises(tr.TorchriskError, match="exceed limit 0"):
        tr.nash_gap(game, {"a": WANTED - 1})
    assert tr.check(game, points=2).monotonicity.value == pytest.approx(2 / 6)
    concave = tracker(lambda *_: [], cost=lambda x, _, xi: -((x - xi) ** 2))
    assert not tr.check(tr.Game([concave]), points=2).convexity.passed


def test_households_cannot_gain_and_their_market_clears():
    days, data = studies.some_days(5), studies.household_data(20)
    solution = certified(game := studies.households(days, data))
    levels, prices = (solution.actions[name].numpy() for name in ("homes", "price"))
    assert levels.shape == (20, 5, 24)
    for k in range(4):
        best = studies.household_response(game, data, prices, k)
        assert solution.risk["homes"][k] == pytest.approx(best, abs=1e-6)
    day = game["price"].noise.values.numpy()
    load = data["use"].mean() * day[..., 0] - data["panels"].mean() * day[..., 2]
    load += (levels - np.roll(levels, 1, 2)).mean(0)
    np.testing.assert_allclose(prices, studies.SLOPE * load, atol=1e-9)
    fewer = studies.households(days[:3], data)
    assert certified(fewer, start=solution).actions["homes"].shape == (20, 3, 24)
    solution.copy_to(game)


def crowd(noise, vary, cost=lambda x, others, xi: (x - xi + 0.5 * others.mean()) ** 2, **options):
    member = agent(cost, tr.Recourse(0.0), tr.Box(-math.inf, 99), noise, 1.0)
    return tr.Game({"crowd": tr.Population(member, 3, vary)}, **options)


def test_each_member_may_have_its_own_column_of_the_scenarios():
    values = np.random.default_rng(0).uniform(size=(3, 6))
    vary = {"noise.values": values, "action": [0.1, 0.2, 0.3]}
    solution = certified(crowd(tr.Scenarios(WANTED), vary, common_noise=True))
    expected = np.linalg.solve(0.75 * np.eye(3) + 0.25, values)
    np.testing.assert_allclose(solution.actions["crowd"], expected, atol=1e-9)
    with pytest.raises(tr.TorchriskError, match="common_noise=True"):
        tr.solve(crowd(tr.Scenarios(WANTED), vary))


def test_or_its_own_distribution():
    noise, tracks = torch.distributions.Normal(0.0, 1.0), lambda x, _, xi: (x - xi) ** 2
    solution = certified(crowd(noise, {"noise.loc": [1.0, 2.0, 3.0]}, tracks), samples=256)
    np.testing.assert_allclose(solution.actions["crowd"].mean(1), [1, 2, 3], atol=0.02)
