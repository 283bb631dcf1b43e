"""A curve or a map of one variable of a sweep."""

from __future__ import annotations

import json
import math
import textwrap
from collections.abc import Iterable, Mapping
from itertools import pairwise
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from .. import checks
from ..errors import InputError
from ..extras import require
from ..geometry.lattice import STACKINGS
from ..result.observable_table import OBSERVABLES
from ..sweeps.axes import AXES, BANDS
from ..sweeps.dataset import flat_variables, further_axes
from ..sweeps.stacked import stack_words
from ..sweeps.variables import LEVELS
from .canvas import axes_or_new, colour_scale, literal

if TYPE_CHECKING:
    import xarray as xr
    from matplotlib.axes import Axes

#: A curve of more points than this has no markers, which would merge.
_MOST_MARKERS = 50
#: Matplotlib's cycle has so many colours. More curves take theirs from a colour map.
_CYCLE_LENGTH = 10
#: A label of so many characters would overrun its axis, and is broken in two.
_LONG_LABEL = 60


class _AxisStyle(NamedTuple):
    """How one axis of a sweep is shown."""

    label: str
    #: The factor from the dataset's unit to the label's.
    scale: float
    #: The format of a value that is held fixed, for the title.
    fixed_format: str


_AXES = {
    "twist_deg": _AxisStyle(r"Twist $\theta$ (degrees)", 1, r"$\theta$ = {:g}°"),
    "strain": _AxisStyle(r"Strain $\epsilon_1$ (%)", 100, r"$\epsilon_1$ = {:g}%"),
    "phi_deg": _AxisStyle(r"Strain angle $\varphi$ (degrees)", 1, r"$\varphi$ = {:g}°"),
}
_BANDS = {"v4": "−4", "v3": "−3", "v2": "−2", "v1": "−1", "c1": "1", "c2": "2"}
#: The axis label of each variable.
_LABELS = {
    "energy": "Relaxation energy",
    "error_estimate": "Estimated relative error",
    "ripple": "RMS height of the mean surface",
    "misfit": "Misfit of the common cell",
    "elastic_energies": "Elastic energy",
    "rms_displacements": "RMS displacement",
    "adhesion_energies": "Change of the adhesion energy",
    "offsets": "Mean offset",
    "zeta": r"Amplitude $\zeta$",
    "sine_amplitude": "Sine amplitude $W$",
    "cosine_amplitude": "Cosine amplitude $C$",
    "position": "Position",
    **{name: row.sweep_label for name, row in OBSERVABLES.items() if row.sweep_label},
    **{f"area_{name}": f"Share of the area in {name} stacking" for name in STACKINGS},
    "stable": "Stable (1) or not (0) to longer periods",
    "stiffness": "Lowest stiffness at a longer period",
    "softest_cells": "Moiré cells in the softest period",
    "flat_width": "Width of the flat bands",
    "gap_below": "Gap below the flat bands",
    "gap_above": "Gap above the flat bands",
    "band_error": "Estimated error of the bands",
    "chern_pair": "Chern number of both flat bands",
    **{f"chern_{key}": f"Chern number (band {band})" for key, band in _BANDS.items()},
    **{f"width_{key}": f"Width of band {band}" for key, band in _BANDS.items()},
    **{
        f"gap_{a}_{b}": f"Gap between bands {_BANDS[a]} and {_BANDS[b]}"
        for a, b in pairwise(_BANDS)
    },
}
#: The words that a label gains where one of these dimensions is fixed.
_PARTS = {
    "component": "along {}",
    "shell": "of shell {}",
    "mode": "of mode ({})",
    "basis": "along {}",
    "interface": "at interface {}",
    "layer": "of layer {}",
}
#: How a label ends, for each unit as files spell it.
_UNITS = {
    "eV/angstrom^2": " (eV/Å$^2$)",
    "angstrom": " (Å)",
    "degree": " (degrees)",
    "T": " (T)",
    "eV/angstrom^4": " (eV/Å$^4$)",
    "eV": " (eV)",
    "1/angstrom": " (1/Å)",
    "eV angstrom": " (eV Å)",
    "GPa": " (GPa)",
    "V": " (V)",
    "K": " (K)",
    "C/m": " (C/m)",
}


