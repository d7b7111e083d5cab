"""The command's arguments. Nothing here imports torch, so `--help` answers at once."""

import argparse
import json
import os
import re
from contextlib import suppress
from typing import Any

from torchrisk.version import __version__

#: The default trials of `learn` and `sweep`, and the default episodes of a sweep that learns.
TRIALS, SWEEP_EPISODES = 5, 1000
_PAIRS: dict[str, Any] = {"action": "append", "default": [], "metavar": "KEY=VALUE"}
_WORDS = {"true": True, "false": False, "none": None}
#: The reader's options, and their help.
READER = {
    "columns": "the columns to use, as A,B,C",
    "probabilities": "the column of probabilities",
    "date": "the column of dates",
    "series": "in a long table, the column that names each row's series",
    "date_format": "how dates are spelled, such as %%d/%%m/%%Y",
    "order": "oldest or newest: which row comes first, whatever the dates say",
    "missing": "drop: leave out rows with a hole or a price of zero; keep: -999 is a value",
    "decimal": "the decimal mark, . or ,",
    "delimiter": "what separates cells",
    "header": "the header's row, from 1; 0 for none",
    "encoding": "the file's encoding, such as cp1250",
    "sheet": "the workbook's sheet",
}


def flag_of(keyword: str) -> str:
    return f"--{keyword.replace('_', '-')}"


def with_flags(text: str) -> str:
    """A message with flags in place of the reader's keywords."""
    keyword = rf"(?<=[ (])({'|'.join(READER)})=(?=[\".'\d])"
    return re.sub(keyword, lambda match: f"{flag_of(match[1])} ", text)


def is_first_rank() -> bool:
    """Under `torchrun`, only that one reports."""
    return os.environ.get("RANK", "0") == "0" or "MASTER_ADDR" not in os.environ


def value_of(text: str) -> Any:
    """A number, true, false, none, JSON, a list with commas, or else the text itself."""
    text = text.strip()
    for convert in (int, float, json.loads):
        with suppress(ValueError):
            return convert(text)
    is_a_call = re.fullmatch(r"\w+(, *\w+)?\(.*\)", text)  # such as "Adam(lr=0.1, eps=0)"
    if "," in text and not is_a_call:
        return [value_of(part) for part in text.strip("()[]").split(",") if part.strip()]
    return _WORDS.get(text.lower(), text)


def _pair(text: str) -> tuple[str, str]:
    key, equals, value = text.partition("=")
    if not key or not equals:
        raise argparse.ArgumentTypeError(f"expected KEY=VALUE, got {text!r}")
    return key.strip(), value


def _setting(text: str) -> tuple[str, Any]:
    key, value = _pair(text)
    return key, value_of(value)


def _axis(text: str) -> tuple[str, list[Any]]:
    key, values = _pair(text)
    return key, [value_of(v) for v in values.split(";" if ";" in values else ",") if v.strip()]


def _game(parser: argparse.ArgumentParser, flag: str = "game") -> None:
    parser.add_argument(flag, metavar="GAME", help="a catalogue name, FILE.py or FILE.py:FUNCTION")
    add = parser.add_argument_group("the game's arguments and data").add_argument
    add(
        "--set",
        type=_setting,
        **_PAIRS,
        help="an argument; alphas=0.05,0.2 is the worst 5 and 20 %%",
    )
    add("--data", metavar="FILE", help="its scenarios: CSV, TSV, xlsx, Parquet or npy")
    add("--prices", action="store_true", help="the file holds prices; use their returns")
    add("--percent", action="store_true", help="its values are in percent; divide them by 100")
    for name, text in READER.items():
        add(flag_of(name), type=int if name == "header" else str, help=text)


def _computing(add: Any) -> None:
    add("--seed", type=int, default=0)
    add("--dtype", choices=["float64", "float32"], help="default: float64")
    add("--device", help="such as cpu or cuda; default: the game's")
    add("--no-batching", dest="batched", action="store_false", help="call each agent's own forward")


