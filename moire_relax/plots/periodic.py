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
from .canvas import DIVERGING

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.image import AxesImage

_NM = 10.0  # Å
_BLOCK = 2**19  # pixels at a time
_SIDES = np.array([[0, 1], [0, -1], [1, 0], [-1, 0]])


class View:
    """A square around one cell in its most compact form. Lengths are in Å.

    ``finest`` is the largest wave number that the picture should show, in at most ``most`` pixels
    a side. ``cells`` counts the periods of a pattern that the cell holds ``count`` times.
    """

    def __init__(
        self,
        vectors: Floats,
        centre: Floats,
        cells: float,
        finest: float,
        most: int,
        count: int = 1,
    ) -> None:
        if not 1 <= checks.number(cells, "cells") <= 20:
            raise InputError(f"cells = {cells:g} is out of range; give a width from 1 to 20 cells.")
        reduced = lattice.reduced_basis(vectors) @ vectors
        compact = np.linalg.norm(vectors) < 1.25 * np.linalg.norm(reduced)
        self.basis, self.centre = vectors if compact else reduced, centre
        outline = np.array([[0, 0], [1, 0], [1, 1], [0, 1], [0, 0]]) - 0.5
        self.corners = centre + outline @ self.basis
        period = math.sqrt(2 / lattice.SQRT3 * abs(np.linalg.det(vectors)) / count)
        self.width = max(cells * period, 1.2 * float(np.ptp(self.corners, axis=0).max()))
        self.start = centre - self.width / 2
        self.pixels = int(np.clip(self.width * finest / math.pi, 400, most))

    def points(self, side: int | None = None) -> Floats:
        """The centres of side × side squares, by default the pixels, with y on the first axis."""
        side = side or self.pixels
        steps = (np.arange(side) + 0.5) * (self.width / side)
        return self.start + np.stack(np.meshgrid(steps, steps), axis=-1)

    def sample(self, function: Callable[[Floats], Floats], side: int | None = None) -> Floats:
        """A function's values at ``points(side)``, taken a band of rows at a time."""
        side = side or self.pixels
        x, y = self.start[:, None] + (np.arange(side) + 0.5) * (self.width / side)
        values = np.empty((side, side))
        for rows in np.array_split(np.arange(side), math.ceil(side * side / _BLOCK)):
            values[rows] = function(np.stack(np.meshgrid(x, y[rows]), axis=-1))
        return values

    def folded(self, point: Floats) -> Floats:
        """The copy of a point that lies in the cell, or just beyond its far edges."""
        fractions = ((point - self.centre) @ np.linalg.inv(self.basis) + 0.45) % 1 - 0.45
        return self.centre + fractions @ self.basis


def field_scale(values: Floats, diverging: bool, least_range: float = 0.0) -> dict[str, Any]:
    """Arguments for a colour map that spans the values, and at least ``least_range``.

    Domains fill most of a map and lie at its low end, so that end is the light one. Where tiny
    nodes set the range, the colours follow a square root, so that the walls show too.
    """
    from matplotlib.colors import Normalize, PowerNorm

    low, high = float(values.min()), float(values.max())
    if diverging:
        limit = max(-low, high, least_range / 2) or 1.0
        return {"cmap": DIVERGING, "norm": Normalize(-limit, limit)}
    span = max(high - low, least_range)
    start = low - 0.3 * (span - (high - low))
    start = max(start, 0) if low >= 0 else start  # a modulus gets no negative colours
    peaked = np.quantile(values, 0.99) < start + span / 4
    norm = PowerNorm(0.5, start, start + span) if peaked else Normalize(start, start + span)
    return {"cmap": "magma_r", "norm": norm}


def draw_image(ax: Axes, view: View, values: Floats, title: str, **scale: Any) -> AxesImage:
    """Draw values or colours at ``view.points(side)``, on axes in nm."""
    (left, bottom), (right, top) = view.start / _NM, (view.start + view.width) / _NM
    image = ax.imshow(values, origin="lower", extent=(left, right, bottom, top), **scale)
    ax.set(
        title=title, xlabel="$x$ (nm)", ylabel="$y$ (nm)", xlim=(left, right), ylim=(bottom, top)
    )
    return image


def draw_field(
    ax: Axes, view: View, values: Floats, title: str, label: str, **scale: Any
) -> AxesImage:
    """Draw values at ``view.points()``, with a colour bar. ``scale`` goes to ``imshow``."""
    add_bar(ax, image := draw_image(ax, view, values, title, **scale), values, label)
    return image


def add_bar(ax: Axes, image: AxesImage, values: Floats, label: str) -> None:
    """An image's colour bar, with arrows where the values go beyond it."""
    from matplotlib.colors import PowerNorm

    margin = 1e-9 * np.ptp(values)
    low, high = image.get_clim()
    beyond = bool(values.min() < low - margin) + 2 * bool(values.max() > high + margin)
    extend = ("neither", "min", "max", "both")[beyond]
    bar = ax.inset_axes((1.03, 0, 0.045, 1))
    ticks = None
    if isinstance(image.norm, PowerNorm):  # evenly spaced values would crowd at the top
        levels = image.norm.inverse(np.linspace(0.15, 0.95, 5))
        ticks = np.round(levels, math.ceil(-math.log10((high - low) / 25)))
    ax.figure.colorbar(image, cax=bar, label=label, extend=extend, ticks=ticks)
    bar.ticklabel_format(axis="y", useOffset=False)


def draw_arrows(ax: Axes, view: View, vectors: Floats) -> None:
    """Draw vectors at ``view.points(side)``. One of length 1 fits between its neighbours."""
    side = len(vectors)
    points = view.points(side).reshape(-1, 2) / _NM
    arrows = vectors.reshape(-1, 2) * (1.1 * view.width / side / _NM)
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

    ax.plot(*view.corners.T / _NM, linewidth=0.5, dashes=(6, 6), **halo(1.1))
    rings = [view.folded(point) for point in points.values()]
    taken, reach = list(rings), 0.06 * view.width
    for name, ring in zip(points, rings, strict=True):
        # A label takes the first side that is free, or else the least crowded.
        places = ring + reach * _SIDES
        room = np.linalg.norm(places[:, None] - np.array(taken), axis=-1).min(axis=1)
        best = np.minimum(room, 1.4 * reach).argmax()
        taken.append(places[best])
        x, y = ring / _NM
        ax.plot(x, y, "o", markersize=10, fillstyle="none", markeredgewidth=0.5, **halo(1.1))
        style = {"ha": "center", "va": "center", "fontsize": "small", **halo(2)}
        ax.annotate(name, (x, y), (13, 11) * _SIDES[best], textcoords="offset points", **style)
