"""The CPU that code is compiled for, and the way from LLVM's IR to a function's address."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cache
from typing import Any

import llvmlite
import llvmlite.binding as llvm
import numba
from numba.core.codegen import get_host_cpu_features

from mfabc_hpc.compiler.cache import cached

_engines: dict[bytes, Any] = {}  # code is unloaded when its engine is collected


@dataclass(frozen=True)
class Cpu:
    name: str
    features: str

    def has(self, feature: str) -> bool:
        return f"+{feature}" in self.features.split(",")

    @property
    def width(self) -> int:
        """How many doubles fill a vector register."""
        return 8 if self.has("avx512f") else 4 if self.has("avx") else 2


@cache
def target_cpu() -> Cpu:
    """This CPU, or the one that NUMBA_CPU_NAME and NUMBA_CPU_FEATURES describe."""
    name, features = numba.config.CPU_NAME, numba.config.CPU_FEATURES
    return Cpu(
        llvm.get_host_cpu_name() if name is None else name,
        get_host_cpu_features() if features is None else features,
    )


def load(description: str, write_ir: Callable[[], str]) -> Callable[[str], int]:
    """Compile, or fetch from the cache, and return a look-up of addresses by function name.

    `description` must differ wherever the IR would.
    """
    versions = numba.__version__, llvmlite.__version__, llvm.get_process_triple()
    code = cached(
        f"{versions}{target_cpu()}{description}",
        lambda: _target_machine().emit_object(_optimised(write_ir())),
    )
    if code not in _engines:
        engine = llvm.create_mcjit_compiler(llvm.parse_assembly(""), _target_machine())
        engine.add_object_file(llvm.ObjectFileRef.from_data(code))
        engine.finalize_object()
        _engines[code] = engine
    return _engines[code].get_function_address


def assembly(ir: str) -> str:
    """The instructions that `load` would run."""
    return _target_machine().emit_assembly(_optimised(ir))


def _target_machine() -> Any:
    llvm.initialize_native_target()
    llvm.initialize_native_asmprinter()
    cpu, target = target_cpu(), llvm.Target.from_triple(llvm.get_process_triple())
    relocation = "static" if target.name.startswith("x86") else "default"
    return target.create_target_machine(
        cpu=cpu.name, features=cpu.features, opt=3, reloc=relocation, jit=True
    )


def _optimised(ir: str) -> Any:
    """Tidy up only: numba has optimised its own code, and the kernels are written out in full."""
    module = llvm.parse_assembly(ir)
    module.triple = llvm.get_process_triple()
    module.verify()
    machine = _target_machine()
    builder = llvm.create_pass_builder(machine, llvm.create_pipeline_tuning_options())
    passes = llvm.create_new_module_pass_manager()
    passes.add_global_dead_code_eliminate_pass()
    passes.add_sroa_pass()
    passes.add_instruction_combine_pass()
    passes.run(module, builder)
    return module
