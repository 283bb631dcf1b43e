"""The local density of states against energy: sum rules, symmetries, and a sum over levels."""

import functools

import numpy as np
import pytest
from numpy.testing import assert_allclose
from reference_values import CK

import moire_relax as mr
from moire_relax import AccuracyWarning, DiracHamiltonian, InputError, ParabolicHamiltonian

#: Most of these tests hold on any mesh, so they take a coarse one.
coarse = pytest.mark.filterwarnings("ignore:The mesh of")


@functools.cache
def graphene(twist):
    return mr.relax(CK, mr.MoireGeometry(twist))


@functools.cache
def mote2(**settings):
    model = mr.load_model("mote2-parallel")
    return ParabolicHamiltonian(mr.relax(model, model.geometry(5)), **settings)


def misses_of_a_sum_over_levels(hamiltonian, spectra, mesh):
    points = list(spectra.points.values())
    summed = hamiltonian.local_density(points, spectra.energies, spectra.broadening, mesh)
    summed = summed[:, :, spectra.layer].sum(axis=-1)
    return abs(list(spectra.density.values()) - summed).max(axis=1) / summed.max(axis=1)


@pytest.mark.parametrize("repeats", [1, 30, 20_000])
def test_the_local_density_is_the_sum_over_plane_waves_at_any_number_of_points(repeats):
    hamiltonian = mote2()
    point = np.array([7.0, 19.0])
    energies, vectors = np.linalg.eigh(hamiltonian.matrix([0, 0]))
    basis = hamiltonian.basis([0, 0])
    top = basis.layer == 1
    weights = abs(np.exp(1j * basis.q[top] @ point) @ vectors[top]) ** 2
    gaussians = np.exp(-((energies / 0.004) ** 2) / 2) / (0.004 * np.sqrt(2 * np.pi))
    density = hamiltonian.local_density(np.tile(point, (repeats, 1)), 0, 0.004, mesh=1)
    assert_allclose(density[:, 0, 1, 0], weights @ gaussians / hamiltonian.layout.area, rtol=1e-4)


@coarse
def test_the_cells_mean_is_the_layers_share_of_the_density_of_states():
    hamiltonian = mote2()
    grid = np.indices((9, 9)).reshape(2, -1).T / 9 @ hamiltonian.layout.lattice_vectors
    spectra = hamiltonian.local_spectra(dict(enumerate(grid)), 0.004, mesh=6, count=2)
    per_cell = hamiltonian.layout.area * np.mean(list(spectra.density.values()), axis=0)
    energies, density = hamiltonian.density_of_states(6, 2, bins=2000)
    gaussians = np.exp(-(((spectra.energies[:, None] - energies) / 0.004) ** 2) / 2)
    broadened = gaussians @ density * (energies[1] - energies[0]) / (0.004 * np.sqrt(2 * np.pi))
    assert_allclose(per_cell, broadened / 2, atol=1e-3 * per_cell.max())


@coarse
def test_a_narrow_broadening_on_a_coarse_mesh_meets_a_sum_over_a_fine_one():
    spectra = mote2().local_spectra(broadening=0.002, mesh=9, count=2)
    miss = misses_of_a_sum_over_levels(mote2(), spectra, 24).max()
    assert miss < 0.03
    assert 0.5 < spectra.height_error / miss < 2
    assert misses_of_a_sum_over_levels(mote2(), spectra, 9).max() > 3 * miss


@coarse
@pytest.mark.filterwarnings("ignore:The cutoff of")
@pytest.mark.parametrize("model", [DiracHamiltonian, mr.ProjectedHamiltonian])
def test_a_stack_with_its_mean_strain_meets_a_sum_over_levels(model):
    strain = mr.Heterostrain(0.012, -0.005, 25)
    sheets = [mr.Sheet(twist, strain) for twist in (-2, 2, -2)]
    hamiltonian = model(mr.relax_stack(mr.Stack(sheets, CK)), mean_strain=True, cutoff=0.33)
    spectra = hamiltonian.local_spectra(broadening=0.04, mesh=9, count=4, layer=0)
    assert misses_of_a_sum_over_levels(hamiltonian, spectra, 15).max() < 0.04
    moire = hamiltonian.result.interface(0)
    stretch = np.linalg.solve(
        hamiltonian.result.layout.lattice_vectors, hamiltonian.layout.lattice_vectors
    )
    assert_allclose(spectra.points["AB"], moire.point("AB") @ stretch, atol=1e-9)


@coarse
@pytest.mark.filterwarnings("ignore:The cutoff of")
def test_flat_bands_sit_at_aa():
    hamiltonian = DiracHamiltonian(graphene(1.2), cutoff=0.11)
    spectra = hamiltonian.local_spectra(mesh=6, count=2)
    assert spectra.density["AA"].sum() > 5 * spectra.density["AB"].sum()
    assert abs(spectra.energies[spectra.density["AA"].argmax()]) < 0.015


@coarse
def test_ab_equals_ba_in_graphene_until_a_mass_tells_them_apart():
    def contrast(**settings):
        hamiltonian = DiracHamiltonian(graphene(4), **settings)
        density = hamiltonian.local_spectra(broadening=0.02, mesh=6, count=2).density
        return abs(density["AB"] - density["BA"]).max() / density["AB"].max()

    assert contrast(potentials=(-0.03, 0.03)) < 1e-5
    assert contrast(masses=(0.05, 0.05)) > 0.02


@coarse
def test_a_polar_bilayer_swaps_ab_and_ba_with_its_layers_until_a_field_acts():
    def contrasts(hamiltonian):
        bottom, top = (hamiltonian.local_spectra(None, 0.004, 6, 2, i).density for i in (0, 1))
        return [abs(top["AB"] - other["BA"]).max() / top["AB"].max() for other in (top, bottom)]

    within_a_layer, across = contrasts(mote2())
    assert within_a_layer > 0.5
    assert across < 0.01
    assert contrasts(mote2(potentials=(-0.005, 0.005)))[1] > 0.1


@coarse
@pytest.mark.filterwarnings("ignore:The cutoff of")
def test_rigid_layers_have_the_same_spectra_wherever_their_offset_puts_the_stackings():
    def curves(offset):
        sheets = [mr.Sheet(-2), mr.Sheet(2, offset=offset)]
        hamiltonian = DiracHamiltonian(
            mr.relax_stack(mr.Stack(sheets, CK)), rigid=True, cutoff=0.25
        )
        return np.array(list(hamiltonian.local_spectra(None, 0.02, 6, 2).density.values()))

    centred = curves((0, 0))
    assert_allclose(curves((0.2, 0.1)), centred, atol=1e-3 * centred.max())


def test_a_coarse_mesh_warns_of_its_heights_and_of_false_peaks():
    with pytest.warns(AccuracyWarning) as caught:
        mote2().local_spectra(broadening=5e-5, mesh=3, count=2)
    messages = " ".join(str(each.message) for each in caught)
    assert "in the heights of the local spectra" in messages
    assert "may be false" in messages


@coarse
@pytest.mark.parametrize(
    ("arguments", "words"),
    [
        ({"layer": 2}, "layer"),
        ({"points": [(0, 0)]}, "no named point"),
        ({"points": {"two": [(0, 0), (1, 1)]}}, "give one"),
        ({"broadening": 1e-9}, "too narrow"),
    ],
)
def test_bad_arguments_are_refused(arguments, words):
    with pytest.raises(InputError, match=words):
        mote2().local_spectra(mesh=6, count=2, **arguments)
