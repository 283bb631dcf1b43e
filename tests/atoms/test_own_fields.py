"""What is reported of a structure is its atoms' own. The structures here are built by hand."""

import json
import lzma
import math
import pickle
import warnings
from functools import partial
from pathlib import Path

import attrs
import numpy as np
import pytest
from ase import Atoms
from ase.units import Bohr
from numpy.testing import assert_allclose
from reference_values import CK
from reported import Table
from strategies import POINTS

import moire_relax as mr
from moire_relax.atoms.recovery import recovered
from moire_relax.models.bilayer import without_stiffness

FILES = Path(__file__).parents[1] / "files"
# Points of the plane are complex numbers.
SIXTH = np.exp(1j * np.pi / 3)
THIRD = (1 + SIXTH) / 3
#: The first shell's three wave vectors, for a lattice constant of 1.
WAVES = 4j * np.pi / 3**0.5 * SIXTH ** np.array([0, 2, 4])
# A layer has a row for each atom: its symbol, its place in lattice constants, and its height in Å.
GRAPHENE = [("C", THIRD, 0), ("C", -THIRD, 0)]
NITRIDE = [("B", THIRD, 0), ("N", -THIRD, 0)]
SELENIDE = [("W", THIRD, 0), ("Se", -THIRD, -1.67), ("Se", -THIRD, 1.67)]
OCTAHEDRAL = [("Zr", 0, 0), ("S", THIRD, -1.45), ("S", -THIRD, 1.45)]


def lattice_points(i, j):
    """Return the lattice points within the cell whose side is i + j SIXTH."""
    count = i * i + i * j + j * j
    m, n = np.mgrid[-2 * (i + j) : 2 * (i + j), -2 * (i + j) : 2 * (i + j)].reshape(2, -1)
    fractions = np.array([m * (i + j) + n * j, n * i - m * j])
    return (m + n * SIXTH)[((fractions >= 0) & (fractions < count)).all(axis=0)]


def bilayer(bottom, top, a, cell, zeta, spacing, cosine=0.0, top_share=0.5):
    """Return two layers whose δU has one shell, with the parts ``zeta`` and ``cosine``.

    ``spacing`` has the mean and the amplitudes of up to two shells of cosines.
    """
    p, q = cell
    side = a * abs(p + q * SIXTH)
    spans = [(p, q), (p - 1, q + 1)]
    axes = [side / (i + j * SIXTH) for i, j in spans]
    own_waves = [WAVES / np.conj(axis) for axis in axes]
    moire = own_waves[0] - own_waves[1]
    directions = 1 / np.conj(np.mean(own_waves, axis=0))
    symbols = []
    positions = []
    for level, rows in enumerate((bottom, top)):
        share = top_share - 1 + level
        for symbol, place, height in rows:
            rigid = (lattice_points(*spans[level]) + place) * axes[level]
            moved = rigid
            for _ in range(20):
                phases = (np.conj(moire) * moved[:, None]).real
                field = 2 * (zeta * np.sin(phases) + cosine * np.cos(phases)) @ directions
                moved = rigid + share * field
            shells = np.cos([phases, phases - np.roll(phases, 1, 1)]).sum(axis=2)
            waves = np.array(spacing[1:]) @ shells[: len(spacing) - 1]
            z = 10 + height + level * spacing[0] + share * waves
            symbols += [symbol] * len(rigid)
            positions += list(zip(moved.real, moved.imag, z, strict=True))
    box = [(side, 0, 0), (side / 2, side * 3**0.5 / 2, 0), (0, 0, 30)]
    return Atoms(symbols, positions, cell=box, pbc=True)


def frozen(top_share=1):
    return bilayer(GRAPHENE, GRAPHENE, 2.46, (9, 8), 0.03, (3.43, 0), top_share=top_share)


def corrugated():
    return bilayer(SELENIDE, SELENIDE, 3.29, (9, 8), 0.09, (6.7, 0.14, -0.025))


def rms(vectors):
    return math.sqrt((vectors**2).sum(axis=-1).mean())


def quietly(function, *arguments):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", mr.AccuracyWarning)
        return function(*arguments)


@pytest.fixture(scope="module")
def bent():
    """Return a bent minimum on a commensurate cell, and its atoms."""
    geometry = mr.result_from_atoms(mr.relaxed_atoms(CK, indices=(12, 13)), CK).geometry
    minimum = mr.relax_stack(mr.Stack.from_bilayer(CK, geometry, bending=mr.Bending()), 1e-5)
    return minimum, quietly(mr.relaxed_atoms, minimum)


