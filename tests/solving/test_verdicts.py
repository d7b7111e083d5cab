"""Games that invite a false verdict: a certificate, a proof or a price that is not true."""

import itertools
import math

import numpy as np
import pytest
import torch
from scipy import sparse

import torchrisk as tr
from tests import published
from tests.families.linear import rows_named
from tests.helpers import agent, certified, limited
from tests.published import FREE, POSITIVE

ONE_TO_FOUR = tr.Scenarios([1.0, 2.0, 3.0, 4.0])


def solved(game, **options):
    return tr.solve(game, time_limit=60, **options)


def outbidder(rivals, loss=torch.square, domain=FREE):
    """It wants to be one above its rivals."""
    return agent(lambda x, others, xi: loss(x - rivals(others) - 1), 0.0, domain, None)


def ring(size):
    weights = sparse.diags_array([0.5] * 4, offsets=[1 - size, -1, 1, size - 1], shape=(size, size))
    return tr.Game({"all": tr.Population(outbidder(lambda o: o.neighbors()), size)}, graph=weights)


ESCALATIONS = {
    "two agents": lambda: tr.Game([outbidder(lambda o: o.sum()) for _ in range(2)]),
    "abs": lambda: tr.Game([outbidder(lambda o: o.sum(), torch.abs) for _ in range(2)]),
    "population": lambda: tr.Game({"all": tr.Population(outbidder(lambda o: o.mean()), 100)}),
    "ring": lambda: ring(100),
}


@pytest.mark.parametrize("name", ESCALATIONS)
def test_agents_who_outbid_each_other_diverge(name):
    solution = solved(ESCALATIONS[name]())
    assert (solution.status, solution.certified) == ("diverged", False)
    ray = torch.cat([part.flatten() for part in solution.ray.values()])
    assert ray.min() > 0.99 * ray.max() > 0


@pytest.mark.slow
def test_outbidding_ends_only_at_a_far_cap():
    players = [outbidder(lambda o: o.sum(), domain=tr.Box(0, 1e20)) for _ in range(2)]
    solution = solved(tr.Game(players))
    assert solution.status not in ("infeasible", "unbounded", "not_convex")
    if solution.certified:
        assert [float(x) for x in solution.actions.values()] == pytest.approx([1e20] * 2, rel=1e-9)


def test_outbidding_in_each_row_diverges():
    def cost(x, others, xi):
        return x**2 / 2 - x * (others.sum() + xi)

    players = [agent(cost, tr.Recourse(0.0), POSITIVE, ONE_TO_FOUR, 1.0) for _ in range(2)]
    solution = solved(tr.Game(players, common_noise=True))
    assert (solution.status, solution.certified) == ("diverged", False)
    assert solution.ray["0"].min() >= 0 and solution.ray["0"].max() > 0
    torch.testing.assert_close(solution.ray["0"], solution.ray["1"], atol=0.01, rtol=0.01)


def merit_order(fuels, sizes, loads, cap=math.inf):
    noise = tr.Scenarios(loads)
    plants = {
        f"plant{k}": agent(
            lambda x, others, xi, fuel=fuel: (fuel - others["price"]) * x,
            tr.Recourse(0.0),
            tr.Box(0, size),
            noise,
            1.0,
        )
        for k, (fuel, size) in enumerate(zip(fuels, sizes, strict=True))
    }
    price = tr.Market(lambda o, load: load - o.sum(), tr.Recourse(0.0), tr.Box(0, cap), noise)
    return tr.Game(plants | {"price": price}, common_noise=True)


@pytest.mark.parametrize("cheapest, cap", [(10, 1e11), (0.001, 3e4)])
def test_a_high_cap_in_one_row_does_not_excuse_the_others(cheapest, cap):
    game = merit_order((cheapest, 30, 60), (600, 300, 200), [500.0, 700, 1000, 1200], cap)
    actions = certified(game, time_limit=60).actions
    supply = sum(actions[f"plant{k}"] for k in range(3))
    np.testing.assert_allclose(supply, [500, 700, 1000, 1100], rtol=2e-6)
    np.testing.assert_allclose(actions["price"], [cheapest, 30, 60, cap], rtol=1e-3)


def test_a_price_that_is_not_unique_is_the_smallest():
    solution = certified(merit_order((10, 14), (600, 40), [600.0]), time_limit=60)
    assert float(solution.actions["price"]) == pytest.approx(10, rel=1e-4)
    assert "not unique" in solution.message


