"""The endless elastic layer under a flake, on splines whose knots spread out to a far clamp."""

from __future__ import annotations

import math

import numpy as np
import scipy.linalg
import scipy.sparse
from scipy.interpolate import BSpline

from ..models.bilayer import Layer
from ..numerics.arrays import Floats
from .splines import SPAN, SplineGrid, gauss

_GROWTH, _CLAMP = 1.3, 1000  # from one interval to the next, and in widths of the flake


class _Axis:
    """The integrals of two splines along one axis: plain, both differentiated, and the first."""

    def __init__(self, cells: int, step: float, width: float) -> None:
        count = math.ceil(math.log(_CLAMP * width / step * (1 - 1 / _GROWTH), _GROWTH))
        beyond, margin = np.cumsum(_GROWTH ** np.arange(1, count + 1)), SPAN - 1
        even = np.arange(-margin, cells + margin + 1)
        knots = step * np.concatenate([even[0] - beyond[::-1], even, even[-1] + beyond])
        fractions, weights = gauss(SPAN)
        points = (knots[:-1, None] + np.outer(np.diff(knots), fractions)).ravel()
        weights = np.outer(np.diff(knots), weights).ravel()
        # Without the first and the last spline, the field is 0 at both ends.
        padded = np.pad(knots, margin, "edge")
        splines = BSpline(padded, np.eye(len(padded) - SPAN)[:, 1:-1], margin)
        values, slopes = splines(points), splines(points, 1)
        forms = [(a.T * weights) @ b for a, b in ((values,) * 2, (slopes,) * 2, (slopes, values))]
        self.mass, self.slope, self.mixed = map(scipy.sparse.csr_array, forms)
        #: The splines that the flake's grid has too.
        self.shared = slice(count + margin - 1, count + margin - 1 + cells + margin)
        sizes = 1 / np.sqrt(forms[1].diagonal())
        modes = scipy.linalg.eigh(*(form * sizes * sizes[:, None] for form in forms[:2]))[1]
        # The largest ratio is 1e12 times the least, so each is taken afresh from its own mode.
        self.modes = modes * sizes[:, None]
        self.ratios = np.einsum("im,im->m", self.modes, forms[0] @ self.modes)


class Substrate:
    """Its amplitudes have the shape (2, *splines), of which ``under`` are the flake's own."""

    def __init__(self, grid: SplineGrid, layer: Layer) -> None:
        width = grid.step * max(grid.shape)
        x, y = self._x, self._y = [_Axis(cells, grid.step, width) for cells in grid.shape]
        self.under = slice(None), x.shared, y.shared
        self._bulk, self._shear = layer.bulk_modulus, layer.shear_modulus
        self.diagonal = self._moduli(
            np.outer(x.slope.diagonal(), y.mass.diagonal()),
            np.outer(x.mass.diagonal(), y.slope.diagonal()),
        )
        self._eigenvalues = self._moduli(y.ratios[None], x.ratios[:, None])

    def _moduli(self, xx: Floats, yy: Floats) -> Floats:
        both = self._shear * (xx + yy)
        return np.array([both + self._bulk * xx, both + self._bulk * yy])

    def product(self, amplitudes: Floats) -> Floats:
        """Its elastic matrix times them. Over the whole plane, the two mixed forms are equal."""
        x, y, forces = self._x, self._y, []
        for axis, (own, other) in enumerate((amplitudes, amplitudes[::-1])):
            along, across = self._shear + self._bulk * np.eye(2)[axis]
            plain = along * (x.slope @ own) @ y.mass + across * (x.mass @ own) @ y.slope
            forces.append(plain + self._bulk * (x.mixed @ other) @ y.mixed)
        return np.array(forces)

    def solved(self, forces: Floats) -> Floats:
        """The inverse of that, without what joins the two components."""
        x, y = self._x.modes, self._y.modes
        return x @ (x.T @ forces @ y / self._eigenvalues) @ y.T
