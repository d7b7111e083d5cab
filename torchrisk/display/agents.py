"""The tables that a run and a solution print: their agents, and the entries of their actions."""

import re
from collections.abc import Callable, Mapping, Sequence
from itertools import accumulate
from typing import Any

import torch
from torch import Tensor

from torchrisk.display.labels import (
    Descriptions,
    entry_labels,
    is_network,
    network_weights,
    risk_title,
    shortened,
)
from torchrisk.display.page import WIDTH, Page, PrintedTable, and_more
from torchrisk.terminal import counted

# A result that is cut to these fits on about one screen. `_ROWS` is for all tables of entries.
AGENTS, _ENTRIES, _ROWS = 20, 30, 40
PRICES = 48  # two days of hours

#: The text for an agent's name, and for the place of an entry in its flattened action.
Entry = Callable[[str, int], str]


def by_agent(
    agents: Descriptions,
    sizes: Callable[[str], Tensor],
    entry: Entry,
    columns: Mapping[str, Callable[[str], str]],
) -> Page:
    """Of a long action, the entries with the largest `sizes` are shown.

    In the title of a column, `{risk}` stands for what the agents minimise.
    """
    shown, alike = agents[:AGENTS], dict[tuple[Any, ...], list[str]]()
    titles = [title.format(risk=risk_title(shown)) for title in columns]
    rows = [["agent", "minimises", "action", *titles]]
    for agent in shown:
        name = agent["name"]
        action = _size_in_words(agent) if agent["shape"] else entry(name, 0)
        rows.append([name, agent["risk"], action, *(cell(name) for cell in columns.values())])
        if agent["shape"] and not is_network(agent):
            pairs = zip(entry_labels(agent), network_weights(agent), strict=True)
            labels = tuple(None if is_weight else label for label, is_weight in pairs)
            alike.setdefault(labels, []).append(name)
    hidden = len(agents) - len(shown)
    page: Page = [PrintedTable(rows, and_more(hidden, "more agents"))]
    tables = [part for item in alike.items() for part in _entries(*item, sizes, entry)]
    totals = accumulate(len(table.rows) for table in tables)
    tables = [table for table, total in zip(tables, totals, strict=True) if total <= _ROWS]
    vectors = sum(bool(agent["shape"]) and not is_network(agent) for agent in agents)
    if tables and (hidden := vectors - sum(len(table.rows[0]) - 1 for table in tables)):
        rest = f"and the actions of {counted(hidden, 'more agent')}"
        tables[-1] = PrintedTable(tables[-1].rows, f"{tables[-1].cut}, {rest}".removeprefix(", "))
    return [*page, *tables, *_notes(agents)]


def _size_in_words(agent: Mapping[str, Any]) -> str:
    shape = "x".join(map(str, agent["shape"]))
    noun = "weight" if agent.get("is_module") else "value"
    return f"1 {noun}" if shape == "1" else f"{shape} {noun}s"


def _notes(agents: Descriptions) -> Page:
    """Each note once, with the agents that it concerns."""
    names: dict[str, list[str]] = {}
    for agent in agents:
        for note in agent.get("notes", ()):
            names.setdefault(note, []).append(agent["name"])
    page: Page = []
    for note, (first, *rest) in list(names.items())[:AGENTS]:
        who = f"{first} and {len(rest):,} more" if rest else first
        page.append(f"Note on {who}: {note}.")
    return page


def _entries(
    labels: Sequence[Any], names: Sequence[str], sizes: Callable[[str], Tensor], entry: Entry
) -> list[PrintedTable]:
    """A row for each entry and a column for each agent, in tables that fit a line.

    Entries whose label is None are left out.
    """
    largest = torch.stack([sizes(name).flatten().abs().cpu() for name in names]).sum(0)
    ranked = [
        k for k in largest.argsort(descending=True, stable=True).tolist() if labels[k] is not None
    ]
    places = sorted(ranked[:_ENTRIES])
    cut = (
        f"the {len(places)} largest of {len(ranked):,} entries" if len(places) < len(ranked) else ""
    )
    side, parts = ["action", *(labels[k] for k in places)], list[list[list[str]]]()
    for name in names:
        column = [name, *(entry(name, k) for k in places)]
        if not parts or sum(map(_width, [*parts[-1], column])) > WIDTH:
            parts.append([side])
        parts[-1].append(column)
    return [PrintedTable(list(zip(*part, strict=True)), cut) for part in parts]


def _width(column: Sequence[str]) -> int:
    return 2 + max(len(shortened(cell)) for cell in column)


def listed(
    title: str,
    values: Tensor | None,
    text: Callable[[Tensor, int], str],
    labels: Sequence[str] | None = None,
) -> Page:
    """A sentence for prices `[..., m]`, if there are any, with the keys of the user's dict.

    The entries of one key follow it.
    """
    if values is None or not (count := values.shape[-1]):
        return []
    cells = []
    for k in range(min(count, PRICES)):
        label = labels[k] if labels else ""
        is_first = label and not label.isdigit() and not re.search(r"\[[1-9]\d*\]$", label)
        key = f"{label.removesuffix('[0]')} = " if is_first else ""
        cells.append(key + text(values, k).replace(" ± ", "±"))
    if count > PRICES:
        cells.append(f"... and {count - PRICES:,} more")
    return [f"{title}: {', '.join(cells)}"]
