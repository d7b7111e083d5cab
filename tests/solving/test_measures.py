"""Solving under any risk measure, and under nested risk."""

import math

import numpy as np
import pytest
import torch
from torch.distributions import Normal

import torchrisk as tr
from tests import measures, published, random_risks, trees
from tests.helpers import agent, certified, cournot, flat

FREE = tr.Box(-math.inf, math.inf)
SEEDS = [*range(2, 19, 2), *(pytest.param(k, marks=pytest.mark.slow) for k in range(171, 228))]


@pytest.mark.quick_cases(1)
@pytest.mark.parametrize("seed", SEEDS)
def test_cvxpy_confirms_each_measure_and_each_nesting(seed):
    found = random_risks.outcome(seed)
    assert found.verdict == "right", found.detail


def test_the_judge_sees_a_node_that_could_gain():
    made = random_risks.RandomRisks(43)
    solution = certified(made.game)
    row = int(solution.weights["p0"].argmin())
    assert made.is_nested and solution.weights["p0"][row] < 1e-12
    solution.actions["p0"]["sold"][row, -1] -= 0.01 * made.mw
    solution.actions["p0"]["spill"][row, -1] += 0.01 * made.mw
    assert "its nodes" in made.fault(solution)


@pytest.mark.parametrize(("at_nodes", "gain"), published.valley_gains())
def test_the_valley(at_nodes, gain):
    solution = certified(published.valley(at_nodes))
    assert solution.risk["0"] == pytest.approx(-gain, abs=5e-4)
    assert solution.convexity == {"0": "proved"}


@pytest.mark.slow
def test_brazil(real_data):
    game = published.brazil(real_data, 10, at_nodes=tr.MeanCVaR(0.2, 0.5))
    assert certified(game).risk["planner"] == pytest.approx(published.BRAZIL_NESTED, abs=0.005)


@pytest.mark.parametrize("at_nodes", [("cvar", 0.5, None), ("entropic", 1.0, None)])
def test_securities_at_each_node_give_the_planners_optimum(at_nodes):
    inflows, labels = trees.price_tree(3, 3)
    risk = measures.measure(("nested", at_nodes, labels), 1000)
    solution = certified(trees.traded_market(inflows, labels, dict.fromkeys(trees.CURVES, risk)))
    pooled, costs = ("nested", trees.pooled(at_nodes), labels), sum(solution.costs.values()) / 1000
    best = trees.planners_risk(inflows, labels, pooled)
    assert measures.value(pooled, costs, np.full(9, 1 / 9)) == pytest.approx(best, rel=1e-6)
    paid = solution.actions["securities"][np.arange(9)[:, None], np.arange(2), labels[:, 1:] % 3]
    for weights in solution.weights.values():
        torch.testing.assert_close(weights, paid.prod(1))


def test_with_securities_the_least_averse_trader_sets_the_weights():
    inflows, labels = trees.price_tree(3, 2)
    shares = dict(zip(trees.CURVES, (0.2, 0.6, 0.9), strict=True))
    risks = {name: tr.Nested(tr.MeanCVaR(0.4, share), labels) for name, share in shares.items()}
    costs = sum(certified(trees.traded_market(inflows, labels, risks)).costs.values()) / 1000
    best = trees.planners_risk(inflows, labels, ("nested", ("blend", 0.4, 0.2), labels))
    assert risks["hydro"](costs) == pytest.approx(best, rel=1e-6)


def comb(depth):
    """At each time, one path ends at a high cost, and the others go on."""
    rows = np.arange(depth + 1)
    return np.minimum(rows[:, None], rows), (depth - rows) * 1.0


@pytest.mark.parametrize("depth", [3, 12, pytest.param(25, marks=pytest.mark.slow)])
def test_a_node_is_optimal_however_small_its_weight_is(depth):
    labels, fine = comb(depth)
    targets = np.random.default_rng(0).uniform(0.2, 0.8, labels.shape)
    table = np.c_[np.take_along_axis(targets, labels, 0), 100 * fine]
    cost = lambda x, _, xi: ((x - xi[:, :-1]) ** 2).sum(1) + xi[:, -1]  # noqa: E731
    plan, risk = tr.Recourse(np.zeros(depth + 1), labels), tr.Nested(tr.WorstCase(), labels)
    solution = certified(tr.Game([agent(cost, plan, tr.Box(0, 1), tr.Scenarios(table), risk)]))
    np.testing.assert_allclose(solution.actions["0"], table[:, :-1], atol=1e-3)
    assert solution.weights["0"][0] == pytest.approx(1)


