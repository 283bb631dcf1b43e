"""Whether a longer period than the moiré's would lower the energy."""

from __future__ import annotations

import itertools
import math

import attrs
import numpy as np

from ..errors import UnsupportedProblemError
from ..functional.grid import Shape, fast_shape
from ..geometry import zone
from ..minimise.resolution import StackResolution
from ..models.bilayer import need_energy, potential
from ..models.layout import Layout, Supercell, need_flat
from ..numerics.arrays import Floats, Integers
from ..result.layered import LayeredResult, a_result
from .dynamics import (
    NEARLY_ZERO,
    Bodies,
    negligible,
    soft_modes,
    sound_tensor,
    squared_speeds,
)
from .race import Race
from .spectra import Modes
from .waves import Waves

_SIDE = 6
_QUICK = 25_000  # points times bodies, of a real problem
_MAX_ERROR = 1e-4
_MAX_NUMBERS = 20_000_000  # in a block of vectors; the eigensolver holds about twenty blocks


@attrs.frozen
class Stability:
    """The verdict, and the softest perturbation with a longer period than the result's."""

    #: None where the softest is too near zero to tell.
    stable: bool | None
    #: Its wave vector, in fractions of the vectors reciprocal to the result's own cell.
    q: tuple[float, float]
    #: Its δ²E / ⟨|δU|²⟩ in eV/Å⁴, which is negative if it lowers the energy. For more than two
    #: layers, ⟨|δU|²⟩ is the sum of the layers' own.
    stiffness: float
    #: The smallest cell that holds it. The columns are its sides, in units of L1 and L2, so a
    #: supercell that the result already has is included.
    supercell: Supercell


def a_minimum(result: LayeredResult) -> LayeredResult:
    """The result, unless its field feels a force, about which nothing can oscillate."""
    need_flat(a_result(result).layout, "phonons and stability know only motions in the plane")
    problem = result.approximation
    need_energy(*result.layout.bilayers)
    if not problem and not result.error_estimate <= _MAX_ERROR:
        problem = f"is off by {result.error_estimate:.1g}, more than {_MAX_ERROR:g}"
    if problem:
        again = "relax(result.model, result.geometry)" if result.layout.names else "relax_stack"
        raise UnsupportedProblemError(
            f"This field {problem}, so it is no minimum, and has neither phonons nor a stability. "
            f"Use {again}, or the default --solver and --tolerance."
        )
    return result


def waves_of(result: LayeredResult, shape: Shape, bodies: Bodies, count: int = 3) -> Waves:
    """A minimum on plane waves, unless ``count`` modes would need too much memory there."""
    layout = result.layout
    if (numbers := math.prod(shape) * 2.5 * len(bodies.shear) * count) > _MAX_NUMBERS:
        raise UnsupportedProblemError(
            f"The lowest {count} modes of this moiré need {shape[0]} × {shape[1]} plane waves, and "
            f"about {numbers * 200 / 1e9:.0f} GB, more than the limit of 4. Take a larger "
            f"twist{', or fewer bands' * (count > 8)}."
        )
    fields = [result.layer_field(index).spectrum for index in range(len(layout.sheets))]
    return Waves(layout, fields, result.offsets, StackResolution(layout), shape)


def check_held(waves: Waves, bodies: Bodies) -> None:
    """Refuse offsets that only their being held keeps in place, since every motion frees them."""
    layout = waves.layout
    if not any(layout.held):
        return
    adhesions = map(potential, layout.bilayers)
    largest = max(v.scale * float(np.hypot(*v.reciprocal_vectors[0])) for v in adhesions)
    pulled = abs(np.sign(bodies.coupling).T @ waves.forces).max() > 1e-5 * largest
    if pulled or soft_modes(waves, bodies).values.min(initial=0) < -negligible(waves, bodies):
        held = ", ".join(map(str, np.flatnonzero(layout.held)))
        raise UnsupportedProblemError(
            f"The held offset of interface {held} is no minimum: the layers would slide from it, "
            "so they have neither phonons nor a stability. Leave out held (--held)."
        )


def _unit_bodies(layout: Layout) -> Bodies:
    if layout.rigid == (False, False):
        return Bodies.relative(layout.bilayers[0])
    return Bodies.layers(layout, [1.0] * len(layout.sheets))


