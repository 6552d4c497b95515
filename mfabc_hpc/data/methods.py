"""The values of `sampler.method`. Each joins a score to a sampler.

The classes are given by name, so that reading a run needs no compiler.
"""

from dataclasses import dataclass, replace


@dataclass(frozen=True)
class Method:
    """`settings` are the keys of `[sampler]` by which its score shapes the posterior."""

    title: str
    objective: str
    sampler: str = "mfabc_hpc.inference.samplers.mcmc:Mcmc"
    column: str = "log_likelihood"  # what a chain file holds of each draw's score
    settings: tuple[str, ...] = ()
    needs_n: bool = False  # or else it may assume a number of samples
    has_epsilon: bool = False
    has_chains: bool = True  # or else it gives weighted draws
    can_be_lengthened: bool = True

    @property
    def length(self) -> str:
        """The setting that says how long a run is."""
        return "steps" if self.has_chains else "draws"


_ABC = Method(
    "ABC",
    "mfabc_hpc.inference.abc.distance:Abc",
    column="distance",
    settings=("mean_weight", "variance_weight", "max_events"),
    has_epsilon=True,
)
_REJECTION, _SMC = "mfabc_hpc.inference.abc.rejection:Rejection", "mfabc_hpc.inference.abc.smc:Smc"

# In the order of the report's tables.
METHODS = {
    "likelihood": Method(
        "Likelihood",
        "mfabc_hpc.inference.likelihood.likelihood:Likelihood",
        settings=("likelihood",),
        needs_n=True,
    ),
    "synthetic-likelihood": Method(
        "Synthetic likelihood",
        "mfabc_hpc.inference.synthetic.likelihood:Synthetic",
        "mfabc_hpc.inference.synthetic.design:Rounds",
        settings=("discrepancy",),
        needs_n=True,
        has_chains=False,
        can_be_lengthened=False,
    ),
    "abc-mcmc": _ABC,
    "abc-rejection": replace(_ABC, title="rejection ABC", sampler=_REJECTION, has_chains=False),
    "abc-smc": replace(
        _ABC, title="ABC-SMC", sampler=_SMC, has_chains=False, can_be_lengthened=False
    ),
}