def varying_axes(sizes: Mapping[str, int], further: Iterable[str] = ()) -> list[str]:
    """Return the one or two axes to draw along, or raise InputError if there are more or none.

    ``further`` are the names of the axes of ``over``.
    """
    varying = [name for name in (*AXES, *further) if sizes.get(name, 1) > 1]
    if len(varying) not in (1, 2):
        raise InputError(
            f"The sweep varies along {len(varying)} axes, and a plot needs one or two. "
            "Give a range for one or two of them, or select first: dataset.sel(phi_deg=0)."
        )
    return varying


def whole_in_plot(varying: list[str], sizes: Mapping[Any, int]) -> tuple[str, ...]:
    """Return the dimensions that a variable's name may leave open: curves can be many, maps not."""
    return tuple(name for name in LEVELS if len(varying) == 1 or sizes.get(name) == 1)


def plot_sweep(dataset: xr.Dataset, variable: str = "energy", ax: Axes | None = None) -> Axes:
    """Draw a curve over one axis of a sweep, or a map over two. Failed points are left blank.

    Args:
        dataset: What ``sweep`` returns.
        variable: A name such as "energy", "zeta_1" or "local_twist_deg_AA". For a stack, that draws
            a curve for each interface or layer; a map needs one, as in "zeta_1_interface_0".
        ax: Where to draw. None makes a new pyplot figure.

    Returns:
        The axes.

    Raises:
        InputError: The variable is unknown, or not one or two axes have several values.
    """
    require("sweep")
    import xarray as xr

    if not isinstance(dataset, xr.Dataset):
        raise InputError(
            f"dataset is a {type(dataset).__name__}, not a Dataset; give what sweep returns, or "
            'xarray.load_dataset("out.nc"), and name the variable in the second argument.'
        )
    styles = _AXES | _further_styles(dataset)
    sizes = {str(name): size for name, size in dataset.sizes.items()}
    varying = varying_axes(sizes, further_axes(dataset))
    named = flat_variables(dataset, whole_in_plot(varying, dataset.sizes))
    numbers = {
        name: array
        for name, array in (named | flat_variables(dataset)).items()
        if array.dtype.kind == "f" and set(varying) <= set(array.dims)
    }
    variable = checks.choice(variable, "variable", numbers)
    array = numbers[variable].squeeze().sortby(varying).transpose(*reversed(varying), ...)
    label = _label(array)
    positions = [array[name].values * styles[name].scale for name in varying]
    ax = axes_or_new(ax)
    if len(varying) == 1:
        _draw_curves(ax, positions[0], array)
        ax.set_ylabel(label)
    else:
        finite = array.values[np.isfinite(array.values)]
        scale = colour_scale(finite, finite.min(initial=0) < 0 < finite.max(initial=0))
        # A user's own observable may have such a name too, and need not be whole.
        is_chern = variable.startswith("chern_") and finite.size > 0
        is_whole = is_chern and (finite == finite.round()).all()
        if is_whole:
            scale = _whole_number_scale(finite)
        mesh = ax.pcolormesh(*positions, array.values, shading="nearest", rasterized=True, **scale)
        colour_bar = ax.figure.colorbar(mesh, ax=ax, label=label)
        if is_whole:
            colour_bar.set_ticks(np.unique(finite).tolist())
        ax.set(ylabel=styles[varying[1]].label, facecolor="0.6")
    ax.set_xlabel(styles[varying[0]].label)
    ax.set_title(_title(dataset, array, styles))
    return ax


def _whole_number_scale(numbers: Any) -> dict[str, Any]:
    """Return a scale with one colour for each whole number: blue below zero, and red above it."""
    from matplotlib import colormaps
    from matplotlib.colors import ListedColormap

    steps = np.arange(numbers.min(), numbers.max() + 1)
    # Half a step more on each side keeps the darkest colours of the map out of use.
    reach = abs(steps).max() + 0.5
    colours = ListedColormap(colormaps["RdBu_r"](0.5 + 0.5 * steps / reach))
    return {"cmap": colours, "vmin": steps[0] - 0.5, "vmax": steps[-1] + 0.5}


