"""The bilayer that a command starts from: one that it solves, or a saved result."""

from __future__ import annotations

import functools
from typing import Any, NamedTuple

import click

from ..errors import InputError
from ..geometry import MoireGeometry
from ..models.base import RelaxationModel
from ..result.result import RelaxationResult
from ..solvers.base import Solver
from . import options, printing
from .lengths import typed


class Source(NamedTuple):
    """A problem, with its result if that came from the file at ``path``."""

    model: RelaxationModel
    geometry: MoireGeometry
    solver: Solver
    saved: RelaxationResult | None = None
    path: str | None = None

    def result(self) -> RelaxationResult:
        """The saved result, or a new one."""
        if self.saved is not None:
            return self.saved
        with printing.showing_progress(self.solver) as reporting:
            return reporting.solve(self.model, self.geometry)


def source_options(command: options.Command) -> options.Command:
    """--result, or else the flags of the model, the geometry and the solver, as one ``source``."""

    @click.option("--result", type=options.FILE, help="Start from a file of 'solve --save'.")
    @options.model_option
    @options.geometry_options(needs_twist=False)
    @options.solver_options
    @functools.wraps(command)
    def with_source(
        result: str | None, model: RelaxationModel, solver: Solver, **flags: Any
    ) -> Any:
        shape = {key: flags.pop(key) for key in options.GEOMETRY}
        if result is None:
            if shape["twist"] is None:
                raise InputError(
                    "Give --twist, --lengths, or --result with a file of 'solve --save'."
                )
            return command(source=Source(model, options.geometry(model, **shape), solver), **flags)
        context = click.get_current_context()
        if others := typed(*sorted(context.params.keys() - flags.keys() - {"result"})):
            raise InputError(f"--result holds a solved problem; leave out it or {others[0]}.")
        saved = RelaxationResult.load(result)
        return command(
            source=Source(saved.model, saved.geometry, saved.solver, saved, result), **flags
        )

    return with_source
