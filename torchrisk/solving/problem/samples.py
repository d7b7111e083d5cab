"""The scenarios that a game is solved on, those that are held out, and their resamples.

With recourse, all agents share one table, and each table has an engine of its own.
"""

from collections.abc import Mapping
from typing import Any

import torch
from torch import Tensor

from torchrisk.actions.structure import Structure
from torchrisk.engine import (
    Engine,
    EngineOverRows,
    JointScenarios,
    Sample,
    attached_sample,
    fixed_sample,
    hold_out,
    replicate,
    table_of,
)
from torchrisk.errors import TorchriskError, real_number
from torchrisk.model.game import layout_with_rows, rows_in
from torchrisk.model.population import template
from torchrisk.noise.scenarios import Rows
from torchrisk.noise.seeds import generator
from torchrisk.solving.problem.recourse import over_rows

Sampled = tuple[Engine, Sample]


def _on(engine: EngineOverRows) -> Sampled:
    return engine, engine.sample


def _with_plain_means(structure: Structure, entries: Tensor) -> Tensor:
    """The entries of one name, with each `Recourse` replaced by its mean over the rows."""
    leaves = structure.leaves()
    pieces = entries.view(-1, structure.size).split([leaf.size for leaf in leaves], 1)
    means = [
        x.unflatten(1, (leaf.shape[0], -1)).mean(1) if leaf.is_recourse else x
        for leaf, x in zip(leaves, pieces, strict=True)
    ]
    return torch.cat(means, 1).flatten()


class Samples:
    def __init__(
        self,
        engine: Engine,
        count: int | None,
        seed: int,
        holdout: Any = None,
        is_resampled: bool = False,
    ) -> None:
        self._engine, self.count, self.seed = engine, count, seed
        self.unseen: Sampled | None = None
        if engine.layout.has_recourse:
            table, unseen = self._tables(holdout)
            self.seen = _on(over_rows(engine, table, is_resampled))
            self.unseen = unseen and _on(EngineOverRows(engine, unseen))
        elif holdout is None:
            self.seen = engine, fixed_sample(engine, count, seed)
        else:
            self.seen, self.unseen = ((engine, s) for s in hold_out(engine, holdout, count, seed))

    def _tables(self, holdout: Any) -> tuple[JointScenarios, Any]:
        engine, count, seed = self._engine, self.count, self.seed
        table = table_of(engine, count, seed)
        if holdout is None:
            return table, None
        if isinstance(holdout, Rows | Mapping):
            return table, table_of(engine, count, seed, "holdout", holdout)
        share, n = real_number("holdout", holdout), len(table.p)
        if not 0 < share < 1:
            raise TorchriskError(f"holdout must be Scenarios, or a share in (0, 1); got {holdout}")
        if not any(isinstance(template(entry).noise, Rows) for entry in engine.game.values()):
            return table, table_of(engine, count, seed, "holdout")
        if not 0 < (held := round(share * n)) < n:
            raise TorchriskError(f"holdout={share:g} of {n} scenarios leaves one side empty")
        rows = torch.randperm(n, generator=generator(seed, "holdout", n), device="cpu")
        rows = rows.to(engine.device)
        return table.take(rows[held:].sort().values), table.take(rows[:held].sort().values)

    def replicate(self, number: int) -> Sampled:
        """With recourse it is Rubin's Bayesian bootstrap, which weighs each row anew."""
        engine, sample = self.seen
        if not isinstance(engine, EngineOverRows):
            return engine, replicate(engine, sample, self.count, self.seed, number)
        odds = torch.empty(len(engine.table.p), dtype=torch.float64, device="cpu")
        odds = odds.exponential_(generator=generator(self.seed, "bootstrap", number))
        odds = odds.to(engine.table.p) * engine.table.p
        return _on(EngineOverRows(self._engine, engine.table._replace(p=odds / odds.sum())))

    def attached(self) -> Sample:
        """The seen sample, in the graph of the tensors that it was made from."""
        (engine, sample), held_out = self.seen, self.unseen is not None
        return attached_sample(engine, sample, held_out)

    def entries_of_start(self, actions: Mapping[str, Any]) -> Tensor:
        """A start with another number of rows gives its first stage, and its mean recourse."""
        engine, layout = self.seen[0], self.seen[0].layout
        if layout.has_recourse:
            layout = layout_with_rows(engine.game, rows_in(self._engine.layout, actions))
        x = layout.pack(actions, engine.start, "start")
        if layout.size != engine.layout.size:
            x = torch.cat([*map(_with_plain_means, layout.structures, x.split(layout.lengths))])
            x = x[engine.tree.place]
        for i in engine.region.owner[~x.isfinite()][:1].tolist():
            raise TorchriskError(f"agent {layout.name_of(i)!r}: its start is NaN or infinite")
        return engine.region.tidy(x)
