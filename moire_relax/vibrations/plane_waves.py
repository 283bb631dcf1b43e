"""A basis of plane waves for Bloch modes, and products on it."""

from __future__ import annotations

import math

import numpy as np

from ..functional.grid import Cell, Grid, Shape
from ..numerics import fft
from ..numerics.arrays import Floats, Operator, Vector


class PlaneWaves:
    """The plane waves G of a grid, with G = 0, in the order of an FFT.

    Amplitudes have shape (..., 2, N1, N2), for x and y, and are 0 outside the grid's ellipse. Real
    amplitudes need only half of the points in real space.
    """

    def __init__(self, cell: Cell, shape: Shape, is_real: bool) -> None:
        self.shape = shape
        self.is_real = is_real
        self.dtype = float if is_real else complex
        grid = Grid(cell, shape)
        half = np.column_stack([grid.m1[grid.kept], grid.m2[grid.kept]]).astype(np.int64)
        #: The slots of G = 0, of one of each pair ±G, and of their negatives.
        self.order = np.concatenate([[(0, 0)], half, -half])
        slots = tuple(self.order.T)
        #: The mask of the slots that hold a wave, of shape (N1, N2).
        self.kept = np.zeros(shape, bool)
        self.kept[slots] = True
        # The mode in each slot, in the cell's shortest basis.
        self._slot_modes = np.zeros((*shape, 2), np.int64)
        self._slot_modes[slots] = self.order
        #: The indices (n1, n2) of each wave, of shape (N1, N2, 2).
        self.indices = self._slot_modes @ cell.basis
        #: The wave vector of each wave in 1/Å, of shape (2, N1, N2).
        self.g = np.moveaxis(self._slot_modes @ cell.vectors, -1, 0)

    def holds(self, modes: Vector) -> Vector:
        """Return which of these modes, in the cell's shortest basis, are among the waves."""
        slots = tuple((modes % self.shape).T)
        return (self._slot_modes[slots] == modes).all(axis=1)

    def shared(self, smaller: PlaneWaves) -> tuple[Vector, Vector]:
        """Return the flat slots of the waves that both bases have: here, and in the smaller."""
        modes = smaller.order[self.holds(smaller.order)].T
        here = np.ravel_multi_index(modes, self.shape, "wrap")
        there = np.ravel_multi_index(modes, smaller.shape, "wrap")
        return here, there

    def to_points(self, amplitudes: Vector) -> Vector:
        """Return the periodic part of a wave at the grid's points.

        For real amplitudes it returns the conjugate, on half of the points.
        """
        if self.is_real:
            return fft.rfft2(amplitudes)
        return fft.ifft2(amplitudes, norm="forward")

    def multiplier(self, matrix: Floats, real: type) -> Operator:
        """Return the operator on amplitudes that multiplies a wave by a 2×2 matrix at each point.

        The matrix is [..., row, column, N1, N2], and ``real`` is the float type to work in. The
        operator keeps what it puts outside the ellipse.
        """
        # As [diagonal or not, ..., row], and once each for a value's real and imaginary part.
        pairs = np.stack([matrix[..., [0, 1], columns, :, :] for columns in ([0, 1], [1, 0])])
        diagonal, off_diagonal = np.repeat(pairs.astype(real), 2, axis=-1)

        def times(amplitudes: Vector) -> Vector:
            values = self.to_points(amplitudes)
            parts: Vector = values.view(real)
            total = diagonal * parts
            total += off_diagonal * parts[..., ::-1, :, :]
            if self.is_real:
                return fft.irfft2(total.view(values.dtype), self.shape, overwrite_x=True)
            return fft.fft2(total.view(values.dtype), norm="forward", overwrite_x=True)

        return times

    def embedded(self, smaller: PlaneWaves, block: Vector) -> Vector:
        """Return flat vectors of a smaller basis as flat vectors of this one."""
        amplitudes = block.reshape(*block.shape[:-1], -1, *smaller.shape)
        here, there = self.shared(smaller)
        return copied(amplitudes, there, here, self.shape).reshape(*block.shape[:-1], -1)


def copied(amplitudes: Vector, sources: Vector, targets: Vector, shape: Shape) -> Vector:
    """Return amplitudes on a basis of another shape, by the slots of ``PlaneWaves.shared``."""
    leading = amplitudes.shape[:-2]
    values = np.zeros((*leading, math.prod(shape)), amplitudes.dtype)
    values[..., targets] = amplitudes.reshape(*leading, -1)[..., sources]
    return values.reshape(*leading, *shape)
