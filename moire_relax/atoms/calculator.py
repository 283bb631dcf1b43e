"""A model from any ASE calculator: the lattice, the moduli, and a scan of the stacking."""

from __future__ import annotations

import itertools
import math
from collections.abc import Callable
from typing import TYPE_CHECKING, Any

import attrs
import numpy as np
import scipy.optimize

from .. import checks
from ..errors import ConvergenceError, InputError
from ..extras import require
from ..fitting.fit import fit_model
from ..fitting.fitted import FittedModel
from ..geometry import lattice
from ..models.basis import Atom, Basis, moved, valid_basis
from ..models.bilayer import Layer, potential
from ..numerics.arrays import Floats
from .assembly import Plane, assembled
from .bonds import slab_of

if TYPE_CHECKING:
    from ase import Atoms

_SIDES = np.array([[0, -1], [1, 0]])  # -a2 and a1: the first lies along x
_GAPS = np.array([2.4, 2.8, 3.2, 3.6, 4.0, 4.6, 5.4])  # Å, between the facing atoms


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
) -> FittedModel:
    """Fit a model, with its atoms and spacings, to an ASE calculator's energies and forces.

    ``top`` and ``bottom`` are each one hexagonal unit cell of a monolayer, in any orientation. Two
    layers are parallel if their like atoms point the same way; ``antiparallel`` turns the top one.

    Each layer's lattice constant is relaxed. Its moduli come from strains of ±``strain_step``, with
    the sublattices relaxed to forces of ``fmax`` eV/Å. The scan has the distinct shifts of a
    ``grid`` × ``grid`` mesh, each at its best spacing, with rigid layers of the mean lattice
    constant. The calculator sees ``arrays["mol-id"]`` 1 below and 2 above, and ``top``'s pbc along
    z. ``progress`` is called with the steps that are done, and their total.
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
    probe = _Probe(calculator, bool(top.pbc.all()), checks.positive(vacuum, "vacuum"), fmax)
    steps, total = itertools.count(), len(given) + len(shifts)

    def counted(task: Callable[..., Any], *arguments: Any) -> Any:
        if progress is not None:
            progress(next(steps), total)
        return task(*arguments)

    layers = [counted(probe.layer, basis, constant, step) for basis, constant in given]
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
    return attrs.evolve(model, source=f"From {type(calculator).__name__}. {model.source}")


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


@attrs.frozen
class _Probe:
    """Asks the calculator."""

    calculator: Any
    periodic_along_z: bool
    vacuum: float
    fmax: float

    def _atoms(self, planes: list[Plane], span: float) -> Atoms:
        vectors = _SIDES @ lattice.lattice_vectors(planes[0].lattice_constant)
        atoms = assembled(planes, vectors, (0, span), self.vacuum, {})
        atoms.pbc[2], atoms.calc = self.periodic_along_z, self.calculator
        return atoms

    def _energy(self, atoms: Atoms) -> float:
        if not math.isfinite(energy := atoms.get_potential_energy()):
            raise InputError(f"The calculator gave an energy of {energy} for {atoms!r}; check it.")
        return float(energy)

    def _relaxed(self, basis: Basis, constant: float, strain: Any = (0, 0)) -> Atoms:
        from ase.optimize import BFGS

        atoms = self._atoms([Plane(basis, _SIDES, constant)], 0)
        atoms.set_cell(atoms.cell * np.append(np.add(1, strain), 1), scale_atoms=True)
        self._energy(atoms)
        if not BFGS(atoms, logfile=None).run(self.fmax, 200):
            raise ConvergenceError(
                f"A monolayer's atoms did not relax to fmax = {self.fmax:g} eV/Å. If the "
                "calculator's forces are noisier than that, raise fmax and strain_step."
            )
        return atoms

    def layer(self, basis: Basis, constant: float, step: float) -> Layer:
        """With its relaxed lattice constant and heights. E per area is 2Kε² and 2Gε²."""
        for _ in range(12):
            low, middle, high = (
                self._energy(self._relaxed(basis, constant, (x, x))) for x in (-step, 0, step)
            )
            bend = low + high - 2 * middle
            change = step * (low - high) / (2 * bend) if bend > 0 else math.copysign(1, low - high)
            if abs(change) < 1e-5:
                break
            constant *= 1 + float(np.clip(change, -0.03, 0.03))
        else:
            raise ConvergenceError(
                "The calculator gives this monolayer no lattice constant near that of its cell. "
                "Check both, or raise strain_step if the energies are noisy."
            )
        sheared = sum(self._energy(self._relaxed(basis, constant, (x, -x))) for x in (-step, step))
        scale = 4 * step**2 * lattice.cell_area(constant)
        z = self._relaxed(basis, constant).positions[:, 2]
        z = (z - (z.max() + z.min()) / 2).round(4) + 0.0
        atoms = tuple(Atom(x.symbol, x.site, float(h)) for x, h in zip(basis, z, strict=True))
        return Layer(bend / scale, (sheared - 2 * middle) / scale, constant, _name(basis), atoms)

    def best(
        self, top: Basis, bottom: Basis, constant: float, shift: Floats
    ) -> tuple[float, float]:
        """The spacing of least energy at one shift, and that energy."""
        inside = max(atom.z for atom in bottom) - min(atom.z for atom in top)

        def energy(gap: float) -> float:
            planes = [
                Plane(bottom, _SIDES, constant),
                Plane(top, _SIDES, constant, shift, None, inside + gap),
            ]
            return self._energy(self._atoms(planes, inside + _GAPS[-1]))

        values = list(map(energy, _GAPS))
        if not 0 < (best := int(np.argmin(values))) < len(_GAPS) - 1:
            raise InputError(
                f"The calculator does not bind the layers between {_GAPS[0]} and {_GAPS[-1]} Å "
                "apart. Give one with van der Waals forces."
            )
        bounds = (_GAPS[best - 1], _GAPS[best + 1])
        found = scipy.optimize.minimize_scalar(energy, bounds=bounds, options={"xatol": 1e-3})
        return inside + float(found.x), float(found.fun)


def _name(basis: Basis) -> str:
    symbols = [atom.symbol for atom in basis]
    formula = "".join(f"{x}{symbols.count(x)}".removesuffix("1") for x in dict.fromkeys(symbols))
    return {"C2": "graphene", "BN": "hBN"}.get(formula, formula)
