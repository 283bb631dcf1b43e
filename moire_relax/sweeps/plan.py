"""What a sweep is asked to do, and how that divides into chunks."""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from .. import checks
from ..errors import InputError
from ..geometry import small_twist
from ..geometry.strain import contraction, small_strain
from ..models import records
from ..models.base import RelaxationModel
from ..models.bilayer import Bilayer
from ..numerics.arrays import Floats
from ..result.solver_names import is_formula, solver_record
from ..solvers.base import Solver
from .observables import NAMED, Observable, checked_observables
from .work import flat_names, labels, layout

AXES = ("twist_deg", "strain", "phi_deg")
_RESERVED = ("strain2", "n1", "n2", "status", "reason", "model", "solver", "version")
MAX_POINTS = 2_000_000


class Plan(NamedTuple):
    """A model, a solver and a grid of geometries."""

    model: RelaxationModel
    solver: Solver
    axes: dict[str, Floats]
    poisson_ratio: float
    strain2: float | None
    observables: tuple[Observable, ...] = ()

    @property
    def shape(self) -> tuple[int, ...]:
        """The length of each axis."""
        return tuple(len(values) for values in self.axes.values())

    @property
    def size(self) -> int:
        """The number of points."""
        return math.prod(self.shape)

    @property
    def functions(self) -> tuple[Observable, ...]:
        """The observables that are the user's own."""
        return tuple(item for item in self.observables if item not in NAMED.values())

    def chunk_count(self, chunk_size: int | None) -> int:
        """By default enough chunks to share out, and few enough to drown their overhead."""
        if chunk_size is None:
            chunk_size = min(max(self.size // 64, 1), 256)
        return -(-self.size // checks.whole(chunk_size, "chunk_size", 1))

    def points(self, chunk: int, chunks: int) -> Floats:
        """Rows of twist, ε1, ε2 and φ. Chunks interleave, so that they cost about the same."""
        slots = np.unravel_index(np.arange(chunk, self.size, chunks), self.shape)
        twist, first, phi = (self.axes[name][slot] for name, slot in zip(AXES, slots, strict=True))
        return np.column_stack([twist, first, self.second_strain(first), phi])

    def second_strain(self, first: Floats) -> Floats:
        """ε2 at each ε1."""
        if self.strain2 is None:
            return 0.0 - self.poisson_ratio * first
        return np.full_like(first, self.strain2)

    def identity(self) -> records.Record:
        """All that decides the results, for telling one sweep from another."""
        return {
            "model": records.bilayer_record(Bilayer.from_model(self.model)),
            "solver": solver_record(self.solver),
            **{name: values.tolist() for name, values in self.axes.items()},
            "poisson_ratio": self.poisson_ratio,
            "strain2": self.strain2,
            "observables": {item.name: item.identity for item in self.observables} or None,
        }


def checked_plan(
    model: RelaxationModel,
    solver: Solver,
    axes: tuple[ArrayLike, ArrayLike, ArrayLike],
    poisson_ratio: float,
    strain2: float | None,
    observables: Any = None,
) -> Plan:
    """A plan whose every value is within the limits."""
    bilayer = Bilayer.from_model(model)
    taken = {*AXES, *layout(bilayer), *labels(bilayer), *flat_names(bilayer), *_RESERVED}
    limits = (small_twist, small_strain, checks.number)
    plan = Plan(
        model,
        solver,
        {name: _axis(v, name, check) for name, v, check in zip(AXES, axes, limits, strict=True)},
        contraction(poisson_ratio),
        None if strain2 is None else small_strain(strain2, "strain2"),
        checked_observables(observables, taken),
    )
    if is_formula(solver) and NAMED["stability"] in plan.observables:
        raise InputError(f"{solver!r} gives no minimum, and so no stability; use IterativeFourier.")
    if NAMED["flat-bands"] in plan.observables:
        from ..bands.hamiltonian import check_graphene

        check_graphene(bilayer)
    if plan.size > MAX_POINTS:
        raise InputError(
            f"This sweep has {' × '.join(map(str, plan.shape))} = {plan.size:,} points, more than "
            f"the limit of {MAX_POINTS:,}. Split it, or thin it out."
        )
    return plan


def _axis(values: ArrayLike, name: str, check: Callable[[Any, str], float]) -> Floats:
    axis = np.array(checks.real_array(values, name), ndmin=1)
    if axis.ndim != 1 or not axis.size:
        raise InputError(f"{name} has shape {axis.shape}; give a number or a list of numbers.")
    check(axis[abs(axis).argmax()], name)
    if len(np.unique(axis)) < len(axis):
        raise InputError(f"{name} lists a value twice; give each once.")
    return axis
