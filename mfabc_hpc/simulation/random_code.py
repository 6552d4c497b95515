"""Code for random numbers in every lane.

Each trajectory draws from xoroshiro128+ (Blackman and Vigna, ACM TOMS 47:36, 2021), their generator
for reals, seeded by SplitMix64 as they advise. One 64-bit output gives an event's two 32-bit
uniforms. Its few weak bits are the lowest, which move a uniform by less than 10⁻⁸.
"""

from __future__ import annotations

import math

import numpy as np

from mfabc_hpc.simulation.lanes import (
    INTEGER,
    REAL,
    Variable,
    Vector,
    bits_of,
    polynomial,
)
from mfabc_hpc.simulation.streams import GOLDEN, LAST_SHIFT, MIX_STEPS

_UNIT_OF_32_BITS = bits_of(2.0**20)  # a double whose last place is 2⁻³²

# The minimax ratio for log(2/m) on [1, 2], highest powers first. Its error is below 1.7·10⁻¹⁰.
_BELOW = (1.0, 6.406523715073848, 6.028649716095946, 0.7030887327504204)
_MINIMAX = (
    -0.043527260621172736, -2.3310364804071764, -0.998199822141296, 10.164867176407785,
    3.007792941400841,
)  # fmt: skip
_LIFT = 6e-11  # keeps the least waiting time above zero
_SHIFTED = 4096  # a double of this size has its ones where a pattern has its exponent, 12 bits down
_ABOVE = np.polyadd(
    np.polyadd(_MINIMAX, np.multiply(_LIFT, _BELOW)) / math.log(2),
    np.polymul([1, _SHIFTED + 1021], _BELOW),
).tolist()


def splitmix(key: Vector, index: int) -> Vector:
    """The output at `index` of the SplitMix64 stream that starts from `key`."""
    bits = key + (index + 1) * GOLDEN % 2**64
    for shift, factor in MIX_STEPS:
        bits = (bits ^ (bits >> shift)) * factor
    return bits ^ (bits >> LAST_SHIFT)


def next_bits(first: Variable, second: Variable) -> Vector:
    """Advance xoroshiro128+, whose state is the two variables."""
    a, b = first.get(), second.get()
    mixed = a ^ b
    first.set(_rotate(a, 24) ^ mixed ^ (mixed << 16))
    second.set(_rotate(mixed, 37))
    return a + b


def _rotate(bits: Vector, places: int) -> Vector:
    return bits.apply("fshl", bits, places)


def uniform(bits: Vector) -> Vector:
    """(k + ½) / 2³², from the low 32 bits."""
    return _centred(bits.under(_UNIT_OF_32_BITS >> 32))


def _centred(pattern: Vector) -> Vector:
    return pattern.reinterpret(REAL) - (2.0**20 - 2.0**-33)


def half_lives(bits: Vector) -> tuple[Vector, Vector]:
    """−log₂ u as a fraction, for the uniform u in the high 32 bits: an exponential over log 2.

    With u = m / 2ᵏ⁺¹, −log₂ u = k + log₂(2/m). A ratio of polynomials needs half the terms of a
    single one, and its division is the one that the rate needs anyway. Read as a fixed-point
    number, u's bits are 1021 − k + m, and `_ABOVE` makes up the difference from −k.
    """
    pattern = _centred((bits >> 32) | _UNIT_OF_32_BITS).reinterpret(INTEGER)
    nearly_k = ((pattern >> 12) | bits_of(-_SHIFTED)).reinterpret(REAL)
    m = (pattern | bits_of(1.0)).reinterpret(REAL)  # 1's exponent has every bit that u's may have
    above, below = polynomial(m, _ABOVE), polynomial(m, _BELOW)
    return nearly_k.apply("fma", below, above), below
