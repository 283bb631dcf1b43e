"""The patterns of a few phonons at one wave vector."""

from __future__ import annotations

import attrs
import numpy as np
from numpy.typing import ArrayLike

from .. import checks
from ..models.bilayer import LAYERS
from ..numerics.arrays import Complexes, Floats, Integers
from ..numerics.interpolation import FourierSeries
from ..pickling import with_later_fields
from ..result.field import Frame


@with_later_fields
@attrs.frozen(eq=False)
class PhononModes:
    """A layer moves by the real part of Σ_G u(G) exp(i (q + g)·x - iωt).

    Each mode is scaled so that Σ ρ |u|², over the layers, is the reduced mass 1 / Σ (1/ρ). A
    bilayer's mode of pure relative motion then has Σ |u_top - u_bottom|² = 1.
    """

    geometry: Frame = attrs.field(repr=False)
    #: The shortest image of the wave vector, in fractions of (g1, g2).
    q: Floats
    #: ħω in eV, ascending. A negative one stands for an imaginary one.
    energies: Floats
    #: (n1, n2) of each G, of shape (waves, 2).
    indices: Integers = attrs.field(repr=False)
    #: u(G), as [mode, layer, wave, x or y]. The layers are in the order of ``mass_densities``.
    amplitudes: Complexes = attrs.field(repr=False)
    #: A stack's, from the bottom up. A bilayer has none here, and lists its top layer first.
    _masses: tuple[float, ...] = attrs.field(default=(), repr=False, kw_only=True)

    @property
    def relative_share(self) -> Floats:
        """The part of each mode's kinetic energy that is in the layers' relative motion."""
        u, masses = self.amplitudes, np.array(self._masses)
        if not self._masses:
            return (abs(u[:, 0] - u[:, 1]) ** 2).sum(axis=(1, 2))
        centre = np.average(u, axis=1, weights=masses)
        return 1 - masses.sum() * (1 / masses).sum() * (abs(centre) ** 2).sum(axis=(1, 2))

    def displacement(
        self, points: ArrayLike, mode: int = 0, layer: str | int | None = None
    ) -> Complexes:
        """One mode at points (..., 2) in Å: the top layer's minus the bottom one's, or that of one
        ``layer``, which is "top", "bottom" or its number from 0 at the bottom."""
        layers = self.amplitudes[checks.whole(mode, "mode", 0, len(self.energies) - 1)]
        layers = layers if self._masses else layers[::-1]
        if layer is None:
            u = layers[-1] - layers[0]
        elif isinstance(layer, str):
            u = layers[-1 if checks.choice(layer, "layer", LAYERS) == "top" else 0]
        else:
            u = layers[checks.position(layer, "layer", len(layers))]
        array = checks.vectors(points, "points")
        fractions = array.reshape(-1, 2) @ self.geometry.reciprocal_vectors.T / (2 * np.pi)
        # The waves are G = 0, one of each pair ±G, and then their negatives.
        half = len(u) // 2
        plus, minus = u[1 : half + 1], u[half + 1 :].conj()
        series = FourierSeries(
            self.indices[1 : half + 1], np.hstack([plus + minus, 1j * (minus - plus)]) / 2
        )
        values = series(fractions)
        periodic = u[0] + values[:, :2] + 1j * values[:, 2:]
        return (periodic * np.exp(2j * np.pi * fractions @ self.q)[:, None]).reshape(array.shape)
