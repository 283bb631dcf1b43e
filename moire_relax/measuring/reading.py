"""How a measured lattice is read as a twist and a strain.

On complex numbers a linear map is z → c z + d z̄. Let A be the gradient of the shift between the
layers, θ the twist and φ the strain's direction. For A, c is the isotropic part of the strain plus
iθ, and d is the shear (the size of the strain's traceless part) times exp(-2iφ). Turning the
picture turns c and d against each other, and leaves their sizes and their product. So one
assumption is needed: a uniaxial strain, or else the picture's angle.
"""

from __future__ import annotations

import math
from typing import Any, NamedTuple

import attrs
import numpy as np

from .. import checks
from ..errors import InputError, collecting_warnings, warn_accuracy
from ..geometry import MoireGeometry, lattice
from ..geometry.strain import contraction
from ..models.base import RelaxationModel
from ..models.bilayer import Bilayer
from ..numerics.arrays import Floats

#: The three sides of the moiré's triangle, L1, L2 and L1 - L2, in units of L1 and L2.
TRIANGLE = np.array([(1, 0), (0, 1), (1, -1)])
#: A period of up to this multiple of the untwisted one is put down to the scanner's scale, which
#: is seldom further off.
_MAX_EXCESS = 1.1
#: A triangle within this many degrees of a right angle is taken for half of a rectangle.
_RIGHT_ANGLE_DEG = 4


class Values(NamedTuple):
    """The quantities that a lattice gives, or the error of each.

    Attributes:
        twist_deg: The twist, in degrees.
        strain: The principal strain ε1, as a fraction.
        phi_deg: The strain's direction in the crystal, in degrees.
        lengths: The lengths of L1, L2 and L1 - L2, in Å.
    """

    twist_deg: Any
    strain: Any
    phi_deg: Any
    lengths: Any


