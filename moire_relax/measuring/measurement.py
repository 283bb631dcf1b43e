"""What a measurement of any kind returns: a mean lattice, its errors, and its local maps.

Each value has the uncertainty sqrt(noise² + (spread / 2)² + calibration²). The noise comes from the
covariance of the fit, the spread from the difference between opposite halves of the picture, and
the last term from the errors of any calibration.
"""

from __future__ import annotations

import math
from abc import ABC, abstractmethod
from collections.abc import Iterable, Sequence
from typing import Any, NamedTuple, TypeVar

import attrs
import numpy as np

from ..geometry import MoireGeometry, lattice
from ..io.csv_table import titled, write_csv
from ..io.writing import FilePath
from ..models.base import RelaxationModel
from ..models.graphene import CarrKaxiras
from ..models.records import Record, plain, problem_record
from ..numerics.arrays import Floats, Vector
from .calibration import Calibration, anisotropy, calibration_record, scanner_note
from .reading import Reading, Values

GRAPHENE = CarrKaxiras()
#: The noise is the scatter of this many random lattices, which gives it to about 4 %.
_DRAWS = 400
_UNKNOWN = Values(math.nan, math.nan, math.nan, (math.nan,) * 3)
_EXACT = Values(0.0, 0.0, 0.0, (0.0,) * 3)


class LocalMaps(NamedTuple):
    """Twist and strain from place to place, with NaN where nothing can be said.

    Attributes:
        points: The positions in the picture's axes and in Å, of shape (..., 2).
        twist_deg: The twist at each point in degrees, of shape (...).
        strain: ε1 at each point as a fraction, read as the mean lattice's is. Noise can only raise
            its size, so its mean is biased.
        window: What each value is taken over, in words.
    """

    points: Floats
    twist_deg: Floats
    strain: Floats
    window: str


