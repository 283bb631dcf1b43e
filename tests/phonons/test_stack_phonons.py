"""The phonons and the stability of stacks and supercells, against dense matrices and limits."""

import json

import attrs
import numpy as np
import pytest
from matplotlib.figure import Figure
from numpy.testing import assert_allclose
from reference_values import CK

from moire_relax import (
    Bilayer,
    Heterostrain,
    InputError,
    Layer,
    MoireGeometry,
    Phonons,
    Sheet,
    Stack,
    UnsupportedProblemError,
    load_model,
    plot_phonons,
    relax,
    relax_stack,
    stability,
)
from moire_relax.vibrations.stability import stiffnesses

RHO = 24.022 / (3**0.5 / 2 * 2.46**2)
MEV, SPEED = 64.654151, 9822.6947
AB = (1 / 3, 1 / 3)
GRAPHENE = Layer(13.264692806292134, 9.035210071687118, name="graphene")
MODEL = Bilayer(GRAPHENE, GRAPHENE, (0.0007666724545539542, -1.8126899746795832e-05))
#: From dense matrices on an independent minimum: the sheets, q, ħω in meV, and the stiffness.
DENSE = {
    "alternating": (
        [Sheet(0), Sheet(1.5), Sheet(0)],
        (0.5, 0),
        [2.523808, 3.261801, 3.504404, 3.504404, 4.015338, 4.525528, 4.881283, 5.455103],
        0.00698438,
    ),
    "strained mono-bilayer": (
        [Sheet(0), Sheet(0, offset=AB), Sheet(1.2, Heterostrain(0.003, -0.0005, 20), AB)],
        (0.2, 0.35),
        [1.639636, 1.7919, 2.700816, 2.815115, 3.573327, 3.939677, 4.050438, 4.326838],
        0.00294788,
    ),
    "on a rigid layer": (
        [Sheet(0, rigid=True), Sheet(0, offset=AB), Sheet(1.1, offset=AB)],
        (0.25, 0),
        [1.199359, 1.974811, 2.489438, 2.947836, 3.982808, 4.472166, 4.762083, 4.878755],
        0.0015773,
    ),
}


@pytest.mark.parametrize("name", DENSE)
def test_against_dense_matrices(name):
    sheets, q, energies, stiffness = DENSE[name]
    result = relax_stack(Stack(sheets, MODEL))
    assert_allclose(1e3 * Phonons(result).energies(q), energies, rtol=0, atol=1e-4)
    assert_allclose(stiffnesses(result, [q]), stiffness, rtol=2e-5)


def test_two_layers_as_a_stack_have_the_bilayers_bands_and_free_sound(strained):
    result, q = relax_stack(Stack.from_bilayer(CK, strained.geometry)), np.array([0.2, 0.1])
    k = (np.mgrid[-3:4, -3:4].reshape(2, -1).T + q) @ strained.geometry.reciprocal_vectors
    moduli = np.array([CK.shear_modulus, CK.shear_modulus + CK.bulk_modulus])
    sound = 1e-3 * MEV * np.sqrt(np.outer((k**2).sum(axis=1), moduli).ravel() / RHO)
    merged = np.sort([*sound, *Phonons(strained).energies(q)])[:8]
    assert_allclose(Phonons(result).energies(q), merged, rtol=1e-6)
    speeds = np.sort([*SPEED * np.sqrt(moduli / RHO), *Phonons(strained).speeds(25)])
    assert_allclose(Phonons(result).speeds(25), speeds, rtol=1e-6)
    assert_allclose(Phonons(result).modes(q, 4).relative_share, [1, 0, 1, 0], atol=1e-6)
    ours, theirs = stability(result), stability(strained)
    assert attrs.evolve(ours, stiffness=0) == attrs.evolve(theirs, stiffness=0)
    assert ours.stiffness == pytest.approx(theirs.stiffness, rel=1e-5)


def test_a_supercell_has_the_folded_bands_of_one_cell():
    model, matrix, q = load_model("graphene-hbn"), np.array([[2, 1], [0, 1]]), np.array([0.2, 0.3])
    one = relax(model, model.geometry(2.5))
    folded = Phonons(one).energies((q + np.array([[0, 0], [1, 0]])) @ np.linalg.inv(matrix))
    larger = Phonons(relax_stack(Stack.from_bilayer(model, one.geometry, matrix)))
    assert_allclose(larger.energies(q), np.sort(folded, axis=None)[:8], rtol=1e-6)
    assert larger.mass_densities == Phonons(one).mass_densities[::-1]
    assert_allclose(larger.speeds(40), Phonons(one).speeds(40), rtol=1e-5)


