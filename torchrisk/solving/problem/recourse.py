"""What a game with recourse must satisfy before it is solved."""

import numpy as np
import torch
from scipy import sparse
from scipy.sparse.csgraph import connected_components
from torch import Tensor

from torchrisk.engine import (
    Engine,
    EngineOverRows,
    JointScenarios,
    probed,
    pull_backs,
    shared_values,
)
from torchrisk.errors import TorchriskError
from torchrisk.model.game import drawers
from torchrisk.model.limits import label_of
from torchrisk.model.population import template
from torchrisk.solving.report.words import listed_rows
from torchrisk.tensors import GOLDEN, uneven

_FEW_ROWS = 7  # on which the rows are tested for being separate
_ROUNDING_POWER = 0.5  # two calls agree if they share half of their digits
_SHARED = ("constraints", "equalities")


def over_rows(engine: Engine, table: JointScenarios, is_resampled: bool) -> EngineOverRows:
    """The engine of all rows, after the checks that need no answer.

    If it `is_resampled`, the rows will get other probabilities.
    """
    whole = EngineOverRows(engine, table)
    few = whole if len(table.p) <= _FEW_ROWS else _on_few_rows(whole)
    _require_whole_domains(whole)
    _require_decisions_on_the_risks_tree(whole)
    _require_common_noise(few)
    for what in _SHARED:
        _require_no_value_for_each_row(few, what)
    for key in range(len(few.sample.parts)):
        _require_separate_rows(few, key)
    if len(table.p) > 1 and (is_resampled or bool((table.p != table.p[0]).any())):
        _require_weighted_means(whole, is_resampled)
    return whole


def _on_few_rows(engine: EngineOverRows) -> EngineOverRows:
    table = engine.table
    rows = torch.linspace(0, len(table.p) - 1, min(_FEW_ROWS, len(table.p)), device=engine.device)
    p = uneven(rows[None])[0].to(table.p)  # theirs may all be 0
    return EngineOverRows(engine.of_row, table.take(rows.long())._replace(p=p / p.sum()))


def _require_whole_domains(engine: EngineOverRows) -> None:
    """A domain of the user's own is known by its projection, which moves all of its entries."""
    tree, region = engine.tree, engine.of_row.region
    for entries in region.own_domains():
        nodes = tree.node[tree.variable[tree.entries_of_rows[:, entries]]]  # [rows, parts, d]
        for k in np.flatnonzero((nodes != nodes[..., :1]).any((0, 2)))[:1]:
            raise TorchriskError(
                f"agent {engine.layout.name_of(int(region.owner[entries[k, 0]]))!r}: a domain of "
                "your own must hold entries that are decided at one time; give each part its own "
                "domain, and state what ties the stages together in subject_to"
            )


def _require_decisions_on_the_risks_tree(engine: EngineOverRows) -> None:
    """Under a nested risk each decision is optimal for one node's value, so it must have one."""
    tree = engine.tree
    for key in tree.risk_nodes:
        nodes = np.unique(tree.node[tree.variable[engine.columns(key)[0]]])
        for node in nodes[~tree.are_siblings(key, nodes)][:1]:
            raise TorchriskError(
                f"{_agent(engine, key, 0)}: one of its decisions is shared by "
                f"{listed_rows(tree.rows_of(node))}, and those are not a node of its Nested, nor "
                "some children of one node. Its information is neither finer nor coarser than that "
                "tree's; give the Recourse and the Nested the same labels"
            )