@attrs.frozen(eq=False, repr=False, kw_only=True, slots=False)
class Measurement(ABC):
    """A moiré's mean lattice, and the geometry that it stands for.

    Without a calibration, the errors are statistical: 1 % in the scale is 1 % in the twist, and a
    distortion of the axes is read as strain. With one, every length and position is corrected, and
    "the picture's axes" are the corrected ones.

    Attributes:
        geometry: The twist and the strain in the crystal's axes, ready for ``relax``.
        lattice_vectors: The rows L1 and L2 in the picture's axes, in Å.
        origin: One AA site in the picture's axes, as (x, y) in Å.
        notes: What was assumed of the input, or left out of it.
        calibration: The scanner's distortion that was undone, or None.
    """

    geometry: MoireGeometry
    lattice_vectors: Floats
    origin: Floats
    notes: tuple[str, ...]
    _reading: Reading
    #: The covariance of the four components of L1 and L2, in Å².
    _covariance: Floats
    #: For each way to halve the picture, L1 and L2 of its two halves.
    _halves: Sequence[Sequence[Floats]]
    calibration: Calibration | None = None
    #: The record of an image's pixels as they were scanned, if a calibration has resampled them.
    _scanned_pixels: Record | None = None

    def __repr__(self) -> str:
        error = self.uncertainty
        return (
            f"<{type(self).__name__}: a twist of {self.twist_deg:.4f}° ± {error.twist_deg:.2g}°, "
            f"and a strain of {self.strain:.3%} ± {100 * error.strain:.2g}%>"
        )

    @property
    def model(self) -> RelaxationModel:
        """The model whose lattice constant and mismatch were used."""
        return self._reading.model

    @property
    def twist_deg(self) -> float:
        """The measured twist, in degrees."""
        return self.geometry.twist_deg

    @property
    def strain(self) -> float:
        """The measured principal strain ε1, as a fraction."""
        return self.geometry.strain.eps1

    @property
    def lengths(self) -> tuple[float, float, float]:
        """The lengths of the moiré's sides L1, L2 and L1 - L2, in Å."""
        return lattice.triangle(self.lattice_vectors)

    @property
    def angle_deg(self) -> float:
        """The angle in degrees, anticlockwise from the picture's x to the x of ``geometry``."""
        change = self.lattice_vectors.T @ np.linalg.inv(self.geometry.lattice_vectors.T)
        return math.degrees(lattice.turn_of(change))

    @property
    def noise(self) -> Values:
        """The fit's standard errors in the twist, the strain, its direction and the lengths."""
        if not np.isfinite(self._covariance).all():
            return _UNKNOWN
        variances, axes = np.linalg.eigh(self._covariance)
        normal = np.random.default_rng(0).standard_normal((_DRAWS, 4))
        steps = normal * np.sqrt(abs(variances)) @ axes.T
        return self._scatter(self.lattice_vectors + steps.reshape(-1, 2, 2))

    def _scatter(self, drawn: Floats) -> Values:
        """Return how far the values of lattices of shape (draws, 2, 2) lie from these, as RMS."""
        differences = self._reading.differences(drawn, self.lattice_vectors, self.geometry)
        return _as_floats(np.sqrt((each**2).mean(axis=0)) for each in differences)

    @property
    def spread(self) -> Values:
        """The most that the twist, strain, direction and lengths differ between opposite halves.

        They are NaN if a half has too few periods.
        """
        if not self._halves:
            return _UNKNOWN
        first, second = np.swapaxes(self._halves, 0, 1)
        differences = self._reading.differences(first, second, self.geometry)
        return _as_floats(each.max(axis=0) for each in differences)

    @property
    def calibration_error(self) -> Values:
        """The calibration's standard errors in the twist, strain, direction and lengths, or 0."""
        if self.calibration is None or not len(self.calibration.errors):
            return _EXACT
        as_scanned = self.lattice_vectors @ np.linalg.inv(self.calibration.matrix)
        errors = self.calibration.errors
        normal = np.random.default_rng(0).standard_normal((_DRAWS, len(errors)))
        return self._scatter(self.lattice_vectors + as_scanned @ np.tensordot(normal, errors, 1))

    @property
    def uncertainty(self) -> Values:
        """The errors to quote: the noise, half the spread and the calibration's, in quadrature."""
        parts = zip(self.noise, self.spread, self.calibration_error, strict=True)
        return _as_floats(
            np.hypot(np.hypot(noise, np.nan_to_num(spread) / 2), calibration)
            for noise, spread, calibration in parts
        )

    @property
    def explaining_distortion(self) -> float:
        """The distortion of the picture's axes that would explain all of the strain.

        It is the difference of that distortion's principal values, as a fraction. For like layers
        that is (1 + ν) ε / θ, with θ in radians.
        """
        return anisotropy(self.geometry.matrix)

    @abstractmethod
    def local_maps(self) -> LocalMaps:
        """Return the twist and the strain from place to place."""

    def record(self, maps: LocalMaps | None = None) -> Record:
        """Return the measurement's numbers as plain data.

        Args:
            maps: The local maps to take means and scatters of. None is ``local_maps()``.

        Returns:
            A dict as ``measure --json`` writes it, with None for NaN.
        """
        maps = maps or self.local_maps()
        known = np.isfinite(maps.twist_deg)
        local: dict[str, Any] = {"window": maps.window, "count": known.sum()}
        for name, everywhere in (("twist_deg", maps.twist_deg), ("strain", maps.strain)):
            values = everywhere[known] if known.any() else np.full(1, np.nan)
            local[name] = {"mean": values.mean(), "scatter": values.std()}
        record = problem_record(self.model, self.geometry) | {
            "twist_deg": self.twist_deg,
            "strain": self.strain,
            "lengths": self.lengths,
            "lattice_vectors": self.lattice_vectors,
            "origin": self.origin,
            "angle_deg": self.angle_deg,
            "notes": self.notes,
            "uncertainty": self.uncertainty._asdict(),
            "noise": self.noise._asdict(),
            "spread": self.spread._asdict(),
            "local_maps": local,
            "explaining_distortion": self.explaining_distortion,
            "calibration": None,
        }
        if self.calibration is not None:
            error = {"error_of_result": self.calibration_error._asdict()}
            record["calibration"] = calibration_record(self.calibration) | error
        return dict(plain(record))

    def from_scan(self, points: Floats) -> Floats:
        """Convert points that were read off the scan itself to the picture's corrected axes.

        Args:
            points: Positions as the instrument shows them, in Å and of shape (..., 2).

        Returns:
            Where they truly lie. Without a calibration, these are the same points.
        """
        return points if self.calibration is None else points @ self.calibration.matrix

    def to_crystal(self, points: Floats) -> Floats:
        """Convert points from the picture's axes to those of ``geometry``.

        Args:
            points: Positions in the picture, in Å and of shape (..., 2).

        Returns:
            The same positions in the crystal's axes, counted from the AA site ``origin``.
        """
        return (points - self.origin) @ lattice.rotation(math.radians(self.angle_deg))

    def to_picture(self, points: Floats) -> Floats:
        """Convert points from the axes of ``geometry`` to those of the picture.

        Args:
            points: Positions in the crystal's axes, counted from the AA site ``origin``, in Å and
                of shape (..., 2).

        Returns:
            The same positions in the picture.
        """
        return self.origin + points @ lattice.rotation(-math.radians(self.angle_deg))

    def _local(self, points: Floats, vectors: Floats, valid: Vector, window: str) -> LocalMaps:
        """Return the local maps for rows L1 and L2 at each point, with NaN where not valid."""
        safe = np.where(valid[..., None, None], vectors, self.lattice_vectors)
        values = self._reading.values(safe, self.geometry)
        twist_deg = np.where(valid, values.twist_deg, np.nan)
        strain = np.where(valid, values.strain, np.nan)
        return LocalMaps(points, twist_deg, strain, window)


# The pickles of earlier releases lack these two fields, and find them on the class.
Measurement.calibration = None
Measurement._scanned_pixels = None

_Kind = TypeVar("_Kind", bound=Measurement)


def with_scanner(measurement: _Kind, calibration: Calibration | None) -> _Kind:
    """Return a measurement with the calibration that its data had, and a note on its scanner."""
    note = scanner_note(calibration, measurement.explaining_distortion)
    return attrs.evolve(measurement, calibration=calibration, notes=(*measurement.notes, note))


def _as_floats(errors: Iterable[Floats]) -> Values:
    """Return the errors of the twist, strain, direction and lengths as Python's own floats."""
    twist, strain, phi, lengths = errors
    return Values(float(twist), float(strain), float(phi), tuple(lengths.tolist()))


def write_local_maps(maps: LocalMaps, path: FilePath) -> None:
    """Write local maps as CSV, with one row for each point."""
    x, y = maps.points.reshape(-1, 2).T
    columns = {
        titled("x", "angstrom"): x,
        titled("y", "angstrom"): y,
        titled("twist_deg", "degree"): maps.twist_deg.ravel(),
        titled("strain", "1"): maps.strain.ravel(),
    }
    write_csv(columns, path)


def covariance_of_sides(g: Floats, covariance: Floats) -> Floats:
    """Return the covariance of the four components of L1 and L2, from that of g1 and g2.

    The sides are L = 2π inverse(g)ᵀ, so dL = -2π (inverse(g) dg inverse(g))ᵀ.
    """
    inverse = np.linalg.inv(g)
    changes = -2 * math.pi * (inverse @ np.eye(4).reshape(4, 2, 2) @ inverse).mT.reshape(4, 4)
    return changes.T @ covariance @ changes
