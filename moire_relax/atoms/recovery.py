"""From the atoms of two or more layers back to their geometry and their field.

``recovered`` splits a structure into crystals, matches them to a model or names them by their
atoms, and fits a Fourier series to each. ``_bilayer`` or ``_stack`` makes a result of those series.
"""

from __future__ import annotations

import itertools
import math
from collections.abc import Callable, Sequence
from typing import TYPE_CHECKING, NamedTuple

import attrs
import numpy as np

from .. import checks
from ..errors import InputError, warn_accuracy
from ..extras import require
from ..functional.grid import Spectrum
from ..geometry import Heterostrain, lattice
from ..minimise.watch import Progress
from ..models.base import RelaxationModel
from ..models.bilayer import Bilayer, is_graphene, potential
from ..models.graphene import CarrKaxiras
from ..models.records import Record, model_name, plain, problem_record
from ..models.registry import stacking_names
from ..models.sheet import Sheet
from ..numerics.arrays import Complexes, Floats, Integers, pack
from ..result.doubts import READ_FROM_ATOMS, known_ripple, warn_of_structure
from ..result.field import complex_amplitudes
from ..result.heights import Heights
from ..result.interface import Interface
from ..result.layered import LayeredResult
from ..result.local import LayerPair, zeta_about
from ..result.observables import displacement
from ..result.own_layers import OwnLayers
from ..result.result import RelaxationResult
from ..result.sublattice_shift import best_shift
from ..solvers.saved import SavedSolver
from ..stacks.layout import given_cell
from ..stacks.neighbours import is_in_a_well
from ..stacks.result import StackResult
from ..stacks.stack import restored
from .bonds import LEAST_VACUUM, slab_of
from .commensurate import CommensurateCell
from .comparison import like_for_like
from .crystals import Crystal, core_of, crystals_of
from .harmonics import Series, modes, one_of_each, rounding_of, series_of, sublattices_of
from .materials import as_found, as_modelled, dopant_notes, from_aa, layer_name, notes_on

if TYPE_CHECKING:
    from ase import Atoms

_STACKINGS = ("AA", "AB", "BA")
#: Carbon within this fraction of graphene's lattice constant is taken for graphene.
_GRAPHENE_TOLERANCE = 0.05
#: The field may miss this share of its RMS, or so many Å, before the atoms are called hot.
_RESIDUAL_SHARE = 0.2
_LEAST_RESIDUAL = 0.02
#: In Å. A stacking that is wider than AA by less than this may be so by the atoms' noise.
_CLEARLY_WIDER = 0.02
#: In Å. A smaller wave of a height is round-off, which a flat layer's map would show as a pattern.
_ROUND_OFF = 1e-12


class Recovered(NamedTuple):
    """The result, and what else the structure showed."""

    result: RelaxationResult | StackResult
    #: The commensurate cell of each interface.
    cells: tuple[CommensurateCell, ...]
    #: As they are in the structure, in Å: of the top and the bottom layer, or of a stack's in turn.
    lattice_constants: tuple[float, ...]
    #: The RMS in Å of what the field leaves of the atoms' displacements.
    residual: float
    notes: tuple[str, ...]
    atom_count: int
    #: The layers' materials, in the order of ``lattice_constants``.
    layers: tuple[str, ...]
    #: Each interface's model, with its own spacings and not the structure's.
    models: tuple[RelaxationModel, ...]
    #: Those of the notes that count dopants, each of which was taken for its host.
    dopant_notes: tuple[str, ...]

    def record(self, *, progress: Callable[[Progress], object] | None = None) -> Record:
        """Return the data of ``measure --json``.

        With a model it includes the relaxation amplitudes ζ and the spacings that the model itself
        predicts for such layers, whose solve reports to ``progress``.
        """
        result = self.result
        layout = result.layout
        name = model_name(layout.bilayers[0])
        record: Record = {"model": name, "models": {}, "comparison": None}
        minimum = None
        if layout.bilayers[0].has_energy:
            comparison = like_for_like(result, self.models, progress)
            minimum = comparison.minimum
            record["comparison"] = {
                "minimum": comparison.kind,
                "frozen_layer": comparison.frozen_layer,
                "words": comparison.words,
            }
        interfaces = []
        for index, cell in enumerate(self.cells):
            twist_deg, strain = cell.twist_and_strain()
            interface = {"twist_deg": twist_deg, **attrs.asdict(strain), **_measures(result, index)}
            interface["stacking_names"] = stacking_names(layout.bilayers[index])
            interface["models"] = {} if minimum is None else {name: _measures(minimum, index)}
            interfaces.append(interface)
        if isinstance(result, RelaxationResult):
            record |= problem_record(result.model, result.geometry) | interfaces[0]
        else:
            record |= result.problem_record()
        record |= {
            "atoms": self.atom_count,
            "interfaces": interfaces,
            "layers": self.layers,
            "lattice_constants": self.lattice_constants,
            "residual": self.residual,
            "ripple": known_ripple(result),
            "notes": self.notes,
        }
        record["sublattice_shift"] = None
        if all(
            is_graphene(bilayer, side) for bilayer in layout.bilayers for side in ("top", "bottom")
        ):
            record["sublattice_shift"] = best_shift(result)[layout.listed]
        if not layout.bilayers[0].has_energy:
            record["model"] = None
        return dict(plain(record))


