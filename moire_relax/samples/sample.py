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
    return checks.instance(value, name, Outline, "Outline.disc(radius) or Outline(vertices)")


def _offset(value: Any, name: str) -> tuple[float, ...]:
    if len(pair := checks.number_tuple(value, name)) != 2:
        raise InputError(f"{name} = {value!r} is no pair; give the fractions of a1 and a2.")
    check_shifts(pair, name)
    return pair


def _substrate(value: Any, name: str) -> str | None:
    return None if value is None else checks.choice(value, name, SUBSTRATES)


def _pins(value: Any, name: str) -> Pins | None:
    return None if value is None else checks.instance(value, name, Pins, "Pins(points, stackings)")


@with_later_fields
@attrs.frozen
class Sample:
    """Two layers within an ``outline``, whose edge is free. Give ``pins`` or a ``substrate``.

    The rigid stacking is A x + ``offset``, which is in fractions of a1 and a2; A may be singular or
    zero. With ``pins``, both layers fill the outline. With a ``substrate`` that is "rigid" or
    "elastic", the top layer is a flake on an endless bottom layer, held at its twist and offset.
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
        need_energy(bilayer := Bilayer.from_model(self.model))
        if (self.pins is None) == (self.substrate is None):
            raise InputError(
                'Give either pins, for a region that was imaged, or substrate="rigid" or '
                '"elastic", for a flake; not both, and not neither.'
            )
        if self.outline.width < 2 * (constant := bilayer.lattice_constant):
            raise InputError(
                f"The outline is {self.outline.width:g} Å wide, which is under two lattice "
                "constants. Give its lengths in Å."
            )
        if self.pins is None:
            return
        if not (inside := self.outline.contains(self.pins.points)).all():
            x, y = self.pins.points[inside.argmin()]
            raise InputError(
                f"{(~inside).sum()} pin(s) lie outside the outline, the first at ({x:g}, {y:g}) "
                "Å. Leave them out, or widen the outline."
            )
        if (radius := pin_radius(self)) < constant:
            raise InputError(
                f"The pins' radius of {radius:.3g} Å is under a lattice constant, and a point "
                f"cannot be held. Give radius={math.ceil(constant)} (--pin-radius "
                f"{math.ceil(constant)}A) or more."
            )

    @property
    def matrix(self) -> Floats:
        """A, of shape (2, 2)."""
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
        """The region that was measured, pinned at its ``sites``, which have the named stacking.

        Args:
            measurement: That of an image, of sites, or of a displacement map.
            stacking: That of the sites: "AA", "AB", "BA" or "SP".
            radius: That of the patch which a pin holds, in Å, or None for the default of Pins.
            stiffness: That of the pins, in shear moduli of the layers.
            walls: For each straight or bent wall, the points that were traced along it, of shape
                (points, 2), in Å and in the picture's axes.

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
    """A x + offset, in Å."""
    atomic = lattice.lattice_vectors(sample.model.lattice_constant)
    return points @ sample.matrix.T + sample.offset @ atomic


def shear_modulus(sample: Sample) -> float:
    """What δU feels of it, in eV/Å²: the layers are springs in series, unless one is rigid."""
    bilayer = Bilayer.from_model(sample.model)
    return bilayer.top.shear_modulus if sample.substrate == "rigid" else bilayer.shear_modulus / 2


def wall_length(sample: Sample) -> float:
    """In Å, the scale of a domain wall's width."""
    adhesion = potential(Bilayer.from_model(sample.model))
    first = abs(adhesion.coefficients[0]) or adhesion.scale / 3
    if not first:
        return math.inf
    return math.sqrt(shear_modulus(sample) / first) / float(adhesion.reciprocal_vectors[0, 1])


def mean_period(sample: Sample) -> float:
    """Return the side in Å of an even moiré with the same cell area, or else the sample's width."""
    turn = math.sqrt(abs(np.linalg.det(sample.matrix)))
    return sample.model.lattice_constant / turn if turn else sample.outline.width


def pin_radius(sample: Sample) -> float:
    """In Å: as given, or else small beside both a period and a node."""
    if sample.pins is None:
        return math.inf
    return sample.pins.radius or min(mean_period(sample) / 8, 0.75 * wall_length(sample))
