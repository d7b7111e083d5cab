"""A solution's folder: writing it while the solver runs, and reading it back."""

import dataclasses
import math
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from torchrisk.display.labels import as_tensors, for_markdown
from torchrisk.display.page import PrintedTable
from torchrisk.errors import TorchriskError
from torchrisk.noise.scenarios import Rows
from torchrisk.runs import folder as folders
from torchrisk.runs.csv_files import save_actions, save_duals, save_scenarios
from torchrisk.runs.storage import Damaged, load_tensors, save_json, save_tensors, versions, write
from torchrisk.solving.report.duals import all_duals
from torchrisk.solving.report.solution import Solution
from torchrisk.solving.report.summary import summary

_GAP = "The largest gap over the cost scale, by iteration: an estimate, and at the end the bound"
_LEAST = 1e-16  # where a gap of 0 is drawn on the scale of logarithms


class SolutionFolder:
    """It is made at the first iterate, so a game that is refused leaves nothing behind."""

    def __init__(self, wanted: folders.Place, settings: dict[str, Any]) -> None:
        self._wanted, self._settings, self._iterations = Path(wanted), settings, 0

    def _open(self) -> None:
        from torchrisk.runs.events import EventFile

        self._path = folders.claim(self._wanted)
        content = {"settings": {k: _plain(v) for k, v in self._settings.items()}}
        save_json(self._path / folders.SOLVE_SETTINGS, content | {"versions": versions()})
        self._events = EventFile(self._path, [])

    def _log(self, gap: float, *more: Any) -> None:
        from torchrisk.runs import events

        values = [events.scalar("gap/relative", gap, f"{_GAP}.")]
        for tag in (f"{events.FIRST}/log10_gap", "gap/log10"):
            values.append(events.scalar(tag, math.log10(max(gap, _LEAST)), f"{_GAP}; its log."))
        self._events.add([events.event(self._iterations, [*values, *more])])
        self._iterations += 1

    def hear(self, gap: float) -> None:
        """The solver has an iterate with about this relative gap."""
        if not self._iterations:
            self._open()
        self._log(gap)

    def finish(self, solution: Solution) -> None:
        """Whatever goes wrong here, the error has the `solution`."""
        try:
            self._write(solution)
        except BaseException as error:
            error.solution = solution  # type: ignore[attr-defined]
            raise

    def _write(self, solution: Solution) -> None:
        from torchrisk.display.figures import png, with_cards
        from torchrisk.runs import events
        from torchrisk.solving.report.picture import cards

        stored = {key: value for key, value in vars(solution).items() if key != "logdir"}
        stored["risk"] = solution._risks
        save_tensors(self._path / folders.SOLUTION, {"solution": stored})
        solution.logdir = self._path
        agents = solution._described
        columns = {"value": as_tensors(agents, solution.actions)}
        if solution.intervals:
            intervals = as_tensors(agents, solution.intervals)
            for k, end in enumerate(("low", "high")):
                columns[end] = {name: ends[k] for name, ends in intervals.items()}
        save_actions(self._path / folders.ACTIONS, agents, columns)
        save_scenarios(self._path / folders.SCENARIOS, *solution._scenario_table())
        if duals := list(all_duals(solution)):
            save_duals(self._path / folders.DUALS, duals)
        write(self._path / folders.SOLUTION_PICTURE, png(solution.plot()))
        (_, first), *rest = with_cards(cards(agents, solution))[1].items()
        about = "\n\n".join(map(_markdown, summary(agents, solution)))
        self._log(
            solution._worst_gap,
            events.blob("about", "text", about.encode(errors="replace")),
            events.picture("about/solution", first),
            *(events.picture(f"about/solution/{name}", card) for name, card in rest),
        )


def _plain(setting: Any) -> Any:
    """A number or a name. Scenarios to hold out are not stored."""
    if isinstance(setting, Mapping | Rows):
        return "given scenarios"
    value = setting.item() if hasattr(setting, "item") else setting
    return value if isinstance(value, int | float | None) else str(value)


def _markdown(block: PrintedTable | str) -> str:
    if isinstance(block, str):
        return for_markdown(block)
    header, *rows = ("| " + " | ".join(map(for_markdown, row)) + " |" for row in block.rows)
    rest = ["", block.footnote("`actions.csv`")] if block.cut else []
    return "\n".join([header, "|" + " --- |" * len(block.rows[0]), *rows, *rest])


def load_solution(folder: folders.Place) -> Solution:
    """The `Solution` that `solve` stored in a folder. It executes no code, and needs no game."""
    path = Path(folder).expanduser()
    if not (path / folders.SOLUTION).is_file():
        if (path / folders.SOLVE_SETTINGS).is_file():
            raise TorchriskError(f"the solve in {path} has not finished, so it has no solution")
        has_run = (path / folders.SETTINGS).is_file()
        hint = "; it holds a run, which load_run opens" if has_run else ""
        raise TorchriskError(
            f"{path} is not a solution's folder: it has no {folders.SOLUTION}{hint}"
        )
    stored = load_tensors(path / folders.SOLUTION, "solution")["solution"]
    try:
        return dataclasses.replace(Solution(**stored), logdir=path)
    except TypeError:
        raise Damaged(f"{path / folders.SOLUTION} is damaged (it holds no solution)") from None
