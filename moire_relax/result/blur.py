"""The Gaussian blur of any map that has the period of the moiré lattice.

A blur of standard deviation σ multiplies the wave of wave vector g by exp(-σ² g² / 2).
"""

from __future__ import annotations

import math
from collections.abc import Callable

import numpy as np

from .. import checks
from ..errors import InputError, warn_accuracy
from ..functional.grid import Cell, Shape, fast_shape
from ..geometry import lattice
from ..numerics import fft
from ..numerics.arrays import Floats
from .field import PeriodicField

#: Takes points of shape (..., 2) in Å to one number for each.
Map = Callable[[Floats], Floats]

#: The fraction of the sharp map's range by which halving the grid may change the blur.
_TOLERANCE = 1e-3
#: An error above this fraction of the range can be seen in a picture, and earns a warning.
_NOTICEABLE = 1e-2
#: The grid stops growing at so many samples, which bounds the time and the memory.
_ENOUGH_SAMPLES = 2**22
#: So many samples are evaluated at a time.
_BLOCK = 2**19
#: Below this weight, the sharp map's finest waves are not worth evaluating.
_NEGLIGIBLE_WEIGHT = 1e-9


def checked_width(smooth: float) -> float:
    """Return a user's standard deviation in Å, or raise InputError if it is negative."""
    sigma = checks.number(smooth, "smooth")
    if sigma < 0:
        raise InputError(f"smooth = {sigma:g} is negative; give a width in Å, or 0 for none.")
    return sigma


def blurred(sharp: Map, field: PeriodicField, sigma: float) -> Map:
    """Return a map of this field, convolved with a Gaussian of standard deviation sigma in Å.

    A map that is not linear in δU has finer waves than δU, and a modulus has cusps. So it is
    sampled over one cell, ever more densely, until using only every second sample gives the same
    blur.
    """
    if not sigma:
        return sharp
    from scipy import ndimage

    cell = Cell(field.geometry)
    sides = lattice.unimodular_inverse(cell.basis).T @ field.geometry.lattice_vectors
    lengths = np.hypot(*sides.T)
    sigma = min(sigma, 10 * float(lengths.max()))  # such a blur leaves only the mean
    half_sides = np.maximum(cell.extent(field.spectrum.indices), 64)
    while True:
        shape = fast_shape(half_sides)
        samples = _sample(sharp, sides, shape)
        change = _change(samples, cell.vectors, sigma)
        step = float((lengths / shape).max())
        span = float(np.ptp(samples)) or 1.0
        gap = abs(change[::2, ::2] - _change(samples[::2, ::2], cell.vectors, sigma)).max()
        # Both grids miss the rounding of a cusp by a Gaussian that is narrower than their step.
        error = float(gap) / min(sigma / step, 1) / span if gap else 0.0
        if error <= _TOLERANCE or samples.size >= _ENOUGH_SAMPLES:
            break
        half_sides = 1.5 * half_sides
    if error > _NOTICEABLE:
        warn_accuracy(
            f"A blur of {sigma:g} Å is too fine for a cell of {lengths.max():.0f} Å: at its "
            f"sharpest points a map may be off by {error:.0%} of its range. "
            f"Give {math.ceil(2 * step)} Å or more, or 0 for none."
        )
    # Waves too fine for the grid come from the sharp map, damped like the grid's finest.
    sharp_weight = math.exp(-0.5 * (math.pi * sigma / step) ** 2)
    knots = ndimage.spline_filter(change + (1 - sharp_weight) * samples, mode="grid-wrap")

    def smooth(points: Floats) -> Floats:
        fractions = points.reshape(-1, 2) @ cell.vectors.T / (2 * math.pi) % 1
        places = (fractions * shape).T
        splined = ndimage.map_coordinates(knots, places, mode="grid-wrap", prefilter=False)
        finest = sharp_weight * sharp(points) if sharp_weight > _NEGLIGIBLE_WEIGHT else 0
        return splined.reshape(points.shape[:-1]) + finest

    return smooth


def _sample(sharp: Map, sides: Floats, shape: Shape) -> Floats:
    """Return a map's values on a grid of this shape, over the cell with these sides."""
    samples = np.empty(math.prod(shape))
    steps = sides / np.array(shape)[:, None]
    for start in range(0, samples.size, _BLOCK):
        slots = np.arange(start, min(start + _BLOCK, samples.size))
        samples[start : start + _BLOCK] = sharp(np.column_stack(np.divmod(slots, shape[1])) @ steps)
    return samples.reshape(shape)


def _change(samples: Floats, reciprocal: Floats, sigma: float) -> Floats:
    """Return blurred minus sharp, at the samples of a cell with these reciprocal vectors."""
    n1, n2 = samples.shape
    m1 = fft.fftfreq(n1, 1 / n1)[:, None]
    m2 = fft.rfftfreq(n2, 1 / n2)
    squared = sum((m1 * first + m2 * second) ** 2 for first, second in sigma * reciprocal.T)
    return fft.irfft2(fft.rfft2(samples) * np.expm1(-0.5 * squared), (n1, n2))
