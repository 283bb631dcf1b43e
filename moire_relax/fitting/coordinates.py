"""The ways in which a scan gives its shifts."""

from __future__ import annotations

import math
from collections.abc import Iterator
from typing import NamedTuple

import attrs
import numpy as np

from .. import checks
from ..checks import checked
from ..errors import InputError
from ..geometry import lattice
from ..numerics.arrays import Floats


class _Kind(NamedTuple):
    """One kind of coordinates."""

    #: The direction of each coordinate, in the basis (a1, a2).
    axes: list[list[int]]
    #: Whether a coordinate is a length along its axis, and not a fraction of it.
    are_lengths: bool


_KINDS = {
    "cartesian": _Kind([[0, -1], [2, -1]], are_lengths=True),
    "fractional": _Kind([[1, 0], [0, 1]], are_lengths=False),
    "fractional-120": _Kind([[1, -1], [0, 1]], are_lengths=False),
    "armchair": _Kind([[1, 1]], are_lengths=True),
    "armchair-fraction": _Kind([[1, 1]], are_lengths=False),
    "zigzag": _Kind([[1, 0]], are_lengths=True),
    "zigzag-fraction": _Kind([[1, 0]], are_lengths=False),
}
KINDS = tuple(_KINDS)
ORIGINS = ("AA", "AB", "BA")


@attrs.frozen
class Coordinates:
    """How to read a scan's shifts. ``axis_deg`` is the angle from our x axis to the scan's."""

    coordinates: str = attrs.field(**checked(lambda v, name: checks.choice(v, name, KINDS)))
    origin: str = attrs.field(**checked(lambda v, name: checks.choice(v, name, ORIGINS)))
    axis_deg: float = attrs.field(**checked(checks.angle))

    def __attrs_post_init__(self) -> None:
        if self.axis_deg and self.coordinates != "cartesian":
            raise InputError(
                f"axis_deg = {self.axis_deg:g} turns Cartesian axes, but the coordinates are "
                f"{self.coordinates}. Leave it out."
            )

    @property
    def dimensions(self) -> int:
        """The number of coordinates that make one shift."""
        return len(_KINDS[self.coordinates].axes)

    @property
    def are_lengths(self) -> bool:
        """Whether the coordinates are lengths, which need a unit."""
        return _KINDS[self.coordinates].are_lengths

    def shifts(self, values: Floats, lattice_constant: float) -> Floats:
        """Return Cartesian shifts from AA in Å, from rows of fractions or of lengths in Å."""
        basis = lattice.lattice_vectors(lattice_constant)
        steps = np.array(_KINDS[self.coordinates].axes) @ basis
        if self.are_lengths:
            steps /= np.linalg.norm(steps, axis=1, keepdims=True)
        turned = values @ steps @ lattice.rotation(math.radians(self.axis_deg)).T
        return turned + np.array(lattice.STACKINGS[self.origin]) @ basis

    def others(self) -> Iterator[Coordinates]:
        """Yield the readings that are easily confused with this one."""
        kinds = [self.coordinates]
        if self.coordinates.startswith("fractional"):
            kinds = ["fractional", "fractional-120"]
        axes = [self.axis_deg, 0.0, 30.0] if self.coordinates == "cartesian" else [0.0]
        for kind in kinds:
            for axis in dict.fromkeys(axes):
                readings = (Coordinates(kind, origin, axis) for origin in ORIGINS)
                yield from (reading for reading in readings if reading != self)
