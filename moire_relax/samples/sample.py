"""A finite region of a bilayer, and what holds it."""

from __future__ import annotations

import copy
import math
from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any

import attrs
import numpy as np
from numpy.typing import ArrayLike

from .. import checks
from ..checks import checked
from ..errors import InputError, collecting_warnings, warn_accuracy
from ..geometry import NO_STRAIN, Heterostrain, lattice, small_twist
from ..geometry.moire import stacking_gradient
from ..geometry.strain import a_strain
from ..models.base import RelaxationModel
from ..models.bilayer import Bilayer, need_energy, potential
from ..numerics.arrays import Floats
from ..pickling import with_later_fields
from .outline import Outline
from .pins import Pins, check_shifts

if TYPE_CHECKING:
    from ..measuring.measurement import Measurement

SUBSTRATES = ("rigid", "elastic")


def _outline(value: Any, name: str) -> Outline:
    """Return the value if it is an Outline, and raise InputError otherwise."""
    return checks.instance(value, name, Outline, "Outline.disc(radius) or Outline(vertices)")


def _offset(value: Any, name: str) -> tuple[float, ...]:
    """Return an offset as its two fractions of a1 and a2, or raise InputError."""
    pair = checks.number_tuple(value, name)
    if len(pair) != 2:
        raise InputError(f"{name} = {value!r} is no pair; give the fractions of a1 and a2.")
    check_shifts(pair, name)
    return pair


def _substrate(value: Any, name: str) -> str | None:
    """Return one of SUBSTRATES or None, or raise InputError."""
    return None if value is None else checks.choice(value, name, SUBSTRATES)


def _pins(value: Any, name: str) -> Pins | None:
    """Return the value if it is Pins or None, and raise InputError otherwise."""
    return None if value is None else checks.instance(value, name, Pins, "Pins(points, stackings)")


@with_later_fields
@attrs.frozen
class Sample:
    """Two layers within an outline whose edge is free, held by pins or by a substrate.

    The rigid stacking is A x + ``offset``, where A may be singular or zero. Give either ``pins``
    or ``substrate``.

    Args:
        model: The two layers and their adhesion.
        outline: The region, in Å and in the crystal's axes.
        twist_deg: The twist of the top layer against the bottom one, in degrees.
        strain: The strain of the top layer against the bottom one.
        offset: The rigid stacking at the origin, in fractions of a1 and a2.
        substrate: "rigid" or "elastic". The top layer is then a flake on an endless bottom layer,
            held at its twist and its offset.
        pins: The points whose stacking is known. Both layers then fill the outline.

    Raises:
        InputError: There are both pins and a substrate or neither, the outline or a pin's radius
            is too small, or a pin lies outside the outline.
    """

    model: RelaxationModel
    outline: Outline = attrs.field(**checked(_outline))
    twist_deg: float = attrs.field(**checked(small_twist))
    strain: Heterostrain = attrs.field(default=NO_STRAIN, **checked(a_strain))
    offset: tuple[float, ...] = attrs.field(default=(0, 0), kw_only=True, **checked(_offset))
    substrate: str | None = attrs.field(default=None, kw_only=True, **checked(_substrate))
    pins: Pins | None = attrs.field(default=None, kw_only=True, **checked(_pins))
    #: The warnings about the data that it was made from, which nothing else in it can tell.
    _input_warnings: tuple[str, ...] = attrs.field(default=(), init=False, eq=False, repr=False)

    def __attrs_post_init__(self) -> None:
        bilayer = Bilayer.from_model(self.model)
        need_energy(bilayer)
        constant = bilayer.lattice_constant
        if (self.pins is None) == (self.substrate is None):
            raise InputError(
                'Give either pins, for a region that was imaged, or substrate="rigid" or '
                '"elastic", for a flake; not both, and not neither.'
            )
        if self.outline.width < 2 * constant:
            raise InputError(
                f"The outline is {self.outline.width:g} Å wide, which is under two lattice "
                "constants. Give its lengths in Å."
            )
        if self.pins is None:
            return
        inside = self.outline.contains(self.pins.points)
        if not inside.all():
            x, y = self.pins.points[inside.argmin()]
            raise InputError(
                f"{(~inside).sum()} pin(s) lie outside the outline, the first at ({x:g}, {y:g}) "
                "Å. Leave them out, or widen the outline."
            )
        radius = pin_radius(self)
        if radius < constant:
            raise InputError(
                f"The pins' radius of {radius:.3g} Å is under a lattice constant, and a point "
                f"cannot be held. Give radius={math.ceil(constant)} (--pin-radius "
                f"{math.ceil(constant)}A) or more."
            )

    @property
    def matrix(self) -> Floats:
        """The matrix A of the rigid stacking A x + offset has the shape (2, 2) and no unit."""
        return stacking_gradient(self.twist_deg, self.strain, self.model.mismatch)

    @classmethod
    def from_measurement(
        cls,
        measurement: Measurement,
        stacking: str = "AA",
        radius: float | None = None,
        stiffness: float = 100.0,
        *,
        walls: Sequence[ArrayLike] | Mapping[str, ArrayLike] = (),
    ) -> Sample:
        """Return the region that was measured, pinned at its ``sites`` with the named stacking.

        Args:
            measurement: The measurement of an image, of sites, or of a displacement map.
            stacking: The stacking at the sites: "AA", "AB", "BA" or "SP".
            radius: The radius in Å of the patch that a pin holds, or None for the default of Pins.
            stiffness: The stiffness of the pins, in shear moduli of the layers.
            walls: For each straight or bent wall, the points that were traced along it, of shape
                (points, 2), in Å and in the axes of the scan itself. They get any calibration too.

        Returns:
            A sample in the crystal's axes: a picture's points go through
            ``measurement.to_crystal``.

        Raises:
            InputError: The sites make no triangle, a trace follows no one wall, or ``stacking``
                contradicts a displacement map.
            UnsupportedProblemError: The sites have a dislocation, or the model's walls do not
                join its AA sites.
        """
        from .measured import pinned

        try:
            with collecting_warnings() as messages:
                outline, offset, places = pinned(measurement, stacking, walls)
        finally:  # a warning may explain a refusal
            for message in messages:
                warn_accuracy(message)
        sample = cls(
            measurement.model,
            outline,
            measurement.geometry.twist_deg,
            measurement.geometry.strain,
            offset=offset,
            pins=Pins(*places, radius, stiffness),
        )
        return with_input_warnings(sample, messages)


