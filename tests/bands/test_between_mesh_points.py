"""Cones and extrema between the mesh's points, and the errors that the mesh reports."""

import functools
import pickle
import re

import attrs
import numpy as np
import pytest
from numpy.testing import assert_allclose
from reference_values import CK

import moire_relax as mr
from moire_relax.bands.patches import Patches

MEV = 1e-3


@functools.cache
def relaxed(twist, strain=0):
    return mr.relax(CK, mr.MoireGeometry(twist, mr.Heterostrain.uniaxial(strain)))


@functools.cache
def semimetal():
    return mr.DiracHamiltonian(relaxed(3, 0.003))


@functools.cache
def trilayer():
    return mr.relax_stack(mr.Stack.alternating(CK, 2.5, 3))


def mote2(strain):
    model = mr.load_model("mote2-parallel")
    return mr.relax(model, model.geometry(4, mr.Heterostrain.uniaxial(strain)))


@functools.cache
def free_cones():
    """Two uncoupled cones, which the strain moves off the mesh."""
    result = relaxed(5, 0.01)
    return mr.DiracHamiltonian(result, w_aa=0, w_ab=0, rigid=True, cutoff=0.45)


@pytest.fixture
def solved(monkeypatch):
    """The number of points in each request for levels and slopes."""
    sizes = []
    original = Patches.levels_and_slopes

    def counted(self, points, *arguments):
        sizes.append(len(points))
        return original(self, points, *arguments)

    monkeypatch.setattr(Patches, "levels_and_slopes", counted)
    return sizes


def test_the_fermi_level_beside_neutrality_follows_the_cones():
    levels = [semimetal().fermi_level(filling) for filling in (-0.001, 0.001)]
    assert_allclose(levels, [-0.50 * MEV, 5.27 * MEV], rtol=0, atol=0.05 * MEV)


def test_a_semimetal_has_states_between_its_dirac_points():
    energies, density = semimetal().density_of_states(count=4, bins=250)
    places = np.linspace(-2.09, 6.96, 5) * MEV
    assert_allclose(np.interp(places, energies, density), [0.2, 0.1, 0.08, 0.11, 0.2], rtol=0.2)


@pytest.mark.slow
def test_the_projected_model_has_no_false_gap():
    hamiltonian = mr.ProjectedHamiltonian(relaxed(1.8, 0.002))
    energies, density = hamiltonian.density_of_states(count=2)
    assert_allclose(np.interp([0.5 * MEV, 1.84 * MEV], energies, density), [0.65, 0.61], rtol=0.2)
    levels = [hamiltonian.fermi_level(filling) for filling in (-0.001, 0.001)]
    assert_allclose(levels, [0.91 * MEV, 1.72 * MEV], rtol=0, atol=0.05 * MEV)


def test_the_slightest_doping_reaches_the_edges_of_a_real_gap():
    hamiltonian = mr.DiracHamiltonian(relaxed(2, 0.003), masses=[0.01, 0.01])
    levels = [hamiltonian.fermi_level(filling) for filling in (-1e-6, 0, 1e-6)]
    assert_allclose(levels, np.array([-2.47, 2.155, 6.78]) * MEV, rtol=0, atol=0.05 * MEV)


def test_free_cones_fill_as_the_square_of_the_energy_and_within_the_error():
    hamiltonian = free_cones()
    for filling in (-0.1, 1e-4, 0.01):
        # Each of 8 cones holds area × E²/(4π ħ²v²) electrons.
        exact = hamiltonian.hbar_v * np.sqrt(
            np.pi * abs(filling) / 2 / relaxed(5, 0.01).layout.area
        )
        missed = abs(hamiltonian.fermi_level(filling) - np.sign(filling) * exact)
        assert missed < hamiltonian.fermi_level_error(filling) < 0.05 * exact


@pytest.mark.slow
def test_a_finer_mesh_has_a_smaller_error():
    default = semimetal().fermi_level_error(1)
    assert semimetal().fermi_level_error(1, 27) < 0.7 * default
    assert semimetal().fermi_level(1, 27) == pytest.approx(semimetal().fermi_level(1), abs=default)


@pytest.mark.slow
def test_a_valence_band_starts_with_the_density_of_free_holes():
    result = mote2(0.01)
    free = mr.ValenceParameters(0.6, 0, 0, 0)
    hamiltonian = mr.ParabolicHamiltonian(result, free, cutoff=0.3)
    per_energy = 2 * result.layout.area / (4 * np.pi * 3.809982 / 0.6)  # for two layers
    assert hamiltonian.fermi_level(0) == pytest.approx(0, abs=1e-6)
    assert hamiltonian.fermi_level(-0.02) == pytest.approx(-0.01 / per_energy, abs=0.02 * MEV)
    energies, density = hamiltonian.density_of_states(count=2, bins=50)
    assert_allclose(density[energies < 0][:-1], per_energy, rtol=0.05)


def test_bands_that_cross_have_no_gap():
    hamiltonian = mr.DiracHamiltonian(trilayer())
    points = hamiltonian.dirac_points()
    assert len(points.k) > 1
    assert not points.gaps.any()
    assert np.ptp(hamiltonian.levels(points.k, 2), axis=1).max() < 1e-8


