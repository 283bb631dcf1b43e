"""A scanner's distortion, and how a scan is corrected for it.

A point that the scan shows at the row r truly lies at r D, so that a wave vector g is truly
g inverse(D). D is symmetric, since turning a scan changes no twist and no strain. People state it
as three factors: the measured over the true length along x and y, sx and sy, and the skew γ, by
which the scan's axes are truly more than 90° apart. Then

    D² = [[1 / sx², -sin γ / (sx sy)], [-sin γ / (sx sy), 1 / sy²]].
"""

from __future__ import annotations

import math
from typing import Any, NamedTuple

import numpy as np
import scipy.ndimage

from .. import checks
from ..errors import InputError, warn_accuracy
from ..models.records import Record, plain
from ..numerics.arrays import Floats, Vector
from .digits import with_error
from .picture import LeftOut, Picture

#: Scanners are seldom distorted by more than this fraction, even with drift.
USUAL_DISTORTION = 0.15
#: Factors beyond these limits are a slip, such as percentages, and no scanner's.
_MAX_FACTOR = 2
_MAX_SKEW_DEG = 30
#: A spline of this order keeps the amplitude of a wave of four pixels to better than 1 %.
_SPLINE_ORDER = 5


class Calibration(NamedTuple):
    """A scanner's distortion. It can be given as the ``calibration`` of further measurements.

    Attributes:
        matrix: The symmetric D of shape (2, 2). A point that the scan shows at the row r truly
            lies at ``r @ D``.
        errors: Independent errors of D, each of one standard deviation, of shape (errors, 2, 2).
        source: Where the distortion was found, in words.
    """

    matrix: Floats
    errors: Floats
    source: str

    @property
    def factors(self) -> tuple[float, float, float]:
        """The measured over the true length along x and along y, and the skew in degrees."""
        along_x, along_y, skew_deg = _factors(self.matrix).tolist()
        return along_x, along_y, skew_deg

    @property
    def uncertainty(self) -> tuple[float, float, float]:
        """The standard errors of the three ``factors``, which are 0 if those were given."""
        changes = [_factors(self.matrix + error) - self.factors for error in self.errors]
        along_x, along_y, skew_deg = np.linalg.norm(np.reshape(changes, (-1, 3)), axis=0).tolist()
        return along_x, along_y, skew_deg


def _factors(matrix: Floats) -> Floats:
    """Return the measured over the true length along x and y, and the skew in degrees, for D."""
    true_x, true_y = np.linalg.norm(matrix, axis=1)
    skew = math.asin(-(matrix[0] @ matrix[1]) / (true_x * true_y))
    return np.array([1 / true_x, 1 / true_y, math.degrees(skew)])


def symmetric_root(square: Floats) -> Floats:
    """Return the positive, symmetric square root of a 2×2 matrix that is positive and symmetric."""
    shifted = square + math.sqrt(np.linalg.det(square)) * np.eye(2)
    return shifted / math.sqrt(np.trace(square) + 2 * math.sqrt(np.linalg.det(square)))


def anisotropy(matrix: Floats) -> float:
    """Return the difference of a matrix's two principal values, over their mean."""
    large, small = np.linalg.svd(matrix, compute_uv=False)
    return float(2 * (large - small) / (large + small))


def from_factors(factors: Any) -> Calibration:
    """Return the calibration for a user's three factors, or raise InputError."""
    remedy = (
        "Give the measured over the true length along x and y, and the skew in degrees "
        "(--calibration 1.03,0.98,2)."
    )
    numbers = checks.real_array(factors, "calibration")
    if numbers.shape != (3,):
        raise InputError(f"calibration is no file, not 'self', and not three numbers. {remedy}")
    along_x, along_y, skew_deg = numbers.tolist()
    is_scaled_well = all(1 / _MAX_FACTOR <= factor <= _MAX_FACTOR for factor in (along_x, along_y))
    if not is_scaled_well or abs(skew_deg) > _MAX_SKEW_DEG:
        raise InputError(
            f"calibration = {along_x:g}, {along_y:g}, {skew_deg:g} is past the limits of a factor "
            f"of {_MAX_FACTOR} and a skew of {_MAX_SKEW_DEG}°. {remedy}"
        )
    overlap = -math.sin(math.radians(skew_deg)) / (along_x * along_y)
    square = np.array([[along_x**-2, overlap], [overlap, along_y**-2]])
    return Calibration(symmetric_root(square), np.zeros((0, 2, 2)), "the factors that were given")


