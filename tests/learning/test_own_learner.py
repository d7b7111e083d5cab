"""A user's own `Learner` gets all that a built-in one has."""

import pickle
from dataclasses import dataclass

import numpy as np
import pytest
import torch
from scipy import stats
from torch.distributions import Uniform

import torchrisk as tr
from tests.helpers import agent


@dataclass(frozen=True)
class Algorithm1(tr.Learner):
    lr: float = 0.05
    window: int | None = None
    samples: int = 1

    def step(self, me, state, t):
        gradient = me.gradient(state["x"], me.samples(self.window))
        return {"x": me.project(state["x"] - self.lr * gradient)}


@dataclass(frozen=True)
class Shaken(tr.Learner):
    """It has a state of its own, an answer and random numbers, and works in place."""

    lr: float = 0.02
    betas: tuple = (0.9, 0.01)

    def init(self, me):
        return {"x": me.start, "answer": me.start, "v": me.rand_like(me.start)}

    def step(self, me, state, t):
        state["v"].mul_(self.betas[0]).add_(me.gradient(state["x"], me.samples(20)))
        state["x"] -= self.lr * state["v"] + self.betas[1] * me.randn_like(state["x"])
        state["x"] = me.project(state["x"])
        return state | {"answer": state["answer"].lerp(state["x"], 1 / t)}


@dataclass(frozen=True)
class Given(tr.Learner):
    function: object

    def step(self, me, state, t):
        return self.function(me, state["x"], t)


class Home(tr.Agent):
    def forward(self, x, others, xi):
        return (x - self.wish - xi + 0.1 * others.mean()) ** 2


def mixed(size=3):
    home = Home(0.5, tr.Box(0, 2), Uniform(0.0, 1.0), tr.CVaR(0.5))
    home.wish = 0.3
    homes = tr.Population(home, size, {"wish": np.linspace(0, 1, size)})
    other = agent(lambda x, others, xi: (x - xi) ** 2)
    return tr.Game({"homes": homes, "other": other})


@pytest.mark.quick_cases(1)
@pytest.mark.parametrize(
    ("game", "settings"),
    [
        (tr.games.cournot, {}),
        (tr.games.portfolio, {"window": 10, "samples": 3}),
        (tr.games.river_basin, {}),
        (mixed, {}),
    ],
)
def test_algorithm_1_has_the_actions_and_the_curves_of_first_order(game, settings):
    mine, built_in = (
        tr.learn(game(), kind(0.05, **settings), episodes=60, trials=3, seed=4)
        for kind in (Algorithm1, tr.FirstOrder)
    )
    for part in ("trajectory", "curves"):
        torch.testing.assert_close(
            getattr(mine, part), getattr(built_in, part), rtol=1e-9, atol=1e-12
        )


def test_a_gradient_and_costs_at_another_action_are_against_the_rivals_last_ones():
    def check(me, x, t):
        y, xi = x / 3, me.samples()
        expected = 1 - (2 - y - x.flip(1)) * y + (0.2 + xi) * y
        torch.testing.assert_close(me.costs(y, xi), expected)
        risks = [me.risk(me.costs(y + h, xi)) for h in (-1e-6, 1e-6)]
        torch.testing.assert_close(me.gradient(y, xi)[..., 0], (risks[1] - risks[0]) / 2e-6)
        return {"x": me.project(x + 0.1 * me.randn_like(x)).clamp(min=0.1)}

    assert tr.learn(tr.games.cournot(), Given(check), episodes=9, trials=2).steps[-1] == 9


@pytest.mark.parametrize("size", [3, pytest.param(5000, marks=pytest.mark.slow)])
@pytest.mark.slow
def test_a_resumed_run_is_the_unbroken_one(size, tmp_path):
    whole = tr.learn(mixed(size), Shaken(), episodes=30, trials=2)
    tr.learn(mixed(size), Shaken(), episodes=11, trials=2, logdir=tmp_path / "run")
    with pytest.raises(tr.TorchriskError, match="code of your own"):
        tr.resume(tmp_path / "run", mixed(size), episodes=30)
    resumed = tr.resume(tmp_path / "run", mixed(size), Shaken(), episodes=30)
    torch.testing.assert_close(resumed.trajectory, whole.trajectory, rtol=0, atol=0)


