"""The relaxed layers that a command starts from: a problem that it solves, or a saved result."""

from __future__ import annotations

import functools
from typing import Any, NamedTuple

import attrs
import click

from ..errors import InputError
from ..geometry import MoireGeometry
from ..models.base import RelaxationModel
from ..models.bending import Bending
from ..models.bilayer import Bilayer
from ..models.layout import Layout
from ..models.records import Record, problem_record
from ..result.layered import LayeredResult
from ..result.result import RelaxationResult
from ..solvers.base import Solver
from ..solvers.iterative import IterativeFourier
from ..stacks.relax import relax_stack, settings_of
from ..stacks.result import StackResult, load_result
from ..stacks.stack import Stack
from ..stacks.supercell import AUTO_CELLS, valid_max_cells
from . import bending_flags, options, printing, stack_flags
from .bending_flags import BendingFlags
from .flags import Command, Decorator, group, left_over, names_of, parse
from .options import GeometryFlags, SolverFlags
from .rules import typed
from .stack_flags import StackFlags

_SUPERCELL_HELP = (
    "Relax on a larger cell: 2x1, sqrt3, a matrix by rows such as 1,-1,1,2, or auto for the "
    "one of lowest energy."
)


class Source(NamedTuple):
    """The layers that a command starts from, and the solver for them.

    A bilayer has a ``geometry``, and a stack has a ``stack``. A bilayer that bends or has a
    supercell has both, since it is solved as a stack of two layers.
    """

    model: RelaxationModel
    solver: Solver
    geometry: MoireGeometry | None = None
    stack: Stack | None = None
    #: The result that --result has loaded.
    saved: LayeredResult | None = None
    #: If this is above 1, the supercell of lowest energy with up to this many cells is wanted.
    max_cells: int = 1
    #: The bending that was asked for, where a command's own flags are yet to describe the cell.
    bending: Bending | None = None

    @property
    def layout(self) -> Layout:
        """The problem's layout, by which a command can refuse flags before the solve."""
        if self.stack is not None:
            return self.stack.layout
        assert self.geometry is not None
        return Layout.of_bilayer(Bilayer.from_model(self.model), self.geometry)

    def result(self) -> LayeredResult:
        """Return the saved result, or else solve the problem with its progress shown."""
        if self.saved is not None:
            return self.saved
        if self.stack is not None:
            with printing.reporting() as report:
                settings: dict[str, Any] = settings_of(self.solver) | {"progress": report}
                return relax_stack(self.stack, max_cells=self.max_cells, **settings)
        assert self.geometry is not None
        with printing.showing_progress(self.solver) as reporting:
            return reporting.solve(self.model, self.geometry)

    def record(self, result: LayeredResult) -> Record:
        """Return the record of the problem that gave a result, for JSON."""
        record = problem_record(self.model, self.geometry) if self.geometry else {}
        return record | result.problem_record()


@attrs.frozen(kw_only=True)
class ProblemFlags:
    """The flags that describe a problem, and which --result therefore replaces."""

    model: RelaxationModel
    geometry: GeometryFlags = attrs.field(metadata=group(GeometryFlags))
    stack: StackFlags = attrs.field(metadata=group(StackFlags))
    #: A larger cell, as "2x1", or "auto" for the one of lowest energy among several.
    supercell: str | None
    #: The most cells that "auto" tries.
    max_cells: int | None
    bending: BendingFlags = attrs.field(metadata=group(BendingFlags))
    solver: SolverFlags = attrs.field(metadata=group(SolverFlags))


def no_options(command: Command) -> Command:
    """Return the command as it is, in the place of a group of flags that it does not offer."""
    return command


def source_options(
    solver: Decorator = options.solver_options,
    stacks: Decorator = stack_flags.stack_options,
    needs_twist: bool = True,
    bends: bool = False,
) -> Decorator:
    """Return a decorator that adds --result and ``ProblemFlags``, and passes them as ``source``.

    Args:
        solver: The decorator that adds the solver's flags.
        stacks: The decorator that adds a stack's flags.
        needs_twist: False for a command that can describe a cell by flags of its own.
        bends: Whether the command offers --bending.
    """
    bending = bending_flags.bending_options if bends else no_options

    def decorate(command: Command) -> Command:
        @options.model_option
        @options.geometry_options()
        @stacks
        @click.option("--supercell", metavar="NxM|auto", help=_SUPERCELL_HELP)
        @click.option(
            "--max-cells",
            type=int,
            metavar="N",
            help="The most moiré cells in a supercell that --supercell auto tries. [default: 6]",
        )
        @bending
        @solver
        @click.option(
            "--result",
            type=options.FILE,
            help="Start from a result that --save wrote, in place of the flags that describe the "
            "layers.",
        )
        @functools.wraps(command)
        def with_source(result: str | None, **arguments: Any) -> Any:
            source = _source_of(parse(ProblemFlags, arguments), result, needs_twist)
            return command(source=source, **left_over(ProblemFlags, arguments))

        return with_source

    return decorate


def _source_of(flags: ProblemFlags, result: str | None, needs_twist: bool) -> Source:
    """Return the saved result if there is one, and otherwise the problem that is described."""
    flags = attrs.evolve(flags, geometry=flags.geometry.with_triangle_read(flags.model))
    solver = flags.solver.build()
    if result is None:
        return _described(flags, solver, needs_twist)
    given = typed(*sorted(names_of(ProblemFlags)))
    if given:
        other = flags.stack.source or given[0]
        raise InputError(f"--result holds a solved problem; leave out it or {other}.")
    return _saved(result)


def _described(flags: ProblemFlags, solver: Solver, needs_twist: bool) -> Source:
    """Return the stack or the bilayer that the flags describe."""
    model = flags.model
    searches = stack_flags.asks_for_search(flags.supercell)
    supercell = None if searches else flags.supercell
    max_cells = _max_cells(flags.max_cells, searches)
    if flags.stack.describes_stack():
        stack = flags.stack.build(model, flags.geometry, supercell, flags.bending)
        return Source(stack.interfaces[0], solver, stack=stack, max_cells=max_cells)

    bending = flags.bending.build()
    if not flags.geometry.has_twist:
        if needs_twist or searches or supercell or typed("strain", "strain2"):
            raise InputError("Give --twist, --lengths, or --result with a file of --save.")
        return Source(model, solver, bending=bending)

    geometry = flags.geometry.bilayer(model)
    cell = stack_flags.settings_of(supercell).get("supercell")
    two_layers = None
    if cell or searches or bending:
        two_layers = Stack.from_bilayer(model, geometry, cell, bending=bending)
    return Source(model, solver, geometry, two_layers, max_cells=max_cells)


def _max_cells(given: int | None, searches: bool) -> int:
    """Return the most cells that --supercell auto tries, or 1 if there is no such search."""
    if searches:
        return valid_max_cells(AUTO_CELLS if given is None else given, "--max-cells")
    if given is not None:
        raise InputError("--max-cells bounds the search of --supercell auto; give that too.")
    return 1


def _saved(path: str) -> Source:
    """Return the result in a file of --save, with the problem that it solves."""
    saved = load_result(path)
    if isinstance(saved, RelaxationResult):
        return Source(saved.model, saved.solver, saved.geometry, saved=saved)
    assert isinstance(saved, StackResult)
    model = saved.stack.interfaces[0]
    return Source(model, IterativeFourier(), stack=saved.stack, saved=saved)
