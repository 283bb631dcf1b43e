"""A periodic cell of the atoms of any relaxed layers."""

from __future__ import annotations

from functools import partial
from typing import TYPE_CHECKING

import attrs
import numpy as np

from ..errors import InputError, UnsupportedProblemError, warn_accuracy
from ..extras import require
from ..geometry import MoireGeometry
from ..models.base import RelaxationModel
from ..models.basis import SITES, Basis, moved
from ..models.bilayer import LAYERS, Bilayer
from ..models.layout import height_levers
from ..models.registry import at_zero_shift, described
from ..numerics.arrays import Floats
from ..result.doubts import known_ripple
from ..result.layered import LayeredResult
from ..result.observables import mean_spacing
from ..result.sublattice_shift import checked_shift
from ..solvers.base import Solver
from . import assembly
from .as_read import ReadLayer, fitted_shift, warn_if_without_sublattices, warn_of_lost_ripple
from .assembly import MAX_ATOMS, Gap, Plane
from .bent import Surfaces
from .problems import Problem, of_bilayer, of_result

if TYPE_CHECKING:
    from ase import Atoms


class _NotGiven(float):
    """A default of zero that can be told from a zero that the user gave."""


#: The default κ: a structure's own for its result, and otherwise 0.
OWN_SHIFT: float = _NotGiven(0.0)


def relaxed_atoms(
    model: RelaxationModel | LayeredResult,
    geometry: MoireGeometry | None = None,
    solver: Solver | None = None,
    *,
    indices: tuple[int, int] | None = None,
    rigid: bool = False,
    spacing: float | None = None,
    vacuum: float = 20.0,
    max_atoms: int = MAX_ATOMS,
    shift: tuple[float, float] | str | None = None,
    sublattice_shift: float = OWN_SHIFT,
) -> Atoms:
    """Build the commensurate cell of a bilayer that is nearest to a geometry, relaxed and
    corrugated.

    Args:
        model: The material, or a result of any kind in place of it and the geometry. If that
            result's cell is commensurate, its field places the atoms. Otherwise a warning says so,
            and the nearest commensurate cell is relaxed again.
        geometry: The twist and the strain.
        solver: None is ``IterativeFourier()``, or the result's own.
        indices: (m, n) picks that cell of two equal lattices. A geometry then gives only the
            twist's sign.
        rigid: Gives the flat, unrelaxed cell, with the same order of atoms.
        spacing: Makes the layers flat, and so many Å apart.
        vacuum: The empty height, in Å, from 0.01 to 100,000.
        max_atoms: The size limit.
        shift: Picks one untwisted unit cell, as for a scan: the shift in fractions of a1 and a2, or
            a stacking's name.
        sublattice_shift: κ, from 0 to 1. The two sublattices of each graphene layer move apart
            under shear, so that a bond stretches by 1 - κ of what it would. If it is left out,
            the result of a structure keeps its own shift, as it keeps its ripple.

    Returns:
        Atoms that are not wrapped into their cell. ``info`` holds its true ``twist_deg``, ``eps1``,
        ``eps2`` and ``phi_deg``, and ``arrays["layer"]`` is 0 below and 1 above.

    Raises:
        InputError: The arguments do not describe one cell.
        UnsupportedProblemError: The model lacks its atoms or spacings, or the cell is past the
            limit.
    """
    if not isinstance(model, LayeredResult):
        problem = of_bilayer(model, geometry, solver, indices, shift)
    elif geometry is None and shift is None:
        problem = of_result(model, solver, indices)
    else:
        raise InputError("A result has its own cell; leave out the geometry and the shift.")
    return built(problem, rigid, spacing, vacuum, max_atoms, sublattice_shift)[0]


