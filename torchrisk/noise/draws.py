"""Seeded draws from any source of noise."""

from typing import Any

import torch
from torch import Tensor
from torch.distributions import Distribution

from torchrisk.noise.scenarios import Scenarios
from torchrisk.noise.seeds import OwnGenerator, private_randomness, seed_globally


def is_pytorchs(kind: type) -> bool:
    return kind.__module__.startswith("torch.distributions")


def _runs_no_users_code(noise: Any) -> bool:
    parts = [part for part in vars(noise).values() if isinstance(part, Distribution)]
    return (
        (type(noise) is Scenarios or is_pytorchs(type(noise)))
        and not {"sample", "rsample"} & vars(noise).keys()
        and all(map(_runs_no_users_code, parts))
    )


def draw(noise: Distribution | Scenarios, count: int, seed: int) -> Tensor:
    """`[count, *event]`. The global generator is used only where users' code may need it."""
    if _runs_no_users_code(noise):
        with OwnGenerator(seed):
            return noise.sample(torch.Size([count]))
    with private_randomness():
        seed_globally(seed)
        return noise.sample(torch.Size([count]))
