"""What the master equation describes and can afford, and how finely it is solved."""

from collections.abc import Mapping

from mfabc_hpc.errors import InputError
from mfabc_hpc.model.features import Feature, Support

MASTER_EQUATION = Support(
    "the master equation",
    Feature.TIMED_EVENTS, Feature.TIME_DEPENDENCE, Feature.BURSTS, Feature.NONLINEARITY,
    Feature.EXTRINSIC_NOISE, Feature.OBSERVATION_NOISE, Feature.STEADY_START, Feature.DELAYS,
    Feature.MEASURED_VALUES,
)  # fmt: skip

# How often each part of the numerical solution has been refined. A part is the range of a count,
# the nodes of a value that differs between cells, or one of those below. What is left out is 0.
Resolution = Mapping[str, int]
STEPS = "(steps)"  # in time
KNOTS = "(knots)"  # between which the density of an intensity is interpolated
FAR_CELLS = "(far cells)"  # if 1, the ranges cover even cells that lie far above all the others
PROJECTION = "(projection)"  # if 1, no generating function is used

# A range reaches this far beyond the largest count: by a factor, and then some more.
_REACH, _SPARE = 1.25, 8
_GROWTH = 1.5  # of steps and nodes, which cuts an error of fourth order to a fifth


class Unsuitable(InputError):
    """The master equation cannot describe a problem, or cannot afford it."""

    def __init__(self, obstacle: str) -> None:
        super().__init__(obstacle)
        self.obstacle = obstacle

    def __str__(self) -> str:
        return (
            f"the master equation cannot be used with {self.obstacle}. The method "
            '"synthetic-likelihood" needs only to simulate the model'
        )


def count_range(largest: float, level: int) -> int:
    """How many counts, from 0 on, to allow for where the largest that is known is this."""
    return round((_REACH * largest + _SPARE) * _REACH**level)


def refined_number(first: int, level: int) -> int:
    """A number of steps or of nodes, after so many refinements."""
    for _ in range(level):
        first = max(first + 1, round(first * _GROWTH))
    return first
