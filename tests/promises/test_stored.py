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
from tests.promises import objects

HERE = Path(__file__).parent
RELEASES = sorted(HERE.glob("saved-*"))
released = pytest.mark.parametrize("folder", RELEASES, ids=lambda folder: folder.name)


def load(folder, name):
    return torch.load(folder / f"{name}.pt", weights_only=False)


@pytest.mark.parametrize("learner", ["first-order", "streaming", "unbiased", "zeroth-order"])
def test_format_1_opens_and_resumes(learner, tmp_path, no_pictures):
    folder = shutil.copytree(HERE / "format-1" / learner, tmp_path / "run")
    stored, resumed = tr.load_run(folder), tr.resume(folder, episodes=60)
    expected = json.loads((HERE / "format-1/expected.json").read_text())[learner]
    for run, key in ((stored, "stored"), (resumed, "extended to 60")):
        np.testing.assert_allclose(run.actions["firm1"], expected[key], atol=1e-10)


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
            assert found.risk == pytest.approx(before.risk, rel=1e-3, abs=1e-5), name


@released
def test_saved_results_are_whole(folder):
    solution, run = load(folder, "solution"), load(folder, "run")
    assert solution.intervals["box"].shape == (2, 2)
    assert solution.multipliers.shape == (1,)
    assert solution.holdout_gap.keys() == solution.actions.keys()
    assert "Converged" in repr(solution)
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


def test_what_is_saved_now_names_only_paths_that_stay():
    named = set()

    class Reader(pickle.Unpickler):
        def find_class(self, module, name):
            named.add(module)
            return super().find_class(module, name)

    again = [load(folder, "games") for folder in RELEASES]
    Reader(io.BytesIO(pickle.dumps([objects.everything(), again]))).load()
    staying = {"torchrisk", *(f"torchrisk.games.{name}" for name in tr.games.__all__)}
    assert "torchrisk" in named
    assert {module for module in named if module.startswith("torchrisk")} <= staying
