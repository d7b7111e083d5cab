"""Nash equilibria of risk-averse games in PyTorch.

Names are imported on first use, so that `torchrisk --help` answers without loading torch.
"""

from typing import TYPE_CHECKING as _TYPE_CHECKING

from torchrisk.version import __version__

if _TYPE_CHECKING:
    from torchrisk import games, theory
    from torchrisk.front.learn import learn, resume
    from torchrisk.front.sweep import sweep
    from torchrisk.methods.check import check
    from torchrisk.methods.learners.first_order import FirstOrder
    from torchrisk.methods.learners.streaming import Streaming
    from torchrisk.methods.learners.unbiased import UnbiasedFirstOrder
    from torchrisk.methods.learners.zeroth_order import ZerothOrderMomentum
    from torchrisk.methods.live import Live
    from torchrisk.methods.run import Run
    from torchrisk.methods.solver.gap import nash_gap
    from torchrisk.methods.solver.solution import Solution
    from torchrisk.methods.solver.solve import solve
    from torchrisk.model.agent import Agent
    from torchrisk.model.game import Game
    from torchrisk.model.loss import TailLoss
    from torchrisk.model.others import Others
    from torchrisk.parts.domains.ball import Ball
    from torchrisk.parts.domains.base import Domain
    from torchrisk.parts.domains.box import Box
    from torchrisk.parts.domains.sums import Budget, Simplex
    from torchrisk.parts.errors import TorchriskError
    from torchrisk.parts.noise import Replay, Scenarios
    from torchrisk.parts.optimizer import ProjectedSGD
    from torchrisk.parts.risk import CVaR, MeanCVaR, RiskMeasure, cvar, value_at_risk
    from torchrisk.records.folder import load_run
    from torchrisk.records.scenarios.read import read_scenarios

_HOMES = {
    "Agent": "model.agent",
    "Game": "model.game",
    "Others": "model.others",
    "TailLoss": "model.loss",
    "Ball": "parts.domains.ball",
    "Box": "parts.domains.box",
    "Budget": "parts.domains.sums",
    "Simplex": "parts.domains.sums",
    "Domain": "parts.domains.base",
    "CVaR": "parts.risk",
    "MeanCVaR": "parts.risk",
    "RiskMeasure": "parts.risk",
    "cvar": "parts.risk",
    "value_at_risk": "parts.risk",
    "Replay": "parts.noise",
    "Scenarios": "parts.noise",
    "ProjectedSGD": "parts.optimizer",
    "TorchriskError": "parts.errors",
    "FirstOrder": "methods.learners.first_order",
    "UnbiasedFirstOrder": "methods.learners.unbiased",
    "ZerothOrderMomentum": "methods.learners.zeroth_order",
    "Streaming": "methods.learners.streaming",
    "Live": "methods.live",
    "Run": "methods.run",
    "solve": "methods.solver.solve",
    "Solution": "methods.solver.solution",
    "nash_gap": "methods.solver.gap",
    "check": "methods.check",
    "learn": "front.learn",
    "resume": "front.learn",
    "sweep": "front.sweep",
    "load_run": "records.folder",
    "read_scenarios": "records.scenarios.read",
    "games": "games",
    "theory": "theory",
}

__all__ = [
    "Agent",
    "Ball",
    "Box",
    "Budget",
    "CVaR",
    "Domain",
    "FirstOrder",
    "Game",
    "Live",
    "MeanCVaR",
    "Others",
    "ProjectedSGD",
    "Replay",
    "RiskMeasure",
    "Run",
    "Scenarios",
    "Simplex",
    "Solution",
    "Streaming",
    "TailLoss",
    "TorchriskError",
    "UnbiasedFirstOrder",
    "ZerothOrderMomentum",
    "__version__",
    "check",
    "cvar",
    "games",
    "learn",
    "load_run",
    "nash_gap",
    "read_scenarios",
    "resume",
    "solve",
    "sweep",
    "theory",
    "value_at_risk",
]


def __getattr__(name: str) -> object:
    from importlib import import_module

    if name not in _HOMES:
        raise AttributeError(f"module 'torchrisk' has no attribute {name!r}")
    module = import_module(f"torchrisk.{_HOMES[name]}")
    globals()[name] = module if name in ("games", "theory") else getattr(module, name)
    return globals()[name]


def __dir__() -> list[str]:
    return list(__all__)
