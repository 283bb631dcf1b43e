"""The local observables of two neighbouring layers, alone or within a stack."""

from __future__ import annotations

from functools import cached_property, partial
from typing import TYPE_CHECKING, NamedTuple, Protocol, Self

import numpy as np
from numpy.typing import ArrayLike

from .. import checks
from ..errors import InputError, UnsupportedProblemError
from ..geometry import lattice
from ..models.bilayer import LAYERS, Bilayer
from ..numerics.arrays import Complexes, Floats, Integers, unpack
from . import observables, stackings
from .field import Frame, Multiplier, PeriodicField


class Modes(NamedTuple):
    """δU(x) = Σ sine sin(g·x) + cosine cos(g·x), summed over all rows: G and -G are both here.

    ``indices`` count the reciprocal vectors of the cell. Each array has shape (modes, 2),
    and the rows go by rising n1² + n2² - n1 n2, which is |G|² for a bilayer.
    """

    indices: Integers
    g: Floats
    sine: Floats
    cosine: Floats


def modes_of(field: PeriodicField) -> Modes:
    """Every kept mode of a field."""
    half, sine, cosine = field.spectrum
    indices = np.concatenate([half, -half])
    n1, n2 = indices.T
    order = np.lexsort((-n2, -n1, n1 * n1 + n2 * n2 - n1 * n2))
    return Modes(
        indices[order],
        indices[order] @ field.geometry.reciprocal_vectors,
        unpack(np.concatenate([sine, -sine])[order]) + 0.0,
        unpack(np.concatenate([cosine, cosine])[order]),
    )


class LinearField(Protocol):
    """δU, periodic or not."""

    def evaluate(self, points: ArrayLike, multiplier: Multiplier, key: object = None) -> Floats:
        """A field that is linear in it, at points (..., 2), with its components on a last axis."""


class LocalFields:
    """What follows from δU, point by point."""

    if TYPE_CHECKING:

        @property
        def bilayer(self) -> Bilayer:
            """The two layers and their adhesion."""

        @property
        def field(self) -> LinearField:
            """δU."""

        @property
        def _twist_deg(self) -> float: ...

        def _rigid(self, points: Floats) -> Floats:
            """The stacking without δU."""

        def pseudomagnetic_field(self, points: ArrayLike, layer: str | int = "top") -> Floats:
            """That of one layer."""

    def displacement(self, points: ArrayLike) -> Floats:
        """δU in Å, of shape (..., 2)."""
        return self.field.evaluate(points, observables.displacement)

    def stacking(self, points: ArrayLike) -> Floats:
        """U⁻ = A x + δU in Å, of shape (..., 2), not folded into a unit cell."""
        return self._rigid(checks.vectors(points, "points")) + self.displacement(points)

    def displacement_gradient(self, points: ArrayLike) -> Floats:
        """[..., μ, ν] = ∂_μ δU_ν."""
        values = self.field.evaluate(points, observables.gradient)
        return values.reshape(*values.shape[:-1], 2, 2)

    def relaxation_twist_deg(self, points: ArrayLike) -> Floats:
        """θ_R = ½ (∂_x δU_y - ∂_y δU_x): what relaxation adds to the twist between the layers."""
        return self.field.evaluate(points, observables.twist_deg)[..., 0][()]

    def local_twist_deg(self, points: ArrayLike) -> Floats:
        """θ + θ_R."""
        return self._twist_deg + self.relaxation_twist_deg(points)

    def max_shear(self, points: ArrayLike) -> Floats:
        """γ_max = ε_max - ε_min, of δU alone."""
        return observables.max_shear(self.field.evaluate(points, observables.deviator))

    def principal_angle_deg(self, points: ArrayLike) -> Floats:
        """θ_P, anticlockwise from x to the axis of δU's ε_max. It is undefined where γ_max = 0."""
        return observables.principal_angle_deg(self.field.evaluate(points, observables.deviator))

    def simple_shears(self, points: ArrayLike) -> tuple[Floats, Floats]:
        """(s_xy, s_yx) = (∂_y δU_x / 2, ∂_x δU_y / 2). Their difference s_yx - s_xy is θ_R."""
        values = self.field.evaluate(points, observables.simple_shears)
        return values[..., 0][()], values[..., 1][()]

    def corrugation(self, points: ArrayLike) -> Floats:
        """The interlayer distance h in Å. It is refused for a model without heights."""
        return observables.corrugation(self.bilayer, self.stacking(points))

    def _side(self, layer: str | int) -> str:
        return checks.choice(layer, "layer", LAYERS)

    @cached_property
    def _heights(self) -> dict[str, PeriodicField]:
        """The two layers' heights, if they have any, each as a field's x."""
        return {}


