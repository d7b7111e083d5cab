"""Optimizers, schedulers and modules that do not behave as the plain ones do."""

import copy
import io
import pickle

import numpy as np
import pytest
import torch
from torch import nn, optim
from torch.distributions import Uniform
from torch.nn.utils.parametrizations import weight_norm

import torchrisk as tr


class Target(tr.Agent):
    def forward(self, x, others, xi):
        return (x - self.goal - xi) ** 2


def target(goal, start=0.0):
    agent = Target(start, noise=Uniform(0.0, 1.0))
    agent.goal = goal
    return tr.Game({"a": agent})


def actions(game, optimizer, episodes=40, **options):
    learner = tr.Minibatch(optimizer, samples=16)
    return tr.learn(game, learner, episodes=episodes, **options).actions["a"]


class Matrix(tr.Agent):
    """Its best action in the unit box is 0.5 on the diagonal, and 1 elsewhere."""

    def forward(self, x, others, xi):
        return ((x - x.new_tensor([[0.5, 9.0], [4.0, 0.5]])) ** 2).sum() + 0 * xi


@pytest.mark.slow
def test_an_optimizer_that_mixes_entries_rests_at_the_answer_in_a_box():
    def muon(parameters):
        optimizer = optim.Muon(parameters, lr=0.05, weight_decay=0)
        return optimizer, optim.lr_scheduler.ExponentialLR(optimizer, 0.99)

    game = tr.Game({"a": Matrix(torch.zeros(2, 2), tr.Box(0, 1), Uniform(0.0, 1.0))})
    expected = torch.tensor([[0.5, 1], [1, 0.5]])
    assert (actions(game, muon, 500)[0] - expected).abs().max() < 0.02
    optimizer, scheduler = muon(game.param_groups())
    tr.projected(optimizer)
    for _ in range(500):
        optimizer.zero_grad()
        game["a"](game["a"].action, None, torch.zeros(())).backward()
        optimizer.step()
        scheduler.step()
    assert (game["a"].action - expected).abs().max() < 0.02


@pytest.mark.slow
def test_weight_decay_is_warned_of_and_its_rest_is_not_settled():
    with pytest.warns(RuntimeWarning, match="weight_decay of 0.01"):
        run = tr.learn(target(300), tr.Minibatch("AdamW(lr=1)", samples=16), episodes=1500)
    assert run.actions["a"] < 150 and not run.settled


def test_a_hook_clips_each_trial_by_itself():
    def clipped(parameters):
        optimizer = optim.SGD(parameters, lr=0.1)
        optimizer.register_step_pre_hook(
            lambda *_: nn.utils.clip_grad_norm_(parameters, 1) and None
        )
        return optimizer

    assert actions(target(300), clipped, 10, trials=3).tolist() == pytest.approx([1.0] * 3)


class Langevin(optim.SGD):
    def step(self):
        super().step()
        for parameter in self.param_groups[0]["params"]:
            parameter.detach().add_(0.01 * torch.randn_like(parameter))


def in_float32(parameters):
    optimizer = optim.Adam(parameters, lr=np.float32(0.1))
    return optimizer, optim.lr_scheduler.ExponentialLR(optimizer, 0.9)


@pytest.mark.parametrize("optimizer", [lambda parameters: Langevin(parameters, lr=0.1), in_float32])
@pytest.mark.slow
def test_one_seed_gives_one_run_also_when_it_is_resumed(optimizer, tmp_path):
    before, whole = torch.get_rng_state(), actions(target(3), optimizer, trials=2)
    assert torch.equal(before, torch.get_rng_state()) and whole[0] != whole[1]
    actions(target(3), optimizer, 15, trials=2, logdir=tmp_path / "run")
    learner = tr.Minibatch(optimizer, samples=16)
    assert torch.equal(
        tr.resume(tmp_path / "run", target(3), learner, episodes=40).actions["a"], whole
    )


def test_a_plateau_is_seen_in_a_negative_risk_as_in_a_positive_one():
    class Shifted(tr.Agent):
        def forward(self, x, others, xi):
            return self.level + (x - 1) ** 2 + 0 * xi

    def end(level):
        agent = Shifted(0.0, noise=Uniform(0.0, 1.0))
        agent.level = level
        text = "SGD(lr=0.01), ReduceLROnPlateau(patience=2, threshold=0.01)"
        return float(actions(tr.Game({"a": agent}), text, 200))

    assert end(-1000) == pytest.approx(end(1000)) and end(1000) < 0.2


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("SGD(lr=0.1), OneCycleLR(0.1, total_steps=20)", "total_steps=40"),
        ("Adam(maximize=True)", "minimise"),
    ],
)
def test_an_optimizer_that_cannot_serve_is_refused_at_the_start(text, cause):
    with pytest.raises(tr.TorchriskError, match=cause) as error:
        actions(target(3), text)
    assert "(episode" not in str(error.value)


