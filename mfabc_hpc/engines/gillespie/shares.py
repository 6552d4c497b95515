"""Which of an ensemble's cells each rank of a team simulates.

The ranks take runs of cells in proportion to their weights, which follow their speeds. Cores differ
by design or through other load, and a team waits for its slowest. All of this is in integers, so
that every rank works out the same shares.
"""

from typing import NamedTuple

import numpy as np

from mfabc_hpc.engines.codegen.native import compiled

_HEAVIEST, _LIGHTEST = 3 * 2**11, 2**11  # weights, whose ratio bounds a rank's memory
_LARGEST_CHANGE = 8  # by one part in this many, so that a single interruption does little
_GOLDEN, _WHOLE = 40_503, 2**16  # multiples of their ratio spread evenly over [0, 1)


class Shares(NamedTuple):
    """One rank's run of cells in each ensemble."""

    rank: int
    edges: np.ndarray  # the running sum of the ranks' weights, from 0
    first: np.ndarray  # (ensemble,): this rank's first cell
    size: np.ndarray  # (ensemble,)


def equal_shares(rank: int, ranks: int, ensembles: int) -> Shares:
    first, size = np.zeros((2, ensembles), np.int64)
    return Shares(rank, np.arange(ranks + 1) * _HEAVIEST, first, size)


def largest_share(cells: int, ranks: int) -> int:
    """The most cells that a rank can be dealt, whatever the weights become."""
    return -(-cells * _HEAVIEST // (_HEAVIEST + (ranks - 1) * _LIGHTEST))


@compiled
def deal(shares: Shares, ensemble: int, cells: int) -> None:
    """Find this rank's run of an ensemble's cells.

    The first rank varies, since the last cells may be dropped early, or be too few for all.
    """
    edges, ranks = shares.edges, len(shares.edges) - 1
    leader = ensemble * _GOLDEN % _WHOLE * ranks // _WHOLE
    start = edges[shares.rank] - edges[leader] + (edges[ranks] if shares.rank < leader else 0)
    end = start + edges[shares.rank + 1] - edges[shares.rank]
    shares.first[ensemble] = start * cells // edges[ranks]
    shares.size[ensemble] = end * cells // edges[ranks] - shares.first[ensemble]


@compiled
def own_cells(shares: Shares, ensemble: int, cells: int) -> int:
    """How many of an ensemble's first `cells` cells are this rank's."""
    return max(0, min(cells - shares.first[ensemble], shares.size[ensemble]))


@compiled
def reweigh(shares: Shares, busy: np.ndarray) -> None:
    """Move the weights half way to those that even out the ranks' times. `busy` is used up."""
    edges, weights, mean, heaviest = shares.edges, busy, 0, 1
    for rank in range(len(busy)):
        mean += busy[rank] // len(busy)
    for rank in range(len(busy)):
        weight = edges[rank + 1] - edges[rank]
        change, most = weight * (mean - busy[rank]) // (2 * mean + 1), weight // _LARGEST_CHANGE
        weights[rank] = weight + max(-most, min(change, most))
        heaviest = max(heaviest, weights[rank])
    for rank in range(len(busy)):
        edges[rank + 1] = edges[rank] + max(_LIGHTEST, weights[rank] * _HEAVIEST // heaviest)