def _further_styles(dataset: xr.Dataset) -> dict[str, _AxisStyle]:
    """Return how each axis of ``over`` is shown. One whose flag is in meV is drawn in meV."""
    styles = {}
    for name, taker in further_axes(dataset).items():
        if name not in dataset.coords:
            continue
        labels = dataset[name].attrs
        ending = _UNITS.get(labels.get("units", ""), "")
        scale = 1.0
        if taker == BANDS and labels.get("units") == "eV":
            from ..bands.choice import MEV, is_in_mev

            if is_in_mev(name):
                ending = " (meV)"
                scale = MEV
        label = literal(labels.get("long_name", name)) + ending
        fixed_format = f"{literal(name)} = {{:g}} {ending.strip(' ()')}".rstrip()
        styles[name] = _AxisStyle(label, scale, fixed_format)
    return styles


def _draw_curves(ax: Axes, x: Any, array: xr.DataArray) -> None:
    """Draw one curve, or one for each interface or layer that has numbers."""
    from matplotlib import colormaps

    marker = "." if len(x) <= _MOST_MARKERS else ""
    if array.ndim == 1:
        ax.plot(x, array.values, marker=marker)
        return
    level = array.dims[1]
    shown = array.dropna(level, how="all")
    count = shown.shape[1]
    for rank, (index, y) in enumerate(zip(shown[level].values, shown.values.T, strict=True)):
        colour = colormaps["viridis"](rank / count) if count > _CYCLE_LENGTH else None
        # Dashes let the curves of mirror images, which coincide, both be seen.
        dashes = "--" if 2 * rank >= count else "-"
        ax.plot(x, y, linestyle=dashes, marker=marker, color=colour, label=str(index))
    if count:
        ax.legend(title=str(level).capitalize(), ncols=math.ceil(count / 8), fontsize="small")


def _label(array: xr.DataArray) -> str:
    """Return a label that says what the numbers are, where they were taken, and their unit."""
    name = str(array.name)
    words = [_LABELS.get(name, literal(name))]
    fixed = array.coords.keys() - set(array.dims)
    words += [form.format(array[key].item()) for key, form in _PARTS.items() if key in fixed]
    if "layer" in array.attrs:
        words.append(f"of the {array.attrs['layer']} layer")
    if "point" in array.coords:
        point = array["point"].item()
        words.append("at the saddle point SP" if point == "SP" else f"at {point} stacking")
    label = " ".join(words) + _UNITS.get(array.attrs.get("units", ""), "")
    return (
        label
        if len(label) < _LONG_LABEL
        else f"{words[0]}\n{label.removeprefix(words[0]).lstrip()}"
    )


def _title(dataset: xr.Dataset, array: xr.DataArray, styles: dict[str, _AxisStyle]) -> str:
    """Return a title with the model's name, over the values of the axes that are held fixed."""
    name = json.loads(dataset.attrs.get("model_parameters", "{}")).get("name", "")
    if "stack" in dataset.attrs:
        name = ", ".join(filter(None, [name, stack_words(json.loads(dataset.attrs["stack"]))]))
    strained = any(dataset[key].any() for key in ("strain", "strain2") if key in dataset.coords)
    fixed = []
    further = []
    for key, style in styles.items():
        is_fixed = key in array.coords and key not in array.dims
        if not is_fixed:
            continue
        words = style.fixed_format.format(style.scale * array[key].item())
        if key not in AXES:
            further.append(words)
        elif strained or key == "twist_deg":
            fixed.append(words)
    if strained and "poisson_ratio" in dataset.attrs:
        fixed.append(f"Poisson ratio {dataset.attrs['poisson_ratio']:.3g}")
    elif strained and "strain2" in dataset.coords:
        fixed.append(rf"$\epsilon_2$ = {100 * dataset['strain2'].values.flat[0]:g}%")
    lines = [
        *map(literal, textwrap.wrap(name, 55, max_lines=2)),
        ", ".join(fixed),
        ", ".join(further),
    ]
    return "\n".join(filter(None, lines))
