"""Maps of a relaxed bilayer over a few moiré cells."""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from .. import checks, lattice
from ..checks import Floats
from ..errors import InputError
from ..result import summary
from ..result.result import RelaxationResult, solved_bilayer
from .canvas import axes_or_new, colour_scale, literal, pyplot_figure

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

_NM = 10.0  # Å


class _Map(NamedTuple):
    title: str
    label: str
    values: Callable[[RelaxationResult, Floats], Floats]
    diverging: bool = False


def _stacking_energy(result: RelaxationResult, points: Floats) -> Floats:
    return 1e3 * solved_bilayer(result).adhesion(result.stacking(points))


def _field(result: RelaxationResult, points: Floats) -> Floats:
    layer = summary.graphene_layer(solved_bilayer(result)) or "top"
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
        diverging=True,
    ),
    "local_twist_deg": _Map(
        "Local twist",
        r"$\theta + \theta_R$ (degrees)",
        RelaxationResult.local_twist_deg,
        diverging=True,
    ),
    "max_shear": _Map(
        "Maximum shear",
        r"$\gamma_\mathrm{max}$ (%)",
        lambda result, points: 100 * result.max_shear(points),
    ),
    "corrugation": _Map("Corrugation", "$h$ (Å)", RelaxationResult.corrugation),
    "pseudomagnetic_field": _Map(
        "Pseudomagnetic field, {layer} layer", "$B$ (T)", _field, diverging=True
    ),
}


class _View:
    """A square around one moiré cell, which is drawn in its most compact form."""

    def __init__(self, result: RelaxationResult, cells: float) -> None:
        if not 1 <= checks.number(cells, "cells") <= 20:
            raise InputError(f"cells = {cells:g} is out of range; give a width from 1 to 20 cells.")
        given = result.geometry.lattice_vectors
        reduced = lattice.reduced_basis(given) @ given
        compact = np.linalg.norm(given) < 1.25 * np.linalg.norm(reduced)
        self.basis = given if compact else reduced
        self.corners = np.array([[0, 0], [1, 0], [1, 1], [0, 1], [0, 0]]) @ self.basis
        period = math.sqrt(2 / lattice.SQRT3 * result.geometry.area)
        self.width = max(cells * period, 1.2 * float(np.ptp(self.corners, axis=0).max()))
        self.start = self.basis.sum(axis=0) / 2 - self.width / 2
        # Two pixels for each wave that carries a visible part of the field.
        _, g, sine, cosine = result.modes
        sizes = np.hypot(*g.T) * np.linalg.norm(np.hstack([sine, cosine]), axis=1)
        finest = np.hypot(*g[sizes > 1e-3 * sizes.max(initial=0)].T).max(initial=0)
        self.pixels = int(np.clip(self.width * finest / math.pi, 400, 1400))

    def points(self, side: int) -> Floats:
        """The centres of side × side pixels, with y on the first axis."""
        steps = (np.arange(side) + 0.5) * (self.width / side)
        return self.start + np.stack(np.meshgrid(steps, steps), axis=-1)


def plot_map(
    result: RelaxationResult,
    quantity: str = "stacking_energy",
    ax: Axes | None = None,
    *,
    cells: float = 2.5,
) -> Axes:
    """Draw one map, ``cells`` moiré periods wide, with the cell and its stackings marked.

    ``quantity`` is "stacking_energy", "displacement", "relaxation_twist_deg", "local_twist_deg",
    "max_shear", "corrugation" or "pseudomagnetic_field".
    """
    chosen = _MAPS[checks.choice(quantity, "quantity", _MAPS)]
    view = _View(result, cells)
    values = chosen.values(result, view.points(view.pixels))
    ax = axes_or_new(ax)
    (left, bottom), (right, top) = view.start / _NM, (view.start + view.width) / _NM
    scale = colour_scale(values, chosen.diverging)
    image = ax.imshow(values, origin="lower", extent=(left, right, bottom, top), **scale)
    if chosen is _MAPS["displacement"]:
        image.set(cmap="YlGn", alpha=0.65)
        _draw_arrows(ax, result, view, float(values.max()))
    ax.figure.colorbar(image, cax=ax.inset_axes((1.03, 0, 0.045, 1)), label=chosen.label)
    _mark_cell(ax, result, view)
    title = chosen.title.format(layer=summary.graphene_layer(solved_bilayer(result)))
    ax.set(
        title=title, xlabel="$x$ (nm)", ylabel="$y$ (nm)", xlim=(left, right), ylim=(bottom, top)
    )
    return ax


def _draw_arrows(ax: Axes, result: RelaxationResult, view: _View, largest: float) -> None:
    """Arrows that fit between their neighbours. The colours give their true size."""
    side = 26
    points = view.points(side).reshape(-1, 2)
    if largest > 0:
        arrows = result.displacement(points) / largest * (1.1 * view.width / side / _NM)
        style: dict[str, Any] = {"angles": "xy", "scale_units": "xy", "pivot": "middle"}
        ax.quiver(*points.T / _NM, *arrows.T, scale=1, width=0.004, **style)


def _mark_cell(ax: Axes, result: RelaxationResult, view: _View) -> None:
    from matplotlib.patheffects import withStroke

    halo = [withStroke(linewidth=2, foreground="black")]
    ax.plot(*view.corners.T / _NM, color="white", linewidth=0.8, path_effects=halo)
    for name in lattice.STACKINGS:
        fractions = (result.point(name) @ np.linalg.inv(view.basis) + 0.1) % 1 - 0.1
        x, y = fractions @ view.basis / _NM
        ax.plot(x, y, "o", markersize=4, color="white", markeredgecolor="black")
        ax.annotate(
            name,
            (x, y),
            xytext=(3, 3),
            textcoords="offset points",
            color="white",
            fontsize="small",
            path_effects=halo,
        )


def plot_result(
    result: RelaxationResult, figure: Figure | None = None, *, cells: float = 2.5
) -> Figure:
    """Draw every map that the model can give, side by side, in an empty figure."""
    bilayer, geometry = solved_bilayer(result), result.geometry
    lacking = summary.UNITS.keys() - summary.available(bilayer) | {"local_twist_deg"}
    quantities = [name for name in _MAPS if name not in lacking]
    columns = math.ceil(len(quantities) / 2)
    figure = pyplot_figure() if figure is None else figure
    figure.set_size_inches(4.2 * columns + 0.5, 7.2)
    for index, quantity in enumerate(quantities, start=1):
        ax = plot_map(result, quantity, figure.add_subplot(2, columns, index), cells=cells)
        if (index - 1) % columns:
            ax.set_ylabel("")
            ax.tick_params(labelleft=False)
    parts = [literal(bilayer.name), rf"$\theta$ = {geometry.twist_deg:g}°"]
    if (strain := geometry.strain).eps1 or strain.eps2:
        parts.append(rf"$\epsilon_1$ = {100 * strain.eps1:g}%")
        parts.append(rf"$\epsilon_2$ = {100 * strain.eps2:g}%, $\varphi$ = {strain.phi_deg:g}°")
    parts.append(type(result.solver).__name__)
    if result.smoothing:
        parts.append(f"smoothed over {result.smoothing:g} Å")
    else:
        parts.append(f"estimated error {result.error_estimate:.1g}")
    figure.suptitle(", ".join(filter(None, parts)), wrap=True)
    return figure
