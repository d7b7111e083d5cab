"""Learning a game online, and resuming a stored run."""

from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Any

from torchrisk.errors import TorchriskError
from torchrisk.learning.algorithm import Algorithm
from torchrisk.learning.by_agent import Learners
from torchrisk.learning.first_order import FirstOrder
from torchrisk.learning.format1 import as_in_format_1
from torchrisk.learning.metrics import Functions
from torchrisk.learning.registry import described, in_words, is_as_described, rebuilt
from torchrisk.learning.run import Run
from torchrisk.learning.team import Team
from torchrisk.model.game import Game
from torchrisk.runs.folder import Place, read_settings
from torchrisk.runs.job import Job
from torchrisk.runs.learner_file import LearnerFile
from torchrisk.runs.source import Source

_DEFAULTS = {"trials": 1, "seed": 0, "sampling": "iid", "gap": False, "batched": True}
_DEFAULTS |= dict.fromkeys(["record_every", "checkpoint_every", "dtype", "device"])


def plan(
    game: Game,
    learner: Learners | None,
    team: Team,
    metrics: Functions | None = None,
    **settings: Any,
) -> Job:
    """A job with these of `learn`'s settings."""
    learner = FirstOrder() if learner is None else learner
    return Job(game, learner, described(learner, game) | _DEFAULTS | settings, team, metrics)


def learn(
    game: Game,
    learner: Learners | None = None,
    *,
    episodes: int,
    trials: int = 1,
    seed: int = 0,
    sampling: str = "iid",
    logdir: Place | None = None,
    equilibrium: Any = None,
    delay: int | Mapping[str, int] = 0,
    awake: float | Mapping[str, float] = 1.0,
    metrics: Functions | None = None,
    gap: bool = False,
    record_every: int | None = None,
    checkpoint_every: int | None = None,
    progress: bool | None = None,
    batched: bool = True,
    dtype: Any = None,
    device: Any = None,
) -> Run:
    """Let the agents learn for `episodes`, in independent `trials`; by default with `FirstOrder()`.

    - `learner`: one for all agents, or a dict with one for each name. `Fixed()` never moves.
    - `sampling`: `"iid"`, or `"sobol"` for noise that can be simulated.
    - `logdir`: the run's folder. If it holds a run already, `logdir-2` is used, and so on.
    - `equilibrium`: the reference for the error curves: actions by name, a `Solution`, or
      `"solve"`. It defaults to the game's own. If it moves, it is a function from the episode to
      actions or a `Solution`.
    - `delay`: an agent sees its rivals so many episodes late. `awake`: it takes a step with this
      probability. Each is a number, or a dict by name.
    - `metrics`: by tag, a function from one trial's actions to a number, which becomes a curve.
    - `gap`: also find the Nash gap of the answer, at the learned prices of any equalities.
    - `record_every`: episodes between recorded points. By default there are at most 4,096 points.
    - `checkpoint_every`: episodes between checkpoints. By default, one every ten seconds.
    - `progress`: whether to show a bar; by default, in a terminal only.
    - `batched=False` calls each agent's own `forward` for each trial, one at a time.

    Under `torchrun` the ranks divide the trials, and each returns the whole run.
    """
    job = plan(
        game,
        learner,
        Team.current(),
        metrics,
        episodes=episodes,
        trials=trials,
        seed=seed,
        sampling=sampling,
        delay=delay,
        awake=awake,
        gap=gap,
        record_every=record_every,
        checkpoint_every=checkpoint_every,
        batched=batched,
        dtype=dtype,
        device=device,
    )
    job.set_equilibrium(equilibrium)
    return job.start(logdir, progress)


def resume(
    folder: Place,
    game: Game | None = None,
    learner: Learners | None = None,
    *,
    episodes: int | None = None,
    equilibrium: Callable[[int], Any] | None = None,
    metrics: Functions | None = None,
    checkpoint_every: int | None = None,
    progress: bool | None = None,
) -> Run:
    """Finish a stored run, or extend it to `episodes` in all, with the result of an unbroken one.

    A run made in Python needs its `game` again, and its `learner` if that has your code in it. So
    it is with its `metrics`, and an `equilibrium` that is a function. A run made on the command
    line builds its game itself, which executes its game file if it has one.
    """
    path = Path(folder).expanduser()
    stored = read_settings(path)
    settings = stored["settings"]
    if game is None:
        if stored["source"] is None:
            raise TorchriskError(
                f"the run {path} was made in Python, so it needs its game: call "
                "torchrisk.resume(folder, game), or give the command --game"
            )
        game = Source.restore(stored["source"]).build()
    if learner is None and "learner_file" in settings:
        learner = LearnerFile.restore(settings["learner_file"]).build()
    if learner is None and (learner := rebuilt(settings)) is None:
        raise TorchriskError(
            "the run's learner has code of your own in it, which is not stored; call "
            "torchrisk.resume(folder, game, learner)"
        )
    if not is_as_described(given := described(learner, game), settings):
        raise TorchriskError(
            f"the run's learner is {in_words(settings)}, and not {in_words(given)}"
        )
    if stored["format"] == 1 and isinstance(learner, Algorithm):
        learner = as_in_format_1(learner)
    changes = {"episodes": episodes, "checkpoint_every": checkpoint_every}
    settings = settings | {key: value for key, value in changes.items() if value is not None}
    job = Job(game, learner, settings, Team.current(), metrics)
    if job.settings.get("metrics") != settings.get("metrics"):
        raise TorchriskError(
            f"the run's metrics are {settings.get('metrics', [])}, whose code is not stored; give "
            "resume the same metrics"
        )
    if settings.get("equilibrium_moves"):
        if equilibrium is None:
            raise TorchriskError("this run's equilibrium moves; give resume that function again")
        job.set_moving_equilibrium(equilibrium)
    elif equilibrium is not None:
        raise TorchriskError("this run has no moving equilibrium; leave that argument out")
    return job.resume(path, stored, progress)
