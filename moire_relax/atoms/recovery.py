"""From the atoms of two or more layers back to their geometry and their field."""

from __future__ import annotations

import itertools
import math
from collections.abc import Callable, Sequence
from typing import TYPE_CHECKING, NamedTuple

import attrs
import numpy as np

from .. import checks
from ..errors import InputError
from ..extras import require
from ..geometry import lattice
from ..minimise.watch import Progress
from ..models.base import RelaxationModel
from ..models.bilayer import Bilayer, is_graphene, potential
from ..models.graphene import CarrKaxiras
from ..models.records import Record, model_name, plain, problem_record
from ..numerics.arrays import Complexes, Floats, Integers
from ..result.doubts import BENT_RIPPLE, READ_FROM_ATOMS, bent_warning, warn_of_structure
from ..result.field import complex_amplitudes
from ..result.heights import Heights
from ..result.local import LayerPair
from ..result.result import RelaxationResult
from ..result.sublattice_shift import best_shift
from ..solvers.iterative import IterativeFourier
from ..solvers.saved import SavedSolver
from ..stacks.result import StackResult
from .bonds import LEAST_VACUUM, slab_of
from .commensurate import CommensurateCell
from .crystals import Crystal, core_of, crystals_of
from .harmonics import Series, modes, one_of_each, series_of, sublattices_of
from .materials import as_found, as_modelled, from_aa, name_of
from .recovered_stack import stack_result

if TYPE_CHECKING:
    from ase import Atoms

_STACKINGS = ("AA", "AB", "BA")


class Recovered(NamedTuple):
    """The result, and what else the structure showed."""

    result: RelaxationResult | StackResult
    #: Of each interface.
    cells: tuple[CommensurateCell, ...]
    #: As they are in the structure, in Å: of the top and the bottom layer, or of a stack's in turn.
    lattice_constants: tuple[float, ...]
    #: The RMS in Å of what the field leaves of the atoms' displacements.
    residual: float
    notes: tuple[str, ...]
    atom_count: int
    #: Their materials, in the order of ``lattice_constants``.
    layers: tuple[str, ...]

    def record(self, *, progress: Callable[[Progress], object] | None = None) -> Record:
        """As ``measure --json`` has it: for two layers, with the model's own ζ and spacings."""
        result, layout = self.result, self.result.layout
        interfaces = []
        for index, cell in enumerate(self.cells):
            twist_deg, strain = cell.twist_and_strain()
            geometry = {"twist_deg": twist_deg, **attrs.asdict(strain)}
            interfaces.append(geometry | _measures(result.interface(index)))
        record: Record = {"model": model_name(layout.bilayers[0]), "models": {}}
        if isinstance(result, RelaxationResult):
            record |= problem_record(result.model, result.geometry) | interfaces[0]
            if result.bilayer.has_energy:
                own = IterativeFourier(1e-5, progress=progress).solve(result.model, result.geometry)
                record["models"][record["model"]] = _measures(own)
        else:
            record |= result.problem_record()
        record |= {"atoms": self.atom_count, "interfaces": interfaces}
        record |= {
            key: getattr(self, key) for key in ("layers", "lattice_constants", "residual", "notes")
        }
        record["sublattice_shift"] = None
        if all(is_graphene(x, side) for x in layout.bilayers for side in ("top", "bottom")):
            record["sublattice_shift"] = best_shift(result)[layout.listed]
        record["model"] = record["model"] if layout.bilayers[0].has_energy else None
        return dict(plain(record))


def _measures(pair: LayerPair) -> Record:
    heights = {name: getattr(pair.bilayer, f"height_{name.lower()}") for name in _STACKINGS}
    if not pair.moire_cells:
        return {"zeta": None, "spacings": {"mean": heights["AA"]}}
    return {"zeta": pair.zeta, "spacings": heights}


