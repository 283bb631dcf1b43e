"""The local observables of two neighbouring layers, alone or within a stack."""

from __future__ import annotations

from abc import ABC, abstractmethod
from functools import cached_property, partial
from typing import NamedTuple, Protocol, Self

import numpy as np
from numpy.typing import ArrayLike

from .. import checks
from ..errors import InputError, UnsupportedProblemError
from ..geometry import lattice
from ..models.bilayer import LAYERS, Bilayer
from ..numerics.arrays import Complexes, Floats, Integers, unpack
from . import observables, stackings
from .field import Frame, Multiplier, PeriodicField

#: In Å. Any blur much wider than a moiré leaves the mean, and a far wider one overflows.
_WIDEST_BLUR = 1e15
#: One number for each of the first three shells.
_Shells = tuple[float, float, float]


class Modes(NamedTuple):
    """The terms of δU(x) = Σ sine sin(g·x) + cosine cos(g·x), with a row for both G and -G.

    Each array has shape (modes, 2), and the rows go by rising n1² + n2² - n1 n2, which is the
    square of G for a bilayer.

    Attributes:
        indices: (n1, n2), the coefficients of the cell's reciprocal vectors.
        g: The wave vectors, in 1/Å.
        sine: The amplitudes W in Å, which are odd in G.
        cosine: The amplitudes C in Å, which are even in G.
    """

    indices: Integers
    g: Floats
    sine: Floats
    cosine: Floats


def modes_of(field: PeriodicField) -> Modes:
    """Return every kept mode of a field, with both of each pair ±G."""
    half, sine, cosine = field.spectrum
    indices = np.concatenate([half, -half])
    n1, n2 = indices.T
    order = np.lexsort((-n2, -n1, n1 * n1 + n2 * n2 - n1 * n2))
    return Modes(
        indices[order],
        indices[order] @ field.geometry.reciprocal_vectors,
        unpack(np.concatenate([sine, -sine])[order]) + 0.0,  # The sum turns -0.0 into 0.0.
        unpack(np.concatenate([cosine, cosine])[order]),
    )


class LinearField(Protocol):
    """The displacement δU, periodic or not, from which linear fields can be evaluated."""

    def evaluate(self, points: ArrayLike, multiplier: Multiplier, key: object = None) -> Floats:
        """Return a linear field at points (..., 2), with its components on a last axis."""


class LocalFields(ABC):
    """The observables that follow from δU point by point, whether or not it is periodic.

    A subclass gives ``bilayer``, ``field`` and the abstract members.
    """

    #: The two layers and their adhesion.
    bilayer: Bilayer
    #: The displacement δU, top layer minus bottom layer.
    field: LinearField

    @property
    @abstractmethod
    def _twist_deg(self) -> float:
        """The rigid twist between the two layers, in degrees."""

    @abstractmethod
    def _rigid(self, points: Floats) -> Floats:
        """Return the stacking without δU, in Å, at points of shape (..., 2)."""

    @abstractmethod
    def pseudomagnetic_field(self, points: ArrayLike, layer: str | int = "top") -> Floats:
        """Return the pseudomagnetic field of one graphene layer in tesla, at points (..., 2)."""

    def displacement(self, points: ArrayLike) -> Floats:
        """Return δU, which is the top layer's displacement minus the bottom layer's.

        Args:
            points: Cartesian positions in Å, of shape (..., 2).

        Returns:
            The vectors in Å, of shape (..., 2).
        """
        return self.field.evaluate(points, observables.displacement)

    def stacking(self, points: ArrayLike) -> Floats:
        """Return the local stacking U⁻ = A x + δU, where A x is the stacking of the rigid layers.

        Args:
            points: Cartesian positions in Å, of shape (..., 2).

        Returns:
            The shifts in Å, of shape (..., 2). They are not folded into a unit cell.
        """
        rigid = self._rigid(checks.vectors(points, "points"))
        return rigid + self.displacement(points)

    def displacement_gradient(self, points: ArrayLike) -> Floats:
        """Return the gradient of δU.

        Args:
            points: Cartesian positions in Å, of shape (..., 2).

        Returns:
            An array of shape (..., 2, 2), whose element [..., μ, ν] is ∂_μ δU_ν.
        """
        values = self.field.evaluate(points, observables.gradient)
        return values.reshape(*values.shape[:-1], 2, 2)

    def relaxation_twist_deg(self, points: ArrayLike) -> Floats:
        """Return θ_R = ½ (∂_x δU_y - ∂_y δU_x), which relaxation adds to the layers' twist.

        Args:
            points: Cartesian positions in Å, of shape (..., 2).

        Returns:
            The angles in degrees, of shape (...).
        """
        return self.field.evaluate(points, observables.twist_deg)[..., 0][()]

    def local_twist_deg(self, points: ArrayLike) -> Floats:
        """Return the local twist between the layers, θ + θ_R.

        Args:
            points: Cartesian positions in Å, of shape (..., 2).

        Returns:
            The angles in degrees, of shape (...).
        """
        return self._twist_deg + self.relaxation_twist_deg(points)

    def max_shear(self, points: ArrayLike) -> Floats:
        """Return γ_max = ε_max - ε_min of δU alone, without any applied strain.

        Args:
            points: Cartesian positions in Å, of shape (..., 2).

        Returns:
            The shears as fractions, of shape (...).
        """
        return observables.max_shear(self.field.evaluate(points, observables.deviator))

    def principal_angle_deg(self, points: ArrayLike) -> Floats:
        """Return θ_P, the angle anticlockwise from x to the axis of δU's ε_max.

        Args:
            points: Cartesian positions in Å, of shape (..., 2).

        Returns:
            The angles in degrees, of shape (...). They mean nothing where γ_max = 0.
        """
        return observables.principal_angle_deg(self.field.evaluate(points, observables.deviator))

    def simple_shears(self, points: ArrayLike) -> tuple[Floats, Floats]:
        """Return s_xy = ∂_y δU_x / 2 and s_yx = ∂_x δU_y / 2. In radians, θ_R is s_yx - s_xy.

        Args:
            points: Cartesian positions in Å, of shape (..., 2).

        Returns:
            (s_xy, s_yx), each of shape (...).
        """
        values = self.field.evaluate(points, observables.simple_shears)
        return values[..., 0][()], values[..., 1][()]

    def corrugation(self, points: ArrayLike) -> Floats:
        """Return the interlayer distance h, which follows from the local stacking.

        Args:
            points: Cartesian positions in Å, of shape (..., 2).

        Returns:
            The distances in Å, of shape (...).

        Raises:
            UnsupportedProblemError: The model has no interlayer spacings.
        """
        return observables.corrugation(self.bilayer, self.stacking(points))

    def _side(self, layer: str | int) -> str:
        """Return "top" or "bottom", or raise InputError for any other layer."""
        return checks.choice(layer, "layer", LAYERS)

    @cached_property
    def _heights(self) -> dict[str, PeriodicField]:
        """The heights of the "bottom" and "top" layers, each as a field's x; empty if flat."""
        return {}


