"""Folders as users store them. For a new format, run this file with a new folder's name."""

import json
import shutil
import sys
import tempfile
from pathlib import Path

import torchrisk as tr
from tests.promises import objects

STORED, EXTENDED = 40, 90
#: For each run: its game, its learner and its options.
RUNS = {
    "delays": (tr.games.cournot, tr.FirstOrder(), {"delay": 3, "awake": 0.6}),
    "by-agent": (tr.games.cournot, {"firm1": tr.TwoPoint(), "firm2": tr.Streaming()}, {}),
    "process": (objects.with_noise_that_reacts, tr.FirstOrder(window=16), {}),
    "rule": (objects.with_a_rule, tr.Minibatch("Adam(lr=0.01)", samples=8), {}),
}


def first_action(run):
    action = next(iter(run.actions.values()))
    return action["level"] if isinstance(action, dict) else action


def _keep(source, target, names):
    target.mkdir(parents=True)
    for name in names:
        shutil.copy(source / name, target)


def write(folder, work):
    expected = {}
    for name, (make, learner, options) in RUNS.items():
        short = tr.learn(make(), learner, episodes=STORED, trials=2, logdir=work / name, **options)
        long = tr.learn(make(), learner, episodes=EXTENDED, trials=2, **options)
        before, after = (first_action(run).tolist() for run in (short, long))
        expected[name] = {"stored": before, f"extended to {EXTENDED}": after}
        _keep(work / name, folder / name, ["run.json", "results.pt", "checkpoint.pt"])
    (folder / "expected.json").write_text(json.dumps(expected) + "\n")
    tr.solve(objects.on_a_tree(), logdir=work / "solution")
    _keep(work / "solution", folder / "solution", ["solve.json", "solution.pt"])


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as work:
        write(Path(sys.argv[1]), Path(work))