@pytest.mark.parametrize("model", [None, CK])
def test_a_frozen_layer_does_not_move(model):
    result = mr.result_from_atoms(frozen(), model)
    points = result.field.samples()
    assert rms(result.layer_displacement(points, "top")) == pytest.approx(0.0249, abs=5e-5)
    assert rms(result.layer_displacement(points, "bottom")) < 1e-7
    assert result.layer_field(0).rms < 1e-7
    assert_allclose(result.layer_displacement(points, 1), result.displacement(points), atol=1e-7)


def test_the_maps_of_a_frozen_substrate(cli):
    frozen().write("frozen.xyz")
    output = cli("measure frozen.xyz --maps maps.csv --save frozen.npz").stdout
    assert "the bottom layer is frozen in both" in output
    assert "the maps' stacking energy" in output
    assert "from the model" in cli("solve --result frozen.npz --maps again.csv").stdout
    for name in ("maps.csv", "again.csv"):
        maps = Table(name)
        assert abs(maps["pseudomagnetic_field"]).max() == pytest.approx(154, abs=0.6)
        assert abs(maps["bottom_pseudomagnetic_field"]).max() < 1e-3


def test_the_spacing_is_the_atoms_own():
    result = mr.result_from_atoms(corrugated())
    assert result.corrugation(result.field.samples()).mean() == pytest.approx(6.7, abs=1e-6)
    assert result.corrugation(result.point("SP")) == pytest.approx(6.585, abs=1e-6)


def test_a_blur_damps_each_of_the_own_fields(tmp_path):
    atoms = bilayer(GRAPHENE, GRAPHENE, 2.46, (9, 8), 0.03, (3.43, 0.02), top_share=1)
    sharp = mr.result_from_atoms(atoms)
    sharp.smoothed(3).smoothed(4).save(tmp_path / "blurred.npz")
    blurred = mr.RelaxationResult.load(tmp_path / "blurred.npz")
    wave_number = 4 * math.pi / 3**0.5 / np.linalg.norm(sharp.lattice_vectors[0])
    damping = math.exp(-((5 * wave_number) ** 2) / 2)
    waves = sharp.corrugation(POINTS) - 3.43
    assert_allclose(blurred.corrugation(POINTS) - 3.43, damping * waves, atol=1e-6)
    moves = sharp.layer_displacement(POINTS, "top")
    assert_allclose(blurred.layer_displacement(POINTS, "top"), damping * moves, atol=1e-7)


def test_a_pickle_keeps_the_own_fields():
    result = pickle.loads(pickle.dumps(mr.result_from_atoms(frozen(), CK)))
    assert result.layer_field(0).rms < 1e-7


def test_the_dirac_model_has_each_layers_own_gauge_field():
    harmonics = []
    for top_share in (1, 0.5):
        result = mr.result_from_atoms(frozen(top_share), CK)
        hamiltonian = quietly(mr.DiracHamiltonian, result)
        cone = hamiltonian._cone(hamiltonian._valley, 1, np.zeros((2, 2)))
        harmonics.append(np.linalg.norm(cone[1:, 0]))
    assert harmonics[0] == pytest.approx(2 * harmonics[1], rel=1e-4)


def test_atoms_that_are_written_again_keep_a_frozen_layer_on_three_sites():
    atoms = bilayer(OCTAHEDRAL, OCTAHEDRAL, 3.68, (6, 5), 0.04, (5.8, 0.02, -0.01), top_share=1)
    first = quietly(mr.result_from_atoms, atoms)
    assert first.sublattices is None
    again = quietly(mr.result_from_atoms, mr.relaxed_atoms(first))
    assert again.layer_field(0).rms < 1e-5
    assert again.layer_field(1).rms == pytest.approx(first.layer_field(1).rms, rel=1e-4)
    assert_allclose(again.corrugation(POINTS), first.corrugation(POINTS), atol=5e-4)


def test_a_ripples_stretch_is_in_the_pseudomagnetic_field(bent):
    minimum, atoms = bent
    result = quietly(mr.result_from_atoms, atoms, CK)
    for layer in (0, 1):
        found = result.pseudomagnetic_field(result.field.samples(), layer)
        solved = minimum.pseudomagnetic_field(result.field.samples(), layer)
        assert found.std() == pytest.approx(solved.std(), rel=2e-3)


def test_a_ripples_stretch_is_in_the_dirac_models_gauge_field(bent):
    def curl_per_tesla(result):
        hamiltonian = quietly(mr.DiracHamiltonian, result)
        valley = hamiltonian._valley
        along_x, along_y = hamiltonian._cone(valley, 1, np.zeros((2, 2)))[1:, 0]
        g_x, g_y = np.moveaxis(valley.harmonics @ valley.g, -1, 0)
        curl = np.linalg.norm(g_x * along_y - g_y * along_x)
        return curl / result.pseudomagnetic_field(result.field.samples(), 1).std()

    rippled = quietly(mr.result_from_atoms, bent[1], CK)
    flat = mr.relax(CK, rippled.geometry)
    assert curl_per_tesla(rippled) == pytest.approx(curl_per_tesla(flat), rel=5e-3)


