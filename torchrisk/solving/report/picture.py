"""The picture of a solution: the actions, above the agents' cost distributions."""

import math
from collections.abc import Iterator, Mapping, Sequence
from functools import partial
from typing import Any

import numpy as np
import torch
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator
from torch import Tensor

from torchrisk.display.figures import (
    FAN,
    LINES,
    Panels,
    Picture,
    fan,
    grid,
    heading,
    legend,
    plain,
    rule_panels,
)
from torchrisk.display.frames import side_by_side
from torchrisk.display.labels import (
    Descriptions,
    entry_labels,
    for_plot,
    has_tail,
    is_network,
    risk_title,
)
from torchrisk.display.page import rounded
from torchrisk.display.populations import quantiles
from torchrisk.display.recourse import decisions, duration_curve
from torchrisk.display.units import Unit, units
from torchrisk.solving.report.histograms import AGENTS
from torchrisk.solving.report.solution_data import SolutionData

_BARS = 200  # more would be too thin to see
_TICKS, _LETTERS = 40, 100  # labels that fit across the picture: on end, and lying
_WIDE = 8.0  # inches of an axis that has room for so many
_SPIKE = 20  # times the median price, from which the axis is logarithmic
_COLUMNS = 4
_ACROSS, _PANELS = 3, 9  # of decisions: in a row, and in all


def _ticks(axis: Any, labels: Sequence[Any], most: int = _TICKS) -> None:
    room = (
        min(axis.axes.bbox.width / axis.axes.figure.dpi / _WIDE, 1) if axis.axis_name == "x" else 1
    )
    most = math.ceil(most * room)
    places = range(0, len(labels), math.ceil(len(labels) / most))
    texts = [for_plot(labels[k]) for k in places]
    crowded = axis.axis_name == "x" and len(texts) * (1 + max(map(len, texts))) > _LETTERS * room
    axis.set_ticks(places, texts, rotation=90 * crowded, size=8)


def _series(axes: Any, names: Sequence[Any], table: np.ndarray, ends: np.ndarray | None) -> None:
    """A colour for each row of the table. `ends` are those of its intervals."""
    drawn, width = [], 0.8 / len(table)
    for k, (name, values) in enumerate(zip(names, table, strict=True)):
        at = np.arange(len(values)) + (k - (len(table) - 1) / 2) * width
        if table.size <= _BARS:
            drawn.append(axes.bar(at, values, width))
        else:
            drawn += axes.plot(at, values, ".", markersize=4)
        drawn[-1].set_label(for_plot(name))
        if ends is not None:
            axes.vlines(at, ends[k, 0], ends[k, 1], color="black", linewidth=0.8)
    plain(axes).grid(False, axis="x")
    if list(names) != ["action"]:
        legend(axes, drawn, below=False)


