"""The paper's main formula: a twist-only solution plus a first-shell correction for strain."""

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


class StrainCorrection(Formula):
    """Adds to ``base``, solved without strain, the δW of (M + T) δW = -u on the first shell.

    A lattice mismatch counts as biaxial strain.
    """

    __slots__ = ()
    base: Solver

    def _approximate(
        self, m: Floats, t: Floats, u: Floats, exact: Floats
    ) -> tuple[Floats, Objection]:
        """The δW to use in place of the 6×6 system's exact solution, and any objection to it.

        ``m`` holds M's three blocks. Each array has a first axis of points, if there are many.
        """
        return exact, ""

    def check(self, model: RelaxationModel, geometry: MoireGeometry) -> None:
        """Refuse zero twist, models outside the paper's family, and what ``base`` refuses."""
        self.base.check(*unstrained(self, bilayer_on(model, geometry), geometry))

    def solve(self, model: RelaxationModel, geometry: MoireGeometry) -> RelaxationResult:
        """Evaluate the formula, with an AccuracyWarning where its error passes about 5 %."""
        bilayer = bilayer_on(model, geometry)
        plain, twisted = unstrained(self, bilayer, geometry)
        coupling, ratios = bilayer.coupling(geometry), ratios_of(bilayer, type(self).__name__)
        if isinstance(self.base, TwistOnlyFormula):
            zeta, error, objection = assess(self.base, coupling, ratios)
            spectrum = shell_spectrum(zeta, bilayer.lattice_constant)
        else:
            start = self.base.solve(plain, twisted)
            zeta, error, objection, spectrum = start.zeta, 0.0, "", start.field.spectrum

        change, own_error, own_objection = self._correction(
            bilayer, ratios, geometry.twist_deg, geometry.strain.matrix, coupling, zeta[0]
        )
        error = hypot(error, own_error)
        accuracy.warn_if_inaccurate(self, geometry, error, own_objection or objection)
        field = PeriodicField(geometry, _corrected(spectrum, change))
        return RelaxationResult(model, geometry, self, bilayer, field)

    def _evaluator(self, bilayer: Bilayer) -> Evaluator:
        ratios, plain = ratios_of(bilayer, type(self).__name__), _without_mismatch(bilayer)
        solved: dict[float, Complexes] = {}

        def evaluate(points: Points) -> tuple[Complexes, Real, Truth]:
            coupling = points.coupling(bilayer)
            if isinstance(self.base, TwistOnlyFormula):
                zeta, error, objection = assess(self.base, coupling, ratios)
                sine, zeta1 = shell_amplitudes(zeta, bilayer.lattice_constant), zeta[0]
            else:
                rows = _solve_each(self.base, plain, points.twist_deg, solved)
                sine, zeta1, objection = rows[:, 2:], rows[:, 0].real, rows[:, 1] != 0
                error = 0 * zeta1
            change, own_error, own_objection = self._correction(
                bilayer, ratios, points.twist_deg, points.strain(), coupling, zeta1
            )
            sine[:, :3] += change
            error = hypot(error, own_error)
            return sine, error, accuracy.out_of_range(error, objection, own_objection)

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
        """δW at G1, G2 and G3 as x + iy, the likely error that it adds, and any objection."""
        vectors = lattice.INNER_SHELLS[0] @ lattice.reciprocal_vectors(bilayer.lattice_constant)
        squared, many = float(vectors[0] @ vectors[0]), strain.shape[:-2]
        strain = strain + bilayer.mismatch * np.eye(2)
        matrix = strain + np.multiply.outer(twist_deg * (math.pi / 180), _QUARTER_TURN)
        g, scale = vectors @ matrix, np.asarray(zeta1 / squared)[..., None]
        m = elastic_matrix(bilayer, g)
        t = t_matrix(ratios, zeta1)
        t *= bilayer.shells[0] * squared
        system = t.copy()
        for a in range(3):
            system[..., a, :, a, :] += m[..., a, :, :]
        force = _strain_force(bilayer, pack(vectors), pack(g), pack(vectors @ strain))
        u = scale * force.view(float)
        exact = -np.linalg.solve(system.reshape(*many, 6, 6), u[..., None])[..., 0]
        change, objection = self._approximate(m, t.reshape(*many, 6, 6), u, exact)

        size = length(scale * vectors.ravel() + exact)
        size = where(size == 0, 1.0, size)
        neglected = accuracy.strain_error(bilayer, matrix, coupling, ratios, length(exact), size)
        return change.view(complex), hypot(neglected, length(change - exact) / size), objection


def unstrained(
    solver: StrainCorrection, bilayer: Bilayer, geometry: MoireGeometry
) -> tuple[Bilayer, MoireGeometry]:
    """The problem that a solver gives to its base."""
    ratios_of(bilayer, name := type(solver).__name__)
    if abs(geometry.twist_deg) < 1e-9:
        raise UnsupportedProblemError(
            f"{name} expands in strain / twist, and twist_deg = {geometry.twist_deg:g}. "
            "Use IterativeFourier."
        )
    plain = _without_mismatch(bilayer)
    return plain, plain.geometry(geometry.twist_deg)


def _without_mismatch(bilayer: Bilayer) -> Bilayer:
    if not bilayer.mismatch:
        return bilayer
    layer = Layer(bilayer.bulk_modulus, bilayer.shear_modulus, bilayer.lattice_constant)
    return Bilayer(layer, layer, bilayer.shells)


def _solve_each(
    base: Solver, plain: Bilayer, twists: Floats, solved: dict[float, Complexes]
) -> Complexes:
    """Rows of ζ1, whether ``base`` warned, and W. It solves only twists that are not in ``solved``.

    The rows are NaN from its first refusal on.
    """
    rows = np.full((len(twists), 2 + len(MODES)), np.nan, complex)
    for row, twist in enumerate(twists.tolist()):
        if twist not in solved:
            try:
                with collecting_warnings() as messages, np.errstate(all="warn", under="ignore"):
                    start = base.solve(plain, plain.geometry(twist))
            except MoireError:
                break
            sine = pack(start.field.amplitudes(MODES)[0])
            solved[twist] = np.array([start.zeta[0], bool(messages), *sine])
        rows[row] = solved[twist]
    return rows


def _strain_force(
    bilayer: Bilayer, vectors: Complexes, g: Complexes, change: Complexes
) -> Complexes:
    """(M(g) - M(g⁰)) G_a, written in δg = S G so that it vanishes exactly with the strain."""
    growth = (change.conj() * (2 * g - change)).real  # |g|² - |g⁰|²
    stretch = (change * vectors.conj()).real
    return bilayer.shear_modulus * growth * vectors + bilayer.bulk_modulus * stretch * g


def _corrected(spectrum: Spectrum, change: Complexes) -> Spectrum:
    """The spectrum with δW added at G1, G2 and G3, whichever of ±G it lists."""
    rows = spectrum.indices[:, None]
    signs = 1.0 * (rows == lattice.INNER_SHELLS[0]).all(2) - (rows == -lattice.INNER_SHELLS[0]).all(
        2
    )
    return spectrum._replace(sine=spectrum.sine + signs @ change)


@attrs.frozen
class StrainLinearized(StrainCorrection):
    """δW = -(M + T)⁻¹ u on the first shell, added to the unstrained solution of ``base``."""

    base: Solver = attrs.field(default=QuadraticClosedForm(), **checked(a_solver))
