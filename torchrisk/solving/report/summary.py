"""What a solution prints."""

from collections.abc import Callable

from torch import Tensor

from torchrisk.display import recourse, rules
from torchrisk.display.agents import AGENTS, by_agent, listed
from torchrisk.display.labels import Descriptions, as_tensors
from torchrisk.display.page import Page, rounded
from torchrisk.display.populations import as_agents, by_quantile, explained, owners
from torchrisk.solving.report.solution_data import SolutionData


def _entry(values: Tensor, k: int) -> str:
    return rounded(values.flatten()[k].item(), values.abs().max().item(), 6)


def summary(agents: Descriptions, solution: SolutionData) -> Page:
    shown, actions, intervals = solution._in_summary(means=False)
    actions, intervals = as_tensors(shown, actions), intervals and as_tensors(shown, intervals)
    figures = {"VaR": solution.var, "{risk}": solution._risks, "gap": solution.gap}
    if solution.holdout_risk and solution.holdout_gap:
        figures |= {"held-out {risk}": solution.holdout_risk, "held-out gap": solution.holdout_gap}

    figures = {title: by_quantile(agents, values) for title, values in figures.items()}
    actions, intervals = by_quantile(shown, actions), by_quantile(shown, intervals, 1)
    shown, owner = as_agents(shown), owners(agents)
    markets = {agent["name"] for agent in agents if agent.get("is_market")}

    def column(title: str) -> Callable[[str], str]:
        digits, blank = (2, set()) if "gap" in title else (7, markets)  # a market has no risk
        return lambda name: "" if name in blank else f"{figures[title][name]:z.{digits}g}"

    def entry(name: str, k: int) -> str:
        if not intervals or intervals[name].isnan().any():
            return _entry(actions[name], k)
        ends = intervals[name].reshape(2, -1)[:, k].tolist()
        low, high = (rounded(end, actions[name].abs().max().item(), 4) for end in ends)
        return f"{_entry(actions[name], k)} [{low}, {high}]"

    page = by_agent(shown, actions.__getitem__, entry, {title: column(title) for title in figures})
    page += explained(agents)
    if solution._probabilities is not None:
        page += recourse.table(agents, solution.actions, solution._probabilities)
    page += rules.table(solution._rules, _entry)
    labels = solution._labels
    page += listed(
        "Prices of the shared constraints", solution.multipliers, _entry, labels.get("multipliers")
    )
    page += listed("Prices", solution.prices, _entry, labels.get("prices"))
    own_multipliers = by_quantile(agents, solution.own_multipliers) or {}
    for name, values in list(own_multipliers.items())[:AGENTS]:
        if solution._probabilities is not None and labels["own"].get(owner[name]) is None:
            continue  # one for each row would fill the screen
        page += listed(
            f"Multipliers of the limits of {name}",
            values[labels.get("places", {}).get(owner[name], slice(None))],
            _entry,
            labels.get("own", {}).get(owner[name]),
        )
    if solution.intervals is not None:
        page.append("In brackets: 95 % bootstrap intervals.")
    page.append(solution.message)
    if solution.certified:
        page.append("Certified: on these samples, no agent can gain more than its gap alone.")
    return page
