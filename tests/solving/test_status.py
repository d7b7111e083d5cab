"""A solve says why it stopped, and names a cause only with evidence."""

import json
import math

import numpy as np
import pytest
import torch

import torchrisk as tr
from tests.helpers import agent, certified, cournot, limited

FREE = tr.Box(0, math.inf)


def trader(domain=FREE):
    return agent(lambda x, o, xi: 20 * x[0] - 50 * x[1], [0, 0], domain, None)


UNBOUNDED = {
    "polytope": lambda: tr.Game([trader(tr.Polytope(A_eq=[[1, -1]], b_eq=[0], low=0))]),
    "equality": lambda: tr.Game([trader()], equalities=lambda x: x["0"][0] - x["0"][1]),
    "limit": lambda: tr.Game(
        [
            limited(
                lambda x, o, xi: 20 * x[0] - 50 * x[1] + 9 * x[2],
                lambda x, o, xi: (x[0] - x[1]).abs() - 1,
                [0] * 3,
                FREE,
            )
        ]
    ),
    "two agents": lambda: tr.Game(
        [agent(lambda x, o, xi, c=c: c * x, 0, FREE, None) for c in (20, -50)],
        equalities=lambda x: x["1"] - x["0"],
    ),
}


@pytest.mark.parametrize("name", UNBOUNDED)
def test_unbounded_comes_with_its_ray(name, tmp_path):
    solution = tr.solve(UNBOUNDED[name](), logdir=tmp_path if name == "polytope" else None)
    assert (solution.status, solution.converged, solution.gap["0"]) == (
        "unbounded",
        False,
        math.inf,
    )
    ray = torch.cat([part.flatten() for part in solution.ray.values()])
    np.testing.assert_allclose(ray, [1, 1, 0][: len(ray)], atol=1e-9)
    assert "monoton" not in solution.message
    if solution.logdir:
        assert torch.equal(tr.load_solution(solution.logdir).ray["0"], ray)


@pytest.mark.parametrize("cost", [lambda x: 1e-15 * x**2 - x, lambda x: 2 * (x - 1e14).relu() - x])
def test_a_far_answer_is_not_unbounded(cost):
    solution = tr.solve(tr.Game([agent(lambda x, o, xi: cost(x), 0, FREE, None)]))
    assert solution.status == "solved"
    assert solution.actions["0"] >= 0.999e14


@pytest.mark.slow
def test_the_other_statuses():
    solved = tr.solve(cournot(), samples=64)
    assert (solved.status, solved.ray) == ("solved", None)
    assert 5 < solved.iterations < 20
    assert (
        tr.solve(tr.Game(cournot(), lambda a: 3e5 - 1e5 * a["a"]), samples=64).status
        == "infeasible"
    )
    assert tr.solve(tr.Game([agent(lambda x, o, xi: -x * x, noise=None)])).status == "not_convex"
    stalled = tr.solve(cournot(), samples=64, tol=1e-20)
    assert stalled.status == "stalled"
    assert "monoton" not in stalled.message


def test_a_time_limit(command):
    solution = tr.solve(tr.games.charging(3), time_limit=1e-9, bootstrap=3)
    assert (solution.status, solution.certified, solution.iterations) == ("time_limit", False, 0)
    gaps = tr.nash_gap(tr.games.charging(3), solution.actions)
    assert all(gaps[name] <= 1.01 * solution.gap[name] < math.inf for name in gaps)
    status, out, _ = command("solve", "cournot", "--time-limit", "1e-9", "--json")
    assert (status, json.loads(out)["status"], json.loads(out)["iterations"]) == (
        1,
        "time_limit",
        0,
    )
    with pytest.raises(tr.TorchriskError, match="time_limit must be above 0"):
        tr.solve(cournot(), time_limit=0)


@pytest.mark.slow
def test_a_cost_that_ties_rows_is_solved_or_named():
    def drawdowns(x, others, returns):
        wealth = (returns @ x).cumsum(0)
        return wealth.cummax(0).values - wealth

    returns = tr.Scenarios(np.random.default_rng(0).normal(0.001, 0.01, (300, 3)))
    solution = tr.solve(
        tr.Game([agent(drawdowns, [1 / 3] * 3, tr.Simplex(), returns, 0.1)]), tol=1e-15
    )
    assert solution.certified or "ties the rows of its sample together" in solution.message


def test_a_stored_solution_gets_the_nearest_status():
    fields = {
        key: value
        for key, value in vars(tr.solve(cournot(), samples=16)).items()
        if key != "status"
    }
    for message, status in {
        "Infeasible: no": "infeasible",
        "Stopped: this": "interrupted",
        "Not converged": "stalled",
    }.items():
        assert tr.Solution(**fields | {"certified": False, "message": message}).status == status


def test_the_smallest_price_of_a_limit_that_is_constant_near_the_start():
    """A short sale of the dearest asset gains 3, and adds 2 to the leverage."""

    class Fund(tr.Agent):
        def forward(self, w, others, xi):
            return w[0] + 2 * w[1] + 4 * w[2]

    fund = Fund([1 / 3] * 3, tr.Simplex(1, -5, 5))
    solution = tr.solve(tr.Game({"fund": fund}, lambda x: x["fund"].abs().sum() - 1))
    assert solution.certified
    assert "the smallest in norm" in solution.message
    assert solution.multipliers.item() == pytest.approx(1.5, rel=1e-3)


def test_the_log_has_what_was_read_a_line_for_each_step_and_the_times(command):
    status, out, log = command("solve", "river_basin", "--verbose", "--json")
    found, lines = json.loads(out), log.splitlines()
    assert status == 0 and set(found["convexity"].values()) == {"proved"}
    assert lines[1].startswith("read: 3 variables") and "dense LU" in lines[2]
    steps = [int(line.split()[0]) for line in lines if line.split()[0].isdigit()]
    assert steps == list(range(1, found["iterations"] + 1))
    assert lines[-1].startswith("seconds: ") and "final check" in lines[-1]
    assert command("solve", "river_basin")[2] == ""


def with_opaque_kink(x, others, xi):
    return (x - 0.3) * (2 if x.item() > 0.3 else -1) + x * x / 9 + 1


@pytest.mark.slow
def test_an_opaque_kink_is_named_in_the_log_and_reached_by_cutting_planes(capsys):
    solution = certified(tr.Game({"a": agent(with_opaque_kink, noise=None)}), verbose=True)
    assert "opaque: 'a', since it branches" in capsys.readouterr().err
    assert solution.actions["a"].item() == pytest.approx(0.3, abs=1e-6)


@pytest.mark.slow
def test_an_opaque_kink_is_named_after_a_stall(monkeypatch):
    monkeypatch.setattr("torchrisk.solving.planes._MOST_VARIABLES", 0)
    solution = tr.solve(tr.Game({"a": agent(with_opaque_kink, noise=None)}))
    assert solution.status == "stalled" and "could not read 'a'" in solution.message


def test_ctrl_c_in_a_pilot_gives_the_start(monkeypatch):
    def interrupted(*_, **__):
        monkeypatch.undo()
        raise KeyboardInterrupt

    monkeypatch.setattr("torchrisk.solving.screening.Pilot.run", interrupted)
    with pytest.raises(KeyboardInterrupt) as stop:
        tr.solve(tr.games.portfolio())
    solution = stop.value.solution
    assert (solution.status, solution.converged) == ("interrupted", False)
    assert solution.gap["fund1"] == math.inf
