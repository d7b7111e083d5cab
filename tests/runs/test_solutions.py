"""A solution's folder."""

import csv
import json
import os
import pickle
from pathlib import Path

import pytest
import torch

import torchrisk as tr
from tests.helpers import agent, scalars


def assert_same_solution(a, b):
    assert (str(a), a.logdir, a.status) == (str(b), b.logdir, b.status)
    assert (a.convexity, a._shapes) == (b.convexity, b._shapes)
    assert a.to_frame(by="scenario").equals(b.to_frame(by="scenario"))
    texts = {"message", "status", "convexity", "logdir", "_agents", "_labels"}
    for key in vars(a).keys() - texts - {"_shapes", "_scenarios"}:
        torch.testing.assert_close(getattr(a, key), getattr(b, key), rtol=0, atol=0)


@pytest.mark.slow
def test_the_folder_opens_whole(tmp_path):
    table = tr.Scenarios(torch.randn(60, 2, generator=torch.manual_seed(0)), columns=["=A1", "B"])
    game = tr.games.portfolio(table, turnover=0.1)
    game = tr.Game(
        dict(game), lambda x: x["fund1"][0] - 0.5, equalities=lambda x: x["fund2"][0] - 0.5
    )
    solution = tr.solve(game, bootstrap=2, holdout=table, logdir=tmp_path)
    assert_same_solution(tr.load_solution(tmp_path), solution)
    assert tr.solve(game, start=tr.load_solution(tmp_path)).certified
    with (tmp_path / "actions.csv").open() as file:
        first, *rest = csv.DictReader(file)
    assert (first["entry"], len(rest), list(first)[2:]) == ("'=A1", 5, ["value", "low", "high"])
    assert float(first["value"]) == solution.actions["fund1"][0]
    assert (tmp_path / "solution.png").stat().st_size > 10_000
    assert json.loads((tmp_path / "solve.json").read_text())["settings"]["bootstrap"] == 2
    steps, gaps = zip(*scalars(tmp_path)["gap/relative"], strict=True)
    assert steps == tuple(range(len(steps)))
    assert gaps[0] > 1e-3
    assert gaps[-1] == pytest.approx(max(solution.gap[n] / solution.scale[n] for n in game))
    torch.save(solution, tmp_path / "mine.pt")
    with torch.serialization.safe_globals([tr.Solution]):
        assert_same_solution(torch.load(tmp_path / "mine.pt", weights_only=True), solution)


@pytest.mark.slow
def test_the_command_never_writes_over_results(command):
    for folder in ("out", str(Path("out-2").absolute())):
        assert (
            json.loads(command("solve", "routing", "--logdir", "out", "--json")[1])["logdir"]
            == folder
        )
    command("solve", "routing")
    assert sorted(os.listdir()) == ["out", "out-2"]
    with pytest.raises(tr.TorchriskError, match="load_solution opens"):
        tr.load_run("out")


def test_a_refused_game_leaves_no_folder(tmp_path):
    with pytest.raises(tr.TorchriskError, match="NaN"):
        tr.solve(tr.Game([agent(lambda x, _, xi: xi / 0 * x)]), logdir=tmp_path / "out")
    assert not (tmp_path / "out").exists()


def test_a_full_disk_loses_no_solution_and_leaves_no_half(tmp_path, monkeypatch):
    def refuse(path, target, replace=Path.replace):
        if target.name == "solution.pt":
            raise OSError(28, "No space left on device")
        return replace(path, target)

    monkeypatch.setattr(Path, "replace", refuse)
    with pytest.raises(tr.TorchriskError, match="No space") as caught:
        tr.solve(tr.games.river_basin(), logdir=tmp_path)
    assert caught.value.solution.certified
    with pytest.raises(tr.TorchriskError, match="has not finished"):
        tr.load_solution(tmp_path)


@pytest.mark.slow
def test_an_interrupt_keeps_the_best_point(tmp_path, monkeypatch):
    from torchrisk.runs.solution_folder import SolutionFolder

    def hear(self, gap, hear=SolutionFolder.hear):
        hear(self, gap)
        if gap < 1e-2:
            raise KeyboardInterrupt

    monkeypatch.setattr(SolutionFolder, "hear", hear)
    with pytest.raises(KeyboardInterrupt):
        tr.solve(tr.games.river_basin(), logdir=tmp_path)
    assert tr.load_solution(tmp_path).message.startswith("Stopped")


class Trap:
    def __reduce__(self):
        return os.mkdir, ("sprung",)


@pytest.mark.parametrize(
    ("content", "words"),
    [
        ({"format": 2, "solution": Trap()}, "damaged"),
        ({"format": 2, "solution": {"actions": {}}}, "damaged"),
        ({"format": 99, "solution": {}}, "upgrade"),
    ],
)
def test_what_is_not_a_solution_is_refused(content, words, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    torch.save(content, "solution.pt", pickle_module=pickle)
    with pytest.raises(tr.TorchriskError, match=words):
        tr.load_solution(".")
    assert os.listdir() == ["solution.pt"]
