"""Code for random numbers in every lane.

Each trajectory draws from xoroshiro128+ (Blackman and Vigna, ACM TOMS 47:36, 2021), their generator
for reals, seeded by SplitMix64 as they advise. An output's low half gives an event's waiting
time, and its high half chooses the reaction. Its few weak bits are the lowest, which move a uniform
by less than 10⁻⁸.
"""

import math

from mfabc_hpc.engines.codegen.lanes import INTEGER, REAL, Variable, Vector, bits_of, polynomial

# SplitMix64's constants (Steele, Lea and Flood, OOPSLA 2014).
GOLDEN = 0x9E3779B97F4A7C15
MIX_STEPS = ((30, 0xBF58476D1CE4E5B9), (27, 0x94D049BB133111EB))
LAST_SHIFT = 31

_UNIT_OF_32_BITS = bits_of(2.0**20)  # a double whose last place is 2⁻³²
_ABOVE_ONE = bits_of(1.0) + 1

# On [1, 2], log(2/m) = line + above/below to within 1.7·10⁻¹⁰. This is the minimax ratio of a
# quartic to a cubic, divided out so that its steps wait less for each other. Highest powers first.
_LINE = (-0.043527260621172736, -2.0521780529854334)
_ABOVE = (12.411538149250227, 22.567333339426987, 4.450656208052594)
_BELOW = (1.0, 6.406523715073848, 6.028649716095946, 0.7030887327504204)
_LIFT = 6e-11  # keeps the least waiting time above zero
_LOG_2 = math.log(2)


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


def one_plus_uniform(bits: Vector) -> Vector:
    """Strictly between 1 and 2, from the high bits. The low half moves it by less than 2⁻³²."""
    return ((bits >> 12) | _ABOVE_ONE).reinterpret(REAL)


def exponential(bits: Vector) -> tuple[Vector, Vector]:
    """−log u as a fraction, for u = (low 32 bits + ½) / 2³². The rate needs a division anyway.

    With u = m / 2ᵏ⁺¹, −log u = k·log 2 + log(2/m). Shifted down by 6, u's own bits are those of
    (125 − k + m) / 2¹⁰¹⁴, which spares converting k to a real.
    """
    u = bits.under(_UNIT_OF_32_BITS >> 32).reinterpret(REAL) - (2.0**20 - 2.0**-33)
    pattern = u.reinterpret(INTEGER)
    m = (pattern | _ABOVE_ONE).reinterpret(REAL)  # 1's exponent has every bit that u's may have
    line = polynomial(m, (_LINE[0] + _LOG_2, _LINE[1] + 125 * _LOG_2 + _LIFT))
    whole = (pattern >> 6).reinterpret(REAL).apply("fma", -(2.0**1014) * _LOG_2, line)
    below = polynomial(m, _BELOW)
    return whole.apply("fma", below, polynomial(m, _ABOVE)), below
