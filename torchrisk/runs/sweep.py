"""A grid over a game's arguments, over learners, or over their settings."""

import itertools
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import TYPE_CHECKING, Any

from torchrisk.display.frames import pandas
from torchrisk.display.page import Page, PrintedTable, as_html, as_text
from torchrisk.errors import TorchriskError
from torchrisk.learning.by_agent import Learners
from torchrisk.learning.first_order import FirstOrder
from torchrisk.learning.run import Run
from torchrisk.learning.team import Team
from torchrisk.model.game import Game
from torchrisk.runs.folder import Place, claim
from torchrisk.runs.sweep_columns import Column, drawn, settings_in
from torchrisk.runs.sweep_folder import run_folders, save_sweep
from torchrisk.runs.sweep_points import Points, values_of
from torchrisk.runs.sweep_rows import Found, Learning, Row, Solving, with_numbered_limits
from torchrisk.terminal import progress_bar

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_ROWS, _COLUMNS = 30, 7  # the most that are printed
_SOLVE_OPTIONS = "tol", "samples", "time_limit", "episode"
_LEARN_OPTIONS = "trials", "sampling", "equilibrium", "delay", "awake", "metrics", "record_every"


@dataclass
class Sweep:
    """`rows` has a flat dict for each point of the grid, fit for `pandas.DataFrame`.

    A row holds the point's settings, `action/<name>` and `cvar/<name>`, and a `note` if something
    went wrong. A rule of one signal adds its output at five signals, as `action/<name>(<signal>)`,
    and a network's weights are left out.

    Solving adds its `status`; `gap`, the largest; and `price/<k>` and `multiplier/<k>` for each
    equality and shared constraint. Learning adds means over the trials: the final
    `squared_error`, and that error `time_averaged`; whether the run has `settled`; and each
    `metric/<tag>`. `runs` then has each row's `Run`, or None where that failed.
    """

    rows: list[Row]
    logdir: Path | None = None
    #: The grid's keys, and the `Column` of each result that has an agent. Older sweeps lack them.
    _keys: Sequence[str] = field(default=(), repr=False, compare=False)
    _columns: Mapping[str, Column | None] | None = field(default=None, repr=False, compare=False)
    runs: Sequence[Run | None] = field(default=(), repr=False, compare=False)
    #: The grid's key for the seed of the samples, if it has one.
    _seed_key: str | None = field(default=None, repr=False, compare=False)

    def to_frame(self) -> Any:
        """The rows as a pandas DataFrame, with the grid's settings as its first columns."""
        return pandas().DataFrame(self.rows)

    def plot(self) -> "Figure":
        """The results against the grid's first key: an axis for each unit, a colour for each agent.

        A point at which `solve` did not converge is marked with its status, and is not drawn.
        Learning adds the runs' curves, in which the trials of all seeds are pooled into bands. A
        grid of learners and seeds alone shows only curves.
        """
        from torchrisk.runs.sweep_picture import sweep_picture

        keys = self._keys or settings_in(self.rows[0])
        columns = drawn(self.rows, keys, self._columns or {})
        return sweep_picture(self.rows, keys, columns, self.runs, self._seed_key)

    def _page(self) -> Page:
        header = [*dict.fromkeys(name for row in self.rows for name in row if name != "note")]
        shown, rows = header[:_COLUMNS], self.rows[:_ROWS]
        cells = [[row.get(name, "") for name in shown] for row in rows]
        cells = [[f"{v:.4g}" if isinstance(v, float) else v for v in row] for row in cells]
        cut = f"the sweep has {len(self.rows):,} rows and {len(header):,} columns"
        is_cut = len(shown) < len(header) or len(rows) < len(self.rows)
        notes = dict.fromkeys(row["note"] for row in rows if "note" in row)
        return [PrintedTable([shown, *cells], cut if is_cut else ""), *notes]

    def __str__(self) -> str:
        return as_text(self._page())

    def _repr_html_(self) -> str:
        return as_html(self._page())

    def best(self, by: str = "squared_error") -> Row:
        """The row with the least value in a column."""
        scored = [row for row in self.rows if by in row]
        if not scored:
            raise TorchriskError(f"no row of the sweep has {by!r}")
        return min(scored, key=lambda row: row[by])


