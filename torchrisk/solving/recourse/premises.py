"""Testing what the certificate of a game with recourse assumes: separate rows, and convexity."""

from collections.abc import Iterator
from typing import Any

import torch
from torch import Tensor

from torchrisk.engine import on_all_rows, pull_backs
from torchrisk.errors import TorchriskError
from torchrisk.model.game import drawers
from torchrisk.model.limits import flattened, shapes
from torchrisk.solving.certify.convexity import Flaw, Functions, Values, blend
from torchrisk.solving.kinks.function import Kinks, LiftedFunction
from torchrisk.solving.problem.probes import Probes
from torchrisk.solving.recourse import certificate
from torchrisk.solving.recourse.certificate import values_at
from torchrisk.solving.recourse.problem import RowProblem
from torchrisk.solving.settings import PROBING
from torchrisk.tensors import GOLDEN, positive, uneven

_ROWS = 24  # whose costs and limits are tested for convexity
_CHORDS, _POINTS = 8, 17  # in each of those rows, and on each chord


def require_supported(problem: RowProblem) -> None:
    engine = problem.engine
    engine.require_cvar("recourse")
    for what in ("constraints", "equalities"):
        if getattr(engine.game, what) is not None:
            raise TorchriskError(
                f"a game with recourse cannot have shared {what}, whose prices are paid outside "
                "the agents' risks; state each as a Market, and pay its price in forward"
            )
    for i in (~problem.region.known).nonzero()[:1, 0].tolist():
        raise TorchriskError(
            f"agent {engine.layout.names[i]!r}: in a game with recourse a domain must be a "
            "built-in one; state other limits in subject_to"
        )


@torch.enable_grad()
def require_common_noise(problem: RowProblem, entries: Tensor) -> None:
    """Raise if an agent reads the recourse of one that sees other scenarios."""
    game, x = problem.engine.game, entries.flatten()
    pairs = zip(game.values(), drawers(game), strict=True)
    draws = [None if agent.noise is None else drawer for agent, drawer in pairs]
    if len(set(draws) - {None}) < 2:
        return
    reads = torch.eye(len(game), dtype=torch.bool, device=x.device)
    for source in problem.sources:
        values = LiftedFunction(source, Kinks())(x, [], None, None)
        if (read := values.graph.read) is not None:
            outputs = [values.costs, values.limits]
            slopes = pull_backs(outputs, [uneven(y) for y in outputs], [read])[0]
            is_read = (slopes != 0).view(problem.rows, -1, problem.size).any(0) & ~problem.is_first
            reads[source.members] |= problem.region.total(is_read.to(x)) > 0
    from scipy.sparse.csgraph import connected_components

    first: dict[int, int] = {}
    for i, circle in enumerate(connected_components(reads.cpu().numpy(), directed=False)[1]):
        if draws[i] is not None and draws[first.setdefault(circle, i)] != draws[i]:
            names = problem.engine.layout.names
            raise TorchriskError(
                f"agents {names[first[circle]]!r} and {names[i]!r} meet through a Recourse, so "
                "they must see the same scenario in each row; give both one noise object, and the "
                "game common_noise=True"
            )


def limits_by_part(problem: RowProblem, entries: Tensor, values: list[Tensor]) -> Iterator[Any]:
    """For each agent: its costs and its limits from one call on all rows, and for each tensor of
    those limits, its columns of `values`, `[n, k]`. `values` are by source, as limits are.
    """
    engine, table = problem.engine, problem.table
    whole = on_all_rows(engine, problem.layout, problem.flat(entries), table)
    one = on_all_rows(engine, engine.layout, entries[0], table.take(problem.spread_rows(1)))
    mine: dict[int, Tensor] = {}
    for source, some in zip(problem.sources, values, strict=True):
        by_member = some.view(problem.rows, len(source.members), some.shape[1]).unbind(1)
        mine |= dict(zip(source.members, by_member, strict=True))
    for i, ((costs, limits), (_, single)) in enumerate(zip(whole, one, strict=True)):
        yield costs, limits, mine[i].split([shape.numel() for shape in shapes(single)] or [0], 1)