@pytest.mark.filterwarnings("ignore:The moirés of interfaces")
@pytest.mark.parametrize(
    ("sheets", "count"),
    [
        ([Sheet(0), Sheet(2), Sheet(0)], 4),
        ([Sheet(0, rigid=True), Sheet(2)], 2),
        ([Sheet(0, rigid=True), Sheet(2), Sheet(0, rigid=True)], 2),
        ([Sheet(-3, rigid=True), Sheet(0), Sheet(3, offset=AB, rigid=True)], 0),
        ([Sheet(0), Sheet(9), Sheet(3)], 6),  # 9 and 4 cells, whose offset is all but free
    ],
)
def test_the_zero_modes_are_counted_and_their_speeds_are_the_slopes(sheets, count):
    result = relax_stack(Stack(sheets, CK))
    phonons = Phonons(result)
    speeds, at_zero = phonons.speeds(30), phonons.energies([0, 0])
    assert len(speeds) == count == (abs(at_zero) < 2e-5).sum()
    k = 2e-4 * np.array([np.cos(np.pi / 6), np.sin(np.pi / 6)])
    near = phonons.energies(result.lattice_vectors @ k / (2 * np.pi))
    assert_allclose(1e3 * near[:count] / MEV / 2e-4, speeds / SPEED, rtol=3e-3)


def test_the_strained_trilayer_is_unstable_and_its_supercell_includes_the_present_one():
    stack = Stack.alternating(CK, 0.5, strain=Heterostrain.uniaxial(0.01))
    one = relax_stack(stack, 1e-5)
    found = stability(one)
    assert (found.stable, found.supercell) == (False, ((2, 0), (0, 1)))
    two = relax_stack(attrs.evolve(stack, supercell=found.supercell), 1e-5)
    assert_allclose([one.energy, two.energy], [-1.26084e-3, -1.29153e-3], rtol=4e-6)


def test_the_softest_wave_of_a_supercell_is_that_of_one_cell():
    geometry = MoireGeometry(2, Heterostrain.uniaxial(0.004))
    larger = relax_stack(Stack.from_bilayer(CK, geometry, [[2, 1], [0, 1]]))
    found = stability(larger)
    q = found.q @ np.linalg.inv(larger.layout.supercell)
    assert_allclose((q @ found.supercell + 0.5) % 1, 0.5, atol=1e-12)
    images = q + np.array([[0, 0], [1, 0]]) @ np.linalg.inv(larger.layout.supercell)
    assert found.stiffness == pytest.approx(stiffnesses(relax(CK, geometry), images).min(), 1e-4)


@pytest.mark.parametrize("offset", [(0.2, 0.1), (0, 0)], ids=["on a slope", "on a summit"])
def test_a_held_offset_that_is_no_minimum_is_refused(offset):
    held = Stack([Sheet(0), Sheet(0, offset=offset), Sheet(3, offset=offset)], CK, held=[0])
    for use in (Phonons, stability):
        with pytest.raises(UnsupportedProblemError, match="held offset of interface 0"):
            use(relax_stack(held))


def test_a_held_offset_at_its_minimum_changes_nothing():
    stack = Stack.mono_bilayer(CK, 3)
    free, held = (Phonons(relax_stack(attrs.evolve(stack, held=x))) for x in ([], [0]))
    assert_allclose(held.energies([0.3, 0.1]), free.energies([0.3, 0.1]), rtol=1e-6)


def test_the_shear_mode_of_n_layers_is_that_of_a_chain():
    two, four = (Phonons(relax_stack(Stack.alternating(CK, 5, n))).shear_mode for n in (2, 4))
    assert four / two == pytest.approx(np.sqrt(1 + np.cos(np.pi / 4)))


def test_masses_follow_the_atoms_or_are_listed_from_the_bottom():
    layer = Layer(6, 4, 3.5, "anything", [("Mo", "A", 0), ("Te", "B", 1.8), ("Te", "B", -1.8)])
    result = relax_stack(Stack([Sheet(0), Sheet(4), Sheet(0)], Bilayer(layer, layer, ())))
    assert_allclose(Phonons(result).mass_densities, [351.15 / (3**0.5 / 2 * 3.5**2)] * 3)
    modes = Phonons(result, (50, 5, 5)).modes([0.2, 0.1], 1)
    sizes = [np.linalg.norm(modes.displacement([3, 4], 0, layer)) for layer in range(3)]
    assert_allclose(np.square(sizes) * [50, 5, 5], [1 / (1 / 50 + 2 / 5), 0, 0], atol=1e-6)
    with pytest.raises(InputError, match="3 mass_densities"):
        Phonons(result, (5, 5))


def test_the_command_and_the_picture(cli):
    record = json.loads(cli("phonons alternating --twist 3 --mass-densities 5,6,7 --json").stdout)
    phonons = Phonons(relax_stack(Stack.alternating(CK, 3)), (5, 6, 7))
    assert_allclose(record["energies"]["M"], phonons.energies([0.5, 0]), rtol=1e-7)
    sizes = {"path": phonons.path(6, 3), "density": phonons.density_of_states(3, 5)}
    (bar,) = plot_phonons(phonons, Figure(), **sizes).axes[2].child_axes
    assert "minus layer" in bar.get_ylabel()