def is_quick(result: LayeredResult) -> bool:
    """Whether ``stability`` is likely to take no more than a few seconds."""
    layout = result.layout
    points = math.prod(fast_shape(StackResolution(layout).survey()))
    is_complex = result.offsets.any() or result.interface(0).field.spectrum.cosine.any()
    return points * len(_unit_bodies(layout).shear) * (3 if is_complex else 1) <= _QUICK


def _surveyed(result: LayeredResult) -> tuple[Waves, Bodies]:
    layout = a_minimum(result).layout
    bodies = _unit_bodies(layout)
    waves = waves_of(result, fast_shape(StackResolution(layout).survey()), bodies)
    check_held(waves, bodies)
    return waves, bodies


def stiffnesses(result: LayeredResult, q: Floats, progress: zone.Progress | None = None) -> Floats:
    """The lowest eigenvalue in eV/Å⁴ at fractions q of shape (points, 2), on a first basis."""
    points = zone.shortest_vector(np.asarray(q, float), result.layout.reciprocal_vectors)
    waves, bodies = _surveyed(result)
    return Modes(waves, bodies, 1, 0.3 * negligible(waves, bodies)).values(points, progress)[:, 0]


def _has_imaginary_speed(waves: Waves, bodies: Bodies) -> bool:
    speeds = squared_speeds(sound_tensor(waves, bodies, 1e-8), np.arange(0.0, 180.0))
    shear = waves.layout.bilayers[waves.layout.reference].shear_modulus
    return bool(speeds.min(initial=0) < -1e-4 * shear)


def stability(result: LayeredResult, *, progress: zone.Progress | None = None) -> Stability:
    """Test a minimum against every period of 2, 3 and 6 cells, and against long waves.

    It takes the lowest eigenvalue of the energy's Hessian on a 6 × 6 mesh of the zone, and the
    phasons' speeds in every direction. It needs no masses.

    Args:
        result: A relaxed bilayer, stack or supercell.
        progress: Is called with the wave vectors that are done, and their total.

    Returns:
        The verdict, the softest wave vector, and the smallest supercell that holds it.

    Raises:
        UnsupportedProblemError: The field is no minimum, as a formula's is not, or its layers bend.
    """
    waves, bodies = _surveyed(result)
    layout, resolution, margin = waves.layout, waves.resolution, negligible(waves, bodies)
    near = np.mgrid[-2:3, -2:3].reshape(2, -1).T @ resolution.cell.basis
    race = Race(waves, bodies, np.mgrid[:_SIDE, :_SIDE].reshape(2, -1).T, _SIDE, progress)
    for _ in range(3):  # a larger basis, while its error is what hides the sign
        larger = waves_of(result, resolution.padded(1.15 * np.array(waves.shape) / 2), bodies)
        value, error = race.on(larger)
        is_open = max(value, race.least) + error > -race.rough
        imaginary = is_open and _has_imaginary_speed(waves, bodies)
        if imaginary and race.least >= -margin:
            # Waves that are longer than the mesh's: find one that shows it, to name its supercell.
            for longer in (8, 12, 18, 24, 48):
                if (race := Race(waves, bodies, near, longer, progress)).least < -margin:
                    break
            value = race.on(larger)[0]
        if imaginary or error < max(margin, abs(value)):
            error = 0.0
            break
        race.move_to(waves := larger, error)
    steps, side = race.steps, race.side
    doubt = max(margin, error, result.error_estimate * margin / NEARLY_ZERO)
    stable = False if imaginary or value < -doubt else True if value > doubt else None
    first, second = (steps / side).tolist()
    (a, b), (c, d) = (np.array(layout.supercell) @ _supercell(steps, side)).tolist()
    return Stability(stable, (first, second), value, ((a, b), (c, d)))


def _supercell(steps: Integers, side: int) -> Supercell:
    """The most compact P for which (steps / side) P is whole."""
    cells = side // math.gcd(side, *steps.tolist())
    if not steps.all():
        return (cells if steps[0] else 1, 0), (0, cells if steps[1] else 1)
    span = range(-cells, cells + 1)
    sides = [m for m in itertools.product(span, span) if any(m) and steps @ m % side == 0]
    sides.sort(key=lambda m: (m[0] ** 2 + m[0] * m[1] + m[1] ** 2, -m[0] - m[1], -m[0]))
    a, c = sides[0]
    b, d = next((b, d) for b, d in sides if a * d - b * c == cells)
    return (a, b), (c, d)
