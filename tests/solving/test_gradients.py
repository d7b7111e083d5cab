from itertools import chain

import numpy as np
import pytest
import torch
from torch import nn
from torch.distributions import Normal, Poisson, Uniform

import torchrisk as tr
from tests.games.test_routing import grid, write
from tests.helpers import agent, certified, limited

pytestmark = pytest.mark.filterwarnings("error::RuntimeWarning")


def leaf(value):
    return torch.tensor(value, dtype=torch.float64, requires_grad=True)


def outputs(solution):
    actions = (a.values() if isinstance(a, dict) else [a] for a in solution.actions.values())
    parts = [
        *chain(*actions),
        *solution.risk.values(),
        solution.multipliers,
        solution.prices,
    ]
    parts += (solution.own_multipliers or {}).values()
    return torch.cat(
        [torch.as_tensor(v, dtype=torch.float64).flatten() for v in parts if v is not None]
    )


def jacobian(make, theta, **options):
    found = outputs(certified(make(theta := leaf(theta)), differentiable=True, **options))
    return torch.stack([torch.autograd.grad(v, theta, retain_graph=True)[0] for v in found]).numpy()


def test_the_papers_game():
    found = jacobian(tr.games.cournot, [0.4, 0.8])
    slopes = np.array([[1 / 3, -1 / 6], [-1 / 6, 1 / 3]])
    risks = -2 * np.array([[4 / 15], [7 / 15]]) * slopes  # a firm's risk is 1 - x²
    np.testing.assert_allclose(found, np.vstack([slopes, risks]), atol=2e-4)
    np.testing.assert_allclose(jacobian(tr.games.cournot, [1.0, 1.0])[:2], slopes, atol=2e-4)


def test_a_newsvendor_has_the_distributions_slope():
    def make(theta):
        def cost(x, others, demand):
            return theta[0] * x - 3 * torch.minimum(x, demand)

        return tr.Game(
            [agent(cost, 1, tr.Box(0, 20), Uniform(0 * theta[1], theta[1]), tr.CVaR(theta[2]))]
        )

    # It orders top * alpha * (1 - c / 3).
    np.testing.assert_allclose(jacobian(make, [1.0, 9.0, 0.5])[0], [-1.5, 1 / 3, 6], rtol=2e-3)


def test_a_limit_on_cvar_has_the_distributions_slope():
    def make(theta):
        def limit(x, others, xi):
            return tr.cvar(xi * x, theta[0]) - theta[1]

        return tr.Game([limited(lambda x, o, xi: -x + 0 * xi, limit, 1.0, noise=Uniform(0.0, 1.0))])

    # It takes limit / (1 - alpha / 2), at a multiplier of 1 / (1 - alpha / 2).
    expected = [[1 / 0.64, 1.25], [-1 / 0.64, -1.25], [0.5 / 0.64, 0]]
    np.testing.assert_allclose(jacobian(make, [0.4, 2.0]), expected, atol=1e-3)


ROWS = torch.tensor(np.random.default_rng(0).normal(size=(9, 3)))


def seeker(domain, rows=ROWS, alpha=0.4):
    def cost(x, others, xi):
        return (x - 1).square().sum() + xi @ x / 2 + x @ others.sum().flip(0) / 4

    return [
        agent(cost, domain.project(0 * ROWS[0]), domain, tr.Scenarios(rows), tr.CVaR(a))
        for a in (alpha, 0.7)
    ]


def patient(t):
    def limits(x, others, xi):
        return [(t[1] * (x - t[2] / 5).abs()).sum() + others.sum()[0] / 9 - t[0], x[0] - 9 * t[0]]

    return [
        limited(
            lambda x, o, xi: (x - xi).square().sum(-1),
            limits,
            [0, 0, 0],
            tr.Box(-1, 1),
            tr.Scenarios(ROWS * k + 1),
            0.5,
        )
        for k in (1, 2)
    ]


SMALL = {
    "box": lambda t: tr.Game(
        seeker(tr.Box(t[0] - 1, t[1:] * t.new_tensor([0.5, 9]) @ torch.eye(2, 3).double() + 0.1))
    ),
    "simplex": lambda t: tr.Game(seeker(tr.Simplex(t[1], t[0] / 9, t[2] / 3))),
    "budget": lambda t: tr.Game(seeker(tr.Budget(t[0], high=t[1]))),
    "ball": lambda t: tr.Game(seeker(tr.Ball(t[0], t / 9))),
    "polytope": lambda t: tr.Game(
        seeker(tr.Polytope(torch.stack([t, -t]), [t[0], 5], [[1, -3, 0]], t[2:] / 9, -2, 2))
    ),
    "scenarios": lambda t: tr.Game(seeker(tr.Box(-2, 2), ROWS * t + t[0] * ROWS.flip(0), t[0])),
    "shared": lambda t: tr.Game(
        seeker(tr.Box(-2, 2)),
        lambda x: [(t * x["0"]).norm() + x["1"][0] - t[1], x["1"][1] - 9 * t[0]],
    ),
    "prices": lambda t: tr.Game(
        seeker(tr.Box(-2, 2)), equalities=lambda x: t[0] - t[1] * x["0"] - x["1"]
    ),
    "own": lambda t: tr.Game(patient(t)),
    "kink": lambda t: tr.games.wind(
        torch.stack([t / 2, t / 3, t / 5]), [0.5, 0.7, 1], capacity=90 * t, price=60 * t[1]
    ),
}


