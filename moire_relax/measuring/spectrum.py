"""A picture's Fourier transform with the peaks that were weighed, and a refusal that carries it."""

from __future__ import annotations

import math
from typing import Any, NamedTuple

import numpy as np
import scipy.fft

from ..errors import InputError
from ..numerics.arrays import Floats
from .peaks import Peaks
from .picture import Picture
from .windowed import Windowed

_NONE = np.zeros((0, 2))


class Spectrum(NamedTuple):
    """Wave vectors are rows (kx, ky) in 1/Å, and each is listed with its opposite."""

    #: |F|², with kx along the columns, ky rising with the row, and k = 0 in the middle.
    power: Floats
    #: The outer edges of its samples: (kx_min, kx_max, ky_min, ky_max).
    extent: tuple[float, float, float, float]
    #: The peaks that stand out of the noise.
    considered: Floats
    #: The first shell of the lattice that was taken.
    chosen: Floats
    #: Those of a second lattice, or of another reading.
    rivals: Floats


def spectrum_of(picture: Picture, chosen: Floats = _NONE, rivals: Floats = _NONE) -> Spectrum:
    """Under the window that the lattice is fitted with."""
    windowed = Windowed(picture)
    power = windowed.power(windowed.data)
    sizes = np.array(power.values.shape[::-1])
    low = -(sizes // 2 + 0.5) * power.step
    (left, bottom), (right, top) = low.tolist(), (low + sizes * power.step).tolist()
    considered = Peaks(power, math.ulp(1)).clear() if power.values.any() else _NONE
    marks = (np.concatenate([k, -k]) for k in (considered, chosen, rivals))
    return Spectrum(scipy.fft.fftshift(power.values), (left, right, bottom, top), *marks)


class ImageRefused(InputError):
    """An image was read, but gives no one moiré. ``picture`` and ``spectrum`` show why."""

    def __init__(
        self, message: str, picture: Picture, chosen: Floats = _NONE, rivals: Floats = _NONE
    ) -> None:
        super().__init__(message)
        self.picture, self._marks = picture, (chosen, rivals)

    @property
    def spectrum(self) -> Spectrum:
        """Computed on use."""
        return spectrum_of(self.picture, *self._marks)

    def __reduce__(self) -> tuple[Any, ...]:
        return type(self), (str(self), self.picture, *self._marks), vars(self)
