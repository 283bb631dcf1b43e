"""A sample's elastic matrix K, and a preconditioner for it.

With the bulk modulus k, the shear modulus G and the spline amplitudes c of the field u,

    ½ c·K c = ½ ∫ k (∂x ux + ∂y uy)² + G (∂x ux - ∂y uy)² + G (∂x uy + ∂y ux)²
    ½ c·H c = ½ c·K c + ½ spring ∫ |u|²

K does not resist rigid motions, and the spring makes H invertible.

For the splines that lie wholly inside the outline, both are convolutions, and are applied by FFT.
The splines that the edge cuts make the band. Their rows are assembled, and their block of H is
factorised, since a spline that barely reaches in is almost free. With B the inverse of that block
and F the inverse of the convolution on a box round the sample, the preconditioner is

    H⁻¹ ≈ B + (1 - B H) F (1 - H B)
"""

from __future__ import annotations

import math
from typing import Any

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from ..numerics import fft
from ..numerics.arrays import Floats
from .edge_solver import edge_solver
from .quadrature import Quadrature
from .splines import SPAN, SplineGrid, gauss, sparse_rows

#: The integrals of a product of two splines: each is differentiated as one of these pairs says.
_FORMS = (((1, 0), (1, 0)), ((0, 1), (0, 1)), ((1, 0), (0, 1)), ((0, 1), (1, 0)), ((0, 0), (0, 0)))
#: The index in _FORMS of the product without derivatives.
_MASS = 4
#: A spline overlaps this many splines along each axis, itself included.
_REACH = 2 * SPAN - 1
#: This fraction of the shear modulus is added to the band's diagonal in K, so that no spline is
#: free.
_GHOST = 1e-11
#: So many pieces of cut cells are integrated at a time, which bounds the memory.
_CHUNK = 1000


def blocks(bulk: float, shear: float, forms: Any) -> list[list[Any]]:
    """Return the 2 × 2 elasticity between the components of two splines, from their _FORMS."""
    xx, yy, xy, yx = forms[:4]
    return [
        [(bulk + shear) * xx + shear * yy, (bulk - shear) * xy + shear * yx],
        [(bulk - shear) * yx + shear * xy, shear * xx + (bulk + shear) * yy],
    ]