def descend(parameter, optimizer, loss, steps=600):
    for step in range(steps):
        optimizer.param_groups[0]["lr"] = 0.05 * 0.99**step
        optimizer.zero_grad()
        loss(parameter).backward()
        optimizer.step()
    return parameter.detach()


GOAL = torch.tensor([[0.9, 0.5, -3.0], [0.1, 0.0, 0.2]])
NEAREST = torch.tensor([[0.7, 0.3, 0.0], [0.0, 0.0, 0.0]])  # in the simplex


def on_simplex(parameter, **options):
    group = {"params": [parameter], "domain": tr.Simplex(), "jointly": True}
    return tr.projected(optim.Adam([group], **options))


def test_projected_can_maximise():
    x = nn.Parameter(torch.full((6,), 1 / 6))
    found = descend(x, on_simplex(x, maximize=True), lambda x: -((x - GOAL.flatten()) ** 2).sum())
    assert (found - NEAREST.flatten()).abs().max() < 0.01


def test_a_fused_step_on_a_transposed_parameter():
    x = nn.Parameter(torch.zeros(3, 2).T)
    optimizer = tr.projected(optim.Adam([{"params": [x], "domain": tr.Box(0, 1)}], fused=True))
    found = descend(x, optimizer, lambda x: ((x - GOAL) ** 2).sum())
    assert (found - GOAL.clamp(0, 1)).abs().max() < 0.01


def test_a_grad_scaler_skips_an_overflow_and_changes_no_step():
    def end(scaler):
        x = nn.Parameter(torch.full((6,), 1 / 6))
        optimizer = on_simplex(x, fused=True, lr=0.02)
        for factor in [torch.inf] * scaler.is_enabled() + [1] * 30:
            optimizer.zero_grad()
            scaler.scale(factor * ((x - GOAL.flatten()) ** 2).sum()).backward()
            scaler.step(optimizer)
            scaler.update()
        return x.detach()

    plain, scaled = (end(torch.amp.GradScaler("cpu", enabled=flag)) for flag in (False, True))
    torch.testing.assert_close(scaled, plain)


def test_a_frozen_parameter_stays_in_a_joint_group():
    weight, bias = nn.Parameter(torch.full((6,), 1 / 6)), nn.Parameter(torch.ones(1), False)
    group = {"params": [weight, bias], "domain": tr.Simplex(), "jointly": True}
    found = descend(
        weight, tr.projected(optim.Adam([group])), lambda x: ((x - GOAL.flatten()) ** 2).sum()
    )
    assert bias == 1 and (found - NEAREST.flatten()).abs().max() < 0.01


@pytest.mark.quick_cases(1)
@pytest.mark.parametrize("copied", [copy.deepcopy, lambda value: pickle.loads(pickle.dumps(value))])
def test_a_copy_of_a_projected_optimizer_projects(copied):
    optimizer = copied(on_simplex(x := nn.Parameter(torch.full((6,), 1 / 6))))
    twin = optimizer.param_groups[0]["params"][0]
    found = descend(twin, optimizer, lambda x: ((x - GOAL.flatten()) ** 2).sum())
    assert (found - NEAREST.flatten()).abs().max() < 0.01 and (x == 1 / 6).all()


class Fit(tr.Agent):
    def forward(self, rule, others, signal):
        return (rule(signal[:, None])[:, 0] - 2 * signal - 1) ** 2


class Kept(nn.Module):
    def __init__(self, way):
        super().__init__()
        self.layer, self.way = nn.Linear(1, 1), way
        self.kept = {"list": [self.layer], "method": self.layer.forward}
        if way == "compiled":
            self.compile(backend="eager")
        if way == "closure":
            self.call = lambda signal: self.layer(signal)

    def forward(self, signal):
        return {"list": self.kept["list"][0], "method": self.kept["method"]}.get(
            self.way, self.layer
        )(signal)


@pytest.mark.parametrize(
    "way", ["list", "method", pytest.param("compiled", marks=pytest.mark.slow)]
)
def test_a_layer_gets_new_weights_wherever_it_is_kept(way):
    found = tr.solve(tr.Game({"a": Fit(Kept(way), noise=Uniform(0.0, 1.0))}), samples=64).actions[
        "a"
    ]
    assert [float(found[f"layer.{key}"]) for key in ("weight", "bias")] == pytest.approx([2, 1])


