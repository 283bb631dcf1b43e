"""A periodic cell of the atoms of any relaxed layers.

``built`` does the work. It finds each layer's basis, fits a commensurate cell, relaxes the layers
on it, describes each layer as a ``Plane``, and has ``assembly`` place the atoms. A layer's levers
are the weights with which the interfaces' spacings add up to its height.
"""

from __future__ import annotations

from functools import partial
from typing import TYPE_CHECKING, Any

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
from ..models.shared_strain import components, warn_if_left_out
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
from .cells import Fitted
from .problems import Problem, of_bilayer, of_result

if TYPE_CHECKING:
    from ase import Atoms


class _NotGiven(float):
    """A default of zero that can be told from a zero that the user gave."""


#: The default κ: a structure's own for its result, and otherwise 0.
OWN_SHIFT: float = _NotGiven(0.0)
_FIXED_CELL = 'Bending(cell="fixed") (--fixed-cell)'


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
    mean_strain: bool = False,
) -> Atoms:
    """Build the relaxed, corrugated, commensurate cell of a bilayer nearest to a geometry.

    Args:
        model: The material, or a result of any kind in place of it and the geometry. If that
            result's cell is commensurate, its field places the atoms. Otherwise a warning says so,
            and the nearest commensurate cell is relaxed again.
        geometry: The twist and the strain.
        solver: None is ``IterativeFourier()``, or the result's own.
        indices: (m, n) picks that cell of two equal lattices. A geometry then gives only the
            twist's sign.
        rigid: Gives the flat, unrelaxed cell, with the same order of atoms.
        spacing: The distance in Å between the layers, which are then flat.
        vacuum: The empty height, in Å, from 0.01 to 100,000.
        max_atoms: The size limit.
        shift: Picks one untwisted unit cell, as for a scan: the shift in fractions of a1 and a2, or
            a stacking's name.
        sublattice_shift: κ, from 0 to 1. The two sublattices of each graphene layer move apart
            under shear, so that a bond stretches by 1 - κ of what it otherwise would. If it is left
            out, the result of a structure keeps its own shift, as it keeps its ripple.
        mean_strain: Whether to keep the strain that all layers of a stack share. Otherwise it is
            left out, with a warning above 0.2 %. ``info["shared_strain"]`` has its xx, yy and xy.
            A geometry has no such strain.

    Returns:
        Atoms that are not wrapped into their cell. ``info`` holds its true ``twist_deg``, ``eps1``,
        ``eps2`` and ``phi_deg``, and ``arrays["layer"]`` is 0 below and 1 above.

    Raises:
        InputError: The arguments do not describe one cell.
        UnsupportedProblemError: The model lacks its atoms or spacings, or the cell is past the
            limit.
    """
    if not isinstance(model, LayeredResult):
        problem = of_bilayer(model, geometry, solver, indices, shift, mean_strain)
    elif geometry is None and shift is None:
        problem = of_result(model, solver, indices, mean_strain)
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
    """Return the atoms of a problem, and the result that placed them, if any.

    The other arguments are those of ``relaxed_atoms``.
    """
    spacing, vacuum = assembly.checked_lengths(spacing, vacuum)
    if problem.bends and spacing is not None and not rigid:
        raise InputError(
            "A spacing makes the layers flat; leave out it (--spacing) or the bending."
        )
    if problem.mean_strain and problem.is_free and problem.shared_strain.any():
        raise InputError(
            "Layers that bend in a free cell shed their mean strain. Leave out mean_strain "
            f"(--mean-strain), or relax them with {_FIXED_CELL}."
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
    if not problem.mean_strain:
        also = f", with {_FIXED_CELL}" if problem.is_free else ""
        warn_if_left_out(problem.shared_strain, "atoms", also)
    if cell.doubt:
        ending = "and it is rigid." if rigid else "and it is relaxed again."
        warn_accuracy(cell.doubt + ending)
    result = None if rigid or cell.solve is None else cell.solve()
    if problem.given is not None and result is not None:
        warn_if_without_sublattices(problem.given)
        warn_of_lost_ripple(
            problem.given, is_relaxed_again=not cell.keeps, is_flattened=spacing is not None
        )
    is_as_read = result is not None and result.sublattices is not None and spacing is None
    shifts = cell.offsets if result is None or is_as_read else result.offsets
    flat_spacings = _flat_spacings(problem, cell, gaps, shifts)
    # A layer's height is the product of its row of levers with the interfaces' spacings.
    levers = height_levers(cell.rigid or [False] * len(bases))
    constants = [bilayer.lattice_constant for bilayer in (problem.bilayers[0], *problem.bilayers)]
    offsets = np.cumsum([(0, 0), *shifts], axis=0)
    planes = []
    for index, lever in enumerate(levers):
        plane = Plane(
            bases[index],
            cell.spannings[index],
            constants[index],
            offsets[index],
            sublattice_shift=kappas[index],
            stretch=cell.stretch,
        )
        if result is None:
            plane = plane._replace(height=float(lever @ flat_spacings))
        else:
            plane = plane._replace(
                field=partial(result.layer_field, index),
                height=partial(_height, result, gaps, lever),
            )
        planes.append(plane)

    heights = result.heights if result is not None and spacing is None else None
    info = dict(cell.info)
    if problem.mean_strain or problem.shared_strain.any():
        info["mean_strain"] = problem.mean_strain
        info["shared_strain"] = components(problem.shared_strain)
    if sublattice_shift:
        info["sublattice_shift"] = sublattice_shift
    if heights is None and (result is None or not all(gap.varies for gap in gaps)):
        info["spacing"] = flat_spacings if np.ndim(info["twist_deg"]) else float(flat_spacings[0])
    if result is not None:
        info |= _solver_info(problem, result)

    strain = None
    if result is not None and is_as_read:
        planes, span = _read_planes(planes, result, own_shift)
        info["ripple"] = known_ripple(result)
    elif result is not None and heights is not None:
        planes, span = _bent_planes(planes, Surfaces(result, heights))
        info["ripple"] = heights.ripple()
        strain = heights.cell_strain
    else:
        low, high = levers[[0, -1]] @ [gap.widest for gap in gaps]
        span = (low, high)
    if heights is not None:
        info["cell_strain"] = components(heights.cell_strain)
    if cell.stretch is not None:
        bent = np.eye(2) if strain is None else np.eye(2) + strain
        strain = bent @ cell.stretch.T - np.eye(2)
    return assembly.assembled(planes, cell.vectors, span, vacuum, info, strain), result


def _flat_spacings(problem: Problem, cell: Fitted, gaps: list[Gap], shifts: Floats) -> Floats:
    """Return each interface's spacing in Å where the layers are flat."""
    counts = -np.diff(cell.spannings, axis=0).mT
    spacings = []
    for gap, bilayer, shift, count in zip(gaps, problem.bilayers, shifts, counts, strict=True):
        spacings.append(mean_spacing(bilayer, shift, count) if gap.varies else gap.flat)
    return np.array(spacings)


def _solver_info(problem: Problem, result: LayeredResult) -> dict[str, Any]:
    """Return the entries of the atoms' ``info`` that say how the field was found."""
    info: dict[str, Any] = {}
    if solver := result.problem_record().get("solver"):
        info["solver"] = assembly.one_line(solver)
    if problem.bilayers[0].has_energy:
        info["error_estimate"] = result.error_estimate
    return info


def _read_planes(
    planes: list[Plane], result: LayeredResult, own_shift: bool
) -> tuple[list[Plane], tuple[float, float]]:
    """Return the planes as a structure had them, and their lowest and highest point."""
    layers = [ReadLayer(result, index, own_shift) for index in range(len(planes))]
    planes = [plane._replace(read=layer) for plane, layer in zip(planes, layers, strict=True)]
    if own_shift:  # The fields hold it already.
        planes = [plane._replace(sublattice_shift=0.0) for plane in planes]
    return planes, (layers[0].span()[0], layers[-1].span()[1])


def _bent_planes(planes: list[Plane], bent: Surfaces) -> tuple[list[Plane], tuple[float, float]]:
    """Return the planes on bent surfaces, and their lowest and highest point."""
    planes = [
        plane._replace(height=partial(bent.height, index), normal=partial(bent.normal, index))
        for index, plane in enumerate(planes)
    ]
    return planes, bent.span()


def _kappas(problem: Problem, bases: list[Basis], kappa: float) -> list[float]:
    """Return each layer's κ, which is 0 for all but graphene.

    It is rescaled, since a plane's strain counts from its interface's mean lattice and not from its
    own.
    """
    first = problem.bilayers[0]
    kappas = []
    layers = [(first, first.bottom), *((bilayer, bilayer.top) for bilayer in problem.bilayers)]
    for (bilayer, layer), basis in zip(layers, bases, strict=True):
        is_graphene = [atom.symbol for atom in basis] == ["C", "C"]
        size_ratio = bilayer.lattice_constant / layer.lattice_constant
        kappas.append(kappa * size_ratio**2 if is_graphene else 0.0)
    if kappa and not any(kappas):
        raise UnsupportedProblemError(
            "The sublattices' shift is known for graphene alone, and no layer here is that. Leave "
            "out sublattice_shift (--sublattice-shift)."
        )
    return kappas


def _height(result: LayeredResult, gaps: list[Gap], levers: Floats, points: Floats) -> Floats:
    """Return a corrugated layer's height in Å at points, from its levers on the spacings."""
    total = np.zeros(points.shape[:-1])
    for index in np.flatnonzero(levers).tolist():
        gap = gaps[index]
        spacing = result.interface(index).corrugation(points) if gap.varies else gap.flat
        total += levers[index] * spacing
    return total


def _bases(problem: Problem, spacing: float | None) -> tuple[list[Basis], list[Gap]]:
    """Return each layer's atoms at zero offset, and each interface's gap.

    Raise InputError if an inner layer's two interfaces disagree on its atoms.
    """
    bases: list[Basis] = []
    gaps = []
    for index, model in enumerate(map(Bilayer.from_model, problem.models)):
        joined = problem.bilayers[index]
        layers = {
            side: getattr(model if described(model, side) else joined, side) for side in LAYERS
        }
        model = attrs.evolve(model, **layers)
        top, bottom = at_zero_shift(model)
        if not bases:
            bases.append(bottom)
        # These shifts, in thirds of a1 + a2, put this interface's bottom on the last one's top.
        fits = [thirds for thirds in SITES.values() if _alike(moved(bottom, thirds), bases[-1])]
        if not fits:
            raise _disagreement(index, bottom, bases[-1])
        bases.append(moved(top, fits[0]))
        gaps.append(assembly.gap_of(model, top, bottom, spacing))
    return bases, gaps


def _disagreement(index: int, from_above: Basis, from_below: Basis) -> InputError:
    """Return the error for an inner layer whose two interfaces give it different atoms."""
    start = f"Interfaces {index - 1} and {index} disagree about the"
    if any(_alike(moved(from_above, thirds, -1), from_below) for thirds in SITES.values()):
        return InputError(
            f"{start} direction of layer {index}, by 60°. Turn one of them over, as "
            "Stack.alternating and --twists do, or with turned_over in a stack file."
        )
    return InputError(f"{start} atoms of layer {index}. Check that each model is the right way up.")


def _alike(first: Basis, second: Basis) -> bool:
    """Return whether two bases have the same elements on the same sites, from the bottom up."""

    def pattern(basis: Basis) -> list[tuple[str, str]]:
        upward = sorted(basis, key=lambda atom: (atom.z, atom))
        return [(atom.symbol, atom.site) for atom in upward]

    return pattern(first) == pattern(second)
