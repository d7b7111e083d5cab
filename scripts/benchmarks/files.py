"""The scenario reader."""

import tempfile
from argparse import Namespace
from collections.abc import Iterator
from pathlib import Path

import numpy as np

import torchrisk as tr
from benchmarks.measure import apart, timed


def _read(path: Path) -> float:
    reader = tr.read_scenarios
    return timed(lambda: reader(path, prices=True))[0]


def reader(_: Namespace) -> Iterator[str]:
    found = {}
    with tempfile.TemporaryDirectory() as folder:
        for rows in (100, 100_000, 1_000_000):
            prices = np.random.default_rng(0).uniform(50, 150, (rows, 10)).round(4)
            times = np.datetime64("2020-01-01T00:00") + np.arange(rows)
            path = Path(folder, "prices.csv")
            with path.open("w") as file:
                print("Date", *"ABCDEFGHIJ", sep=",", file=file)
                for moment, row in zip(times, prices, strict=True):
                    print(moment, *row.tolist(), sep=",", file=file)
            found[rows] = np.array(apart(_read, path))
    time, memory = (found[1_000_000] - found[100]) / (found[100_000] - found[100])
    seconds, size = found[1_000_000] - found[100]
    yield (
        f"a million rows of 10 prices: {time:.1f} times the time of 100,000 ({seconds:.1f} s), "
        f"and {memory:.1f} times the memory ({size:.2f} GB)"
    )
