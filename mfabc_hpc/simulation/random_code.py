"""Code for random numbers in every lane.

Each trajectory draws from xoroshiro128++ (Blackman and Vigna, ACM TOMS 47:36, 2021), seeded by
SplitMix64 as its authors advise. One 64-bit output gives an event's two 32-bit uniforms.
"""

from __future__ import annotations

import math
import struct

from mfabc_hpc.simulation.lanes import INTEGER, REAL, Variable, Vector
from mfabc_hpc.simulation.streams import GOLDEN, LAST_SHIFT, MIX_STEPS

# The Chebyshev interpolant of log(1 + f) / f for 1 + f in [√½, √2], lowest power first.
_LOG_SERIES = (
    1.000000000048012, -0.500000003084542, 0.3333333084628338, -0.24999936586064167,
    0.2000016963810529, -0.16670383640677613, 0.14283798375733098, -0.124108858503096,
    0.11042736481622328, -0.10898111791089271, 0.10636539536654047, -0.05845669545814472,
)  # fmt: skip


def _bits(number: float) -> int:
    return struct.unpack("Q", struct.pack("d", number))[0]


def splitmix(key: Vector, index: int) -> Vector:
    """The output at `index` of the SplitMix64 stream that starts from `key`."""
    bits = key + (index + 1) * GOLDEN % 2**64
    for shift, factor in MIX_STEPS:
        bits = (bits ^ (bits >> shift)) * factor
    return bits ^ (bits >> LAST_SHIFT)


def next_bits(first: Variable, second: Variable) -> Vector:
    """Advance xoroshiro128++, whose state is the two variables."""
    a, b = first.get(), second.get()
    mixed = a ^ b
    first.set(_rotate(a, 49) ^ mixed ^ (mixed << 21))
    second.set(_rotate(mixed, 28))
    return _rotate(a + b, 17) + a


def _rotate(bits: Vector, places: int) -> Vector:
    return bits.apply("fshl", bits, places)


def uniform(bits: Vector) -> Vector:
    """(k + ½) / 2³², from the low 32 bits. They are set into a double whose last place is 2⁻³²."""
    return ((bits & 2**32 - 1) | _bits(2.0**20)).reinterpret(REAL) - (2.0**20 - 2.0**-33)


def exponential(bits: Vector) -> Vector:
    """−log of the uniform in the high 32 bits, with an error below that uniform's own spacing."""
    root_half = _bits(math.sqrt(0.5))
    shifted = uniform(bits >> 32).reinterpret(INTEGER) + (_bits(1.0) - root_half)
    exponent = ((shifted >> 52) | _bits(2.0**52)).reinterpret(REAL) - (2.0**52 + 1023)
    f = ((shifted & 2**52 - 1) + root_half).reinterpret(REAL) - 1.0
    # Odd and even powers are summed apart, which halves the chain of dependent operations.
    square = f * f
    even, odd = (_polynomial(square, _LOG_SERIES[parity::2]) for parity in (0, 1))
    return f.apply("fma", odd.apply("fma", f, even), exponent * -math.log(2))


def _polynomial(x: Vector, series: tuple[float, ...]) -> Vector:
    """Minus the series at x."""
    value = x.code.constant(-series[-1])
    for coefficient in reversed(series[:-1]):
        value = value.apply("fma", x, -coefficient)
    return value
