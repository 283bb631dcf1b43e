"""A sample's elasticity, and its preconditioner.

For the splines that lie wholly inside, it is a convolution. The rows of the others, the band, are
assembled, and their block is factorised: a spline that barely reaches in is almost free.
"""

from __future__ import annotations

import math
from typing import Any

import numpy as np
import scipy.sparse
import scipy.sparse.linalg
from numpy.lib.stride_tricks import sliding_window_view

from ..numerics import fft
from ..numerics.arrays import Floats
from .quadrature import Quadrature
from .splines import SPAN, gauss, sparse_rows

#: The integrals of a product of two splines: each is differentiated as one of these pairs says.
_FORMS = (((1, 0), (1, 0)), ((0, 1), (0, 1)), ((1, 0), (0, 1)), ((0, 1), (1, 0)), ((0, 0), (0, 0)))
_REACH = 2 * SPAN - 1
_GHOST = 1e-11  # of the shear modulus, which the energy adds to the band's diagonal
_CHUNK = 1000  # pieces


def blocks(bulk: float, shear: float, forms: Any) -> list[list[Any]]:
    """The elasticity between the components of two splines, from their first four _FORMS."""
    xx, yy, xy, yx = forms[:4]
    return [
        [(bulk + shear) * xx + shear * yy, (bulk - shear) * xy + shear * yx],
        [(bulk - shear) * yx + shear * xy, shear * xx + (bulk + shear) * yy],
    ]


