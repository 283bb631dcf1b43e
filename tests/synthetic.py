"""Measurements made from our own relaxed fields, with what a microscope adds to them."""

import numpy as np
from reference_values import CK
from strategies import rotation

from moire_relax import Heterostrain, relax


def sample(twist=1.1, eps=0.003, phi=20, model=CK):
    return relax(model, model.geometry(twist, Heterostrain.uniaxial(eps, phi)))


def scan(result, periods, shape=(160, 160), angle=0, start=(0, 0)):
    """The pixels' places in the crystal's axes, whose x lies at the angle, and their size."""
    pixel = periods * (result.geometry.area / 0.75**0.5) ** 0.5 / np.array(shape[::-1])
    points = np.stack(np.meshgrid(*map(np.arange, shape[::-1])), axis=-1) * pixel
    return (points - start) @ rotation(angle), pixel


def from_aa(result, points):
    """The distance of the stacking from AA, in lattice constants."""
    atomic = np.array([[-0.5, 0.75**0.5], [-1, 0]])
    fractions = result.stacking(points) / result.geometry.lattice_constant @ np.linalg.inv(atomic)
    corners = np.array([[0, 0], [1, 0], [0, 1], [1, 1]])
    return np.linalg.norm((fractions[..., None, :] % 1 - corners) @ atomic, axis=-1).min(axis=-1)


def walls(result, points):
    energy = result.bilayer.adhesion(result.stacking(points))
    return np.minimum(energy - energy.min(), 0.15 * np.ptp(energy))


CONTRASTS = {
    "energy": lambda result, points: result.bilayer.adhesion(result.stacking(points)),
    "dots": lambda result, points: np.exp(-((from_aa(result, points) / 0.2) ** 2)),
    "walls": walls,
    "rings": lambda result, points: 1.0 * (abs(from_aa(result, points) - 0.36) < 0.06),
    "shear": lambda result, points: result.max_shear(points),
}


def image(result, periods, contrast="energy", noise=0.0, lines=0.0, seed=0, **where):
    """With noise and offsets of the rows in units of the signal's RMS, and a tilt of ten."""
    points, pixel = scan(result, periods, **where)
    signal, rng = CONTRASTS[contrast](result, points), np.random.default_rng(seed)
    rows, columns = np.indices(signal.shape) / len(signal)
    extra = noise * rng.normal(size=signal.shape) + lines * rng.normal(size=(len(signal), 1))
    return signal / signal.std() + extra + 10 * (rows - 0.6 * columns**2), pixel
