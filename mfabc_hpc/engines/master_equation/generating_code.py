"""Vector code for a generating function, with one point of the unit circle in each lane.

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
from typing import Any

from llvmlite import ir

from mfabc_hpc.engines.codegen.lanes import ARRAY, INDEX, INTEGER, Code, Variable, Vector
from mfabc_hpc.engines.master_equation.branching import Leaf, Structure, Term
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
    for inner in range(size):
        for place in range(len(result)):
            row, column = divmod(place, width)
            result[place] = result[place].plus(a[row * size + inner], b[inner * width + column])
    return result


def _joined(a: Complex, b: Complex) -> Complex:
    """(1 + a)(1 + b) − 1, which keeps its digits where both are small."""
    return (a + b).plus(a, b)


def lanes_for(structure: Structure) -> int:
    """Enough that the processor has independent work. It shapes the bits, so no CPU changes it."""
    return 16 if len(structure.states) == 1 else 8


def write_kernel(structure: Structure) -> str:
    """A module with `solve(points, heads, table, results, rows, point_count, spans, outputs)`.

    `points` is z − 1, as (count, real or imaginary, point). A row of `heads` has each count's
    efficiency, each state's weight at the start, and each leaf's initial count. `table` is (row,
    span, column). The generating function is added to `results`, complex as (row, output, point).
    """
    module = ir.Module()
    _Writer(Code(module, "solve", [ARRAY] * 4 + [INTEGER] * 4, lanes_for(structure)), structure)
    return str(module)


class _Writer:
    def __init__(self, code: Code, structure: Structure) -> None:
        self.code, self.structure, builder = code, structure, code.builder
        points, heads, table, results, rows, point_count, spans, outputs = code.arguments
        self.counts, self.size = len(structure.states[0]), len(structure.states)
        self.first_coefficient = FIRST_FACTOR + len(structure.leaves)
        head_size = self.counts + self.size + len(structure.leaves)
        span_size = INTEGER(self.first_coefficient + structure.columns)
        with code.count_to(rows) as row, code.count_to(point_count, code.width) as point:
            self.head = builder.gep(heads, [builder.mul(row, INTEGER(head_size))])
            parts = [
                code.load(points, builder.mul(point_count, INTEGER(part)), point)
                for part in range(2 * self.counts)
            ]
            self._begin([Complex(*parts[2 * n : 2 * n + 2]) for n in range(self.counts)])
            with code.count_to(spans) as span:
                number = builder.add(builder.mul(row, spans), span)
                self.span = builder.gep(table, [builder.mul(number, span_size)])
                with builder.if_then(self._is_above(HAS_LENGTH, 0)):
                    self._cross_span()
                self._clear_leaves()
                with builder.if_then(self._is_above(OUTPUT, NO_OUTPUT)):
                    output = builder.fptosi(code.load_one(self.span, OUTPUT).scalar(), INTEGER)
                    line = builder.mul(builder.add(builder.mul(row, outputs), output), point_count)
                    self._add_result(results, builder.shl(builder.add(line, point), INTEGER(1)))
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
        for leaf, u in zip(self.structure.leaves, self.u.get(), strict=True):
            mean, end = self._cross_with_leaf(leaf, u, means)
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
        self, leaf: Leaf, u: Complex, means: list[Complex]
    ) -> tuple[Complex, Complex]:
        """Its mean over the span and its value at the end, from u′ = slope·u + source."""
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
        first, second = self._phi_functions(slope)
        change = source.plus(slope, u)
        return u.plus(second, change), u.plus(first, change)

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

    def _clear_leaves(self) -> None:
        kept = self.u.get()
        for place, leaf in enumerate(self.structure.leaves):
            if leaf.is_cleared:
                kept[place] *= Complex(self.code.load_one(self.span, FIRST_FACTOR + place))
        self.u.set(kept)

    def _add_result(self, results: Any, offset: Any) -> None:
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
            address = builder.gep(results, [builder.add(offset, INTEGER(2 * width * number))])
            address = builder.bitcast(address, mixed.type.as_pointer())
            builder.store(builder.fadd(builder.load(address, align=8), mixed), address, align=8)

    def _times_power(self, factor: Complex, u: Complex, count: Any) -> Complex:
        """factor·(1 + u) to the power of `count`, by its binary digits."""
        code, builder = self.code, self.code.builder
        held, left = _Held(code, [factor, u]), Variable(code, count)
        with code.repeat_while(lambda: builder.icmp_signed(">", left.get(), INTEGER(0))):
            factor, u = held.get()
            digit = builder.sitofp(builder.and_(left.get(), INTEGER(1)), ARRAY.pointee)
            held.set([factor.plus(factor, Complex(code.broadcast(digit)) * u), _joined(u, u)])
            left.set(builder.lshr(left.get(), INTEGER(1)))
        return held.get()[0]
