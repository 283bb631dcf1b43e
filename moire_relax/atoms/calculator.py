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
from ..models.bilayer import Layer, potential
from ..numerics.arrays import Floats
from .bonds import slab_of
from .probe import Probe, bilayer_types

if TYPE_CHECKING:
    from ase import Atoms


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
        grid: The scan has the distinct shifts of a mesh with so many points a side.
        shells: How many shells to fit.
        fmax: The force in eV/Å to which the sublattices are relaxed.
        vacuum: The empty height, in Å.
        name: The model's name.
        progress: Is called with the steps that are done, and their total.
        repeat: Each calculation is on so many unit cells a side. For a calculator that samples Γ
            alone, that stands for a mesh of as many k-points.
        bending: Also finds the stiffnesses for ``Bending``. They need forces on strips of 16 and 32
            unit cells, twelve times for each atom of one.

    Returns:
        A model, with its ``fit``.

    Raises:
        InputError: A monolayer is unstable, or the layers do not bind.
        ConvergenceError: A monolayer does not relax.
    """
    require("atoms")
    step, fmax = checks.positive(strain_step, "strain_step"), checks.positive(fmax, "fmax")
    if not 1e-4 <= step <= 0.03:
        raise InputError(
            f"strain_step = {step:g} is out of range; give a fraction from 1e-4 to 0.03."
        )
    if checks.whole(grid, "grid", 6, 48) % 3:
        raise InputError(f"grid = {grid} misses AB and BA; give a multiple of 3.")
    if isinstance(calculator, type) or not hasattr(calculator, "get_potential_energy"):
        raise InputError(
            f"calculator = {calculator!r} is no ASE calculator; give an instance of one."
        )
    given = [_described(x, key) for x, key in ((top, "top"), (bottom, "bottom")) if x is not None]
    antiparallel, shifts = checks.boolean(antiparallel, "antiparallel"), _distinct_shifts(int(grid))
    vacuum, repeat = checks.positive(vacuum, "vacuum"), int(checks.whole(repeat, "repeat", 1, 30))
    probe = Probe(calculator, bool(top.pbc.all()), vacuum, fmax, repeat)
    steps, total = itertools.count(), len(given) + len(shifts)

    def counted(task: Callable[..., Any], *arguments: Any) -> Any:
        if progress is not None:
            progress(next(steps), total)
        return task(*arguments)

    def measured(own: Probe, basis: Basis, constant: float) -> Layer:
        layer = own.layer(basis, constant, step)
        return own.bent(layer) if bending else layer

    bending = checks.boolean(bending, "bending")
    elements, *types = bilayer_types(given[0][0], given[-1][0])
    layers = [
        counted(measured, attrs.evolve(probe, elements=elements, types=own), *described)
        for described, own in zip(given, types, strict=False)
    ]
    upper, lower = layers[0], layers[-1]
    if abs(upper.lattice_constant / lower.lattice_constant - 1) > 0.1:
        raise InputError(
            f"The lattice constants, {upper.lattice_constant:.3f} and {lower.lattice_constant:.3f} "
            "Å, are over 10% apart; give two layers that nearly match."
        )
    facing = moved(upper.atoms, 0, -1 if antiparallel else 1)
    constant = (upper.lattice_constant + lower.lattice_constant) / 2
    spacings, energies = np.transpose(
        [counted(probe.best, facing, lower.atoms, constant, x) for x in shifts]
    )
    lowest = shifts[energies.argmin()], spacings[energies.argmin()]
    spring = probe.spacing_stiffness(facing, lower.atoms, constant, *lowest) if bending else None
    if progress is not None:
        progress(total, total)
    # Zero shift goes to the highest of the three symmetric stackings, where atoms are described.
    named = {
        t: energies[abs((shifts - t / 3 + 0.5) % 1 - 0.5).max(axis=1).argmin()] for t in (0, 1, -1)
    }
    highest = max(named, key=lambda t: named[t])
    upper = attrs.evolve(upper, atoms=moved(facing, highest))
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
        sine_shells=0 if mirrored else [x for x in (1, 3) if x <= shells],
        name=name or type(calculator).__name__,
    )
    if potential(model).highest_stacking.any():
        raise InputError(
            "The calculator's stackings are too alike to tell which is highest; check it."
        )
    source = f"From {type(calculator).__name__}. {model.source}"
    return attrs.evolve(model, source=source, spacing_stiffness=spring)


def _described(atoms: Any, name: str) -> tuple[Basis, float]:
    """A monolayer's atoms, with the lightest of its middle plane on A and the next site's on B."""
    from ase import Atoms

    checks.instance(atoms, name, Atoms, "one unit cell, such as ase.build.graphene(vacuum=10)")
    problem = f"{name} is not one hexagonal unit cell of a monolayer"
    try:
        slab = slab_of(
            atoms.repeat([1 + 2 * int(x.any()) * (i < 2) for i, x in enumerate(atoms.cell)])
        )
    except InputError:
        raise InputError(
            f"{problem}; give one with its cell, and the layer in its first two sides."
        ) from None
    vectors, places = slab.vectors / 3, slab.positions[: len(atoms)]
    sides = lattice.nearest_distances(vectors)
    if np.ptp(sides) > 0.01 * sides[0] or sides[0] > 6:
        raise InputError(
            f"{problem}: its sides make a triangle of {np.round(sides, 3).tolist()} Å. Give a "
            "primitive one."
        )
    z = places[:, 2] - (places[:, 2].max() + places[:, 2].min()) / 2
    order = np.lexsort((z, atoms.numbers, abs(z).round(1)))
    # With sides at 120°, the threefold sites lie at multiples of (1/3, -1/3).
    thirds = 3 * (places[order, :2] - places[order[0], :2]) @ np.linalg.inv(vectors)
    whole = np.rint(thirds).astype(int)
    if abs(thirds - whole).max() > 0.05 or (whole.sum(axis=1) % 3).any() or not (whole % 3).any():
        raise InputError(
            f"{problem}: its atoms are not on two or three sites of threefold symmetry."
        )
    steps = whole[:, 0] % 3
    sites = {0: "A", steps[steps > 0][0]: "B"}
    rows = [
        (slab.symbols[i].item(), sites.get(x, "H"), float(z[i]))
        for i, x in zip(order, steps, strict=True)
    ]
    return valid_basis(rows, f"the atoms of {name}"), float(np.mean(sides))


def _distinct_shifts(grid: int) -> Floats:
    """One of each set that the threefold axis and the mirror relate, in fractions of a1 and a2."""

    def images(i: int, j: int) -> list[tuple[int, int]]:
        turns = [(i, j), (-i - j, i), (j, -i - j)]
        return [(a % grid, b % grid) for x, y in turns for a, b in ((x, y), (y, x))]

    return np.array(sorted({min(images(*pair)) for pair in np.ndindex(grid, grid)})) / grid
