"""The Hartree potential: outside values, its own equation from the public calls, and its limits."""

import pickle
from functools import cache

import attrs
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.special import expit

import moire_relax as mr
from moire_relax.bands import condensation, filled, valley

pytestmark = pytest.mark.filterwarnings("ignore:The cutoff of")

CK = mr.CarrKaxiras()
POINTS = [(0, 0), (11, -7)]
K = (0.21, 0.37)
STRAIN = mr.Heterostrain(0.01, 0, 10)
BOLTZMANN = 8.617333262e-5
COULOMB = 14.399645


@cache
def relaxed(twist, *strain):
    return mr.relax(CK, CK.geometry(twist, mr.Heterostrain(*strain or (0, 0, 0))))


@cache
def valence(twist=3.5, strain=(0.003, -0.0005, 20)):
    model = mr.load_model("mote2-parallel")
    return mr.relax(model, model.geometry(twist, mr.Heterostrain(*strain)))


@cache
def small():
    return mr.DiracHamiltonian(relaxed(1.1), cutoff=0.125)


def patterned_gate(points):
    """Return a lattice of Gaussian hills, 20 meV high and 12 Å wide."""
    sides = valence().layout.lattice_vectors
    fractions = (points - (14, 9)) @ np.linalg.inv(sides) % 1
    images = np.mgrid[-2:4, -2:4].reshape(2, -1).T
    squares = (((fractions[:, None] - images) @ sides) ** 2).sum(axis=-1)
    return 0.02 * np.exp(-squares / (2 * 12**2)).sum(axis=1)


# These values, in meV and 1e-6/Å², are from a separate program that diagonalises complex matrices
# whole and mixes by Anderson's method.
@pytest.mark.parametrize(
    ("make", "arguments", "potential", "fermi_level", "density", "levels"),
    [
        (
            lambda: mr.ProjectedHamiltonian(relaxed(1.05, 0.002, -0.0003, 15), cutoff=0.19),
            {"filling": 3, "permittivity": 5},
            (47.1524, 38.8941),
            30.6848,
            (389.079, 344.701),
            (-73.7769, -54.7123, 15.5121, 31.4331, 66.8912, 98.2877),
        ),
        (
            lambda: mr.DiracHamiltonian(relaxed(1.1), cutoff=0.19),
            {"filling": -2.2, "permittivity": 12, "gate_distance": 30, "temperature": 25},
            (-29.6133, -23.1555),
            -12.4296,
            (-471.415, -382.172),
            (-103.1409, -72.7107, -11.4321, -6.8725, 76.4906, 99.7679),
        ),
        (
            lambda: mr.ParabolicHamiltonian(valence(), terms=patterned_gate),
            {"filling": -1, "permittivity": 8},
            (7.0517, 2.3258),
            30.0916,
            (-267.219, -319.787),
            (-45.4617, -31.7465, -28.6116, -2.5583, 16.2518, 29.8454),
        ),
    ],
    ids=["projected", "dirac", "parabolic"],
)
def test_reference_values(make, arguments, potential, fermi_level, density, levels):
    solved = make().hartree(**arguments, mesh=6)
    assert_allclose(1e3 * solved.potential(POINTS), potential, atol=0.005)
    assert 1e3 * solved.fermi_level == pytest.approx(fermi_level, abs=0.003)
    assert_allclose(1e6 * solved.density(POINTS), density, atol=5e-4 * abs(density[0]))
    assert_allclose(1e3 * solved.hamiltonian.levels(K), levels, atol=0.003)
    assert solved.residual <= 1e-6
    assert solved.iterations <= 6


def density_harmonic(hamiltonian, n, fermi_level, temperature, mesh):
    """Return graphene's filling, and ρ_g from the change that a wave's term makes in H."""
    opposite = (-n[0], -n[1])

    def probe(amplitude):
        term = {n: amplitude, opposite: np.conj(amplitude)}
        return attrs.evolve(hamiltonian, terms=(*hamiltonian.terms, term))

    cosine = probe(0.5)
    sine = probe(-0.5j)
    electrons = 0
    harmonic = 0
    for k in np.mgrid[:mesh, :mesh].reshape(2, -1).T / mesh:
        matrix = hamiltonian.matrix(k)
        levels, states = np.linalg.eigh(matrix)
        occupations = expit((fermi_level - levels) / (BOLTZMANN * temperature))
        wave = cosine.matrix(k) - matrix - 1j * (sine.matrix(k) - matrix)
        electrons += occupations.sum() - len(levels) / 2
        harmonic += occupations @ np.diag(states.conj().T @ wave @ states)
    return 4 * electrons / mesh**2, 4 * harmonic / mesh**2 / hamiltonian.layout.area


