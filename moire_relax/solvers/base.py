"""The interface that every solver shares."""

from __future__ import annotations

from abc import ABC, abstractmethod
from typing import Any

from .. import checks
from ..errors import UnsupportedProblemError
from ..geometry import MoireGeometry
from ..models.base import RelaxationModel
from ..models.bilayer import bilayer_on
from ..result.result import RelaxationResult


class Solver(ABC):
    """A strategy for finding δU: a frozen value, with no memory of earlier calls.

    A subclass writes ``solve``, and also ``check`` if there are problems that it cannot treat.
    """

    __slots__ = ()

    @abstractmethod
    def solve(self, model: RelaxationModel, geometry: MoireGeometry) -> RelaxationResult:
        """Relax the bilayer, or raise an error. No term of the model is ever dropped silently.

        Args:
            model: The material.
            geometry: The twist and the strain.

        Returns:
            The relaxed bilayer, with its relative displacement δU in Å.

        Raises:
            UnsupportedProblemError: This solver cannot treat the problem.
        """

    def check(self, model: RelaxationModel, geometry: MoireGeometry) -> None:
        """Raise an error, naming a solver that can treat the problem, if this one cannot.

        Args:
            model: The material.
            geometry: The twist and the strain.

        Raises:
            UnsupportedProblemError: This solver cannot treat the problem.
        """
        bilayer_on(model, geometry)

    def supports(self, model: RelaxationModel, geometry: MoireGeometry) -> bool:
        """Return whether this solver can treat a problem, however accurately.

        Args:
            model: The material.
            geometry: The twist and the strain.

        Returns:
            False if ``check`` refuses the problem, and True otherwise.
        """
        try:
            self.check(model, geometry)
        except UnsupportedProblemError:
            return False
        return True

    def __repr__(self) -> str:
        settings = getattr(self, "__dict__", {})
        arguments = ", ".join(f"{name}={value!r}" for name, value in settings.items())
        return f"{type(self).__name__}({arguments})"


def a_solver(value: Any, name: str) -> Solver:
    """Return the value, or raise InputError for the argument ``name`` if it is no Solver."""
    example = "one such as IterativeFourier(), with its brackets"
    return checks.instance(value, name, Solver, example)
