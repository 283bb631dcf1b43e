"""All that the minimiser knows of a problem."""

from __future__ import annotations

from collections.abc import Callable
from typing import NamedTuple, Protocol, TypeVar

from .arrays import Operator, Vector

#: Is told of evaluations: each is one gradient, or one product with the Hessian.
Count = Callable[[int], None]


def ignore(evaluations: int) -> None:
    """A Count that keeps none."""


class Hessian(NamedTuple):
    """A symmetric operator, and a positive one that is roughly its inverse. Both give new arrays.

    Without a ``preconditioner``, the identity serves. Both work on arrays of ``dtype``, which
    may be less precise than the gradient: Newton's next step mends what this one misses.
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
        """The second derivative."""


PointType = TypeVar("PointType", bound=Point)
_Made = TypeVar("_Made", bound=Point, covariant=True)


class Objective(Protocol[_Made]):
    """An energy, in unknowns that are scaled so that the Hessian is about 1 in stiff directions."""

    #: The size of the energy's variations, which sets the first trust radius and the round-off.
    energy_scale: float

    def at(self, y: Vector) -> _Made:
        """Evaluate it."""
