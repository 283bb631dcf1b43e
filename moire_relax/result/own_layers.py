"""Each layer's own displacement and height in a bilayer that was read from its atoms.

A model shares δU between two layers by their moduli, and takes their spacing from their stacking.
Atoms need do neither: one layer may be frozen, both may move together, and both may ripple.
"""

from __future__ import annotations

import attrs
import numpy as np

from ..io.archives import Arrays
from ..numerics.arrays import Complexes, Floats, Integers
from .heights import Heights, saved_heights

#: The name of the displacements' array in a result's file.
_NAME = "layer_amplitudes"


@attrs.frozen(eq=False, repr=False)
class OwnLayers:
    """The fields of a structure's two layers, on the modes of its δU and before any blur.

    Layer l moves by 2 Re Σ displacements[l] exp(i g·x), where x is the relaxed position. δU is the
    top layer's displacement minus the bottom layer's, plus the ``slip`` of the heights.
    """

    #: The complex amplitudes in Å, of shape (2, modes, 2), with the bottom layer first.
    displacements: Complexes
    heights: Heights

    def arrays(self) -> Arrays:
        """Return the arrays that a result's file holds of the two layers."""
        return {_NAME: self.displacements} | self.heights.arrays()


def saved_own_layers(arrays: Arrays, indices: Integers, reciprocal: Floats) -> OwnLayers | None:
    """Return the layers in a result's file, or None. Raise ValueError if they do not fit it."""
    heights = saved_heights(arrays, indices, reciprocal, layers=2, solved=False)
    if heights is None and _NAME not in arrays:
        return None
    displacements = arrays[_NAME].astype(complex)
    fits = displacements.shape == (2, len(indices), 2) and np.isfinite(displacements).all()
    if heights is None or not fits:
        raise ValueError("its layers' own fields are not those of its modes")
    return OwnLayers(displacements, heights)
