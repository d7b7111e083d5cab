"""Several equilibria of one game, and how they differ."""

import math
from collections.abc import Sequence
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from torchrisk.display.frames import member_labels, pandas
from torchrisk.display.labels import as_tensors, entry_labels, for_plot
from torchrisk.display.page import Page, PrintedTable, as_html, as_text
from torchrisk.errors import TorchriskError
from torchrisk.pickles import plain_data
from torchrisk.solving.report.solution import Solution

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_SHOWN, _ROWS = 6, 10  # equilibria in a table or a picture, and quantities of each kind
_SMALL = 1e-3  # of its agent's mean entry, below which an entry is compared with that
_UNCHANGED = 1e-6  # a quantity whose range is below this share of its size is not shown


class Differences(NamedTuple):
    """The quantities of one kind that differ most, as `[quantities, equilibria]`."""

    labels: list[str]
    values: np.ndarray
    #: The size of each, `[quantities, 1]`.
    sizes: np.ndarray
    #: How many differ in all.
    count: int  # type: ignore[assignment]


def _label(agent: dict[str, Any], kind: str, place: int, length: int) -> str:
    """For a place among the agent's `length` flattened values of this kind."""
    member, place = divmod(place, length // agent.get("members", 1))
    name = (
        f"{agent['name']} ({member_labels(agent)[member]})" if "members" in agent else agent["name"]
    )
    if kind == "action":
        label = entry_labels(agent)[place]
        return f"{name} {label}" if "parts" in agent else f"{name}[{label}]" if label else name
    return f"{name}, row {place}" if kind == "weight" else name


def differences(solutions: Sequence[Solution], kind: str) -> Differences:
    """Of the kind "action", "risk" or "weight"."""
    agents, found, count = solutions[0]._described, [], 0
    by_kind = {
        "action": lambda s: as_tensors(agents, s.actions),
        "risk": lambda s: {
            a["name"]: s._risks[a["name"]] for a in agents if not a.get("is_market")
        },
        "weight": lambda s: dict(s.weights),
    }
    each = [by_kind[kind](solution) for solution in solutions]
    for agent in (agent for agent in agents if agent["name"] in each[0]):
        columns = (one[agent["name"]] for one in each)
        values = np.stack([np.ravel(v if isinstance(v, float) else v.cpu()) for v in columns], 1)
        sizes = np.maximum(np.abs(values).max(1), _SMALL * np.abs(values).mean())
        shares = np.ptp(values, axis=1) / np.where(sizes > 0, sizes, 1)
        count += int((shares > _UNCHANGED).sum())
        for k in (k for k in np.argsort(-shares, kind="stable")[:_ROWS] if shares[k] > _UNCHANGED):
            found.append((shares[k], _label(agent, kind, k, len(values)), values[k], sizes[k]))
    kept = sorted(found, key=lambda item: -item[0])[:_ROWS]
    values = np.reshape([item[2] for item in kept], (-1, len(solutions)))
    sizes = np.reshape([item[3] for item in kept], (-1, 1))
    return Differences([item[1] for item in kept], values, sizes, count)


_TITLES = {"action": "Actions and prices", "risk": "Risks", "weight": "Risk weights"}


@plain_data
class Equilibria(list[Solution]):
    """What `equilibria` returns: a list of certified solutions, with a `message` on the search.

    `print` and `plot()` show how they differ, and `to_frame()` has all of their actions.
    """

    message = ""

    def _page(self) -> Page:
        page: Page = [self.message]
        if len(self) < 2:
            return page
        shown = self[:_SHOWN]
        for kind, title in _TITLES.items():
            labels, values, _, count = differences(shown, kind)
            header = [f"{title} that differ", *(f"equilibrium {k}" for k in range(len(shown)))]
            rows = [[label, *(f"{v:z.7g}" for v in row)] for label, row in zip(labels, values)]  # noqa: B905
            if rows:
                page.append(PrintedTable([header, *rows]))
            if count > len(rows):
                page.append(f"These differ most, of {count:,} that differ.")
        if len(self) > _SHOWN:
            page.append(f"The first {_SHOWN} of {len(self):,} are shown.")
        return page

    def to_frame(self, by: str = "agent") -> Any:
        """Each solution's `to_frame(by)`, under its place in the list."""
        if not self:
            raise TorchriskError(self.message)
        frames = {k: solution.to_frame(by) for k, solution in enumerate(self)}
        return pandas().concat(frames, names=["equilibrium"])

    def plot(self) -> "Figure":
        """What differs most between them. Of a single one, it is its own picture."""
        from torchrisk.display.figures import Picture, heading, plain

        if not self:
            raise TorchriskError(self.message)
        found = {kind: differences(self[:_SHOWN], kind) for kind in _TITLES}
        found = {kind: some for kind, some in found.items() if some.labels}
        if not found:
            return self[0].plot()
        height = 1.9 + 0.32 * max(len(some.labels) for some in found.values())
        figure = Picture(figsize=(max(4.4 * len(found), 6.4), height), layout="constrained")
        panels = figure.subplots(1, len(found), squeeze=False)[0]
        for axes, (kind, some) in zip(panels, found.items(), strict=True):
            _dots(plain(axes), kind, some)
            axes.set_title(heading(_TITLES[kind], len(some.labels), some.count, "top"), size=10)
        lines = panels[0].lines
        columns = math.ceil(len(lines) / (1 if len(found) > 1 else 2))
        figure.legend(handles=lines, loc="outside lower center", ncols=columns, frameon=False)
        figure.suptitle(heading("How the equilibria differ", len(lines), len(self)))
        return figure

    def __str__(self) -> str:
        return f"{self.message}\n{self[0]}" if len(self) == 1 else as_text(self._page())

    def _repr_html_(self) -> str:
        return as_html(self._page()) + (self[0]._repr_html_() if len(self) == 1 else "")


def _dots(axes: Any, kind: str, some: Differences) -> None:
    """Actions and risks are in units of their own, so each is drawn against its mean."""
    values, places = some.values, np.arange(len(some.labels))
    if kind != "weight":
        values = 100 * (values - values.mean(1, keepdims=True)) / some.sizes
    axes.hlines(places, values.min(1), values.max(1), color="0.8", zorder=1)
    for k, (column, marker) in enumerate(zip(values.T, "osD^vP", strict=False)):
        axes.plot(column, places, marker, markersize=7, alpha=0.85, label=f"equilibrium {k}")
    axes.set_yticks(places, [for_plot(label) for label in some.labels], size=8)
    axes.set_ylim(len(places) - 0.5, -0.5)
    axes.set_xlabel("weight" if kind == "weight" else "from their mean, in % of the largest")
