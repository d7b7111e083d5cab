"""The picture of a run."""

from bisect import bisect_right
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import torch
from matplotlib.figure import Figure
from torch import Tensor

from torchrisk.display.figures import (
    FAN,
    LINES,
    band,
    fan,
    grid,
    heading,
    legend,
    log_scale,
    rule_panels,
    zoom,
)
from torchrisk.display.labels import (
    Descriptions,
    as_tensors,
    entry_tags,
    for_plot,
    layout_for,
    network_weights,
)
from torchrisk.display.populations import quantiles
from torchrisk.learning.run_data import RunData

_FANS = 3  # populations with a panel, and entries in one; more bands would hide each other
METRICS = 3  # that get a panel


def episode_scale(run: RunData) -> str:
    """Convergence shows best on a logarithmic axis, which would squeeze a drift into its end."""
    return "linear" if run._equilibria or run._noise_drifts else "log"


def _largest(ends: Sequence[Tensor]) -> list[int]:
    """The places of the curves that end farthest from 0, from their ends `[trials, curves]`."""
    sizes = torch.cat(list(ends), 1).mean(0).abs()
    return sorted(sizes.argsort(descending=True, stable=True)[:LINES].tolist())


def _plain_entries(agents: Descriptions) -> list[int]:
    """Those of all actions that are no weights of a network."""
    flags = (flag for agent in agents for flag in network_weights(agent))
    return [column for column, is_weight in enumerate(flags) if not is_weight]


def _single(agents: Descriptions) -> Descriptions:
    return [agent for agent in agents if "members" not in agent]


def _curve(axes: Any, run: RunData, values: Tensor, label: str, positive: bool = False) -> Any:
    """Over the trials; or over a population's members, which are then the last dimension."""
    if values.ndim == 2:
        return band(axes, run.steps, values, label, positive)
    return fan(axes, run.steps, quantiles(values, -1).mean(1), label)


def _members(axes: Any, agent: Mapping[str, Any], run: RunData) -> None:
    path = as_tensors([dict(agent)], run.trajectory)[agent["name"]]
    path, tags = path.reshape(*path.shape[:3], -1), entry_tags(agent)
    shown = sorted(path[:, -1].mean((0, 1)).abs().argsort(descending=True)[:_FANS].tolist())
    legend(axes, [_curve(axes, run, path[..., k], tags[k]) for k in shown])
    title = heading(f"Actions of {agent['members']:,} members", len(shown), len(tags), "largest")
    axes.set_title(f"{title}:\n{FAN}", size=10)


def _actions(axes: Any, agents: Descriptions, run: RunData) -> None:
    layout, lines = layout_for(agents := _single(agents)), []
    path, columns = layout.joined(run.trajectory), _plain_entries(agents)
    for column in (columns[k] for k in _largest([path[:, -1, columns]])):
        i = bisect_right(layout.starts, column) - 1
        tag = entry_tags(agents[i])[column - layout.starts[i]]
        lines.append(band(axes, run.steps, path[..., column], tag))
        dashed = {"color": lines[-1].get_color(), "ls": "--", "lw": 0.9}
        if run._equilibria:
            axes.plot(run.steps, layout.joined(run._equilibria)[:, column].cpu(), **dashed)
        elif run.equilibrium:
            axes.axhline(float(layout.joined(run.equilibrium)[column]), **dashed)
    axes.set_title(heading("Actions", len(lines), len(columns), "largest"))
    if run.equilibrium:
        lines += axes.plot([], [], "--", color="grey", linewidth=0.9, label="equilibrium")
    legend(axes, lines)


def _by_agent(axes: Any, agents: Descriptions, run: RunData, kind: str, title: str) -> None:
    lines = []
    for agent in agents[:LINES]:
        curve = run.curves[f"{kind}/{agent['name']}"]
        lines.append(_curve(axes, run, curve, agent["name"], kind == "grad_norm"))
        lines[-1].set_label(f"{lines[-1].get_label()} ({for_plot(agent['risk'])})")
    legend(axes, lines)
    axes.set_title(heading(title, len(lines), len(agents)))


def _convergence(axes: Any, run: RunData) -> None:
    band(axes, *run._movement_curve(), "", positive=True)
    axes.set(ylim=(0, 1.05), ylabel="recent range / whole range")
    axes.set_title(
        "Settled" if run.settled else "Not settled",
        color="C2" if run.settled else "C3",
        weight="bold",
    )


def _risks(axes: Any, agents: Descriptions, run: RunData) -> None:
    _by_agent(axes, agents, run, "cvar", "Estimated risk")
    zoom(axes)


def _error(axes: Any, agents: Descriptions, run: RunData) -> None:
    if run.equilibrium:
        band(axes, run.steps, run.curves["error/distance"], "", positive=True)
        axes.set_title("Distance from the equilibrium")
    else:
        _by_agent(axes, agents, run, "grad_norm", "Length of the gradient")
    log_scale(axes)


def _prices(axes: Any, run: RunData, every: Sequence[str], title: str) -> None:
    ends = [run.curves[tag][:, -1].reshape(run._trials, -1).mean(1, True) for tag in every]
    tags = [every[k] for k in _largest(ends)]
    labels = [tag.removeprefix("own_multiplier/") for tag in tags]
    pairs = zip(tags, labels, strict=True)
    legend(axes, [_curve(axes, run, run.curves[tag], label) for tag, label in pairs])
    axes.set_title(heading(title, len(tags), len(every), "largest"))
    zoom(axes)


def _metric(axes: Any, run: RunData, tag: str) -> None:
    band(axes, run.steps, run.curves[tag], "")
    axes.set_title(for_plot(tag))


def picture(agents: Descriptions, run: RunData) -> Figure:
    def by_episode(draw: Callable[..., None], *arguments: Any) -> Callable[[Any], None]:
        def drawing(axes: Any) -> None:
            draw(axes, *arguments)
            axes.set(xlabel="episode", xscale=episode_scale(run))

        return drawing

    panels = {"convergence": by_episode(_convergence, run)} if run._movement else {}
    if _plain_entries(_single(agents)):
        panels["actions"] = by_episode(_actions, agents, run)
    for agent in [agent for agent in agents if "members" in agent][:_FANS]:
        panels[f"actions/{agent['name']}"] = by_episode(_members, agent, run)
    panels |= rule_panels(run._rules)
    panels["risks"] = by_episode(_risks, agents, run)
    if run.equilibrium or not run._movement:
        panels["error"] = by_episode(_error, agents, run)
    for name, title, kinds in (
        ("prices", "Prices", ("multiplier/", "price/")),
        ("own_multipliers", "Own multipliers", ("own_multiplier/",)),
    ):
        if tags := [tag for tag in run.curves if tag.startswith(kinds)]:
            panels[name] = by_episode(_prices, run, tags, title)
    for tag in (run._metrics or [])[:METRICS]:
        panels[f"metrics/{tag}"] = by_episode(_metric, run, tag)
    title = "Settled." if run.settled else "Not settled."
    if run._trials > 1 and not _single(agents):
        title += f" Each quantile is the mean of {run._trials:,} trials."
    elif run._trials > 1:
        title += f" Mean of {run._trials:,} trials, with a band of one standard deviation."
    return grid(panels, title)
