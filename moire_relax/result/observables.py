"""The formulas of the local observables.

A field is a sum over modes, δU(x) = 2 Re Σ u exp(i g·x), so a derivative ∂_μ is a factor i g_μ.
The observables that are linear in δU are therefore multipliers: they map the wave vectors g and
the complex amplitudes u, each of shape (modes, 2), to the amplitudes of their own components, of
shape (modes, components). Derivatives are then exact. The other observables take values at points.
"""

from __future__ import annotations

import numpy as np

from ..errors import UnsupportedProblemError
from ..geometry import lattice
from ..models.bilayer import Bilayer, flat_spacing, is_graphene, layer_shares, potential
from ..numerics.arrays import Complexes, Floats, Integers

#: The default β = -d ln t / d ln a_cc, by which graphene's hopping t falls as a bond stretches.
GRAPHENE_BETA = 3.14
_HBAR_OVER_E = 1.054571817e-34 / 1.602176634e-19 * 1e20  # T Å²


def graphene_layer(bilayer: Bilayer) -> str | None:
    """Return the layer whose pseudomagnetic field is reported: the top one, if both have one."""
    for layer in ("top", "bottom"):
        if is_graphene(bilayer, layer):
            return layer
    return None


def displacement(g: Floats, u: Complexes) -> Complexes:
    """Return the amplitudes of δU_x and δU_y."""
    return u


def along_x(g: Floats, u: Complexes) -> Complexes:
    """Return the amplitudes of a scalar field that is kept as the x of a vector."""
    return u[:, :1]


def gradient(g: Floats, u: Complexes) -> Complexes:
    """Return the amplitudes of ∂_μ δU_ν, flattened as xx, xy, yx, yy."""
    return (1j * g[:, :, None] * u[:, None, :]).reshape(-1, 4)


def twist_deg(g: Floats, u: Complexes) -> Complexes:
    """Return the amplitudes of θ_R = ½ (∂_x δU_y - ∂_y δU_x), in degrees."""
    return (90j / np.pi) * (g[:, :1] * u[:, 1:] - g[:, 1:] * u[:, :1])


def deviator(g: Floats, u: Complexes) -> Complexes:
    """Return the amplitudes of ε_xx - ε_yy and ε_xy + ε_yx, twice the traceless strain."""
    gx, gy = g.T
    ux, uy = u.T
    return 1j * np.column_stack([gx * ux - gy * uy, gx * uy + gy * ux])


def simple_shears(g: Floats, u: Complexes) -> Complexes:
    """Return the amplitudes of s_xy = ∂_y δU_x / 2 and s_yx = ∂_x δU_y / 2."""
    return 0.5j * g[:, ::-1] * u


def max_shear(deviators: Floats) -> Floats:
    """Return γ_max = ε_max - ε_min, from the values of ``deviator`` at points."""
    return np.hypot(deviators[..., 0], deviators[..., 1])


def principal_angle_deg(deviators: Floats) -> Floats:
    """Return θ_P, the angle from x to the axis of ε_max, from the values of ``deviator``."""
    return np.degrees(np.arctan2(deviators[..., 1], deviators[..., 0])) / 2


def layer_share(bilayer: Bilayer, layer: str, g: Floats, u: Complexes) -> Complexes:
    """Return one layer's amplitudes: its compliance sets its fractions of δU along and across g."""
    along, across = layer_shares(bilayer, layer)
    if along == across:
        return across * u
    projected = g * ((g * u).sum(axis=1) / (g * g).sum(axis=1))[:, None]
    share: Complexes = across * u + (along - across) * projected
    return share


def pseudomagnetic_field(
    bilayer: Bilayer, layer: str, beta: float, g: Floats, deviators: Complexes
) -> Complexes:
    """Return the amplitudes of the curl of ħβ / (2 e a_cc) (u_xx - u_yy, -2 u_xy), in tesla.

    ``deviators`` are the amplitudes of u_xx - u_yy and 2 u_xy of the layer's own displacement.
    """
    if not is_graphene(bilayer, layer):
        raise UnsupportedProblemError(
            f"The {layer} layer of {bilayer.name or 'this model'} is not known to be graphene, "
            "and the pseudomagnetic field is defined for graphene alone. If it is graphene, "
            "use a Bilayer whose Layer has name='graphene'."
        )
    graphene = bilayer.top if layer == "top" else bilayer.bottom
    bond = graphene.lattice_constant / lattice.SQRT3
    difference, shear = deviators.T
    curl: Complexes = -1j * (g[:, 0] * shear + g[:, 1] * difference)
    return _HBAR_OVER_E * beta / (2 * bond) * curl[:, None]


def corrugation(bilayer: Bilayer, shifts: Floats) -> Floats:
    """Return h in Å: the first-shell function of the shift that has the model's three spacings."""
    if bilayer.height_aa is None:
        raise UnsupportedProblemError(
            f"{bilayer.name or 'This model'} has no interlayer spacings, so it has no "
            "corrugation. Give the model height_aa and height_ab, in Å."
        )
    heights = np.array([bilayer.height_aa, bilayer.height_ab, bilayer.height_ba])
    return corrugation_shapes(bilayer, shifts) @ heights


def mean_spacing(bilayer: Bilayer, offset: Floats, counts: Integers) -> float:
    """Return the mean spacing in Å of the stackings in a rigid pattern, ``offset + counts @ s``.

    A moiré has all stackings, stripes have a line of them, and aligned layers have one.
    """
    if lattice.cell_count(counts) or bilayer.height_aa is None:
        return flat_spacing(bilayer, None)
    # Along this line of stackings, this many equal steps average the first shell exactly.
    line = max(counts.T, key=lambda column: int(abs(column).sum()))
    steps = np.linspace(0, 1, int(abs(line).sum()) + 1, endpoint=False)
    shifts = (offset + np.outer(steps, line)) @ lattice.lattice_vectors(bilayer.lattice_constant)
    return float(corrugation(bilayer, shifts).mean())


def corrugation_shapes(bilayer: Bilayer, shifts: Floats) -> Floats:
    """Return 1/3 + 2/9 Σ_a cos(G_a·(U - U_k)), for k = AA, AB and BA on a last axis.

    Each is 1 at its own stacking and 0 at the other two.
    """
    adhesion = potential(bilayer)
    phases = shifts @ adhesion.reciprocal_vectors.T - 2 * np.pi * adhesion.highest_stacking
    first = np.exp(1j * phases[..., 0])
    second = np.exp(1j * phases[..., 1])
    total = first + second + (first * second).conj()
    # Every G_a·U_k is 0, 2π/3 or -2π/3.
    stacking_phases = np.exp(2j * np.pi / 3 * np.array([0, -1, 1]))
    shapes: Floats = 1 / 3 + 2 / 9 * (total[..., None] * stacking_phases).real
    return shapes
