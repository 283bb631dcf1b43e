"""The lowest stiffness (eigenvalue of the Hessian) of a minimum, over its Brillouin zone."""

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

#: The wave vectors per side of the mesh, each of which costs an eigenvalue problem.
_SIDE = 12


def plot_stability(
    result: LayeredResult,
    verdict: Stability,
    figure: Figure | None = None,
    *,
    progress: zone.ProgressCallback | None = None,
) -> Figure:
    """Draw the lowest stiffness over the zone in an empty figure, and mark the softest q."""
    figure = figure_or_new(figure)
    from matplotlib.colors import TwoSlopeNorm

    reciprocal = result.layout.reciprocal_vectors
    basis = lattice.reduced_basis(reciprocal)
    steps = np.moveaxis(np.mgrid[:_SIDE, :_SIDE], 0, -1)
    # q, -q and their images are alike.
    keys = np.minimum(steps @ [_SIDE, 1], -steps % _SIDE @ [_SIDE, 1])
    unique, places = np.unique(keys, return_inverse=True)
    fractions = np.column_stack(divmod(unique, _SIDE)) / _SIDE @ basis
    values = stiffnesses(result, fractions, progress)
    ax = figure.subplots()
    top = abs(values).max()
    low = min(values.min(), verdict.stiffness) if verdict.stable is False else -top
    # The norm needs its lower end strictly below zero.
    colours = {"cmap": DIVERGING.removesuffix("_r"), "norm": TwoSlopeNorm(0, min(low, -1e-30), top)}
    mesh = draw_zone(ax, reciprocal, values[places].reshape(keys.shape), "q", **colours)
    figure.colorbar(mesh, label="Lowest stiffness (eV/Å⁴); red lowers the energy", format="%.1e")
    softest = zone.shortest_vector(np.array(verdict.q), reciprocal)
    word = {True: "Stable", False: "Unstable", None: "Undecided"}[verdict.stable]
    label = "{}: softest at q = ({:.3g}, {:.3g})".format(word, *verdict.q)
    ax.plot(*np.outer(softest, [1, -1]), "*", color="gold", mec="k", ms=14, label=label)
    figure.legend(loc="outside lower center", frameon=False)
    set_literal(figure.suptitle("", wrap=True), ", ".join(heading(result)))
    return figure
