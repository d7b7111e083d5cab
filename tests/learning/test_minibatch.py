import copy

import numpy as np
import pytest
import torch
from torch import optim
from torch.optim import lr_scheduler

import torchrisk as tr
from tests.helpers import UNIFORM, agent, assert_same_run, cournot, flat, network, private_costs


class Counting(optim.Optimizer):
    """A user's own, which keeps Python numbers and a list."""

    def __init__(self, parameters):
        super().__init__(parameters, {"lr": 0.05, "count": 0})

    def step(self, closure=None):
        for group in self.param_groups:
            group["count"] += 1
            for p in group["params"]:
                past = self.state[p].setdefault("past", [0 * p.grad, 0 * p.grad])
                past[group["count"] % 2] = p.grad.clone()
                p.data -= group["lr"] * sum(past) / group["count"] ** 0.5


def scheduled(make, scheduler, **options):
    return lambda parameters: (made := make(parameters), scheduler(made, **options))


OPTIMIZERS = {
    "by shape": lambda ps: optim.AdamW(
        [{"params": [p], "weight_decay": 0.3 * (p.ndim > 1)} for p in ps], 0.01
    ),
    "one cycle": scheduled(optim.SGD, lr_scheduler.OneCycleLR, max_lr=0.2, total_steps=13),
    "plateau": scheduled(optim.RMSprop, lr_scheduler.ReduceLROnPlateau, patience=0),
    "NAdam": optim.NAdam,
    "Adafactor": optim.Adafactor,
    "Adagrad": optim.Adagrad,
    "its own": Counting,
}


def fitter(noise, bound=0.7):
    cost = lambda rule, o, xi: (rule(xi[:, None])[:, 0] - xi) ** 2  # noqa: E731
    return tr.Game([agent(cost, network(3).double(), tr.Box(-bound, bound), noise, 1)])


@pytest.mark.filterwarnings("ignore:The optimizer's weight_decay")
@pytest.mark.parametrize("name", OPTIMIZERS)
def test_it_is_the_plain_loop(name):
    bound = 9 if name in ("Adafactor", "its own") else 0.7  # on a bound, those get a normal
    rows = torch.rand(12, 8, dtype=torch.float64, generator=torch.Generator().manual_seed(0))
    game = fitter(tr.Replay(rows.flatten()), bound)
    run = tr.learn(game, tr.Minibatch(OPTIMIZERS[name], samples=8), episodes=12, trials=2)
    net = copy.deepcopy(game["0"].action)
    made = OPTIMIZERS[name](list(net.parameters()))
    optimizer, scheduler = made if isinstance(made, tuple) else (made, None)
    for batch in [None, *rows]:
        if batch is not None:
            optimizer.zero_grad()
            (loss := ((net(batch[:, None])[:, 0] - batch) ** 2).mean()).backward()
            optimizer.step()
            if scheduler:
                scheduler.step(*[loss.item()] * (name == "plateau"))
        for p in net.parameters():
            p.data.clamp_(-bound, bound)
    for key, p in net.named_parameters():
        torch.testing.assert_close(run.actions["0"][key][1], p.detach())


@pytest.mark.parametrize("name", [None, "one cycle", "plateau", "NAdam", "its own"])
@pytest.mark.slow
def test_resuming_is_exact(name, tmp_path, no_pictures):
    game, learner = (
        private_costs(lambda: network(2), 0.3),
        tr.Minibatch(OPTIMIZERS.get(name), samples=64),
    )
    whole = tr.learn(game, learner, episodes=12, trials=2)
    tr.learn(game, learner, episodes=5, trials=2, logdir=tmp_path)
    assert_same_run(tr.resume(tmp_path, game, learner, episodes=12), whole)


def test_another_optimizer_cannot_resume(tmp_path, no_pictures):
    tr.learn(cournot(), tr.Minibatch(optim.Adam), episodes=2, logdir=tmp_path)
    with pytest.raises(tr.TorchriskError, match="began with Adam"):
        tr.resume(tmp_path, cournot(), tr.Minibatch(optim.SGD), episodes=3)


def test_a_failed_observation_leaves_the_optimizer_as_it_was():
    def live():
        game = tr.Game([agent(lambda x, o, xi: (x - xi.sqrt()) ** 2, noise=None, risk=1)])
        return tr.Live(game, tr.Minibatch("Adam(lr=0.1)", samples=1))

    plain, disturbed = live(), live()
    for k, xi in enumerate([0.1, 0.9, 0.3]):
        if k:
            with pytest.raises(tr.TorchriskError, match="NaN"):
                disturbed.observe(-1.0)
        assert plain.observe(xi) == disturbed.observe(xi)