def test_a_trial_does_not_depend_on_the_batches_or_on_the_other_trials():
    few = tr.learn(tr.games.cournot(), Shaken(), episodes=12, trials=2, batched=False)
    many = tr.learn(tr.games.cournot(), Shaken(), episodes=12, trials=5)
    torch.testing.assert_close(few.actions, {name: x[:2] for name, x in many.actions.items()})


def test_its_random_numbers_are_normal_and_never_repeat():
    drawn = []

    def draw(me, x, t):
        drawn.extend(me.randn_like(x.expand(-1, -1, 10)).flatten() for _ in range(2))
        return {"x": x}

    tr.learn(mixed(), Given(draw), episodes=20, trials=5)
    numbers = torch.cat(drawn).numpy()
    assert len(set(numbers)) == len(numbers) == 8000
    assert stats.kstest(numbers, "norm").pvalue > 0.01
    assert abs(np.corrcoef(numbers[1:], numbers[:-1])[0, 1]) < 0.04


def test_cost_values_alone_need_no_gradients():
    class Compass(tr.Learner):
        gradients, samples = False, 200

        def step(self, me, state, t):
            x, xi = state["x"], me.samples(200)
            y = me.project(x + me.randn_like(x) / t**0.5)
            is_better = me.risk(me.costs(y, xi)) < me.risk(me.costs(x, xi))
            return {"x": torch.where(is_better[..., None], y, x)}

    game = tr.Game([agent(lambda x, others, xi: torch.as_tensor((x.numpy() - 0.3) ** 2) + xi)])
    assert abs(tr.learn(game, Compass(), episodes=100).actions["0"] - 0.3) < 0.01


@pytest.mark.parametrize(
    ("step", "cause"),
    [
        (lambda me, x: {"x": x[..., 0]}, r"'firm1'.*shape \[2, 2, 1\].*got \[2, 2\]"),
        (lambda me, x: {"x": x / x.new_tensor([[1], [torch.nan]])}, "'firm2'.*NaN"),
        (lambda me, x: {"x": me.project(x).add_(x.new_tensor([[0], [2]]))}, "'firm2'.*outside"),
        (lambda me, x: x, "a dict"),
        (lambda me, x: {"x": x, "more": x}, "the keys"),
        (lambda me, x: {"x": x + 0 * me.samples().zero_().sum()}, "in place"),
        (lambda me, x: {"x": x - me.gradient(x, me.samples()[0])}, "me.gradient takes samples"),
    ],
)
def test_a_wrong_step_gets_its_cause_and_its_episode(step, cause):
    learner = Given(lambda me, x, t: step(me, x) if t == 3 else {"x": x})
    with pytest.raises(tr.TorchriskError, match=rf"{cause}.*\(episode 3\)"):
        tr.learn(tr.games.cournot(), learner, episodes=5, trials=2)


@pytest.mark.parametrize("window", [None, 4])
def test_live(window):
    mine, built_in = (
        tr.Live(tr.games.cournot(), kind(0.05, window=window))
        for kind in (Algorithm1, tr.FirstOrder)
    )
    for k, xi in enumerate(np.random.default_rng(0).random(20)):
        mine = pickle.loads(pickle.dumps(mine)) if k == 9 else mine
        torch.testing.assert_close(mine.observe(xi), built_in.observe(xi))


def test_a_sweep_over_its_settings():
    mine, built_in = (
        tr.sweep(tr.games.cournot(), {"lr": [0.01, 0.1]}, learner, episodes=40).rows
        for learner in (Algorithm1(), tr.FirstOrder())
    )
    assert [row["squared_error"] for row in mine] == pytest.approx(
        [row["squared_error"] for row in built_in]
    )


FILE = """
from dataclasses import dataclass
import torchrisk as tr

@dataclass(frozen=True)
class Mine(tr.Learner):
    lr: float = 0.3

    def step(self, me, state, t):
        return {"x": me.project(state["x"] - self.lr * me.gradient(state["x"], me.samples()))}
"""


@pytest.mark.slow
def test_the_command_takes_it_from_a_file_and_resumes(command, tmp_path):
    (file := tmp_path / "mine.py").write_text(FILE)
    folder, options = tmp_path / "run", ["--lr", "0.05", "--trials", "2", "--episodes", "10"]
    assert (
        command("learn", "cournot", "--learner", f"{file}:Mine", *options, "--logdir", str(folder))[
            0
        ]
        == 0
    )
    assert command("resume", str(folder), "--episodes", "20")[0] == 0
    expected = tr.learn(tr.games.cournot(), tr.FirstOrder(0.05), episodes=20, trials=2)
    torch.testing.assert_close(tr.load_run(folder).actions, expected.actions)
    file.write_text(FILE.replace("self.lr", "2 * self.lr"))
    assert "has changed" in command("resume", str(folder), "--episodes", "30")[2]
    assert "no subclass of Learner" in command("learn", "cournot", "--learner", f"{file}:Other")[2]


