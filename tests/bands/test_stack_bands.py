"""The levels of stacks and supercells, against their atoms and exact relations."""

import attrs
import numpy as np
import pytest
from all_atoms import K, hopping, miss
from ase.neighborlist import neighbor_list
from numpy.testing import assert_allclose
from reference_values import CK

from moire_relax import (
    AccuracyWarning,
    DiracHamiltonian,
    Heterostrain,
    InputError,
    MoireGeometry,
    ProjectedHamiltonian,
    Sheet,
    Stack,
    UnsupportedProblemError,
    load_model,
    relax,
    relax_stack,
    result_from_atoms,
    stack_atoms,
)
from moire_relax.bands.valley import centred_frames
from moire_relax.geometry.lattice import lattice_vectors
from moire_relax.stacks.stack import on_cell

STRAIN = Heterostrain(0.003, -0.0005, 20)
BOTH = pytest.mark.parametrize(
    "kind", [pytest.param(ProjectedHamiltonian, marks=pytest.mark.slow), DiracHamiltonian]
)


def stack_of(twists, thirds, strains=None, **settings):
    strains = [(strains or {}).get(index, Heterostrain()) for index in range(len(twists))]
    rows = zip(twists, strains, thirds, strict=True)
    return Stack([Sheet(t, s, (f / 3, f / 3)) for t, s, f in rows], CK, **settings)


def signs_of(atoms):
    """+1 on the sublattice A, which has a bond along +y."""
    starts, bonds = neighbor_list("iD", atoms, 1.7)
    return -np.sign(np.bincount(starts, np.sin(3 * np.arctan2(bonds[:, 1], bonds[:, 0]))))


def commensurate(stack):
    """Its atoms and its result, on one cell. The atoms' own has a common strain of about 5e-5."""
    atoms, atomic = stack_atoms(stack), lattice_vectors(2.46)
    cell = np.array(atoms.cell)
    basis = np.rint(cell[:2, :2] @ np.linalg.inv(stack.layout.lattice_vectors))
    sides = np.linalg.solve(basis, cell[:2, :2])
    for _ in range(8):
        frame = centred_frames(on_cell(stack, sides).layout)[1][0].T
        sides = np.rint(sides @ frame @ np.linalg.inv(atomic)) @ atomic @ np.linalg.inv(frame)
    assert_allclose(cell[:2, :2], basis @ sides, atol=0.01)
    cell[:2, :2] = basis @ sides
    atoms.set_cell(cell, scale_atoms=True)
    return atoms, relax_stack(on_cell(stack, sides))


@pytest.fixture(scope="module")
def trilayer():
    return relax_stack(Stack.alternating(CK, 3))


@pytest.mark.parametrize(
    "stack",
    [
        pytest.param(
            Stack.mono_bilayer(CK, 3.5, strain=Heterostrain(0.007, -0.0014, 25)),
            marks=pytest.mark.slow,
        ),
        Stack.alternating(CK, -3.9, strain=Heterostrain(0.009, 0.002, -40)),
        pytest.param(
            Stack.double_bilayer(CK, 4.4, "AB-BA", strain=Heterostrain(0.01, -0.003, 10)),
            marks=pytest.mark.slow,
        ),
    ],
    ids=["mono-bilayer", "alternating", "double bilayer"],
)
@pytest.mark.filterwarnings("ignore:The commensurate cell changes")
@pytest.mark.filterwarnings("ignore:The layers have a mean strain")
def test_the_levels_are_those_of_all_the_atoms(stack):
    atoms, result = commensurate(stack)
    layers, count = atoms.arrays["layer"], len(stack.sheets)
    potentials = np.array([-0.02, 0.003, 0.03, 0.011])[:count]
    masses = np.array([0.01, 0, -0.004, 0.006])[:count]
    on_site = potentials[layers] + masses[layers] * signs_of(atoms)
    hamiltonian = ProjectedHamiltonian(result, cutoff=0.7, potentials=potentials, masses=masses)
    assert miss(hamiltonian, atoms, on_site) < 0.003


def test_a_stack_that_was_read_has_the_bands_of_its_atoms():
    atoms = stack_atoms(Stack.mono_bilayer(CK, 3.9), sublattice_shift=0.4)
    potentials = np.array([-0.02, 0, 0.02])
    hamiltonian = ProjectedHamiltonian(result_from_atoms(atoms, CK), potentials=potentials)
    assert miss(hamiltonian, atoms, potentials[atoms.arrays["layer"]]) < 0.05


@pytest.mark.parametrize(
    ("stack", "options", "levels"),
    [
        (  # Matsyshyn's public code gives the same, to 1e-5 meV.
            stack_of([-0.6649851] * 2 + [0.6649851] * 2, [0, 1, 1, 2]),
            {"rigid": True, "hbar_v": 5.253084, "potentials": [-0.03, -0.01, 0.01, 0.03]},
            [-50.1346, -29.6904, -12.0435, 27.6786, 55.9799, 89.4594],
        ),
        (
            stack_of([-0.665] * 2 + [0.665] * 2, [0, 1, 1, 0], {2: STRAIN, 3: STRAIN}),
            {"potentials": [-0.03, -0.01, 0.01, 0.03]},
            [-63.7973, -37.2981, -5.8314, 20.9922, 58.5031, 94.1853],
        ),
        (
            stack_of([0.7, 0.7, 0.7, -0.7], [0, 1, 0, 0], {3: Heterostrain(0.004, -0.001, -35)}),
            {"potentials": [0.0225, 0.0075, -0.0075, -0.0225], "masses": [0.005, 0, 0, 0]},
            [-62.3331, -34.3623, -7.6878, 11.1477, 55.753, 81.0048],
        ),
    ],
)
def test_the_dirac_model_of_aligned_layers(stack, options, levels):
    found = DiracHamiltonian(relax_stack(stack), **options).levels(K)
    assert_allclose(1e3 * found, levels, rtol=0, atol=0.002)


