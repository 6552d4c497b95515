"""The three methods of approximate Bayesian computation (ABC), and their sentences."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

from mfabc_hpc.common.references import GILLESPIE, JOHNSTON, MARJORAM, TONI
from mfabc_hpc.common.wording import joined
from mfabc_hpc.data.distance import distance_of
from mfabc_hpc.data.methods import (
    ABC_SMC,
    FEWEST_SAMPLES,
    SIMULATED_EXACTLY,
    Method,
    has_many_samples,
)
from mfabc_hpc.data.problem import Problem

_SCALES = {
    "log": "logarithms",
    "signed": "inverse hyperbolic sines for values that may be zero or negative",
    "share": "arcsine square roots for shares of the cells",
}


@dataclass(frozen=True, kw_only=True)
class AbcMethod(Method):
    """The sentences of the three ABC methods, which differ only in their samplers."""

    sampler_phrase: str
    is_safe_choice: bool = False

    def advice(self, problem: Problem) -> str:
        has_better = problem.method.fits_cells or has_many_samples(problem.experiment)
        if has_better or not self.is_safe_choice:
            return ""
        return (
            f"with an n that is unknown or below about {FEWEST_SAMPLES}, take "
            f'method = "{ABC_SMC}". Its intervals are wide, but safe.'
        )

    def assumption(self, epsilon: float | None) -> str:
        return (
            "Approximate Bayesian computation (ABC) keeps the parameters whose simulated "
            f"experiment lies within ε = {epsilon:.3g} of the data. Its intervals grow with ε, and "
            "are often wider than the data require."
        )

    def describe(
        self,
        problem: Problem,
        epsilon: float | None,
        screen_leak: float | None,
        simulations: Sequence[int],
    ) -> list[str]:
        is_chosen = problem.settings.epsilon == "auto"
        origin = ", the median distance of simulations at the best fit" if is_chosen else ""
        sentences = [
            f"The method was approximate Bayesian computation (ABC; {JOHNSTON}), with "
            f"{self.sampler_phrase}.",
            SIMULATED_EXACTLY,
            _distance_sentence(problem),
            f"The threshold was ε = {epsilon:.6g}{origin}.",
        ]
        if screen_leak is not None:
            sentences.append(_screen_sentence(problem.settings.screen_fraction, screen_leak))
        return sentences


def _distance_sentence(problem: Problem) -> str:
    pairs = zip(problem.experiment.statistics, distance_of(problem).weights, strict=True)
    fitted = [(statistic, weight) for statistic, weight in pairs if weight]
    used = {statistic.scale for statistic, _ in fitted}
    scales = [words for scale, words in _SCALES.items() if scale in used]
    by_kind = {statistic.kind: weight for statistic, weight in fitted if weight != 1}
    weights = [f"{weight:g} for {kind}s" for kind, weight in by_kind.items()]
    weighted = f", weighted by {joined(weights)}" if weights else ""
    return (
        "The distance was the sum of squared differences between simulated and measured "
        f"statistics, taken as {joined(scales)}{weighted}."
    )


def _screen_sentence(fraction: float, leak: float) -> str:
    limit = "ε" if fraction == 1 else f"{fraction:g}ε"
    remedy = f", with a leak of {leak:g} that keeps the ABC posterior unchanged" if leak else ""
    return (
        f"Proposals whose expected means alone gave a distance above {limit} were screened "
        f"out before simulation{remedy}."
    )


MCMC = AbcMethod(
    title="ABC",
    objective="mfabc_hpc.inference.abc.objective:Abc",
    sampler="mfabc_hpc.inference.samplers.mcmc:Mcmc",
    sampler_phrase=f"Markov chain Monte Carlo ({MARJORAM})",
    prepare="mfabc_hpc.inference.abc.objective:with_epsilon",
    cost="mfabc_hpc.inference.abc.cost:cost_of_chains",
    settings=("mean_weight", "variance_weight", "max_events"),
    column="distance",
    references=(GILLESPIE, JOHNSTON, MARJORAM),
    has_epsilon=True,
    has_chains=True,
    can_be_lengthened=True,
)
REJECTION = replace(
    MCMC,
    title="rejection ABC",
    sampler="mfabc_hpc.inference.abc.rejection:Rejection",
    sampler_phrase="rejection sampling from the prior",
    cost="mfabc_hpc.inference.abc.cost:cost_of_draws",
    references=(GILLESPIE, JOHNSTON),
    has_chains=False,
)
SMC = replace(
    REJECTION,
    title="ABC-SMC",
    sampler="mfabc_hpc.inference.abc.smc:Smc",
    sampler_phrase=f"sequential Monte Carlo ({TONI})",
    references=(GILLESPIE, JOHNSTON, TONI),
    can_be_lengthened=False,
    is_safe_choice=True,
)
