"""All that the minimiser knows of a problem."""

from __future__ import annotations

from typing import NamedTuple, Protocol, TypeVar

from .arrays import Operator, Vector


class Hessian(NamedTuple):
    """A symmetric operator, and a positive one that is roughly its inverse. Both give new arrays.

    Without a ``preconditioner``, the identity serves.
    """

    product: Operator
    preconditioner: Operator | None = None


class Point(Protocol):
    """The energy and its derivatives at the unknowns ``y``."""

    y: Vector
    energy: float
    gradient: Vector

    def hessian(self) -> Hessian:
        """The second derivative."""


PointType = TypeVar("PointType", bound=Point, covariant=True)


class Objective(Protocol[PointType]):
    """An energy, in unknowns that are scaled so that the Hessian is about 1 in stiff directions."""

    #: The size of the energy's variations, which sets the first trust radius and the round-off.
    energy_scale: float

    def at(self, y: Vector) -> PointType:
        """Evaluate it."""