@pytest.mark.slow
def test_an_edge_where_two_bands_nearly_cross_is_found_without_a_warning():
    stack = mr.Stack.alternating(CK, 1.8, strain=mr.Heterostrain.uniaxial(0.002))
    hamiltonian = mr.DiracHamiltonian(mr.relax_stack(stack))
    assert hamiltonian.flat_bands().mesh_error < 0.3 * MEV
    # The steep cone of the outer layers passes between the mesh's points.
    assert hamiltonian.dirac_points().gaps.tolist() == [0, 0, 0]


def test_the_triangles_cover_the_zone_and_share_whole_sides():
    hamiltonian = semimetal()
    band = hamiltonian._on_mesh(18, 2, None).linear_band(0)
    assert band.shares.sum() == pytest.approx(1)
    assert band.shares.min() > 0
    sides = band.triangles[:, [[0, 1], [1, 2], [2, 0]]].reshape(-1, 2)
    assert set(map(tuple, sides.tolist())) == set(map(tuple, sides[:, ::-1].tolist()))
    assert len(band.triangles) == 2 * len(band.k)  # Euler's formula on a torus
    some = slice(None, None, 100)
    levels, slopes = hamiltonian._patches.levels_and_slopes(band.k[some], 2, None)
    assert abs(band.energies[some] - levels[:, 1]).mean() < 0.03 * MEV
    assert abs(band.slopes[some] - slopes[:, 1]).mean() < 0.05


def test_solved_points_are_few_and_kept_and_no_answer_depends_on_earlier_calls(solved):
    hamiltonian = mr.DiracHamiltonian(relaxed(3, 0.003))
    hamiltonian.flat_bands()
    level = hamiltonian.fermi_level(0.001)
    assert sum(solved) < 800
    solved.clear()
    assert hamiltonian.flat_bands().mesh_error < 0.01 * MEV
    assert hamiltonian.fermi_level_error(0.001) < 0.1 * MEV
    hamiltonian.fermi_level(2)
    assert not solved
    assert semimetal().fermi_level(0.001) == pytest.approx(level, abs=1e-6)


def test_a_mesh_that_is_too_coarse_warns_with_advice_that_works():
    hamiltonian = free_cones()
    with pytest.warns(mr.AccuracyWarning, match="meV in the Fermi level") as caught:
        hamiltonian.fermi_level(1e-4, 4)
    advised = int(re.search(r"mesh=(\d+)", str(caught[0].message))[1])
    hamiltonian.fermi_level(1e-4, advised)


def test_the_records_unpack_as_released_and_keep_their_errors():
    flat = semimetal().flat_bands()
    density = semimetal().density_of_states(count=4)
    assert list(flat._asdict()) == ["width", "gap_below", "gap_above", "bottom", "top"]
    assert list(density._asdict()) == ["energies", "density"]
    for record in (flat, density):
        assert pickle.loads(pickle.dumps(record)).mesh_error == record.mesh_error < MEV


@pytest.mark.parametrize("valley", [1, -1])
def test_a_label_names_the_layer_whose_cone_lies_there(valley):
    hamiltonian = mr.DiracHamiltonian(relaxed(3), w_aa=0, w_ab=0, potentials=[-0.02, 0.02])
    path = hamiltonian.path(4, 2, valley)
    cones = {path.labels[end]: path.energies[end].mean() for end in (0, -1)}
    assert cones == pytest.approx({"K_top": 0.02, "K_bottom": -0.02}, abs=0.003)


def test_a_stacks_labels_count_its_layers():
    assert mr.DiracHamiltonian(trilayer()).path(4, 2).labels == ("K_1", "Γ", "M", "K_0")


def test_the_repr_names_the_problem_and_the_changed_settings():
    plain = "DiracHamiltonian(<CarrKaxiras at twists of -1°, 1°>)"
    assert repr(mr.DiracHamiltonian(relaxed(2))) == plain
    changed = repr(mr.ProjectedHamiltonian(relaxed(3, 0.003), cutoff=0.3, masses=[0.01, 0]))
    assert changed.endswith("by 0.3%, -0.048% at 0°>, cutoff=0.3, masses=(0.01, 0.0))")
    result = mote2(0)
    assert repr(mr.ParabolicHamiltonian(result)).endswith("2°>)")
    assert repr(mr.ParabolicHamiltonian(result, "mote2-wu")).endswith("parameters='mote2-wu')")
    screened = mr.Electrostatics(result, surroundings=4)
    words = repr(mr.ParabolicHamiltonian(result, electrostatics=screened))
    assert words.endswith("electrostatics=Electrostatics(surroundings=4.0))")


def test_a_subclass_with_its_own_matrix_is_refused_by_name():
    class Massive(mr.DiracHamiltonian):
        def matrix(self, k, valley=1):
            return 2 * super().matrix(k, valley)

    @attrs.frozen(eq=False, slots=False)
    class Renamed(mr.DiracHamiltonian):
        def doubled(self, k):
            return 2 * self.matrix(k)

    with pytest.raises(mr.UnsupportedProblemError, match=r"Massive has its own matrix\(\)"):
        Massive(relaxed(3))
    assert Renamed(relaxed(3)).doubled([0, 0]).any()
