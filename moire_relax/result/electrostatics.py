"""The charge and the potential that relaxation makes in two polar layers.

The bilayer is a slab |z| < d with the permittivities ε∥ and ε⊥, in a medium. Each layer's
piezoelectric charge lies at z = ±d/2, and the ferroelectric step Δ at z = 0.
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
_TAIL, _MOST_SAMPLES = 1e-9, 2**23
#: The layers in our table have from 3.8 to 22.
_PERMITTIVITY = Usual(1.0, 100.0, "", "It is relative to that of a vacuum.")
#: Each map's unit. Those without a prefix are the top layer's.
UNITS = {"charge": "e/angstrom^2", "potential": "V", "potential_drop": "V"}
UNITS |= {"bottom_charge": "e/angstrom^2", "bottom_potential": "V"}


def _within(limit: float, unit: str) -> Any:
    def check(value: Any, name: str) -> float | None:
        if value is not None and abs(value := checks.number(value, name)) > limit:
            raise InputError(
                f"{name} = {value:g} is past the limit of {limit:g}; give it in {unit}."
            )
        return value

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
    return attrs.field(default=None, kw_only=True, **checked(check))


class _Series(NamedTuple):
    """Two scalar fields, as the components of one of zero mean."""

    field: PeriodicField
    means: tuple[float, float]

    def of(self, component: int, sigma: float = 0) -> Callable[[ArrayLike], Floats]:
        field, mean = self.field.smoothed(sigma) if sigma else self.field, self.means[component]
        return lambda x: (field.evaluate(x, observables.displacement)[..., component] + mean)[()]


@attrs.frozen(eq=False, slots=False)
class Electrostatics:
    """Of two relaxed layers of hBN or of one dichalcogenide, parallel or antiparallel.

    ``surroundings`` is the permittivity above and below, about 5 for hBN. The other constants
    default to the material's: ``piezo`` in C/m, the step ``drop`` across an AB bilayer in V, the
    permittivities ``eps_in`` and ``eps_out`` in and out of the plane, and one layer's
    ``thickness`` in Å. There are no free carriers, gates or tip. Points are (..., 2), in Å.

    Permittivities are relative to a vacuum's, and one below 1 is refused. A thickness or a layer's
    permittivity that no such material has gets an ``AccuracyWarning``.
    """

    result: LayeredResult = attrs.field(**checked(a_result))
    surroundings: float = attrs.field(default=1.0, kw_only=True, **checked(_surroundings))
    piezo: float = _within(1e-8, "C/m, as 3.6e-10")
    drop: float = _within(1, "V, and not in mV")
    eps_in: float = _optional(_permittivity)
    eps_out: float = _optional(_permittivity)
    thickness: float = _optional(LENGTH.optional_positive)

    def __attrs_post_init__(self) -> None:
        polarities(layout := self.result.layout)
        vars(self).update(constants_of(layout.layers[0], {x: getattr(self, x) for x in CONSTANTS}))

    def charge(self, points: ArrayLike, layer: str = "top") -> Floats:
        """The piezoelectric charge -∇·P of the "top" or "bottom" layer, in e/Å², unscreened."""
        return self._charges.of(_component(layer))(points)

    def potential(self, points: ArrayLike, layer: str = "top") -> Floats:
        """In V, in that layer's middle plane, from both sources. An electron has minus it."""
        return self._potentials.of(_component(layer))(points)

    def potential_drop(self, points: ArrayLike) -> Floats:
        """In V: the potential above a uniform bilayer of the local stacking, minus that below."""
        return self._step(self.result.interface(0).stacking(points))

    def record(self) -> Record:
        """The constants, and each map at the named stackings, as plain data."""
        record = {key: getattr(self, key) for key in ("surroundings", *CONSTANTS)}
        pair = self.result.interface(0)
        names = list(lattice.STACKINGS) if pair.moire_cells else []
        points = np.reshape([pair.point(name) for name in names], (-1, 2))
        for key, values in self.maps().items():
            record[key] = dict(zip(names, values(points), strict=True))
        return plain(record)

    def maps(self, sigma: float = 0.0) -> dict[str, Callable[[ArrayLike], Floats]]:
        """Each of UNITS, blurred over sigma Å, for the package's own use."""
        drop: Callable[[ArrayLike], Floats] = self.potential_drop
        if sigma:
            indices, steps, mean = self._steps
            drop = self._series(indices, np.outer(steps, (1, 0)), (mean, 0)).of(0, sigma)
        fields = self._charges, self._potentials
        tops, bottoms = ([each.of(side, sigma) for each in fields] for side in (0, 1))
        return dict(zip(UNITS, [*tops, drop, *bottoms], strict=True))

    def rigid_potential(self, points: Floats, layer: str) -> Floats:
        """That without the relaxation, for the package's own use."""
        own = self.result.interface(0).field
        none = Spectrum(own.spectrum.indices[:0], np.zeros(0, complex), np.zeros(0, complex))
        indices, steps, mean = self._harmonics(PeriodicField(own.geometry, none, own.shift))
        potentials = self._solved(indices, np.zeros((len(indices), 2), complex), steps, mean)
        return potentials.of(_component(layer))(points)

    def _step(self, stackings: Floats) -> Floats:
        constant = self.result.layout.bilayers[0].lattice_constant
        waves = lattice.INNER_SHELLS[0] @ lattice.reciprocal_vectors(constant)
        scale = sum(polarities(self.result.layout)) * self.drop / math.sqrt(27)
        return scale * np.sin(stackings @ waves.T).sum(axis=-1) + 0.0

    def _series(self, n: Integers, values: Complexes, means: tuple[float, float]) -> _Series:
        spectrum = Spectrum(n, pack(-values.imag), pack(values.real))
        return _Series(PeriodicField(self.result.interface(0).geometry, spectrum), means)

    @cached_property
    def _charges(self) -> _Series:
        pair, columns = self.result.interface(0), []
        own, g = pair.field, pair.field.g
        for layer, sign in zip(LAYERS, polarities(self.result.layout)[::-1], strict=True):
            shear_first = pair._deviator(layer, g, complex_amplitudes(own.spectrum))[:, ::-1]
            columns.append(-1j * sign * _CHARGES * self.piezo * (g * shear_first).sum(axis=1))
        return self._series(own.spectrum.indices, np.column_stack(columns), (0, 0))

    @cached_property
    def _steps(self) -> tuple[Integers, Complexes, float]:
        return self._harmonics(self.result.interface(0).field)

    @cached_property
    def _potentials(self) -> _Series:
        indices, steps, mean = self._steps
        sine, cosine = self._charges.field.amplitudes(indices)
        return self._solved(indices, cosine - 1j * sine, steps, mean)

    def _harmonics(self, field: PeriodicField) -> tuple[Integers, Complexes, float]:
        """Those of Δ, for one of each ±g, and its mean. The grid grows until they have died out."""
        cell = Cell(field.geometry)
        sides, half = lattice.dual(cell.vectors), np.maximum(cell.extent(field.spectrum.indices), 8)
        while True:
            shape = fast_shape(half := 1.3 * half + 2)
            points = np.moveaxis(np.indices(shape), 0, -1) / shape @ sides
            stackings = field.rigid(points) + field.evaluate(points, observables.displacement)
            values = fft.rfft2(self._step(stackings)) / math.prod(shape)
            n1, n2 = np.meshgrid(*map(np.arange, values.shape), indexing="ij")
            n1 = (n1 + shape[0] // 2) % shape[0] - shape[0] // 2
            outer = np.maximum(abs(n1) / shape[0], n2 / shape[1])
            tail = abs(values[outer > 0.42]).max()
            if tail <= _TAIL * abs(self.drop) or math.prod(shape) > _MOST_SAMPLES:
                break
        if tail > 1e3 * _TAIL * abs(self.drop):
            warn_accuracy(
                "This field's walls are too thin for the potential, which may ring there."
            )
        kept = (outer < 0.5) & ((n2 > 0) | (n1 > 0))
        return np.column_stack([n1[kept], n2[kept]]) @ cell.basis, values[kept], values[0, 0].real

    def _solved(self, n: Integers, charges: Complexes, steps: Complexes, mean: float) -> _Series:
        g = np.hypot(*(n @ self.result.layout.reciprocal_vectors).T)
        bulk = math.sqrt(self.eps_in * self.eps_out)
        # In powers of x = exp(-t/2), which cannot overflow. r is the surfaces' reflection.
        x = np.exp(-g * self.thickness * math.sqrt(self.eps_in / self.eps_out) / 2)
        r = (bulk - self.surroundings) / (bulk + self.surroundings)
        even, odd = (_COULOMB / (4 * bulk * g) * (charges @ [1, sign]) for sign in (1, -1))
        even = even * (1 + x**2) * (1 + r * x**2) / (1 - r * x**4)
        odd = (steps * x / 2 + odd * (1 - x**2)) * (1 + r * x**2) / (1 + r * x**4)
        return self._series(n, np.column_stack([even + odd, even - odd]), (mean / 2, -mean / 2))


def check_constants(layout: Layout, given: dict[str, Any]) -> None:
    """Refuse, before the layers are relaxed, what ``Electrostatics`` would refuse of these keys."""
    polarities(layout)
    for key in given:
        checks.choice(key, "a constant (--constants)", ("surroundings", *CONSTANTS))
    checks.by_fields(Electrostatics, given)
    constants_of(layout.layers[0], given)


def of_result(value: Any, result: object) -> Electrostatics:
    """The argument ``electrostatics``, which must be that of this result."""
    fields = checks.instance(value, "electrostatics", Electrostatics, "Electrostatics(result)")
    if fields.result is not result:
        raise InputError("electrostatics is that of another result; make it from this one.")
    return fields


def _component(layer: str) -> int:
    return LAYERS.index(checks.choice(layer, "layer", LAYERS))
