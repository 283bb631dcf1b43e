"""The bands' velocities, and the layer and sublattice operators of the export."""

from pathlib import Path

import numpy as np
import pytest
from numpy.testing import assert_allclose
from reference_values import CK

import moire_relax as mr

STRAIN = mr.Heterostrain(0.003, -0.00048, 0)
K = np.array([0.2, 0.1])


def bilayer(twist):
    return mr.relax(CK, mr.MoireGeometry(twist, STRAIN))


def stretched():
    shared = mr.Heterostrain(0.01, -0.002, 20)
    stack = mr.Stack([mr.Sheet(-1.5, shared), mr.Sheet(1.5, shared)], CK)
    return mr.ProjectedHamiltonian(mr.relax_stack(stack), mean_strain=True)


def valence():
    model = mr.load_model("mote2-parallel")
    return mr.ParabolicHamiltonian(mr.relax(model, model.geometry(5, STRAIN)))


MODELS = {
    "dirac": lambda: mr.DiracHamiltonian(bilayer(3), masses=[0.02, 0]),
    "projected": lambda: mr.ProjectedHamiltonian(bilayer(3)),
    "trilayer": lambda: mr.DiracHamiltonian(mr.relax_stack(mr.Stack.mono_bilayer(CK, 4))),
    "stretched": stretched,
    "parabolic": valence,
}


def test_a_reference_velocity():
    assert_allclose(mr.DiracHamiltonian(bilayer(2)).velocities(K, 1), [[-1.395, -2.312]], atol=6e-4)


@pytest.mark.parametrize("name", MODELS)
def test_velocities_are_the_slopes_of_the_matrixs_eigenvalues_in_both_valleys(name):
    hamiltonian = MODELS[name]()
    step = 1e-6  # in 1/Å, along x and then along y
    steps = step * np.linalg.inv(hamiltonian.layout.reciprocal_vectors)

    def two_levels(k, valley):
        levels = np.linalg.eigvalsh(hamiltonian.matrix(k, valley))
        stop = len(levels) if name == "parabolic" else len(levels) // 2 + 1
        return levels[stop - 2 : stop]

    bands = (-2, -1) if name == "parabolic" else (-1, 1)
    for valley in (1, -1):
        rises = [two_levels(K + each, valley) - two_levels(K - each, valley) for each in steps]
        slopes = np.transpose(rises) / (2 * step)
        assert_allclose(hamiltonian.velocities(K, bands, valley), slopes, atol=1e-4)


def test_a_dirac_point_has_no_velocity_and_a_point_beside_it_has_the_cones():
    hamiltonian = mr.DiracHamiltonian(mr.relax(CK, mr.MoireGeometry(5)), w_aa=0, w_ab=0, rigid=True)
    cone = np.array([2 / 3, 1 / 3])
    for bands in (1, -1, (-1, 1)):
        with pytest.raises(mr.UnsupportedProblemError, match="bands -1 and 1 are under"):
            hamiltonian.velocities(cone, bands)
    beside = cone + np.array([[[0.01, 0]], [[0, 0.01]], [[-0.02, 0.01]]])
    velocities = hamiltonian.velocities(beside, (-1, 1))
    assert velocities.shape == (3, 1, 2, 2)
    assert_allclose(np.linalg.norm(velocities, axis=-1), hamiltonian.hbar_v, rtol=5e-3)


def exported(hamiltonian, folder, bands, mesh):
    hamiltonian.export(folder / "states.npz", bands, mesh=mesh, q_max=0.01)
    return dict(np.load(folder / "states.npz"))


def test_the_sublattice_polarisation_at_gamma(tmp_path):
    hamiltonian = mr.DiracHamiltonian(mr.relax(CK, mr.MoireGeometry(2)), masses=[0.017, 0])
    data = exported(hamiltonian, tmp_path, (-1, 1), 1)
    assert_allclose(np.linalg.eigvalsh(data["sublattice"][:, 0]), [[-0.918, 0.918]] * 2, atol=1e-3)


def test_the_operators_are_on_the_states_of_each_valley(tmp_path):
    hamiltonian = MODELS["dirac"]()
    data = exported(hamiltonian, tmp_path, (-1, 1), 3)
    assert data["layer"].shape == (2, 9, 2, 2, 2)
    assert_allclose(data["layer"].sum(axis=2), data["form_factors"][:, :, 0], atol=1e-6)
    for row, valley in enumerate(data["valleys"]):
        _, vectors, basis = hamiltonian.states(data["k"][5], 2, valley)
        sigma_z = vectors.conj().T * (1 - 2 * basis.sublattice) @ vectors
        bottom = vectors.conj().T * (basis.layer == -1) @ vectors
        assert_allclose(data["sublattice"][row, 5], sigma_z, atol=1e-6)
        assert_allclose(data["layer"][row, 5, 0], bottom, atol=1e-6)


def test_valence_bands_have_layers_and_no_sublattice(tmp_path):
    data = exported(valence(), tmp_path, -1, 2)
    assert "sublattice" not in data
    assert_allclose(data["layer"].sum(axis=2), 1, atol=1e-6)


def test_the_second_version_of_the_file_means_the_same(tmp_path):
    new = exported(MODELS["dirac"](), tmp_path, (-1, 1), 2)
    with np.load(Path(__file__).parents[1] / "files" / "form-factors-v2.npz") as old:
        for key in set(old) - {"header", "conventions", "format"}:
            assert_allclose(new[key], old[key], atol=1e-4, err_msg=key)
