"""Tight binding of every atom of a commensurate cell, which shares no code with the package."""

import numpy as np
import scipy.sparse.linalg
from scipy.spatial import KDTree

K = np.array([0.21, 0.37])


def hopping(d):
    length = np.linalg.norm(d, axis=-1)
    upright, decay = (d[:, 2] / length) ** 2, 0.184 * 2.46
    pi = -2.7 * np.exp((2.46 / 3**0.5 - length) / decay)
    return pi * (1 - upright) + 0.48 * np.exp((3.35 - length) / decay) * upright


def tight_binding(atoms, phases, count=12, on_site=0, constant=None):
    """The levels of all the atoms near zero, with these Bloch phases across the cell's sides."""
    layers = len(set(atoms.arrays.get("layer", (0, 1))))
    constant = constant or (2 * layers * atoms.cell.area(2) / len(atoms) / (3**0.5 / 2)) ** 0.5
    steps = np.mgrid[-5:6, -5:6].reshape(2, -1).T
    sites = constant * steps[steps.any(axis=1)] @ [[1, 0, 0], [0.5, 3**0.5 / 2, 0]]
    sites = sites[np.linalg.norm(sites, axis=1) <= 8.2]
    zero = hopping(sites) @ np.cos(4 * np.pi / (3 * constant) * sites[:, 0])
    places = atoms.positions
    matrix, tree = scipy.sparse.diags(np.zeros(len(atoms)) + on_site - zero), KDTree(places[:, :2])
    for step in np.mgrid[-1:2, -1:2].reshape(2, -1).T:
        image = places + step @ atoms.cell[:2]
        near = tree.sparse_distance_matrix(KDTree(image[:, :2]), 8.2, output_type="ndarray")
        i, j = (near[key][(near["i"] != near["j"]) | step.any()] for key in "ij")
        bonds = image[j] - places[i]
        values = hopping(bonds) * np.exp(1j * step @ phases) * (abs(bonds[:, 2]) < 5)  # neighbours
        matrix = matrix + scipy.sparse.coo_array((values, (i, j)), matrix.shape)
    factors = scipy.linalg.lu_factor(matrix.toarray())
    inverse = scipy.sparse.linalg.LinearOperator(
        matrix.shape, lambda x: scipy.linalg.lu_solve(factors, x, check_finite=False), dtype=complex
    )
    start = np.random.default_rng(0).normal(size=len(atoms))
    return np.sort(1 / scipy.sparse.linalg.eigsh(inverse, count, v0=start, tol=1e-9)[0])


def miss(hamiltonian, atoms, on_site=0):
    """In meV, over both valleys, for atoms in the axes of the Hamiltonian's result."""
    layout, basis = hamiltonian.result.layout, hamiltonian.basis(K)
    g, sides = layout.reciprocal_vectors, layout.lattice_vectors
    bloch = basis.q[0] - basis.indices[0] @ g
    cell = np.rint(atoms.cell[:2, :2] @ np.linalg.inv(sides)) @ sides
    other = hamiltonian.levels((2 * bloch - K @ g) @ np.linalg.inv(g), 4, valley=-1)
    ours = np.concatenate([hamiltonian.levels(K, 4), other])
    constant = None if hamiltonian.result.sublattices else 2.46
    theirs = tight_binding(atoms, cell @ bloch, on_site=on_site, constant=constant)
    return 1e3 * abs(theirs[:, None] - ours).min(axis=0).max()
