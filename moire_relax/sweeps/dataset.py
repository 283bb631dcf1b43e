"""Turn a sweep's rows into a labelled dataset, and write that dataset to a file."""

from __future__ import annotations

import json
from collections import Counter
from typing import TYPE_CHECKING, Any

import numpy as np

from ..errors import InputError, warn_accuracy
from ..io.csv_table import titled, write_csv
from ..io.writing import FileError, FilePath, as_path, is_stream, replacing, writable
from ..models import records
from ..models.bilayer import Bilayer
from ..result.summary import graphene_layer
from ..version import __version__
from .axes import AXES, Axis
from .plan import Plan
from .variables import MODES, Rows, split

if TYPE_CHECKING:
    import xarray as xr

FORMAT = "moire_relax sweep"
_AXIS_UNITS = {"twist_deg": "degree", "strain": "1", "phi_deg": "degree"}
#: The attributes that the CSV repeats in each row, where the dataset has them.
_CSV_SETTINGS = ("model", "stack", "solver", "version", "hamiltonian")


def dataset_of(plan: Plan, rows: Rows) -> xr.Dataset:
    """Return the rows as a dataset on the plan's grid, without copying them."""
    import xarray as xr

    bilayer = Bilayer.from_model(plan.model)
    shapes = plan.variables.shapes()
    variables: dict[str, Any] = {}
    for name, values in rows.items():
        dimensions, unit = shapes.get(name, ((), ""))
        gridded = values.reshape(*plan.shape, *values.shape[1:])
        labels: dict[str, Any] = {"units": unit} if unit else {}
        if name == "pseudomagnetic_field":
            side, *other_sides = set(map(graphene_layer, plan.variables.materials)) - {None}
            labels["layer"] = "upper graphene" if other_sides else side
        variables[name] = ((*plan.all_axes, *dimensions), gridded, labels)
    coordinates: dict[str, Any] = {
        **{name: (name, plan.axes[name], {"units": _AXIS_UNITS[name]}) for name in AXES},
        "strain2": ("strain", plan.second_strain(plan.axes["strain"]), {"units": "1"}),
        **{axis.parameter.name: _coordinate(axis) for axis in plan.over},
        **plan.variables.labels(),
        "n1": ("mode", MODES[:, 0].copy()),
        "n2": ("mode", MODES[:, 1].copy()),
    }
    attributes: dict[str, Any] = {
        "format": FORMAT,
        "format_version": plan.format_version,
        "version": __version__,
        "model": repr(plan.model),
        "model_parameters": json.dumps(records.bilayer_record(bilayer)),
        "solver": repr(plan.solver),
        **{key: json.dumps(value) for key, value in plan.stack_record().items()},
    }
    for observable in plan.variables.observables:
        if observable.hamiltonian:
            attributes["hamiltonian"] = observable.hamiltonian
    if plan.strain2 is None:
        attributes["poisson_ratio"] = plan.poisson_ratio
    if plan.over:
        takers = {axis.parameter.name: axis.parameter.taker for axis in plan.over}
        attributes["over"] = json.dumps(takers)
    return xr.Dataset(variables, coordinates, attributes)


def _coordinate(axis: Axis) -> tuple[str, Any, dict[str, str]]:
    """Return an axis of ``over`` as xarray takes it, with its unit and its words where known."""
    labels = {"units": axis.parameter.unit, "long_name": axis.parameter.label}
    return axis.parameter.name, axis.values, {key: text for key, text in labels.items() if text}


def further_axes(dataset: xr.Dataset) -> dict[str, str]:
    """Return the names of a dataset's axes of ``over``, each with what took its numbers."""
    takers: dict[str, str] = json.loads(dataset.attrs.get("over", "{}"))
    return takers


def warn_of_idle_axes(dataset: xr.Dataset) -> None:
    """Warn of each axis of ``over`` along which every variable is the same to the last bit.

    Such a number has no part in the problem, as a hopping between aligned layers has none in a
    twisted bilayer.
    """
    if not np.isfinite(dataset["energy"]).any():
        return
    for name in further_axes(dataset):
        first = dataset.isel({name: 0}, drop=True)
        others = [dataset.isel({name: i}, drop=True) for i in range(1, dataset.sizes[name])]
        if others and all(other.equals(first) for other in others):
            warn_accuracy(
                f"{name} changes none of the sweep's numbers. It has no part in this problem, or "
                "in the observables that were asked for."
            )


def sweep_record(plan: Plan, dataset: xr.Dataset) -> records.Record:
    """Return the problem, and how many points have each status, for ``sweep --json``."""
    counts = Counter({"ok": 0, "warning": 0, "failed": 0})
    counts.update(dataset["status"].values.ravel().tolist())
    axes = plan.all_axes | {"strain2": dataset["strain2"].values}
    problem = {"model": records.model_name(plan.model), **plan.stack_record(), "axes": axes}
    return problem | {"points": plan.size, "status": counts}


def flat_variables(dataset: xr.Dataset, whole: tuple[str, ...] = ()) -> dict[str, xr.DataArray]:
    """Return every variable, split until it has only the sweep's axes and those in ``whole``."""
    flat: dict[str, xr.DataArray] = {}
    kept = (*AXES, *further_axes(dataset), *whole)
    for name, array in dataset.data_vars.items():
        split_dimensions = [dimension for dimension in array.dims if dimension not in kept]
        labels = {dimension: array[dimension].values for dimension in split_dimensions}
        for flat_name, selection in split(str(name), labels).items():
            flat[flat_name] = array.sel(selection)
    return flat


def dataset_format(path: FilePath) -> str:
    """Return the path's ending, .nc or .csv, after checking that the file can be written.

    A stream with no ending, such as -, takes CSV.
    """
    ending = as_path(path).suffix.lower()
    if not ending and is_stream(path):
        ending = ".csv"
    if ending not in (".nc", ".csv"):
        raise InputError(f"{path} names no format for a sweep; end it in .nc (netCDF) or .csv.")
    writable(path)
    return ending


def write_dataset(dataset: xr.Dataset, path: FilePath) -> None:
    """Write netCDF, or CSV with one row for each point."""
    if dataset_format(path) == ".nc":
        with replacing(path) as temporary:
            try:
                dataset.to_netcdf(temporary, engine="netcdf4")
            except RuntimeError as error:  # how netCDF reports a full disk
                raise FileError(str(error)) from error
        return
    energy = dataset["energy"]
    axes = ("twist_deg", "strain", "strain2", "phi_deg", *further_axes(dataset))
    arrays = {name: dataset[name] for name in axes}
    columns = {
        titled(name, array.attrs.get("units")): array.broadcast_like(energy).values.ravel()
        for name, array in (arrays | flat_variables(dataset)).items()
    }
    for name in _CSV_SETTINGS:
        if name in dataset.attrs:
            columns[name] = np.full(energy.size, dataset.attrs[name], object)
    write_csv(columns, path)
