"""Which wave vector of a mesh is the softest."""

from __future__ import annotations

import numpy as np

from ..geometry import zone
from ..numerics.arrays import Floats, Integers, Vector
from .dynamics import NEARLY_ZERO, Bodies, negligible
from .spectra import Modes
from .waves import Waves


class Race:
    """Among the fractions ``steps / side``, on one basis after another.

    The heats are in single precision, and leave only a few rivals for the final.
    """

    #: The winner, and its value on the present basis.
    steps: Integers
    least: float
    _vectors: Vector
    _lead: float

    def __init__(
        self,
        waves: Waves,
        bodies: Bodies,
        steps: Integers,
        side: int,
        progress: zone.Progress | None,
    ) -> None:
        # Of q and -q, which are alike, this is the one that is named.
        pairs = {min((b, a), (-b % side, -a % side))[::-1] for a, b in (steps % side).tolist()}
        self._all = np.array(sorted(pairs - {(0, 0)}, key=lambda pair: pair[::-1]))
        self._waves, self._bodies, self.side, self._progress = waves, bodies, side, progress
        self._margin = negligible(waves, bodies)
        elastic = float(bodies.shear.min() * waves.resolution.cell.lengths.min() ** 2)
        #: The error of the heats.
        self.rough = 100 * max(self._margin, NEARLY_ZERO * elastic)
        self._heats()

    def on(self, larger: Waves) -> tuple[float, float]:
        """The winner's value on a larger basis, and twice the change."""
        modes = Modes(larger, self._bodies, 1, 0.01 * self._margin)
        found = modes.at(self._q(self.steps[None]), larger.embedded(self._waves, self._mode))
        return (value := float(found.values[0, 0])), 2 * abs(value - self.least)

    def move_to(self, larger: Waves, error: float) -> None:
        """Run again there: only the final, unless this basis's error could let in others."""
        smaller, self._waves = self._waves, larger
        if 10 * error > self._lead:
            self._heats()
        else:
            self._vectors = larger.embedded(smaller, self._vectors)
            self._final()

    def _q(self, steps: Integers) -> Floats:
        return zone.shortest_vector(steps / self.side, self._waves.layout.reciprocal_vectors)

    def _heats(self) -> None:
        modes = Modes(self._waves, self._bodies, 1, self.rough, np.float32)
        found = modes.rivals(self._q(self._all), None, self._progress)
        self._rivals, self._vectors, self._lead = self._all[found.rows], found.vectors, found.lead
        self.steps, self.least = self._rivals[0], float(found.values[0])
        self._mode = found.vectors[:1]
        if len(found.rows) > 1 or abs(self.least) < 10 * self.rough:
            self._final()

    def _final(self) -> None:
        modes = Modes(self._waves, self._bodies, 1, 0.3 * self._margin)
        found = modes.rivals(self._q(self._rivals), self._vectors, self._progress)
        self._vectors = self._vectors.astype(found.vectors.dtype)
        self._vectors[found.rows] = found.vectors
        best = int(np.argmax(found.values <= found.values.min() + 0.5 * self._margin))
        self.steps, self.least = self._rivals[found.rows[best]], float(found.values[best])
        self._mode = found.vectors[best, None]
