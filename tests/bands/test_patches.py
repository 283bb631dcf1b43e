"""Levels and states from patches of the zone, against those of the whole matrix."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

import moire_relax as mr
from moire_relax.bands import condensation, patch, patches, valley
from moire_relax.bands.bloch import Eigenstates
from moire_relax.bands.patches import Patches

CK = mr.CarrKaxiras()
STRAIN = mr.Heterostrain.uniaxial(0.003, 20)
#: Points of one patch out to its rim, some of them a few periods away.
POINTS = np.array(
    [(0.34, 0.01), (0.25, 0.07), (0.41, -0.07), (0.5, 0.09), (2.3, -0.95), (-0.82, -0.08)]
)


def strained():
    """Return a projected model whose matrix is real."""
    return mr.ProjectedHamiltonian(mr.relax(CK, mr.MoireGeometry(1.2, STRAIN)))


def massive():
    """Return a Dirac model whose matrix is complex."""
    return mr.DiracHamiltonian(mr.relax(CK, mr.MoireGeometry(1.05, STRAIN)), masses=(0.017, 0))


def stack():
    """Return three layers in a displacement field."""
    result = mr.relax_stack(mr.Stack.mono_bilayer(CK, 1.6))
    return mr.DiracHamiltonian(result, potentials=[0.03, 0, -0.03])


def valence():
    """Return a model with one orbital in each layer."""
    model = mr.load_model("mote2-parallel")
    result = mr.relax(model, model.geometry(3, STRAIN))
    return mr.ParabolicHamiltonian(result, cutoff=0.5)


def whole(model, points, count):
    """Return the levels from the eigenvalues of the model's public matrix."""
    spectra = [np.linalg.eigvalsh(model.matrix(k)) for k in points]
    return np.array([model.RULES.nearest_neutrality(each, count) for each in spectra])


@pytest.fixture
def solved(monkeypatch):
    """Whether a patch gave the states, for each time that one was asked."""
    outcomes = []
    solve = patch.Patch.solve

    def recorded(self, k, count):
        solution = solve(self, k, count)
        outcomes.append(solution is not None)
        return solution

    monkeypatch.setattr(patch.Patch, "solve", recorded)
    return outcomes


@pytest.mark.parametrize("make", [strained, massive, stack, valence])
def test_levels_slopes_and_states_are_the_whole_matrixs(make, solved):
    """Every point is served by the patch, in each of the models."""
    model = make()
    source = Patches(model._couplings)
    levels, slopes = source.levels_and_slopes(POINTS, 4)
    assert solved == [True] * len(POINTS)
    assert_allclose(levels, whole(model, POINTS, 4), rtol=0, atol=Patches.ERROR)
    states = Eigenstates(source)
    indices = model.RULES.band_indices(4)
    steps = 1e-7 * np.linalg.inv(model._valley.reciprocal)
    for k, slope in zip(POINTS[3:5], slopes[3:5], strict=True):
        differences = (whole(model, k + steps, 4) - whole(model, k - steps, 4)).T / 2e-7
        assert_allclose(slope, differences, rtol=0, atol=1e-3)
        assert_allclose(states.slopes(k, indices), differences, rtol=0, atol=1e-3)
        ours = states.at(k, indices).vectors
        exact = Eigenstates(Patches(model._couplings)).at(k, indices).vectors
        assert_allclose(ours.conj().T @ ours, np.eye(4), rtol=0, atol=1e-12)
        assert_allclose(ours, exact, rtol=0, atol=2e-3)  # so the gauge is the same too


@pytest.mark.filterwarnings("ignore:The cutoff")
def test_a_low_cutoff_keeps_the_waves_of_each_k(solved):
    """The waves on the rim matter here, so those of the centre would not do."""
    model = mr.DiracHamiltonian(mr.relax(CK, mr.MoireGeometry(0.5)), cutoff=0.1)
    assert model.error_estimate > 1e-4
    levels = Patches(model._couplings).levels(POINTS, 6)
    assert any(solved)
    assert_allclose(levels, whole(model, POINTS, 6), rtol=0, atol=Patches.ERROR)


