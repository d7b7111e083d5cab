"""Actions that are modules."""

import copy

import numpy as np
import pytest
import torch
from scipy.optimize import linprog
from torch import nn

import torchrisk as tr
from tests.helpers import UNIFORM, agent, certified, network, private_costs, scalars

SIGNALS = torch.linspace(0, 1, 11)[:, None]


def fitter(module, domain=None):
    player = agent(lambda rule, o, xi: (rule(xi[:, None]).flatten() - xi) ** 2, module)
    player.domain = domain
    return tr.Game([player])


def test_a_newsvendors_linear_rule_is_the_linear_programs():
    rng = np.random.default_rng(0)
    warmth = rng.uniform(10, 35, 80)
    demand = 2000 + 120 * warmth + rng.normal(0, 400, 80)

    class Newsvendor(tr.Agent):
        def forward(self, rule, others, day):
            order = rule(day[:, :1])[:, 0]
            return 4 * order - 10 * torch.minimum(order, day[:, 1])

    rule = nn.Linear(1, 1)
    game = tr.Game(
        [Newsvendor(rule, noise=tr.Scenarios(np.c_[warmth, demand]), risk=tr.CVaR(0.25))]
    )
    before, solution = rule.weight.clone(), certified(game)
    features, rest = np.c_[warmth, np.ones(80)], np.c_[-np.ones(80), -np.eye(80)]
    program = linprog(
        np.r_[0, 0, 1, np.full(80, 1 / 20)],
        np.block([[-6 * features, rest], [4 * features, rest]]),
        np.r_[np.zeros(80), 10 * demand],
        bounds=[(None, None)] * 3 + [(0, None)] * 80,
    )
    assert solution.risk["0"] == pytest.approx(program.fun, rel=1e-7)
    assert torch.equal(rule.weight, before) and game["0"].action is rule
    solution.copy_to(game)
    order = rule(torch.tensor(warmth).float()[:, None])[:, 0].detach().numpy()
    assert tr.cvar(4 * order - 10 * np.minimum(order, demand), 0.25) == pytest.approx(program.fun)
    assert "at the signal" in str(solution) and solution.plot().axes[1].get_xlabel() == "signal"


def test_linear_rules_with_private_costs():
    for rule in certified(private_costs(lambda: nn.Linear(1, 1)), samples=1024).actions.values():
        assert [rule["weight"].item(), rule["bias"].item()] == pytest.approx([-0.5, 0.75], abs=2e-3)


@pytest.mark.slow
def test_networks_learn_the_closed_form(tmp_path):
    game = private_costs()
    run = tr.learn(game, tr.Minibatch(), episodes=3000, trials=2, logdir=tmp_path)
    run.copy_to(game, trial=1)
    for firm in game.values():
        assert (firm.action(SIGNALS) - (0.75 - SIGNALS / 2)).abs().max() < 0.02
    assert run.settled and run.actions["a"]["0.weight"].shape == (2, 6, 1)
    torch.testing.assert_close(tr.load_run(tmp_path).actions, run.actions)
    assert {"about/rules", "rule/a/at 0.5"} <= scalars(tmp_path).keys()
    with pytest.raises(tr.TorchriskError, match="below 2"):
        run.copy_to(game, trial=2)


@pytest.mark.slow
def test_a_trained_response_finds_the_known_gain():
    game = private_costs()
    silent = {
        name: {k: torch.zeros_like(p) for k, p in f.action.named_parameters()}
        for name, f in game.items()
    }
    for name, weights in silent.items():
        weights["0.weight"] = game[name].action[0].weight.detach()
    with pytest.warns(RuntimeWarning, match="lower bound"):
        gain = tr.nash_gap(game, silent)["a"]
    assert 0.99 * 7 / 12 < gain < 7 / 12 + 1e-4  # a monopolist earns E (2 - c)^2 / 4


def test_weights_that_drift_while_decisions_rest_have_settled():
    class Padded(nn.Linear):
        def forward(self, signal):
            return self.weight * signal

    cost = lambda rule, o, xi: (rule(xi[:, None])[:, 0] - xi) ** 2 + xi - 1e-3 * rule.bias  # noqa: E731
    game = tr.Game([agent(cost, Padded(1, 1), tr.Box(-2, 2))])
    run = tr.learn(game, tr.Minibatch("SGD(lr=0.5)"), episodes=100)
    assert run.settled and run.trajectory["0"]["bias"].diff(dim=1).min() > 0


def test_a_network_without_a_gradient_has_not_settled():
    cost = lambda rule, o, xi: -(50 * (rule(xi[:, None])[:, 0] - 9)).sigmoid()  # noqa: E731
    game = tr.Game([agent(cost, network(), tr.Box(-1.5, 1.5))])
    assert "never moved" in tr.learn(game, tr.Minibatch("Adam"), episodes=40).message


@pytest.mark.slow
def test_solve_does_not_certify_a_network():
    solution = tr.solve(private_costs(lambda: network(200)), samples=64)
    assert solution.status == "not_convex" and "Minibatch" in solution.message


class Memory(nn.Module):
    def __init__(self):
        super().__init__()
        self.cell = nn.GRU(1, 1, batch_first=True)

    def forward(self, signal):
        return self.cell(signal[:, None])[0]


