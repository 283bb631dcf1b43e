"""Which three of a lattice's peaks are the moiré's own. A heavy strain makes them not the shortest.

The sites alone cannot tell. But the moiré's own three are about equally strong, whichever their
lengths, and its domain walls put their harmonics along the same three directions.
"""

from __future__ import annotations

import math

import numpy as np

from ..geometry import lattice
from ..numerics.arrays import Floats
from .peak_fit import PeakFit, at_scale_of
from .picture import Picture
from .reading import refuse_right_angle
from .windowed import Windowed

#: The shortest basis, the three whose triangles share two sides with its own, and the next six.
_CHANGES = np.array(
    [
        *([[1, 0], [0, 1]], [[1, 0], [0, -1]], [[1, 0], [1, 1]], [[0, 1], [1, 1]]),
        *([[1, 0], [1, -1]], [[0, -1], [1, -1]], [[1, 0], [2, 1]], [[1, 1], [2, 1]]),
        *([[0, 1], [1, 2]], [[1, 1], [1, 2]]),
    ]
)
_STRONGER, _AS_STRONG = 1.4, 1.1  # of a triple's weakest peak, over the shortest triple's


def own_triangle(picture: Picture, fit: PeakFit) -> tuple[Floats, Floats | None]:
    """The change from the shortest basis to g1 and g2, and that to a rival worth naming.

    A rectangular lattice is refused unless one of its two diagonals is clearly the stronger.
    """
    windowed = Windowed(picture := at_scale_of(picture, fit.g))
    triples = lattice.INNER_SHELLS[0] @ _CHANGES @ fit.g
    rays = np.multiply.outer([1, 2], triples)
    powers = abs(windowed.amplitudes(rays.reshape(-1, 2))).reshape(2, -1, 3) ** 2
    sizes = np.sqrt((powers * (abs(rays) < math.pi / picture.pixel).all(axis=-1)).sum(axis=0))
    weakest = sizes.min(axis=1)
    best = 1 + int(weakest[1:].argmax())
    noise = max(fit.rest.background(k) for k in triples[best]) * windowed.squared[0, 0]
    margin = 2 * math.sqrt(noise) / windowed.weight[0, 0]

    def is_even(index: int) -> bool:
        return bool(weakest[index] > max(sizes[index].max() / 2.5, 2.5 * margin))

    # Levelling the rows erases a peak on the slow axis.
    erased = (abs(triples[0, sizes[0].argmin()]) * picture.size < 4 * math.pi).any()
    erased &= math.sqrt(powers[0, 0].min()) < max(0.15 * weakest[best], 2 * margin)
    rivalled = is_even(best) and not erased
    if rivalled and weakest[best] > _STRONGER * weakest[0] + margin:
        return _CHANGES[best], _CHANGES[0]
    vectors = lattice.dual(fit.g)
    if not (is_even(0) and weakest[0] > _STRONGER * weakest[best] + margin):
        refuse_right_angle(vectors, "The image shows")
    close = rivalled and weakest[best] > _AS_STRONG * weakest[0] + margin / 2
    return _CHANGES[0], _CHANGES[best] if close else None
