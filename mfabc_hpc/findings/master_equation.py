"""What is found in a fit by the master equation: of its numerical solution, and of the cells."""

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


@declare("distributions-missed", "warning")
def distributions_missed(
    _: str, *, chi_square: float, degrees_of_freedom: float, widening: float
) -> str:
    """Even with each batch at its own rates, the model's distributions differ in shape from the
    cells'. So each cell was counted for less, by the ratio of χ² to its degrees of freedom. That
    widens the intervals, but cannot undo a bias. Look for what the model lacks, such as cells that
    differ or noisy measurement, and compare with `method = "synthetic-likelihood"`, which relies on
    less of the shape.
    """
    return (
        f"The model misses the shape of the cells' distributions (χ² = {chi_square:,.0f} with "
        f"{degrees_of_freedom:.0f} degrees of freedom). Sampling noise was taken {widening:.2g} "
        "times as large to match, but the estimates may still be biased. Change the model, or "
        'compare with method = "synthetic-likelihood".'
    )


@declare("impossible-cells", "warning")
def impossible_cells(_: str, places: str, *, count: int) -> str:
    """Even at its best fit the model can hardly give these cells. With no discrepancy every cell
    counts in full, so a single doublet or miscount can steer the estimates. Check those rows. With
    `sampler.discrepancy = "auto"`, a small share of the cells may be wrong.
    """
    cells = "1 cell" if count == 1 else f"{count:,} cells"
    return (
        f"The model can hardly give {cells}, which may have steered the fit: {places}. Set "
        'sampler.discrepancy = "auto" to allow for doublets and miscounts.'
    )