def _actions(axes: Any, unit: Unit) -> None:
    rows = [agent["name"] for agent in unit.agents]
    columns, found = side_by_side(unit.agents, unit.actions)
    table, title = found[:, 0], unit.title
    ends = side_by_side(unit.agents, unit.intervals, 2)[1] if unit.intervals else None
    if len(columns) == 1:
        rows, columns, table, ends = ["action"], rows, table.T, None if ends is None else ends.T
    elif len(rows) == 1:
        rows, title = (
            ["action"],
            title if unit.tag.startswith("prices") else f"{title} of {for_plot(rows[0])}",
        )
    if len(rows) <= LINES:
        _series(axes, rows, table, ends)
        title += ", with 95 % bootstrap intervals" * (ends is not None)
    else:
        axes.grid(False)
        axes.figure.colorbar(axes.imshow(table, aspect="auto", interpolation="nearest"), pad=0.01)
        _ticks(axes.yaxis, rows, _TICKS // 2)
    _ticks(axes.xaxis, columns)
    axes.set_title(title)


def _spread(axes: Any, values: Tensor, labels: Sequence[str]) -> None:
    """The quantile function over the members of each column of `[members, entries]`."""
    shares = np.linspace(0, 1, min(len(values), _BARS))
    curves = np.quantile(values.detach().cpu().numpy(), shares, 0, method="nearest")
    lines = axes.plot(100 * shares, curves, linewidth=1.6, marker="o" if len(shares) == 1 else None)
    for line, label in zip(lines, labels, strict=True):
        line.set_label(for_plot(label))
    if any(labels):
        legend(axes, lines)
    axes.set_xlabel("% of the members at or below")


def _members(axes: Any, unit: Unit) -> None:
    (agent,) = unit.agents
    name, labels = agent["name"], entry_labels(agent)
    values = unit.actions[name].reshape(agent["members"], -1)
    title = f"{unit.title} of {for_plot(name)}: {agent['members']:,} members"
    if len(labels) <= _COLUMNS:
        _spread(axes, values, labels)
    else:
        fan(axes, np.arange(len(labels)), quantiles(values, 0), name)
        _ticks(axes.xaxis, labels)
        title += f"\n{FAN}"
    axes.set_title(title, size=10)


def _members_risks(axes: Any, agent: Mapping[str, Any], solution: SolutionData) -> None:
    name, word = agent["name"], risk_title([agent])
    _spread(axes, torch.stack([solution._risks[name], solution.var[name]], 1), [word, "VaR"])
    axes.set_title(f"{for_plot(name)}\n{for_plot(agent['risk'])}", size=9)
    axes.set_ylabel("cost")


def _with_costs(agents: Descriptions, solution: SolutionData) -> Descriptions:
    return [a for a in agents if a["name"] in solution._costs or "members" in a][:AGENTS]


def _costs(axes: Any, agent: Mapping[str, Any], solution: SolutionData) -> None:
    if "members" in agent:
        return _members_risks(axes, agent, solution)
    name = agent["name"]
    found, var, risk = solution._costs[name], solution.var[name], solution._risks[name]
    edges, mass = found["edges"].numpy(), found["mass"].numpy()
    axes.stairs(mass, edges, fill=True, color="C0", alpha=0.55)
    marks = [(risk, risk_title([agent]), "C3-")]
    if has_tail(agent):
        marks.insert(0, (var, "VaR", "k--"))
        axes.axvspan(np.clip(var, edges[0], edges[-1]), edges[-1], color="C3", alpha=0.07, lw=0)
    axes.set_xlim(axes.get_xlim())  # the VaR and the risk may be far out
    for value, word, style in marks:
        side = " →" if value > axes.get_xlim()[1] else " ←" * bool(value < axes.get_xlim()[0])
        label = f"{word} {rounded(value, abs(value), 4)}{side}"
        axes.plot(
            [value] * 2, [0, 1], style, lw=1.2, label=label, transform=axes.get_xaxis_transform()
        )
    axes.set_ylim(0, 1.5 * mass.max())  # room for the legend
    axes.set_yticks([tick for tick in axes.get_yticks() if tick <= min(axes.get_ylim()[1], 1)])
    axes.legend(fontsize=8, loc="upper left", framealpha=0.9, edgecolor="none")
    axes.set_title(f"{for_plot(name)}\n{for_plot(agent['risk'])}", size=9)
    axes.xaxis.set_major_locator(MaxNLocator(4))
    axes.tick_params(labelsize=8)
    axes.set_xlabel(
        "\n".join(["cost", *_far_out(axes, edges, mass, found.get("extremes", ()))]), size=8
    )


def _far_out(axes: Any, edges: np.ndarray, mass: np.ndarray, extremes: Any) -> Iterator[str]:
    """Mark each bin that gathers the costs which are far out, and say how far they reach."""
    for k, ends, extreme in zip((0, -1), (edges[:2], edges[-2:]), extremes, strict=False):
        if not edges[0] <= extreme <= edges[-1]:
            axes.stairs(mass[[k]], ends, fill=True, color="C1")
            reach = rounded(float(extreme), abs(float(extreme)), 4)
            yield f"{'last' if k else 'first'} bar: {100 * mass[k]:.2g} % reach to {reach}"


def _decisions(agents: Descriptions, solution: SolutionData) -> tuple[Panels, int]:
    """Those that fit, and how many there are."""
    rules = rule_panels(solution._rules)
    if rules and all(map(is_network, agents)):
        return rules, len(rules)
    actions, prices = {}, {}
    for unit in units(agents, solution.actions, solution.intervals, solution._probabilities):
        draw = _members if "members" in unit.agents[0] else _actions
        actions[unit.tag] = partial(draw, unit=unit)
    for found in (d for d in decisions(agents, solution.actions) if d.agent.get("is_market")):
        prices[f"prices/{found.name}"] = partial(
            _duration, name=found.name, prices=found.values, p=solution._probabilities
        )
    shown = [*actions.items()][: _PANELS - min(len(prices), 2)] + [*prices.items()][:2]
    return dict(shown) | dict(rules), len(actions) + len(prices) + len(rules)


def _duration(axes: Any, name: str, prices: Tensor, p: Any) -> None:
    ordered, shares = duration_curve(prices, p.cpu())
    axes.stairs(ordered, [0, *(100 * shares).tolist()], baseline=None, linewidth=1.6)
    usual = float(prices.abs().median())
    if ordered.abs().max() > _SPIKE * usual > 0:
        axes.set_yscale("symlog", linthresh=10 ** math.floor(math.log10(usual)))
        axes.yaxis.set_major_formatter("{x:,g}")
    axes.set(xlabel="% of the time at or above", ylabel="price")
    axes.set_title(f"Price duration curve: {for_plot(name)}")


def cards(agents: Descriptions, solution: SolutionData) -> Figure:
    """The same panels, each at the size of a card in TensorBoard."""
    shown = _with_costs(agents, solution)[:_COLUMNS]
    costs = {f"costs/{a['name']}": partial(_costs, agent=a, solution=solution) for a in shown}
    return grid({**_decisions(agents, solution)[0], **costs})


def picture(agents: Descriptions, solution: SolutionData) -> Figure:
    shown = _with_costs(agents, solution)
    rows = math.ceil(len(shown) / _COLUMNS)
    drawings, count = _decisions(agents, solution)
    above = math.ceil(len(drawings) / _ACROSS)
    heights = [0.5 + 3.3 * above] + [0.3 + 2.4 * rows] * bool(shown)
    figure = Picture(figsize=(11, sum(heights)), layout="constrained")
    top, *rest = figure.subfigures(len(heights), 1, squeeze=False, height_ratios=heights)[:, 0]
    if count > len(drawings):
        top.suptitle(heading("Decisions", len(drawings), count))
    for k, draw in enumerate(drawings.values()):
        draw(plain(top.add_subplot(above, math.ceil(len(drawings) / above), k + 1)))
    for part in rest:
        part.suptitle(
            heading("Each agent's costs", len(shown), sum(not a.get("is_market") for a in agents))
        )
        columns = math.ceil(len(shown) / rows)
        for k, agent in enumerate(shown):
            axes = plain(part.add_subplot(rows, columns, k + 1))
            _costs(axes, agent, solution)
            axes.set_ylabel(axes.get_ylabel() or "probability" * (k % columns == 0), size=8)
    if not solution.certified:
        named = {"infeasible": "Infeasible", "unbounded": "Unbounded"}.get(solution.status)
        verdict = named or ("Not certified" if solution.converged else "Not converged")
        figure.suptitle(verdict, color="C3")
    return figure
