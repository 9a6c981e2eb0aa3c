"""Random draws that are pure functions of (seed, purpose, agent, step).

No draw depends on the rank or on global state, so all launch modes see the same numbers, agents
agree on coins without a message, and a checkpoint needs only the step. Stored runs resume on these
exact streams: do not change them.
"""

import zlib
from collections.abc import Sequence

import numpy as np

_MASK = 2**64 - 1
_GOLDEN = 0x9E3779B97F4A7C15


def _scramble(z):  # type: ignore[no-untyped-def]  # takes an int or an array of uint64
    """SplitMix64's output function."""
    z = ((z ^ (z >> 30)) * 0xBF58476D1CE4E5B9) & _MASK
    z = ((z ^ (z >> 27)) * 0x94D049BB133111EB) & _MASK
    return z ^ (z >> 31)


def key(seed: int, purpose: str, *counters: int) -> int:
    """A 64-bit hash of the arguments."""
    state = zlib.crc32(purpose.encode())
    for counter in (seed, *counters):
        state = _scramble((state + (int(counter) + 1) * _GOLDEN) & _MASK)
    return state


def coin(seed: int, purpose: str, step: int, p: float) -> bool:
    """True with probability `p`."""
    return key(seed, purpose, step) < p * 2**64


def uniform(seed: int, purpose: str, step: int, agents: Sequence[int] | np.ndarray, count: int) -> np.ndarray:
    """`count` numbers in [0, 1) for each agent, shaped [agents, count]."""
    offsets = (np.asarray(agents, dtype=np.uint64) + 1) * _GOLDEN
    streams = _scramble(key(seed, purpose, step) + offsets)
    bits = _scramble(streams[:, None] + np.arange(1, count + 1, dtype=np.uint64) * _GOLDEN)
    return (bits >> 11) / 2.0**53


def generator(seed: int, purpose: str, *counters: int) -> np.random.Generator:
    """A NumPy generator of its own for these arguments."""
    return np.random.default_rng(key(seed, purpose, *counters))


def batch(seed: int, step: int, agents: Sequence[int], rows: np.ndarray, size: int) -> np.ndarray:
    """For each agent, `size` of its row numbers, drawn with replacement."""
    return (uniform(seed, "batch", step, agents, size) * rows[:, None]).astype(np.int64)
