"""Lattice relaxation of twisted, heterostrained bilayers. Units are eV and Å; angles in degrees.

After J. Kang and O. Vafek, "Analytical solution for the relaxed atomic configuration of twisted
bilayer graphene including heterostrain".
"""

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
from .solvers.analytic.bessel import BesselFirstShell
from .solvers.analytic.branch_point import branch_point
from .solvers.analytic.cubic import CubicClosedForm
from .solvers.analytic.neumann import NeumannSeries
from .solvers.analytic.quadratic import QuadraticClosedForm
from .solvers.analytic.strain_linearized import StrainLinearized
from .solvers.analytic.taylor import TaylorSeries
from .solvers.analytic.three_shell import ThreeShellClosedForm
from .solvers.base import Solver
from .solvers.compare import compare_solvers
from .solvers.iterative import IterativeFourier, relax
