"""Every cell goes to exactly one rank, and faster ranks get more."""

import numpy as np
import pytest

from mfabc_hpc.engines.gillespie.shares import deal, equal_shares, largest_share, own_cells, reweigh

ENSEMBLES = 60


def settled_team(speeds):
    """Each rank's own copy of the shares, after many weighings at these speeds."""
    team = [equal_shares(rank, len(speeds), ENSEMBLES) for rank in range(len(speeds))]
    for _ in range(60):
        busy = (1e3 * np.diff(team[0].edges) / speeds).astype(np.int64)
        for shares in team:
            reweigh(shares, busy.copy())
    return team


def dealt(team, cells):
    for shares in team:
        for ensemble in range(ENSEMBLES):
            deal(shares, ensemble, cells)
    return team


@pytest.mark.parametrize("ranks", [1, 2, 3, 17])
@pytest.mark.parametrize("cells", [1, 2, 100, 1_001])
def test_the_shares_cover_an_ensemble_once_and_fit_their_homes(ranks, cells):
    random = np.random.default_rng([ranks, cells])
    for speeds in (10 ** random.uniform(-1, 1, ranks), [100] + [1] * (ranks - 1)):
        team = dealt(settled_team(speeds), cells)
        assert max(shares.size.max() for shares in team) <= largest_share(cells, ranks)
        for ensemble in range(ENSEMBLES):
            needed = random.integers(1, cells + 1)
            runs = [s.first[ensemble] + np.arange(own_cells(s, ensemble, needed)) for s in team]
            assert sorted(np.concatenate(runs)) == list(range(needed))


@pytest.mark.parametrize(
    ("speeds", "parts"),
    [([1, 1], [1, 1]), ([3, 2], [3, 2]), ([1, 2, 2, 2.5], [1, 2, 2, 2.5]), ([1, 50], [1, 3])],
)
def test_the_shares_follow_the_speeds_up_to_threefold(speeds, parts):
    counts = [shares.size.mean() for shares in dealt(settled_team(speeds), 10_000)]
    assert counts == pytest.approx(10_000 * np.divide(parts, sum(parts)), rel=0.01)


def test_the_ranks_take_turns_at_the_cells_that_a_late_time_needs():
    team = dealt(settled_team([1, 1, 1]), 300)
    loads = [sum(own_cells(shares, e, 50) for e in range(ENSEMBLES)) for shares in team]
    assert loads == pytest.approx([50 * ENSEMBLES / 3] * 3, rel=0.1)


def test_one_long_interruption_moves_the_shares_little():
    shares = equal_shares(0, 2, 1)
    reweigh(shares, np.array([10**12, 10**3]))
    deal(shares, 0, 100)
    assert 40 < shares.size[0] < 50
