"""What is found of the model itself: its inputs, its steady state, and where it is undefined."""

from collections.abc import Sequence

from mfabc_hpc.findings import declare

_MOST_POINTS = 5
WITHOUT_STEADY_STATE = (
    "Leave out model.steady_state, and state the cells' past with an earlier model.start_time."
)


@declare("input-not-covered", "warning")
def input_not_covered(
    name: str, times: Sequence[float], values: Sequence[float], *, start: float, end: float
) -> str:
    """An input's table leaves out some of the time that is simulated, and its nearest value is used
    there. Check that its times are in the data's unit, and add rows if the input went on changing.
    """
    held = []
    if start < times[0]:
        held.append(f"its first value, {values[0]:g}, holds from time {start:g} to {times[0]:g}")
    if times[-1] < end:
        held.append(f"its last value, {values[-1]:g}, holds from time {times[-1]:g} to {end:g}")
    return f"inputs.{name} does not cover the times: {', and '.join(held)}."


@declare("input-on-before-start", "warning")
def input_on_before_start(name: str, *, value: float, start: float) -> str:
    """Cells settle under an input's value just before the start. This table has no row that early,
    so they settle under its first value, which is not 0. Add an earlier row with the true value.
    """
    return (
        f"inputs.{name} has no row before time {start:g}, so the cells settle under its first "
        f"value, {value:g}. If the stimulus only begins then, add an earlier row with the value "
        'before it, and set interpolation = "step".'
    )


@declare("values-from-table", "note")
def values_from_table(_: str, names: Sequence[str]) -> str:
    """These entries of `[cells]` are measured, so simulated cells take those of the table's cells.
    The result holds for an experiment whose cells are like them. For others, give another table.
    """
    return (
        f"The cells take {', '.join(names)} from the table: from its cells at the same time and "
        "condition, or else from all those of the condition, or of the table."
    )


@declare("nothing-can-change", "warning")
def nothing_can_change(
    observable: str, condition: str, *, start: float, first: float, later: float
) -> str:
    """The cells start in their steady state, and nothing happens to them afterwards, but the data
    change with time. A parameter or a condition holds before the start too. State a dose that is
    given at the start as an event, or as an input that steps then.
    """
    under = f" under {condition}" if condition else ""
    return (
        f"The mean of {observable}{under} goes from {first:.3g} to {later:.3g}, but the model "
        "cannot change: its cells start in the steady state, under values that hold throughout. A "
        f"dose that is given at time {start:g} needs an event, as in model.events = "
        f'[{{ time = {start:g}, set = {{ drug = "dose" }} }}], where the rates read a parameter '
        "drug = 0."
    )


@declare("unsettled-proposals", "warning")
def unsettled_proposals(_: str, explanation: str | None, *, count: int) -> str:
    """Proposals at which the cells cannot be brought to one steady state are rejected, so the
    posterior leaves those parameters out. The message gives the cause, and what to do about it.
    """
    explanation = explanation or (
        "`mfabc simulate` names the cause at given values, and a higher sampler.max_events admits "
        "slower cells."
    )
    return (
        f"{count:,} proposals were rejected because their cells have no steady state, have several "
        "or settle too slowly, or because they ran away afterwards. That may have shaped the "
        f"posterior. {explanation}"
    )


@declare("not-settled", "warning")
def not_settled(_: str, values: str, drift: str) -> str:
    """At a draw from the posterior, cells that run for longer than the burn-in still change, as
    those of a slow switch do. State the cells' past with `model.start_time` instead.
    """
    return f"The posterior may be wrong, for at {values} {drift}. {WITHOUT_STEADY_STATE}"


@declare("fixed-points-left-out", "warning")
def fixed_points_left_out(_: str, reasons: Sequence[str]) -> str:
    """At these points every cell of the model is alike, but the data scatter a little, so they are
    not fitted. Give the model that scatter if it is real, or leave the time out yourself.
    """
    more = f"; and {len(reasons) - _MOST_POINTS} more" if len(reasons) > _MOST_POINTS else ""
    return (
        f"Left out of the fit: {'; '.join(reasons[:_MOST_POINTS])}{more}. If cells truly differ "
        "there, begin earlier with model.start_time, or give the model that spread. If it is "
        "measurement error, leave the time out with data.time_range."
    )


@declare("prior-partly-undefined", "note")
def prior_partly_undefined(_: str, example: str, *, fraction: float) -> str:
    """Part of the prior gives a negative rate or the like. The posterior has no weight there, as if
    the prior were cut off. Give the priors bounds if you meant otherwise.
    """
    return (
        f"About {_percent(fraction)} of the prior lies where the model is undefined, and has no "
        f"weight. For example, {example}."
    )


@declare("prior-partly-negative", "note")
def prior_partly_negative(parameter: str, *, fraction: float) -> str:
    """A parameter that stands as a magnitude in a propensity may be negative under its prior. Give
    the prior `lower = 0` if it never should be.
    """
    return (
        f"About {_percent(fraction)} of the prior has a negative {parameter}. Such a draw has no "
        "weight once a simulation finds a propensity to be negative."
    )


def _percent(fraction: float) -> str:
    return f"{fraction:.1%}" if fraction >= 1e-3 else f"{fraction:.2%}"
