"""What the formulas for a pure twist share: they give ζ1, ζ2 and ζ3, and this makes a field."""

from __future__ import annotations

import math
from abc import abstractmethod

import attrs
import numpy as np

from ... import checks, lattice
from ...checks import checked
from ...errors import UnsupportedProblemError
from ...functional.grid import Spectrum
from ...geometry import MoireGeometry
from ...models.base import RelaxationModel
from ...models.bilayer import Bilayer, bilayer_on
from ...result.field import PeriodicField
from ...result.result import RelaxationResult
from ..base import Solver
from . import accuracy
from .expansion import outer_zeta
from .first_shell import Ratios, ratios_of

_INDICES = lattice.INNER_SHELLS.reshape(-1, 2)
_VECTORS = lattice.INNER_SHELLS @ lattice.reciprocal_vectors(1.0) @ [1, 1j]
_UNIT_AMPLITUDES = _VECTORS / abs(_VECTORS[0, 0]) ** 2  # G / G1², in lattice constants


def shell_spectrum(zeta: tuple[float, ...], lattice_constant: float) -> Spectrum:
    """W_G = ζ_j G / G1² on the first ``len(zeta)`` shells."""
    scales = np.array([[value * lattice_constant] for value in zeta])
    sine = (scales * _UNIT_AMPLITUDES[: len(zeta)]).ravel()
    return Spectrum(_INDICES[: len(sine)], sine, np.zeros(len(sine), complex))


class TwistOnlyFormula(Solver):
    """A formula for ζ on the first shells, in terms of λ, c2/c1 and c3/c1."""

    __slots__ = ()

    @abstractmethod
    def _zeta(self, coupling: float, ratios: Ratios) -> tuple[float, ...]:
        """ζ of each shell that the formula keeps."""

    def _objection(self, coupling: float, ratios: Ratios) -> str:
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
    formula: TwistOnlyFormula, coupling: float, ratios: Ratios
) -> tuple[tuple[float, ...], float, str]:
    """A formula's ζ, its likely relative error, and any other objection, without warning."""
    zeta = formula._zeta(coupling, ratios)
    if not math.hypot(*zeta) < 1e100:
        raise UnsupportedProblemError(
            f"{formula!r} overflows at λ = {coupling:.4g}. Use IterativeFourier."
        )
    return zeta, accuracy.twist_error(coupling, ratios, zeta), formula._objection(coupling, ratios)


@attrs.frozen
class FirstShellRoot(TwistOnlyFormula):
    """A formula for ζ1, with the paper's explicit ζ2 and ζ3 up to ``shells``."""

    shells: int = attrs.field(
        default=3, **checked(lambda value, name: checks.whole(value, name, 1, 3))
    )

    @abstractmethod
    def _zeta1(self, coupling: float, ratios: Ratios) -> float:
        """ζ1."""

    def _zeta(self, coupling: float, ratios: Ratios) -> tuple[float, ...]:
        zeta1 = self._zeta1(coupling, ratios)
        return (zeta1, *outer_zeta(coupling, ratios, zeta1))[: self.shells]
