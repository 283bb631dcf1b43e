"""What a sweep is asked to do, and how that divides into chunks."""

from __future__ import annotations

import math
import os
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
from ..models.layout import Layout, need_flat
from ..numerics.arrays import Floats
from ..result.solver_names import is_built_in, is_formula, solver_record
from ..solvers.base import Solver
from ..stacks.kinds import Recipe
from .observables import BUILT_IN, NAMED, RIPPLE, ExtraVariable, checked_observables
from .stacked import Builder, as_builder, builder_record, first_stack
from .variables import LEVELS, Variables

AXES = ("twist_deg", "strain", "phi_deg")
# The names of other coordinates and of CSV columns, which no observable may take.
_RESERVED = ("strain2", "n1", "n2", "status", "reason", "model", "solver", "version")
#: The most points of one sweep, whose rows are all held in memory.
MAX_POINTS = 2_000_000
#: The largest dataset, in bytes. It leaves room for MAX_POINTS of a stack of twenty layers.
MAX_BYTES = 32e9
# A first stack is looked for at this many points, spread over the sweep.
_PROBES = 100
# By default there are enough chunks to keep the workers busy, and few enough that their overhead is
# negligible.
_DEFAULT_CHUNKS = 64
_MAX_DEFAULT_CHUNK_SIZE = 256


