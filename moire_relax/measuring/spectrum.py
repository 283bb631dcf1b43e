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


class ImageSpectrum(NamedTuple):
    """An image's Fourier transform, with the peaks that were weighed.

    Wave vectors are rows (kx, ky) in 1/Å, and each is listed with its opposite.

    Attributes:
        power: The squared modulus of the transform, with kx along the columns, ky rising with the
            row, and k = 0 in the middle.
        extent: The outer edges of its samples in 1/Å, as (kx_min, kx_max, ky_min, ky_max).
        considered: The peaks that stand out of the noise.
        chosen: The first shell of the lattice that was taken.
        rivals: The first shells of a second lattice, or of another reading.
    """

    power: Floats
    extent: tuple[float, float, float, float]
    considered: Floats
    chosen: Floats
    rivals: Floats


#: The name by which the pickles of 0.3.0 know ``ImageSpectrum``.
Spectrum = ImageSpectrum


def image_spectrum(
    picture: Picture, chosen: Floats = _NONE, rivals: Floats = _NONE
) -> ImageSpectrum:
    """Return a picture's spectrum under the window that its lattice is fitted with."""
    windowed = Windowed(picture)
    power = windowed.power(windowed.data)
    sizes = np.array(power.values.shape[::-1])
    lower_corner = -(sizes // 2 + 0.5) * power.step
    left, bottom = lower_corner.tolist()
    right, top = (lower_corner + sizes * power.step).tolist()
    considered = Peaks(power, shortest=math.ulp(1)).above_noise() if power.values.any() else _NONE
    return ImageSpectrum(
        power=scipy.fft.fftshift(power.values),
        extent=(left, right, bottom, top),
        considered=np.concatenate([considered, -considered]),
        chosen=np.concatenate([chosen, -chosen]),
        rivals=np.concatenate([rivals, -rivals]),
    )


class ImageRefused(InputError):
    """An image was read, but gives no one moiré. ``picture`` and ``spectrum`` show why."""

    def __init__(
        self, message: str, picture: Picture, chosen: Floats = _NONE, rivals: Floats = _NONE
    ) -> None:
        super().__init__(message)
        self.picture = picture
        self._marks = (chosen, rivals)

    @property
    def spectrum(self) -> ImageSpectrum:
        """The refused picture's Fourier transform, which is computed on each use."""
        return image_spectrum(self.picture, *self._marks)

    def __reduce__(self) -> tuple[Any, ...]:
        return type(self), (str(self), self.picture, *self._marks), vars(self)
