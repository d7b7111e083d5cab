"""What users stored with a release opens whole."""

import io
import json
import pickle
import shutil
from pathlib import Path

import numpy as np
import pytest
import torch

import torchrisk as tr
from tests.helpers import assert_same_run, flat
from tests.promises import folders, objects
from torchrisk.pickles import RESULTS

HERE = Path(__file__).parent
RELEASES = sorted(HERE.glob("saved-*"))
released = pytest.mark.parametrize("folder", RELEASES, ids=lambda folder: folder.name)


def load(folder, name):
    return torch.load(folder / f"{name}.pt", weights_only=False)


@pytest.mark.parametrize(
    "stored", sorted(HERE.glob("format-*/*/run.json")), ids=lambda path: "/".join(path.parts[-3:-1])
)
def test_a_stored_run_opens_and_resumes(stored, tmp_path, no_pictures):
    folder = shutil.copytree(stored.parent, tmp_path / "run")
    expected = json.loads((stored.parents[1] / "expected.json").read_text())[stored.parent.name]
    (_, before), (key, after) = expected.items()
    episodes, run = int(key.removeprefix("extended to ")), tr.load_run(folder)
    np.testing.assert_allclose(folders.first_action(run), before, atol=1e-10)
    has_source = json.loads(stored.read_text())["source"] is not None
    game = None if has_source else folders.RUNS[stored.parent.name][0]()
    for stop in (episodes - 7, episodes):  # a folder keeps its rule, however often it is resumed
        run = tr.resume(folder, game, episodes=stop)
    np.testing.assert_allclose(folders.first_action(run), after, atol=1e-9)


def test_a_stored_solution_opens():
    solution = tr.load_solution(HERE / "format-2/solution")
    assert solution.certified
    assert solution.to_frame().loc["fund1", "asset1"] == pytest.approx(1 / 6 + 0.1)
    assert (solution.status, solution.iterations, solution.ray) == ("solved", None, None)
    assert solution.convexity == dict.fromkeys(solution.actions, "tested")
    assert solution.intervals["fund2"].shape == (2, 6)
    assert solution.own_multipliers.keys() == solution.holdout_gap.keys()
    assert len(solution.plot().axes) == 3


def test_a_stored_solution_keeps_why_it_stopped():
    solution = tr.load_solution(HERE / "format-3/unbounded")
    assert solution.status == "unbounded"
    assert solution.iterations > 0
    assert solution.ray["trader"].tolist() == [1, 1]


def test_a_stored_solution_keeps_its_scenarios_and_keys():
    solution = tr.load_solution(HERE / "format-4/solution")
    sold, price = solution.actions["firms"]["sold"], solution.actions["price"]
    np.testing.assert_allclose(sold.sum(0)[:3], 2 + 4 * np.array([0.1, 0.4, 0.9]), 1e-6)
    assert price[3] == 20  # the cap, at which demand is shed
    assert solution.convexity["firms"] == "proved"
    np.testing.assert_allclose(solution.weights["firms"].sum(1), 1)
    risks = (solution.weights["firms"] * solution.costs["firms"]).sum(1)
    np.testing.assert_allclose(risks, solution.risk["firms"], 1e-6)
    np.testing.assert_allclose(solution.dual("balance", "firms"), price - sold, atol=1e-6)
    assert len(solution.to_frame(by="scenario")) == 4


@pytest.mark.slow
@released
def test_saved_games_solve_to_their_saved_solutions(folder):
    solutions = load(folder, "solutions")
    for name, game in load(folder, "games").items():
        found, before = tr.solve(game, samples=64), solutions[name]
        assert type(before) is tr.Solution
        assert found.certified or not before.certified
        if name == "line_of_equilibria":  # any of them will do
            assert max(tr.nash_gap(game, before.actions, samples=64).values()) < 1e-6
        else:
            for agent, risk in before.risk.items():
                floor = 1e-5 * max(1, np.max(np.asarray(before.scale[agent])))
                np.testing.assert_allclose(found.risk[agent], risk, 1e-3, floor, err_msg=name)


@released
def test_saved_results_are_whole(folder):
    solution, run = load(folder, "solution"), load(folder, "run")
    assert solution.intervals["box"].shape == (2, 2)
    assert solution.multipliers.shape == (1,)
    assert solution.holdout_gap.keys() == solution.actions.keys()
    assert "Converged" in repr(solution)
    for result, name in ((solution, "budget"), (run, "firm2")):
        assert name in str(result) and name in result.to_frame().index and result.plot().axes
    again = tr.learn(load(folder, "games")["cournot"], episodes=5, trials=2)
    np.testing.assert_allclose(flat(run.trajectory), flat(again.trajectory), atol=1e-12)
    assert (run.curves.keys(), run.gap.keys()) == (again.curves.keys(), again.actions.keys())


