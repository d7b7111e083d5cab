"""Sweeps over learners and seeds."""

import numpy as np
import pytest
import torch

import torchrisk as tr
from tests.helpers import cournot
from torchrisk.runs.events import read_events

pytestmark = pytest.mark.usefixtures("no_pictures")


@pytest.mark.slow
def test_a_sweep_keeps_each_run_and_pools_the_seeds(tmp_path):
    game, learners = tr.games.cournot(), [tr.FirstOrder(), tr.FirstOrder(0.02, window=9)]
    options = {"episodes": 20, "trials": 3, "metrics": {"total": lambda x: sum(x.values())}}
    result = tr.sweep(game, {"learner": learners, "seed": [4, 7]}, logdir=tmp_path, **options)
    runs = [tr.learn(game, one, seed=seed, **options) for one in learners for seed in (4, 7)]
    torch.testing.assert_close(
        [r.curves for r in result.runs], [r.curves for r in runs], rtol=0, atol=0
    )
    assert result.rows[2]["learner"] == "FirstOrder(lr=0.02, window=9)"
    assert result.rows[3]["metric/total"] == runs[3].curves["total"][:, -1].mean()
    folder = result.runs[1].logdir
    assert folder == tmp_path / "FirstOrder,seed=7"
    torch.testing.assert_close(tr.load_run(folder).curves, runs[1].curves)
    assert (
        sum(v.tag == "error/distance" for e in read_events(folder) for v in e.summary.value) == 20
    )
    first, second = (
        torch.cat([r.curves["error/distance"] for r in runs[k : k + 2]]) for k in (0, 2)
    )
    distances, ratios = result.plot().axes[:2]
    assert np.allclose(distances.lines[1].get_ydata(), second.mean(0))
    assert np.allclose(ratios.lines[1].get_ydata(), (second / first).log().mean(0).exp())
    assert len(distances.collections) == 2


@pytest.mark.slow
def test_labels_stay_text_and_inside_the_folder(tmp_path):
    labels = ["../up", "point-1", "$x^$", "A", "a"]
    learners = dict.fromkeys(labels, tr.FirstOrder()) | {
        "A": {"a": tr.Fixed(), "b": tr.Streaming()}
    }
    grid = {"learn.learner": learners}
    result = tr.sweep(
        cournot(), grid, episodes=2, equilibrium={"a": 0, "b": 0}, logdir=tmp_path / "s"
    )
    assert [row["learn.learner"] for row in result.rows] == labels
    assert {run.logdir.parent for run in result.runs} == {tmp_path / "s"}
    assert len({run.logdir.name.lower() for run in result.runs} - {"point-1"}) == 5


def test_a_games_own_seed_comes_first():
    def make(seed=0):
        return cournot(start=0.1 * (1 + seed))

    result = tr.sweep(make, {"seed": [1], "learn.seed": [5], "delay": [0, 3]}, episodes=2)
    assert [(r.start["a"], r.settings["seed"], r.settings["delay"]) for r in result.runs] == [
        (0.2, 5, 0),
        (0.2, 5, 3),
    ]


def test_a_bad_learner_shows_before_any_work(tmp_path):
    with pytest.raises(tr.TorchriskError, match="expected a learner"):
        tr.sweep(
            cournot(), {"learner": [tr.FirstOrder(), "adam"]}, episodes=9, logdir=tmp_path / "s"
        )
    assert not (tmp_path / "s").exists()


def test_each_game_of_a_sweep_has_its_own_equilibrium():
    tables = [tr.Scenarios([0.0]), tr.Scenarios([0.9])]
    result = tr.sweep(lambda noise: cournot(noises=[noise] * 2), {"noise": tables}, episodes=2)
    assert [run.equilibrium["a"] for run in result.runs] == pytest.approx([0.6, 0.3])
    assert str(result).split()[:2] == ["noise", "squared_error"]


def test_an_exact_answer_does_not_hide_a_large_ratio():
    grid = {"learner": [tr.Fixed(), tr.FirstOrder(0.1)]}
    result = tr.sweep(cournot(), grid, episodes=9, equilibrium={"a": 0.5, "b": 0.5})
    assert result.plot().axes[1].lines[1].get_ydata()[-1] > 1e4


def test_the_command_gives_its_options_to_each_learner_of_a_grid(command):
    arguments = "--grid learner=first-order,streaming --lr 0.3 --episodes 2 --logdir out"
    assert command("sweep", "cournot", *arguments.split())[0] == 0
    assert tr.load_run("out/streaming").settings["options"]["lr"] == 0.3
