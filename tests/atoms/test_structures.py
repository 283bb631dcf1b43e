"""Structures as other programs leave them: any material, any number of layers, and no model."""

import contextlib
import json
import pickle

import ase
import attrs
import numpy as np
import pytest
from numpy.testing import assert_allclose
from reference_values import CK
from strategies import POINTS

import moire_relax as mr
from moire_relax import AccuracyWarning, InputError, UnsupportedProblemError, result_from_atoms
from moire_relax.atoms.recovery import recovered
from moire_relax.models.model_file import model_names

pytestmark = pytest.mark.filterwarnings("ignore:The commensurate cell")


def bare(atoms):
    """Shuffled, and with no word of layers or of the model."""
    plain = ase.Atoms(atoms.numbers, atoms.positions, cell=atoms.cell, pbc=True)
    return plain[np.random.default_rng(0).permutation(len(atoms))]


def build(model, m, **options):
    return mr.relaxed_atoms(model, indices=(m, m + 1), **options)


def trigonal(metal, lower, upper, constant, below, above):
    rows = [(metal, "A", 0), (lower, "B", -below), (upper, "B", above)]
    return mr.Layer(4.5, 3.0, constant, atoms=rows)


def parallel(top, aa, ab, bottom=None):
    return mr.Bilayer(top, bottom or top, shells=(1.5e-3,), height_aa=aa, height_ab=ab)


def spacings(pair):
    return [pair.corrugation(pair.point(name)) for name in ("AA", "AB", "BA")]


TELLURIDE = parallel(trigonal("Mo", "Te", "Te", 3.52, 1.81, 1.81), 7.7, 7.0)
SULPHIDE = parallel(trigonal("Mo", "S", "S", 3.18, 1.56, 1.56), 6.79, 6.24)
JANUS = parallel(trigonal("Mo", "S", "Se", 3.25, 1.5, 1.7), 7.0, 6.5)
MO, W = (trigonal(metal, "Se", "Se", 3.29, 1.66, 1.66) for metal in ("Mo", "W"))
OTHERS = {
    "ZrS2": (3.64, 6.5, 5.9, [("Zr", "H", 0), ("S", "A", -1.47), ("S", "B", 1.47)]),
    "GaS": (
        3.6,
        8.3,
        7.7,
        [(x, s, k * z) for x, s, z in [("Ga", "A", 1.23), ("S", "B", 2.3)] for k in (1, -1)],
    ),
    "Si2": (3.86, 4.2, 3.9, [("Si", "A", -0.22), ("Si", "B", 0.22)]),
}


@pytest.mark.parametrize(
    ("model", "m", "twist", "zeta", "heights"),
    [
        (TELLURIDE, 8, 3.890, 0.1004, (7.7, 7.0, 7.0)),
        (parallel(MO, 7.1, 6.5, W), 8, 3.890, 0.1004, (7.1, 6.5, 6.5)),
        (JANUS, 7, 4.408, 0.0798, (7.0, 6.5, 6.5)),
    ],
)
def test_no_model_is_needed(model, m, twist, zeta, heights):
    found = result_from_atoms(bare(build(model, m)))
    assert found.geometry.twist_deg == pytest.approx(twist, abs=1e-3)
    assert found.zeta[0] == pytest.approx(zeta, abs=1e-4)
    assert_allclose(spacings(found), heights, atol=2e-3)


@pytest.mark.parametrize("name", model_names())
def test_the_atoms_alone_tell_aa_from_ab_and_ba(name):
    model = mr.Bilayer.from_model(mr.load_model(name))
    low = 6.3 if len(model.top.atoms) == 3 else 3.3
    ba = low + 0.1 * ("anti" in name or name == "graphene-hbn")
    model = attrs.evolve(model, height_aa=low + 0.4, height_ab=low, height_ba=ba)
    atoms = bare(mr.relaxed_atoms(model, model.geometry(4)))
    atoms.rotate(170, "z", rotate_cell=True)
    alone, named = result_from_atoms(atoms), result_from_atoms(atoms, model)
    assert_allclose(alone.zeta, named.zeta, atol=1e-6)
    assert_allclose(spacings(alone), (low + 0.4, low, ba), atol=3e-3)


