"""The elastic energy of the relative displacement, ¼ Σ_G u_G† M(g) u_G."""

from __future__ import annotations

import numpy as np

from ..models.bilayer import Bilayer
from ..numerics.arrays import Floats, dot
from .grid import Spectrum


def elastic_matrix(bilayer: Bilayer, g: Floats) -> Floats:
    """M(g) = G |g|² + K g gᵀ, of shape (..., 2, 2), for wave vectors of shape (..., 2)."""
    outer = g[..., :, None] * g[..., None, :]
    squared = (g * g).sum(axis=-1)[..., None, None]
    matrix: Floats = bilayer.shear_modulus * squared * np.eye(2) + bilayer.bulk_modulus * outer
    return matrix


def elastic_energy(bilayer: Bilayer, reciprocal_vectors: Floats, spectrum: Spectrum) -> float:
    """The elastic energy of δU per area, in eV/Å²."""
    g = spectrum.indices @ (reciprocal_vectors[:, 0] - 1j * reciprocal_vectors[:, 1])
    energy = 0.0
    for amplitudes in (spectrum.sine, spectrum.cosine):
        product = g * amplitudes  # g·W + i g×W
        energy += bilayer.shear_modulus * dot(product, product)
        energy += bilayer.bulk_modulus * float(product.real @ product.real)
    return energy / 2
