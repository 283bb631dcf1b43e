"""Fit a measured stacking U by a smooth U0 and waves that follow it.

    U = U0 + Σ_G W_G sin(G·U0) + C_G cos(G·U0),    over three shells.

U is the shift between the layers, G runs over the atomic lattice's reciprocal vectors, and the
vectors W_G and C_G are the waves' amplitudes. The lattice constant is a. A folded map holds U only
up to its sign and a lattice vector.

U0 is a spline with knots two periods apart, so it takes up the sample's uneven twist.
"""

from __future__ import annotations

import math
from typing import Any, NamedTuple

import numpy as np
import scipy.linalg
import scipy.ndimage
import scipy.sparse
from scipy.interpolate import BSpline

from ..errors import InputError
from ..geometry import lattice
from ..numerics.arrays import Floats, Vector
from .peak_fit import PEAKS, period_of
from .picture import Picture
from .windowed import Windowed

#: The spline has at most this many spans a side, which bounds the size of the dense equations.
_MAX_SPANS = 24
#: The waves' phases follow U0, so the linear fit is repeated this often.
_ROUNDS = 8
#: A fit to less than this fraction of the pixels says nothing of the map.
_MIN_KEPT = 0.25
#: The three wave vectors of a folded map must sum to zero, within this fraction of the shortest.
_MAX_GAP = 0.2
#: A ridge of this relative size keeps the spline to the plane where there are no pixels.
_RIDGE = 1e-7


class FieldFit(NamedTuple):
    """A map's smooth part and its waves. Arrays over the pixels have rows and columns first."""

    #: U, on the copies that were chosen if it was folded; and U minus the waves.
    stacking: Floats
    level: Floats
    kept: Vector
    #: ∂U0_i/∂x_j at each pixel, as [..., j, i].
    slopes: Floats
    #: W and C of the nine modes, as [W or C, mode, component], and the covariance of each G·W.
    amplitudes: Floats
    errors: Floats


def plane(points: Floats, values: Floats) -> Floats:
    """Return the plane that fits values best, as the rows ∂/∂x, ∂/∂y and the value at 0."""
    return np.linalg.lstsq(np.column_stack([points, np.ones(len(points))]), values)[0]


def block_sums(values: Floats, points: Floats, period: float) -> Floats:
    """Return the sums of values over squares of one period, as [column of values, square].

    Noise is correlated within a period, so each such square counts as one independent sample.
    """
    blocks = np.unique(np.floor(points / period) @ [1, 1e6], return_inverse=True)[1]
    return np.array([np.bincount(blocks, column) for column in values.T])


def _agrees(misses: Floats, constant: float) -> Vector:
    """Return the pixels within a/2 of the fit, in a patch whose median is within a/4 of it."""
    sizes = np.nan_to_num(np.linalg.norm(misses, axis=-1), nan=constant)
    patches = scipy.ndimage.median_filter(np.nan_to_num(misses), (5, 5, 1))
    return (sizes < constant / 2) & (np.linalg.norm(patches, axis=-1) < constant / 4)


def unwrapped_start(stacking: Floats, picture: Picture, constant: float) -> Floats:
    """Return the plane that most pixels lie near, though others are off by lattice vectors."""
    points = picture.places()
    known = np.isfinite(stacking).all(axis=-1)
    kept = known
    for _ in range(30):
        fit = plane(points[kept], stacking[kept])
        misses = np.linalg.norm(stacking - points @ fit[:2] - fit[2], axis=-1)
        # Each round drops the worst tenth, but neither half of the map nor any pixel within a/2.
        limit = max(constant / 2, np.quantile(misses[kept], 0.9), np.nanmedian(misses))
        kept = known & (misses <= limit)
    return points @ fit[:2] + fit[2]


def folded_start(stacking: Floats, picture: Picture, constant: float) -> Floats:
    """Return the plane that a folded map follows, or raise InputError if it shows no moiré.

    Each cos(G·U) of the first shell is an image with one main peak, whichever copy of ±U a pixel
    holds. The peak's wave vector and phase give G·U up to its sign.
    """
    reciprocal = lattice.reciprocal_vectors(constant)
    nyquist = np.array(picture.values.shape[::-1]) / 2
    waves = []  # rows of kx, ky and the phase
    for vector in PEAKS[:3] @ reciprocal:
        windowed = Windowed(picture._replace(values=np.cos(stacking @ vector)))
        summit = windowed.power(windowed.data).summit(np.zeros(2), nyquist)
        k, amplitude = windowed.climb(windowed.data, summit, 0)
        waves.append([*k, np.angle(amplitude)])

    # The three G sum to zero, so the right signs are those that make the three wave vectors sum to
    # zero.
    signs = [np.array([[1], [a], [b]]) for a in (1, -1) for b in (1, -1)]
    choices = [sign * np.array(waves) for sign in signs]
    closed = min(choices, key=lambda rows: np.hypot(*rows.sum(axis=0)[:2]))
    gap = closed.sum(axis=0)
    if np.hypot(*gap[:2]) > _MAX_GAP * np.hypot(*closed[:, :2].T).min():
        raise InputError(
            "The folded map shows no moiré: the waves of cos(G·U) do not close. Check its unit, "
            "the lattice constant, and which component lies along zigzag."
        )
    closed -= np.append(gap[:2], math.remainder(gap[2], 2 * math.pi)) / 3
    phases = picture.places() @ closed[:2, :2].T + closed[:2, 2]
    return phases @ np.linalg.inv(reciprocal).T


