"""Risk measures beyond the CVaR, and nested risk."""

import sys
from argparse import Namespace
from collections.abc import Iterator
from importlib import import_module
from pathlib import Path
from typing import Any

import numpy as np
import torch

import torchrisk as tr
from benchmarks.measure import race, timed


def _tests(name: str) -> Any:
    sys.path.append(str(Path(__file__).parents[2]))
    return import_module(f"tests.{name}")


def published(args: Namespace) -> Iterator[str]:
    models = _tests("published")
    cases = [
        (f"the valley, {gain}", models.valley(risk), -gain) for risk, gain in models.valley_gains()
    ]
    if args.shared:
        game = models.brazil(args.shared, 10, at_nodes=tr.MeanCVaR(0.2, 0.5))
        cases.append((f"Brazil, {models.BRAZIL_NESTED}", game, models.BRAZIL_NESTED))
    for name, game, value in cases:
        seconds, found = timed(lambda game=game: tr.solve(game))  # type: ignore[misc]
        (risk,) = found.risk.values()
        yield (
            f"{name}: {risk:.6f}, off by {abs(risk / value - 1):.0e}; {found.status} in "
            f"{found.iterations} steps and {seconds:.2f} s"
        )


def securities(args: Namespace) -> Iterator[str]:
    trees, measures = _tests("trees"), _tests("measures")
    inflows, labels = trees.price_tree(5, 3, args.first_seed)
    for at_nodes in [("blend", 0.2, 0.5), ("cvar", 0.5, None), ("entropic", 1.0, None)]:
        risk = measures.measure(("nested", at_nodes, labels), 1000)
        described = "nested", trees.pooled(at_nodes), labels
        found = tr.solve(trees.traded_market(inflows, labels, dict.fromkeys(trees.CURVES, risk)))
        total = measures.measure(described, 1000)(sum(found.costs.values())) / 1000
        best = trees.planners_risk(inflows, labels, described)
        yield (
            f"{risk.risk}: {found.status} in {found.iterations} steps; the risk of all costs "
            f"is off the planner's by {abs(total / best - 1):.0e}"
        )


def three_equilibria(args: Namespace) -> Iterator[str]:
    models, counts, seeds = _tests("published"), dict.fromkeys([0.25, 0.488454, 0.75], 0), 20
    for seed in range(args.first_seed, args.first_seed + seeds):
        seconds, found = timed(lambda s=seed: tr.equilibria(models.three_equilibria(), seed=s))  # type: ignore[misc]
        for weight, prices in models.THREE_EQUILIBRIA.items():
            counts[weight] += any(np.allclose(v.actions["price"], prices, 0, 1e-6) for v in found)
    yield f"of {seeds} seeds, by the producer's first weight: {counts}; {seconds:.1f} s each"


def _nested_storage(trees: Any, stages: int, branches: int, seed: int) -> tuple[Any, Any]:
    prices, labels = trees.price_tree(stages, branches, seed)
    return (
        lambda: tr.solve(trees.storage_game(prices, labels, tr.Nested(tr.CVaR(0.3), labels))),
        lambda: trees.nested_storage_program(prices, labels, 0.3).solve("CLARABEL"),
    )


def nested(args: Namespace) -> Iterator[str]:
    trees = _tests("trees")
    ours, theirs = _nested_storage(trees, 6, 4, args.first_seed)
    found, times = ours(), race(ours, theirs)
    yield (
        f"1,024 paths: {found.status} in {found.iterations} steps and {times[0]:.2f} s, "
        f"{times[1] / times[0]:.2f} times Clarabel's speed; the risks differ by "
        f"{abs(found.risk['owner'] / theirs() - 1):.0e}"
    )
    small, large = (_nested_storage(trees, stages, 10, args.first_seed)[0] for stages in (4, 5))
    steps, times = [(v.status, v.iterations) for v in (small(), large())], race(small, large)
    yield f"11,111 nodes over 1,111: {times[1] / times[0]:.1f} times the time; {steps}"


class _Fund(tr.Agent):
    def forward(self, w: torch.Tensor, others: tr.Others, returns: torch.Tensor) -> torch.Tensor:
        return -returns @ w


def evar(args: Namespace) -> Iterator[str]:
    import cvxpy as cp

    random, (rows, assets) = np.random.default_rng(args.first_seed), (40_000, 50)
    common = random.standard_t(5, (rows, 1)) * random.uniform(0.5, 1.5, assets)
    returns = (common + random.standard_t(5, (rows, assets)) + random.uniform(0, 0.1, assets)) / 100

    def ours() -> tr.Solution:
        start, noise = np.full(assets, 1 / assets), tr.Scenarios(returns)
        return tr.solve(tr.Game([_Fund(start, tr.Simplex(), noise, tr.EVaR(0.05))]))

    w, level, t, terms = cp.Variable(assets, nonneg=True), *map(cp.Variable, [(), (), rows])
    cones = cp.ExpCone(-100 * returns @ w - level, t * np.ones(rows), terms)
    rules = [cp.sum(w) == 1, cones, cp.sum(terms) / rows <= t]
    program = cp.Problem(cp.Minimize(level - t * np.log(0.05)), rules)
    found, (seconds,) = ours(), race(ours)
    # With its default steps, Clarabel fails on this program.
    theirs, value = timed(lambda: program.solve("CLARABEL", max_step_fraction=0.8))
    yield (
        f"{found.status} in {found.iterations} steps and {seconds:.2f} s, {theirs / seconds:.1f} "
        f"times Clarabel's speed ({program.status}); the risks differ by "
        f"{abs(100 * found.risk['0'] / value - 1):.0e}"
    )


def learned(args: Namespace) -> Iterator[str]:
    """As `accuracy`: each trial replays samples of its own, which `solve` also gets."""
    spectral = 0.7 * tr.Mean() + 0.2 * tr.CVaR(0.2) + 0.1 * tr.CVaR(0.05)
    trials, episodes = 20, 2000

    def game(risk: tr.RiskMeasure, noises: Any = ()) -> tr.Game:
        made = tr.games.cournot()
        for k, firm in enumerate(made.values()):
            firm.risk, firm.noise = risk, noises[k] if noises else firm.noise
        return tr.Game(dict(made.items()))

    def flat(actions: dict[str, torch.Tensor]) -> torch.Tensor:
        return torch.stack([x.reshape(()) for x in actions.values()])

    for name, risk in (("spectral", spectral), ("entropic", tr.Entropic(10.0))):
        truth, errors = flat(tr.solve(game(risk), samples=1 << 16).actions), []
        for trial in range(trials):
            rows = np.random.default_rng([args.first_seed, trial]).random((2, episodes))
            made = game(risk, [tr.Replay(some) for some in rows])
            results = tr.solve(made), tr.learn(made, episodes=episodes)
            errors.append([float((flat(v.actions) - truth).square().sum()) for v in results])
        of_solve, of_learner = np.array(errors).T / np.mean(errors, 0)[0]
        yield (
            f"{name}: FirstOrder's squared error over solve's is {of_learner.mean():.3f}; their "
            f"worst trials have {of_learner.max():.2f} and {of_solve.max():.2f}"
        )
