"""Where the planes of bent layers lie."""

from __future__ import annotations

import numpy as np

from ..models.layout import height_levers
from ..numerics.arrays import Floats
from ..result.field import PeriodicField
from ..result.heights import Heights
from ..result.layered import LayeredResult
from ..result.observables import along_x, gradient


class Surfaces:
    """Spacings count along the normal, so a slope lifts each layer from the stack's middle."""

    def __init__(self, result: LayeredResult, heights: Heights) -> None:
        self._frame, self._heights = result.layer_field(0).geometry, heights
        self._levels = height_levers(result.layout.rigid) @ heights.spacings
        self._each = np.eye(len(self._levels))

    def height(self, layer: int, points: Floats) -> Floats:
        """Of a layer's middle plane."""
        own = self._field(self._each[layer]).evaluate(points, along_x)[..., 0]
        squared = (self._slope(self._each.mean(axis=0), points) ** 2).sum(axis=-1)
        return own + self._levels[layer] * (1 + squared / 2)

    def normal(self, layer: int, points: Floats) -> Floats:
        """Of shape (..., 3)."""
        slope = self._slope(self._each[layer], points)
        upward = np.concatenate([-slope, np.ones_like(slope[..., :1])], axis=-1)
        return upward / np.linalg.norm(upward, axis=-1, keepdims=True)

    def span(self) -> tuple[float, float]:
        """The lowest point of the bottom plane, and the highest of the top one."""
        points = self._field(self._each[0]).samples()
        return float(self.height(0, points).min()), float(self.height(-1, points).max())

    def _field(self, weights: Floats) -> PeriodicField:
        return PeriodicField(self._frame, self._heights.surface(weights))

    def _slope(self, weights: Floats, points: Floats) -> Floats:
        return self._field(weights).evaluate(points, gradient)[..., ::2]