def _nearest_copy(stacking: Floats, expected: Floats, constant: float) -> Floats:
    """Return at each pixel the copy of ±U, plus any lattice vector, nearest to what is expected."""
    atomic = lattice.lattice_vectors(constant)
    best = np.full_like(expected, np.inf)
    for sign in (1, -1):
        cells = np.floor((expected - sign * stacking) @ np.linalg.inv(atomic))
        for corner in np.ndindex(2, 2):
            miss = sign * stacking + (cells + corner) @ atomic - expected
            is_nearer = (miss**2).sum(-1, keepdims=True) < (best**2).sum(-1, keepdims=True)
            best = np.where(is_nearer, miss, best)
    return np.where(np.isfinite(best), expected + best, np.nan)


def fit_field(
    stacking: Floats, picture: Picture, start: Floats, slope: Floats, constant: float, folded: bool
) -> FieldFit:
    """Return the fit of a map, from the plane ``start`` with its slope.

    Each round chooses the pixels that agree with the previous round's fit, and moves the waves'
    phases with U0.
    """
    reciprocal = lattice.reciprocal_vectors(constant)
    modes = PEAKS @ reciprocal
    period = period_of(reciprocal @ slope.T)
    x, y = picture.axes()
    across, across_slopes = _splines(x, 2 * period)
    up, up_slopes = _splines(y, 2 * period)
    splines: Any = scipy.sparse.kron(
        scipy.sparse.csr_array(up), scipy.sparse.csr_array(across), "csr"
    )
    given = stacking
    smooth = start
    expected = start
    for _ in range(_ROUNDS):
        stacking = _nearest_copy(given, expected, constant) if folded else given
        kept = _agrees(stacking - expected, constant)
        if kept.sum() < _MIN_KEPT * np.isfinite(given).all(axis=-1).sum():
            raise InputError(
                "Under a quarter of the map lies near one smooth moiré. Check its unit, and give "
                "folded=True (--folded) if its values lie within one unit cell."
            )
        phases = smooth.reshape(-1, 2) @ modes.T
        waves = 2 * np.hstack([np.sin(phases), np.cos(phases)])  # each mode stands for ±G
        kept_waves = waves[kept.ravel()]
        knots, amplitudes = _solve(splines[kept.ravel()], kept_waves, (stacking - start)[kept])
        smooth = start + (splines @ knots).reshape(start.shape)
        expected = smooth + (waves @ amplitudes).reshape(start.shape)

    # Each pixel's residual contributes to each G·W. The scatter of these contributions gives the
    # errors.
    misses = (stacking - expected)[kept] @ modes.T
    sines = kept_waves[:, : len(modes)]
    pulls = block_sums(sines * misses / (sines**2).sum(axis=0), picture.places()[kept], period)
    knots = knots.reshape(up.shape[1], across.shape[1], 2)
    along_x = np.einsum("yb,bac,xa->yxc", up, knots, across_slopes, optimize=True)
    along_y = np.einsum("yb,bac,xa->yxc", up_slopes, knots, across, optimize=True)
    slopes = np.stack([along_x, along_y], axis=2)
    slopes += slope
    return FieldFit(
        stacking=stacking,
        level=stacking - (expected - smooth),
        kept=kept,
        slopes=slopes,
        amplitudes=amplitudes.reshape(2, len(modes), 2),
        errors=pulls @ pulls.T,
    )


def _solve(splines: Any, waves: Floats, values: Floats) -> tuple[Floats, Floats]:
    """Return the factors on the sparse splines, and on the waves, that fit the values best."""
    gram = (splines.T @ splines).toarray()
    cross = splines.T @ waves
    normal = np.block([[gram, cross], [cross.T, waves.T @ waves]])
    normal += _RIDGE * gram.max() * np.eye(len(normal))
    right_side = np.vstack([splines.T @ values, waves.T @ values])
    solution = scipy.linalg.solve(normal, right_side, assume_a="pos")
    return solution[: len(gram)], solution[len(gram) :]


def _splines(axis: Floats, spacing: float) -> tuple[Floats, Floats]:
    """Return cubic B-splines, or linear ones on a short axis, and their slopes.

    Both are indexed [pixel, spline].
    """
    spans = min(round(np.ptp(axis) / spacing), _MAX_SPANS)
    degree = 3 if spans > 1 else 1
    knots = np.pad(np.linspace(axis[0], axis[-1], max(spans, 1) + 1), degree, "edge")
    basis = BSpline(knots, np.eye(len(knots) - degree - 1), degree)
    return basis(axis), basis(axis, 1)
