"""The charge and the potential that relaxation makes in two polar layers.

The bilayer is a slab |z| < d with the permittivities ε∥ and ε⊥, in a medium. Each layer's
piezoelectric charge lies at z = ±d/2, and the ferroelectric step Δ at z = 0. For a wave of
wave number g, let ε = √(ε∥ ε⊥), x = exp(-g d √(ε∥/ε⊥) / 2) and r = (ε - ε_m) / (ε + ε_m), where
ε_m is the medium's permittivity. With s± = (ρ_top ± ρ_bottom) / (4 ε0 ε g),

    even = s₊ (1 + x²) (1 + r x²) / (1 - r x⁴),
    odd = (Δ x / 2 + s₋ (1 - x²)) (1 + r x²) / (1 + r x⁴).

The top layer's potential is even + odd, and the bottom layer's is even - odd.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from functools import cached_property
from typing import Any, NamedTuple

import attrs
import numpy as np
from numpy.typing import ArrayLike

from .. import checks
from ..checks import checked
from ..errors import InputError, warn_accuracy
from ..functional.grid import Cell, Spectrum, fast_shape
from ..geometry import lattice
from ..models.bilayer import LAYERS
from ..models.layout import Layout
from ..models.plausibility import LENGTH, Usual
from ..models.polar import CONSTANTS, constants_of, polarities
from ..models.records import Record, plain
from ..numerics import fft
from ..numerics.arrays import Complexes, Floats, Integers, pack
from . import observables
from .field import PeriodicField, complex_amplitudes
from .layered import LayeredResult, a_result

_COULOMB = 180.95128  # e/ε0, in V Å
_CHARGES = 6.241509e8  # e/Å in one C/m
#: The grid for Δ grows until its outer harmonics are below this fraction of ``drop``.
_TAIL = 1e-9
#: The outer harmonics have a frequency above this, in cycles per sample. The highest is 0.5.
_OUTER_FREQUENCY = 0.42
#: The grid stops growing at so many samples, which bounds the time and the memory.
_MOST_SAMPLES = 2**23
#: The layers in our table have relative permittivities from 3.8 to 22.
_PERMITTIVITY = Usual(1.0, 100.0, "", "It is relative to that of a vacuum.")


def _within(limit: float, unit: str) -> Any:
    """Return an optional field for a number in this unit, whose size is at most ``limit``."""

    def check(value: Any, name: str) -> float | None:
        if value is None:
            return None
        number = checks.number(value, name)
        if abs(number) > limit:
            raise InputError(
                f"{name} = {number:g} is past the limit of {limit:g}; give it in {unit}."
            )
        return number

    return _optional(check)


def _surroundings(value: Any, name: str) -> float:
    """Return a relative permittivity. It has no upper limit, as a metal's is infinite."""
    permittivity = checks.positive(value, name)
    if permittivity < 1:
        raise InputError(
            f"{name} = {permittivity:g} is below 1, the permittivity of a vacuum. Give it relative "
            "to that, as 5 for hBN, and not in F/m."
        )
    return permittivity


def _permittivity(value: Any, name: str) -> float | None:
    """Return None, or the relative permittivity of the layers themselves."""
    return None if value is None else _PERMITTIVITY.number(_surroundings(value, name), name)


def _optional(check: Callable[[Any, str], float | None]) -> Any:
    """Return a keyword field that passes this check, and is None for the material's own value."""
    return attrs.field(default=None, kw_only=True, **checked(check))


class _Series(NamedTuple):
    """Two scalar fields, stored as the components of one vector field of zero mean."""

    field: PeriodicField
    means: tuple[float, float]

    def of(self, component: int, sigma: float = 0) -> Callable[[ArrayLike], Floats]:
        """Return one of the two fields as a function of points, blurred over sigma Å."""
        field = self.field.smoothed(sigma) if sigma else self.field
        mean = self.means[component]
        return lambda x: (field.evaluate(x, observables.displacement)[..., component] + mean)[()]


