"""Actions with named parts."""

import io

import numpy as np
import pandas as pd
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st

import torchrisk as tr
from tests.helpers import UNIFORM, agent, certified

TARGETS = tr.Scenarios(np.random.default_rng(0).normal(0.6, 0.5, (30, 10)))
STARTS = {"mix": [0.5, 0.25, 0.25], "aim": [0, 0], "size": 0, "tilt": [0, 0], "plan": [0, 0]}


def vector(x):
    return torch.cat([part.flatten() for part in x.values()])


class Planner(tr.Agent):
    def forward(self, x, others, xi):
        crowding = 0.3 * x["mix"] @ others.sum()["mix"] + 0.2 * x["size"] * others.mean()["size"]
        return (vector(x) - xi).square().sum(-1) + crowding


def planners(radius=0.5, total=1.0, cap=0.4, high=0.3):
    domains = {
        "mix": tr.Simplex(total),
        "aim": tr.Ball(radius),
        "size": tr.Box(0, high),
        "tilt": tr.Ball(0.2, [0.1, -0.1]),
        "plan": tr.Polytope([[1, 2]], [cap], low=0),
    }
    starts = STARTS | {"mix": np.array(STARTS["mix"]) * float(torch.as_tensor(total).detach())}
    return tr.Game([Planner(starts, domains, TARGETS, tr.CVaR(alpha)) for alpha in (0.3, 1)])


@pytest.fixture(scope="module")
def solution():
    return certified(planners(), tol=1e-8)


def test_a_product_of_domains_against_cvxpy(solution):
    cp = pytest.importorskip("cvxpy")
    for name, rival, alpha in (("0", "1", 0.3), ("1", "0", 1)):
        y, other = cp.Variable(10), solution.actions[rival]
        costs = cp.hstack([cp.sum_squares(y - row) for row in TARGETS.values.numpy()])
        var = cp.Variable()
        risk = var + cp.sum(cp.pos(costs - var)) / (30 * alpha)
        risk += 0.3 * y[:3] @ other["mix"].numpy() + 0.2 * y[5] * float(other["size"])
        limits = [cp.sum(y[:3]) == 1, y[:3] >= 0, cp.norm(y[3:5]) <= 0.5, y[5] >= 0, y[5] <= 0.3]
        limits += [
            cp.norm(y[6:8] - np.array([0.1, -0.1])) <= 0.2,
            y[8:] >= 0,
            y[8] + 2 * y[9] <= 0.4,
        ]
        assert cp.Problem(cp.Minimize(risk), limits).solve() == pytest.approx(solution.risk[name])
        np.testing.assert_allclose(vector(solution.actions[name]), y.value, atol=2e-3)


def test_gradients_reach_each_parts_domain():
    def outcome(settings):
        actions = tr.solve(planners(*settings), tol=1e-8, differentiable=True).actions["1"]
        return vector(actions) @ torch.arange(10.0).double()

    settings = torch.tensor([0.5, 1.0, 0.4, 0.3], dtype=torch.float64, requires_grad=True)
    outcome(settings).backward()
    direction = torch.tensor([1.0, -2.0, 3.0, 0.5]).double()
    with torch.no_grad():
        up, down = (outcome(settings.detach() + h * direction) for h in (1e-4, -1e-4))
    assert float(settings.grad @ direction) == pytest.approx(float(up - down) / 2e-4, rel=1e-2)


@pytest.mark.parametrize("learner", [tr.FirstOrder(samples=8), tr.Minibatch()], ids=repr)
def test_learning_reaches_the_solution(learner, solution):
    run = tr.learn(planners(), learner, episodes=120, equilibrium=solution)
    assert run.actions["0"]["mix"].shape == (1, 3) and run.trajectory["0"]["size"].shape == (1, 120)
    assert run.curves["error/distance"][0, -1] < 0.08


def test_a_loop_of_ones_own_is_algorithm_1():
    game = planners()
    for player in game.values():
        player.noise = tr.Replay(TARGETS.values)
    run = tr.learn(game, tr.FirstOrder(0.05), episodes=6)
    optimizer = tr.ProjectedSGD(game.param_groups(), 0.05)
    for t in range(1, 7):
        optimizer.zero_grad()
        for name, player in game.items():
            tr.TailLoss(player)(game.others(name), TARGETS.values[:t]).backward()
        optimizer.step()
    for name, part in game["0"].action.items():
        torch.testing.assert_close(part.detach(), run.actions["0"][name][0])