def distortion_words(calibration: Calibration) -> str:
    """Return a calibration's factors in words, with any errors that they have."""
    errors = [error or None for error in calibration.uncertainty]
    factors = np.round(calibration.factors, 12).tolist()  # a skew of 0 has a round-off
    along_x, along_y, skew = map(with_error, factors, errors, ("", "", "°"))
    return f"lengths were measured × {along_x} along x and × {along_y} along y, skewed by {skew}"


def calibration_record(calibration: Calibration) -> Record:
    """Return a calibration as plain data."""
    record = {
        "source": calibration.source,
        "factors": calibration.factors,
        "uncertainty": calibration.uncertainty,
        "matrix": calibration.matrix,
    }
    return dict(plain(record))


def scanner_note(calibration: Calibration | None, explaining: float) -> str:
    """Return the note on a calibration, or on the distortion that would explain the strain."""
    if calibration is None:
        return f"not calibrated: axes distorted by {explaining:.1%} would explain all of the strain"
    return f"calibrated by {calibration.source}: {distortion_words(calibration)}"


def warn_if_scanner_may_explain(name: str, strain: float, explaining: float) -> None:
    """Warn if a scanning probe could well have the distortion that would explain a strain."""
    if explaining < USUAL_DISTORTION:
        warn_accuracy(
            f"The strain of {strain:.3%} in {name} may be the scanner's: axes distorted by "
            f"{explaining:.1%} would explain all of it, and scanning probes often have that much. "
            "Give an atomic scan, 'self' or the scanner's factors as calibration (--calibration)."
        )


def straightened(picture: Picture, matrix: Floats) -> Picture:
    """Return a picture in the true axes, for the distortion D, with what was left out of it."""
    corrected = _resampled(picture, matrix, _SPLINE_ORDER)
    if picture.left_out is None:
        return corrected
    whole = picture.left_out.whole
    parts = {}
    for reason, mask in picture.left_out.parts.items():
        marked = _resampled(whole._replace(values=mask.astype(float)), matrix, 0).values == 1
        if marked.any():
            parts[reason] = marked
    left_out = LeftOut(_resampled(whole, matrix, 0), parts, picture.left_out.box)
    return corrected._replace(left_out=left_out)


def _resampled(picture: Picture, matrix: Floats, order: int) -> Picture:
    """Return a picture on a rectangular grid in the true axes, by a spline of this order.

    The pixels are stretched as the axes are, so only a skew needs the spline. The grid grows to
    hold the skewed frame, and is NaN outside it.
    """
    pixel = picture.pixel * np.diag(matrix)
    if not matrix[0, 1]:
        return Picture(picture.values, pixel, picture.start @ matrix)
    old_counts = np.array(picture.values.shape[::-1])
    margins = np.rint(abs(matrix[0, 1]) * picture.size[::-1] / pixel / 2).astype(int)
    counts = old_counts + 2 * margins
    start = picture.centre @ matrix - (counts - 1) / 2 * pixel

    # A new pixel's (column, row) times ``steps``, plus ``first``, is its place among the old ones.
    inverse = np.linalg.inv(matrix)
    steps = pixel[:, None] * inverse / picture.pixel
    first = (start @ inverse - picture.start) / picture.pixel

    def sampled(values: Vector, spline_order: Any, mode: Any) -> Vector:
        new_values: Vector = scipy.ndimage.affine_transform(
            values,
            steps.T[::-1, ::-1],
            first[::-1],
            tuple(counts[::-1]),
            order=spline_order,
            mode=mode,
        )
        return new_values

    known = np.isfinite(picture.values)
    filled = picture.values.astype(float)
    if not known.all():  # the nearest known pixel fills a gap, so that the spline sees no step
        nearest: Any = scipy.ndimage.distance_transform_edt(
            ~known, return_distances=False, return_indices=True
        )
        filled = filled[tuple(nearest)]
    is_covered = sampled(known.astype(np.uint8), 0, "grid-constant") == 1
    return Picture(np.where(is_covered, sampled(filled, order, "mirror"), np.nan), pixel, start)
