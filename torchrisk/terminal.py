"""What reaches the user's terminal: progress bars, warnings, and counts in words."""

import inspect
import os
import sys
import threading
import warnings
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any

from tqdm import tqdm

_QUICK = 1.0  # seconds within which work shows no progress, unless it is asked to


def counted(count: int, noun: str) -> str:
    """Such as "1 row" and "2,000 rows"."""
    return f"{count:,} {noun}" if count == 1 else f"{count:,} {noun}s"


def _is_terminal() -> bool:
    try:
        return sys.stderr.isatty()
    except (AttributeError, ValueError, OSError):  # an embedded console, or a closed stream
        return False


def progress_bar(wanted: bool | None, often_quick: bool = False, **options: Any) -> Any:
    """By default it shows in a terminal only; for work that is `often_quick`, after a second."""
    shown = sys.stderr is not None and (_is_terminal() if wanted is None else wanted)
    delay = _QUICK if often_quick and not wanted else 0
    return tqdm(disable=not shown, leave=False, dynamic_ncols=True, delay=delay, **options)


class _FromThisThread:
    """Stands in a warning filter for the pattern of messages."""

    def __init__(self) -> None:
        self.thread: int | None = threading.get_ident()

    def match(self, _: str) -> bool:
        return threading.get_ident() == self.thread


@contextmanager
def no_warnings() -> Iterator[None]:
    """Ignore this thread's warnings. `warnings.catch_warnings` would swap all threads' filters."""
    pattern = _FromThisThread()
    entry = ("ignore", pattern, Warning, None, 0)
    filters: Any = warnings.filters
    filters.insert(0, entry)
    try:
        yield
    finally:
        pattern.thread = None  # another thread may have copied the filters meanwhile
        with suppress(ValueError):
            filters.remove(entry)


def warn(message: str) -> None:
    """A `RuntimeWarning` that points at the user's line, however deep in the package it arose."""
    frame, level, package = inspect.currentframe(), 1, str(Path(__file__).parent) + os.sep
    while frame is not None and frame.f_back and frame.f_code.co_filename.startswith(package):
        frame, level = frame.f_back, level + 1
    warnings.warn(message, RuntimeWarning, stacklevel=level)
