"""What was assumed in reading a run file."""

from collections.abc import Sequence

from mfabc_hpc.common.wording import listed_names, quoted
from mfabc_hpc.findings import declare


@declare("run-file-code-page", "note")
def code_page_assumed(file: str, code_page: str) -> str:
    """The run file is not in UTF-8, so its code page was guessed. Check the names that have other
    letters than A to Z, or save it as UTF-8.
    """
    return f"{file} was read as {code_page}; save it as UTF-8 if names look wrong."


@declare("log-normal-keys", "note")
def log_normal_keys(parameter: str) -> str:
    """A log-normal prior has `mean` and `sd`, which were taken for those of the logarithm and not
    of the value. Write `mu` and `sigma` to say so.
    """
    return f"parameters.{parameter}: mean and sd are taken as those of the natural logarithm."


@declare("unused-parameter", "note")
def unused_parameter(name: str, is_inferred: bool) -> str:
    """No part of the model depends on this parameter. Check the formulas that should name it, or
    remove it.
    """
    effect = ", so its posterior is its prior" if is_inferred else ""
    return f"Nothing uses the parameter {quoted(name)}{effect}."


@declare("derived-left-out", "note")
def derived_left_out(name: str) -> str:
    """This entry of `[derived]` has no finite value at the fixed parameters, as a half-life has
    none where the decay is 0. If you did not expect that, check its formula.
    """
    return f"derived.{name} is not a finite number at the fixed parameters, so it is not reported."


@declare("unused-cell-value", "note")
def unused_cell_value(name: str) -> str:
    """No formula names this entry of `[cells]`. Use it in a rate or a count, or remove it."""
    return f"Nothing uses cells.{name}, so cells do not differ by it."


@declare("design-assumed", "note")
def design_assumed(_: str) -> str:
    """The method correlates the times of tracked samples, so a wrong `data.design` changes the
    posterior. State it.
    """
    return (
        "data.design is not stated, so the same samples are taken to be followed through time. "
        'If each time has new ones, set it to "snapshot".'
    )


@declare("condition-takes-defaults", "note")
def condition_takes_defaults(condition: str, parameters: Sequence[str]) -> str:
    """A new condition leaves out parameters that the fitted conditions set, so they have their
    values in `[parameters]`. Set them if it should resemble a fitted one.
    """
    return f"{quoted(condition)} takes {listed_names(parameters)} from [parameters]."
