"""Code for a Poisson or a binomial count in every lane, which is the same for all models.

A small mean is drawn by inversion, and a large one by Hörmann's transformed rejection (Insur Math
Econ 12:39 and J Stat Comput Simul 46:101, 1993), whose tests are rearranged so that no large terms
cancel. Each cell has a stream of its own, so no lane depends on its neighbours.
"""

import math
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any, NamedTuple

import numpy as np
from llvmlite import ir

from mfabc_hpc.engines.codegen import machine
from mfabc_hpc.engines.codegen.formulas import exp, log, log1p_of_ratio
from mfabc_hpc.engines.codegen.lanes import (
    FLAG,
    INTEGER,
    REAL,
    Code,
    Variable,
    Vector,
    function_taking,
    polynomial,
    small_real,
)
from mfabc_hpc.engines.codegen.random import GOLDEN, one_plus_uniform, splitmix

_LARGEST_MEAN = 2.0**53  # beyond it, reals skip whole numbers
_LEAST_MEAN_FOR_REJECTION = 64.0
_MOST_TERMS, _TERMS_AT_ONCE = 152, 4  # of an inversion, which at the largest mean needs 130
_REGISTERS = 3  # at once, since each term of an inversion waits for the one before
_SURPLUS = 1 + 2.0**-40  # so that rounding cannot leave the chances short of 1
_STIRLING = (1 / 1260, -1 / 360, 1 / 12)


class CountDraw(NamedTuple):
    """Change the counts of some cells, each of which has its own chance or mean."""

    counts: np.ndarray
    arguments: np.ndarray
    cells: int
    key: int
    first_cell: int


class _Hat(NamedTuple):
    """The constants of transformed rejection, with Hörmann's a and b."""

    a: Vector
    b: Vector
    shift: float
    surely: Vector
    scale: Vector


class CountFunctions(NamedTuple):
    """The addresses of the binomial and the Poisson draw. Each takes a `CountDraw`."""

    thin: int = 0
    add_poisson: int = 0


def load_count_functions() -> CountFunctions:
    return CountFunctions(*map(machine.load("counts", _write_functions), CountFunctions._fields))


def _write_functions() -> str:
    module = ir.Module()
    _thin(module)
    _add_poisson(module)
    return str(module)


def _thin(module: Any) -> None:
    """Keep each molecule with its cell's chance. A count that is no count stays as it is."""
    code, given = _function(module, "thin")
    with _each_vector(code, given) as (index, is_own, keys):
        counts, chance = code.load(given.counts, index), code.load(given.arguments, index)
        draws = is_own & (counts > 0) & (counts < math.inf) & (chance < 1)
        with code.builder.if_then(draws.any()):
            is_likely = chance > 0.5
            rarer = is_likely.select(-chance + 1, chance)
            drawn = _binomial(draws.select(counts, 0.0), draws.select(rarer, 0.0), keys)
            kept = is_likely.select(counts - drawn, drawn)
            code.store(draws.select(kept, counts), given.counts, index)
    code.finish()


def _add_poisson(module: Any) -> None:
    """Add a Poisson count to each cell's. The function returns whether a mean was too large."""
    code, given = _function(module, "add_poisson")
    overflows = Variable(code, code.constant(False, FLAG))
    with _each_vector(code, given) as (index, is_own, keys):
        counts, mean = code.load(given.counts, index), code.load(given.arguments, index)
        draws = is_own & (mean <= _LARGEST_MEAN)
        overflows.set(overflows.get() | (is_own ^ draws))
        drawn = _poisson(draws.select(mean, 0.0), keys)
        code.store(draws.select(counts + drawn, counts), given.counts, index)
    code.finish(code.builder.zext(overflows.get().any(), INTEGER))


def _function(module: Any, name: str) -> tuple[Code, Any]:
    code, given = function_taking(module, name, CountDraw)
    return code.narrowed(_REGISTERS * code.width), given


@contextmanager
def _each_vector(code: Code, given: Any) -> Iterator[tuple[Any, Vector, Vector]]:
    """Gives the first cell's index, the lanes that hold cells, and their keys."""
    seeds = Variable(
        code, code.counting_from(given.first_cell) * GOLDEN + code.broadcast(given.key)
    )
    with code.count_to(given.cells, code.width) as index:
        is_own = code.counting_from(index) < code.broadcast(given.cells)
        yield index, is_own, splitmix(seeds.get(), 0)
        seeds.set(seeds.get() + code.width * GOLDEN % 2**64)