@pytest.mark.quick_cases(2)
@pytest.mark.parametrize("name", SMALL)
def test_against_differences(name):
    theta, direction = np.array([0.5, 0.9, 1.1]), np.array([0.7, -0.4, 0.5])
    ends = [
        outputs(certified(SMALL[name](torch.tensor(theta + h * direction)), tol=1e-8))
        for h in (1e-4, -1e-4)
    ]
    found = jacobian(SMALL[name], theta) @ direction
    np.testing.assert_allclose(found, (ends[0] - ends[1]) / 2e-4, atol=1e-3, rtol=1e-3)
    assert np.abs(found).max() > 0.05


@pytest.mark.parametrize("batched", [True, False])
def test_no_silent_zero(batched):
    captured = leaf(0.1)

    class Reader(tr.Agent):
        def __init__(self):
            super().__init__(0.0, tr.Box(-9, 9))
            self.plain, self.held = leaf(0.2), {"deep": [leaf(-0.3)]}
            self.register_buffer("buffer", leaf(0.4))
            self.net = nn.Linear(1, 1)
            nn.init.ones_(self.net.weight), nn.init.ones_(self.net.bias)

        def forward(self, x, others, xi):
            target = captured + self.plain + self.buffer - self.held["deep"][0].abs()
            return (x - target - self.net(xi + 2)[0]) ** 2 + (x - 8).relu()

    first, second = game = Reader(), Reader()
    certified(tr.Game(game), differentiable=True, batched=batched).actions["1"].backward()
    found = [
        captured,
        second.plain,
        second.buffer,
        second.held["deep"][0],
        *second.net.parameters(),
    ]
    assert [v.grad.item() for v in found] == pytest.approx([1, 1, 1, 1, 2, 1], abs=1e-5)
    assert (first.plain.grad or 0, second.action.grad) == (pytest.approx(0, abs=1e-9), None)


def test_an_optimizer_changes_bounds_and_alphas_in_place():
    cap, alpha = nn.Parameter(leaf(0.45)), nn.Parameter(leaf(0.8))
    game = tr.Game([agent(lambda x, o, xi: (xi - 2) * x, 0.4, tr.Box(0, cap), risk=tr.CVaR(alpha))])
    with torch.no_grad():
        cap -= 0.2
        alpha -= 0.4
    assert certified(game, samples=1024).risk["0"] == pytest.approx(-1.2 * 0.25, rel=1e-3)
    assert list(game.state_dict()) == ["agents.0.action"]


@pytest.mark.quick_cases(1)
@pytest.mark.parametrize(("side", "origins"), [(4, 8), (13, 3)])
def test_total_flows_have_a_gradient_and_an_origins_do_not(tmp_path, side, origins):
    files = write(tmp_path, (network := grid(side, origins))[0], network[1])
    tolls, direction = (
        leaf([0.0] * len(network[0])),
        np.random.default_rng(0).random(len(network[0])),
    )

    def loss(solution):
        return sum(solution.actions.values()).square().sum()

    solution = certified(tr.games.routing(*files, tolls=tolls), differentiable=True, tol=1e-8)
    loss(solution).backward(retain_graph=True)
    ends = [
        loss(tr.solve(tr.games.routing(*files, tolls=h * direction), tol=1e-9))
        for h in (2e-3, -2e-3)
    ]
    assert tolls.grad.numpy() @ direction == pytest.approx(
        float(ends[0] - ends[1]) / 4e-3, rel=0.03
    )
    if origins > 3:
        with pytest.warns(RuntimeWarning, match="not isolated"):
            torch.stack(list(solution.actions.values())).pow(3).sum().backward()


