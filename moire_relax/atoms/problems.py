"""What atoms are built from: layers that are yet to be relaxed, or a result of any kind."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from .. import checks
from ..errors import InputError, warn_accuracy
from ..geometry import MoireGeometry
from ..minimise.limits import MAX_GRID_POINTS
from ..models.base import RelaxationModel
from ..models.bilayer import Bilayer, bilayer_on
from ..models.layout import Layout
from ..models.shared_strain import shared_strain
from ..numerics.arrays import Floats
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

#: The grid points allowed for each mode of a known result, with a wide margin.
_POINTS_PER_MODE = 16
#: A second relaxation aims at the first one's error, but within these tolerances.
_TIGHTEST_TOLERANCE = 1e-8
_LOOSEST_TOLERANCE = 1e-3
#: One state on two cells is about as far apart as they are, a few percent; two states are near 1.
_SAME_STATE = 0.2
#: A smaller shear of a structure's cell comes from the digits that its file keeps.
_LEAST_SHEAR = 1e-6


class Problem(NamedTuple):
    """The layers whose atoms are to be built, and the means to find their cell."""

    #: Each interface's model, and its bilayer as it is solved.
    models: Sequence[RelaxationModel]
    bilayers: Sequence[Bilayer]
    #: Finds the cell, given the check that may refuse its size.
    fit: Callable[[SizeCheck], Fitted]
    bends: bool = False
    #: The result that the user gave, if any.
    given: LayeredResult | None = None
    #: The strain that all layers share, of shape (2, 2), and whether the atoms are to keep it.
    shared_strain: Floats = np.zeros((2, 2))
    mean_strain: bool = False
    #: Whether the layers bend in a free cell, which bears no mean stress.
    is_free: bool = False


def of_bilayer(
    model: RelaxationModel,
    geometry: MoireGeometry | None,
    solver: Solver | None,
    indices: Any = None,
    shift: Any = None,
    mean_strain: bool = False,
) -> Problem:
    """Return the problem of a bilayer, from the arguments of ``relaxed_atoms``."""
    bilayer = Bilayer.from_model(model) if geometry is None else bilayer_on(model, geometry)
    fit = partial(cells.bilayer_cell, model, geometry, solver, indices, shift)
    return Problem(
        [bilayer], [bilayer], fit, mean_strain=checks.boolean(mean_strain, "mean_strain")
    )


def of_stack(
    stack: Stack,
    first: Callable[[], LayeredResult] | None = None,
    mean_strain: bool = False,
    **settings: Any,
) -> Problem:
    """Return the problem of a stack. The ``settings`` are those of ``relax_stack``.

    ``first`` relaxes the stack as it is, once nothing is left to refuse, and so may choose its
    supercell.
    """
    mean_strain = checks.boolean(mean_strain, "mean_strain")
    shared = shared_strain(stack.layout)
    kept = shared if mean_strain and shared.any() else None

    def fit(check: SizeCheck) -> Fitted:
        if first is None:
            return cells.stack_cell(stack, settings, check, None, kept)
        cells.checked_nearest(stack, check)
        result = first()
        assert isinstance(result, StackResult)
        return _reuse_field(result, cells.stack_cell(result.stack, settings, check, result, kept))

    bends = stack.bending is not None
    bilayers = stack.layout.bilayers
    is_free = _is_free(stack.layout)
    return Problem(stack.interfaces, bilayers, fit, bends, None, shared, mean_strain, is_free)


def of_result(
    result: LayeredResult,
    solver: Solver | None = None,
    indices: Any = None,
    mean_strain: bool = False,
    **settings: Any,
) -> Problem:
    """Return the problem of a result of any kind.

    The ``solver`` and its ``settings`` serve only if the result must be relaxed again.
    """
    mean_strain = checks.boolean(mean_strain, "mean_strain")
    shared = _shear_of_structure(result) if result.from_atoms else shared_strain(result.layout)
    kept = shared if mean_strain and shared.any() else None
    if isinstance(result, StackResult):
        if indices is not None:
            raise InputError("indices make a bilayer's cell; leave them out for a stack's result.")
        kept_settings = _settings_of(result) if solver is None else settings_of(solver)
        models = result.stack.interfaces
        fit = partial(
            cells.stack_cell, result.stack, kept_settings | settings, known=result, kept_strain=kept
        )
    else:
        assert isinstance(result, RelaxationResult)
        usual_solver = (
            IterativeFourier() if isinstance(result.solver, SavedSolver) else result.solver
        )
        is_same = Bilayer.from_model(result.model) == result.bilayer
        models = (result.model if is_same else result.bilayer,)
        solver = with_settings(solver or usual_solver, **settings)
        fit = partial(
            cells.bilayer_cell, models[0], result.geometry, solver, indices, None, known=result
        )
    bilayers = result.layout.bilayers
    bends = result.layout.bending is not None

    def fit_result(check: SizeCheck) -> Fitted:
        cell = fit(check)
        if kept is not None and isinstance(result, RelaxationResult):
            cell = cell._replace(stretch=np.eye(2) + kept)
            cell.info["moire_vectors"] = cell.sides + cell.sides @ kept
        return _reuse_field_or_warn(result, cell, indices)

    is_free = _is_free(result.layout)
    return Problem(models, bilayers, fit_result, bends, result, shared, mean_strain, is_free)


def _is_free(layout: Layout) -> bool:
    """Return whether the layers bend in a cell that takes whatever size leaves no mean stress."""
    return layout.bending is not None and layout.bending.cell == "free"


def _shear_of_structure(result: LayeredResult) -> Floats:
    """Return the shear that all layers of a structure have beyond the cell of its result.

    An even stretch cannot be told from another lattice constant, and so it does not count.
    """
    if result.sublattices is None:
        return np.zeros((2, 2))
    shear = result.sublattices.stretch / result.sublattices.scale - np.eye(2)
    if abs(shear).max() < _LEAST_SHEAR:
        return np.zeros((2, 2))
    return (shear + shear.T) / 2


def _settings_of(result: StackResult) -> dict[str, Any]:
    """Return settings that admit a stack's result, which keeps none, and reach its error."""
    error = result.error_estimate
    modes = len(result.layer_field(0).spectrum.indices)
    points = _POINTS_PER_MODE * modes * len(result.offsets)
    tolerance = _TIGHTEST_TOLERANCE
    if error > _TIGHTEST_TOLERANCE:
        tolerance = min(10.0 ** math.ceil(math.log10(error)), _LOOSEST_TOLERANCE)
    return {"tolerance": tolerance, "max_grid_points": max(MAX_GRID_POINTS, points)}


