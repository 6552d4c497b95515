"""Mean-first for the synthetic likelihood: what the moment equations expect of the statistics."""

import math

import numpy as np

from mfabc_hpc.data.statistics import STATISTICS
from mfabc_hpc.engines.batch import keep_all
from mfabc_hpc.engines.moments.cell_roles import CellRoles
from mfabc_hpc.engines.moments.population import moment_engine
from mfabc_hpc.engines.moments.solver import suits_lanes
from mfabc_hpc.engines.schedule import Schedule
from mfabc_hpc.inference.synthetic.scale import Scale
from mfabc_hpc.model.model import Model

# For the equations of the spreads, whose number grows as the square. Varying rates take many steps,
# which are cheap only in lanes.
_MOST_SPECIES, _MOST_IF_VARYING = 12, 3
_CAUTION = 1.5  # the data's own account of their noise is rough
_ERROR_IF_EXACT, _ERROR_IF_NOT = 0.01, 0.25


def can_guide(model: Model) -> bool:
    return not (model.beyond_moments() or CellRoles(model, with_variances=False).obstacle)


def _affords_spreads(model: Model) -> bool:
    roles, species = CellRoles(model, with_variances=True), len(model.network.species)
    if model.network.division or species > _MOST_SPECIES or roles.obstacle:
        return False
    is_costly = model.varying_rates and species > _MOST_IF_VARYING
    return not is_costly or suits_lanes(roles.given_cell, with_variances=True)


class Guide:
    """`covers` marks the fitted statistics that it gives, and `sd` is how far to trust each.

    One that `is_slow` costs nearly as much as an ensemble, and only serves to find the region.
    """

    def __init__(self, model: Model, schedule: Schedule, scale: Scale) -> None:
        with_variances = _affords_spreads(model)
        roles, self._scale = CellRoles(model, with_variances), scale
        self._engine = moment_engine(model, schedule, keep_all, with_variances, is_rough=True)
        kinds = [STATISTICS[kind] for kind in scale.kinds]
        self.covers = np.array(
            [kind.follows_from_moments and (with_variances or kind.is_screened) for kind in kinds]
        )
        is_exact = roles.given_cell.is_linear and not (
            roles.approximation or model.network.division
        )
        self.is_slow = len(roles.dimensions) > 1 or bool(
            model.varying_rates and not suits_lanes(roles.given_cell, with_variances)
        )
        self.is_whole = is_exact and bool(self.covers.all())
        self.sd = np.hypot(
            _CAUTION * scale.rough_sd, _ERROR_IF_EXACT if is_exact else _ERROR_IF_NOT
        )

    def expected(self, values: np.ndarray) -> np.ndarray:
        """On the scale, as (row, statistic). A row is NaN where the equations were not solved."""
        expected = np.empty((len(values), len(self.covers)))
        for rows, losses, statistics in self._engine.in_batches(values):
            with np.errstate(all="ignore"):
                scaled = np.where(self.covers, self._scale.of(statistics), 0.0)
            is_solved = np.isfinite(losses + scaled.sum(axis=1))
            expected[rows] = np.where(is_solved[:, None], scaled, math.nan)
        return expected
