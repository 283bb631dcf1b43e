"""Lattice relaxation of twisted, heterostrained bilayers. Units are eV and Å; angles in degrees.

After J. Kang and O. Vafek, "Analytical solution for the relaxed atomic configuration of twisted
bilayer graphene including heterostrain".
"""

from importlib import import_module
from typing import TYPE_CHECKING

from .errors import (
    AccuracyWarning,
    ConvergenceError,
    InputError,
    MoireError,
    UnsupportedProblemError,
)
from .geometry import MoireGeometry
from .heterostrain import Heterostrain
from .models.base import RelaxationModel
from .models.bilayer import Bilayer, Layer
from .models.graphene import CarrKaxiras, NamKoshino
from .result.result import RelaxationResult
from .solvers.base import Solver
from .solvers.iterative import IterativeFourier, relax
from .version import __version__

# These load on first use, to keep the import cheap for a script that only relaxes.
_ON_USE = {
    "BesselFirstShell": "solvers.analytic.bessel",
    "CubicClosedForm": "solvers.analytic.cubic",
    "NeumannSeries": "solvers.analytic.neumann",
    "QuadraticClosedForm": "solvers.analytic.quadratic",
    "StrainLinearized": "solvers.analytic.strain_linearized",
    "TaylorSeries": "solvers.analytic.taylor",
    "ThreeShellClosedForm": "solvers.analytic.three_shell",
    "branch_point": "solvers.analytic.branch_point",
    "compare_solvers": "solvers.compare",
    "fit_model": "fitting.fit",
    "load_model": "files.model_file",
    "plot_fit": "plots.fit",
    "plot_map": "plots.maps",
    "plot_result": "plots.maps",
    "plot_sweep": "plots.sweep",
    "relaxed_atoms": "atoms.build",
    "save_model": "files.model_file",
    "sweep": "sweeps.sweep",
}

if TYPE_CHECKING:
    from .atoms.build import relaxed_atoms
    from .files.model_file import load_model, save_model
    from .fitting.fit import fit_model
    from .plots.fit import plot_fit
    from .plots.maps import plot_map, plot_result
    from .plots.sweep import plot_sweep
    from .solvers.analytic.bessel import BesselFirstShell
    from .solvers.analytic.branch_point import branch_point
    from .solvers.analytic.cubic import CubicClosedForm
    from .solvers.analytic.neumann import NeumannSeries
    from .solvers.analytic.quadratic import QuadraticClosedForm
    from .solvers.analytic.strain_linearized import StrainLinearized
    from .solvers.analytic.taylor import TaylorSeries
    from .solvers.analytic.three_shell import ThreeShellClosedForm
    from .solvers.compare import compare_solvers
    from .sweeps.sweep import sweep
else:

    def __getattr__(name: str) -> object:
        if name not in _ON_USE:
            raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
        globals()[name] = getattr(import_module(f"{__name__}.{_ON_USE[name]}"), name)
        return globals()[name]

    def __dir__() -> list[str]:
        return __all__


__all__ = [
    "AccuracyWarning",
    "BesselFirstShell",
    "Bilayer",
    "CarrKaxiras",
    "ConvergenceError",
    "CubicClosedForm",
    "Heterostrain",
    "InputError",
    "IterativeFourier",
    "Layer",
    "MoireError",
    "MoireGeometry",
    "NamKoshino",
    "NeumannSeries",
    "QuadraticClosedForm",
    "RelaxationModel",
    "RelaxationResult",
    "Solver",
    "StrainLinearized",
    "TaylorSeries",
    "ThreeShellClosedForm",
    "UnsupportedProblemError",
    "__version__",
    "branch_point",
    "compare_solvers",
    "fit_model",
    "load_model",
    "plot_fit",
    "plot_map",
    "plot_result",
    "plot_sweep",
    "relax",
    "relaxed_atoms",
    "save_model",
    "sweep",
]