def _reuse_field(result: LayeredResult, cell: Fitted) -> Fitted:
    """Return the cell, set to use the result's field if that fits, or else to relax again."""
    if result.tried:
        cell.info["supercell"] = supercell_text(result.layout.supercell)
    if cell.keeps:
        return cell._replace(solve=lambda: result)
    return cell._replace(solve=partial(_relax_again, result, cell))


def _reuse_field_or_warn(result: LayeredResult, cell: Fitted, indices: Any) -> Fitted:
    """Return the cell of a user's result, with a warning if the result's field cannot be used."""
    cell.info["commensurate_result"] = cell.keeps
    if cell.keeps:
        return _reuse_field(result, cell)
    sides = np.linalg.solve(result.lattice_vectors, cell.sides) - np.eye(2)
    layout = result.layout
    which = "that of the indices" if indices else "the nearest that is"
    larger = ""
    if layout.is_supercell:
        larger = f", on the same supercell ({supercell_text(layout.supercell)})"
    doubt = (
        "The result's cell is not commensurate with the atoms, so its field cannot place them. "
        f"The cell built instead is {which}{larger}. Its sides differ by "
        f"{100 * np.linalg.norm(sides, 2):.2g}%, "
    )
    return _reuse_field(result, cell)._replace(doubt=doubt)


def _relax_again(known: LayeredResult, cell: Fitted) -> LayeredResult:
    """Relax the cell as the known result was, and warn if it ends in another state."""
    assert cell.solve is not None
    result = cell.solve()
    if isinstance(known, RelaxationResult) and isinstance(result, RelaxationResult):
        if known.smoothing:
            result = result.smoothed(known.smoothing)
        if isinstance(known.solver, SavedSolver):
            warn_accuracy(
                f"The result's field came from {known.solver.description}, which cannot be solved "
                f"again. These atoms come from {type(result.solver).__name__} in its place."
            )
            return result
    distance = _pattern_distance(known, result)
    if distance > _SAME_STATE:
        warn_accuracy(
            f"The commensurate cell has relaxed to another state than the result's: the sizes of "
            f"their modes differ by {distance:.0%}, and its energy is {result.energy:.5e} eV/Å², "
            f"against {known.energy:.5e}."
        )
    return result


def _pattern_distance(known: LayeredResult, result: LayeredResult) -> float:
    """Return how far two patterns differ, from 0 to √2, ignoring position and amplitude."""
    layers = range(len(known.layout.sheets))
    overlap = 0.0
    for layer in layers:
        old_field = known.layer_field(layer)
        new_field = result.layer_field(layer)
        indices = old_field.spectrum.indices
        old_moduli = np.linalg.norm(old_field.amplitudes(indices), axis=(0, 2))
        new_moduli = np.linalg.norm(new_field.amplitudes(indices), axis=(0, 2))
        overlap += 2 * float(old_moduli @ new_moduli)
    old_size = math.hypot(*(known.layer_field(layer).rms for layer in layers))
    new_size = math.hypot(*(result.layer_field(layer).rms for layer in layers))
    sizes = old_size * new_size
    return math.sqrt(max(2 - 2 * overlap / sizes, 0)) if sizes else 0.0
