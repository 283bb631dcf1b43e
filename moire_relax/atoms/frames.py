"""A model from frames: shifted bilayers with their energies, in place of a table."""

from __future__ import annotations

import itertools
import statistics
from collections.abc import Iterable, Sequence
from typing import TYPE_CHECKING

import attrs
import numpy as np

from ..errors import InputError
from ..fitting.coordinates import Coordinates
from ..fitting.fit import fitted_model, scaled_layers
from ..fitting.fitted import FittedModel
from ..fitting.least_squares import Terms, fit_shells, shell_numbers
from ..fitting.spacing import Scan, at_best_spacing
from ..geometry import lattice
from ..io.writing import FilePath
from ..models.base import RelaxationModel
from ..models.basis import Basis, moved
from ..models.bilayer import LAYERS, Bilayer, Layer
from ..models.potential import MAX_SHELLS, potential_of
from ..models.registry import described
from ..numerics.arrays import Floats
from .frame_files import Frame, Frames, read_frames
from .materials import name_of
from .shifted import pattern, upside_down

if TYPE_CHECKING:
    from ase import Atoms

#: The frames' lattice constants agree to this fraction, which allows for three decimals. Any more
#: strain would add an elastic energy of 0.1 meV per cell or more to the adhesion.
_SAME_LATTICE = 5e-4
#: In Å. Shifts and spacings that differ by less are the same, but for a file's rounding.
_SAME_SHIFT = 5e-3
_SAME_SPACING = 2e-3
#: In Å. The spacings at one stacking spread by more than this only if they were scanned.
_SCANNED_SPACING = 0.03
#: The threefold turn, and the mirror through AA and AB, for rows of fractional shifts.
_TURN = np.array([[-1, 1], [-1, 0]])
_MIRROR = np.array([[0, 1], [1, 0]])
_FROM_ATOMS = Coordinates("fractional", "AA", 0.0, from_atoms=True)


def model_from_frames(
    frames: FilePath | Iterable[FilePath | Atoms],
    *,
    layers: RelaxationModel | Layer | tuple[Layer, Layer],
    shells: int | Sequence[int] = 3,
    sine_shells: int | Sequence[int] | None = None,
    name: str = "",
) -> FittedModel:
    """Fit adhesion shells to shifted bilayers with their energies, in eV and Å as ASE has them.

    Each frame's shift and spacing come from its atoms, so no direction or origin has to be stated.
    Over several spacings at one shift, the minimum of the energy is taken. A poor fit gets an
    AccuracyWarning.

    Args:
        frames: A trajectory, a folder of files, or a list of files or of ``Atoms``. Among several
            files, one that holds a relaxation gives only its last step.
        layers: The source of the elastic moduli: a model, a Layer, or (top, bottom). Layers that
            describe their atoms must be those of the frames, and others take the frames' atoms.
        shells: A count of cosine shells, or a list of their numbers.
        sine_shells: A count of sine shells, or a list of their numbers. None fits the first and
            the third, unless the layers are each other's mirror images.
        name: The model's name.

    Returns:
        A model with the frames' lattice constant, whose ``fit`` says how well it fits.

    Raises:
        InputError: A frame lacks its energy, is no untwisted bilayer, or does not belong with the
            others or with ``layers``; or the frames do not determine the fit.
    """
    return fit_frames(read_frames(frames), layers, shells, sine_shells, name)