@pytest.mark.quick_cases(1)
@pytest.mark.parametrize(("unit", "dtype"), [(1e-3, "float32"), (1e4, "float64")])
def test_two_point_finds_a_point_on_a_face_from_cost_values_in_any_units(unit, dtype):
    def cost(x, others, xi):
        return torch.as_tensor(((x.numpy() / unit - [0.9, 0.5, -3]) ** 2).sum()) + xi

    game = tr.Game([agent(cost, torch.full((3,), unit / 3), tr.Simplex(unit))])
    run = tr.learn(game, tr.TwoPoint(), episodes=200, dtype=dtype)
    assert (run.actions["0"][0] / unit).tolist() == pytest.approx([0.7, 0.3, 0], abs=0.01)


@pytest.mark.parametrize("learner", [tr.TwoPoint(), tr.TwoPoint(0.1, 0.01)])
@pytest.mark.slow
def test_two_point_learns_the_papers_game_and_resumes_by_its_name(learner, tmp_path):
    whole = tr.learn(tr.games.cournot(), learner, episodes=150, trials=2)
    assert whole.curves["error/distance"][:, -1].max() < 0.03
    tr.learn(tr.games.cournot(), learner, episodes=140, trials=2, logdir=tmp_path / "run")
    resumed = tr.resume(tmp_path / "run", tr.games.cournot(), episodes=150)
    torch.testing.assert_close(resumed.actions, whole.actions, rtol=0, atol=0)


def test_samples_is_a_keyword_of_every_learner():
    learner = Shaken(0.01, samples=3)
    assert (learner.lr, learner.samples, Shaken().samples) == (0.01, 3, 1)
    assert tr.learn(tr.games.cournot(), learner, episodes=2).settings["options"]["samples"] == 3


def by_autograd(me, x, t):
    (slope,) = torch.autograd.grad(me.risk(me.costs(x.requires_grad_(), me.samples())).sum(), x)
    return {"x": me.project(x - 0.05 * slope)}


def through_data(me, x, t):
    x.data += 1
    ahead = me.gradient(x, me.samples())
    return {"x": me.project(x - 1 - 0.05 * (ahead - 2))}  # the gradient's slope is 2


@pytest.mark.parametrize("step", [by_autograd, through_data])
def test_other_ways_to_the_gradient_give_algorithm_1s_actions_and_risks(step):
    run, wanted = (
        tr.learn(tr.games.cournot(), v, episodes=30) for v in (Given(step), Algorithm1())
    )
    torch.testing.assert_close(run.trajectory, wanted.trajectory)
    torch.testing.assert_close(run.curves["cvar/firm1"], wanted.curves["cvar/firm1"])


def test_cost_values_need_no_autograd():
    wanted = tr.learn(tr.games.cournot(), tr.TwoPoint(), episodes=5)
    with torch.inference_mode():
        run = tr.learn(tr.games.cournot(), tr.TwoPoint(), episodes=5)
    torch.testing.assert_close(run.trajectory, wanted.trajectory)


def test_the_global_generator_gets_a_warning():
    with pytest.warns(RuntimeWarning, match="me.rand_like"):
        tr.learn(tr.games.cournot(), Given(lambda me, x, t: {"x": torch.rand_like(x)}), episodes=1)


def test_the_settings_of_a_plain_class_are_checked_on_resuming(tmp_path, no_pictures):
    class Plain(tr.Learner):
        def __init__(self, inner):
            self.inner = inner

        def step(self, me, state, t):
            return self.inner.step(me, state, t)

    game = tr.games.cournot()
    tr.learn(game, Plain(Algorithm1(0.1)), episodes=2, logdir=tmp_path)
    with pytest.raises(tr.TorchriskError, match="the run's learner is Plain"):
        tr.resume(tmp_path, game, Plain(Algorithm1(0.2)), episodes=3)
    assert tr.resume(tmp_path, game, Plain(Algorithm1(0.1)), episodes=3).steps[-1] == 3
