"""The rigid moiré pattern of a twist, a heterostrain and a lattice mismatch.

At the position x, unrelaxed layers are shifted against each other by U⁻ = A x, with

    A = S + mismatch·1 + θJ  and  J = [[0, -1], [1, 0]],

where S is the heterostrain and θ the twist in radians. The pattern repeats where the shift is a
lattice vector a_j of a layer, so the moiré has the lattice vectors L_j = A⁻¹ a_j and the reciprocal
vectors g_j = Aᵀ G_j, where G_j are a layer's reciprocal vectors.
"""

from __future__ import annotations

import math
from typing import Any

import attrs
import numpy as np
from numpy.typing import ArrayLike

from .. import checks
from ..checks import checked
from ..errors import InputError, warn_accuracy
from ..numerics.arrays import Floats
from . import lattice, lengths
from .density import twist_at_density
from .strain import (
    GRAPHENE_POISSON_RATIO,
    Heterostrain,
    a_strain,
    single,
    small_strain,
    valid_poisson_ratio,
)

#: Beyond this, the lattices are nearer to their next alignment, at 60°.
MAX_TWIST_DEG = 30.0
NO_STRAIN = Heterostrain()

#: An allowance for rounding, such as that of a twist that was converted from radians.
_ROUNDING = 1e-9
#: A twist in radians and strains below this are rounding errors, and make no moiré.
_NO_MOIRE = 1e-12
#: A counts as singular if det A is below this fraction of the square of its largest part.
_SINGULAR = 1e-9
#: Two vectors whose condition number reaches this are parallel, up to rounding.
_MAX_CONDITION = 1e12
#: A strain below this fraction of A is what rounding leaves of a pure twist.
_NO_STRAIN_SHARE = 1e-14
#: Lengths in nm make the twist and the strain ten times too large. They are suspected above the
#: first twist in degrees, or above the second one together with the strain. Lower values would
#: catch more such mistakes, but also warn of more real samples.
_SUSPECT_TWIST = 6
_SUSPECT_STRAINED_TWIST = 2
_SUSPECT_STRAIN = 0.02


def small_twist(value: Any, name: str) -> float:
    """Return a twist in degrees. Raise InputError if it is beyond the continuum model's range."""
    twist = checks.number(value, name)
    if abs(twist) <= MAX_TWIST_DEG * (1 + _ROUNDING):
        return twist
    raise _large_twist_error(twist, name)


def _large_twist_error(twist: float, name: str) -> InputError:
    """Return the error that says how to give a large twist from the nearest alignment."""
    rest = math.remainder(twist, 60)
    aligned = twist - rest
    antiparallel = aligned % 120 != 0
    named = f"{name} " if name.startswith("-") else f"{name} = "
    given = f"{named}{rest:.10g}"
    if abs(rest) < _ROUNDING:
        remedy = (
            f"At {aligned:g}° the lattices line up as at 0°, and only a strain or a mismatch makes "
            f"a moiré. Give the angle from there, such as {named}1 for {aligned + 1:g}°, or 0 "
            "together with a strain."
        )
        if antiparallel:
            remedy += " Graphene keeps its model; other materials need their antiparallel one."
    elif antiparallel:
        remedy = (
            f"Near {aligned:g}° the layers are antiparallel. For graphene, give {given}. For "
            f"other materials, give {given} and an antiparallel model, such as mos2-antiparallel."
        )
    else:
        remedy = f"The lattice repeats every 120°: give {given}."
    return InputError(f"{named}{twist:.10g} is beyond the limit of ±30°. {remedy}")


