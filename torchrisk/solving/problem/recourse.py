"""What a game with recourse must satisfy before it is solved."""

import numpy as np
import torch
from scipy import sparse
from scipy.sparse.csgraph import connected_components

from torchrisk.engine import Engine, EngineOverRows, Table, pull_backs
from torchrisk.errors import TorchriskError
from torchrisk.model.game import drawers
from torchrisk.tensors import uneven

_FEW_ROWS = 7  # on which the rows are tested for being separate


def over_rows(engine: Engine, table: Table) -> EngineOverRows:
    """The engine of all rows, after the checks that need no answer."""
    _require_supported(engine)
    whole = EngineOverRows(engine, table)
    rows = torch.linspace(0, len(table.p) - 1, min(_FEW_ROWS, len(table.p)), device=engine.device)
    few = whole if len(table.p) <= _FEW_ROWS else EngineOverRows(engine, table.take(rows.long()))
    _require_common_noise(few)
    for key in range(len(few.sample.parts)):
        _require_separate_rows(few, key)
    return whole


def _require_supported(engine: Engine) -> None:
    engine.require_cvar("recourse", "state it with those, which solve takes")
    for what in ("constraints", "equalities"):
        if getattr(engine.game, what) is not None:
            raise TorchriskError(
                f"a game with recourse cannot have shared {what}, whose prices are paid outside "
                "the agents' risks; state each as a Market, and pay its price in forward"
            )
    for i in (~engine.region.known).nonzero()[:1, 0].tolist():
        raise TorchriskError(
            f"agent {engine.layout.names[i]!r}: in a game with recourse a domain must be a "
            "built-in one; state other limits in subject_to"
        )


@torch.enable_grad()
def _require_common_noise(engine: EngineOverRows) -> None:
    """Raise if an agent reads the recourse of one that sees other scenarios."""
    game, x, of_row = engine.game, engine.probes[1], engine.of_row
    pairs = zip(game.values(), drawers(game), strict=True)
    draws = [None if agent.noise is None else drawer for agent, drawer in pairs]
    if len(set(draws) - {None}) < 2:
        return
    reads = np.eye(len(game), dtype=bool)
    leaves = [leaf for structure in of_row.layout.structures for leaf in structure.leaves()]
    is_recourse = np.repeat([leaf.is_recourse for leaf in leaves], [leaf.size for leaf in leaves])
    for about in engine.about(engine.sample):
        graph = engine.grapher(about.key, engine.sample)(x, x, True)
        if graph.read is not None:
            slopes = pull_backs(graph.outputs, [uneven(y) for y in graph.outputs], [graph.read])[0]
            is_read = (slopes != 0).view(-1, len(about.members), of_row.layout.size).any(0)
            counts = of_row.region.total(is_read.to(x) * torch.from_numpy(is_recourse).to(x))
            reads[list(about.members)] |= counts.cpu().numpy() > 0
    first: dict[int, int] = {}
    for i, circle in enumerate(connected_components(sparse.csr_array(reads), directed=False)[1]):
        if draws[i] is not None and draws[first.setdefault(circle, i)] != draws[i]:
            names = engine.layout.names
            raise TorchriskError(
                f"agents {names[first[circle]]!r} and {names[i]!r} meet through a Recourse, so "
                "they must see the same scenario in each row; give both one noise object, and the "
                "game common_noise=True"
            )


def _require_separate_rows(engine: EngineOverRows, key: int) -> None:
    """Raise unless a call on all rows gives what the calls on each row give."""
    x, grapher, layout = engine.probes[1], engine.grapher(key, engine.sample), engine.layout
    with torch.no_grad():
        whole = engine.outputs(key, x, x, engine.sample)
        by_row = grapher.by_agent(torch.cat(list(grapher(x, x, False).outputs), 1).detach(), 1)
    rounding = engine.cost_eps**0.5
    for a, i in enumerate(engine.about(engine.sample)[key].members):
        structure, agent = layout.structures[i], f"agent {layout.names[i]!r}"
        (costs, limits), (own_costs, own_limits) = ((v[0][a], v[1][a]) for v in (whole, by_row))
        size = costs.abs().nan_to_num(0, 0, 0).max()
        if structure.is_market and not structure.is_recourse:  # only its mean counts
            costs, own_costs = engine.table.p @ costs, engine.table.p @ own_costs
        if ((costs - own_costs).abs() > rounding * size).any():
            raise TorchriskError(
                f"{agent}: its {'excess' if structure.is_market else 'cost'} mixes rows: that of "
                "one scenario changes with the others, as under a sum, a mean or a cumsum over the "
                "first dimension. With recourse each row is a scenario of its own"
            )
        size = torch.cat([limits, x[layout.span(i)]]).abs().nan_to_num(0, 0, 0).max()
        if ((limits - own_limits).abs() > rounding * size).any():
            raise TorchriskError(
                f"{agent}: its subject_to mixes rows, as a mean or a cvar over them does. With "
                "recourse a limit holds in each row, or on the first stage alone; put a limit "
                "on the mean into a Market with one price"
            )
