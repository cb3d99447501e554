"""The random streams of assets and replications. Each depends only on the seed and on its own number."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from numpy.random.bit_generator import ISeedSequence


def stream(seed: int, number: int) -> np.random.Generator:
    """Return the generator of one asset or replication."""
    return np.random.default_rng(np.random.SeedSequence(seed, spawn_key=(number,)))


def streams(seed: int, numbers: Sequence[int]) -> list[np.random.Generator]:
    """Return the `stream` of each number, which must be below 2^32.

    NumPy seeds one generator at a time under Python's global lock, which would keep a study's threads waiting. This
    takes the last two steps of its SeedSequence for all numbers at once: mixing in the number, and hashing the pool.
    """
    pool = np.random.SeedSequence(seed).pool
    hashes_of_seed = len(pool) * max(len(pool), -(-int(seed).bit_length() // 32))
    keys = np.array(numbers, dtype=np.uint32)[:, None].repeat(len(pool), axis=1)
    pools = _folded(_POOL_WEIGHT * pool - _KEY_WEIGHT * _MIXING(keys, hashes_of_seed))
    states = _OUTPUT(np.tile(pools, 2), 0).astype("<u4").view("<u8").astype(np.uint64)
    return [np.random.Generator(np.random.PCG64(_State(state))) for state in states]  # type: ignore[arg-type]


class _Hash(NamedTuple):
    """O'Neill's hash of 32-bit words. Its constant is multiplied after each word."""

    constant: int
    multiplier: int

    def __call__(self, words: np.ndarray, earlier_words: int) -> np.ndarray:
        powers = range(earlier_words, earlier_words + words.shape[1] + 1)
        constants = np.array([self.constant * self.multiplier**n % 2**32 for n in powers], dtype=np.uint32)
        return _folded((words ^ constants[:-1]) * constants[1:])


_MIXING, _OUTPUT = _Hash(0x43B0D7E5, 0x931E8875), _Hash(0x8B51F9DD, 0x58F38DED)
_POOL_WEIGHT, _KEY_WEIGHT = np.uint32(0xCA01F9DD), np.uint32(0x4973F715)


def _folded(words: np.ndarray) -> np.ndarray:
    return words ^ (words >> 16)


class _State(ISeedSequence):
    """A seed sequence whose output, the four words that PCG64 asks for, is known already."""

    def __init__(self, words: np.ndarray) -> None:
        self._words = words

    def generate_state(self, n_words: int, dtype: Any = np.uint32) -> np.ndarray:
        return self._words
