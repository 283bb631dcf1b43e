"""Linear least squares for the shells' coefficients, with their uncertainties.

With V_j the potential of the term j at unit strength, the fit minimises

    χ² = Σ_i (E_i - E_0 - Σ_j c_j V_j(b_i))² / σ_i²

over the c_j and the constant E_0, for energies E_i with errors σ_i at the shifts b_i.
"""

from __future__ import annotations

import math
from typing import Any, NamedTuple

import numpy as np

from .. import checks
from ..errors import InputError
from ..models.potential import potential_of
from ..numerics.arrays import Floats

#: Below this ratio of singular values, a shift rounded to five digits can decide a coefficient.
_DETERMINED = 1e-3
#: A coefficient with a smaller fraction in the undetermined combinations is not named in the error.
_NAMED_SHARE = 0.05


class Terms(NamedTuple):
    """The numbers, from 1, of the cosine and of the sine shells to fit."""

    cosines: tuple[int, ...]
    sines: tuple[int, ...]

    @property
    def names(self) -> tuple[str, ...]:
        """The coefficients' names, in their order: c1, c2, ..., and then s1, ..."""
        return (*(f"c{j}" for j in self.cosines), *(f"s{j}" for j in self.sines))

    def shells(self, coefficients: Floats) -> tuple[tuple[float, ...], tuple[float, ...]]:
        """Return a model's ``shells`` and ``sine_shells``, with zero for those left out."""
        by_name = dict(zip(self.names, coefficients.tolist(), strict=True))

        def filled(letter: str, numbers: tuple[int, ...]) -> tuple[float, ...]:
            last = max(numbers, default=0)
            return tuple(by_name.get(f"{letter}{j}", 0.0) for j in range(1, last + 1))

        return filled("c", self.cosines), filled("s", self.sines)


def shell_numbers(value: Any, name: str, fewest: int, most: int) -> tuple[int, ...]:
    """Return shell numbers from a list of them, or from a count n that means shells 1 to n."""
    if not isinstance(value, list | tuple):
        return tuple(range(1, checks.whole(value, name, fewest, most) + 1))
    numbers = sorted({checks.whole(number, f"{name}[...]", 1, most) for number in value})
    if len(numbers) < fewest:
        raise InputError(f"{name} = {value!r} leaves nothing to fit; give at least one shell.")
    return tuple(numbers)


class Solution(NamedTuple):
    """A fit, in eV/Å². The uncertainties are standard errors: NaN where nothing measures them."""

    coefficients: Floats
    uncertainties: Floats
    #: The constant E_0 that the fit adds to the stacking energy V.
    offset: float
    residuals: Floats
    #: How many more different stackings there are than unknowns.
    spare_points: int


def fit_shells(
    terms: Terms, lattice_constant: float, shifts: Floats, energies: Floats, errors: Floats | None
) -> Solution:
    """Fit V and a constant, or refuse if the shifts do not determine them."""
    unit_potentials = (
        potential_of(*terms.shells(row), lattice_constant) for row in np.eye(len(terms.names))
    )
    design = np.column_stack(
        [*(unit.value(shifts) for unit in unit_potentials), np.ones(len(shifts))]
    )
    # Stackings that symmetry makes equal repeat one another, and cannot test the fit's form.
    distinct = len(np.unique(np.round(design, 2) + 0.0, axis=0))
    _refuse_undetermined(terms, design, distinct)
    weights = np.ones(len(shifts)) if errors is None else 1 / errors
    inverse = np.linalg.pinv(design * weights[:, None])
    mean_energy = float(energies.mean())  # total energies are a million times their differences
    solution = inverse @ (weights * (energies - mean_energy))
    residuals = energies - mean_energy - design @ solution
    spare = distinct - len(solution)
    degrees_of_freedom = len(shifts) - len(solution)
    scatter = (
        math.sqrt(((weights * residuals) ** 2).sum() / degrees_of_freedom)
        if degrees_of_freedom
        else 0.0
    )
    if errors is not None:
        scatter = max(scatter, 1.0)  # the stated errors, widened if the points scatter more
    elif spare <= 0:
        scatter = math.nan
    uncertainties = scatter * np.linalg.norm(inverse, axis=1)
    return Solution(solution[:-1], uncertainties[:-1], mean_energy + solution[-1], residuals, spare)


def _refuse_undetermined(terms: Terms, design: Floats, distinct: int) -> None:
    """Raise InputError, naming the coefficients, if the design matrix leaves some of them free."""
    unknowns = design.shape[1]
    padded = np.vstack([design, np.zeros((unknowns, unknowns))])
    _, singular_values, directions = np.linalg.svd(padded, full_matrices=False)
    free = directions[singular_values < _DETERMINED * singular_values[0]]
    if len(free):
        shares = np.linalg.norm(free, axis=0)
        names = [
            name for name, share in zip(terms.names, shares, strict=False) if share > _NAMED_SHARE
        ]
        raise InputError(
            f"The scan does not determine {', '.join(names)}: it has {distinct} different "
            f"stacking(s) for {unknowns - 1} coefficient(s) and a constant, and they fix only "
            f"{unknowns - len(free)} combination(s). Fit fewer terms with shells and sine_shells "
            "(--shells, --sine-shells; a list such as 1,3 skips one), or add shifts across the "
            "cell. Check the scan's axes too: x runs along zigzag unless axis_deg says otherwise."
        )
