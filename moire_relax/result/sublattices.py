"""The displacements of each sublattice of each layer in an imported structure."""

from __future__ import annotations

import math
from collections.abc import Collection

import attrs
import numpy as np

from .. import checks
from ..io.archives import Arrays, shaped_array
from ..models.basis import SITES
from ..numerics.arrays import Complexes, Floats, Integers
from ..pickling import with_later_fields

#: The names of the arrays in a result's file, in the order of the fields below.
_NAMES = ("sublattice_indices", "sublattice_amplitudes", "stretch")
_NOISE = "sublattice_noise"


@with_later_fields
@attrs.frozen(eq=False, repr=False)
class SublatticeFields:
    """The periodic 3-vector w of each sublattice of each layer, and the stretch of their cell.

    A site whose position in the result's rigid pattern is y has its atom at

        (x, y) = stretch @ (y + w[:2]),    z = w[2],    w(y) = Re Σ amplitudes exp(i g·y).

    So w is a function of the rigid position, whereas a layer's displacement is a function of the
    relaxed position.
    """

    #: The modes' indices, of shape (modes, 2). They multiply the reciprocal vectors of the result's
    #: cell to give g, and (0, 0) is the mean.
    indices: Integers
    #: The amplitudes in Å, of shape (layers, 2, modes, 3), from the bottom layer up, with A before
    #: B.
    amplitudes: Complexes
    #: The (2, 2) matrix that maps a vector in the plane of the result to the same vector in the
    #: structure, without a rotation.
    stretch: Floats
    #: The RMS error in Å that the atoms' rounding or heat leaves in the coefficient of one wave
    #: exp(i g·y). It is None in the results of releases up to 0.3.0.
    noise: float | None = attrs.field(default=None, kw_only=True)

    def __repr__(self) -> str:
        layers, _, modes, _ = self.amplitudes.shape
        return f"SublatticeFields(layers={layers}, modes={modes}, scale={self.scale:.6g})"

    @property
    def scale(self) -> float:
        """The structure's mean lattice constant, divided by the result's."""
        return math.sqrt(np.linalg.det(self.stretch))

    def ripple(self) -> float:
        """Return the RMS in Å of the mean surface, which is the mean of the layers' heights."""
        waves = self.amplitudes[:, :, self.indices.any(axis=1), 2].mean(axis=(0, 1))
        return float(np.linalg.norm(waves)) / math.sqrt(2)

    def smoothed(self, reciprocal: Floats, sigma: float) -> SublatticeFields:
        """Return the convolution with a Gaussian of standard deviation sigma in Å."""
        damping = np.exp(-0.5 * (sigma * np.hypot(*(self.indices @ reciprocal).T)) ** 2)
        return attrs.evolve(self, amplitudes=self.amplitudes * damping[:, None])


def b_site(sites: Collection[str]) -> str:
    """Return which of a layer's two sites counts as B: it lies 2/3 of a1 + a2 from the other."""
    first, second = sites
    return first if (SITES[first] - SITES[second]) % 3 == 2 else second


def sublattice_arrays(fields: SublatticeFields | None) -> Arrays:
    """Return the arrays that a result's file holds of the sublattices' fields, if there are any."""
    if fields is None:
        return {}
    values = (fields.indices, fields.amplitudes, fields.stretch)
    arrays: Arrays = dict(zip(_NAMES, values, strict=True))
    if fields.noise is not None:
        arrays[_NOISE] = np.array(fields.noise)
    return arrays


def saved_sublattices(arrays: Arrays, layers: int) -> SublatticeFields | None:
    """Return the fields in a result's file, or None. Raise ValueError if they do not fit it."""
    if not arrays.keys() & _NAMES:
        return None
    pairs, amplitudes, stretch = (arrays[name] for name in _NAMES)
    indices = checks.integer_pairs(*checks.vectors(pairs, _NAMES[0]).T)
    if amplitudes.shape != (layers, 2, *indices.shape[:-1], 3) or indices.ndim != 2:
        raise ValueError(f"{_NAMES[1]} has shape {amplitudes.shape}, for {layers} layers")
    stretch = checks.real_array(stretch, "stretch")
    if stretch.shape != (2, 2) or np.linalg.det(stretch) <= 0 or not np.isfinite(amplitudes).all():
        raise ValueError("its sublattices' fields are those of no structure")
    noise = float(shaped_array(arrays, _NOISE)) if _NOISE in arrays else None
    return SublatticeFields(indices, amplitudes.astype(complex), stretch, noise=noise)
