"""A grid over a learner's settings or a game's arguments."""

import dataclasses
import inspect
import itertools
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import TYPE_CHECKING, Any

import torch

from torchrisk.display import rules
from torchrisk.display.frames import pandas
from torchrisk.display.labels import (
    entries,
    network_weights,
)
from torchrisk.display.populations import as_agents, by_quantile
from torchrisk.errors import TorchriskError
from torchrisk.learning.algorithm import Algorithm
from torchrisk.learning.first_order import FirstOrder
from torchrisk.learning.learner import Learner
from torchrisk.learning.registry import settings_of
from torchrisk.learning.team import Team
from torchrisk.model.game import Game, joint_action
from torchrisk.risk.base import RiskMeasure
from torchrisk.runs import sweep_risks
from torchrisk.runs.folder import Place
from torchrisk.runs.learn import plan
from torchrisk.runs.solve import solve
from torchrisk.runs.sweep_columns import Column, columns_of, drawn, settings_in
from torchrisk.runs.sweep_folder import save_sweep
from torchrisk.solving.report.solution import Solution
from torchrisk.terminal import progress_bar

if TYPE_CHECKING:
    from matplotlib.figure import Figure

Row = dict[str, Any]


@dataclass
class Sweep:
    """`rows` has a flat dict for each point of the grid, fit for `pandas.DataFrame`.

    A row holds the point's settings, `action/<name>` and `cvar/<name>`, and a `note` if something
    went wrong. A rule of one signal adds its output at five signals, as `action/<name>(<signal>)`,
    and a network's weights are left out.

    Solving adds its `status`; `gap`, the largest; and `price/<k>` and `multiplier/<k>` for each
    equality and shared constraint. Learning adds means over the trials: the final
    `squared_error`, and that error `time_averaged`; and whether the run has `settled`.
    """

    rows: list[Row]
    logdir: Path | None = None
    #: The grid's keys, and the `Column` of each result that has an agent. Older sweeps lack them.
    _keys: Sequence[str] = field(default=(), repr=False, compare=False)
    _columns: Mapping[str, Column | None] | None = field(default=None, repr=False, compare=False)

    def to_frame(self) -> Any:
        """The rows as a pandas DataFrame, with the grid's settings as its first columns."""
        return pandas().DataFrame(self.rows)

    def plot(self) -> "Figure":
        """The results against the grid's first key: an axis for each unit, a colour for each agent.

        A point at which `solve` did not converge is marked with its status, and is not drawn.
        """
        from torchrisk.runs.sweep_picture import sweep_picture

        keys = self._keys or settings_in(self.rows[0])
        return sweep_picture(self.rows, keys, drawn(self.rows, keys, self._columns or {}))

    def best(self, by: str = "squared_error") -> Row:
        """The row with the least value in a column."""
        scored = [row for row in self.rows if by in row]
        if not scored:
            raise TorchriskError(f"no row of the sweep has {by!r}")
        return min(scored, key=lambda row: row[by])


def sweep(
    game: Game | Callable[..., Game],
    grid: Mapping[str, Iterable[Any]],
    learner: Algorithm | Learner | None = None,
    *,
    episodes: int | None = None,
    logdir: Place | None = None,
    progress: bool | None = None,
    **options: Any,
) -> Sweep:
    """Solve a game at each point of a grid; or, given `episodes`, learn it.

    `game` is a game or a function that returns one. A key of `grid` is an argument of that
    function, or a setting of `learner`. Or it is `alpha`, `theta` or `risk`, for that number in
    each agent's measure or for the whole measure; `alpha.<name>` and so on change one agent's
    alone. `options` go to `solve`, or to `learn`. Under `torchrun` the ranks divide the points.
    """
    axes = {key: _values(key, values) for key, values in grid.items()}
    if not axes:
        raise TorchriskError("the grid is empty; give at least one key with its values")
    if episodes is None and learner is not None:
        raise TorchriskError("a sweep with a learner needs episodes")
    allowed = (
        ["tol", "samples", "time_limit"]
        if episodes is None
        else ["trials", "sampling", "equilibrium"]
    )
    allowed += ["seed", "batched", "dtype", "device"]
    for key in options.keys() - allowed:
        raise TorchriskError(f"this sweep has no option {key!r}; it has {', '.join(allowed)}")
    if episodes is not None:
        learner, options = learner or FirstOrder(), options | {"episodes": episodes}
    points = [dict(zip(axes, values, strict=True)) for values in itertools.product(*axes.values())]
    runner, team, rows = _Runner(game, learner, options, axes), Team.current(), list[Row]()
    columns: dict[str, Column | None] = {}
    for point in points:  # so that a bad value shows before any work
        runner.prepare(point)
    with progress_bar(
        progress if team.rank == 0 else False, total=len(points), unit=" points"
    ) as bar:
        for first in range(0, len(points), team.size):
            mine = points[first + team.rank : first + team.rank + 1]
            found = team.gather(lambda mine=mine: [runner.run(point) for point in mine])  # type: ignore[misc]
            for row, its_columns in itertools.chain(*found):
                rows.append(row)
                columns |= its_columns
            bar.update(len(rows) - bar.n)
    result = Sweep(rows, None, list(axes), columns)
    result.logdir = None if logdir is None else team.lead(lambda: save_sweep(logdir, result))
    return result


def _values(key: str, values: Any) -> list[Any]:
    listed = values.tolist() if hasattr(values, "tolist") else values
    if isinstance(listed, str) or not isinstance(listed, Iterable) or not (listed := list(listed)):
        raise TorchriskError(f"the grid's {key!r} must be a list of values, got {values!r}")
    return [value.tolist() if hasattr(value, "tolist") else value for value in listed]


