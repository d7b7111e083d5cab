"""The paper's experiment, and measurements of its theory."""

import dataclasses
import itertools
import math
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import torch

from torchrisk import games, theory
from torchrisk.display.labels import spread
from torchrisk.errors import TorchriskError
from torchrisk.learning.first_order import FirstOrder
from torchrisk.learning.registry import build
from torchrisk.learning.run import Run
from torchrisk.learning.team import Team
from torchrisk.model.game import Game
from torchrisk.noise.seeds import generator
from torchrisk.risk.cvar import value_at_risk
from torchrisk.runs.csv_files import save_table
from torchrisk.runs.folder import Place, claim
from torchrisk.runs.learn import learn
from torchrisk.runs.storage import save_json, write
from torchrisk.runs.sweep import sweep, swept

_STEPS = [0.03, 0.06, 0.12, 0.25, 0.5, 1.0]
#: Each learner's label, and its grid.
_METHODS: dict[str, tuple[str, dict[str, list[float]]]] = {
    "unbiased": ("unbiased first-order", {"lr": _STEPS}),
    "first-order": ("Algorithm 1", {"lr": _STEPS}),
    "zeroth-order": (
        "zeroth-order with momentum",
        {
            "lr": [0.01, 0.02, 0.04, 0.08, 0.16],
            "delta": [0.2, 0.25, 0.3],
            "beta": [0.5, 0.75, 0.9],
        },
    ),
}
_QUICK_GRIDS = {
    "unbiased": {"lr": [0.03, 0.25, 1.0]},
    "first-order": {"lr": [0.03, 0.25, 1.0]},
    "zeroth-order": {"lr": [0.003, 0.03, 0.3]},
}
_SPAN = (0.0, 2.25)  # the paper's [0, U]; no cost of its game is above 2.2
_LIMIT = 3  # the statistical limit of the distance is 1 / (_LIMIT * sqrt(samples))
_REPORTED_SEED, _TUNING_SEED = 0, 1
# For the paper's game, the gradient 2 x_i + x_j - 1.8 + xi is at most 2.2 on [0, 1]².
_DIAMETER, _GRADIENT_BOUND, _MODULUS, _ALPHAS = 1.0, 2.2, 1.0, (0.4, 0.8)


class Size(NamedTuple):
    episodes: int
    trials: int
    horizons: tuple[int, ...]


def reproduce(logdir: Place, quick: bool = False) -> dict[str, Any]:
    """Tune, run and draw the three methods. Returns the figures, which it also stores."""
    size = Size(100, 5, (16, 64)) if quick else Size(1000, 20, (64, 256, 1024, 4096))
    team, game = Team.current(), games.cournot(estimator="mask", bins=1000, span=_SPAN)
    folder = team.lead(lambda: claim(logdir))
    shared: dict[str, Any] = {"episodes": size.episodes, "trials": size.trials}
    grids, settings, runs, methods = {}, {}, {}, {}
    for name, (_, grid) in _METHODS.items():
        grids[name] = grid = _QUICK_GRIDS[name] if quick else grid
        place = folder / "tuning" / name
        best = sweep(game, grid, build(name, {}), seed=_TUNING_SEED, logdir=place, **shared)
        settings[name] = {key: best.best("time_averaged")[key] for key in grid}
    learners = {name: build(name, chosen) for name, chosen in settings.items()}
    options = {"trials": size.trials, "seed": _REPORTED_SEED}
    compared = swept(
        game, {"learner": learners}, None, size.episodes, lambda: folder, None, options
    )
    for (name, (label, _)), row, run in zip(
        _METHODS.items(), compared.rows, compared.runs, strict=True
    ):
        if run is None:
            raise TorchriskError(row["note"])
        grid, chosen = grids[name], settings[name]
        runs[label], distance = run, run.curves["error/distance"][:, -1]
        methods[label] = {
            "grid": grid,
            "settings": chosen,
            "on_edge": [
                key for key, values in grid.items() if chosen[key] in (values[0], values[-1])
            ],
            "distance": float(distance.mean()),
            "distance_std": float(distance.std()),
            "times_limit": float(distance.square().mean()) * _LIMIT**2 * size.episodes,
            "time_averaged": float(run.curves["error/time_averaged"][:, -1].mean()),
            "actions": {agent: float(x.mean()) for agent, x in run.actions.items()},
        }
    result = shared | {"methods": methods, "var_bound": _coverage()} | _rates(game, size)
    team.lead(lambda: _save(folder, runs, result))
    return result | {"logdir": str(folder)}


