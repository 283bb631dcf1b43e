"""The maps that there are, and how one interface's are painted."""

from __future__ import annotations

import math
from collections.abc import Callable
from functools import partial
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from ..errors import UnsupportedProblemError
from ..geometry import lattice
from ..numerics.arrays import Floats
from ..result import summary
from ..result.blur import blurred
from ..result.electrostatics import Electrostatics
from ..result.local import LayerPair, LocalFields
from .canvas import axes_or_new
from .periodic import View, draw_arrows, draw_field, field_scale, mark_cell

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

_ARROWS = 26  # a side
_FEW_CELLS = 4  # beyond these, labels would be as large as the pattern


class _Map(NamedTuple):
    title: str
    label: str
    values: Callable[[LocalFields, Floats], Floats]
    #: Linear in δU, and so of either sign.
    linear: bool = False


def _stacking_energy(result: LocalFields, points: Floats) -> Floats:
    return 1e3 * result.bilayer.adhesion(result.stacking(points))


def _field(result: LocalFields, points: Floats) -> Floats:
    layer = summary.graphene_layer(result.bilayer) or "top"
    return result.pseudomagnetic_field(points, layer)


def _height(name: str, result: LocalFields, points: Floats) -> Floats:
    if not (maps := summary.height_maps(result)):
        raise UnsupportedProblemError("These layers are flat; relax a Stack with a Bending.")
    return maps[name](points)


MAPS = {
    "stacking_energy": _Map("Stacking energy", "$V$ (meV/Å$^2$)", _stacking_energy),
    "displacement": _Map(
        "Displacement, top minus bottom",
        r"$|\delta U|$ (Å)",
        lambda result, points: np.linalg.norm(result.displacement(points), axis=-1),
    ),
    "relaxation_twist_deg": _Map(
        r"Local twist minus $\theta$",
        r"$\theta_R$ (degrees)",
        LocalFields.relaxation_twist_deg,
        linear=True,
    ),
    "local_twist_deg": _Map(
        "Local twist",
        r"$\theta + \theta_R$ (degrees)",
        LocalFields.local_twist_deg,
        linear=True,
    ),
    "max_shear": _Map(
        "Maximum shear",
        r"$\gamma_\mathrm{max}$ (%)",
        lambda result, points: 100 * result.max_shear(points),
    ),
    "corrugation": _Map("Corrugation", "$h$ (Å)", lambda result, x: result.corrugation(x)),
    "height": _Map("Height, top layer", "$z$ (Å)", partial(_height, "height"), linear=True),
    "bottom_height": _Map(
        "Height, bottom layer", "$z$ (Å)", partial(_height, "bottom_height"), linear=True
    ),
    "pseudomagnetic_field": _Map(
        "Pseudomagnetic field, {layer} layer", "$B$ (T)", _field, linear=True
    ),
}


#: Each one's title, label and scale.
ELECTRIC = {
    "charge": ("Piezoelectric charge, top layer", r"$\rho$ ($10^{12}\,e$/cm$^2$)", 1e4),
    "potential": ("Potential, top layer", r"$\varphi$ (mV)", 1e3),
    "potential_drop": ("Potential above minus below", r"$\Delta$ (mV)", 1e3),
    "bottom_charge": ("Piezoelectric charge, bottom layer", r"$\rho$ ($10^{12}\,e$/cm$^2$)", 1e4),
    "bottom_potential": ("Potential, bottom layer", r"$\varphi$ (mV)", 1e3),
}


def electric_map(fields: Electrostatics, name: str, sigma: float) -> _Map:
    """One of ELECTRIC, which is blurred already."""
    (title, label, scale), values = ELECTRIC[name], fields.maps(sigma)[name]
    return _Map(title, label, lambda _, points: scale * values(points), linear=True)


