"""What atoms are built from: layers that are yet to be relaxed, or a result of any kind."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from ..errors import InputError, warn_accuracy
from ..geometry import MoireGeometry
from ..minimise.limits import MAX_GRID_POINTS
from ..models.base import RelaxationModel
from ..models.bilayer import Bilayer, bilayer_on
from ..result.layered import LayeredResult
from ..result.result import RelaxationResult
from ..solvers.base import Solver
from ..solvers.iterative import IterativeFourier
from ..solvers.nesting import with_settings
from ..solvers.saved import SavedSolver
from ..stacks.relax import settings_of
from ..stacks.result import StackResult
from ..stacks.stack import Stack
from ..stacks.supercell import supercell_text
from . import cells
from .cells import Fitted, SizeCheck

_POINTS_PER_MODE = 16  # with a wide margin
#: One state on two cells is about as far apart as they are, a few percent; two states are near 1.
_SAME_STATE = 0.2


class Problem(NamedTuple):
    """Each interface's model, and its bilayer as it is solved; and what finds their cell."""

    models: Sequence[RelaxationModel]
    bilayers: Sequence[Bilayer]
    fit: Callable[[SizeCheck], Fitted]
    bends: bool = False
    #: The result that the user gave, if any.
    given: LayeredResult | None = None


def of_bilayer(
    model: RelaxationModel,
    geometry: MoireGeometry | None,
    solver: Solver | None,
    indices: Any = None,
    shift: Any = None,
) -> Problem:
    """From the arguments of ``relaxed_atoms``."""
    bilayer = Bilayer.from_model(model) if geometry is None else bilayer_on(model, geometry)
    fit = partial(cells.bilayer_cell, model, geometry, solver, indices, shift)
    return Problem([bilayer], [bilayer], fit)


def of_stack(
    stack: Stack, first: Callable[[], LayeredResult] | None = None, **settings: Any
) -> Problem:
    """``first`` relaxes the stack as it is, once nothing is left to refuse, and so may choose its
    supercell. The ``settings`` are those of ``relax_stack``."""

    def fit(check: SizeCheck) -> Fitted:
        if first is None:
            return cells.stack_cell(stack, settings, check)
        cells.checked_nearest(stack, check)
        result = first()
        assert isinstance(result, StackResult)
        return _from(result, cells.stack_cell(result.stack, settings, check, result))

    return Problem(stack.interfaces, stack.layout.bilayers, fit, stack.bending is not None)


def of_result(
    result: LayeredResult, solver: Solver | None = None, indices: Any = None, **settings: Any
) -> Problem:
    """The ``solver`` and its ``settings`` serve only if the result must be relaxed again."""
    if isinstance(result, StackResult):
        if indices is not None:
            raise InputError("indices make a bilayer's cell; leave them out for a stack's result.")
        kept = _settings_of(result) if solver is None else settings_of(solver)
        models = result.stack.interfaces
        fit = partial(cells.stack_cell, result.stack, kept | settings, known=result)
    else:
        assert isinstance(result, RelaxationResult)
        own = IterativeFourier() if isinstance(result.solver, SavedSolver) else result.solver
        is_same = Bilayer.from_model(result.model) == result.bilayer
        models = (result.model if is_same else result.bilayer,)
        problem = models[0], result.geometry, with_settings(solver or own, **settings), indices
        fit = partial(cells.bilayer_cell, *problem, None, known=result)
    bilayers, bends = result.layout.bilayers, result.layout.bending is not None
    return Problem(
        models, bilayers, lambda check: _told(result, fit(check), indices), bends, result
    )


def _settings_of(result: StackResult) -> dict[str, Any]:
    """A stack's result keeps no settings. These admit its size, and reach about its error."""
    error, modes = result.error_estimate, len(result.layer_field(0).spectrum.indices)
    points = _POINTS_PER_MODE * modes * len(result.offsets)
    return {
        "tolerance": min(10.0 ** math.ceil(math.log10(error)), 1e-3) if error > 1e-8 else 1e-8,
        "max_grid_points": max(MAX_GRID_POINTS, points),
    }


def _from(result: LayeredResult, cell: Fitted) -> Fitted:
    """The cell, with the result's own field where that fits it."""
    if getattr(result, "tried", ()):
        cell.info["supercell"] = supercell_text(result.layout.supercell)
    if cell.keeps:
        return cell._replace(solve=lambda: result)
    return cell._replace(solve=partial(_again, result, cell))


def _told(result: LayeredResult, cell: Fitted, indices: Any) -> Fitted:
    """``_from``, for a user who gave the result, and must learn if its field is not used."""
    cell.info["commensurate_result"] = cell.keeps
    if cell.keeps:
        return _from(result, cell)
    sides = np.linalg.solve(result.lattice_vectors, cell.sides) - np.eye(2)
    layout, which = result.layout, "that of the indices" if indices else "the nearest that is"
    larger = f", on the same supercell ({supercell_text(layout.supercell)})" * layout.is_supercell
    doubt = (
        "The result's cell is not commensurate with the atoms, so its field cannot place them. "
        f"The cell built instead is {which}{larger}. Its sides differ by "
        f"{100 * np.linalg.norm(sides, 2):.2g}%, "
    )
    return _from(result, cell)._replace(doubt=doubt)


def _again(known: LayeredResult, cell: Fitted) -> LayeredResult:
    """The cell relaxed as the known result was, with a warning if it ends in another state."""
    assert cell.solve is not None
    result = cell.solve()
    if isinstance(known, RelaxationResult) and isinstance(result, RelaxationResult):
        result = result.smoothed(known.smoothing) if known.smoothing else result
        if isinstance(known.solver, SavedSolver):
            warn_accuracy(
                f"The result's field came from {known.solver.description}, which cannot be solved "
                f"again. These atoms come from {type(result.solver).__name__} in its place."
            )
            return result
    if (distance := _distance(known, result)) > _SAME_STATE:
        warn_accuracy(
            f"The commensurate cell has relaxed to another state than the result's: the sizes of "
            f"their modes differ by {distance:.0%}, and its energy is {result.energy:.5e} eV/Å², "
            f"against {known.energy:.5e}."
        )
    return result


def _distance(known: LayeredResult, result: LayeredResult) -> float:
    """Between two patterns, from 0 to √2, whatever their places and their overall sizes."""
    overlap, layers = 0.0, range(len(known.layout.sheets))
    for layer in layers:
        fields = known.layer_field(layer), result.layer_field(layer)
        indices = fields[0].spectrum.indices
        old, new = (np.linalg.norm(x.amplitudes(indices), axis=(0, 2)) for x in fields)
        overlap += 2 * float(old @ new)
    sizes = math.prod(math.hypot(*(x.layer_field(i).rms for i in layers)) for x in (known, result))
    return math.sqrt(max(2 - 2 * overlap / sizes, 0)) if sizes else 0.0
