import json
import runpy
import subprocess
import sys
from pathlib import Path

import pytest

from tests.helpers import COURNOT, ROOT, scalars

GAME = """
import torchrisk as tr
print("chatter")

class Tracker(tr.Agent):
    def forward(self, x, others, xi):
        return (x - xi[:, 0]) ** 2

def game(table, alpha=1.0):
    return tr.Game({"me": Tracker(0.0, tr.Box(-9, 9), table, tr.CVaR(alpha))})

def broken():
    return 1 / 0
"""


@pytest.fixture
def files(tmp_path):
    (tmp_path / "mine.py").write_text(GAME)
    (tmp_path / "d.csv").write_text("Date,A,B\n2024-01-01,1,10\n2024-01-02,2,11\n2024-01-03,6,9\n")


@pytest.mark.slow
def test_learn_makes_a_new_folder_each_time(command, monkeypatch):
    monkeypatch.setattr("torchrisk.cli.commands.time.strftime", lambda *_: "in-one-second")
    for board in ("runs", Path("runs").absolute()):  # a folder with a suffix is named in full
        status, out, err = command("learn", "cournot", "--episodes", 300)
        assert (status, err) == (0, "")
        for words in ("worst 40 %", "VaR", "gap", "±", f"tensorboard --logdir {board}"):
            assert words in out
    assert len(list(Path("runs").glob("*/convergence.png"))) == 2


def test_json_is_alone_on_standard_output(command, files):
    status, out, err = command(
        "solve", "mine.py:game", "--data", "d.csv", "--set", "alpha=0.2", "--json"
    )
    assert status == 0
    assert json.loads(out)["actions"] == {"me": pytest.approx(3.5, abs=1e-4)}
    assert "3 rows, 2 columns (A, B)" in err


def test_data_go_past_an_argument_whose_default_is_an_array(command, files):
    source = GAME.replace("(table, alpha=1.0)", "(unused=np.ones(2), table=None, alpha=1.0)")
    Path("mine.py").write_text(f"import numpy as np{source}")
    found = json.loads(command("solve", "mine.py", "--data", "d.csv", "--json")[1])
    assert found["actions"]["me"] == pytest.approx(3, abs=1e-3)


def test_weights_are_printed_by_ticker(command, files):
    status, out, _ = command(
        "learn", "portfolio", "--data", "d.csv", "--prices", "--episodes", 20, "--no-gap"
    )
    assert status == 0
    assert [line.split()[0] for line in out.splitlines() if line[:2] in ("A ", "B ")] == ["A", "B"]


@pytest.mark.slow
def test_resume_builds_the_game_again_and_notices_changes(command, files):
    learn = ["learn", "mine.py", "--data", "d.csv", "--solve", "--json", "--episodes"]
    whole = json.loads(command(*learn, 40)[1])
    command(*learn, 15, "--logdir", "part")
    Path("mine.py").write_text(GAME + "# a comment changes nothing\n")
    resumed = json.loads(command("resume", "part", "--episodes", 40, "--json")[1])
    assert resumed | {"logdir": ""} == whole | {"logdir": ""}
    for name, old, new in [("mine.py", "** 2", "** 4"), ("d.csv", ",6,", ",7,")]:
        before = Path(name).read_text()
        Path(name).write_text(before.replace(old, new))
        status, _, err = command("resume", "part")
        assert status == 2
        assert f"{name} has changed" in err
        Path(name).write_text(before)


@pytest.mark.parametrize(
    ("line", "words"),
    [
        ("learn nothing", "one of capacity, charging, cournot"),
        ("learn missing.py", "no game file"),
        ("learn cournot --set speed=1", "no argument 'speed'"),
        ("learn cournot --set alphas=95,0.5", "agent 'firm1'"),
        ("learn cournot --learner x", "choose from"),
        ("learn cournot --option delta=1", "no setting"),
        ("learn cournot --episodes 0", "episodes"),
        ("learn cournot --nonsense", "unrecognized"),
        ("learn cournot --prices", "needs --data"),
        ("learn cournot --data d.csv", "no argument for scenarios"),
        ("learn river_basin --learner zeroth-order", "use FirstOrder or solve"),
        ("solve mine.py", "needs table"),
        ("solve mine.py --data d.csv --set alpha=5", "mine.py:10"),
        ("solve portfolio --data none.csv", "cannot read"),
        ("solve portfolio --data d.csv --columns a,z", "no column is named 'z'"),
        ("resume .", "not a run"),
    ],
)
def test_bad_input(command, files, line, words):
    status, out, err = command(*line.split())
    assert (status, out) == (2, "")
    assert words in err
    assert not Path("runs").exists()


def test_a_fault_in_the_users_code_keeps_its_traceback(command, files):
    with pytest.raises(ZeroDivisionError):
        command("solve", "mine.py:broken")


@pytest.mark.slow
def test_the_other_commands(command):
    assert "kelly" in command("games")[1]
    assert json.loads(command("check", "cournot", "--points", 2, "--json")[1])["passed"]
    assert command("solve", "river_basin", "--set", "limits=-1")[0] == 1
    assert (
        "held-out gap"
        in command("solve", "kelly", "--samples", 64, "--bootstrap", 2, "--holdout", 0.2)[1]
    )
    assert (
        "Least final error: lr=0.1"
        in command("sweep", "cournot", "--grid", "lr=1e-5,0.1", "--episodes", 30)[1]
    )
    rows = json.loads(command("sweep", "cournot", "--grid", "alphas=0.4,0.8;1,1", "--json")[1])[
        "rows"
    ]
    assert [row["action/firm1"] for row in rows] == pytest.approx([4 / 15, 1.3 / 3], abs=1e-4)


@pytest.mark.slow
def test_reproduce(command):
    status, out, _ = command("reproduce", "--quick", "--logdir", "paper")
    result = json.loads(Path("paper/summary.json").read_text())
    errors = [method["time_averaged"] for method in result["methods"].values()]
    assert (status, errors) == (0, sorted(errors))
    assert "Algorithm 1" in out
    assert min(row["coverage"] for row in result["var_bound"]) >= 0.95
    assert all(
        "error/distance" in scalars(f"paper/{name}") for name in ("unbiased", "zeroth-order")
    )
    assert len(Path("paper/distance.csv").read_text().splitlines()) == 301


@pytest.mark.slow
def test_the_loop_by_hand(tmp_path):
    runpy.run_path(ROOT / "scripts/train_by_hand.py")["train"](300, 0.1, str(tmp_path))
    ends = [scalars(tmp_path)[f"action/{name}"][-1][1] for name in ("cautious", "bold")]
    assert ends == pytest.approx(COURNOT, abs=0.05)


def test_help_needs_no_torch():
    line = [sys.executable, "-X", "importtime", "-m", "torchrisk", "learn", "--help"]
    done = subprocess.run(line, capture_output=True, text=True, check=True)
    assert "--episodes" in done.stdout
    assert not {"torch", "numpy"} & {row.split("|")[-1].strip() for row in done.stderr.splitlines()}
