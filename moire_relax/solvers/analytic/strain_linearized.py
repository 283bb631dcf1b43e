"""Kang and Vafek's main formula: a twist-only solution plus a first-shell strain correction.

Strain moves the moiré's wave vectors from g⁰_a to g_a, for the three first-shell modes a. To first
order, their sine amplitudes W then change by δW, the solution of a 6×6 system:

    (M + T) δW = -u,    u_a = (ζ1 / G1²) (M(g_a) - M(g⁰_a)) G_a.

M(g) = shear modulus × g² + bulk modulus × g gᵀ is the elastic matrix of one mode. T is the Hessian
of the adhesion at the unstrained solution (``expansion.t_matrix``), and u is the elastic force that
the strain puts on that solution. G_a are a layer's shortest reciprocal vectors, of length G1, and
ζ1 is the first shell's amplitude without strain.
"""

from __future__ import annotations

import math

import attrs
import numpy as np

from ...checks import checked
from ...errors import MoireError, UnsupportedProblemError, collecting_warnings
from ...functional.elasticity import elastic_matrix
from ...functional.grid import Spectrum
from ...geometry import MoireGeometry, lattice
from ...models.base import RelaxationModel
from ...models.bilayer import Bilayer, Layer, bilayer_on
from ...numerics.arrays import Complexes, Floats, pack
from ...result.field import PeriodicField
from ...result.result import RelaxationResult
from ..base import Solver, a_solver
from . import accuracy
from .elementwise import Objection, Real, Truth, hypot, length, where
from .expansion import t_matrix
from .first_shell import Ratios, ratios_of
from .formula import MODES, Evaluator, Formula
from .points import Points
from .quadratic import QuadraticClosedForm
from .twist_only import TwistOnlyFormula, assess, shell_amplitudes, shell_spectrum

_QUARTER_TURN = np.array([[0.0, -1.0], [1.0, 0.0]])
# The formula expands in strain / twist, so a twist that is zero up to round-off is refused.
_MIN_TWIST_DEG = 1e-9


class StrainCorrection(Formula):
    """A solver that adds the δW of (M + T) δW = -u to the unstrained solution of ``base``.

    This class gives ``check``, ``solve`` and ``_evaluator``. A subclass gives the field ``base``,
    and may replace ``_approximate``. A lattice mismatch counts as biaxial strain.
    """

    __slots__ = ()
    #: The solver of the problem without strain.
    base: Solver

    def _approximate(
        self, m: Floats, t: Floats, u: Floats, exact: Floats
    ) -> tuple[Floats, Objection]:
        """Return the δW to use in place of the system's exact solution, and any objection to it.

        ``m`` holds M's three blocks. Each array has a first axis of points, if there are many.
        """
        return exact, ""

    def check(self, model: RelaxationModel, geometry: MoireGeometry) -> None:
        """Refuse zero twist, models outside the paper's family, and what ``base`` refuses.

        Args:
            model: The material.
            geometry: The twist and the strain.

        Raises:
            UnsupportedProblemError: The formula cannot treat the problem.
        """
        self.base.check(*unstrained(self, bilayer_on(model, geometry), geometry))

    def solve(self, model: RelaxationModel, geometry: MoireGeometry) -> RelaxationResult:
        """Evaluate the formula, with an AccuracyWarning where its error passes about 5 %.

        Args:
            model: The material.
            geometry: The twist and the strain.

        Returns:
            The field of ``base``, with δW added on the first shell.

        Raises:
            UnsupportedProblemError: The formula cannot treat the problem.
        """
        bilayer = bilayer_on(model, geometry)
        matched, twist_alone = unstrained(self, bilayer, geometry)
        coupling = bilayer.coupling(geometry)
        ratios = ratios_of(bilayer, type(self).__name__)
        if isinstance(self.base, TwistOnlyFormula):
            zeta, base_error, base_objection = assess(self.base, coupling, ratios)
            spectrum = shell_spectrum(zeta, bilayer.lattice_constant)
        else:
            start = self.base.solve(matched, twist_alone)
            zeta = start.zeta
            spectrum = start.field.spectrum
            # Any other solver gives its own warnings.
            base_error = 0.0
            base_objection = ""

        change, added_error, objection = self._correction(
            bilayer, ratios, geometry.twist_deg, geometry.strain.matrix, coupling, zeta[0]
        )
        error = hypot(base_error, added_error)
        accuracy.warn_if_inaccurate(self, geometry, error, objection or base_objection)
        field = PeriodicField(geometry, _corrected(spectrum, change))
        return RelaxationResult(model, geometry, self, bilayer, field)

    def _evaluator(self, bilayer: Bilayer) -> Evaluator:
        """Return the formula of ``solve`` as a function of many points."""
        ratios = ratios_of(bilayer, type(self).__name__)
        matched = _without_mismatch(bilayer)
        solved: dict[float, Complexes] = {}

        def evaluate(points: Points) -> tuple[Complexes, Real, Truth]:
            coupling = points.coupling(bilayer)
            if isinstance(self.base, TwistOnlyFormula):
                zeta, base_error, base_objection = assess(self.base, coupling, ratios)
                sine = shell_amplitudes(zeta, bilayer.lattice_constant)
                zeta1 = zeta[0]
            else:
                zeta1, base_objection, sine = _solve_each(
                    self.base, matched, points.twist_deg, solved
                )
                base_error = 0 * zeta1  # NaN where the base has refused
            change, added_error, objection = self._correction(
                bilayer, ratios, points.twist_deg, points.strain(), coupling, zeta1
            )
            sine[:, :3] += change
            error = hypot(base_error, added_error)
            return sine, error, accuracy.out_of_range(error, base_objection, objection)

        return evaluate

    def _correction(
        self,
        bilayer: Bilayer,
        ratios: Ratios,
        twist_deg: Real,
        strain: Floats,
        coupling: Real,
        zeta1: Real,
    ) -> tuple[Complexes, Real, Objection]:
        """Return δW at G1, G2 and G3 as x + iy, the error that it adds, and any objection."""
        points_shape = strain.shape[:-2]  # empty for one point
        vectors = lattice.INNER_SHELLS[0] @ lattice.reciprocal_vectors(bilayer.lattice_constant)
        g1_squared = float(vectors[0] @ vectors[0])
        strain = strain + bilayer.mismatch * np.eye(2)
        matrix = strain + np.multiply.outer(twist_deg * (math.pi / 180), _QUARTER_TURN)
        g = vectors @ matrix

        # The system M + T, in which M has only the blocks on the diagonal.
        m = elastic_matrix(bilayer, g)
        t = t_matrix(ratios, zeta1)
        t *= bilayer.shells[0] * g1_squared
        system = t.copy()
        for a in range(3):
            system[..., a, :, a, :] += m[..., a, :, :]

        # The force u on the unstrained amplitudes W_a = scale × G_a, and the response δW.
        scale = np.asarray(zeta1 / g1_squared)[..., None]
        force = _strain_force(bilayer, pack(vectors), pack(g), pack(vectors @ strain))
        u = scale * force.view(float)
        exact = -np.linalg.solve(system.reshape(*points_shape, 6, 6), u[..., None])[..., 0]
        change, objection = self._approximate(m, t.reshape(*points_shape, 6, 6), u, exact)

        # The errors, relative to the corrected first shell.
        size = length(scale * vectors.ravel() + exact)
        size = where(size == 0, 1.0, size)
        neglected = accuracy.strain_error(bilayer, matrix, coupling, ratios, length(exact), size)
        truncated = length(change - exact) / size
        return change.view(complex), hypot(neglected, truncated), objection


