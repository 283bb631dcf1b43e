"""The elastic energy of the relative displacement, ¼ Σ_G u_G† M(g) u_G."""

from __future__ import annotations

import numpy as np

from ..models.bilayer import Bilayer
from ..numerics.arrays import Complexes, Floats, dot
from .grid import Spectrum


def elastic_matrix(bilayer: Bilayer, g: Floats) -> Floats:
    """Return M(g) = G |g|² + K g gᵀ, of shape (..., 2, 2), for wave vectors of shape (..., 2)."""
    x = g[..., 0]
    y = g[..., 1]
    shear = bilayer.shear_modulus * (x * x + y * y)
    bulk = bilayer.bulk_modulus
    matrix = np.empty((*g.shape, 2))
    matrix[..., 0, 0] = shear + bulk * x * x
    matrix[..., 1, 1] = shear + bulk * y * y
    matrix[..., 0, 1] = bulk * x * y
    matrix[..., 1, 0] = matrix[..., 0, 1]
    return matrix


def elastic_response(bilayer: Bilayer, g: Complexes, force: Complexes) -> Complexes:
    """Return M(g)⁻¹ times a force, with every vector packed as x + iy.

    The compliance is 1 / (K + G) along g, and 1 / G across it. Their mean acts on the force, and
    half their difference on its mirror image about g, which is conj(force) g / conj(g).
    """
    along = 1 / (bilayer.bulk_modulus + bilayer.shear_modulus)
    across = 1 / bilayer.shear_modulus
    inverse = g * (1 / (g * g.conj()).real)  # 1 / conj(g)
    direct = (along + across) / 2 * force * inverse.conj()
    return (direct + (along - across) / 2 * force.conj() * inverse) * inverse


def elastic_energy(bilayer: Bilayer, reciprocal_vectors: Floats, spectrum: Spectrum) -> float:
    """Return the elastic energy of δU per area, in eV/Å²."""
    conjugate_g = spectrum.indices @ (reciprocal_vectors[:, 0] - 1j * reciprocal_vectors[:, 1])
    energy = 0.0
    for amplitudes in (spectrum.sine, spectrum.cosine):
        product = conjugate_g * amplitudes  # This is g·W + i g×W.
        energy += bilayer.shear_modulus * dot(product, product)
        energy += bilayer.bulk_modulus * float(product.real @ product.real)
    return energy / 2
