"""Mean-first for the synthetic likelihood: what the moment equations expect of the statistics."""

import math

import numpy as np

from mfabc_hpc.data.statistics import STATISTICS
from mfabc_hpc.engines.batch import keep_all
from mfabc_hpc.engines.moments.cell_roles import CellRoles
from mfabc_hpc.engines.moments.population import moment_engine
from mfabc_hpc.engines.moments.solver import suits_lanes
from mfabc_hpc.engines.moments.support import moment_obstacle, moments_are_exact
from mfabc_hpc.engines.schedule import Schedule
from mfabc_hpc.inference.synthetic.batches import BatchStatistics
from mfabc_hpc.inference.synthetic.scale import Scale
from mfabc_hpc.inference.tuning import TUNING
from mfabc_hpc.model.model import Model

# For the equations of the variances, whose number grows as the square. Rates that vary with time
# take many steps, which are cheap only in lanes.
_MOST_SPECIES, _MOST_IF_VARYING = 12, 3


class MomentApproximation:
    """The moment equations, solved to three or four digits.

    Attributes:
        covers: Which of the fitted statistics they give.
        is_exact: Whether they give those with no approximation.
        is_slow: Whether they cost nearly as much as an ensemble, and only serve to find the region.
    """

    def __init__(
        self,
        model: Model,
        schedule: Schedule,
        batches: BatchStatistics,
        kinds: np.ndarray,
        places: np.ndarray | slice = slice(None),
    ) -> None:
        """`places` say where each of the batches' statistics lies among the schedule's."""
        self._places = places
        self._with_variances, self._batches = _affords_variances(model), batches
        with_variances, roles = self._with_variances, CellRoles(model, self._with_variances)
        self._engine = moment_engine(model, schedule, keep_all, with_variances, is_rough=True)
        self.covers = np.array(
            [
                kind.follows_from_moments and (with_variances or kind.is_screened)
                for kind in map(STATISTICS.__getitem__, kinds)
            ]
        )
        self.is_exact = moments_are_exact(model, with_variances)
        self.is_slow = len(roles.dimensions) > 1 or bool(
            model.varying_rates and not suits_lanes(roles.given_cell, with_variances)
        )

    def sd(self, scale: Scale) -> np.ndarray:
        """How far the data may lie from what it expects, at the true parameters."""
        error = TUNING.error_if_exact if self.is_exact else TUNING.error_if_approximate
        return np.hypot(TUNING.caution * scale.rough_sd, error)

    def expected(self, values: np.ndarray, scale: Scale, with_quantiles: bool) -> np.ndarray:
        """On the scale, as (row, statistic). A row is NaN where the equations were not solved."""
        expected = np.empty((len(values), len(self.covers)))
        for rows, losses, solved in self._engine.in_batches(values):
            statistics, is_given = solved[:, self._places], self.covers
            with np.errstate(all="ignore"):
                if with_quantiles and self._with_variances:
                    is_given = is_given | self._batches.guess_quantiles(statistics)[scale.fitted]
                scaled = np.where(is_given, scale.of(statistics), 0.0)
            is_solved = np.isfinite(losses + scaled.sum(axis=1))
            expected[rows] = np.where(is_solved[:, None], scaled, math.nan)
        return expected


def _affords_variances(model: Model) -> bool:
    species = len(model.network.species)
    if species > _MOST_SPECIES or moment_obstacle(model, with_variances=True):
        return False
    is_costly = model.varying_rates and species > _MOST_IF_VARYING
    return not is_costly or suits_lanes(CellRoles(model, True).given_cell, with_variances=True)