def input_warnings(sample: Sample) -> tuple[str, ...]:
    """Return the warnings about the data that a sample was made from."""
    return sample._input_warnings


def with_input_warnings(sample: Sample, messages: Sequence[str]) -> Sample:
    """Return a copy of a sample that keeps these warnings, for its result's file to repeat."""
    changed = copy.copy(sample)
    object.__setattr__(changed, "_input_warnings", tuple(messages))
    return changed


def rigid_stacking(sample: Sample, points: Floats) -> Floats:
    """Return the stacking A x + offset of the rigid layers at points (..., 2), in Å."""
    atomic = lattice.lattice_vectors(sample.model.lattice_constant)
    return points @ sample.matrix.T + sample.offset @ atomic


def shear_modulus(sample: Sample) -> float:
    """Return the shear modulus that δU feels, in eV/Å².

    The two layers are springs in series, unless the bottom one is rigid.
    """
    bilayer = Bilayer.from_model(sample.model)
    return bilayer.top.shear_modulus if sample.substrate == "rigid" else bilayer.shear_modulus / 2


def wall_length(sample: Sample) -> float:
    """Return the scale of a domain wall's width in Å: √(shear modulus / V1) / ``|G1|``."""
    adhesion = potential(Bilayer.from_model(sample.model))
    first = abs(adhesion.coefficients[0]) or adhesion.scale / 3
    if not first:
        return math.inf
    return math.sqrt(shear_modulus(sample) / first) / atomic_wave_number(sample)


def atomic_wave_number(sample: Sample) -> float:
    """Return the length of the first reciprocal vector G1 of the atomic lattice, in 1/Å."""
    first = potential(Bilayer.from_model(sample.model)).reciprocal_vectors[0]
    return math.hypot(*first)


def mean_period(sample: Sample) -> float:
    """Return the side in Å of an equilateral moiré of equal area, or else the sample's width."""
    turn = math.sqrt(abs(np.linalg.det(sample.matrix)))
    return sample.model.lattice_constant / turn if turn else sample.outline.width


def pin_radius(sample: Sample) -> float:
    """Return the pins' radius in Å: as given, or else small beside a period and a node."""
    if sample.pins is None:
        return math.inf
    return sample.pins.radius or min(mean_period(sample) / 8, 0.75 * wall_length(sample))
