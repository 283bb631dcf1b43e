"""Solvers as JSON-ready dictionaries, and back, without running any code."""

from __future__ import annotations

from typing import cast

import attrs

from ..errors import UnsupportedProblemError
from ..geometry import MoireGeometry
from ..models.base import RelaxationModel
from ..models.records import Record
from ..result.result import RelaxationResult
from .base import Solver
from .registry import SOLVERS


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


def solver_record(solver: Solver) -> Record:
    """A built-in solver's name and settings, or any other solver's repr."""
    if isinstance(solver, SavedSolver):
        return {"description": solver.description}
    name = next((name for name, kind in SOLVERS.items() if type(solver) is kind), None)
    if name is None:
        return {"description": repr(solver)}
    fields = attrs.fields(cast(type[attrs.AttrsInstance], type(solver)))
    settings = {field.name: getattr(solver, field.name) for field in fields if field.eq}
    if "base" in settings:
        settings["base"] = solver_record(settings["base"])
    return {"name": name, **settings}


def solver_from(record: Record) -> Solver:
    """The inverse of ``solver_record``."""
    settings = dict(record)
    if "name" not in settings:
        return SavedSolver(**settings)
    if "base" in settings:
        settings["base"] = solver_from(settings["base"])
    return SOLVERS[settings.pop("name")](**settings)
