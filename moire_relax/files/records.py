"""Models, geometries and solvers as JSON-ready dictionaries, and back, without running any code."""

from __future__ import annotations

from typing import Any, cast

import attrs

from ..errors import UnsupportedProblemError
from ..geometry import MoireGeometry
from ..heterostrain import Heterostrain
from ..models.base import RelaxationModel
from ..models.bilayer import Bilayer, Layer
from ..models.graphene import GRAPHENE_MODELS
from ..result.result import RelaxationResult
from ..solvers.base import Solver
from ..solvers.registry import SOLVERS

Record = dict[str, Any]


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


def bilayer_record(bilayer: Bilayer) -> Record:
    """A model's numbers and labels. ``height_ba`` is there only if it was given."""
    record = {str(field.alias): getattr(bilayer, field.name) for field in attrs.fields(Bilayer)}
    record |= {"top": attrs.asdict(bilayer.top), "bottom": attrs.asdict(bilayer.bottom)}
    if record["height_ba"] is None:
        del record["height_ba"]
    return record


def format_version(model: Record) -> int:
    """The lowest version of the model and result formats that holds a model's record."""
    return 2 if "height_ba" in model else 1


def model_from(record: Record) -> RelaxationModel:
    """A built-in model if the record has exactly its name and numbers, and otherwise a Bilayer."""
    layers: Record = {side: Layer(**record[side]) for side in ("top", "bottom")}
    bilayer = Bilayer(**record | layers)
    built_in = (kind() for kind in GRAPHENE_MODELS.values())
    return next((model for model in built_in if Bilayer.from_model(model) == bilayer), bilayer)


def geometry_from(record: Record) -> MoireGeometry:
    """The inverse of ``attrs.asdict(geometry)``."""
    strain: Record = {"strain": Heterostrain(**record["strain"])}
    return MoireGeometry(**record | strain)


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
