"""What a run prints."""

from collections.abc import Callable

from torch import Tensor

from torchrisk.display import rules
from torchrisk.display.agents import AGENTS, by_agent, listed
from torchrisk.display.labels import Descriptions, as_tensors, spread
from torchrisk.display.page import Page, rounded
from torchrisk.display.populations import as_agents, by_quantile, explained, owners
from torchrisk.learning.run_data import RunData


def _mean_and_spread(values: Tensor, k: int = 0) -> str:
    """The mean and the deviation of entry k of `[trials, ...]`."""
    entry, largest = values.reshape(len(values), -1)[:, k], float(values.abs().max())
    parts = [entry.mean(), spread(entry)] if len(values) > 1 else [entry.mean()]
    return " ± ".join(rounded(float(part), largest, 4) for part in parts)


def summary(agents: Descriptions, run: RunData) -> Page:
    gap, actions = by_quantile(agents, run.gap), as_tensors(agents, run.actions)
    actions, owner = by_quantile(agents, actions, 1), owners(agents)
    var, risk = (
        by_quantile(agents, {name: run.curves[f"{kind}/{name}"][:, -1] for name in run.actions}, 1)
        for kind in ("var", "cvar")
    )
    columns: dict[str, Callable[[str], str]] = {
        "VaR": lambda name: _mean_and_spread(var[name]),
        "{risk}": lambda name: _mean_and_spread(risk[name]),
    }
    if gap is not None:
        columns["gap"] = lambda name: f"{gap[name]:.2g}"
    title = f"After {int(run.steps[-1]):,} episodes"
    if "learners" in run.settings:
        title += " of the agents' learners"
    elif run.settings:
        title += f" of the {run.settings['learner']} learner"
    if run._trials > 1:
        title += f", mean ± standard deviation of {run._trials:,} trials"
    page: Page = [f"{title}:"]
    page += by_agent(
        as_agents(agents),
        lambda name: actions[name].mean(0),
        lambda n, k: _mean_and_spread(actions[n], k),
        columns,
    )
    page += explained(agents)
    page += rules.table(run._rules, _mean_and_spread)
    page += listed("Prices of the shared constraints", run.multipliers, _mean_and_spread)
    page += listed("Prices", run.prices, _mean_and_spread)
    for name, values in list((by_quantile(agents, run.own_multipliers, 1) or {}).items())[:AGENTS]:
        labels = (run._own_labels or {}).get(owner[name])
        page += listed(f"Multipliers of the limits of {name}", values, _mean_and_spread, labels)
    if gap is not None and run._has_networks:
        page.append("gap: what a trained best response gained. The agent may gain still more.")
    elif gap is not None:
        page.append("gap: the most that the agent could gain by changing its action alone.")
    page += [f"{tag}: {_mean_and_spread(run.curves[tag][:, -1])}" for tag in run._metrics or ()]
    if run.equilibrium is not None:
        distance = _mean_and_spread(run.curves["error/distance"][:, -1])
        page.append(f"Distance from the equilibrium: {distance}")
    return [*page, run.message]
