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
    builder = code.builder
    make_mover: Callable[[Code, Any, Any], Callable[[Any], Any]]
    if cpu.has("avx512f"):
        width, make_mover = 8, _compress
    elif cpu.has("avx2"):
        width, make_mover = 4, _permute
    else:
        width, make_mover = 1, lambda *_: lambda lane: lane
    for first in range(0, code.width, width):
        lanes = ir.Constant(ir.VectorType(INDEX, width), list(range(first, first + width)))
        flags = builder.shuffle_vector(chosen.value, chosen.value, lanes)
        bitmap = builder.zext(builder.bitcast(flags, ir.IntType(width)), INTEGER)
        move = make_mover(code, flags, bitmap)
        for offset, column in columns.items():
            reals = column.reinterpret(REAL).value
            code.store(
                move(builder.shuffle_vector(reals, reals, lanes)), array, length.get(), offset
            )
        length.set(builder.add(length.get(), builder.ctpop(bitmap)))


def _compress(code: Code, flags: Any, _: Any) -> Callable[[Any], Any]:
    name = "llvm.x86.avx512.mask.compress.v8f64"
    return lambda reals: code.call(name, reals.type, [reals, reals, flags])


def _permute(code: Code, _: Any, bitmap: Any) -> Callable[[Any], Any]:
    """AVX2 has no compression, but can permute 32-bit halves in an order read from a table."""
    builder, halves = code.builder, ir.VectorType(ir.FloatType(), 8)
    table = code.module.globals.get("orders") or _write_orders(code.module)
    order = builder.load(builder.gep(table, [INTEGER(0), bitmap]), align=4)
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
