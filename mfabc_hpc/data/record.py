"""The stored form of a `Problem`: strict JSON, versioned, and exact.

A formula is a number, a name, or a list of an operation and its arguments. A number that JSON
lacks is a list of its name alone, such as ["inf"]. Mappings whose order matters are lists of pairs.
An array is its type, its shape, and its bytes, which are compressed by zlib and written in base 64.
The statistics are stored as `measurements`: each is a point, with an entry for each of its kinds.
That is the measured value or, where there is more to say, a list of the statistics' other fields.
"""

import base64
import math
import zlib
from collections.abc import Iterable, Mapping
from dataclasses import asdict, fields, is_dataclass, replace
from functools import cache
from types import NoneType
from typing import Any, get_args, get_origin, get_type_hints

import numpy as np

from mfabc_hpc.common.wording import shortened
from mfabc_hpc.data.batch_effects import has_discrepancy
from mfabc_hpc.data.cells import Snapshot
from mfabc_hpc.data.experiment import Experiment, Point, Statistic
from mfabc_hpc.data.problem import Problem
from mfabc_hpc.errors import InputError
from mfabc_hpc.findings.release import from_sentences
from mfabc_hpc.model.conditions import Condition
from mfabc_hpc.model.distributions import Distribution, place_of
from mfabc_hpc.model.formula import OPERATIONS, Call, Formula, Number, Symbol, call
from mfabc_hpc.model.formula_text import format_equation, format_formula, format_number
from mfabc_hpc.model.network import Division, Reaction, TimedEvent, TriggeredEvent
from mfabc_hpc.model.priors import Parameter

FORMAT_VERSION = 3  # format 1 lacks the conditions, and format 2 the cells and the findings
_RENAMED_IN_FORMAT_3 = {"cell_values": "extrinsic_noise", "readings": "observation_noise"}
_hints: Any = cache(get_type_hints)


def to_record(problem: Problem) -> dict[str, Any]:
    """The problem as values that JSON can hold."""
    return {"format_version": FORMAT_VERSION, **_stored(problem)}


def _stored(value: Any) -> Any:
    match value:
        case Number():
            return _stored(float(value.value))
        case Symbol():
            return value.name
        case Call():
            return [value.operation, *map(_stored, value.arguments)]
        case float() if not math.isfinite(value):
            return [repr(float(value))]
        case np.ndarray():
            packed = base64.b64encode(zlib.compress(value.tobytes(), 1)).decode()
            return {"type": value.dtype.str, "shape": list(value.shape), "bytes": packed}
        case tuple():
            return list(map(_stored, value))
        case dict():
            return [[key, _stored(item)] for key, item in value.items()]
        case Experiment():
            rest = _stored_fields(replace(value, statistics=()))
            del rest["statistics"]
            points = value.by_point.items()
            return rest | {"measurements": [_stored(p) | _by_kind(own) for p, own in points]}
    return _stored_fields(value) if is_dataclass(value) else value


def _stored_fields(value: Any) -> dict[str, Any]:
    names = [field.name for field in fields(value) if field.init]
    return {name: _stored(getattr(value, name)) for name in names}


def _by_kind(statistics: tuple[Statistic, ...]) -> dict[str, Any]:
    entries: dict[str, Any] = {}
    for each in statistics:
        if each == Statistic(each.point, each.kind, each.measured):
            entries[each.kind] = each.measured
        else:
            others = {k: v for k, v in _stored_fields(each).items() if k not in ("point", "kind")}
            entries.setdefault(each.kind, []).append(others)
    return entries


def from_record(record: Mapping[str, Any]) -> Problem:
    """The problem that this or an earlier release stored."""
    try:
        entries = dict(record)
        version = entries.pop("format_version")
        if version > FORMAT_VERSION:
            raise InputError(
                f"the stored problem has format {version}, and this version of mfabc-hpc reads "
                f"up to {FORMAT_VERSION}; upgrade mfabc-hpc"
            )
        if version < 3:
            entries = _in_format_3(entries)
        return _restored(Problem, entries)
    except (
        LookupError,
        TypeError,
        ValueError,
        AttributeError,
        RecursionError,
        zlib.error,
    ) as error:
        raise InputError(f"the stored problem is damaged: {error!r}") from None


