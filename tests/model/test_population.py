"""A population against the same agents stated one by one, and against closed forms."""

import json
import math

import cvxpy as cp
import numpy as np
import pandas as pd
import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st
from torch.distributions import LogNormal, Normal, Uniform

import torchrisk as tr
from torchrisk.cli.main import main
from torchrisk.engine import Engine, fixed_sample
from torchrisk.runs.events import read_events

PRICES = tr.Scenarios(np.random.RandomState(0).lognormal(3, 0.4, (24, 3)))


class Home(tr.Agent):
    """It buys kilowatt-hours in three periods, at a price that rises with the mean load."""

    def __init__(self, slope=1.0, need=9.0, alpha=0.5, domain=None):
        super().__init__([0, 0, 0], domain or tr.Box(0, need), PRICES, tr.CVaR(alpha))
        self.slope = slope

    def forward(self, x, others, xi):
        return xi @ x + 2 * others.mean() @ x + self.slope * (x - 20).square().sum()


def draws(size, seed=0):
    random = np.random.RandomState(seed)
    return random.uniform(0.5, 2, size), random.uniform(3, 12, size), random.uniform(0.1, 1, size)


def homes(size, kind=Home, seed=0):
    slopes, needs, alphas = draws(size, seed)
    vary = {"slope": slopes, "domain.high": needs, "risk.alpha": alphas}
    each = {
        f"home{k}": kind(*map(float, row)) for k, row in enumerate(zip(*vary.values(), strict=True))
    }
    return tr.Population(kind(), size, vary), each


def stacked(values, names):
    return torch.stack([torch.as_tensor(values[name]) for name in names])


@pytest.fixture
def small_chunks(monkeypatch):
    monkeypatch.setattr("torchrisk.engine.grouping.CHUNK", 8)


@pytest.mark.slow
@settings(max_examples=5, deadline=None, derandomize=True)
@given(st.sampled_from([1, 2, 20, 90]), st.integers(0, 99))
def test_it_is_the_same_game_as_its_members_one_by_one(size, seed):
    population, each = homes(size, seed=seed)
    together, apart = (tr.solve(tr.Game(a), tol=1e-9) for a in ({"homes": population}, each))
    assert together.certified and together.gap["homes"].shape == (size,)
    assert torch.allclose(together.actions["homes"], stacked(apart.actions, each), atol=1e-4)
    assert np.allclose(together.risk["homes"], list(apart.risk.values()), rtol=1e-6)


class Grid(tr.Agent):
    def forward(self, x, others, xi):
        load = (
            others["homes"].sum()
            if "homes" in list(others)
            else sum(others[n].sum() for n in others)
        )
        return ((x - load / 100) ** 2).expand(len(xi))


class Taxed(Home):
    def forward(self, x, others, xi):
        return xi @ x + others["grid"] * x.sum() + self.slope * (x - 20).square().sum()

    def subject_to(self, x, others, xi):
        return {"fuse": x.sum() - 14}


