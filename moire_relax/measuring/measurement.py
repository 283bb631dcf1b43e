"""What a measurement of any kind returns."""

from __future__ import annotations

import math
from abc import ABC, abstractmethod
from collections.abc import Iterable, Sequence
from typing import Any, NamedTuple

import attrs
import numpy as np

from ..geometry import MoireGeometry, lattice
from ..io.csv_table import titled, write_csv
from ..io.writing import FilePath
from ..models.base import RelaxationModel
from ..models.graphene import CarrKaxiras
from ..models.records import Record, plain, problem_record
from ..numerics.arrays import Floats, Vector
from .reading import Reading, Values

GRAPHENE = CarrKaxiras()
_DRAWS = 400
_UNKNOWN = Values(math.nan, math.nan, math.nan, (math.nan,) * 3)


class LocalMaps(NamedTuple):
    """Twist and strain from place to place. They are NaN where nothing can be said."""

    #: In the picture's axes and in Å, of shape (..., 2).
    points: Floats
    twist_deg: Floats
    #: ε1, read as the mean lattice's is. Noise can only raise its size, so its mean is biased.
    strain: Floats
    #: In words: what each value is taken over.
    window: str


@attrs.frozen(eq=False, repr=False, kw_only=True, slots=False)
class Measurement(ABC):
    """A moiré's mean lattice, and the geometry that it stands for.

    The errors leave out that of the scale: 1 % there is 1 % of the twist.
    """

    #: Ready for ``relax``, in the crystal's axes.
    geometry: MoireGeometry
    #: Rows L1 and L2 in the picture's axes, in Å.
    lattice_vectors: Floats
    #: One AA site in the picture's axes.
    origin: Floats
    #: What was assumed of the input, or left out of it.
    notes: tuple[str, ...]
    _reading: Reading
    #: Of L1 and L2, laid flat; and their values on opposite halves of the picture.
    _covariance: Floats
    _halves: Sequence[Sequence[Floats]]

    def __repr__(self) -> str:
        error = self.uncertainty
        return (
            f"<{type(self).__name__}: a twist of {self.twist_deg:.4f}° ± {error.twist_deg:.2g}°, "
            f"and a strain of {self.strain:.3%} ± {100 * error.strain:.2g}%>"
        )

    @property
    def model(self) -> RelaxationModel:
        """The one whose lattice constant and mismatch were used."""
        return self._reading.model

    @property
    def twist_deg(self) -> float:
        """That of the geometry."""
        return self.geometry.twist_deg

    @property
    def strain(self) -> float:
        """ε1 of the geometry."""
        return self.geometry.strain.eps1

    @property
    def lengths(self) -> tuple[float, float, float]:
        """Of L1, L2 and L1 - L2, in Å."""
        return lattice.triangle(self.lattice_vectors)

    @property
    def angle_deg(self) -> float:
        """Anticlockwise from the picture's x to the x of ``geometry``."""
        change = self.lattice_vectors.T @ np.linalg.inv(self.geometry.lattice_vectors.T)
        return math.degrees(lattice.turn_of(change))

    @property
    def noise(self) -> Values:
        """Its standard errors in ``twist_deg``, ``strain``, ``phi_deg`` and ``lengths``."""
        if not np.isfinite(self._covariance).all():
            return _UNKNOWN
        sizes, axes = np.linalg.eigh(self._covariance)
        steps = np.random.default_rng(0).standard_normal((_DRAWS, 4)) * np.sqrt(abs(sizes)) @ axes.T
        drawn = self.lattice_vectors + steps.reshape(-1, 2, 2)
        apart = self._reading.differences(drawn, self.lattice_vectors, self.geometry)
        return _plain(np.sqrt((x**2).mean(axis=0)) for x in apart)

    @property
    def spread(self) -> Values:
        """The most that they differ between opposite halves. NaN if a half has too few periods."""
        if not self._halves:
            return _UNKNOWN
        first, second = np.swapaxes(self._halves, 0, 1)
        return _plain(
            x.max(axis=0) for x in self._reading.differences(first, second, self.geometry)
        )

    @property
    def uncertainty(self) -> Values:
        """The errors to quote: the noise and half the spread, in quadrature."""
        pairs = zip(self.noise, self.spread, strict=True)
        return _plain(np.hypot(noise, np.nan_to_num(spread) / 2) for noise, spread in pairs)

    @abstractmethod
    def local_maps(self) -> LocalMaps:
        """Twist and strain from place to place."""

    def record(self, maps: LocalMaps | None = None) -> Record:
        """The numbers as plain data, as ``measure --json`` has them, with None for NaN.

        ``maps`` gives the local means and scatters, and is ``local_maps()`` by default.
        """
        maps = maps or self.local_maps()
        known = np.isfinite(maps.twist_deg)
        means: dict[str, Any] = {"window": maps.window, "count": known.sum()}
        for name in ("twist_deg", "strain"):
            values = getattr(maps, name)[known] if known.any() else np.full(1, np.nan)
            means[name] = {"mean": values.mean(), "scatter": values.std()}
        keys = ("twist_deg", "strain", "lengths", "lattice_vectors", "origin", "angle_deg", "notes")
        record = problem_record(self.model, self.geometry) | {k: getattr(self, k) for k in keys}
        record |= {key: getattr(self, key)._asdict() for key in ("uncertainty", "noise", "spread")}
        return dict(plain(record | {"local_maps": means}))

    def to_crystal(self, points: Floats) -> Floats:
        """Points of the picture in the axes of ``geometry``, from an AA site."""
        return (points - self.origin) @ lattice.rotation(math.radians(self.angle_deg))

    def to_picture(self, points: Floats) -> Floats:
        """The inverse of ``to_crystal``."""
        return self.origin + points @ lattice.rotation(-math.radians(self.angle_deg))

    def _local(self, points: Floats, vectors: Floats, valid: Vector, window: str) -> LocalMaps:
        """From a lattice at each point."""
        safe = np.where(valid[..., None, None], vectors, self.lattice_vectors)
        twist, strain, *_ = self._reading.values(safe, self.geometry)
        return LocalMaps(
            points, np.where(valid, twist, np.nan), np.where(valid, strain, np.nan), window
        )


def _plain(errors: Iterable[Floats]) -> Values:
    twist, strain, phi, lengths = errors
    return Values(float(twist), float(strain), float(phi), tuple(lengths.tolist()))


def write_local_maps(maps: LocalMaps, path: FilePath) -> None:
    """One row for each point, as CSV."""
    x, y = maps.points.reshape(-1, 2).T
    columns = {titled("x", "angstrom"): x, titled("y", "angstrom"): y}
    columns[titled("twist_deg", "degree")] = maps.twist_deg.ravel()
    write_csv(columns | {titled("strain", "1"): maps.strain.ravel()}, path)


def covariance_of_sides(g: Floats, covariance: Floats) -> Floats:
    """That of L1 and L2, laid flat, from that of g1 and g2."""
    inverse = np.linalg.inv(g)
    changes = -2 * math.pi * (inverse @ np.eye(4).reshape(4, 2, 2) @ inverse).mT.reshape(4, 4)
    return changes.T @ covariance @ changes
