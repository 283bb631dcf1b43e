"""Draw any periodic function of the wave vector over the first Brillouin zone."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

import numpy as np

from ..geometry import lattice
from ..numerics.arrays import Floats

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.collections import QuadMesh

#: The six nearest reciprocal lattice points in the shortest basis, in turn about the origin.
_AROUND = np.array([(1, 0), (1, 1), (0, 1), (-1, 0), (-1, -1), (0, -1)])


def zone_corners(reciprocal: Floats) -> Floats:
    """Return the six corners of the first zone in turn, in 1/Å, of shape (6, 2)."""
    neighbours = _AROUND @ lattice.reduced_basis(reciprocal) @ reciprocal
    # Each corner k has k·G = G² / 2, for two neighbours G in turn.
    pairs = np.stack([neighbours, np.roll(neighbours, 1, axis=0)], axis=1)
    corners: Floats = np.linalg.solve(pairs, (pairs**2).sum(axis=2, keepdims=True) / 2)[..., 0]
    return corners


def draw_zone(ax: Axes, reciprocal: Floats, values: Floats, name: str, **colours: Any) -> QuadMesh:
    """Draw values on a ``zone.mesh`` over the first zone. ``name`` is the wave vector's letter."""
    from matplotlib.patches import Polygon

    sides = lattice.reduced_basis(reciprocal) @ reciprocal
    side = len(values)
    steps = np.mgrid[-side : side + 1, -side : side + 1]
    corners = zone_corners(reciprocal)
    x, y = np.tensordot(sides, steps / side, (0, 0))
    mesh = ax.pcolormesh(x, y, values[*steps % side], shading="gouraud", **colours)
    mesh.set_clip_path(ax.add_patch(Polygon(corners, fill=False)))
    reach = 1.08 * abs(corners).max()
    ax.set(xlim=(-reach, reach), ylim=(-reach, reach), aspect="equal")
    ax.set(xlabel=f"${name}_x$ (1/Å)", ylabel=f"${name}_y$ (1/Å)")
    ax.locator_params(nbins=5)
    return mesh
