"""What another basis than the plane waves takes from a band model: its tables, and its descent."""

from __future__ import annotations

from collections.abc import Callable

from ..numerics.arrays import Floats
from .couplings import Couplings
from .levels import Levels
from .mesh import STEP
from .search import _descend

#: In steps of the mesh. A point of the mesh is typically so far from the extreme that it is near.
_FIRST_STEP = 0.3


def model_couplings(model: Levels) -> Couplings:
    """Return the couplings from which a model builds H, with all of its terms in their tables."""
    return model._couplings


def descend(
    height: Callable[[Floats], tuple[float, Floats]], start: Floats, settled: float
) -> tuple[Floats, float]:
    """Follow a function downhill to a minimum, which may be the apex of a cone.

    Args:
        height: A function that returns its value and gradient, at a position in steps of a mesh.
        start: The first position.
        settled: The descent ends when it expects to gain less than this.

    Returns:
        The last position, and the lowest value that the descent still expected to reach.
    """

    def in_fine_steps(position: Floats) -> tuple[float, Floats]:
        value, gradient = height(position / STEP)
        return value, gradient / STEP

    end = _descend(in_fine_steps, start * STEP, _FIRST_STEP * STEP, settled)
    return end.position / STEP, end.value - end.remainder