def test_modules_that_cannot_get_new_weights_are_refused():
    for module, cause in (
        (Kept("closure"), "captured"),
        (nn.Embedding(2, 1, max_norm=1), "max_norm"),
    ):
        with pytest.raises(tr.TorchriskError, match=cause):
            tr.solve(tr.Game([Fit(module, noise=Uniform(0.0, 1.0))]))


def test_a_sparse_embedding_as_an_action():
    class Lookup(tr.Agent):
        def forward(self, table, others, xi):
            return (table(xi.long())[:, 0] - xi) ** 2

    game = tr.Game({"a": Lookup(nn.Embedding(3, 1, sparse=True), noise=tr.Scenarios([0, 1, 2]))})
    assert tr.solve(game).actions["a"]["weight"][:, 0].tolist() == pytest.approx(
        [0, 1, 2], abs=1e-6
    )
    assert actions(game, None, 300)["weight"].flatten().tolist() == pytest.approx(
        [0, 1, 2], abs=0.01
    )


def test_an_attribute_with_a_parametrization():
    class Follower(tr.Agent):
        def forward(self, x, others, xi):
            return (x - self.model(xi[:, None])[:, 0]) ** 2

    agents = [Follower(0.0, noise=tr.Scenarios([1.0, 3.0])) for _ in range(2)]
    for agent in agents:
        agent.model = weight_norm(nn.Linear(1, 1))
    expected = [float(agent.model(torch.tensor([2.0])).detach()) for agent in agents]
    assert [*map(float, tr.solve(tr.Game(agents)).actions.values())] == pytest.approx(
        expected, abs=1e-6
    )


def test_signals_that_agree_in_three_digits_get_a_column_each():
    game = tr.Game({"a": Fit(nn.Linear(1, 1), noise=tr.Scenarios(np.arange(2020.0, 2025)))})
    row = tr.sweep(game, {"samples": [2]}, episodes=3).rows[0]
    assert [f"action/a({year})" in row for year in range(2020, 2025)] == [True] * 5


@pytest.mark.parametrize(
    "learner", [tr.FirstOrder(window=5), tr.Streaming(), tr.Minibatch("Adam(lr=0.1)", samples=1)]
)
@pytest.mark.slow
def test_live_goes_on_exactly_from_a_state_dict_and_from_a_pickle(learner):
    live, rows = (
        tr.Live(tr.games.cournot(), learner),
        torch.rand(300, generator=torch.manual_seed(0)),
    )
    for xi in rows[:280]:
        live.observe(xi)
    torch.save(live.state_dict(), file := io.BytesIO())
    loaded = tr.Live(tr.games.cournot(), learner)
    loaded.load_state_dict(torch.load(io.BytesIO(file.getvalue()), weights_only=True))
    copies = live, loaded, pickle.loads(pickle.dumps(live))
    ends = [[each.observe(xi) for xi in rows[280:]][-1] for each in copies]
    assert ends[0] == ends[1] == ends[2] and loaded.episode == 300
    with pytest.raises(tr.TorchriskError, match="the state's learner"):
        tr.Live(tr.games.cournot(), tr.Optimistic()).load_state_dict(live.state_dict())


@pytest.mark.slow
def test_a_subclass_is_not_resumed_as_its_base(tmp_path):
    class Mine(tr.FirstOrder):
        pass

    run = tr.learn(target(3), Mine(), episodes=5, logdir=tmp_path / "run")
    for learner, cause in ((None, "code of your own"), (tr.FirstOrder(), "is Mine")):
        with pytest.raises(tr.TorchriskError, match=cause):
            tr.resume(run.logdir, target(3), learner, episodes=9)
    assert tr.resume(run.logdir, target(3), Mine(), episodes=9).steps[-1] == 9


def test_regret_on_a_replay_takes_each_episodes_own_row():
    agent = Target(0.0, noise=tr.Replay([0.0] * 100 + [1.0] * 100))
    agent.goal = 0
    game = tr.Game({"a": agent})
    run = tr.learn(game, tr.FirstOrder(0.5, window=1), episodes=200)
    assert tr.theory.regret(game, run)["a"] == pytest.approx(-49, rel=0.01)
    assert tr.theory.regret(game, run, dynamic=True)["a"] == pytest.approx(1, rel=0.01)