@pytest.mark.parametrize(
    "make",
    [
        lambda: mr.ProjectedHamiltonian(relaxed(2, 0.004, 0, 10), cutoff=0.2, sublattice_shift=0.6),
        lambda: mr.ProjectedHamiltonian(
            relaxed(2), cutoff=0.2, sublattice_shift=0.6, masses=(0.03, 0)
        ),
        lambda: mr.DiracHamiltonian(
            mr.relax_stack(mr.Stack.double_bilayer(CK, 2)),
            cutoff=0.13,
            hbar_v=6,
            potentials=(-0.03, -0.01, 0.01, 0.03),
        ),
        lambda: mr.ProjectedHamiltonian(
            mr.relax_stack(mr.Stack([mr.Sheet(-1, STRAIN), mr.Sheet(1, STRAIN)], CK)),
            cutoff=0.2,
            mean_strain=True,
        ),
        lambda: mr.DiracHamiltonian(mr.relax_stack(mr.Stack.on_hbn(CK, 0.77, 3)), cutoff=0.13),
    ],
    ids=["shifted sublattices", "those and a mass", "four layers", "mean strain", "on hBN"],
)
def test_the_potential_is_that_of_its_own_hamiltonians_density(make):
    bare = make()
    settings = {"temperature": 100, "mesh": 2}
    solved = bare.hartree(2.5, 4, gate_distance=20, tolerance=1e-9, **settings)
    neutral = bare.hartree(0, 4, **settings)
    electrons, charged = density_harmonic(
        solved.hamiltonian, (1, 0), solved.fermi_level, **settings
    )
    none, background = density_harmonic(bare, (1, 0), neutral.fermi_level, **settings)
    assert (electrons, none) == pytest.approx((2.5, 0), abs=1e-6)

    g = np.hypot(*bare.layout.reciprocal_vectors[0])
    velocity = getattr(bare, "hbar_v", 5.253)
    graphene_layers = len(set(bare.basis(K).layer))
    sea = graphene_layers * g**2 / (4 * np.pi * velocity * bare.cutoff)
    interaction = 1 / (4 * g / (2 * np.pi * COULOMB * np.tanh(20 * g)) + sea)
    found = solved.hamiltonian.terms[-1][1, 0]
    assert abs(found) > 1e-4
    assert found == pytest.approx(interaction * (charged - background), abs=1e-7)


def test_neutral_layers_have_no_potential():
    for hamiltonian in (small(), mr.ParabolicHamiltonian(valence(), cutoff=0.25)):
        solved = hamiltonian.hartree(0, 5, mesh=2)
        assert solved.iterations == 1
        assert not solved.potential(POINTS).any()
        assert_allclose(solved.density(POINTS), 0, atol=1e-15)
    assert solved.fermi_level == pytest.approx(hamiltonian.flat_bands().top)


def test_electrons_gather_at_aa_and_repel_others_there():
    solved = small().hartree(2, 10, mesh=3)
    layout = small().layout
    cell = np.mgrid[:12, :12].T / 12 @ layout.lattice_vectors
    potential = solved.potential(cell)
    assert potential.shape == (12, 12)
    assert potential.mean() == pytest.approx(0, abs=1e-12)
    assert solved.density(cell).mean() * layout.area == pytest.approx(2)
    assert solved.density(cell).argmax() == 0
    record = solved.record()
    assert record["highest"] == pytest.approx(solved.potential((0, 0)))
    assert record["lowest"] == pytest.approx(potential.min(), rel=0.02)


def test_a_shift_of_the_layers_only_moves_the_potential():
    solutions = []
    for offset in ((0, 0), (0.2, 0.1)):
        stack = mr.Stack([mr.Sheet(-0.55), mr.Sheet(0.55, offset=offset)], CK)
        result = mr.relax_stack(stack)
        solved = mr.DiracHamiltonian(result, cutoff=0.125).hartree(2, 10, mesh=3)
        solutions.append(solved.potential(result.interface(0).point("AA") + POINTS))
    assert_allclose(*solutions, atol=3e-6)


