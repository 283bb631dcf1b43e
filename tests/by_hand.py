"""The paper's equations in their plainest form, sharing no code with the package."""

import numpy as np


def reciprocal(a):
    return 2 * np.pi * np.linalg.inv(a * np.array([[-0.5, 3**0.5 / 2], [-1, 0]])).T


def first_star(a):
    """G1, G2 and G3."""
    basis = reciprocal(a)
    return np.array([basis[0], basis[1], -basis[0] - basis[1]])


def adhesion_and_force(model, shifts):
    """V and ∂V/∂U at shifts (..., 2)."""
    basis = reciprocal(model.lattice_constant)
    vectors = np.mgrid[-6:7, -6:7].reshape(2, -1).T @ basis
    lengths = np.linalg.norm(vectors, axis=1).round(9)
    value, force = np.zeros(shifts.shape[:-1]), np.zeros(shifts.shape)
    for c, length in zip(model.shells, np.unique(lengths)[1:], strict=False):
        shell = vectors[lengths == length]
        value += c / 2 * np.cos(shifts @ shell.T).sum(axis=-1)
        force -= c / 2 * np.sin(shifts @ shell.T) @ shell
    first = np.array([basis[0], basis[1], -basis[0] - basis[1]])
    triples = (first, first - np.roll(first, -1, axis=0), 2 * first)
    for s, triple in zip(model.sine_shells, triples, strict=False):
        value += s * np.sin(shifts @ triple.T).sum(axis=-1)
        force += s * np.cos(shifts @ triple.T) @ triple
    return value, force


def stiffness(bulk, shear, g):
    """M(g)."""
    return shear * (g * g).sum(axis=1)[:, None, None] * np.eye(2) + bulk * g[:, None] * g[..., None]


def field(result, points):
    """δU as the plain sum over the result's modes."""
    _, g, sine, cosine = result.modes
    return np.sin(points @ g.T) @ sine + np.cos(points @ g.T) @ cosine


def energy_and_residual(result):
    """The energy, and what Eqn:LatticeUqRelax lacks as a displacement relative to δU."""
    model, geometry, (indices, g, sine, cosine) = result.model, result.geometry, result.modes
    side = 2 * abs(indices).max() + 32
    slots = tuple(indices.T)
    amplitudes = np.zeros((side, side, 2), complex)
    amplitudes[slots] = cosine - 1j * sine
    relaxation = np.fft.ifft2(amplitudes, axes=(0, 1), norm="forward").real
    fractions = np.stack(np.mgrid[:side, :side], axis=-1) / side
    rigid = fractions @ geometry.lattice_vectors @ geometry.matrix.T
    value, force = adhesion_and_force(model, rigid + relaxation)
    m, u = stiffness(model.bulk_modulus, model.shear_modulus, g), amplitudes[slots]
    elastic = np.einsum("ga,gab,gb->", u.conj(), m, u).real / 4
    drive = -2 * np.fft.fft2(force, axes=(0, 1), norm="forward")[slots]
    residual = u - np.linalg.solve(m, drive[..., None])[..., 0]
    return elastic + value.mean(), np.linalg.norm(residual) / np.linalg.norm(u)
