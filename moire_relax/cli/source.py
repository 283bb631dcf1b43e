"""The relaxed layers that a command starts from: a problem that it solves, or a saved result."""

from __future__ import annotations

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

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
from .lengths import typed
from .options import Command

_OWN = ("model", "solver", "supercell", "max_cells")
_SUPERCELL_HELP = "A larger cell: 2x1, sqrt3, a matrix by rows as 1,-1,1,2, or auto for the lowest."


class Source(NamedTuple):
    """A bilayer has a ``geometry``, a stack has a ``stack``; a bent or larger pair has both."""

    model: RelaxationModel
    solver: Solver
    geometry: MoireGeometry | None = None
    stack: Stack | None = None
    saved: LayeredResult | None = None
    #: The file that was read, which no output may replace.
    path: str | None = None
    #: Above 1, the lowest of the stack's supercells of up to so many cells is wanted.
    max_cells: int = 1
    #: Where a command's own flags are yet to describe the cell.
    bending: Bending | None = None

    @property
    def layout(self) -> Layout:
        """The problem, for what can be refused before it is solved."""
        if self.stack is not None:
            return self.stack.layout
        assert self.geometry is not None
        return Layout.of_bilayer(Bilayer.from_model(self.model), self.geometry)

    def result(self) -> LayeredResult:
        """The saved result, or a new one."""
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
        """The problem that gave a result, for JSON."""
        record = problem_record(self.model, self.geometry) if self.geometry else {}
        return record | result.problem_record()


def source_options(
    solver: Callable[[Command], Command] = options.solver_options,
    stacks: Callable[[Command], Command] = stack_flags.stack_options,
    needs_twist: bool = True,
    bends: bool = False,
) -> Callable[[Command], Command]:
    """--result, or else the flags of a model, a geometry, a stack and a solver, as one ``source``.

    Without ``needs_twist``, a command can describe a cell by flags of its own.
    """

    bent: Callable[[Command], Command] = bending_flags.bending_options if bends else lambda x: x

    def decorate(command: Command) -> Command:
        @options.model_option
        @options.geometry_options(needs_twist=False)
        @stacks
        @click.option("--supercell", metavar="NxM|auto", help=_SUPERCELL_HELP)
        @click.option("--max-cells", type=int, metavar="N", help="The most that auto tries (6).")
        @bent
        @solver
        @click.option("--result", type=options.FILE, help="Start from a file of --save instead.")
        @functools.wraps(command)
        def with_source(result: str | None, **flags: Any) -> Any:
            keys = (*_OWN, *options.GEOMETRY, *stack_flags.NAMES, *bending_flags.NAMES)
            problem = {key: flags.pop(key) for key in keys if key in flags}
            if result is None:
                return command(source=_described(needs_twist, **problem), **flags)
            params = click.get_current_context().params
            if others := typed(*sorted(params.keys() - flags.keys() - {"result"})):
                other = problem.get("source") or others[0]
                raise InputError(f"--result holds a solved problem; leave out it or {other}.")
            return command(source=_saved(result), **flags)

        return with_source

    return decorate


def _described(
    needs_twist: bool, model: RelaxationModel, solver: Solver, supercell: str | None, **flags: Any
) -> Source:
    shape = {key: flags.pop(key) for key in options.GEOMETRY}
    bent = {key: flags.pop(key, None) for key in bending_flags.NAMES}
    auto, most = (supercell or "").strip().casefold() == "auto", flags.pop("max_cells")
    if most is not None and not auto:
        raise InputError("--max-cells bounds the search of --supercell auto; give that too.")
    most = valid_max_cells(AUTO_CELLS if most is None else most, "--max-cells") if auto else 1
    supercell = None if auto else supercell
    if stack_flags.is_stack(flags):
        stack, file = stack_flags.stack_of(model, shape, supercell, bent, **flags)
        return Source(stack.interfaces[0], solver, None, stack, None, file, most)
    bending = bending_flags.bending_in(bent)
    if (twist := shape.pop("twist")) is None:
        if needs_twist or auto or supercell or typed("strain", "strain2"):
            raise InputError("Give --twist, --lengths, or --result with a file of --save.")
        return Source(model, solver, bending=bending)
    geometry = model.geometry(twist, options.heterostrain(model, **shape))
    cell = stack_flags.settings_of(supercell).get("supercell")
    is_stack = cell or auto or bending
    larger = Stack.from_bilayer(model, geometry, cell, bending=bending) if is_stack else None
    return Source(model, solver, geometry, larger, max_cells=most)


def _saved(path: str) -> Source:
    saved = load_result(path)
    if isinstance(saved, RelaxationResult):
        return Source(saved.model, saved.solver, saved.geometry, None, saved, path)
    assert isinstance(saved, StackResult)
    return Source(saved.stack.interfaces[0], IterativeFourier(), None, saved.stack, saved, path)
