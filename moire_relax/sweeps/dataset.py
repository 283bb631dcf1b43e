"""A sweep's rows as a labelled dataset, and that dataset in a file."""

from __future__ import annotations

import itertools
import json
from typing import TYPE_CHECKING, Any

import numpy as np

from ..errors import InputError
from ..io.csv_table import titled, write_csv
from ..io.writing import FileError, FilePath, as_path, is_stream, replacing, writable
from ..models import records
from ..models.bilayer import Bilayer
from ..result.summary import graphene_layer
from ..version import __version__
from .plan import AXES, Plan
from .work import MODES, Rows, flat_name, labels, layout

if TYPE_CHECKING:
    import xarray as xr

FORMAT = "moire_relax sweep"
FORMAT_VERSION = 1
_AXIS_UNITS = {"twist_deg": "degree", "strain": "1", "phi_deg": "degree"}


def dataset_of(plan: Plan, rows: Rows) -> xr.Dataset:
    """The rows on the plan's grid, without a copy."""
    import xarray as xr

    bilayer = Bilayer.from_model(plan.model)
    variables: dict[str, Any] = {}
    for name, values in rows.items():
        dimensions, unit = layout(bilayer, plan.observables).get(name, ((), ""))
        gridded = values.reshape(*plan.shape, *values.shape[1:])
        variables[name] = ((*AXES, *dimensions), gridded, {"units": unit} if unit else {})
    if "pseudomagnetic_field" in variables:
        variables["pseudomagnetic_field"][2]["layer"] = graphene_layer(bilayer)
    coordinates: dict[str, Any] = {
        **{name: (name, plan.axes[name], {"units": _AXIS_UNITS[name]}) for name in AXES},
        "strain2": ("strain", plan.second_strain(plan.axes["strain"]), {"units": "1"}),
        **labels(bilayer),
        "n1": ("mode", MODES[:, 0].copy()),
        "n2": ("mode", MODES[:, 1].copy()),
    }
    attributes: dict[str, Any] = {
        "format": FORMAT,
        "format_version": FORMAT_VERSION,
        "version": __version__,
        "model": repr(plan.model),
        "model_parameters": json.dumps(records.bilayer_record(bilayer)),
        "solver": repr(plan.solver),
    }
    if plan.strain2 is None:
        attributes["poisson_ratio"] = plan.poisson_ratio
    return xr.Dataset(variables, coordinates, attributes)


def flat_variables(dataset: xr.Dataset) -> dict[str, xr.DataArray]:
    """Every variable, split until each has the sweep's axes alone."""
    flat = {}
    for name, array in dataset.data_vars.items():
        further = [dimension for dimension in array.dims if dimension not in AXES]
        for parts in itertools.product(*(array[dimension].values for dimension in further)):
            flat[flat_name(str(name), parts)] = array.sel(dict(zip(further, parts, strict=True)))
    return flat


def dataset_format(path: FilePath) -> str:
    """The path's ending, .nc or .csv, once it is plain that the file can be written.

    A stream with no ending, such as -, takes CSV.
    """
    ending = as_path(path).suffix.lower() or (".csv" if is_stream(path) else "")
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
    arrays = {name: dataset[name] for name in ("twist_deg", "strain", "strain2", "phi_deg")}
    columns = {
        titled(name, array.attrs.get("units")): array.broadcast_like(energy).values.ravel()
        for name, array in (arrays | flat_variables(dataset)).items()
    }
    for name in ("model", "solver", "version"):
        columns[name] = np.full(energy.size, dataset.attrs[name], object)
    write_csv(columns, path)
