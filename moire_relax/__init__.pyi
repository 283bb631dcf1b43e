# The public names. Each is kept for good.

from .atoms.build import relaxed_atoms as relaxed_atoms
from .atoms.calculator import model_from_calculator as model_from_calculator
from .atoms.frames import model_from_frames as model_from_frames
from .atoms.lammps import lammps_calculator as lammps_calculator
from .atoms.recovery import result_from_atoms as result_from_atoms
from .atoms.stack import stack_atoms as stack_atoms
from .bands.dirac import DiracHamiltonian as DiracHamiltonian
from .bands.parabolic import ParabolicHamiltonian as ParabolicHamiltonian
from .bands.projected import ProjectedHamiltonian as ProjectedHamiltonian
from .bands.valence import ValenceParameters as ValenceParameters
from .errors import (
    AccuracyWarning as AccuracyWarning,
    ConvergenceError as ConvergenceError,
    InputError as InputError,
    MoireError as MoireError,
    UnsupportedProblemError as UnsupportedProblemError,
)
from .fitting.fit import fit_model as fit_model
from .geometry import Heterostrain as Heterostrain, MoireGeometry as MoireGeometry
from .measuring.displacement import measure_displacement as measure_displacement
from .measuring.image import measure_image as measure_image
from .measuring.sites import measure_sites as measure_sites
from .models.base import RelaxationModel as RelaxationModel
from .models.bending import Bending as Bending
from .models.bilayer import Bilayer as Bilayer, Layer as Layer
from .models.graphene import CarrKaxiras as CarrKaxiras, NamKoshino as NamKoshino
from .models.model_file import load_model as load_model, save_model as save_model
from .phonons.phonons import Phonons as Phonons
from .plots.bands import plot_bands as plot_bands
from .plots.fan import plot_fan as plot_fan
from .plots.fit import plot_fit as plot_fit
from .plots.maps import plot_map as plot_map, plot_result as plot_result, plot_stack as plot_stack
from .plots.measurement import plot_measurement as plot_measurement
from .plots.phonons import plot_phonons as plot_phonons
from .plots.sweep import plot_sweep as plot_sweep
from .plots.transport import plot_transport as plot_transport
from .result.electrostatics import Electrostatics as Electrostatics
from .result.layered import LayeredResult as LayeredResult
from .result.result import RelaxationResult as RelaxationResult
from .samples.flake import flake_atoms as flake_atoms
from .samples.outline import Outline as Outline
from .samples.pins import Pins as Pins
from .samples.relax import relax_sample as relax_sample
from .samples.result import SampleResult as SampleResult
from .samples.sample import Sample as Sample
from .solvers.analytic.bessel import BesselFirstShell as BesselFirstShell
from .solvers.analytic.branch_point import branch_point as branch_point
from .solvers.analytic.cubic import CubicClosedForm as CubicClosedForm
from .solvers.analytic.neumann import NeumannSeries as NeumannSeries
from .solvers.analytic.quadratic import QuadraticClosedForm as QuadraticClosedForm
from .solvers.analytic.strain_linearized import StrainLinearized as StrainLinearized
from .solvers.analytic.taylor import TaylorSeries as TaylorSeries
from .solvers.analytic.three_shell import ThreeShellClosedForm as ThreeShellClosedForm
from .solvers.base import Solver as Solver
from .solvers.compare import compare_solvers as compare_solvers
from .solvers.iterative import IterativeFourier as IterativeFourier, relax as relax
from .stacks.relax import flattening_support as flattening_support, relax_stack as relax_stack
from .stacks.result import StackResult as StackResult
from .stacks.stack import Sheet as Sheet, Stack as Stack
from .sweeps.sweep import sweep as sweep
from .version import __version__ as __version__
from .vibrations.stability import stability as stability
