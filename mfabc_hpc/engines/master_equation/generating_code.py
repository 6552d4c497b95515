"""Vector code for a generating function, with one point of a circle in each lane.

It works backwards from the measurement, through spans of age. For each leaf, 1 + u is the
generating function of what becomes of one molecule of that age. For each state of the core, v is
that of all that a cell in this state goes on to make. Within a span, each equation sees the u of
its products at their mean. It is then linear with constant coefficients, and is solved exactly, so
nothing is stiff.
"""

from __future__ import annotations

import math
from collections.abc import Iterable, Sequence
from functools import reduce
from itertools import product
from typing import Any, NamedTuple

from llvmlite import ir

from mfabc_hpc.engines.codegen.lanes import (
    ARRAY,
    INDEX,
    INTEGER,
    REAL,
    Code,
    Stored,
    Variable,
    Vector,
)
from mfabc_hpc.engines.master_equation.branching import Structure, Term
from mfabc_hpc.engines.master_equation.states import LOST

# A span's row of the table begins with these. Then come a factor for each leaf, which is 0 where an
# event clears it at the span's end, and the coefficients. Each rate is multiplied by the span.
HAS_LENGTH, OUTPUT, FIRST_FACTOR = range(3)
NO_OUTPUT = -1
_SMALL = 0.5  # a norm below which the Taylor series of degree 12 is exact to rounding
_INVERSE_FACTORIALS = [1 / math.factorial(n) for n in range(15)]


class Complex:
    """A complex number in each lane. A part that is known to be 0 is None, and costs nothing."""

    def __init__(self, real: Vector | None = None, imaginary: Vector | None = None) -> None:
        self.real, self.imaginary = real, imaginary

    @property
    def parts(self) -> list[Vector]:
        return [part for part in (self.real, self.imaginary) if part is not None]

    def __add__(self, other: Complex) -> Complex:
        return Complex(_sum(self.real, other.real), _sum(self.imaginary, other.imaginary))

    def __neg__(self) -> Complex:
        return Complex(self.real and -self.real, self.imaginary and -self.imaginary)

    def __mul__(self, other: Complex) -> Complex:
        return Complex().plus(self, other)

    def plus(self, a: Complex, b: Complex) -> Complex:
        """This number plus a·b, by fused operations."""
        real = _fused(a.imaginary and -a.imaginary, b.imaginary, _fused(a.real, b.real, self.real))
        imaginary = _fused(a.imaginary, b.real, _fused(a.real, b.imaginary, self.imaginary))
        return Complex(real, imaginary)


def _sum(a: Vector | None, b: Vector | None) -> Vector | None:
    return a + b if a and b else a or b


def _fused(a: Vector | None, b: Vector | None, c: Vector | None) -> Vector | None:
    if not (a and b):
        return c
    return a.apply("fma", b, c) if c else a * b


class _Held:
    """Complex numbers that change within a loop. Unless they are `real`, they have both parts."""

    def __init__(self, code: Code, numbers: Sequence[Complex], real: bool = False) -> None:
        self._zero, self._parts = code.constant(0.0), 1 if real else 2
        self._variables = [
            [Variable(code, self._zero) for _ in range(self._parts)] for _ in numbers
        ]
        self.set(numbers)

    def get(self) -> list[Complex]:
        return [Complex(*(part.get() for part in own)) for own in self._variables]

    def set(self, numbers: Sequence[Complex]) -> None:
        for own, number in zip(self._variables, numbers, strict=True):
            for variable, part in zip(own, (number.real, number.imaginary), strict=False):
                variable.set(part or self._zero)


Matrix = list[Complex]  # square, row by row


def _product_plus(a: Matrix, b: Matrix, c: Matrix) -> Matrix:
    """a·b + c, where b and c may also be vectors."""
    size = math.isqrt(len(a))
    width, result = len(b) // size, list(c)
    for row, inner, column in product(range(size), range(size), range(width)):
        place = row * width + column
        result[place] = result[place].plus(a[row * size + inner], b[inner * width + column])
    return result


def _joined(a: Complex, b: Complex) -> Complex:
    """(1 + a)(1 + b) − 1, which keeps its digits where both are small."""
    return (a + b).plus(a, b)


def lanes_for(structure: Structure) -> int:
    """Enough that the processor has independent work. It shapes the bits, so no CPU changes it."""
    return {1: 16, 2: 8}.get(len(structure.states), 4)


