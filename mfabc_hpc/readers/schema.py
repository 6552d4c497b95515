"""The keys of a run file: each has a type, and a description that editors show."""

from typing import Any, get_args

import msgspec

from mfabc_hpc.common import limits
from mfabc_hpc.data.experiment import Design
from mfabc_hpc.data.methods import METHODS
from mfabc_hpc.data.statistics import STATISTICS
from mfabc_hpc.model.distributions import ARGUMENTS
from mfabc_hpc.model.inputs import Interpolation
from mfabc_hpc.model.priors import PriorKind
from mfabc_hpc.readers.tables.notation import SECONDS_IN
from mfabc_hpc.readers.tables.reading import FILE_KEYS
from mfabc_hpc.readers.tables.titles import ROLES
from mfabc_hpc.readers.validation import (
    ANY_LIST,
    BOUND,
    FLAG,
    LABEL,
    NAME,
    TEXT,
    checked,
    choice,
    list_of,
    named,
    number,
    table,
    whole,
)

_FORMULA = TEXT | number()
_DISCREPANCY = choice(["auto"]) | number(ge=0)
_SHEET = TEXT | whole(1, limits.MAX_COUNT)
_CELL = TEXT | number() | FLAG
_STEPS = whole(1, limits.MAX_STEPS)

_REACTION_KEYS = {
    "equation": (TEXT, "Such as 'A + 2 B -> C'. Either side may be empty."),
    "rate": (_FORMULA, "The mass-action constant, in Gillespie's convention."),
    "propensity": (_FORMULA, "The whole propensity, in place of a rate."),
    "burst": (_FORMULA, "The mean of a geometric number that multiplies the gain."),
    "delay": (_FORMULA, "In place of a rate: each molecule reacts this long after it was made."),
    "name": (LABEL, "Used in messages."),
}
_EVENT_KEYS = {
    "time": (_FORMULA, "When it happens."),
    "trigger": (_FORMULA, "In place of a time: it happens whenever this turns true."),
    "set": (named(NAME, _FORMULA, limits.MAX_PARAMETERS, 1), "New counts or parameter values."),
    "name": (LABEL, "Used in messages."),
}
_DIVISION_KEYS = {
    "period": (_FORMULA, "The time between a cell's divisions."),
    "species": (list_of(TEXT, limits.MAX_SPECIES, 1), "Those that are split; by default all."),
}
_REACTION = table("reaction", _REACTION_KEYS, required=["equation"])
_EVENT = table("event", _EVENT_KEYS, required=["set"])
_MODEL_KEYS = {
    "species": (named(NAME, _FORMULA, limits.MAX_SPECIES, 1), "Initial counts by name."),
    "reactions": (list_of(_REACTION, limits.MAX_REACTIONS, 1), "The reactions, each one way."),
    "sbml": (LABEL, "An SBML file, in place of species and reactions."),
    "molecules_per_unit": (choice(["declared"]) | number(gt=0), "Converts an SBML file's amounts."),
    "division": (table("division", _DIVISION_KEYS, required=["period"]), "Cell division."),
    "events": (list_of(_EVENT, limits.MAX_EVENTS_IN_MODEL), "Changes at given times."),
    "start_time": (number(), "When the initial counts hold."),
    "steady_state": (FLAG, "Start from the stationary law that the initial counts lead to."),
}
_PRIOR_KEYS = {
    "prior": (choice(get_args(PriorKind)), "The prior's distribution."),
    "lower": (BOUND, "The least value, on the linear scale."),
    "upper": (BOUND, "The greatest value, on the linear scale."),
    "mean": (number(), "The mean of a normal prior."),
    "sd": (number(gt=0), "The standard deviation of a normal prior."),
    "mu": (number(), "The mean of the natural logarithm, for a log-normal prior."),
    "sigma": (number(gt=0), "The sd of the natural logarithm, for a log-normal prior."),
    "shape": (number(gt=0), "The shape of a gamma prior."),
    "scale": (number(gt=0), "The scale, not the rate, of a gamma or exponential prior."),
    "start": (number(), "Where start-up begins."),
    "reference": (number(), "Marked in figures, and the value that is simulated."),
}
_PARAMETER = table("inferred", _PRIOR_KEYS, required=["prior"]) | _FORMULA
_DISTRIBUTION_KEYS = {
    "distribution": (choice(ARGUMENTS), "What the value is drawn from."),
    "mean": (_FORMULA, "The mean, for gamma, log-normal, normal and poisson."),
    "cv": (_FORMULA, "The standard deviation over the mean, for gamma and log-normal."),
    "sd": (_FORMULA, "The standard deviation, for normal."),
    "lower": (_FORMULA, "The least value, for uniform."),
    "upper": (_FORMULA, "The greatest value, for uniform."),
    "n": (_FORMULA, "The number of trials, for binomial."),
    "p": (_FORMULA, "The probability of each success, for binomial."),
}
_DISTRIBUTION = table("distribution", _DISTRIBUTION_KEYS, required=["distribution"])
_COLUMN_KEY = {"column": (LABEL, "In place of a distribution: the column with each cell's value.")}
_CELL_VALUE = table("cell_value", _DISTRIBUTION_KEYS | _COLUMN_KEY)
_OBSERVED = named(LABEL, _DISTRIBUTION | _FORMULA, limits.MAX_OBSERVABLES, 1)
_TITLE = TEXT | whole(1, limits.MAX_COLUMNS)
_TITLES = list_of(_TITLE, limits.MAX_COLUMNS, 1) | _TITLE
_RANGE_KEYS = {"lower": (BOUND, "The least value."), "upper": (BOUND, "The greatest value.")}
_SELECTION = list_of(_CELL, limits.MAX_GROUPS, 1) | table("range", _RANGE_KEYS) | _CELL
_COLUMN_KEYS = {
    role: (_TITLE, f"The title or position of the {role} column.") for role in ROLES
} | {
    "value": (_TITLES, "The columns of single cells' values."),
    "condition": (_TITLES, "The column that names one of [conditions], or several that do."),
    "replicate": (_TITLE, "The column that names each row's replicate."),
}
_COLUMNS = named(TEXT, ANY_LIST, limits.MAX_COLUMNS, 1)
_DATA_KEYS = {
    "file": (
        list_of(LABEL, limits.MAX_TABLE_FILES, 1) | LABEL,
        "The table of measurements, relative to the run file; or several, by a list or a pattern.",
    ),
    "table": (_COLUMNS, "The table itself, as columns by their titles; in Python, a frame."),
    "observe": (_OBSERVED | TEXT, "What was measured."),
    "design": (choice(get_args(Design)), "Whether the same samples are followed through time."),
    "cells_per_sample": (whole(1, limits.MAX_ENSEMBLE_CELLS), "The cells averaged in a sample."),
    "statistics": (
        list_of(choice(STATISTICS), limits.MAX_COLUMNS, 1),
        "The kinds that are fitted.",
    ),
    "time_range": (list_of(BOUND, 2, 2), "The first and the last time that is fitted."),
    "columns": (table("columns", _COLUMN_KEYS), "The table's own titles."),
    "sheet": (
        list_of(_SHEET, limits.MAX_TABLE_FILES, 1) | _SHEET,
        "A workbook's sheet or sheets, by name or number from 1.",
    ),
    "where": (
        named(LABEL, _SELECTION, limits.MAX_COLUMNS),
        "Keeps the rows whose column has this value, one of these, or one in this range.",
    ),
    "conditions": (
        named(NAME, ANY_LIST | TEXT, limits.MAX_COLUMNS, 1),
        "Sets parameters from columns. Each combination of their numbers is a condition.",
    ),
    "block": (LABEL, "The title above the table to read, where a file or sheet holds several."),
    "derive": (named(NAME, TEXT, limits.MAX_OBSERVABLES), "New columns, as formulas of others."),
    "zeros": (choice(["fit", "omit"]), "Whether a measured mean or variance of 0 is fitted."),
    "ignore": (list_of(TEXT, limits.MAX_COLUMNS) | TEXT, "Unused columns that need no warning."),
    "time_unit": (choice(list(SECONDS_IN)), "The unit that the table's times are converted to."),
    "decimal": (choice([".", ","]), "The table's decimal mark."),
    "encoding": (LABEL, "A text file's code page, such as 'cp1251'."),
    **{role: (ANY_LIST, f"The {role} column, in place of a file.") for role in ROLES},
    "time": (ANY_LIST | number(), "The time column, the time of each file, or the one time."),
    "n": (ANY_LIST | whole(2, limits.MAX_ENSEMBLE_CELLS), "The number of samples."),
    "condition": (ANY_LIST, "The condition column, or the condition of each file."),
    "replicate": (ANY_LIST, "The replicate column, or the replicate of each file."),
    "observable": (ANY_LIST | TEXT, "The observable column, in place of a file."),
}
_INPUT_KEYS = {
    "file": (LABEL, "The input's table, relative to the run file."),
    "time": (ANY_LIST | _TITLE, "The rising times, or the title of their column."),
    "value": (ANY_LIST | _TITLE, "The value at each time, or the title of their column."),
    "interpolation": (choice(get_args(Interpolation)), "How it passes from one value to the next."),
    **{key: _DATA_KEYS[key] for key in ("table", "where", "decimal", *FILE_KEYS)},
}
SAMPLER_KEYS = {
    "method": (choice(METHODS), "How the posterior is sampled."),
    "epsilon": (choice(["auto"]) | number(gt=0), "The largest distance that is accepted."),
    "mean_first": (FLAG, "Screen each proposal by its expected mean before simulating."),
    "screen_fraction": (number(gt=0), "The screen's threshold, as a share of epsilon."),
    "screen_leak": (number(ge=0, le=1), "The probability of simulating across the screen."),
    "mean_weight": (number(ge=0), "The weight of the means in the distance."),
    "variance_weight": (number(ge=0), "The weight of the variances in the distance."),
    "early_stopping": (FLAG, "Stop an ensemble once its distance is past epsilon."),
    "max_events": (whole(1, limits.MAX_TRAJECTORY_EVENTS), "The most events in a trajectory."),
    "chains": (whole(1, limits.MAX_CHAINS), "The number of chains."),
    "steps": (_STEPS, "The steps of each chain, burn-in included."),
    "burn_in": (number(ge=0), "A share of the steps if below 1, otherwise their number."),
    "thin": (_STEPS, "Keep one step in this many."),
    "proposal": (choice(["adaptive", "isotropic"]), "Whether burn-in learns a covariance."),
    "target_acceptance": (number(gt=0, lt=1), "The rate that an isotropic proposal aims for."),
    "start_up": (choice(["anneal", "prior"]), "How each chain finds its first state."),
    "start_up_budget": (_STEPS, "The proposals per chain or draw, after which a run gives up."),
    "likelihood": (choice(["corrected", "as-published"]), "With or without the Jacobian."),
    "discrepancy": (
        _DISCREPANCY | named(choice(STATISTICS), _DISCREPANCY, limits.MAX_COLUMNS),
        "The sd of error beyond sampling noise, on the log scale.",
    ),
    "draws": (whole(2, limits.MAX_DRAWS), "The number of draws, for any method but MCMC."),
}
_TOP_KEYS = {
    "seed": (whole(0, limits.MAX_SEED), "Fixes the result."),
    "model": (table("model", _MODEL_KEYS), "The reaction network."),
    "parameters": (named(NAME, _PARAMETER, limits.MAX_PARAMETERS), "Numbers, formulas or priors."),
    "derived": (
        named(NAME, _FORMULA, limits.MAX_PARAMETERS),
        "Formulas of parameters, which are reported as parameters are.",
    ),
    "inputs": (named(NAME, table("input", _INPUT_KEYS), limits.MAX_INPUTS), "Functions of time."),
    "conditions": (
        named(LABEL, named(NAME, _FORMULA, limits.MAX_PARAMETERS), limits.MAX_CONDITIONS, 1),
        "Named variants of the experiment, each with the parameters that it sets.",
    ),
    "cells": (
        named(NAME, _CELL_VALUE, limits.MAX_CELL_VALUES),
        "Values that each cell draws, or that were measured for it.",
    ),
    "data": (table("data", _DATA_KEYS), "The measurements."),
    "sampler": (table("sampler", SAMPLER_KEYS), "The method and its settings."),
}
_RUN_FILE = table("run_file", _TOP_KEYS, required=["model"])
_SECTIONS = {"model": _MODEL_KEYS, "data": _DATA_KEYS, "sampler": SAMPLER_KEYS}
_HOMES = {key: f"in [{section}]" for section, keys in _SECTIONS.items() for key in keys}
_HOMES["seed"] = "at the top of the file, above every [table]"


def validate(tables: dict[str, Any]) -> dict[str, Any]:
    """Return the tables with every value of its proper type, or report their faults."""
    return checked(tables, _RUN_FILE, _HOMES)


def json_schema() -> str:
    """The text of inputs/run-file.schema.json, which `make schema` writes."""
    return msgspec.json.format(msgspec.json.encode(msgspec.json.schema(_RUN_FILE))).decode()
