"""Machines, consoles and programs that differ from the usual ones."""

import errno
import inspect
import io
import subprocess
import sys
import threading
import warnings
from concurrent.futures import ThreadPoolExecutor

import pytest
import torch
from torch import distributions as dist

import torchrisk as tr
from tests.helpers import agent, assert_same_run, cournot
from torchrisk import memory
from torchrisk.noise.draws import draw

linux = pytest.mark.skipif(sys.platform != "linux", reason="needs Linux")


@pytest.mark.parametrize(
    ("entry", "file"),
    [("0::/job/step", "job/memory.max"), ("7:cpu,memory:/job", "memory/job/memory.limit_in_bytes")],
)
def test_a_control_groups_limit(tmp_path, monkeypatch, entry, file):
    monkeypatch.setattr(memory, "_CGROUPS", tmp_path)
    monkeypatch.setattr(memory, "_PROCESS", tmp_path)
    (tmp_path / "cgroup").write_text(f"{entry}\n")
    (tmp_path / file).parent.mkdir(parents=True)
    (tmp_path / file).write_text("500000000\n")
    with pytest.raises(tr.TorchriskError, match="may use 0.5 GB"):
        tr.solve(cournot(), samples=10_000_000)


@linux
@pytest.mark.slow
def test_a_limit_on_the_address_space():
    solve = f"{sys.executable} -m torchrisk solve cournot --samples 30000000"
    done = subprocess.run(
        ["sh", "-c", f"ulimit -v 6000000; {solve}"], capture_output=True, text=True
    )
    assert (done.returncode, "GB of memory" in done.stderr) == (2, True), done.stderr


def test_an_allocation_that_fails():
    def greedy(x, others, xi):
        return x * xi + (torch.empty(1 << 58).sum() if len(xi) > 99 else 0)

    with pytest.raises(tr.TorchriskError, match="run out of memory"):
        tr.solve(tr.Game([agent(greedy)]))


def test_a_file_system_without_locks(tmp_path, monkeypatch, no_pictures):
    def refuse(*_, **__):
        raise OSError(errno.ENOLCK, "No locks available")

    monkeypatch.setattr("filelock.FileLock.acquire", refuse)
    with pytest.warns(RuntimeWarning, match="has no locks"):
        run = tr.learn(cournot(), episodes=5, logdir=tmp_path)
    assert_same_run(run, tr.load_run(tmp_path))


def test_a_console_without_isatty(monkeypatch):
    class Console:
        write = flush = staticmethod(lambda *_: None)

    (closed := io.StringIO()).close()
    for stream in (Console(), None, closed):
        monkeypatch.setattr(sys, "stderr", stream)
        assert tr.solve(cournot(), samples=16).certified


@pytest.mark.parametrize(
    "noise",
    [
        dist.Normal(0.0, 1.0),
        dist.Uniform(0.0, 1.0),
        dist.Beta(2.0, 3.0),
        dist.StudentT(4.0),
        dist.Poisson(3.0),
        dist.Binomial(5, 0.3),
        dist.Geometric(0.3),
        dist.Cauchy(0.0, 1.0),
        dist.Laplace(0.0, 1.0),
        dist.Weibull(1.0, 2.0),
        dist.NegativeBinomial(3.0, 0.3),
        dist.VonMises(0.0, 1.0),
        dist.Multinomial(4, torch.ones(3)),
        dist.MultivariateNormal(torch.zeros(2), torch.eye(2)),
        dist.MixtureSameFamily(dist.Categorical(torch.ones(2)), dist.Normal(torch.zeros(2), 1)),
        tr.Scenarios([1.0, 2.0, 5.0], [0.2, 0.3, 0.5]),
    ],
    ids=lambda noise: type(noise).__name__,
)
def test_draws_are_the_global_generators_without_using_it(noise):
    state = torch.get_rng_state()
    found = draw(noise, 9, 5)
    assert torch.equal(state, torch.get_rng_state())
    torch.manual_seed(5)
    assert torch.equal(found, noise.sample((9,)))


@pytest.mark.slow
def test_threads_do_not_disturb_each_other():
    def work(seed):
        game = cournot(noises=[dist.Beta(2.0, 2.0)] * 2)
        return tr.learn(game, episodes=300, seed=seed), tr.solve(game, samples=512, seed=seed)

    alone, filters, stop = [work(0), work(1)], list(warnings.filters), threading.Event()

    def draws():
        torch.manual_seed(0)
        found = []
        while not stop.wait(0.001):
            found.append(torch.rand(()))
        return found

    with ThreadPoolExecutor(3) as pool:
        drawn = pool.submit(draws)
        try:
            together = list(pool.map(work, (0, 1)))
        finally:
            stop.set()
    for (run, solution), (expected_run, expected) in zip(together, alone, strict=True):
        assert_same_run(run, expected_run)
        assert solution.risk == expected.risk
    assert warnings.filters == filters
    torch.manual_seed(0)
    assert all(value == torch.rand(()) for value in drawn.result())


def test_every_public_class_shows_its_source():
    for kind in filter(inspect.isclass, (getattr(tr, name) for name in tr.__all__)):
        assert f"class {kind.__name__}" in inspect.getsource(kind)


@pytest.mark.slow
def test_another_default_device():
    """A tensor that we made without naming its device would be on "meta", and hold no values."""

    def work():
        with device:
            games = [tr.games.kelly(), tr.games.portfolio(turnover=0.1), tr.games.routing()]
            games += [tr.games.river_basin()]
            solutions = [tr.solve(game, samples=64) for game in games]
            solutions += [tr.solve(games[3], bootstrap=2)]
            gaps = tr.nash_gap(games[0], solutions[0].actions, samples=64)
            learners = tr.FirstOrder(), tr.Streaming(), tr.ZerothOrderMomentum()
            runs = [tr.learn(games[0], learner, episodes=9, trials=2) for learner in learners]
            return [s.risk for s in solutions], gaps, runs, tr.check(games[0], points=2, samples=64)

    device = torch.device("cpu")
    expected, device = work(), torch.device("meta")
    found = work()
    assert (found[:2], found[3].passed) == (expected[:2], expected[3].passed)
    for runs in zip(found[2], expected[2], strict=True):
        assert_same_run(*runs)


def test_a_device_without_float64(monkeypatch):
    def zeros(*size, device=None, **options):
        raise TypeError("Cannot convert a MPS Tensor to float64 dtype")

    game = cournot()
    monkeypatch.setattr(torch, "zeros", zeros)
    with pytest.raises(tr.TorchriskError, match='float64.*device="cpu"'):
        tr.solve(game, device="mps", dtype="float32")
