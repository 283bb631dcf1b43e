"""The calculations on unit cells and on strips from which a calculator's model is made.

With E the energy per area, and the atoms relaxed within each cell:

- A biaxial strain (ε, ε) costs E = 2Kε², and a shear (ε, -ε) costs E = 2Gε².
- The lowest force constant per area of a wave q is τq² + Bq⁴, with the bending stiffness B and
  the tension τ that is left over. Two strips of different lengths give both.
- The spacing's stiffness is d²E/dz² at the best spacing z.
"""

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
from ..numerics.arrays import Complexes, Floats
from .assembly import Plane, assembled, lammps_types

if TYPE_CHECKING:
    from ase import Atoms

#: The unit cell's sides, -a2 and a1, so that the first lies along x.
_SIDES = np.array([[0, -1], [1, 0]])
#: In Å, between the facing atoms. These bracket the minimum of any van der Waals bond.
_GAPS = np.array([2.4, 2.8, 3.2, 3.6, 4.0, 4.6, 5.4])
#: In Å. The step of the spacing's finite difference, which trades noise against anharmonicity.
_SPACING_STEP = 0.03
#: A relaxation that needs more steps than these is taken to have failed.
_MAX_ATOM_STEPS = 200
_MAX_LATTICE_STEPS = 12
#: The lattice constant is found when Newton's relative step is below this.
_LATTICE_TOLERANCE = 1e-5
#: No relative step is larger, so that the cell stays in the well where it began.
_LARGEST_LATTICE_STEP = 0.03
#: A lattice constant that moves by more than this fraction suggests too few k-points.
_SUSPECT_CHANGE = 0.02
#: The unit cells of the shorter strip. A longer one costs more, and has less of q⁶ in it.
_STRIP_LENGTH = 16
#: In Å. The amplitude of a strip's waves, small enough for the forces to be linear.
_WAVE_AMPLITUDE = 1e-4


def bilayer_types(top: Basis, bottom: Basis) -> tuple[str, list[int], list[int]]:
    """Return the elements of a bilayer's LAMMPS types, and the top and bottom atoms' types."""
    planes = [Plane(basis, _SIDES, 1) for basis in (bottom, top)]
    atoms = assembled(planes, _SIDES @ lattice.lattice_vectors(1), (0, 0), 1, {})
    elements = lammps_types(atoms)
    types = list(atoms.arrays.get("type", [elements.index(x) + 1 for x in atoms.symbols]))
    return " ".join(elements), types[len(bottom) :], types[: len(bottom)]


