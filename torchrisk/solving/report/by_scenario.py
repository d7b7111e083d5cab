"""Each agent's cost in each scenario, and the weight that its risk gives it at the equilibrium."""

from collections.abc import Iterator
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchrisk.engine import Engine, EngineOverRows, Sample
from torchrisk.model.population import template
from torchrisk.row_index import columns_of, numbered, taken
from torchrisk.solving.certify.check import Certificate
from torchrisk.solving.reading.affine import Array
from torchrisk.solving.reading.operands import as_array
from torchrisk.solving.reading.risks import ClosedTail


def by_scenario(certificate: Certificate) -> dict[str, Any]:
    """As `Solution._scenarios` holds them."""
    problem, x = certificate.problem, certificate.x
    engine, duals = problem.engine, _duals(certificate) if problem.reported else []
    costs, weights = dict[int, Tensor](), dict[int, Tensor]()
    for key in problem.reported:
        found = problem.costs_at(x, key)
        costs[key], members = found.values[0], np.asarray(found.members)
        q = as_array(found.exact().weights[0]).copy()
        for agents, values in (pair for pair in duals if pair[0][0] in members):
            q[np.isin(members, agents)] = values
        if engine.layout.has_recourse:
            q += certificate.answer.epsilon * certificate.model.row_weights[1, members]
        weights[key] = torch.from_numpy(q / q.sum(1, keepdims=True)).to(x)
    return {
        "costs": of_players(engine, costs),
        "weights": of_players(engine, weights),
        "excess": _excess(certificate),
        "tables": _tables(engine, problem.sample),
    }


def _excess(certificate: Certificate) -> dict[str, Tensor]:
    """By name, that of each market with a price for each row, in the shape of its prices."""
    layout = certificate.problem.engine.layout
    names = [n for n, s in layout.single_agents.items() if s.is_market and s.is_recourse]
    by_name = layout.unpack(certificate.model.entries_of(certificate.excess)) if names else {}
    return {name: by_name[name].clone() for name in names}


def of_players(engine: Engine, by_key: dict[int, Tensor]) -> dict[str, Tensor]:
    """By name, without the markets."""
    found = engine.by_name(by_key).items()
    return {name: v for name, v in found if not template(engine.game[name])._is_market}


def _duals(certificate: Certificate) -> list[tuple[Array, Array]]:
    """Risk-averse agents, and their weights `[agents, n]`.

    Where several rows tie at the VaR, the costs alone do not tell these.
    """
    form, model, found = certificate.form, certificate.model, []
    for k, plane in enumerate(certificate.bound.minorants):
        risk, weights = form.risks[k].risk, plane.weights
        if k in model.merged_rows:
            weights = (model.merged_rows[k].T @ weights.ravel()).reshape(len(weights), -1)
        found.append((risk.agents, weights))
    for closed in () if form.is_elastic else model.closed_tails:
        share = _share_of_the_second(certificate, closed)[:, None]
        found.append((closed.agents, (1 - share) * closed.weights[0] + share * closed.weights[1]))
    return found


def _share_of_the_second(certificate: Certificate, closed: ClosedTail) -> Array:
    """The multipliers of the larger of two means tell how much each counts."""
    shares = closed.is_second.astype(float)
    for lifted in (some for some in certificate.form.lifted if some.symbols[0] == closed.symbol):
        rows, factors = certificate.form.origin(
            lifted.first_row + np.arange(2 * len(lifted.symbols))
        )
        first, second = np.abs(certificate.answer.multipliers[rows] * factors).reshape(-1, 2).T
        shares[closed.undecided] = np.nan_to_num(second / (first + second), nan=0.5)
    return shares


def _rows_of_agents(engine: Engine, sample: Sample) -> Iterator[tuple[str, Tensor, Any, Any]]:
    """For each name that has rows: their probabilities, the index of its table, and their places in
    that if some were held out.
    """
    if isinstance(engine, EngineOverRows):
        table = engine.table
        places = table.places if len(table.p) < table.length else None
        for name, index in zip(engine.game, table.indexes, strict=True):
            yield name, table.p, index, places
        return
    for key, (xi, p) in enumerate(sample.parts):
        even = engine.start.new_full(xi.shape[2:3], 1 / xi.shape[2])
        for a, name in enumerate(engine.names_in(key)):
            if (noise := template(engine.game[name]).noise) is not None:
                odds = even if p is None else p[a % len(p)]
                yield name, odds, getattr(noise, "_index", None), sample.places.get(key)


def _tables(engine: Engine, sample: Sample) -> list[dict[str, Any]]:
    """The distinct sets of rows: the `names` on each, its probabilities `p`, and its `index`."""
    tables: list[dict[str, Any]] = []
    for name, p, index, places in _rows_of_agents(engine, sample):
        if places is not None:
            index = taken(index or numbered(int(places.max()) + 1), places)
        mine: dict[str, Any] = {"names": [], "p": p, "index": index}
        same = next((table for table in tables if _are_same(table, mine)), None)
        if same is None:
            tables.append(same := mine)
        if same["names"][-1:] != [name]:  # a population comes in chunks
            same["names"].append(name)
    return tables


def _are_same(first: dict[str, Any], second: dict[str, Any]) -> bool:
    if first["p"] is not second["p"] and not torch.equal(first["p"], second["p"]):
        return False
    if first["index"] is second["index"]:
        return True
    a, b = (columns_of(table["index"] or numbered(len(table["p"]))) for table in (first, second))
    return a == b
