"""The curves of several runs, drawn together."""

from collections.abc import Callable, Mapping, Sequence
from functools import partial
from typing import Any

import torch
from torch import Tensor

from torchrisk.display.figures import LINES, Panels, band, heading, log_scale, zoom
from torchrisk.display.labels import entry_tags, for_plot, layout_for, network_weights, spread
from torchrisk.learning.picture import METRICS, episode_scale
from torchrisk.learning.registry import samples_of
from torchrisk.learning.run import Run

#: By label, runs that differ in their seed alone. Their trials are pooled.
Families = Mapping[str, Sequence[Run]]

_LEAST_DISTANCE = 1e-6  # of the largest, in a ratio: an answer on a bound can be exact
_STANDARD_ERRORS = 2  # on each side of the mean of the paired ratios


def _pooled(runs: Sequence[Run], curve: Callable[[Run], Tensor]) -> Tensor:
    """`[trials, points]`; of a population, the mean over its members."""
    values = torch.cat([curve(run) for run in runs])
    return values.reshape(*values.shape[:2], -1).mean(-1)


def _curve(tag: str) -> Callable[[Run], Tensor]:
    return lambda run: run.curves[tag]


_distance = _curve("error/distance")


def _samples(run: Run) -> int:
    return max(samples_of(run.settings, name) for name in run.actions)


def _bands(
    axes: Any,
    families: Families,
    title: str,
    curve: Callable[[Run], Tensor],
    steps: Callable[[Run], Tensor] = lambda run: run.steps,
    positive: bool = False,
) -> None:
    for label, runs in families.items():
        band(axes, steps(runs[0]), _pooled(runs, curve), label, positive)
        axes.set(xscale=episode_scale(runs[0]))
    axes.set(title=title, xlabel="episode")
    if positive:
        log_scale(axes)
    else:
        zoom(axes)


def distances(axes: Any, families: Families, by_samples: bool = False) -> None:
    """From the equilibrium, by the episode or by the samples that an agent has used."""

    def steps(run: Run) -> Tensor:
        return run.steps * (_samples(run) if by_samples else 1)

    _bands(axes, families, "Distance from the equilibrium", _distance, steps, positive=True)
    axes.set_xlabel("samples used" if by_samples else "episode")


def _paired_ratios(axes: Any, families: Families) -> None:
    """Trials of one seed and number see the same samples, so their luck cancels in a ratio."""
    (first, base), *_ = families.items()
    largest = max(float(_pooled(runs, _distance).max()) for runs in families.values())
    least = _LEAST_DISTANCE * (largest or 1)
    divisor = _pooled(base, _distance).clamp_min(least)
    for label, runs in families.items():
        logs = (_pooled(runs, _distance).clamp_min(least) / divisor).log().cpu()
        mean, error = logs.mean(0), _STANDARD_ERRORS * spread(logs) / len(logs) ** 0.5
        (line,) = axes.plot(base[0].steps, mean.exp(), linewidth=1.4, label=for_plot(label))
        ends = (mean - error).exp(), (mean + error).exp()
        axes.fill_between(base[0].steps, *ends, color=line.get_color(), alpha=0.18, linewidth=0)
    title = f"Distance over that of {for_plot(first[:28])},\ntrial by trial (± 2 standard errors)"
    axes.set(title=title, xlabel="episode", xscale=episode_scale(base[0]))
    axes.set_yscale("log", base=2)
    axes.yaxis.set_major_formatter("{x:g}")


def _can_be_paired(families: Families) -> bool:
    trials = [[(run.settings["seed"], run._trials) for run in runs] for runs in families.values()]
    steps = [runs[0].steps for runs in families.values()]
    is_alike = all(some == trials[0] for some in trials)
    return len(families) > 1 and is_alike and all(torch.equal(s, steps[0]) for s in steps)


def _movement(axes: Any, families: Families) -> None:
    def steps(run: Run) -> Tensor:
        return run._movement_curve()[0]

    def curve(run: Run) -> Tensor:
        return run._movement_curve()[1]

    _bands(axes, families, "Recent range of the actions / whole range", curve, steps, positive=True)


def _first_agent(families: Families, first: Run) -> Panels:
    """Its first entry that is no weight of a network, and its risk."""
    agent, runs = first._described[0], [run for some in families.values() for run in some]
    name, panels = agent["name"], dict[str, Any]()
    if not all(run._described[0]["name"] == name for run in runs):
        return panels

    def action(run: Run) -> Tensor:
        path = layout_for(run._described[:1]).joined(run.trajectory)
        return path.unflatten(-1, (run._described[0].get("members", 1), -1))[..., 0]

    if not next(iter(network_weights(agent))):
        title = f"Action {for_plot(entry_tags(agent)[0])}"
        panels["action"] = partial(_bands, families=families, title=title, curve=action)
    title = f"Estimated risk of {for_plot(name)}"
    panels["risk"] = partial(_bands, families=families, title=title, curve=_curve(f"cvar/{name}"))
    return panels


def curve_panels(families: Families, briefly: bool) -> tuple[Panels, str]:
    """The panels, and a caption. `briefly`, they show only the convergence and the metrics."""
    count, has_errors = len(families), all(some[0].equilibrium for some in families.values())
    if has_errors and count > LINES:
        last = {label: _pooled(runs, _distance)[:, -1].mean() for label, runs in families.items()}
        families = {label: families[label] for label in sorted(last, key=lambda k: float(last[k]))}
    families = dict(list(families.items())[:LINES])
    firsts, panels = [runs[0] for runs in families.values()], dict[str, Any]()
    if has_errors:
        panels["distance"] = partial(distances, families=families)
        if not briefly and len(set(map(_samples, firsts))) > 1:
            panels["by samples"] = partial(distances, families=families, by_samples=True)
        if not briefly and _can_be_paired(families):
            panels["ratio"] = partial(_paired_ratios, families=families)
    elif all(run._movement for run in firsts):
        panels["movement"] = partial(_movement, families=families)
    for tag in (firsts[0]._metrics or [])[:METRICS]:
        panels[f"metrics/{tag}"] = partial(
            _bands, families=families, title=for_plot(tag), curve=_curve(tag)
        )
    if not briefly:
        panels |= _first_agent(families, firsts[0])
    trials = sum(run._trials for run in next(iter(families.values())))
    caption = ""
    if trials > 1:
        caption = f"Curves are means of {trials:,} trials, with bands of one standard deviation"
    return panels, heading(caption, len(families), count, "best" if has_errors else "first")
