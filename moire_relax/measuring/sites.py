"""Twist and strain from the positions of AA sites, triangle by triangle."""

from __future__ import annotations

import math
import re
from typing import Any

import attrs
import numpy as np
import scipy.spatial
from numpy.typing import ArrayLike

from .. import checks
from ..errors import InputError, UnsupportedProblemError
from ..geometry.strain import GRAPHENE_POISSON_RATIO
from ..io import units
from ..io.table import Table
from ..io.text import reading_text
from ..io.writing import FilePath
from ..models.base import RelaxationModel
from ..numerics.arrays import Floats, Integers, pack
from .measurement import GRAPHENE, LocalMaps, Measurement
from .reading import TRIANGLE, Reading, refuse_right_angle

MAX_SITES = 1_000_000
_LONGER, _THINNER = 1.35, 0.5  # than the triangles nearby, in the longest side and in area


@attrs.frozen(eq=False, repr=False, kw_only=True, slots=False)
class SitesMeasurement(Measurement):
    """What ``measure_sites`` returns."""

    #: The sites in Å.
    points: Floats
    #: The three rows of each triangle that was kept.
    triangles: Integers

    def local_maps(self) -> LocalMaps:
        """One value for each triangle, at its centre."""
        corners = self.points[self.triangles]
        vectors = corners[:, 1:] - corners[:, :1]
        mirrored = np.linalg.det(vectors) * np.linalg.det(self.lattice_vectors) < 0
        vectors = np.where(mirrored[:, None, None], vectors[:, ::-1], vectors)
        return self._local(
            corners.mean(axis=1), vectors, np.full(len(corners), True), "each triangle"
        )


def measure_sites(
    points: ArrayLike,
    *,
    model: RelaxationModel = GRAPHENE,
    poisson_ratio: float = GRAPHENE_POISSON_RATIO,
    strain_dominated: bool | None = None,
    compressed: bool | None = None,
) -> SitesMeasurement:
    """The mean lattice of AA sites, given as rows of x and y in Å, and each triangle's reading.

    Slivers at the edge, and triangles across a missing site, are left out. The other arguments are
    those of ``measure_image``.
    """
    reading, sites = Reading(model, poisson_ratio, strain_dominated, compressed), _checked(points)
    triangles, dropped = _triangles(sites)
    pairs = np.unique(np.sort(triangles[:, [[0, 1], [1, 2], [2, 0]]].reshape(-1, 2)), axis=0)
    edges = sites[pairs[:, 1]] - sites[pairs[:, 0]]
    rough = _directions(edges)
    refuse_right_angle(rough, "The sites make")
    # Each edge is ±L1, ±L2 or ±(L1 - L2).
    steps = np.concatenate([TRIANGLE, -TRIANGLE])
    kinds = steps[np.linalg.norm(edges[:, None] - steps @ rough, axis=-1).argmin(axis=1)]
    solution = np.linalg.pinv(kinds.astype(float))
    mean = solution @ edges
    vectors, geometry = reading.labelled(mean)
    change = np.rint(vectors @ np.linalg.inv(mean))
    # A site's error enters each of its edges, and within the picture these cancel.
    pulls = np.zeros((len(sites), 2))
    for end, sign in ((1, 1), (0, -1)):
        np.add.at(pulls, pairs[:, end], sign * (change @ solution).T)
    misses = edges - kinds @ mean
    jitter = (
        misses.T @ misses / (2 * (len(edges) - 3)) if len(edges) > 3 else np.full((2, 2), np.nan)
    )
    middles, halves = sites[pairs].mean(axis=1), []
    for place in middles.T:
        parts = [place < np.median(place), place > np.median(place)]
        if all(part.sum() > 5 and np.linalg.matrix_rank(kinds[part]) == 2 for part in parts):
            first, second = (change @ np.linalg.lstsq(kinds[x], edges[x])[0] for x in parts)
            halves.append((first, second))
    notes = f"{len(sites):,} sites make {len(triangles):,} triangles"
    return SitesMeasurement(
        geometry=geometry,
        lattice_vectors=vectors,
        origin=sites[np.linalg.norm(sites - sites.mean(axis=0), axis=1).argmin()],
        notes=(notes + f", without {dropped:,} slivers or gaps" * bool(dropped),),
        reading=reading,
        covariance=np.kron(pulls.T @ pulls, jitter),
        halves=halves,
        points=sites,
        triangles=triangles,
    )


