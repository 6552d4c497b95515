"""The statistics of a table: each kind in `data.statistics`, measured at each of its points."""

from collections.abc import Collection, Iterable, Mapping, Set
from typing import Any

from mfabc_hpc.common.limits import MAX_PAIRED_OBSERVABLES
from mfabc_hpc.common.wording import listed
from mfabc_hpc.data.experiment import Experiment, TableTraits
from mfabc_hpc.data.statistics import STATISTICS
from mfabc_hpc.errors import InputError
from mfabc_hpc.model.algebra import is_whole, may_be_negative
from mfabc_hpc.model.formula import Formula
from mfabc_hpc.model.priors import Parameter
from mfabc_hpc.readers.tables.selection import ParsedTable

# MERGED: Whether a run file's measured zeros are fitted, and which values its observables can take.


# The first release left a measured zero out. A file that it could read keeps that distance.
_LATER_TABLES = ("inputs", "conditions", "cells")
_LATER_KEYS = {"model": ("steady_state",), "data": ("statistics", "conditions", "where")}
_LATER_METHODS = ("synthetic-likelihood",)

_OF_COUNTS = ("poisson", "binomial")


def read_signs(
    tables: Mapping[str, Any],
    observables: Mapping[str, Formula],
    species: Set[str],
    inferred: Iterable[Parameter],
) -> TableTraits:
    observed = tables["data"].get("observe")
    entries = observed.items() if isinstance(observed, dict) else ()
    drawn = {name: entry for name, entry in entries if isinstance(entry, dict)}
    fits_zeros = (
        bool(drawn)
        or any(name in tables for name in _LATER_TABLES)
        or any(key in tables.get(name, ()) for name, keys in _LATER_KEYS.items() for key in keys)
        or tables.get("sampler", {}).get("method") in _LATER_METHODS
    )
    signed = {parameter.name for parameter in inferred if parameter.lower < 0}
    signed |= _signed_draws(tables.get("cells", {}))
    negative = {name for name, formula in observables.items() if may_be_negative(formula, signed)}
    whole = {name for name, formula in observables.items() if is_whole(formula, species)}
    whole |= {name for name, table in drawn.items() if table["distribution"] in _OF_COUNTS}
    return TableTraits(
        fits_zeros, tuple(sorted(negative | _signed_draws(drawn))), tuple(sorted(whole))
    )


def _signed_draws(distributions: Mapping[str, Mapping[str, Any]]) -> set[str]:
    return {
        name
        for name, table in distributions.items()
        if table["distribution"] == "normal"
        or isinstance(lower := table.get("lower", 0), str)
        or lower < 0
    }


def check_kinds(parsed: ParsedTable, kinds: Collection[str], cells_per_sample: int) -> None:
    """Refuse the statistics that this experiment cannot have."""
    for name in kinds:
        if cells_per_sample > 1 and not STATISTICS[name].is_affine:
            raise InputError(
                f"data.statistics: the {name} needs single cells, so it cannot be fitted "
                "together with data.cells_per_sample"
            )
        if STATISTICS[name].is_of_pairs and len(parsed.names) > MAX_PAIRED_OBSERVABLES:
            raise InputError(
                f"data.statistics: the {name} is limited to {MAX_PAIRED_OBSERVABLES} "
                f"observables, but the table has {len(parsed.names):,}"
            )


def check_statistics(
    experiment: Experiment, kinds: Collection[str], source: str, notes: list[str]
) -> None:
    """Say where the experiment's statistics lack a kind that needs cells."""
    statistics, points = experiment.statistics, experiment.by_point
    has_cells = any(each.cells for each in experiment.snapshots)
    for name, kind in STATISTICS.items():
        if name not in kinds or not kind.needs_cells:
            continue
        have = {s.point for s in statistics if s.kind == name and s.measured is not None}
        need = "two observables of the same cells" if kind.is_of_pairs else "cells that differ"
        if not have and has_cells and not kind.is_of_pairs:
            if not any(each.measured is not None for each in statistics):
                raise InputError(f"data.statistics: too few cells differ for a {name}")
            notes.append(f"{source}: too few cells differ for a {name}, so none is fitted.")
            continue
        if not have:
            raise InputError(
                f"data.statistics: the {name} needs {need}, with a row for each cell or a "
                f"frequency table, but {source} has none"
            )
        if kind.is_of_pairs:
            paired = {(p.condition, p.time, o) for p in have for o in (p.observable, p.partner)}
            have |= {p for p in points if (p.condition, p.time, p.observable) in paired}
        if lacking := [str(p) for p in points if p not in have and not p.partner]:
            notes.append(f"{source}: there is no {name} of {listed(lacking)}: it needs {need}.")
