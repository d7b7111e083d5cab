"""The tables that a run and a solution print: their agents, and the entries of their actions."""

from collections.abc import Callable, Mapping, Sequence
from itertools import accumulate

from torch import Tensor

from torchrisk.display.labels import Descriptions, entry_labels, risk_title, shortened
from torchrisk.display.page import WIDTH, Page, Table

# A result that is cut to these fits on about one screen. `_ROWS` is for all tables of entries.
AGENTS, _ENTRIES, _ROWS = 20, 30, 40
_PRICES = 48  # two days of hours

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
    shown, alike = agents[:AGENTS], dict[tuple[str, ...], list[str]]()
    titles = [title.format(risk=risk_title(shown)) for title in columns]
    rows = [["agent", "minimises", "action", *titles]]
    for agent in shown:
        name = agent["name"]
        action = entry(name, 0) if not agent["shape"] else "x".join(map(str, agent["shape"]))
        action += " values" * bool(agent["shape"])
        rows.append([name, agent["risk"], action, *(cell(name) for cell in columns.values())])
        if agent["shape"]:
            alike.setdefault(tuple(entry_labels(agent)), []).append(name)
    hidden = len(agents) - len(shown)
    page: Page = [Table(rows, f"and {hidden:,} more agents" * bool(hidden))]
    tables = [part for item in alike.items() for part in _entries(*item, sizes, entry)]
    tables = tables[: sum(total <= _ROWS for total in accumulate(len(t.rows) for t in tables))]
    vectors = sum(bool(agent["shape"]) for agent in agents)
    if tables and (hidden := vectors - sum(len(table.rows[0]) - 1 for table in tables)):
        rest = f"and the actions of {hidden:,} more agent{'s' * (hidden > 1)}"
        tables[-1] = Table(tables[-1].rows, f"{tables[-1].cut}, {rest}".removeprefix(", "))
    return [*page, *tables, *_notes(agents)]


def _notes(agents: Descriptions) -> Page:
    """Each note once, with the agents that it concerns."""
    names: dict[str, list[str]] = {}
    for agent in agents:
        for note in agent.get("notes", ()):
            names.setdefault(note, []).append(agent["name"])
    return [
        f"Note on {first}{f' and {len(rest):,} more' * bool(rest)}: {note}."
        for note, (first, *rest) in list(names.items())[:AGENTS]
    ]


def _entries(
    labels: Sequence[str], names: Sequence[str], sizes: Callable[[str], Tensor], entry: Entry
) -> list[Table]:
    """A row for each entry and a column for each agent, in tables that fit a line."""
    largest = sum(
        (sizes(name).flatten().abs() for name in names[1:]), sizes(names[0]).flatten().abs()
    )
    places = sorted(largest.argsort(descending=True, stable=True)[:_ENTRIES].tolist())
    cut = f"the {len(places)} largest of {len(labels):,} entries" * (len(places) < len(labels))
    side, parts = ["action", *(labels[k] for k in places)], list[list[list[str]]]()
    for name in names:
        column = [name, *(entry(name, k) for k in places)]
        if not parts or sum(map(_width, [*parts[-1], column])) > WIDTH:
            parts.append([side])
        parts[-1].append(column)
    return [Table(list(zip(*part, strict=True)), cut) for part in parts]


def _width(column: Sequence[str]) -> int:
    return 2 + max(len(shortened(cell)) for cell in column)


def listed(found: Mapping[str, Tensor | None], text: Callable[[Tensor, int], str]) -> Page:
    """A sentence for each title that has prices, `[..., m]`."""
    page: Page = []
    for title, values in found.items():
        if values is not None and (count := values.shape[-1]):
            cells = [text(values, k).replace(" ± ", "±") for k in range(min(count, _PRICES))]
            cells += [f"... and {count - _PRICES:,} more"] * (count > _PRICES)
            page.append(f"{title}: {', '.join(cells)}")
    return page
