"""Small games, and the references that several test files share."""

import copy
from pathlib import Path

import numpy as np
import torch
from torch.distributions import Uniform

import torchrisk as tr
from torchrisk.solving.gap import engine_for
from torchrisk.solving.problem.problem import Problem
from torchrisk.solving.problem.samples import Samples
from torchrisk.solving.report.progress import Monitor
from torchrisk.solving.verdict import Solver

ROOT = Path(__file__).parents[1]
UNIFORM = Uniform(0.0, 1.0)
COURNOT = np.array([4 / 15, 7 / 15])


def agent(cost, action=0.5, domain=None, noise=UNIFORM, risk=0.5):
    """An agent of a class of its own, whose `forward` is `cost(x, others, xi)`."""
    kind = type("Custom", (tr.Agent,), {"forward": lambda self, *args: cost(*args)})
    risk = risk if isinstance(risk, tr.RiskMeasure) else tr.CVaR(risk)
    return kind(action, domain or tr.Box(0, 1), noise, risk)


class Firm(tr.Agent):
    def forward(self, x, others, xi):
        x, rivals = x / self.unit, others.sum() / self.unit
        return self.money * (1 - (2 - x - rivals) * x + 0.2 * x + xi * x)


def cournot(money=1.0, unit=1.0, start=0.5, high=1.0, noises=(UNIFORM, UNIFORM), **risk):
    """The paper's game, in other units of cost and of output."""
    firms = {}
    for name, alpha, noise in zip("ab", (0.4, 0.8), noises, strict=True):
        firms[name] = Firm(start * unit, tr.Box(0, high * unit), noise, tr.CVaR(alpha, **risk))
        firms[name].money, firms[name].unit = money, unit
    return tr.Game(firms)


def replay(rows, *event, seed=0):
    return tr.Replay(np.random.default_rng(seed).random((rows, *event)))


def flat(actions, lead=0):
    return torch.cat([a.reshape(*a.shape[:lead], -1) for a in actions.values()], -1).numpy()


def times_limit(run, unit=1.0):
    """The mean squared error on the paper's game, over the statistical limit."""
    squares = ((flat(run.actions, 1) / unit - COURNOT) ** 2).sum(1)
    return squares.mean() * 9 * int(run.steps[-1])


def plain_loop(game, episodes, lr, window=None):
    """The actions after each episode of the README's loop, on `Replay` noise, as `[T, D]`."""
    game = copy.deepcopy(game)
    optimizer = tr.ProjectedSGD(game.param_groups(), lr=lr)
    path = []
    for t in range(1, episodes + 1):
        optimizer.zero_grad()
        for name, player in game.items():
            rows = slice(max(t - (window or t), 0), t)
            xi = None if player.noise is None else player.noise.values[rows]
            tr.TailLoss(player)(game.others(name), xi).backward()
        optimizer.step()
        path.append(flat({name: player.action.detach() for name, player in game.items()}))
    return np.array(path)


def assert_same_run(a, b):
    assert torch.equal(a.steps, b.steps)
    for part in ("actions", "trajectory", "curves"):
        torch.testing.assert_close(getattr(a, part), getattr(b, part), rtol=0, atol=0)


def funds_by_cvxpy(returns, alphas, crowding):
    """The funds' equilibrium, as the least point of the game's potential."""
    import cvxpy as cp

    weights, var = (
        cp.Variable((len(alphas), returns.shape[1]), nonneg=True),
        cp.Variable(len(alphas)),
    )
    potential = crowding / 2 * (cp.sum_squares(weights) + cp.sum_squares(cp.sum(weights, 0)))
    for i, alpha in enumerate(alphas):
        potential += var[i] + cp.sum(cp.pos(-returns @ weights[i] - var[i])) / (
            alpha * len(returns)
        )
    cp.Problem(cp.Minimize(100 * potential), [cp.sum(weights, 1) == 1]).solve("CLARABEL")
    return weights.value.ravel()


def scalars(folder):
    """Each tag's steps and values as they lie in the event files, with nothing purged."""
    from tensorboard.backend.event_processing.event_file_loader import LegacyEventFileLoader

    found = {}
    for path in sorted(Path(folder).glob("*tfevents*")):
        for event in LegacyEventFileLoader(str(path)).Load():
            for value in event.summary.value:
                found.setdefault(value.tag, []).append((event.step, value.simple_value))
    return found


def limited(cost, limits, action=0.0, domain=None, noise=None, risk=1.0):
    """As `agent`, with `limits(x, others, xi)` as its `subject_to`."""
    player = agent(cost, action, domain or tr.Box(0, 10), noise, risk)
    type(player).subject_to = lambda self, *args: limits(*args)
    return player


def solver_of(game):
    return Solver(Problem(*Samples(engine_for(game), None, 0).seen), 1e-6, Monitor())


def certified(game, **options):
    solution = tr.solve(game, **options)
    assert solution.certified, solution.message
    for name in game:
        assert torch.as_tensor(
            solution.gap[name] <= options.get("tol", 1e-6) * solution.scale[name]
        ).all()
    return solution


def network(hidden=6, activation=torch.nn.Tanh, seed=0):
    with torch.random.fork_rng():
        torch.manual_seed(seed)
        layers = torch.nn.Linear(1, hidden), activation(), torch.nn.Linear(hidden, 1)
    return torch.nn.Sequential(*layers)


class PrivateFirm(tr.Agent):
    """It knows only its own cost c, and then makes `0.75 - c / 2` if it is neutral."""

    def forward(self, rule, others, costs):
        own, rival = costs[:, self.index, None], costs[:, 1 - self.index, None]
        return ((own + rule(own) + others["ba"[self.index]](rival) - 2) * rule(own))[:, 0]


def private_costs(make=network, alpha=1.0):
    noise = Uniform(torch.zeros(2), torch.ones(2))
    firms = {name: PrivateFirm(make(), noise=noise, risk=tr.CVaR(alpha)) for name in "ab"}
    firms["a"].index, firms["b"].index = 0, 1
    return tr.Game(firms, common_noise=True)
