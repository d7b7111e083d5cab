"""A measure of the user's own without recourse: its kinks, its parameters, and many agents."""

import numpy as np
import pytest
import torch
from scipy.optimize import minimize_scalar

import torchrisk as tr
from tests.helpers import agent, certified
from tests.measures import SemiDeviation

TABLE = np.random.default_rng(0).normal(1, 0.3, (60, 3))
ROWS = tr.Scenarios(TABLE[:, 0])


class Own(tr.RiskMeasure):
    def __init__(self, function, number=1.0):
        super().__init__()
        self.function, self.number = function, number

    def forward(self, costs):
        return self.function(costs, self.number)


def semideviation(costs, share):
    return costs.mean() + share * (costs - costs.mean()).relu().mean()


def hidden_entropic(costs, theta):
    top = costs.max().item()
    return top + (theta * (costs - top)).exp().mean().log() / theta


def entropic(costs, theta):
    return (theta * costs).exp().mean().log() / theta


def output(x, others, xi):
    return x * (x / 2 + xi - 2)


def least(cost, risk, rows):
    def at(x):
        return float(risk(cost(torch.tensor(x), None, rows)))

    return minimize_scalar(at, bounds=(0, 2), options={"xatol": 1e-10}).x


def test_a_measure_that_subtracts_the_mean_of_costs_with_kinks():
    def cost(x, others, xi):
        return x + 3 * (xi - x).relu()

    risk = SemiDeviation(0.5)
    found = certified(tr.Game([agent(cost, 0.5, tr.Box(0, 2), ROWS, risk)])).actions["0"]
    assert found == pytest.approx(least(cost, risk, ROWS.values), abs=1e-6)


def test_the_terms_that_all_rows_share_do_not_hide_the_proof():
    solution = certified(tr.Game([agent(output, 0.5, tr.Box(0, 2), ROWS, SemiDeviation(0.5))]))
    assert solution.convexity == {"0": "proved"}
    assert solution.actions["0"] == pytest.approx(2 - float(SemiDeviation(0.5)(ROWS.values)))


@pytest.mark.parametrize("noise", [ROWS, None])
@pytest.mark.parametrize("whole", [lambda risk: risk, lambda risk: 1.0 * risk])
def test_a_measure_that_is_not_translation_equivariant(noise, whole):
    risk, rows = Own(lambda costs, _: costs.exp().mean()), ROWS.values if noise else torch.zeros(1)
    solution = certified(tr.Game([agent(output, 0.5, tr.Box(0, 3), noise, whole(risk))]))
    x = solution.actions["0"]
    assert x == pytest.approx(least(output, risk, rows), abs=1e-3)
    assert solution.risk["0"] == pytest.approx(float(risk(output(x, None, rows))))


@pytest.mark.parametrize("fee", [0, 0.01])
def test_a_perfect_hedge_is_at_the_tip_of_the_standard_deviation(fee):
    def cost(x, others, xi):
        return xi[:, 0] + 2 * xi[:, 1] - (xi - 1) @ x + fee * x[:2].abs().sum()

    risk = Own(lambda costs, _: costs.mean() + costs.std())
    game = tr.Game([agent(cost, [0, 0, 0], tr.Box(-5, 5), tr.Scenarios(TABLE), risk)])
    np.testing.assert_allclose(certified(game).actions["0"], [1, 2, 0], atol=1e-6)


@pytest.mark.parametrize("function", [entropic, hidden_entropic])
def test_thousands_of_samples_of_a_cost_that_is_no_table(function):
    found, expected = (
        certified(tr.Game([agent(lambda x, _, xi: (xi * x).exp() - x, risk=risk)]), samples=8192)
        for risk in (Own(function), tr.Entropic(1.0))
    )
    assert found.actions["0"] == pytest.approx(float(expected.actions["0"]), abs=1e-6)


@pytest.mark.quick_cases(1)
@pytest.mark.parametrize("function", [semideviation, hidden_entropic])
@pytest.mark.parametrize("as_population", [False, True])
def test_each_agent_has_its_own_parameter_and_its_gradient(function, as_population):
    def outputs(numbers, **options):
        firm = type(agent(output))
        firms = [firm(0.5, tr.Box(0, 2), ROWS, Own(function, number)) for number in numbers]
        if as_population:
            template = firm(0.5, tr.Box(0, 2), ROWS, Own(function))
            firms = [tr.Population(template, len(numbers), {"risk.number": numbers})]
        actions = certified(tr.Game(firms), **options).actions
        return torch.cat([x.flatten() for x in actions.values()])

    numbers = torch.tensor([0.3, 0.8], dtype=torch.float64, requires_grad=True)
    found = outputs(numbers, differentiable=True)
    found.sum().backward()
    for x, number, slope in zip(found.detach(), numbers.tolist(), numbers.grad, strict=True):
        at = [least(output, Own(function, number + h), ROWS.values) for h in (-0.01, 0, 0.01)]
        assert x == pytest.approx(at[1], abs=1e-6)
        assert slope == pytest.approx((at[2] - at[0]) / 0.02, rel=1e-3)


def test_the_gradient_in_a_factor_of_one_on_the_mean():
    factor = torch.tensor(1.0, dtype=torch.float64, requires_grad=True)
    risk = Own(lambda costs, k: k * costs.mean() + (costs - costs.mean()).abs().mean(), factor)
    game = tr.Game([agent(output, 0.5, tr.Box(0, 2), ROWS, risk)])
    certified(game, differentiable=True).actions["0"].backward()
    # The action is 2 - mean - deviation / factor.
    assert factor.grad == pytest.approx(float((ROWS.values - ROWS.values.mean()).abs().mean()))


def test_a_measure_that_returns_a_vector_is_named():
    class Pair(tr.RiskMeasure):
        def forward(self, costs):
            return costs[:2]

    game = tr.games.cournot()
    game["firm1"].risk = Pair()
    with pytest.raises(tr.TorchriskError, match=r"Pair must return one number.*\[2\]"):
        tr.solve(game, samples=16)


@pytest.mark.parametrize(("reduce", "answer"), [(torch.mean, None), (torch.amax, 10)])
def test_a_measure_may_ignore_probabilities_only_if_they_do_not_matter(reduce, answer):
    class Plain(tr.RiskMeasure):
        def forward(self, costs, probabilities=None):
            return reduce(costs)

    rows = tr.Scenarios([10.0, 90.0], [0.99, 0.01])
    one = agent(lambda x, _, xi: x**2 / 2 + (xi - 100) * x, 0.0, tr.Box(0, 500), rows, Plain())
    if answer is None:
        with pytest.raises(tr.TorchriskError, match="Plain.forward ignores its probabilities"):
            tr.solve(tr.Game([one]))
    else:
        assert certified(tr.Game([one])).actions["0"] == pytest.approx(answer)
