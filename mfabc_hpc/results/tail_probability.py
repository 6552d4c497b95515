"""How often experiments at the best fit lie as far from the model as the data do.

The data are ranked among the replicates, and everything that is estimated is estimated from both
together. So the level holds whatever the noise is like, and the rest only gives the test its power.
"""

from statistics import NormalDist

import numpy as np

from mfabc_hpc.results.noise import FittedStatistics, estimate_noise

_ABSORBED = 0.85  # of what a perfect fit would take up: the search is not perfect
_BAND_EDGES = (0.055, 0.275, 0.725, 0.945)
_PLAIN_SHARE = 0.25  # of a normal score, which keeps it finite where values are tied
_HANDICAP = 0.35  # which leaves about two thirds of the level to the means, as the sharpest data
FAR = 8.0  # standard errors


def tail_probability(
    statistics: FittedStatistics, replicates: np.ndarray, freedom: np.ndarray
) -> float:
    """`freedom` is (direction, statistic), as the fit's parameters can change the statistics."""
    experiments = np.vstack([statistics.measured, replicates])
    if estimate_noise(replicates, ()).is_far(statistics.measured, FAR):
        return 1 / len(experiments)
    experiments = _unskewed(experiments)
    noise = estimate_noise(experiments, statistics.blocks)
    gaps = experiments - noise.centre
    # The data have been fitted, so each replicate is fitted too, by one linear step.
    responses = noise.whitened(freedom)
    gain = np.linalg.solve(responses @ responses.T + np.eye(len(freedom)), responses)
    gaps[1:] -= _ABSORBED * noise.whitened(gaps[1:]) @ gain.T @ freedom

    whitened = noise.whitened(gaps)
    alone, given_the_rest = normal_scores(gaps), normal_scores(noise.decorrelated(whitened))
    each, is_mean = np.maximum(np.abs(alone), np.abs(given_the_rest)), statistics.is_mean
    heights = [_height(np.linalg.norm(normal_scores(whitened), axis=1)) - _HANDICAP]
    for chosen, handicap in (is_mean, 0), (~is_mean, _HANDICAP):
        if chosen.any():
            heights.append(_height(each[:, chosen].max(axis=1)) - handicap)
    extremes = np.max(heights, axis=0)
    return float(np.mean(extremes >= extremes[0]))


def _unskewed(scaled: np.ndarray) -> np.ndarray:
    """Box and Cox's power, since a logarithm skews small counts, and squeezes their upper tail.

    The power is the one that would leave no skew, drawn towards a square root where it is unsure.
    """
    gaps, sd = scaled - scaled.mean(axis=0), scaled.std(axis=0)
    skew, precision = np.mean((gaps / sd) ** 3, axis=0), 1.5 * len(gaps) * sd**2
    power = np.clip((16 * 0.5 - precision * skew / (3 * sd)) / (16 + precision), 0.01, 1)
    return np.expm1(np.minimum(power * gaps, 100)) / power


def normal_scores(values: np.ndarray) -> np.ndarray:
    """Each column on a scale where it is about normal, so that no heavy tail can hide the others.

    The map is linear between the averages of five bands of its sorted values, and beyond them.
    """
    count, quantile = len(values), NormalDist().inv_cdf
    starts = (count * np.array([0, *_BAND_EDGES])).astype(int)
    sizes = np.diff(starts, append=count)
    expected = [quantile((rank + 0.5) / count) for rank in range(count)]
    levels = np.add.reduceat(expected, starts) / sizes
    knots = np.add.reduceat(np.sort(values, axis=0), starts) / sizes[:, None]
    plain = values.mean(axis=0) + levels[:, None] * values.std(axis=0)
    knots += _PLAIN_SHARE * (plain - knots)
    piece = (values > knots[1:-1, None]).sum(axis=0)
    low, high = (np.take_along_axis(knots, piece + end, axis=0) for end in (0, 1))
    return levels[piece] + np.diff(levels)[piece] * (values - low) / (high - low)


def _height(values: np.ndarray) -> np.ndarray:
    """Above the median, in units that make different measures of misfit comparable."""
    median, high = np.quantile(values, [0.5, 0.97])
    return (values - median) / (high - median)
