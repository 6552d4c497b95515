"""On each kind of CPU the kernel fills the vector registers, and gives the same bits."""

import os
import platform
import re
import subprocess
import sys
from pathlib import Path

import pytest
from simulated_models import everything, model

from mfabc_hpc.api.simulate import simulate
from mfabc_hpc.engines.codegen import machine
from mfabc_hpc.engines.gillespie.kernel import write_kernel
from mfabc_hpc.model.model import Model

AVX2 = "+avx,+avx2,+fma,+bmi,+bmi2,+popcnt"
AVX512 = AVX2 + ",+avx512f,+avx512dq,+avx512vl,+avx512bw,+avx512cd"
TARGETS = {
    "haswell": (AVX2, "ymm"),
    "skylake-avx512": (AVX512, "zmm"),  # for which LLVM prefers half-width vectors
    "znver4": (AVX512, "zmm"),
}

x86_only = pytest.mark.skipif(platform.machine() != "x86_64", reason="reads x86 instructions")


def birth_death():
    return model("X = 5", {"X -> 2 X": 0.1, "X ->": 0.08})


def hill():
    return model("X = 5", {"-> X": "propensity = 'exp(-X) + log(2 + X) / (1 + X^2.5)'", "X ->": 1})


def leaves():
    """Some counts are drawn by inversion, and some by rejection."""
    reactions = {"-> M": 2, "M ->": 1, "M -> M + P": 40, "-> 2 P": 1, "-> P": "rate = 1, burst = 9"}
    return model("M = 0, P = 300", reactions | {"P ->": 0.3}, "model.division.period = 3")


EXAMPLES = birth_death, everything, hill, leaves


@pytest.fixture
def advance_for(monkeypatch):
    """The instructions of a model's `advance`, as (mnemonic, operands).

    The blocks that use no vector are left out: they deal with the few lanes that have halted.
    """

    def compile_for(cpu, fixed):
        monkeypatch.setenv("NUMBA_CPU_NAME", cpu)
        monkeypatch.setenv("NUMBA_CPU_FEATURES", TARGETS[cpu][0])
        machine.target_cpu.cache_clear()
        kernel = write_kernel(Model(fixed.network, (), fixed.experiment.observables))
        assembly = machine.assembly(kernel)
        body = re.search(r"^_?advance:$(.*?)\.cfi_endproc", assembly, re.MULTILINE | re.DOTALL)[1]
        blocks = re.split(r"^\.LBB.*|^\s+j[a-z]+\s.*", body, flags=re.MULTILINE)
        stepping = "".join(block for block in blocks if re.search(r"v(div|mul|fm\w+)pd", block))
        return re.findall(r"^\s+([a-z]\w+)[ \t]*(.*)$", stepping, re.MULTILINE)

    yield compile_for
    machine.target_cpu.cache_clear()


def not_in_lanes(instructions, register):
    """Calls, and arithmetic on reals that uses less than the whole register."""
    return {
        name
        for name, operands in instructions
        if name.startswith("call")
        or (
            re.fullmatch(r"v?(add|sub|mul|div|sqrt|fn?m\w+)[sp]d", name)
            and register not in operands
        )
    }


@x86_only
@pytest.mark.parametrize("cpu", TARGETS)
@pytest.mark.parametrize("example", EXAMPLES)
def test_the_steps_are_vectorised(advance_for, cpu, example):
    instructions, register = advance_for(cpu, example()), TARGETS[cpu][1]
    packed = {name for name, operands in instructions if register in operands}
    assert {"vdivpd", "vpaddq"} <= packed  # the waiting time, and the random numbers
    assert any(name.startswith("vfmadd") for name in packed)
    assert not_in_lanes(instructions, register) == set()


@x86_only
def test_the_check_notices_work_that_is_done_lane_by_lane(advance_for):
    fixed = model("X = 5", {"-> X": "propensity = 'floor(X^0.7)'"})
    assert not_in_lanes(advance_for("haswell", fixed), "ymm") == {"callq"}


def fingerprint():
    runs = [simulate(example(), [1, 2.5, 9], n=1001) for example in EXAMPLES]
    return repr([(run.mean.tolist(), run.variance.tolist(), run.events) for run in runs])


@pytest.mark.slow
def test_a_cpu_with_no_extensions_gives_the_same_bits(tmp_path):
    script = (
        "from test_targets import fingerprint, machine\n"
        "print(machine.target_cpu().width, fingerprint())"
    )
    generic = {"NUMBA_CPU_NAME": "generic", "NUMBA_CPU_FEATURES": "", "MFABC_CACHE": str(tmp_path)}
    output = subprocess.check_output(
        [sys.executable, "-c", script],
        env=os.environ | generic,
        cwd=Path(__file__).parent,
        text=True,
    )
    assert output.strip() == f"2 {fingerprint()}"
