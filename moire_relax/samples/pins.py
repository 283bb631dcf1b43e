"""The class Pins, for points of a sample whose stacking is known."""

from __future__ import annotations

from typing import Any

import attrs
import numpy as np
from numpy.typing import ArrayLike

from .. import checks
from ..checks import checked
from ..errors import InputError
from ..geometry import lattice
from ..numerics.arrays import Floats, Integers
from .outline import AS_ARRAY, frozen_places, frozen_rows, positive_length

#: In lattice vectors. No sample has so many periods, and a larger shift loses its fraction's
#: digits to rounding.
_MAX_SHIFT = 1e8
#: In shear moduli. Softer pins hold nothing, and stiffer ones gain nothing and stall the solver.
_STIFFNESS_RANGE = (1e-4, 1e6)
#: A rigid motion that the pins resist by less than this fraction of the others counts as free.
_FREE_MOTION = 1e-6


def check_shifts(fractions: ArrayLike, name: str) -> None:
    """Refuse fractions of a1 and a2 that are too large to name a stacking."""
    largest = np.abs(fractions).max(initial=0)
    if largest > _MAX_SHIFT:
        raise InputError(
            f"{name} holds a shift of {largest:g} lattice vectors, past the limit of "
            f"{_MAX_SHIFT:g}; give fractions of a1 and a2, such as 1/3."
        )


def pin_stiffness(value: Any, name: str) -> float:
    """Return the pins' stiffness in shear moduli, unless it is absurdly low or high."""
    stiffness = checks.positive(value, name)
    low, high = _STIFFNESS_RANGE
    if not low <= stiffness <= high:
        raise InputError(
            f"{name} = {stiffness:g} is out of range; give {low:g} to {high:g} times the shear "
            "modulus. 100 holds the sites firmly, and 10 lets noisy ones give way."
        )
    return stiffness


def _radius(value: Any, name: str) -> float | None:
    """Return a radius in Å or None, or raise InputError."""
    return None if value is None else positive_length(value, name)


def _stackings(value: Any, name: str) -> Floats:
    """Return read-only rows of fractions of a1 and a2, or raise InputError."""
    stackings = frozen_rows(value, name, "the fractions of a1 and a2")
    check_shifts(stackings, name)
    return stackings


def _families(value: Any, pins: Any) -> Integers:
    """Return each pin's family as a read-only array, where None makes them all sites."""
    count = len(pins.points)
    numbers = np.zeros(count) if value is None else checks.real_array(value, "families")
    if numbers.shape != (count,) or not np.isin(numbers, (0, 1, 2, 3)).all():
        raise InputError(
            f"families must have one number for each of the {count} points: 0 for a site, or 1, 2 "
            "or 3 for a wall."
        )
    families = numbers.astype(np.int64)
    families.flags.writeable = False
    return families


_PER_POINT: dict[str, Any] = {"converter": attrs.Converter(_families, takes_self=True)}


@attrs.frozen(repr=False)
class Pins:
    """Springs that hold the stacking near some points of a sample.

    Args:
        points: The positions in Å, of shape (n, 2).
        stackings: The stacking at each, in fractions of a1 and a2, of shape (n, 2). They are
            **not folded**: neighbouring AA sites differ by a lattice vector.
        families: For each point, 0 for a site, or a = 1, 2 or 3 for a point on a wall, where only
            G_a·U is held. By default all are sites.
        radius: A pin holds the mean under a Gaussian of this radius, in Å. By default it is an
            eighth of a period or less.
        stiffness: The springs' stiffness, in shear moduli of the layers.

    Raises:
        InputError: The arrays do not match, or the pins leave the layers free to slide or turn.
    """

    points: Floats = attrs.field(**AS_ARRAY, **checked(frozen_places))
    stackings: Floats = attrs.field(**AS_ARRAY, **checked(_stackings))
    families: Integers = attrs.field(default=None, **_PER_POINT, **AS_ARRAY)
    radius: float | None = attrs.field(default=None, **checked(_radius))
    stiffness: float = attrs.field(default=100.0, **checked(pin_stiffness))

    def __attrs_post_init__(self) -> None:
        if len(self.points) != len(self.stackings):
            raise InputError(
                f"There are {len(self.points)} points and {len(self.stackings)} stackings; give "
                "one stacking for each point."
            )
        if _held_motions(self) < 3:
            raise InputError(
                "These pins leave the layers free to slide or to turn. Give two or more sites, or "
                "points along walls of two families."
            )

    def __repr__(self) -> str:
        walls = np.count_nonzero(self.families)
        return f"<Pins: {len(self.points) - walls} sites, and {walls} points on walls>"


def _held_motions(pins: Pins) -> int:
    """Return how many of the three rigid motions, two slides and a turn, the pins resist."""
    if len(pins.points) < 2:
        return 0
    extent = np.ptp(pins.points, 0).max() or 1
    arms = (pins.points - pins.points.mean(axis=0)) / extent
    of_slides = projectors(pins)
    of_turn = of_slides @ (arms[:, ::-1] * [-1, 1])[..., None]
    misses = np.concatenate([of_slides, of_turn], axis=-1).reshape(-1, 3)
    return int(np.linalg.matrix_rank(misses, rtol=_FREE_MOTION))


def projectors(pins: Pins) -> Floats:
    """Return the projector on the directions that each pin holds, of shape (pins, 2, 2)."""
    vectors = lattice.INNER_SHELLS[0] @ lattice.reciprocal_vectors(1.0)
    walls = vectors[:, :, None] * vectors[:, None] / (vectors[0] @ vectors[0])
    return np.array([np.eye(2), *walls])[pins.families]