class LayerPair(LocalFields):
    """What also follows where δU is periodic, and from each layer's part in it."""

    if TYPE_CHECKING:

        @property
        def geometry(self) -> Frame:
            """The rigid pattern."""

        @property
        def field(self) -> PeriodicField:
            """δU."""

        def smoothed(self, sigma: float) -> Self:
            """With blurred displacements."""

        def _moved(self, layer: str, g: Floats, u: Complexes) -> Complexes:
            """One layer's amplitudes, where δU has the amplitudes u."""

        def _points(self, names: tuple[str, ...]) -> Floats:
            """Where some named stackings are."""

    @property
    def _counts(self) -> Integers:
        """The integers N that A makes of the cell's sides."""
        return np.eye(2, dtype=np.int64)

    @property
    def moire_cells(self) -> int:
        """How many cells of this moiré the result's cell holds: none, between aligned layers."""
        return lattice.cell_count(self._counts)

    @property
    def modes(self) -> Modes:
        """Every kept mode of δU, as arrays."""
        return modes_of(self.field)

    @cached_property
    def zeta(self) -> tuple[float, float, float]:
        """(ζ1, ζ2, ζ3): each shell's mean of (G·W_G) G1² / G². It needs a moiré.

        In a stack or a supercell, W_G is the moiré's own harmonic, about its point of zero shift.
        """
        if not self.moire_cells:
            raise UnsupportedProblemError(
                "These two layers have no moiré cell, so they have no shells and no ζ. Take ζ from "
                "a twisted interface, or this one's amplitudes from its modes."
            )
        vectors = lattice.INNER_SHELLS @ lattice.reciprocal_vectors(self.bilayer.lattice_constant)
        sine, cosine = self.field.amplitudes(lattice.INNER_SHELLS @ self._counts)
        phases = (vectors @ self.field.shift)[..., None]
        sums = (vectors * (sine * np.cos(phases) + cosine * np.sin(phases))).sum(axis=(1, 2))
        return float(sums[0] / 3), float(sums[1] / 9), float(sums[2] / 12)

    def point(self, name: str) -> Floats:
        """One place with the stacking "AA", "AB", "BA" or "SP", in Å. It needs a moiré.

        AA is the threefold-symmetric stacking of highest energy, wherever zero shift lies. For a
        graphene bilayer this is ``geometry.point(name)``, unless strain has moved the domain away.
        """
        point: Floats = self._points((checks.choice(name, "name", lattice.STACKINGS),))[0]
        return point

    def layer_displacement(self, points: ArrayLike, layer: str | int) -> Floats:
        """How far relaxation moves the "top" or "bottom" layer. Top minus bottom is δU."""
        layer = self._side(layer)
        return self.field.evaluate(points, partial(self._moved, layer), key=layer)

    def pseudomagnetic_field(
        self, points: ArrayLike, layer: str | int = "top", beta: float = observables.GRAPHENE_BETA
    ) -> Floats:
        """The curl of ħβ/(2e a_cc) (u_xx - u_yy, -2u_xy) in tesla, for a graphene layer's share u.

        The other valley has the other sign.
        """
        key = (self._side(layer), checks.number(beta, "beta"))
        return self.field.evaluate(points, partial(self._curl, *key), key)[..., 0][()]

    def stacking_areas(self, *, apart: bool = False) -> dict[str, float]:
        """Area fractions of "AA", "AB" (with BA) and "SP", to about 2e-4. The rest lies between.

        With ``apart``, "AB" is that stacking alone, and "BA" has its own entry.
        """
        areas = stackings.areas(self.bilayer, self.field)
        return areas if apart else stackings.with_ba_in_ab(areas)

    def _curl(self, layer: str, beta: float, g: Floats, u: Complexes) -> Complexes:
        strain = self._deviator(layer, g, u)
        return observables.pseudomagnetic_field(self.bilayer, layer, beta, g, strain)

    def _deviator(self, layer: str, g: Floats, u: Complexes) -> Complexes:
        return observables.deviator(g, self._moved(layer, g, u))

    @property
    def _twist_deg(self) -> float:
        return self.geometry.twist_deg

    def _rigid(self, points: Floats) -> Floats:
        return self.field.rigid(points)


#: In Å. Any blur much wider than a moiré leaves the mean, and a far wider one overflows.
_WIDEST_BLUR = 1e15


def checked_sigma(sigma: float, name: str = "sigma") -> float:
    """The argument of ``smoothed``."""
    sigma = checks.number(sigma, name)
    if sigma < 0:
        raise InputError(f"{name} = {sigma:g} is negative; give a width in Å, or 0 for none.")
    if sigma > _WIDEST_BLUR:
        raise InputError(f"{name} = {sigma:g} is wider than any sample; give a width in Å.")
    return sigma
