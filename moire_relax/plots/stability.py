"""The lowest stiffness of a minimum, over its zone."""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np

from ..geometry import lattice, zone
from ..result.layered import LayeredResult
from ..vibrations.stability import Stability, stiffnesses
from .canvas import DIVERGING, figure_or_new
from .heading import heading
from .lettering import set_literal
from .zone import draw_zone

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_SIDE = 12


def plot_stability(
    result: LayeredResult,
    found: Stability,
    figure: Figure | None = None,
    *,
    progress: zone.Progress | None = None,
) -> Figure:
    """Draw it from a 12 × 12 mesh in an empty figure, and mark the verdict's softest q."""
    figure = figure_or_new(figure)
    from matplotlib.colors import TwoSlopeNorm

    reciprocal = result.layout.reciprocal_vectors
    basis = lattice.reduced_basis(reciprocal)
    steps = np.moveaxis(np.mgrid[:_SIDE, :_SIDE], 0, -1)
    # q, -q and their images are alike.
    keys = np.minimum(steps @ [_SIDE, 1], -steps % _SIDE @ [_SIDE, 1])
    unique, places = np.unique(keys, return_inverse=True)
    values = stiffnesses(result, np.column_stack(divmod(unique, _SIDE)) / _SIDE @ basis, progress)
    ax, top = figure.subplots(), abs(values).max()
    low = min(values.min(), found.stiffness) if found.stable is False else -top
    colours = {"cmap": DIVERGING.removesuffix("_r"), "norm": TwoSlopeNorm(0, min(low, -1e-30), top)}
    mesh = draw_zone(ax, reciprocal, values[places].reshape(keys.shape), "q", **colours)
    figure.colorbar(mesh, label="Lowest stiffness (eV/Å⁴); red lowers the energy", format="%.1e")
    softest = zone.shortest_vector(np.array(found.q), reciprocal)
    word = {True: "Stable", False: "Unstable", None: "Undecided"}[found.stable]
    label = "{}: softest at q = ({:.3g}, {:.3g})".format(word, *found.q)
    ax.plot(*np.outer(softest, [1, -1]), "*", color="gold", mec="k", ms=14, label=label)
    figure.legend(loc="outside lower center", frameon=False)
    set_literal(figure.suptitle("", wrap=True), ", ".join(heading(result)))
    return figure