def test_a_unique_price_is_not_said_to_be_one_of_many():
    solution = certified(merit_order((10, 14), (600, 40), [590.0, 620.0]), time_limit=60)
    np.testing.assert_allclose(solution.actions["price"], [10, 14], rtol=1e-4)
    assert "not unique" not in solution.message


@pytest.mark.parametrize("row", [1, 57, 99])
def test_one_concave_row_in_a_hundred_is_named(row):
    signs = tr.Scenarios(np.where(np.arange(100) == row, -1.0, 1.0))
    player = agent(lambda x, _, c: c * (x - 4.5) ** 2, tr.Recourse(0.0), tr.Box(0, 10), signs, 1.0)
    solution = solved(tr.Game({"a": player}))
    assert (solution.status, solution.certified) == ("not_convex", False)
    assert rows_named(solution.message) == {row}


def test_two_buses_with_a_stiff_line_are_feasible():
    def balances(x):
        output, angles = x["a"]["output"], x["a"]["angles"]
        flow = 1000 * (angles[0] - angles[1])
        return [flow - output[0], 50 - flow - output[1]]

    player = agent(
        lambda x, _, xi: 10 * x["output"][0] + 70 * x["output"][1],
        {"output": np.zeros(2), "angles": np.zeros(2)},
        {"output": tr.Box(0, [200, 20]), "angles": tr.Box(-3.14, 3.14)},
        None,
    )
    solution = certified(tr.Game({"a": player}, equalities=balances), time_limit=60)
    np.testing.assert_allclose(solution.actions["a"]["output"], [50, 0], atol=1e-4)
    assert solution.risk["a"] == pytest.approx(500, rel=1e-5)


def test_an_operator_that_earns_nothing_has_a_convex_cost():
    """No line is full, so all buses have one price, and the operator's terms cancel."""
    network, factors = published.lattice(3, 4, rating=1e4), (0.8, 0.9, 1.0)
    solution = certified(published.spot_game(network, factors), time_limit=60)
    best = [published.dispatch_program(network, factor).solve("CLARABEL") for factor in factors]
    np.testing.assert_allclose(network.cost(published.outputs(solution)), best, rtol=3e-6)
    assert set(solution.convexity.values()) == {"proved"}


@pytest.mark.parametrize("buy, sell", [(1e12, 1e12), (2e12, 0.0)])
def test_huge_terms_that_cancel_do_not_loosen_the_certificate(buy, sell):
    player = limited(
        lambda x, _, xi: 50 * (x["buy"] - x["sell"]) + 0.6 * x["room"] + (x["use"] - xi) ** 2,
        lambda x, _, xi: x["use"] - x["room"],
        {"buy": buy, "sell": sell, "room": 0.0, "use": tr.Recourse(0.0)},
        {
            "buy": tr.Box(1e12, 2e12),
            "sell": tr.Box(0, 1e12),
            "room": tr.Box(0, 10),
            "use": tr.Box(0, 10),
        },
        ONE_TO_FOUR,
    )
    solution = solved(tr.Game({"a": player}))
    assert solution.status not in ("infeasible", "unbounded", "not_convex", "diverged")
    if solution.certified:
        assert solution.risk["a"] == pytest.approx(2.045, abs=0.01)


def forecaster(rows, labels):
    plan = tr.Recourse(0.0, labels)
    return tr.Game(
        {"a": agent(lambda x, _, xi: (x - xi) ** 2, plan, FREE, tr.Scenarios(rows), 1.0)}
    )


def test_held_out_rows_keep_the_decision_of_their_label():
    rows, labels = np.random.default_rng(0).normal(100, 20, 12), np.arange(12) % 2
    solution = certified(forecaster(rows, labels), holdout=0.25, time_limit=60)
    decisions = solution.actions["a"].numpy()

    def means(unseen):
        seen = ~np.isin(np.arange(12), unseen)
        return np.array([rows[seen & (labels == label)].mean() for label in (0, 1)])

    def mismatch(unseen):
        return np.abs(np.sort(means(unseen)) - [decisions.min(), decisions.max()]).max()

    unseen = list(min(itertools.combinations(range(12), 3), key=mismatch))
    assert mismatch(unseen) < 0.02
    errors = means(unseen)[labels[unseen]] - rows[unseen]
    assert solution.holdout_risk["a"] == pytest.approx(np.mean(errors**2), rel=1e-3)


