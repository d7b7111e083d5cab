"""Starting from a nearby game, and gradients through the equilibrium."""

from argparse import Namespace
from collections.abc import Callable, Iterator
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import torch
from torch import Tensor

import torchrisk as tr
from benchmarks.measure import race, timed
from torchrisk.games.charging import simulated_prices
from torchrisk.games.portfolio import simulated_returns


def _returns(args: Namespace) -> tr.Scenarios:
    return tr.read_scenarios(args.data, prices=True) if args.data else simulated_returns(8000, 20)


def _files(args: Namespace, name: str) -> list[Path]:
    return [Path(args.roads, f"{name}_{kind}.tntp") for kind in ("net", "trips")]


def _families(args: Namespace) -> dict[str, Callable[[Any], tr.Game]]:
    """Games as functions of a number that is about 1."""
    returns, wide, prices = _returns(args), simulated_returns(250, 3000), simulated_prices(100)
    found: dict[str, Callable[[Any], tr.Game]] = {
        "three funds, crowding": lambda t: tr.games.portfolio(returns, crowding=0.005 * t),
        "3,000 assets, alpha": lambda t: tr.games.portfolio(wide, 0.05 * t, 1e-4),
        "1,000 cars, congestion": lambda t: tr.games.charging(1000, prices, congestion=0.02 * t),
        "power market, alpha": lambda t: tr.games.power_market(alphas=[0.2 * t, 0.5]),
    }
    if args.roads:
        files = _files(args, "Anaheim")
        found["Anaheim, tolls"] = lambda t: tr.games.routing(*files, tolls=0.2 * t)
    return found


def nearby(args: Namespace) -> Iterator[str]:
    for name, make in _families(args).items():
        first, ratios = tr.solve(make(1.0)), []
        for game in map(make, (1.01, 1.1)):
            cold, warm = race(
                partial(tr.solve, game), partial(tr.solve, game, start=first), rounds=2
            )
            ratios.append(f"{cold / warm:.1f}")
        yield f"{name}: {' and '.join(ratios)} times as fast after changes of 1 and 10 %"


def backward(args: Namespace) -> Iterator[str]:
    for name, make in _families(args).items():
        t = torch.ones((), dtype=torch.float64, requires_grad=True)
        forward, solution = timed(partial(tr.solve, make(t), differentiable=True))
        loss = torch.stack(list(solution.actions.values())).sum(0).square().sum()
        yield f"{name}: {timed(loss.backward)[0] / forward:.0%} of a cold solve"


def tolls(args: Namespace) -> Iterator[str]:
    if not args.roads:
        yield "needs --roads FOLDER"
        return
    selfish, optimum = 7_480_225, 7_194_256  # total times in Sioux Falls
    charges = torch.zeros(76, dtype=torch.float64, requires_grad=True)
    game, solution = tr.games.routing(*_files(args, "SiouxFalls"), tolls=charges), None
    optimizer, won = torch.optim.Adam([charges], lr=0.3), []
    for _ in range(100):
        solution = tr.solve(game, start=solution, differentiable=True)
        flows = torch.stack(list(solution.actions.values())).sum(0)
        time = sum(solution.risk.values()) - charges @ flows
        optimizer.zero_grad()
        time.backward()
        optimizer.step()
        won.append((selfish - time.item()) / (selfish - optimum))
    yield (
        f"{won[-1]:.1%} of the loss is won back; 90 % after {np.argmax(np.array(won) > 0.9)} solves"
    )


def inverse(args: Namespace) -> Iterator[str]:
    returns, truth = _returns(args), torch.tensor([0.05, 0.2, 0.5, 0.005], dtype=torch.float64)

    def weights(values: Tensor, **options: Any) -> tuple[Tensor, tr.Solution]:
        solution = tr.solve(tr.games.portfolio(returns, values[:3], values[3]), **options)
        return torch.stack(list(solution.actions.values())), solution

    seen = weights(truth)[0]
    for guess in ([0.1, 0.3, 0.3, 0.01], [0.025, 0.1, 0.8, 0.0025], [0.2, 0.3, 0.2, 0.002]):
        logs, solution = truth.new_tensor(guess).log().requires_grad_(), None
        optimizer = torch.optim.Adam([logs], lr=0.15, betas=(0.7, 0.9))
        schedule = torch.optim.lr_scheduler.CosineAnnealingLR(optimizer, steps := 40)
        for _ in range(steps):
            found, solution = weights(logs.exp(), start=solution, differentiable=True)
            optimizer.zero_grad()
            (found - seen).square().sum().backward()
            optimizer.step()
            schedule.step()
        errors = ", ".join(f"{error:.1%}" for error in (logs.exp() / truth - 1).abs().tolist())
        yield f"from {guess}, the three alphas and the crowding end off by {errors}"
