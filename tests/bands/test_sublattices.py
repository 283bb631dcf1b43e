"""The shift between a layer's sublattices, and the bands of a structure that was read."""

import json
import pickle
from pathlib import Path

import ase.io
import attrs
import numpy as np
import pytest
from all_atoms import K, miss
from numpy.testing import assert_allclose
from reference_values import CK
from scipy.spatial import KDTree

from moire_relax import (
    AccuracyWarning,
    DiracHamiltonian,
    Heterostrain,
    InputError,
    MoireGeometry,
    ProjectedHamiltonian,
    RelaxationResult,
    Sheet,
    Stack,
    StackResult,
    UnsupportedProblemError,
    load_model,
    relax,
    relaxed_atoms,
    result_from_atoms,
    stack_atoms,
)
from moire_relax.result.sublattice_shift import best_shift

FILES = Path(__file__).parents[1] / "files"
STRAINED = MoireGeometry(3.08, Heterostrain(0.0088, -0.0031, 22))


@pytest.fixture(scope="module")
def shifted():
    return relaxed_atoms(CK, STRAINED, sublattice_shift=1 / 3)


@pytest.fixture(scope="module")
def read(shifted):
    return result_from_atoms(shifted, CK)


def test_reference_levels():
    plain, strained = (
        ProjectedHamiltonian(relax(CK, MoireGeometry(1.05, strain)), sublattice_shift=1 / 3)
        for strain in (Heterostrain(), Heterostrain(0.003, -0.0005, 20))
    )
    levels = [*plain.levels([[0, 0], [2 / 3, 1 / 3]]), strained.levels([0.07, -0.04])]
    expected = [
        [-23.175, -23.175, -1.300, 18.321, 39.797, 39.797],
        [-116.757, -70.077, 5.442, 5.442, 87.480, 142.667],
        [-37.726, -20.048, -1.549, 11.995, 45.475, 53.938],
    ]
    assert_allclose(1e3 * np.array(levels), expected, rtol=0, atol=0.002)
    levels = attrs.evolve(strained, sublattice_shift=0).levels([0.07, -0.04])
    assert_allclose(1e3 * levels, [-34.8, -21.49, 3.445, 6.78, 44.729, 52.981], rtol=0, atol=0.002)


def test_shifted_bands_are_those_of_the_shifted_atoms(shifted):
    result = relax(CK, MoireGeometry.from_moire_vectors(*shifted.info["moire_vectors"]))
    hamiltonian = ProjectedHamiltonian(result, cutoff=0.6, sublattice_shift=1 / 3)
    assert miss(hamiltonian, shifted) < 0.01


def distorted(atoms):
    """Bent, stretched and sheared, with each sublattice of each layer moved in a way of its own."""
    atoms, random = atoms.copy(), np.random.default_rng(1)
    phases = 2 * np.pi * atoms.get_scaled_positions(wrap=False)[:, :2] @ [[1, 0, 1], [0, 1, 1]]
    group = 2 * atoms.arrays["layer"] + np.arange(len(atoms)) % 2
    moves = np.cos(phases + np.arange(3)) @ [[0.02, 0, 0.3], [0, 0.01, 0.2], [0.01, 0.01, 0]]
    own = np.cos(phases + random.uniform(0, 6, (4, 3))[group]) @ random.normal(0, 0.002, (3, 3))
    atoms.positions += moves + own + random.normal(0, 0.002, (4, 3))[group]
    stretch = [[1.008, 0.002, 0], [0.002, 1.004, 0], [0, 0, 1]]
    atoms.set_cell(atoms.cell @ stretch, scale_atoms=True)
    return atoms


def test_the_bands_of_a_bent_and_stretched_structure_are_those_of_its_atoms(shifted):
    atoms = distorted(shifted)
    untidy = atoms[np.random.default_rng(2).permutation(len(atoms))]
    untidy.translate([3.1, -7.7, 1])
    untidy.rotate(11, "z", rotate_cell=True)
    untidy.wrap()
    with pytest.warns(UserWarning, match="layers are bent"):
        hamiltonian = ProjectedHamiltonian(result_from_atoms(untidy, CK), cutoff=0.6)
    assert miss(hamiltonian, atoms) < 0.05
    couplings = hamiltonian._couplings
    raw = couplings.unsymmetrised(K, couplings.valley.waves(K), turned=False)
    assert_allclose(raw, raw.conj().T, rtol=0, atol=1e-5)
    assert_allclose(hamiltonian.states(K).energies, hamiltonian.levels(K), rtol=0, atol=1e-11)


def bonds(atoms, layer):
    """The RMS shear in a layer's bonds: the spread of each atom's three lengths."""
    places = atoms.positions[atoms.arrays["layer"] == layer, :2]
    images = np.mgrid[-1:2, -1:2].reshape(2, -1).T @ atoms.cell[:2, :2]
    lengths = KDTree((places + images[:, None]).reshape(-1, 2)).query(places, [2, 3, 4])[0]
    return lengths.var(axis=1).mean() ** 0.5


@pytest.mark.parametrize("rigid", [False, True])
def test_a_bond_stretches_by_what_the_shift_leaves(rigid):
    plain, moved = (relaxed_atoms(CK, STRAINED, rigid=rigid, sublattice_shift=x) for x in (0, 0.4))
    assert moved.info["sublattice_shift"] == 0.4 and "sublattice_shift" not in plain.info
    for layer in (0, 1):
        assert bonds(moved, layer) / bonds(plain, layer) == pytest.approx(0.6, abs=0.02)


