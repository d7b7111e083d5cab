"""The one table of scenarios that a game with recourse is solved on."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import torch
from torch import Tensor

from torchrisk.engine.engine import Engine
from torchrisk.errors import TorchriskError, whole_number
from torchrisk.model.game import drawers
from torchrisk.noise.sampling import Stream, has_sobol
from torchrisk.noise.scenarios import Rows, Scenarios

_SAMPLES = 1024  # of a distribution, by default; each has unknowns of its own


class Table(NamedTuple):
    """The scenarios of all agents, row for row."""

    #: For each agent, `[n, *event]`. Agents that share their noise share the tensor.
    xi: Sequence[Tensor]
    p: Tensor  # [n]
    #: The places of these rows among those that labels are given for; None if they are others.
    places: Tensor | None
    #: How many rows labels must be given for.
    length: int

    def take(self, rows: Tensor) -> "Table":
        taken = {id(xi): xi[rows] for xi in self.xi}
        places = None if self.places is None else self.places[rows]
        p = self.p[rows] / self.p[rows].sum()
        return Table([taken[id(xi)] for xi in self.xi], p, places, self.length)


def table_of(
    engine: Engine, samples: int | None, seed: int, purpose: str = "fixed", given: Any = None
) -> Table:
    """Every row of the agents' tables, or of a `given` one; or points of their distributions.

    An agent without noise gets a zero for each row.
    """
    count = _SAMPLES if samples is None else whole_number("samples", samples)
    drawn: dict[Any, tuple[str, Tensor, Any]] = {}
    keys: list[Any] = []
    for (name, agent), drawer in zip(engine.game.items(), drawers(engine.game), strict=True):
        noise: Any = agent.noise
        if noise is not None and given is not None:
            noise = given if isinstance(given, Rows) else given.get(name)
            if not isinstance(noise, Rows):
                raise TorchriskError(f"agent {name!r}: holdout has no Scenarios for it")
            _require_same_columns(name, agent.noise, noise, engine.examples[len(keys)])
        keys.append(None if noise is None else id(noise) if isinstance(noise, Rows) else drawer)
        if isinstance(noise, Scenarios) and not has_sobol(noise):
            raise TorchriskError(
                f"agent {name!r}: {type(noise).__name__}.sample does not draw its rows; put what "
                "it draws into Scenarios, or subclass a torch distribution"
            )
        if noise is not None and keys[-1] not in drawn:
            stream = Stream(
                noise, (whole_number("seed", seed, 0), purpose, drawer), has_sobol(noise)
            )
            rows = noise.values if isinstance(noise, Rows) else stream.rows(0, count)
            drawn[keys[-1]] = name, engine.cast(rows), getattr(noise, "probabilities", None)
    if not drawn:
        raise TorchriskError("a Recourse has a decision for each scenario, and no agent has noise")
    (first, rows, p), *rest = drawn.values()
    even = engine.start.new_full((len(rows),), 1 / len(rows))
    p = even if p is None else p.to(even)
    for name, other, odds in rest:
        if len(other) != len(rows) or not torch.allclose(even if odds is None else odds.to(p), p):
            raise TorchriskError(
                f"in a game with recourse all scenarios must be the same in number and in "
                f"probability, and those of agents {first!r} and {name!r} are not; give both one "
                "noise object, and the game common_noise=True"
            )
    zeros = torch.zeros_like(p)
    places = None if given is not None else torch.arange(len(p), device=p.device)
    return Table([zeros if key is None else drawn[key][1] for key in keys], p, places, len(p))


def _require_same_columns(name: str, noise: Any, held_out: Rows, example: Tensor) -> None:
    if held_out.values.shape[1:] != example.shape[1:]:
        raise TorchriskError(
            f"agent {name!r}: each of its held-out scenarios must have shape "
            f"{list(example.shape[1:])}, got {list(held_out.values.shape[1:])}"
        )
    columns = getattr(noise, "columns", None)
    if columns and held_out.columns and columns != held_out.columns:
        raise TorchriskError(
            f"agent {name!r}: its held-out columns must be {columns}, got {held_out.columns}"
        )
