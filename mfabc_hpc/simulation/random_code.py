"""Code for random numbers in every lane.

Each trajectory draws from xoroshiro128+ (Blackman and Vigna, ACM TOMS 47:36, 2021), their generator
for reals, seeded by SplitMix64 as they advise. One 64-bit output gives an event's two 32-bit
uniforms. Its few weak bits are the lowest, which move a uniform by less than 10⁻⁸.
"""

from __future__ import annotations

import math

from mfabc_hpc.simulation.lanes import (
    INTEGER,
    REAL,
    Variable,
    Vector,
    bits_of,
    polynomial,
)
from mfabc_hpc.simulation.streams import GOLDEN, LAST_SHIFT, MIX_STEPS

# The minimax ratio for log(2/m) on [1, 2], highest powers first. Its error is below 1.7·10⁻¹⁰.
_BELOW = (1.0, 6.406523715073848, 6.028649716095946, 0.7030887327504204)
_MINIMAX = (
    -0.043527260621172736, -2.3310364804071764, -0.998199822141296, 10.164867176407785,
    3.007792941400841,
)  # fmt: skip
_LIFT = 6e-11  # keeps the least waiting time above zero
_ABOVE = tuple(
    (above + _LIFT * below) / math.log(2)
    for above, below in zip(_MINIMAX, (0, *_BELOW), strict=True)
)


def splitmix(key: Vector, index: int) -> Vector:
    """The output at `index` of the SplitMix64 stream that starts from `key`."""
    bits = key + (index + 1) * GOLDEN % 2**64
    for shift, factor in MIX_STEPS:
        bits = (bits ^ (bits >> shift)) * factor
    return bits ^ (bits >> LAST_SHIFT)


def next_bits(first: Variable, second: Variable, lanes: Vector | None = None) -> Vector:
    """Advance xoroshiro128+, whose state is the two variables, in these lanes or else in all."""
    a, b = first.get(), second.get()
    mixed = a ^ b
    new_a, new_b = _rotate(a, 24) ^ mixed ^ (mixed << 16), _rotate(mixed, 37)
    first.set(lanes.select(new_a, a) if lanes else new_a)
    second.set(lanes.select(new_b, b) if lanes else new_b)
    return a + b


def _rotate(bits: Vector, places: int) -> Vector:
    return bits.apply("fshl", bits, places)


def uniform(bits: Vector) -> Vector:
    """(k + ½) / 2³², from the low 32 bits. They are set into a double whose last place is 2⁻³²."""
    return ((bits & 2**32 - 1) | bits_of(2.0**20)).reinterpret(REAL) - (2.0**20 - 2.0**-33)


def half_lives(bits: Vector, rate: Vector) -> Vector:
    """−log₂(u) / rate, for the uniform u in the high 32 bits: an exponential number over log 2.

    With u = m / 2ᵏ⁺¹, −log₂ u = k + log₂(2/m). A ratio of polynomials needs half the terms of a
    single one, and its division is the one that the rate needs anyway.
    """
    pattern = uniform(bits >> 32).reinterpret(INTEGER)
    k = bits.code.constant(2.0**52 + 1022) - ((pattern >> 52) | bits_of(2.0**52)).reinterpret(REAL)
    m = ((pattern & 2**52 - 1) | bits_of(1.0)).reinterpret(REAL)
    above, below = polynomial(m, _ABOVE), polynomial(m, _BELOW)
    return k.apply("fma", below, above) / (below * rate)
