"""Names for what is shown, and users' text made harmless for each place that it is shown in."""

import math
import re
from collections.abc import Iterator, Mapping, Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchrisk.actions.structure import Structure
from torchrisk.domains.layout import Layout
from torchrisk.model.agent import notes_on
from torchrisk.model.game import Game
from torchrisk.model.population import Population, template
from torchrisk.risk.base import Sum, describe
from torchrisk.risk.measures import CVaR

#: What a run's folder says of each agent: its name, its risk in words, any notes, and what
#: `Structure.described` says of its action.
Descriptions = list[dict[str, Any]]
_WEIGHTS = 12  # up to which a module's are shown, as those of a linear rule


def descriptions(game: Game, layout: Layout | None = None) -> Descriptions:
    agents, known = [], dict[tuple, dict[str, Any]]()
    structures = (layout or game._layout).structures
    for (name, entry), structure in zip(game.items(), structures, strict=True):
        key = structure.axes, structure.shape, structure.is_recourse, structure.is_market
        if structure.parts or structure.members:
            plain = structure.described()
        else:
            plain = known.get(key) or known.setdefault(key, structure.described())
        notes = notes_on(template(entry))
        agents.append(
            {"name": name, "risk": _risk_in_words(entry)}
            | plain
            | ({"notes": notes} if notes else {})
        )
    return agents


def _risk_in_words(entry: Any) -> str:
    """Where members differ in it, their range."""
    risk = template(entry).risk
    if not (isinstance(entry, Population) and any(key.startswith("risk.") for key in entry.vary)):
        return describe(risk)
    if type(risk) is not CVaR:
        return type(risk).__name__ if type(risk) is not Sum else "a sum of measures"
    low, high = (100 * end.item() for end in entry.vary["risk.alpha"].detach().aminmax())
    return f"worst {low:.3g}-{high:.3g} %" if low < high else describe(CVaR(low / 100))


def layout_for(agents: Descriptions) -> Layout:
    return Layout({agent["name"]: Structure.from_description(agent) for agent in agents})


def as_tensors(agents: Descriptions, actions: Mapping[str, Any]) -> dict[str, Tensor]:
    """By name, one tensor `[..., *shape]` for each action: its parts are flattened and joined."""
    return {a["name"]: Structure.from_description(a).joined(actions[a["name"]]) for a in agents}


def unlabelled(actions: Mapping[str, Tensor]) -> Descriptions:
    """What can be said without the game."""
    blank = {"risk": "", "labels": None}
    return [{"name": name, "shape": list(x.shape)} | blank for name, x in actions.items()]


def risk_title(agents: Sequence[Mapping[str, Any]]) -> str:
    """The word for what they minimise."""
    pure = all(re.fullmatch(r"mean|worst \S+ %", agent["risk"]) for agent in agents)
    return "CVaR" if pure else "risk"


def has_tail(agent: Mapping[str, Any]) -> bool:
    """Whether its measure is a CVaR, alone or with the mean, so that a VaR marks its tail."""
    return bool(re.fullmatch(r"mean|(\S+ mean \+ \S+ )?worst \S+ %", agent["risk"]))


def _label_in_part(name: str, part: Mapping[str, Any], label: str) -> str:
    if "parts" in part:
        return f"{name}.{label}"
    return f"{name}[{label}]" if label else name


def entry_labels(agent: Mapping[str, Any]) -> list[str]:
    """A label for each entry of the flattened action; a scalar's is empty."""
    if "parts" in agent:
        return [
            _label_in_part(name, part, label)
            for name, part in agent["parts"].items()
            for label in entry_labels(part)
        ]
    return agent["labels"] or [",".join(map(str, index)) for index in np.ndindex(*agent["shape"])]


def tensors_of(
    part: Mapping[str, Any], value: Any, path: str = ""
) -> Iterator[tuple[str, Mapping[str, Any], Any]]:
    """The path, description and value of each named part of an action. A module is one part."""
    if "parts" not in part or part["is_module"]:
        yield path, part, value
        return
    for key, child in part["parts"].items():
        yield from tensors_of(
            child, None if value is None else value[key], f"{path}/{key}" if path else key
        )


def is_network(agent: Mapping[str, Any]) -> bool:
    """Whether it is a module with too many weights to tell a reader anything."""
    return agent.get("is_module", False) and agent["shape"][0] > _WEIGHTS


def network_weights(agent: Mapping[str, Any]) -> list[bool]:
    """For each entry, whether it belongs to such a module."""
    if is_network(agent) or "parts" not in agent:
        return [is_network(agent)] * math.prod(agent["shape"])
    return [flag for part in agent["parts"].values() for flag in network_weights(part)]


def slashed(name: str, *more: str) -> str:
    """A tag such as `firm/output/3`, without the parts that are empty."""
    return "/".join([name, *filter(None, more)])


def entry_tags(agent: Mapping[str, Any]) -> list[str]:
    """`name` for a scalar, and `name/label` for each entry of anything else."""
    return [slashed(agent["name"], label) for label in entry_labels(agent)]


def entries(agents: Descriptions, actions: Mapping[str, Tensor]) -> Iterator[tuple[str, Tensor]]:
    """Each entry's tag and its values, from actions `[..., *action]`."""
    for agent in agents:
        values = Structure.from_description(agent).joined(actions[agent["name"]])
        flat = values.reshape(*values.shape[: values.ndim - len(agent["shape"])], -1)
        yield from zip(entry_tags(agent), flat.unbind(-1), strict=True)


def spread(values: Tensor) -> Tensor:
    """The standard deviation over trials (dimension 0); zero for one trial."""
    return values.std(0) if len(values) > 1 else torch.zeros_like(values[0])


def printable(text: Any) -> str:
    """On one line, and with no character that a terminal would obey."""
    return "".join(c if c.isprintable() else ascii(c)[1:-1] for c in str(text))


def for_markdown(text: Any) -> str:
    return re.sub(r"[!-/:-@\[-`{-~]", lambda match: f"&#{ord(match[0])};", printable(text))


def shortened(text: Any) -> str:
    """Without its middle, if it is long: names often differ only at their ends."""
    shown = printable(text)
    return shown if len(shown) <= 40 else f"{shown[:29]}…{shown[-10:]}"


def for_plot(text: Any) -> str:
    return shortened(text).replace("$", r"\$")


def for_spreadsheet(value: Any) -> Any:
    """Text that a spreadsheet would run as a formula gets a leading apostrophe."""
    risky = isinstance(value, str) and value.lstrip().startswith(("=", "+", "-", "@"))
    return f"'{value}" if risky else value
