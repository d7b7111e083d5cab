"""Other samples of the same noise, for measuring sampling error."""

from collections.abc import Mapping
from typing import Any

import torch

from torchrisk.engine.drawing import fixed_sample
from torchrisk.engine.engine import Engine
from torchrisk.engine.rows import held_out_table
from torchrisk.engine.sample import GroupSample, Sample
from torchrisk.errors import TorchriskError, about, real_number
from torchrisk.noise.scenarios import Rows, Scenarios
from torchrisk.noise.seeds import generator


def replicate(engine: Engine, used: Sample, samples: int | None, seed: int, number: int) -> Sample:
    """Tables resampled with replacement, and distributions drawn afresh.

    Tables of one length get the same rows, since they are usually columns of the same days.
    """
    has_draws = any(group.noisy and not group.has_table for group in engine._groups)
    fresh = fixed_sample(engine, samples, seed, f"bootstrap {number}") if has_draws else used
    result = list(fresh.parts)
    for g, sample in enumerate(used.parts):
        if engine._groups[g].has_table:
            n = sample.xi.shape[2]
            rows = torch.randint(
                n, (1, n), generator=generator(seed, "bootstrap", number, n), device="cpu"
            )
            result[g] = sample.take(rows.to(engine.device), weighted=True)
    return Sample(result)


def hold_out(engine: Engine, holdout: Any, samples: int | None, seed: int) -> tuple[Sample, Sample]:
    """The samples to solve on, and those to test on."""
    train = list(fixed_sample(engine, samples, seed).parts)
    test = list(fixed_sample(engine, samples, seed, "holdout").parts)
    if isinstance(holdout, Rows | Mapping):
        test = [_given(engine, g, holdout) or fresh for g, fresh in enumerate(test)]
        return Sample(train), Sample(test)
    share = real_number("holdout", holdout)
    if not 0 < share < 1:
        raise TorchriskError(f"holdout must be Scenarios, or a share in (0, 1); got {holdout}")
    places = {}
    for g, sample in enumerate(train):
        if engine._groups[g].has_table:
            n = sample.xi.shape[2]
            count = round(share * n)
            if not 0 < count < n:
                raise TorchriskError(f"holdout={share:g} of {n} scenarios leaves one side empty")
            rows = torch.randperm(n, generator=generator(seed, "holdout", n), device="cpu").to(
                engine.device
            )
            test[g] = sample.take(rows[None, :count], weighted=True)
            places[g] = rows[count:].sort().values
            train[g] = sample.take(places[g][None], weighted=True)
    seen = Sample(train)
    seen.places = places
    return seen, Sample(test)


def _given(engine: Engine, g: int, holdout: Rows | Mapping[str, Rows]) -> GroupSample | None:
    group, tables = engine._groups[g], list[Scenarios]()
    if not group.noisy:
        return None
    for name, i, agent in zip(group.names, group.positions, group.templates, strict=True):
        with about(name):
            is_varied = bool(group.varied_noise)
            table = held_out_table(holdout, name, agent.noise, engine.examples[i], is_varied)
            if tables and len(table) != len(tables[0]):
                raise TorchriskError(
                    f"its held-out scenarios must have shape {list(tables[0].values.shape)}, got "
                    f"{list(table.values.shape)}"
                )
            tables.append(Scenarios(table))
    xi = engine.cast(torch.stack([table.values for table in tables]))[None]
    if all(table.probabilities is None for table in tables):
        return GroupSample(xi, None)
    even = torch.full((xi.shape[2],), 1 / xi.shape[2], dtype=torch.float64, device="cpu")
    p = torch.stack([even if t.probabilities is None else t.probabilities for t in tables])
    return GroupSample(xi, p.to(engine.device))
