"""The IterativeFourier that does a solver's long work: the solver itself, or one under its base."""

from __future__ import annotations

from typing import Any

import attrs

from ..geometry import MoireGeometry
from ..models.base import RelaxationModel
from ..models.bilayer import bilayer_on
from .analytic.strain_linearized import StrainCorrection, unstrained
from .base import Solver
from .iterative import IterativeFourier


def iterative_in(solver: Solver) -> IterativeFourier | None:
    """That solver, if there is one."""
    if isinstance(solver, StrainCorrection):
        return iterative_in(solver.base)
    return solver if isinstance(solver, IterativeFourier) else None


def with_settings(solver: Any, **settings: Any) -> Solver:
    """A copy in which that solver has these settings."""
    if isinstance(solver, StrainCorrection):
        settings = {"base": with_settings(solver.base, **settings)}
    elif not isinstance(solver, IterativeFourier):
        return solver
    evolve: Any = attrs.evolve
    return evolve(solver, **settings)


def forecast(solver: Solver, model: RelaxationModel, geometry: MoireGeometry) -> str:
    """Why a solve will be long, or nothing."""
    if isinstance(solver, StrainCorrection):
        return forecast(solver.base, *unstrained(solver, bilayer_on(model, geometry), geometry))
    return solver.forecast(model, geometry) if isinstance(solver, IterativeFourier) else ""