def result_from_atoms(
    atoms: Atoms, model: RelaxationModel | None = None
) -> RelaxationResult | StackResult:
    """Read the geometry and the field of periodic hexagonal layers that were relaxed elsewhere.

    Zero shift is AA, and the stacking is read along the layers' normal. ``corrugation`` has the
    structure's own spacings at AA, AB and BA, between the layers' innermost atoms. It warns if
    there is no vacuum, or if the field leaves much of the atoms' displacements.

    Args:
        atoms: In Å, with a cell. They may be in any order, wrapped, turned or shifted, and no rigid
            copy is needed.
        model: With one, lengths are scaled to its lattice constant, and a bilayer's
            ``error_estimate`` is the distance from its minimum; a stack's is NaN. Without, whatever
            needs moduli or adhesion, such as ``energy``, raises UnsupportedProblemError.

    Returns:
        For two layers a RelaxationResult, in which several moiré cells are averaged, and for more a
        StackResult.

    Raises:
        InputError: There are overlapping atoms, a defect, an edge, a lone layer or no moiré cell,
            or the model is of another material.
    """
    return recovered(atoms, model, carbon=None).result


def recovered(
    atoms: Atoms,
    model: RelaxationModel | None = None,
    carbon: RelaxationModel | None = CarrKaxiras(),  # noqa: B008
) -> Recovered:
    """``result_from_atoms``, with all that it finds. Graphene without a model takes ``carbon``."""
    require("atoms")
    from ase import Atoms

    slab = slab_of(checks.instance(atoms, "atoms", Atoms, "what ase.io.read returns"))
    model = None if model is None else from_aa(model)
    crystals, notes = crystals_of(slab), []
    if model is None and carbon is not None and (slab.numbers == 6).all():
        sizes = np.array([x.lattice_constant for x in crystals]) / carbon.lattice_constant
        model = carbon if abs(sizes - 1).max() < 0.05 else None
    if model is None:
        crystals, models = as_found(crystals)
    else:
        crystals, models, over = as_modelled(crystals, model)
        notes += ["it is turned over about x, to be the same way up as the model"] * over
    cells = [
        CommensurateCell(top.spanning, bottom.spanning, x.lattice_constant, None, x.mismatch)
        for (bottom, top), x in zip(itertools.pairwise(crystals), models, strict=True)
    ]
    if not any(lattice.cell_count(x.bottom - x.top) for x in cells):
        raise InputError(
            "The structure has no moiré cell: its layers are aligned, or differ along one line."
        )
    result, series = (
        _bilayer(crystals, models[0], cells[0]) if len(cells) == 1 else _stack(crystals, models)
    )
    doubts = list(result.structure_warnings)
    if slab.vacuum < LEAST_VACUUM:
        doubts.append(
            f"The structure has no vacuum: its outer layers are {slab.vacuum:.2g} Å from their "
            f"images, so each layer has two interfaces. It is read as {len(crystals)} free layers, "
            "cut at the widest gap, and its field is not that of such a slab."
        )
    averaged = lattice.cell_count(cells[0].bottom - cells[0].top) if len(cells) == 1 else 1
    notes += [f"its {averaged} moiré cells are averaged"] * (averaged > 1)
    residual = max(
        math.hypot(lower.miss, upper.miss) * cell.lattice_constant
        for (lower, upper), cell in zip(itertools.pairwise(series), cells, strict=True)
    )
    size = max(result.interface(index).field.rms for index in range(len(cells)))
    if residual > max(0.2 * size, 0.02):
        differ = f"The {averaged} moiré cells differ, and are averaged; or the"
        doubts.append(
            f"The field, of RMS {size:.2g} Å, leaves {residual:.2g} Å of the atoms' displacements. "
            f"{differ if averaged > 1 else 'The'} atoms are hot or not relaxed."
        )
    result = attrs.evolve(result, structure_warnings=tuple(doubts))
    warn_of_structure(result)
    listed = [crystals[index] for index in result.layout.listed]
    constants, names = zip(*((x.lattice_constant, name_of(x.basis)) for x in listed), strict=True)
    return Recovered(result, tuple(cells), constants, residual, tuple(notes), len(atoms), names)


