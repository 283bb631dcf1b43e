"""Maps of a relaxed bilayer over a few moiré cells."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from functools import partial
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from .. import checks, lattice
from ..numerics.arrays import Floats
from ..result import summary
from ..result.blur import blurred, checked_width
from ..result.result import RelaxationResult
from .canvas import axes_or_new, chosen_colours, figure_or_new
from .lettering import set_literal
from .periodic import View, draw_arrows, draw_field, field_scale, mark_cell

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.colors import Colormap
    from matplotlib.figure import Figure

_ARROWS = 26  # a side


class _Map(NamedTuple):
    title: str
    label: str
    values: Callable[[RelaxationResult, Floats], Floats]
    #: Linear in δU, and so of either sign.
    linear: bool = False


def _stacking_energy(result: RelaxationResult, points: Floats) -> Floats:
    return 1e3 * result.bilayer.adhesion(result.stacking(points))


def _field(result: RelaxationResult, points: Floats) -> Floats:
    layer = summary.graphene_layer(result.bilayer) or "top"
    return result.pseudomagnetic_field(points, layer)


_MAPS = {
    "stacking_energy": _Map("Stacking energy", "$V$ (meV/Å$^2$)", _stacking_energy),
    "displacement": _Map(
        "Displacement, top minus bottom",
        r"$|\delta U|$ (Å)",
        lambda result, points: np.linalg.norm(result.displacement(points), axis=-1),
    ),
    "relaxation_twist_deg": _Map(
        r"Local twist minus $\theta$",
        r"$\theta_R$ (degrees)",
        RelaxationResult.relaxation_twist_deg,
        linear=True,
    ),
    "local_twist_deg": _Map(
        "Local twist",
        r"$\theta + \theta_R$ (degrees)",
        RelaxationResult.local_twist_deg,
        linear=True,
    ),
    "max_shear": _Map(
        "Maximum shear",
        r"$\gamma_\mathrm{max}$ (%)",
        lambda result, points: 100 * result.max_shear(points),
    ),
    "corrugation": _Map("Corrugation", "$h$ (Å)", RelaxationResult.corrugation),
    "pseudomagnetic_field": _Map(
        "Pseudomagnetic field, {layer} layer", "$B$ (T)", _field, linear=True
    ),
}


def _view(result: RelaxationResult, cells: float) -> View:
    """A view centred on AA, with two pixels for each wave that carries a visible part of δU."""
    checks.instance(result, "result", RelaxationResult, "what relax or a solver's solve returns")
    _, g, sine, cosine = result.modes
    sizes = np.hypot(*g.T) * np.linalg.norm(np.hstack([sine, cosine]), axis=1)
    finest = np.hypot(*g[sizes > 1e-3 * sizes.max(initial=0)].T).max(initial=0)
    return View(result.geometry.lattice_vectors, result.point("AA"), cells, finest)


def plot_map(
    result: RelaxationResult,
    quantity: str = "stacking_energy",
    ax: Axes | None = None,
    *,
    cells: float = 2.5,
    smooth: float = 0.0,
    cmap: str | Colormap | None = None,
    limits: Sequence[float] | None = None,
    overlay: bool = True,
) -> Axes:
    """Draw one map, ``cells`` moiré periods wide, with the cell and its stackings marked.

    ``quantity`` is "stacking_energy", "displacement", "relaxation_twist_deg", "local_twist_deg",
    "max_shear", "corrugation" or "pseudomagnetic_field". ``smooth`` blurs the map by a Gaussian
    of that standard deviation in Å. ``cmap`` is a matplotlib colour map or its name, ``limits``
    is (low, high) in the colour bar's unit, and ``overlay=False`` leaves the marks out.
    """
    view, sigma = _view(result, cells), checked_width(smooth)
    chosen = _MAPS[checks.choice(quantity, "quantity", _MAPS)]
    colours = chosen_colours(cmap, limits)
    if not isinstance(overlay, np.bool_):
        checks.instance(overlay, "overlay", bool, "True or False")
    sharp, points = partial(chosen.values, result), view.points()
    smoothed = result.smoothed(sigma) if sigma else result
    if chosen.linear:
        values = chosen.values(smoothed, points)
    else:
        values = blurred(sharp, result.field, sigma)(points)
    # What a wide blur leaves of a map must not be stretched back to full contrast.
    least_range = 0.1 * float(np.ptp(sharp(points[::3, ::3]))) if sigma else 0.0
    scale = field_scale(values, chosen.linear, least_range)
    has_arrows = chosen is _MAPS["displacement"]
    if has_arrows and cmap is None:
        scale |= {"cmap": "YlGn", "alpha": 0.65}
    ax = axes_or_new(ax)
    title = chosen.title.format(layer=summary.graphene_layer(result.bilayer))
    draw_field(ax, view, values, title, chosen.label, **scale | colours)
    if has_arrows and values.max() > 0:
        arrows = smoothed.displacement(view.points(_ARROWS))
        draw_arrows(ax, view, arrows / values.max())
    if overlay:
        mark_cell(ax, view, {name: result.point(name) for name in lattice.STACKINGS})
    return ax


def plot_result(
    result: RelaxationResult,
    figure: Figure | None = None,
    *,
    cells: float = 2.5,
    smooth: float = 0.0,
) -> Figure:
    """Draw every map that the model can give, side by side, in an empty figure.

    ``cells`` and ``smooth`` are as in ``plot_map``.
    """
    _view(result, cells)  # refuses bad arguments before a figure is touched
    sigma = checked_width(smooth)
    lacking = summary.UNITS.keys() - summary.available(result.bilayer) | {"local_twist_deg"}
    quantities = [name for name in _MAPS if name not in lacking]
    columns = math.ceil(len(quantities) / 2)
    figure = figure_or_new(figure)
    figure.set_size_inches(4.2 * columns + 0.5, 7.2)
    for index, quantity in enumerate(quantities, start=1):
        ax = figure.add_subplot(2, columns, index)
        plot_map(result, quantity, ax, cells=cells, smooth=sigma)
        if (index - 1) % columns:
            ax.set_ylabel("")
            ax.tick_params(labelleft=False)
    set_literal(figure.suptitle("", wrap=True), _heading(result, sigma))
    return figure


def _heading(result: RelaxationResult, sigma: float) -> str:
    geometry = result.geometry
    parts = [result.bilayer.name, f"θ = {geometry.twist_deg:g}°"]
    if (strain := geometry.strain).eps1 or strain.eps2:
        parts.append(f"ε₁ = {100 * strain.eps1:zg}%, ε₂ = {100 * strain.eps2:zg}%")
        parts.append(f"φ = {strain.phi_deg:g}°")
    parts.append(type(result.solver).__name__)
    if result.smoothing:
        parts.append(f"δU smoothed over {result.smoothing:g} Å")
    else:
        parts.append(f"estimated error {result.error_estimate:.1g}")
    if sigma:
        parts.append(f"maps blurred over {sigma:g} Å")
    return ", ".join(filter(None, parts))
