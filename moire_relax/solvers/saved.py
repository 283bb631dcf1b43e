"""The stand-in for the solver of a result that no built-in solver found."""

from __future__ import annotations

import attrs

from ..errors import UnsupportedProblemError
from ..geometry import MoireGeometry
from ..models.base import RelaxationModel
from ..result.result import RelaxationResult
from .base import Solver


@attrs.frozen
class SavedSolver(Solver):
    """A stand-in, in a loaded result, for a solver of the user's own class.

    Args:
        description: The text that the file keeps of the solver.
    """

    description: str

    def check(self, model: RelaxationModel, geometry: MoireGeometry) -> None:
        """Refuse every problem, since a file keeps no code.

        Args:
            model: The material.
            geometry: The twist and the strain.

        Raises:
            UnsupportedProblemError: Always.
        """
        raise self._refusal()

    def solve(self, model: RelaxationModel, geometry: MoireGeometry) -> RelaxationResult:
        """Refuse to solve, since a file keeps no code.

        Args:
            model: The material.
            geometry: The twist and the strain.

        Returns:
            Nothing, since it always raises.

        Raises:
            UnsupportedProblemError: Always.
        """
        raise self._refusal()

    def _refusal(self) -> UnsupportedProblemError:
        """Return the error which says that only the solver's name is known."""
        return UnsupportedProblemError(
            f"A file keeps only the name of {self.description}. Use its class or IterativeFourier."
        )
