"""The tuning constants of the synthetic likelihood and of the samplers that it uses.

They trade time against Monte Carlo error, and none is meant to change the posterior.
`benchmarks/validation/tuning.py` halves and doubles each, to show what it does.
"""

from dataclasses import dataclass


@dataclass(frozen=True)
class Tuning:
    """Each constant, with the reason for it. A pair is two ensembles at the same parameters."""

    # Tempering
    # The effective share of the particles that a step leaves. More takes more steps.
    kept_share: float = 0.4
    # How often each particle moves in a step, on average, so that copies do not pile up.
    moves_per_step: float = 1.3
    # Where few proposals are accepted, a step gives up after this many sweeps.
    most_sweeps: int = 12
    # The share of proposals that are independent draws, which alone can cross between modes.
    independent_share: float = 0.3
    # The other proposals' step size aims at this acceptance rate.
    acceptance: float = 0.35
    # Enough particles to fit a few normals to: a base, and more for each dimension.
    particles: int = 600
    particles_per_parameter: int = 100
    particles_per_size: int = 30  # the sizes of effects are mostly close to their prior

    # The Gaussian mixture
    # A cut leaves each side narrower than what it stands for, so its sds are raised by this share.
    cut_widening: float = 0.15
    # Each component has a copy with this share of its weight, and sds that are larger by up to
    # this share, which tames the importance weights in the tails.
    wide_share: float = 0.15
    wide_excess: float = 1.0
    # The weight that is spread evenly, so that a minor mode is not lost by chance.
    even_share: float = 0.1
    # Halving a normal cloud loses 0.19 in log density for each point, and halving a flat one loses
    # nothing. A cloud is cut where it loses less than this.
    loss_of_a_cut: float = 0.08
    # What chance adds to a cut's gain for each number that is fitted, as particles come in copies.
    chance_gain: float = 1.5

    # Importance sampling
    # The share of the proposals that come from the widened region, and so reach into the tails.
    defensive_share: float = 0.25
    # Beyond this many rounds of proposals, tempering is the cheaper way to the posterior.
    most_proposal_rounds: int = 16

    # The sequential design
    # The likelihood's power in the widened posterior is 1 − widening/√d, but at least the second
    # number. With many parameters, a much wider copy would hardly overlap the posterior.
    widening: float = 1.6
    least_power: float = 0.2
    # The least that a round simulates, and how many fresh pairs test a posterior.
    round_pairs: int = 200
    # Small ensembles are cheap, and steady the evidence. So pairs are taken in any case up to this
    # many cells in all, but no more pairs than the second number.
    cheap_cells: int = 6_000_000
    most_cheap_pairs: int = 2000
    # A share of the variance: the regression fits once its own errors add less than this.
    most_lack_of_fit: float = 0.12
    # In posterior sds: how far the regression's noise may move a mean.
    most_error: float = 0.1
    # The same for the log evidence. Differences below 1 between models are hardly worth a mention.
    most_evidence_error: float = 0.7
    # A draw with a higher leverage lies outside the design, and only this share of them may.
    most_leverage: float = 0.6
    most_outside: float = 0.05
    # Earlier pairs are kept if they are more likely than this share of the region.
    kept_quantile: float = 0.005

    # The regression
    # A polynomial is tried only where there are this many pairs for each of its terms.
    pairs_per_term: float = 3.0
    # In log density for each pair: what slow moment equations must gain to be worth solving.
    price_of_moments: float = 0.15
    # Statistics that fix one another lie on a curve. A direction is taken for one where its
    # variance is below the first number, and its skewness above the second.
    thin_variance: float = 0.05
    most_skewness: float = 0.8

    # The statistics' scale
    # A logarithm turns linear within this many standard errors of 0, where its noise is not normal.
    linear_within: float = 3.0
    # Counts are not continuous, so an sd is at least this share of one molecule's step.
    floor: float = 0.3
    # The same where there are quantiles, as a share of each statistic's sd. They and the moments
    # nearly fix one another, and their small differences would magnify every approximation.
    quantile_floor: float = 0.25

    # The search by the moment equations
    # The data's own account of their noise is rough, so it is multiplied by this.
    caution: float = 1.5
    # How far to trust equations that are exact but roughly solved, and those that are approximate.
    error_if_exact: float = 0.01
    error_if_approximate: float = 0.25
    # The decades of a flat prior from zero that the search gives equal attention.
    decades: float = 5.0


TUNING = Tuning()