def _is_measure(value: Any) -> bool:
    return isinstance(value, RiskMeasure)


class _Runner:
    def __init__(
        self,
        game: Any,
        learner: Algorithm | Learner | None,
        options: Row,
        axes: Mapping[str, list[Any]],
    ) -> None:
        self._names = {key: sweep_risks.names(values) for key, values in axes.items()}
        self._make = (lambda: game) if isinstance(game, Game) else game
        if not callable(self._make):
            raise TorchriskError(
                f"expected a Game or a function that returns one, got {game!r:.60}"
            )
        self._learner, self._options = learner, options
        self._arguments = inspect.signature(self._make).parameters
        self._solved: dict[str, Any] = {}
        self._latest: tuple[Game, Solution] | None = None

    def prepare(self, point: Row) -> tuple[Game, Algorithm | Learner | None, str]:
        """The point's game and learner, and a key that is the same where the game is."""
        known = list(settings_of(self._learner))
        open_ended = any(p.kind is p.VAR_KEYWORD for p in self._arguments.values())
        parts: dict[str, Row] = {"learner": {}, "game": {}, "risk": {}}
        for key, value in point.items():
            kind, _, name = key.partition(".")
            if kind in ("learner", "game") and name in (
                known if kind == "learner" else self._arguments
            ):
                parts[kind][name] = value
            elif key in known and key in self._arguments:
                raise TorchriskError(f"{key!r} is ambiguous; write game.{key} or learner.{key}")
            elif key in known:
                parts["learner"][key] = value
            elif key in self._arguments or (open_ended and not sweep_risks.is_reserved(key)):
                parts["game"][key] = value
            elif kind in sweep_risks.KEYS:
                parts["risk"][key] = value
            else:
                choices = ", ".join([*self._arguments, *known, *sweep_risks.KEYS, "alpha.<name>"])
                hint = "" if self._learner else "; a learner's settings need episodes"
                raise TorchriskError(f"cannot sweep {key!r}; there are {choices}{hint}")
        game, learner = self._make(**parts["game"]), self._learner
        if not isinstance(game, Game):
            raise TorchriskError(f"the function must return a Game, got {type(game).__name__}")
        if parts["learner"]:
            learner = dataclasses.replace(learner, **parts["learner"])  # type: ignore[type-var]
        game = sweep_risks.with_risks(game, parts["risk"]) if parts["risk"] else game
        settings = parts["game"] | parts["risk"]
        return game, learner, repr({k: id(v) if _is_measure(v) else v for k, v in settings.items()})

    def run(self, point: Row) -> tuple[Row, dict[str, Column | None]]:
        game, learner, key = self.prepare(point)
        point = {key: self._names[key].get(id(value), value) for key, value in point.items()}
        columns: dict[str, Column | None] = {}
        if learner is None:
            solution = solve(game, **self._options, start=self._start(game), progress=False)
            self._latest = (game, solution) if solution.converged else None
            agents, actions, _ = solution._in_summary(means=True)
            risks, shown = solution.risk, solution._rules
            row: Row = {"status": solution.status}
            row["gap"] = float(max(by_quantile(agents, solution.gap).values()))
            row |= {} if solution.converged else {"note": solution.message}
            for kind, values in (("price", solution.prices), ("multiplier", solution.multipliers)):
                found = [] if values is None else values.tolist()
                row |= {f"{kind}/{k}": value for k, value in enumerate(found)}
                labels = enumerate(solution._labels[f"{kind}s"])
                columns |= {f"{kind}/{k}": (f"{kind.title()}s", "", label) for k, label in labels}
        else:
            options = dict(self._options)
            given = options.pop("equilibrium", None)
            job = plan(game, learner, Team(), **options)
            if given in (None, "solve"):  # a network's weights are not unique, so are no reference
                given = None if job.loop.rules.has_networks else self._reference(game, key)
            job.aim_at(given)
            try:
                run = job.start(None, False)
            except TorchriskError as error:  # a step too long, say, which is a result too
                return point | {"note": str(error)}, {}
            actions = run._over_trials(lambda x: x.mean(0))
            agents, shown = run._described, run._rules
            last = {tag: curve[:, -1] for tag, curve in run.curves.items()}
            risks = {name: last[f"cvar/{name}"].mean(0) for name in game}
            row = {"note": "no equilibrium is known, so there is no error to report"}
            if run.equilibrium is not None:
                row = {"squared_error": float(last["error/distance"].square().mean())}
                row["time_averaged"] = float(last["error/time_averaged"].mean())
            row["settled"] = run.settled
        actions, risks = by_quantile(agents, actions), by_quantile(agents, risks)
        columns, agents = columns | columns_of(agents), as_agents(agents)
        is_weight = (flag for agent in agents for flag in network_weights(agent))
        for (tag, value), skipped in zip(entries(agents, actions), is_weight, strict=True):
            row |= {} if skipped else {f"action/{tag}": float(value)}
        for name, signals, values in rules.curves(shown):
            for k, text in rules.signal_texts(signals).items():
                row[f"action/{name}({text})"] = float(values[:, k].mean())
        return point | row | {f"cvar/{name}": float(risk) for name, risk in risks.items()}, columns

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

    def _reference(self, game: Game, key: str) -> Any:
        if game.equilibrium is None and key not in self._solved:
            try:
                options = {k: v for k, v in self._options.items() if k in ("batched", "device")}
                solution = solve(game, **options, progress=False)
                self._solved[key] = solution if solution.converged else None
            except TorchriskError:  # a cost that autograd cannot see through
                self._solved[key] = None
        return self._solved.get(key)
