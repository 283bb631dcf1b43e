"""The base class of Kang and Vafek's formulas, which also take arrays of twists and strains."""

from __future__ import annotations

from abc import abstractmethod
from collections.abc import Callable

import numpy as np
from numpy.typing import ArrayLike

from ...errors import MoireError, collecting_warnings, warn_accuracy
from ...geometry import Heterostrain, lattice
from ...models.base import RelaxationModel
from ...models.bilayer import Bilayer
from ...numerics.arrays import Complexes, Floats, pack
from ..base import Solver
from .elementwise import Real, Truth
from .points import Points, broadcast

#: The indices (n1, n2) of the nine modes of the first three shells, one of each pair ±G.
MODES = lattice.INNER_SHELLS.reshape(-1, 2)
_BLOCK = 4096  # points at a time: enough to hide Python's overhead, few enough for the cache

#: A formula for many points. It returns the sine amplitudes W as x + iy on the first modes, each
#: point's likely error, and the mask of the points that are out of range. A point that gets NaN is
#: left to ``solve``.
Evaluator = Callable[[Points], tuple[Complexes, Real, Truth]]


class Formula(Solver):
    """A solver whose arithmetic serves one point in ``solve``, and many in ``amplitudes``.

    This class gives ``amplitudes``. A subclass gives ``solve``, and the same formula for arrays in
    ``_evaluator``.
    """

    __slots__ = ()

    @abstractmethod
    def _evaluator(self, bilayer: Bilayer) -> Evaluator:
        """Return the formula for this model, to be called on one block of points after another."""

    def amplitudes(
        self,
        model: RelaxationModel,
        twist_deg: ArrayLike,
        eps1: ArrayLike = 0.0,
        eps2: ArrayLike = 0.0,
        phi_deg: ArrayLike = 0.0,
    ) -> Floats:
        """Return the amplitudes W of ``solve`` for arrays of twists and strains.

        The four arrays broadcast together. All points that are outside the formula's range share
        one AccuracyWarning.

        Args:
            model: The material.
            twist_deg: The twists, in degrees.
            eps1: The first principal strains, as fractions.
            eps2: The second principal strains, as fractions.
            phi_deg: The strain's angles, in degrees, as in ``Heterostrain``.

        Returns:
            W in Å, of shape (..., 9, 2): the modes of a sweep's ``mode``, then x and y.

        Raises:
            MoireError: ``solve`` would refuse a point. The first such point raises its error.
        """
        bilayer = Bilayer.from_model(model)
        points = broadcast(twist_deg, eps1, eps2, phi_deg)
        evaluate = self._evaluator(bilayer)
        size = points.twist_deg.size
        packed = np.zeros((size, len(MODES)), complex)
        warned = np.zeros(size, bool)
        for start in range(0, size, _BLOCK):
            rows = slice(start, start + _BLOCK)
            block = Points(*(values.flat[rows].astype(float) for values in points))
            done = self._fill_block(evaluate, bilayer, block, packed[rows], warned[rows])
            for row in (start + np.flatnonzero(~done)).tolist():
                packed[row], messages = self._solve_point(model, points, row)
                warned[row] = bool(messages)
        if warned.any():
            first = int(warned.argmax())
            _, messages = self._solve_point(model, points, first)
            warn_accuracy(
                f"{warned.sum():,} of the {size:,} points are out of range. The first is "
                f"{_describe_point(points, first)}. {' '.join(messages)}".rstrip()
            )
        packed += 0.0  # no negative zeros
        return packed.view(float).reshape(*points.twist_deg.shape, len(MODES), 2)

    def _fill_block(
        self, evaluate: Evaluator, bilayer: Bilayer, block: Points, packed: Complexes, warned: Truth
    ) -> Truth:
        """Write a block into ``packed`` and ``warned``, and return the mask of settled points."""
        with np.errstate(all="ignore"):
            done = block.ordinary(bilayer.mismatch) & _has_built_in_solve(self)
            if done.any():
                rows = slice(None) if done.all() else np.flatnonzero(done)
                sine, error, doubted = evaluate(Points(*(values[rows] for values in block)))
                packed[rows, : sine.shape[1]] = sine
                warned[rows] = doubted
                done[rows] = np.isfinite(error + sine[:, 0])
        return done

    def _solve_point(
        self, model: RelaxationModel, points: Points, row: int
    ) -> tuple[Complexes, list[str]]:
        """Return one point's W as x + iy from ``solve``, and the texts of its warnings."""
        twist_deg, *strain = (float(values.flat[row]) for values in points)
        try:
            with collecting_warnings() as messages:
                result = self.solve(model, model.geometry(twist_deg, Heterostrain(*strain)))
        except MoireError as error:
            error.args = (f"At {_describe_point(points, row)}: {error}",)
            raise
        sine, _ = result.field.amplitudes(MODES)
        return pack(sine), messages


def _has_built_in_solve(formula: Formula) -> bool:
    """Return whether ``solve`` is the library's. A user's own is called for each point."""
    return type(formula).solve.__module__.startswith(f"{__package__}.")


def _describe_point(points: Points, row: int) -> str:
    """Return a point's index and values in words, for a message."""
    index = [int(i) for i in np.unravel_index(row, points.twist_deg.shape)]
    place = f"index {index}" if index else "the point"
    values = [f"{name} = {array.flat[row]:.10g}" for name, array in points._asdict().items()]
    return f"{place} ({', '.join(values)})"
