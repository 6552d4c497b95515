"""The declaration of the normal likelihood, and its sentences."""

from collections.abc import Sequence

from mfabc_hpc.common.references import JOHNSTON
from mfabc_hpc.data.methods import Method
from mfabc_hpc.data.problem import Problem


class LikelihoodMethod(Method):
    """Markov chains on the likelihood of means and variances. `check` never advises it."""

    def assumption(self, epsilon: float | None) -> str:
        return (
            "The likelihood takes the cells to be normal and the times to be independent. Where "
            "they are not, its intervals can be too narrow, or shifted."
        )

    def describe(
        self,
        problem: Problem,
        epsilon: float | None,
        screen_leak: float | None,
        simulations: Sequence[int],
    ) -> list[str]:
        is_corrected = problem.settings.likelihood == "corrected"
        form = "with the Jacobian of the variance's scaling" if is_corrected else "as published"
        return [
            "We ran Markov chain Monte Carlo on the likelihood of the means and variances of "
            f"normal samples at independent times ({JOHNSTON}), {form}.",
            "The expected values came from the model's moment equations, which are exact for "
            "linear models and approximate for others.",
        ]


METHOD = LikelihoodMethod(
    title="Likelihood",
    objective="mfabc_hpc.inference.likelihood.likelihood:Likelihood",
    sampler="mfabc_hpc.inference.samplers.mcmc:Mcmc",
    cost="mfabc_hpc.inference.likelihood.likelihood:cost_of_chains",
    settings=("likelihood",),
    references=(JOHNSTON,),
    needs_n=True,
    has_chains=True,
    can_be_lengthened=True,
)
