"""The local density of states against energy at a few points, which is what dI/dV measures.

    ρ(x, E) = (1/A) Σ_n ⟨ w_n(k, x) G(E - E_n(k)) ⟩,        w_n = Σ_s |Σ c_ℓsn exp(i n·g·y)|².

Here A is the cell's area, ⟨…⟩ the mean over the zone, G a Gaussian, and y the unrelaxed position in
the layer ℓ of the point x. The weight w sums over the sublattices s.

The bands E_n are the density of states' own, which are linear in the refined triangles of mesh.py.
A sum over levels would give a peak for each point of the mesh, and this integral gives none. The
weights are solved on the regular mesh, and are linear between its points. Their error is measured
by taking them from a mesh half as fine.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import scipy.ndimage

from ..errors import InputError, warn_accuracy
from ..geometry import lattice, zone
from ..geometry.zone import ProgressCallback
from ..models.layout import Layout
from ..numerics.arrays import Floats
from ..result.stackings import named_shifts
from .bloch import LEAST_GAP
from .counting import states_in_bins
from .levels import mesh_remedy
from .mesh import MESH, LinearBand
from .orbital_layers import orbital_layers
from .patches import Patches

#: The energies lie so many to a standard deviation, which draws a smooth Gaussian.
_STEPS = 5
#: In standard deviations: how far a level is spread. Under 1e-4 of it lies further away.
_REACH = 4
#: The most energies of a spectrum. Time grows with them, and the mesh resolves no finer steps.
_MAX_ENERGIES = 20_000
#: A larger error of the heights, as a share of a curve's highest value, shows in a picture.
_WORST_HEIGHT_ERROR = 0.05
#: The error of the heights, as a share of their change from a mesh half as fine. It would be 1/3
#: for smooth weights, and it is 1 for weights that jump where bands cross.
_SHARE_OF_CHANGE = 0.5


class LocalSpectra(NamedTuple):
    """One layer's local density of states against energy, at some named points.

    Attributes:
        energies: The energies in eV, ascending in steps of a fifth of the broadening.
        density: For each name, the states of one valley and spin per eV and Å², at each energy.
        points: For each name, the Cartesian position in Å, of shape (2,).
        layer: The layer, from 0 at the bottom.
        broadening: The standard deviation in eV of the Gaussian that each level became.
        mesh_error: How far in eV the mesh may have misplaced states, as in the density of states.
        height_error: How far the mesh may have left a curve too high or too low, as a share of
            that curve's highest value, in the worst curve.
    """

    energies: Floats
    density: dict[str, Floats]
    points: dict[str, Floats]
    layer: int
    broadening: float
    mesh_error: float
    height_error: float


def nearest_moire(layout: Layout, layer: int) -> int:
    """Return the interface with a moiré that lies nearest a layer, and the upper one of two.

    The layer is counted among those with orbitals, and the interface in the whole stack.
    """
    sheet = orbital_layers(layout).indices[layer]
    from_the_top = np.flatnonzero(layout.moire_cells)[::-1]
    return int(from_the_top[abs(from_the_top + 0.5 - sheet).argmin()])


def rigid_stackings(layout: Layout, interface: int) -> dict[str, Floats]:
    """Return a position in Å for each named stacking, at an interface that has not relaxed."""
    sides = lattice.dual(layout.moire_waves[interface])
    names = tuple(lattice.STACKINGS)
    shifts = named_shifts(layout.bilayers[interface], names) - layout.offsets[interface]
    return dict(zip(names, shifts @ sides, strict=True))


def bin_edges(low: float, high: float, broadening: float, is_open_above: bool) -> Floats:
    """Return the edges in eV of bins between two energies, beyond which other bands begin.

    Where no bands lie above, the bins go on until the highest level's Gaussian has died away.

    Raises:
        InputError: If the broadening leaves no energy clear of the other bands, or needs too many.
    """
    step = broadening / _STEPS
    if high - low > _MAX_ENERGIES * step:
        advised = 1.1 * _STEPS * (high - low) / _MAX_ENERGIES
        raise InputError(
            f"A broadening of {1e3 * broadening:g} meV is too narrow for bands that span "
            f"{1e3 * (high - low):.3g} meV. Give at least {advised:.2g} eV "
            f"(--broadening {1e3 * advised:.2g})."
        )
    if is_open_above:
        high += 2 * _REACH * broadening
    first = math.ceil(low / step)
    last = math.floor(high / step)
    if last - first < (2 * _REACH + 1) * _STEPS:
        raise InputError(
            f"A broadening of {1e3 * broadening:g} meV spreads other bands over all the energies "
            "of these. Take more bands (--count), or a narrower broadening (--broadening)."
        )
    return (np.arange(first, last + 2) - 0.5) * step


def inner_energies(edges: Floats) -> Floats:
    """Return the middles in eV of those bins that no Gaussian reaches from outside the edges."""
    middles: Floats = (edges[1:] + edges[:-1]) / 2
    return middles[_REACH * _STEPS : -_REACH * _STEPS]


def weights_on_mesh(
    patches: Patches, side: int, count: int, layer: int, places: Floats, progress: ProgressCallback
) -> Floats:
    """Return w of ``count`` bands at a layer's unrelaxed places, as [k1, k2, band, place]."""
    valley = patches.valley
    rules = valley.rules
    points = zone.mesh(valley.reciprocal, side).reshape(-1, 2)
    patches.expect(points)
    weights = np.empty((len(points), count, len(places)))
    for row, k in enumerate(points):
        # One more band on each open side completes the pairs of equal levels.
        energies, vectors = patches.states(k, count + round(1 / rules.filled))
        waves = valley.waves(k)
        layers, _, _ = valley.labels(waves)
        # A sum over both orbitals is the same in the turned basis as on the sublattices.
        amplitudes = vectors[layers == layer].reshape(rules.orbitals, len(waves[layer]), -1)
        phases = np.exp(1j * places @ (waves[layer] @ valley.g).T)
        of_states = (abs(phases @ amplitudes) ** 2).sum(axis=0)
        # Equal levels share their weights, since the choice of their states is arbitrary.
        are_equal = abs(energies[:, None] - energies) < LEAST_GAP
        shared = of_states @ are_equal / are_equal.sum(axis=0)
        weights[row] = rules.nearest_neutrality(shared, count).T
        progress(row + 1, len(points))
    return weights.reshape(side, side, count, len(places))


