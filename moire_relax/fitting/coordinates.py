"""The ways in which a scan gives its shifts."""

from __future__ import annotations

import itertools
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
#: A length in Å, or a fraction, that is no more than the rounding of floating-point numbers.
_ROUNDING = 1e-9


@attrs.frozen
class Coordinates:
    """How to read a scan's shifts. ``axis_deg`` is the angle from our x axis to the scan's."""

    coordinates: str = attrs.field(**checked(lambda v, name: checks.choice(v, name, KINDS)))
    origin: str = attrs.field(**checked(lambda v, name: checks.choice(v, name, ORIGINS)))
    axis_deg: float = attrs.field(**checked(checks.angle))
    #: Whether the shifts are the bottom layer's, and so minus the top one's.
    reverse: bool = attrs.field(default=False, **checked(checks.boolean))
    #: Whether the shifts were found from atoms, which leaves no other reading.
    from_atoms: bool = False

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
        origin = lattice.STACKINGS[self.origin] @ lattice.lattice_vectors(lattice_constant)
        shifts: Floats = values @ self._steps(lattice_constant) + origin
        return shifts

    def _steps(self, lattice_constant: float) -> Floats:
        """Return, as rows in Å, the top layer's shift for one unit of each coordinate."""
        steps = np.array(_KINDS[self.coordinates].axes) @ lattice.lattice_vectors(lattice_constant)
        if self.are_lengths:
            steps /= np.linalg.norm(steps, axis=1, keepdims=True)
        turned: Floats = steps @ lattice.rotation(math.radians(self.axis_deg)).T
        return -turned if self.reverse else turned

    def in_scan(self, fractions: Floats, lattice_constant: float) -> list[float] | None:
        """Return the scan's smallest coordinates, none negative, of a shift in the basis (a1, a2).

        Lengths are in Å. There are none if the scan's line misses the shift, or if it had atoms.
        """
        cells = np.array(list(itertools.product(range(-2, 3), repeat=2)))
        from_origin = fractions + cells - lattice.STACKINGS[self.origin]
        images = from_origin @ lattice.lattice_vectors(lattice_constant)
        steps = self._steps(lattice_constant)
        values = images @ np.linalg.pinv(steps)
        is_reached = np.linalg.norm(values @ steps - images, axis=1) < _ROUNDING
        values = values[is_reached & (values > -_ROUNDING).all(axis=1)]
        if self.from_atoms or not len(values):
            return None
        nearest = values[np.linalg.norm(values, axis=1).argmin()]
        return [abs(round(float(value), 10)) for value in nearest]

    def others(self) -> Iterator[Coordinates]:
        """Yield the readings that are easily confused with this one."""
        if self.from_atoms:
            return
        kinds = [self.coordinates]
        if self.coordinates.startswith("fractional"):
            kinds = ["fractional", "fractional-120"]
        axes = [self.axis_deg, 0.0, 30.0] if self.coordinates == "cartesian" else [0.0]
        for kind in kinds:
            for axis in dict.fromkeys(axes):
                readings = (Coordinates(kind, origin, axis, self.reverse) for origin in ORIGINS)
                yield from (reading for reading in readings if reading != self)