class Reading:
    """The model and the assumptions under which a lattice is read as a twist and a strain.

    ``angle_deg`` is from the picture's x to the crystal's, and None if that is not known. The other
    arguments are those of ``measure_image``.
    """

    def __init__(
        self,
        model: RelaxationModel,
        poisson_ratio: float,
        strain_dominated: bool | None,
        compressed: bool | None,
        angle_deg: float | None = None,
    ) -> None:
        Bilayer.from_model(model)  # which refuses what is no model
        self.model = model
        self.poisson_ratio = contraction(poisson_ratio)
        if self.poisson_ratio == -1:
            raise InputError(
                "poisson_ratio = -1 is biaxial strain, which no picture can tell from a twist."
            )
        self._choices: dict[str, Any] = {
            "strain_dominated": strain_dominated,
            "compressed": compressed,
        }
        self.angle_deg = None if angle_deg is None else checks.angle(angle_deg, "angle_deg")

    def geometry(self, vectors: Floats) -> MoireGeometry:
        """Return the geometry for the rows L1 and L2, in Å and in the picture's axes."""
        constant = self.model.lattice_constant
        mismatch = self.model.mismatch
        if self.angle_deg is not None:
            first, second = vectors @ lattice.rotation(math.radians(self.angle_deg))
            return MoireGeometry.from_moire_vectors(first, second, constant, mismatch)
        ratio = min(self.poisson_ratio, 1 - 1e-13)  # 1 is a strain without trace

        def from_lengths(first: float, second: float, third: float) -> MoireGeometry:
            return MoireGeometry.from_moire_lengths(
                first, second, third, ratio, constant, mismatch, **self._choices
            )

        sides = lattice.triangle(vectors)
        try:
            return from_lengths(*sides)
        except InputError:
            excess = self._excess(vectors)
            if not 1 < excess < _MAX_EXCESS:
                raise
        with collecting_warnings():
            shrunk = from_lengths(*(side / excess for side in sides))
        period_nm = sum(sides) / 30
        warn_accuracy(
            f"The period of {period_nm:.3g} nm is {excess - 1:.1%} too long: the model's mismatch "
            f"allows {period_nm / excess:.3g} nm, at no twist. You get 0°. Check the scale; if it "
            "is right, a layer is stretched evenly, which no picture tells from a smaller mismatch."
        )
        return attrs.evolve(shrunk, twist_deg=0.0)

    def _excess(self, vectors: Floats) -> float:
        """Return how many times longer a lattice is than the untwisted one of its shape."""
        atomic = lattice.lattice_vectors(self.model.lattice_constant)
        large, small = np.linalg.svd(np.linalg.solve(vectors, atomic), compute_uv=False)
        shear = (large - small) * (1 - self.poisson_ratio) / (1 + self.poisson_ratio)
        return float(2 * abs(self.model.mismatch) / (large + small + shear))

    def labelled(self, vectors: Floats) -> tuple[Floats, MoireGeometry]:
        """Return L1 and L2, and the geometry, for a triangle whose sides have no names.

        L1 is the shortest side. L2 lies anticlockwise from it, unless the strain dominates.
        """
        turns = [
            vectors,
            np.array([vectors[1], vectors[1] - vectors[0]]),
            np.array([vectors[1] - vectors[0], -vectors[0]]),
        ]
        first, second = min(turns, key=lambda rows: float(np.hypot(*rows[0])))
        with collecting_warnings():
            dominated = np.linalg.det(self.geometry(vectors).matrix) < 0
        if (np.linalg.det([first, second]) < 0) != dominated:
            second = first - second
        vectors = np.array([first, second])
        return vectors, self.geometry(vectors)

    def values(self, vectors: Floats, geometry: MoireGeometry) -> Values:
        """Return the values for lattices of shape (..., 2, 2), which lie near the geometry's.

        Of the possible readings, each gets the one that the geometry has. The module's docstring
        defines c and d.
        """
        atomic = lattice.lattice_vectors(geometry.lattice_constant)
        transposed = np.linalg.solve(vectors, atomic)  # A in the picture's axes
        entries = np.moveaxis(transposed, (-2, -1), (0, 1))
        xx, yx = entries[0]
        xy, yy = entries[1]
        c = (xx + yy + 1j * (yx - xy)) / 2
        d = (xx - yy + 1j * (xy + yx)) / 2
        if self.angle_deg is None:
            # A uniaxial strain ties the isotropic part to the shear. The rest of c is the twist.
            sign = -1 if geometry.strain.eps1 < 0 else 1
            strain = sign * 2 * abs(d) / (1 + self.poisson_ratio)
            mean = geometry.mismatch + strain * (1 - self.poisson_ratio) / 2
            c_in_crystal = mean + 1j * np.sqrt(np.maximum(abs(c) ** 2 - mean**2, 0))
        else:
            sign = 1
            c_in_crystal = c * np.exp(1j * math.radians(self.angle_deg))
            strain = c_in_crystal.real - geometry.mismatch + abs(d)
        return Values(
            twist_deg=np.degrees(c_in_crystal.imag),
            strain=strain,
            phi_deg=-np.angle(sign * c * d * c_in_crystal.conj(), deg=True) / 2,
            lengths=np.linalg.norm(TRIANGLE @ vectors, axis=-1),
        )

    def differences(self, first: Floats, second: Floats, geometry: MoireGeometry) -> Values:
        """Return how far the values of two lattices, or of two arrays of them, lie apart."""
        pairs = zip(self.values(first, geometry), self.values(second, geometry), strict=True)
        apart = Values(*(abs(one - other) for one, other in pairs))
        return apart._replace(phi_deg=np.minimum(apart.phi_deg, 180 - apart.phi_deg))


def refuse_right_angle(vectors: Floats, what: str) -> None:
    """Raise InputError for a square or rectangular lattice, with ``what`` as the message's start.

    Such a pattern has two triangles alike, and is rarely a moiré.
    """
    short, middle, long = lattice.nearest_distances(vectors)
    limit = 2 * short * middle * math.sin(math.radians(_RIGHT_ANGLE_DEG))
    if abs(short**2 + middle**2 - long**2) < limit:  # by the law of cosines
        raise InputError(
            f"{what} a square or rectangular lattice, of {short / 10:.3g} × {middle / 10:.3g} nm, "
            "and no hexagonal one. If it is a heavily strained moiré, give its triangle to "
            "MoireGeometry.from_moire_lengths, with the model's lattice constant and mismatch "
            "(moire-relax solve --lengths "
            f"{short / 10:.5g}nm,{middle / 10:.5g}nm,{long / 10:.5g}nm)."
        )
