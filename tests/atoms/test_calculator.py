"""A model from a calculator whose answers are known."""

import ase.build
import numpy as np
import pytest
from ase.calculators.calculator import Calculator
from ase.calculators.emt import EMT
from ase.neighborlist import neighbor_list
from numpy.testing import assert_allclose

from moire_relax import InputError, model_from_calculator, relaxed_atoms

BOND, STIFF, SOFT = 1.44, 20.0, 4.0
WEIGHTS = {(5, 5): 1.0, (5, 7): 0.2, (7, 7): 2.0}


class Springs(Calculator):
    """Springs to first and second neighbours, and between the layers a bond and a Gaussian wall."""

    implemented_properties = ("energy", "forces")

    def calculate(self, atoms, properties, system_changes):
        super().calculate(atoms)
        first, second, d, vectors = neighbor_list("ijdD", atoms, 8.0)
        within = atoms.arrays["mol-id"][first] == atoms.arrays["mol-id"][second]
        stiffness = within * np.select([d < 2, d < 2.7], [STIFF, SOFT])
        stretch = d - np.where(d < 2, BOND, 3**0.5 * BOND)
        pairs = np.sort(atoms.numbers[np.array([first, second])], axis=0).T
        walls = (
            50
            * ~within
            * np.array([WEIGHTS[tuple(pair)] for pair in pairs])
            * np.exp(-(d**2) / 1.5)
        )
        forces = np.zeros((len(atoms), 3))
        np.add.at(forces, first, (stiffness * stretch / d)[:, None] * vectors)
        pull = 0.1 * np.ptp(atoms.positions[:, 2])
        self.results = {
            "energy": (stiffness * stretch**2 / 4 + walls / 2).sum() + pull,
            "forces": forces,
        }


def nitride(angle=0):
    atoms = ase.build.graphene("BN", a=2.55, vacuum=8)
    atoms.rotate(angle, "z", rotate_cell=True)
    return atoms


def test_the_moduli_of_springs_with_the_sublattices_relaxed():
    """A honeycomb of springs has no shear modulus, once its sublattices may move."""
    steps = []
    model = model_from_calculator(Springs(), nitride(), progress=lambda *both: steps.append(both))
    assert model.lattice_constant == pytest.approx(3**0.5 * BOND, rel=1e-4)
    assert model.bulk_modulus == pytest.approx(STIFF / (2 * 3**0.5) + 3**0.5 * SOFT, rel=1e-3)
    assert model.shear_modulus == pytest.approx(3**0.5 / 2 * SOFT, rel=1e-3)
    assert (model.sine_shells, model.top.name, steps[-1]) == ((), "hBN", (11, 11))


@pytest.mark.parametrize("antiparallel", [False, True])
def test_the_models_own_cells_have_its_energies_and_spacings(antiparallel):
    model = model_from_calculator(
        Springs(), nitride(47)[::-1], nitride(), antiparallel=antiparallel
    )
    atomic = model.lattice_constant * np.array([[-0.5, 0.75**0.5], [-1, 0]])
    shifts, energies = np.array([(0, 0), (1, 1), (2, 2)]) / 3, []
    for shift in shifts:
        cells = [relaxed_atoms(model, shift=shift) for _ in range(3)]
        for step, atoms in zip((0, -0.02, 0.02), cells, strict=True):
            atoms.positions[2:, 2] += step
        best, *others = map(Springs().get_potential_energy, cells)
        assert best < min(others)
        energies.append(best / abs(np.linalg.det(atomic)))
    ours = model.adhesion(shifts @ atomic)
    assert_allclose(ours - ours[0], energies - energies[0], atol=0.02 * np.ptp(ours))
    assert (abs(ours[1] - ours[2]) > 0.02 * np.ptp(ours)) == antiparallel


@pytest.mark.parametrize(
    ("calculator", "atoms", "words"),
    [
        (Springs(), nitride() * (2, 1, 1), "not one hexagonal unit cell"),
        (Springs(), ase.build.molecule("CO"), "with its cell"),
        (Springs, nitride(), "instance"),
        (Springs(), "BN", "instance of Atoms"),
        (EMT(), ase.build.graphene(vacuum=8), "does not bind|no lattice constant|positive"),
    ],
)
def test_refusals(calculator, atoms, words):
    with pytest.raises(InputError, match=words):
        model_from_calculator(calculator, atoms)
