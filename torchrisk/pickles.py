"""The paths by which saved objects name our classes.

A saved object names the module that defined its class. When such a module moves, `MOVED` keeps its
old path importable. Version 0.2.0 saved every public class as `torchrisk.<Name>`.
"""

import sys
from importlib import import_module
from importlib.machinery import ModuleSpec
from types import ModuleType
from typing import Any, TypeVar

T = TypeVar("T", bound=type)

#: Classes that 0.2.0 saved as `torchrisk.<Name>`, and that are left out of `__all__`.
RESULTS = {
    "Finding": "torchrisk.theory.report",
    "Report": "torchrisk.theory.report",
    "Sweep": "torchrisk.runs.sweep",
}

#: Each earlier module that a saved file or an installed command can name, and its successor.
MOVED = {
    "front.catalogue.cournot": "games.cournot",
    "front.catalogue.kelly": "games.kelly",
    "front.catalogue.line": "games.line_of_equilibria",
    "front.catalogue.portfolio": "games.portfolio",
    "front.catalogue.river_basin": "games.river_basin",
    "front.catalogue.wind": "games.wind",
    "front.cli.main": "cli.main",
    "front.sweep": "runs.sweep",
    "methods.learners.first_order": "learning.first_order",
    "methods.learners.streaming": "learning.streaming",
    "methods.learners.unbiased": "learning.unbiased",
    "methods.learners.zeroth_order": "learning.zeroth_order",
    "methods.live": "learning.live",
    "methods.report": "theory.report",
    "methods.run": "learning.run",
    "methods.solver.solution": "solving.report.solution",
    "model.layout": "domains.layout",
    "parts.domains.ball": "domains.ball",
    "parts.domains.base": "domains.base",
    "parts.domains.box": "domains.box",
    "parts.domains.sums": "domains.sums",
    "parts.errors": "errors",
    "parts.noise": "noise.scenarios",
    "parts.optimizer": "optim",
    "parts.risk": "risk.measures",
}


def plain_data(kind: T) -> T:
    """Let `weights_only=True` build a class that only holds results, under its earlier paths.

    PyTorch allows a class by its path, so a user who allows this one has not allowed its old one.
    """
    from torch.serialization import add_safe_globals

    home = kind.__module__.removeprefix("torchrisk.")
    paths = [f"torchrisk.{old}.{kind.__name__}" for old, new in MOVED.items() if new == home]
    add_safe_globals([(kind, path) for path in [*paths, f"torchrisk.{kind.__name__}"]])
    return kind


class _OldPaths:
    """The import system's finder and loader for `MOVED`, and for the packages above those."""

    def find_spec(self, name: str, path: Any = None, target: Any = None) -> ModuleSpec | None:
        known = any(f"torchrisk.{old}.".startswith(f"{name}.") for old in MOVED)
        return ModuleSpec(name, self, is_package=True) if known else None  # type: ignore[arg-type]

    def create_module(self, spec: ModuleSpec) -> None:
        return None

    def exec_module(self, module: ModuleType) -> None:
        if new := MOVED.get(module.__name__.removeprefix("torchrisk.")):
            names = vars(import_module(f"torchrisk.{new}"))
            vars(module).update({k: v for k, v in names.items() if not k.startswith("__")})


sys.meta_path.append(_OldPaths())
