"""From a bilayer's atoms back to its geometry and its field."""

from __future__ import annotations

import math
from collections import Counter
from collections.abc import Callable
from typing import TYPE_CHECKING, NamedTuple

import attrs
import numpy as np
from scipy.sparse import csgraph

from .. import checks
from ..errors import InputError, warn_accuracy
from ..extras import require
from ..geometry import MAX_TWIST_DEG, lattice
from ..models.base import RelaxationModel
from ..models.basis import SITES, Basis
from ..models.bilayer import LAYERS, Bilayer
from ..models.records import Record, model_name, plain, problem_record
from ..models.registry import at_zero_shift
from ..numerics.arrays import Complexes, Floats, Integers, pack
from ..numerics.scattered import fitted_series
from ..result.result import RelaxationResult
from ..solvers.iterative import IterativeFourier
from ..solvers.saved import SavedSolver
from ..solvers.watch import Progress
from .bonds import BondedLayer, Bonds, Slab, bond_of, bonds_of, graph_of, sheet_of, slab_of
from .commensurate import CommensurateCell

if TYPE_CHECKING:
    from ase import Atoms

_STRETCH = 1.2  # the longest bond, over the described one
_SAME_MATERIAL = 0.05
_STACKINGS = ("AA", "AB", "BA")
#: In 1/Å. Walls have nothing finer, and the atoms sample up to about twice this.
_FINEST = 0.7
#: The lattice's turn by 60°, on the rows a1 and a2.
_SIXTH = np.array([[0, 1], [-1, 1]])


class Recovered(NamedTuple):
    """The result, and what else the structure showed."""

    result: RelaxationResult
    cell: CommensurateCell
    #: Of the top and the bottom layer, as they are in the structure, in Å.
    lattice_constants: tuple[float, ...]
    #: The RMS in Å of what the field leaves of the atoms' displacements.
    residual: float
    notes: tuple[str, ...]
    atom_count: int

    def record(self, *, progress: Callable[[Progress], object] | None = None) -> Record:
        """As ``measure --json`` has it: with ζ and the spacings beside the model's own."""
        model, geometry = self.result.model, self.result.geometry
        own = IterativeFourier(1e-5, progress=progress).solve(model, geometry)
        twist_deg, strain = self.cell.twist_and_strain()
        record = problem_record(model, geometry) | {"atoms": self.atom_count}
        record |= {"twist_deg": twist_deg, **attrs.asdict(strain)}
        record |= {key: getattr(self, key) for key in ("notes", "lattice_constants", "residual")}
        record |= _measures(self.result) | {"models": {model_name(model): _measures(own)}}
        return dict(plain(record))


def _measures(result: RelaxationResult) -> Record:
    heights = {name: getattr(result.bilayer, f"height_{name.lower()}") for name in _STACKINGS}
    return {"zeta": result.zeta, "spacings": heights}


def result_from_atoms(atoms: Atoms, model: RelaxationModel) -> RelaxationResult:
    """The geometry and the field of a periodic bilayer that was relaxed elsewhere.

    The atoms may be in any order, wrapped, turned or shifted, and no rigid copy is needed. The
    model names the material. Lengths are scaled to its lattice constant, and several moiré cells
    are averaged, with a warning if they differ. ``corrugation`` has the structure's own spacings at
    AA, AB and BA, and ``error_estimate`` is the distance from the model's minimum.
    """
    return recovered(atoms, model).result


