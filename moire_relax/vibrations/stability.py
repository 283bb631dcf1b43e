"""Test whether a longer period than the moiré's would lower the energy.

A minimum on one cell is stable if the lowest eigenvalue of the energy's Hessian D(q) is positive at
every wave vector q ≠ 0. That is tested on a mesh of the zone, and for long waves through the speeds
of sound, whose squares must not be negative. ``dynamics.py`` defines D and its bodies.
"""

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
    SIGN_ACCURACY,
    Bodies,
    negligible,
    soft_modes,
    sound_tensor,
    squared_speeds,
)
from .softest_wave import SoftestWaveSearch
from .spectra import LowestModeSolver
from .waves import RelaxedBasis

# A 6 × 6 mesh of the zone holds every period of 2, 3 and 6 cells.
_SIDE = 6
# The finer meshes on which, near q = 0, an unstable long wave is looked for.
_LONGER_SIDES = (8, 12, 18, 24, 48)
# A problem with real amplitudes and up to this many grid points times bodies takes no more than a
# few seconds.
_MAX_QUICK_POINTS = 25_000
# The largest error estimate of a field that counts as a minimum. A zero mode is off by as much.
_MAX_ERROR = 1e-4
# The most numbers in a block of vectors. The eigensolver holds about twenty blocks, which is 4 GB.
_MAX_NUMBERS = 20_000_000
# Beyond this many modes, asking for fewer is a useful remedy for a lack of memory.
_MANY_BANDS = 8
# A basis grows by this factor along each side, and at most so many times. Both trade time against
# the chance that the verdict stays open.
_BASIS_GROWTH = 1.15
_MAX_ENLARGEMENTS = 3
# A mean force on an offset below this fraction of the adhesion's largest is the solve's own error.
_NEGLIGIBLE_FORCE = 1e-5
# The relative accuracy of the squared speeds, and the fraction of the shear modulus by which one
# must be negative to count. The second leaves room for the error of the basis.
_SPEED_ACCURACY = 1e-8
_NEGLIGIBLE_SQUARED_SPEED = 1e-4


@attrs.frozen
class Stability:
    """The verdict, and the softest perturbation with a longer period than the result's.

    Attributes:
        stable: Whether every such perturbation raises the energy. It is None where the softest is
            too near zero to tell.
        q: The softest wave vector, in fractions of the vectors reciprocal to the result's own cell.
        stiffness: The softest perturbation's δ²E / ⟨δU²⟩ in eV/Å⁴, which is negative if it lowers
            the energy. For more than two layers, ⟨δU²⟩ is the sum of the layers' own.
        supercell: The smallest cell that holds the perturbation. The columns are its sides, in
            units of L1 and L2, so a supercell that the result already has is included.
    """

    stable: bool | None
    q: tuple[float, float]
    stiffness: float
    supercell: Supercell


def a_minimum(result: LayeredResult) -> LayeredResult:
    """Return the result, or refuse one whose field feels a force, and so cannot oscillate."""
    need_flat(a_result(result).layout, "phonons and stability know only motions in the plane")
    problem = result.approximation
    need_energy(*result.layout.bilayers)
    if not problem and not result.error_estimate <= _MAX_ERROR:
        problem = f"is off by {result.error_estimate:.1g}, more than {_MAX_ERROR:g}"
    if problem:
        # Only a bilayer has ``layout.names``.
        again = "relax(result.model, result.geometry)" if result.layout.names else "relax_stack"
        raise UnsupportedProblemError(
            f"This field {problem}, so it is no minimum, and has neither phonons nor a stability. "
            f"Use {again}, or the default --solver and --tolerance."
        )
    return result