def write_kernel(structure: Structure, last: int) -> str:
    """A module with one function, `solve`, whose arguments are those of `_Arguments`.

    The points lie in lines, along which only the count with the number `last` varies.
    """
    module, lanes = ir.Module(), lanes_for(structure)
    code = Code(module, "solve", [ARRAY] * 5 + [INTEGER] * 5, lanes)
    _Writer(code, structure, last).write(_Arguments(*code.arguments))
    return str(module)


class _Arguments(NamedTuple):
    points: Any  # z − 1, as (count, real or imaginary, point)
    heads: Any  # by row: each count's efficiency, each state's weight and each leaf's first count
    table: Any  # (row, span, column)
    results: Any  # complex, as (row, output, point). The generating function is added to it
    scratch: Any  # (span, leaf, 4, lane)
    rows: Any
    point_count: Any
    line_length: Any
    spans: Any
    outputs: Any


class _Writer:
    def __init__(self, code: Code, structure: Structure, last: int) -> None:
        self.code, self.structure, self.last = code, structure, last
        self.counts, self.size = len(structure.states[0]), len(structure.states)
        self.first_coefficient = FIRST_FACTOR + len(structure.leaves)

    def write(self, given: _Arguments) -> None:
        code, builder, leaves = self.code, self.code.builder, len(self.structure.leaves)

        def entry(array: Any, number: Any, size: int) -> Any:
            return builder.gep(array, [builder.mul(number, INTEGER(size))])

        with (
            code.count_to(given.rows) as row,
            code.count_to(given.line_length, code.width) as along,
            code.count_to(builder.sdiv(given.point_count, given.line_length)) as self.line,
        ):
            self.point = builder.add(builder.mul(self.line, given.line_length), along)
            self.head = entry(given.heads, row, self.counts + self.size + leaves)
            starts = (entry(given.points, given.point_count, n) for n in range(2 * self.counts))
            parts = [code.load(start, self.point) for start in starts]
            self._begin([Complex(*parts[2 * n : 2 * n + 2]) for n in range(self.counts)])
            with code.count_to(given.spans) as span:
                number = builder.add(builder.mul(row, given.spans), span)
                self.span = entry(
                    given.table, number, self.first_coefficient + self.structure.columns
                )
                self.scratch = entry(given.scratch, span, 4 * code.width * leaves)
                with builder.if_then(self._is_above(HAS_LENGTH, 0)):
                    self._cross_span()
                self._clear_leaves()
                with builder.if_then(self._is_above(OUTPUT, NO_OUTPUT)):
                    output = builder.fptosi(code.load_one(self.span, OUTPUT).scalar(), INTEGER)
                    number = builder.add(builder.mul(row, given.outputs), output)
                    place = builder.add(builder.mul(number, given.point_count), self.point)
                    self._add_result(entry(given.results, place, 2))
        code.finish()

    def _number(self, value: float) -> Complex:
        return Complex(self.code.constant(value))

    def _from_head(self, place: int) -> Complex:
        return Complex(self.code.load_one(self.head, place))

    def _coefficient(self, column: int) -> Complex:
        return Complex(self.code.load_one(self.span, self.first_coefficient + column))

    def _is_above(self, column: int, value: float) -> Any:
        return (self.code.load_one(self.span, column) > value).scalar()

    def _begin(self, points: list[Complex]) -> None:
        """Set the generating functions of a molecule, and of a state, at the measurement itself."""
        counted = [self._from_head(place) * point for place, point in enumerate(points)]

        def seen(times: Iterable[int]) -> Complex:
            each = (u for u, n in zip(counted, times, strict=True) for _ in range(n))
            return reduce(_joined, each, Complex())

        self.u = _Held(self.code, [seen(leaf.counted) for leaf in self.structure.leaves])
        self.v = _Held(self.code, [self._number(1) + seen(own) for own in self.structure.states])
        # Numbers commute, so a core of one state needs an exponential only for each result.
        self.exponent = _Held(self.code, [Complex()])

    def _cross_span(self) -> None:
        means: list[Complex] = []
        ends = []
        for place, u in enumerate(self.u.get()):
            mean, end = self._cross_with_leaf(place, u, means)
            means.append(mean)
            ends.append(end)
        self.u.set(ends)
        matrix = [Complex() for _ in range(self.size**2)]
        for term in self.structure.terms:
            rate, row = self._coefficient(term.rate), term.source * self.size
            matrix[row + term.target] = matrix[row + term.target].plus(
                rate, self._made(term, means)
            )
            if term.target != term.source:
                matrix[row + term.target] += rate
                matrix[row + term.source] += -rate
        if self.size == 1:
            self.exponent.set([self.exponent.get()[0] + matrix[0]])
        else:
            v = self.v.get()
            self.v.set(_product_plus(self._exponential_less_one(matrix), v, v))

    def _made(self, term: Term, means: list[Complex]) -> Complex:
        """The generating function of what one reaction makes, less 1."""
        u = reduce(_joined, (means[leaf] for leaf in term.products), Complex())
        if term.burst is None:
            return u
        mean, one = self._coefficient(term.burst), self._number(1)
        real, imaginary = one.plus(one + -mean, u).parts
        size = real * real + imaginary * imaginary
        return mean * u * Complex(real / size, -imaginary / size)

    def _cross_with_leaf(
        self, place: int, u: Complex, means: list[Complex]
    ) -> tuple[Complex, Complex]:
        """Its mean over the span and its value at the end, from u′ = slope·u + source."""
        leaf = self.structure.leaves[place]
        if leaf.is_delayed:
            (term,) = leaf.terms
            return u.plus(self._coefficient(term.rate), self._made(term, means) + -u), u
        slope = source = Complex()
        for term in leaf.terms:
            rate = self._coefficient(term.rate)
            made = rate * self._made(term, means)
            slope, source = slope + (-rate if term.target == LOST else made), source + made
        if not slope.parts:
            return u, u
        first, second = self._shared_phi_functions(place, slope)
        change = source.plus(slope, u)
        return u.plus(second, change), u.plus(first, change)

    def _counts_reached(self, terms: Iterable[Term]) -> set[int]:
        """The counts that have the products of these terms, or any of their descendants."""
        reached: set[int] = set()
        for leaf in (self.structure.leaves[made] for term in terms for made in term.products):
            reached |= {count for count, times in enumerate(leaf.counted) if times}
            reached |= self._counts_reached(leaf.terms)
        return reached

    def _shared_phi_functions(self, place: int, slope: Complex) -> list[Complex]:
        """Where other points have the same slope, the first works these out for the rest."""
        code, terms = self.code, self.structure.leaves[place].terms
        if self._counts_reached(term for term in terms if term.target != LOST) - {self.last}:
            return self._phi_functions(slope)
        position = self.point if slope.imaginary is None else self.line
        kept = [
            [Stored(code, REAL, self.scratch, (4 * place + 2 * number + part) * code.width)
             for part in range(len(slope.parts))]
            for number in range(2)
        ]  # fmt: skip
        with code.builder.if_then(code.builder.icmp_signed("==", position, INTEGER(0))):
            for own, value in zip(kept, self._phi_functions(slope), strict=True):
                for stored, part in zip(own, value.parts, strict=True):
                    stored.set(part)
        return [Complex(*(stored.get() for stored in own)) for own in kept]

    def _halvings(self, matrix: Matrix) -> tuple[Matrix, Any]:
        """The matrix, halved until it is small in every lane, and how often that was."""
        code, size = self.code, math.isqrt(len(matrix))
        rows = (matrix[row * size : (row + 1) * size] for row in range(size))
        sizes = ([part.apply("fabs") for entry in row for part in entry.parts] for row in rows)
        sums = [sum(own, code.constant(0.0)) for own in sizes]
        norm = reduce(lambda a, b: (a > b).select(a, b), sums)
        scale, count = Variable(code, code.constant(2.0)), Variable(code, INTEGER(-1))
        with code.repeat_while(lambda: (norm * scale.get() > _SMALL).any()):
            scale.set(scale.get() * 0.5)
            count.set(code.builder.add(count.get(), INTEGER(1)))
        factor = Complex(scale.get())
        return [factor * entry for entry in matrix], count.get()

    def _phi_functions(self, slope: Complex) -> list[Complex]:
        """(eˣ − 1) / x and (eˣ − 1 − x) / x², by scaling and doubling."""
        (x,), count = self._halvings([slope])
        second, half = Complex(), self._number(0.5)
        for coefficient in _INVERSE_FACTORIALS[:1:-1]:
            second = self._number(coefficient).plus(second, x)
        first = self._number(1).plus(second, x)
        held = _Held(self.code, [first * x, first, second], real=slope.imaginary is None)
        with self.code.count_down(count):
            grown, first, second = held.get()
            second = half * second.plus(half * first, first)
            held.set([_joined(grown, grown), first.plus(half * grown, first), second])
        return held.get()[1:]

    def _exponential_less_one(self, matrix: Matrix) -> Matrix:
        """By scaling and squaring, with Paterson and Stockmeyer's way to sum the series."""
        x, count = self._halvings(matrix)
        if len(matrix) == 4:
            return self._of_two_states(x, count)
        zero, powers = [Complex() for _ in x], [x]
        for _ in range(3):
            powers.append(_product_plus(powers[-1], x, zero))
        total = zero
        for first in (9, 5, 1):
            block = zero
            for order, power in enumerate(powers, first):
                factor = self._number(_INVERSE_FACTORIALS[order])
                block = [own.plus(factor, entry) for own, entry in zip(block, power, strict=True)]
            total = _product_plus(powers[-1], total, block)
        held = _Held(self.code, total)
        with self.code.count_down(count):
            total = held.get()
            held.set(_product_plus(total, total, [entry + entry for entry in total]))
        return held.get()

    def _of_two_states(self, x: Matrix, squarings: Any) -> Matrix:
        """The same, more quickly: x is m + N, where N² is a number q, so its series is a + b·N."""
        half = self._number(0.5)
        m, corner = half * (x[0] + x[3]), half * (x[0] + -x[3])
        q = (x[1] * x[2]).plus(corner, corner)
        a = b = Complex()
        for coefficient in _INVERSE_FACTORIALS[12:0:-1]:
            a += self._number(coefficient)
            a, b = (a * m).plus(b, q), a.plus(b, m)
        held = _Held(self.code, [a, b])
        with self.code.count_down(squarings):
            a, b = held.get()
            grown = b.plus(a, b)
            held.set([_joined(a, a).plus(b * b, q), grown + grown])
        a, b = held.get()
        return [a.plus(b, corner), b * x[1], b * x[2], a.plus(b, -corner)]

    def _clear_leaves(self) -> None:
        kept = self.u.get()
        for place, leaf in enumerate(self.structure.leaves):
            if leaf.is_cleared:
                kept[place] *= Complex(self.code.load_one(self.span, FIRST_FACTOR + place))
        self.u.set(kept)

    def _add_result(self, results: Any) -> None:
        result, builder = Complex(), self.code.builder
        for state, v in enumerate(self.v.get()):
            result = result.plus(self._from_head(self.counts + state), v)
        if self.size == 1:
            result = result.plus(result, self._exponential_less_one(self.exponent.get())[0])
        for place, (leaf, u) in enumerate(zip(self.structure.leaves, self.u.get(), strict=True)):
            if leaf.is_present:
                count = self.code.load_one(self.head, self.counts + self.size + place).scalar()
                result = self._times_power(result, u, builder.fptosi(count, INTEGER))
        width = self.code.register_width
        order = [lane // 2 + width * (lane % 2) for lane in range(2 * width)]
        for number, pair in enumerate(zip(*(part.registers for part in result.parts), strict=True)):
            mixed = builder.shuffle_vector(*pair, ir.VectorType(INDEX, 2 * width)(order))
            address = builder.gep(results, [INTEGER(2 * width * number)])
            address = builder.bitcast(address, mixed.type.as_pointer())
            builder.store(builder.fadd(builder.load(address, align=8), mixed), address, align=8)

    def _times_power(self, factor: Complex, u: Complex, count: Any) -> Complex:
        """factor·(1 + u) to the power of `count`, by its binary digits."""
        code, builder = self.code, self.code.builder
        held, left = _Held(code, [factor, u]), Variable(code, count)
        with code.repeat_while(lambda: builder.icmp_signed(">", left.get(), INTEGER(0))):
            factor, u = held.get()
            digit = builder.sitofp(builder.and_(left.get(), INTEGER(1)), REAL)
            held.set([factor.plus(factor, Complex(code.broadcast(digit)) * u), _joined(u, u)])
            left.set(builder.lshr(left.get(), INTEGER(1)))
        return held.get()[0]