@pytest.mark.parametrize("name", OTHERS)
def test_octahedral_thick_and_buckled_layers(name):
    constant, aa, ab, rows = OTHERS[name]
    model = parallel(mr.Layer(4.5, 3.0, constant, atoms=rows), aa, ab)
    atoms = bare(build(model, 7))
    found = recovered(atoms, model)
    assert found.result.zeta[0] == pytest.approx(
        mr.relax(model, found.result.geometry).zeta[0], rel=1e-4
    )
    assert_allclose(spacings(found.result), (aa, ab, ab), atol=2e-3)
    # These made-up models are widest where the facing atoms do not lie over one another.
    doubted = pytest.warns(mr.AccuracyWarning, match="not the widest")
    with contextlib.nullcontext() if name == "GaS" else doubted:
        alone = result_from_atoms(atoms)
    assert max(spacings(alone)) == pytest.approx(aa, abs=2e-3)


@pytest.mark.parametrize("layers", [2, 3])
def test_what_needs_a_model_says_so(cli, layers):
    bare(mr.stack_atoms(mr.Stack.alternating(TELLURIDE, 6, layers))).write("a.xyz")
    record = json.loads(cli("measure a.xyz --json --save r.npz --maps m.csv --plot p.png").stdout)
    assert (record["model"], record["layers"]) == (None, ["MoTe2"] * layers)
    saved = (mr.RelaxationResult if layers == 2 else mr.StackResult).load("r.npz")
    result = pickle.loads(pickle.dumps(saved))
    assert_allclose(result.interface(0).zeta, record["interfaces"][0]["zeta"])
    assert "energy" not in repr(result) and result.record()["energy"] is None
    bilayer = result.interface(0).bilayer
    energies = ("elastic_energy", "adhesion_energy", "error_estimate")
    energies = (
        energies if layers == 2 else ("elastic_energies", "adhesion_energies", "rigid_energy")
    )
    for ask in (
        *(lambda name=name: getattr(result, name) for name in ("energy", *energies)),
        lambda: bilayer.adhesion([0, 0]),
        lambda: mr.relax(bilayer, bilayer.geometry(3)),
        lambda: mr.relax_stack(mr.Stack.alternating(bilayer, 3)),
        lambda: mr.stability(result),
        lambda: mr.save_model(bilayer, "m.toml"),
    ):
        with pytest.raises(UnsupportedProblemError, match="needs a model"):
            ask()
    assert "needs a model" in cli("stack --result r.npz").stdout
    assert "needs a model" in cli("phonons --result r.npz", status=2).stderr
    cli("atoms --result r.npz again.xyz")
    again = json.loads(cli("measure again.xyz --json").stdout)
    assert_allclose(again["interfaces"][0]["zeta"], record["interfaces"][0]["zeta"], atol=1e-6)


def test_a_trilayer_has_both_interfaces(cli):
    stack = mr.Stack.alternating(CK, 3.15)
    bare(mr.stack_atoms(stack)).write("a.xyz")
    record = json.loads(cli("measure a.xyz --json --save r.npz").stdout)
    assert_allclose([x["twist_deg"] for x in record["interfaces"]], [3.150, -3.150], atol=1e-3)
    assert_allclose([x["zeta"][0] for x in record["interfaces"]], 0.0423, atol=1e-4)
    found = mr.StackResult.load("r.npz")
    truth = mr.relax_stack(found.stack)
    assert found.energy == pytest.approx(truth.energy, rel=1e-5)
    for layer in range(3):
        own, true = (x.layer_displacement(POINTS, layer) for x in (found, truth))
        assert_allclose(own, true, atol=1e-4)
    assert "between layers 1 and 2" in cli("measure a.xyz").stdout


@pytest.mark.parametrize(
    "make",
    [
        lambda: mr.Stack.double_bilayer(CK, 4, "AB-BA"),
        lambda: mr.Stack.mono_bilayer(CK, 4, strain=mr.Heterostrain(0.01, 0, 20)),
        lambda: mr.Stack.alternating(mr.load_model("hbn-antiparallel"), 4),
        lambda: mr.Stack.alternating(mr.load_model("graphene-hbn"), 4),
    ],
)
@pytest.mark.filterwarnings("ignore:The layers have a mean strain")
def test_stacks_give_back_their_energy(make):
    stack = make()
    atoms = bare(mr.stack_atoms(stack))
    found, alone = result_from_atoms(atoms, stack.interfaces[0]), result_from_atoms(atoms)
    truth = mr.relax_stack(found.stack)
    assert found.misfit == 0
    assert found.energy == pytest.approx(truth.energy, rel=1e-3)
    assert_allclose(found.rms_displacements, truth.rms_displacements, atol=1e-4)
    assert_allclose(alone.rms_displacements, found.rms_displacements, rtol=1e-2)