def sweep(
    game: Game | Callable[..., Game],
    grid: Mapping[str, Iterable[Any]],
    learner: Learners | None = None,
    *,
    episodes: int | None = None,
    logdir: Place | None = None,
    progress: bool | None = None,
    **options: Any,
) -> Sweep:
    """Solve a game at each point of a grid; or, given `episodes`, learn it.

    `game` is a game or a function that returns one. A key of `grid` is one of these:

    - an argument of that function, or a setting of the learner;
    - `alpha`, `theta` or `risk`, for that number in each agent's measure or for the whole measure;
      `alpha.<name>` and so on change one agent's alone;
    - `learner`, with a list of learners, or a dict of them by their labels;
    - `seed`, `delay`, `awake` or `sampling`; or in solving, `seed`, `samples` or `episode`. If the
      game's function takes that name too, write `learn.seed` or `solve.seed` for this one.

    `options` go to `solve`, or to `learn`. Under `torchrun` the ranks divide the points.
    """
    return swept(game, grid, learner, episodes, lambda: logdir and claim(logdir), progress, options)


def swept(
    game: Game | Callable[..., Game],
    grid: Mapping[str, Iterable[Any]],
    learner: Learners | None,
    episodes: int | None,
    open_folder: Callable[[], Any],
    progress: bool | None,
    options: dict[str, Any],
) -> Sweep:
    """`sweep`. Its folder, or None, is asked for once the grid is known to be right."""
    axes = {key: values_of(key, values) for key, values in grid.items()}
    if not axes:
        raise TorchriskError("the grid is empty; give at least one key with its values")
    if episodes is None and learner is not None:
        raise TorchriskError("a sweep with a learner needs episodes")
    allowed = [*(_SOLVE_OPTIONS if episodes is None else _LEARN_OPTIONS)]
    allowed += ["seed", "batched", "dtype", "device"]
    for key in options.keys() - allowed:
        raise TorchriskError(f"this sweep has no option {key!r}; it has {', '.join(allowed)}")
    if episodes is not None:
        learner, options = learner or FirstOrder(), options | {"episodes": episodes}
    points, team = Points(game, learner, options), Team.current()
    every = [dict(zip(axes, values, strict=True)) for values in itertools.product(*axes.values())]
    shown = [points.at(values).settings for values in every]  # a bad value shows before any work
    key_of = {points.option(key): key for key in axes}
    folder = team.lead(open_folder) or None
    places = run_folders(folder, shown, key_of.get("learner"))
    solving, learning = Solving(), Learning(draws_pictures="learner" in key_of)

    def run(k: int) -> Found:
        point = points.at(every[k])
        return solving(point) if episodes is None else learning(point, places[k])

    found: list[Found] = []
    with progress_bar(
        progress if team.rank == 0 else False, total=len(every), unit=" points"
    ) as bar:
        for first in range(0, len(every), team.size):
            mine = range(len(every))[first + team.rank : first + team.rank + 1]
            found += itertools.chain(*team.gather(lambda mine=mine: [*map(run, mine)]))  # type: ignore[misc]
            bar.update(len(found) - bar.n)
    found = with_numbered_limits(found)
    result = Sweep(
        [some.row for some in found],
        folder,
        list(axes),
        {name: column for some in found for name, column in some.columns.items()},
        [] if episodes is None else [some.run for some in found],
        key_of.get("seed"),
    )
    if folder is not None:
        team.lead(lambda: save_sweep(folder, result._keys, result.rows, result.runs, result.plot))
    return result
