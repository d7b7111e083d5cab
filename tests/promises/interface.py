"""The public interface as plain data. At a release, run this file and commit what it prints."""

import inspect
import json

import torchrisk as tr
from torchrisk.cli.parser import build_parser
from torchrisk.learning.me import Me


def _parameters(function):
    found = inspect.signature(function).parameters.values()
    return [
        f"{p.kind.name.lower()} {p.name}" + ("" if p.default is p.empty else f"={p.default!r}")
        for p in found
        if not p.name.startswith("_")
    ]


def _class(name, kind):
    ours = [base for base in kind.__mro__ if base.__module__.startswith("torchrisk")]
    found = {name: [] if issubclass(kind, Exception) else _parameters(kind)}
    for base in ours:
        for member in [*vars(base), *getattr(base, "__dataclass_fields__", ())]:
            special = member in ("__len__", "__iter__", "__getitem__", "__contains__")
            if special or not member.startswith("_"):
                value = getattr(kind, member, None)
                found[f"{name}.{member}"] = _parameters(value) if inspect.isfunction(value) else []
    return found


def names():
    """Each public name, with its parameters."""
    game = tr.games.cournot()
    report, sweep = tr.check(game, points=2, samples=8), tr.sweep(game, {"alpha": [1]}, samples=8)
    # Users meet these as results, and never make one.
    results = {"check()": report, "check().split": report.split, "sweep()": sweep}
    results["equilibria()"] = tr.equilibria(game, starts=1, samples=8)
    kinds = {name: type(result) for name, result in results.items()} | {"me": Me}
    found = {}
    for name, kind in kinds.items():
        found |= {key: value for key, value in _class(name, kind).items() if key != name}
    for prefix, module in {"": tr, "games.": tr.games, "theory.": tr.theory}.items():
        for name in module.__all__:
            value = getattr(module, name)
            if inspect.isclass(value):
                found |= _class(prefix + name, value)
            else:
                found[prefix + name] = _parameters(value) if callable(value) else []
    found["Others"] = []  # `forward` is given one; only the package can make one
    # A learner's methods are the package's own protocol.
    learners = (
        "Fixed.",
        "Optimistic.",
        "Minibatch.",
        "FirstOrder.",
        "UnbiasedFirstOrder.",
        "Streaming.",
        "ZerothOrderMomentum.",
    )
    settings = ("lr", "window", "samples", "delta", "beta", "optimizer")
    return {k: v for k, v in found.items() if not k.startswith(learners) or k.endswith(settings)}


def flags():
    """Each command's arguments, with how many values they take, their default and their choices."""
    (commands,) = (a.choices for a in build_parser()._actions if a.dest == "command")
    return {
        f"{command} {flag}": [f"takes {action.nargs}", f"default {action.default}"]
        + [f"choice {choice}" for choice in action.choices or ()]
        for command, parser in commands.items()
        for action in parser._actions
        for flag in action.option_strings or [action.dest]
    }


if __name__ == "__main__":
    lines = [f"{json.dumps(k)}: {json.dumps(v)}" for k, v in sorted((names() | flags()).items())]
    print("{\n" + ",\n".join(lines) + "\n}")
