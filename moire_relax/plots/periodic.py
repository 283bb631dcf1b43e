"""Draw any periodic field over a few of its cells."""

from __future__ import annotations

import math
from collections.abc import Callable, Mapping
from typing import TYPE_CHECKING, Any

import numpy as np

from .. import checks
from ..errors import InputError
from ..geometry import lattice
from ..numerics.arrays import Floats
from .canvas import DIVERGING, NM, bar_axes

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.image import AxesImage

#: The colours of a map that has arrows on it, which are pale so that the arrows show.
UNDER_ARROWS: dict[str, Any] = {"cmap": "YlGn", "alpha": 0.65}
#: So many pixels are evaluated at a time, which bounds the memory.
_BLOCK = 2**19
#: Even the smoothest map gets this many pixels per side, so that no single pixel is visible.
_LEAST_PIXELS = 400
#: The given cell is drawn unless its sides are this many times as long as the shortest cell's.
_STILL_COMPACT = 1.25
#: The directions in which a label may lie from its ring, best first.
_LABEL_DIRECTIONS = np.array([[0, 1], [0, -1], [1, 0], [-1, 0]])


class View:
    """A square around one cell in its most compact form. Lengths are in Å.

    ``finest`` is the largest wave number that the picture should show, in at most ``max_pixels``
    pixels a side. ``cells`` counts the periods of a pattern that the cell holds ``count`` times.
    """

    def __init__(
        self,
        vectors: Floats,
        centre: Floats,
        cells: float,
        finest: float,
        max_pixels: int,
        count: int = 1,
    ) -> None:
        if not 1 <= checks.number(cells, "cells") <= 20:
            raise InputError(f"cells = {cells:g} is out of range; give a width from 1 to 20 cells.")
        reduced = lattice.reduced_basis(vectors) @ vectors
        compact = np.linalg.norm(vectors) < _STILL_COMPACT * np.linalg.norm(reduced)
        self.basis = vectors if compact else reduced
        self.centre = centre
        outline = np.array([[0, 0], [1, 0], [1, 1], [0, 1], [0, 0]]) - 0.5
        self.corners = centre + outline @ self.basis
        period = math.sqrt(2 / lattice.SQRT3 * abs(np.linalg.det(vectors)) / count)
        self.width = max(cells * period, 1.2 * float(np.ptp(self.corners, axis=0).max()))
        self.start = centre - self.width / 2
        self.pixels = int(np.clip(self.width * finest / math.pi, _LEAST_PIXELS, max_pixels))

    def points(self, side: int | None = None) -> Floats:
        """Return the centres of side × side squares, by default the pixels. Rows go along y."""
        side = side or self.pixels
        steps = (np.arange(side) + 0.5) * (self.width / side)
        return self.start + np.stack(np.meshgrid(steps, steps), axis=-1)

    def sample(self, function: Callable[[Floats], Floats], side: int | None = None) -> Floats:
        """Return a function's values at ``points(side)``, taken a band of rows at a time."""
        side = side or self.pixels
        x, y = self.start[:, None] + (np.arange(side) + 0.5) * (self.width / side)
        values = np.empty((side, side))
        for rows in np.array_split(np.arange(side), math.ceil(side * side / _BLOCK)):
            values[rows] = function(np.stack(np.meshgrid(x, y[rows]), axis=-1))
        return values

    def folded(self, point: Floats) -> Floats:
        """Return the copy of a point that lies in the cell, or just beyond its far edges."""
        fractions = ((point - self.centre) @ np.linalg.inv(self.basis) + 0.45) % 1 - 0.45
        return self.centre + fractions @ self.basis


#: A map that varies by less than this fraction of its values shows only a file's rounding.
_ROUNDING = 1e-5


def field_scale(values: Floats, diverging: bool, least_range: float = 0.0) -> dict[str, Any]:
    """Return the arguments of a colour map that spans the values, and at least ``least_range``.

    Domains fill most of a map and lie at its low end, so that end is the light one. Where tiny
    nodes set the range, the colours follow a square root, so that the walls show too.
    """
    from matplotlib.colors import Normalize, PowerNorm

    low = float(values.min())
    high = float(values.max())
    if diverging:
        limit = max(-low, high, least_range / 2) or 1.0
        return {"cmap": DIVERGING, "norm": Normalize(-limit, limit)}
    span = max(high - low, least_range, _ROUNDING * max(abs(low), abs(high)))
    start = low - 0.3 * (span - (high - low))
    if low >= 0:
        start = max(start, 0)  # A modulus gets no negative colours.
    # The map is peaked if 99% of it lies in the lowest quarter of the range.
    peaked = np.quantile(values, 0.99) < start + span / 4
    norm = PowerNorm(0.5, start, start + span) if peaked else Normalize(start, start + span)
    return {"cmap": "magma_r", "norm": norm}


