"""The calculations on small cells from which a calculator's model is made."""

from __future__ import annotations

import math
from functools import partial
from typing import TYPE_CHECKING, Any

import attrs
import numpy as np
import scipy.optimize

from ..errors import ConvergenceError, InputError, warn_accuracy
from ..geometry import lattice
from ..models.basis import Atom, Basis
from ..models.bilayer import Layer
from ..numerics.arrays import Floats
from .assembly import Plane, assembled, lammps_types
from .strips import bending_stiffness

if TYPE_CHECKING:
    from ase import Atoms

_SIDES = np.array([[0, -1], [1, 0]])  # -a2 and a1: the first lies along x
_GAPS = np.array([2.4, 2.8, 3.2, 3.6, 4.0, 4.6, 5.4])  # Å, between the facing atoms


def bilayer_types(top: Basis, bottom: Basis) -> tuple[str, list[int], list[int]]:
    """The elements of LAMMPS's types in the bilayer, and the types of each layer's atoms."""
    planes = [Plane(basis, _SIDES, 1) for basis in (bottom, top)]
    atoms = assembled(planes, _SIDES @ lattice.lattice_vectors(1), (0, 0), 1, {})
    elements = lammps_types(atoms)
    types = list(atoms.arrays.get("type", [elements.index(x) + 1 for x in atoms.symbols]))
    return " ".join(elements), types[len(bottom) :], types[: len(bottom)]


@attrs.frozen
class Probe:
    """Asks the calculator."""

    calculator: Any
    periodic_along_z: bool
    vacuum: float
    fmax: float
    repeat: int
    #: For a monolayer, so that the bilayer's lines for LAMMPS serve it too.
    elements: str = ""
    types: Any = None

    def _atoms(self, planes: list[Plane], span: float) -> Atoms:
        vectors = _SIDES @ lattice.lattice_vectors(planes[0].lattice_constant)
        atoms = assembled(planes, vectors, (0, span), self.vacuum, {})
        if self.elements:
            atoms.info["bilayer-types"] = self.elements
            atoms.new_array("bilayer-type", np.array(self.types))
        atoms = atoms.repeat((self.repeat, self.repeat, 1))
        atoms.pbc[2], atoms.calc = self.periodic_along_z, self.calculator
        return atoms

    def _energy(self, atoms: Atoms) -> float:
        """Of one unit cell."""
        if not math.isfinite(energy := atoms.get_potential_energy()):
            raise InputError(f"The calculator gave an energy of {energy} for {atoms!r}; check it.")
        return float(energy) / self.repeat**2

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
        given = constant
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
                "Check both. Raise strain_step if the energies are noisy, or repeat if the "
                "calculator samples Γ alone."
            )
        if abs(constant / given - 1) > 0.02:
            warn_accuracy(
                f"The calculator relaxes {_name(basis)} to a lattice constant of {constant:.3f} Å, "
                f"{abs(constant / given - 1):.1%} from the given {given:.3f} Å. If it samples Γ "
                f"alone, the model is wrong: give repeat={max(5, self.repeat + 3)}, or more "
                "k-points. If you trust its lattice constant, give a cell of that size."
            )
        sheared = sum(self._energy(self._relaxed(basis, constant, (x, -x))) for x in (-step, step))
        scale = 4 * step**2 * lattice.cell_area(constant)
        if (shear := (sheared - 2 * middle) / scale) <= 0:
            raise InputError(
                f"The calculator's monolayer of {_name(basis)} is unstable under shear: its shear "
                f"modulus is {shear:.3g} eV/Å². Take a calculator that suits this material. Raise "
                "strain_step if the energies are noisy, or repeat if it samples Γ alone."
            )
        z = self._relaxed(basis, constant).positions[: len(basis), 2]
        z = (z - (z.max() + z.min()) / 2).round(4) + 0.0
        atoms = tuple(Atom(x.symbol, x.site, float(h)) for x, h in zip(basis, z, strict=True))
        return Layer(bend / scale, shear, constant, _name(basis), atoms)

    def bent(self, layer: Layer) -> Layer:
        """With its bending stiffness, unless the forces give none."""
        relaxed = self._relaxed(layer.atoms, layer.lattice_constant)
        if (stiffness := bending_stiffness(relaxed, len(layer.atoms), self.repeat)) > 0:
            return attrs.evolve(layer, bending_stiffness=stiffness)
        warn_accuracy(
            f"The calculator gives {layer.name} a bending stiffness of {stiffness:.3g} eV, so the "
            "model has none. Its forces may be too noisy; bending=False skips this step."
        )
        return layer

    def spacing_stiffness(
        self, top: Basis, bottom: Basis, constant: float, shift: Floats, spacing: float
    ) -> float | None:
        """The curvature of the energy per area at the best spacing, if it is positive."""
        energy = partial(self._pair, top, bottom, constant, shift)
        bend = energy(spacing + 0.03) + energy(spacing - 0.03) - 2 * energy(spacing)
        return max(bend, 0) / 0.03**2 / lattice.cell_area(constant) or None

    def _pair(
        self, top: Basis, bottom: Basis, constant: float, shift: Floats, spacing: float
    ) -> float:
        planes = [
            Plane(bottom, _SIDES, constant),
            Plane(top, _SIDES, constant, shift, None, spacing),
        ]
        inside = max(atom.z for atom in bottom) - min(atom.z for atom in top)
        return self._energy(self._atoms(planes, inside + _GAPS[-1]))

    def best(
        self, top: Basis, bottom: Basis, constant: float, shift: Floats
    ) -> tuple[float, float]:
        """The spacing of least energy at one shift, and that energy."""
        inside = max(atom.z for atom in bottom) - min(atom.z for atom in top)

        def energy(gap: float) -> float:
            return self._pair(top, bottom, constant, shift, inside + gap)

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
