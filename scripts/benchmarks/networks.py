"""Agents whose decisions are networks, `Minibatch`, and own limits in the learners."""

import copy
import itertools
from argparse import Namespace
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np
import torch
from scipy.optimize import linprog
from torch import Tensor, nn
from torch.distributions import Uniform

import torchrisk as tr
from benchmarks.measure import race
from torchrisk.games.portfolio import simulated_returns

TRIALS = 10


def network(*hidden: int, activation: type[nn.Module] = nn.Tanh) -> nn.Module:
    layers: list[nn.Module] = []
    for inputs, outputs in itertools.pairwise([1, *hidden, 1]):
        layers += [nn.Linear(inputs, outputs), activation()]
    return nn.Sequential(*layers[:-1])


class Share(nn.Module):
    """A bid between 0 and the value."""

    def __init__(self) -> None:
        super().__init__()
        self.network = network(16)

    def forward(self, value: Tensor) -> Tensor:
        return value * self.network(value).sigmoid()


class Firm(tr.Agent):
    """It faces the price `2 - total`, and knows only its own unit cost."""

    index: int

    def forward(self, rule: nn.Module, others: tr.Others, costs: Tensor) -> Tensor:
        own, rival = costs[:, self.index, None], costs[:, 1 - self.index, None]
        output = rule(own)
        return ((own + output + others[str(1 - self.index)](rival) - 2) * output)[:, 0]


class Bidder(tr.Agent):
    index: int

    def forward(self, rule: nn.Module, others: tr.Others, values: Tensor) -> Tensor:
        bid = rule(values[:, self.index, None])
        rivals = [others[name](values[:, int(name), None]) for name in others]
        chance = (torch.cat([bid, *rivals], 1) / 0.01).softmax(1)[:, 0]
        return (bid[:, 0] - values[:, self.index]) * chance


def private(kind: Any, count: int, make: Callable[[], nn.Module], alpha: float = 1) -> tr.Game:
    """Agents that each see one entry of a common uniform draw."""
    torch.manual_seed(0)
    noise = Uniform(torch.zeros(count), torch.ones(count))
    agents = [kind(make(), noise=noise, risk=tr.CVaR(alpha)) for _ in range(count)]
    for index, agent in enumerate(agents):
        agent.index = index
    return tr.Game(agents, common_noise=True)


def _summary(errors: Any, unit: str = "") -> str:
    return f"mean {np.mean(errors):.2g}{unit}, worst {np.max(errors):.2g}{unit}"


@torch.no_grad()
def _rule_errors(game: tr.Game, run: tr.Run, signals: Tensor, known: Tensor) -> list[float]:
    """For each trial, the largest error of any agent at any signal."""
    errors = []
    for trial in range(TRIALS):
        run.copy_to(game, trial)
        outputs = torch.stack([agent.action(signals[:, None])[:, 0] for agent in game.values()])
        errors.append(float((outputs - known).abs().max()))
    return errors


def rules(_: Namespace) -> Iterator[str]:
    signals, game = torch.linspace(0, 1, 101), private(Firm, 2, lambda: network(16))
    run = tr.learn(game, tr.Minibatch(), episodes=3000, trials=TRIALS)
    common = network(16)
    starts = {"a share of the value": Share, "free bids": lambda: copy.deepcopy(common)}
    yield f"Cournot: {_summary(_rule_errors(game, run, signals, 0.75 - signals / 2))}"
    for count, (name, make) in itertools.product((2, 5), starts.items()):
        game = private(Bidder, count, make)
        run = tr.learn(game, tr.Minibatch(), episodes=3000, trials=TRIALS)
        for least in (0, 0.1 ** (1 / (count - 1))):  # all values, and those that win 10 % or more
            values = signals[signals >= least]
            errors = _rule_errors(game, run, values, (count - 1) / count * values)
            yield f"{count} bidders, {name}, values from {least:.2f}: {_summary(errors)}"


class Newsvendor(tr.Agent):
    def forward(self, rule: nn.Module, others: tr.Others, day: Tensor) -> Tensor:
        order = rule(day[:, :-1])[:, 0]
        return 4 * order - 10 * torch.minimum(order, day[:, -1])


def newsvendor(_: Namespace) -> Iterator[str]:
    errors, certified, days, alpha = [], 0, 500, 0.2
    for seed in range(TRIALS):
        rng = np.random.default_rng(seed)
        signals = rng.uniform([10, 0, 0], [35, 1, 5000], (days, 3))
        demand = 200 + signals @ [12, -80, 0.02] + rng.normal(0, 40, days)
        agent = Newsvendor(
            nn.Linear(3, 1), None, tr.Scenarios(np.c_[signals, demand]), tr.CVaR(alpha)
        )
        solution = tr.solve(tr.Game([agent]))
        # The unknowns are the rule, the VaR, and each day's excess over it.
        features, rest = np.c_[signals, np.ones(days)], np.c_[-np.ones(days), -np.eye(days)]
        program = linprog(
            np.r_[np.zeros(4), 1, np.full(days, 1 / (alpha * days))],
            np.block([[-6 * features, rest], [4 * features, rest]]),
            np.r_[np.zeros(days), 10 * demand],
            bounds=[(None, None)] * 5 + [(0, None)] * days,
        )
        errors.append(abs(solution.risk["0"] / program.fun - 1))
        certified += solution.certified
    yield f"{certified} of {TRIALS} certified; relative to HiGHS's value: {_summary(errors)}"


