"""Chambers' formula for the conductivity of orbits, with one relaxation time τ.

Along an orbit of orbits.py, with G the step from its first point to its last,

    ∇E(s) = Σ_m u_m exp(2πi m s/D),        u_0 = (G_y, -G_x)/D,        ω = 2π e B/(ħ² D),

    σ_ab = flavours × e²τ/(2πħ)² × Σ_orbits D Σ_m conj(u_m,a) u_m,b / (1 + i m ωτ).

The terms m = 0 belong to open orbits, and no field bends them. The antisymmetric part of σ is
kept as h = (σ_xy - σ_yx)/2B, which stays finite at B = 0. Then

    ρ = σ⁻¹,        n_H = 2B/(e (ρ_xy - ρ_yx)) = -det σ/(e h).

The valley -1 has the same orbits turned by 180°, which leaves σ as it is.
"""

from __future__ import annotations

import itertools
import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy.constants import angstrom, centi, e, hbar, pico

from ..numerics.arrays import Complexes, Floats
from .orbits import Orbit

#: The samples of ∇E along an orbit. Four times as many change ρ by 1e-5, and n_H by 3e-4.
_SAMPLES = 2048
#: The m above zero. Each stands for -m too.
_ORDERS = np.arange(1, _SAMPLES // 2)
#: ωτ for a field of 1 T, a τ of 1 ps and a D of 1/(eV Å²).
_TURNING = 2 * math.pi * (e * angstrom / hbar) ** 2 * pico
#: e²τ/(2πħ)² in S/eV, for a τ of 1 ps.
_CONDUCTANCE = e**3 * pico / (2 * math.pi * hbar) ** 2
_ANTISYMMETRIC = np.array([[0, 1], [-1, 0]])


class Response(NamedTuple):
    """What some orbits conduct at each field."""

    #: σ in S and ρ in Ω, of shape (field, 2, 2).
    conductivity: Floats
    resistivity: Floats
    #: 1/n_H in cm², of shape (field,). It passes smoothly through zero where n_H diverges.
    inverse_hall_density: Floats


def response(orbits: Sequence[Orbit], fields: Floats, tau: float, flavours: int) -> Response:
    """Return the response of one valley's orbits in all flavours, at fields in T and τ in ps."""
    bent = np.zeros((len(fields), 2, 2))
    hall = np.zeros(len(fields))
    if not orbits:
        return Response(bent, np.full_like(bent, np.nan), np.full_like(hall, np.nan))
    unit = flavours * tau * _CONDUCTANCE
    for orbit in orbits:
        harmonics = _harmonics(orbit)
        products = 2 * unit * orbit.period * harmonics.conj()[:, :, None] * harmonics[:, None, :]
        turning = _ORDERS * (_TURNING * tau / orbit.period)
        damping = 1 / (1 + np.outer(fields, turning) ** 2)
        bent += np.tensordot(damping, products.real, 1)
        hall += damping @ (turning * products[:, 0, 1].imag)

    open_orbits = [orbit for orbit in orbits if orbit.is_open]
    drifts = [_ANTISYMMETRIC @ (orbit.k[-1] - orbit.k[0]) for orbit in open_orbits]
    weights = [unit / orbit.period for orbit in open_orbits]
    conductivity = bent + np.multiply.outer(fields * hall, _ANTISYMMETRIC)
    # At large ωτ, det σ would be lost in the round-off of the open orbits' terms. Their own
    # determinant is zero, since they are parallel, and so the rest is summed by itself.
    determinant = np.linalg.det(bent) + (fields * hall) ** 2
    for weight, drift in zip(weights, drifts, strict=True):
        conductivity += weight * np.outer(drift, drift)
        across = _ANTISYMMETRIC @ drift
        determinant += weight * (across @ bent @ across)
    for first, second in itertools.combinations(range(len(drifts)), 2):
        if open_orbits[first].winding @ _ANTISYMMETRIC @ open_orbits[second].winding:
            # Only orbits of bands that cross can run in different directions.
            cross_product = drifts[first] @ _ANTISYMMETRIC @ drifts[second]
            determinant += weights[first] * weights[second] * cross_product**2
    determinant[determinant <= 0] = np.nan
    adjugate = _ANTISYMMETRIC @ conductivity.mT @ _ANTISYMMETRIC.T
    resistivity = adjugate / determinant[:, None, None]
    return Response(conductivity, resistivity, -e * hall / determinant / centi**2)


def _harmonics(orbit: Orbit) -> Complexes:
    """Return the u_m for m above zero in eV Å, of shape (m, 2).

    The u_m imply an enclosed area, which differs from the polygon's by the mesh's error. They are
    scaled to agree, so that a strong field gives exactly the density of the carriers, even where
    that is a small difference of electrons and holes.
    """
    times = np.linspace(0, orbit.period, _SAMPLES, endpoint=False)
    samples = np.column_stack([np.interp(times, orbit.times, along) for along in orbit.slopes.T])
    harmonics: Complexes = np.fft.rfft(samples, axis=0, norm="forward")[_ORDERS]
    circulations = (harmonics[:, 0] * harmonics[:, 1].conj()).imag
    implied_area = orbit.period**2 / math.pi * (circulations / _ORDERS).sum()
    if not orbit.is_open and implied_area * orbit.area > 0:
        harmonics *= math.sqrt(orbit.area / implied_area)
    return harmonics