def _coverage(repeats: int = 2000) -> list[dict[str, float]]:
    """How often the VaR of U(0, 1), whose density is 1, is within Lemma 3's 95 % bound."""
    rows = []
    for samples, alpha in itertools.product((10, 100, 1000), _ALPHAS):
        xi = torch.rand(
            repeats,
            samples,
            generator=generator("coverage", samples),
            dtype=torch.float64,
            device="cpu",
        )
        error = (value_at_risk(xi, alpha) - (1 - alpha)).abs()
        covered = float((error <= theory.var_bound(samples, 1.0, 0.05)).double().mean())
        rows.append({"samples": samples, "alpha": alpha, "coverage": covered})
    return rows


def _rates(game: Game, size: Size) -> dict[str, Any]:
    """The time-averaged squared error and the regret against T, under the theorem's step."""
    rows = []
    for horizon in size.horizons:
        learner = FirstOrder(theory.step_size(_DIAMETER, _GRADIENT_BOUND, horizon))
        run = learn(game, learner, episodes=horizon, trials=size.trials, record_every=1)
        few = dataclasses.replace(run, trajectory={k: v[:2] for k, v in run.trajectory.items()})
        regrets = torch.stack(list(theory.regret(game, few, samples=256).values()))
        # A firm's cost is uniform over a range of x, so its density is 1 / x; near the
        # equilibrium that is between 2 and 4.
        bound = theory.error_bound(
            horizon,
            _ALPHAS,
            diameter=_DIAMETER,
            gradient_bound=_GRADIENT_BOUND,
            modulus=_MODULUS,
            least_density=2.0,
            most_density=4.0,
        )
        error = float(run.curves["error/time_averaged"][:, -1].mean())
        rows.append({"episodes": horizon, "time_averaged": error, "bound": bound})
        rows[-1]["regret"] = float(regrets.sum(0).mean())

    def slope(column: str) -> float | None:
        if min(row[column] for row in rows) <= 0:
            return None
        logs = [[math.log(row[key]) for row in rows] for key in ("episodes", column)]
        return float(np.polyfit(logs[0], logs[1], 1)[0])

    return {"rates": rows, "error_slope": slope("time_averaged"), "regret_slope": slope("regret")}


def _save(folder: Path, runs: dict[str, Run], result: dict[str, Any]) -> None:
    rows = []
    for label, run in runs.items():
        distance, m = run.curves["error/distance"], run.settings["options"]["samples"]
        columns = run.steps.tolist(), distance.mean(0).tolist(), spread(distance).tolist()
        rows += [
            {"method": label, "episode": t, "samples": m * t, "mean": mean, "std": deviation}
            for t, mean, deviation in zip(*columns, strict=True)
        ]
    save_table(folder / "distance.csv", rows)
    save_table(folder / "rates.csv", result["rates"])
    save_table(folder / "coverage.csv", result["var_bound"])
    save_json(folder / "summary.json", result)
    write(folder / "figure.png", _figure(runs))


def _figure(runs: dict[str, Run]) -> bytes:
    """The distances by episode and by samples, beside the least that so many samples allow."""
    from torchrisk.display import figures
    from torchrisk.runs.sweep_curves import distances

    figure, panels = figures.panels(2, sharey=True)
    for axes, by_samples in zip(panels, (False, True), strict=True):
        distances(axes, {label: [run] for label, run in runs.items()}, by_samples)
        most = max(float(line.get_xdata()[-1]) for line in axes.lines)
        label = "statistical limit" + ("" if by_samples else ", one sample an episode")
        axes.plot([1, most], [1 / _LIMIT, 1 / _LIMIT / most**0.5], "k--", lw=1, label=label)
        figures.legend(axes, axes.lines)
    return figures.png(figure)