def _measures(result: LayeredResult, index: int) -> Record:
    """Return an interface's ζ, and its spacings and its layers' displacements in Å."""
    pair = result.interface(index)
    mean_spacing = None
    if result.heights is not None:
        mean_spacing = float(result.heights.spacings[index])
    elif pair.bilayer.height_aa is not None:
        mean_spacing = float(pair.corrugation(pair.field.samples()).mean())
    record: Record = {
        "zeta": None,
        "cosine_zeta": None,
        "spacings": {"mean": mean_spacing},
        "mean_spacing": mean_spacing,
        "layer_rms": {
            "top": result.layer_field(index + 1).rms,
            "bottom": result.layer_field(index).rms,
        },
    }
    if not pair.moire_cells:
        return record
    spacings = _named_spacings(pair.bilayer)
    if result.layout.bending is not None:  # Bent layers need not have the spacings they prefer.
        spacings = {name: float(pair.corrugation(pair.point(name))) for name in _STACKINGS}
    return record | {"zeta": pair.zeta, "cosine_zeta": pair.cosine_zeta, "spacings": spacings}


def _named_spacings(bilayer: Bilayer) -> Record:
    """Return a bilayer's spacings in Å under the stackings' names, with None if it has none."""
    return {"AA": bilayer.height_aa, "AB": bilayer.height_ab, "BA": bilayer.height_ba}


def _doubts_of_aa(result: LayeredResult) -> list[str]:
    """Return a warning for each moiré whose layers are wider apart elsewhere than at its AA."""
    doubts = []
    bilayers = result.layout.bilayers
    for index, bilayer in enumerate(bilayers):
        spacings = _named_spacings(bilayer)
        widest = max(spacings, key=spacings.__getitem__)
        if spacings[widest] < spacings["AA"] + _CLEARLY_WIDER:
            continue
        names = stacking_names(bilayer)
        taken = f", {names['AA']}," if names else ""
        other = names.get(widest, widest)
        fractions = potential(bilayer).highest_stacking + lattice.STACKINGS[widest]
        stacking = fractions @ lattice.lattice_vectors(bilayer.lattice_constant)
        zeta, cosine = zeta_about(result.interface(index), stacking)
        where = f" of interface {index}" if len(bilayers) > 1 else ""
        doubts.append(
            f"The stacking taken for AA{where}{taken} is not the widest: the layers are "
            f"{spacings['AA']:.2f} Å apart there, and {spacings[widest]:.2f} Å at {other}. "
            f"ζ depends on this choice. About {other}, ζ1 is {zeta[0]:z.4f}, and its "
            f"cosine part is {cosine[0]:z.4f}."
        )
    return doubts


def result_from_atoms(
    atoms: Atoms, model: RelaxationModel | None = None
) -> RelaxationResult | StackResult:
    """Read the geometry and the field of periodic hexagonal layers that were relaxed elsewhere.

    Each layer's displacement and height, and so the strains and the ``corrugation``, are the
    atoms' own. Zero shift is AA, the stacking is read along the layers' normal, and spacings are
    between the layers' innermost atoms. It warns if there is no vacuum, if the field leaves much of
    the atoms' displacements unexplained, or if the stacking taken for AA is not the widest.

    Args:
        atoms: In Å, with a cell. They may be in any order, wrapped, turned or shifted, and no rigid
            copy is needed.
        model: With a model, lengths are scaled to its lattice constant, and a bilayer's
            ``error_estimate`` is the distance from its minimum; a stack's is NaN. Without a model,
            whatever needs moduli or adhesion, such as ``energy``, raises UnsupportedProblemError.

    Returns:
        For two layers a RelaxationResult, in which several moiré cells are averaged, and for more a
        StackResult.

    Raises:
        InputError: There are overlapping atoms, a defect, an edge, a lone layer or no moiré cell,
            or the model is of another material.
    """
    found = recovered(atoms, model, carbon=None)
    for note in found.dopant_notes:
        warn_accuracy(f"In this structure, {note}.")
    return found.result


