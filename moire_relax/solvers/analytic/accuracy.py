"""A check of a formula's range that costs a few microseconds, for AccuracyWarning.

Each error is split into what can be had in closed form and a rest. The rest has the form that
perturbation theory gives it, with constants fitted to the true errors of random models, with c2/c1
from -0.44 to 0.16 and c3/c1 from -0.2 to 0.08. ``error_estimate`` is the accurate, slower measure.
"""

from __future__ import annotations

import math

import numpy as np

from ... import lattice
from ...errors import warn_accuracy
from ...functional.elasticity import elastic_matrix
from ...geometry import MoireGeometry
from ...models.bilayer import Bilayer
from ...numerics.arrays import Floats
from .expansion import three_shell_zeta
from .first_shell import Ratios

WARNING_ERROR = 0.05


def twist_error(coupling: float, ratios: Ratios, zeta: tuple[float, ...]) -> float:
    """The likely relative RMS error of a field with these ζ: what the 3×3 system would change,
    and that system's own error, which comes mostly from the fourth shell."""
    second, third = ratios
    rest = coupling * math.hypot(0.052 + 0.17 * second + 0.05 * third, 0.37 * second, 0.39 * third)
    if rest > 4 * WARNING_ERROR or coupling == 0:
        return rest
    b1, b2, b3 = three_shell_zeta(coupling, ratios)
    z1, z2, z3 = (*zeta, 0.0, 0.0)[:3]
    change = math.hypot(z1 - b1, lattice.SQRT3 * (z2 - b2), 2 * (z3 - b3))
    return math.hypot(change / math.hypot(b1, lattice.SQRT3 * b2, 2 * b3), rest)


def strain_error(
    bilayer: Bilayer, geometry: MoireGeometry, ratios: Ratios, change: float, size: float
) -> float:
    """The likely relative error that strain adds to a first-shell correction.

    ``change`` and ``size`` are the norms of δW and of W on the first shell, in Å. The outer
    shells are left as they were, although strain softens or stiffens them and δW drives them.
    """
    coupling = bilayer.coupling(geometry)
    vectors = lattice.INNER_SHELLS[1:] @ lattice.reciprocal_vectors(bilayer.lattice_constant)
    squared = (vectors * vectors).sum(axis=-1)[..., None]
    stiffness = bilayer.shear_modulus * math.radians(geometry.twist_deg) ** 2 * squared
    strained = elastic_matrix(bilayer, vectors @ geometry.matrix)
    responses: Floats = stiffness * np.linalg.solve(strained, vectors[..., None])[..., 0]
    outer = np.array(three_shell_zeta(min(coupling, 1.0), ratios)[1:])[:, None, None]
    shifted = np.linalg.norm(outer * (responses - vectors)) * 4 / squared[1, 0, 0]
    softness = math.sqrt((responses**2 / squared).sum() / 6)
    return math.hypot(shifted, 0.48 * coupling * change * softness) / size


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
