"""A model from any ASE calculator: the lattice, the moduli, and a scan of the stacking."""

from __future__ import annotations

import itertools
from collections.abc import Callable
from typing import TYPE_CHECKING, Any

import attrs
import numpy as np

from .. import checks
from ..errors import InputError
from ..extras import require
from ..fitting.fit import fit_model
from ..fitting.fitted import FittedModel
from ..geometry import lattice
from ..models.basis import Basis, moved, valid_basis
from ..models.bilayer import potential
from ..numerics.arrays import Floats
from .bonds import slab_of
from .small_cells import SmallCells, bilayer_types

if TYPE_CHECKING:
    from ase import Atoms


#: A smaller strain drowns in the energies' noise, and a larger one is no longer elastic.
_LEAST_STRAIN_STEP = 1e-4
_LARGEST_STRAIN_STEP = 0.03
#: The scan strains both layers to one lattice, which is meaningless beyond this mismatch.
_MAX_MISMATCH = 0.1
#: The sides of a hexagonal cell agree to this fraction, which allows for rounded input.
_SIDE_TOLERANCE = 0.01
#: In Å. A longer side is taken for that of a supercell.
_LONGEST_SIDE = 6
#: In thirds of a side, how far an atom may lie from a site of threefold symmetry.
_SITE_TOLERANCE = 0.05


def model_from_calculator(
    calculator: Any,
    top: Atoms,
    bottom: Atoms | None = None,
    *,
    antiparallel: bool = False,
    strain_step: float = 0.005,
    grid: int = 6,
    shells: int = 3,
    fmax: float = 1e-4,
    vacuum: float = 20.0,
    name: str = "",
    progress: Callable[[int, int], object] | None = None,
    repeat: int = 1,
    bending: bool = True,
) -> FittedModel:
    """Fit a model, with its atoms and spacings, to an ASE calculator's energies and forces.

    Each layer's lattice constant is relaxed, with a warning if it moves by over 2 %. The scan has
    rigid layers of the mean lattice constant, at each shift's best spacing.

    Args:
        calculator: It sees ``arrays["mol-id"]`` 1 below and 2 above, and ``top``'s pbc along z.
        top: One hexagonal unit cell of a monolayer, in any orientation.
        bottom: The same of the other layer, if it differs.
        antiparallel: Turns the top layer. Parallel layers' like atoms point the same way.
        strain_step: The strain, of either sign, that gives the moduli.
        grid: The scan has the distinct shifts of a mesh with this many points along each side.
        shells: How many shells to fit.
        fmax: The force in eV/Å to which the sublattices are relaxed.
        vacuum: The empty height, in Å.
        name: The model's name.
        progress: Is called with the steps that are done, and their total.
        repeat: Each calculation is on this many unit cells along each side. For a calculator that
            samples Γ alone, that stands for a mesh of as many k-points.
        bending: Also finds the stiffnesses for ``Bending``. They need forces on strips of 16 and 32
            unit cells, twelve times for each atom of the unit cell.

    Returns:
        A model, with its ``fit``.

    Raises:
        InputError: A monolayer is unstable, or the layers do not bind.
        ConvergenceError: A monolayer does not relax.
    """
    require("atoms")
    step = checks.positive(strain_step, "strain_step")
    fmax = checks.positive(fmax, "fmax")
    if not _LEAST_STRAIN_STEP <= step <= _LARGEST_STRAIN_STEP:
        raise InputError(
            f"strain_step = {step:g} is out of range; give a fraction from 1e-4 to 0.03."
        )
    if checks.whole(grid, "grid", 6, 48) % 3:
        raise InputError(f"grid = {grid} misses AB and BA; give a multiple of 3.")
    if isinstance(calculator, type) or not hasattr(calculator, "get_potential_energy"):
        raise InputError(
            f"calculator = {calculator!r} is no ASE calculator; give an instance of one."
        )
    monolayers = [_unit_cell_of(top, "top")]
    if bottom is not None:
        monolayers.append(_unit_cell_of(bottom, "bottom"))
    antiparallel = checks.boolean(antiparallel, "antiparallel")
    shifts = _distinct_shifts(int(grid))
    vacuum = checks.positive(vacuum, "vacuum")
    repeat = int(checks.whole(repeat, "repeat", 1, 30))
    small_cells = SmallCells(calculator, bool(top.pbc.all()), vacuum, fmax, repeat)
    bending = checks.boolean(bending, "bending")
    steps_done = itertools.count()
    total = len(monolayers) + len(shifts)

    def report_progress() -> None:
        if progress is not None:
            progress(next(steps_done), total)

    elements, *types = bilayer_types(monolayers[0][0], monolayers[-1][0])
    layers = []
    for (basis, given_constant), layer_types in zip(monolayers, types, strict=False):
        report_progress()
        monolayer_cells = attrs.evolve(small_cells, elements=elements, types=layer_types)
        layer = monolayer_cells.layer(basis, given_constant, step)
        layers.append(monolayer_cells.bent(layer) if bending else layer)
    upper = layers[0]
    lower = layers[-1]
    if abs(upper.lattice_constant / lower.lattice_constant - 1) > _MAX_MISMATCH:
        raise InputError(
            f"The lattice constants, {upper.lattice_constant:.3f} and {lower.lattice_constant:.3f} "
            "Å, are over 10% apart; give two layers that nearly match."
        )
    facing = moved(upper.atoms, 0, -1 if antiparallel else 1)
    constant = (upper.lattice_constant + lower.lattice_constant) / 2
    scan = []
    for shift in shifts:
        report_progress()
        scan.append(small_cells.best_spacing(facing, lower.atoms, constant, shift))
    spacings, energies = np.transpose(scan)
    spring = None
    if bending:
        lowest = energies.argmin()
        spring = small_cells.spacing_stiffness(
            facing, lower.atoms, constant, shifts[lowest], spacings[lowest]
        )
    report_progress()

    # Zero shift goes to the highest of the three symmetric stackings, where atoms are described.
    highest = _highest_stacking(shifts, energies)
    upper = attrs.evolve(upper, atoms=moved(facing, highest))
    # Where the layers mirror one another, AB and BA are alike, and the sines vanish.
    mirrored = {atom._replace(z=0.0 - atom.z) for atom in upper.atoms} == set(lower.atoms)
    model = fit_model(
        shifts - highest / 3,
        energies,
        layers=(upper, lower),
        spacings=spacings,
        energy_unit="eV/cell",
        length_unit="angstrom",
        coordinates="fractional",
        shells=shells,
        sine_shells=0 if mirrored else [shell for shell in (1, 3) if shell <= shells],
        name=name or type(calculator).__name__,
    )
    if potential(model).highest_stacking.any():
        raise InputError(
            "The calculator's stackings are too alike to tell which is highest; check it."
        )
    source = f"From {type(calculator).__name__}. {model.source}"
    fit = attrs.evolve(model.fit, direction="The atoms show which stacking is which.")
    return attrs.evolve(model, source=source, spacing_stiffness=spring, fit=fit)


