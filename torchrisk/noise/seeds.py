"""Seeds from keys, and random numbers that leave the global generator as it was."""

import hashlib
from collections.abc import Iterator
from contextlib import contextmanager

import torch


def seed_of(*key: int | str) -> int:
    """A 63-bit seed from a key. PyTorch's CPU generator keeps only the last 32 bits."""
    return int.from_bytes(hashlib.blake2b(ascii(key).encode(), digest_size=8).digest()) >> 1


def generator(*key: int | str) -> torch.Generator:
    """A private CPU generator for a key."""
    return torch.Generator().manual_seed(seed_of(*key))


@contextmanager
def private_randomness() -> Iterator[None]:
    """Restore the global random state on leaving: distributions can draw from no other."""
    accelerator = torch.accelerator.current_accelerator()
    try:
        devices = range(torch.accelerator.device_count())
    except RuntimeError:  # PyTorch 2.7, built for CUDA, on a machine without its driver
        accelerator, devices = None, range(0)
    # Before PyTorch 2.13 the type defaults to CUDA, whatever the machine has.
    with torch.random.fork_rng(devices, device_type=accelerator.type if accelerator else "cpu"):
        yield


def seed_globally(seed: int) -> None:
    """Seed what distributions draw from. Use it inside `private_randomness`."""
    # Seeding every kind of device costs far more than a block of samples.
    if torch.accelerator.current_accelerator() is None:
        torch.default_generator.manual_seed(seed)
    else:
        torch.manual_seed(seed)
