"""Random numbers that are a function of a key and a counter, so that no generator has a state."""

import numpy as np

_INCREMENT = np.uint64(0x9E3779B97F4A7C15)


def scrambled(z: np.ndarray) -> np.ndarray:
    """SplitMix64's finaliser, which spreads every bit of a uint64 over all of them."""
    z = (z ^ (z >> np.uint64(30))) * np.uint64(0xBF58476D1CE4E5B9)
    z = (z ^ (z >> np.uint64(27))) * np.uint64(0x94D049BB133111EB)
    return z ^ (z >> np.uint64(31))


def mixed(keys: np.ndarray, counters: np.ndarray | int) -> np.ndarray:
    """The outputs with these numbers of SplitMix64 (Steele, Lea and Flood, 2014), as uint64."""
    return scrambled(keys + _INCREMENT * (np.atleast_1d(counters).astype(np.uint64) + np.uint64(1)))


def uniform(keys: np.ndarray, count: int) -> np.ndarray:
    """`[..., count]` for the keys `[...]`, strictly between 0 and 1."""
    return ((mixed(keys[..., None], np.arange(count)) >> np.uint64(12)) + 0.5) / 2.0**52
