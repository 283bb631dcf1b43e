"""Transport at many fillings, beside the van Hove points and the ranges of open contours.

The principal resistivities are the eigenvalues of the symmetric part of ρ,

    ρ± = (ρ_xx + ρ_yy)/2 ± √((ρ_xx - ρ_yy)² + (ρ_xy + ρ_yx)²)/2,

which are the most and the least that a Hall bar can measure as it is turned in the plane.

A contour opens or closes only where it passes a saddle of its band. So one filling between two
neighbouring van Hove points tells whether that whole range has open contours.
"""

from __future__ import annotations

from typing import TYPE_CHECKING, NamedTuple

import numpy as np
from numpy.typing import ArrayLike, NDArray

from ..bands.bloch import numbers_of
from ..bands.search import part_of
from ..bands.valley import Rules
from ..errors import collecting_warnings
from ..geometry import lattice
from ..geometry.zone import ProgressCallback
from ..models.layout import Layout
from ..numerics.arrays import Floats
from .sea import bands_at

if TYPE_CHECKING:
    from ..bands.hamiltonian import Hamiltonian
    from .boltzmann import Transport
    from .saddles import VanHovePoints

#: The number of fillings that are taken if none are given.
DEFAULT_FILLINGS = 100
#: Van Hove fillings are good to about this, so a narrower range between two of them may be none.
_NARROWEST_RANGE = 0.01
#: Principal resistivities that differ by less than this share have no axis, since the default mesh
#: leaves a third of it in each.
_ISOTROPIC = 0.01


class Overview(NamedTuple):
    """A band model's transport, with the van Hove points of the bands that its fillings reach."""

    transport: Transport
    #: The numbers of those bands, and their saddles.
    bands: list[int]
    saddles: VanHovePoints
    #: The pairs of van Hove fillings between which contours are open, of shape (ranges, 2).
    open_ranges: Floats
    #: The relaxation time in ps, and the wave vectors along each side of the zone.
    tau: float
    mesh: int

    @property
    def open_elsewhere(self) -> Floats:
        """The fillings of ``transport`` that have open contours and lie in no open range."""
        fillings = self.transport.fillings
        is_covered = _lie_within(fillings, self.open_ranges).any(axis=1)
        return fillings[self.transport.is_open & ~is_covered]


def overview_of(
    hamiltonian: Hamiltonian,
    fillings: ArrayLike | None,
    fields: ArrayLike,
    tau: float,
    mesh: int,
    progress: ProgressCallback | None = None,
) -> Overview:
    """Return the transport and the van Hove points. None stands for the default fillings."""
    if fillings is None:
        fillings = default_fillings(hamiltonian.RULES, hamiltonian.layout)
    transport = hamiltonian.transport(fillings, fields, tau, mesh, progress=part_of(progress, 0, 2))
    bands = _bands_reached(hamiltonian, transport.fillings)
    saddles = hamiltonian.van_hove_points(bands, mesh, progress=part_of(progress, 1, 2))
    open_ranges = _open_ranges(hamiltonian, transport, saddles, mesh)
    return Overview(transport, bands, saddles, open_ranges, float(tau), int(mesh))


def full_filling(rules: Rules, layout: Layout) -> int:
    """Return the carriers in the cell that fill one flat band, or empty the top valence band."""
    return rules.flavours * lattice.cell_count(layout.supercell)


def default_fillings(rules: Rules, layout: Layout) -> Floats:
    """Return even steps through the flat bands or the top valence band.

    They are the middles of equal parts, and so avoid neutrality and the bands' edges.
    """
    lowest = -full_filling(rules, layout)
    highest = 0 if rules.valence_only else -lowest
    ends = np.linspace(lowest, highest, DEFAULT_FILLINGS + 1)
    middles: Floats = (ends[:-1] + ends[1:]) / 2
    return middles.round(13)


def principal_resistivities(resistivity: Floats) -> tuple[Floats, Floats, Floats]:
    """Return the larger and the smaller resistivity, and the larger one's axis in degrees.

    The angle runs anticlockwise from x, within ±90°. It is NaN where the two are about equal.
    """
    mean = (resistivity[..., 0, 0] + resistivity[..., 1, 1]) / 2
    along_axes = (resistivity[..., 0, 0] - resistivity[..., 1, 1]) / 2
    along_diagonals = (resistivity[..., 0, 1] + resistivity[..., 1, 0]) / 2
    half_difference = np.hypot(along_axes, along_diagonals)
    angle = np.degrees(np.arctan2(along_diagonals, along_axes)) / 2
    has_axis = 2 * half_difference > _ISOTROPIC * mean
    return mean + half_difference, mean - half_difference, np.where(has_axis, angle, np.nan)


def _bands_reached(hamiltonian: Hamiltonian, fillings: Floats) -> list[int]:
    """Return the numbers of the bands that these fillings lie in, or else of those beside them."""
    indices = bands_at(hamiltonian, fillings.tolist())
    if indices:
        return numbers_of(indices)
    is_at_the_top = hamiltonian.RULES.valence_only and indices.start == 0
    return [-1] if is_at_the_top else numbers_of(range(indices.start - 1, indices.start + 1))


def _open_ranges(
    hamiltonian: Hamiltonian, transport: Transport, saddles: VanHovePoints, mesh: int
) -> Floats:
    """Return the pairs of van Hove fillings that bound open contours, of shape (ranges, 2)."""
    bounds = np.sort(saddles.fillings)
    pairs = np.column_stack([bounds[:-1], bounds[1:]])
    pairs = pairs[np.diff(bounds) > _NARROWEST_RANGE]
    if not len(pairs):
        return pairs
    # Nobody has asked for these fillings, so a doubt about one drops its range, with no warning.
    with collecting_warnings():
        middles = hamiltonian.transport(pairs.mean(axis=1), mesh=mesh)
    # Contours that cross another band's are joined wrongly, and may seem open.
    is_open = middles.is_open & (middles.breakdown_fields > 0)
    # A closed filling well inside a range shows that something besides a saddle changes contours.
    inner = pairs + np.array([_NARROWEST_RANGE, -_NARROWEST_RANGE])
    is_open &= ~_lie_within(transport.fillings[~transport.is_open], inner).any(axis=0)

    ranges: list[list[float]] = []
    for low, high in pairs[is_open].tolist():
        if ranges and low - ranges[-1][1] <= _NARROWEST_RANGE:
            ranges[-1][1] = high
        else:
            ranges.append([low, high])
    return np.array(ranges).reshape(-1, 2)


def _lie_within(fillings: Floats, ranges: Floats) -> NDArray[np.bool_]:
    """Return whether each filling lies in each range, of shape (fillings, ranges)."""
    column = fillings[:, np.newaxis]
    return (ranges[:, 0] <= column) & (column <= ranges[:, 1])
