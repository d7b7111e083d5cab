"""Ranks that divide a population give the results of one process."""

import os

import numpy as np
import pytest
import torch

import torchrisk as tr
from tests.helpers import UNIFORM
from tests.learning.test_own_learner import Shaken
from tests.learning.test_team import launch

SIZE = 9000  # three chunks


class Seller(tr.Agent):
    wish = 1.0

    def forward(self, x, others, xi):
        return (x - self.wish + 0.5 * others.mean() - xi) ** 2


class Capped(Seller):
    def subject_to(self, x, others, xi):
        return x - 1.2 * xi.mean()


def sellers(kind=Seller, noise=UNIFORM, risk=None, **options):
    def one():
        return kind(0.5, tr.Box(0, 3), noise, risk or tr.CVaR(0.5))

    vary = {"wish": np.linspace(0, 2, SIZE)}
    return tr.Game({"lone": one(), "all": tr.Population(one(), SIZE, vary)}, **options)


def cases():
    reacting = tr.Process(UNIFORM, lambda xi, t, actions: xi + actions["all"].mean() / 4)
    cap = {"constraints": lambda actions: actions["all"].mean() - 0.7}
    mixed = {"lone": tr.FirstOrder(), "all": tr.TwoPoint(samples=2)}
    return {
        "streaming": (sellers(risk=tr.CVaR(0.1), **cap), tr.Streaming(samples=32), {}),
        "limits": (sellers(Capped), tr.Optimistic(), {"episodes": 32}),
        "entropic": (sellers(risk=tr.Entropic(1)), tr.Minibatch("Adam(lr=0.1)", samples=64), {}),
        "values": (sellers(), tr.ZerothOrderMomentum(), {}),
        "own": (sellers(noise=reacting), Shaken(), {"awake": 0.7, "delay": 2}),
        "mixed": (sellers(), mixed, {}),
    }


def on_each_rank():
    found, rank = {}, int(os.environ["RANK"])
    torch.set_num_threads(1)
    for name, (game, learner, options) in cases().items():
        episodes = options.get("episodes", 9)
        tr.resume(name, game, learner, episodes=6)
        run = tr.learn(game, learner, **options | {"episodes": episodes})
        found[name] = run.trajectory, run.curves, run.message

    class Failing(tr.Learner):
        def step(self, me, state, t):
            return {"x": state["x"] + 9 * (t == 2 and rank == 1)}

    with pytest.raises(tr.TorchriskError, match=r"outside its domain.*episode 2"):
        tr.learn(sellers(), Failing(), episodes=4)
    torch.save(found, f"rank{rank}.pt")


@pytest.mark.slow
@pytest.mark.usefixtures("no_pictures")
def test_ranks_divide_a_population(tmp_path):
    for name, (game, learner, options) in cases().items():
        tr.learn(game, learner, logdir=tmp_path / name, **options | {"episodes": 5})
    script = "import torchrisk.runs.job as job; job.Job._finish = lambda *args: None\n"
    script += "from tests.learning.test_division import on_each_rank; on_each_rank()"
    ranks, errors = launch(script, tmp_path)
    assert not any(rank.returncode for rank in ranks), errors
    found = [torch.load(tmp_path / f"rank{rank}.pt") for rank in range(2)]
    for name, (game, learner, options) in cases().items():
        alone = tr.learn(game, learner, **{"episodes": 9} | options)
        resumed = tr.resume(tmp_path / name, game, learner, episodes=int(alone.steps[-1]))
        results = [(resumed.trajectory, resumed.curves, resumed.message), *(r[name] for r in found)]
        for trajectory, curves, message in results:
            wanted = alone.trajectory, alone.curves
            torch.testing.assert_close((trajectory, curves), wanted, rtol=1e-9, atol=1e-10)
            assert message == alone.message
