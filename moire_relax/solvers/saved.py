"""The solver of a result that none of ours found."""

from __future__ import annotations

import attrs

from ..errors import UnsupportedProblemError
from ..geometry import MoireGeometry
from ..models.base import RelaxationModel
from ..result.result import RelaxationResult
from .base import Solver


@attrs.frozen
class SavedSolver(Solver):
    """Stands in a loaded result for a solver of the user's own class."""

    description: str

    def check(self, model: RelaxationModel, geometry: MoireGeometry) -> None:
        """Always refuses."""
        raise self._refusal()

    def solve(self, model: RelaxationModel, geometry: MoireGeometry) -> RelaxationResult:
        """Always refuses."""
        raise self._refusal()

    def _refusal(self) -> UnsupportedProblemError:
        return UnsupportedProblemError(
            f"A file keeps only the name of {self.description}. Use its class or IterativeFourier."
        )