@pytest.mark.parametrize(("name", "value"), [("_SETTLED", 0), ("_MAX_WEIGHT_DROPPED", 0)])
def test_the_whole_matrix_takes_over_from_a_patch_in_doubt(solved, monkeypatch, name, value):
    """Residuals that never settle, or a doubtful count of bands, cost only time."""
    monkeypatch.setattr(patch, name, value)
    model = massive()
    levels = Patches(model._couplings).levels(POINTS, 6)
    assert solved == [False] * len(POINTS)
    assert_allclose(levels, whole(model, POINTS, 6), rtol=0, atol=1e-12)


def test_a_cone_is_resolved_down_to_its_apex(solved):
    """The points nearest the apex are left to the whole matrix."""
    model = mr.DiracHamiltonian(mr.relax(CK, mr.MoireGeometry(1.2)))
    distances = np.array([0, 1e-7, 1e-5, 0.01, 0.1])
    points = (2 / 3, 1 / 3) + distances[:, None] * (1, 0)
    gaps = np.ptp(Patches(model._couplings).levels(points, 2), axis=1)
    assert solved == [False, False, False, True, True]
    assert_allclose(gaps, np.ptp(whole(model, points, 2), axis=1), rtol=1e-3, atol=1e-13)


def test_a_level_hardly_depends_on_what_was_asked_before_and_is_found_once(solved):
    """Single points come from the whole matrix, and several from a patch."""
    couplings = massive()._couplings
    alone = [Patches(couplings).levels(k[None], 2)[0] for k in POINTS]
    assert not solved
    source = Patches(couplings)
    source.levels(POINTS, 8)
    assert_allclose(source.levels(POINTS + 1, 2), alone, rtol=0, atol=3e-7)
    Eigenstates(source).at(POINTS[0], range(-3, 3))
    assert len(solved) == len(POINTS)


def test_patches_beyond_the_memory_are_dropped(monkeypatch):
    """One patch stays, and the levels are still right."""
    monkeypatch.setattr(patches, "_PATCH_BYTES", 0)
    model = massive()
    source = Patches(model._couplings)
    points = np.concatenate([POINTS, POINTS + 1 / 3])
    assert_allclose(source.levels(points, 2), whole(model, points, 2), rtol=0, atol=Patches.ERROR)
    assert len(source._patches) == 1


@pytest.mark.parametrize("make", [strained, massive])
def test_the_quantum_metric_is_that_of_the_whole_matrix(make, solved):
    """The patch's series gives the derivative of the states."""
    model = make()
    exact = model.quantum_metric(POINTS[1], (-1, 1))
    assert not solved
    model = make()
    model._patches.expect(POINTS)
    metric = model.quantum_metric(POINTS[1], (-1, 1))
    assert solved == [True]
    assert_allclose(metric, exact, rtol=0, atol=1e-3 * abs(exact).max())


def test_the_factorisation_at_small_twist_gives_slopes_too(monkeypatch, solved):
    """No state is solved for."""
    monkeypatch.setattr(valley, "_FAR_RIM", 1)
    monkeypatch.setattr(condensation, "_CONDENSED_FROM", 100)
    monkeypatch.setattr(condensation, "_SUBSPACE_SIZES", (0, 110))
    monkeypatch.setattr(Patches, "_from_whole_matrix", None)
    result = mr.relax(CK, mr.MoireGeometry(0.25))
    model = mr.DiracHamiltonian(result, w_aa=0.02, w_ab=0.03, rigid=True, cutoff=0.07)
    k = POINTS[1]
    _, slopes = Patches(model._couplings).levels_and_slopes(k[None], 4)
    steps = 1e-7 * np.linalg.inv(model._valley.reciprocal)
    differences = (whole(model, k + steps, 4) - whole(model, k - steps, 4)).T / 2e-7
    assert not solved
    assert_allclose(slopes[0], differences, rtol=0, atol=0.01 * abs(differences).max())


def test_a_large_basis_takes_patches_only_for_a_mesh(monkeypatch, solved):
    """A few levels are not worth a large patch's memory, but the many points of a mesh are."""
    monkeypatch.setattr(patches, "_MOST_STATES", 100)
    couplings = strained()._couplings
    Patches(couplings).levels(POINTS, 4)
    assert not solved
    Patches(couplings).levels_and_slopes(POINTS, 4)
    assert sum(solved) >= 4