def recovered(
    atoms: Atoms,
    model: RelaxationModel | None = None,
    carbon: RelaxationModel | None = CarrKaxiras(),  # noqa: B008
) -> Recovered:
    """Return the result of ``result_from_atoms``, with all else that the structure shows.

    Graphene without a model gets the model ``carbon``.
    """
    require("atoms")
    from ase import Atoms

    slab = slab_of(checks.instance(atoms, "atoms", Atoms, "what ase.io.read returns"))
    model = None if model is None else from_aa(model)
    crystals = crystals_of(slab)
    notes = notes_on(crystals)
    dopants = tuple(dopant_notes(crystals))
    is_graphene_only = all(layer_name(crystal) == "graphene" for crystal in crystals)
    if model is None and carbon is not None and is_graphene_only:
        sizes = np.array([crystal.lattice_constant for crystal in crystals])
        if abs(sizes / carbon.lattice_constant - 1).max() < _GRAPHENE_TOLERANCE:
            model = carbon
    if model is None:
        crystals, models = as_found(crystals)
    else:
        crystals, models, is_turned_over = as_modelled(crystals, model)
        if is_turned_over:
            notes.append("it is turned over about x, to be the same way up as the model")
    cells = [
        CommensurateCell(top.spanning, bottom.spanning, pair.lattice_constant, None, pair.mismatch)
        for (bottom, top), pair in zip(itertools.pairwise(crystals), models, strict=True)
    ]
    if not any(lattice.cell_count(cell.bottom - cell.top) for cell in cells):
        raise InputError(
            "The structure has no moiré cell: its layers are aligned, or differ along one line."
        )
    rounding = rounding_of(atoms)
    result: RelaxationResult | StackResult
    if len(cells) == 1:
        result, series = _bilayer(crystals, models[0], cells[0], rounding)
    else:
        result, series = _stack(crystals, models, rounding)
    doubts = _doubts_of_aa(result)
    if slab.vacuum < LEAST_VACUUM:
        doubts.append(
            f"The structure has no vacuum: its outer layers are {slab.vacuum:.2g} Å from their "
            f"images, so each layer has two interfaces. It is read as {len(crystals)} free layers, "
            "cut at the widest gap, and its field is not that of such a slab."
        )
    averaged = lattice.cell_count(cells[0].bottom - cells[0].top) if len(cells) == 1 else 1
    if averaged > 1:
        notes.append(f"its {averaged} moiré cells are averaged")
    residual = max(
        math.hypot(lower.miss, upper.miss) * cell.lattice_constant
        for (lower, upper), cell in zip(itertools.pairwise(series), cells, strict=True)
    )
    size = max(result.interface(index).field.rms for index in range(len(cells)))
    if residual > max(_RESIDUAL_SHARE * size, _LEAST_RESIDUAL):
        differ = f"The {averaged} moiré cells differ, and are averaged; or the"
        doubts.append(
            f"The field, of RMS {size:.2g} Å, leaves {residual:.2g} Å of the atoms' displacements. "
            f"{differ if averaged > 1 else 'The'} atoms are hot or not relaxed."
        )
    result = attrs.evolve(result, structure_warnings=tuple(doubts))
    warn_of_structure(result)
    listed = [crystals[index] for index in result.layout.listed]
    constants = tuple(crystal.lattice_constant for crystal in listed)
    names = tuple(layer_name(crystal) for crystal in listed)
    return Recovered(
        result=result,
        cells=tuple(cells),
        lattice_constants=constants,
        residual=residual,
        notes=tuple(notes),
        atom_count=len(atoms),
        layers=names,
        models=tuple(models),
        dopant_notes=dopants,
    )


