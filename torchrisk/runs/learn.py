"""Learning a game online, and resuming a stored run."""

from pathlib import Path
from typing import Any

from torchrisk.errors import TorchriskError
from torchrisk.learning.algorithm import Algorithm
from torchrisk.learning.first_order import FirstOrder
from torchrisk.learning.format1 import as_in_format_1
from torchrisk.learning.learner import Learner
from torchrisk.learning.registry import LEARNERS, SCHEDULE, build, settings_of
from torchrisk.learning.run import Run
from torchrisk.learning.team import Team
from torchrisk.model.game import Game
from torchrisk.runs.folder import Place, read_settings
from torchrisk.runs.job import Job
from torchrisk.runs.learner_file import LearnerFile
from torchrisk.runs.source import Source

_DEFAULTS = {"trials": 1, "seed": 0, "sampling": "iid", "gap": False, "batched": True}
_DEFAULTS |= dict.fromkeys(["record_every", "checkpoint_every", "dtype", "device"])


def _own_class(learner: Any) -> str | None:
    """The name of a user's subclass, which has the `name` of its base."""
    return None if type(learner) in LEARNERS.values() else type(learner).__name__


def plan(game: Game, learner: Algorithm | Learner | None, team: Team, **settings: Any) -> Job:
    """A job with these of `learn`'s settings."""
    learner = FirstOrder() if learner is None else learner
    named = {"learner": getattr(learner, "name", type(learner).__name__)}
    named["options"] = settings_of(learner) if isinstance(learner, Algorithm | Learner) else {}
    if (kind := _own_class(learner)) is not None:
        named["learner_class"] = kind
    return Job(game, learner, named | _DEFAULTS | settings, team)


def learn(
    game: Game,
    learner: Algorithm | Learner | None = None,
    *,
    episodes: int,
    trials: int = 1,
    seed: int = 0,
    sampling: str = "iid",
    logdir: Place | None = None,
    equilibrium: Any = None,
    gap: bool = False,
    record_every: int | None = None,
    checkpoint_every: int | None = None,
    progress: bool | None = None,
    batched: bool = True,
    dtype: Any = None,
    device: Any = None,
) -> Run:
    """Let the agents learn for `episodes`, in independent `trials`; by default with `FirstOrder()`.

    - `sampling`: `"iid"`, or `"sobol"` for noise that can be simulated.
    - `logdir`: the run's folder. If it holds a run already, `logdir-2` is used, and so on.
    - `equilibrium`: the reference for the error curves: actions by name, a `Solution`, or
      `"solve"`. It defaults to the game's own.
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
        episodes=episodes,
        trials=trials,
        seed=seed,
        sampling=sampling,
        gap=gap,
        record_every=record_every,
        checkpoint_every=checkpoint_every,
        batched=batched,
        dtype=dtype,
        device=device,
    )
    job.aim_at(equilibrium)
    return job.start(logdir, progress)


def resume(
    folder: Place,
    game: Game | None = None,
    learner: Algorithm | Learner | None = None,
    *,
    episodes: int | None = None,
    checkpoint_every: int | None = None,
    progress: bool | None = None,
) -> Run:
    """Finish a stored run, or extend it to `episodes` in all, with the result of an unbroken one.

    A run made in Python needs its `game` again, and its `learner` if that has your code in it. A
    run made on the command line builds its game itself, which executes its game file if it has one.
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
    name, options = settings["learner"], settings["options"]
    if learner is None and "learner_file" in settings:
        learner = LearnerFile.restore(settings["learner_file"]).build()
    if learner is None:
        if name not in LEARNERS or "learner_class" in settings or SCHEDULE in options.values():
            raise TorchriskError(
                "the run's learner has code of your own in it, which is not stored; call "
                "torchrisk.resume(folder, game, learner)"
            )
        learner = build(name, options)
    given = getattr(learner, "name", type(learner).__name__), settings_of(learner)
    if given[0] != name or any(given[1].get(key) != value for key, value in options.items()):
        raise TorchriskError(f"the run's learner is {name} with {options}, and not {learner!r}")
    if settings.get("learner_class", kind := _own_class(learner)) != kind:
        raise TorchriskError(
            f"the run's learner is a {settings['learner_class']}, and not {learner!r}"
        )
    if stored["format"] == 1 and isinstance(learner, Algorithm):
        learner = as_in_format_1(learner)
    changes = {"episodes": episodes, "checkpoint_every": checkpoint_every}
    settings = settings | {key: value for key, value in changes.items() if value is not None}
    return Job(game, learner, settings, Team.current()).resume(path, stored, progress)