@pytest.mark.quick_cases(1)
@pytest.mark.parametrize("size", [20, 400])
def test_beside_an_agent_of_another_shape_with_own_and_shared_limits(
    size, small_chunks, monkeypatch
):
    monkeypatch.setattr("torchrisk.engine.grouping.CHUNK", size // 3)
    population, each = homes(size, Taxed)
    together = tr.Game(
        {"grid": Grid(0.0), "homes": population}, lambda a: a["homes"][:, 0].sum() - 2 * size
    )
    solution = tr.solve(together, tol=1e-8)
    x, tax = solution.actions["homes"], solution.actions["grid"]
    assert solution.certified and solution.own_multipliers["homes"].shape == (size, 1)
    assert float(tax) == pytest.approx(float(x.sum()) / 100, rel=1e-3)
    for k in (0, size // 2, size - 1):  # its best response to the posted prices
        y, home = cp.Variable(3, nonneg=True), each[f"home{k}"]
        paid = cp.cvar(PRICES.values.numpy() @ y, 1 - home.risk.alpha) + float(tax) * cp.sum(y)
        cost = paid + float(solution.multipliers) * y[0] + home.slope * cp.sum_squares(y - 20)
        cp.Problem(cp.Minimize(cost), [y <= float(home.domain.high), cp.sum(y) <= 14]).solve(
            "CLARABEL"
        )
        assert np.allclose(x[k], y.value, atol=2e-3)


def test_two_populations_and_an_agent_are_all_each_others_rivals(small_chunks):
    (first, some), (second, more) = homes(11), homes(9, seed=1)
    each = some | {"plant": Home(3, 15)} | {f"more{name}": home for name, home in more.items()}
    together = tr.solve(tr.Game({"a": first, "plant": Home(3, 15), "b": second}), tol=1e-9)
    x = torch.cat([together.actions["a"], together.actions["plant"][None], together.actions["b"]])
    assert torch.allclose(x, stacked(tr.solve(tr.Game(each), tol=1e-9).actions, each), atol=1e-4)


class Split(tr.Agent):
    def forward(self, x, others, xi):
        crowd = (others.sum()["mix"] / 10 + 5 * x["mix"]) @ x["mix"]
        return xi @ x["mix"] + crowd + (x["size"] - 4 - others.mean()["size"] / 2) ** 2


def test_named_parts_have_their_own_paths(small_chunks):
    def agent(total=1.0, high=9.0):
        domain = {"mix": tr.Simplex(total), "size": tr.Box(0, high)}
        return Split({"size": 0, "mix": [total / 3] * 3}, domain, PRICES, tr.CVaR(0.3))

    totals, highs, _ = draws(12)
    vary = {"domain.mix.total": totals, "domain.size.high": highs}
    game = tr.Game({"all": tr.Population(agent(), 12, vary)})
    together = tr.solve(game, tol=1e-9)
    apart = tr.solve(
        tr.Game([agent(*row) for row in zip(totals, highs, strict=True)]), tol=1e-9
    ).actions
    for part in ("size", "mix"):
        wanted = torch.stack([x[part] for x in apart.values()])
        assert torch.allclose(together.actions["all"][part], wanted, atol=1e-3)
    together.copy_to(game)
    assert torch.equal(game["all"].action["mix"], together.actions["all"]["mix"])
    assert tr.nash_gap(game, together.actions)["all"].max() < 1e-6


@pytest.mark.quick_cases(1)
@pytest.mark.parametrize(
    ("path", "make"),
    [
        ("domain.radius", lambda v: tr.Ball(v)),
        ("domain.total", lambda v: tr.Budget(v)),
        ("domain.b_ub", lambda v: tr.Polytope([[1, 2, 1]], v[None], low=0)),
    ],
)
def test_gradients_in_what_varies_are_those_of_single_agents(path, make, small_chunks):
    def gradients(is_population):
        slopes, sizes, alphas = given = [torch.tensor(v, requires_grad=True) for v in draws(10)]
        agents = [Home(s, 0, a, make(v)) for s, v, a in zip(*given, strict=True)]
        if is_population:
            vary = {"slope": slopes, path: sizes, "risk.alpha": alphas}
            agents = [tr.Population(Home(domain=make(torch.tensor(5.0))), 10, vary)]
        solution = tr.solve(tr.Game(agents), differentiable=True)
        x = torch.cat([v.flatten() for v in solution.actions.values()])
        loss = x @ torch.arange(30.0).double() + sum(r.sum() for r in solution.risk.values())
        return torch.cat(torch.autograd.grad(loss, given))

    assert torch.allclose(gradients(True), gradients(False), rtol=1e-3, atol=1e-2)


class Seller(tr.Agent):
    def forward(self, x, others, xi):
        return (xi - 60 + others.mean() / 2) * x + x**2 / 2


def closed_form(cvars):
    """x_i = 60 - cvar_i - (total - x_i) / (2 (n - 1))."""
    n = len(cvars)
    return np.linalg.solve(np.eye(n) + (1 - np.eye(n)) / (2 * (n - 1)), 60 - cvars)


@pytest.mark.slow
def test_each_member_may_have_noise_of_its_own(small_chunks):
    scales = torch.linspace(1, 8, 12, dtype=torch.float64, requires_grad=True)
    seller = Seller(0.0, tr.Box(0, 100), Normal(20.0, 1.0), tr.CVaR(0.5))
    game = tr.Game({"sellers": tr.Population(seller, 12, {"noise.scale": scales})})
    tail = math.sqrt(2 / math.pi)
    wanted = closed_form(20 + tail * scales.detach().numpy())
    x = tr.solve(game, differentiable=True).actions["sellers"]
    assert np.allclose(x.detach(), wanted, atol=0.01)
    assert np.allclose(torch.autograd.grad(x.sum(), scales)[0], -tail / 1.5, rtol=0.01)
    learned = tr.learn(game, episodes=500, trials=4).actions["sellers"]
    assert learned.shape == (4, 12) and np.allclose(learned.mean(0), wanted, atol=0.6)


def test_each_member_may_have_a_table_of_its_own():
    tables = np.random.RandomState(0).uniform(10, 30, (5, 8))
    seller = Seller(0.0, tr.Box(0, 100), tr.Scenarios(tables[0]), tr.CVaR(0.25))
    game = tr.Game([tr.Population(seller, 5, {"noise.values": tables})])
    wanted = closed_form(np.sort(tables)[:, -2:].mean(1))
    assert np.allclose(tr.solve(game, tol=1e-9).actions["0"], wanted, atol=1e-3)
    assert np.allclose(tr.learn(game, episodes=600).actions["0"][0], wanted, atol=1)


@pytest.mark.parametrize("common", [False, True])
def test_members_draw_apart_unless_the_noise_is_common(common):
    seller = Seller(10.0, tr.Box(0, 100), LogNormal(3.0, 0.3))
    game = tr.Game([tr.Population(seller, 3)], common_noise=common)
    assert len(set(tr.learn(game, episodes=20).actions["0"][0].tolist())) == (1 if common else 3)


@pytest.mark.parametrize(
    "learner",
    [tr.FirstOrder(), tr.Streaming(), tr.Optimistic(), tr.Minibatch(samples=64)],
    ids=lambda learner: learner.name,
)
@pytest.mark.slow
def test_every_learner_finds_the_closed_form(learner, small_chunks):
    game = tr.games.cournot(firms=12, demand=6, population=True)
    run = tr.learn(game, learner, episodes=400, trials=2)
    assert run.trajectory["firms"].shape == run.curves["cvar/firms"].shape == (2, 400, 12)
    assert np.allclose(run.actions["firms"].mean(0), game.equilibrium["firms"], atol=0.06)


@pytest.mark.slow
def test_own_limits_are_learned_for_each_member():
    game = tr.Game({"grid": Grid(0.0), "homes": homes(6, Taxed)[0]})
    run, solution = tr.learn(game, episodes=800), tr.solve(game)
    assert run.own_multipliers["homes"].shape == (1, 6, 1) and "fuse" in str(run)
    assert torch.allclose(run.actions["homes"][0], solution.actions["homes"], atol=1)


@pytest.mark.slow
def test_live_takes_one_observation_for_all_or_one_for_each():
    live = tr.Live(tr.Game({"sellers": tr.Population(Seller(0.0, tr.Box(0, 100)), 3)}))
    costs = np.array([10.0, 20, 30])
    live.observe(20.0)
    for _ in range(300):
        live.observe({"sellers": costs})
    assert np.allclose(live.actions["sellers"], closed_form(costs), atol=0.1)
    with pytest.raises(tr.TorchriskError, match="first dimension of 3"):
        live.observe({"sellers": [1.0, 2.0]})


def test_an_integer_that_varies_can_pick_a_column():
    class Zonal(tr.Agent):
        zone = 0

        def forward(self, x, others, xi):
            return (x - xi[:, self.zone]) ** 2

    game = tr.Game([tr.Population(Zonal(0.0, None, PRICES), 4, {"zone": [2, 0, 1, 2]})])
    assert torch.allclose(tr.solve(game).actions["0"], PRICES.values.mean(0)[[2, 0, 1, 2]])


def test_a_cost_that_branches_on_what_varies_is_right_for_each_member():
    class Either(tr.Agent):
        level = 0.0

        def forward(self, x, others, xi):
            return (x - (self.level if self.level > 0 else 7)) ** 2 + 0 * xi

    game = tr.Game([tr.Population(Either(0.0), 3, {"level": [2, -1, 3]})])
    assert np.allclose(tr.solve(game).actions["0"], [2, 7, 3], atol=1e-4)


def test_the_certificate_names_the_one_member_that_is_not_convex():
    slopes = np.where(np.arange(50) == 37, -1.0, 1.0)
    solution = tr.solve(tr.Game({"homes": tr.Population(Home(), 50, {"slope": slopes})}))
    assert solution.status == "not_convex" and "'homes[37]'" in solution.message


def test_labels_are_matched_and_kept(tmp_path):
    slopes = pd.Series([1.0, 2, 3], ["x", "=y", "z"])
    needs = pd.Series([5.0, 4, 3], ["z", "=y", "x"])
    game = tr.Game({"homes": tr.Population(Home(), 3, {"slope": slopes, "domain.high": needs})})
    solution = tr.solve(game, logdir=tmp_path / "s", bootstrap=3)
    assert np.allclose(solution.to_frame().loc["homes"].max(axis=1)[["x", "=y", "z"]], [3, 4, 5])
    stored = tr.load_solution(tmp_path / "s")
    assert torch.equal(stored.gap["homes"], solution.gap["homes"]) and str(stored) == str(solution)
    rows = pd.read_csv(tmp_path / "s" / "actions.csv")
    assert list(rows["member"][::3]) == ["x", "'=y", "z"]
    assert np.allclose(rows["value"], solution.actions["homes"].flatten())


@pytest.mark.slow
def test_a_run_shows_quantiles_and_resumes_exactly(tmp_path):
    game = tr.games.cournot(firms=11, demand=6, population=True)
    whole = tr.learn(game, episodes=60, trials=2)
    tr.learn(game, episodes=25, trials=2, logdir=tmp_path / "r", gap=True)
    resumed = tr.resume(tmp_path / "r", game, episodes=60)
    assert torch.equal(resumed.actions["firms"], whole.actions["firms"])
    events = read_events(tmp_path / "r")
    last = {v.tag: v.simple_value for event in events for v in event.summary.value}
    median = whole.actions["firms"].median(1).values.mean()
    assert last["action/firms/median"] == pytest.approx(float(median)) and "gap/firms/max" in last
    assert "firms (median)" in str(tr.load_run(tmp_path / "r"))
    assert whole.to_frame().loc[("firms", 3, 1), "action"] == whole.actions["firms"][1, 3]
    with pytest.raises(tr.TorchriskError, match="has changed"):
        tr.resume(tmp_path / "r", tr.games.cournot([0.4] * 11, demand=6, population=True))


def test_the_command_and_a_sweep(tmp_path, capsys):
    assert main(["solve", "charging", "--set", "cars=5", "--set", "population=true", "--json"]) == 0
    x = json.loads(capsys.readouterr().out)["actions"]["cars"]
    assert np.allclose(x, stacked(each := tr.solve(tr.games.charging(5)).actions, each), atol=0.02)
    rows = tr.sweep(tr.games.cournot(firms=3, population=True), {"alpha": [1.0]}).rows
    assert rows[0]["action/firms (median)"] == pytest.approx(1.3 / 4, abs=1e-3)


@pytest.mark.parametrize(
    ("vary", "words"),
    [
        ({"slop": [1, 2, 3]}, "has no 'slop'; it has .*slope"),
        ({"risk.level": [1, 2, 3]}, "'risk' has no 'level'"),
        ({"domain": [1, 2, 3]}, "only numbers and arrays"),
        ({"slope": [1, 2]}, "each of the 3 members"),
        ({"slope": np.ones((3, 2))}, r"must have shape \[3\]"),
        ({"slope": ["a", "b", "c"]}, "array of numbers"),
        ({"slope": [1, np.nan, 3]}, "member 1: its slope is nan"),
        ({"risk.alpha": [0.1, 0.5, 95]}, "member 2: its risk.alpha is 95"),
        ({"domain.high": [1, -1, 3]}, "'homes': member 1: the Box is empty"),
        ({"action": [1, 2, 30]}, r"'homes\[2\]': its start .* is outside"),
        ({k: pd.Series(1.0, list(v)) for k, v in (("slope", "abc"), ("action", "abd"))}, "labels"),
    ],
)
def test_bad_values_are_named(vary, words):
    with pytest.raises(tr.TorchriskError, match=words):
        tr.Game({"homes": tr.Population(Home(), 3, vary)})


def test_what_cannot_be_done_is_refused():
    with pytest.raises(tr.TorchriskError, match="GB of memory"):
        tr.Population(Home(), 10**12)
    with pytest.raises(tr.TorchriskError, match="member 1: its noise.high is -1"):
        tr.Population(Seller(0.0, None, Uniform(0.0, 1.0)), 2, {"noise.high": [1, -1]})
    with pytest.raises(tr.TorchriskError, match="one by one"):
        tr.Population(Seller(torch.nn.Linear(1, 1)), 2)
    with pytest.raises(tr.TorchriskError, match="no names of their own"):
        tr.solve(tr.Game({"homes": tr.Population(Grid(0.0), 2)}))


def test_members_that_are_barely_in_the_market_are_certified_too(monkeypatch):
    monkeypatch.setattr("torchrisk.engine.grouping.CHUNK", 64)

    class Marginal(tr.Agent):
        margin = 0.0

        def forward(self, x, others, xi):
            return (xi - 2 - self.margin + x / 2) * x

    margins = np.r_[
        np.linspace(-50, 50, 120), 10.0 ** np.arange(-6, 0), -(10.0 ** np.arange(-6, 0))
    ]
    agent = Marginal(0.0, tr.Box(0, 500), tr.Scenarios([-3.0, -1, 1, 3]), tr.CVaR(0.5))
    solution = tr.solve(tr.Game([tr.Population(agent, len(margins), {"margin": margins})]))
    assert solution.certified
    np.testing.assert_allclose(solution.actions["0"], margins.clip(0), rtol=2e-3)


@pytest.mark.parametrize(
    ("size", "alpha", "rows"),
    [(2, 0.5, 16384), (10_000, 0.5, 128), (10**5, 0.5, 64), (10**5, 0.02, 256)],
)
def test_the_default_sample_suits_the_size(size, alpha, rows):
    seller = Seller(0.0, tr.Box(0, 100), Uniform(0.0, 1.0), tr.CVaR(alpha))
    assert fixed_sample(Engine(tr.Game([tr.Population(seller, size)])), None, 0).rows == rows


def test_a_solve_whose_factors_cannot_fit_is_refused_at_once(monkeypatch):
    monkeypatch.setattr("torchrisk.memory.capacity", lambda device: 1e8)
    with pytest.raises(tr.TorchriskError, match=r"solving for 5,000 agents needs about 0\.3 GB"):
        tr.solve(tr.games.charging(5000, np.ones((2, 24)), population=True))