class Stiffness:
    """The matrices K and H of one sheet, for moduli in eV/Å² and a spring in eV/Å⁴."""

    def __init__(self, quadrature: Quadrature, bulk: float, shear: float, spring: float) -> None:
        grid = quadrature.grid
        self._shape = grid.splines
        # The padding keeps a spline's neighbours from wrapping round the box.
        self._padded = [fft.next_fast_len(count + SPAN - 1, real=True) for count in self._shape]
        line_forms = _line_forms(grid)
        cell_forms = np.array(
            [np.kron(line_forms[a[0], b[0]], line_forms[a[1], b[1]]) for a, b in _FORMS]
        )

        # Sort the splines by which of their 5 × 5 cells are whole.
        support = sliding_window_view(np.pad(quadrature.whole, SPAN - 1), (SPAN, SPAN))
        is_inner = support.all(axis=(2, 3))
        self._is_active = support.any(axis=(2, 3))
        self._is_active.flat[quadrature.alive(quadrature.cells)] = True
        in_band = self._is_active & ~is_inner
        band = np.flatnonzero(in_band)
        #: The flat numbers of the band's amplitudes, for x and then for y.
        self._band = np.concatenate([band, band + in_band.size])

        # The band's rows of K and of H, and the factors of its block of H.
        stencils = _stencils(quadrature, cell_forms, band, support[in_band])
        self._rows = self._assembled(blocks(bulk, shear, stencils), band, _GHOST * shear)
        mass = spring * stencils[_MASS]
        self._shifted = self._rows + self._assembled([[mass, 0 * mass], [0 * mass, mass]], band, 0)
        block = self._shifted[:, self._band]
        self._sizes = 1 / np.sqrt(block.diagonal())
        self._band_inverse = edge_solver(block * self._sizes * self._sizes[:, None])

        # The convolutions, as the entries xx, xy and yy of a symmetric matrix at each frequency.
        symbols = _symbols(line_forms, self._padded)
        first_row, second_row = blocks(bulk, shear, symbols)
        xx, xy = first_row
        yy = second_row[1]
        self._symbol = (xx, xy, yy)
        self._mass_symbol = spring * symbols[_MASS]
        xx = xx + self._mass_symbol
        yy = yy + self._mass_symbol
        determinant = xx * yy - xy**2
        self._inverse = (yy / determinant, -xy / determinant, xx / determinant)

        traces = np.trace(cell_forms, axis1=1, axis2=2)
        inner_diagonal = (bulk + 2 * shear) * traces[0] + spring * traces[_MASS]
        #: The diagonal of H, with 0 for a spline that lies wholly outside.
        self.diagonal = np.array([is_inner, is_inner]) * inner_diagonal
        self.diagonal.flat[self._band] = block.diagonal()

    def product(self, amplitudes: Floats, shifted: bool = False) -> Floats:
        """Return K times the amplitudes, or H times them if ``shifted``."""
        xx, xy, yy = self._symbol
        symbol = (xx + self._mass_symbol, xy, yy + self._mass_symbol) if shifted else self._symbol
        forces = self._convolved(symbol, amplitudes)
        forces.ravel()[self._band] = (self._shifted if shifted else self._rows) @ amplitudes.ravel()
        return forces

    def solved(self, forces: Floats) -> Floats:
        """Apply an approximate H⁻¹ by solves on the band, on the box, and on the band again."""
        band_forces = forces.ravel()[self._band]
        band_moves = self._on_band(band_forces)
        remaining = forces - (self._shifted.T @ band_moves).reshape(forces.shape)
        moves = self._convolved(self._inverse, remaining)
        moves.ravel()[self._band] += self._on_band(band_forces - self._shifted @ moves.ravel())
        return moves

    def _on_band(self, forces: Floats) -> Floats:
        """Return B times forces on the band."""
        return self._sizes * self._band_inverse(self._sizes * forces)

    def _convolved(self, symbol: tuple[Floats, ...], values: Floats) -> Floats:
        """Return a convolution of the values, on the splines that reach into the outline."""
        xx, xy, yy = symbol
        x, y = fft.rfft2(values, self._padded)
        box = fft.irfft2([xx * x + xy * y, xy * x + yy * y], self._padded, overwrite_x=True)
        return np.ascontiguousarray(box[:, : self._shape[0], : self._shape[1]] * self._is_active)

    def _assembled(self, stencils: list[list[Floats]], band: Any, ghost: float) -> Any:
        """Return the band's sparse rows from 2 × 2 stencils, with ``ghost`` on the diagonal."""
        size = math.prod(self._shape)
        values = np.array(stencils).swapaxes(1, 2).copy()
        values[[0, 1], :, [0, 1], _REACH**2 // 2] += ghost
        steps = (np.mgrid[:_REACH, :_REACH].reshape(2, -1).T - SPAN + 1) @ [self._shape[1], 1]
        columns = (band[:, None] + steps).clip(0, size - 1)[:, None] + np.array([[0], [size]])
        columns = np.broadcast_to(columns, values.shape)
        matrix = sparse_rows(values.reshape(2 * len(band), -1), columns, 2 * size)
        matrix.eliminate_zeros()
        return matrix


def _line_forms(grid: SplineGrid) -> dict[tuple[int, int], Floats]:
    """Return the 5 × 5 integrals of two splines along a cell's side, by their derivatives."""
    fractions, weights = gauss(SPAN)
    shapes = [grid.shapes(fractions, order) for order in (0, 1)]
    return {(m, n): grid.step * (shapes[m].T * weights) @ shapes[n] for m in (0, 1) for n in (0, 1)}


def _symbols(line_forms: dict[tuple[int, int], Floats], box: list[int]) -> list[Floats]:
    """Return the Fourier transform of each of _FORMS, on a periodic box of whole cells."""
    distances = np.subtract.outer(np.arange(SPAN), np.arange(SPAN))
    x_frequencies = fft.fftfreq(box[0])[:, None]
    y_frequencies = fft.rfftfreq(box[1])
    x_phases = np.exp(-2j * math.pi * x_frequencies[..., None, None] * distances)
    y_phases = np.exp(-2j * math.pi * y_frequencies[..., None, None] * distances)
    symbols = []
    for first, second in _FORMS:
        along_x = (x_phases * line_forms[first[0], second[0]]).sum((-2, -1))
        along_y = (y_phases * line_forms[first[1], second[1]]).sum((-2, -1))
        symbols.append((along_x * along_y).real)
    return symbols


def _stencils(quadrature: Quadrature, cell_forms: Floats, band: Any, support: Any) -> Floats:
    """Return each of _FORMS between each spline of the band and the 9 × 9 round it.

    ``support`` tells which of each such spline's 5 × 5 cells are whole.
    """
    in_cell = np.mgrid[:SPAN, :SPAN].reshape(2, -1).T
    # For two splines of one cell, this is where the second lies in the first one's stencil.
    slots = (in_cell - in_cell[:, None] + SPAN - 1) @ [_REACH, 1]
    spread = np.zeros((len(_FORMS), SPAN**2, _REACH**2))
    spread[:, np.arange(SPAN**2)[:, None], slots] = cell_forms
    # The whole cells all add the same. A spline is the last of its first cell, hence the reversal.
    stencils = support.reshape(len(band), -1)[:, ::-1].astype(float) @ spread
    # The pieces of the cut cells are integrated one by one.
    for start in range(0, len(quadrature.cells), _CHUNK):
        part = slice(start, start + _CHUNK)
        shapes = {order: quadrature.cut_shapes(order, part) for order in ((0, 0), (1, 0), (0, 1))}
        rows = np.searchsorted(band, quadrature.alive(quadrature.cells[part]))
        places = (rows[..., None] * _REACH**2 + slots).ravel()
        for stencil, (first, second) in zip(stencils, _FORMS, strict=True):
            forms = (shapes[first] * quadrature.weights[part, :, None]).mT @ shapes[second]
            stencil += np.bincount(places, forms.ravel(), stencil.size).reshape(stencil.shape)
    return stencils
