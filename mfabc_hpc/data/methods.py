"""The values of `sampler.method`, and what each method declares of itself.

A declaration lives in its method's own sub-package, in a module that imports no compiler. So a
stored run can be read and described without one.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cache
from pkgutil import resolve_name
from typing import Any, NamedTuple

from mfabc_hpc.common.references import GILLESPIE, Reference
from mfabc_hpc.data.experiment import Experiment

LIKELIHOOD, SYNTHETIC_LIKELIHOOD = "likelihood", "synthetic-likelihood"
MASTER_EQUATION, AUTO = "master-equation", "auto"
ABC_MCMC, ABC_REJECTION, ABC_SMC = "abc-mcmc", "abc-rejection", "abc-smc"
DEFAULT_METHOD = ABC_MCMC  # the paper's

# Where each is declared, in the order of the report's tables.
METHODS = {
    MASTER_EQUATION: "mfabc_hpc.inference.master_equation.method:METHOD",
    LIKELIHOOD: "mfabc_hpc.inference.likelihood.method:METHOD",
    SYNTHETIC_LIKELIHOOD: "mfabc_hpc.inference.synthetic.method:METHOD",
    ABC_MCMC: "mfabc_hpc.inference.abc.method:MCMC",
    ABC_REJECTION: "mfabc_hpc.inference.abc.method:REJECTION",
    ABC_SMC: "mfabc_hpc.inference.abc.method:SMC",
    AUTO: "mfabc_hpc.inference.choice:METHOD",
}

FEWEST_SAMPLES = 30  # for statistics to be close to normal
SIMULATED_EXACTLY = f"Each cell's reactions were simulated exactly ({GILLESPIE})."


@dataclass(frozen=True)
class Method:
    """What a method is made of, and what it can do. A subclass gives its sentences.

    The parts that need a compiler are given by name, as "module:attribute".

    Attributes:
        title: What tables and figures call it.
        objective: The `Objective`, which gives each proposal its loss.
        sampler: `Mcmc` if it `has_chains`, and otherwise a `WeightedSampler`.
        prepare: A function of (job, target) that gives the target to sample, if one is needed.
        cost: A function of (target, pilot, world) that yields what `check` says of the cost.
        settings: The keys of `[sampler]` by which its objective shapes the posterior.
        column: What a chain file calls each draw's loss, as the objective stores it.
        work_unit: What its tally counts.
        references: The works that its sentences may cite. The report lists those that they do.
        needs_n: Whether the number of samples must be known.
        fits_zeros: Whether it fits measured zeros even where the run file does not ask for that.
        fits_cells: Whether it fits the cells themselves, and no statistics of them.
        has_epsilon: Whether it keeps what comes within a threshold of the data.
        has_chains: Whether it gives Markov chains, and not weighted draws.
        can_be_lengthened: Whether a finished run can be resumed for more draws.
        gives_evidence: Whether its summary has a `log_evidence`.
        is_resampled: Whether its draws have equal weights that hide how much they are worth. Its
            summary then has their `effective_draws`.
    """

    title: str
    objective: str
    sampler: str
    prepare: str = ""
    cost: str = ""
    settings: tuple[str, ...] = ()
    column: str = "log_likelihood"
    work_unit: str = "proposals"
    references: tuple[Reference, ...] = ()
    needs_n: bool = False
    fits_zeros: bool = False
    fits_cells: bool = False
    has_epsilon: bool = False
    has_chains: bool = False
    can_be_lengthened: bool = False
    gives_evidence: bool = False
    is_resampled: bool = False

    @property
    def length(self) -> str:
        """The setting that says how long a run is."""
        return "steps" if self.has_chains else "draws"

    def advice(self, problem: Any) -> str:
        """Why to take this method for a `Problem`, for `check`. Empty if it is not the one."""
        return ""

    def assumption(self, epsilon: float | None) -> str:
        """What its intervals rest on, in plain words."""
        return f"{self.title}."

    def describe(
        self,
        problem: Any,
        epsilon: float | None,
        screen_leak: float | None,
        simulations: Sequence[int],
    ) -> list[str]:
        """Its sentences in a methods paragraph. `simulations` has each finished run's tally."""
        return [f"The method was {self.title}."]

    def account(self, summary: Mapping[str, Any]) -> str:
        """What a finished run did, where a count of its proposals' outcomes would not say."""
        if not self.is_resampled:
            return ""
        return f"The draws are worth about {summary['effective_draws']:,.0f} independent ones."


class CostTable(NamedTuple):
    """A table that a method's estimate of its cost may give in place of a sentence."""

    title: str
    header: list[str]
    rows: list[list[str]]
    note: str


_declared = cache(resolve_name)


def method_named(name: str) -> Method:
    """The declaration for a value of `sampler.method`."""
    return _declared(METHODS[name])


def has_many_samples(experiment: Experiment) -> bool:
    """Whether every statistic is known to come from enough samples to be close to normal."""
    return experiment.n_is_known and all(each.n >= FEWEST_SAMPLES for each in experiment.points)