def draw_image(ax: Axes, view: View, values: Floats, title: str, **scale: Any) -> AxesImage:
    """Draw values or colours at ``view.points(side)``, on axes in nm."""
    left, bottom = view.start / NM
    right, top = (view.start + view.width) / NM
    image = ax.imshow(values, origin="lower", extent=(left, right, bottom, top), **scale)
    ax.set(
        title=title, xlabel="$x$ (nm)", ylabel="$y$ (nm)", xlim=(left, right), ylim=(bottom, top)
    )
    return image


def draw_field(
    ax: Axes, view: View, values: Floats, title: str, label: str, **scale: Any
) -> AxesImage:
    """Draw values at ``view.points()``, with a colour bar. ``scale`` goes to ``imshow``."""
    image = draw_image(ax, view, values, title, **scale)
    add_bar(ax, image, values, label)
    return image


def add_bar(ax: Axes, image: AxesImage, values: Floats, label: str) -> None:
    """Add an image's colour bar, with arrows where the values go beyond it."""
    from matplotlib.colors import PowerNorm

    margin = 1e-9 * np.ptp(values)  # Round-off earns no arrow.
    low, high = image.get_clim()
    goes_below = values.min() < low - margin
    goes_above = values.max() > high + margin
    if goes_below and goes_above:
        extend = "both"
    elif goes_below:
        extend = "min"
    elif goes_above:
        extend = "max"
    else:
        extend = "neither"
    bar = bar_axes(ax)
    ticks = None
    if isinstance(image.norm, PowerNorm):  # evenly spaced values would crowd at the top
        levels = image.norm.inverse(np.linspace(0.15, 0.95, 5))
        decimals = math.ceil(-math.log10((high - low) / 25))
        ticks = np.round(levels, decimals)
    ax.figure.colorbar(image, cax=bar, label=label, extend=extend, ticks=ticks)
    bar.ticklabel_format(axis="y", useOffset=False)


def draw_arrows(ax: Axes, view: View, vectors: Floats) -> None:
    """Draw vectors at ``view.points(side)``. One of length 1 fits between its neighbours."""
    side = len(vectors)
    points = view.points(side).reshape(-1, 2) / NM
    arrows = vectors.reshape(-1, 2) * (1.1 * view.width / side / NM)
    style: dict[str, Any] = {"angles": "xy", "scale_units": "xy", "pivot": "middle"}
    ax.quiver(*points.T, *arrows.T, scale=1, width=0.004, **style)


def mark_cell(ax: Axes, view: View, points: Mapping[str, Floats]) -> None:
    """Outline the cell and ring the named points, leaving what lies there in sight.

    Walls run from node to node, so an outline that is centred on a node only crosses them.
    """
    from matplotlib.patheffects import withStroke

    def halo(width: float) -> dict[str, Any]:
        stroke = withStroke(linewidth=width, foreground="white")
        return {"color": "black", "path_effects": [stroke]}

    ax.plot(*view.corners.T / NM, linewidth=0.5, dashes=(6, 6), **halo(1.1))
    rings = [view.folded(point) for point in points.values()]
    taken = list(rings)
    reach = 0.06 * view.width
    for name, ring in zip(points, rings, strict=True):
        # A label takes the first side that is free, or else the least crowded.
        places = ring + reach * _LABEL_DIRECTIONS
        room = np.linalg.norm(places[:, None] - np.array(taken), axis=-1).min(axis=1)
        best = np.minimum(room, 1.4 * reach).argmax()
        taken.append(places[best])
        x, y = ring / NM
        ax.plot(x, y, "o", markersize=10, fillstyle="none", markeredgewidth=0.5, **halo(1.1))
        style = {"ha": "center", "va": "center", "fontsize": "small", **halo(2)}
        ax.annotate(
            name, (x, y), (13, 11) * _LABEL_DIRECTIONS[best], textcoords="offset points", **style
        )