@released
def test_saved_results_load_without_running_code(folder):
    with torch.serialization.safe_globals([tr.Solution, tr.Run]):
        assert torch.load(folder / "solution.pt", weights_only=True).converged
        assert len(torch.load(folder / "run.pt", weights_only=True).steps) == 5


@released
def test_saved_parts_work(folder):
    parts, game = load(folder, "parts"), tr.games.cournot()
    learners = [tr.FirstOrder(window=9), tr.UnbiasedFirstOrder(0.1), tr.Streaming(samples=2)]
    assert parts["learners"] == [*learners, tr.ZerothOrderMomentum(beta=0.25)]
    assert_same_run(
        *(tr.learn(game, each[0], episodes=3) for each in (parts["learners"], learners))
    )
    assert parts["live"].observe(0.5) == tr.Live(game).observe(0.5)
    parts["loss"](game.others("firm1"), [0.5]).backward()
    parts["optimizer"].step()
    assert parts["loss"].agent.action.item() == pytest.approx(0.5 - 0.25 * 0.2)
    assert parts["report"].convexity.passed
    assert parts["sweep"].best("action/firm1")["alpha"] == 0.5
    assert isinstance(parts["error"], tr.TorchriskError)


def test_saved_prices_go_on():
    folder = HERE / "saved-6272fa9"
    saved = load(folder, "parts")["priced"]
    fresh = tr.Live(tr.games.river_basin(), tr.Optimistic(window=9))
    for _ in range(30):
        assert saved.observe(None) == fresh.observe(None)
    assert torch.equal(saved.multipliers, fresh.multipliers)
    before, found = load(folder, "solutions")["market"], tr.solve(objects.market())
    np.testing.assert_allclose(before.prices, found.prices, rtol=1e-3)


def test_saved_populations_rules_and_recourse_are_whole():
    folder = HERE / "saved-0.3.0"
    games, solutions = load(folder, "games"), load(folder, "solutions")
    assert games["graph"]["many"].vary["wish"].tolist() == [1, 2, 3]
    assert games["graph"].graph.to_dense().sum() == 4
    assert solutions["graph"].gap["many"].shape == (3,)
    assert solutions["graph"].actions["many"][2] == pytest.approx(2)
    solutions["rule"].copy_to(games["rule"])
    assert games["rule"]["0"].action["rule"].weight.item() != 1
    assert all(len(solutions[name].to_frame()) for name in ("graph", "rule", "fleet", "capacity"))
    assert load(folder, "parts")["minibatch"] == tr.Minibatch(samples=8)


def test_saved_measures_learners_and_live_states_are_whole():
    folder = HERE / "saved-0.4.0"
    games, parts = load(folder, "games"), load(folder, "parts")
    costs = torch.tensor([3.0, 1, 2], dtype=torch.float64)
    for name, agent in objects.under_each_measure().items():
        assert games["measures"][name].risk(costs) == agent.risk(costs)
    assert parts["by agent"] == {"firm1": tr.TwoPoint(samples=4), "firm2": tr.Fixed()}
    assert parts["equilibria"].message.startswith("Found 1 certified equilibrium")
    assert parts["equilibria"][0].certified
    live = tr.Live(tr.games.cournot())
    live.load_state_dict(torch.load(folder / "state-dicts.pt", weights_only=True)["live"])
    assert live.observe(0.7) == objects.after_three_samples().observe(0.7)


@released
def test_state_dicts(folder):
    stored = torch.load(folder / "state-dicts.pt", weights_only=True)
    game = objects.own_game()
    game["ball"].action.data.zero_()
    game.load_state_dict(stored["game"])
    assert game["ball"].action.tolist() == [0.2, 0.1]
    optimizer = tr.ProjectedSGD(tr.games.cournot().param_groups(), lr=1)
    optimizer.load_state_dict(stored["optimizer"])
    assert optimizer.param_groups[1]["lr"] == 0.25


@pytest.mark.slow
def test_what_is_saved_now_names_only_the_modules_of_public_classes():
    named = set()

    class Reader(pickle.Unpickler):
        def find_class(self, module, name):
            named.add(module)
            return super().find_class(module, name)

    again = [load(folder, "games") for folder in RELEASES]
    Reader(io.BytesIO(pickle.dumps([objects.everything(), again]))).load()
    public = [getattr(tr, name) for name in [*tr.__all__, *RESULTS]]
    staying = {kind.__module__ for kind in public if isinstance(kind, type)}
    staying |= {f"torchrisk.games.{name}" for name in tr.games.__all__}
    staying.add("torchrisk.actions.parts")  # its class holds an action with named parts
    staying.add("torchrisk.solving.report.comparison")  # and its class what `equilibria` returns
    assert tr.Solution.__module__ in named
    assert {module for module in named if module.startswith("torchrisk")} <= staying