def _highest_stacking(shifts: Floats, energies: Floats) -> int:
    """Return the symmetric stacking of highest energy, as 0, 1 or -1 thirds of a1 + a2."""

    def energy_at(thirds: int) -> float:
        distances = abs((shifts - thirds / 3 + 0.5) % 1 - 0.5).max(axis=1)
        return float(energies[distances.argmin()])

    return max((0, 1, -1), key=energy_at)


def _unit_cell_of(atoms: Any, name: str) -> tuple[Basis, float]:
    """Return a monolayer's basis and its lattice constant in Å.

    The lightest atom of its middle plane is put on A, and the next site's on B.
    """
    from ase import Atoms

    checks.instance(atoms, name, Atoms, "one unit cell, such as ase.build.graphene(vacuum=10)")
    problem = f"{name} is not one hexagonal unit cell of a monolayer"
    try:
        # A slab needs more atoms than one unit cell has, so take 3 × 3 of them.
        repeats = [3 if side.any() else 1 for side in atoms.cell[:2]]
        slab = slab_of(atoms.repeat([*repeats, 1]))
    except InputError:
        raise InputError(
            f"{problem}; give one with its cell, and the layer in its first two sides."
        ) from None
    vectors = slab.vectors / 3
    places = slab.positions[: len(atoms)]
    sides = lattice.nearest_distances(vectors)
    if np.ptp(sides) > _SIDE_TOLERANCE * sides[0] or sides[0] > _LONGEST_SIDE:
        raise InputError(
            f"{problem}: its sides make a triangle of {np.round(sides, 3).tolist()} Å. Give a "
            "primitive one."
        )
    z = places[:, 2] - (places[:, 2].max() + places[:, 2].min()) / 2
    order = np.lexsort((z, atoms.numbers, abs(z).round(1)))
    # With sides at 120°, the threefold sites lie at multiples of (1/3, -1/3).
    thirds = 3 * (places[order, :2] - places[order[0], :2]) @ np.linalg.inv(vectors)
    whole = np.rint(thirds).astype(int)
    is_off_site = abs(thirds - whole).max() > _SITE_TOLERANCE or (whole.sum(axis=1) % 3).any()
    is_on_one_site = not (whole % 3).any()
    if is_off_site or is_on_one_site:
        raise InputError(
            f"{problem}: its atoms are not on two or three sites of threefold symmetry."
        )
    steps = whole[:, 0] % 3
    sites = {0: "A", steps[steps > 0][0]: "B"}
    rows = [
        (slab.symbols[row].item(), sites.get(step, "H"), float(z[row]))
        for row, step in zip(order, steps, strict=True)
    ]
    return valid_basis(rows, f"the atoms of {name}"), float(np.mean(sides))


def _distinct_shifts(grid: int) -> Floats:
    """Return the mesh's fractional shifts that no threefold turn or mirror relates."""

    def images(i: int, j: int) -> list[tuple[int, int]]:
        turns = [(i, j), (-i - j, i), (j, -i - j)]
        mirrored = [(second, first) for first, second in turns]
        return [(first % grid, second % grid) for first, second in turns + mirrored]

    distinct = {min(images(i, j)) for i, j in np.ndindex(grid, grid)}
    return np.array(sorted(distinct)) / grid
