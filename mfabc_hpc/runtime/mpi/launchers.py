"""What launchers tell a process through its environment, and which of them suits an MPI library."""

from __future__ import annotations

import os
import signal
from pathlib import Path

from mfabc_hpc.errors import MfabcError

# The innermost launcher comes first: an mpirun may run inside Flux, and either inside Slurm.
SIZE_VARIABLES = ("OMPI_COMM_WORLD_SIZE", "PMI_SIZE", "FLUX_JOB_SIZE")
RANK_VARIABLES = (
    "OMPI_COMM_WORLD_RANK",
    "PMI_RANK",
    "PMIX_RANK",
    "PMI_ID",
    "PALS_RANKID",
    "FLUX_TASK_RANK",
)
HYDRA_VARIABLE = "MPI_LOCALNRANKS"
# A launcher changes at least one of these, even if it starts as many ranks as the one around it.
LAUNCH_VARIABLES = (
    *SIZE_VARIABLES,
    *RANK_VARIABLES,
    HYDRA_VARIABLE,
    "MPI_APPNUM",
    "PMIX_NAMESPACE",
)


def check_operating_system() -> None:
    """Refuse a system without the POSIX signals, locks and clocks that jobs rely on."""
    if not hasattr(signal, "SIGUSR1"):
        raise MfabcError(
            "This system has no SIGUSR1, and mfabc needs a POSIX system such as Linux. On Windows, "
            "install and run it under WSL, the Windows Subsystem for Linux."
        )


def first_number(*names: str) -> int | None:
    """The value of the first of these environment variables that holds a whole number."""
    values = (os.environ.get(name, "").partition(",")[0].strip() for name in names)
    return next((int(value) for value in values if value.isdecimal()), None)


def launched_rank() -> int:
    """The rank that the launcher gave this process, which is known before MPI starts."""
    return first_number(*RANK_VARIABLES, "SLURM_PROCID") or 0


def launched_processes() -> int | None:
    """How many processes were started together with this one. None if the launcher does not say."""
    if _is_command_in_slurm_shell():
        return 1
    size = first_number(*SIZE_VARIABLES, "SLURM_STEP_NUM_TASKS")
    return 1 if size is None and first_number(*RANK_VARIABLES) is None else size


def first_can_tell() -> bool:
    """Whether the first of the launched processes knows that there are others."""
    if first_number(*SIZE_VARIABLES) is not None:
        return True
    has_more_evidence = _slurm_task() is not None or first_number(*RANK_VARIABLES) is not None
    return "SLURM_STEP_NUM_TASKS" in os.environ and has_more_evidence


def is_under_hydra() -> bool:
    """Whether the launcher is Hydra, the mpirun of MPICH and its kin."""
    return HYDRA_VARIABLE in os.environ


def _is_command_in_slurm_shell() -> bool:
    """The shell of `srun -n 4 --pty bash` is the first of four tasks, but what it starts is alone.

    Such a task reads from a terminal, and gives each command a process group of its own. A script
    that only wraps the command in every task does neither.
    """
    if first_number("SLURM_PROCID") != 0:
        return False
    own = {f"{name}={os.environ[name]}" for name in LAUNCH_VARIABLES if name in os.environ}
    task = _slurm_task()
    if task is None:
        return not own
    try:
        reads_terminal = Path(task, "fd/0").readlink().is_relative_to("/dev/pts")
        inherited = os.fsdecode(Path(task, "environ").read_bytes()).split("\0")
        return reads_terminal and os.getpgid(int(task.name)) != os.getpgrp() and own <= {*inherited}
    except OSError:
        return False


def _slurm_task() -> Path | None:
    """The folder in /proc of the process that Slurm itself started, if it can be seen from here."""
    folder = Path(f"/proc/{first_number('SLURM_TASK_PID')}")
    return folder if os.path.lexists(folder) else None


def cannot_start(library: str) -> bool:
    """Whether MPI_Init is sure to fail under this launcher. `library` is its version text."""
    offers_pmix = "PMIX_RANK" in os.environ
    offers_pmi = "PMI_FD" in os.environ or "PMI_PORT" in os.environ
    if library.startswith("MPICH Version"):
        return offers_pmix and not offers_pmi and "pmix" not in library.lower()
    if library.startswith("Open MPI") and not offers_pmix:
        return (offers_pmi or "SLURM_STEP_ID" in os.environ) and _open_mpi_lacks_pmi()
    return False


def _open_mpi_lacks_pmi() -> bool:
    """Some sites build Open MPI 4 with Slurm's, Cray's or Flux's PMI. In doubt, let it try."""
    import subprocess

    try:
        parts = subprocess.check_output(["ompi_info", "--parsable"], timeout=30)
    except (OSError, subprocess.SubprocessError):
        return False
    usable = (b"flux",) if _is_under_flux() else (b"s1", b"s2", b"cray")
    return not any(b"mca:pmix:%s:" % name in parts for name in usable)


def launcher_advice(library: str) -> str:
    """Sentences that say how to launch the library whose version text this is."""
    if library.startswith("Open MPI"):
        launcher, plugin, flux_plugin = "that library's own mpirun", "pmix", "pmix"
    elif "CRAY MPICH" in library:
        launcher, plugin, flux_plugin = "Cray's mpiexec", "cray_shasta", "cray-pals"
    else:
        launcher, plugin, flux_plugin = "that library's own mpirun", "pmi2", "simple"
    if _is_under_flux():
        return f"Use `flux run -o pmi={flux_plugin}`."
    needs = ", with Slurm's libpmi2.so in I_MPI_PMI_LIBRARY" if "Intel(R) MPI" in library else ""
    return (
        f"Use {launcher}, or `srun --mpi={plugin}`{needs}. "
        f"For the batch scripts, export SLURM_MPI_TYPE={plugin}."
    )


def _is_under_flux() -> bool:
    return "FLUX_TASK_RANK" in os.environ
