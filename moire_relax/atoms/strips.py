"""A monolayer's bending stiffness, from the flexural phonons of two long strips."""

from __future__ import annotations

import math
from typing import TYPE_CHECKING

import numpy as np

from ..numerics.arrays import Complexes, Floats

if TYPE_CHECKING:
    from ase import Atoms

_LENGTH, _STEP = 16, 1e-4  # unit cells of the shorter strip, and Å


def bending_stiffness(layer: Atoms, basis: int, repeat: int) -> float:
    """In eV, of a relaxed layer of repeat × repeat unit cells, with its calculator.

    The lowest eigenvalue per area is τ q² + B q⁴, and the tension τ that is left over matters.
    """
    rows, values = [], []
    for factor in (1, 2):
        strip = layer.repeat((factor * math.ceil(_LENGTH / repeat), 1, 1))
        strip.calc, q = layer.calc, 2 * math.pi * strip.cell.reciprocal()[0]
        density = len(strip) / strip.cell.area(2)
        values.append(np.linalg.eigvalsh(_force_constants(strip, basis, q))[0] * density)
        rows.append([q @ q, (q @ q) ** 2])
    return float(np.linalg.solve(rows, values)[1])


def _force_constants(strip: Atoms, basis: int, q: Floats) -> Complexes:
    """At q, from a cosine of each atom of the unit cell along each axis."""
    rest, matrix = strip.get_positions(), np.empty((3 * basis, 3 * basis), complex)
    waves = np.exp(1j * rest @ q).reshape(-1, basis, 1)
    for column, unit in enumerate(np.eye(3 * basis).reshape(-1, basis, 3)):
        forces = []
        for step in (_STEP, -_STEP):
            strip.positions = rest + step * (waves.real * unit).reshape(-1, 3)
            forces.append(strip.get_forces().reshape(-1, basis, 3))
        matrix[:, column] = ((forces[1] - forces[0]) / waves).mean(axis=0).ravel() / _STEP
    return (matrix + matrix.conj().T) / 2