def recovered(atoms: Atoms, model: RelaxationModel) -> Recovered:
    """``result_from_atoms``, with all that it finds."""
    require("atoms")
    from ase import Atoms

    bilayer = Bilayer.from_model(model)
    bases = at_zero_shift(bilayer)
    constants = [getattr(bilayer, x).lattice_constant for x in LAYERS]
    slab = slab_of(checks.instance(atoms, "atoms", Atoms, "what ase.io.read returns"))
    longest = _STRETCH * max(bond_of(*pair)[2] for pair in zip(bases, constants, strict=True))
    slab, sheets, notes = _sheets(slab, bonds_of(slab, longest), bases, constants)
    sizes = tuple(
        math.sqrt(abs(np.linalg.det(x.lattice_vectors)) / lattice.cell_area(1)) for x in sheets
    )
    if max(abs(np.divide(sizes, constants) - 1)) > _SAME_MATERIAL:
        raise InputError(
            "The layers' lattice constants are {:.3f} and {:.3f} Å, and the model's {:g} and {:g}. "
            "Give this material's model (--model).".format(*sizes, *constants)
        )
    sheets = _aligned(sheets, bases)
    top, bottom = (
        np.rint(slab.vectors @ np.linalg.inv(x.lattice_vectors)).astype(np.int64) for x in sheets
    )
    if not (cells := lattice.cell_count(bottom - top)):
        raise InputError(
            "The structure has no moiré cell: its layers are aligned, or differ along one line."
        )
    cell = CommensurateCell(top, bottom, bilayer.lattice_constant, None, bilayer.mismatch)
    geometry = cell.geometry
    indices = _modes(geometry.reciprocal_vectors)
    (upper, high, first), (lower, low, second) = (
        _series(slab, sheet, basis, spanning, bottom - top, indices)
        for sheet, basis, spanning in zip(sheets, bases, (top, bottom), strict=True)
    )
    # U⁻ is the moiré's own fractions plus δU, once their origin is where its mean vanishes.
    origin = (upper[0, :2] - lower[0, :2]).real + low - high
    relative = (upper - lower) * np.exp(-2j * math.pi * indices @ origin)[:, None]
    waves = relative[1:, :2] @ lattice.lattice_vectors(bilayer.lattice_constant)
    solver = SavedSolver("a structure's atoms")
    result = RelaxationResult.from_amplitudes(
        model,
        geometry,
        solver,
        *(x[: len(waves) // 2] for x in (indices[1:], -waves.imag, waves.real)),
    )
    points = np.array([result.point(name) for name in _STACKINGS])
    aa, ab, ba = (
        np.exp(1j * points @ (indices @ geometry.reciprocal_vectors).T) @ relative[:, 2]
    ).real
    measured = attrs.evolve(bilayer, height_aa=aa, height_ab=ab, height_ba=ba)
    residual = math.hypot(first, second) * bilayer.lattice_constant
    size = float(np.linalg.norm(waves))
    notes += [f"its {cells} moiré cells are averaged"] * (cells > 1)
    if residual > max(0.2 * size, 0.02):
        warn_accuracy(
            f"The field, of RMS {size:.2g} Å, leaves {residual:.2g} Å of the atoms' displacements. "
            + (f"The {cells} moiré cells differ, and are averaged; or the" if cells > 1 else "The")
            + " atoms are hot or not relaxed."
        )
    result = attrs.evolve(result, bilayer=measured)
    return Recovered(result, cell, sizes, residual, tuple(notes), len(atoms))


def _sheets(
    slab: Slab, bonds: Bonds, bases: tuple[Basis, Basis], constants: list[float]
) -> tuple[Slab, list[BondedLayer], list[str]]:
    """The top layer and the bottom one, in a slab that is the model's way up."""
    wanted = [Counter(atom.symbol for atom in basis) for basis in bases]
    if (found := set(slab.symbols.tolist())) != (needed := set(wanted[0] | wanted[1])):
        raise InputError(
            f"The structure has {', '.join(sorted(found))}, and the model "
            f"{', '.join(sorted(needed))}. Give this material's model (--model), and a file that "
            "names the elements."
        )
    count, labels = csgraph.connected_components(graph_of(bonds.pairs, len(slab.symbols)), False)
    if count != 2:
        raise InputError(
            f"The structure is no bilayer of this material: its bonds make {count:,} piece(s). "
            "Give two whole layers in a periodic cell, in Å."
        )
    layers = sorted(
        (np.flatnonzero(labels == x) for x in (0, 1)), key=lambda x: -slab.positions[x, 2].mean()
    )
    notes = []
    if set(slab.symbols[layers[0]].tolist()) != set(wanted[0]):
        slab = slab._replace(positions=slab.positions * [1, -1, -1], vectors=slab.vectors * [1, -1])
        bonds, layers = bonds._replace(vectors=bonds.vectors * [1, -1, -1]), layers[::-1]
        notes.append("it is turned over about x, to have the model's top layer above")
    sheets = []
    for name, rows, basis, constant, formula in zip(
        LAYERS, layers, bases, constants, wanted, strict=True
    ):
        try:
            sheet = sheet_of(slab, bonds, rows, basis, constant)
            cells = round(abs(np.linalg.det(slab.vectors) / np.linalg.det(sheet.lattice_vectors)))
            if Counter(slab.symbols[rows].tolist()) != {x: n * cells for x, n in formula.items()}:
                raise InputError(f"its atoms do not fill {cells:,} unit cells")
        except InputError as error:
            raise InputError(
                f"The {name} layer is not the model's hexagonal crystal: {error}. Give a periodic "
                "bilayer without defects, and its own model (--model)."
            ) from None
        sheets.append(sheet)
    return slab, sheets, notes


def _aligned(sheets: list[BondedLayer], bases: tuple[Basis, Basis]) -> list[BondedLayer]:
    """With each one's axes nearest the other's. Only graphene looks the same after 60°."""

    def twist(pair: list[BondedLayer]) -> float:
        top, bottom = (pack(sheet.lattice_vectors) for sheet in pair)
        return abs(math.degrees(np.angle((top * bottom.conj()).sum())))

    def turned(sheet: BondedLayer, basis: Basis, sixths: int) -> BondedLayer:
        # The turn is about a hollow, so an odd one exchanges the two like atoms.
        atom = bond_of(basis, 1)[1] if sixths % 2 else sheet.atom
        vectors = np.linalg.matrix_power(_SIXTH, sixths) @ sheet.lattice_vectors
        return sheet._replace(lattice_vectors=vectors, atom=atom)

    options = []
    for sheet, basis in zip(sheets, bases, strict=True):
        first, second, _ = bond_of(basis, 1)
        options.append(
            [turned(sheet, basis, x) for x in range(0, 6, 1 if first[::2] == second[::2] else 2)]
        )
    pairs = [[top, bottom] for top in options[0] for bottom in options[1]]
    least = min(map(twist, pairs))
    if least > MAX_TWIST_DEG:
        raise InputError(
            f"The layers are twisted by {least:.4g}° against this model's, and so by "
            f"{60 - least:.4g}° against its twin. Exchange a parallel model and an antiparallel "
            "one (--model)."
        )
    # Of equal readings, that whose axes are nearest the file's.
    return min(
        (pair for pair in pairs if twist(pair) < least + 3),
        key=lambda pair: pair[0].lattice_vectors[1, 0] + pair[1].lattice_vectors[1, 0],
    )


def _modes(reciprocal: Floats) -> Integers:
    """G = 0, one of each pair ±G, and their negatives: three shells, and more up to a limit."""
    basis = lattice.reduced_basis(reciprocal)
    lengths = np.hypot(*(basis @ reciprocal).T)
    first, second = (1.2 * _FINEST / lengths + 1).astype(int)
    half = np.mgrid[: first + 1, -second : second + 1].reshape(2, -1).T[second + 1 :] @ basis
    half = half[np.hypot(*(half @ reciprocal).T) < _FINEST]
    inner = lattice.INNER_SHELLS.reshape(-1, 2)
    inner = inner[np.hypot(*(inner @ reciprocal).T) < 2 * _FINEST]
    both = np.concatenate([half, inner])
    half = np.unique(both * np.sign(both @ [2**20, 1])[:, None], axis=0)
    return np.concatenate([[(0, 0)], half, -half])


def _series(
    slab: Slab,
    sheet: BondedLayer,
    basis: Basis,
    spanning: Integers,
    counts: Integers,
    indices: Integers,
) -> tuple[Complexes, Floats, float]:
    """A layer's u in lattice fractions and its height, in the moiré's modes; its phase; the miss.

    At the cell's fractions f, the layer's own lattice coordinates are f N - u + phase.
    """
    to_cell = np.linalg.inv(slab.vectors)
    places, symbols = slab.positions[sheet.rows], slab.symbols[sheet.rows]
    heights = places[:, 2].copy()
    for symbol in {atom.symbol for atom in basis}:
        heights[symbols == symbol] -= np.mean([x.z for x in basis if x.symbol == symbol])
    # Two like atoms above one another share a place, so the series goes through their middle.
    values = np.column_stack([sheet.displacements @ np.linalg.inv(sheet.lattice_vectors), heights])
    series, misses = fitted_series(places[:, :2] @ to_cell @ counts, values, indices)
    phase = SITES[sheet.atom.site] / 3 - slab.positions[sheet.anchor, :2] @ to_cell @ spanning
    return series, phase.astype(float), float(np.hypot(*misses[:2]))
