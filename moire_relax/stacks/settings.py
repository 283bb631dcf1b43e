"""The keywords of a stack, and their checks."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any, TypedDict

from numpy.typing import ArrayLike

from .. import checks
from ..errors import InputError
from ..geometry.strain import MAX_STRAIN
from ..models.bending import Bending

ORDERS = ("first", "exact")
#: The limit on layers, since the solver holds dense matrices over them.
MAX_SHEETS = 1000


class Settings(TypedDict, total=False):
    """The keywords of Stack, which the usual stacks pass on."""

    held: Sequence[int]
    order: str
    max_misfit: float
    supercell: ArrayLike | None
    bending: Bending | None


def listed(value: Any, name: str, example: str) -> list[Any]:
    """Return the items of an ordered sequence, or raise InputError with the example."""
    if not isinstance(value, tuple | list | range) and getattr(value, "ndim", None) != 1:
        raise InputError(f"{name} = {value!r} is not a list; give {example}.")
    return list(value)


def valid_held(value: Any, name: str, interfaces: int) -> tuple[int, ...]:
    """Return the distinct indices of held interfaces in rising order, or raise InputError."""
    example = "the indices of interfaces, from 0 at the bottom, such as [0]"
    indices = listed(sorted(value) if isinstance(value, set) else value, name, example)
    return tuple(sorted({checks.whole(index, name, 0, interfaces - 1) for index in indices}))


def valid_order(value: Any, name: str) -> str:
    """Return one of ORDERS, or raise InputError."""
    return checks.choice(value, name, ORDERS)


def valid_misfit(value: Any, name: str) -> float:
    """Return a misfit, which is a twist in radians or a strain, or raise InputError."""
    misfit = checks.number(value, name)
    if not 0 <= misfit <= MAX_STRAIN:
        raise InputError(
            f"{name} = {misfit:g} is out of range; give a fraction from 0 to {MAX_STRAIN:g}, such "
            "as 1e-4, which is a strain of 0.01% or a twist of 0.006°."
        )
    return misfit
