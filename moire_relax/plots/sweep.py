"""A curve or a map of one variable of a sweep."""

from __future__ import annotations

from collections.abc import Mapping
from typing import TYPE_CHECKING

import numpy as np

from .. import checks
from ..errors import InputError
from ..sweeps.dataset import flat_variables
from ..sweeps.plan import AXES
from .canvas import axes_or_new, colour_scale

if TYPE_CHECKING:
    import xarray as xr
    from matplotlib.axes import Axes

_AXES = {
    "twist_deg": (r"Twist $\theta$ (degrees)", 1),
    "strain": (r"Strain $\epsilon_1$ (%)", 100),
    "phi_deg": (r"Strain angle $\varphi$ (degrees)", 1),
}
_UNITS = {"eV/angstrom^2": " (eV/Å$^2$)", "angstrom": " (Å)", "degree": " (degrees)", "T": " (T)"}


def varying_axes(sizes: Mapping[str, int]) -> list[str]:
    """The one or two axes to draw along."""
    varying = [name for name in AXES if sizes.get(name, 1) > 1]
    if len(varying) not in (1, 2):
        raise InputError(
            f"The sweep varies along {len(varying)} axes, and a plot needs one or two. "
            "Give a range for one or two of them, or select first: dataset.sel(phi_deg=0)."
        )
    return varying


def plot_sweep(dataset: xr.Dataset, variable: str = "energy", ax: Axes | None = None) -> Axes:
    """Draw a curve over one axis, or a map over two. Failed points are left blank.

    ``variable`` is a name such as "energy", "zeta_1" or "local_twist_deg_AA".
    """
    numbers = {k: v for k, v in flat_variables(dataset).items() if v.dtype.kind == "f"}
    variable = checks.choice(variable, "variable", numbers)
    varying = varying_axes({str(name): size for name, size in dataset.sizes.items()})
    array = numbers[variable].squeeze().sortby(varying).transpose(*reversed(varying))
    label = variable + _UNITS.get(array.attrs.get("units", ""), "")
    positions = [array[name].values * _AXES[name][1] for name in varying]
    ax = axes_or_new(ax)
    if len(varying) == 1:
        ax.plot(positions[0], array.values, marker="." if array.size <= 50 else "")
        ax.set_ylabel(label)
    else:
        finite = array.values[np.isfinite(array.values)]
        scale = colour_scale(finite, finite.min(initial=0) < 0 < finite.max(initial=0))
        mesh = ax.pcolormesh(*positions, array.values, shading="nearest", rasterized=True, **scale)
        ax.figure.colorbar(mesh, ax=ax, label=label)
        ax.set(ylabel=_AXES[varying[1]][0], facecolor="0.6")
    ax.set_xlabel(_AXES[varying[0]][0])
    return ax
