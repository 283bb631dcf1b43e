"""The local observables of two neighbouring layers, alone or within a stack."""

from __future__ import annotations

from functools import partial
from typing import TYPE_CHECKING, Self

from numpy.typing import ArrayLike

from .. import checks
from ..errors import InputError
from ..models.bilayer import LAYERS, Bilayer
from ..numerics.arrays import Complexes, Floats
from . import observables, stackings
from .field import Frame, PeriodicField


class LayerPair:
    """What follows, point by point, from δU and from each layer's part in it."""

    if TYPE_CHECKING:

        @property
        def bilayer(self) -> Bilayer:
            """The two layers and their adhesion."""

        @property
        def geometry(self) -> Frame:
            """The rigid pattern."""

        @property
        def field(self) -> PeriodicField:
            """δU."""

        def point(self, name: str) -> Floats:
            """Where a named stacking is."""

        def smoothed(self, sigma: float) -> Self:
            """With blurred displacements."""

        def _moved(self, layer: str, g: Floats, u: Complexes) -> Complexes:
            """One layer's amplitudes, where δU has the amplitudes u."""

    def displacement(self, points: ArrayLike) -> Floats:
        """δU in Å, of shape (..., 2)."""
        return self.field.evaluate(points, observables.displacement)

    def layer_displacement(self, points: ArrayLike, layer: str) -> Floats:
        """How far relaxation moves the "top" or "bottom" layer. Top minus bottom is δU."""
        layer = checks.choice(layer, "layer", LAYERS)
        return self.field.evaluate(points, partial(self._moved, layer), key=layer)

    def stacking(self, points: ArrayLike) -> Floats:
        """U⁻ = A x + δU in Å, of shape (..., 2), not folded into a unit cell."""
        return stackings.stacking_at(self.field, checks.vectors(points, "points"))

    def displacement_gradient(self, points: ArrayLike) -> Floats:
        """[..., μ, ν] = ∂_μ δU_ν."""
        values = self.field.evaluate(points, observables.gradient)
        return values.reshape(*values.shape[:-1], 2, 2)

    def relaxation_twist_deg(self, points: ArrayLike) -> Floats:
        """θ_R = ½ (∂_x δU_y - ∂_y δU_x): what relaxation adds to the twist between the layers."""
        return self.field.evaluate(points, observables.twist_deg)[..., 0][()]

    def local_twist_deg(self, points: ArrayLike) -> Floats:
        """θ + θ_R."""
        return self.geometry.twist_deg + self.relaxation_twist_deg(points)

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

    def pseudomagnetic_field(
        self, points: ArrayLike, layer: str = "top", beta: float = observables.GRAPHENE_BETA
    ) -> Floats:
        """The curl of ħβ/(2e a_cc) (u_xx - u_yy, -2u_xy) in tesla, for a graphene layer's share u.

        The other valley has the other sign.
        """
        key = (checks.choice(layer, "layer", LAYERS), checks.number(beta, "beta"))
        return self.field.evaluate(points, partial(self._curl, *key), key)[..., 0][()]

    def stacking_areas(self, *, apart: bool = False) -> dict[str, float]:
        """Area fractions of "AA", "AB" (with BA) and "SP", to about 2e-4. The rest lies between.

        With ``apart``, "AB" is that stacking alone, and "BA" has its own entry.
        """
        areas = stackings.areas(self.bilayer, self.field)
        return areas if apart else stackings.with_ba_in_ab(areas)

    def _curl(self, layer: str, beta: float, g: Floats, u: Complexes) -> Complexes:
        moved = self._moved(layer, g, u)
        return observables.pseudomagnetic_field(self.bilayer, layer, beta, g, moved)


def checked_sigma(sigma: float, name: str = "sigma") -> float:
    """The argument of ``smoothed``."""
    sigma = checks.number(sigma, name)
    if sigma < 0:
        raise InputError(f"{name} = {sigma:g} is negative; give a width in Å, or 0 for none.")
    return sigma