def fit_frames(
    scan: Frames,
    layers: RelaxationModel | Layer | tuple[Layer, Layer],
    shells: int | Sequence[int],
    sine_shells: int | Sequence[int] | None,
    name: str,
) -> FittedModel:
    """Return the model of frames that have been read, as ``model_from_frames`` describes it."""
    frames = scan.frames
    _refuse_strangers(frames)
    constant = statistics.median(frame.bilayer.lattice_constant for frame in frames)
    given = Bilayer(*scaled_layers(layers, None), ())
    top, bottom = _atoms_at_zero_shift(given, frames, constant)
    upper, lower = scaled_layers(layers, round(constant, 8))
    cosines = shell_numbers(shells, "shells", 1, MAX_SHELLS)
    if sine_shells is None:
        sine_shells = [] if _are_mirrored(top, bottom) else [j for j in (1, 3) if j in cosines]
    terms = Terms(cosines, shell_numbers(sine_shells, "sine_shells", 0, MAX_SHELLS))
    rows = _rows(frames, top, bottom, constant)._replace(description=_description(scan))

    # A model describes its atoms as they lie at the highest stacking, wherever zero shift is.
    top = moved(top, _highest_stacking(rows, terms, constant))
    upper = attrs.evolve(upper, atoms=top, name=upper.name or name_of(top))
    lower = attrs.evolve(lower, atoms=bottom, name=lower.name or name_of(bottom))
    return fitted_model(Bilayer(upper, lower, (), name=name), terms, rows, _FROM_ATOMS, scan.label)


def _refuse_strangers(frames: list[Frame]) -> None:
    """Raise InputError, naming it, for a frame with other layers or another lattice."""
    first = frames[0]
    top = first.bilayer.top.basis
    bottom = first.bilayer.bottom.basis
    for frame in frames:
        problem = f"{frame.name} does not belong with {first.name}"
        if frame.bilayer.stacking(top, bottom) is None:
            difference = _difference(frame, top, bottom)
            raise InputError(f"{problem}: {difference}. Fit one scan at a time.")
        constant = frame.bilayer.lattice_constant
        if abs(constant / first.bilayer.lattice_constant - 1) > _SAME_LATTICE:
            raise InputError(
                f"{problem}: its lattice constant is {constant:.4f} Å, and not "
                f"{first.bilayer.lattice_constant:.4f} Å. Compute every frame on one lattice."
            )


def _difference(frame: Frame, top: Basis, bottom: Basis) -> str:
    """Return, in words, how a frame's layers differ from these."""
    if frame.bilayer.stacking(moved(top, 0, -1), bottom) is not None:
        return "one bilayer is parallel, and the other antiparallel"
    found = f"{name_of(frame.bilayer.top.basis)} on {name_of(frame.bilayer.bottom.basis)}"
    wanted = f"{name_of(top)} on {name_of(bottom)}"
    if found == wanted:
        return f"both are {found}, but with their atoms on other sites or sides"
    return f"it is {found}, and not {wanted}"


def _atoms_at_zero_shift(
    given: Bilayer, frames: list[Frame], constant: float
) -> tuple[Basis, Basis]:
    """Return the top and the bottom layer's atoms at AA: the given layers', or else the frames'."""
    # A layer with neither atoms nor a name is not taken for graphene, since the frames know better.
    known = []
    for side, layer in zip(LAYERS, (given.top, given.bottom), strict=True):
        known.append(described(given, side) if layer.atoms or layer.name else ())
    top, bottom = known if all(known) else _own_atoms(frames, constant)
    wanted_top = known[0] or top
    wanted_bottom = known[1] or bottom
    if frames[0].bilayer.stacking(wanted_top, wanted_bottom) is None:
        raise InputError(
            f"{frames[0].name} does not have the model's layers: "
            f"{_difference(frames[0], wanted_top, wanted_bottom)}. Give the frames' own model "
            "(--model), or only the moduli (--bulk-modulus and --shear-modulus)."
        )
    return top, bottom


def _own_atoms(frames: list[Frame], constant: float) -> tuple[Basis, Basis]:
    """Return the frames' layers, with the bottom one's innermost atom on A, stacked as at AA."""
    first = frames[0].bilayer

    def sites_outward(placing: tuple[int, int]) -> list[int]:
        atoms = sorted(pattern(moved(first.bottom.basis, *placing)), key=lambda row: abs(row[0]))
        return ["ABH".index(site) for _, _, site in atoms]

    def unless_symmetric(placing: tuple[int, int]) -> list[int]:
        # Graphene looks the same turned, so the top layer's sites then choose the axes.
        tops = (pattern(moved(first.top.basis, step, placing[1])) for step in range(3))
        return min(["ABH".index(site) for _, _, site in rows] for rows in tops)

    placings = itertools.product(range(3), (1, -1))
    thirds, sign = min(placings, key=lambda one: (sites_outward(one), unless_symmetric(one)))
    bottom = moved(first.bottom.basis, thirds, sign)
    tops = [moved(first.top.basis, step, sign) for step in range(3)]
    for top in tops:
        if _are_mirrored(top, bottom):
            return top, bottom
    rows = _rows(frames, tops[0], bottom, constant)
    return moved(tops[0], _highest_stacking(rows, Terms((1,), (1,)), constant)), bottom