def test_a_ripples_dilation_is_in_the_valence_bands_potential():
    model = mr.load_model("wse2-parallel")
    result = quietly(mr.result_from_atoms, mr.relaxed_atoms(model, model.geometry(6)), model)
    heights = result.heights
    g = heights.indices @ heights.reciprocal
    mean_squared_slope = 2 * (abs(heights.amplitudes[1]) ** 2 * (g**2).sum(axis=1)).sum()
    assert mean_squared_slope > 1e-5

    def mean_potential(deformation):
        parameters = mr.ValenceParameters(
            0.4, 0.01, 0.005, 90, deformation=deformation, relaxed=True
        )
        hamiltonian = quietly(partial(mr.ParabolicHamiltonian, parameters=parameters), result)
        valley = hamiltonian._valley
        table = hamiltonian._intralayer_table(valley, 1, np.zeros(valley.shape))
        uniform_dilation = np.trace(hamiltonian._deformations[1])
        return table[0, 0, *valley.max_n].real - deformation * uniform_dilation

    assert mean_potential(-2) - mean_potential(0) == pytest.approx(-mean_squared_slope, rel=1e-4)


def test_atoms_that_are_written_again_keep_a_rippled_structures_spacing(bent):
    first = quietly(mr.result_from_atoms, bent[1], CK)
    without_sublattices = attrs.evolve(first, sublattices=None)
    again = quietly(mr.result_from_atoms, quietly(mr.relaxed_atoms, without_sublattices), CK)
    assert again.heights.spacings == pytest.approx(first.heights.spacings, abs=2e-4)


def test_a_heterobilayer_needs_no_model_and_has_a_cosine_part(cli):
    bilayer(NITRIDE, GRAPHENE, 2.504, (5, 14), 0.02, (3.35, 0.04), cosine=0.03).write("a.xyz")
    record = json.loads(cli("measure a.xyz --json --maps maps.csv --plot maps.png").stdout)
    assert_allclose(record["zeta"], (0.02, 0, 0), atol=1e-6)
    assert_allclose(np.abs(record["cosine_zeta"]), (0.03, 0, 0), atol=1e-6)
    assert record["comparison"] is None
    assert Table("maps.csv")["corrugation"].max() == pytest.approx(3.47)
    output = cli("measure a.xyz").stdout
    assert "cosine part of ζ1" in output
    assert "strain" not in output


def test_aa_is_named_and_doubted_if_another_stacking_is_wider(cli):
    boron_on_boron = [("B", THIRD, 0), ("N", 0, 0)]
    bilayer(NITRIDE, boron_on_boron, 2.504, (9, 8), 0.03, (3.38, 0.06)).write("a.xyz")
    outcome = cli("measure a.xyz")
    assert "N/N, the stacking with the heaviest" in outcome.stdout
    assert "3.29 Å apart there, and 3.56 Å at B/B" in outcome.stderr
    assert "About B/B, ζ1 is 0.0300, and its cosine part is 0.0000" in outcome.stderr


@pytest.mark.parametrize("cell", [(2, 1), (3, 2), (6, 5), (16, 15)])
@pytest.mark.parametrize("rounded", ["positions", "fractions", "bohr"])
def test_rounding_makes_no_kappa(cell, rounded, tmp_path):
    atoms = bilayer(GRAPHENE, GRAPHENE, 2.46, cell, 0, (3.4, 0))
    if rounded == "positions":
        atoms.positions = atoms.positions.round(3)
    elif rounded == "fractions":
        atoms.set_scaled_positions(atoms.get_scaled_positions().round(4))
    else:
        atoms.positions = (atoms.positions / Bohr).round(3) * Bohr
    found = recovered(atoms)
    assert found.record()["sublattice_shift"] == [None, None]
    found.result.save(tmp_path / "rounded.npz")
    written = mr.relaxed_atoms(mr.RelaxationResult.load(tmp_path / "rounded.npz"))
    assert "sublattice_shift" not in written.info


def test_rounding_that_a_turn_has_disguised_makes_no_kappa():
    atoms = bilayer(GRAPHENE, GRAPHENE, 2.46, (6, 5), 0, (3.4, 0))
    atoms.positions = atoms.positions.round(3)
    atoms.rotate(17, "z", rotate_cell=True)
    assert recovered(atoms).record()["sublattice_shift"] == [None, None]


