"""The result of solving."""

from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np
from torch import Tensor

from torchrisk.display.frames import frame
from torchrisk.display.page import as_html, as_text
from torchrisk.display.scenarios import scenario_frame, scenario_table
from torchrisk.errors import MissingKey, TorchriskError
from torchrisk.model.game import Game, write_actions
from torchrisk.pickles import plain_data
from torchrisk.row_index import RowIndex
from torchrisk.solving.report.duals import dual
from torchrisk.solving.report.solution_data import SolutionData
from torchrisk.solving.report.summary import summary
from torchrisk.solving.settings import MOST_BY_SCENARIO

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_STORED_EARLIER = "an earlier release stored this solution without its scenarios; solve it again"


class _ByScenario(dict[str, Tensor]):
    """It says why a name is missing."""

    def __init__(self, solution: SolutionData, what: str) -> None:
        super().__init__((solution._scenarios or {}).get(what, {}))
        self._solution, self._what = solution, what

    def __reduce__(self) -> Any:
        return dict, (dict(self),)

    def __missing__(self, name: str) -> Tensor:
        agent = next((a for a in self._solution._described if a["name"] == name), None)
        if agent is None:
            raise MissingKey(f"the game has no agent {name!r}")
        if self._solution._scenarios is None:
            raise MissingKey(_STORED_EARLIER)
        if agent.get("is_market"):
            raise MissingKey(f"{name!r} is a Market, which has no {self._what}; see its actions")
        raise MissingKey(
            f"the {self._what} of {name!r} were left out, since its members times the scenarios "
            f"are more than {MOST_BY_SCENARIO:,}; divide it into several populations to keep them"
        )


@plain_data
@dataclass(repr=False)
class Solution(SolutionData):
    """What `solve` returns.

    - `actions[name]`, `[*action]`. An action with named parts is a dict of such tensors, and so is
      a module, by its parameters' names. A `Recourse` is `[rows, *shape]`.
    - `risk[name]` and `var[name]`: the agent's risk and VaR there.
      They are floats, except that `risk` holds tensors after `solve(differentiable=True)`.
    - `costs[name]` and `weights[name]`, `[rows]`: its cost in each scenario, and the risk-adjusted
      probabilities at which its actions are optimal.
    - `gap[name]`: a bound on what the agent could gain by changing its own action alone.
    - `scale[name]`: what its gap is compared with, which is about its objective at most.
      `converged` says that every `gap <= tol * scale`, and that all limits and equalities are met.
    - `certified`: it has converged, the gaps cover the whole of each domain, and no cost or limit
      was seen to jump, not to be convex, or to hide a term from autograd.
    - `multipliers`: the price of each shared constraint, flattened, or None without constraints.
    - `own_multipliers[name]`: those of the agent's `subject_to`, flattened; None if none has one.
    - `prices`: those of the equalities, flattened, or None without any. `dual` gives any of these
      three by its key.
    - `status`: "solved" (certified), "infeasible", "unbounded", "diverged", "not_convex",
      "stalled", "time_limit" or "interrupted". `message` says why, and what to try.
    - `iterations`: the number of Newton steps; None if an earlier release stored the solution.
    - `convexity[name]`: "proved" if the rules prove that the agent's cost and limits are convex,
      and otherwise "tested".
    - `ray[name]`: if it is unbounded, a direction along which the cost falls without end; if it
      diverged, the one in which the actions grew.
    - `intervals[name]`, `[2, *action]`: with `bootstrap`, the ends of a 95 % interval.
    - `holdout_risk[name]`, `holdout_gap[name]`: with `holdout`, the figures on unseen samples.
    - `logdir`: its folder, if it has one.

    A population's entries have one more dimension: `actions[name]` is `[size, *action]`, and
    `risk`, `var`, `gap` and `scale` are tensors `[size]`.

    `print` gives the verdict and a table by agent, and so does a notebook.
    """

    # What the solver leaves for a later `start` is in a slot, so that it is no part of `vars`.
    __slots__ = ("_history",)

    def __post_init__(self) -> None:
        self.status = self.status or self._nearest_status()
        self.convexity = vars(self).get("convexity") or dict.fromkeys(self.actions, "tested")

    def _nearest_status(self) -> str:
        """For a solution that was stored before there was one."""
        if self.certified:
            return "solved"
        signs = {"Infeasible:": "infeasible", "Stopped:": "interrupted", "no bound": "not_convex"}
        signs |= dict.fromkeys(["not convex", "non-convex"], "not_convex")
        return next((status for sign, status in signs.items() if sign in self.message), "stalled")

    def __getstate__(self) -> dict[str, Any]:
        """With the folder as text, which `weights_only=True` accepts."""
        return vars(self) | {"logdir": self.logdir and str(self.logdir)}

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(
            {"status": "", "iterations": None, "ray": None, "_costs": {}, "_labels": {}} | state
        )
        self.__post_init__()
        self.logdir = self.logdir and Path(self.logdir)

    @property
    def costs(self) -> dict[str, Tensor]:
        """By name, `[rows]`: each agent's cost in each scenario of the sample."""
        return _ByScenario(self, "costs")

    @property
    def weights(self) -> dict[str, Tensor]:
        """By name, `[rows]`: the equilibrium's risk-adjusted probabilities.

        They are the solver's duals, and so price every position that an agent is free to change.
        Where scenarios tie at the VaR, as hedging makes them, `risk.weights(costs)` does not.
        """
        return _ByScenario(self, "weights")

    def dual(self, key: Any, agent: str | None = None) -> Any:
        """The multipliers of the limit or equality with this key, in its own shape.

        `agent` names the owner of an own limit. A key that holds several limits gives a dict.
        """
        return dual(self, key, agent)

    def _scenario_table(self) -> tuple[list[RowIndex], list[str], np.ndarray]:
        if self._scenarios is None:
            raise TorchriskError(_STORED_EARLIER)
        return scenario_table(self._described, self.actions, self._scenarios)

    def copy_to(self, game: Game, trial: int = 0) -> None:
        """Write the actions into the game's agents, and so into the user's modules.

        A `Recourse` keeps its start.
        """
        if trial != 0:
            raise TorchriskError(f"a solution has one answer, so trial must be 0, got {trial!r}")
        write_actions(game, self.actions)

    def to_frame(self, by: str = "agent") -> Any:
        """The actions as a pandas DataFrame: a row for each agent, a column for each entry.

        Of a `Recourse` it has the mean. With a population, the index has the member too.

        `by="scenario"` gives a row for each scenario, with the index of your table: its
        probability, each agent's cost and weight, and each `Recourse`, prices included.
        """
        if by == "scenario":
            return scenario_frame(*self._scenario_table())
        if by != "agent":
            raise TorchriskError(f'by must be "agent" or "scenario", got {by!r}')
        return frame(*self._in_summary(means=True)[:2])

    def plot(self) -> "Figure":
        """The actions, and the first eight agents' cost distributions with their VaR and risk."""
        from torchrisk.solving.report.picture import picture

        return picture(self._described, self)

    def __str__(self) -> str:
        return as_text(summary(self._described, self))

    def _repr_html_(self) -> str:
        return as_html(summary(self._described, self))

    def __repr__(self) -> str:
        return f"Solution(agents={len(self.actions)}, message={self.message!r})"
