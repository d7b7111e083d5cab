"""A GPU gives the answers of the CPU."""

import pytest
import torch

import torchrisk as tr

pytestmark = pytest.mark.skipif(not torch.cuda.is_available(), reason="there is no GPU")


def under(risk):
    game = tr.games.cournot()
    game["firm1"].risk = risk
    return game


GAMES = {
    "cournot": tr.games.cournot,
    "portfolio": tr.games.portfolio,
    "river_basin": tr.games.river_basin,
    "capacity": tr.games.capacity,
    "entropic": lambda: under(tr.Entropic(5.0)),
    "sum": lambda: under(0.5 * tr.EVaR(0.3) + 0.5 * tr.CVaR(0.2)),
}


def assert_same(found, expected, tol):
    def on_cpu(value):
        return {k: on_cpu(v) for k, v in value.items()} if isinstance(value, dict) else value.cpu()

    torch.testing.assert_close(on_cpu(dict(found)), dict(expected), rtol=tol, atol=tol)


@pytest.mark.parametrize("name", GAMES)
def test_solve(name):
    on_gpu, on_cpu = (tr.solve(GAMES[name](), device=device) for device in ("cuda", "cpu"))
    assert on_gpu.certified
    assert_same(on_gpu.actions, on_cpu.actions, 1e-6)


@pytest.mark.parametrize("learner", [tr.FirstOrder, tr.Optimistic, tr.Streaming, tr.Minibatch])
def test_a_learner(learner):
    on_gpu, on_cpu = (
        tr.learn(tr.games.cournot(), learner(), episodes=200, trials=3, device=device)
        for device in ("cuda", "cpu")
    )
    assert_same(on_gpu.actions, on_cpu.actions, 1e-6)
