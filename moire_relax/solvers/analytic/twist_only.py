"""What the formulas for a pure twist share: they give ζ1, ζ2 and ζ3, and this makes a field."""

from __future__ import annotations

from abc import abstractmethod

import attrs
import numpy as np

from ... import checks
from ...checks import checked
from ...errors import UnsupportedProblemError
from ...functional.grid import Spectrum
from ...geometry import MoireGeometry, lattice
from ...models.base import RelaxationModel
from ...models.bilayer import Bilayer, bilayer_on
from ...numerics.arrays import Complexes
from ...result.field import PeriodicField
from ...result.result import RelaxationResult
from . import accuracy
from .elementwise import Objection, Real, Truth, hypot, refuse_unless
from .expansion import outer_zeta
from .first_shell import Ratios, ratios_of
from .formula import MODES, Evaluator, Formula
from .points import Points

_VECTORS = MODES @ lattice.reciprocal_vectors(1.0) @ [1, 1j]
_UNIT_AMPLITUDES = _VECTORS / abs(_VECTORS[0]) ** 2  # G / G1², in lattice constants


def shell_amplitudes(zeta: tuple[Real, ...], lattice_constant: float) -> Complexes:
    """W_G = ζ_j G / G1² as x + iy, on the first ``len(zeta)`` shells."""
    scales = np.array([value * lattice_constant for value in zeta]).T
    return scales.repeat(3, axis=-1) * _UNIT_AMPLITUDES[: 3 * len(zeta)]


def shell_spectrum(zeta: tuple[float, ...], lattice_constant: float) -> Spectrum:
    """The field of one point's ζ."""
    sine = shell_amplitudes(zeta, lattice_constant)
    return Spectrum(MODES[: len(sine)], sine, np.zeros(len(sine), complex))


class TwistOnlyFormula(Formula):
    """A formula for ζ on the first shells, in terms of λ, c2/c1 and c3/c1."""

    __slots__ = ()

    @abstractmethod
    def _zeta(self, coupling: Real, ratios: Ratios) -> tuple[Real, ...]:
        """ζ of each shell that the formula keeps."""

    def _objection(self, coupling: Real, ratios: Ratios) -> Objection:
        """A reason to distrust the formula here, apart from the size of its error."""
        return ""

    def check(self, model: RelaxationModel, geometry: MoireGeometry) -> None:
        """Refuse strain, mismatch, and models outside the paper's family."""
        self._zeta(*self._problem(bilayer_on(model, geometry), geometry))

    def solve(self, model: RelaxationModel, geometry: MoireGeometry) -> RelaxationResult:
        """Evaluate the formula, with an AccuracyWarning where its error passes about 5 %."""
        bilayer = bilayer_on(model, geometry)
        coupling, ratios = self._problem(bilayer, geometry)
        zeta, error, objection = assess(self, coupling, ratios)
        accuracy.warn_if_inaccurate(self, geometry, error, objection)
        field = PeriodicField(geometry, shell_spectrum(zeta, bilayer.lattice_constant))
        return RelaxationResult(model, geometry, self, bilayer, field)

    def _evaluator(self, bilayer: Bilayer) -> Evaluator:
        ratios = ratios_of(bilayer, type(self).__name__)

        def evaluate(points: Points) -> tuple[Complexes, Real, Truth]:
            zeta, error, objection = assess(self, points.coupling(bilayer), ratios)
            error[(points.eps1 != 0) | (points.eps2 != 0) | bool(bilayer.mismatch)] = np.nan
            sine = shell_amplitudes(zeta, bilayer.lattice_constant)
            return sine, error, accuracy.out_of_range(error, objection)

        return evaluate

    def _problem(self, bilayer: Bilayer, geometry: MoireGeometry) -> tuple[float, Ratios]:
        name = type(self).__name__
        ratios = ratios_of(bilayer, name)
        if geometry.strain.eps1 or geometry.strain.eps2 or geometry.mismatch:
            others = "StrainLinearized or " if geometry.twist_deg else ""
            raise UnsupportedProblemError(
                f"{name} treats a twist alone, and this geometry has strain or lattice mismatch. "
                f"Use {others}IterativeFourier."
            )
        return bilayer.coupling(geometry), ratios


def assess(
    formula: TwistOnlyFormula, coupling: Real, ratios: Ratios
) -> tuple[tuple[Real, ...], Real, Objection]:
    """A formula's ζ, its likely relative error, and any other objection, without warning."""
    zeta = formula._zeta(coupling, ratios)
    error = refuse_unless(
        hypot(*zeta) < 1e100,
        accuracy.twist_error(coupling, ratios, zeta),
        lambda: UnsupportedProblemError(
            f"{formula!r} overflows at λ = {coupling:.4g}. Use IterativeFourier."
        ),
    )
    return zeta, error, formula._objection(coupling, ratios)


@attrs.frozen
class FirstShellRoot(TwistOnlyFormula):
    """A formula for ζ1, with the paper's explicit ζ2 and ζ3 up to ``shells``."""

    shells: int = attrs.field(
        default=3, **checked(lambda value, name: checks.whole(value, name, 1, 3))
    )

    @abstractmethod
    def _zeta1(self, coupling: Real, ratios: Ratios) -> Real:
        """ζ1."""

    def _zeta(self, coupling: Real, ratios: Ratios) -> tuple[Real, ...]:
        zeta1 = self._zeta1(coupling, ratios)
        return (zeta1, *outer_zeta(coupling, ratios, zeta1))[: self.shells]
