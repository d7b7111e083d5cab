"""Noticing that a game is no longer the one that a run began with.

The fingerprint is of what the game does, so it needs no source code and survives tidying. It is
part of the stored format: the probes here must not change.
"""

import hashlib
import math
import operator
from collections.abc import Mapping
from functools import partial
from typing import Any

import torch
from torch import Tensor

from torchrisk.engine import Drawn, Engine, RowLimits, given_sample
from torchrisk.errors import TorchriskError
from torchrisk.learning.prices import Prices
from torchrisk.model.game import drawers
from torchrisk.model.population import Population, template
from torchrisk.noise.sampling import Stream
from torchrisk.noise.scenarios import Rows
from torchrisk.noise.seeds import private_randomness, seed_globally
from torchrisk.risk.stacked import estimator_of
from torchrisk.tensors import GOLDEN

#: What to do about anything that has changed since a run began.
RESTORE_ADVICE = "restore it to resume, or start a new run"
_EPISODES = 16  # at which a Process is probed
_PARTS = ("start", "domain", "risk measure", "cost or noise")


def digest(table: Rows) -> str:
    """A hash of a table's numbers."""
    hashed = hashlib.blake2b(type(table).__name__.encode(), digest_size=12)
    for values in (table.values, getattr(table, "probabilities", None)):
        if values is not None:
            hashed.update(values.cpu().double().contiguous().numpy().data)
    return hashed.hexdigest()


def _wave(size: int, like: Tensor) -> Tensor:
    return (2.4 * torch.arange(1, size + 1, dtype=torch.float64, device="cpu")).sin().to(like)


def _checksum(values: Tensor) -> Tensor:
    """One number from the last dimension, which changes if any entry does."""
    return (values.nan_to_num(0, 0, 0) * (2 + _wave(values.shape[-1], values))).sum(-1)


def _points(engine: Engine) -> Tensor:
    """The start, two joint actions near it, and two far away."""
    start = engine.start
    size = torch.where(start != 0, start.abs(), 1)
    reach = start.new_tensor([[0], [0.5], [-2], [1e6], [-1e6]])
    return engine.region.project(start + size * _wave(len(start), start) * reach)


def of_shared_limits(engine: Engine) -> list[float]:
    """A few numbers for the constraints, and for the equalities; none if there are none."""
    if not (prices := Prices(engine)):
        return []
    with torch.no_grad():
        parts = prices.split(prices.values(_points(engine)[:3]))
    return [prices.inequalities, *torch.cat([_checksum(part) for part in parts.values()]).tolist()]


def _of_own_limits(engine: Engine, points: Tensor, rows: list[Tensor]) -> dict[str, list[float]]:
    if not engine.has_own_limits:
        return {}
    limits = RowLimits(engine)
    with torch.no_grad():
        values = limits(points, [part.xi for part in given_sample(engine, rows).parts])
    by_name = limits.by_name(values).items()
    return {name: _checksum(part.flatten(1)).tolist() for name, part in by_name if part.numel()}


def _by_name(engine: Engine, values: Tensor) -> list[list[float]]:
    """From `[numbers, N]`. Those of a population's members become one checksum."""
    parts = engine.layout.split(values.nan_to_num(0, 0, 0)).values()
    return [(part if part.ndim == 1 else _checksum(part)).tolist() for part in parts]


def _of_members_noise(entry: Any) -> dict[str, list[float]]:
    """The probes' rows come from the agent that a population's members are like."""
    varied = entry.vary.items() if isinstance(entry, Population) else ()
    numbers = [_checksum(v.detach().flatten()).item() for k, v in varied if k.startswith("noise.")]
    return {"noise": numbers} if numbers else {}


