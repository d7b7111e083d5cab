"""The result of learning."""

from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import torch
from torch import Tensor

from torchrisk.display.frames import frame
from torchrisk.display.labels import Descriptions, layout_for
from torchrisk.display.page import as_html, as_text
from torchrisk.display.rules import with_outputs
from torchrisk.errors import TorchriskError, whole_number
from torchrisk.learning.decisions import curve_points, movement
from torchrisk.learning.run_data import RunData
from torchrisk.learning.settling import verdict
from torchrisk.learning.summary import summary
from torchrisk.model.game import Game, write_actions
from torchrisk.pickles import plain_data

if TYPE_CHECKING:
    from matplotlib.figure import Figure

#: Recorded values by kind, each `[trials, points, ...]`.
Trace = dict[str, Tensor]
AGENT_CURVES = ("var", "cvar", "grad_norm")
ERROR_CURVES = ("distance", "time_averaged")
LIMIT_CURVES = ("multiplier", "price", "violation/constraint", "violation/equality")
OWN_CURVES = ("own_multiplier", "violation/own")


@plain_data
@dataclass(repr=False)
class Run(RunData):
    """What `learn` returns.

    - `actions[name]`, `[trials, *action]`: the learner's final answer. An action with named parts
      is a dict of such tensors, and so is a module, by its parameters' names.
    - `steps`, `[points]`: the recorded episodes; all of them, unless the run is long.
    - `trajectory[name]`, `[trials, points, *action]`: the answer after each of those episodes.
    - `start[name]`, `[*action]`: the action before the first.
    - `curves[tag]`, `[trials, points]`, under the TensorBoard tags: `var/<name>`, `cvar/<name>`,
      `grad_norm/<name>`, and with an `equilibrium`, `error/distance` and `error/time_averaged`.
      Shared limits add `multiplier/<k>`, `price/<k>`, `violation/constraint/<k>` and
      `violation/equality/<k>`, by their place among the flattened values. Own limits add
      `own_multiplier/<name>/<k>` and `violation/own/<name>/<k>`. Each of the `metrics` has its tag.
    - `equilibrium[name]`: the reference for the errors, or None. If it moves, that at the end.
    - `multipliers`, `prices`, `[trials, m]`: those of shared constraints and equalities, or None.
    - `own_multipliers[name]`, `[trials, m]`: those of the agent's `subject_to`, or None.
    - `settled`: whether every trial has stopped moving, beyond what noise explains. `message` names
      the trials that have not, and what to try.
    - `gap[name]`: the Nash gap at the mean of the trials' answers, if it was asked for. In a game
      with a network it is a lower bound: what a trained best response gains on fresh samples.
    - `settings`: the arguments, as plain data. `logdir`: the run's folder, if it has one.

    A population's members are one more dimension, which comes before the action's or the limits',
    and last in its curves. Its `gap` is a tensor `[size]`.

    `print` gives the verdict and a table by agent, and so does a notebook.
    """

    def copy_to(self, game: Game, trial: int = 0) -> None:
        """Write one trial's actions into the game's agents, and so into the user's modules."""
        if whole_number("trial", trial, 0) >= self._trials:
            raise TorchriskError(f"trial must be below {self._trials}, the run's number of trials")
        write_actions(game, self._over_trials(lambda x: x[trial]))

    def to_frame(self) -> Any:
        """The actions as a pandas DataFrame: a row for each agent and trial, a column an entry."""
        return frame(self._described, self.actions, self._trials)

    def plot(self) -> "Figure":
        """Whether it converges; the actions and any rules; the risks, the error and any prices."""
        from torchrisk.learning.picture import picture

        return picture(self._described, self)

    def __str__(self) -> str:
        return as_text(summary(self._described, self))

    def _repr_html_(self) -> str:
        return as_html(summary(self._described, self))

    def __repr__(self) -> str:
        episodes = int(self.steps[-1]) if len(self.steps) else 0
        return f"Run(agents={len(self.actions)}, trials={self._trials}, episodes={episodes})"


def make_run(agents: Descriptions, record: dict[str, Any], settings: dict[str, Any]) -> Run:
    """A run from the flat tensors that the loop keeps and a run's folder stores."""
    layout = layout_for(agents)
    trace, reference = record["trace"], record["equilibrium"]
    curves = {
        f"{kind}/{name}": curve
        for kind in AGENT_CURVES
        for name, curve in layout.split(trace[kind]).items()
    }
    for kind in (kind for kind in LIMIT_CURVES if kind in trace):
        curves |= {f"{kind}/{k}": curve for k, curve in enumerate(trace[kind].unbind(-1))}
    last = {kind: trace[kind][:, -1].clone() for kind in ("multiplier", "price") if kind in trace}
    own, labels = None, dict(zip(layout.names, record.get("own_limits", ()), strict=False))
    if labels:
        for kind in OWN_CURVES:
            for name, values in layout.split_limits(trace[kind], record["own_limits"]).items():
                curves |= {f"{kind}/{name}/{k}": v for k, v in enumerate(values.unbind(-1))}
        own = layout.split_limits(trace["own_multiplier"][:, -1].clone(), record["own_limits"])
    curves |= {tag: trace["metric"][..., k] for k, tag in enumerate(record.get("metrics", ()))}
    settled, message = verdict(record, layout, settings["learner"])
    counts = curve_points(len(record["steps"]))
    moving = {"counts": counts, "values": movement(record, layout, counts)} if counts else None
    return Run(
        actions=layout.unpack(trace["action"][:, -1].clone()),
        steps=torch.as_tensor(record["steps"], device="cpu"),
        trajectory=layout.unpack(trace["action"]),
        start=layout.unpack(record["start"]),
        curves=curves | {f"error/{kind}": trace[kind] for kind in ERROR_CURVES if kind in trace},
        equilibrium=None if reference is None else layout.unpack(reference),
        gap=record.get("gap"),
        settings=settings,
        multipliers=last.get("multiplier"),
        prices=last.get("price"),
        settled=settled,
        message=message,
        _agents=agents,
        own_multipliers=own,
        _own_labels=labels or None,
        _movement=moving,
        _rules=with_outputs(record["rules"], trace["output"][:, -1]) if "rules" in record else None,
        _metrics=record.get("metrics"),
        _noise_drifts=record.get("noise_drifts", False),
        _equilibria=layout.unpack(trace["equilibrium"][0]) if "equilibrium" in trace else None,
    )