class Tied(nn.Module):
    def __init__(self):
        super().__init__()
        self.first, self.second = nn.Linear(1, 1), nn.Linear(1, 1)
        self.second.weight = self.first.weight
        self.first.bias.requires_grad_(False)
        self.register_buffer("shift", torch.tensor(0.3))

    def forward(self, signal):
        return self.second(self.first(signal.float()) + self.shift)


MODULES = {
    "recurrent": Memory,
    "tied, frozen and float32": Tied,
    "weight norm": lambda: nn.utils.parametrizations.weight_norm(nn.Linear(1, 1)),
    "in eval mode": lambda: nn.Sequential(
        nn.Linear(1, 3), nn.BatchNorm1d(3), nn.Dropout(), nn.Linear(3, 1)
    ).eval(),
    "in place": lambda: nn.Sequential(
        nn.Linear(1, 3), nn.LayerNorm(3), nn.ReLU(True), nn.Linear(3, 1)
    ),
}


@pytest.mark.parametrize("kind", MODULES)
def test_a_step_is_plain_pytorchs(kind):
    torch.manual_seed(0)
    module, rows = MODULES[kind](), torch.rand(8)
    game, plain = fitter(module), copy.deepcopy(module)
    game["0"].noise = tr.Replay(rows)
    run = tr.learn(game, tr.FirstOrder(0.1, samples=8), episodes=1, trials=2)
    ((plain(rows[:, None]).flatten() - rows) ** 2).topk(4).values.mean().backward()
    tr.TailLoss(game["0"])(game.others("0"), rows).backward()
    for (name, p), mine in zip(plain.named_parameters(), module.parameters(), strict=True):
        if p.requires_grad:
            torch.testing.assert_close(run.actions["0"][name][1].float(), p - 0.1 * p.grad)
            torch.testing.assert_close(mine.grad, p.grad)
        else:
            assert name not in run.actions["0"]


@pytest.mark.slow
def test_agents_whose_modules_differ_do_not_share_a_call():
    class Fitter(tr.Agent):
        def forward(self, rule, others, xi):
            return (rule(xi[:, None]) + others.mean()(xi[:, None]).detach() - 1)[:, 0] ** 2

    class Alone(tr.Agent):
        def forward(self, rule, others, xi):
            return (self.action(xi[:, None]) - 1)[:, 0] ** 2

    slopes = [0.1] * 20
    slopes[3] = 0.5  # an agent that the first comparison of calls passes over
    crowd = [Alone(network(2, lambda s=s: nn.LeakyReLU(s)), noise=UNIFORM) for s in slopes]
    few = [Fitter(network(2 + k, seed=k), noise=UNIFORM) for k in range(3)]
    for game in map(tr.Game, (crowd, few)):
        fast, plain = (
            tr.learn(game, tr.FirstOrder(0.1), episodes=3, batched=b) for b in (True, False)
        )
        torch.testing.assert_close(fast.actions, plain.actions)
    expected = few[1].action(SIGNALS) + few[2].action(SIGNALS)
    torch.testing.assert_close(game.others("0").sum()(SIGNALS), expected.detach())


def test_per_sample_gradients_by_parameter():
    game, rows = fitter(nn.Linear(1, 1).double()), torch.tensor([0.2, 0.7]).double()
    gradients = tr.TailLoss(game["0"]).per_sample_gradients(game.others("0"), rows)
    slopes = 2 * (game["0"].action(rows[:, None])[:, 0] - rows).detach()
    torch.testing.assert_close(
        gradients, {"weight": (slopes * rows).view(2, 1, 1), "bias": slopes[:, None]}
    )


def test_a_domain_by_parameter_and_a_shared_limit_on_outputs():
    game = fitter(nn.Linear(1, 1), {"weight": tr.Box(0, 0.5)})
    game["0"].risk, one = tr.CVaR(1), torch.ones(1, 1)
    rule = certified(tr.Game(dict(game), lambda a: a["0"](one) - 0.6), samples=256).actions["0"]
    assert [rule["weight"].item(), rule["bias"].item()] == pytest.approx([0.45, 0.15], abs=0.051)
    assert rule["weight"].item() + rule["bias"].item() == pytest.approx(0.6)


@pytest.mark.parametrize(
    ("make", "words"),
    [
        (lambda: nn.Sequential(nn.Linear(1, 1), nn.Dropout(0.1)), "dropout.*eval"),
        (lambda: nn.Sequential(nn.Linear(1, 1), nn.BatchNorm1d(1)), "batch norm.*eval"),
        (lambda: nn.BatchNorm1d(1, track_running_stats=False).eval(), "no running statistics"),
        (nn.Tanh, "nothing to decide"),
        (lambda: nn.LazyLinear(1), "no shape yet"),
    ],
)
def test_a_module_that_cannot_be_an_action(make, words):
    with pytest.raises(tr.TorchriskError, match=f"agent '0'.*{words}"):
        tr.learn(fitter(make()), episodes=1)


def test_one_module_for_two_agents():
    shared = network()
    with pytest.raises(tr.TorchriskError, match="deepcopy"):
        private_costs(lambda: shared)
