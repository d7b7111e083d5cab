"""Refusing work that cannot fit in memory before it starts."""

import ctypes
import math
import os
import sys
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

import torch

from torchrisk.errors import TorchriskError

_ALWAYS_FITS = 1 << 24  # bytes for which it is not worth asking the system
_CGROUPS, _PROCESS = Path("/sys/fs/cgroup"), Path("/proc/self")


def _physical() -> float:
    if sys.platform == "win32":
        kilobytes = ctypes.c_ulonglong()
        found = ctypes.windll.kernel32.GetPhysicallyInstalledSystemMemory(ctypes.byref(kilobytes))
        return 1024 * kilobytes.value if found else math.inf
    try:
        return os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE")
    except (AttributeError, ValueError, OSError):
        return math.inf


def _cgroup_limits() -> Iterator[int]:
    """Those of the process's control group and of every group above it, in versions 1 and 2."""
    groups = [Path("/")]
    with suppress(OSError, ValueError):
        for line in (_PROCESS / "cgroup").read_text().splitlines():
            _, controllers, path = line.split(":", 2)
            if not controllers or "memory" in controllers.split(","):
                groups += [Path(path), *Path(path).parents]
    for group in (str(group).lstrip("/") for group in set(groups)):
        for file in (Path(group, "memory.max"), Path("memory", group, "memory.limit_in_bytes")):
            with suppress(OSError, ValueError):
                yield int((_CGROUPS / file).read_text())


def _resource_limits() -> Iterator[int]:
    """What `ulimit -v` and `ulimit -d` leave, after what the process has mapped already."""
    if sys.platform == "win32":
        return
    import resource

    for kind, field in ((resource.RLIMIT_AS, 0), (resource.RLIMIT_DATA, 5)):
        if (limit := resource.getrlimit(kind)[0]) != resource.RLIM_INFINITY:
            with suppress(OSError):
                limit -= (
                    int((_PROCESS / "statm").read_text().split()[field]) * resource.getpagesize()
                )
            yield limit


def capacity(device: torch.device) -> float:
    """The bytes of memory that the device has for this process; infinite where that is unknown."""
    if device.type == "cuda":
        return torch.cuda.get_device_properties(device).total_memory
    return min([_physical(), *_cgroup_limits(), *_resource_limits()])


def require(size: float, device: torch.device, what: str, instead: str) -> None:
    """Raise if `size` bytes do not fit on the device."""
    if size > _ALWAYS_FITS and size > (available := capacity(device)):
        raise TorchriskError(
            f"{what} needs about {size / 1e9:,.1f} GB of memory, and this process may use "
            f"{available / 1e9:,.1f} GB; {instead}"
        )


def return_free_pages() -> None:
    """Small results that lie between freed arrays keep glibc from using those again."""
    if sys.platform == "linux" and (trim := getattr(ctypes.CDLL(None), "malloc_trim", None)):
        trim(0)


@contextmanager
def explained_shortage(instead: str) -> Iterator[None]:
    """Turn an allocation that fails, though `require` foresaw none, into a clear error."""
    try:
        yield
    except (MemoryError, RuntimeError) as error:
        is_shortage = isinstance(error, MemoryError | torch.OutOfMemoryError)
        if not (is_shortage or "DefaultCPUAllocator" in str(error) or "bad_alloc" in str(error)):
            raise
        raise TorchriskError(f"this process has run out of memory; {instead}") from None
