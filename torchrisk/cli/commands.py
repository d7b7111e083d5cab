"""One function for each command, from its arguments to what it prints."""

import dataclasses
import inspect
import re
import sys
import time
from argparse import Namespace
from pathlib import Path
from typing import Any, NamedTuple

import torchrisk as tr
from torchrisk.cli import reproduce as experiment
from torchrisk.cli import text
from torchrisk.cli.parser import READER, SWEEP_EPISODES, TRIALS, flag_of, is_first_rank, with_flags
from torchrisk.display.labels import Descriptions, printable, spread
from torchrisk.learning.algorithm import Algorithm
from torchrisk.learning.learner import Learner
from torchrisk.learning.registry import build, settings_of
from torchrisk.learning.team import Team
from torchrisk.runs.learn import plan
from torchrisk.runs.learner_file import LearnerFile
from torchrisk.runs.source import Source, parameters
from torchrisk.solving.report.duals import all_duals

_LEARNING = "episodes", "trials", "sampling", "delay", "awake"


class Result(NamedTuple):
    data: dict[str, Any]
    text: str
    status: int = 0


def _given(args: Namespace, *names: str) -> dict[str, Any]:
    return {name: value for name in names if (value := getattr(args, name)) is not None}


def _source(args: Namespace) -> Source:
    options: dict[str, Any] = _given(args, *READER)
    options |= {flag: True for flag in ("prices", "percent") if getattr(args, flag)}
    if args.data is None:
        for name in options:
            raise tr.TorchriskError(f"{flag_of(name)} needs --data FILE")
        return Source(args.game, dict(args.set))
    if "columns" in options:
        options["columns"] = [name.strip() for name in options["columns"].split(",")]
    if options.get("delimiter") in ("tab", r"\t"):
        options["delimiter"] = "\t"
    source = Source(args.game, dict(args.set), {"path": args.data} | options)
    if source.scenarios is not None and is_first_rank():
        notes = "\n  ".join(printable(with_flags(note)) for note in source.scenarios.notes)
        print(f"Read {printable(args.data)}: {notes}", file=sys.stderr)
    return source


def _logdir(args: Namespace, title: str) -> Path:
    stem = re.sub(r"[^\w-]+", "_", title)[:60]
    return Path(args.logdir or f"runs/{stem}-{time.strftime('%Y%m%d-%H%M%S')}")


def _learner_settings(args: Namespace) -> dict[str, Any]:
    return _given(args, "lr") | dict(args.option)


def _learner_file(args: Namespace) -> LearnerFile | None:
    return LearnerFile.of(args.learner or "", _learner_settings(args))


def _learner(args: Namespace) -> Algorithm | Learner:
    return _named_learner(args.learner or "first-order", _learner_settings(args))


def _named_learner(name: str, settings: dict[str, Any]) -> Algorithm | Learner:
    if (file := LearnerFile.of(name, settings)) is not None:
        return file.build()
    if name == "minibatch" and "lr" in settings:
        if "optimizer" in settings:
            raise tr.TorchriskError('put lr in the optimizer, as --option "optimizer=SGD(lr=0.1)"')
        settings["optimizer"] = f"Adam(lr={settings.pop('lr')!r})"
    return build(name, settings)


def _computing(args: Namespace) -> dict[str, Any]:
    return _given(args, "seed", "dtype", "device", "batched")


def _labels(agents: Descriptions) -> dict[str, list[str]]:
    return {a["name"]: a["labels"] for a in agents if a["labels"] and not a.get("is_recourse")}


def _learned(run: tr.Run) -> Result:
    last = {tag: curve[:, -1] for tag, curve in run.curves.items()}
    data: dict[str, Any] = {
        "actions": run._over_trials(lambda x: x.mean(0)),
        "spread": run._over_trials(spread),
    }
    for kind in ("var", "cvar"):
        data[kind] = {name: last[f"{kind}/{name}"].mean(0) for name in run.actions}
    data |= {
        "multipliers": None if run.multipliers is None else run.multipliers.mean(0),
        "prices": None if run.prices is None else run.prices.mean(0),
        "own_multipliers": run.own_multipliers
        and {name: values.mean(0) for name, values in run.own_multipliers.items()},
        "settled": run.settled,
        "message": run.message,
        "labels": _labels(run._described),
        "gap": run.gap,
        "distance": last["error/distance"].mean() if run.equilibrium else None,
        "settings": run.settings,
        "logdir": str(run.logdir),
    }
    if not run.settled and is_first_rank():
        advice = run.message.replace("the Optimistic learner", "--learner optimistic")
        print(f"torchrisk: warning: {advice}", file=sys.stderr)
    return Result(data, text.learned(run))