def _bilayer(
    crystals: list[Crystal], model: RelaxationModel, cell: CommensurateCell, rounding: float
) -> tuple[RelaxationResult, list[Series]]:
    """Return the result of two layers, and the series of each. The ``rounding`` is in Å."""
    geometry = cell.geometry
    counts = cell.bottom - cell.top
    indices = modes(geometry.reciprocal_vectors, np.eye(2, dtype=np.int64), crystals)
    series = [series_of(crystal, counts, indices) for crystal in crystals]
    lower, upper = series
    # U⁻ is the moiré's own fractions plus δU, once their origin is where its mean vanishes.
    origin = upper.offset - lower.offset + potential(Bilayer.from_model(model)).highest_stacking
    phases = np.exp(-2j * math.pi * (indices @ origin))
    amplitudes = np.array([layer.amplitudes for layer in series]) * phases[:, None]
    half = one_of_each(indices)
    moves = amplitudes[:, half, :2] @ lattice.lattice_vectors(model.lattice_constant)
    heights = _heights(indices, geometry.reciprocal_vectors, amplitudes[..., 2], [model])
    waves = moves[1] - moves[0] + complex_amplitudes(heights.slip(0)[0])
    result = RelaxationResult.from_amplitudes(
        model, geometry, SavedSolver(READ_FROM_ATOMS), indices[half], -waves.imag, waves.real
    )
    measured = _with_spacings(result, indices, amplitudes[1, :, 2] - amplitudes[0, :, 2])
    sides = geometry.lattice_vectors
    fields = sublattices_of(crystals, series, indices, counts, origin, sides, rounding)
    result = attrs.evolve(result, own_layers=OwnLayers(moves, heights))
    if not measured.has_energy:
        model = measured
    return attrs.evolve(result, model=model, bilayer=measured, sublattices=fields), series


def _stack(
    crystals: list[Crystal], models: Sequence[RelaxationModel], rounding: float
) -> tuple[StackResult, list[Series]]:
    """Return the result of three or more layers, and their series. The ``rounding`` is in Å."""
    spannings = np.array([crystal.spanning for crystal in crystals])
    moires = spannings[:-1] - spannings[1:]
    first = next(index for index, moire in enumerate(moires) if lattice.cell_count(moire))
    # A cell that is one moiré's own takes that moiré's sides, as a stack's does.
    is_own = lattice.cell_count(moires[first]) == 1
    counts = moires[first] if is_own else np.eye(2, dtype=np.int64)
    spannings = lattice.unimodular_inverse(counts) @ spannings
    constant = models[first].lattice_constant
    mismatch = models[first].mismatch
    sides = CommensurateCell(
        spannings[first + 1], spannings[first], constant, None, mismatch
    ).vectors
    indices = modes(lattice.dual(sides), (spannings[:-1] - spannings[1:]).mT, crystals)
    series = [series_of(crystal, counts, indices) for crystal in crystals]
    # As in a bilayer, the first moiré has zero shift at the origin.
    shift = series[first + 1].offset - series[first].offset
    origin = shift @ np.linalg.inv(spannings[first] - spannings[first + 1])
    offsets = np.array([layer.offset for layer in series]) + origin @ spannings
    phases = np.exp(-2j * math.pi * (indices @ origin))
    amplitudes = np.array([layer.amplitudes for layer in series]) * phases[:, None]
    half = one_of_each(indices)
    heights = _heights(indices, lattice.dual(sides), amplitudes[..., 2], models)
    parts = (sides, spannings, offsets, heights, amplitudes[:, half, :2])
    # A first result locates the stackings, at which the structure's spacings are then read.
    provisional = _stack_result(models, *parts)
    gaps = np.diff(amplitudes[..., 2], axis=0)
    measured = [
        _with_spacings(provisional.interface(index), indices, gap) for index, gap in enumerate(gaps)
    ]
    fields = sublattices_of(crystals, series, indices, counts, origin, sides, rounding)
    return attrs.evolve(_stack_result(measured, *parts), sublattices=fields), series


def _heights(
    indices: Integers, reciprocal: Floats, levels: Complexes, models: Sequence[RelaxationModel]
) -> Heights:
    """Return the layers' heights from their amplitudes in Å, as [layer, mode] with G = 0 first."""
    half = one_of_each(indices)
    between_cores = np.diff(levels[:, 0].real)
    spacings = between_cores + [_core_to_plane(Bilayer.from_model(model)) for model in models]
    waves = np.where(abs(levels[:, half]) < _ROUND_OFF, 0, levels[:, half])
    return Heights(indices[half], reciprocal, waves, spacings, between_cores)


