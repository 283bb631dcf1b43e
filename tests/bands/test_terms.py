"""A user's own periodic term, against outside values, the atoms and the models' own terms."""

import json
import pickle
from functools import cache, partial

import attrs
import numpy as np
import pytest
from all_atoms import K, tight_binding
from numpy.testing import assert_allclose
from reference_values import CK

import moire_relax as mr
from moire_relax import AccuracyWarning, DiracHamiltonian, InputError, ProjectedHamiltonian
from moire_relax.atoms.cells import stack_cell
from moire_relax.bands import condensation, valley
from moire_relax.bands.couplings import Couplings
from moire_relax.geometry import lattice
from moire_relax.stacks.stack import on_cell

#: From an independent code. Energies are in meV, and the density in 1e-6/(eV Å²).
ON_SUBLATTICES = {
    "bands": 1,
    "energy": 15,
    "levels": [
        [-106.7513, -67.4792, 11.8865, 30.9758, 81.7426, 129.1504],
        [-39.5446, -24.9999, -8.2838, 25.0504, 60.9207, 74.1562],
        [-104.6014, -62.013, 9.9391, 22.8692, 89.3745, 133.4668],
    ],
    "weights": [[0.262817, 0.263671], [0.253393, 0.220119]],
    "curvature": -82.9759,
    "singular": [0.099441],
    "density": [[[2192.24, 2399.1], [2301.47, 2290.88]], [[1841.51, 1949.79], [2014.22, 1853.02]]],
}
ACROSS_LAYERS = {
    "bands": [-1, 1],
    "energy": 20,
    "levels": [
        [-164.8743, -113.7623, -8.775, 15.4391, 155.6307, 204.1471],
        [-79.5771, -77.7147, -52.0592, 85.566, 107.1689, 116.2774],
        [-171.0162, -89.2558, -12.3908, 40.8781, 116.7609, 205.9468],
    ],
    "weights": [[0.018718, 0.786875], [0.571933, 0.144245], [0.263694, 0.214535]],
    "curvature": 423.539,
    "singular": [0.05122, 0.00359],
    "density": [
        [[42.4518, 985.933], [2340.97, 594.855], [1771.12, 617.699]],
        [[38.9332, 1000.25], [1803.61, 562.395], [1255.35, 605.415]],
    ],
}
WAVE = {(1, 0): 0.02j, (-1, 0): -0.02j}
#: The cutoffs here are low, to be quick, and both sides of each comparison share their error.
low_cutoff = pytest.mark.filterwarnings("ignore:The cutoff of")


@cache
def bilayer(twist=4, strain=0.003):
    return mr.relax(CK, mr.MoireGeometry(twist, mr.Heterostrain.uniaxial(strain, 20)))


def with_adjoints(amplitudes):
    """Return the amplitudes with the adjoint of each at -n."""
    term = {}
    for (n1, n2), given in amplitudes.items():
        value = np.array(given)
        term[n1, n2] = value
        term[-n1, -n2] = value.conj().transpose(2, 3, 0, 1) if value.ndim == 4 else value.conj()
    return term


def series(term, reciprocal, points):
    """Return a dictionary's Fourier series at the points."""
    waves = np.exp(1j * points @ (np.array(list(term)) @ reciprocal).T)
    return np.tensordot(waves, np.array(list(term.values())), 1)


def wells(sides, centre, width, height, points):
    """Return a Gaussian well in every cell."""
    centres = centre + np.mgrid[-2:3, -2:3].reshape(2, -1).T @ sides
    squares = ((points[:, None] - centres) ** 2).sum(axis=-1)
    return np.multiply.outer(np.exp(-squares / (2 * width**2)).sum(axis=1), height)


def random_term(shape, indices=((1, 0), (1, -1)), size=0.01):
    random = np.random.default_rng(3)
    return with_adjoints({n: random.normal(0, size, (*shape, 2)) @ [1, 1j] for n in indices})