@attrs.frozen
class MoireGeometry:
    """The rigid shift U⁻ = A x between the layers, with A = S + mismatch·1 + θJ.

    J = [[0, -1], [1, 0]], so a positive twist turns the top layer anticlockwise.

    Args:
        twist_deg: The twist θ in degrees, within ±30.
        strain: The heterostrain S, which is the top layer's strain minus the bottom layer's.
        lattice_constant: The layers' mean lattice constant a, in Å.
        mismatch: (a_top - a_bottom) / a, within ±0.1.

    Raises:
        InputError: A value is out of range, or A is singular, so that there is no moiré cell.
    """

    twist_deg: float = attrs.field(**checked(single(small_twist)))
    strain: Heterostrain = attrs.field(default=NO_STRAIN, **checked(a_strain))
    lattice_constant: float = attrs.field(
        default=lattice.GRAPHENE_LATTICE_CONSTANT, **checked(checks.positive)
    )
    mismatch: float = attrs.field(default=0.0, **checked(small_strain))

    def __attrs_post_init__(self) -> None:
        theta = math.radians(self.twist_deg)
        first = self.strain.eps1 + self.mismatch
        second = self.strain.eps2 + self.mismatch
        size = max(abs(theta), abs(first), abs(second))
        if size < _NO_MOIRE:
            raise InputError(
                f"twist_deg = {self.twist_deg:g} with no net strain or mismatch makes no moiré; "
                "give a twist, such as 1.05, or a heterostrain."
            )
        determinant = first * second + theta**2
        if abs(determinant) < _SINGULAR * size**2:
            raise InputError(
                f"twist_deg = {self.twist_deg:g} with principal strains {first:g} and {second:g} "
                "makes A singular (θ² = -ε1 ε2): the moiré is one-dimensional there and has no "
                "unit cell. Change the twist or the strain a little."
            )

    @property
    def matrix(self) -> Floats:
        """The gradient A of the rigid shift, dimensionless and of shape (2, 2)."""
        return stacking_gradient(self.twist_deg, self.strain, self.mismatch)

    @property
    def lattice_vectors(self) -> Floats:
        """The moiré's lattice vectors L_j = A⁻¹ a_j in Å, as the rows of shape (2, 2)."""
        (xx, xy), (yx, yy) = self.matrix.tolist()
        transposed_inverse = np.array([[yy, -yx], [-xy, xx]]) / (xx * yy - xy * yx)
        return lattice.lattice_vectors(self.lattice_constant) @ transposed_inverse

    @property
    def reciprocal_vectors(self) -> Floats:
        """The moiré's reciprocal vectors g_j = Aᵀ G_j in 1/Å, as the rows of shape (2, 2)."""
        return lattice.reciprocal_vectors(self.lattice_constant) @ self.matrix

    @property
    def area(self) -> float:
        """The area of the moiré cell, in Å²."""
        return abs(float(np.linalg.det(self.lattice_vectors)))

    def g_vector(self, n1: ArrayLike, n2: ArrayLike) -> Floats:
        """Return the moiré's reciprocal vector g = n1 g1 + n2 g2.

        Args:
            n1: The integer multiple of g1, or an array of them.
            n2: The integer multiple of g2, or an array that broadcasts with ``n1``.

        Returns:
            g in 1/Å, of shape (..., 2).

        Raises:
            InputError: The indices are not integers, or their shapes do not match.
        """
        return checks.integer_pairs(n1, n2) @ self.reciprocal_vectors

    def point(self, name: str) -> Floats:
        """Return the position of a named stacking in the rigid pattern.

        ``RelaxationResult.point`` follows the stacking as the layers relax.

        Args:
            name: "AA" (the origin), "AB" at (L1 + L2)/3, "BA" at its negative, or "SP" at L1/2.

        Returns:
            The position (x, y), in Å.

        Raises:
            InputError: The name is unknown.
        """
        fractions = lattice.STACKINGS[checks.choice(name, "name", lattice.STACKINGS)]
        return np.array(fractions) @ self.lattice_vectors

    @classmethod
    def from_moire_vectors(
        cls,
        L1: ArrayLike,
        L2: ArrayLike,
        lattice_constant: float = lattice.GRAPHENE_LATTICE_CONSTANT,
        mismatch: float = 0.0,
    ) -> MoireGeometry:
        """Return the geometry whose ``lattice_vectors`` are L1 and L2.

        Vectors that look as if they were in nm get a warning.

        Args:
            L1: The moiré vector (x, y) that belongs to a1, in Å and in the crystal's axes.
            L2: The moiré vector that belongs to a2, in the same unit and axes.
            lattice_constant: The layers' mean lattice constant a, in Å.
            mismatch: (a_top - a_bottom) / a.

        Returns:
            The geometry with the one twist and heterostrain that give these vectors.

        Raises:
            InputError: The vectors are parallel, or need a twist or a strain that is out of range.
        """
        rows = [checks.vectors(L1, "L1"), checks.vectors(L2, "L2")]
        if rows[0].ndim != 1 or rows[1].ndim != 1:
            raise InputError("L1 and L2 must each be one vector (x, y), in Å.")
        given = f"L1 = {rows[0].tolist()} and L2 = {rows[1].tolist()}"
        if not np.linalg.cond(rows) < _MAX_CONDITION:
            raise InputError(f"{given} are parallel or zero; give two sides of the moiré cell.")
        constant = checks.positive(lattice_constant, "lattice_constant")
        mismatch = small_strain(mismatch, "mismatch")
        try:
            twist_deg, strain = twist_and_strain(np.array(rows), constant, mismatch)
            geometry = cls(twist_deg, strain, constant, mismatch)
        except InputError:
            raise InputError(
                f"{given} need a twist beyond 30° or a strain beyond 10%. Check that they are in "
                "Å, in the crystal's axes and in the order of a1 and a2."
            ) from None
        _warn_of_nanometres(geometry, given)
        return geometry

    @classmethod
    def from_moire_lengths(
        cls,
        l1: float,
        l2: float,
        l3: float,
        poisson_ratio: float = GRAPHENE_POISSON_RATIO,
        lattice_constant: float = lattice.GRAPHENE_LATTICE_CONSTANT,
        mismatch: float = 0.0,
        *,
        strain_dominated: bool | None = None,
        compressed: bool | None = None,
    ) -> MoireGeometry:
        """Return the geometry whose moiré triangle has these three sides.

        Where there are several answers, tension is preferred and then det A > 0, and a warning
        lists the others. Lengths within 2 % of an untwisted geometry count as an answer, and the
        warning gives the misfit. Lengths that look as if they were in nm get a warning too.

        Args:
            l1: The length of L1, in Å.
            l2: The length of L2, in Å.
            l3: The length of L1 - L2, in Å.
            poisson_ratio: The Poisson ratio of the uniaxial strain.
            lattice_constant: The layers' mean lattice constant a, in Å.
            mismatch: (a_top - a_bottom) / a.
            strain_dominated: A very thin triangle has an answer on each side of the singular A.
                True picks det A < 0, and False picks det A > 0.
            compressed: True picks a negative strain, and False a positive one. They have different
                twists if there is a mismatch.

        Returns:
            A geometry with a twist ≥ 0 and a uniaxial strain.

        Raises:
            InputError: The lengths make no triangle, or fit no twist and strain within range.
        """
        sides = [checks.positive(l1, "l1"), checks.positive(l2, "l2"), checks.positive(l3, "l3")]
        given = "l1, l2, l3 = {:g}, {:g}, {:g}".format(*sides)
        lengths.check_triangle(sides, given)
        choices: dict[str, object] = {
            "strain_dominated": strain_dominated,
            "compressed": compressed,
        }
        for name, value in choices.items():
            if isinstance(value, np.ndarray) or value not in (None, True, False):
                raise InputError(f"{name} = {value!r} is no choice; give True, False or None.")
        ratio = valid_poisson_ratio(poisson_ratio)
        constant = checks.positive(lattice_constant, "lattice_constant")
        mismatch = small_strain(mismatch, "mismatch")
        candidates = [
            answer
            for answer in lengths.answers(sides, ratio, constant, mismatch, compressed)
            if answer.twist_deg <= MAX_TWIST_DEG
            and strain_dominated in (None, answer.strain_dominated)
        ]
        if not candidates:
            choices_made = [name for name, value in choices.items() if value is not None]
            ending = f", or leave out {' and '.join(choices_made)}." if choices_made else "."
            raise InputError(
                f"{given} fit no twist up to 30° with a uniaxial strain up to 10% at mismatch = "
                f"{mismatch:g}. Check that they are in Å, and check lattice_constant and mismatch"
                f"{ending}"
            )
        answer = lengths.chosen(candidates, given)
        geometry = cls(answer.twist_deg, answer.strain, constant, mismatch)
        _warn_of_nanometres(geometry, given)
        return geometry

    @classmethod
    def from_density(
        cls,
        density: float,
        filling: float = 4,
        strain: Heterostrain = NO_STRAIN,
        lattice_constant: float = lattice.GRAPHENE_LATTICE_CONSTANT,
        mismatch: float = 0.0,
    ) -> MoireGeometry:
        """Return the geometry whose cell holds ``filling`` carriers at a measured density.

        A strain that is as large as the twist allows a second answer, which a warning names.

        Args:
            density: The density in cm⁻², counted from neutrality. Its sign does not matter.
            filling: The carriers in a cell at that density. A full band holds 4 in graphene, and 2
                in a dichalcogenide.
            strain: The heterostrain, which a density cannot tell.
            lattice_constant: The layers' mean lattice constant a, in Å.
            mismatch: (a_top - a_bottom) / a.

        Returns:
            The geometry, with a twist ≥ 0.

        Raises:
            InputError: No twist up to 30° gives this density.
        """
        carriers = checks.number(filling, "filling")
        if carriers == 0:
            raise InputError("filling = 0 fits every twist; give that of a full band, such as 4.")
        strain = a_strain(strain, "strain")
        constant = checks.positive(lattice_constant, "lattice_constant")
        mismatch = small_strain(mismatch, "mismatch")
        twist_deg = twist_at_density(
            checks.number(density, "density"),
            carriers,
            strain,
            constant,
            mismatch,
            max_twist_deg=MAX_TWIST_DEG,
        )
        return cls(twist_deg, strain, constant, mismatch)


