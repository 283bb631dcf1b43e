"""The hopping between two carbon atoms, and the checks on a user's own hopping function."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from ..errors import InputError, warn_accuracy
from ..geometry import lattice
from ..numerics.arrays import Floats, Integers

#: Bond vectors of shape (..., 3) in Å, to eV.
Hopping = Callable[[Floats], Floats]
#: In Å. Bonds that are longer in the plane are left out of every sum.
REACH = 8.2
#: The interlayer integral is summed on this part of a1 and a2, and keeps |K + G| < 3|K|.
PARTS = 4
#: In eV. An error below this gets no warning, as with the cutoff's.
_NEGLIGIBLE = 1e-4


def moon_koshino(bonds: Floats) -> Floats:
    """Return the Slater–Koster hopping of Moon and Koshino in eV, for bonds (..., 3) in Å.

    It is Vppπ(d) (1 - n²) + Vppσ(d) n², with n = d_z/d. Vppπ is -2.7 eV between neighbours,
    Vppσ is 0.48 eV at 3.35 Å, and both decay over 0.184 lattice constants.
    """
    a = lattice.GRAPHENE_LATTICE_CONSTANT
    length = np.sqrt((bonds**2).sum(axis=-1))
    upright = (bonds[..., 2] / length) ** 2
    decay = 0.184 * a
    pi = -2.7 * np.exp((a / lattice.SQRT3 - length) / decay)
    return pi * (1 - upright) + 0.48 * np.exp((3.35 - length) / decay) * upright


def within_reach(
    lattice_constant: float, parts: int = 1, shift: float = 0, reach: float = REACH
) -> Floats:
    """Return the vectors (i a1 + j a2)/parts + shift (a1 + a2) up to the reach, in Å."""
    span = int(1.2 * parts * (reach / lattice_constant + 1))
    steps = np.mgrid[-span : span + 1, -span : span + 1].reshape(2, -1).T / parts + shift
    vectors = steps @ lattice.lattice_vectors(lattice_constant)
    return vectors[np.hypot(*vectors.T) <= reach]


def images_of_corner(low: float, high: float) -> Integers:
    """Return the (m1, m2) for which the length of K + G lies between low and high times K's."""
    m = np.mgrid[-5:6, -5:6].reshape(2, -1).T
    sizes = np.hypot(*(m @ lattice.reciprocal_vectors(4 * np.pi / 3) + [1, 0]).T)
    return m[(low < sizes) & (sizes < high)]


def evaluated(hopping: Hopping, bonds: Floats) -> Floats:
    """Return the hopping at these bonds. Raise InputError unless each is a real, finite number."""
    try:
        with np.errstate(all="ignore"):
            values = np.asarray(hopping(bonds))
    except (TypeError, ValueError, IndexError) as error:
        raise InputError(
            f"hopping failed on bonds of shape {bonds.shape}: {error!r}. Give a function of an "
            "array (..., 3) in Å, written with numpy, that returns an array (...) in eV."
        ) from error
    if values.shape != bonds.shape[:-1] or values.dtype.kind not in "iuf":
        raise InputError(
            f"hopping gave {values.dtype.name} values of shape {values.shape} for bonds of shape "
            f"{bonds.shape}; give one real number in eV for each bond, whose x, y and z are on the "
            "last axis."
        )
    if not np.isfinite(values).all():
        bond = bonds[~np.isfinite(values)][0].round(3).tolist()
        raise InputError(f"hopping is not finite at the bond {bond} Å; make it so at every bond.")
    return values


def at_height(vectors: Floats, height: float) -> Floats:
    """Return the bonds, (n, 3), that have these parts in the plane and this height."""
    return np.column_stack([vectors, np.full(len(vectors), height)])


def check_hopping(hopping: Hopping, lattice_constant: float, spacing: float) -> None:
    """Refuse a hopping that makes no Hamiltonian, and warn if the sums cannot resolve it."""
    fine = within_reach(lattice_constant, 3 * PARTS)
    apart = fine[np.hypot(*fine.T) > lattice_constant / 2]
    bonds = np.concatenate(
        [at_height(apart, 0.0), at_height(apart, 0.02), at_height(fine, spacing)]
    )
    values = evaluated(hopping, bonds)
    odd = abs(values - evaluated(hopping, -bonds))
    if odd.max() > 1e-12 * abs(values).max():
        raise InputError(
            f"hopping is not even: t(d) - t(-d) is {odd.max():.3g} eV at d = "
            f"{bonds[odd.argmax()].round(3).tolist()} Å, so H would not be Hermitian. Write it in "
            "|d| and d_z²."
        )
    largest = abs(values).max()
    if not 0.5 < largest < 50:
        warn_accuracy(
            f"hopping is at most {largest:.3g} eV, where graphene has about 3. It takes bonds in "
            "Å, and gives eV."
        )
    ring = within_reach(lattice_constant, 2, reach=REACH + 3)
    ring = ring[np.hypot(*ring.T) > REACH]
    far_bonds = np.concatenate([at_height(ring, 0), at_height(ring, spacing)])
    tail = abs(evaluated(hopping, far_bonds)).max()
    if tail > _NEGLIGIBLE:
        warn_accuracy(
            f"hopping is still {1e3 * tail:.2g} meV beyond {REACH} Å in the plane, where it is cut "
            "off. Expect errors of that size or more, or let it decay sooner."
        )
    missed = _missed(hopping, lattice_constant, spacing)
    if missed > _NEGLIGIBLE:
        warn_accuracy(
            "hopping is not smooth enough between the layers: expect errors of "
            f"{1e3 * missed:.2g} meV in the tunnelling. Let it fade, and do not cut it off sharply."
        )


def _missed(hopping: Hopping, lattice_constant: float, spacing: float) -> float:
    """Return in eV what a finer sum changes in the tunnelling, or finds at the G left out."""
    corner = np.array([4 * np.pi / (3 * lattice_constant), 0])

    def transform(parts: int, m: Integers) -> Floats:
        rho = within_reach(lattice_constant, parts)
        q = corner + m @ lattice.reciprocal_vectors(lattice_constant)
        return abs(np.exp(-1j * q @ rho.T) @ evaluated(hopping, at_height(rho, spacing))) / parts**2

    kept = images_of_corner(0, 3)
    further = images_of_corner(3, 4.1)
    change = abs(transform(PARTS, kept) - transform(3 * PARTS, kept)).max()
    return float(max(change, transform(3 * PARTS, further).max()))
