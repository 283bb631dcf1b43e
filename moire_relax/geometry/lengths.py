"""The twist and the uniaxial strain that give a moiré triangle its three lengths."""

from __future__ import annotations

import cmath
import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from ..errors import InputError, warn_accuracy
from . import lattice
from .strain import MAX_STRAIN, Heterostrain

# At zero twist, the least error in a length can leave no exact answer.
_MAX_MISFIT = 0.02
#: In Å: far below an atom's size, and far above a flake's. Their fourth powers are still floats.
_SHORTEST_SIDE = 1e-12
_LONGEST_SIDE = 1e15
_FLAGS = {
    "strain_dominated": "--strain-dominated or --twist-dominated",
    "compressed": "--compressed or --stretched",
}


class Answer(NamedTuple):
    """One reading of a triangle."""

    twist_deg: float
    strain: Heterostrain
    strain_dominated: bool
    compressed: bool
    #: The largest relative error of a length, which is 0 unless the twist is.
    misfit: float


def answers(
    sides: list[float],
    poisson_ratio: float,
    lattice_constant: float,
    mismatch: float,
    compressed: bool | None,
) -> Iterator[Answer]:
    """Each answer within the limit of strain: tension first, and det A > 0 first in each.

    On complex numbers A z = c z + d z̄, with c = mean strain + iθ and d = shear × exp(-2iφ).
    The triangle fixes A Aᵀ z = (|c|² + |d|²) z + 2 c d z̄, which is symmetric in |c| and |d|.
    """
    first, second, third = (side**2 for side in sides)
    dot = (first + second - third) / 2
    atomic = lattice.lattice_vectors(lattice_constant)
    (xx, xy), (_, yy) = atomic.T @ np.linalg.solve([[first, dot], [dot, second]], atomic)
    mean, product = (xx + yy) / 2, complex((xx - yy) / 2, xy)
    if abs(product) < 1e-14 * mean:
        product = 0j
    large = math.sqrt((mean + math.sqrt(max(mean**2 - abs(product) ** 2, 0.0))) / 2)
    small = abs(product) / (2 * large)
    # Without a mismatch, compression has the same twist and the same size of strain as tension.
    either = (1, -1) if mismatch and product else (1,)
    for sign in either if compressed is None else (-1 if compressed else 1,):
        for dominated, radius, shear in ((False, large, small), (True, small, large)):
            eps = 0.0 + sign * 2 * shear / (1 + poisson_ratio)
            if abs(eps) > MAX_STRAIN:
                continue
            dilation = mismatch + eps * (1 - poisson_ratio) / 2
            room = radius**2 - dilation**2
            theta = math.sqrt(room) if room > 1e-13 * radius**2 else 0.0
            phi = cmath.phase(sign * complex(dilation, theta) * product.conjugate()) if eps else 0.0
            strain = Heterostrain.uniaxial(eps, math.degrees(phi / 2), poisson_ratio)
            exact = abs(dilation) <= radius * (1 + 1e-10)
            misfit = 0.0 if exact else _untwisted_misfit(sides, strain, lattice_constant, mismatch)
            if exact or (misfit <= _MAX_MISFIT and (abs(dilation) < shear) == dominated):
                yield Answer(math.degrees(theta), strain, dominated, sign < 0, misfit)


def _untwisted_misfit(
    sides: list[float], strain: Heterostrain, lattice_constant: float, mismatch: float
) -> float:
    inverse = np.linalg.pinv(strain.matrix + mismatch * np.eye(2))
    first, second = lattice.lattice_vectors(lattice_constant) @ inverse
    return float(abs(np.linalg.norm([first, second, first - second], axis=1) / sides - 1).max())


def chosen(found: list[Answer], given: str) -> Answer:
    """The first exact answer or else the nearest, with a warning of each other and of a misfit."""
    best, *others = sorted(found, key=lambda answer: answer.misfit)
    if others:
        keys = [
            key
            for key in ("strain_dominated", "compressed")
            if len({getattr(answer, key) for answer in found}) > 1
        ]
        listed = "; or ".join(_words(answer, keys) for answer in others)
        warn_accuracy(
            f"{given} also fit {listed}. You get {_words(best, keys)}. "
            f"Choose with {' and '.join(keys)} ({'; '.join(_FLAGS[key] for key in keys)})."
        )
    elif best.misfit > 1e-4:
        warn_accuracy(
            f"{given} have no exact answer. You get {_words(best, [])}; check that the lengths "
            "can be that far off."
        )
    return best


def _words(answer: Answer, keys: list[str]) -> str:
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
    if 2 * max(sides) >= sum(sides) * (1 - 1e-12):
        raise InputError(
            f"{given} make no triangle: the longest must be shorter than the other two "
            "together. Give the three sides of one moiré triangle, in Å."
        )