@pytest.mark.parametrize(
    ("thirds", "expected"),
    [([0, 1, 2, 2], [-0.01, 0.01]), ([0, 1, 0, 0], [-0.01, 0, 0.01, 0.03])],
)
def test_graphites_far_couplings(thirds, expected):
    """At K, a lone ABC has ±γ2/2. ABA has those, and the odd state of its dimers at Δ' - γ5/2."""
    result = relax_stack(stack_of([0, 0, 0, 4], thirds))
    levels = DiracHamiltonian(result, rigid=True, w_aa=0, w_ab=0).levels([1 / 3, -1 / 3], 8)
    assert_allclose(levels[abs(levels) < 0.1], expected, atol=1e-9)


@BOTH
def test_a_supercell_folds_the_bands(kind):
    geometry, cell = MoireGeometry(3, STRAIN), np.array([[2, 1], [0, -1]])
    options = {"masses": [0.02, -0.01], "potentials": [0.01, 0]}
    small = kind(relax(CK, geometry), **options)
    large = kind(relax_stack(Stack.from_bilayer(CK, geometry, cell)), **options)
    waves = np.add(K, [[0, 0], [1, 0]]) @ large.result.layout.reciprocal_vectors
    folded = waves @ np.linalg.inv(geometry.reciprocal_vectors)
    assert_allclose(large.levels(K, 4), np.sort(small.levels(folded, 2), None), atol=1e-9)
    assert large.flat_bands(6).width == pytest.approx(small.flat_bands(6).width, abs=1e-5)


def test_an_alternating_trilayer_is_a_cone_and_a_bilayer(trilayer):
    three = DiracHamiltonian(trilayer, rigid=True)
    stronger = {"w_aa": 2**0.5 * three.w_aa, "w_ab": 2**0.5 * three.w_ab}
    two = DiracHamiltonian(relax(CK, MoireGeometry(3)), rigid=True, **stronger)
    k, levels = [0.36, -0.3], three.levels([0.36, -0.3], 4)
    assert abs(levels[:, None] - two.levels(k, 2)).min(axis=0).max() < 1e-5
    cone = 5.253 * np.hypot(*np.subtract(k, (1 / 3, -1 / 3)) @ trilayer.layout.reciprocal_vectors)
    assert_allclose(levels[[0, -1]], [-cone, cone], rtol=1e-3)


@BOTH
def test_a_common_potential_only_moves_the_zero(kind, trilayer):
    moved = kind(trilayer, potentials=[0.07] * 3).levels(K) - kind(trilayer).levels(K)
    assert_allclose(moved, 0.07, atol=1e-12)


def test_the_fermi_level_counts_spins_and_valleys():
    hamiltonian = DiracHamiltonian(relax(CK, MoireGeometry(1.5)), cutoff=0.2, masses=[0.03] * 2)
    levels = hamiltonian.levels(np.mgrid[:24, :24].T / 24, 4)
    for filling in (-3, 0.8, 2):
        level = hamiltonian.fermi_level(filling, 24)
        assert 4 * ((levels < level).sum(axis=-1).mean() - 2) == pytest.approx(filling, abs=0.1)
    flat = hamiltonian.flat_bands(24)
    neutral = (levels[..., 1].max() + levels[..., 2].min()) / 2
    middles = {-4: flat.bottom - flat.gap_below / 2, 0: neutral, 4: flat.top + flat.gap_above / 2}
    for filling, middle in middles.items():
        assert hamiltonian.fermi_level(filling, 24) == pytest.approx(middle, abs=1e-6)


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"potentials": [0, 0.1]}, "each of the 3 layers"),
        ({"masses": [17, 0, 0]}, "For meV, give 0.017"),
        ({"potentials": [0, np.nan, 0]}, "potentials"),
    ],
)
def test_wrong_fields_are_refused(trilayer, options, words):
    with pytest.raises(InputError, match=words):
        ProjectedHamiltonian(trilayer, **options)


def test_layers_that_no_model_describes_are_refused():
    hbn = load_model("hbn-parallel")
    with pytest.raises(UnsupportedProblemError, match="has a layer of hBN"):
        DiracHamiltonian(relax(hbn, hbn.geometry(2)))
    held = relax_stack(stack_of([0, 0, 4], [0, 0, 0], held=[0]))
    with pytest.raises(UnsupportedProblemError, match="from the Bernal stacking"):
        DiracHamiltonian(held)
    assert ProjectedHamiltonian(held).levels(K).shape == (6,)
    with pytest.raises(UnsupportedProblemError, match="past the limit of 5,000"):
        DiracHamiltonian(relax_stack(Stack.on_bulk(CK, 1, 50)))


def test_what_the_models_leave_out_gets_a_warning(trilayer):
    def far(d):
        return hopping(d.reshape(-1, 3)).reshape(d.shape[:-1]) + 0.005 * np.exp(
            -(d[..., 0] ** 2 + d[..., 1] ** 2) / 2
        )

    with pytest.warns(AccuracyWarning, match="across two interfaces"):
        attrs.evolve(ProjectedHamiltonian(trilayer), hopping=far)
    with pytest.warns(AccuracyWarning, match="lie about 1.5°"):
        DiracHamiltonian(relax_stack(stack_of([0, 3], [0, 0], order="exact")))
