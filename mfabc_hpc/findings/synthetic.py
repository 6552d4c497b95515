"""Findings of the synthetic likelihood's checks of its own approximations."""

from mfabc_hpc.findings import declare
from mfabc_hpc.findings.misfit import DISTRUSTED


@declare("all-zeros", "distrust")
def all_zeros(_: str) -> str:
    """Every fitted statistic is 0, where the synthetic likelihood's normal approximation fails.
    Read the upper limits as orders of magnitude.
    """
    return (
        f"{DISTRUSTED}: every measurement is 0, and such statistics are far from normal. Its "
        "upper limits may be several times too low."
    )


@declare("not-normal", "distrust")
def not_normal(names: str) -> str:
    """The statistics of fresh simulations were far from normal in the direction that decides these
    parameters, as a variance is with few cells or rare large values. Fit histograms or fewer
    statistics, or take `abc-smc`.
    """
    return (
        f"{DISTRUSTED} for {names}: fresh ensembles did not scatter as its normal approximation "
        "assumes. Fit histograms or fewer statistics, or compare with abc-smc."
    )


@declare("emulator-uncertain", "distrust")
def emulator_uncertain(_: str, *, error: float) -> str:
    """The run reached its limit of rounds or of ensembles, and regressions on the two halves of its
    simulations still give different posteriors. Run it with another seed, and compare.
    """
    return (
        f"{DISTRUSTED}: with all the ensembles that a run may take, its means are still "
        f"uncertain by {error:.1f} sd. Run it with another seed, and compare."
    )


@declare("evidence-uncertain", "distrust")
def evidence_uncertain(_: str, *, error: float) -> str:
    """The run reached its limit of rounds or of ensembles, and regressions on the two halves of its
    simulations agree on the posterior, but not on the evidence. Do not compare models by it. Fewer
    statistics, such as no histograms, steady it.
    """
    return (
        "This run's evidence is not to be trusted: with all the ensembles that a run may take, its "
        f"logarithm is still uncertain by {error:.1f}. Its estimates are not in doubt."
    )


@declare("halves-disagree", "distrust")
def halves_disagree(_: str, *, effective_draws: float, evidence_error: float) -> str:
    """Two independent halves of the sampling gave different posteriors or evidences, even after
    several attempts. The posterior probably has several modes, whose weights are unknown. Narrow
    the priors to one mode, fit fewer parameters, or take `abc-smc`.
    """
    return (
        f"{DISTRUSTED}: its shape was too hard to sample. Two halves of the computation agree only "
        f"as well as {effective_draws:,.0f} draws would, and on the log evidence to "
        f"{evidence_error:.1f}. Try abc-smc."
    )


@declare("outside-design", "distrust")
def outside_design(_: str, *, share: float) -> str:
    """Some of the posterior lies where the run has simulated too little to know the likelihood, and
    it had no rounds left. Run it with another seed, and compare.
    """
    return (
        f"{DISTRUSTED}: {share:.0%} of its draws lie where too little was simulated to know the "
        "likelihood. Run it with another seed, and compare."
    )


@declare("ensembles-failed", "distrust")
def ensembles_failed(_: str, advice: str, *, share: float) -> str:
    """Ensembles at the posterior's own draws could not be simulated, so the likelihood there is
    unknown. The message gives the cause and the remedy.
    """
    return (
        f"{DISTRUSTED} everywhere: {share:.0%} of the ensembles at its draws could not be "
        f"simulated. {advice}"
    )


@declare("emulator-widens", "warning")
def emulator_widens(_: str, *, share: float) -> str:
    """The regression that stands in for simulation has errors of its own, which count as noise. The
    intervals are safe, but may be wider than the data allow. Narrower priors can help.
    """
    return (
        "This posterior may be wider than the data allow: the regression that stands in for "
        f"simulation has errors of its own, of up to {share:.0%} of the variance."
    )