def learn(args: Namespace) -> Result:
    learner, source = _learner(args), _source(args)
    settings: dict[str, Any] = {"trials": TRIALS, "gap": "auto" if args.gap else False}
    settings |= _computing(args) | _given(args, *_LEARNING, "checkpoint_every")
    if (file := _learner_file(args)) is not None:
        settings["learner_file"] = file.stored()
    job = plan(source.build(), learner, Team.current(), **settings)
    job.set_equilibrium("solve" if args.solve else None)
    return _learned(job.start(_logdir(args, source.title), None, source.stored()))


def resume(args: Namespace) -> Result:
    if args.game is None and (args.set or args.data):
        raise tr.TorchriskError("--set and --data need --game; without it, the run's own are used")
    game = None if args.game is None else _source(args).build()
    return _learned(tr.resume(args.run, game, **_given(args, "episodes", "checkpoint_every")))


def _duals(solution: tr.Solution) -> list[dict[str, Any]]:
    return [{"agent": owner, "key": path, "value": v} for owner, path, v in all_duals(solution)]


def _plain(solution: tr.Solution) -> dict[str, Any]:
    data = {key: value for key, value in vars(solution).items() if not key.startswith("_")}
    data |= {"labels": _labels(solution._described)}
    data |= {"costs": solution.costs, "weights": solution.weights, "duals": _duals(solution)}
    return data | {"logdir": solution.logdir and str(solution.logdir)}


def solve(args: Namespace) -> Result:
    game = _source(args).build()
    options = {"tol": 1e-4} if args.dtype == "float32" else dict[str, Any]()
    options |= _given(args, "tol", "samples", "bootstrap", "holdout", "time_limit", "verbose")
    options |= _computing(args) | _given(args, "episode")
    if is_first_rank():
        options["logdir"] = args.logdir
    if args.all is not None:
        return _all_equilibria(game, args.all, options)
    try:
        solution = tr.solve(game, **options)
        status = int(not solution.converged)
    except KeyboardInterrupt as stop:
        if not hasattr(stop, "solution"):
            raise
        solution, status = stop.solution, 130
    return Result(_plain(solution), text.solved(solution), status)


def _all_equilibria(game: tr.Game, starts: int, options: dict[str, Any]) -> Result:
    if options.pop("bootstrap") or "holdout" in options:
        raise tr.TorchriskError("--all takes neither --bootstrap nor --holdout")
    found = tr.equilibria(game, starts=starts, **options)
    data = {"message": found.message, "equilibria": [*map(_plain, found)]}
    return Result(data, text.compared(found), int(not found))


def check(args: Namespace) -> Result:
    report = tr.check(_source(args).build(), **_given(args, "points", "samples", "seed", "episode"))
    return Result(dataclasses.asdict(report) | {"passed": report.passed}, str(report))


def sweep(args: Namespace) -> Result:
    source, grid = _source(args), dict(args.grid)
    known = parameters(source.function)
    if "learner" in grid and "learner" not in known:
        grid["learner"] = {
            name: _named_learner(name, _learner_settings(args))
            for name in map(str, grid["learner"])
        }
        learner = next(iter(grid["learner"].values()))
    else:
        learner = _learner(args)

    def make(**arguments: Any) -> tr.Game:
        return source.build(**arguments)

    make.__signature__ = inspect.signature(source.function)  # type: ignore[attr-defined]
    options, learning_keys = (
        _given(args, *_LEARNING),
        {*settings_of(learner), *_LEARNING, "learner"},
    )
    tunes_learning = any(
        k.startswith(("learner.", "learn.")) or (k in learning_keys and k not in known)
        for k in grid
    )
    if options or tunes_learning or args.learner or args.lr or args.option:
        options = {"episodes": SWEEP_EPISODES, "trials": TRIALS, "learner": learner} | options
    options |= _given(args, "tol", "samples", "time_limit", "episode") | _computing(args)
    result = tr.sweep(make, grid, logdir=_logdir(args, f"{source.title}-sweep"), **options)
    return Result(
        {"rows": result.rows, "logdir": str(result.logdir)}, text.swept(list(grid), result)
    )


def reproduce(args: Namespace) -> Result:
    result = experiment.reproduce(_logdir(args, "paper"), args.quick)
    return Result(result, text.reproduced(result))


def games(args: Namespace) -> Result:
    data, lines = {}, []
    for name in tr.games.__all__:
        function = getattr(tr.games, name)
        defaults = {key: p.default for key, p in parameters(function).items()}
        data[name] = {"summary": function.__doc__.splitlines()[0], "arguments": defaults}
        shown = " ".join(f"{key}={text.setting(value)}" for key, value in defaults.items())
        lines += [name, f"    {data[name]['summary']}", f"    {shown}"]
    hint = "\nChange an argument with --set KEY=VALUE. An alpha of 0.05 is the worst 5 %."
    return Result({"games": data}, "\n".join([*lines, hint]))
