"""The elastic energy of the relative displacement, ¼ Σ_G u_G† M(g) u_G."""

from __future__ import annotations

import numpy as np

from ..models.bilayer import Bilayer
from ..numerics.arrays import Complexes, Floats, dot
from .grid import Spectrum


def elastic_matrix(bilayer: Bilayer, g: Floats) -> Floats:
    """M(g) = G |g|² + K g gᵀ, of shape (..., 2, 2), for wave vectors of shape (..., 2)."""
    x, y = g[..., 0], g[..., 1]
    shear, bulk = bilayer.shear_modulus * (x * x + y * y), bilayer.bulk_modulus
    matrix = np.empty((*g.shape, 2))
    matrix[..., 0, 0], matrix[..., 1, 1] = shear + bulk * x * x, shear + bulk * y * y
    matrix[..., 0, 1] = matrix[..., 1, 0] = bulk * x * y
    return matrix


def elastic_response(bilayer: Bilayer, g: Complexes, force: Complexes) -> Complexes:
    """M(g)⁻¹ force, with vectors as x + iy. The modulus is K + G along g, and G across it."""
    along, across = 1 / (bilayer.bulk_modulus + bilayer.shear_modulus), 1 / bilayer.shear_modulus
    inverse = g * (1 / (g * g.conj()).real)  # 1 / conj(g)
    direct = (along + across) / 2 * force * inverse.conj()
    return (direct + (along - across) / 2 * force.conj() * inverse) * inverse


def elastic_energy(bilayer: Bilayer, reciprocal_vectors: Floats, spectrum: Spectrum) -> float:
    """The elastic energy of δU per area, in eV/Å²."""
    g = spectrum.indices @ (reciprocal_vectors[:, 0] - 1j * reciprocal_vectors[:, 1])
    energy = 0.0
    for amplitudes in (spectrum.sine, spectrum.cosine):
        product = g * amplitudes  # g·W + i g×W
        energy += bilayer.shear_modulus * dot(product, product)
        energy += bilayer.bulk_modulus * float(product.real @ product.real)
    return energy / 2
