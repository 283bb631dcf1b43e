"""The base classes of the formulas for a twist alone.

Such a formula gives one number ζ_j for each shell j. These classes turn them into a field with the
sine amplitudes

    W_G = ζ_j G / G1²,    for each reciprocal vector G of shell j.
"""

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
# A diverging series is refused beyond this ζ, so that the field's squares still fit into a float.
_MAX_ZETA = 1e100


def shell_amplitudes(zeta: tuple[Real, ...], lattice_constant: float) -> Complexes:
    """Return W_G = ζ_j G / G1² in Å, as x + iy, on the first ``len(zeta)`` shells."""
    scales = np.array([value * lattice_constant for value in zeta]).T
    return scales.repeat(3, axis=-1) * _UNIT_AMPLITUDES[: 3 * len(zeta)]


def shell_spectrum(zeta: tuple[float, ...], lattice_constant: float) -> Spectrum:
    """Return the spectrum of the field that has one point's ζ."""
    sine = shell_amplitudes(zeta, lattice_constant)
    return Spectrum(MODES[: len(sine)], sine, np.zeros(len(sine), complex))


class TwistOnlyFormula(Formula):
    """A formula for ζ on the first shells, in terms of λ, c2/c1 and c3/c1.

    This class gives ``check``, ``solve`` and ``_evaluator``. A subclass gives ``_zeta``, in the
    arithmetic of ``elementwise.py``, and may give ``_objection``.
    """

    __slots__ = ()

    @abstractmethod
    def _zeta(self, coupling: Real, ratios: Ratios) -> tuple[Real, ...]:
        """Return ζ of each shell that the formula keeps, at one coupling λ or at an array."""

    def _objection(self, coupling: Real, ratios: Ratios) -> Objection:
        """Return any reason to distrust the formula here, apart from the size of its error."""
        return ""

    def check(self, model: RelaxationModel, geometry: MoireGeometry) -> None:
        """Refuse strain, lattice mismatch, and models outside Kang and Vafek's family.

        Args:
            model: The material.
            geometry: The twist and the strain.

        Raises:
            UnsupportedProblemError: The formula cannot treat the problem.
        """
        coupling, ratios = self._coupling_and_ratios(bilayer_on(model, geometry), geometry)
        self._zeta(coupling, ratios)  # refuses a coupling at which the formula has no root

    def solve(self, model: RelaxationModel, geometry: MoireGeometry) -> RelaxationResult:
        """Evaluate the formula, with an AccuracyWarning where its error passes about 5 %.

        Args:
            model: The material.
            geometry: The twist, without strain.

        Returns:
            The relaxed bilayer, whose field has only the formula's shells.

        Raises:
            UnsupportedProblemError: The formula cannot treat the problem.
        """
        bilayer = bilayer_on(model, geometry)
        coupling, ratios = self._coupling_and_ratios(bilayer, geometry)
        zeta, error, objection = assess(self, coupling, ratios)
        accuracy.warn_if_inaccurate(self, geometry, error, objection)
        field = PeriodicField(geometry, shell_spectrum(zeta, bilayer.lattice_constant))
        return RelaxationResult(model, geometry, self, bilayer, field)

    def _evaluator(self, bilayer: Bilayer) -> Evaluator:
        """Return the formula of ``solve`` as a function of many points."""
        ratios = ratios_of(bilayer, type(self).__name__)

        def evaluate(points: Points) -> tuple[Complexes, Real, Truth]:
            zeta, error, objection = assess(self, points.coupling(bilayer), ratios)
            is_strained = (points.eps1 != 0) | (points.eps2 != 0) | bool(bilayer.mismatch)
            error[is_strained] = np.nan  # leaves the point to ``solve``, which refuses it
            sine = shell_amplitudes(zeta, bilayer.lattice_constant)
            return sine, error, accuracy.out_of_range(error, objection)

        return evaluate

    def _coupling_and_ratios(
        self, bilayer: Bilayer, geometry: MoireGeometry
    ) -> tuple[float, Ratios]:
        """Return λ and the model's ratios, or refuse a problem that is no twist alone."""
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
    """Return a formula's ζ, its likely relative error, and any other objection. Do not warn."""
    zeta = formula._zeta(coupling, ratios)
    error = refuse_unless(
        hypot(*zeta) < _MAX_ZETA,
        accuracy.twist_error(coupling, ratios, zeta),
        lambda: UnsupportedProblemError(
            f"{formula!r} overflows at λ = {coupling:.4g}. Use IterativeFourier."
        ),
    )
    return zeta, error, formula._objection(coupling, ratios)


@attrs.frozen
class FirstShellRoot(TwistOnlyFormula):
    """A formula for ζ1, to which the paper's explicit ζ2 and ζ3 are added.

    This class gives ``_zeta``. A subclass gives only ``_zeta1``.

    Args:
        shells: The number of shells that are kept, from 1 to 3.
    """

    shells: int = attrs.field(
        default=3, **checked(lambda value, name: checks.whole(value, name, 1, 3))
    )

    @abstractmethod
    def _zeta1(self, coupling: Real, ratios: Ratios) -> Real:
        """Return the first shell's amplitude ζ1, at one coupling λ or at an array."""

    def _zeta(self, coupling: Real, ratios: Ratios) -> tuple[Real, ...]:
        """Return ζ1 and the explicit ζ2 and ζ3, up to ``shells``."""
        zeta1 = self._zeta1(coupling, ratios)
        return (zeta1, *outer_zeta(coupling, ratios, zeta1))[: self.shells]
