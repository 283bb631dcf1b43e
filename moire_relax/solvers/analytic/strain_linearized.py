"""The paper's main formula: a twist-only solution plus a first-shell correction for strain."""

from __future__ import annotations

import math

import attrs
import numpy as np

from ... import lattice
from ...checks import checked
from ...errors import UnsupportedProblemError
from ...functional.elasticity import elastic_matrix
from ...functional.grid import Spectrum
from ...geometry import MoireGeometry
from ...models.base import RelaxationModel
from ...models.bilayer import Bilayer, Layer, bilayer_on
from ...numerics.arrays import Floats
from ...result.field import PeriodicField
from ...result.result import RelaxationResult
from ..base import Solver, a_solver
from . import accuracy
from .expansion import t_matrix
from .first_shell import ratios_of
from .quadratic import QuadraticClosedForm
from .twist_only import TwistOnlyFormula, assess, shell_spectrum


class StrainCorrection(Solver):
    """Adds to ``base``, solved without strain, the δW of (M + T) δW = -u on the first shell.

    A lattice mismatch counts as biaxial strain.
    """

    __slots__ = ()
    base: Solver

    def _approximate(self, m: Floats, t: Floats, u: Floats, exact: Floats) -> tuple[Floats, str]:
        """The δW to use in place of the 6×6 system's exact solution, and any objection to it."""
        return exact, ""

    def check(self, model: RelaxationModel, geometry: MoireGeometry) -> None:
        """Refuse zero twist, models outside the paper's family, and what ``base`` refuses."""
        self.base.check(*self._unstrained(bilayer_on(model, geometry), geometry))

    def solve(self, model: RelaxationModel, geometry: MoireGeometry) -> RelaxationResult:
        """Evaluate the formula, with an AccuracyWarning where its error passes about 5 %."""
        bilayer = bilayer_on(model, geometry)
        plain, twisted = self._unstrained(bilayer, geometry)
        coupling, ratios = bilayer.coupling(geometry), ratios_of(bilayer, type(self).__name__)
        if isinstance(self.base, TwistOnlyFormula):
            zeta, error, objection = assess(self.base, coupling, ratios)
            spectrum = shell_spectrum(zeta, bilayer.lattice_constant)
        else:
            start = self.base.solve(plain, twisted)
            zeta, error, objection, spectrum = start.zeta, 0.0, "", start.field.spectrum

        vectors = lattice.INNER_SHELLS[0] @ lattice.reciprocal_vectors(bilayer.lattice_constant)
        squared = float(vectors[0] @ vectors[0])
        w0 = zeta[0] / squared * vectors
        blocks = elastic_matrix(bilayer, vectors @ geometry.matrix)
        m = np.einsum("ab,amn->ambn", np.eye(3), blocks).reshape(6, 6)
        t = bilayer.shells[0] * squared * t_matrix(ratios, zeta[0]).reshape(6, 6)
        u = _strain_force(bilayer, geometry, vectors).ravel() * zeta[0] / squared
        exact = -np.linalg.solve(m + t, u)
        change, own_objection = self._approximate(m, t, u, exact)

        size = math.hypot(*(w0.ravel() + exact)) or 1.0
        neglected = accuracy.strain_error(bilayer, geometry, ratios, math.hypot(*exact), size)
        error = math.hypot(error, neglected, math.hypot(*(change - exact)) / size)
        accuracy.warn_if_inaccurate(self, geometry, error, own_objection or objection)
        field = PeriodicField(geometry, _corrected(spectrum, change.reshape(3, 2)))
        return RelaxationResult(model, geometry, self, bilayer, field)

    def _unstrained(
        self, bilayer: Bilayer, geometry: MoireGeometry
    ) -> tuple[Bilayer, MoireGeometry]:
        name = type(self).__name__
        ratios_of(bilayer, name)
        if abs(geometry.twist_deg) < 1e-9:
            raise UnsupportedProblemError(
                f"{name} expands in strain / twist, and twist_deg = {geometry.twist_deg:g}. "
                "Use IterativeFourier."
            )
        if bilayer.mismatch:
            layer = Layer(bilayer.bulk_modulus, bilayer.shear_modulus, bilayer.lattice_constant)
            bilayer = Bilayer(layer, layer, bilayer.shells)
        return bilayer, bilayer.geometry(geometry.twist_deg)


def _strain_force(bilayer: Bilayer, geometry: MoireGeometry, vectors: Floats) -> Floats:
    """(M(g) - M(g⁰)) G_a, written in δg = S G so that it vanishes exactly with the strain."""
    g = vectors @ geometry.matrix
    change = vectors @ geometry.strain.matrix + geometry.mismatch * vectors
    growth = (change * (2 * g - change)).sum(axis=1, keepdims=True)  # |g|² - |g⁰|²
    stretch = (change * vectors).sum(axis=1, keepdims=True)
    force: Floats = bilayer.shear_modulus * growth * vectors + bilayer.bulk_modulus * stretch * g
    return force


def _corrected(spectrum: Spectrum, change: Floats) -> Spectrum:
    """The spectrum with δW added at G1, G2 and G3, whichever of ±G it lists."""
    rows = spectrum.indices[:, None]
    signs = 1.0 * (rows == lattice.INNER_SHELLS[0]).all(2) - (rows == -lattice.INNER_SHELLS[0]).all(
        2
    )
    return spectrum._replace(sine=spectrum.sine + signs @ (change @ [1, 1j]))


@attrs.frozen
class StrainLinearized(StrainCorrection):
    """δW = -(M + T)⁻¹ u on the first shell, added to the unstrained solution of ``base``."""

    base: Solver = attrs.field(default=QuadraticClosedForm(), **checked(a_solver))