def _core_to_plane(bilayer: Bilayer) -> float:
    """Return what a model adds to a spacing in Å, if it counts heights from another plane."""
    added = 0.0
    for layer, sign in ((bilayer.top, -1), (bilayer.bottom, 1)):
        if layer.atoms:
            added += sign * float(np.mean([layer.atoms[row].z for row in core_of(layer.atoms)]))
    return added


def _with_spacings(pair: LayerPair, indices: Integers, gap: Complexes) -> Bilayer:
    """Return a pair's bilayer with the spacings of the series ``gap`` at AA, AB and BA.

    Layers without a moiré get the mean spacing at all three.
    """
    bilayer = pair.bilayer
    heights: Floats = np.full(3, gap[0].real)
    if pair.moire_cells:
        points = np.array([pair.point(name) for name in _STACKINGS])
        waves = indices @ pair.geometry.reciprocal_vectors
        heights = (np.exp(1j * (points @ waves.T)) @ gap).real
    aa, ab, ba = (heights + _core_to_plane(bilayer)).tolist()
    return attrs.evolve(bilayer, height_aa=aa, height_ab=ab, height_ba=ba)


def _stack_result(
    models: Sequence[RelaxationModel],
    sides: Floats,
    spannings: Integers,
    offsets: Floats,
    heights: Heights,
    amplitudes: Complexes,
) -> StackResult:
    """Return a stack's result from the lattices and the series of a structure's layers.

    Each layer has its rows of lattice vectors that make the cell's sides, its offset from AA,
    and amplitudes on the modes of the heights, in fractions of a1 and a2.
    """
    bilayers = [Bilayer.from_model(model) for model in models]
    layers = [bilayers[0].bottom, *(bilayer.top for bilayer in bilayers)]
    steps = np.diff(offsets, axis=0) + [potential(bilayer).highest_stacking for bilayer in bilayers]
    steps -= np.rint(steps)
    sheet_offsets = np.cumsum([(0, 0), *steps], axis=0)
    sheets = []
    for layer, spanning, offset in zip(layers, spannings, sheet_offsets, strict=True):
        unstrained_sides = spanning @ lattice.lattice_vectors(layer.lattice_constant)
        sheets.append(_sheet(np.linalg.solve(unstrained_sides, sides).T, offset))
    counts = (spannings[:-1] - spannings[1:]).mT
    aligned = [index for index, count in enumerate(counts) if not count.any()]
    held = [index for index in aligned if not is_in_a_well(bilayers[index], steps[index])]
    stack = restored(
        {
            "sheets": sheets,
            "interfaces": list(models),
            "held": held,
            "order": "exact",
            "max_misfit": 0.0,
            "supercell": None,
            "_cell": given_cell(sides, counts),
        }
    )
    # An interface measures its shift on the mean of its two lattices.
    constants = [bilayer.lattice_constant for bilayer in (bilayers[0], *bilayers, bilayers[-1])]
    means = np.convolve(constants, [0.5, 0.5], "valid")
    waves = amplitudes @ lattice.lattice_vectors(1.0) * means[:, None, None]
    spectrum = Spectrum(heights.indices, pack(-waves.imag), pack(waves.real))
    shifts = np.zeros(steps.shape)
    result = StackResult(stack, spectrum, shifts, np.zeros(len(bilayers)), math.nan)
    if bilayers[0].has_energy:  # that of the flat model, in which the heights have no part
        adhesions = [_mean_adhesion(result.interface(index)) for index in range(len(bilayers))]
        result = attrs.evolve(result, mean_adhesions=np.array(adhesions))
    return attrs.evolve(result, heights=heights)


def _sheet(deformation: Floats, offset: Floats) -> Sheet:
    """Return the sheet whose lattice is that of its material under a deformation."""
    turn = lattice.turn_of(deformation)
    strain = lattice.rotation(-turn) @ deformation - np.eye(2)
    symmetric = ((strain + strain.T) / 2).round(13) + 0.0
    return Sheet(math.degrees(turn), Heterostrain.from_matrix(symmetric), tuple(offset.tolist()))


def _mean_adhesion(pair: Interface) -> float:
    """Return the mean adhesion in eV/Å², on a grid that resolves the finest wave several times."""
    field = pair.field
    side = 4 * int(abs(field.spectrum.indices).max() + 3 * abs(pair.geometry.counts).max()) + 1
    points = np.mgrid[:side, :side].reshape(2, -1).T / side @ pair.geometry.lattice_vectors
    shifts = field.rigid(points) + field.on_grid(side, displacement)
    return float(pair.bilayer.adhesion(shifts).mean())
