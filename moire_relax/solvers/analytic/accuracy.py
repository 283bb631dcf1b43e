"""A check of a formula's range that costs a few microseconds, for AccuracyWarning.

Each error is split into a part that is known in closed form and a remainder. The remainder has the
form that perturbation theory gives it, with constants fitted to the true errors of random models,
with c2/c1 from -0.44 to 0.16 and c3/c1 from -0.2 to 0.08. ``error_estimate`` is the accurate,
slower measure.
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

#: A formula warns where its likely relative error in δU passes this, as the solvers document.
WARNING_ERROR = 0.05
# Above this error the estimate is too uncertain to quote, and the warning gives no figure.
_LARGEST_QUOTED_ERROR = 0.2
# The fitted constant of the error that δW causes by driving the outer shells.
_OUTER_DRIVE = 0.48
# The indices of the three modes of the second shell, and then of the three of the third.
_OUTER_MODES = lattice.INNER_SHELLS[1:].reshape(-1, 2)


def twist_error(coupling: Real, ratios: Ratios, zeta: tuple[Real, ...]) -> Real:
    """Return the likely relative RMS error of a field with these ζ.

    It has two parts: the change that the 3×3 system would make, and that system's own error, which
    comes mostly from the fourth shell and is fitted.
    """
    second, third = ratios
    rest_per_coupling = math.hypot(
        0.052 + 0.17 * second + 0.05 * third, 0.37 * second, 0.39 * third
    )
    rest = coupling * rest_per_coupling
    # Far out of range the 3×3 system is no guide, and at λ = 0 there is no field to compare.
    rest_decides = (rest > _LARGEST_QUOTED_ERROR) | (coupling == 0)
    if everywhere(rest_decides):
        return rest
    best1, best2, best3 = three_shell_zeta(coupling, ratios)
    zeta1, zeta2, zeta3 = (*zeta, 0.0, 0.0)[:3]
    # The shells are weighted by their radii, which are 1, √3 and 2.
    change = hypot(zeta1 - best1, lattice.SQRT3 * (zeta2 - best2), 2 * (zeta3 - best3))
    size = hypot(best1, lattice.SQRT3 * best2, 2 * best3)
    return where(rest_decides, rest, hypot(change / size, rest))


def strain_error(
    bilayer: Bilayer, matrix: Floats, coupling: Real, ratios: Ratios, change: Real, size: Real
) -> Real:
    """Return the likely relative error that strain adds to a first-shell correction.

    ``matrix`` is A. ``change`` and ``size`` are the norms of δW and of W on the first shell, in Å.
    The outer shells are left as they were, although strain softens or stiffens them and δW drives
    them.
    """
    vectors = _OUTER_MODES @ lattice.reciprocal_vectors(bilayer.lattice_constant)
    packed = pack(vectors)
    lengths = abs(packed)
    theta = (matrix[..., 1, :1] - matrix[..., 0, 1:]) / 2
    # The elastic response of each outer mode, scaled so that it equals G without strain.
    responses = elastic_response(bilayer, pack(vectors @ matrix), packed * lengths**2)
    responses *= bilayer.shear_modulus * theta**2

    _, zeta2, zeta3 = three_shell_zeta(clip(coupling, 0.0, 1.0), ratios)
    shifts = responses - packed
    shift = hypot(zeta2 * length(shifts[..., :3]), zeta3 * length(shifts[..., 3:]))
    from_stiffness = shift * 4 / float(lengths[3]) ** 2  # the third shell's radius is 2 G1

    softness = length(responses * (1 / lengths)) / math.sqrt(6)
    from_drive = _OUTER_DRIVE * coupling * change * softness
    return hypot(from_stiffness, from_drive) / size


def out_of_range(error: Real, *objections: Objection) -> Truth:
    """Return the mask of those among many points that ``warn_if_inaccurate`` would warn of."""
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
    size = f"about {error:.0%}" if error < _LARGEST_QUOTED_ERROR else "20% or more"
    reason = objection or f"expect an error of {size} in δU"
    warn_accuracy(
        f"{solver!r} is outside its range at twist_deg = {geometry.twist_deg:g}: {reason}. "
        "Read the result's error_estimate, or use IterativeFourier."
    )
