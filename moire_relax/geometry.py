"""The rigid moiré pattern of a twist, a heterostrain and a lattice mismatch."""

from __future__ import annotations

import cmath
import math
from typing import Any

import attrs
import numpy as np
from numpy.typing import ArrayLike

from . import checks, lattice
from .checks import Floats, checked
from .errors import InputError, warn_accuracy
from .heterostrain import (
    GRAPHENE_POISSON_RATIO,
    MAX_STRAIN,
    Heterostrain,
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
    sixths = round(twist / 60)
    rest = f"{twist - 60 * sixths:.10g}"
    remedy = (
        f"Near {60 * sixths}° the layers are antiparallel: give {name} = {rest} and an "
        "antiparallel model, such as mos2-antiparallel (graphene's model stays the same)."
        if sixths % 2
        else f"The lattice repeats every 120°: give {name} = {rest}."
    )
    raise InputError(f"{name} = {twist:g} is beyond the limit of ±30°. {remedy}")


def _heterostrain(value: Any, name: str) -> Heterostrain:
    example = "Heterostrain(eps1, eps2, phi_deg) or Heterostrain.uniaxial(eps)"
    return checks.instance(value, name, Heterostrain, example)


@attrs.frozen
class MoireGeometry:
    """The rigid shift U⁻ = A x between the layers, with A = S + mismatch·1 + θJ.

    J = [[0, -1], [1, 0]], so a positive twist turns the top layer anticlockwise.
    ``lattice_constant`` is in Å, and ``mismatch`` is (a_top - a_bottom) / a.
    """

    twist_deg: float = attrs.field(**checked(small_twist))
    strain: Heterostrain = attrs.field(default=NO_STRAIN, **checked(_heterostrain))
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
                "give a twist or a heterostrain."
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
        theta = math.radians(self.twist_deg)
        return self.strain.matrix + np.array([[self.mismatch, -theta], [theta, self.mismatch]])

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
        """The geometry whose ``lattice_vectors`` are L1 and L2, in Å and in the crystal's axes."""
        rows = [checks.vectors(L1, "L1"), checks.vectors(L2, "L2")]
        if rows[0].ndim != 1 or rows[1].ndim != 1:
            raise InputError("L1 and L2 must each be one vector (x, y), in Å.")
        given = f"L1 = {rows[0].tolist()} and L2 = {rows[1].tolist()}"
        if not np.linalg.cond(rows) < 1e12:
            raise InputError(f"{given} are parallel or zero; give two sides of the moiré cell.")
        atomic = lattice.lattice_vectors(checks.positive(lattice_constant, "lattice_constant"))
        matrix = np.linalg.solve(rows, atomic).T
        strain = (matrix + matrix.T) / 2 - small_strain(mismatch, "mismatch") * np.eye(2)
        # A pure twist must come back as one, or the closed forms would refuse it.
        strain[abs(strain) < 1e-14 * abs(matrix).max()] = 0.0
        twist_deg = math.degrees(matrix[1, 0] - matrix[0, 1]) / 2
        try:
            return cls(twist_deg, Heterostrain.from_matrix(strain), lattice_constant, mismatch)
        except InputError as error:
            raise InputError(
                f"{given} need too large a twist or strain. Check that they are in Å, in the "
                f"crystal's axes and in the order of a1 and a2. ({error})"
            ) from None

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
    ) -> MoireGeometry:
        """Twist ≥ 0 and uniaxial strain ≥ 0 from the lengths of L1, L2 and L1 - L2, in Å.

        A very thin triangle has two answers, one on each side of the singular A.
        ``strain_dominated`` picks det A < 0 (True) or det A > 0 (False). Left out, it gives
        det A > 0 where that exists, and warns if the other answer exists too.
        """
        sides = [checks.positive(v, n) for v, n in ((l1, "l1"), (l2, "l2"), (l3, "l3"))]
        given = "l1, l2, l3 = {:g}, {:g}, {:g}".format(*sides)
        if 2 * max(sides) >= sum(sides) * (1 - 1e-12):
            raise InputError(
                f"{given} make no triangle: the longest must be shorter than the other two "
                "together. Give the three sides of one moiré triangle, in Å."
            )
        ratio = valid_poisson_ratio(poisson_ratio)
        answers = _uniaxial_answers(
            sides,
            ratio,
            checks.positive(lattice_constant, "lattice_constant"),
            small_strain(mismatch, "mismatch"),
        )
        if strain_dominated is not None:
            answers = {k: v for k, v in answers.items() if k == strain_dominated}
        if not answers:
            raise InputError(
                f"{given} fit no twist up to 30° with a uniaxial strain up to 10% at mismatch = "
                f"{mismatch:g}. Check that they are in Å, and check mismatch and strain_dominated."
            )
        if len(answers) == 2:
            warn_accuracy(
                f"{given} also fit a twist of {answers[True][0]:.4g}° with a strain of "
                f"{answers[True][1]:.3%}. Choose with strain_dominated=True or False."
            )
        twist_deg, eps, phi_deg = answers[min(answers)]
        strain = Heterostrain.uniaxial(eps, phi_deg, ratio)
        return cls(twist_deg, strain, lattice_constant, mismatch)


def _uniaxial_answers(
    sides: list[float], poisson_ratio: float, lattice_constant: float, mismatch: float
) -> dict[bool, tuple[float, float, float]]:
    """(twist_deg, ε, phi_deg) within the limits, keyed by whether det A < 0.

    On complex numbers A z = c z + d z̄, with c = mean strain + iθ and d = shear × exp(-2iφ).
    The triangle fixes A Aᵀ z = (|c|² + |d|²) z + 2 c d z̄, which is symmetric in |c| and |d|.
    """
    first, second, third = (side**2 for side in sides)
    dot = (first + second - third) / 2
    atomic = lattice.lattice_vectors(lattice_constant)
    (xx, xy), (_, yy) = atomic.T @ np.linalg.solve([[first, dot], [dot, second]], atomic)
    mean, product = (xx + yy) / 2, complex((xx - yy) / 2, xy)
    if abs(product) < 1e-14 * mean:
        product = 0j
    large = math.sqrt((mean + math.sqrt(max(mean**2 - abs(product) ** 2, 0.0))) / 2)
    small = abs(product) / (2 * large)
    answers = {}
    for dominated, radius, shear in ((False, large, small), (True, small, large)):
        eps = 2 * shear / (1 + poisson_ratio)
        dilation = mismatch + eps * (1 - poisson_ratio) / 2
        theta = math.sqrt(max(radius**2 - dilation**2, 0.0))
        real = abs(dilation) <= radius * (1 + 1e-10)
        if real and eps <= MAX_STRAIN and math.degrees(theta) <= MAX_TWIST_DEG:
            phi = cmath.phase(complex(dilation, theta) * product.conjugate()) / 2 if eps else 0.0
            answers[dominated] = (math.degrees(theta), eps, math.degrees(phi))
    return answers