def waves_of(result: LayeredResult, shape: Shape, bodies: Bodies, count: int = 3) -> RelaxedBasis:
    """Return a minimum on plane waves, or refuse if ``count`` modes need too much memory."""
    layout = result.layout
    # A block has two components of each body, and a quarter more rows than modes.
    numbers = math.prod(shape) * 2.5 * len(bodies.shear) * count
    if numbers > _MAX_NUMBERS:
        fewer_bands = ", or fewer bands" if count > _MANY_BANDS else ""
        raise UnsupportedProblemError(
            f"The lowest {count} modes of this moiré need {shape[0]} × {shape[1]} plane waves, and "
            f"about {numbers * 200 / 1e9:.0f} GB, more than the limit of 4. Take a larger "
            f"twist{fewer_bands}."
        )
    fields = [result.layer_field(index).spectrum for index in range(len(layout.sheets))]
    return RelaxedBasis(layout, fields, result.offsets, StackResolution(layout), shape)


def check_held(waves: RelaxedBasis, bodies: Bodies) -> None:
    """Refuse held offsets that would slide if released, since a vibration cannot hold them."""
    layout = waves.layout
    if not any(layout.held):
        return
    adhesions = map(potential, layout.bilayers)
    largest_force = max(v.scale * float(np.hypot(*v.reciprocal_vectors[0])) for v in adhesions)
    net_forces = np.sign(bodies.coupling).T @ waves.forces
    is_pulled = abs(net_forces).max() > _NEGLIGIBLE_FORCE * largest_force
    if is_pulled or soft_modes(waves, bodies).values.min(initial=0) < -negligible(waves, bodies):
        held = ", ".join(map(str, np.flatnonzero(layout.held)))
        raise UnsupportedProblemError(
            f"The held offset of interface {held} is no minimum: the layers would slide from it, "
            "so they have neither phonons nor a stability. Leave out held (--held)."
        )


def _unit_bodies(layout: Layout) -> Bodies:
    """Return the bodies with masses of 1, so that the eigenvalues of D are stiffnesses."""
    if layout.rigid == (False, False):
        return Bodies.relative(layout.bilayers[0])
    return Bodies.layers(layout, [1.0] * len(layout.sheets))


def is_quick(result: LayeredResult) -> bool:
    """Return whether ``stability`` is likely to take no more than a few seconds."""
    layout = result.layout
    points = math.prod(fast_shape(StackResolution(layout).survey()))
    is_complex = result.offsets.any() or result.interface(0).field.spectrum.cosine.any()
    cost_per_point = 3 if is_complex else 1
    return points * len(_unit_bodies(layout).shear) * cost_per_point <= _MAX_QUICK_POINTS


def _on_first_basis(result: LayeredResult) -> tuple[RelaxedBasis, Bodies]:
    """Check that a result is a minimum, and return it on a coarse basis, with unit bodies."""
    layout = a_minimum(result).layout
    bodies = _unit_bodies(layout)
    waves = waves_of(result, fast_shape(StackResolution(layout).survey()), bodies)
    check_held(waves, bodies)
    return waves, bodies


def stiffnesses(
    result: LayeredResult, q: Floats, progress: zone.ProgressCallback | None = None
) -> Floats:
    """Return the lowest eigenvalue in eV/Å⁴ at fractions q of shape (points, 2).

    The values are those of the first, coarse basis of ``stability``.
    """
    points = zone.shortest_vector(np.asarray(q, float), result.layout.reciprocal_vectors)
    waves, bodies = _on_first_basis(result)
    solver = LowestModeSolver(waves, bodies, 1, SIGN_ACCURACY * negligible(waves, bodies))
    return solver.values(points, progress)[:, 0]


def _has_imaginary_speed(waves: RelaxedBasis, bodies: Bodies) -> bool:
    """Return whether a long wave lowers the energy in some direction, tried at each degree."""
    speeds = squared_speeds(sound_tensor(waves, bodies, _SPEED_ACCURACY), np.arange(0.0, 180.0))
    shear = waves.layout.bilayers[waves.layout.reference].shear_modulus
    return bool(speeds.min(initial=0) < -_NEGLIGIBLE_SQUARED_SPEED * shear)


