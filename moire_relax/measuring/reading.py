"""How a measured lattice is read as a twist and a strain.

On complex numbers a linear map is z → c z + d z̄. For A, c is the mean strain plus iθ, and d is the
shear times exp(-2iφ). Turning the picture turns c and d against each other, and leaves their sizes
and their product. So one assumption is needed: a uniaxial strain, or else the picture's angle.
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

TRIANGLE = np.array([(1, 0), (0, 1), (1, -1)])
_LONGEST = 1.1  # of the untwisted period: a scanner's scale is seldom further off


class Values(NamedTuple):
    """What a lattice gives, or the error of each: degrees, ε1 as a fraction, degrees, and Å."""

    twist_deg: Any
    strain: Any
    phi_deg: Any
    lengths: Any


class Reading:
    """The model and the assumptions. ``angle_deg`` is from the picture's x to the crystal's."""

    def __init__(
        self,
        model: RelaxationModel,
        poisson_ratio: float,
        strain_dominated: bool | None,
        compressed: bool | None,
        angle_deg: float | None = None,
    ) -> None:
        Bilayer.from_model(model)
        self.model, self.poisson_ratio = model, contraction(poisson_ratio)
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
        """For rows L1 and L2 in the picture's axes."""
        constant, mismatch = self.model.lattice_constant, self.model.mismatch
        if self.angle_deg is not None:
            first, second = vectors @ lattice.rotation(math.radians(self.angle_deg))
            return MoireGeometry.from_moire_vectors(first, second, constant, mismatch)
        ratio = min(self.poisson_ratio, 1 - 1e-13)  # 1 is a strain without trace
        sides = lattice.triangle(vectors)
        rest = (ratio, constant, mismatch)
        try:
            return MoireGeometry.from_moire_lengths(*sides, *rest, **self._choices)
        except InputError:
            if not 1 < (excess := self._excess(vectors)) < _LONGEST:
                raise
        with collecting_warnings():
            first, second, third = (side / excess for side in sides)
            found = MoireGeometry.from_moire_lengths(first, second, third, *rest, **self._choices)
        period = sum(sides) / 30
        warn_accuracy(
            f"The period of {period:.3g} nm is {excess - 1:.1%} too long: the model's mismatch "
            f"allows {period / excess:.3g} nm, at no twist. You get 0°. Check the scale; if it is "
            "right, a layer is stretched evenly, which no picture tells from a smaller mismatch."
        )
        return attrs.evolve(found, twist_deg=0.0)

    def _excess(self, vectors: Floats) -> float:
        """How many times longer a lattice is than the untwisted one of its shape."""
        atomic = lattice.lattice_vectors(self.model.lattice_constant)
        large, small = np.linalg.svd(np.linalg.solve(vectors, atomic), compute_uv=False)
        shear = (large - small) * (1 - self.poisson_ratio) / (1 + self.poisson_ratio)
        return float(2 * abs(self.model.mismatch) / (large + small + shear))

    def labelled(self, vectors: Floats) -> tuple[Floats, MoireGeometry]:
        """For a triangle whose sides have no names: L1, the shortest, L2, and the geometry."""
        turns = [vectors, np.array([vectors[1], vectors[1] - vectors[0]])]
        turns.append(np.array([vectors[1] - vectors[0], -vectors[0]]))
        first, second = min(turns, key=lambda rows: float(np.hypot(*rows[0])))
        with collecting_warnings():
            dominated = np.linalg.det(self.geometry(vectors).matrix) < 0
        if (np.linalg.det([first, second]) < 0) != dominated:
            second = first - second
        vectors = np.array([first, second])
        return vectors, self.geometry(vectors)

    def values(self, vectors: Floats, geometry: MoireGeometry) -> Values:
        """For lattices of shape (..., 2, 2) near the geometry's, with the same choice of answer."""
        atomic = lattice.lattice_vectors(geometry.lattice_constant)
        (xx, yx), (xy, yy) = np.moveaxis(np.linalg.solve(vectors, atomic), (-2, -1), (0, 1))
        c, d = (xx + yy + 1j * (yx - xy)) / 2, (xx - yy + 1j * (xy + yx)) / 2
        sign = -1 if self.angle_deg is None and geometry.strain.eps1 < 0 else 1
        if self.angle_deg is None:
            eps = sign * 2 * abs(d) / (1 + self.poisson_ratio)
            mean = geometry.mismatch + eps * (1 - self.poisson_ratio) / 2
            own = mean + 1j * np.sqrt(np.maximum(abs(c) ** 2 - mean**2, 0))
        else:
            own = c * np.exp(1j * math.radians(self.angle_deg))
            eps = own.real - geometry.mismatch + abs(d)
        phi = -np.angle(sign * c * d * own.conj(), deg=True) / 2
        return Values(np.degrees(own.imag), eps, phi, np.linalg.norm(TRIANGLE @ vectors, axis=-1))

    def differences(self, first: Floats, second: Floats, geometry: MoireGeometry) -> Values:
        """Between what two lattices, or two arrays of them, give."""
        ours, theirs = self.values(first, geometry), self.values(second, geometry)
        apart = Values(*(abs(a - b) for a, b in zip(ours, theirs, strict=True)))
        return apart._replace(phi_deg=np.minimum(apart.phi_deg, 180 - apart.phi_deg))


def refuse_right_angle(vectors: Floats, what: str) -> None:
    """A square or rectangular pattern has two triangles alike, and is rarely a moiré."""
    short, middle, long = lattice.nearest_distances(vectors)
    if abs(short**2 + middle**2 - long**2) < 2 * short * middle * math.sin(math.radians(4)):
        raise InputError(
            f"{what} a square or rectangular lattice, of {short / 10:.3g} × {middle / 10:.3g} nm, "
            "and no hexagonal one. If it is a heavily strained moiré, give its triangle to "
            "MoireGeometry.from_moire_lengths (moire-relax solve --lengths "
            f"{short / 10:.5g}nm,{middle / 10:.5g}nm,{long / 10:.5g}nm)."
        )
