"""The definitions of the local observables.

Those that are linear in δU are multipliers: they map each mode's g and complex amplitude u to the
amplitudes of their own components, so that derivatives are exact.
"""

from __future__ import annotations

import numpy as np

from ..errors import UnsupportedProblemError
from ..geometry import lattice
from ..models.bilayer import Bilayer, flat_spacing, is_graphene, layer_shares, potential
from ..numerics.arrays import Complexes, Floats, Integers

GRAPHENE_BETA = 3.14
_HBAR_OVER_E = 1.054571817e-34 / 1.602176634e-19 * 1e20  # T Å²


def displacement(g: Floats, u: Complexes) -> Complexes:
    """δU_x and δU_y."""
    return u


def along_x(g: Floats, u: Complexes) -> Complexes:
    """A scalar field that is kept as the x of a vector."""
    return u[:, :1]


def gradient(g: Floats, u: Complexes) -> Complexes:
    """∂_μ δU_ν, flattened as xx, xy, yx, yy."""
    return (1j * g[:, :, None] * u[:, None, :]).reshape(-1, 4)


def twist_deg(g: Floats, u: Complexes) -> Complexes:
    """θ_R = ½ (∂_x δU_y - ∂_y δU_x)."""
    return (90j / np.pi) * (g[:, :1] * u[:, 1:] - g[:, 1:] * u[:, :1])


def deviator(g: Floats, u: Complexes) -> Complexes:
    """ε_xx - ε_yy and ε_xy + ε_yx: the traceless strain, doubled."""
    (gx, gy), (ux, uy) = g.T, u.T
    return 1j * np.column_stack([gx * ux - gy * uy, gx * uy + gy * ux])


def simple_shears(g: Floats, u: Complexes) -> Complexes:
    """s_xy = ε_yx / 2 and s_yx = ε_xy / 2."""
    return 0.5j * g[:, ::-1] * u


def max_shear(deviators: Floats) -> Floats:
    """γ_max = ε_max - ε_min."""
    return np.hypot(deviators[..., 0], deviators[..., 1])


def principal_angle_deg(deviators: Floats) -> Floats:
    """θ_P, from x to the axis of ε_max."""
    return np.degrees(np.arctan2(deviators[..., 1], deviators[..., 0])) / 2


def layer_share(bilayer: Bilayer, layer: str, g: Floats, u: Complexes) -> Complexes:
    """One layer's displacement: it takes the parts along and across g by its compliance."""
    along, across = layer_shares(bilayer, layer)
    if along == across:
        return across * u
    projected = g * ((g * u).sum(axis=1) / (g * g).sum(axis=1))[:, None]
    share: Complexes = across * u + (along - across) * projected
    return share


def pseudomagnetic_field(
    bilayer: Bilayer, layer: str, beta: float, g: Floats, deviators: Complexes
) -> Complexes:
    """The curl of ħβ / (2 e a_cc) (u_xx - u_yy, -2 u_xy), in tesla, from a layer's strain."""
    if not is_graphene(bilayer, layer):
        raise UnsupportedProblemError(
            f"The {layer} layer of {bilayer.name or 'this model'} is not known to be graphene, "
            "and the pseudomagnetic field is defined for graphene alone. If it is graphene, "
            "use a Bilayer whose Layer has name='graphene'."
        )
    bond = getattr(bilayer, layer).lattice_constant / lattice.SQRT3
    difference, shear = deviators.T
    curl: Complexes = -1j * (g[:, 0] * shear + g[:, 1] * difference)
    return _HBAR_OVER_E * beta / (2 * bond) * curl[:, None]


def corrugation(bilayer: Bilayer, shifts: Floats) -> Floats:
    """h: the first-shell function of the shift that has the model's three spacings."""
    if bilayer.height_aa is None:
        raise UnsupportedProblemError(
            f"{bilayer.name or 'This model'} has no interlayer spacings, so it has no "
            "corrugation. Give the model height_aa and height_ab, in Å."
        )
    heights = np.array([bilayer.height_aa, bilayer.height_ab, bilayer.height_ba])
    return corrugation_shapes(bilayer, shifts) @ heights


def mean_spacing(bilayer: Bilayer, offset: Floats, counts: Integers) -> float:
    """The mean spacing of the stackings in a rigid pattern, ``offset + counts @ s``.

    A moiré has all stackings, stripes have a line of them, and aligned layers have one.
    """
    if lattice.cell_count(counts) or bilayer.height_aa is None:
        return flat_spacing(bilayer, None)
    line = max(counts.T, key=lambda column: int(abs(column).sum()))
    steps = np.linspace(0, 1, int(abs(line).sum()) + 1, endpoint=False)
    shifts = (offset + np.outer(steps, line)) @ lattice.lattice_vectors(bilayer.lattice_constant)
    return float(corrugation(bilayer, shifts).mean())


def corrugation_shapes(bilayer: Bilayer, shifts: Floats) -> Floats:
    """1/3 + 2/9 Σ_a cos(G_a·(U - U_k)), for k = AA, AB and BA on a last axis.

    Each is 1 at its own stacking and 0 at the other two.
    """
    adhesion = potential(bilayer)
    phases = shifts @ adhesion.reciprocal_vectors.T - 2 * np.pi * adhesion.highest_stacking
    first, second = np.exp(1j * phases[..., 0]), np.exp(1j * phases[..., 1])
    total = first + second + (first * second).conj()
    # Every G_a·U_k is 0, 2π/3 or -2π/3.
    return 1 / 3 + 2 / 9 * (total[..., None] * np.exp(2j * np.pi / 3 * np.array([0, -1, 1]))).real