@torch.enable_grad()
def _reads_recourse(engine: EngineOverRows) -> sparse.csr_array:
    """`[names, names]`: whether the agents of one name read a `Recourse` of the other."""
    x, layout, tree = engine.probes[1], engine.layout, engine.tree
    position = np.repeat(np.arange(len(layout.names)), layout.lengths)
    entries = np.flatnonzero(tree.node[tree.variable] > 0)
    shape = layout.size, len(layout.names)
    holders = sparse.csr_array((np.ones(len(entries)), (entries, position[entries])), shape)
    reads = sparse.csr_array((shape[1], shape[1]))
    for about in engine.about(engine.sample):
        grapher = engine.grapher(about.key, engine.sample)
        if (graph := grapher(x, x, True)).read is not None:
            slopes = pull_backs(graph.outputs, [uneven(y) for y in graph.outputs], [graph.read])[0]
            instances, columns = np.nonzero((slopes != 0).cpu().numpy())
            matrix, places = grapher.reads()
            ends = (
                position[grapher.columns[:, 0].cpu().numpy()[instances]],
                places[instances, columns],
            )
            readers = sparse.csr_array((np.ones(len(instances)), ends), (shape[1], matrix.shape[0]))
            reads += readers @ (abs(matrix) @ holders)
    return reads


def _require_common_noise(engine: EngineOverRows) -> None:
    """Raise if an agent reads the recourse of one that sees other scenarios."""
    game, layout = engine.game, engine.layout
    pairs = zip(game.values(), drawers(game), strict=True)
    draws = [None if template(entry).noise is None else drawer for entry, drawer in pairs]
    apart = [k for k, count in enumerate(layout.counts) if count > 1 and draws[k] is not None]
    apart = [] if game.common_noise else apart
    if len(set(draws) - {None}) < 2 and not apart:
        return
    reads = _reads_recourse(engine)
    meets = reads.sum(0) + reads.sum(1) > 0
    for k in (k for k in apart if meets[k]):
        raise TorchriskError(
            f"the members of {layout.names[k]!r} meet through a Recourse, so they must see the "
            "same scenario in each row; give the game common_noise=True"
        )
    first: dict[int, int] = {}
    for k, circle in enumerate(connected_components(reads, directed=False)[1]):
        if draws[k] is not None and draws[first.setdefault(circle, k)] != draws[k]:
            raise TorchriskError(
                f"agents {layout.names[first[circle]]!r} and {layout.names[k]!r} meet through a "
                "Recourse, so they must see the same scenario in each row; give both one noise "
                "object, and the game common_noise=True"
            )


def _require_no_value_for_each_row(engine: EngineOverRows, what: str) -> None:
    """The call on one row comes first, which tells the calls of `cvar` that run over the rows."""
    on_one, on_all = (probed(some, what)[2] for some in (engine.of_row, engine))
    if [item.size for item in on_one] == [item.size for item in on_all]:
        return
    domain = "tr.Box(0, inf)" if what == "constraints" else "tr.Box(-inf, inf)"
    raise TorchriskError(
        f"the {what} have a value for each row, and agents pay a price for each row inside their "
        f'risk. Give the game an agent "price": tr.Market(lambda others, xi: value, '
        f'tr.Recourse(0.0), {domain}, noise), and add others["price"] times its own share of that '
        "value to each agent's cost"
    )


def _differences(engine: EngineOverRows, key: int) -> tuple[Tensor, Tensor]:
    """`[agents]` and `[agents, m]`: whether the costs, and each limit, differ between one call on
    all rows and the calls on each row.
    """
    x, grapher, layout = engine.probes[1], engine.grapher(key, engine.sample), engine.layout
    (costs, limits), outputs = grapher.at_probe
    by_row = grapher.by_agent(torch.cat(list(outputs), 1), 1)
    structure = layout.structures[layout.position[engine.names_in(key)[0]]]
    changes = costs - by_row[0]
    if structure.is_market and not structure.is_recourse:  # only its mean counts
        changes = changes @ engine.table.p[:, None]
    rounding, own = engine.cost_eps**_ROUNDING_POWER, x[engine.columns(key)]
    sizes = [
        v.abs().nan_to_num(0, 0, 0).amax(1, True) for v in (costs, torch.cat([limits, own], 1))
    ]
    costs_differ = (changes.abs() > rounding * sizes[0]).any(1)
    return costs_differ, (limits - by_row[1]).abs() > rounding * sizes[1]


def _agent(engine: Engine, key: int, a: int) -> str:
    return f"agent {engine.layout.name_of(int(engine.region.owner[engine.columns(key)[a, 0]]))!r}"