def _bilayer(
    crystals: list[Crystal], model: RelaxationModel, cell: CommensurateCell
) -> tuple[RelaxationResult, list[Series]]:
    geometry, counts = cell.geometry, cell.bottom - cell.top
    indices = modes(geometry.reciprocal_vectors, np.eye(2, dtype=np.int64), crystals)
    lower, upper = series = [series_of(crystal, counts, indices) for crystal in crystals]
    # U⁻ is the moiré's own fractions plus δU, once their origin is where its mean vanishes.
    origin = upper.offset - lower.offset + potential(Bilayer.from_model(model)).highest_stacking
    phases = np.exp(-2j * math.pi * (indices @ origin))
    relative = (upper.amplitudes - lower.amplitudes) * phases[:, None]
    half, solver = one_of_each(indices), SavedSolver(READ_FROM_ATOMS)
    waves = relative[half, :2] @ lattice.lattice_vectors(model.lattice_constant)
    levels = np.array([x.amplitudes[:, 2] for x in series]) * phases
    heights = _heights(indices, geometry.reciprocal_vectors, levels)
    waves += complex_amplitudes(heights.slip(0)[0])
    result = RelaxationResult.from_amplitudes(
        model, geometry, solver, indices[half], -waves.imag, waves.real
    )
    measured = _with_spacings(result, indices, relative[:, 2])
    fields = sublattices_of(crystals, series, (counts, origin, geometry.lattice_vectors), indices)
    if fields is None and heights.ripple() > BENT_RIPPLE:  # Nothing else keeps the heights.
        result = attrs.evolve(result, structure_warnings=(bent_warning(heights.ripple()),))
    model = model if measured.has_energy else measured
    return attrs.evolve(result, model=model, bilayer=measured, sublattices=fields), series


def _stack(
    crystals: list[Crystal], models: Sequence[RelaxationModel]
) -> tuple[StackResult, list[Series]]:
    spannings = np.array([crystal.spanning for crystal in crystals])
    moires = spannings[:-1] - spannings[1:]
    first = next(index for index, x in enumerate(moires) if lattice.cell_count(x))
    # A cell that is one moiré's own takes that moiré's sides, as a stack's does.
    is_own = lattice.cell_count(moires[first]) == 1
    counts = moires[first] if is_own else np.eye(2, dtype=np.int64)
    spannings = lattice.unimodular_inverse(counts) @ spannings
    constant, mismatch = models[first].lattice_constant, models[first].mismatch
    sides = CommensurateCell(
        spannings[first + 1], spannings[first], constant, None, mismatch
    ).vectors
    indices = modes(lattice.dual(sides), (spannings[:-1] - spannings[1:]).mT, crystals)
    series = [series_of(crystal, counts, indices) for crystal in crystals]
    # As in a bilayer, the first moiré has zero shift at the origin.
    shift = series[first + 1].offset - series[first].offset
    origin = shift @ np.linalg.inv(spannings[first] - spannings[first + 1])
    offsets = np.array([x.offset for x in series]) + origin @ spannings
    phases = np.exp(-2j * math.pi * (indices @ origin))
    amplitudes = np.array([x.amplitudes for x in series]) * phases[:, None]
    half = one_of_each(indices)
    heights = _heights(indices, lattice.dual(sides), amplitudes[..., 2])
    parts = (sides, spannings, offsets, heights, amplitudes[:, half, :2])
    plain_result, gaps = stack_result(models, *parts), np.diff(amplitudes[..., 2], axis=0)
    measured = [_with_spacings(plain_result.interface(i), indices, x) for i, x in enumerate(gaps)]
    fields = sublattices_of(crystals, series, (counts, origin, sides), indices)
    return attrs.evolve(stack_result(measured, *parts), sublattices=fields), series


def _heights(indices: Integers, reciprocal: Floats, levels: Complexes) -> Heights:
    """From each layer's series, with its mean."""
    half, spacings = one_of_each(indices), np.diff(levels[:, 0].real)
    return Heights(indices[half], reciprocal, levels[:, half], spacings, spacings)


def _with_spacings(pair: LayerPair, indices: Integers, gap: Complexes) -> Bilayer:
    """With the structure's spacings, from their series. Layers without a moiré get the mean."""
    bilayer = pair.bilayer
    heights: Floats = np.full(3, gap[0].real)
    if pair.moire_cells:
        points = np.array([pair.point(name) for name in _STACKINGS])
        waves = indices @ pair.geometry.reciprocal_vectors
        heights = (np.exp(1j * (points @ waves.T)) @ gap).real
    for layer, sign in ((bilayer.top, -1), (bilayer.bottom, 1)):
        if layer.atoms:  # a model may count its heights from another plane
            heights += sign * np.mean([layer.atoms[row].z for row in core_of(layer.atoms)])
    aa, ab, ba = heights.tolist()
    return attrs.evolve(bilayer, height_aa=aa, height_ab=ab, height_ba=ba)
