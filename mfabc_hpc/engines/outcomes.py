"""What can become of a proposal."""

from enum import IntEnum


class Outcome(IntEnum):
    """A proposal's fate, as it is stored. From STOPPED_EARLY on, an engine did the work."""

    PRIOR_REJECTED = 0  # also where the model is undefined, as at a negative rate
    SCREENED_OUT = 1
    STOPPED_EARLY = 2
    REJECTED = 3
    ACCEPTED = 4
    RAN_AWAY = 5  # too many events, unsolved moment equations, or no steady state
    FAULTY = 6  # a cell broke one of the model's rules, which ends the run


STORED = tuple(Outcome)[: Outcome.RAN_AWAY]  # a chain file counts a runaway as rejected
TALLIED = int(Outcome.FAULTY)  # how many entries a tally of outcomes has
