"""The twist and the uniaxial strain that give a moiré triangle its three lengths.

On complex numbers z = x + iy, the gradient A of the shift between the layers acts as A z = c z + d
z̄, with

    c = mismatch + ε (1 - ν) / 2 + iθ  and  d = ε (1 + ν) / 2 × exp(-2iφ),

for a twist θ, a strain ε at the angle φ, and a Poisson ratio ν. The triangle fixes only

    A Aᵀ z = (abs(c)² + abs(d)²) z + 2 c d z̄,

which is symmetric in abs(c) and abs(d). So there are up to four answers: either of the two may be
the larger one, and ε may have either sign.
"""

from __future__ import annotations

import cmath
import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from ..errors import InputError, warn_accuracy
from . import lattice
from .strain import MAX_STRAIN, Heterostrain

#: At zero twist, the least error in a length can leave no exact answer. An untwisted geometry
#: counts as an answer if its lengths are within this fraction of the given ones.
_MAX_MISFIT = 0.02
#: A misfit below this is within the rounding of lengths that a user gives, and gets no warning.
_SILENT_MISFIT = 1e-4
# These four are relative allowances for rounding.
_EQUILATERAL = 1e-14  # a smaller anisotropy is no strain
_UNTWISTED = 1e-13  # a smaller θ² / abs(c)² is no twist
_EXACT = 1e-10  # Re c may exceed abs(c) by this much in an exact answer
_COLLINEAR = 1e-12  # a thinner triangle is a line
#: The limits on a side in Å, far below an atom's size and far above a flake's. Their fourth powers
#: neither overflow nor underflow.
_SHORTEST_SIDE = 1e-12
_LONGEST_SIDE = 1e15
_FLAGS = {
    "strain_dominated": "--strain-dominated or --twist-dominated",
    "compressed": "--compressed or --stretched",
}


class Answer(NamedTuple):
    """A twist in degrees and a strain that make a triangle, and the branch that they lie on."""

    twist_deg: float
    strain: Heterostrain
    strain_dominated: bool
    compressed: bool
    #: The largest relative error of a length, which can be nonzero only at zero twist.
    misfit: float


def _metric(sides: list[float], lattice_constant: float) -> tuple[float, complex]:
    """Return the two parts of the A Aᵀ that a triangle fixes: abs(c)² + abs(d)², and 2 c d."""
    first_squared, second_squared, third_squared = (side**2 for side in sides)
    dot = (first_squared + second_squared - third_squared) / 2
    gram = [[first_squared, dot], [dot, second_squared]]
    atomic = lattice.lattice_vectors(lattice_constant)
    metric = atomic.T @ np.linalg.solve(gram, atomic)
    isotropic = (metric[0, 0] + metric[1, 1]) / 2
    anisotropic = complex((metric[0, 0] - metric[1, 1]) / 2, metric[0, 1])
    if abs(anisotropic) < _EQUILATERAL * isotropic:
        anisotropic = 0j
    return isotropic, anisotropic


def _strain_signs(compressed: bool | None, sign_matters: bool) -> tuple[int, ...]:
    """Return the signs of ε to try, with tension first."""
    if compressed is None:
        return (1, -1) if sign_matters else (1,)
    return (-1,) if compressed else (1,)


