"""All that Newton's method knows of a problem: an energy, its gradient and its Hessian."""

from __future__ import annotations

from collections.abc import Callable
from typing import NamedTuple, Protocol, TypeVar

from .arrays import Operator, Vector

#: A function that is told of evaluations. Each is one gradient, or one product with the Hessian.
Count = Callable[[int], None]


def ignore(evaluations: int) -> None:
    """Keep no count of evaluations. This is the ``Count`` of work that nobody watches."""


class Hessian(NamedTuple):
    """A symmetric operator, and a positive one that approximates its inverse. Both give new arrays.

    Without a ``preconditioner``, the identity serves. Both work on arrays of ``dtype``, which
    may be less precise than the gradient: Newton's next step corrects the resulting error.
    """

    product: Operator
    preconditioner: Operator | None = None
    dtype: type | None = None


class Point(Protocol):
    """The energy and its derivatives at the unknowns ``y``."""

    y: Vector
    energy: float
    gradient: Vector

    def hessian(self) -> Hessian:
        """Return the second derivative of the energy at this point."""


PointType = TypeVar("PointType", bound=Point)
_OwnPoint = TypeVar("_OwnPoint", bound=Point, covariant=True)


class Objective(Protocol[_OwnPoint]):
    """An energy, in unknowns that are scaled so that the Hessian is about 1 in stiff directions."""

    #: The size of the energy's variations, which sets the first trust radius and the round-off.
    energy_scale: float

    def at(self, y: Vector) -> _OwnPoint:
        """Return the energy and its derivatives at the unknowns ``y``."""