def built(
    problem: Problem,
    rigid: bool = False,
    spacing: float | None = None,
    vacuum: float = 20.0,
    max_atoms: int = MAX_ATOMS,
    sublattice_shift: float = OWN_SHIFT,
) -> tuple[Atoms, LayeredResult | None]:
    """The atoms, and the result that placed them, if any."""
    spacing, vacuum = assembly.checked_lengths(spacing, vacuum)
    if problem.bends and spacing is not None and not rigid:
        raise InputError(
            "A spacing makes the layers flat; leave out it (--spacing) or the bending."
        )
    bases, gaps = _bases(problem, spacing)
    own_shift = sublattice_shift is OWN_SHIFT
    if own_shift and not rigid:
        sublattice_shift = fitted_shift(problem.given)
    else:
        sublattice_shift = checked_shift(sublattice_shift)
    kappas = _kappas(problem, bases, sublattice_shift)
    require("atoms")
    cell = problem.fit(partial(assembly.check_count, bases, max_atoms))
    if cell.doubt:
        warn_accuracy(cell.doubt + ("and it is rigid." if rigid else "and it is relaxed again."))
    result = None if rigid or cell.solve is None else cell.solve()
    if problem.given is not None and result is not None:
        warn_if_without_sublattices(problem.given)
        warn_of_lost_ripple(
            problem.given, is_relaxed_again=not cell.keeps, is_flattened=spacing is not None
        )
    is_as_read = result is not None and result.sublattices is not None and spacing is None
    shifts = cell.offsets if result is None or is_as_read else result.offsets
    counts, info = -np.diff(cell.spannings, axis=0).mT, dict(cell.info)
    patterns = zip(gaps, problem.bilayers, shifts, counts, strict=True)
    flat = np.array(
        [mean_spacing(x, f, n) if gap.varies else gap.flat for gap, x, f, n in patterns]
    )
    levers = height_levers(cell.rigid or [False] * len(bases))
    constants = [x.lattice_constant for x in (problem.bilayers[0], *problem.bilayers)]
    offsets = np.cumsum([(0, 0), *shifts], axis=0)
    planes = list(map(Plane, bases, cell.spannings, constants, offsets))
    for index, lever in enumerate(levers):
        planes[index] = planes[index]._replace(
            field=partial(result.layer_field, index) if result else None,
            height=partial(_height, result, gaps, lever) if result else float(lever @ flat),
            sublattice_shift=kappas[index],
        )
    if sublattice_shift:
        info["sublattice_shift"] = sublattice_shift
    heights = getattr(result, "heights", None) if spacing is None else None
    if heights is None and (result is None or not all(gap.varies for gap in gaps)):
        info["spacing"] = flat if np.ndim(info["twist_deg"]) else float(flat[0])
    if result is not None:
        if solver := result.problem_record().get("solver"):
            info["solver"] = assembly.one_line(solver)
        if problem.bilayers[0].has_energy:
            info["error_estimate"] = result.error_estimate
    if result is not None and is_as_read:
        layers = [ReadLayer(result, index, own_shift) for index in range(len(planes))]
        planes = [plane._replace(read=layer) for plane, layer in zip(planes, layers, strict=True)]
        if own_shift:  # The fields hold it already.
            planes = [plane._replace(sublattice_shift=0.0) for plane in planes]
        info["ripple"] = known_ripple(result)
        if heights is not None:
            info["cell_strain"] = heights.cell_strain[[0, 1, 0], [0, 1, 1]]
        span = layers[0].span()[0], layers[-1].span()[1]
        return assembly.assembled(planes, cell.vectors, span, vacuum, info), result
    if result is not None and heights is not None:
        bent = Surfaces(result, heights)
        planes = [
            plane._replace(height=partial(bent.height, index), normal=partial(bent.normal, index))
            for index, plane in enumerate(planes)
        ]
        info |= {
            "ripple": heights.ripple(),
            "cell_strain": heights.cell_strain[[0, 1, 0], [0, 1, 1]],
        }
        shape = bent.span(), vacuum, info, heights.cell_strain
        return assembly.assembled(planes, cell.vectors, *shape), result
    low, high = levers[[0, -1]] @ [gap.widest for gap in gaps]
    return assembly.assembled(planes, cell.vectors, (low, high), vacuum, info), result


def _kappas(problem: Problem, bases: list[Basis], kappa: float) -> list[float]:
    """Each layer's κ. A plane's strain counts from its interface's mean lattice, not its own."""
    first, kappas = problem.bilayers[0], []
    layers = [(first, first.bottom), *((bilayer, bilayer.top) for bilayer in problem.bilayers)]
    for (bilayer, layer), basis in zip(layers, bases, strict=True):
        is_graphene = [atom.symbol for atom in basis] == ["C", "C"]
        kappas.append(
            is_graphene * kappa * (bilayer.lattice_constant / layer.lattice_constant) ** 2
        )
    if kappa and not any(kappas):
        raise UnsupportedProblemError(
            "The sublattices' shift is known for graphene alone, and no layer here is that. Leave "
            "out sublattice_shift (--sublattice-shift)."
        )
    return kappas


def _height(result: LayeredResult, gaps: list[Gap], levers: Floats, points: Floats) -> Floats:
    total = np.zeros(points.shape[:-1])
    for index in np.flatnonzero(levers).tolist():
        gap = gaps[index]
        total += levers[index] * (
            result.interface(index).corrugation(points) if gap.varies else gap.flat
        )
    return total


def _bases(problem: Problem, spacing: float | None) -> tuple[list[Basis], list[Gap]]:
    """Each layer's atoms at zero offset. An inner layer's two interfaces must agree on them."""
    bases: list[Basis] = []
    gaps = []
    for index, model in enumerate(map(Bilayer.from_model, problem.models)):
        joined = problem.bilayers[index]
        layers = {x: getattr(model if described(model, x) else joined, x) for x in LAYERS}
        top, bottom = at_zero_shift(model := attrs.evolve(model, **layers))
        bases = bases or [bottom]
        fits = [t for t in SITES.values() if _alike(moved(bottom, t), bases[-1])]
        if not fits:
            turned = any(_alike(moved(bottom, t, -1), bases[-1]) for t in SITES.values())
            raise InputError(
                f"Interfaces {index - 1} and {index} disagree about the "
                + (
                    f"direction of layer {index}, by 60°. Turn one of them over, as "
                    "Stack.alternating and --twists do, or with turned_over in a stack file."
                    if turned
                    else f"atoms of layer {index}. Check that each model is the right way up."
                )
            )
        bases.append(moved(top, fits[0]))
        gaps.append(assembly.gap_of(model, top, bottom, spacing))
    return bases, gaps


def _alike(first: Basis, second: Basis) -> bool:
    ours, theirs = (
        [atom[:2] for atom in sorted(basis, key=lambda x: (x.z, x))] for basis in (first, second)
    )
    return ours == theirs
