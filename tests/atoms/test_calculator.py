"""A model from a calculator whose answers are known."""

import ase.build
import numpy as np
import pytest
from ase.calculators.calculator import Calculator
from ase.calculators.emt import EMT
from numpy.testing import assert_allclose
from scipy.spatial.distance import cdist

from moire_relax import AccuracyWarning, InputError, model_from_calculator, relaxed_atoms

BOND, STIFF, SOFT = 1.44, 20.0, 4.0
WEIGHTS = {(5, 5): 1.0, (5, 7): 0.2, (7, 7): 2.0}


class Springs(Calculator):
    """Springs to first and second neighbours, and between the layers a bond and a Gaussian wall."""

    implemented_properties = ("energy", "forces")

    def calculate(self, atoms, properties, system_changes):
        super().calculate(atoms)
        first, second, d, vectors = pairs_within(atoms, 8.0)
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


class OneBand(Calculator):
    """Graphene of springs and a band, on a mesh of k-points. A fine mesh gives a = 2.46 Å."""

    implemented_properties = ("energy", "forces")

    def __init__(self, mesh=1, second_spring=4.0):
        super().__init__()
        self.mesh, self.second_spring = mesh, second_spring

    def calculate(self, atoms, properties, system_changes):
        super().calculate(atoms)
        i, j, r, bond = pairs_within(atoms, 7.5)
        inside = abs(bond[:, 2]) < 1
        first, second = inside & (r < 1.9), inside & (r > 1.9) & (r < 2.65)
        spring = 40 * first + self.second_spring * second
        stretch = r - np.where(first, 1.478, 2.46)
        decay = ~inside * np.exp(-2.2 * (r - 3.6))  # a Morse potential between the layers
        energy = (spring * stretch**2 / 2 + 0.012 * (decay**2 - 2 * decay)).sum() / 2
        slope = (spring * stretch - 0.012 * 4.4 * (decay**2 - decay)) / 2
        points = np.array(list(np.ndindex(self.mesh, self.mesh, 1))) / self.mesh
        for k in 2 * np.pi * points @ atoms.cell.reciprocal():
            terms = -np.exp(-(r[first] - 1.42) / 0.45 + 1j * bond[first] @ k)
            matrix = np.zeros((len(atoms), len(atoms)), complex)
            np.add.at(matrix, (i[first], j[first]), terms)
            levels, states = np.linalg.eigh(matrix)
            energy -= 0.4 * np.logaddexp(0, -levels / 0.2).sum() / len(points)  # kT = 0.2 eV
            density = states * 2 / (1 + np.exp(levels / 0.2)) @ states.conj().T
            slope[first] -= (terms * density[j[first], i[first]]).real / 0.45 / len(points)
        forces, pull = np.zeros((len(atoms), 3)), (slope / r)[:, None] * bond
        np.add.at(forces, i, pull)
        np.add.at(forces, j, -pull)
        self.results = {"energy": energy, "forces": forces}


def pairs_within(atoms, reach):
    """What ASE's neighbor_list("ijdD") gives, many times faster on these cells."""
    most = int(reach / atoms.cell.lengths()[0] / 0.8) + 2
    images = np.mgrid[-most : most + 1, -most : most + 1].reshape(2, -1).T @ atoms.cell[:2]
    places = atoms.get_positions(wrap=True)
    others = (places[:, None] + images).reshape(-1, 3)
    distances = cdist(places, others)
    i, k = np.nonzero((distances > 0) & (distances < reach))
    return i, k // len(images), distances[i, k], others[k] - places[i]


def nitride(angle=0):
    atoms = ase.build.graphene("BN", a=2.53, vacuum=8)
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
        (EMT(), ase.build.graphene(a=2.29, vacuum=8), "does not bind|unstable under shear"),
    ],
)
def test_refusals(calculator, atoms, words):
    with pytest.raises(InputError, match=words):
        model_from_calculator(calculator, atoms)


def elastic(model):
    return model.lattice_constant, model.bulk_modulus, model.shear_modulus


def test_a_calculator_at_gamma_alone_gets_a_warning():
    with pytest.warns(AccuracyWarning, match=r"2\.391 Å, 2\.8% from the given 2\.460 Å.*repeat=5"):
        model = model_from_calculator(OneBand(), ase.build.graphene(vacuum=10))
    assert elastic(model) == pytest.approx((2.391, 15.36, 3.75), abs=0.006)


def test_repeated_cells_stand_for_a_mesh_of_k_points():
    repeated = model_from_calculator(OneBand(), ase.build.graphene(vacuum=10), repeat=5)
    meshed = model_from_calculator(OneBand(mesh=5), ase.build.graphene(vacuum=10))
    assert elastic(repeated) == pytest.approx((2.460, 16.95, 3.46), abs=0.006)
    assert elastic(repeated) == pytest.approx(elastic(meshed), rel=1e-5)
    assert repeated.shells == pytest.approx(meshed.shells, rel=1e-4)
    assert repeated.height_aa == pytest.approx(meshed.height_aa, abs=1e-3)


def test_an_unstable_monolayer_is_named_as_the_cause():
    with pytest.raises(InputError, match=r"monolayer of graphene is unstable under shear.*-0\.866"):
        model_from_calculator(OneBand(6, second_spring=-1), ase.build.graphene(vacuum=10))


@pytest.mark.parametrize("repeat", [0, 2.5, (5, 5), 31])
def test_repeat_is_a_small_whole_number(repeat):
    with pytest.raises(InputError, match="repeat"):
        model_from_calculator(Springs(), nitride(), repeat=repeat)