def assert_reference(hamiltonian, expected):
    bands = expected["bands"]
    levels = [hamiltonian.levels(K), hamiltonian.levels([0, 0]), hamiltonian.levels(K, valley=-1)]
    assert_allclose(1e3 * np.array(levels), expected["levels"], rtol=0, atol=0.003)
    assert_allclose(hamiltonian.weights(K, bands).sum(axis=0), expected["weights"], atol=5e-5)
    assert hamiltonian.berry_curvature(K, bands) == pytest.approx(expected["curvature"], rel=1e-3)
    factors = hamiltonian.form_factors(K, [1.13, -0.42], bands)
    assert_allclose(np.linalg.svdvals(factors), expected["singular"], atol=1e-4)
    density = hamiltonian.local_density([[0, 0], [11, -7]], expected["energy"] / 1e3, 0.02, 2)
    assert_allclose(1e6 * density[:, 0], expected["density"], rtol=5e-4)


@low_cutoff
def test_a_potential_on_each_sublattice_has_the_outside_values():
    result = mr.relax(CK, mr.MoireGeometry(1.2, mr.Heterostrain(0.003, -0.0005, 20)))
    amplitudes = {
        (0, 0): [[0.012, -0.012], [0, 0]],
        (1, 0): [[0.03 + 0.01j, 0.02], [-0.01j, 0.025]],
        (1, -1): [[0.01j, 0.01j], [0.005, 0.005]],
    }
    hamiltonian = ProjectedHamiltonian(result, cutoff=0.2, terms=with_adjoints(amplitudes))
    assert_reference(hamiltonian, ON_SUBLATTICES)
    assert hamiltonian.chern_number(1) == 0


@low_cutoff
def test_a_matrix_across_three_layers_with_narrow_wells_has_the_outside_values():
    bernal = (1 / 3, 1 / 3)
    sheets = [mr.Sheet(0), mr.Sheet(0, offset=bernal), mr.Sheet(1.8, offset=bernal)]
    result = mr.relax_stack(mr.Stack(sheets, CK))
    matrix = np.zeros((3, 2, 3, 2), complex)
    matrix[1, 0, 1, 1] = -0.015j
    matrix[1, 1, 2, 1] = 0.03
    matrix[2, 0, 0, 1] = 0.02 + 0.01j
    narrow = partial(wells, result.layout.lattice_vectors, (14, 9), 2, [-0.6, 0, 0.4])
    terms = [with_adjoints({(0, 1): matrix}), narrow]
    assert_reference(ProjectedHamiltonian(result, cutoff=0.22, terms=terms), ACROSS_LAYERS)


@low_cutoff
@pytest.mark.parametrize("kind", [DiracHamiltonian, ProjectedHamiltonian])
def test_constant_terms_are_potentials_and_masses(kind):
    expected = kind(bilayer(), potentials=[0.03, -0.01], masses=[0.02, 0]).matrix(K)
    mass = np.array([[0.02, -0.02], [0, 0]])
    terms = [{(0, 0): [0.03, -0.01]}, lambda points: np.array([mass] * len(points))]
    assert_allclose(kind(bilayer(), terms=terms).matrix(K), expected, rtol=0, atol=1e-14)


@low_cutoff
def test_a_term_on_the_relaxed_stacking_is_the_dirac_models_tunnelling():
    result = bilayer()
    constant = result.layout.bilayers[0].lattice_constant

    def tunnelling(points):
        shift = result.displacement(points)
        matrix = np.zeros((len(points), 2, 2, 2, 2), complex)
        for j, m in enumerate([(0, 0), (0, 1), (1, 1)]):
            turn = np.exp(2j * np.pi * j / 3)
            corner = [4 * np.pi / (3 * constant), 0] + m @ lattice.reciprocal_vectors(constant)
            phases = shift @ corner + points @ (m @ result.layout.reciprocal_vectors)
            block = [[0.08, 0.1 * turn], [0.1 / turn, 0.08]]
            matrix[:, 1, :, 0] += np.multiply.outer(np.exp(1j * phases), block)
        return matrix + matrix.conj().transpose(0, 3, 4, 1, 2)

    ours = DiracHamiltonian(result, w_aa=0, w_ab=0, terms=tunnelling)
    expected = DiracHamiltonian(result, w_aa=0.08, w_ab=0.1)
    assert_allclose(ours.levels(K), expected.levels(K), rtol=0, atol=1e-12)
    assert_allclose(ours.tunnelling, expected.tunnelling, rtol=0, atol=1e-12)


