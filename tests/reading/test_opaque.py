"""What cannot be read is still solved, and its convexity is then tested and not proved."""

import subprocess
import sys

import numpy as np
import pytest
import torch
from torch.distributions import Normal

import torchrisk as tr
from tests.helpers import agent, certified, flat, limited
from tests.reading.readings import alone, is_proved, model_of, obstacles

NOISE = tr.Scenarios(np.array([0.1, 0.4, 0.5, 0.9]))


class Square(torch.autograd.Function):
    @staticmethod
    def forward(ctx, x):
        ctx.save_for_backward(x)
        return x * x

    @staticmethod
    def backward(ctx, slope):
        return 2 * ctx.saved_tensors[0] * slope


#: Each is `x ** 2`.
SQUARES = {
    "a custom Function": Square.apply,
    "a branch": lambda x: x * x if x.sum().item() > 0.3 else x**2,
    "an unknown operation": lambda x: torch.stack([x, x]).prod(0),
}


def plain(square):
    return tr.Game([agent(lambda x, o, xi: square(x) - xi * x, noise=NOISE)])


def firm(square, risk=0.5):
    return agent(lambda x, o, xi: square(x) + (o.sum() / 4 - xi) * x, noise=NOISE, risk=risk)


def rivals(square):
    return tr.Game([firm(square), firm(square, 0.8)])


def population(square):
    return tr.Game({"firms": tr.Population(firm(square), 20)})


def limits(square):
    def cost(x, others, xi):
        return (x - 1).abs().sum() + x @ x + others.sum() @ x / 4 - xi * x[0]

    return tr.Game(
        [limited(cost, lambda x, o, xi: square(x).sum() - 0.1, [0, 0], noise=NOISE) for _ in "ab"]
    )


def shared(square):
    players = [firm(torch.square), firm(torch.square, 0.8)]
    return tr.Game(players, lambda a: square(torch.stack([a["0"], a["1"]])).sum() - 0.01)


def recourse(square, risk=1.0):
    def cost(x, others, xi):
        total = x["later"] + others.sum()["later"] / 4
        return square(x["first"]) + square(x["later"]) + (total - 4 * xi) * x["later"]

    def capacity(x, others, xi):
        return x["later"] - x["first"]

    actions = [{"first": 0.5, "later": tr.Recourse(0.2)} for _ in "ab"]
    players = [limited(cost, capacity, action, noise=NOISE, risk=risk) for action in actions]
    return tr.Game(players, common_noise=True)


def averse_recourse(square):
    return recourse(square, 0.5)


def entries(solution):
    parts = [a.values() if isinstance(a, dict) else [a] for a in solution.actions.values()]
    return torch.cat([tensor.flatten() for part in parts for tensor in part]).numpy()


def assert_tested_and_right(game, expected):
    solution = certified(game)
    assert set(solution.convexity.values()) == {"tested"}
    np.testing.assert_allclose(entries(solution), entries(expected), atol=1e-5)


@pytest.mark.quick_cases(1)
@pytest.mark.parametrize(
    ("make", "name"),
    [
        *((plain, name) for name in SQUARES),
        (rivals, "a custom Function"),
        (population, "an unknown operation"),
        (limits, "a branch"),
        (shared, "an unknown operation"),
        (recourse, "a custom Function"),
        (averse_recourse, "an unknown operation"),
    ],
)
def test_opaque_terms(make, name):
    expected = certified(make(torch.square))
    assert set(expected.convexity.values()) == {"proved"}
    assert_tested_and_right(make(SQUARES[name]), expected)


@pytest.mark.parametrize("make", [rivals, shared, recourse])
def test_recording_fails_altogether(make, monkeypatch):
    expected = certified(make(torch.square))

    def changed_interface(op):
        raise AttributeError("'OpOverload' object has no attribute '_schema'")

    monkeypatch.setattr("torchrisk.engine.tape._about", changed_interface)
    assert_tested_and_right(make(torch.square), expected)


def asserting(x):
    assert x.isfinite().all() and x.min() > -5
    return x.abs().sum()


def raising(x):
    if not (x < 5).all():
        raise ValueError(f"too large: {x.max():.1f}")
    return x.abs().sum()


def catching(x):
    try:
        assert x[0] < 1.9
    except AssertionError:
        return -x.sum()
    return x.abs().sum()


def sometimes_raising(x):
    if x[0] > 1.9 and x[1] > -9:
        raise ValueError("too large")
    return x.abs().sum()


@pytest.mark.parametrize(
    "cost", [asserting, raising, lambda x: x.abs().sum() - Normal(x, 1.0).log_prob(x[0]).sum()]
)
def test_a_check_that_can_only_raise_is_passed_over(cost):
    assert is_proved(model_of(alone(cost, [-1, -1], [2, 2])))


