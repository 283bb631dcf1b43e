"""Fit a measured stacking U by a smooth U0 and waves that follow it:

    U = U0 + Σ_G W_G sin(G·U0) + C_G cos(G·U0),    over three shells.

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

_MOST_SPANS, _ROUNDS = 24, 8


class FieldFit(NamedTuple):
    """Arrays over the pixels have rows and columns first."""

    #: U, on the copies that were chosen if it was folded; and U less the waves.
    stacking: Floats
    level: Floats
    kept: Vector
    #: ∂U0_i/∂x_j at each pixel, as [..., j, i].
    slopes: Floats
    #: W and C of the nine modes, as [W or C, mode, component], and the covariance of each G·W.
    amplitudes: Floats
    errors: Floats


def plane(points: Floats, values: Floats) -> Floats:
    """Rows ∂/∂x, ∂/∂y and the value at 0."""
    return np.linalg.lstsq(np.column_stack([points, np.ones(len(points))]), values)[0]


def block_sums(values: Floats, points: Floats, period: float) -> Floats:
    """[column, block]. Noise is shared within a period, so each such block counts as one draw."""
    blocks = np.unique(np.floor(points / period) @ [1, 1e6], return_inverse=True)[1]
    return np.array([np.bincount(blocks, column) for column in values.T])


def _agrees(misses: Floats, constant: float) -> Vector:
    """Within a/2 of the fit, and in a patch whose median is within a/4."""
    sizes = np.nan_to_num(np.linalg.norm(misses, axis=-1), nan=constant)
    patches = scipy.ndimage.median_filter(np.nan_to_num(misses), (5, 5, 1))
    return (sizes < constant / 2) & (np.linalg.norm(patches, axis=-1) < constant / 4)


def unwrapped_start(stacking: Floats, picture: Picture, constant: float) -> Floats:
    """The plane that most pixels lie near, whatever whole lattice vectors the others are off by."""
    points, known = picture.places(), np.isfinite(stacking).all(axis=-1)
    kept = known
    for _ in range(30):
        fit = plane(points[kept], stacking[kept])
        sizes = np.linalg.norm(stacking - points @ fit[:2] - fit[2], axis=-1)
        kept = known & (
            sizes <= max(constant / 2, np.quantile(sizes[kept], 0.9), np.nanmedian(sizes))
        )
    return points @ fit[:2] + fit[2]


def folded_start(stacking: Floats, picture: Picture, constant: float) -> Floats:
    """Each cos(G_a·U) is an image with one main peak, whichever copy of ±U a pixel holds."""
    atomic, waves = lattice.reciprocal_vectors(constant), []
    for vector in PEAKS[:3] @ atomic:
        windowed = Windowed(picture._replace(values=np.cos(stacking @ vector)))
        power = windowed.power(windowed.data)
        nyquist = np.array(picture.values.shape[::-1]) / 2
        k, amplitude = windowed.climb(windowed.data, power.summit(np.zeros(2), nyquist), 0)
        waves.append([*k, np.angle(amplitude)])
    signs = [np.array([[1], [a], [b]]) for a in (1, -1) for b in (1, -1)]
    closed = min((sign * np.array(waves) for sign in signs), key=lambda x: np.hypot(*x.sum(0)[:2]))
    gap = closed.sum(axis=0)
    if np.hypot(*gap[:2]) > 0.2 * np.hypot(*closed[:, :2].T).min():
        raise InputError(
            "The folded map shows no moiré: the waves of cos(G·U) do not close. Check its unit, "
            "the lattice constant, and which component lies along zigzag."
        )
    closed -= np.append(gap[:2], math.remainder(gap[2], 2 * math.pi)) / 3
    return (picture.places() @ closed[:2, :2].T + closed[:2, 2]) @ np.linalg.inv(atomic).T


def _nearest_copy(stacking: Floats, expected: Floats, constant: float) -> Floats:
    """Of ±U plus any lattice vector."""
    atomic, best = lattice.lattice_vectors(constant), np.full_like(expected, np.inf)
    for sign in (1, -1):
        cells = np.floor((expected - sign * stacking) @ np.linalg.inv(atomic))
        for corner in np.ndindex(2, 2):
            miss = sign * stacking + (cells + corner) @ atomic - expected
            best = np.where(
                (miss**2).sum(-1, keepdims=True) < (best**2).sum(-1, keepdims=True), miss, best
            )
    return np.where(np.isfinite(best), expected + best, np.nan)


def fit_field(
    stacking: Floats, picture: Picture, start: Floats, slope: Floats, constant: float, folded: bool
) -> FieldFit:
    """From a plane and its slope, by rounds that choose the pixels and move the waves' phases."""
    points, atomic = picture.places(), lattice.reciprocal_vectors(constant)
    period = period_of(atomic @ slope.T)
    (across, dx), (up, dy) = (_splines(axis, 2 * period) for axis in picture.axes())
    splines: Any = scipy.sparse.kron(
        scipy.sparse.csr_array(up), scipy.sparse.csr_array(across), "csr"
    )
    smooth, expected, given = start, start, stacking
    for _ in range(_ROUNDS):
        stacking = _nearest_copy(given, expected, constant) if folded else given
        kept = _agrees(stacking - expected, constant)
        if kept.sum() < 0.25 * np.isfinite(given).all(axis=-1).sum():
            raise InputError(
                "Under a quarter of the map lies near one smooth moiré. Check its unit, and give "
                "folded=True (--folded) if its values lie within one unit cell."
            )
        phases = smooth.reshape(-1, 2) @ (PEAKS @ atomic).T
        waves = 2 * np.hstack([np.sin(phases), np.cos(phases)])
        rows = kept.ravel()
        slow, fast, values = splines[rows], waves[rows], (stacking - start)[kept]
        gram, cross = (slow.T @ slow).toarray(), slow.T @ fast
        normal = np.block([[gram, cross], [cross.T, fast.T @ fast]])
        # Where there are no pixels, the spline keeps to the plane.
        normal += 1e-7 * gram.max() * np.eye(len(normal))
        solution = scipy.linalg.solve(
            normal, np.vstack([slow.T @ values, fast.T @ values]), assume_a="pos"
        )
        knots, amplitudes = solution[: len(gram)], solution[len(gram) :]
        smooth = start + (splines @ knots).reshape(start.shape)
        expected = smooth + (waves @ amplitudes).reshape(start.shape)
    misses = (stacking - expected)[kept] @ (PEAKS @ atomic).T
    pulls = block_sums(fast[:, :9] * misses / (fast[:, :9] ** 2).sum(axis=0), points[kept], period)
    knots = knots.reshape(up.shape[1], across.shape[1], 2)
    slopes = np.stack(
        [
            np.einsum("yb,bac,xa->yxc", b, knots, a, optimize=True)
            for a, b in ((dx, up), (across, dy))
        ],
        axis=2,
    )
    slopes += slope
    level = stacking - (expected - smooth)
    return FieldFit(stacking, level, kept, slopes, amplitudes.reshape(2, 9, 2), pulls @ pulls.T)


def _splines(axis: Floats, spacing: float) -> tuple[Floats, Floats]:
    """Cubic B-splines, or fewer on a short axis, and their slopes, as [pixel, spline]."""
    spans = min(round(np.ptp(axis) / spacing), _MOST_SPANS)
    degree = 3 if spans > 1 else 1
    knots = np.pad(np.linspace(axis[0], axis[-1], max(spans, 1) + 1), degree, "edge")
    basis = BSpline(knots, np.eye(len(knots) - degree - 1), degree)
    return basis(axis), basis(axis, 1)
