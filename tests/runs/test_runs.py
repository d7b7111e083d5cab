import errno
import json
import os
import signal
import subprocess
import sys
import time

import numpy as np
import pytest
import torch

import torchrisk as tr
from tests.helpers import agent, assert_same_run, cournot, scalars
from torchrisk.runs import folder as folders


def assert_no_doubled_steps(folder):
    for tag, points in scalars(folder).items():
        steps = [step for step, _ in points]
        assert steps == sorted(set(steps)), tag


@pytest.mark.slow
def test_a_run_loads_back_and_is_never_overwritten(tmp_path):
    game = tr.games.cournot()
    first, second = (
        tr.learn(game, episodes=t, trials=3, gap=True, logdir=tmp_path / "r") for t in (40, 5)
    )
    assert (first.logdir.name, second.logdir.name) == ("r", "r-2")
    loaded = tr.load_run(tmp_path / "r")
    assert_same_run(loaded, first)
    assert (loaded.settings, loaded.gap) == (first.settings, first.gap)
    assert torch.load(tmp_path / "r/checkpoint.pt", weights_only=True)["format"] == 4
    logged = scalars(tmp_path / "r")
    for tag, curve in (first.curves | {"action/firm1": first.trajectory["firm1"]}).items():
        np.testing.assert_allclose([value for _, value in logged[tag]], curve.mean(0), rtol=1e-6)
    assert logged["reference/action/firm1"][0][1] == pytest.approx(4 / 15)
    assert {"costs/firm2", "band/low/action/firm1", "about"} <= logged.keys()


