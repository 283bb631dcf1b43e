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
        """Relax the bilayer, or raise. No term is ever dropped silently."""

    def check(self, model: RelaxationModel, geometry: MoireGeometry) -> None:
        """Raise UnsupportedProblemError, naming a solver that can, if this one cannot treat it."""
        bilayer_on(model, geometry)

    def supports(self, model: RelaxationModel, geometry: MoireGeometry) -> bool:
        """Whether this solver can treat the problem. It says nothing of how accurately."""
        try:
            self.check(model, geometry)
        except UnsupportedProblemError:
            return False
        return True

    def __repr__(self) -> str:
        settings = getattr(self, "__dict__", {})
        return f"{type(self).__name__}({', '.join(f'{k}={v!r}' for k, v in settings.items())})"


def a_solver(value: Any, name: str) -> Solver:
    """A Solver instance."""
    example = "one such as IterativeFourier(), with its brackets"
    return checks.instance(value, name, Solver, example)  # type: ignore[type-abstract]
