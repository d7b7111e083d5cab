"""Keeping NumPy's and SciPy's BLAS on one thread while a search runs.

Each of the two has its own pool of threads, which spin for a while after a call. A Newton step
makes many short calls to both, so the pools take the cores from each other: a dense LU of 250
unknowns then takes 36 ms in place of 1. PyTorch's threads, for the user's code, are left alone.
"""

import threading
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from functools import cache

from threadpoolctl import ThreadpoolController

_LOCK, _LIMIT = threading.Lock(), ExitStack()
_searches = 0


@cache
def _libraries() -> ThreadpoolController:
    return ThreadpoolController().select(internal_api="openblas")


@contextmanager
def one_blas_thread() -> Iterator[None]:
    """The limit holds for the whole process, so the last of several searches lifts it."""
    global _searches
    with _LOCK:
        if not _searches:
            _LIMIT.enter_context(_libraries().limit(limits=1))
        _searches += 1
    try:
        yield
    finally:
        with _LOCK:
            _searches -= 1
            if not _searches:
                _LIMIT.close()