def _in_format_3(old: Mapping[str, Any]) -> dict[str, Any]:
    """A record of format 1 or 2, which hold sentences in place of findings."""
    entries = dict(old)
    network = entries["network"].items()
    entries["network"] = {_RENAMED_IN_FORMAT_3.get(key, key): item for key, item in network}
    findings = from_sentences(entries.pop("warnings", ()), entries.pop("notes", ()))
    return entries | {"findings": _stored(findings)}


def _restored(kind: Any, stored: Any) -> Any:
    """By the declared type. A field that was added since the record was written has its default."""
    options = get_args(kind)
    if stored is None:
        return None
    if Call in options:
        return _formula(stored)
    if kind is np.ndarray:
        unpacked = zlib.decompress(base64.b64decode(stored["bytes"]))
        return np.frombuffer(unpacked, stored["type"]).reshape(stored["shape"])
    if kind is Experiment:
        stored = _with_statistics(stored)
    if is_dataclass(kind):
        hints = _hints(kind)
        return kind(**{key: _restored(hints[key], item) for key, item in stored.items()})  # type: ignore[operator]
    if get_origin(kind) is tuple:
        return tuple(_restored(options[0], item) for item in stored)
    if get_origin(kind) is dict:
        return {key: _restored(options[1], item) for key, item in stored}
    if isinstance(stored, list) and any(get_origin(each) is dict for each in options):
        return dict(stored)
    if NoneType in options:
        return _restored(options[0], stored)
    return float(stored[0]) if isinstance(stored, list) else stored


def _formula(stored: Any) -> Formula:
    if isinstance(stored, str):
        return Symbol(stored)
    if not isinstance(stored, list) or len(stored) == 1:
        return Number(float(_restored(float, stored)))
    if stored[0] not in OPERATIONS:
        raise ValueError(f"unknown operation {stored[0]!r}")
    return call(stored[0], *map(_formula, stored[1:]))


def _with_statistics(experiment: Mapping[str, Any]) -> dict[str, Any]:
    rest, labels, statistics = dict(experiment), _hints(Point).keys(), []
    for entry in rest.pop("measurements"):
        point = {key: entry[key] for key in labels & entry.keys()}
        for kind in (key for key in entry if key not in labels):
            own = entry[kind] if isinstance(entry[kind], list) else [{"measured": entry[kind]}]
            statistics += [{"point": point, "kind": kind} | others for others in own]
    return rest | {"statistics": statistics}


def differences(old: Problem, new: Problem) -> dict[str, str]:
    """What changed that a fit depends on, as "was ..., now ..." by run-file key.

    The source, the findings and the derived values do not count.
    """
    before, after = _by_key(old), _by_key(new)
    changes = {
        key: _change(before.get(key), after.get(key))
        for key in before | after
        if _stored(before.get(key)) != _stored(after.get(key))
    }
    if before.keys() != after.keys():
        del changes["parameters"]  # their order is news only where the names are the same
    if "data" not in changes and _fits_cells(old) and _fits_cells(new):
        changes |= _changed_cells(old, new)
    return changes


def _fits_cells(problem: Problem) -> bool:
    """Whether the fit looks behind the statistics. Formats 1 and 2 kept nothing there."""
    looks_behind = (
        problem.method.fits_cells or has_discrepancy(problem) or problem.network.measured_values
    )
    return bool(problem.experiment.snapshots and looks_behind)


def _changed_cells(old: Problem, new: Problem) -> dict[str, str]:
    """The first snapshot that differs, though the pooled statistics are the same."""
    before, after = (
        {
            (each.condition, each.time, each.replicate): _contents(
                each, side.network.measured_values.values()
            )
            for each in side.experiment.snapshots
        }
        for side in (old, new)
    )
    for key in before | after:
        if before.get(key) != after.get(key):
            condition, time, replicate = key
            place = f"at time {time:g}"
            if condition:
                place += f" under {condition}"
            if replicate:
                place += f" in replicate {replicate}"
            return {"data": f"the measurements {place} are not those that were fitted"}
    return {}


