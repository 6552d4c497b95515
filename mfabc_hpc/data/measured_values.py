"""Which values simulated cells take, of those that were measured for each cell.

At a measured time, the cells are those that were measured then. At any other they are all the
condition's, and under a new condition all the table's. Tracked cells are the same at every time.
"""

from collections.abc import Iterable, Sequence
from typing import NamedTuple

import numpy as np

from mfabc_hpc.data.cells import Cells, Snapshot
from mfabc_hpc.data.experiment import Experiment, Point

_GOLDEN = (5**0.5 - 1) / 2  # its multiples spread evenly over [0, 1)


class Donors(NamedTuple):
    """Measured cells, whose values simulated cells take in turn, over and over if need be.

    Any run of them from the first spreads evenly over their values, so it stands for them all.
    """

    values: np.ndarray  # (column, cell)
    is_measured: dict[tuple[str, float, str], np.ndarray]  # by condition, time and observable

    def first(self, n: int) -> np.ndarray:
        """The values that n simulated cells take, as (column, cell)."""
        return self.values[:, np.arange(n) % self.values.shape[1]]

    def members(self, points: Sequence[Point]) -> list[np.ndarray]:
        """Which of them make up each point's sample. It is empty unless all were measured so."""
        found, none = [], np.zeros(self.values.shape[1], bool)
        for point in points:
            names = filter(None, (point.observable, point.partner))
            keys = ((point.condition, point.time, name) for name in names)
            found.append(np.all([self.is_measured.get(key, none) for key in keys], axis=0))
        return found if [own.sum() for own in found] == [point.n for point in points] else []


class MeasuredValues:
    """The values in these columns of an experiment's table."""

    def __init__(self, experiment: Experiment, titles: Iterable[str]) -> None:
        self._titles, self._is_tracked = list(titles), experiment.design == "tracked"
        self._snapshots = [each for each in experiment.snapshots if each.cells]
        self._known: dict[tuple[Snapshot, ...], Donors] = {}

    def donors(self, condition: str, time: float) -> Donors:
        """The cells that stand for those which are measured at this time."""
        own = [each for each in self._snapshots if each.condition == condition]
        if not self._is_tracked:
            own = [each for each in own if each.time == time] or own
        key = tuple(own or self._snapshots)
        if key not in self._known:
            self._known[key] = self._donors_of(key)
        return self._known[key]

    def _donors_of(self, snapshots: Sequence[Snapshot]) -> Donors:
        parts = [(each, each.cells, _entries(each.cells)) for each in snapshots if each.cells]
        tracks: dict[object, int] = {}
        labels = []
        for snapshot, cells, entries in parts:
            if self._is_tracked and cells.identities is not None:
                track = tracks.setdefault((snapshot.condition, snapshot.replicate), len(tracks))
                labels.append(cells.identities[entries] * len(parts) + track)
            else:
                track = tracks.setdefault(snapshot, len(tracks))
                labels.append(np.arange(len(entries)) * len(parts) + track)
        distinct = np.unique(np.concatenate(labels))
        values = np.zeros((len(self._titles), len(distinct)))
        is_measured: dict[tuple[str, float, str], np.ndarray] = {}
        for (snapshot, cells, entries), own in zip(parts, labels, strict=True):
            places = np.searchsorted(distinct, own)
            values[:, places] = [cells.columns[title][entries] for title in self._titles]
            for name, measured in cells.values.items():
                key = snapshot.condition, snapshot.time, name
                flags = is_measured.setdefault(key, np.zeros(len(distinct), bool))
                flags[places] = ~np.isnan(measured[entries])
        # Sorted first, so that the order of the table's rows does not matter.
        order = np.lexsort([*(is_measured[key] for key in sorted(is_measured)), *values])
        order = order[np.argsort(np.argsort((0.5 + np.arange(len(order)) * _GOLDEN) % 1))]
        return Donors(values[:, order], {key: own[order] for key, own in is_measured.items()})


def _entries(cells: Cells) -> np.ndarray:
    """The entry of each cell, since one of a frequency table stands for many."""
    counts = np.diff(np.rint(cells.weights.cumsum()).astype(int), prepend=0)
    return np.repeat(np.arange(len(counts)), counts)