def _require_separate_rows(engine: EngineOverRows, key: int) -> None:
    """A cost, and a limit that holds in each row, may read that row alone."""
    costs_differ, limits_differ = _differences(engine, key)
    for a in costs_differ.nonzero()[:1, 0].tolist():
        is_market = template(engine.game[engine.names_in(key)[0]])._is_market
        raise TorchriskError(
            f"{_agent(engine, key, a)}: its {'excess' if is_market else 'cost'} mixes rows: that "
            "of one scenario changes with the others, as under a sum, a mean or a cumsum over the "
            "first dimension. With recourse each row is a scenario of its own"
        )
    is_in_each_row = torch.from_numpy(engine.is_in_each_row(key)).to(engine.device)
    for a, k in (limits_differ & is_in_each_row).nonzero()[:1].tolist():
        raise TorchriskError(
            f"{_agent(engine, key, a)}: its subject_to mixes rows in limit "
            f"{label_of(engine.limit_items(key, engine.sample), k)}. A limit with a value for each "
            "row may read only that row. Return a limit on a mean or a cvar as an item of its own; "
            'and to use a mean in each row, make it a decision: tr.Equal(x["mean"], tr.cvar(y, 1))'
        )


def require_no_limit_over_rows(engine: Engine, key: int, obstacle: str) -> None:
    """For agents whose code cannot be read, and is therefore differentiated row by row."""
    if isinstance(engine, EngineOverRows) and not engine.is_in_each_row(key).all():
        for a in _differences(_on_few_rows(engine), key)[1].nonzero()[:1, 0].tolist():
            raise TorchriskError(
                f"{_agent(engine, key, a)}: it has a limit over the rows, which needs a forward "
                f"and a subject_to that can be read, and these cannot ({obstacle}). State that "
                "limit in Game(..., constraints=f), or use plain torch operations"
            )


@torch.no_grad()
def _require_weighted_means(engine: EngineOverRows, is_resampled: bool) -> None:
    """A row that is given twice must count as one that is twice as likely."""
    game, count = engine.game, len(engine.sample.parts)
    keys = [key for key in range(count) if not engine.is_in_each_row(key).all()]
    shared = [what for what in _SHARED if getattr(game, what) is not None]
    if not (keys or shared):
        return
    rows = torch.arange(len(engine.table.p), device=engine.device)
    copies = 1 + (rows.double() * GOLDEN % 1 < 0.5).long()  # of each row, in no regular pattern
    rows, p = rows.repeat_interleave(copies), copies.to(engine.table.p) / copies.sum()
    weighted = EngineOverRows(engine.of_row, engine.table._replace(p=p))
    repeated = EngineOverRows(engine.of_row, engine.table._replace(p=torch.ones_like(p)).take(rows))
    x, same = weighted.probes[1], torch.empty_like(repeated.start)
    same[repeated.tree.entries_of_rows] = x[weighted.tree.entries_of_rows[rows.cpu().numpy()]]
    reason = (
        "bootstrap weighs the rows anew" if is_resampled else "the scenarios are not equally likely"
    )

    def values(some: EngineOverRows, x: Tensor, key: int | str) -> Tensor:
        if isinstance(key, str):
            return shared_values(some, key, x)[None]
        return some.outputs(key, x, x, some.sample)[1][:, ~some.is_in_each_row(key)]

    functions: list[int | str] = [*keys, *shared]
    for key in (key for key in functions if not engine.has_own_probabilities(key)):
        first, second = values(weighted, x, key), values(repeated, same, key)
        rounding = engine.cost_eps**_ROUNDING_POWER * (first.abs() + second.abs())
        for a in ((first - second).abs() > rounding).nonzero()[:1, 0].tolist():
            who = (
                f"the {key}" if isinstance(key, str) else f"the limits of {_agent(engine, key, a)}"
            )
            raise TorchriskError(
                f"{reason}, and {who} take no account of "
                "that. Only tr.cvar over all rows is given their probabilities; write a mean as "
                "tr.cvar(values, 1)"
            )
