"""Find the wave vector of a mesh at which the lowest eigenvalue of D(q) is least."""

from __future__ import annotations

import numpy as np

from ..geometry import zone
from ..numerics.arrays import Floats, Integers, Vector
from .dynamics import NEARLY_ZERO, SIGN_ACCURACY, Bodies, negligible
from .spectra import LowestModeSolver
from .waves import RelaxedBasis

# The screening's error, in units of the eigenvalue that counts as zero (``negligible``). Single
# precision cannot reach a much smaller error.
_SCREENING_ERROR = 100
# The error on a larger basis, in the same units. It must not hide the basis's own effect.
_COMPARISON_ERROR = 0.01
# A difference is trusted where it is this many times the error of what was compared.
_SAFETY_FACTOR = 10
# Values within this many negligible eigenvalues are a tie, as symmetry makes them, and the first
# is named. So the choice does not hang on round-off.
_TIE = 0.5


class SoftestWaveSearch:
    """A search for the softest of the wave vectors ``steps / side``, on one basis after another.

    The wave vectors are fractions of the cell's reciprocal vectors. The search first screens all
    of them in single precision, and then refines the few candidates in double precision. It runs
    on construction, and again in ``move_to``.
    """

    #: The softest wave vector is ``steps / side``.
    steps: Integers
    #: The lowest eigenvalue at that wave vector, on the present basis.
    least: float
    # The block of vectors at that wave vector.
    _softest_vectors: Vector
    # The steps of the wave vectors that passed the screening, and their blocks of vectors.
    _candidates: Integers
    _candidate_vectors: Vector
    # How much stiffer than the softest the screening found the best wave vector that it dropped.
    _gap: float

    def __init__(
        self,
        waves: RelaxedBasis,
        bodies: Bodies,
        steps: Integers,
        side: int,
        progress: zone.ProgressCallback | None,
    ) -> None:
        self.side = side
        self._waves = waves
        self._bodies = bodies
        self._progress = progress
        self._mesh = _distinct_steps(steps, side)
        self._margin = negligible(waves, bodies)
        elastic = float(bodies.shear.min() * waves.resolution.cell.lengths.min() ** 2)
        #: The absolute error of an eigenvalue in the screening.
        self.screening_error = _SCREENING_ERROR * max(self._margin, NEARLY_ZERO * elastic)
        self._screen()

    def value_on(self, larger: RelaxedBasis) -> tuple[float, float]:
        """Return the softest wave's eigenvalue on a larger basis, and twice the change."""
        solver = LowestModeSolver(larger, self._bodies, 1, _COMPARISON_ERROR * self._margin)
        start = larger.embedded(self._waves, self._softest_vectors)
        pairs = solver.at(self._cartesian(self.steps[None]), start)
        value = float(pairs.values[0, 0])
        return value, 2 * abs(value - self.least)

    def move_to(self, larger: RelaxedBasis, error: float) -> None:
        """Search again on a larger basis, given the ``error`` of the present one.

        Only the candidates are refined, unless that error could have hidden another wave vector.
        """
        smaller = self._waves
        self._waves = larger
        if _SAFETY_FACTOR * error > self._gap:
            self._screen()
        else:
            self._candidate_vectors = larger.embedded(smaller, self._candidate_vectors)
            self._refine()

    def _cartesian(self, steps: Integers) -> Floats:
        """Return the shortest Cartesian wave vectors, in 1/Å, that equal ``steps / side``."""
        return zone.shortest_vector(steps / self.side, self._waves.layout.reciprocal_vectors)

    def _screen(self) -> None:
        """Solve the mesh approximately, and refine if the softest wave or its sign is unclear."""
        solver = LowestModeSolver(self._waves, self._bodies, 1, self.screening_error, np.float32)
        screened = solver.candidates(self._cartesian(self._mesh), None, self._progress)
        self._candidates = self._mesh[screened.rows]
        self._candidate_vectors = screened.vectors
        self._gap = screened.gap
        self.steps = self._candidates[0]
        self.least = float(screened.values[0])
        self._softest_vectors = screened.vectors[:1]
        if len(screened.rows) > 1 or abs(self.least) < _SAFETY_FACTOR * self.screening_error:
            self._refine()

    def _refine(self) -> None:
        """Solve the candidates accurately, from their present vectors, and choose the softest."""
        solver = LowestModeSolver(self._waves, self._bodies, 1, SIGN_ACCURACY * self._margin)
        q = self._cartesian(self._candidates)
        refined = solver.candidates(q, self._candidate_vectors, self._progress)
        self._candidate_vectors = self._candidate_vectors.astype(refined.vectors.dtype)
        self._candidate_vectors[refined.rows] = refined.vectors
        is_tied = refined.values <= refined.values.min() + _TIE * self._margin
        softest = int(np.argmax(is_tied))
        self.steps = self._candidates[refined.rows[softest]]
        self.least = float(refined.values[softest])
        self._softest_vectors = refined.vectors[softest, None]


def _distinct_steps(steps: Integers, side: int) -> Integers:
    """Return the steps modulo ``side``, without q = 0, and with one of each pair ±q.

    The eigenvalues at q and -q are equal. The pairs are chosen and sorted by their second step.
    """
    swapped = set()
    for first, second in (steps % side).tolist():
        swapped.add(min((second, first), (-second % side, -first % side)))
    swapped.discard((0, 0))
    return np.array([(first, second) for second, first in sorted(swapped)])