@given(st.lists(st.sets(st.sampled_from("pqr"), min_size=1), min_size=2, max_size=4))
def test_sums_run_over_the_rivals_that_have_the_part(holdings):
    starts = [{key: [k + 1.0, ord(key)] for key in sorted(keys)} for k, keys in enumerate(holdings)]
    others = tr.Game([Planner(start) for start in starts]).others("0")
    for key in set().union(*holdings[1:]):
        rivals = torch.tensor([start[key] for start in starts[1:] if key in start]).double()
        assert torch.equal(others.stack()[key], rivals)
        assert torch.equal(others.sum()[key], rivals.sum(0))
        assert torch.equal(others.mean()[key], rivals.mean(0))
        own = torch.tensor(starts[0].get(key, [0, 0]))
        assert torch.equal(others.total()[key], rivals.sum(0) + own)
    assert list(others["1"]) == sorted(holdings[1])


class Seller(tr.Agent):
    def forward(self, x, others, xi):
        idle = x["idle"].square() if "idle" in x else 0
        return (x["output"] + others.sum()["output"] + self.cost - 10) * x["output"] + idle


@pytest.mark.parametrize("count", [3, 20])
@pytest.mark.parametrize("alike", [True, False])
def test_cournot_among_agents_with_different_parts(count, alike):
    firms = [
        Seller({"idle": 1, "output": 0} if alike or k % 2 else {"output": 0}) for k in range(count)
    ]
    costs = np.linspace(1, 1.3, count)
    for firm, cost in zip(firms, costs, strict=True):
        firm.cost = cost
    outputs = [float(x["output"]) for x in certified(tr.Game(firms)).actions.values()]
    np.testing.assert_allclose(outputs, (10 + costs.sum()) / (count + 1) - costs, atol=1e-5)


@pytest.mark.slow
def test_results_name_the_parts(tmp_path, solution):
    game = planners()
    stored = tr.solve(game, start=solution, bootstrap=2, logdir=tmp_path)
    assert list(stored.to_frame())[:6] == ["mix[0]", "mix[1]", "mix[2]", "aim[0]", "aim[1]", "size"]
    assert "plan[1]" in str(stored) and "tilt[0]" in (tmp_path / "actions.csv").read_text()
    torch.testing.assert_close(tr.load_solution(tmp_path).intervals, stored.intervals)
    assert max(tr.nash_gap(game, solution.actions).values()) < 1e-6
    solution.copy_to(game)
    torch.save(game, saved := io.BytesIO())
    again = torch.load(io.BytesIO(saved.getvalue()), weights_only=False)
    torch.testing.assert_close(dict(again["1"].action), solution.actions["1"])


def test_labels_of_a_part_are_matched():
    start, high = pd.Series({"oil": 0.0, "gas": 0.0}), pd.Series({"gas": 2.0, "oil": 1.0})
    buyer = agent(
        lambda x, o, xi: -x["values"].sum(), {"values": start}, {"values": tr.Box(0, high)}, None
    )
    frame = certified(tr.Game([buyer])).to_frame().round(4)
    assert frame.loc["0"].to_dict() == {"values[oil]": 1, "values[gas]": 2}


def test_check_sweep_and_live():
    def game():
        cost = lambda x, o, xi: (x["a"] - xi) ** 2 + (x["b"] - 2 * xi) ** 2  # noqa: E731
        return tr.Game([agent(cost, {"a": 0, "b": 0}, tr.Box(0, 2), UNIFORM, 1)])

    assert tr.check(game(), points=2, samples=64).convexity.passed
    assert tr.sweep(game, {"alpha": [1]}).rows[0]["action/0/b"] == pytest.approx(1, abs=1e-3)
    live = tr.Live(game(), tr.FirstOrder(0.5))
    assert {key: float(value) for key, value in live.observe(0.25)["0"].items()} == {
        "a": 0.25,
        "b": 0.5,
    }


@pytest.mark.parametrize(
    ("action", "domain", "words"),
    [
        ({}, None, "no parts"),
        ({"a.b": 0}, None, "without a dot"),
        ({"a": "x"}, None, "part 'a' must be a number"),
        ({"a": 0, "b": []}, None, "a part of the action has no entries"),
        ({"a": 0}, {"b": tr.Box(0, 1)}, "'b', which is no part"),
        ({"a": 0}, {"a": (0, 1)}, "must be a Domain"),
        (0, {"a": tr.Box(0, 1)}, "give it one Domain"),
        ({"a": 0, "b": 5}, {"b": tr.Box(0, 1)}, "outside its domain"),
    ],
)
def test_bad_parts(action, domain, words):
    with pytest.raises(tr.TorchriskError, match=words):
        tr.Game([Planner(action, domain)])


def test_a_wrong_part_is_named(solution):
    with pytest.raises(tr.TorchriskError, match="no action has a part 'max'"):
        planners().others("0").sum()["max"]
    game = planners()
    with pytest.raises(tr.TorchriskError, match="agent '1': its part 'mix' has shape"):
        tr.nash_gap(game, solution.actions | {"1": solution.actions["1"] | {"mix": [1.0]}})
