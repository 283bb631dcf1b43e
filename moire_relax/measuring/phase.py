"""Geometric phase analysis: a peak's local wave vector is the gradient of its phase."""

from __future__ import annotations

import math

import numpy as np

from ..geometry import lattice
from ..numerics.arrays import Complexes, Floats, Vector
from .peak_fit import at_scale_of, period_of
from .picture import Picture
from .windowed import Windowed

_MOST_POINTS = 400  # a side
_WEAK, _OPEN = 0.35, 0.06


def local_lattices(picture: Picture, g: Floats, sigma: float) -> tuple[Floats, Floats, Vector]:
    """Points, rows g1 and g2 at each, and which of them hold, under a Gaussian of this width in Å.

    The picture is multiplied by exp(-i g·x) and blurred. The gradient needs no unwrapping.
    """
    picture = at_scale_of(picture, g)
    known, (x, y) = np.isfinite(picture.values), picture.axes()
    data = Windowed(picture, even=True).data
    step = np.maximum(period_of(g) / 6, picture.size / _MOST_POINTS)
    places = [
        np.arange(-(n := int(s / 2 / d)), n + 1) * d
        for s, d in zip(picture.size, step, strict=True)
    ]
    apart = [np.subtract.outer(at, axis) / sigma for at, axis in zip(places, (x, y), strict=True)]
    across, up = (np.where(abs(d) < 6, np.exp(-(d**2) / 2), 0).astype(np.float32) for d in apart)

    def blurred(k: Floats) -> tuple[Complexes, Complexes]:
        """The amplitude, and its gradient on a last axis."""
        first, second = (
            (np.array([blur, -blur * d / sigma]) * np.exp(-1j * number * axis)).astype(np.complex64)
            for blur, d, number, axis in zip((across, up), apart, k, (x, y), strict=True)
        )
        value, slope = (
            (data @ np.ascontiguousarray(each.T).view(np.float32)).view(np.complex64)
            for each in first
        )
        return second[0] @ value, np.stack([second[0] @ slope, second[1] @ value], axis=-1)

    waves = lattice.INNER_SHELLS[0] @ g
    amplitudes, slopes = map(np.array, zip(*map(blurred, waves), strict=True))
    amplitudes[amplitudes == 0] = 1e-30
    local = waves[:, None, None] + (slopes / amplitudes[..., None]).imag
    points = np.stack(np.meshgrid(*places), axis=-1)
    covered = (
        up @ known.astype(np.float32) @ across.T * picture.pixel.prod() / (2 * math.pi * sigma**2)
    )
    valid = (abs(points) <= picture.size / 2 - 2 * sigma).all(axis=-1) & (covered > 0.8)
    if valid.any():
        typical = np.median(abs(amplitudes[:, valid]), axis=1)
        # What is left of the three's sum goes mostly to the weak, so that one may be missing.
        shares, gap = (typical.min() / typical) ** 2, local.sum(axis=0)
        local -= (shares / shares.sum())[:, None, None, None] * gap
        counted = typical > _WEAK * np.median(typical)
        valid &= (abs(amplitudes) > _WEAK * typical[:, None, None])[counted].all(axis=0)
        valid &= ~counted.all() | (np.linalg.norm(gap, axis=-1) < _OPEN * np.hypot(*g.T).mean())
    return points + picture.centre, np.moveaxis(local[:2], 0, -2), valid
