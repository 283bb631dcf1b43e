"""Whether a longer period than the moiré's would lower the energy."""

from __future__ import annotations

import itertools
import math

import attrs
import numpy as np

from ..functional.grid import fast_shape
from ..functional.resolution import Resolution
from ..geometry import zone
from ..models.layout import Supercell
from ..numerics.arrays import Floats, Integers
from ..result.result import RelaxationResult
from .dynamics import Bodies, lowest_modes, sound_tensor, squared_speeds
from .waves import Waves, a_minimum

_SIDE = 6
_UNDECIDED = 1e-6  # of the adhesion's curvature
_QUICK = 25_000  # points, of a real problem


@attrs.frozen
class Stability:
    """The verdict, and the softest perturbation with a longer period than the moiré's."""

    #: None where the softest is too near zero to tell.
    stable: bool | None
    #: Its wave vector, in fractions of (g1, g2).
    q: tuple[float, float]
    #: Its δ²E / ⟨|δU|²⟩ in eV/Å⁴, which is negative if it lowers the energy.
    stiffness: float
    #: The smallest cell that holds it. The columns are its sides, in units of L1 and L2.
    supercell: Supercell


def is_quick(result: RelaxationResult) -> bool:
    """Whether ``stability`` is likely to take no more than a few seconds."""
    points = math.prod(fast_shape(Resolution(result.bilayer, result.geometry).survey()))
    return points * (3 if result.field.spectrum.cosine.any() else 1) <= _QUICK


def stability(result: RelaxationResult, *, progress: zone.Progress | None = None) -> Stability:
    """Test a minimum against every period of 2, 3 and 6 moiré cells, and against long waves.

    It takes the lowest eigenvalue of M/2 + ∇∇V on a 6 × 6 mesh of the zone, and the phasons' speeds
    in every direction. It needs no masses, and costs some tens of solves. ``progress`` is called
    with the wave vectors that are done, and their total.
    """
    bilayer, reciprocal = a_minimum(result).bilayer, result.geometry.reciprocal_vectors
    resolution, bodies = Resolution(bilayer, result.geometry), Bodies.relative(bilayer)
    waves = Waves(result, resolution, fast_shape(resolution.survey()))
    basis = resolution.cell.basis
    elastic = bilayer.shear_modulus / 2 * float(resolution.cell.lengths.min()) ** 2
    margin = _UNDECIDED * (waves.curvature or elastic)

    def stiffness(waves: Waves, fractions: Floats, error: float) -> Floats:
        q = zone.shortest_image(fractions, reciprocal) @ reciprocal
        return lowest_modes(waves, bodies, q, 1, error, progress).values[:, 0]

    def softest(waves: Waves, steps: Integers, side: int) -> tuple[float, Integers, int]:
        # Of q and -q, which are alike, this is the one that is named.
        pairs = {min((b, a), (-b % side, -a % side))[::-1] for a, b in (steps % side).tolist()}
        unique = np.array(sorted(pairs - {(0, 0)}, key=lambda pair: pair[::-1]))
        values = stiffness(waves, unique / side, 0.3 * margin)
        best = int(np.argmax(values <= values.min() + 0.5 * margin))
        return float(values[best]), unique[best], side

    for _ in range(3):  # a larger basis, while its error is what hides the sign
        rough, steps, side = softest(waves, np.mgrid[:_SIDE, :_SIDE].reshape(2, -1).T, _SIDE)
        speeds = squared_speeds(sound_tensor(waves, bodies), np.arange(0.0, 180.0))[:, 0]
        imaginary = speeds.min() < -1e-4 * bilayer.shear_modulus
        # Waves that are longer than the mesh's: find one that shows it, to name its supercell.
        for longer in (8, 12, 18, 24, 48) if imaginary else ():
            if rough < -margin:
                break
            near = np.mgrid[-2:3, -2:3].reshape(2, -1).T @ basis
            rough, steps, side = softest(waves, near, longer)
        waves = Waves(result, resolution, resolution.padded(1.15 * np.array(waves.shape) / 2))
        value = float(stiffness(waves, steps[None] / side, 0.01 * margin)[0])
        if imaginary or (error := 2 * abs(value - rough)) < max(margin, abs(value)):
            error = 0.0
            break
    doubt = max(margin, error, result.error_estimate * margin / _UNDECIDED)
    stable = False if imaginary or value < -doubt else True if value > doubt else None
    first, second = (steps / side).tolist()
    return Stability(stable, (first, second), value, _supercell(steps, side))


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