@pytest.mark.parametrize("cost", [catching, sometimes_raising])
def test_a_check_that_may_return_is_a_branch(cost):
    assert not is_proved(model_of(alone(cost, [-1, -1], [2, 2])))


DEMANDS = tr.Scenarios([80.0, 100.0, 130.0, 170.0])


def in_tiers(x):
    if x < 50:
        return 10 * x
    return 20 * x - 500 if x < 90 else 50 * x - 3200


@pytest.mark.parametrize("tariff", [lambda x: max(20 * x, 50 * x - 2700), in_tiers])
def test_an_answer_on_the_kink_of_a_python_branch(tariff):
    """Beyond 90, a unit costs 50 and saves 45."""
    buyer = agent(lambda x, o, d: tariff(x) + 60 * (d - x).relu(), 0.0, tr.Box(0, 200), DEMANDS, 1)
    assert certified(tr.Game([buyer])).actions["0"] == pytest.approx(90, abs=1e-6)


class CubeInNumPy(torch.autograd.Function):
    @staticmethod
    def forward(ctx, x):
        ctx.value = x.detach().numpy().copy()
        return torch.as_tensor(ctx.value**3)

    @staticmethod
    def backward(ctx, slope):
        return torch.as_tensor(3 * ctx.value**2) * slope


@pytest.mark.parametrize("action", [0.0, tr.Recourse(0.0)], ids=["now", "in each row"])
def test_a_backward_that_autograd_cannot_differentiate(action):
    maker = agent(
        lambda x, o, d: CubeInNumPy.apply(x) / 100 - d * x, action, tr.Box(0, 200), DEMANDS, 1
    )
    made = certified(tr.Game([maker])).actions["0"]
    demands = DEMANDS.values if made.ndim else DEMANDS.values.mean()
    torch.testing.assert_close(made, (demands / 0.03).sqrt())


def test_like_agents_with_an_assertion_end_on_their_kinks():
    def cost(x, others, xi):
        return asserting(x - 0.3) + (x - 0.6) ** 2 + x * others.sum() / 9

    solution = certified(tr.Game({"all": tr.Population(agent(cost, noise=None), 3)}))
    np.testing.assert_allclose(flat(solution.actions), 0.3, atol=1e-7)
    assert solution.convexity["all"] == "proved"


def test_a_value_that_leaves_unseen_is_found_at_a_second_point():
    def cost(x):
        return x @ x - torch.tensor(float(repr(x[0]).split("(")[1].split(",")[0].rstrip(")")))

    assert "differs" in obstacles(model_of(alone(cost, [-1, -1], [2, 2])))[0]


@pytest.mark.slow
def test_reading_imports_no_symbolic_mathematics():
    code = """if True:
        import sys, torch, torchrisk as tr
        class Firm(tr.Agent):
            def forward(self, x, others, xi):
                return x.logaddexp(-x).mean() + x.var() + x.norm() + (x @ x - x[0] * xi).relu()
        tr.solve(tr.Game([Firm([0.5, 0.2], tr.Box(0, 1), tr.Scenarios([1.0, 2.0]), tr.CVaR(0.5))]))
        print("sympy" in sys.modules)"""
    assert subprocess.check_output([sys.executable, "-c", code], text=True).strip() == "False"


class Absolute(torch.autograd.Function):
    @staticmethod
    def forward(ctx, x):
        ctx.save_for_backward(x)
        return x.abs()

    @staticmethod
    def backward(ctx, seed):
        return seed * ctx.saved_tensors[0].sign()


@pytest.mark.slow
def test_cutting_planes_find_the_soft_threshold():
    targets = torch.tensor([-2.5, 0.2, -0.3, 1.0], dtype=torch.float64)

    def cost(x, others, xi):
        return Absolute.apply(x).sum() + (x - targets).square().sum() + 1

    solution = tr.solve(tr.Game([agent(cost, [0.5] * 4, tr.Box(-3, 3), None)]))
    assert solution.certified
    assert solution.actions["0"].tolist() == pytest.approx([-2, 0, 0, 0.5], abs=2e-3)


@pytest.mark.slow
def test_cutting_planes_follow_the_rivals():
    def game(absolute):
        def cost(x, others, xi):
            return absolute(x - 0.3) + 0.3 * x * (x + others.sum()) + xi * x + 1

        noises = tr.Scenarios([0.1, 0.4]), tr.Scenarios([-2.0, -1.5])
        return tr.Game([agent(cost, noise=noise) for noise in noises])

    solution = tr.solve(game(Absolute.apply))
    assert solution.certified
    torch.testing.assert_close(
        entries(solution), entries(tr.solve(game(torch.abs))), rtol=0, atol=2e-3
    )