@low_cutoff
def test_a_term_acts_on_valence_bands():
    model = mr.load_model("mote2-parallel")
    bare = mr.ParabolicHamiltonian(mr.relax(model, model.geometry(5)))
    term = random_term((2, 1, 2, 1))
    hamiltonian = attrs.evolve(bare, terms=partial(series, term, bare.layout.reciprocal_vectors))
    assert_allclose(hamiltonian.matrix(K) - bare.matrix(K), written_out(term, bare), atol=1e-13)


def written_out(term, hamiltonian, sign=1):
    """Return a dictionary of whole matrices on a continuum model's basis, element by element."""
    basis = hamiltonian.basis(K, sign)
    layers = (basis.layer + 1) // 2 if hamiltonian.layout.names else basis.layer
    steps = sign * (basis.indices[:, None] - basis.indices)
    picks = layers[:, None], basis.sublattice[:, None], layers, basis.sublattice
    matrix = sum(value[picks] * (steps == n).all(axis=-1) for n, value in term.items())
    return matrix if sign == 1 else matrix.conj()


@low_cutoff
@pytest.mark.filterwarnings("ignore:terms.0. has a wave", "ignore:The moirés of interfaces")
@pytest.mark.parametrize("sign", [1, -1])
def test_a_term_couples_layers_whose_cones_lie_far_apart(sign):
    result = mr.relax_stack(mr.Stack.helical(CK, 4, layers=12))
    bare = DiracHamiltonian(result, cutoff=0.3, rigid=True)
    basis = bare.basis(K)
    steps = basis.indices[basis.layer == 11][:, None] - basis.indices[basis.layer == 0]
    steps = steps.reshape(-1, 2)
    furthest = steps[np.abs(steps).max(axis=1).argmax()]
    term = random_term((12, 2, 12, 2), [(1, 0), tuple(furthest)])
    added = attrs.evolve(bare, terms=term).matrix(K, sign) - bare.matrix(K, sign)
    assert_allclose(added, written_out(term, bare, sign), atol=1e-13)


@low_cutoff
@pytest.mark.parametrize("shape", [(), (2,), (2, 2), (2, 2, 2, 2)])
def test_a_function_is_its_fourier_series_on_the_stretched_cell(shape):
    strain = mr.Heterostrain(0.012, -0.005, 25)
    result = mr.relax_stack(mr.Stack([mr.Sheet(-3, strain), mr.Sheet(3, strain)], CK))
    term = random_term(shape)
    given = ProjectedHamiltonian(result, cutoff=0.35, mean_strain=True, terms=term)
    sampled = attrs.evolve(given, terms=partial(series, term, given.layout.reciprocal_vectors))
    assert_allclose(sampled.matrix(K), given.matrix(K), rtol=0, atol=1e-12)


@pytest.mark.slow
def test_a_potential_acts_at_the_atoms_of_stretched_layers_with_shifted_sublattices():
    strain = mr.Heterostrain(0.012, -0.005, 25)
    stack = mr.Stack([mr.Sheet(-2.545, strain), mr.Sheet(2.545, strain)], CK)
    settings = {"mean_strain": True, "sublattice_shift": 0.8}
    atoms = mr.stack_atoms(stack, **settings)
    result = mr.relax_stack(on_cell(stack, stack_cell(stack, {}, lambda *size: None).sides))
    bare = ProjectedHamiltonian(result, cutoff=1.15, **settings)
    g = bare.layout.reciprocal_vectors
    potential = partial(series, random_term((2,), size=0.05), g)
    hamiltonian = attrs.evolve(bare, terms=potential)
    on_site = potential(atoms.positions[:, :2])[range(len(atoms)), atoms.arrays["layer"]].real
    basis = bare.basis(K)
    phases = atoms.cell[:2, :2] @ (basis.q[0] - basis.indices[0] @ g)
    theirs = tight_binding(atoms, phases, count=16, on_site=on_site, constant=2.46)
    assert 1e3 * abs(theirs[:, None] - hamiltonian.levels(K, 4)).min(axis=0).max() < 0.001


