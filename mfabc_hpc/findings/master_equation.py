"""What is found of the numerical solution of the master equation."""

import math

from mfabc_hpc.findings import declare


@declare("truncation-error", "distrust")
def truncation_error(subject: str, *, error: float) -> str:
    """The master equation is solved for a finite range of counts, and in finite steps. Refining
    those further could not be afforded, and what they leave may change the likelihood. Look for
    cells that the model can hardly give, and for species that grow without bound. Otherwise use
    the synthetic likelihood.
    """
    size = f"by up to {error:.2g}" if math.isfinite(error) else "by an unknown amount"
    return (
        f"The log-likelihood may be off {size}, because the master equation could not be solved "
        "more finely. Some counts may be too large, or some cells all but impossible."
    )
