"""What a run prints."""

from collections.abc import Callable
from typing import TYPE_CHECKING

from torch import Tensor

from torchrisk.display import rules
from torchrisk.display.agents import AGENTS, by_agent, listed
from torchrisk.display.labels import Descriptions, as_tensors, spread
from torchrisk.display.page import Page, rounded

if TYPE_CHECKING:
    from torchrisk.learning.run import Run


def _over_trials(values: Tensor, k: int = 0) -> str:
    """The mean and the deviation of entry k of `[trials, ...]`."""
    entry, largest = values.reshape(len(values), -1)[:, k], float(values.abs().max())
    parts = [entry.mean(), spread(entry)][: len(values)]
    return " ± ".join(rounded(float(part), largest, 4) for part in parts)


def summary(agents: Descriptions, run: "Run") -> Page:
    gap, actions = run.gap, as_tensors(agents, run.actions)
    columns: dict[str, Callable[[str], str]] = {
        "VaR": lambda name: _over_trials(run.curves[f"var/{name}"][:, -1]),
        "{risk}": lambda name: _over_trials(run.curves[f"cvar/{name}"][:, -1]),
    }
    if gap is not None:
        columns["gap"] = lambda name: f"{gap[name]:.2g}"
    title = f"After {int(run.steps[-1]):,} episodes"
    title += f" of the {run.settings['learner']} learner" if run.settings else ""
    title += f", mean ± standard deviation of {run._trials:,} trials" * (run._trials > 1)
    page: Page = [f"{title}:"]
    page += by_agent(
        agents,
        lambda name: actions[name].mean(0),
        lambda n, k: _over_trials(actions[n], k),
        columns,
    )
    page += rules.table(run._rules, _over_trials)
    page += listed("Prices of the shared constraints", run.multipliers, _over_trials)
    page += listed("Prices", run.prices, _over_trials)
    for name, values in list((run.own_multipliers or {}).items())[:AGENTS]:
        labels = (run._own_labels or {}).get(name)
        page += listed(f"Multipliers of the limits of {name}", values, _over_trials, labels)
    if gap is not None and run._has_networks:
        page.append("gap: what a trained best response gained. The agent may gain still more.")
    elif gap is not None:
        page.append("gap: the most that the agent could gain by changing its action alone.")
    if run.equilibrium is not None:
        distance = _over_trials(run.curves["error/distance"][:, -1])
        page.append(f"Distance from the equilibrium: {distance}")
    return [*page, run.message]
