"""Whatever the agents are like, the batched path gives the answer of the plain loop."""

import functools

import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from torch import nn
from torch.distributions import Normal

import torchrisk as tr
from tests.helpers import agent, cournot, flat, plain_loop, replay
from torchrisk.engine import tracing
from torchrisk.engine.engine import Engine
from torchrisk.engine.program import eager
from torchrisk.learning import steps
from torchrisk.risk import selection, stacked

T = 30


class Priced(tr.Agent):
    def forward(self, x, others, xi):
        return (self.read(self.value) + xi + x + others.mean() - 3) * x


def priced(values, read=float):
    agents = []
    for i, value in enumerate(values):
        agents.append(
            Priced(0.5, tr.Box(0, 2), replay(T, seed=i), tr.CVaR(0.1 + 0.8 * i / len(values)))
        )
        agents[-1].value, agents[-1].read = value, read
    return agents


def same(value):
    return value


class Cached(Priced):
    @functools.cached_property
    def doubled(self):
        return 2 * self.value

    def forward(self, x, others, xi):
        return (self.doubled + xi + x - 3) * x


def cached():
    agents = [Cached(0.5, tr.Box(0, 2), replay(T)) for _ in "ab"]
    agents[0].value, agents[1].value = 0.1, 0.4
    return agents


class Neural(tr.Agent):
    def __init__(self, seed, dtype):
        super().__init__([0.5, 0.5], tr.Simplex(), replay(T, 2, seed=seed), tr.CVaR(0.3))
        with torch.random.fork_rng():
            torch.manual_seed(seed)
            self.net = nn.Sequential(nn.Linear(2, 5), nn.Softplus(), nn.Linear(5, 1)).to(dtype)

    def forward(self, x, others, xi):
        return self.net(xi * x + others.mean())[:, 0] + x @ x


class Entropic(tr.RiskMeasure):
    def forward(self, costs, probabilities=None):
        return costs.exp().mean().log()


class Disc(tr.Domain):
    def project(self, x):
        return x / x.norm().clamp_min(1)  # right for one action, and wrong for a batch


def in_place(x, others, xi):
    cost = xi * x
    cost += x * x
    cost[0] = cost[0] * 2
    return cost - x


def reused(x, others, xi):
    part = xi * x
    view = part[:]
    return (part + 1) * (2 - view) / (1 + xi) + (xi * x).pow(2) - x * torch.ones_like(xi)


def one(cost, *event, **parts):
    return [agent(cost, noise=replay(T, *event), **parts)]


CASES = {
    "floats": lambda: priced([0.1, 0.5, 0.9], same),
    "many": lambda: priced(np.linspace(0, 1, 20), same),
    "float() of an attribute": lambda: priced([0.1, 0.5]),
    "integers": lambda: priced([1, 2, 2], lambda k: sum(range(k + 1)) / 4),
    "text": lambda: priced(["low", "high", "low"], {"low": 0.1, "high": 0.7}.get),
    "nested": lambda: priced([{"a": [0.1, 1]}, {"a": [0.6, 1]}], lambda v: v["a"][0]),
    "arrays": lambda: priced([np.array([0.1, 0.2]), np.array([0.5, 0.2])], np.sum),
    "functions": lambda: priced([lambda: 0.1, lambda: 0.8], lambda f: f()),
    "a branch on an attribute": lambda: priced([0.1, 0.9], lambda v: v if v > 0.5 else 0.4),
    "a cached property": cached,
    "networks": lambda: [Neural(0, torch.float64), Neural(1, torch.float64)],
    "a branch on x": lambda: one(lambda x, o, xi: xi * x if x > 0.2 else (x - 1) ** 2 + xi),
    "item": lambda: one(lambda x, o, xi: x * x - xi * x * (1 + x.item())),
    "a branch on n": lambda: one(lambda x, o, xi: x * x - xi * x * (1 if len(xi) < 15 else 2)),
    "in place": lambda: one(in_place),
    "reused values": lambda: one(reused),
    "own measure": lambda: one(lambda x, o, xi: x * x - xi * x, risk=Entropic()),
    "mean and cvar": lambda: one(lambda x, o, xi: x * x - xi * x, risk=tr.MeanCVaR(0.2, 0.4)),
    "bins": lambda: one(lambda x, o, xi: x * x - xi * x, risk=tr.CVaR(0.2, "mask", 10)),
    "own domain": lambda: one(lambda x, o, xi: -(xi @ x), 2, action=[0, 0], domain=Disc()),
    "mixed": lambda: [
        agent(lambda x, o, xi: (x - o["1"].sum()) ** 2 + xi * x, noise=replay(T)),
        agent(
            lambda x, o, xi: (xi * x).sum((1, 2)) * o["0"],
            [[0.25] * 2] * 2,
            tr.Simplex(),
            replay(T, 2, 2),
        ),
        agent(lambda x, o, xi: (x - o["0"]) @ (x - 1), [0, 0.1, 0], tr.Ball(0.5), None),
        agent(lambda x, o, xi: (x - o["2"][0]) ** 2, noise=None),
    ],
}