def test_a_kappa_that_stands_out_from_the_rounding_is_kept():
    atoms = mr.relaxed_atoms(CK, indices=(20, 21), sublattice_shift=0.33)
    atoms.positions = atoms.positions.round(3)
    assert_allclose(recovered(atoms).record()["sublattice_shift"], 0.33, atol=0.02)


def test_a_rippled_structure_meets_the_bent_minimum(bent):
    minimum, atoms = bent
    record = quietly(recovered, atoms, CK).record()
    assert record["comparison"]["minimum"] == "bent"
    assert record["ripple"] == pytest.approx(minimum.ripple, rel=0.01)
    assert_allclose(record["models"]["CarrKaxiras"]["zeta"], record["zeta"], atol=3e-5)


def test_a_model_without_stiffnesses_says_so(bent):
    model = without_stiffness(mr.Bilayer.from_model(CK))
    comparison = quietly(recovered, bent[1], model).record()["comparison"]
    assert comparison["minimum"] == "flat"
    assert "rippled: it has no bending_stiffness or spacing_stiffness" in comparison["words"]


def test_a_flat_stack_meets_the_flat_minimum():
    record = recovered(mr.stack_atoms(mr.Stack.alternating(CK, 6.01))).record()
    assert record["comparison"]["minimum"] == "flat"
    for interface in record["interfaces"]:
        assert_allclose(interface["models"]["CarrKaxiras"]["zeta"], interface["zeta"], atol=1e-5)


def test_a_frozen_layer_halves_the_models_weak_relaxation():
    held = recovered(frozen()).record()
    free = recovered(frozen(0.5)).record()
    assert held["comparison"]["frozen_layer"] == "bottom"
    assert free["comparison"]["frozen_layer"] is None
    halved = free["models"]["CarrKaxiras"]["zeta"][0] / 2
    assert held["models"]["CarrKaxiras"]["zeta"][0] == pytest.approx(halved, rel=0.03)


def test_a_failed_comparison_keeps_the_measurement(monkeypatch):
    def refuse(*arguments, **settings):
        raise mr.UnsupportedProblemError("The grid is too large.")

    monkeypatch.setattr("moire_relax.atoms.comparison.relax_stack", refuse)
    record = recovered(frozen()).record()
    assert record["zeta"][0] == pytest.approx(0.03)
    assert record["models"] == {}
    assert "The grid is too large" in record["comparison"]["words"]


def test_files_of_version_5_open():
    result = mr.RelaxationResult.load(FILES / "result-v5.npz")
    assert result.layer_field(0).rms < 1e-7 < result.layer_field(1).rms
    assert result.corrugation(result.point("AA")) == pytest.approx(3.46)
    assert mr.StackResult.load(FILES / "stack-result-v5.npz").sublattices.noise > 1e-5


def test_older_results_say_what_they_lack(tmp_path):
    with pytest.warns(mr.AccuracyWarning, match="lacks each layer's own displacement"):
        old = mr.RelaxationResult.load(FILES / "result-of-atoms-0.2.0.npz")
    assert "spacing interpolated" in mr.plot_result(old).get_suptitle()
    with (
        lzma.open(FILES / "release-0.3.0" / "objects.pickle.xz") as file,
        pytest.warns(mr.AccuracyWarning, match="lacks each layer's own displacement"),
    ):
        pickle.load(file)
    stack = mr.StackResult.load(FILES / "stack-result-v5.npz")
    attrs.evolve(stack, heights=None, sublattices=None).save(tmp_path / "old.npz")
    with pytest.warns(mr.AccuracyWarning, match="lacks its layers' heights"):
        mr.StackResult.load(tmp_path / "old.npz")


def test_own_fields_that_do_not_fit_are_damage(tmp_path):
    with np.load(FILES / "result-v5.npz") as file:
        arrays = dict(file)
    arrays["layer_amplitudes"] = arrays["layer_amplitudes"][:1]
    np.savez(tmp_path / "cut.npz", **arrays)
    with pytest.raises(mr.InputError, match="damaged"):
        mr.RelaxationResult.load(tmp_path / "cut.npz")


@pytest.mark.parametrize("shear", [0, 0.025])
def test_a_shear_that_the_layers_share_is_noted(shear):
    atoms = mr.relaxed_atoms(CK, indices=(5, 6))
    atoms.set_cell(atoms.cell @ np.diag([1 + shear, 1 - shear, 1]), scale_atoms=True)
    notes = " ".join(quietly(recovered, atoms).notes)
    assert ("share a strain of ±2.50%" in notes) == bool(shear)
    assert ("share a strain" in notes) == bool(shear)
