import numpy as np
import pytest
import torch

import torchrisk as tr
from tests.helpers import UNIFORM, agent, cournot


def square(x, others, xi):
    return xi * (x * x).sum()


@pytest.mark.parametrize("size", [3, 40])
def test_others(size):
    starts = np.random.default_rng(0).random((size, 2))
    others = tr.Game([agent(square, start) for start in starts]).others("1")
    rivals = np.delete(starts, 1, 0)
    assert len(others) == size - 1
    np.testing.assert_allclose(others.stack(), rivals)
    np.testing.assert_allclose(others.sum(), rivals.sum(0))
    np.testing.assert_allclose(others.mean(), rivals.mean(0))
    np.testing.assert_allclose(others["2"], starts[2])


def test_a_lone_agents_rivals_sum_to_zero():
    assert tr.Game([agent(square)]).others("0").sum() == 0


def test_a_game_is_a_module_and_a_mapping_with_any_names():
    game = tr.Game({"train": agent(square), "a.b": agent(square, [1, 0])})
    assert list(dict(game)) == ["train", "a.b"]
    assert [p.dtype for p in game.parameters()] == [torch.float64] * 2


def test_the_loss_leaves_the_masked_gradient_in_one_action():
    game, xi = cournot(), torch.tensor([0.1, 0.9, 0.5, 0.7, 0.3], dtype=torch.float64)
    loss = tr.TailLoss(game["a"])
    value = loss(game.others("a"), xi)
    value.backward()
    assert value.item() == pytest.approx(1 - 0.5 + 0.1 + 0.8 * 0.5)
    assert game["a"].action.grad == pytest.approx(-0.3 + 0.8)
    assert game["b"].action.grad is None
    torch.testing.assert_close(loss.per_sample_gradients(game.others("a"), xi), xi - 0.3)


@pytest.mark.parametrize(
    ("make", "words"),
    [
        (lambda: agent(square, 2.0), "outside its domain"),
        (lambda: agent(square, [0.5] * 3, tr.Simplex(high=0.2)), "empty"),
        (lambda: agent(square, [0.5] * 3, tr.Box([0, 0], 1)), "shape"),
        (lambda: agent(square, noise=[1, 2]), "noise must be"),
        (lambda: agent(lambda x, o, xi: xi[:, None] * x + xi), "broadcasting"),
        (lambda: agent(lambda x, o, xi: (xi * x).mean()), "do not average"),
        (lambda: agent(lambda x, o, xi: xi * x.detach()), "cut off from autograd"),
        (lambda: agent(lambda x, o, xi: xi * x.item()), "cut off from autograd"),
        (lambda: agent(lambda x, o, xi: torch.rand_like(xi) * x), "randomness"),
        (lambda: agent(lambda x, o, xi: xi * x * o["nobody"]), "no 'nobody'"),
        (lambda: agent(square, noise=tr.Replay([1.0] * 5)), "5 rows"),
        (lambda: tr.Agent(0.5, tr.Box(0, 1), UNIFORM), "must define forward"),
    ],
)
def test_bad_input_names_the_agent_and_the_cause(make, words, tmp_path):
    with pytest.raises(tr.TorchriskError, match=f"agent 'odd'.*{words}"):
        tr.learn(
            tr.Game({"fine": agent(square), "odd": make()}), episodes=10, logdir=tmp_path / "run"
        )
    assert not (tmp_path / "run").exists()