class Plan(NamedTuple):
    """A model, a solver, a grid of geometries, and the stack at each, if it is no bilayer."""

    model: RelaxationModel
    solver: Solver
    axes: dict[str, Floats]
    poisson_ratio: float
    #: The fixed second principal strain, or None where it follows from Poisson's ratio.
    strain2: float | None
    variables: Variables
    stack: Builder | None = None

    @property
    def shape(self) -> tuple[int, ...]:
        """The length of each axis."""
        return tuple(len(values) for values in self.axes.values())

    @property
    def size(self) -> int:
        """The number of points."""
        return math.prod(self.shape)

    @property
    def functions(self) -> tuple[ExtraVariable, ...]:
        """The observables that are the user's own."""
        return tuple(item for item in self.variables.observables if BUILT_IN not in item.identity)

    @property
    def solves_with_own_code(self) -> bool:
        """Whether the solver or the stack is the user's own."""
        return not (is_built_in(self.solver) and isinstance(self.stack, Recipe | None))

    @property
    def is_strained(self) -> bool:
        """Whether some point has a strain or a mismatch, which may make it unstable."""
        mismatch = any(bilayer.mismatch for bilayer in self.variables.bilayers)
        return bool(self.axes["strain"].any() or self.strain2 or mismatch)

    def chunk_count(self, chunk_size: int | None) -> int:
        """Return the number of chunks of at most ``chunk_size`` points. None takes a default."""
        if chunk_size is None:
            chunk_size = min(max(self.size // _DEFAULT_CHUNKS, 1), _MAX_DEFAULT_CHUNK_SIZE)
        return -(-self.size // checks.whole(chunk_size, "chunk_size", 1))  # rounds up

    def points(self, chunk: int, chunks: int) -> Floats:
        """Return the points of one chunk among ``chunks``, as rows of twist, ε1, ε2 and φ.

        The chunks interleave, so that they cost about the same.
        """
        slots = np.unravel_index(np.arange(chunk, self.size, chunks), self.shape)
        twist, first, phi = (self.axes[name][slot] for name, slot in zip(AXES, slots, strict=True))
        return np.column_stack([twist, first, self.second_strain(first), phi])

    def second_strain(self, first: Floats) -> Floats:
        """Return the second principal strain ε2 at each first one, ε1."""
        if self.strain2 is None:
            return 0.0 - self.poisson_ratio * first  # the subtraction avoids a negative zero
        return np.full_like(first, self.strain2)

    def identity(self) -> records.Record:
        """Return all that decides the results, by which a store tells one sweep from another."""
        observables = {item.name: item.identity for item in self.variables.observables}
        return {
            "model": records.bilayer_record(Bilayer.from_model(self.model)),
            "solver": solver_record(self.solver),
            **{name: values.tolist() for name, values in self.axes.items()},
            "poisson_ratio": self.poisson_ratio,
            "strain2": self.strain2,
            "observables": observables or None,
        } | self.stack_record()

    def stack_record(self) -> records.Record:
        """Return the stack as plain data under the key "stack", or nothing for a bilayer."""
        if self.stack is None:
            return {}
        layers = len(self.variables.bilayers) + 1
        return {"stack": builder_record(self.stack) | {"layers": layers}}


def checked_plan(
    model: RelaxationModel,
    solver: Solver,
    axes: tuple[ArrayLike, ArrayLike, ArrayLike],
    poisson_ratio: float,
    strain2: float | None,
    observables: Any = None,
    stack: Any = None,
    hamiltonian: Any = None,
) -> Plan:
    """Return the plan of ``sweep``'s arguments, or raise InputError if one is not valid."""
    bilayer = Bilayer.from_model(model)
    twists, strains, angles = axes
    plan = Plan(
        model=model,
        solver=solver,
        axes={
            "twist_deg": _checked_axis(twists, "twist_deg", small_twist),
            "strain": _checked_axis(strains, "strain", small_strain),
            "phi_deg": _checked_axis(angles, "phi_deg", checks.number),
        },
        poisson_ratio=contraction(poisson_ratio),
        strain2=None if strain2 is None else small_strain(strain2, "strain2"),
        variables=Variables((bilayer,), stacked=stack is not None),
        stack=None if stack is None else as_builder(stack),
    )
    if plan.size > MAX_POINTS:
        raise InputError(
            f"This sweep has {' × '.join(map(str, plan.shape))} = {plan.size:,} points, more than "
            f"the limit of {MAX_POINTS:,}. Split it, or thin it out."
        )
    layout = None
    if plan.stack is not None:
        layout = _first_layout(plan, plan.stack)
        plan = plan._replace(variables=Variables(layout.bilayers, stacked=True))
    chosen = _chosen_observables(plan, layout, observables, hamiltonian)
    plan = plan._replace(variables=plan.variables._replace(observables=chosen))
    _check_bytes(plan)
    return plan


def _first_layout(plan: Plan, build: Builder) -> Layout:
    """Return the layers of the first stack that the sweep can build, which shape the dataset."""
    if not is_built_in(plan.solver) or is_formula(plan.solver):
        raise InputError(
            "Stacks and supercells need the iterative solver; leave out solver (--solver)."
        )
    slots = np.unique(np.linspace(0, plan.size - 1, _PROBES).round().astype(int))
    points = np.concatenate([plan.points(slot, plan.size) for slot in slots])
    if plan.size > _PROBES:  # the sample may have missed every unstrained point
        unstrained = points[-1:] * (1, 0, 0, 0)
        points = np.concatenate([points, unstrained])
    return first_stack(build, plan.model, points).layout


def _chosen_observables(
    plan: Plan, layout: Layout | None, observables: Any, hamiltonian: Any
) -> tuple[ExtraVariable, ...]:
    """Return the observables that were asked for, and the ripple of layers that bend.

    ``layout`` is that of a stack, or None for a bilayer. What cannot be measured is refused.
    """
    variables = plan.variables
    taken = {*AXES, *variables.shapes(), *variables.labels(), *_RESERVED}
    taken |= {*variables.flat_names(), *variables.flat_names(LEVELS), *plan.stack_record()}

    def of_bands(name: str) -> ExtraVariable:
        from .bands import band_observable

        # Only the kind of the layers matters here, so any ordinary twist serves as a sample.
        twist = float(np.clip(abs(plan.axes["twist_deg"]).max(), 1, 5))
        sample = layout or Layout.of_bilayer(variables.bilayers[0], plan.model.geometry(twist))
        return band_observable(name, hamiltonian, sample)

    chosen = checked_observables(observables, taken, of_bands)
    wants_stability = NAMED["stability"] in chosen
    if layout is not None and layout.bending is not None:
        if wants_stability:
            need_flat(layout, "stability knows only motions in the plane")
        if all(item.name != RIPPLE.name for item in chosen):
            chosen += (RIPPLE,)
    if is_formula(plan.solver) and wants_stability:
        raise InputError(
            f"{plan.solver!r} gives no minimum, and so no stability; use IterativeFourier."
        )
    if hamiltonian is not None and not any(item.hamiltonian for item in chosen):
        raise InputError(
            "A band model (hamiltonian, or its flags) is for the observables flat-bands and chern; "
            "ask for one of them (--also), or leave it out."
        )
    return chosen


def _check_bytes(plan: Plan) -> None:
    """Refuse a sweep whose dataset would not fit into the memory."""
    point_bytes = sum(values.nbytes for values in plan.variables.blank_rows(1).values())
    # Writing a file can take a second copy of the dataset.
    limit = min(MAX_BYTES, _memory_bytes() / 2)
    if plan.size * point_bytes <= limit:
        return
    reason = "the limit" if limit == MAX_BYTES else "half of this machine's memory"
    raise InputError(
        f"This sweep's dataset would take {plan.size * point_bytes / 1e9:.3g} GB, for "
        f"{plan.size:,} points of {point_bytes / 1e3:.3g} kB each, and {reason} is "
        f"{limit / 1e9:.3g} GB. Thin it out, or split it into sweeps of at most "
        f"{int(limit // point_bytes):,} points."
    )


def _memory_bytes() -> float:
    """Return the size of the machine's memory, or infinity where the system does not tell it."""
    try:
        size = os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE")
    except (AttributeError, ValueError, OSError):  # Windows has no sysconf
        return math.inf
    return size if size > 0 else math.inf


def _checked_axis(values: ArrayLike, name: str, check: Callable[[Any, str], float]) -> Floats:
    """Return distinct values as an array, after ``check`` has passed the largest in size."""
    axis = np.array(checks.real_array(values, name), ndmin=1)
    if axis.ndim != 1 or not axis.size:
        raise InputError(f"{name} has shape {axis.shape}; give a number or a list of numbers.")
    check(axis[abs(axis).argmax()], name)
    if len(np.unique(axis)) < len(axis):
        raise InputError(f"{name} lists a value twice; give each once.")
    return axis
