"""Refusing work that cannot fit in memory, before it starts."""

import os
from pathlib import Path

import torch

from torchrisk.errors import TorchriskError


def capacity(device: torch.device) -> float:
    """The bytes of memory that the device has for this process; infinite where that is unknown."""
    if device.type == "cuda":
        return torch.cuda.get_device_properties(device).total_memory
    try:
        total = os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE")
    except (AttributeError, ValueError, OSError):
        return float("inf")
    try:
        return min(total, int(Path("/sys/fs/cgroup/memory.max").read_text()))
    except (OSError, ValueError):
        return total


def keep_heap() -> None:
    """Have glibc keep freed blocks of up to 30 MB, and not fault them in again in every step.

    It raises that limit to the size of the largest block freed so far. This one is never touched.
    """
    torch.empty(30_000_000, dtype=torch.uint8)


def require(size: float, device: torch.device, what: str, instead: str) -> None:
    """Raise if `size` bytes do not fit on the device."""
    if size > capacity(device):
        raise TorchriskError(
            f"{what} needs about {size / 1e9:,.1f} GB of memory, and this machine has "
            f"{capacity(device) / 1e9:,.1f} GB; {instead}"
        )
