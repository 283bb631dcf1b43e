"""An image's mean moiré cell, beside the relaxed stacking in that same cell.

A stacking U has the share (3 + 2 Σ cos G·(U - S)) / 9 of each threefold stacking S, with the sum
over the three first reciprocal vectors. The shares of AA, AB and BA add up to 1, and mix their
colours.
"""

from __future__ import annotations

import math
from typing import TYPE_CHECKING, Any

import numpy as np

from ..geometry import lattice
from ..measuring.image import ImageMeasurement
from ..measuring.mean_cell import MeanCell
from ..models.bilayer import Bilayer, potential
from ..models.registry import stacking_names
from ..numerics.arrays import Floats
from ..result import summary
from ..result.result import RelaxationResult
from ..result.stackings import named_shifts
from ..samples.measured import domain_at_sites
from .canvas import NM
from .image_panels import legend_below
from .lettering import literal
from .periodic import View, add_bar, draw_image, mark_cell

if TYPE_CHECKING:
    from matplotlib.axes import Axes

#: The width of both panels in periods, which shows a cell with the nodes around it.
_PERIODS = 2.2
#: The pixels per side of the mean cell, which is about as fine as its image is binned.
_DATA_PIXELS = 160
#: The pixels per side of the stacking, whose walls can be far narrower than a microscope shows.
_MODEL_PIXELS = 600
#: The red, green and blue of each stacking. Blue and orange differ for colour-blind readers too.
_COLOURS = {"AA": (0.1, 0.1, 0.1), "AB": (0.2, 0.5, 0.78), "BA": (0.93, 0.6, 0.15)}
#: The share that AB and BA each have in the middle of a wall.
_SHARE_AT_SP = 4 / 9


def model_at_origin(cell: MeanCell, result: RelaxationResult) -> Floats:
    """Return the point of a result that is laid on its image's origin, in Å."""
    point = result.point(domain_at_sites(cell, result.bilayer) or "AA")
    return point - cell.step_to_node @ result.geometry.lattice_vectors


def draw_mean_cell(
    data: Axes, model: Axes, measurement: ImageMeasurement, cell: MeanCell, result: RelaxationResult
) -> None:
    """Draw the mean cell and the relaxed stacking, with the same axes, outline and rings."""
    vectors = measurement.lattice_vectors
    view = View(vectors, np.zeros(2), _PERIODS, 0.0, _MODEL_PIXELS)
    to_centre = cell.step_to_node @ vectors
    at_origin = model_at_origin(cell, result)

    means = cell.values(view.points(_DATA_PIXELS) + to_centre)
    known = means[np.isfinite(means)]
    contrast = (means - known.min()) / (np.ptp(known) or 1.0)
    count = len(cell.centres)
    title = f"The mean of {count:,} cells of the data" if count > 1 else "One cell of the data"
    drawn = draw_image(data, view, contrast, title, cmap="gray", vmin=0, vmax=1)
    add_bar(data, drawn, np.array([0.0, 1.0]), "Signal (scaled)")

    centre = measurement.origin + to_centre
    points = measurement.to_crystal(centre + view.points(_MODEL_PIXELS)) + at_origin
    colours = _stacking_colours(result.bilayer, summary.rough(result).stacking(points))
    draw_image(model, view, colours, "The relaxed stacking, in that cell")
    _add_legend(model, result.bilayer)

    rings = {}
    for name in _COLOURS:
        rings[name] = measurement.to_picture(result.point(name) - at_origin) - centre
    reach = view.width / 2 / NM
    for ax in (data, model):
        mark_cell(ax, view, rings)
        ax.set(xlim=(-reach, reach), ylim=(-reach, reach))
    model.set_ylabel("")


def _stacking_colours(bilayer: Bilayer, shifts: Floats) -> Floats:
    """Return the red, green and blue of stackings (..., 2) in Å. The walls' middles are white."""
    fractions = shifts @ potential(bilayer).reciprocal_vectors.T / (2 * math.pi)
    apart = fractions[..., None, :] - named_shifts(bilayer, tuple(_COLOURS))
    shares = (3 + 2 * np.cos(2 * math.pi * apart @ lattice.INNER_SHELLS[0].T).sum(axis=-1)) / 9
    mixed = shares @ np.array(list(_COLOURS.values()))
    _, ab, ba = np.moveaxis(shares, -1, 0)
    whiteness = (ab * ba / _SHARE_AT_SP**2)[..., None] ** 2
    colours: Floats = np.clip(mixed + whiteness * (1 - mixed), 0, 1)
    return colours


def _add_legend(ax: Axes, bilayer: Bilayer) -> None:
    """Name each colour's stacking and its atoms, and say what an image leaves open."""
    atoms = stacking_names(bilayer)
    square: Any = {"marker": "s", "linestyle": "none", "mec": "0.3", "mew": 0.5, "ms": 9}
    for name, colour in _COLOURS.items():
        label = f"{name}: {atoms[name]}" if atoms else name
        ax.plot([], [], color=colour, label=literal(label), **square)
    ax.plot([], [], color="white", label="SP", **square)
    legend_below(ax)
    legend = ax.get_legend()
    if legend and (atoms or not potential(bilayer).is_even):
        legend.set_title("The sample may be this, turned by 180°")
        legend.get_title().set_fontsize("small")
