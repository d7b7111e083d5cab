"""The risks and the gaps of an answer on scenarios that it has not seen."""

import numpy as np
import torch
from torch import Tensor

from torchrisk.engine import EngineOverRows
from torchrisk.solving.gap import gaps
from torchrisk.solving.problem.problem import Problem
from torchrisk.solving.problem.samples import Samples
from torchrisk.solving.report.outcome import failure
from torchrisk.solving.report.progress import Monitor
from torchrisk.solving.report.solution import Solution
from torchrisk.solving.verdict import Solver


def add_holdout(
    solution: Solution, drawn: Samples, x: Tensor, tol: float, monitor: Monitor
) -> None:
    """What was decided for a node stays. The recourse of the other nodes is solved for."""
    assert drawn.unseen is not None
    (seen, _), (engine, sample) = drawn.seen, drawn.unseen
    prices = solution.prices
    if isinstance(seen, EngineOverRows) and isinstance(engine, EngineOverRows):
        source, unseen_labels = _decided(seen, engine)
        is_kept, kept = torch.from_numpy(source >= 0).to(x.device), x[source]
        low, high = (torch.where(is_kept, kept, bound) for bound in engine.region.box)
        found = Solver(Problem(engine, sample, box=(low, high)), tol, monitor).best(None).verdict
        if not found.converged:
            solution.message += (
                " With these decisions, no equilibrium was found on the held-out rows: "
                f"{failure(found)}."
            )
            never = engine.layout.by_name(torch.full_like(found.risks.risk, torch.inf))
            solution.holdout_risk, solution.holdout_gap = never, dict(never)
            return
        if unseen_labels:
            solution.message += (
                f" {unseen_labels:,} held-out rows have a label that was not seen, and its "
                "decision is fitted to them, which flatters the held-out risk."
            )
        x, prices = found.x, None if prices is None else found.multipliers("equalities")
    figures = gaps(engine, sample, x, prices)
    solution.holdout_risk, solution.holdout_gap = map(engine.layout.by_name, figures)


def _decided(seen: EngineOverRows, unseen: EngineOverRows) -> tuple[np.ndarray, int]:
    """For each entry on the unseen rows, the seen entry that decides it, or -1; and how many of
    those rows have a label that was not seen.
    """
    before, after = seen.labels_of_entries(), unseen.labels_of_entries()
    width = max(before.max(), after.max()) + 1
    known, first = np.unique(np.where(before < 0, -1, seen.tree.place * width + before), True)
    keys = unseen.tree.place * width + after
    places = np.searchsorted(known, keys).clip(max=len(known) - 1)
    is_decided = (after >= 0) & (known[places] == keys)
    is_new = ((after >= 0) & ~is_decided)[unseen.tree.entries_of_rows].any(1)
    return np.where(is_decided, first[places], -1), int(is_new.sum())