def _checked(points: ArrayLike) -> Floats:
    sites = checks.real_array(points, "points").copy()
    if sites.ndim != 2 or sites.shape[1] != 2 or len(sites) < 3:
        raise InputError(
            f"points has shape {sites.shape}; give three or more rows of x and y, in Å."
        )
    if len(sites) > MAX_SITES:
        raise UnsupportedProblemError(
            f"{len(sites):,} sites are past the limit of {MAX_SITES:,}; give a part."
        )
    sizes = np.linalg.svd(sites - sites.mean(axis=0), compute_uv=False)
    if sizes[1] <= 1e-6 * sizes[0]:
        raise InputError("The sites lie on one line, and make no triangle; give two rows or more.")
    found: Any = scipy.spatial.KDTree(sites).query(sites, [2])
    distances, nearest = found
    if distances.min() < 0.2 * np.median(distances) or not distances.min():
        x, y = sites[nearest[distances.argmin(), 0]]
        raise InputError(
            f"Two sites lie at nearly one place, ({x:g}, {y:g}) Å; give each AA site once."
        )
    return sites


def _triangles(sites: Floats) -> tuple[Integers, int]:
    """Those of Delaunay's that are like their neighbours, and the number of the others."""
    every = scipy.spatial.Delaunay(sites - sites.mean(axis=0)).simplices.astype(np.int64)
    corners = sites[every]
    longest = np.linalg.norm(corners - np.roll(corners, 1, axis=1), axis=-1).max(axis=1)
    areas, centres = abs(np.linalg.det(corners[:, 1:] - corners[:, :1])), corners.mean(axis=1)
    sound = np.flatnonzero(areas > 0.2 * np.quantile(areas, 0.75))
    ranks: Any = list(range(1, min(len(sound), 13) + 1))
    near = sound[scipy.spatial.KDTree(centres[sound]).query(centres, ranks)[1]]
    kept = longest < _LONGER * np.quantile(longest[near], 0.4, axis=1)
    kept &= areas > _THINNER * np.median(areas[near], axis=1)
    if not kept.any():
        raise InputError("The sites make no triangular lattice; give every AA site of one region.")
    return every[kept], int((~kept).sum())


def _directions(edges: Floats) -> Floats:
    """A rough L1 and L2. Once the edges are stretched to be alike, they lie 60° apart."""
    stretch = np.linalg.cholesky(2 * edges.T @ edges / len(edges))
    turns = np.angle(pack(edges @ np.linalg.inv(stretch).T))
    order = np.exp(6j * turns).mean()
    if abs(order) < 0.5:
        square = abs(np.exp(8j * np.angle(pack(edges))).mean()) > 0.5
        raise InputError(
            f"The sites make {'a square lattice, and ' * bool(square)}no triangular lattice. Give "
            "the AA sites alone, of a region with one orientation."
        )
    angles = np.angle(order) / 6 + np.array([0, math.pi / 3])
    return np.column_stack([np.cos(angles), np.sin(angles)]) @ stretch.T


def read_sites(path: FilePath, unit: str | None) -> Floats:
    """In Å, from two columns, or from those titled x and y. A title may give the unit."""
    with reading_text(path, 100_000_000) as text:
        table = Table(text.content, str(path))
        # A line with a decimal number in it is a damaged row, and no header.
        header = next((x for x in table.headers if not re.search(r"\d[.,]\d", str(x.cells))), None)
        table.align(header)
        form = r"([xy])(?:[\W_]+(?:in )?([^\W\d_]+))?\W*"
        titles = [re.fullmatch(form, cell, re.I) for cell in (header.cells if header else [])]
        named = [(found[1].lower(), i, found[2]) for i, found in enumerate(titles) if found]
        if sorted(axis for axis, _, _ in named) != ["x", "y"]:
            if len(filled := table.filled()) != 2:
                raise InputError(
                    f"{path} has {len(filled)} columns; give two, or a header that names x and y."
                )
            named = [("", index, None) for index in filled]
        table.check_decimal_marks([index for _, index, _ in named])
        sizes = []
        for _, _, printed in sorted(named):
            sizes.append(units.length(unit or printed, "--unit"))
            if unit and printed and units.known_length(printed) not in (None, sizes[-1]):
                raise InputError(f"{path} is in {printed}, and --unit is {unit}; leave that out.")
        return np.column_stack([table.column(index) for _, index, _ in sorted(named)]) * sizes
