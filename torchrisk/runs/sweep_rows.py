"""Solving or learning at one point of a sweep, and the row that says what was found."""

from collections import Counter
from collections.abc import Sequence
from pathlib import Path
from typing import Any, NamedTuple

import torch

from torchrisk.display import rules
from torchrisk.display.labels import Descriptions, entries, for_plot, network_weights
from torchrisk.display.populations import as_agents, by_quantile
from torchrisk.errors import TorchriskError
from torchrisk.learning.run import Run
from torchrisk.learning.team import Team
from torchrisk.model.game import Game, joint_action
from torchrisk.runs.learn import plan
from torchrisk.runs.solve import solve
from torchrisk.runs.sweep_columns import Column, columns_of
from torchrisk.runs.sweep_points import GridPoint
from torchrisk.solving.report.solution import Solution

Row = dict[str, Any]


class Found(NamedTuple):
    row: Row
    columns: dict[str, Column | None]
    run: Run | None = None


class _Limit(NamedTuple):
    """It stands for a column's name until all points are known."""

    kind: str
    label: str


def with_numbered_limits(found: Sequence[Found]) -> list[Found]:
    """A limit with a key keeps its column, also where other points lack some limits."""
    names: dict[Any, str] = {}
    counts = Counter[str]()
    for key in (key for some in found for key in some.row):
        if isinstance(key, _Limit) and key not in names:
            names[key] = f"{key.kind}/{counts[key.kind]}"
            counts[key.kind] += 1
    columns = {name: (f"{key.kind.title()}s", "", key.label) for key, name in names.items()}
    return [
        Found({names.get(key, key): v for key, v in row.items()}, its_columns | columns, run)
        for row, its_columns, run in found
    ]


def _by_agent(agents: Descriptions, actions: Any, risks: Any, shown_rules: Any) -> Row:
    actions, risks, row = by_quantile(agents, actions), by_quantile(agents, risks), Row()
    agents = as_agents(agents)
    weights = (flag for agent in agents for flag in network_weights(agent))
    for (tag, value), is_weight in zip(entries(agents, actions), weights, strict=True):
        if not is_weight:
            row[f"action/{tag}"] = float(value)
    for name, signals, values in rules.curves(shown_rules):
        for k, text in rules.signal_texts(signals).items():
            row[f"action/{name}({text})"] = float(values[:, k].mean())
    return row | {f"cvar/{name}": float(risk) for name, risk in risks.items()}


class Solving:
    """Each point starts from the one before."""

    def __init__(self) -> None:
        self._latest: tuple[Game, Solution] | None = None

    def __call__(self, point: GridPoint) -> Found:
        solution = solve(point.game, **point.options, start=self._start(point.game), progress=False)
        self._latest = (point.game, solution) if solution.converged else None
        agents, actions, _ = solution._in_summary(means=True)
        row: Row = {"status": solution.status}
        row["gap"] = float(max(by_quantile(agents, solution.gap).values()))
        row |= {} if solution.converged else {"note": solution.message}
        of_limits: dict[Any, float] = {}
        for kind, values in (("price", solution.prices), ("multiplier", solution.multipliers)):
            if values is not None:
                limits = (_Limit(kind, label) for label in solution._labels[f"{kind}s"])
                of_limits |= zip(limits, values.tolist(), strict=True)
        row |= of_limits | _by_agent(agents, actions, solution.risk, solution._rules)
        return Found(point.settings | row, columns_of(agents))

    def _start(self, game: Game) -> Solution | None:
        """The point before, unless the starts differ: those may choose between equilibria."""
        if self._latest is None:
            return None
        before, solution = self._latest
        same = (
            list(before) == list(game)
            and before._layout.structures == game._layout.structures
            and before._layout.counts == game._layout.counts
            and torch.equal(joint_action(before), joint_action(game))
        )
        return solution if same else None


class Learning:
    """Each game is solved once, for the reference of the errors."""

    def __init__(self, draws_pictures: bool) -> None:
        self._draws_pictures, self._solved = draws_pictures, dict[tuple, Solution | None]()

    def __call__(self, point: GridPoint, folder: Path | None) -> Found:
        options = dict(point.options)
        given = options.pop("equilibrium", None)
        job = plan(point.game, point.learner, Team(), **options)
        if given is None or (isinstance(given, str) and given == "solve"):
            # A network's weights are not unique, so they are no reference.
            given = None if job.loop.rules.has_networks else self._reference(point)
        job.set_equilibrium(given)
        job.draws_picture = self._draws_pictures
        try:
            run = job.start(folder, False)
        except TorchriskError as error:  # a step too long, say, which is a result too
            return Found(point.settings | {"note": str(error)}, {})
        last = {tag: curve[:, -1] for tag, curve in run.curves.items()}
        row: Row = {"note": "no equilibrium is known, so there is no error to report"}
        if run.equilibrium is not None:
            row = {"squared_error": float(last["error/distance"].square().mean())}
            row["time_averaged"] = float(last["error/time_averaged"].mean())
        row["settled"] = run.settled
        metrics = {f"metric/{tag}": tag for tag in run._metrics or ()}
        row |= {column: float(last[tag].mean()) for column, tag in metrics.items()}
        risks = {name: last[f"cvar/{name}"].mean(0) for name in point.game}
        row |= _by_agent(run._described, run._over_trials(lambda x: x.mean(0)), risks, run._rules)
        columns = columns_of(run._described) | {
            k: (for_plot(tag), "", "") for k, tag in metrics.items()
        }
        return Found(point.settings | row, columns, run)

    def _reference(self, point: GridPoint) -> Solution | None:
        if point.game.equilibrium is None and point.game_key not in self._solved:
            options = {k: v for k, v in point.options.items() if k in ("batched", "device")}
            try:
                solution = solve(point.game, **options, progress=False)
                self._solved[point.game_key] = solution if solution.converged else None
            except TorchriskError:  # a cost that autograd cannot see through, or noise that drifts
                self._solved[point.game_key] = None
        return self._solved.get(point.game_key)
