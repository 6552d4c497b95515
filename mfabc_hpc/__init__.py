"""Bayesian inference of stochastic rates from measured means and variances.

The names in `__all__` are the public interface. Each is imported when it is first used, so a
script that only reads results loads neither MPI nor numba.
"""

from __future__ import annotations

from importlib import import_module
from typing import TYPE_CHECKING, Any

from mfabc_hpc.errors import InputError, MfabcError, Stopped

if TYPE_CHECKING:
    from mfabc_hpc.api.calibrate import calibrate
    from mfabc_hpc.api.check import check
    from mfabc_hpc.api.compare import compare
    from mfabc_hpc.api.log_likelihood import log_likelihood
    from mfabc_hpc.api.plots import (
        plot_fit,
        plot_posterior,
        plot_prediction,
        plot_prior_predictive,
        plot_simulation,
    )
    from mfabc_hpc.api.predict import predict
    from mfabc_hpc.api.problem import Problem, load_problem, make_problem
    from mfabc_hpc.api.reduce import reduce
    from mfabc_hpc.api.run import run
    from mfabc_hpc.api.simulate import simulate
    from mfabc_hpc.api.stored import Run, Sweep, load_run, load_sweep
    from mfabc_hpc.api.summarise import summarise
    from mfabc_hpc.api.sweep import sweep
    from mfabc_hpc.results.divergence import kl_divergence

__version__ = "1.1.0"
__all__ = [
    "InputError",
    "MfabcError",
    "Problem",
    "Run",
    "Stopped",
    "Sweep",
    "calibrate",
    "check",
    "compare",
    "kl_divergence",
    "load_problem",
    "load_run",
    "load_sweep",
    "log_likelihood",
    "make_problem",
    "plot_fit",
    "plot_posterior",
    "plot_prediction",
    "plot_prior_predictive",
    "plot_simulation",
    "predict",
    "reduce",
    "run",
    "simulate",
    "summarise",
    "sweep",
]  # fmt: skip

_NAMES_BY_MODULE = {
    "api.calibrate": ("calibrate",),
    "api.check": ("check",),
    "api.compare": ("compare",),
    "api.log_likelihood": ("log_likelihood",),
    "api.plots": tuple(name for name in __all__ if name.startswith("plot_")),
    "api.predict": ("predict",),
    "api.problem": ("Problem", "load_problem", "make_problem"),
    "api.reduce": ("reduce",),
    "api.run": ("run",),
    "api.simulate": ("simulate",),
    "api.stored": ("Run", "Sweep", "load_run", "load_sweep"),
    "api.summarise": ("summarise",),
    "api.sweep": ("sweep",),
    "results.divergence": ("kl_divergence",),
}

if not TYPE_CHECKING:  # so that a type checker still catches a misspelt name

    def __getattr__(name: str) -> Any:
        for module, names in _NAMES_BY_MODULE.items():
            if name in names:
                found = globals()[name] = getattr(import_module(f"{__name__}.{module}"), name)
                return found
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")


def __dir__() -> list[str]:
    return __all__
