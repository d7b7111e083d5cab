"""Every pair of features is right by CVXPY, or is refused with a way that works."""

from itertools import combinations

import numpy as np
import pytest
import torch

import torchrisk as tr
from tests.combinations import FIRMS, IN_THE_CALL, IN_THE_GAME, ROWS, Case
from torchrisk.solving.gap import engine_for
from torchrisk.solving.problem.samples import Samples

REFUSED = {
    ("population", "rule"): "coefficients of a linear rule a tensor",
    ("graph", "rule"): "read them by name",
}
PAIRS = [pair for pair in combinations(IN_THE_GAME + IN_THE_CALL, 2) if pair not in REFUSED]


def seen_rows(solution):
    return solution.to_frame(by="scenario").index.to_numpy()


def assert_intervals(case, solution, options):
    """They are the quantiles of two answers that CVXPY accepts, on the resampled rows."""
    drawn, answers = Samples(engine_for(case.game()), None, 0, options.get("holdout")), []
    for number in range(2):
        xi, p = drawn.replicate(number)[1].parts[0]
        rows = (xi[0, 0, :, None, 0].numpy() == case.table[0].to_numpy()).argmax(1)
        resampled = case.on(rows, p[0].numpy())
        resampled.table = resampled.table.reset_index(drop=True)
        resampled.judge(answer := tr.solve(resampled.game()))
        answers.append(case._all_sales(answer.actions))
    ends = torch.stack(answers).quantile(torch.tensor([0.025, 0.975]).double(), dim=0)
    for k in range(2):
        names = {
            name: x["y"] if isinstance(x, dict) else x for name, x in solution.intervals.items()
        }
        found = case._all_sales({name: x[k] for name, x in names.items()})
        torch.testing.assert_close(found, ends[k], rtol=0, atol=2e-3)


def assert_gradient(case, solution, fuel, options):
    probe = torch.linspace(1, 2, FIRMS).double()

    def total(answer):
        return (
            probe @ case._all_sales(answer.actions).sum((1, 2)) + case.of_firm(answer.costs, 0)[0]
        )

    direction, plain = np.array([1e-5, -2e-5, 1.5e-5]), {"holdout": options.get("holdout")}
    above, below = (
        total(tr.solve(case.game(fuel=case.values["fuel"] + sign * direction), **plain))
        for sign in (1, -1)
    )
    slope = torch.autograd.grad(total(solution), fuel)[0].numpy() @ direction
    assert slope == pytest.approx(float(above - below) / 2, rel=2e-3, abs=1e-9)


def assert_held_out_risk(case, solution):
    unseen = case.on(np.setdiff1d(np.arange(ROWS), seen_rows(solution)))
    if not case.has_recourse:
        risks = [unseen.costs(solution, i)[1] for i in range(FIRMS)]
    elif "tree" in case.features:  # each label was seen, so each row has its label's decision
        seen = case.on(seen_rows(solution))
        places = (unseen.labels[:, None, 1] == seen.labels[:, 1]).argmax(1)
        assert (seen.labels[places] == unseen.labels).all()
        solution.actions = {name: x[places] for name, x in solution.actions.items()}
        risks = [unseen.costs(solution, i)[1] for i in range(FIRMS)]
    else:
        unseen.judge(answer := tr.solve(unseen.game()))
        risks = [float(case.of_firm(answer.risk, i)) for i in range(FIRMS)]
    found = [float(case.of_firm(solution.holdout_risk, i)) for i in range(FIRMS)]
    assert found == pytest.approx(risks, rel=1e-4)


@pytest.mark.quick_cases(15)
@pytest.mark.parametrize("pair", PAIRS, ids=" and ".join)
def test_a_pair_is_right_by_cvxpy(pair):
    case, options = Case(set(pair) & set(IN_THE_GAME), PAIRS.index(pair)), {}
    fuel = torch.tensor(case.values["fuel"], requires_grad="differentiable" in pair)
    if "start" in pair:
        options["start"] = tr.solve(case.game(fuel=1.1 * case.values["fuel"]))
    given = {"differentiable": True, "bootstrap": 2, "holdout": 0.25}
    options |= {key: value for key, value in given.items() if key in pair}
    solution = tr.solve(case.game(fuel=fuel), **options)
    case.on(seen_rows(solution)).judge(solution)
    assert str(solution) and not solution.to_frame().empty
    if "differentiable" in pair:
        assert_gradient(case, solution, fuel, options)
    if "bootstrap" in pair:
        assert_intervals(case, solution, options)
    if "holdout" in pair:
        assert_held_out_risk(case, solution)


@pytest.mark.parametrize("features", ["own", "recourse own shared", "tree population own"])
def test_gradients_through_limits_on_a_tail(features):
    case = Case(features.split(), 1)
    case.alphas, fuel = np.ones(FIRMS), torch.tensor(case.values["fuel"], requires_grad=True)
    assert case.tail < 1
    assert_gradient(case, tr.solve(case.game(fuel=fuel), differentiable=True), fuel, {})


@pytest.mark.parametrize("pair", REFUSED, ids=" and ".join)
def test_a_pair_is_refused_with_a_way_that_works(pair):
    with pytest.raises(tr.TorchriskError, match=REFUSED[pair]):
        tr.solve(Case(pair, 0).game())


@pytest.mark.parametrize("left_out", ["rule", "population graph"])
@pytest.mark.parametrize("seed", range(2))
@pytest.mark.slow
def test_all_features_at_once(left_out, seed):
    case = Case(set(IN_THE_GAME) - set(left_out.split()), seed)
    solution = tr.solve(game := case.game(), bootstrap=2)
    case.judge(solution)
    for gap in tr.nash_gap(game, solution.actions, prices=solution.prices).values():
        assert torch.as_tensor(gap).max() < 1e-5
    seen = tr.solve(game, holdout=0.25, start=solution, differentiable=True)
    case.on(seen_rows(seen)).judge(seen)
    assert tr.check(game, points=2).convexity.passed and solution.plot().axes
