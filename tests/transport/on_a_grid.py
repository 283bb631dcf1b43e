"""Levels in a magnetic field on a real-space grid, written apart from the Landau basis.

It reads H(y, p) off a model's public plane-wave matrix, and puts -i∇ + eA in the place of p. The
Landau gauge makes each line of the grid periodic up to a phase, so the derivatives are spectral.
"""

import attrs
import numpy as np
import scipy.linalg

#: The step of k from which the polynomial in the momentum is read.
STEP = 0.01
#: In eV. A mass that lifts the false Dirac cones at the grid's largest momenta.
WILSON_MASS = 100


def harmonics(model, k, valley):
    """Return H between the wave 0 and each wave -n, as [n1, n2, row's orbital, column's]."""
    basis = model.basis(k, valley)
    orbitals = np.unique(2 * basis.layer + basis.sublattice, return_inverse=True)[1]
    rows = np.flatnonzero(~basis.indices.any(axis=1))
    table = np.zeros((41, 41, len(rows), len(rows)), complex)
    n1, n2 = 20 - basis.indices.T
    table[n1, n2, orbitals[rows, None], orbitals] = model.matrix(k, valley)[rows]
    return table


def polynomial(model, valley):
    """Return the harmonics of the coefficient of k1^a k2^b, by (a, b)."""
    wide = attrs.evolve(model, cutoff=1.5 * model.cutoff)
    steps = (-1, 0, 1)
    at = {(i, j): harmonics(wide, (STEP * i, STEP * j), valley) for i in steps for j in steps}
    everywhere = np.all([table != 0 for table in at.values()], axis=0)
    at = {key: table * everywhere for key, table in at.items()}
    return {
        (0, 0): at[0, 0],
        (1, 0): (at[1, 0] - at[-1, 0]) / (2 * STEP),
        (0, 1): (at[0, 1] - at[0, -1]) / (2 * STEP),
        (2, 0): (at[1, 0] - 2 * at[0, 0] + at[-1, 0]) / (2 * STEP**2),
        (0, 2): (at[0, 1] - 2 * at[0, 0] + at[0, -1]) / (2 * STEP**2),
        (1, 1): (at[1, 1] - at[1, -1] - at[-1, 1] + at[-1, -1]) / (4 * STEP**2),
    }


def along_lines(points, cells, twists, function):
    """Return a function of the momentum on lines with these twists, as [line, point, point]."""
    period = len(points) / cells
    momenta = (np.arange(len(points)) / cells + twists[:, None] + period / 2) % period - period / 2
    waves = np.exp(2j * np.pi * points[:, None] * momenta[:, None]) / np.sqrt(len(points))
    return waves * function(momenta)[:, None] @ waves.conj().mT


def grid_levels(model, flux, side, low, high, valley=1):
    """Return a valley's levels between two energies in eV, at one k of the magnetic zone."""
    cells = flux.denominator
    field = float(flux) * np.sign(np.linalg.det(model.layout.lattice_vectors))
    u1 = np.arange(cells * side) / side
    u2 = np.arange(side) / side
    size = len(u1) * len(u2)

    def of_momenta(function):
        first = along_lines(u1, cells, -field * u2, function)
        gauge = np.exp(2j * np.pi * field * np.outer(u1, u2))
        second = along_lines(u2, 1, field * u1, function)
        second = gauge.conj()[:, :, None] * second * gauge[:, None]
        return (
            np.einsum("bij,bc->ibjc", first, np.eye(len(u2))).reshape(size, size),
            scipy.linalg.block_diag(*second),
        )

    p1, p2 = of_momenta(lambda p: p)
    monomials = {(0, 0): np.eye(size), (1, 0): p1, (0, 1): p2}
    monomials |= {(2, 0): p1 @ p1, (0, 2): p2 @ p2, (1, 1): (p1 @ p2 + p2 @ p1) / 2}
    waves = [np.exp(2j * np.pi * np.outer(u, np.arange(-20, 21))) for u in (u1, u2)]
    matrix = 0
    for powers, table in polynomial(model, valley).items():
        values = np.einsum("im,jn,mnab->abij", *waves, table, optimize=True)
        matrix += np.einsum("xy,aby->axby", monomials[powers], values.reshape(*table.shape[2:], -1))
    orbitals = len(matrix)
    matrix = matrix.reshape(orbitals * size, -1)
    if not model.RULES.valence_only:
        rim = sum(of_momenta(lambda p: (2 * abs(p) / side - 0.7).clip(0) ** 2))
        matrix += WILSON_MASS * np.kron(np.diag((-1.0) ** np.arange(orbitals)), rim)
    return scipy.linalg.eigvalsh((matrix + matrix.conj().T) / 2, subset_by_value=(low, high))
