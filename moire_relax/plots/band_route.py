"""The wave vectors along which a picture shows the bands, and the names of their corners."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from .. import checks
from ..bands.hamiltonian import Hamiltonian
from ..bands.orbital_layers import orbital_layers
from ..bands.valley import POINTS
from ..errors import InputError
from ..geometry import zone
from ..models.layout import Layout
from ..numerics.arrays import Floats
from .lettering import literal

#: A corner of a path: the name of a usual point, or a label with fractions of (g1, g2).
Corner = str | tuple[str, ArrayLike]
_EXAMPLE = '["Γ", "M", ("X", (0.5, 0.5))]'


class _Point(NamedTuple):
    """A corner's label as Matplotlib takes it, and its fractions of (g1, g2)."""

    label: str
    k: Floats


class Route(NamedTuple):
    """A ``zone.Path`` that is yet to get its energies."""

    fractions: Floats
    distances: Floats
    labels: tuple[str, ...]
    corners: tuple[int, ...]

    def with_energies(self, energies: Floats) -> zone.Path:
        """Return the path with these bands in eV, of shape (points, bands)."""
        return zone.Path(self.fractions, self.distances, energies, self.labels, self.corners)


def route_of(hamiltonian: Hamiltonian, path: Sequence[Corner] | None, points: int) -> Route:
    """Return so many wave vectors along a user's corners, or along the usual ones for None."""
    layout = hamiltonian.layout
    named = _named_points(layout)
    if path is None:
        path = list(named)
    if not isinstance(path, list | tuple) or len(path) < 2:
        raise InputError(f"path = {path!r} is no list of two or more corners; give {_EXAMPLE}.")
    corners = [_point(corner, f"path[{index}]", named) for index, corner in enumerate(path)]
    ends = np.array([corner.k for corner in corners])
    if not np.diff(ends, axis=0).any(axis=1).all():
        raise InputError("path has the same corner twice in a row; leave out one of the two.")
    fractions, distances, rows = zone.route(ends, layout.reciprocal_vectors, points)
    return Route(fractions, distances, tuple(corner.label for corner in corners), tuple(rows))


def _named_points(layout: Layout) -> dict[str, _Point]:
    """Return the corners of the usual path through the lowest moiré's zone, by their names."""
    upper, lower = orbital_layers(layout).cone_names
    upper_cone, centre, edge, lower_cone = list(POINTS.values()) @ layout.counts[layout.reference]
    return {
        f"K_{upper}": _Point(rf"K$_\mathrm{{{upper}}}$", upper_cone),
        "Γ": _Point("Γ", centre),
        "M": _Point("M", edge),
        f"K_{lower}": _Point(rf"K$_\mathrm{{{lower}}}$", lower_cone),
    }


def _point(corner: Any, name: str, named: dict[str, _Point]) -> _Point:
    """Return one of a user's corners, or raise InputError."""
    if isinstance(corner, str):
        spelled = named | {"Gamma": named["Γ"]}
        return spelled[checks.choice(corner, name, spelled)]
    is_pair = isinstance(corner, list | tuple) and len(corner) == 2
    if not is_pair or not isinstance(corner[0], str):
        raise InputError(
            f"{name} = {corner!r} is neither a name nor a label with its k; give a path such as "
            f"{_EXAMPLE}."
        )
    label, k = corner
    return _Point(literal(label), zone.wave_vector(k, name))
