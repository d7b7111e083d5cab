"""Seeds from keys, and random numbers that leave the global generator as it was."""

import hashlib
import threading
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import torch
from torch import Tensor

from torchrisk.modes import Mode

_GLOBAL_GENERATOR = threading.RLock()
#: The functions by which `torch.distributions` draw. Each takes a `generator`.
_DRAWS = {"rand", "randn", "randint", "normal", "bernoulli", "binomial", "multinomial", "poisson"}
_DRAWS |= {"uniform_", "normal_", "exponential_", "cauchy_", "_standard_gamma", "_sample_dirichlet"}


def seed_of(*key: int | str) -> int:
    """A 63-bit seed from a key. PyTorch's CPU generator keeps only the last 32 bits."""
    return int.from_bytes(hashlib.blake2b(ascii(key).encode(), digest_size=8).digest()) >> 1


def generator(*key: int | str) -> torch.Generator:
    """A private CPU generator for a key."""
    return torch.Generator().manual_seed(seed_of(*key))


def normal(source: torch.Generator, *shape: int) -> Tensor:
    """Standard normal numbers in float64, on the CPU whatever the default device is."""
    return torch.randn(shape, generator=source, dtype=torch.float64, device="cpu")


@contextmanager
def private_randomness() -> Iterator[None]:
    """For users' code that may draw from the global generator, which is restored on leaving.

    All threads share that generator, so ours take turns in here.
    """
    accelerator = torch.accelerator.current_accelerator()
    try:
        devices = range(torch.accelerator.device_count())
    except RuntimeError:  # PyTorch 2.7, built for CUDA, on a machine without its driver
        accelerator, devices = None, range(0)
    # Before PyTorch 2.13 the type defaults to CUDA, whatever the machine has.
    kind = accelerator.type if accelerator else "cpu"
    with _GLOBAL_GENERATOR, torch.random.fork_rng(devices, device_type=kind):
        yield


def seed_globally(seed: int) -> None:
    """Seed what users' code draws from. Use it inside `private_randomness`."""
    # Seeding every kind of device costs far more than a block of samples.
    if torch.accelerator.current_accelerator() is None:
        torch.default_generator.manual_seed(seed)
    else:
        torch.manual_seed(seed)


class OwnGenerator(Mode):
    """Has PyTorch's distributions draw, in this thread, from a generator with this seed.

    They get the numbers that the global generator would give, and other threads are not disturbed.
    """

    def __init__(self, seed: int) -> None:
        self._seed, self._by_device = seed, dict[torch.device, torch.Generator]()

    def call(self, func: Any, args: Any, kwargs: dict[str, Any]) -> Any:
        if getattr(func, "__name__", "") in _DRAWS:
            devices = [value.device for value in args if isinstance(value, Tensor)]
            device = torch.device(devices[0] if devices else kwargs.get("device", "cpu"))
            if device not in self._by_device:
                self._by_device[device] = torch.Generator(device).manual_seed(self._seed)
            kwargs = kwargs | {"generator": self._by_device[device]}
        return func(*args, **kwargs)