@attrs.frozen
class SmallCells:
    """Runs a calculator on unit cells of one or two layers.

    The settings are those of ``model_from_calculator``. Lengths are in Å and energies in eV.
    """

    calculator: Any
    periodic_along_z: bool
    vacuum: float
    fmax: float
    repeat: int
    #: The bilayer's elements, and a monolayer's types among them. With these, the bilayer's lines
    #: for LAMMPS serve the monolayer too.
    elements: str = ""
    types: Any = None

    def _atoms(self, planes: list[Plane], span: float) -> Atoms:
        """Return the repeated cell of planes from z = 0 to ``span``, with the calculator."""
        vectors = _SIDES @ lattice.lattice_vectors(planes[0].lattice_constant)
        atoms = assembled(planes, vectors, (0, span), self.vacuum, {})
        if self.elements:
            atoms.info["bilayer-types"] = self.elements
            atoms.new_array("bilayer-type", np.array(self.types))
        atoms = atoms.repeat((self.repeat, self.repeat, 1))
        atoms.pbc[2] = self.periodic_along_z
        atoms.calc = self.calculator
        return atoms

    def _energy(self, atoms: Atoms) -> float:
        """Return the energy of one unit cell, or raise InputError if it is not finite."""
        energy = atoms.get_potential_energy()
        if not math.isfinite(energy):
            raise InputError(f"The calculator gave an energy of {energy} for {atoms!r}; check it.")
        return float(energy) / self.repeat**2

    def _relaxed_monolayer(self, basis: Basis, constant: float, strain: Any = (0, 0)) -> Atoms:
        """Return a monolayer with relaxed atoms, in a cell that is strained along x and y."""
        from ase.optimize import BFGS

        atoms = self._atoms([Plane(basis, _SIDES, constant)], 0)
        atoms.set_cell(atoms.cell * np.append(np.add(1, strain), 1), scale_atoms=True)
        self._energy(atoms)
        if not BFGS(atoms, logfile=None).run(self.fmax, _MAX_ATOM_STEPS):
            raise ConvergenceError(
                f"A monolayer's atoms did not relax to fmax = {self.fmax:g} eV/Å. If the "
                "calculator's forces are noisier than that, raise fmax and strain_step."
            )
        return atoms

    def layer(self, basis: Basis, constant: float, step: float) -> Layer:
        """Return a layer with its moduli, and its relaxed lattice constant and heights."""
        given = constant
        for _ in range(_MAX_LATTICE_STEPS):
            compressed, unstrained, stretched = (
                self._energy(self._relaxed_monolayer(basis, constant, (eps, eps)))
                for eps in (-step, 0, step)
            )
            curvature = compressed + stretched - 2 * unstrained
            if curvature > 0:
                change = step * (compressed - stretched) / (2 * curvature)
            else:  # The parabola has no minimum, so go downhill.
                change = math.copysign(1, compressed - stretched)
            if abs(change) < _LATTICE_TOLERANCE:
                break
            constant *= 1 + float(np.clip(change, -_LARGEST_LATTICE_STEP, _LARGEST_LATTICE_STEP))
        else:
            raise ConvergenceError(
                "The calculator gives this monolayer no lattice constant near that of its cell. "
                "Check both. Raise strain_step if the energies are noisy, or repeat if the "
                "calculator samples Γ alone."
            )
        if abs(constant / given - 1) > _SUSPECT_CHANGE:
            warn_accuracy(
                f"The calculator relaxes {_material_name(basis)} to a lattice constant of "
                f"{constant:.3f} Å, {abs(constant / given - 1):.1%} from the given {given:.3f} Å. "
                "If it samples Γ alone, the model is wrong: give "
                f"repeat={max(5, self.repeat + 3)}, or more k-points. If you trust its lattice "
                "constant, give a cell of that size."
            )
        sheared = sum(
            self._energy(self._relaxed_monolayer(basis, constant, (shear_strain, -shear_strain)))
            for shear_strain in (-step, step)
        )
        scale = 4 * step**2 * lattice.cell_area(constant)
        shear = (sheared - 2 * unstrained) / scale
        if shear <= 0:
            raise InputError(
                f"The calculator's monolayer of {_material_name(basis)} is unstable under shear: "
                f"its shear modulus is {shear:.3g} eV/Å². Take a calculator that suits this "
                "material. Raise strain_step if the energies are noisy, or repeat if it samples Γ "
                "alone."
            )
        z = self._relaxed_monolayer(basis, constant).positions[: len(basis), 2]
        z = (z - (z.max() + z.min()) / 2).round(4) + 0.0  # Adding 0 turns -0 into 0.
        atoms = tuple(
            Atom(atom.symbol, atom.site, float(height))
            for atom, height in zip(basis, z, strict=True)
        )
        return Layer(curvature / scale, shear, constant, _material_name(basis), atoms)

    def bent(self, layer: Layer) -> Layer:
        """Return the layer with its bending stiffness, or warn if the forces give none."""
        relaxed = self._relaxed_monolayer(layer.atoms, layer.lattice_constant)
        stiffness = bending_stiffness(relaxed, len(layer.atoms), self.repeat)
        if stiffness > 0:
            return attrs.evolve(layer, bending_stiffness=stiffness)
        warn_accuracy(
            f"The calculator gives {layer.name} a bending stiffness of {stiffness:.3g} eV, so the "
            "model has none. Its forces may be too noisy; bending=False skips this step."
        )
        return layer

    def spacing_stiffness(
        self, top: Basis, bottom: Basis, constant: float, shift: Floats, spacing: float
    ) -> float | None:
        """Return d²E/dz² in eV/Å⁴ at a spacing, or None unless that is positive."""
        energy = partial(self._bilayer_energy, top, bottom, constant, shift)
        step = _SPACING_STEP
        curvature = energy(spacing + step) + energy(spacing - step) - 2 * energy(spacing)
        if curvature <= 0:
            return None
        return curvature / step**2 / lattice.cell_area(constant)

    def _bilayer_energy(
        self, top: Basis, bottom: Basis, constant: float, shift: Floats, spacing: float
    ) -> float:
        """Return the energy of one unit cell of two rigid layers, at a shift and a spacing."""
        planes = [
            Plane(bottom, _SIDES, constant),
            Plane(top, _SIDES, constant, offset=shift, height=spacing),
        ]
        inside = max(atom.z for atom in bottom) - min(atom.z for atom in top)
        return self._energy(self._atoms(planes, inside + _GAPS[-1]))

    def best_spacing(
        self, top: Basis, bottom: Basis, constant: float, shift: Floats
    ) -> tuple[float, float]:
        """Return the spacing of least energy at one fractional shift, and that energy."""
        inside = max(atom.z for atom in bottom) - min(atom.z for atom in top)

        def energy(gap: float) -> float:
            return self._bilayer_energy(top, bottom, constant, shift, inside + gap)

        energies = list(map(energy, _GAPS))
        lowest = int(np.argmin(energies))
        if not 0 < lowest < len(_GAPS) - 1:
            raise InputError(
                f"The calculator does not bind the layers between {_GAPS[0]} and {_GAPS[-1]} Å "
                "apart. Give one with van der Waals forces."
            )
        bounds = (_GAPS[lowest - 1], _GAPS[lowest + 1])
        minimum = scipy.optimize.minimize_scalar(energy, bounds=bounds, options={"xatol": 1e-3})
        return inside + float(minimum.x), float(minimum.fun)


