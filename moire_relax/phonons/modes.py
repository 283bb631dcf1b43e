"""The patterns of a few phonons at one wave vector."""

from __future__ import annotations

import attrs
import numpy as np
from numpy.typing import ArrayLike

from .. import checks
from ..geometry import MoireGeometry
from ..models.bilayer import LAYERS
from ..numerics.arrays import Complexes, Floats, Integers
from ..numerics.interpolation import FourierSeries


@attrs.frozen(eq=False)
class PhononModes:
    """A layer moves by the real part of Σ_G u(G) exp(i (q + g)·x - iωt).

    Each mode is scaled so that Σ ρ |u|², over both layers, is the reduced mass. A mode of pure
    relative motion then has Σ |u_top - u_bottom|² = 1.
    """

    geometry: MoireGeometry = attrs.field(repr=False)
    #: The shortest image of the wave vector, in fractions of (g1, g2).
    q: Floats
    #: ħω in eV, ascending. A negative one stands for an imaginary one.
    energies: Floats
    #: (n1, n2) of each G, of shape (waves, 2).
    indices: Integers = attrs.field(repr=False)
    #: u(G), as [mode, top or bottom, wave, x or y].
    amplitudes: Complexes = attrs.field(repr=False)

    @property
    def relative_share(self) -> Floats:
        """The part of each mode's kinetic energy that is in the layers' relative motion."""
        return (abs(self.amplitudes[:, 0] - self.amplitudes[:, 1]) ** 2).sum(axis=(1, 2))

    def displacement(self, points: ArrayLike, mode: int = 0, layer: str | None = None) -> Complexes:
        """One mode at points (..., 2) in Å: top minus bottom, or the "top" or "bottom" layer's."""
        top, bottom = self.amplitudes[checks.whole(mode, "mode", 0, len(self.energies) - 1)]
        parts = {None: top - bottom, "top": top, "bottom": bottom}
        u = parts[layer and checks.choice(layer, "layer", LAYERS)]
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
