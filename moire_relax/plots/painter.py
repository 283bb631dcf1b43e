"""Paint the maps of one interface, for the observables in ``result/observable_table.py``."""

from __future__ import annotations

import math
from functools import partial
from typing import TYPE_CHECKING, Any

import numpy as np

from ..geometry import lattice
from ..numerics.arrays import Floats
from ..result import summary
from ..result.blur import blurred
from ..result.electrostatics import Electrostatics
from ..result.local import LayerPair
from ..result.observable_table import POLAR_OBSERVABLES, Observable, overview_maps
from .canvas import axes_or_new
from .periodic import UNDER_ARROWS, View, draw_arrows, draw_field, field_scale, mark_cell

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

_ARROWS_A_SIDE = 26
#: In a cell of more moiré cells than this, the labels would be as large as the pattern.
_MOST_LABELLED_CELLS = 4
#: A wave is visible if its gradient is more than this fraction of the largest wave's gradient.
_VISIBLE_SHARE = 1e-3
#: A saved panel has under 900 pixels per side. Further pixels only reduce the aliasing of the
#: thinnest walls, so they are used only where the solve was long.
_PIXEL_LIMITS = (900, 1400)
#: A blurred map's colours span at least this fraction of the sharp map's range, so that what a wide
#: blur leaves is not stretched back to full contrast.
_LEAST_CONTRAST = 0.1


def polar_map(electrostatics: Electrostatics, name: str, sigma: float) -> Observable:
    """Return a row of ``POLAR_OBSERVABLES`` with its formula, which is blurred over sigma Å."""
    values_at = electrostatics.maps(sigma)[name]
    return POLAR_OBSERVABLES[name]._replace(formula=lambda _, points: values_at(points))


def view_of(result: LayerPair, cells: float, stretch: Floats | None = None) -> View:
    """Return a view about AA, with two pixels for each wave that is a visible part of δU.

    The matrix ``stretch``, if there is one, acts on the result's cell.
    """
    _, sine, cosine = result.field.spectrum
    wave_numbers = np.hypot(*result.field.g.T)
    gradients = wave_numbers * np.hypot(abs(sine), abs(cosine))
    is_visible = gradients > _VISIBLE_SHARE * gradients.max(initial=0)
    finest = wave_numbers[is_visible].max(initial=0)
    max_pixels = int(np.clip(1.3 * math.sqrt(len(gradients)), *_PIXEL_LIMITS))
    count = result.moire_cells
    centre = result.point("AA") if count else np.zeros(2)
    sides = result.geometry.lattice_vectors
    if stretch is not None:
        sides = sides @ stretch.T
        centre = stretch @ centre
    return View(sides, centre, cells, finest, max_pixels, count or 1)


def marks_of(result: LayerPair) -> dict[str, Floats]:
    """Return the named stackings' positions, if they exist and they can be told apart."""
    if not 0 < result.moire_cells <= _MOST_LABELLED_CELLS:
        return {}
    return {name: result.point(name) for name in lattice.STACKINGS}


class Painter:
    """Draws the maps of one pair of layers in one view, each blurred over ``sigma`` Å.

    ``marks`` are the points to ring and name. With None, the cell is not outlined either.
    """

    def __init__(
        self, result: LayerPair, view: View, sigma: float, marks: dict[str, Floats] | None
    ) -> None:
        self._view = view
        self._sigma = sigma
        self._marks = marks
        self._sharp = summary.rough(result)
        self._smoothed = summary.rough(result.smoothed(sigma)) if sigma else self._sharp

    def draw(self, observable: Observable, ax: Axes | None, colours: dict[str, Any]) -> Axes:
        """Draw one map, with the user's colours in the place of its own, and return the axes."""
        view = self._view
        style = observable.style
        assert style is not None
        values = self._pixel_values(observable)
        scale = field_scale(values, observable.linear, self._least_range(observable))
        if style.has_arrows and "cmap" not in colours:
            scale |= UNDER_ARROWS
        ax = axes_or_new(ax)
        title = style.title.format(layer=summary.graphene_layer(self._sharp.bilayer))
        draw_field(ax, view, values, title, style.bar_label, **scale | colours)
        if style.has_arrows and values.max() > 0 and self._arrows_resolve():
            arrows = self._smoothed.displacement(view.points(_ARROWS_A_SIDE))
            draw_arrows(ax, view, arrows / values.max())
        if self._marks is not None:
            mark_cell(ax, view, self._marks)
        return ax

    def _pixel_values(self, observable: Observable) -> Floats:
        """Return the blurred map at the view's pixels, in the colour bar's unit."""
        if observable.linear:
            return self._view.sample(partial(observable.shown_at, self._smoothed))
        sharp_map = partial(observable.shown_at, self._sharp)
        return self._view.sample(blurred(sharp_map, self._sharp.field, self._sigma))

    def _least_range(self, observable: Observable) -> float:
        """Return the range that the colours must span, however uniform the blurred map is."""
        if not self._sigma:
            return 0.0
        sharp_map = partial(observable.shown_at, self._sharp)
        coarse_values = self._view.sample(sharp_map, self._view.pixels // 3)
        return _LEAST_CONTRAST * float(np.ptp(coarse_values))

    def _arrows_resolve(self) -> bool:
        """Return False if the cell is so large that a grid of arrows would beat with the moiré."""
        field = self._sharp.field
        _, sine, cosine = field.spectrum
        strongest_wave = field.g[np.argmax(abs(sine) + abs(cosine))]
        phase_per_arrow = np.hypot(*strongest_wave) * self._view.width / _ARROWS_A_SIDE
        return bool(phase_per_arrow < math.pi / 2) or self._sharp.moire_cells == 1


def draw_every_map(
    result: LayerPair,
    figure: Figure,
    view: View,
    sigma: float,
    electrostatics: Electrostatics | None,
) -> None:
    """Fill a figure with the maps that the model can give, in two rows."""
    maps = overview_maps(result)
    if electrostatics is not None:
        maps += [polar_map(electrostatics, name, sigma) for name in POLAR_OBSERVABLES]
    columns = math.ceil(len(maps) / 2)
    painter = Painter(result, view, sigma, marks_of(result))
    figure.set_size_inches(4.2 * columns + 0.5, 7.2)
    for index, observable in enumerate(maps):
        ax = painter.draw(observable, figure.add_subplot(2, columns, index + 1), {})
        if index % columns:
            ax.set_ylabel("")
            ax.tick_params(labelleft=False)
