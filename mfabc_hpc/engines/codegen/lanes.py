"""A small vocabulary for writing LLVM functions on vectors, with one trajectory in each lane.

A vector is cut into as many registers as the CPU needs, so the same code is right on any CPU.
Operations round as IEEE 754 says and are never reordered, so it gives the same bits too.
"""

from __future__ import annotations

import copy
import struct
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import contextmanager
from functools import reduce
from typing import Any, get_type_hints

import numpy as np
from llvmlite import ir

from mfabc_hpc.engines.codegen.machine import target_cpu

REAL, INTEGER, FLAG, INDEX = ir.DoubleType(), ir.IntType(64), ir.IntType(1), ir.IntType(32)
ARRAY = REAL.as_pointer()
Integers = np.ndarray[Any, np.dtype[np.int64]]
_KINDS = {np.ndarray: ARRAY, Integers: INTEGER.as_pointer(), int: INTEGER, float: REAL}


class Vector:
    """A real, an unsigned integer or a flag in each lane. Python numbers are broadcast."""

    def __init__(self, code: Code, registers: Iterable[Any]) -> None:
        self.code, self.registers = code, list(registers)
        self.kind = self.registers[0].type.element

    def each(self, emit: Callable[..., Any], *others: Vector | float) -> Vector:
        """Apply an instruction to each register, and to the same registers of the others."""
        operands = (self._like(other).registers for other in others)
        return Vector(self.code, map(emit, self.registers, *operands))

    def _like(self, other: Vector | float) -> Vector:
        return other if isinstance(other, Vector) else self.code.constant(other, self.kind)

    def _apply(self, instruction: str, other: Vector | float) -> Vector:
        name = "f" + instruction if self.kind == REAL else instruction
        return self.each(getattr(self.code.builder, name), other)

    def compare(self, relation: str, other: Vector | float) -> Vector:
        """As in C, every relation but != is false for NaN."""
        builder = self.code.builder
        on_reals = builder.fcmp_unordered if relation == "!=" else builder.fcmp_ordered
        emit = on_reals if self.kind == REAL else builder.icmp_signed
        return self.each(lambda a, b: emit(relation, a, b), other)

    # fmt: off
    def __add__(self, other: Vector | float) -> Vector: return self._apply("add", other)
    def __sub__(self, other: Vector | float) -> Vector: return self._apply("sub", other)
    def __mul__(self, other: Vector | float) -> Vector: return self._apply("mul", other)
    def __truediv__(self, other: Vector | float) -> Vector: return self._apply("div", other)
    def __and__(self, other: Vector | int) -> Vector: return self._apply("and_", other)
    def __or__(self, other: Vector | int) -> Vector: return self._apply("or_", other)
    def __xor__(self, other: Vector | int) -> Vector: return self._apply("xor", other)
    def __lshift__(self, other: Vector | int) -> Vector: return self._apply("shl", other)
    def __rshift__(self, other: Vector | int) -> Vector: return self._apply("lshr", other)
    def __neg__(self) -> Vector: return self.each(self.code.builder.fneg)
    def __invert__(self) -> Vector: return self ^ 1
    def __lt__(self, other: Vector | float) -> Vector: return self.compare("<", other)
    def __le__(self, other: Vector | float) -> Vector: return self.compare("<=", other)
    def __gt__(self, other: Vector | float) -> Vector: return self.compare(">", other)
    def __ge__(self, other: Vector | float) -> Vector: return self.compare(">=", other)
    # fmt: on

    def select(self, then: Vector | float, otherwise: Vector | float) -> Vector:
        """In each lane, `then` where this flag is set."""
        known = [side for side in (then, otherwise) if isinstance(side, Vector)]
        like = known[0] if known else self.code.constant(0.0)
        return self.each(self.code.builder.select, like._like(then), like._like(otherwise))

    def apply(self, intrinsic: str, *others: Vector | float) -> Vector:
        """One of LLVM's lane-wise intrinsics, such as `fma` or `floor`."""
        code = self.code
        name = f"llvm.{intrinsic}.v{code.register_width}{'f64' if self.kind == REAL else 'i64'}"
        return self.each(lambda *arguments: code.call(name, arguments[0].type, arguments), *others)

    def reinterpret(self, kind: Any) -> Vector:
        return self.each(
            lambda register: self.code.builder.bitcast(register, self.code.type_of(kind))
        )

    def convert(self, kind: Any) -> Vector:
        emit = self.code.builder.sitofp if kind == REAL else self.code.builder.fptosi
        return self.each(lambda register: emit(register, self.code.type_of(kind)))

    def under(self, high_half: int) -> Vector:
        """Each integer's low 32 bits, below these. A blend takes one instruction on any CPU."""
        builder, count = self.code.builder, 2 * self.code.register_width
        halves = ir.VectorType(INDEX, count)
        order = halves([half + count * (half % 2) for half in range(count)])

        def blend(register: Any) -> Any:
            low, high = builder.bitcast(register, halves), halves([0, high_half] * (count // 2))
            return builder.bitcast(builder.shuffle_vector(low, high, order), register.type)

        return self.each(blend)

    def scalar(self) -> Any:
        """The first lane."""
        return self.code.builder.extract_element(self.registers[0], INDEX(0))

    def lanes(self) -> list[Any]:
        """Each lane, as a scalar."""
        extract, width = self.code.builder.extract_element, self.code.register_width
        return [extract(part, INDEX(lane)) for part in self.registers for lane in range(width)]

    def bitmap(self) -> Any:
        """The flags as an integer, with a bit for each lane."""
        builder, width, bitmap = self.code.builder, self.code.register_width, INTEGER(0)
        for number, flags in enumerate(self.registers):
            bits = builder.zext(builder.bitcast(flags, ir.IntType(width)), INTEGER)
            bitmap = builder.or_(bitmap, builder.shl(bits, INTEGER(number * width)))
        return bitmap

    def any(self) -> Any:
        return self.code.builder.icmp_unsigned("!=", self.bitmap(), INTEGER(0))

    def total(self) -> Any:
        """The sum of whole reals over the lanes, as an integer."""
        code, name = self.code, f"llvm.vector.reduce.add.v{self.code.register_width}i64"
        sums = code.builder.fptosi(reduce(code.builder.fadd, self.registers), code.type_of(INTEGER))
        return code.call(name, INTEGER, [sums])


class Variable:
    """A value that changes within a loop or a branch. LLVM keeps it in registers."""

    def __init__(self, code: Code, initial: Any) -> None:
        self._code, self._is_vector = code, isinstance(initial, Vector)
        with code.builder.goto_entry_block():
            self._slots = [code.builder.alloca(part.type) for part in _parts(initial)]
        self.set(initial)

    def get(self) -> Any:
        parts = [self._code.builder.load(slot) for slot in self._slots]
        return Vector(self._code, parts) if self._is_vector else parts[0]

    def set(self, value: Any) -> None:
        for part, slot in zip(_parts(value), self._slots, strict=True):
            self._code.builder.store(part, slot)

    def set_where(self, flags: Vector, value: Vector | float) -> None:
        self.set(flags.select(value, self.get()))


class Stored(Variable):
    """A vector that lives in an array, at the sum of the indices."""

    def __init__(self, code: Code, kind: Any, array: Any, *indices: Any) -> None:
        self._code, self._kind, self._place = code, kind, (array, *indices)

    def get(self) -> Vector:
        return self._code.load(*self._place, kind=self._kind)

    def set(self, value: Vector) -> None:
        self._code.store(value, *self._place)


class Scattered(Variable):
    """A vector whose lanes each have a place of their own in an array, plus a common offset."""

    def __init__(self, code: Code, kind: Any, array: Any, places: Sequence[Any], offset: Any):
        self._code, self._kind = code, kind
        self._addresses = [code._address(kind, array, offset, place) for place in places]

    def get(self) -> Vector:
        code, width = self._code, self._code.register_width
        registers = [ir.Constant(code.type_of(self._kind), ir.Undefined)] * (code.width // width)
        for lane, address in enumerate(self._addresses):
            part, item = lane // width, code.builder.load(address)
            registers[part] = code.builder.insert_element(
                registers[part], item, INDEX(lane % width)
            )
        return Vector(code, registers)

    def set(self, value: Vector) -> None:
        for item, address in zip(value.lanes(), self._addresses, strict=True):
            self._code.builder.store(item, self._code._address(item.type, address))


def _parts(value: Any) -> list[Any]:
    return value.registers if isinstance(value, Vector) else [value]


class Code:
    """One function in the writing. It returns an integer, and its vectors have `width` lanes."""

    def __init__(self, module: Any, name: str, kinds: Sequence[Any], width: int) -> None:
        function = ir.Function(module, ir.FunctionType(INTEGER, kinds), name)
        entry, body = function.append_basic_block(), function.append_basic_block()
        ir.IRBuilder(entry).branch(body)
        self.module, self.arguments, self.builder = module, function.args, ir.IRBuilder(body)
        self._set_width(width)

    def _set_width(self, width: int) -> None:
        self.width, self.register_width = width, min(width, target_cpu().width)
        self._first_lanes = range(0, width, self.register_width)

    def narrowed(self, width: int) -> Code:
        """Writes to the same place in the same function, with shorter vectors."""
        narrow = copy.copy(self)
        narrow._set_width(width)
        return narrow

    def type_of(self, kind: Any) -> Any:
        return ir.VectorType(kind, self.register_width)

    def constant(self, number: float, kind: Any = REAL) -> Vector:
        return self.broadcast(kind(float(number) if kind == REAL else number))

    def broadcast(self, scalar: Any) -> Vector:
        empty = ir.Constant(self.type_of(scalar.type), ir.Undefined)
        first = self.builder.insert_element(empty, scalar, INDEX(0))
        register = self.builder.shuffle_vector(first, empty, ir.Constant(self.type_of(INDEX), None))
        return Vector(self, [register] * len(self._first_lanes))

    def counting_from(self, first: Any) -> Vector:
        lanes = (list(range(lane, lane + self.register_width)) for lane in self._first_lanes)
        return self.broadcast(first) + Vector(self, map(self.type_of(INTEGER), lanes))

    def _address(self, kind: Any, array: Any, *indices: Any) -> Any:
        for index in indices:
            array = self.builder.gep(array, [INTEGER(index) if isinstance(index, int) else index])
        return self.builder.bitcast(array, kind.as_pointer())

    def load(self, array: Any, *indices: Any, kind: Any = REAL) -> Vector:
        """Consecutive items, from the sum of the indices on."""
        kind = self.type_of(kind)
        addresses = (self._address(kind, array, *indices, lane) for lane in self._first_lanes)
        return Vector(self, (self.builder.load(address, align=8) for address in addresses))

    def load_one(self, array: Any, *indices: Any) -> Vector:
        """The same real in every lane."""
        return self.broadcast(self.builder.load(self._address(REAL, array, *indices)))

    def store(self, value: Any, array: Any, *indices: Any) -> None:
        for part, lane in zip(_parts(value), self._first_lanes, strict=False):
            self.builder.store(part, self._address(part.type, array, *indices, lane), align=8)

    def call(self, name: str, result: Any, arguments: Sequence[Any]) -> Any:
        function = self.module.globals.get(name) or ir.Function(
            self.module, ir.FunctionType(result, [a.type for a in arguments]), name
        )
        return self.builder.call(function, arguments)

    @contextmanager
    def repeat_while(self, condition: Callable[[], Any]) -> Iterator[None]:
        """Run the block, and again for as long as the condition holds after it."""
        start = self.builder.append_basic_block()
        self.builder.branch(start)
        self.builder.position_at_end(start)
        yield
        after = self.builder.append_basic_block()
        self.builder.cbranch(condition(), start, after)
        self.builder.position_at_end(after)

    @contextmanager
    def count_to(self, limit: Any, step: int = 1) -> Iterator[Any]:
        """Run the block for 0, step, … below `limit`, and at least once."""
        if isinstance(limit, ir.Constant) and limit.constant <= step:
            yield INTEGER(0)
            return
        counter = Variable(self, INTEGER(0))
        with self.repeat_while(lambda: self.builder.icmp_signed("<", counter.get(), limit)):
            index = counter.get()
            yield index
            counter.set(self.builder.add(index, INTEGER(step)))

    @contextmanager
    def count_down(self, count: Any) -> Iterator[Any]:
        """Run the block for count − 1, … 0."""
        builder = self.builder
        with (
            builder.if_then(builder.icmp_signed(">", count, INTEGER(0))),
            self.count_to(count) as done,
        ):
            yield builder.sub(builder.sub(count, INTEGER(1)), done)

    def finish(self, result: Any = None) -> None:
        self.builder.ret(INTEGER(0) if result is None else result)


def function_taking(module: Any, name: str, record: Any) -> tuple[Code, Any]:
    """A function as wide as the CPU, whose arguments are the fields of a named tuple."""
    kinds = [_KINDS[hint] for hint in get_type_hints(record).values()]
    code = Code(module, name, kinds, target_cpu().width)
    return code, record(*code.arguments)


def bits_of(number: float) -> int:
    return struct.unpack("Q", struct.pack("d", number))[0]


def small_real(integer: Vector, less: int = 0) -> Vector:
    """An integer below 2⁵² as a real. Only AVX-512 has an instruction that converts 64 bits."""
    return (integer | bits_of(2.0**52)).reinterpret(REAL) - (2.0**52 + less)


def polynomial(x: Vector, coefficients: Sequence[float]) -> Vector:
    """A polynomial's value by Horner's rule. The highest power comes first."""
    value = x.code.constant(coefficients[0])
    for coefficient in coefficients[1:]:
        value = value.apply("fma", x, coefficient)
    return value
