"""Refusing work that cannot fit in memory before it starts, and using memory again."""

import ctypes
import os
import platform
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

import torch

from torchrisk.errors import TorchriskError

_BLOCK = 30_000_000  # bytes, just below the most that glibc will keep by itself
_TRIM_THRESHOLD, _MMAP_THRESHOLD, _MMAP_MAX = -1, -3, -4  # from malloc.h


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
    torch.empty(_BLOCK, dtype=torch.uint8)


@contextmanager
def whole_heap() -> Iterator[None]:
    """Have glibc keep all freed memory meanwhile, unless the user has tuned it.

    Each step of a large solve frees and takes hundreds of MB, and faulting those in again would
    take half of its time. Afterwards the limits are those of `keep_heap`.
    """
    tuned = any(key.startswith(("MALLOC_", "GLIBC_TUNABLES")) for key in os.environ)
    if tuned or platform.libc_ver()[0] != "glibc":
        yield
        return
    libc = ctypes.CDLL(None)
    libc.mallopt(_MMAP_MAX, 0)
    libc.mallopt(_TRIM_THRESHOLD, -1)
    try:
        yield
    finally:
        for option, value in (
            (_MMAP_MAX, 65536),
            (_MMAP_THRESHOLD, _BLOCK),
            (_TRIM_THRESHOLD, 2 * _BLOCK),
        ):
            libc.mallopt(option, value)


def require(size: float, device: torch.device, what: str, instead: str) -> None:
    """Raise if `size` bytes do not fit on the device."""
    if size > capacity(device):
        raise TorchriskError(
            f"{what} needs about {size / 1e9:,.1f} GB of memory, and this machine has "
            f"{capacity(device) / 1e9:,.1f} GB; {instead}"
        )
