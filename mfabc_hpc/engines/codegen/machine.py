"""The CPU that code is compiled for, and the way from LLVM's IR to a function's address."""

import os
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass
from functools import cache
from importlib.util import find_spec
from pathlib import Path
from typing import Any

import llvmlite
import llvmlite.binding as llvm

from mfabc_hpc.engines.codegen.cache import cached

_engines: dict[bytes, Any] = {}  # code is unloaded when its engine is collected


@dataclass(frozen=True)
class Cpu:
    """A kind of processor, by LLVM's name for it and its list of features."""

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
    name, features = os.environ.get("NUMBA_CPU_NAME"), os.environ.get("NUMBA_CPU_FEATURES")
    if features is None and str(name).lower() != "generic":
        with suppress(RuntimeError):  # not every system tells
            features = llvm.get_host_cpu_features().flatten()
    return Cpu(llvm.get_host_cpu_name() if name is None else name, features or "")


def load(description: str, write_ir: Callable[[], str]) -> Callable[[str], int]:
    """Compile, or fetch from the cache, and return a look-up of addresses by function name.

    `description` must differ wherever the IR would.
    """
    code = cached(
        f"{_versions()}{target_cpu()}{description}",
        lambda: _target_machine().emit_object(_optimised(write_ir())),
    )
    if code not in _engines:
        if (
            b"numba_" in code or b"NRT_" in code
        ):  # It calls numba's C library, as `math.gamma` does.
            from mfabc_hpc.engines.codegen.translation import register_helpers

            register_helpers()
        engine = llvm.create_mcjit_compiler(llvm.parse_assembly(""), _target_machine())
        engine.add_object_file(llvm.ObjectFileRef.from_data(code))
        engine.finalize_object()
        _engines[code] = engine
    return _engines[code].get_function_address


def assembly(ir: str) -> str:
    """The instructions that `load` would run."""
    return _target_machine().emit_assembly(_optimised(ir))


@cache
def numba_version() -> str:
    """numba's version, from the name of its installation's record, since importing it is slow."""
    spec = find_spec("numba")
    if spec is not None and spec.origin is not None:
        records = list(Path(spec.origin).parents[1].glob("numba-*.dist-info"))
        if len(records) == 1:
            return records[0].stem.removeprefix("numba-")
    import numba

    return numba.__version__


def _versions() -> tuple[str, ...]:
    return numba_version(), llvmlite.__version__, llvm.get_process_triple()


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
