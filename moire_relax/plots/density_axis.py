"""An axis of carrier density, with the filling on a second axis above it."""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np

if TYPE_CHECKING:
    from matplotlib.axes import Axes

#: The unit of densities in pictures, in cm⁻² and in words.
DENSITY_UNIT = 1e12
DENSITY_WORDS = "$10^{12}$ cm$^{-2}$"


def label_densities(bottom: Axes, top: Axes, per_electron: float) -> None:
    """Name the density below one panel, and put the filling above the same or another.

    ``per_electron`` is the density of one electron in a cell, in ``DENSITY_UNIT``.
    """
    bottom.set_xlabel(f"Density $n$ ({DENSITY_WORDS})")
    to_filling_and_back = (
        lambda density: np.divide(density, per_electron),
        lambda filling: np.multiply(filling, per_electron),
    )
    top.secondary_xaxis("top", functions=to_filling_and_back).set_xlabel("Filling ν")