def _contents(snapshot: Snapshot, titles: Iterable[str]) -> Any:
    """What was measured, with these further columns, whatever the order of the table's rows."""
    moments = sorted(_stored(snapshot.moments))
    if snapshot.cells is None:
        return moments
    cells, names = snapshot.cells, sorted(snapshot.cells.values)
    further = [cells.columns[title] for title in titles if title in cells.columns]
    columns = np.array([cells.weights, *(cells.values[name] for name in names), *further])
    return moments, names, columns[:, np.lexsort(columns)].astype(float).tobytes()


def _by_key(problem: Problem) -> dict[str, Any]:
    network, experiment = problem.network, problem.experiment
    return {
        "seed": problem.seed,
        "model.species": tuple((network.species | network.variables).items()),
        "model.reactions": network.reactions,
        "model.division": network.division,
        "model.events": network.timed_events + network.triggered_events,
        "model.start_time": network.start_time,
        "model.steady_state": network.steady_state,
        "cells": tuple(network.extrinsic_noise.items()),
        "parameters": ", ".join(parameter.name for parameter in problem.parameters),
        **{f"parameters.{parameter.name}": parameter for parameter in problem.parameters},
        "conditions": tuple(replace(each, inputs={}) for each in experiment.conditions),
        **{
            f"inputs.{name} {each.name}".strip(): given
            for each in experiment.conditions
            for name, given in each.inputs.items()
        },
        "data": experiment.statistics,
        "data.observe": (*experiment.observables.items(), *network.observation_noise.items()),
        "data.design": experiment.design,
        "data.cells_per_sample": experiment.cells_per_sample,
        "data.n": "known" if experiment.n_is_known else "unknown",
        **{f"sampler.{key}": value for key, value in asdict(problem.settings).items()},
    }


def _change(old: Any, new: Any) -> str:
    """Describe the first part that differs."""
    if isinstance(old, tuple) and isinstance(new, tuple):
        if len(old) != len(new):
            noun = " statistics" if old and isinstance(old[0], Statistic) else ""
            return f"was a list of {len(old)}{noun}, now of {len(new)}"
        old, new = next((a, b) for a, b in zip(old, new, strict=True) if _stored(a) != _stored(b))
    if type(old) is not type(new) or not is_dataclass(old):
        return f"was {_shown(old)}, now {_shown(new)}"
    keys = [key for key, value in _stored(old).items() if value != _stored(new)[key]]
    was, now = (
        ", ".join(f"{key} = {_shown(getattr(side, key))}" for key in keys) for side in (old, new)
    )
    named = isinstance(old, Statistic | Condition | Reaction | TimedEvent | TriggeredEvent)
    return f"was {was}, now {now}" + (f" ({_shown(old)})" if named else "")


def _shown(value: Any) -> str:
    match value:
        case None:
            return "none"
        case bool():
            return str(value).lower()
        case float():
            return format_number(value)
        case Number() | Symbol() | Call():
            return shortened(format_formula(value), 100)
        case (str(name), Number() | Symbol() | Call() as formula):
            return f"{name} = {_shown(formula)}"
        case (str(name), Distribution() as distribution):
            return f"{place_of(name)} = {_shown(distribution)}"
        case dict():
            return "{" + ", ".join(f"{key} = {_shown(item)}" for key, item in value.items()) + "}"
        case Reaction():
            return format_equation(value.reactants, value.products)
        case Point():
            return f"{value} with n = {value.n}"
        case TimedEvent() | TriggeredEvent() | Condition():
            return value.name
        case Division():
            return f"a period of {_shown(value.period)}"
        case Parameter():
            return f"inferred ({value.prior})"
    return shortened(str(value), 100)