class Stiffness:
    """The matrix K of one sheet. H is K plus ``spring`` times the integral of the field squared."""

    def __init__(self, quadrature: Quadrature, bulk: float, shear: float, spring: float) -> None:
        grid = quadrature.grid
        self._shape = grid.splines
        self._padded = [fft.next_fast_len(n + 4, real=True) for n in self._shape]
        fractions, weights = gauss(SPAN)
        shapes = [grid.shapes(fractions, order) for order in (0, 1)]
        line = {
            (m, n): grid.step * (shapes[m].T * weights) @ shapes[n] for m in (0, 1) for n in (0, 1)
        }
        cell = np.array([np.kron(line[a[0], b[0]], line[a[1], b[1]]) for a, b in _FORMS])
        support = sliding_window_view(np.pad(quadrature.whole, SPAN - 1), (SPAN, SPAN))
        inner, active = support.all(axis=(2, 3)), support.any(axis=(2, 3))
        active.flat[quadrature.alive(quadrature.cells)] = True
        band = np.flatnonzero(active & ~inner)
        self._band = np.concatenate([band, band + active.size])
        stencils = _stencils(quadrature, cell, band, support[active & ~inner])
        self._rows = self._assembled(blocks(bulk, shear, stencils), band, _GHOST * shear)
        mass = spring * stencils[4]
        self._shifted = self._rows + self._assembled([[mass, 0 * mass], [0 * mass, mass]], band, 0)
        block = self._shifted[:, self._band]
        self._sizes = 1 / np.sqrt(block.diagonal())
        scaled = (block * self._sizes * self._sizes[:, None]).tocsc()
        self._factors = scipy.sparse.linalg.splu(
            scaled, "MMD_AT_PLUS_A", diag_pivot_thresh=0.0, options={"SymmetricMode": True}
        )
        steps = np.subtract.outer(np.arange(SPAN), np.arange(SPAN))
        kx, ky = fft.fftfreq(self._padded[0])[:, None], fft.rfftfreq(self._padded[1])
        x, y = (np.exp(-2j * math.pi * k[..., None, None] * steps) for k in (kx, ky))
        symbols = [
            ((x * line[a[0], b[0]]).sum((-2, -1)) * (y * line[a[1], b[1]]).sum((-2, -1))).real
            for a, b in _FORMS
        ]
        (xx, xy), (_, yy) = blocks(bulk, shear, symbols)
        self._symbol, self._mass_symbol = (xx, xy, yy), spring * symbols[4]
        xx, yy = xx + self._mass_symbol, yy + self._mass_symbol
        self._inverse = tuple(part / (xx * yy - xy**2) for part in (yy, -xy, xx))
        traces = np.trace(cell, axis1=1, axis2=2)
        #: That of H, and 0 for a spline that lies wholly outside.
        self.diagonal = np.array([inner, inner]) * (
            (bulk + 2 * shear) * traces[0] + spring * traces[4]
        )
        self.diagonal.flat[self._band] = block.diagonal()
        self._active = active

    def product(self, amplitudes: Floats, shifted: bool = False) -> Floats:
        """K times them, or H if ``shifted``."""
        xx, xy, yy = self._symbol
        symbol = (xx + self._mass_symbol, xy, yy + self._mass_symbol) if shifted else self._symbol
        forces = self._convolved(symbol, amplitudes)
        forces.ravel()[self._band] = (self._shifted if shifted else self._rows) @ amplitudes.ravel()
        return forces

    def solved(self, forces: Floats) -> Floats:
        """About H⁻¹ times them: B + (1 - B H) F (1 - H B), of the band's inverse and the box's."""
        first = self._on_band(own := forces.ravel()[self._band])
        rest = forces - (self._shifted.T @ first).reshape(forces.shape)
        moves = self._convolved(self._inverse, rest)
        moves.ravel()[self._band] += self._on_band(own - self._shifted @ moves.ravel())
        return moves

    def _on_band(self, forces: Floats) -> Floats:
        return self._sizes * self._factors.solve(self._sizes * forces)

    def _convolved(self, symbol: tuple[Floats, ...], values: Floats) -> Floats:
        (xx, xy, yy), (x, y) = symbol, fft.rfft2(values, self._padded)
        whole = fft.irfft2([xx * x + xy * y, xy * x + yy * y], self._padded, overwrite_x=True)
        return np.ascontiguousarray(whole[:, : self._shape[0], : self._shape[1]] * self._active)

    def _assembled(self, stencils: list[list[Floats]], band: Any, ghost: float) -> Any:
        size, values = math.prod(self._shape), np.array(stencils).swapaxes(1, 2).copy()
        values[[0, 1], :, [0, 1], _REACH**2 // 2] += ghost
        steps = (np.mgrid[:_REACH, :_REACH].reshape(2, -1).T - SPAN + 1) @ [self._shape[1], 1]
        columns = (band[:, None] + steps).clip(0, size - 1)[:, None] + np.array([[0], [size]])
        columns = np.broadcast_to(columns, values.shape)
        matrix = sparse_rows(values.reshape(2 * len(band), -1), columns, 2 * size)
        matrix.eliminate_zeros()
        return matrix


def _stencils(quadrature: Quadrature, cell: Floats, band: Any, support: Any) -> Floats:
    """Each of _FORMS, between each spline of the band and the 9 × 9 round it."""
    own = np.mgrid[:SPAN, :SPAN].reshape(2, -1).T
    slots = (own - own[:, None] + SPAN - 1) @ [_REACH, 1]
    spread = np.zeros((len(_FORMS), SPAN**2, _REACH**2))
    spread[:, np.arange(SPAN**2)[:, None], slots] = cell
    stencils = support.reshape(len(band), -1)[:, ::-1].astype(float) @ spread
    for start in range(0, len(quadrature.cells), _CHUNK):
        part = slice(start, start + _CHUNK)
        shapes = {order: quadrature.cut_shapes(order, part) for order in ((0, 0), (1, 0), (0, 1))}
        rows = np.searchsorted(band, quadrature.alive(quadrature.cells[part]))
        places = (rows[..., None] * _REACH**2 + slots).ravel()
        for stencil, (first, second) in zip(stencils, _FORMS, strict=True):
            forms = (shapes[first] * quadrature.weights[part, :, None]).mT @ shapes[second]
            stencil += np.bincount(places, forms.ravel(), stencil.size).reshape(stencil.shape)
    return stencils
