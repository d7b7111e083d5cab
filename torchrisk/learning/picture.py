"""The picture of a run."""

from bisect import bisect_right
from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import torch
from matplotlib.figure import Figure
from torch import Tensor

from torchrisk.display.figures import LINES, band, heading, legend, panels
from torchrisk.display.labels import Descriptions, entry_tags, for_plot, layout_for

if TYPE_CHECKING:
    from torchrisk.learning.run import Run


def _largest(ends: Sequence[Tensor]) -> list[int]:
    """The places of the curves that end farthest from 0, from their ends `[trials, curves]`."""
    sizes = torch.cat(list(ends), 1).mean(0).abs()
    return sorted(sizes.argsort(descending=True, stable=True)[:LINES].tolist())


def _actions(axes: Any, agents: Descriptions, run: "Run") -> None:
    layout, lines = layout_for(agents), []
    path = layout.joined(run.trajectory)
    for column in _largest([path[:, -1]]):
        i = bisect_right(layout.starts, column) - 1
        tag = entry_tags(agents[i])[column - layout.starts[i]]
        lines.append(band(axes, run.steps, path[..., column], tag))
        if run.equilibrium:
            target = float(layout.joined(run.equilibrium)[column])
            axes.axhline(target, color=lines[-1].get_color(), ls="--", lw=0.9)
    axes.set_title(heading("Actions", len(lines), layout.size, "largest"))
    if run.equilibrium:
        lines += axes.plot([], [], "--", color="grey", linewidth=0.9, label="equilibrium")
    legend(axes, lines)


def _by_agent(axes: Any, agents: Descriptions, run: "Run", kind: str, title: str) -> None:
    lines = []
    for agent in agents[:LINES]:
        curve = run.curves[f"{kind}/{agent['name']}"]
        lines.append(band(axes, run.steps, curve, agent["name"], kind == "grad_norm"))
        lines[-1].set_label(f"{lines[-1].get_label()} ({for_plot(agent['risk'])})")
    legend(axes, lines)
    axes.set_title(heading(title, len(lines), len(agents)))


def _zoom(axes: Any, points: int) -> None:
    """The first few estimates can be so wild that they would flatten the rest."""
    later = [line.get_ydata()[points // 200 :] for line in axes.lines]
    low, high = min(float(y.min()) for y in later), max(float(y.max()) for y in later)
    if high > low:
        bottom, top = axes.get_ylim()
        axes.set_ylim(max(bottom, 2 * low - high), min(top, 2 * high - low))


def picture(agents: Descriptions, run: "Run") -> Figure:
    prices = [tag for tag in run.curves if tag.startswith(("multiplier/", "price/"))]
    figure, (actions, risks, errors, *rest) = panels(3 + bool(prices))
    _actions(actions, agents, run)
    _by_agent(risks, agents, run, "cvar", "Estimated risk")
    _zoom(risks, len(run.steps))
    if run.equilibrium:
        band(errors, run.steps, run.curves["error/distance"], "", True)
        errors.set_title("Distance from the equilibrium")
    else:
        _by_agent(errors, agents, run, "grad_norm", "Length of the gradient")
    if all((line.get_ydata() > 0).any() for line in errors.lines):
        errors.set_yscale("log")
    for axes in rest:
        tags = [prices[k] for k in _largest([run.curves[tag][:, -1:] for tag in prices])]
        legend(axes, [band(axes, run.steps, run.curves[tag], tag) for tag in tags])
        axes.set_title(heading("Prices", len(tags), len(prices), "largest"))
        _zoom(axes, len(run.steps))
    for axes in figure.axes:
        axes.set(xlabel="episode", xscale="log")
    title = "Settled." if run.settled else "Not settled."
    if run._trials > 1:
        title += f" Mean of {run._trials:,} trials, with a band of one standard deviation."
    figure.suptitle(title, size=10)
    return figure
