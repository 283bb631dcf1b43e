"""The built-in solvers, under the names that the command line and saved files use."""

from .analytic.bessel import BesselFirstShell
from .analytic.cubic import CubicClosedForm
from .analytic.neumann import NeumannSeries
from .analytic.quadratic import QuadraticClosedForm
from .analytic.strain_linearized import StrainLinearized
from .analytic.taylor import TaylorSeries
from .analytic.three_shell import ThreeShellClosedForm
from .base import Solver
from .iterative import IterativeFourier

SOLVERS: dict[str, type[Solver]] = {
    "iterative": IterativeFourier,
    "quadratic": QuadraticClosedForm,
    "cubic": CubicClosedForm,
    "bessel": BesselFirstShell,
    "three-shell": ThreeShellClosedForm,
    "taylor": TaylorSeries,
    "strain-linearized": StrainLinearized,
    "neumann": NeumannSeries,
}


def is_built_in(solver: Solver) -> bool:
    """Whether a solver, with any that it builds on, runs none of the user's code."""
    base = getattr(solver, "base", None)
    return type(solver) in SOLVERS.values() and (base is None or is_built_in(base))


def is_formula(solver: Solver) -> bool:
    """Whether a solver is one of our closed forms or series, which give no minimum."""
    return is_built_in(solver) and not isinstance(solver, IterativeFourier)
