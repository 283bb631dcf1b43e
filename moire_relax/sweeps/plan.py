"""What a sweep is asked to do, and how that divides into chunks."""

from __future__ import annotations

import math
import os
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from .. import checks
from ..errors import InputError, collecting_warnings
from ..geometry import small_twist
from ..geometry.strain import contraction, small_strain
from ..models import records
from ..models.base import RelaxationModel
from ..models.bilayer import Bilayer
from ..models.layout import Layout, need_flat
from ..models.replacing import replaced
from ..numerics.arrays import Floats, Integers
from ..result.solver_names import is_built_in, is_formula, solver_record
from ..solvers.base import Solver
from ..stacks.kinds import Recipe
from ..stacks.stack import Stack
from .axes import (
    AXES,
    BANDS,
    BENDING,
    GEOMETRY_COLUMNS,
    MODEL,
    STACK,
    Over,
    checked_axis,
    checked_over,
    spread,
    trial_numbers,
)
from .observables import BUILT_IN, NAMED, RIPPLE, ExtraVariable, asks_for_bands, checked_observables
from .parameters import axes_of, keyword_parameters, model_parameters, with_bending
from .stacked import Builder, as_builder, builder_record, check_bending_axes, first_stack
from .variables import LEVELS, Variables, unlike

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
    #: The values of the three AXES.
    axes: dict[str, Floats]
    poisson_ratio: float
    #: The fixed second principal strain, or None where it follows from Poisson's ratio.
    strain2: float | None
    variables: Variables
    stack: Builder | None = None
    over: Over = ()

    @property
    def all_axes(self) -> dict[str, Floats]:
        """The values of the three AXES, and then those of the further ones."""
        return self.axes | {axis.parameter.name: axis.values for axis in self.over}

    @property
    def shape(self) -> tuple[int, ...]:
        """The length of each axis."""
        return tuple(len(values) for values in self.all_axes.values())

    @property
    def size(self) -> int:
        """The number of points."""
        return math.prod(self.shape)

    @property
    def points_per_relaxation(self) -> int:
        """The number of points that differ only in the band model, and so share a relaxation."""
        return math.prod(len(axis.values) for axis in self.over if axis.parameter.taker == BANDS)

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
        mismatch = any(bilayer.mismatch for bilayer in self.variables.materials)
        return bool(self.axes["strain"].any() or self.strain2 or mismatch)

    @property
    def format_version(self) -> int:
        """The lowest version of the dataset and the store that holds this sweep."""
        if self.over:
            return 3
        return 1 if self.stack is None else 2

    def chunk_count(self, chunk_size: int | None) -> int:
        """Return the number of chunks of at most ``chunk_size`` points. None takes a default.

        The points of one relaxation are never parted, even where they are more than that.
        """
        if chunk_size is None:
            chunk_size = min(max(self.size // _DEFAULT_CHUNKS, 1), _MAX_DEFAULT_CHUNK_SIZE)
        shared = self.points_per_relaxation
        per_chunk = max(checks.whole(chunk_size, "chunk_size", 1) // shared, 1)
        return -(-(self.size // shared) // per_chunk)  # rounds up

    def rows(self, chunk: int, chunks: int) -> Integers:
        """Return the places in the flattened grid of the points of one chunk among ``chunks``.

        The chunks take turns at the relaxations, so that they cost about the same. The points of
        one relaxation stand together.
        """
        shared = self.points_per_relaxation
        relaxations = np.arange(chunk, self.size // shared, chunks)
        places = (shared * relaxations[:, None] + np.arange(shared)).ravel()
        # Those are places in a grid whose axes of the band model come last.
        is_of_bands = [False] * len(AXES) + [axis.parameter.taker == BANDS for axis in self.over]
        order = np.argsort(is_of_bands, kind="stable")
        slots = np.unravel_index(places, [self.shape[axis] for axis in order])
        rows = np.ravel_multi_index([slots[rank] for rank in np.argsort(order)], self.shape)
        return np.asarray(rows)

    def points(self, rows: Integers | list[int]) -> Floats:
        """Return the points at these places: twist, ε1, ε2, φ, and each further axis' value."""
        slots = np.unravel_index(rows, self.shape)
        columns = [axis[slot] for axis, slot in zip(self.all_axes.values(), slots, strict=True)]
        twist, first, phi, *further = columns
        return np.column_stack([twist, first, self.second_strain(first), phi, *further])

    def second_strain(self, first: Floats) -> Floats:
        """Return the second principal strain ε2 at each first one, ε1."""
        if self.strain2 is None:
            return 0.0 - self.poisson_ratio * first  # the subtraction avoids a negative zero
        return np.full_like(first, self.strain2)

    def identity(self) -> records.Record:
        """Return all that decides the results, by which a store tells one sweep from another."""
        observables = {item.name: item.identity for item in self.variables.observables}
        identity = {
            "model": records.bilayer_record(Bilayer.from_model(self.model)),
            "solver": solver_record(self.solver),
            **{name: values.tolist() for name, values in self.axes.items()},
            "poisson_ratio": self.poisson_ratio,
            "strain2": self.strain2,
            "observables": observables or None,
        } | self.stack_record()
        if self.over:
            # A list, since the order of the axes decides the places of the points.
            identity["over"] = [
                {"name": parameter.name, "of": parameter.taker, "values": values.tolist()}
                for parameter, values in self.over
            ]
        return identity

    def stack_record(self) -> records.Record:
        """Return the stack as plain data under the key "stack", or nothing for a bilayer."""
        if self.stack is None:
            return {}
        layers = len(self.variables.bilayers) + 1
        record: records.Record = builder_record(self.stack) | {"layers": layers}
        for axis in self.over:
            if axis.parameter.taker == BENDING and "settings" in record:
                del record["settings"]["bending"][axis.parameter.name]  # its axis has the values
        return {"stack": record}


def checked_plan(
    model: RelaxationModel,
    solver: Solver,
    axes: tuple[ArrayLike, ArrayLike, ArrayLike],
    poisson_ratio: float,
    strain2: float | None,
    observables: Any = None,
    stack: Any = None,
    hamiltonian: Any = None,
    over: Any = None,
) -> Plan:
    """Return the plan of ``sweep``'s arguments, or raise InputError if one is not valid."""
    bilayer = Bilayer.from_model(model)
    twists, strains, angles = axes
    plan = Plan(
        model=model,
        solver=solver,
        axes={
            "twist_deg": checked_axis(twists, "twist_deg", small_twist),
            "strain": checked_axis(strains, "strain", small_strain),
            "phi_deg": checked_axis(angles, "phi_deg", checks.number),
        },
        poisson_ratio=contraction(poisson_ratio),
        strain2=None if strain2 is None else small_strain(strain2, "strain2"),
        variables=Variables((bilayer,), stacked=stack is not None),
        stack=None if stack is None else as_builder(stack),
    )
    further = checked_over(over)
    _check_size([*plan.shape, *map(len, further.values())])
    plan, first = _with_further_axes(plan, further, asks_for_bands(observables), hamiltonian)
    chosen = _chosen_observables(plan, first, observables, hamiltonian)
    plan = plan._replace(variables=plan.variables._replace(observables=chosen))
    _check_axis_names(plan)
    _check_bytes(plan)
    return plan


def _check_size(shape: list[int]) -> None:
    """Refuse a grid of this shape if it has too many points."""
    size = math.prod(shape)
    if size > MAX_POINTS:
        raise InputError(
            f"This sweep has {' × '.join(map(str, shape))} = {size:,} points, more than "
            f"the limit of {MAX_POINTS:,}. Split it, or thin it out."
        )


def _with_further_axes(
    plan: Plan, further: dict[str, Floats], has_bands: bool, hamiltonian: Any
) -> tuple[Plan, Stack | None]:
    """Return the plan with the axes of ``over`` and the materials, and its first stack, if any.

    The layers decide which numbers bending and the band model have. So the axes of the model and
    of the stack, which make the layers, are looked up first.
    """
    parameters = model_parameters()
    if further and plan.stack is not None:
        parameters += keyword_parameters(plan.stack, STACK, 3, further)
    names = {item.name for item in parameters}
    of_layers = {name: values for name, values in further.items() if name in names}
    plan = plan._replace(over=axes_of(of_layers, parameters))

    variants = _model_variants(plan)
    first = None if plan.stack is None else _first_stack(plan, plan.stack)
    if first is not None:
        variables = Variables(first.layout.bilayers, stacked=True, variants=variants)
    else:
        bilayers = variants[:1] or plan.variables.bilayers
        variables = Variables(bilayers, stacked=False, variants=variants[1:])
    plan = plan._replace(variables=variables)

    parameters = with_bending(parameters, None if first is None else first.bending)
    if further and has_bands:
        from .bands import band_parameters

        parameters += band_parameters(hamiltonian, _sample_layout(plan, first), further)
    plan = plan._replace(over=axes_of(further, parameters))
    if first is not None:
        check_bending_axes(first, plan.over)
    return plan, first


def _model_variants(plan: Plan) -> tuple[Bilayer, ...]:
    """Return a model of each sort that the model's axes give, or refuse one of their values."""
    with collecting_warnings():  # each point reports its own warnings later
        trials = trial_numbers(plan.over, MODEL)
        return unlike(replaced(plan.model, changes) for changes in trials if changes)


def _first_stack(plan: Plan, build: Builder) -> Stack:
    """Return the first stack that the sweep can build, whose layers shape the dataset."""
    if not is_built_in(plan.solver) or is_formula(plan.solver):
        raise InputError(
            "Stacks and supercells need the iterative solver; leave out solver (--solver)."
        )
    points = plan.points(spread(plan.size, _PROBES))
    if plan.size > _PROBES:  # the sample may have missed every unstrained point
        unstrained = points[-1:].copy()
        unstrained[:, 1:GEOMETRY_COLUMNS] = 0
        points = np.concatenate([points, unstrained])
    return first_stack(points, plan.over, build, plan.model)


def _sample_layout(plan: Plan, first: Stack | None) -> Layout:
    """Return layers like those of the sweep's points, from its first stack or its bilayer."""
    if first is not None:
        return first.layout
    # Only the kind of the layers matters here, so any ordinary twist serves as a sample.
    twist = float(np.clip(abs(plan.axes["twist_deg"]).max(), 1, 5))
    bilayer = plan.variables.bilayers[0]
    return Layout.of_bilayer(bilayer, bilayer.geometry(twist))


def _names_in_use(plan: Plan) -> set[str]:
    """Return the names of the dataset and of the CSV, apart from those of the further axes."""
    variables = plan.variables
    names = {*AXES, *variables.shapes(), *variables.labels(), *_RESERVED}
    return names | {*variables.flat_names(), *variables.flat_names(LEVELS), *plan.stack_record()}


def _check_axis_names(plan: Plan) -> None:
    """Refuse an axis whose name the dataset has for something else."""
    for axis in plan.over:
        if axis.parameter.name in _names_in_use(plan):
            raise InputError(
                f"over has {axis.parameter.name!r}, and the dataset has that name for something "
                "else. Rename your function's keyword, or your observable."
            )


def _chosen_observables(
    plan: Plan, first: Stack | None, observables: Any, hamiltonian: Any
) -> tuple[ExtraVariable, ...]:
    """Return the observables that were asked for, and the ripple of layers that bend.

    ``first`` is the first stack, or None for a bilayer. What cannot be measured is refused.
    """

    def of_bands(name: str) -> ExtraVariable:
        from .bands import band_observable

        return band_observable(name, hamiltonian, _sample_layout(plan, first), plan.over)

    chosen = checked_observables(observables, _names_in_use(plan), of_bands)
    wants_stability = NAMED["stability"] in chosen
    if first is not None and first.bending is not None:
        if wants_stability:
            need_flat(first.layout, "stability knows only motions in the plane")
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
