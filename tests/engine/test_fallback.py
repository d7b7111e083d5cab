"""The fast path gives the answer of `batched=False`, or falls back by itself."""

import subprocess
import sys

import numpy as np
import pytest
import torch
from torch.distributions import Uniform
from torch.nn import functional as F

import torchrisk as tr
from tests.helpers import agent, flat
from torchrisk.engine import stepper


class ByNumpy(torch.autograd.Function):
    forward = staticmethod(lambda x: torch.from_numpy(np.asarray(np.exp(x.detach().numpy()))))
    setup_context = staticmethod(lambda ctx, inputs, output: ctx.save_for_backward(output))
    backward = staticmethod(lambda ctx, grad: grad * ctx.saved_tensors[0])
    vmap = staticmethod(lambda info, dims, x: (ByNumpy.apply(x), dims[0]))


class Branching(torch.autograd.Function):
    generate_vmap_rule = True
    forward = staticmethod(lambda x: (x - 0.4).relu() ** 2)
    setup_context = staticmethod(lambda ctx, inputs, output: ctx.save_for_backward(inputs[0]))

    @staticmethod
    def backward(ctx, grad):
        (x,) = ctx.saved_tensors
        return grad * 2 * (x - 0.4) if x > 0.4 else 0 * grad


def guarded(sign):
    def term(x, xi):
        try:
            return torch.linalg.cholesky(sign * (x[:1, None] - 0.4)).square().sum()
        except torch.linalg.LinAlgError:
            return 0.3 * x[0]

    return term


TERMS = {
    "NumPy under a vmap rule": lambda x, xi: 0.2 * ByNumpy.apply(x[0]),
    "a branch in backward": lambda x, xi: Branching.apply(x[0]),
    "an error that is caught later": guarded(-1),
    "an error that is caught at first": guarded(1),
    "the first rows": lambda x, xi: x[0] * xi[:50, 0].mean(),
    "group norm": lambda x, xi: 0.1 * F.group_norm(xi, 2) @ x,
    **{name: lambda x, xi, f=name: 0.1 * getattr(x, f)() for name in ("min", "max", "median")},
}


def game_with(term, agents):
    def cost(x, others, xi):
        return (x - xi + 0.1 * others.sum()).square().sum(-1) + term(x, xi)

    noise = Uniform(0.5 * torch.ones(4), torch.ones(4))
    kind = type(agent(cost))
    return tr.Game([kind([0.1] * 4, tr.Box(0, 1), noise, tr.CVaR(0.6)) for _ in range(agents)])


@pytest.mark.quick_cases(3)
@pytest.mark.parametrize(("agents", "trials"), [(1, 1), (2, 2)])
@pytest.mark.parametrize("term", TERMS)
def test_learning(term, agents, trials):
    game = game_with(TERMS[term], agents)
    fast, plain = (
        tr.learn(game, tr.FirstOrder(0.03), episodes=60, trials=trials, batched=batched)
        for batched in (True, False)
    )
    np.testing.assert_allclose(flat(fast.trajectory), flat(plain.trajectory), atol=1e-10)


def test_learning_from_values_alone():
    game = game_with(TERMS["NumPy under a vmap rule"], 1)
    fast, plain = (
        tr.learn(game, tr.ZerothOrderMomentum(), episodes=20, batched=b) for b in (True, False)
    )
    np.testing.assert_allclose(flat(fast.trajectory), flat(plain.trajectory), atol=1e-10)


@pytest.mark.parametrize("learner", [tr.FirstOrder(0.03, window=7), tr.Streaming(0.03)], ids=repr)
def test_a_replay_that_goes_wrong_later_is_caught_and_undone(learner, monkeypatch):
    def wrong_later(*args):
        program = traced(*args)
        return lambda x, xi: program(x.clamp(max=0.5), xi)

    game, traced = game_with(lambda x, xi: 0, 2), stepper.traced
    plain = tr.learn(game, learner, episodes=60, trials=2, batched=False)
    monkeypatch.setattr(stepper, "traced", wrong_later)
    fast = tr.learn(game, learner, episodes=60, trials=2)
    np.testing.assert_allclose(flat(fast.trajectory), flat(plain.trajectory), atol=1e-10)


def test_the_reference_solve_is_not_batched_either():
    def unmapped(x, others, xi):
        calls.append(torch.func.debug_unwrap(x) is x)
        return (x - xi) ** 2

    calls, game = [], tr.Game([agent(unmapped, noise=tr.Scenarios([0.2, 0.6]))])
    tr.learn(game, episodes=2, equilibrium="solve", batched=False)
    tr.sweep(game, {"lr": [0.1]}, episodes=2, batched=False)
    assert all(calls)


@pytest.mark.slow
def test_without_the_private_interface_for_tracing():
    code = """if True:
        import torch.utils._python_dispatch as private
        import torch.func, torch.distributions
        del private.TorchDispatchMode
        import torchrisk as tr
        print(tr.learn(tr.games.cournot(), episodes=20, trials=2).actions["firm1"][1].item())
        solution = tr.solve(tr.games.cournot(), samples=256)
        assert solution.certified and solution.convexity["firm1"] == "tested"
        assert abs(solution.actions["firm1"] - 4 / 15) < 0.01
    """
    found = subprocess.run([sys.executable, "-c", code], capture_output=True, check=True).stdout
    expected = tr.learn(tr.games.cournot(), episodes=20, trials=2).actions["firm1"][1]
    assert float(found) == pytest.approx(expected.item(), abs=1e-12)
