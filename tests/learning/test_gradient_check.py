import warnings

import pytest
import torch
from torch.distributions import Uniform

import torchrisk as tr
from tests.helpers import agent, limited, network, private_costs


def auction(wins, start):
    def cost(w, others, v):
        return (w - 1) * v[:, 0] * wins(w * v[:, 0] - others.sum() * v[:, 1])

    values = Uniform(torch.zeros(2), torch.ones(2))
    return tr.Game([agent(cost, start, noise=values, risk=1) for _ in range(2)])


@pytest.mark.parametrize("start", [0.0, 0.5])
def test_a_jump_is_never_settled(start, tmp_path, no_pictures):
    with pytest.warns(RuntimeWarning, match="cost of agent '0' jumps") as told:
        run = tr.learn(auction(lambda lead: lead > 0, start), episodes=64, logdir=tmp_path)
    assert len(told) == 1 and not run.settled and tr.load_run(tmp_path).message == run.message


@pytest.mark.parametrize(
    ("cost", "noise"),
    [
        (lambda x, o, xi: x * x - x.detach() * xi, Uniform(0.0, 1.0)),
        (lambda x, o, xi: 100 + x * x - x.item(), None),
    ],
)
def test_a_hidden_term(cost, noise):
    with pytest.warns(RuntimeWarning, match="autograd does not see"):
        assert not tr.learn(tr.Game([agent(cost, noise=noise)]), episodes=40).settled


def test_a_limit_that_jumps_and_live():
    game = tr.Game([limited(lambda x, o, xi: -x, lambda x, o, xi: x.round() - 3 + 0 * x)])
    with pytest.warns(RuntimeWarning, match="a limit of agent '0' jumps"):
        tr.Live(game).observe(None)


SOUND = {
    "a steep sigmoid": lambda: auction(lambda lead: (lead * 1e3).sigmoid(), 0.5),
    "a ReLU network": lambda: private_costs(lambda: network(32, torch.nn.ReLU)),
    "a root at its bound": lambda: tr.Game([agent(lambda x, o, xi: x - (x * (1 + xi)).sqrt())]),
    "float32 inside": lambda: tr.Game([agent(lambda x, o, xi: (1e4 + (x - xi) ** 2).float())]),
    "waves": lambda: tr.Game([agent(lambda x, o, xi: (300 * x + xi).sin().abs())]),
    **{name: getattr(tr.games, name) for name in ("kelly", "wind", "routing", "portfolio")},
}


@pytest.mark.parametrize("name", SOUND)
def test_no_false_alarm(name):
    with warnings.catch_warnings():
        warnings.simplefilter("error", RuntimeWarning)
        assert "too few" in tr.learn(SOUND[name](), episodes=3).message