def unstrained(
    solver: StrainCorrection, bilayer: Bilayer, geometry: MoireGeometry
) -> tuple[Bilayer, MoireGeometry]:
    """Return the problem that a solver gives to its base: no strain, and no lattice mismatch."""
    name = type(solver).__name__
    ratios_of(bilayer, name)  # refuses a model outside the paper's family
    if abs(geometry.twist_deg) < _MIN_TWIST_DEG:
        raise UnsupportedProblemError(
            f"{name} expands in strain / twist, and twist_deg = {geometry.twist_deg:g}. "
            "Use IterativeFourier."
        )
    matched = _without_mismatch(bilayer)
    return matched, matched.geometry(geometry.twist_deg)


def _without_mismatch(bilayer: Bilayer) -> Bilayer:
    """Return a bilayer of two equal layers, with this one's moduli and adhesion."""
    if not bilayer.mismatch:
        return bilayer
    layer = Layer(bilayer.bulk_modulus, bilayer.shear_modulus, bilayer.lattice_constant)
    return Bilayer(layer, layer, bilayer.shells)


def _solve_each(
    base: Solver, matched: Bilayer, twists: Floats, solved: dict[float, Complexes]
) -> tuple[Floats, Truth, Complexes]:
    """Return ζ1, whether ``base`` warned, and W as x + iy, at each twist.

    ``solved`` keeps a row of these three for each twist, so that none is solved twice. The numbers
    are NaN from the first refusal on.
    """
    rows = np.full((len(twists), 2 + len(MODES)), np.nan, complex)
    for row, twist in enumerate(twists.tolist()):
        if twist not in solved:
            try:
                with collecting_warnings() as messages, np.errstate(all="warn", under="ignore"):
                    start = base.solve(matched, matched.geometry(twist))
            except MoireError:
                break
            sine = pack(start.field.amplitudes(MODES)[0])
            solved[twist] = np.array([start.zeta[0], bool(messages), *sine])
        rows[row] = solved[twist]
    zeta1 = rows[:, 0].real
    warned = rows[:, 1] != 0
    return zeta1, warned, rows[:, 2:]


def _strain_force(
    bilayer: Bilayer, vectors: Complexes, g: Complexes, change: Complexes
) -> Complexes:
    """Return (M(g) - M(g⁰)) G_a, for the ``vectors`` G_a. All vectors are packed as x + iy.

    It is written in ``change``, which is δg = S G, so that it vanishes exactly with the strain.
    """
    growth = (change.conj() * (2 * g - change)).real  # |g|² - |g⁰|²
    stretch = (change * vectors.conj()).real
    return bilayer.shear_modulus * growth * vectors + bilayer.bulk_modulus * stretch * g


def _corrected(spectrum: Spectrum, change: Complexes) -> Spectrum:
    """Return the spectrum with δW added at G1, G2 and G3, whichever of ±G it lists."""
    indices = spectrum.indices[:, None]
    is_plus = (indices == lattice.INNER_SHELLS[0]).all(axis=2)
    is_minus = (indices == -lattice.INNER_SHELLS[0]).all(axis=2)
    signs = is_plus.astype(float) - is_minus.astype(float)  # W is odd in G
    return spectrum._replace(sine=spectrum.sine + signs @ change)


@attrs.frozen
class StrainLinearized(StrainCorrection):
    """The paper's main formula: δW = -(M + T)⁻¹ u, added to the first shell of ``base``.

    Args:
        base: The solver of the problem without strain.
    """

    base: Solver = attrs.field(default=QuadraticClosedForm(), **checked(a_solver))