def view_of(result: LayerPair, cells: float) -> View:
    """A view centred on AA, with two pixels for each wave that carries a visible part of δU."""
    _, sine, cosine = result.field.spectrum
    numbers = np.hypot(*result.field.g.T)
    sizes = numbers * np.hypot(abs(sine), abs(cosine))
    finest = numbers[sizes > 1e-3 * sizes.max(initial=0)].max(initial=0)
    # A saved panel has under 900 pixels a side. More only steady the thinnest walls, so they
    # are spent where the solve was long.
    most = int(np.clip(1.3 * math.sqrt(len(sizes)), 900, 1400))
    count = result.moire_cells
    centre = result.point("AA") if count else np.zeros(2)
    return View(result.geometry.lattice_vectors, centre, cells, finest, most, count or 1)


def marks_of(result: LayerPair) -> dict[str, Floats]:
    """The named stackings, where there are such and they can be told apart."""
    names = lattice.STACKINGS if 0 < result.moire_cells <= _FEW_CELLS else ()
    return {name: result.point(name) for name in names}


class Painter:
    """What the maps of one result share."""

    def __init__(
        self, result: LayerPair, view: View, sigma: float, marks: dict[str, Floats] | None
    ) -> None:
        self._view, self._sigma, self._marks = view, sigma, marks
        self._sharp = summary.rough(result)
        self._smoothed = summary.rough(result.smoothed(sigma)) if sigma else self._sharp

    def draw(self, chosen: _Map, ax: Axes | None, colours: dict[str, Any]) -> Axes:
        """One map, with the user's colours in the place of its own."""
        view, sigma, bilayer = self._view, self._sigma, self._sharp.bilayer
        sharp = partial(chosen.values, self._sharp)
        if chosen.linear:
            values = view.sample(partial(chosen.values, self._smoothed))
        else:
            values = view.sample(blurred(sharp, self._sharp.field, sigma))
        # What a wide blur leaves of a map must not be stretched back to full contrast.
        least_range = 0.1 * float(np.ptp(view.sample(sharp, view.pixels // 3))) if sigma else 0.0
        scale = field_scale(values, chosen.linear, least_range)
        has_arrows = chosen is MAPS["displacement"]
        if has_arrows and "cmap" not in colours:
            scale |= {"cmap": "YlGn", "alpha": 0.65}
        ax = axes_or_new(ax)
        title = chosen.title.format(layer=summary.graphene_layer(bilayer))
        draw_field(ax, view, values, title, chosen.label, **scale | colours)
        if has_arrows and values.max() > 0 and self._arrows_resolve():
            arrows = self._smoothed.displacement(view.points(_ARROWS))
            draw_arrows(ax, view, arrows / values.max())
        if self._marks is not None:
            mark_cell(ax, view, self._marks)
        return ax

    def _arrows_resolve(self) -> bool:
        """In a large cell, a lattice of arrows would beat with the moiré."""
        field = self._sharp.field
        _, sine, cosine = field.spectrum
        wave = field.g[np.argmax(abs(sine) + abs(cosine))]
        resolved = np.hypot(*wave) * self._view.width / _ARROWS < math.pi / 2
        return bool(resolved) or self._sharp.moire_cells == 1


def draw_every_map(
    result: LayerPair, figure: Figure, view: View, sigma: float, fields: Electrostatics | None
) -> None:
    """Fill a figure with the maps that the model can give."""
    lacking = summary.UNITS.keys() - summary.available(result.bilayer) | {"local_twist_deg"}
    lacking |= set() if result.bilayer.has_energy else {"stacking_energy"}
    lacking |= {"bottom_height"} if summary.height_maps(result) else {"height", "bottom_height"}
    maps = [chosen for name, chosen in MAPS.items() if name not in lacking]
    maps += [electric_map(fields, name, sigma) for name in ELECTRIC] if fields else []
    columns = math.ceil(len(maps) / 2)
    painter = Painter(result, view, sigma, marks_of(result))
    figure.set_size_inches(4.2 * columns + 0.5, 7.2)
    for index, chosen in enumerate(maps, start=1):
        ax = painter.draw(chosen, figure.add_subplot(2, columns, index), {})
        if (index - 1) % columns:
            ax.set_ylabel("")
            ax.tick_params(labelleft=False)
