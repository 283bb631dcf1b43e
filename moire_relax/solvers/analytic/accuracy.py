"""A check of a formula's range that costs a few microseconds, for AccuracyWarning.

Each error is split into what can be had in closed form and a rest. The rest has the form that
perturbation theory gives it, with constants fitted to the true errors of random models, with c2/c1
from -0.44 to 0.16 and c3/c1 from -0.2 to 0.08. ``error_estimate`` is the accurate, slower measure.
"""

from __future__ import annotations

import math

import numpy as np

from ...errors import warn_accuracy
from ...functional.elasticity import elastic_response
from ...geometry import MoireGeometry, lattice
from ...models.bilayer import Bilayer
from ...numerics.arrays import Floats, pack
from .elementwise import Objection, Real, Truth, clip, everywhere, hypot, length, where
from .expansion import three_shell_zeta
from .first_shell import Ratios

WARNING_ERROR = 0.05
_OUTER = lattice.INNER_SHELLS[1:].reshape(-1, 2)


def twist_error(coupling: Real, ratios: Ratios, zeta: tuple[Real, ...]) -> Real:
    """The likely relative RMS error of a field with these ζ: what the 3×3 system would change,
    and that system's own error, which comes mostly from the fourth shell."""
    second, third = ratios
    rest = coupling * math.hypot(0.052 + 0.17 * second + 0.05 * third, 0.37 * second, 0.39 * third)
    settled = (rest > 4 * WARNING_ERROR) | (coupling == 0)
    if everywhere(settled):
        return rest
    b1, b2, b3 = three_shell_zeta(coupling, ratios)
    z1, z2, z3 = (*zeta, 0.0, 0.0)[:3]
    change = hypot(z1 - b1, lattice.SQRT3 * (z2 - b2), 2 * (z3 - b3))
    return where(settled, rest, hypot(change / hypot(b1, lattice.SQRT3 * b2, 2 * b3), rest))


def strain_error(
    bilayer: Bilayer, matrix: Floats, coupling: Real, ratios: Ratios, change: Real, size: Real
) -> Real:
    """The likely relative error that strain adds to a first-shell correction.

    ``matrix`` is A. ``change`` and ``size`` are the norms of δW and of W on the first shell, in Å.
    The outer shells are left as they were, although strain softens or stiffens them and δW drives
    them.
    """
    vectors = _OUTER @ lattice.reciprocal_vectors(bilayer.lattice_constant)
    packed, theta = pack(vectors), (matrix[..., 1, :1] - matrix[..., 0, 1:]) / 2
    lengths = abs(packed)
    responses = elastic_response(bilayer, pack(vectors @ matrix), packed * lengths**2)
    responses *= bilayer.shear_modulus * theta**2
    _, second, third = three_shell_zeta(clip(coupling, 0.0, 1.0), ratios)
    moved = responses - packed
    shifted = hypot(second * length(moved[..., :3]), third * length(moved[..., 3:]))
    softness = length(responses * (1 / lengths)) / math.sqrt(6)
    return hypot(shifted * 4 / float(lengths[3]) ** 2, 0.48 * coupling * change * softness) / size


def out_of_range(error: Real, *objections: Objection) -> Truth:
    """Which of many points ``warn_if_inaccurate`` would warn of."""
    doubted = error > WARNING_ERROR
    for objection in objections:
        if isinstance(objection, np.ndarray):
            doubted |= objection
    return doubted


def warn_if_inaccurate(
    solver: object, geometry: MoireGeometry, error: float, objection: str
) -> None:
    """Warn if there is an objection, or if the likely error is too large."""
    if not objection and error <= WARNING_ERROR:
        return
    size = f"about {error:.0%}" if error < 0.2 else "20% or more"
    warn_accuracy(
        f"{solver!r} is outside its range at twist_deg = {geometry.twist_deg:g}: "
        f"{objection or f'expect an error of {size} in δU'}. "
        "Read the result's error_estimate, or use IterativeFourier."
    )
