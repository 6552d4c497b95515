"""Random numbers from keys, for the compiled loops over proposals.

A key is a hash of (seed, purpose, chain, step), so what is drawn never depends on who draws it,
or when. The hash and the streams are SplitMix64.
"""

import math

import numpy as np

from mfabc_hpc.engines.codegen.native import compiled
from mfabc_hpc.engines.codegen.random import GOLDEN, LAST_SHIFT, MIX_STEPS

_GOLDEN, _LAST_SHIFT = np.uint64(GOLDEN), np.uint64(LAST_SHIFT)
(_SHIFT_1, _FACTOR_1), (_SHIFT_2, _FACTOR_2) = (map(np.uint64, step) for step in MIX_STEPS)


@compiled
def subkey(key: int, index: int) -> int:
    """The stream's output at `index`, which can serve as the key of another stream."""
    bits = np.uint64(key) + np.uint64(index + 1) * _GOLDEN
    bits = (bits ^ (bits >> _SHIFT_1)) * _FACTOR_1
    bits = (bits ^ (bits >> _SHIFT_2)) * _FACTOR_2
    return np.int64(bits ^ (bits >> _LAST_SHIFT))  # type: ignore[return-value]


@compiled
def uniform(key: int, index: int) -> float:
    """Uniform on the open interval (0, 1)."""
    return ((subkey(key, index) & (2**52 - 1)) + 0.5) * 2.0**-52


@compiled
def fill_normal(key: int, values: np.ndarray) -> None:
    """Standard normal numbers, by Marsaglia's polar method."""
    filled = index = 0
    while filled < len(values):
        a, b = 2 * uniform(key, index) - 1, 2 * uniform(key, index + 1) - 1
        index += 2
        square = a * a + b * b
        if square < 1:
            scale = math.sqrt(-2 * math.log(square) / square)
            values[filled] = a * scale
            if filled + 1 < len(values):
                values[filled + 1] = b * scale
            filled += 2
