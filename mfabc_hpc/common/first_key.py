"""The first key of a seed's stream, in plain integers.

Making a numpy generator takes longer than a small simulation does. These are the steps of its
SeedSequence and of PCG64, whose streams numpy keeps the same in every version.
"""

from itertools import permutations, product

from mfabc_hpc.common.streams import Purpose

_WORD, _DOUBLE_WORD, _STATE = 2**32 - 1, 2**64 - 1, 2**128 - 1
_POOL = 4
_PCG_MULTIPLIER = 0x2360ED051FC65DA44385DF649FCCF645


def first_key(seed: int, purpose: Purpose) -> int:
    """The same as `draw_keys(generator(seed, purpose), 1)[0]`."""
    length = max(_POOL, -(-seed.bit_length() // 32))
    pool = _mixed([*(seed >> 32 * index & _WORD for index in range(length)), purpose])
    hashed, bits = _Hash(0x8B51F9DD, 0x58F38DED), 0
    for low, high in (0, 1), (2, 3), (0, 1), (2, 3):
        bits = bits << 64 | hashed(pool[low]) | hashed(pool[high]) << 32
    increment = (bits << 1 | 1) & _STATE
    state = increment + (bits >> 128)
    for _ in range(2):
        state = (state * _PCG_MULTIPLIER + increment) & _STATE
    folded, turn = (state >> 64 ^ state) & _DOUBLE_WORD, state >> 122
    return ((folded >> turn | folded << 64 - turn) & _DOUBLE_WORD) >> 1


class _Hash:
    """A hash of 32 bits that differs at each call."""

    def __init__(self, constant: int, multiplier: int) -> None:
        self._constant, self._multiplier = constant, multiplier

    def __call__(self, word: int) -> int:
        word ^= self._constant
        self._constant = self._constant * self._multiplier & _WORD
        word = word * self._constant & _WORD
        return word ^ word >> 16


def _mixed(entropy: list[int]) -> list[int]:
    """Each word of the pool is mixed into the others, and then each further word into all."""
    hashed = _Hash(0x43B0D7E5, 0x931E8875)
    words = [*map(hashed, entropy[:_POOL]), *entropy[_POOL:]]
    further = product(range(_POOL, len(words)), range(_POOL))
    for source, target in (*permutations(range(_POOL), 2), *further):
        word = (0xCA01F9DD * words[target] - 0x4973F715 * hashed(words[source])) & _WORD
        words[target] = word ^ word >> 16
    return words[:_POOL]