def curves(
    bands: Sequence[LinearBand], fine: Floats, coarse: Floats, to_mesh: Floats, edges: Floats
) -> tuple[Floats, float]:
    """Return A ρ per eV as [place, inner energy], and the relative error of its heights.

    ``fine`` and ``coarse`` are the weights on the mesh and on one half as fine. ``to_mesh`` takes
    fractions of (g1, g2) to fractions of the meshes' axes.
    """
    states = np.zeros((2 * fine.shape[-1], len(edges) - 1))
    for column, band in enumerate(bands):
        k = band.k @ to_mesh
        weights = np.hstack([_interpolated(each[:, :, column], k) for each in (fine, coarse)])
        states += _weighted_states(band, weights, edges)
    # The bins themselves have spread each level, with a variance of 1/12 of a step squared.
    width = math.sqrt(_STEPS**2 - 1 / 12)
    margin = _REACH * _STEPS
    spread = scipy.ndimage.gaussian_filter1d(states / np.diff(edges), width, radius=margin)
    density, rough_density = np.split(spread[:, margin:-margin], 2)
    changes = abs(density - rough_density).max(axis=1)
    heights = np.maximum(density.max(axis=1), np.finfo(float).tiny)
    return density, _SHARE_OF_CHANGE * float((changes / heights).max())


def warn_of_errors(spectra: LocalSpectra, side: int) -> None:
    """Warn if a mesh with so many points a side leaves the heights or the finest peaks in doubt."""
    if spectra.height_error > _WORST_HEIGHT_ERROR:
        remedy = mesh_remedy(side, MESH)
        warn_accuracy(
            f"The mesh of {side} points a side may leave an error of "
            f"{100 * spectra.height_error:.0f} % in the heights of the local spectra. {remedy}"
        )
    if spectra.mesh_error > spectra.broadening:
        width = 1.1 * spectra.mesh_error  # so that rounding keeps it above the error
        warn_accuracy(
            f"The mesh of {side} points a side may misplace states by "
            f"{1e3 * spectra.mesh_error:.2g} meV, which is more than the broadening, so narrower "
            f"peaks of the local spectra may be false. Give broadening={width:.2g} "
            f"(--broadening {1e3 * width:.2g}), or a finer mesh."
        )


def _interpolated(values: Floats, k: Floats) -> Floats:
    """Return a mesh's values (side, side, places) at the fractions k, linear in its triangles."""
    side = len(values)
    origins, within = np.divmod(k * side, 1)

    def at(steps: Floats | int) -> Floats:
        first, second = ((origins + steps).astype(int) % side).T
        found: Floats = values[first, second]
        return found

    # The triangle runs from the origin along the axis on which k has gone further, and then across.
    along = np.eye(2)[within.argmax(axis=1)]
    larger = within.max(axis=1, keepdims=True)
    smaller = within.min(axis=1, keepdims=True)
    interpolated: Floats = (1 - larger) * at(0) + (larger - smaller) * at(along) + smaller * at(1)
    return interpolated


def _weighted_states(band: LinearBand, weights: Floats, edges: Floats) -> Floats:
    """Return a band's states in each bin times their weights (V, places), as [place, bin]."""
    energies = band.energies[band.triangles]
    vertices = np.take_along_axis(band.triangles, energies.argsort(axis=1), axis=1)
    corners = zone.sorted_corners(energies)
    totals = np.zeros((weights.shape[1], len(edges) - 1))
    for rows, bins, states in states_in_bins(band, edges):
        low, middle, high = corners[:, rows]
        level = (np.maximum(edges[bins], low) + np.minimum(edges[bins + 1], high)) / 2
        # The contour at that level joins the side from low to high with one of the other two. A
        # linear weight's mean along it is the mean at its two ends.
        on_long_side = (level - low) / (high - low)
        on_lower_side = ((level - low) / (middle - low)).clip(0, 1)
        on_upper_side = ((level - middle) / (high - middle)).clip(0, 1)
        of_low = 2 - on_long_side - on_lower_side
        of_middle = on_lower_side - on_upper_side
        of_high = on_long_side + on_upper_side
        shares = np.column_stack([of_low, of_middle, of_high]) / 2
        corner_vertices = vertices[rows]
        for total, at_place in zip(totals, weights.T, strict=True):
            means = (shares * at_place[corner_vertices]).sum(axis=1)
            total += np.bincount(bins, states * means, len(total))
    return totals