def answers(
    sides: list[float],
    poisson_ratio: float,
    lattice_constant: float,
    mismatch: float,
    compressed: bool | None,
) -> Iterator[Answer]:
    """Yield each answer within the limit of strain: tension first, and det A > 0 first in each."""
    isotropic, anisotropic = _metric(sides, lattice_constant)
    determinant = math.sqrt(max(isotropic**2 - abs(anisotropic) ** 2, 0.0))
    larger = math.sqrt((isotropic + determinant) / 2)
    smaller = abs(anisotropic) / (2 * larger)
    # Without a mismatch, compression has the same twist and the same size of strain as tension.
    sign_matters = bool(mismatch and anisotropic)
    for sign in _strain_signs(compressed, sign_matters):
        for strain_dominated in (False, True):
            abs_c = smaller if strain_dominated else larger
            abs_d = larger if strain_dominated else smaller
            eps = 0.0 + sign * 2 * abs_d / (1 + poisson_ratio)  # adding 0.0 avoids a -0.0
            if abs(eps) > MAX_STRAIN:
                continue
            dilation = mismatch + eps * (1 - poisson_ratio) / 2
            theta_squared = abs_c**2 - dilation**2
            theta = math.sqrt(theta_squared) if theta_squared > _UNTWISTED * abs_c**2 else 0.0
            c = complex(dilation, theta)
            twice_phi = cmath.phase(sign * c * anisotropic.conjugate()) if eps else 0.0
            strain = Heterostrain.uniaxial(eps, math.degrees(twice_phi / 2), poisson_ratio)
            is_exact = abs(dilation) <= abs_c * (1 + _EXACT)
            misfit = 0.0
            if not is_exact:
                misfit = _untwisted_misfit(sides, strain, lattice_constant, mismatch)
            is_on_branch = (abs(dilation) < abs_d) == strain_dominated
            if is_exact or (misfit <= _MAX_MISFIT and is_on_branch):
                yield Answer(math.degrees(theta), strain, strain_dominated, sign < 0, misfit)


def _untwisted_misfit(
    sides: list[float], strain: Heterostrain, lattice_constant: float, mismatch: float
) -> float:
    """Return the largest relative error of a side, in the moiré of this strain without a twist."""
    inverse = np.linalg.pinv(strain.matrix + mismatch * np.eye(2))
    first, second = lattice.lattice_vectors(lattice_constant) @ inverse
    lengths = np.linalg.norm([first, second, first - second], axis=1)
    return float(abs(lengths / sides - 1).max())


def chosen(candidates: list[Answer], given: str) -> Answer:
    """Return the first exact answer, or else the nearest. Warn of other answers, or of a misfit."""
    best, *others = sorted(candidates, key=lambda answer: answer.misfit)
    if others:
        keys = []  # the arguments that tell the answers apart
        for key in _FLAGS:
            if len({getattr(answer, key) for answer in candidates}) > 1:
                keys.append(key)
        listed = "; or ".join(_describe(answer, keys) for answer in others)
        warn_accuracy(
            f"{given} also fit {listed}. You get {_describe(best, keys)}. "
            f"Choose with {' and '.join(keys)} ({'; '.join(_FLAGS[key] for key in keys)})."
        )
    elif best.misfit > _SILENT_MISFIT:
        warn_accuracy(
            f"{given} have no exact answer. You get {_describe(best, [])}; check that the lengths "
            "can be that far off."
        )
    return best


def _describe(answer: Answer, keys: list[str]) -> str:
    """Return an answer in words, with the values of the arguments ``keys`` that choose it."""
    words = f"a twist of {answer.twist_deg:.4g}° with a strain of {answer.strain.eps1:.3%}"
    if answer.misfit:
        words += f", to {100 * answer.misfit:.2g}% in the lengths"
    choice = ", ".join(f"{key}={getattr(answer, key)}" for key in keys)
    return f"{words} ({choice})" if keys else words


def check_triangle(sides: list[float], given: str) -> None:
    """Refuse lengths that no moiré has, or that close no triangle."""
    if not _SHORTEST_SIDE <= min(sides) <= max(sides) <= _LONGEST_SIDE:
        raise InputError(
            f"{given} are no sides of a moiré. Check that they are in Å: graphene at 1° has 141."
        )
    if 2 * max(sides) >= sum(sides) * (1 - _COLLINEAR):
        raise InputError(
            f"{given} make no triangle: the longest must be shorter than the other two "
            "together. Give the three sides of one moiré triangle, in Å."
        )