class LayerPair(LocalFields):
    """Two layers whose δU is periodic, with the observables that need a cell or one layer's part.

    A subclass gives ``bilayer``, ``geometry``, ``field`` and the abstract methods.
    """

    #: The rigid pattern.
    geometry: Frame
    #: The displacement δU, as a Fourier series.
    field: PeriodicField

    @abstractmethod
    def smoothed(self, sigma: float) -> Self:
        """Return a copy whose displacements are blurred by a Gaussian of width sigma in Å."""

    @abstractmethod
    def _moved(self, layer: str, g: Floats, u: Complexes) -> Complexes:
        """Return one layer's complex amplitudes, where δU has the amplitudes u."""

    @abstractmethod
    def _points(self, names: tuple[str, ...]) -> Floats:
        """Return a point with each of the named stackings, as rows in Å."""

    @property
    def _counts(self) -> Integers:
        """The integer coordinates N of the lattice vectors to which A maps the cell's sides."""
        return np.eye(2, dtype=np.int64)

    @property
    def moire_cells(self) -> int:
        """The number of this moiré's cells in the result's cell; 0 between aligned layers."""
        return lattice.cell_count(self._counts)

    @property
    def modes(self) -> Modes:
        """Every kept mode of δU, as arrays."""
        return modes_of(self.field)

    @cached_property
    def zeta(self) -> tuple[float, float, float]:
        """The amplitudes (ζ1, ζ2, ζ3), which are each shell's mean of (G·W_G) G1² / G².

        They have no unit, and need a moiré. In a stack or a supercell, W_G is the moiré's own
        harmonic, about its point of zero shift.
        """
        return self._shell_strengths(np.zeros(2))[0]

    @cached_property
    def cosine_zeta(self) -> tuple[float, float, float]:
        """The cosine parts of (ζ1, ζ2, ζ3), which are defined like ``zeta`` but from C_G.

        They have no unit, and vanish if δU is odd about zero shift. Each shell's mean is over the
        three G that the adhesion's sine terms have.
        """
        return self._shell_strengths(np.zeros(2))[1]

    def _shell_strengths(self, stacking: Floats) -> tuple[_Shells, _Shells]:
        """Return ζ and its cosine part, about the point that has this rigid stacking in Å."""
        if not self.moire_cells:
            raise UnsupportedProblemError(
                "These two layers have no moiré cell, so they have no shells and no ζ. Take ζ from "
                "a twisted interface, or this one's amplitudes from its modes."
            )
        vectors = lattice.INNER_SHELLS @ lattice.reciprocal_vectors(self.bilayer.lattice_constant)
        sine, cosine = self.field.amplitudes(lattice.INNER_SHELLS @ self._counts)
        phases = (vectors @ (self.field.shift - stacking))[..., None]
        # On the hexagonal lattice, G² / G1² is 1, 3 and 4 on the three shells.
        squares = (vectors**2).sum(axis=2)
        relative_squares = squares / squares[0, 0]

        def strengths(amplitudes: Floats) -> _Shells:
            projections = (vectors * amplitudes).sum(axis=2)
            first, second, third = (projections / relative_squares).mean(axis=1).tolist()
            return first, second, third

        odd = sine * np.cos(phases) + cosine * np.sin(phases)
        even = cosine * np.cos(phases) - sine * np.sin(phases)
        return strengths(odd), strengths(even)

    def point(self, name: str) -> Floats:
        """Return one position that has a named stacking.

        AA is the threefold-symmetric stacking of highest energy, wherever zero shift lies. For a
        graphene bilayer this is ``geometry.point(name)``, unless strain has moved the domain away.

        Args:
            name: "AA", "AB", "BA" or "SP".

        Returns:
            The position in Å, of shape (2,).

        Raises:
            UnsupportedProblemError: The two layers have no moiré.
        """
        name = checks.choice(name, "name", lattice.STACKINGS)
        point: Floats = self._points((name,))[0]
        return point

    def layer_displacement(self, points: ArrayLike, layer: str | int) -> Floats:
        """Return how far relaxation moves one layer. For flat layers, top minus bottom is δU.

        A structure that was read has its atoms' own displacements.

        Args:
            points: Cartesian positions in Å, of shape (..., 2).
            layer: "top" or "bottom".

        Returns:
            The vectors in Å, of shape (..., 2).
        """
        layer = self._side(layer)
        return self.field.evaluate(points, partial(self._moved, layer), key=layer)

    def pseudomagnetic_field(
        self, points: ArrayLike, layer: str | int = "top", beta: float = observables.GRAPHENE_BETA
    ) -> Floats:
        """Return the curl of ħβ/(2e a_cc) (u_xx - u_yy, -2u_xy), for a graphene layer's own u.

        Args:
            points: Cartesian positions in Å, of shape (..., 2).
            layer: "top" or "bottom".
            beta: β, the hopping's logarithmic derivative by the bond's length, negated.

        Returns:
            The field in tesla, of shape (...). The other valley has the other sign.

        Raises:
            UnsupportedProblemError: The layer is not known to be graphene.
        """
        layer = self._side(layer)
        beta = checks.number(beta, "beta")
        values = self.field.evaluate(points, partial(self._curl, layer, beta), key=(layer, beta))
        return values[..., 0][()]

    def stacking_areas(self, *, apart: bool = False) -> dict[str, float]:
        """Return the fractions of the area that have each named stacking, to about 2e-4.

        Args:
            apart: Whether "BA" gets its own entry. Otherwise it counts as "AB".

        Returns:
            The fractions of "AA", "AB" and "SP". The rest of the area lies between them.
        """
        areas = stackings.areas(self.bilayer, self.field)
        return areas if apart else stackings.with_ba_in_ab(areas)

    def _curl(self, layer: str, beta: float, g: Floats, u: Complexes) -> Complexes:
        """Return the amplitudes of one layer's pseudomagnetic field, given δU's amplitudes u."""
        strain = self._deviator(layer, g, u)
        return observables.pseudomagnetic_field(self.bilayer, layer, beta, g, strain)

    def _deviator(self, layer: str, g: Floats, u: Complexes) -> Complexes:
        """Return the amplitudes of one layer's ε_xx - ε_yy and 2 ε_xy."""
        return observables.deviator(g, self._moved(layer, g, u))

    @property
    def _twist_deg(self) -> float:
        """The rigid twist between the two layers, in degrees."""
        return self.geometry.twist_deg

    def _rigid(self, points: Floats) -> Floats:
        """Return the stacking without δU, in Å, at points of shape (..., 2)."""
        return self.field.rigid(points)


def checked_sigma(sigma: float, name: str = "sigma") -> float:
    """Return the width of a blur in Å, or raise InputError if it is negative or absurd."""
    sigma = checks.number(sigma, name)
    if sigma < 0:
        raise InputError(f"{name} = {sigma:g} is negative; give a width in Å, or 0 for none.")
    if sigma > _WIDEST_BLUR:
        raise InputError(f"{name} = {sigma:g} is wider than any sample; give a width in Å.")
    return sigma


def zeta_about(pair: LayerPair, stacking: Floats) -> tuple[_Shells, _Shells]:
    """Return a pair's ζ and its cosine part, about the point with this rigid stacking in Å."""
    return pair._shell_strengths(stacking)
