"""The axes that ``over`` adds to a sweep, and what takes each one's numbers.

A point of a sweep is a row of numbers: the twist, ε1, ε2 and φ, and then a value of each such axis.
"""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from .. import checks
from ..errors import InputError
from ..models.base import RelaxationModel
from ..models.replacing import replaced
from ..numerics.arrays import Floats

#: The axes that every sweep has.
AXES = ("twist_deg", "strain", "phi_deg")
#: The four things that can take an axis' numbers, as datasets and stores name them.
MODEL = "model"
STACK = "stack"
BENDING = "bending"
BANDS = "hamiltonian"
#: A point opens with this many numbers, which give its geometry.
GEOMETRY_COLUMNS = 4
# So many values of an axis are tried before the work. More would delay its start.
_MAX_TRIALS = 100

Point = Sequence[float]


class Parameter(NamedTuple):
    """A number that a sweep could vary."""

    name: str
    #: One of MODEL, STACK, BENDING and BANDS.
    taker: str
    #: The unit as files spell it, or "" where it is not known.
    unit: str = ""
    #: The words for it in a picture, or "" for its name.
    label: str = ""


class Axis(NamedTuple):
    """A parameter with the values that a sweep gives it."""

    parameter: Parameter
    values: Floats


#: A sweep's further axes, in the order in which they were given.
Over = tuple[Axis, ...]


def checked_axis(values: ArrayLike, name: str, check: Callable[[Any, str], float]) -> Floats:
    """Return distinct values as an array, after ``check`` has passed the largest in size."""
    axis = np.array(checks.real_array(values, name), ndmin=1)
    if axis.ndim != 1 or not axis.size:
        raise InputError(f"{name} has shape {axis.shape}; give a number or a list of numbers.")
    check(axis[abs(axis).argmax()], name)
    if len(np.unique(axis)) < len(axis):
        raise InputError(f"{name} lists a value twice; give each once.")
    return axis


def checked_over(over: Any) -> dict[str, Floats]:
    """Return the argument ``over`` as arrays by name. The names are not yet looked up."""
    if over is None:
        return {}
    if not isinstance(over, Mapping) or not all(isinstance(name, str) for name in over):
        raise InputError(
            f"over = {over!r} is no dict of names and their values; give one such as "
            "{'adhesion_scale': [0.5, 1, 2]}."
        )
    return {name: checked_axis(values, name, checks.number) for name, values in over.items()}


def numbers_at(point: Point, over: Over, taker: str) -> dict[str, float]:
    """Return those of a point's numbers that go to one taker, by name."""
    return {
        axis.parameter.name: value
        for axis, value in zip(over, point[GEOMETRY_COLUMNS:], strict=True)
        if axis.parameter.taker == taker
    }


def model_at(point: Point, over: Over, model: RelaxationModel) -> RelaxationModel:
    """Return the model with a point's numbers. It is the model itself if no axis changes it."""
    changes = numbers_at(point, over, MODEL)
    return replaced(model, changes) if changes else model


def trial_numbers(over: Over, taker: str) -> list[dict[str, float]]:
    """Return some sets of one taker's numbers, by which a bad value is found before the work.

    The first set has each axis' first value. Each later one moves one axis, to its least value,
    its greatest, or one between. Without such an axis there is one empty set.
    """
    axes = {axis.parameter.name: axis.values for axis in over if axis.parameter.taker == taker}
    first = {name: float(values[0]) for name, values in axes.items()}
    trials = [first]
    for name, values in axes.items():
        for value in np.sort(values)[spread(len(values), _MAX_TRIALS)].tolist():
            if value != first[name]:
                trials.append(first | {name: value})
    return trials


def spread(count: int, most: int) -> list[int]:
    """Return at most ``most`` indices below ``count``, evenly spread and with both ends."""
    indices: list[int] = np.unique(np.linspace(0, count - 1, most).round().astype(int)).tolist()
    return indices
