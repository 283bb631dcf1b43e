"""The rigid moiré pattern of a twist, a heterostrain and a lattice mismatch."""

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
from .strain import (
    GRAPHENE_POISSON_RATIO,
    Heterostrain,
    a_strain,
    single,
    small_strain,
    valid_poisson_ratio,
)

MAX_TWIST_DEG = 30.0
NO_STRAIN = Heterostrain()


def small_twist(value: Any, name: str) -> float:
    """A twist in degrees, within the range of the continuum model."""
    twist = checks.number(value, name)
    if abs(twist) <= MAX_TWIST_DEG * (1 + 1e-9):
        return twist
    rest = math.remainder(twist, 60)
    aligned = twist - rest
    antiparallel = aligned % 120 != 0
    named = f"{name} " if name.startswith("-") else f"{name} = "
    given = f"{named}{rest:.10g}"
    if abs(rest) < 1e-9:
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
    raise InputError(f"{named}{twist:.10g} is beyond the limit of ±30°. {remedy}")


@attrs.frozen
class MoireGeometry:
    """The rigid shift U⁻ = A x between the layers, with A = S + mismatch·1 + θJ.

    J = [[0, -1], [1, 0]], so a positive twist turns the top layer anticlockwise, by up to 30°.
    ``lattice_constant`` is in Å, and ``mismatch`` is (a_top - a_bottom) / a.
    """

    twist_deg: float = attrs.field(**checked(single(small_twist)))
    strain: Heterostrain = attrs.field(default=NO_STRAIN, **checked(a_strain))
    lattice_constant: float = attrs.field(
        default=lattice.GRAPHENE_LATTICE_CONSTANT, **checked(checks.positive)
    )
    mismatch: float = attrs.field(default=0.0, **checked(small_strain))

    def __attrs_post_init__(self) -> None:
        theta = math.radians(self.twist_deg)
        first, second = self.strain.eps1 + self.mismatch, self.strain.eps2 + self.mismatch
        size = max(abs(theta), abs(first), abs(second))
        if size < 1e-12:
            raise InputError(
                f"twist_deg = {self.twist_deg:g} with no net strain or mismatch makes no moiré; "
                "give a twist, such as 1.05, or a heterostrain."
            )
        if abs(first * second + theta**2) < 1e-9 * size**2:
            raise InputError(
                f"twist_deg = {self.twist_deg:g} with principal strains {first:g} and {second:g} "
                "makes A singular (θ² = -ε1 ε2): the moiré is one-dimensional there and has no "
                "unit cell. Change the twist or the strain a little."
            )

    @property
    def matrix(self) -> Floats:
        """A, of shape (2, 2)."""
        return stacking_gradient(self.twist_deg, self.strain, self.mismatch)

    @property
    def lattice_vectors(self) -> Floats:
        """Rows L1 and L2, with L_j = A⁻¹ a_j, in Å."""
        (xx, xy), (yx, yy) = self.matrix.tolist()
        transposed_inverse = np.array([[yy, -yx], [-xy, xx]]) / (xx * yy - xy * yx)
        return lattice.lattice_vectors(self.lattice_constant) @ transposed_inverse

    @property
    def reciprocal_vectors(self) -> Floats:
        """Rows g1 and g2, with g_j = Aᵀ G_j, in 1/Å."""
        return lattice.reciprocal_vectors(self.lattice_constant) @ self.matrix

    @property
    def area(self) -> float:
        """Area of the moiré cell, in Å²."""
        return abs(float(np.linalg.det(self.lattice_vectors)))

    def g_vector(self, n1: ArrayLike, n2: ArrayLike) -> Floats:
        """g = n1 g1 + n2 g2, in 1/Å. Arrays of indices give shape (..., 2)."""
        return checks.integer_pairs(n1, n2) @ self.reciprocal_vectors

    def point(self, name: str) -> Floats:
        """ "AA" (the origin), "AB" at (L1 + L2)/3, "BA" at its negative, or "SP" at L1/2.

        These belong to the rigid pattern. ``RelaxationResult.point`` follows the stacking.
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
        """The geometry whose ``lattice_vectors`` are L1 and L2, in Å and in the crystal's axes.

        Vectors that look as if they were in nm get a warning.
        """
        rows = [checks.vectors(L1, "L1"), checks.vectors(L2, "L2")]
        if rows[0].ndim != 1 or rows[1].ndim != 1:
            raise InputError("L1 and L2 must each be one vector (x, y), in Å.")
        given = f"L1 = {rows[0].tolist()} and L2 = {rows[1].tolist()}"
        if not np.linalg.cond(rows) < 1e12:
            raise InputError(f"{given} are parallel or zero; give two sides of the moiré cell.")
        constant = checks.positive(lattice_constant, "lattice_constant")
        mismatch = small_strain(mismatch, "mismatch")
        try:
            geometry = cls(
                *twist_and_strain(np.array(rows), constant, mismatch), constant, mismatch
            )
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
        """Twist ≥ 0 and uniaxial strain from the lengths of L1, L2 and L1 - L2, in Å.

        A very thin triangle has an answer on each side of the singular A: ``strain_dominated``
        picks det A < 0 (True) or det A > 0 (False). ``compressed`` picks a negative strain (True)
        or a positive one (False), which have different twists if there is a mismatch. Left out,
        they prefer tension and then det A > 0, and a warning lists the other answers.

        Lengths within 2 % of an untwisted geometry count as an answer, and the warning gives the
        misfit. Lengths that look as if they were in nm get a warning too.
        """
        sides = [checks.positive(v, n) for v, n in ((l1, "l1"), (l2, "l2"), (l3, "l3"))]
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
        found = [
            answer
            for answer in lengths.answers(sides, ratio, constant, mismatch, compressed)
            if answer.twist_deg <= MAX_TWIST_DEG
            and strain_dominated in (None, answer.strain_dominated)
        ]
        if not found:
            made = " and ".join(name for name, value in choices.items() if value is not None)
            raise InputError(
                f"{given} fit no twist up to 30° with a uniaxial strain up to 10% at mismatch = "
                f"{mismatch:g}. Check that they are in Å, and check lattice_constant and mismatch"
                + (f", or leave out {made}." if made else ".")
            )
        answer = lengths.chosen(found, given)
        geometry = cls(answer.twist_deg, answer.strain, constant, mismatch)
        _warn_of_nanometres(geometry, given)
        return geometry


def twist_and_strain(
    moire_vectors: Floats, lattice_constant: float, mismatch: float = 0.0
) -> tuple[float, Heterostrain]:
    """The twist in degrees and the heterostrain that have the rows L1 and L2."""
    matrix = np.linalg.solve(moire_vectors, lattice.lattice_vectors(lattice_constant)).T
    strain = (matrix + matrix.T) / 2 - mismatch * np.eye(2)
    # A pure twist must come back as one, or the closed forms would refuse it.
    strain[abs(strain) < 1e-14 * abs(matrix).max()] = 0.0
    return math.degrees(matrix[1, 0] - matrix[0, 1]) / 2, Heterostrain.from_matrix(strain)


def _warn_of_nanometres(geometry: MoireGeometry, given: str) -> None:
    """Lengths in nm make the twist and the strain ten times too large, and so both unusual."""
    twist = abs(geometry.twist_deg)
    strain = max(abs(geometry.strain.eps1), abs(geometry.strain.eps2))
    if twist > 6 or (twist > 2 and strain > 0.02):
        warn_accuracy(
            f"{given} are read in Å, and give a twist of {twist:.3g}° with a strain of "
            f"{strain:.2%}. If they are in nm, multiply them by 10."
        )


def stacking_gradient(twist_deg: float, strain: Heterostrain, mismatch: float) -> Floats:
    """A, the gradient of the rigid stacking, which exists even where there is no moiré cell."""
    theta = math.radians(twist_deg)
    return strain.matrix + np.array([[mismatch, -theta], [theta, mismatch]])