def test_a_small_batch_has_no_bias():
    """The worst 5 % of a uniform have the mean 0.975, and the worst of 4 draws has 0.8."""
    game = tr.Game([agent(lambda x, o, xi: x * x / 2 + (xi - 1.5) * x, risk=0.05)])
    run = tr.learn(game, tr.Minibatch(samples=4), episodes=600, trials=8)
    assert run.actions["0"].mean() == pytest.approx(0.525, abs=0.01)


CURVATURES = torch.tensor([1.0, 4.0, 16.0]).double()
DOMAINS = {
    "simplex": tr.Simplex(),
    "polytope": tr.Polytope([[1, -1, 0]], [0.3], [[1, 1, 1]], [1], low=0),
    "ball": tr.Ball(0.6),
}


def blender(domain):
    cost = lambda x, o, xi: (CURVATURES * (x - 1).square()).sum() + 0 * xi  # noqa: E731
    return tr.Game([agent(cost, [1 / 3] * 3, domain, None, 1)])


@pytest.mark.parametrize("name", DOMAINS)
@pytest.mark.slow
def test_adam_rests_at_the_answer_of_solve(name):
    game = blender(DOMAINS[name])
    answer = tr.solve(game).actions["0"]
    run = tr.learn(game, tr.Minibatch("Adam(lr=0.02)"), episodes=400)
    optimizer = tr.projected(optim.Adam(game.param_groups(), 0.02))
    for _ in range(400):
        optimizer.zero_grad()
        tr.TailLoss(game["0"])(game.others("0")).backward()
        optimizer.step()
    np.testing.assert_allclose(run.actions["0"][0], answer, atol=2e-3)
    np.testing.assert_allclose(game["0"].action.detach(), answer, atol=2e-3)


def test_sgd_is_projected_gradient_descent():
    game = blender(DOMAINS["polytope"])
    runs = [
        tr.learn(game, k, episodes=20) for k in (tr.Minibatch("SGD(0.01)"), tr.FirstOrder(0.01))
    ]
    np.testing.assert_allclose(*(flat(run.trajectory) for run in runs), atol=1e-9)


def test_the_projected_line_in_a_box():
    game = tr.Game([agent(lambda x, o, xi: (x - xi) ** 2, 0.1, tr.Box(0, 0.3), UNIFORM, 1)])
    optimizer, rows = tr.projected(optim.Adam(game.param_groups(), 0.1)), torch.rand(50) + 0.3

    def closure():
        optimizer.zero_grad()
        (loss := tr.TailLoss(game["0"])(game.others("0"), rows)).backward()
        return loss

    assert all(optimizer.step(closure) > 0 for _ in range(9)) and game["0"].action == 0.3
    assert "domain" not in optimizer.state_dict()["param_groups"][0]
    optimizer.load_state_dict(optimizer.state_dict())
    optimizer.step(closure)
    assert game["0"].action == 0.3
    with pytest.raises(tr.TorchriskError, match="param_groups"):
        tr.projected(optim.Adam(game.parameters()))


def test_a_measure_of_ones_own_beside_a_cvar():
    class Mean(tr.RiskMeasure):
        def forward(self, costs, probabilities=None):
            return costs.mean(-1)

    game = cournot()
    game["b"].risk = Mean()
    run = tr.learn(game, tr.Minibatch(), episodes=150)
    np.testing.assert_allclose(flat(run.actions), [0.7 / 3, 1.6 / 3], atol=0.01)


def test_the_command_takes_an_optimizer_as_text(command, no_pictures):
    text = "optimizer=Adam(lr=0.05, eps=1e-9), StepLR(2, gamma=0)"
    assert (
        command(
            "learn",
            "cournot",
            "--learner=minibatch",
            "--option",
            text,
            "--episodes=3",
            "--no-gap",
            "--logdir=r",
        )[0]
        == 0
    )
    assert command("resume", "r", "--episodes=6")[0] == 0
    path = tr.load_run("r").trajectory["firm1"][0]
    assert path[0] == pytest.approx(0.45) and path[1] == path[5] != path[0]


@pytest.mark.parametrize(
    ("optimizer", "words"),
    [
        (lambda: optim.Adam(network().parameters()), "a function that makes one"),
        (lambda: lambda _: optim.Adam(network().parameters()), "just the parameters"),
        (lambda: lambda ps: ps, "must return an optimizer"),
        (lambda: optim.LBFGS, "one fixed loss"),
        (lambda: "Adom", "no Optimizer named"),
        (lambda: "Adam(lr=print(1))", "not of the form"),
        (lambda: "Adam(rate=1)", "cannot be made"),
    ],
)
def test_a_bad_optimizer(optimizer, words):
    with pytest.raises(tr.TorchriskError, match=words):
        tr.learn(cournot(), tr.Minibatch(optimizer()), episodes=1)