class Blender(tr.Agent):
    """Its entries' gradients differ in size, so Adam weighs them differently."""

    def forward(self, x: Tensor, others: tr.Others, xi: Tensor) -> Tensor:
        return (x.new_tensor([1, 2, 4, 8]) * x * (x / 2 + others.sum() / 4 + xi)).sum(-1)


def adam(_: Namespace) -> Iterator[str]:
    noise = Uniform(-torch.ones(4) / 2, torch.tensor([0.5, 0.5, 0.5, 1]))
    domains = {
        "simplex": tr.Simplex(),
        "polytope": tr.Polytope([[1, 2, 0, 0], [1, 0, 0, -3]], [0.8, 0.2], [[1] * 4], [1], low=0),
    }

    def annealed(parameters: list[nn.Parameter]) -> Any:
        optimizer = torch.optim.Adam(parameters, 0.01)
        return optimizer, torch.optim.lr_scheduler.CosineAnnealingLR(optimizer, 3000)

    for name, domain in domains.items():
        game = tr.Game([Blender([0.25] * 4, domain, noise, tr.CVaR(a)) for a in (0.2, 0.7)])
        answer = torch.cat(list(tr.solve(game).actions.values()))
        for label, optimizer in {"Adam": "Adam", "annealed": annealed, "default": None}.items():
            run = tr.learn(game, tr.Minibatch(optimizer), episodes=3000, trials=TRIALS)  # type: ignore[arg-type]
            errors = (torch.cat(list(run.actions.values()), 1) - answer).abs().amax(1)
            yield f"{name}, {label}: largest error of an entry, {_summary(errors.numpy())}"


class Fund(tr.Agent):
    cap: float

    def forward(self, w: Tensor, others: tr.Others, returns: Tensor) -> Tensor:
        return -returns @ w

    def subject_to(self, w: Tensor, others: tr.Others, returns: Tensor) -> Tensor:
        return tr.cvar(-returns @ w, 0.05) - self.cap


def own_limit(args: Namespace) -> Iterator[str]:
    returns = (
        tr.read_scenarios(args.data, prices=True) if args.data else simulated_returns(8000, 20)
    )
    table = returns.values

    def game(noise: Any) -> tr.Game:
        fund = Fund(np.full(table.shape[1], 1 / table.shape[1]), tr.Simplex(), noise)
        fund.cap = cap
        return tr.Game([fund])

    def missed(weights: Tensor) -> str:
        return _summary(100 * (tr.cvar(-weights @ table.T, 0.05) / cap - 1).abs().numpy(), " %")

    cap = float(tr.cvar(-table.mean(1), 0.05))  # that of equal weights
    for learner in (tr.Minibatch(), tr.FirstOrder(), tr.FirstOrder(samples=4)):
        run = tr.learn(game(returns), learner, episodes=4000, trials=TRIALS)
        yield f"{learner}: the true CVaR misses the limit by {missed(run.actions['0'])}"
    rows = torch.randint(len(table), (TRIALS, 4000), generator=torch.Generator().manual_seed(0))
    solved = [tr.solve(game(tr.Scenarios(table[some]))).actions["0"] for some in rows]
    yield f"solve on 4,000 drawn days: {missed(torch.stack(solved))}"


def _by_hand(rules: list[nn.Module], alpha: float, episodes: int, dtype: torch.dtype) -> None:
    for _ in range(TRIALS):
        nets = [copy.deepcopy(rule).to(dtype) for rule in rules]
        optimizer = torch.optim.Adam([p for net in nets for p in net.parameters()], 0.01)
        for _ in range(episodes):
            costs = torch.rand(2, 256, 1, dtype=dtype)
            outputs = [net(cost) for net, cost in zip(nets, costs, strict=True)]
            optimizer.zero_grad()
            total = torch.zeros((), dtype=dtype)
            for i in range(2):
                losses = ((costs[i] + outputs[i] + outputs[1 - i].detach() - 2) * outputs[i])[:, 0]
                total += (losses.topk(round(256 * alpha)).values if alpha < 1 else losses).mean()
            total.backward()
            optimizer.step()


def minibatch(_: Namespace) -> Iterator[str]:
    learner, episodes = tr.Minibatch("Adam(lr=0.01)"), 400
    for hidden, alpha in itertools.product([(16,), (32, 32)], (1, 0.2)):
        game = private(Firm, 2, lambda hidden=hidden: network(*hidden), alpha)  # type: ignore[misc]
        nets, ratios = [agent.action for agent in game.values()], []
        for dtype in (torch.float64, torch.float32):
            ours, by_hand = race(
                lambda g=game, d=dtype: tr.learn(
                    g, learner, episodes=episodes, trials=TRIALS, dtype=d
                ),  # type: ignore[misc]
                lambda n=nets, a=alpha, d=dtype: _by_hand(n, a, episodes, d),  # type: ignore[misc]
                rounds=2,
            )
            ratios.append(
                f"{by_hand / ours:.1f} in {str(dtype)[6:]} ({ours / episodes * 1e3:.1f} ms)"
            )
        yield f"hidden layers {hidden}, alpha {alpha}: over the loop by hand, {', '.join(ratios)}"