@pytest.mark.parametrize(("filling", "permittivity"), [(1.3, 1), (-2, 4), (4, 4), (-9, 2)])
def test_it_converges_in_the_cold_and_under_strong_repulsion(filling, permittivity):
    solved = small().hartree(filling, permittivity, temperature=0.1, mesh=3, max_iterations=40)
    assert solved.residual <= 1e-6
    assert np.sign(solved.potential((0, 0))) == np.sign(filling)


def test_in_a_cold_gap_the_fermi_level_is_the_middle():
    levels = np.array([-1, 0, 0.3, 2])
    assert filled.fermi_level_of(levels, 2, 1e-5) == pytest.approx(0.15)
    assert filled.fermi_level_of(levels, 2.5, 1e-5) == pytest.approx(0.3)


def test_states_that_the_memory_cannot_hold_are_solved_again(monkeypatch):
    kept = small().hartree(2, 10, mesh=3)
    monkeypatch.setattr(filled, "_KEPT_BYTES", 1e5)
    assert_allclose(small().hartree(2, 10, mesh=3).potential(POINTS), kept.potential(POINTS))


def test_levels_from_a_factorisation_have_the_same_potential(monkeypatch):
    bare = mr.DiracHamiltonian(relaxed(1.1), cutoff=0.2)
    whole = bare.hartree(2, 10, mesh=2).hamiltonian.levels(K)
    monkeypatch.setattr(valley, "_SMALL_ZONE", 1)
    monkeypatch.setattr(valley, "_FAR_RIM", 1)
    monkeypatch.setattr(condensation, "_CONDENSED_FROM", 100)
    monkeypatch.setattr(condensation, "_SUBSPACE_SIZES", (0, 110))
    condensed = attrs.evolve(bare).hartree(2, 10, mesh=2).hamiltonian
    assert isinstance(condensed._couplings, condensation.Condensed)
    assert_allclose(condensed.levels(K), whole, atol=3e-6)


def test_the_progress_rises_to_its_total():
    reports = []
    small().hartree(2, 10, mesh=3, progress=lambda *report: reports.append(report))
    done, totals = np.array(reports).T
    assert set(totals) == {100}
    assert (np.diff(done) >= 0).all()
    assert (done[0], done[-1]) == (0, 100)
    assert len(set(done)) > 20


def test_it_raises_when_its_passes_are_used_up():
    needed = small().hartree(2, 10, mesh=3).iterations
    assert small().hartree(2, 10, mesh=3, max_iterations=needed).iterations == needed
    with pytest.raises(mr.ConvergenceError, match=r"residual of \S+ eV after"):
        small().hartree(2, 10, mesh=3, max_iterations=needed - 1)
    with pytest.raises(mr.ConvergenceError, match="after 25 pass"):
        small().hartree(2, 10, mesh=2, tolerance=1e-30, max_iterations=25)


def test_the_potential_is_not_added_twice_even_after_pickling():
    solved = small().hartree(2, 10, mesh=2)
    loaded = pickle.loads(pickle.dumps(solved))
    assert_allclose(loaded.potential(POINTS), solved.potential(POINTS))
    for hamiltonian in (loaded.hamiltonian, attrs.evolve(solved.hamiltonian, beta=3)):
        with pytest.raises(mr.InputError, match="already holds a Hartree potential"):
            hamiltonian.hartree(1, 10)
    assert not small().terms


@pytest.mark.parametrize(
    ("change", "said"),
    [
        ({"permittivity": 0.9}, "permittivity = 0.9 is under"),
        ({"permittivity": np.nan}, "permittivity = nan is not finite"),
        ({"gate_distance": 0.9}, "gate_distance = 0.9 is under"),
        ({"temperature": 0.09}, "temperature = 0.09 is outside"),
        ({"temperature": 1e5}, "temperature = 100000 is outside"),
        ({"mesh": 0}, "mesh = 0 is out of range"),
        ({"tolerance": 0}, "tolerance = 0 must be positive"),
        ({"max_iterations": 0}, "max_iterations = 0 is out of range"),
        ({"filling": "2"}, "filling = '2' is not a real number"),
        ({"filling": 400}, "levels at every k"),
    ],
)
def test_refusals(change, said):
    with pytest.raises(mr.InputError, match=said):
        small().hartree(**{"filling": 2, "permittivity": 10} | change)


def test_valence_bands_take_no_electrons():
    with pytest.raises(mr.InputError, match="needs conduction bands"):
        mr.ParabolicHamiltonian(valence()).hartree(1, 10)