def require_separate_rows(problem: RowProblem, entries: Tensor) -> None:
    """Raise unless a call on all rows gives what the calls on each row give."""
    costs, limits = values_at(problem, entries, entries)
    rounding, layout = max(problem.eps, problem.engine.cost_eps) ** 0.5, problem.engine.layout

    def differ(a: Tensor, b: Tensor, size: Tensor) -> bool:
        return a.shape != b.shape or bool(((a - b).abs() > rounding * size).any())

    halved = (values_at(problem, *at)[0] for at in ((entries / 2, entries), (entries, entries / 2)))
    sizes = torch.cat([costs, *halved], 1).abs().nan_to_num(0, 0, 0).amax(1)
    for i, (whole, stated, parts) in enumerate(limits_by_part(problem, entries, limits)):
        by_row, agent = costs[i], f"agent {layout.names[i]!r}"
        if problem.is_market[i] and not layout.structures[i].is_recourse:  # only its mean counts
            whole, by_row = problem.p @ whole, problem.p @ by_row
            sizes[i] = sizes[i].maximum(sizes.max())
        if differ(whole, by_row, sizes[i].maximum(rounding * sizes.max())):
            raise TorchriskError(
                f"{agent}: its {'excess' if problem.is_market[i] else 'cost'} mixes rows: that of "
                "one scenario changes with the others, as under a sum, a mean or a cumsum over the "
                "first dimension. With recourse each row is a scenario of its own"
            )
        counts = [shape.numel() for shape in shapes(stated)]
        pieces = flattened(stated, "subject_to", entries).split(counts) if counts else ()
        for piece, part in zip(pieces, parts, strict=False):
            piece = piece.repeat(problem.rows) if len(piece) == part.shape[1] else piece
            size = torch.cat([part.flatten(), entries[:, layout.span(i)].flatten()]).abs().max()
            if differ(piece.sort().values, part.flatten().sort().values, size):
                raise TorchriskError(
                    f"{agent}: its subject_to mixes rows, as a mean or a cvar over them does. With "
                    "recourse a limit holds in each row, or on the first stage alone; put a limit "
                    "on the mean into a Market with one price"
                )


@torch.enable_grad()
def flaw_in(problem: RowProblem, entries: Tensor, length: Tensor, scale: Tensor) -> Flaw | None:
    """Around the answer, in some rows. Each pair of a row and an agent is tested by itself."""
    rows, engine, count = problem.spread_rows(_ROWS), problem.engine, problem.region.count
    x, rivals = entries[rows], problem.rivals_at(entries.flatten()).view_as(entries)[rows]
    # The chords around two of the rows serve all, since every row has the same domain.
    around = [
        Probes(problem.region, y, y.abs().maximum(length), f"row {k}") for k, y in enumerate(x[:2])
    ]
    chords = torch.stack([probes.chords(_CHORDS) for probes in around], 2)
    chords = chords[:, :, torch.arange(len(x), device=x.device) % len(around)].flatten(2)
    owner = (
        torch.arange(len(x), device=x.device)[:, None] * count + problem.region.owner
    ).flatten()
    everyone = list(range(len(x) * count))

    def evaluated(points: Tensor) -> tuple[RowProblem, list[Any]]:
        repeated = rows.repeat(len(points))
        many = RowProblem(engine, problem.table.take(repeated))
        return many, certificate.evaluated(many, points, rivals.repeat(len(points), 1))

    def tested(of_limits: bool, sizes: list[Tensor]) -> Functions:
        def outputs(values: list[Any]) -> list[Tensor]:
            found = [v.limits if of_limits else v.costs for v in values]
            return [
                y / size.repeat(len(y) // len(size), 1)
                for y, size in zip(found, sizes, strict=True)
            ]

        def values(points: Tensor) -> Iterator[Values]:
            many, found = evaluated(points)
            for source, y in zip(many.sources, outputs(found), strict=True):
                if y.shape[1]:
                    owners = [r * count + i for r in range(len(x)) for i in source.members]
                    yield y.detach().view(len(points), len(owners), -1), owners

        def slopes(points: Tensor) -> Tensor:
            (many, found), result = evaluated(points), torch.zeros_like(points)
            for source, v, y in zip(many.sources, found, outputs(found), strict=True):
                result.view(-1)[source.columns] = pull_backs([y], [blend(y)], [v.graph.own])[0]
            return result

        def subject(k: int) -> str:
            whose = f"agent {engine.layout.names[k % count]!r} in row {int(rows[k // count])}"
            return f"{'a limit' if of_limits else 'the cost'} of {whose}"

        size = x.new_ones(len(everyone)) if of_limits else scale.repeat(len(x))
        batch = max(PROBING.numbers_a_call // (8 * x.numel() * count), _POINTS)
        return Functions(values, slopes, owner, subject, size, engine.cost_eps, batch)

    ends = evaluated(chords[:, 1])[1]
    limit_sizes = [
        positive(
            v.limits.detach().abs().nan_to_num(0, 0, 0).unflatten(0, (-1, len(s.members))).amax(0)
        )
        for v, s in zip(ends, problem.sources, strict=True)
    ]
    across = chords[-1].lerp(chords[-2].flip(0), GOLDEN / 4)
    for functions in [
        tested(False, [x.new_ones(1, 1)] * len(ends)),
        *[tested(True, limit_sizes)] * engine.has_own_limits,
    ]:
        functions.measure_noise(across)
        flaw = functions.above_a_chord(chords, _POINTS)
        if flaw := flaw or functions.below_a_tangent(across[None], x.new_tensor([GOLDEN])):
            return flaw
    return None