def twist_and_strain(
    moire_vectors: Floats, lattice_constant: float, mismatch: float = 0.0
) -> tuple[float, Heterostrain]:
    """Return the twist in degrees and the heterostrain of a moiré with the rows L1 and L2 in Å."""
    matrix = np.linalg.solve(moire_vectors, lattice.lattice_vectors(lattice_constant)).T
    strain = (matrix + matrix.T) / 2 - mismatch * np.eye(2)
    # A pure twist must come back as one, or the closed forms would refuse it.
    strain[abs(strain) < _NO_STRAIN_SHARE * abs(matrix).max()] = 0.0
    twist_deg = math.degrees(matrix[1, 0] - matrix[0, 1]) / 2
    return twist_deg, Heterostrain.from_matrix(strain)


def _warn_of_nanometres(geometry: MoireGeometry, given: str) -> None:
    """Warn if the twist and the strain are as large as lengths in nm would make them."""
    twist = abs(geometry.twist_deg)
    strain = max(abs(geometry.strain.eps1), abs(geometry.strain.eps2))
    if twist > _SUSPECT_TWIST or (twist > _SUSPECT_STRAINED_TWIST and strain > _SUSPECT_STRAIN):
        warn_accuracy(
            f"{given} are read in Å, and give a twist of {twist:.3g}° with a strain of "
            f"{strain:.2%}. If they are in nm, multiply them by 10."
        )


def stacking_gradient(twist_deg: float, strain: Heterostrain, mismatch: float) -> Floats:
    """Return A, the gradient of the rigid shift, which exists even without a moiré cell."""
    theta = math.radians(twist_deg)
    return strain.matrix + np.array([[mismatch, -theta], [theta, mismatch]])
