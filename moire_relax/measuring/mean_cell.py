"""An image's mean moiré cell, and what its shape says of the stacking at the sites.

The mean cell is the mean of f(site + r) over the sites that were found. It follows the sites, and
so stays sharp where the lattice bends. For each wave vector k of the first shell, let c1 and c2 be
its cosine amplitudes at k and 2k. A narrow wall or node on the site gives both one sign. They have
opposite signs if the site lies midway between two such walls, or in a broad domain.
"""

from __future__ import annotations

import math
from functools import cached_property

import numpy as np
import scipy.ndimage
import scipy.spatial

from ..geometry import lattice
from ..numerics.arrays import Floats
from .image_lattice import ImageMeasurement
from .windowed import Windowed

#: The most sites that are averaged. They lower the noise thirtyfold, and more would only cost time.
_MOST_SITES = 1000
#: A finer image is binned to this many pixels a period, which still resolves a narrow wall.
_PIXELS_PER_PERIOD = 64
#: The points along each side of the cell for its amplitudes. Only the 22nd harmonic is then
#: mistaken for the second.
_CELL_POINTS = 24
#: A second harmonic counts from this many standard errors, which noise all but never reaches.
_CLEAR_ERRORS = 4
#: It must also have this fraction of the first. A weaker one does not make a wall or a node, and
#: may come from the shape of the tip.
_CLEAR_SHARE = 0.1
#: Fewer sites than this give no useful standard error.
_LEAST_SITES = 3
#: In periods. A site this near to where a neighbour is expected is that neighbour.
_NEIGHBOUR_REACH = 0.3
_FIRST_SHELL = lattice.INNER_SHELLS[0]
#: Points that cover the cell around a site, in units of L1 and L2, and the three waves' phases.
_CELL_FRACTIONS = (
    np.mgrid[:_CELL_POINTS, :_CELL_POINTS].reshape(2, -1).T + 0.5
) / _CELL_POINTS - 0.5
_CELL_PHASES = 2 * math.pi * _CELL_FRACTIONS @ _FIRST_SHELL.T
#: The middles of the moiré triangle's sides, in units of L1 and L2.
_HALF_STEPS = np.array([[0.5, 0], [0, 0.5], [0.5, -0.5]])


class MeanCell:
    """The surroundings of an image's sites, in the picture's own axes."""

    def __init__(self, measurement: ImageMeasurement) -> None:
        self._vectors = measurement.lattice_vectors
        self._period = min(measurement.lengths)
        picture = measurement.picture.binned(self._period / _PIXELS_PER_PERIOD)
        levelled = Windowed(picture, even=True).data
        self._picture = picture._replace(
            values=np.where(np.isfinite(picture.values), levelled, np.nan)
        )
        #: The sites that were found, as rows in Å.
        self.sites = measurement.sites
        #: The sites that are averaged. An image too small to give any still has its origin.
        self.centres = self.sites[:: len(self.sites) // _MOST_SITES + 1]
        if not len(self.centres):
            self.centres = measurement.origin[None]

    def _at(self, points: Floats) -> Floats:
        """Return the levelled image at points (..., 2) in Å, with NaN where it has no pixel."""
        columns, rows = np.moveaxis((points - self._picture.start) / self._picture.pixel, -1, 0)
        values = self._picture.values
        return scipy.ndimage.map_coordinates(values, [rows, columns], float, order=1, cval=np.nan)

    def values(self, offsets: Floats) -> Floats:
        """Return the image's mean at offsets (..., 2) in Å from a site, or NaN without a pixel."""
        sums = np.zeros(offsets.shape[:-1])
        counts = np.zeros(offsets.shape[:-1])
        for centre in self.centres:
            patch = self._at(centre + offsets)
            sums += np.nan_to_num(patch)
            counts += np.isfinite(patch)
        return np.divide(sums, counts, out=np.full_like(sums, np.nan), where=counts > 0)

    @cached_property
    def _patches(self) -> Floats:
        """The image at ``_CELL_FRACTIONS``, with a row for each site whose cell is complete."""
        patches = self._at(self.centres[:, None] + _CELL_FRACTIONS @ self._vectors)
        return patches[np.isfinite(patches).all(axis=1)]

    @property
    def shows_triangles(self) -> bool:
        """Whether AB and BA have opposite contrast, so that the sites are corners and not spots."""
        amplitudes = (self._patches @ np.exp(1j * _CELL_PHASES)).sum(axis=0)
        return bool(abs(amplitudes.imag).sum() > abs(amplitudes.real).sum())

    @cached_property
    def _sharpness(self) -> Floats:
        """The sign of c1 c2 for each of the three waves, which is 0 where that is not clear."""
        patches = self._patches
        if len(patches) < _LEAST_SITES or self.shows_triangles:
            return np.zeros(3)
        first = (patches @ np.cos(_CELL_PHASES)).mean(axis=0)
        seconds = patches @ np.cos(2 * _CELL_PHASES)
        second = seconds.mean(axis=0)
        error = seconds.std(axis=0, ddof=1) / math.sqrt(len(patches))
        is_clear = abs(second) > np.maximum(_CLEAR_ERRORS * error, _CLEAR_SHARE * abs(first))
        return np.where(is_clear, np.sign(first * second), 0.0)

    @property
    def sites_are_broad(self) -> bool:
        """Whether the spots at the sites are broader than plain waves make, as domains are."""
        return bool((self._sharpness < 0).all())

    @property
    def sites_are_narrow(self) -> bool:
        """Whether the spots at the sites are narrower than plain waves make, as nodes are."""
        return bool((self._sharpness > 0).all())

    @property
    def step_to_node(self) -> Floats:
        """The step from a site to where three walls cross, in units of L1 and L2.

        It is zero unless some walls are bright and others dark. The strongest spot then lies on one
        wall, midway between the walls of the two other families.
        """
        for step in _HALF_STEPS:
            if np.array_equal(np.sign(np.cos(2 * math.pi * _FIRST_SHELL @ step)), self._sharpness):
                return np.array(step)
        return np.zeros(2)

    def nodes(self) -> Floats:
        """Return the sites as rows in Å, or their midpoints if that is where the walls cross."""
        if not self.step_to_node.any():
            return self.sites
        expected = self.sites + 2 * self.step_to_node @ self._vectors
        misses, neighbours = scipy.spatial.KDTree(self.sites).query(expected)
        has_neighbour = np.asarray(misses) < _NEIGHBOUR_REACH * self._period
        midpoints: Floats = (self.sites + self.sites[neighbours]) / 2
        return midpoints[has_neighbour]


def notes_on_sites(measurement: ImageMeasurement, stacking: str) -> tuple[str, ...]:
    """Return an image's notes, of which that on its sites names this stacking, or the crossings."""
    is_on_crossings = stacking == "AA" and MeanCell(measurement).step_to_node.any()
    notes = []
    for note in measurement.notes:
        if is_on_crossings and note.startswith("AA is taken"):
            notes.append("AA is taken to be where the bright and the dark walls cross")
        else:
            notes.append(note.replace("AA is taken", f"{stacking} is taken"))
    return tuple(notes)
