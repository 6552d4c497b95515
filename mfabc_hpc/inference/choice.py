"""`method = "auto"`: the sharpest method that suits a problem at a reasonable cost.

The choice follows from the problem alone, and never from a clock, so a seed still fixes the result.
"""

from dataclasses import replace

from mfabc_hpc.data.batch_effects import has_discrepancy
from mfabc_hpc.data.methods import (
    ABC_SMC,
    AUTO,
    FEWEST_SAMPLES,
    MASTER_EQUATION,
    SYNTHETIC_LIKELIHOOD,
    Method,
    has_many_samples,
)
from mfabc_hpc.data.problem import Problem
from mfabc_hpc.findings.sampling import method_chosen
from mfabc_hpc.inference.master_equation.method import usual_seconds
from mfabc_hpc.runtime.progress import duration

# On one core. It is longer where the alternative is ABC, which is both slow and wide.
_MOST_SECONDS, _MOST_SECONDS_BESIDE_ABC = 60, 600


class Automatic(Method):
    """It stands in a problem until a fit begins, and has the data read as for the sharp methods."""

    def advice(self, problem: Problem) -> str:
        if problem.method.fits_cells:
            real = "" if has_discrepancy(problem) else ', with discrepancy = "auto" for real data'
            return f"the master equation uses every cell, so keep it{real}."
        if choose_method(problem)[0] != MASTER_EQUATION:
            return ""
        return f'method = "{MASTER_EQUATION}" is narrower still, since it uses every cell.'


METHOD = Automatic("Automatic", "", "", settings=("discrepancy",), fits_zeros=True)


def with_method_chosen(problem: Problem) -> Problem:
    """The problem, with a method in place of "auto", and a note that says why."""
    if problem.settings.method != AUTO:
        return problem
    method, reason = choose_method(problem)
    chosen = replace(problem, settings=replace(problem.settings, method=method))
    return chosen.with_findings([method_chosen(method, reason)])


def choose_method(problem: Problem) -> tuple[str, str]:
    """A value of `sampler.method`, and the reason for it as a clause."""
    from mfabc_hpc.engines.master_equation.likelihood import CellLikelihood, Unsuitable
    from mfabc_hpc.engines.schedule import model_for

    has_many = has_many_samples(problem.experiment)
    model = model_for(problem.network, problem.names, problem.experiment)
    try:
        seconds = usual_seconds(problem, CellLikelihood(problem).cost)
    except Unsuitable as refusal:
        reason = f"the master equation cannot take {refusal.obstacle}"
    else:
        if seconds > (_MOST_SECONDS if has_many else _MOST_SECONDS_BESIDE_ABC):
            reason = f"the master equation would take roughly {duration(seconds)} on one core"
        # A network that is not linear can have a rare state, which summary statistics lose.
        elif has_many and has_discrepancy(problem) and model.is_linear:
            reason = (
                f'its batch effects are the better tested. method = "{MASTER_EQUATION}" would use '
                "every cell"
            )
        else:
            return MASTER_EQUATION, "it uses every cell, and this network is small enough for it"
    if has_many:
        return SYNTHETIC_LIKELIHOOD, reason
    return ABC_SMC, (
        f"{reason}, and the synthetic likelihood needs a known n of {FEWEST_SAMPLES} or more"
    )
