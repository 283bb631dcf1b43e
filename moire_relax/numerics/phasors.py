"""Compute exp(iφ) to round-off, in a third of the time that the sine and the cosine take.

With φ = 2π n / N + r, and n the nearest integer,

    exp(iφ) = table[n mod N] × (1 - r²/2 + r⁴/24 + i (r - r³/6)).
"""

from __future__ import annotations

import math

import numpy as np

from .arrays import Complexes, Floats

#: N. With so many steps, the first term that the series leaves out is under 1e-17.
_STEPS = 4096
_TABLE = np.exp(2j * math.pi / _STEPS * np.fft.fftfreq(_STEPS, 1 / _STEPS))
#: For fewer phases than this, the table's many array operations cost more than they save.
_FEWEST_PHASES = 400
#: Beyond this phase, the rounding of φ N / 2π would spoil the remainder r.
_LARGEST_PHASE = 1e9


def unit_phasors(phases: Floats) -> Complexes:
    """Return exp(iφ) of an array of phases, in the same shape."""
    if phases.size < _FEWEST_PHASES or not abs(phases).max() < _LARGEST_PHASE:
        return np.exp(1j * phases)
    rest = phases * (_STEPS / (2 * math.pi))
    nearest = np.rint(rest)
    rest -= nearest
    rest *= 2 * math.pi / _STEPS
    square = rest * rest
    result = np.empty(phases.shape, complex)
    np.add((square * (1 / 24) - 0.5) * square, 1, out=result.real)
    np.multiply(square * (-1 / 6) + 1, rest, out=result.imag)
    result *= _TABLE.take(nearest.astype(np.intp) & (_STEPS - 1))
    return result