def _are_mirrored(top: Basis, bottom: Basis) -> bool:
    """Return whether two layers are each other's mirror images, so that AB and BA are alike."""
    return pattern(upside_down(top)) == pattern(bottom)


def _highest_stacking(rows: Scan, terms: Terms, constant: float) -> int:
    """Return the fit's symmetric stacking of highest energy, as 0, 1 or -1 thirds of a1 + a2."""
    points = at_best_spacing(rows)
    shifts = _FROM_ATOMS.shifts(points.values, constant)
    solution = fit_shells(terms, constant, shifts, points.energies, None)
    adhesion = potential_of(*terms.shells(solution.coefficients), constant)
    return round(3 * float(adhesion.highest_stacking[0]))


def _rows(frames: list[Frame], top: Basis, bottom: Basis, constant: float) -> Scan:
    """Return the frames' fractional shifts from these layers, energies in eV/Å², and spacings."""
    stackings = [frame.bilayer.stacking(top, bottom) for frame in frames]
    shifts = np.array([stacking[0] for stacking in stackings if stacking is not None])
    spacings = np.array([stacking[1] for stacking in stackings if stacking is not None])
    # Each shift follows on from the one before, so that a scan along a line stays a line.
    shifts = np.unwrap(shifts - np.rint(shifts[0]), period=1, axis=0)
    is_inverted_alike = all(pattern(moved(x, 0, -1)) == pattern(x) for x in (top, bottom))
    firsts = _first_equivalents(shifts, constant, is_inverted_alike)
    spread = max(np.ptp(spacings[firsts == first]) for first in np.unique(firsts))
    # The minimum over spacing needs equal shifts, and equal spacings, to be equal to the last bit.
    if spread > _SCANNED_SPACING:
        shifts = shifts[firsts]
    if spread > _SCANNED_SPACING or np.ptp(spacings) < _SAME_SPACING:
        spacings = np.array(
            [spacings[(abs(spacings - x) < _SAME_SPACING).argmax()] for x in spacings]
        )
    energies = np.array([frame.energy for frame in frames]) / lattice.cell_area(constant)
    return Scan(shifts, energies - energies.min(), spacings, None)


def _first_equivalents(
    shifts: Floats, constant: float, is_inverted_alike: bool
) -> np.typing.NDArray[np.intp]:
    """Return, for each fractional shift, the first row that symmetry makes the same stacking."""
    turns = [np.linalg.matrix_power(_TURN, power) for power in range(3)]
    symmetries = np.array([*turns, *(turn @ _MIRROR for turn in turns)])
    if is_inverted_alike:
        symmetries = np.concatenate([symmetries, -symmetries])
    firsts = np.full(len(shifts), -1, dtype=np.intp)
    for row, shift in enumerate(shifts):
        if firsts[row] < 0:
            misses = shifts[:, None] - shift @ symmetries
            misses = (misses - np.rint(misses)) @ lattice.lattice_vectors(constant)
            is_same = np.linalg.norm(misses, axis=-1).min(axis=1) < _SAME_SHIFT
            firsts[is_same & (firsts < 0)] = row
    return firsts


def _description(scan: Frames) -> str:
    """Return, in words, what the frames were and what was taken from them."""
    sizes = sorted({frame.bilayer.cells for frame in scan.frames})
    text = f"{len(scan.frames)} of {' or '.join(map(str, sizes))} unit cell(s)"
    if scan.relaxations:
        text += f"; the last step of {scan.relaxations} relaxation(s)"
    return text
