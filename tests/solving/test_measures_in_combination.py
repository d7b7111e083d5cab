"""Measures where they meet users' own classes, pandas labels, warm starts and sweeps."""

import copy
import itertools

import numpy as np
import pandas as pd
import pytest
import torch
from scipy.optimize import minimize_scalar
from scipy.special import logsumexp

import torchrisk as tr

DEMAND = np.array([80, 100, 160, 800, 1000, 1600.0])
LABELS = np.array([0, 0, 0, 1, 1, 1])
MODELS = np.array([[1 / 6] * 6, [0.3, 0.1, 0.1, 0.1, 0.1, 0.3]])


class Shop(tr.Agent):
    def forward(self, order, others, demand):
        return 5 * order + 0.01 * order**2 + 0.2 * (demand - order).relu() ** 2


class Tracker(tr.Agent):
    def forward(self, x, others, target):
        return (x - target) ** 2


def shop(risk):
    return tr.Game(
        {"a": Shop(tr.Recourse(0.0, LABELS), tr.Box(0, 2000), tr.Scenarios(DEMAND), risk)}
    )


class BestCase(tr.RiskMeasure):
    def forward(self, costs, probabilities=None):
        return -(-5 * costs).logsumexp(-1) / 5


@pytest.mark.parametrize(
    "risk",
    [
        BestCase(),
        1.0 * BestCase(),
        0.1 * tr.Mean() + 0.9 * BestCase(),
        tr.Nested(BestCase(), [0, 0]),
    ],
)
def test_a_concave_measure_is_not_certified_as_a_part_of_another(risk):
    # By symmetry the start is stationary, and it is a local maximum.
    agent = Tracker(0.0, tr.Box(-2, 2), tr.Scenarios([-1.0, 1.0]), risk)
    assert tr.solve(tr.Game([agent])).status == "not_convex"


def test_a_row_that_only_a_robust_model_weighs_is_tested_for_convexity():
    class Agent(tr.Agent):
        def forward(self, x, others, bend):
            return 1 + x**2 - bend * x**4

    risk = tr.Robust(tr.Mean(), [[0, 1], [0.01, 0.99]])
    agent = Agent(0.0, tr.Box(-2, 2), tr.Scenarios([0.0, 0.6], [1.0, 0.0]), risk)
    assert tr.solve(tr.Game([agent])).status == "not_convex"


@pytest.mark.parametrize("theta", [1e-4, 1e-2])
def test_an_entropic_agent_is_as_averse_at_a_node_of_almost_no_weight(theta):
    def risk(order):
        costs = 5 * order + 0.01 * order**2 + 0.2 * np.maximum(DEMAND[:3] - order, 0) ** 2
        return logsumexp(theta * costs)

    exact = minimize_scalar(risk, bounds=(0, 200), options={"xatol": 1e-9}).x
    solution = tr.solve(shop(tr.Entropic(theta)))
    assert solution.certified and solution.actions["a"][0] == pytest.approx(exact, rel=1e-6)


def test_with_recourse_a_nested_measure_must_be_the_outermost():
    with pytest.raises(tr.TorchriskError, match="'a'.*outermost"):
        tr.solve(shop(0.5 * tr.Nested(tr.CVaR(0.5), LABELS) + 0.5 * tr.CVaR(0.25)))


@pytest.mark.slow
def test_a_measure_that_falls_as_a_cost_rises_is_named_as_the_cause():
    class MeanVariance(tr.RiskMeasure):
        def forward(self, costs):
            return costs.mean() + 0.01 * costs.var()

    solution = tr.solve(shop(MeanVariance()))
    assert not solution.certified and "risk measure" in solution.message


@pytest.mark.slow
def test_a_sweep_over_unlike_measures_gives_each_its_own_answer_and_name():
    blend = tr.MeanCVaR(0.5, 0.5)
    risks = [
        tr.Nested(tr.EVaR(0.5), LABELS),
        tr.Nested(blend, LABELS),
        0.5 * tr.Mean() + 0.5 * tr.EVaR(0.3),
        tr.Robust(blend, MODELS),
        tr.Robust(blend, MODELS[:, [1, 0, 2, 3, 5, 4]]),
    ]
    rows = tr.sweep(shop(blend), {"risk": risks}).rows
    assert len({row["risk"] for row in rows}) == len(risks)
    for row, risk in zip(rows, risks, strict=True):
        assert row["cvar/a"] == pytest.approx(tr.solve(shop(risk)).risk["a"], rel=1e-6)


def test_a_sweep_sets_alpha_through_a_property():
    class Wrapped(tr.RiskMeasure):
        def __init__(self):
            super().__init__()
            self.level = 0.5

        alpha = property(lambda self: self.level, lambda self, v: setattr(self, "level", v))

        def forward(self, costs):
            return tr.cvar(costs, self.level)

    game = tr.Game({"a": Tracker(0.0, tr.Box(0, 9), tr.Scenarios([1.0, 1, 2, 6]), Wrapped())})
    rows = tr.sweep(game, {"alpha": [0.25, 1]}).rows
    assert [row["action/a"] for row in rows] == pytest.approx([3.5, 2.5], abs=1e-5)
    assert game["a"].risk.level == 0.5


def test_one_agents_theta_is_not_lost_in_a_functions_keywords():
    rows = tr.sweep(lambda **_: shop(tr.Entropic(1.0)), {"theta.a": [1e-5, 1e-4]}).rows
    assert rows[1]["cvar/a"] == pytest.approx(tr.solve(shop(tr.Entropic(1e-4))).risk["a"])
    assert rows[0]["cvar/a"] < rows[1]["cvar/a"]


@pytest.mark.parametrize(
    ("base", "arguments"),
    [(tr.Mean, ()), (tr.WorstCase, ()), (tr.Entropic, (1.0,)), (tr.EVaR, (0.5,))],
)
def test_a_subclass_has_the_value_of_its_base_and_an_infinite_cost_gives_infinity(base, arguments):
    costs, mine = torch.tensor([1.0, 2.0, 4.0]), type("Mine", (base,), {})(*arguments)
    assert mine(costs) == base(*arguments)(costs)
    assert base(*arguments)(torch.tensor([1.0, torch.inf, 4.0])) == torch.inf


def test_a_measure_with_a_computed_weight_can_be_copied():
    weight = torch.zeros((), requires_grad=True).sigmoid()
    assert copy.deepcopy(tr.MeanCVaR(0.5, weight))(torch.tensor([1.0, 3.0])) == 2.5


def test_the_labels_of_probabilities_are_matched_or_refused():
    names = list("abcdef")
    first, second = (pd.Series(model, names) for model in MODELS)
    robust = tr.Robust(tr.Mean(), [first, second.iloc[[1, 0, 2, 3, 5, 4]]])
    costs = pd.Series(DEMAND, names)
    assert robust(costs) == pytest.approx((MODELS @ DEMAND).max())
    for call in (robust, robust.weights, 1.0 * robust):
        with pytest.raises(tr.TorchriskError, match="another order"):
            call(costs.iloc[[1, 0, 2, 3, 4, 5]])
    with pytest.raises(tr.TorchriskError, match="Transpose"):
        tr.Robust(tr.Mean(), MODELS.T)


def test_tuples_that_may_be_one_label_or_one_for_each_time_are_refused():
    index = pd.MultiIndex.from_tuples(itertools.product([0, 1], repeat=2))
    for given in (index, pd.Series(list(index))):
        with pytest.raises(tr.TorchriskError, match="a tuple in each row"):
            tr.Nested(tr.Mean(), given)