def storage(risk, decisions=None, stages=3):
    prices, labels = trees.price_tree(stages, 3)
    game = trees.storage_game(prices, labels if decisions is None else decisions, risk(labels))
    return game, labels


def test_a_decision_may_know_more_or_less_than_the_tree():
    labels = trees.price_tree(3, 3)[1]
    nested = lambda labels: tr.Nested(tr.MeanCVaR(0.4, 0.5), labels)  # noqa: E731
    late, early, pairs = labels[:, [0, 0, 1]], labels[:, [1, 2, 2]], labels.copy()
    pairs[:, 1] //= 2
    risks = [
        certified(storage(nested, given)[0]).risk["owner"] for given in (late, pairs, labels, early)
    ]
    assert risks[0] > risks[2] > risks[3] and risks[1] > risks[2]
    crossing = np.c_[labels[:, 0], labels[:, 2] % 3, labels[:, 2]]
    with pytest.raises(tr.TorchriskError, match="'owner'.*rows 1, 4, 7.*not a node of its Nested"):
        tr.solve(storage(nested, crossing)[0])


class Exponential(tr.RiskMeasure):
    def forward(self, costs):
        return ((costs / 500).logsumexp(-1) - math.log(len(costs))) * 500


class Hidden(tr.RiskMeasure):
    """The same, with a value that leaves PyTorch."""

    def forward(self, costs):
        top = costs.max().item()
        return top + 500 * ((costs - top) / 500).exp().mean().log()


class Spectral(tr.RiskMeasure):
    def forward(self, costs, probabilities=None):
        return (tr.cvar(costs, 1, -1, probabilities) + tr.cvar(costs, 0.4, -1, probabilities)) / 2


@pytest.mark.parametrize("is_nested", [False, True])
@pytest.mark.parametrize(
    ("own", "built_in", "convexity"),
    [
        (Exponential(), tr.Entropic(1 / 500), "proved"),
        (Hidden(), tr.Entropic(1 / 500), "tested"),
        (Spectral(), tr.MeanCVaR(0.4, 0.5), "proved"),
    ],
)
@pytest.mark.slow
def test_a_users_own_measure_with_recourse(own, built_in, convexity, is_nested):
    found, expected = (
        certified(storage(lambda labels, m=m: tr.Nested(m, labels) if is_nested else m)[0])
        for m in (own, built_in)
    )
    np.testing.assert_allclose(flat(found.actions), flat(expected.actions), atol=1e-4)
    assert found.convexity == {"owner": convexity}


def test_a_measure_that_seeks_risk_is_not_certified():
    class Best(tr.RiskMeasure):
        def forward(self, costs):
            return -(-costs / 100).logsumexp(-1) * 100

    assert not tr.solve(storage(lambda _: Best())[0], time_limit=3).certified


@pytest.mark.parametrize("theta", [1e-9, 0.5, 3.0])
def test_the_entropic_risk_of_a_normal_cost_is_its_mean_and_variance(theta):
    fund = agent(
        lambda x, _, xi: -x * xi + x**2 / 2, 0.0, FREE, Normal(1.0, 0.5), tr.Entropic(theta)
    )
    assert certified(tr.Game([fund])).actions["0"] == pytest.approx(1 / (1 + theta / 4), rel=1e-3)


@pytest.mark.parametrize("theta", [1e3, 1e9])
def test_a_large_theta_is_the_worst_case(theta):
    found, expected = (
        certified(storage(lambda _, m=m: m)[0]) for m in (tr.Entropic(theta), tr.WorstCase())
    )
    assert found.risk["owner"] == pytest.approx(expected.risk["owner"], abs=3 / theta + 1e-2)


