"""The `Solution` of a game with recourse, and its message."""

from typing import Any

import torch
from torch import Tensor

from torchrisk.display.labels import descriptions
from torchrisk.model.limits import labels, shapes
from torchrisk.solving.certify.convexity import Flaw
from torchrisk.solving.recourse.certificate import RowCertificate
from torchrisk.solving.recourse.premises import limits_by_part
from torchrisk.solving.report.histograms import AGENTS, histogram
from torchrisk.solving.report.solution import Solution

_LISTED = 12  # rows that a message names
_PRINTED = 48  # multipliers of an agent, beyond which they are left to `own_multipliers`


def listed_rows(rows: Tensor) -> str:
    numbers = rows.tolist()
    more = f" and {len(numbers) - _LISTED:,} more" * (len(numbers) > _LISTED)
    return f"row{'s' * (len(numbers) > 1)} {', '.join(map(str, numbers[:_LISTED]))}{more}"


def own_multipliers(certificate: RowCertificate, by_source: list[Tensor]) -> tuple[Any, Any]:
    """By name, flattened as `subject_to` returns its limits; and their labels, if they are few.

    A limit in each row has the multiplier given that row. One on the first stage has their mean
    under the agent's weights.
    """
    problem, answer = certificate.problem, certificate.answer
    found, names = dict[str, Tensor](), dict[str, Any]()
    if not problem.engine.has_own_limits:
        return None, names
    parts = limits_by_part(problem, answer.entries, by_source)
    for name, weights, (_, stated, by_row) in zip(
        problem.engine.game, answer.weights, parts, strict=True
    ):
        pieces = [
            weights @ part if shape.numel() == part.shape[1] else part.flatten()
            for shape, part in zip(shapes(stated), by_row, strict=False)
        ]
        found[name] = torch.cat([weights[:0], *pieces])
        names[name] = labels(stated, "subject_to") if len(found[name]) <= _PRINTED else None
    return found, names


def as_solution(
    certificate: RowCertificate, status: str, flaw: Flaw | None, iterations: int
) -> Solution:
    problem, answer = certificate.problem, certificate.answer
    layout = problem.layout
    own, names = own_multipliers(certificate, list(answer.multipliers))
    shown = [i for i, is_market in enumerate(problem.is_market.tolist()) if not is_market][:AGENTS]
    costs = {
        layout.names[i]: histogram(
            certificate.costs[i], problem.table.p, float(certificate.risk[i])
        )
        for i in shown
    }
    return Solution(
        actions=layout.unpack(problem.flat(answer.entries)),
        risk=layout.by_name(certificate.risk),
        var=layout.by_name(certificate.var),
        gap=layout.by_name(certificate.gap),
        scale=layout.by_name(certificate.scale),
        converged=certificate.converged,
        certified=status == "solved",
        multipliers=None,
        message=_message(certificate, status, flaw),
        own_multipliers=own,
        status=status,
        iterations=iterations,
        _agents=descriptions(problem.engine.game, layout),
        _costs={name: bins for name, bins in costs.items() if bins},
        _labels={"own": names},
        _probabilities=problem.table.p,
    )


def _message(certificate: RowCertificate, status: str, flaw: Flaw | None) -> str:
    problem, worst = certificate.problem, f"{certificate.relative_gap.max():.1e}"
    if status in ("interrupted", "time_limit"):
        return (
            f"Stopped{' at the time limit' * (status == 'time_limit')}: this is the best point so "
            f"far. Its largest gap is {worst} of the cost scale. Not certified: the premises were "
            "not tested."
        )
    sentences = [
        f"Converged: no agent's gap is above {worst} of its cost scale, over its whole plan or in "
        f"any one row or label{', and every market clears' * bool(problem.is_market.any())}."
        if certificate.converged
        else f"Not converged: {_failure(certificate)}."
    ]
    if flaw is not None:
        sentences.append(f"Not certified: {flaw}. So a gap is no bound.")
    elif not certificate.converged:
        sentences.append(
            "Check that the limits can be met in every row, and that no plan is unbounded. Agents "
            "that weigh the scenarios differently can also make a game that is not monotone; try "
            "another start."
        )
    elif not certificate.is_complete:
        name = problem.engine.layout.names[int((~certificate.is_proved).int().argmax())]
        sentences.append(
            f"Not certified: the domain of agent {name!r} is unbounded, and its gap covers only "
            "deviations as large as its action; give it a bounded domain for a certificate."
        )
    return " ".join(sentences)


def _failure(certificate: RowCertificate) -> str:
    problem, names = certificate.problem, certificate.problem.engine.layout.names
    if certificate.infeasibility > 1:
        excess = certificate.excess.nan_to_num(torch.inf, torch.inf)
        i = int(excess.amax(1).argmax())
        rows = listed_rows((excess[i] >= excess[i].max() / 10).nonzero()[:, 0])
        return f"agent {names[i]!r} exceeds a limit or its domain in {rows}"
    i = int(certificate.relative_gap.argmax())
    if problem.is_market[i]:
        missed = certificate.uncleared[:, problem.engine.layout.span(i)].amax(1)
        rows = listed_rows((~(missed <= certificate.tol)).nonzero()[:, 0])
        return f"the market {names[i]!r} does not clear in {rows}"
    return (
        f"the gap of agent {names[i]!r} is {certificate.relative_gap[i]:.1e} of its cost scale, "
        f"and tol is {certificate.tol:g}"
    )