@attrs.frozen(eq=False, slots=False)
class Electrostatics:
    """The charges and potentials of two relaxed layers of hBN or of one dichalcogenide.

    The layers may be parallel or antiparallel. There are no free carriers, gates or tip. A constant
    that is left out is the material's. A thickness or a layer's permittivity that no such material
    has gets an ``AccuracyWarning``.

    Args:
        result: The two relaxed layers.
        surroundings: The permittivity above and below, relative to a vacuum's: about 5 for hBN.
        piezo: One layer's piezoelectric coefficient, in C/m.
        drop: The step of the potential across an AB bilayer, in V.
        eps_in: The layers' relative permittivity in the plane.
        eps_out: The layers' relative permittivity out of the plane.
        thickness: One layer's thickness, in Å.

    Raises:
        InputError: A permittivity is below 1, or a constant is past its limit.
    """

    result: LayeredResult = attrs.field(**checked(a_result))
    surroundings: float = attrs.field(default=1.0, kw_only=True, **checked(_surroundings))
    piezo: float = _within(1e-8, "C/m, as 3.6e-10")
    drop: float = _within(1, "V, and not in mV")
    eps_in: float = _optional(_permittivity)
    eps_out: float = _optional(_permittivity)
    thickness: float = _optional(LENGTH.optional_positive)

    def __attrs_post_init__(self) -> None:
        layout = self.result.layout
        polarities(layout)  # This refuses layers that are not polar.
        given = {name: getattr(self, name) for name in CONSTANTS}
        vars(self).update(constants_of(layout.layers[0], given))

    def charge(self, points: ArrayLike, layer: str = "top") -> Floats:
        """Return one layer's piezoelectric charge -∇·P, unscreened.

        Args:
            points: Cartesian positions in Å, of shape (..., 2).
            layer: "top" or "bottom".

        Returns:
            The charge density in e/Å², of shape (...).
        """
        return self._charges.of(_component(layer))(points)

    def potential(self, points: ArrayLike, layer: str = "top") -> Floats:
        """Return the potential in a layer's middle plane, from the charges and the step.

        Args:
            points: Cartesian positions in Å, of shape (..., 2).
            layer: "top" or "bottom".

        Returns:
            The potential in V, of shape (...). An electron's energy in eV is minus this.
        """
        return self._potentials.of(_component(layer))(points)

    def potential_drop(self, points: ArrayLike) -> Floats:
        """Return the potential above a uniform bilayer of the local stacking, minus that below.

        Args:
            points: Cartesian positions in Å, of shape (..., 2).

        Returns:
            The step Δ in V, of shape (...).
        """
        return self._step(self.result.interface(0).stacking(points))

    def record(self) -> Record:
        """Return the constants, and each map at the named stackings, as plain data."""
        record = {key: getattr(self, key) for key in ("surroundings", *CONSTANTS)}
        pair = self.result.interface(0)
        names = list(lattice.STACKINGS) if pair.moire_cells else []
        points = np.reshape([pair.point(name) for name in names], (-1, 2))
        for key, values in self.maps().items():
            record[key] = dict(zip(names, values(points), strict=True))
        return plain(record)

    def maps(self, sigma: float = 0.0) -> dict[str, Callable[[ArrayLike], Floats]]:
        """Return every map as a function of points, for the package's own use.

        Args:
            sigma: The standard deviation in Å of a Gaussian that blurs each map.

        Returns:
            The functions, under their names in ``POLAR_OBSERVABLES``.
        """
        drop: Callable[[ArrayLike], Floats] = self.potential_drop
        if sigma:
            indices, steps, mean = self._steps
            drop = self._series(indices, np.outer(steps, (1, 0)), (mean, 0)).of(0, sigma)
        top = _component("top")
        bottom = _component("bottom")
        return {
            "charge": self._charges.of(top, sigma),
            "potential": self._potentials.of(top, sigma),
            "potential_drop": drop,
            "bottom_charge": self._charges.of(bottom, sigma),
            "bottom_potential": self._potentials.of(bottom, sigma),
        }

    def rigid_potential(self, points: Floats, layer: str) -> Floats:
        """Return a layer's potential without the relaxation, for the package's own use.

        Args:
            points: Cartesian positions in Å, of shape (..., 2).
            layer: "top" or "bottom".

        Returns:
            The potential in V, of shape (...).
        """
        field = self.result.interface(0).field
        no_modes = Spectrum(field.spectrum.indices[:0], np.zeros(0, complex), np.zeros(0, complex))
        indices, steps, mean = self._harmonics(PeriodicField(field.geometry, no_modes, field.shift))
        potentials = self._solved(indices, np.zeros((len(indices), 2), complex), steps, mean)
        return potentials.of(_component(layer))(points)

    def _step(self, stackings: Floats) -> Floats:
        """Return Δ in V at these stackings: the first shell's sines, scaled to ``drop`` at AB."""
        constant = self.result.layout.bilayers[0].lattice_constant
        waves = lattice.INNER_SHELLS[0] @ lattice.reciprocal_vectors(constant)
        scale = sum(polarities(self.result.layout)) * self.drop / math.sqrt(27)
        return scale * np.sin(stackings @ waves.T).sum(axis=-1) + 0.0

    def _series(self, n: Integers, values: Complexes, means: tuple[float, float]) -> _Series:
        """Return two fields from their modes n, their complex amplitudes and their means."""
        spectrum = Spectrum(n, pack(-values.imag), pack(values.real))
        return _Series(PeriodicField(self.result.interface(0).geometry, spectrum), means)

    @cached_property
    def _charges(self) -> _Series:
        """The piezoelectric charges of the top and the bottom layer, in e/Å²."""
        pair = self.result.interface(0)
        field = pair.field
        g = field.g
        columns = []
        for layer, sign in zip(LAYERS, polarities(self.result.layout)[::-1], strict=True):
            shear_first = pair._deviator(layer, g, complex_amplitudes(field.spectrum))[:, ::-1]
            columns.append(-1j * sign * _CHARGES * self.piezo * (g * shear_first).sum(axis=1))
        return self._series(field.spectrum.indices, np.column_stack(columns), (0, 0))

    @cached_property
    def _steps(self) -> tuple[Integers, Complexes, float]:
        """The modes, the complex amplitudes and the mean of Δ in the relaxed bilayer."""
        return self._harmonics(self.result.interface(0).field)

    @cached_property
    def _potentials(self) -> _Series:
        """The potentials of the top and the bottom layer, in V."""
        indices, steps, mean = self._steps
        sine, cosine = self._charges.field.amplitudes(indices)
        return self._solved(indices, cosine - 1j * sine, steps, mean)

    def _harmonics(self, field: PeriodicField) -> tuple[Integers, Complexes, float]:
        """Return Δ's modes, one of each ±g, their amplitudes, and its mean, for this δU.

        The grid grows until the harmonics have died out.
        """
        cell = Cell(field.geometry)
        sides = lattice.dual(cell.vectors)
        half_sides = np.maximum(cell.extent(field.spectrum.indices), 8)
        while True:
            half_sides = 1.3 * half_sides + 2
            shape = fast_shape(half_sides)
            points = np.moveaxis(np.indices(shape), 0, -1) / shape @ sides
            stackings = field.rigid(points) + field.evaluate(points, observables.displacement)
            values = fft.rfft2(self._step(stackings)) / math.prod(shape)
            n1, n2 = np.meshgrid(*map(np.arange, values.shape), indexing="ij")
            n1 = (n1 + shape[0] // 2) % shape[0] - shape[0] // 2
            frequency = np.maximum(abs(n1) / shape[0], n2 / shape[1])
            tail = abs(values[frequency > _OUTER_FREQUENCY]).max()
            if tail <= _TAIL * abs(self.drop) or math.prod(shape) > _MOST_SAMPLES:
                break
        if tail > 1e3 * _TAIL * abs(self.drop):
            warn_accuracy(
                "This field's walls are too thin for the potential, which may ring there."
            )
        kept = (frequency < 0.5) & ((n2 > 0) | (n1 > 0))
        return np.column_stack([n1[kept], n2[kept]]) @ cell.basis, values[kept], values[0, 0].real

    def _solved(self, n: Integers, charges: Complexes, steps: Complexes, mean: float) -> _Series:
        """Return both layers' potentials from the sources' amplitudes, by the module's formula."""
        g = np.hypot(*(n @ self.result.layout.reciprocal_vectors).T)
        bulk = math.sqrt(self.eps_in * self.eps_out)
        # The formula is written in powers of x = exp(-t/2), which cannot overflow. r is the
        # reflection coefficient of the slab's surfaces.
        x = np.exp(-g * self.thickness * math.sqrt(self.eps_in / self.eps_out) / 2)
        r = (bulk - self.surroundings) / (bulk + self.surroundings)
        per_charge = _COULOMB / (4 * bulk * g)
        even_source = per_charge * (charges @ [1, 1])
        odd_source = per_charge * (charges @ [1, -1])
        even = even_source * (1 + x**2) * (1 + r * x**2) / (1 - r * x**4)
        odd = (steps * x / 2 + odd_source * (1 - x**2)) * (1 + r * x**2) / (1 + r * x**4)
        return self._series(n, np.column_stack([even + odd, even - odd]), (mean / 2, -mean / 2))


def check_constants(layout: Layout, given: dict[str, Any]) -> None:
    """Refuse, before the layers are relaxed, the constants that ``Electrostatics`` would refuse."""
    polarities(layout)
    for key in given:
        checks.choice(key, "a constant (--constants)", ("surroundings", *CONSTANTS))
    checks.by_fields(Electrostatics, given)
    constants_of(layout.layers[0], given)


def of_result(value: Any, result: object) -> Electrostatics:
    """Return the argument ``electrostatics``, or raise InputError if it is another result's."""
    fields = checks.instance(value, "electrostatics", Electrostatics, "Electrostatics(result)")
    if fields.result is not result:
        raise InputError("electrostatics is that of another result; make it from this one.")
    return fields


def _component(layer: str) -> int:
    """Return the component of a ``_Series`` that holds the "top" or the "bottom" layer."""
    return LAYERS.index(checks.choice(layer, "layer", LAYERS))