@pytest.mark.slow
def test_what_cannot_be_given_is_said():
    theta = leaf(1.0)
    game = tr.Game([agent(lambda x, o, xi: (x - theta * xi) ** 4)])
    with pytest.warns(RuntimeWarning, match="Not converged"):
        tr.solve(game, samples=16, tol=1e-30, differentiable=True).actions["0"].backward()
    with pytest.raises(tr.TorchriskError, match="second derivative"):
        torch.autograd.grad(
            tr.solve(game, samples=16, differentiable=True).risk["0"], theta, create_graph=True
        )
    for noise in (Poisson(theta), tr.Scenarios([0, 1], [theta / 2, 0.5])):
        with pytest.raises(tr.TorchriskError, match="gradients do not reach"):
            tr.solve(
                tr.Game([agent(lambda x, o, xi: (x - xi) ** 2, noise=noise)]), differentiable=True
            )
    plain = tr.solve(tr.Game([agent(lambda x, o, xi: (x - xi) ** 2, noise=Normal(theta, 1))]))
    assert (type(plain.risk["0"]), plain.actions["0"].requires_grad) == (float, False)


def test_bounds_that_are_set_later_or_get_no_gradient():
    def rising(domain):
        game = tr.Game([agent(lambda x, o, xi: -x, 0.5, domain, None)])
        return tr.solve(game, differentiable=True).actions["0"]

    high, domain = leaf(0.7), tr.Box(0, 1)
    domain.high = high
    rising(domain).backward()
    assert high.grad.item() == pytest.approx(1, abs=1e-5)
    domain.high = torch.tensor(0.6)
    assert rising(domain).item() == pytest.approx(0.6)
    with pytest.warns(RuntimeWarning, match="equals its high"):
        rising(tr.Box(0.5, leaf(0.5))).backward()
    with pytest.raises(tr.TorchriskError, match="domain of your own"):
        rising(type("Mine", (tr.Box,), {})(0, high))


def assert_matches_differences(make, theta=(0.5, 0.9, 1.1), step=1e-5, atol=1e-4, **options):
    theta, direction = np.array(theta), np.array([0.7, -0.4, 0.5])
    ends = [
        outputs(certified(make(torch.tensor(theta + h * direction)), tol=1e-8, **options))
        for h in (step, -step)
    ]
    found = outputs(certified(make(given := leaf(theta)), differentiable=True, **options))
    for seed in torch.tensor(np.random.default_rng(0).normal(size=(3, len(found)))):
        slope = torch.autograd.grad(found @ seed, given, retain_graph=True)[0].numpy() @ direction
        assert slope == pytest.approx(float((ends[0] - ends[1]) @ seed) / (2 * step), abs=atol)
        assert abs(slope) > 2 * atol


def written_into(x, t):
    values = 2 * t
    values[1:] = x[:2] - t[:2]
    return values.abs().square().sum() + 3 * values[1].abs()


KINKS = {
    "minimum": lambda x, t, o: -3 * torch.minimum(x * t, t.flip(0) / 4).sum(),
    "where": lambda x, t, o: -3 * torch.where(x * t[0] < t / 4, x * t[0], t / 4).sum(),
    "amax": lambda x, t, o: 4 * torch.cat([x * t, t[:1] - 99]).amax(),
    "norm": lambda x, t, o: (x * t - t[0]).norm(),
    "tip": lambda x, t, o: 9 * (x[:2] * t[1] - t[:2]).norm(),
    "long tip": lambda x, t, o: 9 * (x[:2] * t[1] - t[:2]).repeat(20).norm(),
    "long norm": lambda x, t, o: (x * t - t[0]).repeat(20).norm() / 5,
    "topk": lambda x, t, o: 4 * (x * t).topk(2).values.sum(),
    "cvar": lambda x, t, o: 3 * tr.cvar(ROWS @ (x * t), t[0]),
    "squared": lambda x, t, o: (1 + (x - t / 3).abs().sum()) ** 2,
    "rivals": lambda x, t, o: x[0] * (o.sum() * t).amax() + (x - o.sum() * t / 4).abs().sum(),
    "in place": lambda x, t, o: written_into(x, t),
    "opaque": lambda x, t, o: torch.linalg.solve(torch.diag(1 + t), x).square().sum(),
}


@pytest.mark.quick_cases(2)
@pytest.mark.parametrize("name", KINKS)
def test_an_answer_on_a_kink_against_differences(name):
    def make(t):
        def cost(x, others, xi):
            return (x - 1).square().sum() + xi @ x / 2 + KINKS[name](x, t, others)

        noise = tr.Scenarios(ROWS)
        return tr.Game([agent(cost, [0.0] * 3, tr.Box(-2, 2), noise, a) for a in (0.4, 1)])

    assert_matches_differences(make)


DAYS = tr.Scenarios([1.0, 2, 3, 5, 8], [0.3, 0.2, 0.2, 0.2, 0.1])


