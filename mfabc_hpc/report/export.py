"""Draws for other tools: posterior.nc, which ArviZ and xarray open, and their objects in memory."""

from __future__ import annotations

import io
from collections.abc import Collection, Mapping
from pathlib import Path
from typing import TYPE_CHECKING, BinaryIO

import h5netcdf
import h5py
import numpy as np

from mfabc_hpc import __version__
from mfabc_hpc.common.optional import data_frame, require
from mfabc_hpc.data.experiment import CONDITION_TITLE, Experiment
from mfabc_hpc.results.draws import check_has_draws
from mfabc_hpc.results.pooling import PooledDraws, pool_run
from mfabc_hpc.runtime.storage.loading import Run

if TYPE_CHECKING:
    import arviz
    import pandas as pd
    import xarray

FORMAT_VERSION = 1
DRAW_AXES = ("chain", "draw")
NETCDF_MARK = "_nc4_non_coord_"  # readers strip this from a variable's name


def draws_frame(run: Run, max_draws: int | None) -> pd.DataFrame:
    """A row for each draw, with its place in its chain or else its weight."""
    check_has_draws(run)
    posterior, weights = run.posterior(max_draws), run.weights(max_draws)
    columns: dict[str, np.ndarray] = {}
    if weights is None:
        places = np.indices(posterior[run.names[0]].shape)
        columns = {_free_name(axis, posterior): places[i] for i, axis in enumerate(DRAW_AXES)}
    columns |= posterior
    if weights is not None:
        columns[_free_name("weight", posterior)] = weights / weights.sum()
    return data_frame({name: values.ravel() for name, values in columns.items()})


def arviz_draws(run: Run) -> arviz.InferenceData | xarray.DataTree:
    """A run for ArviZ, by way of the file that `reduce` writes, so that the two are alike."""
    arviz, xarray = require("arviz", "to_arviz"), require("xarray", "to_arviz")
    check_has_draws(run)
    image = io.BytesIO()
    _write_netcdf(image, pool_run(run))
    with h5netcdf.File(image) as file:
        names = list(file.groups)
    groups = {
        name: xarray.load_dataset(io.BytesIO(image.getvalue()), group=name, engine="h5netcdf")
        for name in names
    }
    if arviz.__version__.startswith("0."):
        return arviz.InferenceData(**groups)
    return xarray.DataTree.from_dict(groups)


def write_posterior(path: Path, pooled: PooledDraws) -> None:
    """Write a group's draws and its data as netCDF."""
    # Given the path, HDF5 would lock the file, which some network file systems refuse.
    with path.open("w+b") as file:
        _write_netcdf(file, pooled)


def _write_netcdf(target: BinaryIO, pooled: PooledDraws) -> None:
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

    with h5netcdf.File(target, "w") as file:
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
