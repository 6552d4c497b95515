"""posterior.nc: a group's draws in the netCDF layout that ArviZ and xarray open."""

import tempfile
from collections.abc import Collection, Mapping
from pathlib import Path
from typing import Any

import h5netcdf
import h5py
import numpy as np

from mfabc_hpc import __version__
from mfabc_hpc.common.optional import data_frame, require
from mfabc_hpc.data.experiment import CONDITION_TITLE, Experiment
from mfabc_hpc.results.groups import Selection, check_has_draws, group_runs
from mfabc_hpc.results.pooling import PooledDraws, pool_group
from mfabc_hpc.runtime.storage.loading import Run

FORMAT_VERSION = 1
DRAW_AXES = ("chain", "draw")
NETCDF_MARK = "_nc4_non_coord_"  # readers strip this from a variable's name


def write_posterior(path: Path, pooled: PooledDraws) -> None:
    """ArviZ ignores weights, so `posterior` is resampled and `weighted_posterior` keeps them."""
    group = pooled.group
    attributes = {
        "format_version": FORMAT_VERSION,
        "inference_library": "mfabc-hpc",
        "inference_library_version": __version__,
        "method": group.label,
        "seeds": np.array([run.problem.seed for run in group.runs], dtype=np.int64),
    }
    names = _variable_names(pooled.marginals)

    with h5netcdf.File(path, "w") as file:
        file.attrs.update(attributes)
        draws = {names[name]: values for name, values in pooled.equally_weighted().items()}
        _write_group(file, "posterior", DRAW_AXES, draws).attrs.update(attributes)
        if pooled.weights is not None:
            draws = {names[name]: part.draws for name, part in pooled.marginals.items()}
            draws[_free_name("weight", draws)] = pooled.weights / pooled.weights.sum()
            _write_group(file, "weighted_posterior", DRAW_AXES, draws)

        _write_observed(file, group.problem.experiment)


def _write_observed(file: h5netcdf.File, experiment: Experiment) -> None:
    """A kind with edges has a second axis, which NaN fills up where a point has fewer."""
    points, text = experiment.points, h5py.string_dtype()
    edged = dict.fromkeys(each.kind for each in experiment.statistics if each.edge is not None)
    data = {
        "time": np.array([point.time for point in points], float),
        "observable": np.array([point.observable for point in points], text),
        **{
            f"sample_{kind}": np.array([own.get(kind) for own in points.values()], float)
            for kind in experiment.kinds
            if kind not in edged
        },
        "n": np.array([point.n for point in points]),
    }
    if experiment.has_conditions:
        data[CONDITION_TITLE] = np.array([point.condition for point in points], text)
    if any(point.partner for point in points):
        data["partner"] = np.array([point.partner for point in points], text)
    group = _write_group(file, "observed_data", ("point",), data)
    for kind in edged:
        rows = [[s for s in own if s.kind == kind] for own in experiment.by_point.values()]
        edges, shares = np.full((2, len(rows), max(map(len, rows))), np.nan)
        for row, own in enumerate(rows):
            edges[row, : len(own)] = [each.edge for each in own]
            shares[row, : len(own)] = [each.measured for each in own]
        axes = "point", f"{kind}_bin"
        group.dimensions[axes[1]] = edges.shape[1]
        group.create_variable(f"{kind}_edge", axes, data=edges)
        group.create_variable(f"sample_{kind}", axes, data=shares)


def _write_group(
    file: h5netcdf.File, name: str, axes: tuple[str, ...], variables: Mapping[str, np.ndarray]
) -> h5netcdf.Group:
    group = file.create_group(name)
    for axis, size in zip(axes, next(iter(variables.values())).shape, strict=True):
        group.dimensions[axis] = size
        group.create_variable(axis, (axis,), data=np.arange(size))
    for variable, values in variables.items():
        group.create_variable(variable, axes, values.dtype, data=values)
    return group


def _variable_names(parameters: Collection[str]) -> dict[str, str]:
    """A parameter keeps its name, unless that is an axis or holds netCDF's own mark."""
    names: dict[str, str] = {}
    for name in parameters:
        others = {*DRAW_AXES, *names.values(), *(other for other in parameters if other != name)}
        names[name] = _free_name(name.replace(NETCDF_MARK, NETCDF_MARK.upper()), others)
    return names


def _free_name(name: str, taken: Collection[str]) -> str:
    while name in taken:
        name += "_"
    return name


# MERGED: A run's draws after burn-in, for pandas and for ArviZ.


def draws_frame(run: Run, max_draws: int | None) -> Any:
    """Where a parameter has the name of another column, that column's name gains a `_`."""
    check_has_draws(run)
    posterior, weights = run.posterior(max_draws), run.weights(max_draws)

    def free(name: str) -> str:
        return free(f"{name}_") if name in posterior else name

    columns: dict[str, Any] = {}
    if run.problem.method.has_chains:
        chain, draw = np.indices(posterior[run.names[0]].shape)
        columns = {free("chain"): chain, free("draw"): draw}
    columns |= posterior
    if weights is not None:
        columns[free("weight")] = weights / weights.sum()
    return data_frame({name: values.ravel() for name, values in columns.items()})


def arviz_draws(run: Run) -> Any:
    """By way of the file that `reduce` writes, so that the two hold the same groups."""

    arviz = require("arviz", "to_arviz")
    xarray, h5netcdf = (require(name, "to_arviz") for name in ("xarray", "h5netcdf"))
    check_has_draws(run)
    (group,) = group_runs(Selection([run], {}))
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder, "posterior.nc")
        write_posterior(path, pool_group(group))
        with h5netcdf.File(path) as file:
            names = list(file.groups)
        groups = {name: xarray.load_dataset(path, group=name, engine="h5netcdf") for name in names}
    if arviz.__version__.startswith("0."):
        return arviz.InferenceData(**groups)
    return xarray.DataTree.from_dict(groups)
