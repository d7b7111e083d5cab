"""A run's folder: finding a free one, holding it, and reading it back."""

import errno
import itertools
import os
from collections.abc import Iterator, Mapping
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any

from filelock import FileLock, Timeout

from torchrisk.errors import TorchriskError
from torchrisk.learning.run import Run, make_run
from torchrisk.runs.storage import Damaged, load_json, load_tensors, writing
from torchrisk.terminal import warn

SETTINGS, RESULTS = "run.json", "results.pt"
CHECKPOINT, PREVIOUS = "checkpoint.pt", "checkpoint.previous.pt"
PICTURE, ACTIONS = "convergence.png", "actions.csv"
SCENARIOS, DUALS = "by_scenario.csv", "duals.csv"
SOLVE_SETTINGS, SOLUTION, SOLUTION_PICTURE = "solve.json", "solution.pt", "solution.png"
EQUILIBRIA_PICTURE = "equilibria.png"
SWEEP_TABLE, SWEEP_PICTURE = "sweep.csv", "sweep.png"
_LOCK = ".lock"
#: How some network file systems refuse a lock. 524 is Linux's internal ENOTSUPP, which leaks out.
_NO_LOCKS = (errno.ENOLCK, errno.ENOSYS, errno.EOPNOTSUPP, errno.ENOTSUP, errno.EINVAL, 524)
#: What a run, a solve, a sweep or the paper's experiment writes.
_OURS = [SETTINGS, RESULTS, CHECKPOINT, PREVIOUS, PICTURE, ACTIONS, "*tfevents*"]
_OURS += [SOLVE_SETTINGS, SOLUTION, SOLUTION_PICTURE, SCENARIOS, DUALS, EQUILIBRIA_PICTURE]
_OURS += [SWEEP_TABLE, SWEEP_PICTURE]
_OURS += ["summary.json", "distance.csv", "rates.csv", "coverage.csv", "figure.png"]

Place = str | os.PathLike[str]


def claim(wanted: Place) -> Path:
    """`wanted` if no results are in it, and else the first free of `wanted-2`, `wanted-3`..."""
    base = Path(wanted).expanduser()
    for number in itertools.count(1):
        folder = base if number == 1 else Path(f"{os.path.abspath(base)}-{number}")
        with writing(folder):
            folder.mkdir(parents=True, exist_ok=True)
            if any(any(folder.glob(pattern)) for pattern in _OURS):
                continue
            try:
                (folder / _LOCK).touch(exist_ok=False)  # only one process can succeed in this
            except FileExistsError:
                continue
        break
    return folder


@contextmanager
def locked(folder: Path) -> Iterator[None]:
    """Be the folder's only writer. The system frees the lock if the process dies."""
    lock = FileLock(folder / _LOCK)
    with writing(folder):
        try:
            lock.acquire(blocking=False)
        except Timeout:
            raise TorchriskError(f"another process is writing the run {folder}") from None
        except (OSError, NotImplementedError) as error:
            if getattr(error, "errno", errno.ENOSYS) not in _NO_LOCKS:
                raise
            warn(f"the file system of {folder} has no locks; let only one process write there")
    try:
        yield
    finally:
        lock.release()


def read_settings(folder: Path) -> dict[str, Any]:
    if not (folder / SETTINGS).is_file():
        has_solution = (folder / SOLUTION).is_file()
        hint = "; it holds a solution, which load_solution opens" if has_solution else ""
        raise TorchriskError(f"{folder} is not a run's folder: it has no {SETTINGS}{hint}")
    return load_json(folder / SETTINGS, "settings", "agents", "equilibrium", "fingerprint")


def read_checkpoint(folder: Path) -> dict[str, Any] | None:
    """The latest checkpoint, or None if the run ended before it had one."""
    paths = [folder / name for name in (CHECKPOINT, PREVIOUS) if (folder / name).exists()]
    try:
        return load_tensors(paths[0], "record", "state") if paths else None
    except Damaged as error:
        earlier = PREVIOUS if len(paths) > 1 else "its first episode"
        raise Damaged(
            f"{error}; delete that file and resume: the run goes on from {earlier}, "
            "and ends with the same result"
        ) from None


def episodes_in(content: Mapping[str, Any]) -> int:
    """How many episodes a checkpoint or a file of results has."""
    return content["record"]["steps"][-1]


def load_run(folder: Place) -> Run:
    """The `Run` stored in a folder, as far as it got. It executes no code, and needs no game."""
    path = Path(folder).expanduser()
    stored = read_settings(path)
    try:
        content = load_tensors(path / RESULTS, "record") if (path / RESULTS).exists() else None
    except Damaged as error:
        raise Damaged(f"{error}; resume the run to write it again") from None
    if content is None:
        content = read_checkpoint(path)
    elif (done := episodes_in(content)) < stored["settings"]["episodes"]:
        # A resumed run that is killed leaves a checkpoint that is later than its results.
        with suppress(Damaged):
            if (checkpoint := read_checkpoint(path)) and episodes_in(checkpoint) > done:
                content = checkpoint
    if content is None:
        raise TorchriskError(f"the run {path} has no results yet; resume it")
    run = make_run(stored["agents"], content["record"], stored["settings"])
    run.logdir = path
    return run