def _material_name(basis: Basis) -> str:
    """Return a layer's usual name, or else its formula in the order of its atoms."""
    symbols = [atom.symbol for atom in basis]
    formula = ""
    for symbol in dict.fromkeys(symbols):
        formula += f"{symbol}{symbols.count(symbol)}".removesuffix("1")
    return {"C2": "graphene", "BN": "hBN"}.get(formula, formula)


def bending_stiffness(layer: Atoms, basis_size: int, repeat: int) -> float:
    """Return the bending stiffness in eV of a relaxed layer that has its calculator.

    The layer has repeat × repeat unit cells of ``basis_size`` atoms.
    """
    powers_of_q = []
    eigenvalues = []
    for factor in (1, 2):
        strip = layer.repeat((factor * math.ceil(_STRIP_LENGTH / repeat), 1, 1))
        strip.calc = layer.calc
        q = 2 * math.pi * strip.cell.reciprocal()[0]
        density = len(strip) / strip.cell.area(2)
        eigenvalues.append(np.linalg.eigvalsh(_force_constants(strip, basis_size, q))[0] * density)
        powers_of_q.append([q @ q, (q @ q) ** 2])
    return float(np.linalg.solve(powers_of_q, eigenvalues)[1])


def _force_constants(strip: Atoms, basis_size: int, q: Floats) -> Complexes:
    """Return the force constants at q, from a cosine wave of each atom along each axis."""
    rest = strip.get_positions()
    matrix = np.empty((3 * basis_size, 3 * basis_size), complex)
    waves = np.exp(1j * rest @ q).reshape(-1, basis_size, 1)
    for column, unit in enumerate(np.eye(3 * basis_size).reshape(-1, basis_size, 3)):
        forces = []
        for step in (_WAVE_AMPLITUDE, -_WAVE_AMPLITUDE):
            strip.positions = rest + step * (waves.real * unit).reshape(-1, 3)
            forces.append(strip.get_forces().reshape(-1, basis_size, 3))
        # A cosine has half its amplitude at q, which cancels the 2 of the central difference.
        response = (forces[1] - forces[0]) / waves
        matrix[:, column] = response.mean(axis=0).ravel() / _WAVE_AMPLITUDE
    return (matrix + matrix.conj().T) / 2
