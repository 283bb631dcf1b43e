"""A basis of plane waves for Bloch modes, and products on it."""

from __future__ import annotations

import math

import numpy as np

from ..functional.grid import Cell, Grid, Shape
from ..numerics import fft
from ..numerics.arrays import Floats, Operator, Vector


class PlaneWaves:
    """The waves G of a grid, with G = 0, in the order of an FFT. Those outside its ellipse are 0.

    Amplitudes have shape (..., 2, N1, N2), for x and y. Real ones need only half the points.
    """

    def __init__(self, cell: Cell, shape: Shape, is_real: bool) -> None:
        grid, self.shape, self.is_real = Grid(cell, shape), shape, is_real
        self.dtype = float if is_real else complex
        half = np.column_stack([grid.m1[grid.kept], grid.m2[grid.kept]]).astype(np.int64)
        reduced = np.concatenate([[(0, 0)], half, -half])
        #: The slots of G = 0, of one of each pair ±G, and of their negatives.
        self.order = reduced
        self.kept, whole = np.zeros(shape, bool), np.zeros((*shape, 2), np.int64)
        self.kept[tuple(reduced.T)], whole[tuple(reduced.T)] = True, reduced
        #: (n1, n2) of each wave, of shape (N1, N2, 2), and g, of shape (2, N1, N2).
        self.indices, self.g = whole @ cell.basis, np.moveaxis(whole @ cell.vectors, -1, 0)
        self._whole = whole

    def holds(self, modes: Vector) -> Vector:
        """Which of these modes, in the cell's shortest basis, are among the waves."""
        return (self._whole[tuple((modes % self.shape).T)] == modes).all(axis=1)

    def shared(self, smaller: PlaneWaves) -> tuple[Vector, Vector]:
        """The flat slots of the waves that both have: here, and there."""
        modes = smaller.order[self.holds(smaller.order)].T
        here, there = (np.ravel_multi_index(modes, x.shape, "wrap") for x in (self, smaller))
        return here, there

    def to_points(self, amplitudes: Vector) -> Vector:
        """The periodic part of a wave at the points; for real amplitudes, its conjugate on half."""
        if self.is_real:
            return fft.rfft2(amplitudes)
        return fft.ifft2(amplitudes, norm="forward")

    def multiplier(self, matrix: Floats, real: type) -> Operator:
        """Takes amplitudes to those of the wave times a 2×2 matrix at each point.

        The matrix is [..., row, column, N1, N2]. What it puts outside the ellipse is kept.
        """
        # As [diagonal or not, ..., row], and once each for a value's real and imaginary part.
        pairs = np.stack([matrix[..., [0, 1], columns, :, :] for columns in ([0, 1], [1, 0])])
        diagonal, beside = np.repeat(pairs.astype(real), 2, axis=-1)

        def times(amplitudes: Vector) -> Vector:
            values = self.to_points(amplitudes)
            parts: Vector = values.view(real)
            total = diagonal * parts
            total += beside * parts[..., ::-1, :, :]
            if self.is_real:
                return fft.irfft2(total.view(values.dtype), self.shape, overwrite_x=True)
            return fft.fft2(total.view(values.dtype), norm="forward", overwrite_x=True)

        return times

    def embedded(self, smaller: PlaneWaves, block: Vector) -> Vector:
        """Flat vectors of a smaller basis, on this one."""
        own = block.reshape(*block.shape[:-1], -1, *smaller.shape)
        here, there = self.shared(smaller)
        return copied(own, there, here, self.shape).reshape(*block.shape[:-1], -1)


def copied(amplitudes: Vector, sources: Vector, targets: Vector, shape: Shape) -> Vector:
    """On a basis of another shape, by the slots of ``PlaneWaves.shared``."""
    leading = amplitudes.shape[:-2]
    values = np.zeros((*leading, math.prod(shape)), amplitudes.dtype)
    values[..., targets] = amplitudes.reshape(*leading, -1)[..., sources]
    return values.reshape(*leading, *shape)