def test_zeta_is_about_aa_wherever_the_model_has_its_zero():
    nitride = mr.load_model("hbn-antiparallel")
    atoms = bare(build(nitride, 10))
    found = result_from_atoms(atoms, nitride)
    for each in (found, result_from_atoms(atoms), mr.relax(found.model, found.geometry)):
        assert each.zeta[0] == pytest.approx(0.0325, abs=1e-4)
    assert found.energy == pytest.approx(mr.relax(nitride, found.geometry).energy, rel=1e-6)
    with pytest.warns(AccuracyWarning, match="about that zero"):
        result_from_atoms(atoms, attrs.evolve(nitride, shells=(*nitride.shells, 1e-7)))


def test_no_vacuum():
    atoms = bare(build(CK, 7, spacing=3.4))
    atoms.cell[2] = (0, 0, 6.8)
    with pytest.warns(AccuracyWarning, match="no vacuum.*two interfaces"):
        result_from_atoms(atoms, CK)
    atoms.cell[2], atoms.pbc = (0, 0, 3.5), (True, True, False)  # a box that just holds them
    assert result_from_atoms(atoms, CK).geometry.twist_deg == pytest.approx(4.407, abs=1e-3)


def test_close_layers_are_not_bonded():
    model = mr.load_model("mos2-parallel")
    found = recovered(bare(build(model, 5, spacing=5.98)), model).record()
    assert_allclose([found["twist_deg"], found["zeta"][0]], [6.009, 0.0409], atol=1e-4)
    assert_allclose(list(found["spacings"].values()), 5.98)


def test_a_janus_layer_that_is_upside_down():
    atoms = build(JANUS, 7)
    atoms.rotate(180, "x", rotate_cell=True)
    atoms.cell[2] *= -1
    found = recovered(bare(atoms), JANUS).record()
    assert_allclose([found["twist_deg"], found["zeta"][0]], [4.4085, 0.0798], atol=1e-4)
    assert "turned over" in found["notes"][0]


def leaning(atoms):
    """With each pair of chalcogens along the normal of its corrugated layer."""
    waves = (
        2 * np.pi * np.array([(1, 0), (0, 1), (1, 1), (1, -1)]) @ atoms.cell.reciprocal()[:2, :2]
    )
    for layer in (0, 1):
        rows = np.flatnonzero(atoms.arrays["layer"] == layer)
        phases, z = atoms.positions[rows, :2] @ waves.T, atoms.positions[rows, 2]
        design = np.column_stack([np.cos(phases), np.sin(phases), np.ones(len(rows))])
        metal = atoms.numbers[rows] > 40
        fit = np.linalg.lstsq(design[metal], z[metal], rcond=None)[0]
        slope = (np.cos(phases) * fit[4:8] - np.sin(phases) * fit[:4]) @ waves
        atoms.positions[rows, :2] -= (z - design @ fit)[:, None] * slope
    return atoms


def test_a_cold_dichalcogenide_is_not_called_hot():
    model, atoms = mr.load_model("mos2-parallel"), build(SULPHIDE, 5)
    found = result_from_atoms(bare(leaning(atoms.copy())), model)
    assert found.zeta[0] == pytest.approx(0.0443, abs=1e-4)
    assert_allclose(spacings(found), (6.79, 6.24, 6.24), atol=2e-3)
    atoms.rattle(0.06)
    with pytest.warns(AccuracyWarning, match="hot or not relaxed"):
        result_from_atoms(bare(atoms), model)


def test_atoms_that_overlap():
    atoms = build(CK, 17)
    with pytest.raises(InputError, match="overlap"):
        result_from_atoms(atoms + atoms[:1])
    atoms.positions = atoms.get_scaled_positions()
    with pytest.raises(InputError, match="overlap"):
        result_from_atoms(atoms)


def test_the_sublattices_fields_give_back_the_shift_and_the_stretch():
    geometry = mr.MoireGeometry(2.5, mr.Heterostrain(0.004, -0.001, 20))
    atoms = bare(mr.relaxed_atoms(CK, geometry, sublattice_shift=0.4))
    assert_allclose(recovered(atoms).record()["sublattice_shift"], 0.4, atol=5e-3)
    atoms.set_cell(atoms.cell * [1.002, 0.999, 1], scale_atoms=True)
    stretch = result_from_atoms(atoms, CK).sublattices.stretch
    assert_allclose(np.linalg.eigvalsh(stretch), [0.999, 1.002], atol=1e-5)