def test_labels_that_tell_nothing_do_not_beat_the_variance_on_held_out_rows():
    """The variance is 400, and a mean of three rows adds a third to that."""
    game = forecaster(np.random.default_rng(0).normal(100, 20, 200), np.arange(200) % 50)
    try:
        solution = certified(game, holdout=0.25, time_limit=60)
    except tr.TorchriskError as refusal:  # all rows of some label may have been held out
        assert "label" in str(refusal)
    else:
        assert solution.holdout_risk["a"] > 300


@pytest.mark.parametrize(
    "needs, rows", [([1.0, 0.5, 1.5, 5.0, 0.0], {3}), ([1.0, 2.5, 1.5, 5.0, 0.0], {1, 3})]
)
def test_rows_that_cannot_meet_their_limits_are_named(needs, rows):
    player = limited(
        lambda x, _, xi: x["now"] + 2 * x["later"],
        lambda x, _, xi: xi - x["now"] - x["later"],
        {"now": 0.0, "later": tr.Recourse(0.0)},
        {"now": tr.Box(0, 1), "later": tr.Box(0, 1)},
        tr.Scenarios(needs),
    )
    solution = solved(tr.Game({"a": player}))
    assert (solution.status, rows_named(solution.message)) == ("infeasible", rows)
    assert "monoton" not in solution.message


def test_a_recourse_that_gains_without_end_is_unbounded():
    """In row 3 the price is above the cost, and nothing limits the output."""
    prices = tr.Scenarios([10.0, 20.0, 15.0, 40.0])
    player = agent(lambda x, _, price: (30 - price) * x, tr.Recourse(0.0), POSITIVE, prices, 1.0)
    solution = solved(tr.Game({"a": player}))
    assert (solution.status, rows_named(solution.message)) == ("unbounded", {3})
    assert solution.ray["a"].argmax() == 3 and solution.ray["a"].min() >= 0


class Cosh(torch.autograd.Function):
    """A convex function that is computed outside PyTorch."""

    @staticmethod
    def forward(x):
        return torch.from_numpy(np.asarray(np.cosh(x.detach().numpy())))

    @staticmethod
    def setup_context(ctx, inputs, output):
        ctx.save_for_backward(*inputs)

    @staticmethod
    def backward(ctx, slope):
        return slope * ctx.saved_tensors[0].sinh()


def test_convexity_is_proved_by_the_rules_or_else_tested():
    costs = {
        "kinked": lambda x, others, xi: (x - xi).abs() + x.exp(),
        "cournot": lambda x, others, xi: x * (x + others.sum() - xi),
        "outside": lambda x, others, xi: Cosh.apply(x) - xi * x,
    }
    players = {name: agent(cost, 0.0, tr.Box(0, 3), ONE_TO_FOUR) for name, cost in costs.items()}
    solution = certified(tr.Game(players), time_limit=60)
    assert solution.convexity == {"kinked": "proved", "cournot": "proved", "outside": "tested"}
    assert float(solution.actions["outside"]) == pytest.approx(math.asinh(1.5), abs=2e-3)


@pytest.mark.slow
def test_a_branch_that_fails_when_forced_is_no_assertion():
    def cost(x, others, xi):
        rebate = 200 * (x[x > 9] - 9).max() if (x > 9).any() else 0
        return (x - 1).square().sum() - rebate

    solution = solved(tr.Game([agent(cost, [1.0, 1.0], tr.Box(0, 10), None)]))
    assert solution.status == "not_convex" and solution.gap["0"] == pytest.approx(119, rel=1e-3)


def thin_wedge(angle):
    """Its tip, at about 1 / angle in both entries, is the answer."""

    def limits(x, others, xi):
        return torch.stack([x[0] - (1 - angle) * x[1] - 1, x[1] - x[0]])

    return tr.Game([limited(lambda x, o, xi: -x[0], limits, [0.0, 0.0], POSITIVE)])


def test_the_gap_covers_what_large_multipliers_make_of_rounding():
    solution = solved(thin_wedge(1e-7))
    assert solution.risk["0"] + 1 / (1 - (1 - 1e-7)) <= solution.gap["0"] + 0.02


def test_constraints_that_are_nearly_parallel_give_no_ray_of_descent():
    assert solved(thin_wedge(1e-10)).status != "unbounded"


def test_an_interval_is_open_where_a_resample_is_unbounded():
    returns = tr.Scenarios([1.0, -0.9, 0.5, -0.5])
    game = tr.Game([agent(lambda x, o, xi: x * xi, 1.0, POSITIVE, returns, 1.0)])
    solution = solved(game, bootstrap=6)
    assert solution.intervals["0"].tolist() == [0, math.inf]
    assert "grow without bound" in solution.message
