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
    """The patterns of the lowest phonons at one wave vector, as ``Phonons.modes`` returns them.

    A layer moves by the real part of Σ_G u(G) exp(i (q + g)·x - iωt). Each mode is scaled so that
    the sum of ρ u·ū over the layers and waves is the reduced mass 1 / Σ (1/ρ). In a bilayer's mode
    of pure relative motion, u_top - u_bottom then has the norm 1.

    Attributes:
        geometry: The periodic cell.
        q: The shortest image of the wave vector, in fractions of (g1, g2).
        energies: ħω in eV, ascending. A negative one stands for an imaginary one.
        indices: (n1, n2) of each G, with shape (waves, 2).
        amplitudes: u(G), with shape (modes, layers, waves, 2). The layers are in the order of
            ``mass_densities``.
    """

    geometry: Frame = attrs.field(repr=False)
    q: Floats
    energies: Floats
    indices: Integers = attrs.field(repr=False)
    amplitudes: Complexes = attrs.field(repr=False)
    #: A stack's masses, from the bottom up. A bilayer has none here, and lists its top layer first.
    _masses: tuple[float, ...] = attrs.field(default=(), repr=False, kw_only=True)

    @property
    def relative_share(self) -> Floats:
        """The fraction of each mode's kinetic energy in relative motion, with shape (modes,)."""
        u = self.amplitudes
        masses = np.array(self._masses)
        if not self._masses:
            return (abs(u[:, 0] - u[:, 1]) ** 2).sum(axis=(1, 2))
        centre = np.average(u, axis=1, weights=masses)
        return 1 - masses.sum() * (1 / masses).sum() * (abs(centre) ** 2).sum(axis=(1, 2))

    def displacement(
        self, points: ArrayLike, mode: int = 0, layer: str | int | None = None
    ) -> Complexes:
        """Return the complex displacement of one mode.

        Args:
            points: Positions in Å, with shape (..., 2).
            mode: The mode's index in ``energies``.
            layer: "top", "bottom" or a layer's number from 0 at the bottom. None gives the top
                layer's displacement minus the bottom one's.

        Returns:
            The x and y components, with shape (..., 2), on the scale of ``amplitudes``.

        Raises:
            InputError: There is no such mode or layer, or the points have another shape.
        """
        layers = self.amplitudes[checks.whole(mode, "mode", 0, len(self.energies) - 1)]
        if not self._masses:
            layers = layers[::-1]  # A bilayer's top layer came first.
        if layer is None:
            u = layers[-1] - layers[0]
        elif isinstance(layer, str):
            is_top = checks.choice(layer, "layer", LAYERS) == "top"
            u = layers[-1] if is_top else layers[0]
        else:
            u = layers[checks.position(layer, "layer", len(layers))]
        array = checks.vectors(points, "points")
        fractions = array.reshape(-1, 2) @ self.geometry.reciprocal_vectors.T / (2 * np.pi)
        # The waves are G = 0, one of each pair ±G, and then their negatives.
        half = len(u) // 2
        plus = u[1 : half + 1]
        minus = u[half + 1 :].conj()
        # A FourierSeries is real, so u's real and imaginary parts get two columns each.
        series = FourierSeries(
            self.indices[1 : half + 1], np.hstack([plus + minus, 1j * (minus - plus)]) / 2
        )
        values = series(fractions)
        periodic = u[0] + values[:, :2] + 1j * values[:, 2:]
        bloch_phases = np.exp(2j * np.pi * fractions @ self.q)
        return (periodic * bloch_phases[:, None]).reshape(array.shape)
