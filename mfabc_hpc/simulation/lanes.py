"""A small vocabulary for writing LLVM functions on vectors, with one trajectory in each lane.

LLVM splits a vector into as many registers as the CPU needs, so the same code is right on any
CPU. Operations round as IEEE 754 says and are never reordered, so it gives the same bits too.
"""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from typing import Any

from llvmlite import ir

REAL, INTEGER, FLAG, INDEX = ir.DoubleType(), ir.IntType(64), ir.IntType(1), ir.IntType(32)
ARRAY = REAL.as_pointer()


class Vector:
    """A real, an unsigned integer or a flag in each lane. Python numbers are broadcast."""

    def __init__(self, code: Code, value: Any) -> None:
        self.code, self.value, self.kind = code, value, value.type.element

    def _operand(self, other: Vector | float) -> Any:
        return (other if isinstance(other, Vector) else self.code.constant(other, self.kind)).value

    def _apply(self, instruction: str, other: Vector | float) -> Vector:
        emit = getattr(self.code.builder, "f" + instruction if self.kind == REAL else instruction)
        return Vector(self.code, emit(self.value, self._operand(other)))

    def compare(self, relation: str, other: Vector | float) -> Vector:
        """As in C, every relation but != is false for NaN."""
        builder = self.code.builder
        on_reals = builder.fcmp_unordered if relation == "!=" else builder.fcmp_ordered
        emit = on_reals if self.kind == REAL else builder.icmp_signed
        return Vector(self.code, emit(relation, self.value, self._operand(other)))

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
        sides = like._operand(then), like._operand(otherwise)
        return Vector(self.code, self.code.builder.select(self.value, *sides))

    def apply(self, intrinsic: str, *others: Vector | float) -> Vector:
        """One of LLVM's lane-wise intrinsics, such as `fma` or `floor`."""
        name = f"llvm.{intrinsic}.v{self.code.width}{'f64' if self.kind == REAL else 'i64'}"
        arguments = [self.value, *map(self._operand, others)]
        return Vector(self.code, self.code.call(name, self.value.type, arguments))

    def reinterpret(self, kind: Any) -> Vector:
        return Vector(self.code, self.code.builder.bitcast(self.value, self.code.type_of(kind)))

    def convert(self, kind: Any) -> Vector:
        emit = self.code.builder.sitofp if kind == REAL else self.code.builder.fptosi
        return Vector(self.code, emit(self.value, self.code.type_of(kind)))

    def bitmap(self) -> Any:
        """Flags as one integer, with a bit for each lane."""
        return self.code.builder.bitcast(self.value, ir.IntType(self.code.width))

    def any(self) -> Any:
        bitmap = self.bitmap()
        return self.code.builder.icmp_unsigned("!=", bitmap, bitmap.type(0))

    def total(self) -> Any:
        """The sum over the lanes, as an integer."""
        name = f"llvm.vector.reduce.add.v{self.code.width}i64"
        return self.code.call(name, INTEGER, [self.convert(INTEGER).value])


class Variable:
    """A value that changes within a loop or a branch. LLVM keeps it in registers."""

    def __init__(self, code: Code, initial: Any) -> None:
        self._code, self._is_vector = code, isinstance(initial, Vector)
        with code.builder.goto_entry_block():
            self._slot = code.builder.alloca((initial.value if self._is_vector else initial).type)
        self.set(initial)

    def get(self) -> Any:
        value = self._code.builder.load(self._slot)
        return Vector(self._code, value) if self._is_vector else value

    def set(self, value: Any) -> None:
        self._code.builder.store(value.value if self._is_vector else value, self._slot)

    def set_where(self, flags: Vector, value: Vector | float) -> None:
        self.set(flags.select(value, self.get()))


class Code:
    """One function in the writing. It returns an integer, and its vectors have `width` lanes."""

    def __init__(self, module: Any, name: str, kinds: Sequence[Any], width: int) -> None:
        function = ir.Function(module, ir.FunctionType(INTEGER, kinds), name)
        entry, body = function.append_basic_block(), function.append_basic_block()
        ir.IRBuilder(entry).branch(body)
        self.module, self.width, self.arguments = module, width, function.args
        self.builder = ir.IRBuilder(body)

    def type_of(self, kind: Any) -> Any:
        return ir.VectorType(kind, self.width)

    def constant(self, number: float, kind: Any = REAL) -> Vector:
        return self.broadcast(kind(float(number) if kind == REAL else number))

    def broadcast(self, scalar: Any) -> Vector:
        empty = ir.Constant(self.type_of(scalar.type), ir.Undefined)
        first = self.builder.insert_element(empty, scalar, INDEX(0))
        zeros = ir.Constant(self.type_of(INDEX), None)
        return Vector(self, self.builder.shuffle_vector(first, empty, zeros))

    def counting_from(self, first: Any) -> Vector:
        lanes = ir.Constant(self.type_of(INTEGER), list(range(self.width)))
        return self.broadcast(first) + Vector(self, lanes)

    def offset(self, array: Any, *indices: Any) -> Any:
        for index in indices:
            array = self.builder.gep(array, [INTEGER(index) if isinstance(index, int) else index])
        return array

    def load(self, array: Any, *indices: Any) -> Vector:
        """Consecutive reals, from the sum of the indices on."""
        address = self.builder.bitcast(
            self.offset(array, *indices), self.type_of(REAL).as_pointer()
        )
        return Vector(self, self.builder.load(address, align=8))

    def load_one(self, array: Any, *indices: Any) -> Vector:
        """The same real in every lane."""
        return self.broadcast(self.builder.load(self.offset(array, *indices)))

    def store(self, value: Any, array: Any, *indices: Any) -> None:
        value = value.value if isinstance(value, Vector) else value
        address = self.builder.bitcast(self.offset(array, *indices), value.type.as_pointer())
        self.builder.store(value, address, align=8)

    def call(self, name: str, result: Any, arguments: Sequence[Any]) -> Any:
        function = self.module.globals.get(name) or ir.Function(
            self.module, ir.FunctionType(result, [a.type for a in arguments]), name
        )
        return self.builder.call(function, arguments)

    @contextmanager
    def count_to(self, limit: Any, step: int = 1) -> Iterator[Any]:
        """Run the block for 0, step, … below `limit`, and at least once."""
        counter = Variable(self, INTEGER(0))
        start = self._new_block()
        index = counter.get()
        yield index
        counter.set(self.builder.add(index, INTEGER(step)))
        self._repeat_if(self.builder.icmp_signed("<", counter.get(), limit), start)

    @contextmanager
    def while_any(self, flags: Variable) -> Iterator[None]:
        """Run the block for as long as a lane's flag is set."""
        with self.builder.if_then(flags.get().any()):
            start = self._new_block()
            yield
            self._repeat_if(flags.get().any(), start)

    def _new_block(self) -> Any:
        block = self.builder.append_basic_block()
        self.builder.branch(block)
        self.builder.position_at_end(block)
        return block

    def _repeat_if(self, condition: Any, start: Any) -> None:
        after = self.builder.append_basic_block()
        self.builder.cbranch(condition, start, after)
        self.builder.position_at_end(after)

    def finish(self, result: Any = None) -> None:
        self.builder.ret(INTEGER(0) if result is None else result)
