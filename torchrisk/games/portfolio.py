"""Funds that crowd each other out of the same assets."""

import warnings
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from torch import Tensor

import torchrisk as tr
from torchrisk.games.arguments import Numbers, as_table, by_label, named, number, numbers, risks

_NO_RETURN = 0.5  # a typical gain of 50 %, with never a loss, is a price


class Fund(tr.Agent):
    crowding: float

    def forward(self, w: Tensor, others: tr.Others, returns: Tensor) -> Tensor:
        return self.crowding * (w @ (w + others.sum())) - returns @ w


class PatientFund(Fund):
    holdings: Tensor
    turnover: float

    def subject_to(self, w: Tensor, others: tr.Others, returns: Tensor) -> dict[str, Tensor]:
        return {"turnover": (w - self.holdings).abs().sum() - self.turnover}


def portfolio(
    scenarios: Any = None,
    alphas: Numbers = (0.05, 0.2, 0.5),
    crowding: float | Tensor = 0.005,
    *,
    cap: Any = None,
    groups: Any = None,
    turnover: float | None = None,
    holdings: Any = None,
) -> tr.Game:
    """Funds choose long-only weights, and pay for holding what the others hold.

    Fund i's cost is `-r·w_i + crowding * w_i·(w_1 + ... + w_N)`. `scenarios` holds the returns r,
    `[days, assets]`; by default they are simulated. `alphas` has each fund's tail mass (0.05 is the
    worst 5 % of days).

    `cap` is the most in any asset, or in each. `groups` has, as a list or by name, `(assets, most)`
    or `(assets, least, most)` for their total weight; an asset is a column's name, or its number
    from 0. `turnover` is the most for `|w - holdings|.sum()`, and `holdings` are equal by default.
    """
    table = (
        simulated_returns(2000, 6) if scenarios is None else as_table(scenarios, "[days, assets]")
    )
    if float(table.values.min()) > 0 and float(table.values.median()) > _NO_RETURN:
        warnings.warn(
            "these scenarios look like prices, and are taken as returns: all are above 0, and "
            f"their median is {table.values.median():.4g}. Read a file of prices with prices=True "
            "(--prices)",
            stacklevel=2,
        )
    assets = table.columns or [str(k) for k in range(table.values.shape[1])]
    high = None if cap is None else by_label("cap", cap, assets, 1.0)
    domain: tr.Domain = tr.Simplex(high=high)
    if groups:
        rows, most = _group_limits(groups, assets)
        domain = tr.Polytope(rows, most, [[1] * len(assets)], [1], 0, 1 if high is None else high)
    start: Any = np.full(len(assets), 1 / len(assets))
    start = start if cap is None else domain.project(start)
    if holdings is not None and turnover is None:
        raise tr.TorchriskError("holdings matter only to a limit on turnover; give that too")
    held = by_label("holdings", 1 / len(assets) if holdings is None else holdings, assets, 0.0)
    names, funds = named("fund", len(numbers("alphas", alphas))), dict[str, Fund]()
    for name, risk in zip(names, risks(names, alphas), strict=True):
        if turnover is None:
            funds[name] = Fund(start, domain, table, risk)
        else:
            funds[name] = fund = PatientFund(start, domain, table, risk)
            fund.holdings, fund.turnover = held, number("turnover", turnover)
        funds[name].crowding = number("crowding", crowding)
    return tr.Game(funds)


def _group_limits(groups: Any, assets: list[str]) -> tuple[list[np.ndarray], list[float]]:
    """The rows of `A_ub @ w <= b_ub`: for each group, its most and then its least."""
    places: dict[Any, int] = {key: k for k, asset in enumerate(assets) for key in (k, asset)}
    rows, ends = [], []
    for name, group in groups.items() if isinstance(groups, Mapping) else enumerate(groups):
        if isinstance(group, str) or not isinstance(group, Sequence) or len(group) not in (2, 3):
            raise tr.TorchriskError(
                f"group {name!r} must be (assets, most) or (assets, least, most)"
            )
        row = np.zeros(len(assets))
        for asset in np.array(group[0], dtype=object).ravel():
            if asset not in places:
                raise tr.TorchriskError(f"group {name!r} has {asset!r}, which is not an asset")
            row[places[asset]] = 1
        for sign, end in zip(
            (1, -1), reversed(numbers(f"group {name!r}", list(group[1:]))), strict=False
        ):
            rows.append(sign * row)
            ends.append(sign * end)
    return rows, ends


def simulated_returns(days: int, assets: int) -> tr.Scenarios:
    """Heavy-tailed daily returns with one common factor."""
    random = np.random.RandomState(0)  # the one NumPy generator whose stream is frozen
    exposure, own = random.uniform(0.3, 1.2, assets), np.linspace(0.5, 1.5, assets)
    shocks = exposure * random.standard_t(4, (days, 1)) + own * random.standard_t(4, (days, assets))
    return tr.Scenarios(0.0005 * own + 0.008 * shocks, columns=named("asset", assets))