@pytest.mark.quick_cases(4)
@pytest.mark.parametrize("case", CASES)
def test_learning_matches_the_plain_loop(case):
    game = tr.Game(CASES[case]())
    expected = plain_loop(game, T, 0.1)
    for options in ({"trials": 2}, {"trials": 1}, {"batched": False}):
        run = tr.learn(game, tr.FirstOrder(0.1), episodes=T, **options)
        np.testing.assert_allclose(flat(run.trajectory, 2)[-1], expected, atol=1e-11)


def test_a_float32_network_is_evaluated_in_float64():
    single, double = ([Neural(seed, torch.float32) for seed in (0, 1)] for _ in range(2))
    run = tr.learn(tr.Game(single), tr.FirstOrder(0.1), episodes=T)
    np.testing.assert_allclose(flat(run.actions), plain_loop(tr.Game(double).double(), T, 0.1)[-1])
    assert single[0].net[0].weight.dtype == torch.float32
    assert single[0].net[0].weight.grad is None


def test_the_paths_for_large_steps_and_other_devices_agree(monkeypatch):
    game = cournot(noises=(replay(90), replay(90, seed=1)))
    expected = flat(tr.learn(game, episodes=90, trials=2).actions)
    monkeypatch.setattr(tracing, "_THREADS_FROM", 0)
    monkeypatch.setattr(steps, "arithmetic", lambda region: (torch, region))
    for module in (stacked, selection):
        monkeypatch.setattr(module, "uses_numpy", lambda values: False)
    np.testing.assert_allclose(
        flat(tr.learn(game, episodes=90, trials=2).actions), expected, atol=1e-10
    )


def test_agents_that_differ_in_numbers_share_one_traced_call():
    agents = priced(np.linspace(0, 1, 50).tolist(), same)
    for i, player in enumerate(agents):
        player.noise, player.note = Normal(0.0, 1.0 + i), f"never read {i}"
    engine = Engine(tr.Game(agents))
    assert [(len(group), group.mapped) for group in engine._groups] == [(50, True)]
    xi = torch.ones(2, 50, 9, dtype=torch.float64)
    run = tracing.traced(eager, engine._groups[0], engine.probes, xi)(engine.probes, xi)
    assert run.gi_code.co_filename == "<string>"


OPERATIONS = [
    lambda a, b: a + b,
    lambda a, b: a - b,
    lambda a, b: a * b,
    lambda a, b: a / (2 + b * b),
    lambda a, b: 1 - a * 0.5,
    lambda a, b: -a,
    lambda a, b: (a * b).sum(-1, keepdim=True),
    lambda a, b: a[..., -1:] * b.flip(-1),
    lambda a, b: torch.add(a, b, alpha=2).tanh(),
    lambda a, b: torch.maximum(a, b.mean(-1, keepdim=True)),
]


class Formula(tr.Agent):
    def forward(self, x, others, xi):
        values = [x, others.sum(), xi, xi * self.factor + x]
        for operation, i, j in self.steps:
            values.append(
                OPERATIONS[operation](values[-1 - i % len(values)], values[j % len(values)])
            )
        return (values[-1] + xi * x).sum(-1)


@pytest.mark.slow
@given(
    st.lists(st.tuples(st.integers(0, 9), st.integers(0, 2), st.integers(0, 20)), max_size=8),
    st.integers(1, 3),
)
def test_any_formula_is_replayed_rightly(steps, trials):
    agents = [
        Formula([0.2, 0.1 * k], tr.Box(-1, 1), replay(4, 2, seed=k), tr.CVaR(0.6)) for k in (1, 3)
    ]
    for factor, player in enumerate(agents):
        player.steps, player.factor = steps, factor + 0.5
    game = tr.Game(agents)
    run = tr.learn(game, tr.FirstOrder(0.1), episodes=4, trials=trials)
    np.testing.assert_allclose(flat(run.trajectory, 2)[-1], plain_loop(game, 4, 0.1), atol=1e-10)
