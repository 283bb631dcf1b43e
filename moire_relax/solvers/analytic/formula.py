"""What all of the paper's formulas share: they also take arrays of twists and strains."""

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

MODES = lattice.INNER_SHELLS.reshape(-1, 2)
_BLOCK = 4096  # points at a time: enough to drown Python's share, and few enough for the cache

#: From points to W as x + iy on the first modes, the likely errors, and which are out of range.
#: A point with NaN is left to ``solve``.
Evaluator = Callable[[Points], tuple[Complexes, Real, Truth]]


class Formula(Solver):
    """A solver whose arithmetic serves one point in ``solve``, and many in ``amplitudes``."""

    __slots__ = ()

    @abstractmethod
    def _evaluator(self, bilayer: Bilayer) -> Evaluator:
        """The formula for this model, to be called on one block of points after another."""

    def amplitudes(
        self,
        model: RelaxationModel,
        twist_deg: ArrayLike,
        eps1: ArrayLike = 0.0,
        eps2: ArrayLike = 0.0,
        phi_deg: ArrayLike = 0.0,
    ) -> Floats:
        """The W of ``solve``, in Å, for arrays of twists and strains that broadcast together.

        The shape is (..., 9, 2): the modes of a sweep's ``mode``, then x and y. All points that are
        outside the formula's range share one AccuracyWarning. The first point that ``solve`` would
        refuse raises its error.
        """
        bilayer, points = Bilayer.from_model(model), broadcast(twist_deg, eps1, eps2, phi_deg)
        evaluate, shape, size = self._evaluator(bilayer), points[0].shape, points[0].size
        packed, warned = np.zeros((size, len(MODES)), complex), np.zeros(size, bool)
        for start in range(0, size, _BLOCK):
            rows = slice(start, start + _BLOCK)
            block = Points(*(values.flat[rows].astype(float) for values in points))
            done = self._fill(evaluate, bilayer, block, packed[rows], warned[rows])
            for row in (start + np.flatnonzero(~done)).tolist():
                packed[row], warned[row] = self._single(model, points, row)[:2]
        if warned.any():
            first = int(warned.argmax())
            warn_accuracy(
                f"{warned.sum():,} of the {size:,} points are out of range. The first is "
                f"{_place(points, first)}. {self._single(model, points, first)[2]}".rstrip()
            )
        packed += 0.0  # no negative zeros
        return packed.view(float).reshape(*shape, len(MODES), 2)

    def _fill(
        self, evaluate: Evaluator, bilayer: Bilayer, block: Points, packed: Complexes, warned: Truth
    ) -> Truth:
        """Write a block's results in place, and say which points that has settled."""
        with np.errstate(all="ignore"):
            done = block.ordinary(bilayer.mismatch) & _is_unchanged(self)
            if done.any():
                rows = slice(None) if done.all() else np.flatnonzero(done)
                sine, error, doubted = evaluate(Points(*(values[rows] for values in block)))
                packed[rows, : sine.shape[1]], warned[rows] = sine, doubted
                done[rows] = np.isfinite(error + sine[:, 0])
        return done

    def _single(
        self, model: RelaxationModel, points: Points, row: int
    ) -> tuple[Complexes, bool, str]:
        """W from ``solve``, whether it warns, and in which words."""
        twist_deg, *strain = (float(values.flat[row]) for values in points)
        try:
            with collecting_warnings() as messages:
                result = self.solve(model, model.geometry(twist_deg, Heterostrain(*strain)))
        except MoireError as error:
            error.args = (f"At {_place(points, row)}: {error}",)
            raise
        return pack(result.field.amplitudes(MODES)[0]), bool(messages), " ".join(messages)


def _is_unchanged(formula: Formula) -> bool:
    """Whether ``solve`` is ours. A subclass that has its own is asked point by point."""
    return type(formula).solve.__module__.startswith(f"{__package__}.")


def _place(points: Points, row: int) -> str:
    index = [int(i) for i in np.unravel_index(row, points[0].shape)]
    values = (f"{k} = {v.flat[row]:.10g}" for k, v in zip(points._fields, points, strict=True))
    return f"{f'index {index}' if index else 'the point'} ({', '.join(values)})"