def test_so_it_does_in_each_layer_of_a_stack():
    stack = Stack([Sheet(0), Sheet(0, offset=(1 / 3, 1 / 3)), Sheet(3)], CK)
    plain, moved = (stack_atoms(stack, sublattice_shift=x) for x in (0, 0.4))
    for layer in range(3):
        assert bonds(moved, layer) / bonds(plain, layer) == pytest.approx(0.6, abs=0.04)


def test_only_graphene_is_shifted():
    hbn = load_model("graphene-hbn")
    plain, moved = (relaxed_atoms(hbn, hbn.geometry(3), sublattice_shift=x) for x in (0, 0.4))
    assert np.array_equal((plain.positions != moved.positions).any(axis=1), plain.symbols == "C")
    with pytest.raises(UnsupportedProblemError, match="graphene alone"):
        relaxed_atoms(load_model("mos2-parallel"), indices=(3, 4), sublattice_shift=0.4)


def test_the_dirac_model_has_its_gauge_field_screened():
    result = relax(CK, STRAINED)
    ours = DiracHamiltonian(result, beta=3, sublattice_shift=1 / 3).levels(K)
    assert_allclose(ours, DiracHamiltonian(result, beta=2).levels(K), rtol=0, atol=1e-12)


@pytest.mark.parametrize("kappa", [-0.1, 1.5, np.nan, "1/3"])
def test_a_shift_is_a_number_from_0_to_1(kappa, read):
    for make in (ProjectedHamiltonian, DiracHamiltonian, relaxed_atoms, stack_atoms):
        with pytest.raises(InputError, match="sublattice_shift"):
            make(read, sublattice_shift=kappa)


def test_the_shift_that_fits_a_structure_is_the_one_that_built_it(read):
    assert_allclose(best_shift(read), 1 / 3, atol=0.003)
    rigid = result_from_atoms(relaxed_atoms(CK, indices=(7, 8), rigid=True), CK)
    assert np.isnan(best_shift(rigid)).all()


def test_what_cannot_use_a_structures_fields_says_so(read):
    with pytest.warns(AccuracyWarning, match="Dirac model leaves out"):
        DiracHamiltonian(read)
    with pytest.raises(InputError, match="own sublattices"):
        ProjectedHamiltonian(read, sublattice_shift=0.3)
    with pytest.warns(AccuracyWarning, match="lacks each layer's own"):
        old = RelaxationResult.load(FILES / "result-of-atoms-0.2.0.npz")
    for kind in (ProjectedHamiltonian, DiracHamiltonian):
        with pytest.warns(AccuracyWarning, match="Read the structure again"):
            kind(old)


@pytest.mark.slow
def test_flat_layers_keep_a_structures_shifts_and_rigid_ones_do_not(read):
    own = relax(CK, read.geometry)
    for ours, theirs in (({}, {"sublattice_shift": 1 / 3}), ({"rigid": True},) * 2):
        first = ProjectedHamiltonian(read, spacing=3.4, **ours).levels(K)
        second = ProjectedHamiltonian(own, spacing=3.4, **theirs).levels(K)
        assert_allclose(first, second, rtol=0, atol=1e-5)


def same(first, second):
    pairs = zip(*(attrs.astuple(x.sublattices) for x in (first, second)), strict=True)
    return all(np.array_equal(*pair) for pair in pairs)


@pytest.mark.filterwarnings("ignore:This result of a structure lacks")
@pytest.mark.parametrize(
    ("kind", "name"), [(RelaxationResult, "result-v3.npz"), (StackResult, "stack-result-v3.npz")]
)
def test_files_and_pickles_keep_the_fields(kind, name, tmp_path):
    result, path = kind.load(FILES / name), tmp_path / name
    assert_allclose(best_shift(result), 1 / 3, atol=0.01)
    result.save(path)
    assert same(kind.load(path), result) and same(pickle.loads(pickle.dumps(result)), result)
    arrays = dict(np.load(path))
    assert arrays["format_version"] == 3
    for damage in ({"stretch": np.zeros((2, 2))}, {"sublattice_indices": [[0, 0]]}):
        np.savez(path, **arrays | damage)
        with pytest.raises(InputError, match="damaged"):
            kind.load(path)


def test_smoothing_blurs_the_fields_too(read):
    slight, whole = read.smoothed(1e-9).sublattices, read.smoothed(1e3).sublattices
    assert_allclose(slight.amplitudes, read.sublattices.amplitudes)
    assert not whole.amplitudes[:, :, whole.indices.any(axis=1)].any()


def test_the_commands_take_the_shift_and_read_it_back(cli):
    cli("atoms a.xyz --indices 10 11 --sublattice-shift 0.4")
    result = result_from_atoms(ase.io.read("a.xyz"), CK)
    assert_allclose(best_shift(result), 0.4, atol=0.004)
    relax(CK, result.geometry).save("own.npz")
    line = "bands --result own.npz --hamiltonian dirac --mesh 3 --json --no-stability"
    ours = json.loads(cli(f"{line} --sublattice-shift 0.5").stdout)
    assert ours["sublattice_shift"] == 0.5
    assert ours["flat_bands"] == pytest.approx(
        json.loads(cli(f"{line} --beta 1.57").stdout)["flat_bands"]
    )
