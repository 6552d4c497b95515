"""Patches for separate modes, and for the parts of a region that one patch cannot describe."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from mfabc_hpc.emulation.patch import Design, Patch, Space, fewest_pairs, fit_patch
from mfabc_hpc.emulation.regions import Cut, cuts_of


@dataclass(frozen=True)
class Emulator:
    """One patch, or else an emulator for each side of a cut."""

    patch: Patch | None = None
    cut: Cut | None = None
    sides: tuple[Emulator, ...] = ()

    def patches(
        self, points: np.ndarray, rows: np.ndarray | None = None
    ) -> Iterator[tuple[Patch, np.ndarray]]:
        """Each patch that has any of the points, with their rows."""
        rows = np.arange(len(points)) if rows is None else rows
        if self.patch and len(rows):
            yield self.patch, rows
        elif self.cut:
            is_above = self.cut.is_above(points[rows])
            yield from self.sides[0].patches(points, rows[~is_above])
            yield from self.sides[1].patches(points, rows[is_above])

    def refitted(self, design: Design, space: Space) -> Emulator:
        """The same regions, from another design."""
        if self.cut is None:
            return Emulator(fit_patch(design, space))
        halves = _halves(design, self.cut)
        sides = tuple(
            side.refitted(half, space) for side, half in zip(self.sides, halves, strict=True)
        )
        return Emulator(None, self.cut, sides)


def fit_emulator(design: Design, space: Space, whole: Patch | None = None) -> Emulator:
    """A region is cut for as long as its halves predict better than the whole."""
    whole = whole or fit_patch(design, space)
    cuts = cuts_of(
        design.points,
        space.widths,
        space.least_sd,
        fewest_pairs(design.points.shape[1], space.scale),
    )
    clearest = max(range(len(cuts)), key=lambda index: cuts[index].gain, default=0)
    best, merit = None, whole.merit
    for cut in (cuts[index] for index in sorted({0, clearest}) if cuts):
        patches = [fit_patch(half, space) for half in _halves(design, cut)]
        if (own := sum(patch.merit for patch in patches)) > merit:
            best, merit = (cut, patches), own
    if best is None:
        return Emulator(whole)
    cut, patches = best
    sides = (
        fit_emulator(half, space, own)
        for half, own in zip(_halves(design, cut), patches, strict=True)
    )
    return Emulator(None, cut, tuple(sides))


def _halves(design: Design, cut: Cut) -> tuple[Design, Design]:
    is_above = cut.is_above(design.points)
    return design.rows(~is_above), design.rows(is_above)