def _learning(add: Any, episodes: int | None) -> None:
    add(
        "--learner",
        help="first-order (default), optimistic, streaming, minibatch, unbiased, two-point, "
        "zeroth-order, or your own as my_file.py:Mine",
    )
    add("--lr", type=float, help="a constant step (in minibatch, Adam's); default: it adapts")
    add("--option", type=_setting, **_PAIRS, help="a learner's setting, such as window=200")
    add("--episodes", type=int, default=episodes, help=f"default: {episodes or SWEEP_EPISODES}")
    add("--trials", type=int, help=f"independent repeats; default: {TRIALS}")
    add("--sampling", choices=["iid", "sobol"], help="default: iid")
    add("--delay", type=int, help="agents see their rivals so many episodes late; default: 0")
    add("--awake", type=float, help="the probability that an agent takes a step; default: 1")


def _sample(add: Any) -> None:
    add("--samples", type=int, help="points drawn from a distribution; default: up to 16384")
    add("--episode", type=int, metavar="T", help="for noise that is a Process: take it as then")


def build_parser() -> argparse.ArgumentParser:
    top = argparse.ArgumentParser(
        prog="torchrisk",
        description="Find what competing, risk-averse agents will do.",
        epilog="alpha is the tail's mass: 0.05 is the worst 5 % of costs, and 1 is the mean.",
    )
    top.add_argument("--version", action="version", version=f"torchrisk {__version__}")
    commands = top.add_subparsers(dest="command", required=True, metavar="COMMAND")

    def command(name: str, text: str, game: str | None = "game") -> Any:
        parser = commands.add_parser(name, help=text, description=text, allow_abbrev=False)
        parser.add_argument("--json", action="store_true", help="print one JSON object")
        if game:
            _game(parser, game)
        if name in ("learn", "sweep", "reproduce"):
            parser.add_argument("--logdir", help="the folder to write; default: a new one in runs/")
        if name in ("learn", "resume"):
            text = "episodes between checkpoints; default: one every 10 seconds"
            parser.add_argument("--checkpoint-every", type=int, metavar="N", help=text)
        return parser.add_argument

    add = command("learn", "let the agents learn online, and log to TensorBoard")
    _learning(add, 2000)
    add("--solve", action="store_true", help="solve first, and log the distance from that answer")
    add("--no-gap", dest="gap", action="store_false", help="skip the final Nash gap")
    _computing(add)

    add = command("solve", "find the equilibrium to high accuracy, with a certificate")
    add("--tol", type=float, help="the largest relative gap; default: 1e-6, or 1e-4 in float32")
    _sample(add)
    add("--time-limit", type=float, metavar="SECONDS", help="after which the best point is given")
    add("--bootstrap", type=int, default=0, metavar="B", help="resamples for intervals on actions")
    add("--holdout", type=float, metavar="SHARE", help="a share of the scenarios to test on")
    text = "look for several equilibria from so many starts (16), and show how they differ"
    add("--all", type=int, nargs="?", const=16, metavar="STARTS", help=text)
    add("--verbose", action="store_true", help="log what was read, each step, and the times")
    add("--logdir", help="a folder for the solution, its picture and TensorBoard; default: none")
    _computing(add)

    add = command("check", "examine whether the paper's guarantees apply")
    add("--points", type=int, default=16, help="joint actions to examine")
    _sample(add)
    add("--seed", type=int, default=0)

    add = command("sweep", "solve at each point of a grid; or learn, given a learner's options")
    text = (
        "a game's argument, a learner's setting, learner, seed, delay, awake, episode, alpha, "
        "theta or alpha.NAME; put ; between lists"
    )
    add("--grid", type=_axis, action="append", required=True, metavar="KEY=V1,V2", help=text)
    _learning(add, None)
    add("--tol", type=float, help="as for solve")
    add("--time-limit", type=float, metavar="SECONDS", help="as for solve, at each point")
    _sample(add)
    _computing(add)

    add = command("resume", "finish or extend a stored run", "--game")
    add("run", metavar="RUN", help="the run's folder")
    add("--episodes", type=int, help="extend it to this many in all")

    add = command("reproduce", "redo the paper's experiment", None)
    add("--quick", action="store_true", help="a small version that takes seconds")

    command("games", "list the catalogue", None)
    return top
