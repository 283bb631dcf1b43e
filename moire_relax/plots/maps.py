"""Maps of a relaxed bilayer over a few moiré cells."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from functools import partial
from typing import TYPE_CHECKING, Any, NamedTuple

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
    _, sine, cosine = result.field.spectrum
    numbers = np.hypot(*result.field.g.T)
    sizes = numbers * np.hypot(abs(sine), abs(cosine))
    finest = numbers[sizes > 1e-3 * sizes.max(initial=0)].max(initial=0)
    # A saved panel has under 900 pixels a side. More only steady the thinnest walls, so they
    # are spent where the solve was long.
    most = int(np.clip(1.3 * math.sqrt(len(sizes)), 900, 1400))
    return View(result.geometry.lattice_vectors, result.point("AA"), cells, finest, most)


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
    marks = _marks(result) if overlay else {}
    return _Painter(result, view, sigma, marks).draw(chosen, ax, colours)


def _marks(result: RelaxationResult) -> dict[str, Floats]:
    return {name: result.point(name) for name in lattice.STACKINGS}


class _Painter:
    """What the maps of one result share."""

    def __init__(
        self, result: RelaxationResult, view: View, sigma: float, marks: dict[str, Floats]
    ) -> None:
        self._view, self._sigma, self._marks = view, sigma, marks
        self._sharp = summary.rough(result)
        self._smoothed = summary.rough(result.smoothed(sigma)) if sigma else self._sharp

    def draw(self, chosen: _Map, ax: Axes | None, colours: dict[str, Any]) -> Axes:
        view, sigma, bilayer = self._view, self._sigma, self._sharp.bilayer
        sharp = partial(chosen.values, self._sharp)
        if chosen.linear:
            values = view.sample(partial(chosen.values, self._smoothed))
        else:
            values = view.sample(blurred(sharp, self._sharp.field, sigma))
        # What a wide blur leaves of a map must not be stretched back to full contrast.
        least_range = 0.1 * float(np.ptp(view.sample(sharp, view.pixels // 3))) if sigma else 0.0
        scale = field_scale(values, chosen.linear, least_range)
        has_arrows = chosen is _MAPS["displacement"]
        if has_arrows and "cmap" not in colours:
            scale |= {"cmap": "YlGn", "alpha": 0.65}
        ax = axes_or_new(ax)
        title = chosen.title.format(layer=summary.graphene_layer(bilayer))
        draw_field(ax, view, values, title, chosen.label, **scale | colours)
        if has_arrows and values.max() > 0:
            arrows = self._smoothed.displacement(view.points(_ARROWS))
            draw_arrows(ax, view, arrows / values.max())
        if self._marks:
            mark_cell(ax, view, self._marks)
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
    view, sigma = _view(result, cells), checked_width(smooth)
    lacking = summary.UNITS.keys() - summary.available(result.bilayer) | {"local_twist_deg"}
    quantities = [name for name in _MAPS if name not in lacking]
    columns = math.ceil(len(quantities) / 2)
    figure = figure_or_new(figure)
    painter = _Painter(result, view, sigma, _marks(result))
    figure.set_size_inches(4.2 * columns + 0.5, 7.2)
    for index, quantity in enumerate(quantities, start=1):
        ax = figure.add_subplot(2, columns, index)
        painter.draw(_MAPS[quantity], ax, {})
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
