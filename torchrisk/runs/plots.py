"""The picture of the paper's experiment, as PNG bytes."""

from collections.abc import Mapping

from torchrisk.display import figures
from torchrisk.display.figures import band, legend, png
from torchrisk.learning.run import Run


def comparison(runs: Mapping[str, Run], limit: float) -> bytes:
    """Learners' distances by episode and by samples, and the distance `limit / sqrt(samples)`."""
    figure, panels = figures.panels(2, sharey=True)
    for axes, by_samples in zip(panels, (False, True), strict=True):
        lines, most = [], 1
        for label, run in runs.items():
            x = run.steps * (run.settings["options"]["samples"] if by_samples else 1)
            lines.append(band(axes, x, run.curves["error/distance"], label, True))
            most = max(most, int(x[-1]))
        label = "statistical limit" + ("" if by_samples else ", one sample an episode")
        lines += axes.plot([1, most], [limit, limit / most**0.5], "k--", lw=1, label=label)
        axes.set(xscale="log", yscale="log", xlabel="samples used" if by_samples else "episode")
        legend(axes, lines)
    panels[0].set_ylabel("distance from the equilibrium")
    return png(figure)