def fingerprint(engine: Engine) -> list[dict[str, Any]]:
    """For each agent, a few numbers for each of `_PARTS`, and its data's hash."""
    start, points = engine.start, _points(engine)
    places = engine.region.total(points * (2 + _wave(len(start), start)))
    risks, costs, agents = [], [], [template(entry) for entry in engine.game.values()]
    with private_randomness(), torch.no_grad():
        draws = (Stream(agent.noise, ("fingerprint",)).rows(0, 64) for agent in agents)
        rows = [engine.at_start(k, xi) for k, xi in enumerate(draws)]
        seed_globally(0)  # for a simulator that draws noise of its own
        for found in engine.costs(points[:3], points[:3], given_sample(engine, rows)):
            costs.append(_checksum(found.values))
            ramp = _wave(101, start).expand(1, len(found.members), -1).contiguous()
            risks.append(found.measures(ramp, exact=True).risk)
            seed_globally(0)
    own = _of_own_limits(engine, points[:3], rows)
    columns = [places[:1], places[1:], engine.by_agent(risks), engine.by_agent(costs)]
    tables = {id(a.noise): a.noise for a in agents if isinstance(a.noise, Rows)}
    hashes = {key: digest(table) for key, table in tables.items()}
    numbers = zip(*(_by_name(engine, column) for column in columns), strict=True)
    return [
        dict(zip(_PARTS, values, strict=True))
        | {"estimator": str(estimator_of(agent.risk)), "data": hashes.get(id(agent.noise))}
        | ({} if drawer == name else {"common_noise": drawer})
        | ({"subject_to": own[name]} if name in own else {})
        | _of_members_noise(engine.game[name])
        for name, agent, drawer, values in zip(
            engine.game, agents, drawers(engine.game), numbers, strict=True
        )
    ]


def of_processes(engine: Engine, episode: int) -> list[float]:
    """A number for each `Process`, at each of some episodes up to this one."""
    if not engine.has_processes:
        return []
    draws, x = Drawn(engine, range(1), 0, "iid", 2).rows(0, 2), _points(engine)[1:2]
    episodes = sorted({math.ceil(episode * (1 - k * GOLDEN % 1)) for k in range(_EPISODES)})
    return [
        _checksum(xi.flatten().double()).item()
        for t in episodes
        for xi, drawn in zip(engine.transformed(draws, x, t), draws, strict=True)
        if xi is not drawn
    ]


def _are_close(engine: Engine, old: Any, new: Any) -> bool:
    old, new, rounding = old or [], new or [], torch.finfo(engine.dtype).eps ** 0.7
    pairs = zip(old, new, strict=True)
    return len(old) == len(new) and all(math.isclose(a, b, rel_tol=rounding) for a, b in pairs)


def require_same_processes(engine: Engine, stored: list[float], episode: int) -> None:
    if not _are_close(engine, stored, of_processes(engine, episode)):
        raise TorchriskError(
            f"a Process has changed in the first {episode:,} episodes, which have been played; "
            f"{RESTORE_ADVICE}"
        )


def require_same(engine: Engine, stored: Mapping[str, Any]) -> None:
    """Raise, naming the agent and the part, unless the game is the stored run's."""
    layout, advice = engine.layout, RESTORE_ADVICE
    before = [(a["name"], tuple(a["shape"]), a.get("members", 1)) for a in stored["agents"]]
    if before != list(zip(layout.names, layout.shapes, layout.counts, strict=True)):
        raise TorchriskError(f"the game's agents have changed since the run began; {advice}")
    close = partial(_are_close, engine)
    if not close(stored.get("shared_limits", []), of_shared_limits(engine)):  # format 1 has none
        raise TorchriskError(f"the shared limits have changed since the run began; {advice}")
    for name, old, new in zip(
        layout.names, stored["fingerprint"], fingerprint(engine), strict=True
    ):
        for part in ("data", "estimator", "common_noise", *_PARTS, "subject_to", "noise"):
            same = close if part in (*_PARTS, "subject_to", "noise") else operator.eq
            if not same(old.get(part), new.get(part)):
                raise TorchriskError(
                    f"agent {name!r}: its {part} has changed since the run began; {advice}"
                )