def test_no_files_without_a_logdir(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    assert tr.learn(cournot(), episodes=5, equilibrium="solve").curves["error/distance"].shape == (
        1,
        5,
    )
    assert not list(tmp_path.iterdir())


@pytest.mark.parametrize(
    ("learner", "game", "options"),
    [
        (tr.FirstOrder(), tr.games.cournot, {"sampling": "sobol"}),
        (tr.FirstOrder(window=33), tr.games.portfolio, {}),
        (tr.UnbiasedFirstOrder(0.1), tr.games.cournot, {"dtype": "float32"}),
        (tr.Streaming(samples=3), tr.games.portfolio, {"record_every": 7}),
        (tr.ZerothOrderMomentum(), tr.games.kelly, {}),
    ],
)
@pytest.mark.slow
def test_extending_gives_the_unbroken_run(learner, game, options, tmp_path, no_pictures):
    tr.learn(game(), learner, episodes=9, trials=2, logdir=tmp_path, **options)
    tr.resume(tmp_path, game(), episodes=131)
    resumed = tr.resume(tmp_path, game(), episodes=270)
    assert_same_run(resumed, tr.learn(game(), learner, episodes=270, trials=2, **options))
    assert_no_doubled_steps(tmp_path)


@pytest.mark.slow
def test_signals_at_any_moment(tmp_path, no_pictures):
    line = ["learn", "cournot", "--learner", "streaming", "--episodes", "3000", "--no-gap"]
    line += ["--checkpoint-every", "50", "--logdir", tmp_path]
    for number in (signal.SIGKILL, signal.SIGINT, signal.SIGTERM):
        checkpoint = tmp_path / "checkpoint.pt"
        seen = checkpoint.stat().st_mtime_ns if checkpoint.exists() else 0
        process = subprocess.Popen(
            [sys.executable, "-m", "torchrisk", *line],
            stderr=subprocess.PIPE,
            text=True,
            preexec_fn=lambda: signal.signal(signal.SIGINT, signal.SIG_DFL),
        )
        while process.poll() is None and not any(
            entry.name == checkpoint.name and _changed(entry, seen) for entry in tmp_path.iterdir()
        ):
            time.sleep(0.005)
        process.send_signal(number)
        errors = process.communicate(timeout=60)[1]
        assert process.returncode in (-number, 128 + number), errors
        assert number == signal.SIGKILL or ("resume" in errors and "Traceback" not in errors)
        assert 0 < tr.load_run(tmp_path).steps[-1] < 3000
        line = ["resume", tmp_path]
    unbroken = tr.learn(tr.games.cournot(), tr.Streaming(), episodes=3000, trials=5)
    assert_same_run(tr.resume(tmp_path), unbroken)
    assert_no_doubled_steps(tmp_path)


def _changed(path, seen):
    try:
        return path.stat().st_mtime_ns > seen
    except FileNotFoundError:  # between the two renames
        return False


@pytest.mark.parametrize("damage", ["cut", "flipped", "code"])
def test_a_damaged_checkpoint_costs_nothing(damage, tmp_path, no_pictures):
    game, path = cournot(), tmp_path / "checkpoint.pt"
    run = tr.learn(game, episodes=200, checkpoint_every=150, logdir=tmp_path)
    content = bytearray(path.read_bytes())
    content[len(content) // 2] ^= 1
    path.write_bytes(content[:100] if damage == "cut" else content)
    if damage == "code":
        torch.save({"format": 1, "record": print, "state": {}}, path)
    with pytest.raises(tr.TorchriskError, match="damaged.*checkpoint.previous.pt"):
        tr.resume(tmp_path, game)
    path.unlink()
    assert_same_run(tr.resume(tmp_path, game), run)
    assert_no_doubled_steps(tmp_path)


def test_a_killed_extension_loads_as_far_as_it_got(tmp_path, monkeypatch, no_pictures):
    game = cournot()
    tr.learn(game, episodes=40, logdir=tmp_path)
    # A process that is killed has written its checkpoints, and no results.
    monkeypatch.setattr("torchrisk.runs.checkpoints.Checkpoints.close", lambda *_: None)
    tr.resume(tmp_path, game, episodes=100, checkpoint_every=30)
    run = tr.load_run(tmp_path)
    assert (run.steps[-1], run.settled) == (90, False)
    assert torch.equal(run.actions["a"], tr.learn(game, episodes=90).actions["a"])
    (tmp_path / "checkpoint.pt").write_bytes(b"damaged")
    assert tr.load_run(tmp_path).steps[-1] == 40


def test_a_full_disk_costs_nothing(tmp_path, monkeypatch, no_pictures):
    def fill_up(t):
        if t == 25 and full:
            monkeypatch.setattr(os, "fsync", refuse)
        return 0.1

    def refuse(_):
        raise OSError(errno.ENOSPC, "No space left on device")

    game, learner, full, fsync = cournot(), tr.FirstOrder(fill_up), True, os.fsync
    with pytest.raises(tr.TorchriskError, match="cannot write.*No space"):
        tr.learn(game, learner, episodes=50, checkpoint_every=10, logdir=tmp_path)
    assert tr.load_run(tmp_path).steps[-1] == 20
    full = False
    monkeypatch.setattr(os, "fsync", fsync)
    with pytest.raises(tr.TorchriskError, match="code of your own"):
        tr.resume(tmp_path, game)
    assert_same_run(tr.resume(tmp_path, game, learner), tr.learn(game, learner, episodes=50))


def test_a_nan_names_the_episode_and_keeps_what_was_logged(tmp_path):
    rows = np.where(np.arange(50) == 22, np.nan, 0.5)
    game = cournot(noises=(tr.Replay(np.ones(50)), tr.Replay(rows)))
    with pytest.raises(tr.TorchriskError, match="agent 'b'.*cost is NaN.*episode 23"):
        tr.learn(game, episodes=50, logdir=tmp_path)
    assert tr.load_run(tmp_path).steps[-1] == scalars(tmp_path)["action/a"][-1][0] == 22


def test_resume_refuses_what_would_change_the_result(tmp_path, no_pictures):
    tr.learn(cournot(), episodes=10, logdir=tmp_path)
    changed = {"cost": cournot(1.001), "start": cournot(start=0.4), "domain": cournot(high=2)}
    changed |= {"estimator": cournot(estimator="mask"), "agents": tr.games.cournot()}
    for words, game in changed.items():
        with pytest.raises(tr.TorchriskError, match=f"{words}.*changed"):
            tr.resume(tmp_path, game)
    with pytest.raises(tr.TorchriskError, match="10 episodes already"):
        tr.resume(tmp_path, cournot(), episodes=5)
    with folders.locked(tmp_path), pytest.raises(tr.TorchriskError, match="another process"):
        tr.resume(tmp_path, cournot())
    (tmp_path / "run.json").write_text(json.dumps({"format": 5}))
    with pytest.raises(tr.TorchriskError, match="upgrade"):
        tr.load_run(tmp_path)


@pytest.mark.slow
def test_logging_is_bounded(tmp_path):
    wide = tr.games.cournot(firms=200, markets=30)
    tr.learn(wide, episodes=3, trials=2, logdir=tmp_path / "wide")
    assert len(scalars(tmp_path / "wide")) < 300
    tr.learn(cournot(), tr.FirstOrder(0.1, window=5), episodes=4200, logdir=tmp_path / "long")
    steps = [step for step, _ in scalars(tmp_path / "long")["action/a"]]
    assert (len(steps) <= 1025, steps[-1]) == (True, 4200)


def test_names_stay_text(tmp_path):
    names = ["=1+1", "../up", "$\\frac$ <b>|", "_日本\n"]
    game = tr.Game({name: agent(lambda x, o, xi: (x - xi) ** 2) for name in names})
    tr.learn(game, episodes=5, logdir=tmp_path / "run")
    assert list(tr.load_run(tmp_path / "run").actions) == names
    assert {f"action/{name}" for name in names} <= scalars(tmp_path / "run").keys()
    assert "\n'=1+1," in (tmp_path / "run/actions.csv").read_text(encoding="utf-8")
    assert [path.name for path in tmp_path.iterdir()] == ["run"]


def test_an_open_tensorboard_follows_a_resumed_run(tmp_path, no_pictures):
    from tensorboard.backend.event_processing.plugin_event_accumulator import EventAccumulator

    tr.learn(cournot(), episodes=5, logdir=tmp_path)
    board = EventAccumulator(str(tmp_path), {"tensors": 0}).Reload()
    for episodes in (9, 14):
        tr.resume(tmp_path, cournot(), episodes=episodes)
        steps = [point.step for point in board.Reload().Tensors("action/a")]
        assert steps == list(range(1, episodes + 1))
