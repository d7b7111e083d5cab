"""Showing a solution with recourse: the first stage in full, and the recourse in summary."""

import math
from collections.abc import Iterator, Mapping
from typing import Any, NamedTuple

import torch
from torch import Tensor

from torchrisk.display.labels import Descriptions, entry_labels, slashed, tensors_of
from torchrisk.display.page import Page, PrintedTable, and_more, rounded

_SHOWN = 20  # rows of the printed table
_LEVELS = {"least": 0.0, "5 %": 0.05, "median": 0.5, "95 %": 0.95, "most": 1.0}


def _has_first_stage(part: Mapping[str, Any]) -> bool:
    inner = part.get("parts")
    return any(map(_has_first_stage, inner.values())) if inner else not part.get("is_recourse")


def summarised(
    agents: Descriptions, actions: Mapping[str, Any], p: Tensor | None, means: bool = True
) -> tuple[Descriptions, dict[str, Any]]:
    """With each `Recourse` replaced by its mean over the rows and the entries.

    Without `means` it is left out, unless it is all that an agent has. Without the rows'
    probabilities `p`, as for intervals, the mean is NaN.
    """

    def reduce(part: Mapping[str, Any], value: Any, keeps: bool) -> tuple[dict[str, Any], Any]:
        if part.get("is_recourse"):
            by_row = value.reshape(*value.shape[: value.ndim - len(part["shape"]) + 1], -1).mean(-1)
            mean = by_row[..., 0] * torch.nan if p is None else by_row @ p.to(by_row)
            return {"shape": [], "labels": None}, mean
        if "parts" not in part:
            return dict(part), value
        inner = {
            (f"mean {name}" if child.get("is_recourse") else name): reduce(
                child, value[name], keeps
            )
            for name, child in part["parts"].items()
            if keeps or _has_first_stage(child)
        }
        parts = {name: child for name, (child, _) in inner.items()}
        size = sum(torch.Size(child["shape"]).numel() for child in parts.values())
        return {**part, "shape": [size], "parts": parts}, {k: v for k, (_, v) in inner.items()}

    shown, values = [], {}
    for agent in agents:
        keeps = means or not _has_first_stage(agent)
        part, values[agent["name"]] = reduce(agent, actions[agent["name"]], keeps)
        shown.append(
            agent | {"is_recourse": False, "has_first_stage": _has_first_stage(agent)} | part
        )
    return shown, values


class Decision(NamedTuple):
    """One `Recourse` of an agent, or of all members of a population."""

    agent: Mapping[str, Any]
    #: The keys that lead to it in the action, joined by slashes.
    part: str
    #: Those of its entries in one row.
    labels: list[str]
    #: `[rows, members * entries]`.
    values: Tensor

    @property
    def name(self) -> str:
        return slashed(self.agent["name"], self.part)


def _in_one_row(part: Mapping[str, Any]) -> dict[str, Any]:
    """The description of a `Recourse` without its rows, with whose numbers its labels begin."""
    shape, labels = part["shape"][1:], part["labels"]
    labels = labels and [label.partition(",")[2] for label in labels[: math.prod(shape)]]
    return {"shape": shape, "labels": labels}


def decisions(agents: Descriptions, actions: Mapping[str, Any]) -> Iterator[Decision]:
    for agent in agents:
        for path, part, value in tensors_of(agent, actions[agent["name"]]):
            if part.get("is_recourse"):
                by_row = value.detach().cpu().movedim(1 if "members" in agent else 0, 0)
                labels = entry_labels(_in_one_row(part))
                yield Decision(agent, path, labels, by_row.reshape(len(by_row), -1))


def mean_row(part: Mapping[str, Any], value: Tensor, p: Tensor) -> tuple[dict[str, Any], Tensor]:
    """The description and the values of a `Recourse`'s mean over the rows."""
    return _in_one_row(part), value.movedim(-len(part["shape"]), -1) @ p.to(value)


def duration_curve(values: Tensor, p: Tensor) -> tuple[Tensor, Tensor]:
    """The values from the largest down, and the probability of being at least as large."""
    ordered, order = values.flatten().sort(descending=True)
    return ordered, (p.to(values)[order // values.shape[1]] / values.shape[1]).cumsum(0)


def table(agents: Descriptions, actions: Mapping[str, Any], p: Tensor) -> Page:
    found, rows = list(decisions(agents, actions)), [["recourse", "shape", "mean", *_LEVELS]]
    for some in found[:_SHOWN]:
        name, values = some.name, some.values
        shape = [some.agent["members"]] if "members" in some.agent else []
        shape += [len(values), len(some.labels)]
        ordered, shares = duration_curve(values, p.cpu())
        places = torch.searchsorted(shares, 1 - shares.new_tensor([*_LEVELS.values()]))
        figures = [p.to(values) @ values.mean(1), *ordered[places.clamp(max=len(shares) - 1)]]
        cells = [rounded(float(v), float(values.abs().max()), 5) for v in figures]
        rows.append([name, "x".join(map(str, shape)), *cells])
    return [PrintedTable(rows, and_more(len(found) - _SHOWN))]
