"""Solving a game, with a folder for the result if one is wanted."""

from collections.abc import Mapping
from typing import Any

from torchrisk.memory import explained_shortage
from torchrisk.model.game import Game
from torchrisk.runs.folder import Place
from torchrisk.runs.solution_folder import SolutionFolder
from torchrisk.solving.report.solution import Solution
from torchrisk.solving.solve import equilibrium


def solve(
    game: Game,
    *,
    tol: float = 1e-6,
    samples: int | None = None,
    seed: int = 0,
    bootstrap: int = 0,
    holdout: Any = None,
    batched: bool = True,
    dtype: Any = None,
    device: Any = None,
    start: Solution | Mapping[str, Any] | None = None,
    progress: bool | None = None,
    differentiable: bool = False,
    logdir: Place | None = None,
    time_limit: float | None = None,
    verbose: bool = False,
    episode: int | None = None,
) -> Solution:
    """Find actions at which no agent can lower its risk by more than `tol` of its cost scale.

    The scale is at most the agent's objective, and at most the change in its costs when its entries
    move by half of their values; see docs/solving.md. The sample is every row of a table, or
    `samples` points of a distribution (by default 16,384, and down to 64 for very many agents),
    fixed by `seed`.

    Sampling error is no part of the gap. `bootstrap=B` solves B resampled games for intervals on
    the actions. `holdout` is a share of each table to leave out, or `Scenarios` (for all agents, or
    by name); the risks and gaps are then also measured on those, or on a fresh sample.

    `start` is the `Solution` of a nearby game, or actions by name. A solve that takes more than a
    second shows its `progress`, by default in a terminal only. After Ctrl-C, the
    `KeyboardInterrupt` has the best point so far as its `solution`. After `time_limit` seconds,
    that point is returned. `status` says how the solve ended. If `verbose`, the standard error gets
    what was read, a line for each step, and the time of each phase.

    With a `Process`, the noise is that of this `episode` and of the equilibrium's own actions: the
    answer is the performatively stable point. A transform that does not use t needs no episode.

    `logdir` is a folder for the solution, which `load_solution` opens, and for TensorBoard. If it
    holds results already, `logdir-2` is used, and so on.

    If `differentiable`, the actions, risks, multipliers and prices are tensors in autograd's graph.
    Gradients reach what `forward` and the limits read, domains' bounds, scenario values, and the
    numbers of the risk measures.
    """
    settings: dict[str, Any] = {
        "tol": tol,
        "samples": samples,
        "seed": seed,
        "bootstrap": bootstrap,
    }
    settings |= {"holdout": holdout, "time_limit": time_limit}
    settings |= {"batched": batched, "dtype": dtype, "device": device}
    settings |= {} if episode is None else {"episode": episode}
    folder = None if logdir is None else SolutionFolder(logdir, settings)
    try:
        with explained_shortage("use fewer samples, or learn the game with Streaming"):
            hear = folder.hear if folder else None
            solution = equilibrium(game, start, differentiable, progress, verbose, hear, **settings)
    except KeyboardInterrupt as stop:
        if folder is not None and hasattr(stop, "solution"):
            folder.finish(stop.solution)
        raise
    if folder is not None:
        folder.finish(solution)
    return solution