def test_a_pure_gauge_moves_no_level():
    bare = DiracHamiltonian(bilayer(3, 0), cutoff=0.75, rigid=True)
    g1 = bare.layout.reciprocal_vectors[0]
    # Each layer measures the gradient of 0.1 sin(g1·x) in its own turned axes.
    matrix = np.zeros((2, 2, 2, 2), complex)
    for layer, frame in enumerate(bare._valley.frames):
        x, y = 0.05 * bare.hbar_v * np.linalg.inv(frame).T @ g1
        matrix[layer, :, layer] = [[0, x - 1j * y], [x + 1j * y, 0]]
    gauged = attrs.evolve(bare, terms=with_adjoints({(1, 0): matrix}))
    assert abs(gauged.matrix(K) - bare.matrix(K)).max() > 0.02
    assert_allclose(gauged.levels(K, 2), bare.levels(K, 2), rtol=0, atol=1e-8)


@low_cutoff
def test_patches_and_velocities_follow_a_complex_term_between_the_outer_layers():
    result = mr.relax_stack(mr.Stack.alternating(CK, 1.5))
    hamiltonian = DiracHamiltonian(result, cutoff=0.25, terms=random_term((3, 2, 3, 2)))
    step = 1e-5
    points = K + step * np.array([(1, 0), (-1, 0), (0, 1), (0, -1), (0, 0)])
    whole = [np.linalg.eigvalsh(hamiltonian.matrix(k, -1)) for k in points]
    whole = np.array([levels[len(levels) // 2 - 1 :][:2] for levels in whole])
    assert_allclose(hamiltonian.levels(points, 2, -1), whole, rtol=0, atol=1e-6)
    assert hamiltonian._patches._patches
    slopes = hamiltonian.velocities(K, (-1, 1), -1) @ hamiltonian.layout.reciprocal_vectors.T
    assert_allclose(slopes.T, (whole[[0, 2]] - whole[[1, 3]]) / (2 * step), atol=1e-4)


@low_cutoff
def test_the_factorisation_of_small_twists_sees_a_term(monkeypatch):
    monkeypatch.setattr(valley, "MAX_SIZE", 100)
    monkeypatch.setattr(valley, "_FAR_RIM", 1)
    monkeypatch.setattr(condensation, "_CONDENSED_FROM", 100)
    monkeypatch.setattr(condensation, "_SUBSPACE_SIZES", (0, 110))
    bare = DiracHamiltonian(bilayer(0.25, 0), w_aa=0.02, w_ab=0.03, rigid=True, cutoff=0.07)
    hamiltonian = attrs.evolve(bare, terms=random_term((2, 2, 2, 2), size=0.002))
    assert isinstance(hamiltonian._couplings, condensation.Condensed)
    whole = Couplings.levels(hamiltonian._couplings, 6, K)
    assert_allclose(hamiltonian.levels(K), whole, rtol=0, atol=2e-6)
    assert abs(whole - Couplings.levels(bare._couplings, 6, K)).max() > 2e-4


@low_cutoff
def test_a_term_is_tabulated_once_and_keeps_a_symmetric_matrix_real():
    calls = []

    def cosine(points):
        calls.append(len(points))
        return 0.02 * np.cos(points @ bilayer().layout.reciprocal_vectors[0])

    hamiltonian = ProjectedHamiltonian(bilayer(), terms=cosine)
    hamiltonian.levels(K)
    calls.clear()
    hamiltonian.path(12)
    assert not calls
    assert hamiltonian._couplings.is_real


@low_cutoff
def test_a_narrow_well_has_its_exact_mean():
    layout = bilayer(2).layout
    bare = DiracHamiltonian(bilayer(2), cutoff=0.15)
    narrow = partial(wells, layout.lattice_vectors, (14, 9), 0.7, 1.0)
    added = attrs.evolve(bare, terms=narrow).matrix(K) - bare.matrix(K)
    assert_allclose(added.diagonal(), 2 * np.pi * 0.7**2 / layout.area, rtol=0, atol=1e-8)


@low_cutoff
def test_a_sharp_edge_and_a_wave_beyond_the_cutoff_are_warned_of():
    g1 = bilayer().layout.reciprocal_vectors[0]
    stripes = DiracHamiltonian(bilayer(), terms=lambda x: 0.2 * (np.cos(x @ g1) > 0.3))
    with pytest.warns(AccuracyWarning, match="on a grid of 1,000 points a side"):
        stripes.levels(K)
    short = DiracHamiltonian(bilayer(), terms=WAVE | {(5, 0): 0.02, (-5, 0): 0.02})
    with pytest.warns(AccuracyWarning, match=r"a wave of 20 meV at 1.0\d/Å, beyond the cutoff"):
        short.levels(K)
    assert attrs.evolve(short, cutoff=1.1).levels(K).shape == (6,)


def one_way():
    matrix = np.zeros((2, 2, 2, 2))
    matrix[1, 0, 0, 1] = 0.01
    return matrix


@pytest.mark.parametrize(
    ("terms", "words"),
    [
        (0.01, "no term"),
        ([[WAVE]], "no term"),
        ({1: 0.01}, "two whole numbers"),
        ({(0.5, 0): 0.01}, "whole number"),
        ({(0, 0): "0.01"}, "give numbers"),
        ({(0, 0): [[0.01], [0, 0]]}, "unequal length"),
        ({(0, 0): np.nan}, "NaN"),
        ({(0, 0): 20}, "divide it by 1000"),
        ({(0, 0): [0.01, 0, 0]}, r"has the shape \(3,\)"),
        ({(0, 0): np.eye(4)}, r"\(2, 2, 2, 2\) for the whole matrix"),
        ({(0, 0): 0.01j}, "not Hermitian"),
        ({(0, 0): one_way()}, "not Hermitian"),
        ([WAVE, {(1, 0): 0.01}], r"terms\[1\] is not Hermitian.*\(-1, 0\)"),
        (lambda x: 0.01, "one value for each point"),
        (lambda x: None, "give numbers"),
        (lambda x: 0 * x.T, "one value for each point"),
        (lambda x: np.zeros((len(x), 3)), r"has the shape \(3,\)"),
        (lambda x: np.full(len(x), np.inf), "infinite"),
        (lambda x: np.full(len(x), 20), "divide it by 1000"),
        (lambda x: np.full(len(x), 1e-8j), "not Hermitian"),
        (lambda x: np.array([one_way()] * len(x)), "not Hermitian"),
        (lambda x: 1e-8 * x[:, 0], "under the lattice vector"),
        (lambda x: 0.1 * np.exp(-((x - (14, -9)) ** 2).sum(axis=1)), "under the lattice vector"),
    ],
)
def test_a_bad_term_is_refused(terms, words):
    with pytest.raises(InputError, match=words):
        DiracHamiltonian(bilayer(), terms=terms).levels(K)


def test_the_refusal_of_an_own_matrix_names_terms():
    class Doubled(DiracHamiltonian):
        def matrix(self, k, valley=1):
            return 2 * super().matrix(k, valley)

    with pytest.raises(mr.UnsupportedProblemError, match="terms="):
        Doubled(bilayer())


@low_cutoff
def test_records_exports_and_pickles_keep_the_terms(tmp_path):
    term = with_adjoints({(1, 0): [0.02j, 0.01]})
    function = partial(wells, bilayer().layout.lattice_vectors, (14, 9), 4, 0.05)
    hamiltonian = DiracHamiltonian(bilayer(), terms=[term, function])
    term[1, 0][0] = 0.5  # The Hamiltonian has a copy of its own.
    assert repr(hamiltonian).endswith("terms=[<2 amplitudes>, wells])")
    hamiltonian.export(tmp_path / "bands.npz", (-1, 1), mesh=2)
    with np.load(tmp_path / "bands.npz") as saved:
        recorded = json.loads(str(saved["header"]))["terms"]
        energies = saved["energies"][:, 1]
    amplitudes = {"n": [[1, 0], [-1, 0]], "real": [[0, 0.01]] * 2, "imag": [[0.02, 0], [-0.02, 0]]}
    assert recorded == hamiltonian.record()["terms"] == [amplitudes, {"function": "wells"}]
    restored = pickle.loads(pickle.dumps(hamiltonian))
    expected = [restored.levels([0, 0.5], 2, sign) for sign in (1, -1)]
    assert_allclose(energies, expected, rtol=0, atol=1e-6)


def test_a_sweep_sees_a_term_and_its_store_notices_another(tmp_path):
    run = partial(mr.sweep, CK, 10, observables="flat-bands")
    field = partial(DiracHamiltonian, terms={(0, 0): [-0.05, 0.05]})
    data = run(hamiltonian=field, store=tmp_path / "store")
    expected = DiracHamiltonian(bilayer(10, 0), potentials=[-0.05, 0.05]).flat_bands()
    assert_allclose(data.flat_width, expected.width, rtol=0, atol=1e-6)
    with pytest.raises(InputError, match="holds a different sweep"):
        run(hamiltonian=partial(field, terms={(0, 0): [-0.05, 0.06]}), store=tmp_path / "store")


@low_cutoff
@pytest.mark.filterwarnings("ignore:.*mesh")
def test_a_constant_term_shifts_the_local_spectra():
    bare = DiracHamiltonian(bilayer(), cutoff=0.3)
    settings = {"broadening": 0.01, "mesh": 4, "count": 2}
    expected = bare.local_spectra(**settings)
    shifted = attrs.evolve(bare, terms={(0, 0): 0.05}).local_spectra(**settings)
    assert_allclose(shifted.energies, expected.energies + 0.05, atol=1e-9)
    assert_allclose(shifted.density["AA"], expected.density["AA"], rtol=1e-3, atol=1e-8)


def plain_bilayer():
    return mr.relax(CK, CK.geometry(4))


def test_a_function_that_changes_before_its_use_is_refused_and_a_bound_one_works():
    result = plain_bilayer()
    depths = (0, 0.01)
    late = [DiracHamiltonian(result, terms=lambda p: a + 0 * p[:, 0]) for a in depths]  # noqa: B023
    with pytest.raises(InputError, match="Bind the loop's variable"):
        late[0].levels([0.2, 0.3])
    bound = [DiracHamiltonian(result, terms=lambda p, a=a: a + 0 * p[:, 0]) for a in depths]
    assert_allclose(bound[1].levels([0.2, 0.3]) - bound[0].levels([0.2, 0.3]), 0.01, atol=1e-9)


def test_a_functions_wave_beyond_the_tables_gets_a_warning():
    result = plain_bilayer()
    wave = 20 * result.layout.reciprocal_vectors[0]
    with pytest.warns(AccuracyWarning, match="a wave of 450 meV"):
        DiracHamiltonian(result, terms=lambda p: 0.9 * np.cos(p @ wave)).levels([0.2, 0.3])


def test_a_record_names_the_hartree_term_also_after_pickling():
    solved = DiracHamiltonian(plain_bilayer()).hartree(2, 10, mesh=2).hamiltonian
    (term,) = pickle.loads(pickle.dumps(solved)).record()["terms"]
    assert (term["hartree"]["filling"], term["hartree"]["permittivity"]) == (2, 10)