def _poisson(mean: Vector, keys: Vector) -> Vector:
    code, is_large = mean.code, mean >= _LEAST_MEAN_FOR_REJECTION
    small = is_large.select(0.0, mean)
    count = Variable(code, _by_inversion(exp(-small), lambda _: small, keys))
    with code.builder.if_then(is_large.any()):
        b = mean.apply("sqrt") * 2.53 + 0.931
        surely, scale = _over(-3.6224, b - 2) + 0.9277, _over(1.1328, b - 3.4) + 1.1239
        hat = _Hat(b * 0.02483 - 0.059, b, 0.43, surely, scale)
        _by_rejection(count, is_large, mean, hat, lambda k: _log_poisson(k, mean), keys)
    return count.get()


def _binomial(n: Vector, p: Vector, keys: Vector) -> Vector:
    """A binomial count, for p up to a half: one Poisson count, given its sum with another."""
    code, mean, q = n.code, n * p, -p + 1
    is_large, odds = mean >= _LEAST_MEAN_FOR_REJECTION, p / q
    few = is_large.select(0.0, n)
    rate, none = few.apply("fma", odds, odds), exp(-few * log1p_of_ratio(p, q))
    count = Variable(code, _by_inversion(none, lambda k: k.apply("fma", -odds, rate), keys))
    with code.builder.if_then(is_large.any()):
        sd = (mean * q).apply("sqrt")
        b = sd * 2.53 + 1.15
        surely, scale = _over(-4.2, b) + 0.92, (_over(5.1, b) + 2.83) * sd
        hat = _Hat(b * 0.0248 + p * 0.01 - 0.0873, b, 0.5, surely, scale)

        def log_chance(k: Vector) -> Vector:
            return _log_poisson(k, mean) + _log_poisson(n - k, n - mean)

        at_mode = log_chance((mean + p).apply("floor"))
        _by_rejection(count, is_large, mean, hat, lambda k: log_chance(k) - at_mode, keys)
    return count.get()


def _by_inversion(none: Vector, growth: Callable[[Vector], Vector], keys: Vector) -> Vector:
    """A count with P(0) = `none`, and P(k) / P(k − 1) = `growth`(k) / k.

    It is how often the sum of the chances falls short of a uniform number. Only the sign of their
    difference matters, so that and the chance are kept multiplied by k!, which spares a division.
    """
    code = none.code
    chance = Variable(code, none * _SURPLUS)
    excess = Variable(code, chance.get() - (one_plus_uniform(keys) - 1))
    count, term = Variable(code, code.constant(0, INTEGER)), Variable(code, code.constant(0.0))

    def is_unfinished() -> Any:
        has_terms = code.builder.fcmp_ordered("<", term.get().scalar(), REAL(_MOST_TERMS))
        return code.builder.and_(has_terms, (excess.get() < 0).any())

    with code.repeat_while(is_unfinished):
        first = Vector(code, term.get().registers[:1] * _REGISTERS)
        for k in (first + (step + 1) for step in range(_TERMS_AT_ONCE)):
            count.set(count.get() + (excess.get().reinterpret(INTEGER) >> 63))
            chance.set(chance.get() * growth(k))
            excess.set(excess.get().apply("fma", k, chance.get()))
        term.set(k)
    return small_real(count.get())


def _by_rejection(
    count: Variable, lanes: Vector, mean: Vector, hat: _Hat,
    log_height: Callable[[Vector], Vector], keys: Vector,
) -> None:  # fmt: skip
    """Sets the count in these lanes. `log_height` is NaN where there is no such count."""
    code, whole = mean.code, mean.apply("floor")
    waiting, stream = Variable(code, lanes), Variable(code, keys)
    with code.repeat_while(lambda: waiting.get().any()):
        u = one_plus_uniform(splitmix(stream.get(), 0)) - 1.5
        v = one_plus_uniform(splitmix(stream.get(), 1)) - 1
        stream.set(stream.get() + 2 * GOLDEN % 2**64)
        edge = -u.apply("fabs") + 0.5
        offset = (hat.a * 2 / edge + hat.b) * u + (mean - whole) + hat.shift
        candidate = whole + offset.apply("floor")
        height = v * hat.scale / (hat.a / (edge * edge) + hat.b)
        is_kept = ((edge >= 0.07) & (v <= hat.surely)) | (log(height) <= log_height(candidate))
        count.set_where(waiting.get(), candidate)
        waiting.set(waiting.get() & ~is_kept)


def _log_poisson(count: Vector, mean: Vector) -> Vector:
    """A count's log probability, by Stirling's series. That errs only where it is below 10⁻¹⁷."""
    excess, inverse = count - mean, _over(1.0, count)
    stirling = log(count * math.tau) * 0.5 + polynomial(inverse * inverse, _STIRLING) * inverse
    return excess - count * log1p_of_ratio(excess, mean) - stirling


def _over(top: float, bottom: Vector) -> Vector:
    return bottom.code.constant(top) / bottom