def two_stages(t, domain):
    def cost(x, others, xi):
        shortfall = (xi * t[1] - x["y"].sum(-1) - others.sum()["y"][..., 0] / 4).relu()
        return x["k"] ** 2 + (x["y"] - t[1:]).square().sum(-1) + shortfall + shortfall**2

    def limits(x, others, xi):
        return x["y"][..., 0] - t[2] * x["k"]

    action = {"k": 0.0, "y": tr.Recourse([0.0, 0.0])}
    domains = {"k": tr.Box(0, 9), "y": domain}
    agents = [limited(cost, limits, action, domains, DAYS, tr.CVaR(a)) for a in (t[0] * 0.9, 1)]
    return tr.Game(agents, common_noise=True)


DOMAINS = {
    "box": lambda t: tr.Box(0, 2 * t[1]),
    "polytope": lambda t: tr.Polytope(t[None, 1:], 6 * t[:1], low=0),
    "ball": lambda t: tr.Ball(4 * t[0], t[1:] / 3),
}


@pytest.mark.quick_cases(1)
@pytest.mark.parametrize("name", DOMAINS)
def test_recourse_against_differences(name):
    assert_matches_differences(lambda t: two_stages(t, DOMAINS[name](t)))


IN_ROWS = {
    "hinge": lambda x, t, xi: 2 * (xi * t[1] - x[0]).relu() + (xi / 2 - x[1]).abs(),
    "amax": lambda x, t, xi: 2 * torch.stack([xi * t[1] - x[0], -xi - x[1], 0 * xi]).amax(0),
    "norm": lambda x, t, xi: 2 * (torch.stack([xi * t[1], 1 - xi**2], -1) - x).norm(dim=-1),
}


@pytest.mark.quick_cases(1)
@pytest.mark.parametrize("name", IN_ROWS)
def test_kinks_in_the_rows_of_a_tail_have_the_slope_across_many_pieces(name):
    def make(t):
        def cost(x, others, xi):
            return t[2] * x.square().sum() / 2 + IN_ROWS[name](x, t, xi)

        return tr.Game([agent(cost, [0.0, 0.0], tr.Box(-9, 9), Normal(0.0, 1.0), tr.CVaR(t[0]))])

    assert_matches_differences(make, step=0.04, atol=0.03, samples=2048)


def test_a_total_on_a_flat_face_has_a_gradient_and_its_parts_do_not():
    most = leaf(1.0)
    game = tr.Game([limited(lambda x, o, xi: -x.sum(), lambda x, o, xi: x.sum() - most, [0, 0])])
    x = certified(game, differentiable=True).actions["0"]
    assert torch.autograd.grad(x.sum(), most, retain_graph=True)[0] == pytest.approx(1)
    with pytest.warns(RuntimeWarning, match="not isolated"):
        x[0].backward()


def test_float32():
    found = jacobian(SMALL["own"], [0.5, 0.9, 1.1], dtype=torch.float32, tol=1e-4)
    np.testing.assert_allclose(found, jacobian(SMALL["own"], [0.5, 0.9, 1.1]), atol=1e-2)


@pytest.mark.parametrize("name", ["scenarios", "shared", "own"])
def test_an_answer_from_the_central_path_has_the_same_gradient(monkeypatch, name):
    polished = jacobian(SMALL[name], [0.5, 0.9, 1.1])
    monkeypatch.setattr("torchrisk.solving.search.polish", lambda *args: None)
    np.testing.assert_allclose(jacobian(SMALL[name], [0.5, 0.9, 1.1]), polished, atol=1e-3)


def test_a_tree_with_an_impossible_row_and_a_blend_of_risks():
    days = tr.Scenarios([1.0, 2, 3, 5, 8], [0.4, 0, 0.2, 0.3, 0.1])

    def make(t):
        def cost(x, others, xi):
            supply = x["early"] + x["late"]
            return x["early"] ** 2 + 2 * x["late"] ** 2 + (t[1] * xi - supply).relu() * 3 * t[2]

        action = {"early": tr.Recourse(0.0, given=[0, 0, 0, 1, 1]), "late": tr.Recourse(0.0)}
        risk = tr.MeanCVaR(0.7 * t[0], 0.6)
        return tr.Game([agent(cost, action, tr.Box(0, 9), days, risk)])

    assert_matches_differences(make)


def test_a_measure_of_ones_own_has_the_slope_in_its_alpha():
    class Tails(tr.RiskMeasure):
        def forward(self, costs, probabilities=None):
            return tr.cvar(costs, alpha) / 2 + costs.mean() / 2

    alpha = leaf(0.4)
    game = tr.Game([agent(lambda x, o, xi: (xi - 1) * x + x**2 / 2, risk=Tails())])
    solution = certified(game, differentiable=True, samples=1024)
    # It takes 1 / 4 + alpha / 4.
    assert torch.autograd.grad(solution.actions["0"], alpha)[0] == pytest.approx(0.25, abs=1e-3)
