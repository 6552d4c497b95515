"""Experiments that share simulations have the law of those that do not."""

import numpy as np
import pytest
from analysis.known_runs import known_problem

from mfabc_hpc.results.recycling import Recycler

ERROR, COUNT = 0.3, 2000


def recycler(noise, sds):
    """Each logarithm is normal around the position. Returns the sizes of the calls too."""
    random, sizes = np.random.default_rng(1), []

    def simulate(positions):
        sizes.append(len(positions))
        return np.exp(positions + random.normal(0, noise, (len(positions), 6)))

    own = Recycler(known_problem(), sds, random, simulate)
    own(np.zeros((100, 1)))
    return own, sizes


@pytest.mark.parametrize(("noise", "most"), [(0.05, 0.1), (0.3, 0.7), (3.0, 1.0)])
def test_replicates_keep_their_spread_and_averages_their_precision(noise, most):
    own, sizes = recycler(noise, {"mean": ERROR, "variance": ERROR})
    sd = np.hypot(noise, ERROR)
    assert np.log(own(np.zeros((COUNT, 1)))).std() == pytest.approx(sd, rel=4 / np.sqrt(COUNT))
    assert sizes[-1] <= most * COUNT
    positions = np.linspace(0, 1, 200)[:, None]
    averages = np.log(own(positions.repeat(12, axis=0))).reshape(200, 12, 6).mean(axis=1)
    assert (averages - positions).std() < 1.1 * sd / np.sqrt(12)


@pytest.mark.parametrize("sds", [{}, {"mean": ERROR}])
def test_nothing_is_shared_where_a_statistic_has_no_error(sds):
    own, sizes = recycler(0.05, sds)
    own(np.zeros((COUNT, 1)))
    assert sizes[-1] == COUNT
