"""The endless elastic layer under a flake, on splines whose knots spread out to a far clamp.

Along one axis, two splines a and b have the integrals M = ∫ a b, S = ∫ a' b' and C = ∫ a' b. With
the bulk modulus k, the shear modulus G, and the amplitudes of each component as a matrix [x, y],
the elastic forces are

    f_x = (k + G) S u_x M + G M u_x S + k C u_y C
    f_y = G S u_y M + (k + G) M u_y S + k C u_x C

Without the last terms, which join the two components, the common eigenvectors of M and S make this
diagonal. That is the preconditioner.
"""

from __future__ import annotations

import math

import numpy as np
import scipy.linalg
import scipy.sparse
from scipy.interpolate import BSpline

from ..models.bilayer import Layer
from ..numerics.arrays import Floats
from .splines import SPAN, SplineGrid, gauss

#: Beyond the flake, each interval is longer than the last by this factor, which trades error for
#: splines.
_GROWTH = 1.3
#: The layer is clamped so many widths of the flake away, where its field has died out.
_CLAMP = 1000


class _Axis:
    """The splines along one axis, with their integrals M, S and C, and the modes of M and S."""

    def __init__(self, cells: int, step: float, width: float) -> None:
        margin = SPAN - 1
        count = math.ceil(math.log(_CLAMP * width / step * (1 - 1 / _GROWTH), _GROWTH))
        beyond = np.cumsum(_GROWTH ** np.arange(1, count + 1))
        even = np.arange(-margin, cells + margin + 1)
        knots = step * np.concatenate([even[0] - beyond[::-1], even, even[-1] + beyond])
        #: The splines that the flake's grid has too.
        self.shared = slice(count + margin - 1, count + margin - 1 + cells + margin)

        fractions, weights = gauss(SPAN)
        points = (knots[:-1, None] + np.outer(np.diff(knots), fractions)).ravel()
        weights = np.outer(np.diff(knots), weights).ravel()
        # Without the first and the last spline, the field is 0 at both ends.
        padded = np.pad(knots, margin, "edge")
        splines = BSpline(padded, np.eye(len(padded) - SPAN)[:, 1:-1], margin)
        values = splines(points)
        slopes = splines(points, 1)
        mass = (values.T * weights) @ values
        slope = (slopes.T * weights) @ slopes
        self.mass = scipy.sparse.csr_array(mass)
        self.slope = scipy.sparse.csr_array(slope)
        self.mixed = scipy.sparse.csr_array((slopes.T * weights) @ values)

        sizes = 1 / np.sqrt(slope.diagonal())
        modes = scipy.linalg.eigh(mass * sizes * sizes[:, None], slope * sizes * sizes[:, None])[1]
        #: The columns z, for which M z = ratio S z and z·S z = 1.
        self.modes = modes * sizes[:, None]
        # The largest ratio is 1e12 times the least, so each is taken afresh from its own mode.
        self.ratios = np.einsum("im,im->m", self.modes, mass @ self.modes)


class Substrate:
    """The elastic matrix of the layer under a flake that has this grid.

    The layer's amplitudes have the shape of ``diagonal``. The index ``under`` picks those of the
    splines that the flake has too.
    """

    def __init__(self, grid: SplineGrid, layer: Layer) -> None:
        width = grid.step * max(grid.shape)
        x = _Axis(grid.shape[0], grid.step, width)
        y = _Axis(grid.shape[1], grid.step, width)
        self._x = x
        self._y = y
        self.under = slice(None), x.shared, y.shared
        self._bulk = layer.bulk_modulus
        self._shear = layer.shear_modulus
        self.diagonal = self._moduli(
            np.outer(x.slope.diagonal(), y.mass.diagonal()),
            np.outer(x.mass.diagonal(), y.slope.diagonal()),
        )
        self._eigenvalues = self._moduli(y.ratios[None], x.ratios[:, None])

    def _moduli(self, xx: Floats, yy: Floats) -> Floats:
        """Return each component's stiffness, from the integrals of (∂x)² and of (∂y)²."""
        both = self._shear * (xx + yy)
        return np.array([both + self._bulk * xx, both + self._bulk * yy])

    def product(self, amplitudes: Floats) -> Floats:
        """Return the elastic forces at these amplitudes.

        Over the whole plane, ∫ ∂x a ∂y b = ∫ ∂y a ∂x b, so the shear modulus joins no components.
        """
        x = self._x
        y = self._y
        forces = []
        for axis in (0, 1):
            component = amplitudes[axis]
            other = amplitudes[1 - axis]
            x_modulus, y_modulus = self._shear + self._bulk * np.eye(2)[axis]
            along_x = x_modulus * (x.slope @ component) @ y.mass
            along_y = y_modulus * (x.mass @ component) @ y.slope
            forces.append(along_x + along_y + self._bulk * (x.mixed @ other) @ y.mixed)
        return np.array(forces)

    def solved(self, forces: Floats) -> Floats:
        """Return the amplitudes that these forces give, if x and y are not coupled."""
        x = self._x.modes
        y = self._y.modes
        return x @ (x.T @ forces @ y / self._eigenvalues) @ y.T
