"""A clock in two variables, for comparisons of time with a value that events move.

Every timed event sets the clock, so it is right whenever one has just happened. An alarm is a timed
event whose time reads the clock. The simulator works that time out anew after each timed event.
"""

import math
from dataclasses import replace

from mfabc_hpc.model.formula import Formula, Symbol, call
from mfabc_hpc.model.network import TimedEvent

CLOCK = Symbol("(clock)")
IS_JUST_AFTER = Symbol("(clock is just after)")


def has_passed(time: Formula, just_after: bool) -> Formula:
    reached = call(">=", CLOCK, time)
    return call("if", IS_JUST_AFTER, reached, call(">", CLOCK, time)) if just_after else reached


def alarm(name: str, time: Formula, just_after: bool) -> TimedEvent:
    event = setting_the_clock(TimedEvent(name, time, {}, just_after))
    is_ahead = call("and", call("not", has_passed(time, just_after)), call("<", time, math.inf))
    return replace(event, time=call("if", is_ahead, time, math.inf))  # never NaN


def setting_the_clock(event: TimedEvent) -> TimedEvent:
    """The clock stays as it is for an event that was due before the start."""
    is_late = call("<", event.time, CLOCK)
    settings = {
        CLOCK.name: call("max", CLOCK, event.time),
        IS_JUST_AFTER.name: call("if", is_late, IS_JUST_AFTER, event.just_after),
    }
    return replace(event, assignments=event.assignments | settings)