@pytest.mark.parametrize(
    ("make", "path", "values"),
    [
        (tr.Entropic, "risk.theta", [0.5, 4.0, 20.0]),
        (tr.EVaR, "risk.alpha", [0.2, 0.7, 1.0]),
        (lambda v: 0.5 * tr.WorstCase() + 0.5 * tr.CVaR(v), "risk.parts.1.alpha", [0.1, 0.5, 1.0]),
        (lambda v: tr.Nested(tr.CVaR(v), np.arange(12) // 4), "risk.risk.alpha", [0.3, 0.6, 1.0]),
    ],
)
def test_members_and_single_agents_have_their_own_parameters(make, path, values):
    noise = tr.Scenarios(np.random.default_rng(0).random(12))
    first = agent(lambda x, others, xi: x * (x + others.sum() / 2 - 2 + xi), 0.0, None, noise)
    firms = [type(first)(0.0, tr.Box(0, 2), noise, make(value)) for value in values]
    alone, together = certified(tr.Game(firms), batched=False), certified(tr.Game(firms))
    members = certified(tr.Game({"all": tr.Population(firms[0], 3, {path: values})}))
    x = members.actions["all"]
    np.testing.assert_allclose(x, flat(alone.actions), atol=1e-7)
    np.testing.assert_allclose(x, flat(together.actions), atol=1e-7)
    for k, firm in enumerate(firms):
        margin = firm.risk.weights(x[k] * noise.values) @ noise.values
        assert x[k] == pytest.approx((2 - margin - (x.sum() - x[k]) / 2) / 2)
    with pytest.raises(tr.TorchriskError, match=f"member 1: its {path} is -1"):
        tr.Game({"all": tr.Population(firms[0], 3, {path: [0.5, -1, 0.5]})})


PARAMETERS = {
    "theta": lambda v: tr.Entropic(v / 500),
    "alpha of EVaR": tr.EVaR,
    "weight": lambda v: tr.MeanCVaR(0.45, v),
    "alpha in a sum": lambda v: 0.3 * tr.Entropic(0.001) + 0.7 * tr.CVaR(v),
    "share": lambda v: v * tr.Mean() + (1 - v) * tr.CVaR(0.45),
    "own": measures.SemiDeviation,
}


@pytest.mark.quick_cases(2)
@pytest.mark.parametrize("is_nested", [False, True])
@pytest.mark.parametrize("make", PARAMETERS.values(), ids=PARAMETERS)
def test_gradients_to_a_measures_parameters(make, is_nested):
    prices, labels = trees.price_tree(3, 3)

    def outcome(numbers, **options):
        risk = tr.Nested(make(numbers[0]), labels) if is_nested else make(numbers[0])
        game = trees.storage_game(torch.tensor(prices) * numbers[1], labels, risk)
        game["owner"].domain = tr.Box(-1000, 1000)
        solution = certified(game, **options)
        return torch.stack(
            [
                solution.actions["owner"][0, 0],
                torch.as_tensor(solution.risk["owner"], dtype=torch.float64),
            ]
        )

    numbers = torch.tensor([0.62, 0.1], dtype=torch.float64)
    found = torch.autograd.functional.jacobian(lambda v: outcome(v, differentiable=True), numbers)
    moves = 1e-6 * torch.eye(2, dtype=torch.float64)
    expected = torch.stack([(outcome(numbers + h) - outcome(numbers - h)) / 2e-6 for h in moves], 1)
    assert expected.abs().min() > 1e-3
    torch.testing.assert_close(found, expected, rtol=1e-3, atol=1e-4)


@pytest.mark.slow
def test_the_gradient_of_a_spectral_measure_is_the_distributions():
    alpha = torch.tensor(0.3, dtype=torch.float64, requires_grad=True)
    risk = 0.5 * tr.CVaR(alpha) + 0.3 * tr.CVaR(0.05) + 0.2 * tr.Mean()
    vendor = agent(
        lambda x, _, xi: (x + xi).abs() ** 2 / 2 + 0.5 * xi,
        0.0,
        tr.Box(-9, 9),
        Normal(-3.0, 1.0),
        risk,
    )
    certified(tr.Game([vendor]), differentiable=True, samples=4096).actions["0"].backward()
    ends = []
    for value in (0.28, 0.32):
        vendor.risk = 0.5 * tr.CVaR(value) + 0.3 * tr.CVaR(0.05) + 0.2 * tr.Mean()
        ends.append(certified(tr.Game([vendor]), samples=4096).actions["0"])
    assert alpha.grad == pytest.approx(float(ends[1] - ends[0]) / 0.04, rel=0.05)


def test_the_gap_the_start_and_the_bootstrap_under_nested_risk():
    game, _ = storage(lambda labels: tr.Nested(tr.EVaR(0.6), labels))
    solution = certified(game, bootstrap=3)
    assert solution.intervals["owner"].isfinite().all()
    assert certified(game, start=solution).iterations < solution.iterations
    gap = tr.nash_gap(game, {"owner": torch.zeros(9, 3)})["owner"]
    assert gap == pytest.approx(-solution.risk["owner"], rel=1e-6)


def test_results_name_the_measure():
    game = cournot()
    game["a"].risk, game["b"].risk = tr.Entropic(2), 0.8 * tr.Mean() + 0.2 * tr.WorstCase()
    text = str(certified(game, samples=64))
    assert "entropic 2" in text and "0.8 mean + 0.2 worst case" in text and "CVaR" not in text
