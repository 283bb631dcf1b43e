"""The middle planes of bent layers.

Spacings count along the normal, so a slope lifts each layer away from the stack's middle. A layer
with the ripple h and the level d lies at z = h + d (1 + s²/2), where s is the layers' mean slope.
"""

from __future__ import annotations

import numpy as np

from ..models.layout import height_levers
from ..numerics.arrays import Floats
from ..result.field import PeriodicField
from ..result.heights import Heights
from ..result.layered import LayeredResult
from ..result.observables import along_x, gradient


class Surfaces:
    """The heights and normals of bent layers, which count from 0 at the bottom."""

    def __init__(self, result: LayeredResult, heights: Heights) -> None:
        self._frame = result.layer_field(0).geometry
        self._heights = heights
        self._levels = height_levers(result.layout.rigid) @ heights.spacings
        self._layer_weights = np.eye(len(self._levels))

    def height(self, layer: int, points: Floats) -> Floats:
        """Return the height in Å of a layer's middle plane, at points of shape (..., 2)."""
        ripple: Floats = self._field(self._layer_weights[layer]).evaluate(points, along_x)[..., 0]
        if self._heights.parts is None:  # A structure's spacings are upright already.
            return ripple + self._levels[layer]
        squared_slope = (self._slope(self._layer_weights.mean(axis=0), points) ** 2).sum(axis=-1)
        return ripple + self._levels[layer] * (1 + squared_slope / 2)

    def normal(self, layer: int, points: Floats) -> Floats:
        """Return a layer's upward unit normal at points, with shape (..., 3)."""
        slope = self._slope(self._layer_weights[layer], points)
        upward = np.concatenate([-slope, np.ones_like(slope[..., :1])], axis=-1)
        return upward / np.linalg.norm(upward, axis=-1, keepdims=True)

    def span(self) -> tuple[float, float]:
        """Return the lowest point of the bottom plane and the highest of the top one, in Å."""
        points = self._field(self._layer_weights[0]).samples()
        return float(self.height(0, points).min()), float(self.height(-1, points).max())

    def _field(self, weights: Floats) -> PeriodicField:
        """Return a field whose x component is a weighted sum of the layers' ripples."""
        return PeriodicField(self._frame, self._heights.surface(weights))

    def _slope(self, weights: Floats, points: Floats) -> Floats:
        """Return the gradient of a weighted sum of the layers' ripples, with shape (..., 2)."""
        return self._field(weights).evaluate(points, gradient)[..., ::2]
