"""Large games, long and wide data, nearby starts, and a solve that is cut short."""

import json
import pickle
from types import SimpleNamespace

import numpy as np
import pytest
import torch
from scipy.optimize import linprog

import torchrisk as tr
from tests.helpers import agent, certified, flat, limited
from torchrisk.solving.ipm.path import CentralPath
from torchrisk.solving.kkt.dense import DenseLU


def count_steps(monkeypatch, stop_at=None):
    steps, step = [], CentralPath.step

    def counted(path, *directions):
        steps.append(path.iterate.mu)
        if len(steps) == stop_at:
            raise KeyboardInterrupt
        return step(path, *directions)

    monkeypatch.setattr(CentralPath, "step", counted)
    return steps


class Member(tr.Agent):
    def forward(self, x, others, xi):
        rivals = {"sum": others.mean, "total": others.total, "each": lambda: others.stack()[0]}
        return xi @ x + x @ (x + 0.1 * rivals[self.reads]().tanh() * (1 + xi[:, :1].abs())).T / 2


@pytest.mark.parametrize("reads", ["sum", "total", "each"])
@pytest.mark.parametrize(("agents", "size"), [pytest.param(25, 9, marks=pytest.mark.slow), (4, 60)])
def test_structure_gives_the_dense_answer(monkeypatch, reads, agents, size):
    rows = tr.Scenarios(np.random.default_rng(0).normal(size=(12, size)))
    members = [
        Member([0] * size, tr.Budget(2), rows, tr.CVaR(a)) for a in np.linspace(0.1, 1, agents)
    ]
    for member in members:
        member.reads = reads
    game = tr.Game(
        members,
        lambda x: sum(x.values())[:3] - 0.1 * agents,
        equalities=lambda x: x["0"][-1] - x["1"][-2] - 0.1,
    )
    found = certified(game, tol=1e-8)
    monkeypatch.setattr("torchrisk.solving.kkt.analysis.analyse", DenseLU)
    np.testing.assert_allclose(
        flat(found.actions), flat(certified(game, tol=1e-8).actions), atol=1e-4
    )


@pytest.mark.parametrize("agents", [1, 3])
def test_long_actions_with_no_row_to_factor(agents):
    target = torch.linspace(-1, 2, 500, dtype=torch.float64)

    def cost(x, others, xi):
        return (x - target).square().sum() + others.sum() @ x

    first = agent(cost, [0.5] * 500, noise=None)
    game = tr.Game([type(first)([0.5] * 500, first.domain) for _ in range(agents)])
    expected = (2 * target / (agents + 1)).clamp(0, 1)
    np.testing.assert_allclose(certified(game, tol=1e-9).actions["0"], expected, atol=1e-4)


def far_off(pilot, x, **options):
    return SimpleNamespace(verdict=SimpleNamespace(x=np.array([0.9, 0.05, 0.05])))


def least_cvar(returns, alpha):
    """By the dual program, which has a row for each asset."""
    n, d = returns.shape
    rows, bounds = np.c_[returns.T, np.ones(d)], [(0, 1 / (alpha * n))] * n + [(None, None)]
    return -linprog(
        -np.eye(1, n + 1, n)[0], rows, np.zeros(d), [np.arange(n + 1) < n], [1], bounds
    ).fun


@pytest.mark.parametrize(("days", "assets", "is_lazy"), [(60, 500, 0), (9000, 3, 0), (9000, 3, 1)])
def test_wide_and_long_funds(monkeypatch, capsys, days, assets, is_lazy):
    if is_lazy:  # a pilot that is far off misplaces rows
        monkeypatch.setattr("torchrisk.solving.screening.Pilot.run", far_off)
    rng = np.random.default_rng(0)
    returns = 0.01 * (rng.standard_t(3, (days, 1)) + rng.standard_t(3, (days, assets)))
    solution = certified(tr.games.portfolio(returns, 0.1, 0), verbose=True)
    assert solution.risk["fund1"] == pytest.approx(least_cvar(returns, 0.1), rel=2e-6)
    log = capsys.readouterr().err
    assert ("a pilot" in log, "on the wrong side" in log) == (days > assets, is_lazy)


def test_what_is_done_to_large_data_alone_is_safe_to_change():
    returns = np.random.default_rng(0).normal([0, 1e-3, 2e-3, 3e-3], 0.01, (70_000, 4))

    def limit(w, others, xi):
        spoiled, losses = -xi, -xi
        spoiled += 1
        return tr.cvar(losses @ w, 0.05) - 0.012

    fund = limited(lambda w, o, xi: -xi @ w, limit, [0.25] * 4, tr.Simplex(), tr.Scenarios(returns))
    weights = certified(tr.Game([fund])).actions["0"].numpy()
    assert tr.cvar(-returns @ weights, 0.05) == pytest.approx(0.012, abs=1e-9)


@pytest.mark.slow
def test_a_start_nearby(monkeypatch):
    steps, first = count_steps(monkeypatch), certified(tr.games.portfolio())
    game, cold = tr.games.portfolio(crowding=0.0051), len(steps)
    warm = certified(game, start=first)
    assert len(steps) - cold <= 0.7 * cold
    for start in (None, first.actions, pickle.loads(pickle.dumps(first))):
        np.testing.assert_allclose(
            flat(certified(game, start=start).actions), flat(warm.actions), atol=1e-3
        )
    far = tr.games.portfolio(alphas=(1, 0.01, 0.3), cap=0.2, turnover=0.1)
    assert certified(far, start=first).risk == pytest.approx(certified(far).risk, rel=1e-4)
    with pytest.raises(tr.TorchriskError, match="start"):
        tr.solve(tr.games.cournot(), start=first)


def test_progress_and_ctrl_c(monkeypatch, command, capsys):
    exact = tr.solve(tr.games.charging(3), progress=True)
    assert "solving: " in capsys.readouterr().err
    count_steps(monkeypatch, stop_at=9)
    status, out, _ = command("solve", "charging", "--set", "cars=3", "--json")
    found = json.loads(out)
    assert (status, found["certified"], found["message"][:7]) == (130, False, "Stopped")
    assert found["risk"] == pytest.approx(exact.risk, rel=0.01)


def test_a_game_that_is_too_large_is_refused_at_once(monkeypatch):
    monkeypatch.setattr("torchrisk.memory.capacity", lambda device: 2e9)
    steps = count_steps(monkeypatch)
    tangled = agent(lambda x, o, xi: x.logsumexp(0), torch.zeros(30_000), tr.Box(-1, 1), None)
    with pytest.raises(tr.TorchriskError, match=r"KKT matrix with 900,0.* GB"):
        tr.solve(tr.Game([tangled]))
    assert not steps
