"""Code that writes the chosen lanes of a vector next to each other."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from typing import Any

from llvmlite import ir

from mfabc_hpc.simulation.lanes import INDEX, INTEGER, REAL, Code, Variable, Vector
from mfabc_hpc.simulation.machine import target_cpu


def pack(chosen: Vector, columns: Mapping[int, Vector], array: Any, length: Variable) -> None:
    """Append the chosen lanes of each column, at its offset in `array`, and add to `length`.

    Whole registers are stored, so up to a register's worth past the new length is overwritten.
    """
    code, cpu = chosen.code, target_cpu()
    builder, reals = code.builder, {at: column.reinterpret(REAL) for at, column in columns.items()}
    make_mover = _compress if cpu.has("avx512f") else _permute if cpu.has("avx2") else _shift
    for number, flags in enumerate(chosen.registers):
        move = make_mover(code, flags)
        for offset, column in reals.items():
            code.store(move(column.registers[number]), array, length.get(), offset)
        length.set(builder.add(length.get(), builder.ctpop(code.bitmap(flags))))


def _shift(code: Code, flags: Any) -> Callable[[Any], Any]:
    """On any CPU: from the last lane back, each that is not chosen is overwritten from above."""
    builder, width = code.builder, code.register_width

    def move(reals: Any) -> Any:
        for lane in reversed(range(width - 1)):
            order = [min(place + (place >= lane), width - 1) for place in range(width)]
            closed = builder.shuffle_vector(reals, reals, code.type_of(INDEX)(order))
            reals = builder.select(builder.extract_element(flags, INDEX(lane)), reals, closed)
        return reals

    return move


def _compress(code: Code, flags: Any) -> Callable[[Any], Any]:
    name = "llvm.x86.avx512.mask.compress.v8f64"
    return lambda reals: code.call(name, reals.type, [reals, reals, flags])


def _permute(code: Code, flags: Any) -> Callable[[Any], Any]:
    """AVX2 has no compression, but can permute 32-bit halves in an order read from a table."""
    builder, halves = code.builder, ir.VectorType(ir.FloatType(), 8)
    table = code.module.globals.get("orders") or _write_orders(code.module)
    order = builder.load(builder.gep(table, [INTEGER(0), code.bitmap(flags)]), align=4)
    return lambda reals: code.call(
        "llvm.x86.avx2.permps", halves, [builder.bitcast(reals, halves), order]
    )


def _write_orders(module: Any) -> Any:
    row = ir.VectorType(INDEX, 8)
    orders = [
        ir.Constant(row, sorted(range(8), key=lambda half: not bitmap >> (half // 2) & 1))
        for bitmap in range(16)
    ]
    table = ir.GlobalVariable(module, ir.ArrayType(row, 16), "orders")
    table.initializer = ir.Constant(table.value_type, orders)
    table.global_constant, table.linkage = True, "internal"
    return table
