"""The built-in solvers, by the names that files and flags use.

The solvers lie in a layer above the results, so each is imported only when it is asked for.
"""

from __future__ import annotations

import pkgutil
from typing import Any

import attrs

from ..models.records import Record

#: Each solver's class, as ``module:class`` within ``_PACKAGE``.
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
_PACKAGE = "moire_relax.solvers."
#: The stand-in for a solver that a file only describes in words.
_SAVED_SOLVER = "saved:SavedSolver"
_NAME_OF_CLASS = {path: name for name, path in SOLVERS.items()}


def solver_class(name: str) -> Any:
    """Import and return the class of the solver with this name in ``SOLVERS``."""
    return pkgutil.resolve_name(_PACKAGE + SOLVERS[name])


def _class_path(solver: object) -> str:
    """Return a solver's class in the form that ``SOLVERS`` has."""
    kind = type(solver)
    return f"{kind.__module__}:{kind.__name__}".removeprefix(_PACKAGE)


def is_built_in(solver: object) -> bool:
    """Return whether a solver, with any that it builds on, runs none of the user's code."""
    if _class_path(solver) not in _NAME_OF_CLASS:
        return False
    base = _settings(solver).get("base")
    return base is None or is_built_in(base)


def is_formula(solver: object) -> bool:
    """Return whether a solver is a built-in closed form or series, which gives no minimum."""
    return is_built_in(solver) and _NAME_OF_CLASS[_class_path(solver)] != "iterative"


def saved_description(solver: Any) -> str | None:
    """Return the words that a ``SavedSolver`` holds, or None for anything else."""
    if _class_path(solver) != _SAVED_SOLVER:
        return None
    description: str = solver.description
    return description


def _settings(solver: Any) -> Record:
    """Return the fields that tell one built-in solver from another of its class."""
    fields = attrs.fields(type(solver))
    return {field.name: getattr(solver, field.name) for field in fields if field.eq}


def solver_record(solver: Any) -> Record:
    """Return a built-in solver's name and settings, or a description of any other solver."""
    path = _class_path(solver)
    if path == _SAVED_SOLVER:
        return {"description": solver.description}
    if path not in _NAME_OF_CLASS:
        return {"description": repr(solver)}
    settings = _settings(solver)
    if "base" in settings:
        settings["base"] = solver_record(settings["base"])
    return {"name": _NAME_OF_CLASS[path], **settings}


def solver_from(record: Record) -> Any:
    """Return the solver that ``solver_record`` wrote. No code runs but that of ``SOLVERS``."""
    settings = dict(record)
    if "name" not in settings:
        return pkgutil.resolve_name(_PACKAGE + _SAVED_SOLVER)(**settings)
    if "base" in settings:
        settings["base"] = solver_from(settings["base"])
    name = settings.pop("name")
    return solver_class(name)(**settings)
