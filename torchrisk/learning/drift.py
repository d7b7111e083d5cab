"""Whether the rows of a `Replay` change with time, so that no action can be right for good."""

from torchrisk.model.game import Game
from torchrisk.model.population import template
from torchrisk.noise.scenarios import Replay

_STRETCHES = 16  # they show any cycle that is longer than about an eighth of the rows
_FALSE_ALARM = 1e-4  # over all entries of one Replay


def has_drifting_noise(game: Game, rows: int) -> bool:
    """By an analysis of variance between stretches of the later half of its first `rows`."""
    length = rows // 2 // _STRETCHES
    for noise in {id(v): v for v in (template(entry).noise for entry in game.values())}.values():
        if isinstance(noise, Replay) and length > 1:
            from scipy.special import fdtrc

            later = noise.values[rows - length * _STRETCHES : rows].detach().cpu().double()
            later = later.reshape(_STRETCHES, length, -1)
            ratio = length * later.mean(1).var(0) / later.var(1).mean(0)
            levels = fdtrc(_STRETCHES - 1, _STRETCHES * (length - 1), ratio.numpy())
            if (levels < _FALSE_ALARM / len(levels)).any():
                return True
    return False
