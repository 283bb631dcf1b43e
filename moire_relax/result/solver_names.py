"""The built-in solvers by the names that files and flags use. Each loads when it is asked for."""

from __future__ import annotations

import pkgutil
from typing import Any

import attrs

from ..models.records import Record

SOLVERS = {
    "iterative": "iterative:IterativeFourier",
    "quadratic": "analytic.quadratic:QuadraticClosedForm",
    "cubic": "analytic.cubic:CubicClosedForm",
    "bessel": "analytic.bessel:BesselFirstShell",
    "three-shell": "analytic.three_shell:ThreeShellClosedForm",
    "taylor": "analytic.taylor:TaylorSeries",
    "strain-linearized": "analytic.strain_linearized:StrainLinearized",
    "neumann": "analytic.neumann:NeumannSeries",
}
_SAVED = "saved:SavedSolver"
_NAMES = {path: name for name, path in SOLVERS.items()}
_FOLDER = "moire_relax.solvers."


def solver_class(name: str) -> Any:
    """The class of one of SOLVERS."""
    return pkgutil.resolve_name(_FOLDER + SOLVERS[name])


def _path(solver: object) -> str:
    return f"{type(solver).__module__}:{type(solver).__name__}".removeprefix(_FOLDER)


def is_built_in(solver: object) -> bool:
    """Whether a solver, with any that it builds on, runs none of the user's code."""
    base = getattr(solver, "base", None)
    return _path(solver) in _NAMES and (base is None or is_built_in(base))


def is_formula(solver: object) -> bool:
    """Whether a solver is one of our closed forms or series, which give no minimum."""
    return is_built_in(solver) and _NAMES[_path(solver)] != "iterative"


def solver_record(solver: Any) -> Record:
    """A built-in solver's name and settings, or any other solver's repr."""
    if (path := _path(solver)) not in _NAMES:
        return {"description": solver.description if path == _SAVED else repr(solver)}
    settings = {x.name: getattr(solver, x.name) for x in attrs.fields(type(solver)) if x.eq}
    if "base" in settings:
        settings["base"] = solver_record(settings["base"])
    return {"name": _NAMES[path], **settings}


def solver_from(record: Record) -> Any:
    """The inverse of ``solver_record``. It runs no code but that of the table above."""
    settings = dict(record)
    if "name" not in settings:
        return pkgutil.resolve_name(_FOLDER + _SAVED)(**settings)
    if "base" in settings:
        settings["base"] = solver_from(settings["base"])
    return solver_class(settings.pop("name"))(**settings)
