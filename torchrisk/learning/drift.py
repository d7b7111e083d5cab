"""Whether the noise changes with time, so that no action can be right for good."""

import torch
from torch import Tensor

from torchrisk.engine import Drawn, Engine
from torchrisk.noise.scenarios import Replay
from torchrisk.tensors import late_shares

_STRETCHES = 16  # they show any cycle that is longer than about an eighth of the rows
_FALSE_ALARM = 1e-4  # over all entries of one Replay
_DRAWS, _EPISODES = 4, 8  # of a Process, that are compared


def has_drifting_noise(engine: Engine, samples: int, x: Tensor, episodes: int) -> bool:
    """In the later half of so many episodes, of so many `samples` each, at the actions `x`."""
    noises = (noise for key in range(engine.group_count) for noise in engine.noises_of(key))
    replays = {id(noise): noise for noise in noises if isinstance(noise, Replay)}
    if any(_replay_drifts(replay, episodes * samples) for replay in replays.values()):
        return True
    return engine.has_processes and _process_drifts(engine, x, episodes)


def _replay_drifts(noise: Replay, rows: int) -> bool:
    """By an analysis of variance between stretches of the later half of its first `rows`."""
    if (length := rows // 2 // _STRETCHES) <= 1:
        return False
    from scipy.special import fdtrc

    later = noise.values[rows - length * _STRETCHES : rows].detach().cpu().double()
    later = later.reshape(_STRETCHES, length, -1)
    ratio = length * later.mean(1).var(0) / later.var(1).mean(0)
    p_values = fdtrc(_STRETCHES - 1, _STRETCHES * (length - 1), ratio.numpy())
    return bool((p_values < _FALSE_ALARM / len(p_values)).any())


def _process_drifts(engine: Engine, x: Tensor, episodes: int) -> bool:
    """Whether the same draws give other samples in other episodes."""
    draws = Drawn(engine, range(1), 0, "iid", _DRAWS).rows(0, _DRAWS)
    times = (round(episodes * share) for share in late_shares(_EPISODES).tolist())
    last, *earlier = (engine.transformed(draws, x[None], t) for t in times)
    return not all(all(map(torch.equal, last, rows)) for rows in earlier)
