"""Two Gloo ranks on loopback."""

import os
import socket
import subprocess
import sys

import pytest
import torch

import torchrisk as tr
from tests.helpers import ROOT, private_costs
from tests.learning.test_own_learner import Shaken
from tests.noise.test_process import changing
from torchrisk.learning.team import Team

MIXED, LATE = {"a": tr.Streaming(), "b": tr.TwoPoint()}, {"trials": 3, "delay": 2, "awake": 0.7}
SCRIPT = """
import datetime, os, time, torch, torchrisk as tr
game, rank = tr.games.cournot(), os.environ["RANK"]
run = tr.learn(game, episodes=50, trials=3, logdir="run")
longer = tr.resume("run", game, episodes=80)
lone = tr.learn(game, tr.Streaming(), episodes=50)
rows = tr.sweep(game, {"lr": [0.1, 0.2, 0.3]}, episodes=20, logdir="sweep").rows
torch.save([run.trajectory, longer.trajectory, lone.trajectory, rows], f"rank{rank}.pt")
from tests.helpers import private_costs
nets, adam = private_costs(alpha=0.5), tr.Minibatch("Adam(lr=0.01)")
tr.learn(nets, adam, episodes=5, trials=3, logdir="nets")
torch.save(tr.resume("nets", nets, episodes=9).actions, f"nets{rank}.pt")
from tests.learning.test_own_learner import Shaken
tr.learn(game, Shaken(), episodes=5, trials=3, logdir="own")
torch.save(tr.resume("own", game, Shaken(), episodes=9).actions, f"own{rank}.pt")
from tests.learning.test_team import LATE, MIXED, changing
tr.learn(changing(0.5), MIXED, episodes=5, logdir="mixed", **LATE)
torch.save(tr.resume("mixed", changing(0.5), episodes=9).actions, f"mixed{rank}.pt")
torch.distributed.distributed_c10d._set_pg_timeout(datetime.timedelta(seconds=0.2))
tr.learn(game, tr.FirstOrder(lambda t: time.sleep(int(rank)) or 0.1), episodes=1, trials=2)
open(f"waited{rank}", "w")
dying = tr.FirstOrder(lambda t: os._exit(9) if (rank, t) == ("1", 30) else 0.1)
tr.learn(game, dying, episodes=99, trials=2)
"""


def launch(script, tmp_path, count=2):
    with socket.socket() as free:
        free.bind(("127.0.0.1", 0))
        port = str(free.getsockname()[1])
    shared = os.environ | {
        "MASTER_ADDR": "127.0.0.1",
        "MASTER_PORT": port,
        "WORLD_SIZE": str(count),
    }
    shared["PYTHONPATH"] = str(ROOT)
    options = {"cwd": tmp_path, "stderr": subprocess.PIPE, "text": True}
    ranks = [
        subprocess.Popen([sys.executable, "-c", script], env=shared | {"RANK": r}, **options)
        for r in map(str, range(count))
    ]
    try:
        errors = [rank.communicate(timeout=200)[1] for rank in ranks]
    finally:
        for rank in ranks:
            rank.kill()
    return ranks, errors


@pytest.mark.slow
def test_ranks_give_the_results_of_one_process_and_notice_a_death(tmp_path):
    ranks, errors = launch(SCRIPT, tmp_path)
    assert "lost contact" in errors[0], errors
    assert (tmp_path / "waited0").exists()
    assert all(rank.returncode for rank in ranks)

    game = tr.games.cournot()
    alone = [tr.learn(game, episodes=t, trials=3).trajectory for t in (50, 80)]
    alone += [tr.learn(game, tr.Streaming(), episodes=50).trajectory]
    alone += [tr.sweep(game, {"lr": [0.1, 0.2, 0.3]}, episodes=20).rows]
    own = tr.learn(game, Shaken(), episodes=9, trials=3).actions
    mixed = tr.learn(changing(0.5), MIXED, episodes=9, **LATE).actions
    for rank in "01":
        torch.testing.assert_close(torch.load(tmp_path / f"mixed{rank}.pt"), mixed)
        torch.testing.assert_close(torch.load(tmp_path / f"own{rank}.pt"), own)
        torch.testing.assert_close(
            torch.load(tmp_path / f"rank{rank}.pt"), alone, rtol=0, atol=1e-13
        )
    torch.testing.assert_close(
        tr.load_run(tmp_path / "run").trajectory, alone[1], rtol=0, atol=1e-13
    )
    assert sorted(p.name for p in tmp_path.iterdir() if p.is_dir()) == [
        "mixed",
        "nets",
        "own",
        "run",
        "sweep",
    ]
    nets = tr.learn(private_costs(alpha=0.5), tr.Minibatch("Adam(lr=0.01)"), episodes=9, trials=3)
    torch.testing.assert_close(torch.load(tmp_path / "nets1.pt"), nets.actions, rtol=0, atol=1e-12)


@pytest.mark.parametrize(("rank", "drawn"), [(0, True), (1, False)])
def test_only_the_first_rank_draws_a_sweeps_bar(rank, drawn, monkeypatch, capsys):
    monkeypatch.setattr(Team, "current", lambda: Team(rank, 2))
    monkeypatch.setattr(Team, "gather", lambda self, work: [work()])
    monkeypatch.setattr(sys.stderr, "isatty", lambda: True)
    tr.sweep(tr.games.river_basin(), {"alpha": [0.5, 1]})
    assert ("points" in capsys.readouterr().err) == drawn
