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
    """Return the IterativeFourier that is this solver or lies under its ``base``, if any."""
    if isinstance(solver, StrainCorrection):
        return iterative_in(solver.base)
    return solver if isinstance(solver, IterativeFourier) else None


def with_settings(solver: Any, **settings: Any) -> Solver:
    """Return a copy of the solver whose IterativeFourier, if it has one, has these settings."""
    if isinstance(solver, StrainCorrection):
        settings = {"base": with_settings(solver.base, **settings)}
    elif not isinstance(solver, IterativeFourier):
        return solver
    evolve: Any = attrs.evolve
    return evolve(solver, **settings)


def forecast(solver: Solver, model: RelaxationModel, geometry: MoireGeometry) -> str:
    """Return a sentence on why a solve will be long, or "" if it will not be."""
    if isinstance(solver, StrainCorrection):
        bilayer, twist_alone = unstrained(solver, bilayer_on(model, geometry), geometry)
        return forecast(solver.base, bilayer, twist_alone)
    if isinstance(solver, IterativeFourier):
        return solver.forecast(model, geometry)
    return ""