def stability(result: LayeredResult, *, progress: zone.ProgressCallback | None = None) -> Stability:
    """Test a minimum against every period of 2, 3 and 6 cells, and against long waves.

    It takes the lowest eigenvalue of the energy's Hessian on a 6 × 6 mesh of the zone, and the
    phasons' speeds in every direction. It needs no masses.

    Args:
        result: A relaxed bilayer, stack or supercell.
        progress: Is called with the wave vectors that are done, and their total.

    Returns:
        The verdict, the softest wave vector, and the smallest supercell that holds it.

    Raises:
        UnsupportedProblemError: The field is not a minimum (for example, it comes from a
            formula), or its layers bend.
    """
    waves, bodies = _on_first_basis(result)
    margin = negligible(waves, bodies)
    mesh = np.mgrid[:_SIDE, :_SIDE].reshape(2, -1).T
    search = SoftestWaveSearch(waves, bodies, mesh, _SIDE, progress)
    for _ in range(_MAX_ENLARGEMENTS):  # a larger basis, while its error is what hides the sign
        larger_shape = waves.resolution.padded(_BASIS_GROWTH * np.array(waves.shape) / 2)
        larger = waves_of(result, larger_shape, bodies)
        stiffness, error = search.value_on(larger)
        may_be_stable = max(stiffness, search.least) + error > -search.screening_error
        long_wave_is_unstable = may_be_stable and _has_imaginary_speed(waves, bodies)
        if long_wave_is_unstable and search.least >= -margin:
            search = _search_long_waves(waves, bodies, margin, progress)
            stiffness, _ = search.value_on(larger)
        if long_wave_is_unstable or error < max(margin, abs(stiffness)):
            error = 0.0  # the basis does not hide the sign
            break
        waves = larger
        search.move_to(waves, error)

    # The field's own relative error shifts an eigenvalue by that much of the adhesion's curvature.
    doubt = max(margin, error, result.error_estimate * margin / NEARLY_ZERO)
    stable: bool | None = None
    if long_wave_is_unstable or stiffness < -doubt:
        stable = False
    elif stiffness > doubt:
        stable = True
    q1, q2 = (search.steps / search.side).tolist()
    supercell = np.array(waves.layout.supercell) @ _smallest_supercell(search.steps, search.side)
    a, b, c, d = supercell.ravel().tolist()
    return Stability(stable, (q1, q2), stiffness, ((a, b), (c, d)))


def _search_long_waves(
    waves: RelaxedBasis, bodies: Bodies, margin: float, progress: zone.ProgressCallback | None
) -> SoftestWaveSearch:
    """Search ever longer waves than the mesh's for an unstable one, so as to name its supercell."""
    near_zero = np.mgrid[-2:3, -2:3].reshape(2, -1).T @ waves.resolution.cell.basis
    for side in _LONGER_SIDES:
        search = SoftestWaveSearch(waves, bodies, near_zero, side, progress)
        if search.least < -margin:
            break
    return search


def _smallest_supercell(steps: Integers, side: int) -> Supercell:
    """Return the most compact supercell P for which (steps / side) P has integer entries."""
    cells = side // math.gcd(side, *steps.tolist())
    if not steps.all():
        along_first = cells if steps[0] else 1
        along_second = cells if steps[1] else 1
        return (along_first, 0), (0, along_second)
    # The lattice vectors m1 L1 + m2 L2 along which the wave repeats, with the shortest first.
    span = range(-cells, cells + 1)
    periods = [m for m in itertools.product(span, span) if any(m) and steps @ m % side == 0]
    periods.sort(key=lambda m: (m[0] ** 2 + m[0] * m[1] + m[1] ** 2, -m[0] - m[1], -m[0]))
    a, c = periods[0]
    b, d = next((b, d) for b, d in periods if a * d - b * c == cells)
    return (a, b), (c, d)
