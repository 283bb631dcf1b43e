"""Atoms of every material, and of stacks: whole crystals, with the continuum's stacking."""

import json
from pathlib import Path

import ase.io
import attrs
import numpy as np
import pytest
from by_hand import reciprocal
from numpy.testing import assert_allclose
from reference_values import CK
from scipy.spatial import KDTree

from moire_relax import (
    AccuracyWarning,
    Bilayer,
    Heterostrain,
    InputError,
    Layer,
    MoireGeometry,
    RelaxationResult,
    Sheet,
    Stack,
    load_model,
    relax,
    relax_stack,
    relaxed_atoms,
    save_model,
    stack_atoms,
)
from moire_relax.models.model_file import model_names

PRESETS = model_names()[2:]
near_enough = pytest.mark.filterwarnings("ignore:The commensurate cell")


def with_images(atoms, chosen):
    images = np.mgrid[-1:2, -1:2].reshape(2, -1).T @ atoms.cell[:2]
    return (atoms.positions[chosen] + images[:, None]).reshape(-1, 3)


def assert_whole_crystals(atoms):
    """Each atom has three bonds, or six for a dichalcogenide's metal, all of one length."""
    for layer in np.unique(atoms.arrays["layer"]):
        own = atoms.arrays["layer"] == layer
        distances = KDTree(with_images(atoms, own)).query(atoms.positions[own], 8)[0][:, 1:]
        bonds = distances < 1.15 * distances.min()
        assert (bonds.sum(axis=1) == np.where(np.isin(atoms.symbols[own], ["Mo", "W"]), 6, 3)).all()
        assert np.ptp(distances[bonds]) < 0.045 * distances.min()


def eclipsed(atoms, point, lower=0):
    """The pairs (above, below) that lie over one another near a point."""
    pairs = set()
    for above in set(atoms.symbols[atoms.arrays["layer"] == lower + 1]):
        top = with_images(atoms, (atoms.arrays["layer"] == lower + 1) & (atoms.symbols == above))
        top = top[np.linalg.norm(top[:, :2] - point, axis=1).argsort()[:4], :2]
        for below in set(atoms.symbols[atoms.arrays["layer"] == lower]):
            bottom = with_images(atoms, (atoms.arrays["layer"] == lower) & (atoms.symbols == below))
            if KDTree(bottom[:, :2]).query(top)[0].min() < 0.45:
                pairs.add(f"{above}/{below}")
    return pairs


@near_enough
@pytest.mark.parametrize("name", PRESETS)
def test_every_preset_has_whole_crystals_with_the_continuums_stacking(name):
    model = load_model(name)
    atoms = relaxed_atoms(model, model.geometry(-2, Heterostrain(0.005, -0.002, 20)))
    assert_whole_crystals(atoms)
    sides, constant = atoms.info["moire_vectors"], model.lattice_constant
    result = relax(model, MoireGeometry.from_moire_vectors(*sides, constant, model.mismatch))
    # The layers' first atoms are two triangular lattices, whose offset is U⁻ plus a constant.
    top, bottom = (np.flatnonzero(atoms.arrays["layer"] == x) for x in (1, 0))
    top = atoms.positions[top[:: len(model.top.atoms)], :2]
    below = KDTree(with_images(atoms, bottom[:: len(model.bottom.atoms)])[:, :2])
    offsets = top - below.data[below.query(top)[1]]
    waves = np.exp(1j * (offsets - result.stacking(top - offsets / 2)) @ reciprocal(constant).T)
    assert abs(np.angle(waves / waves.mean(axis=0))).max() < 0.01
    # Which atom lies over which follows from the energy.
    points = np.array([result.point(stacking) for stacking in ("AA", "AB", "BA")])
    energies = model.adhesion(result.stacking(points))
    highest, lowest = (eclipsed(atoms, points[x]) for x in (energies.argmax(), energies.argmin()))
    (m, x), (n, y) = ([a.symbol for a in layer.atoms[:2]] for layer in (model.top, model.bottom))
    if name == "graphene-hbn":
        assert (highest, lowest) == ({"C/B", "C/N"}, {"C/B"})
    elif "antiparallel" in name:
        assert (highest, lowest) == ({f"{x}/{y}"}, {f"{m}/{y}", f"{x}/{n}"})
    else:
        assert highest == {f"{x}/{y}", f"{m}/{n}"}
        assert lowest in ({f"{m}/{y}"}, {f"{x}/{n}"})


def test_a_cell_with_a_mismatch_reports_the_strain_that_it_needed():
    model = load_model("graphene-hbn")
    atoms = relaxed_atoms(model, model.geometry(0), rigid=True)
    cells = np.bincount(atoms.arrays["layer"]) / 2
    assert cells.tolist() == [56**2, 57**2]
    bottom, top = atoms.cell.lengths()[0] / np.sqrt(cells) / [2.5036, 2.46]
    assert top * bottom == pytest.approx(1)
    assert (atoms.info["eps1"], atoms.info["eps2"]) == pytest.approx([top - bottom] * 2, rel=1e-6)
    with pytest.warns(AccuracyWarning, match="to one size"):
        assert relaxed_atoms(model, indices=(3, 4)).info["eps1"] == pytest.approx(-model.mismatch)


def test_the_shifted_cell_is_the_stacking_that_it_names(cli):
    model = load_model("wse2-antiparallel")
    for shift, spacing, pairs in (
        ("AA", 7.216, {"Se/Se"}),
        ((2 / 3, 2 / 3), 6.702, {"W/Se", "Se/W"}),
    ):
        atoms = relaxed_atoms(model, shift=shift)
        assert (len(atoms), eclipsed(atoms, [0, 0])) == (6, pairs)
        assert np.ptp(atoms.positions[atoms.symbols == "W", 2]) == pytest.approx(spacing)
    assert "AB B/N and N/B" in cli("atoms --model hbn-antiparallel --shift 0,0 POSCAR").stdout
    assert "BA Mo/S and S/Mo (2H)" in cli("solve --model mos2-antiparallel --twist 3").stdout


def test_a_layer_of_ones_own_describes_its_atoms_in_every_file(tmp_path):
    janus = Layer(5, 3.3, 3.25, "MoSSe", [("Mo", "A"), ("S", "B", -1.5), ("Se", "B", 1.7)])
    model = Bilayer(janus, janus, (1.4e-3,), height_aa=7, height_ab=6.5)
    save_model(model, tmp_path / "m.toml")
    relax(load_model(tmp_path / "m.toml"), model.geometry(4)).save(tmp_path / "r.npz")
    assert RelaxationResult.load(tmp_path / "r.npz").model == model
    atoms = relaxed_atoms(model, indices=(7, 8), rigid=True, vacuum=10)
    assert_allclose(
        np.diff(np.unique(atoms.positions[:, 2].round(9))), [1.5, 1.7, 10.4 / 3, 1.5, 1.7]
    )
    assert atoms.cell[2, 2] == pytest.approx(7 + 3.2 + 10)
    kept = load_model(Path(__file__).parents[1] / "files" / "model-v2-atoms.toml")
    assert [(*x[:2], round(x.z, 9)) for x in kept.top.atoms] == list(janus.atoms)


@pytest.mark.parametrize(
    ("atoms", "words"),
    [
        ("MoS2", "no list"),
        ([("mo", "A")], "symbol"),
        ([("B", "A"), ("N", "X")], "site of N"),
        ([("B", "A")] * 2, "same site"),
    ],
)
def test_bad_descriptions(atoms, words):
    with pytest.raises(InputError, match=words):
        Layer(5, 3, 3, atoms=atoms)


def test_a_scan_of_the_other_sign_is_noticed():
    for name in ("mos2-antiparallel", "graphene-hbn"):
        model = load_model(name)
        with pytest.warns(AccuracyWarning, match="unusual"):
            relaxed_atoms(
                attrs.evolve(model, sine_shells=np.negative(model.sine_shells)), shift="AA"
            )


def test_lammps_gets_a_type_for_each_plane_of_a_dichalcogenide(cli):
    record = json.loads(cli("atoms --model mos2-wse2-parallel --twist 3 a.data --json").stdout)
    assert record["lammps_types"] == ["W", "Se", "Se", "Mo", "S", "S"]
    atoms = ase.io.read("a.data", format="lammps-data")
    assert (atoms.arrays["mol-id"] == 1 + (atoms.arrays["type"] > 3)).all()
    heights = [atoms.positions[atoms.arrays["type"] == x, 2].mean() for x in (2, 1, 3, 5, 4, 6)]
    assert heights == sorted(heights)


def test_a_stack_of_two_is_the_bilayer():
    for model, twist in (
        (CK, 2),
        (load_model("graphene-hbn"), 0),
        (load_model("ws2-antiparallel"), 3),
    ):
        geometry = model.geometry(twist)
        one, other = (
            relaxed_atoms(model, geometry),
            stack_atoms(Stack.from_bilayer(model, geometry)),
        )
        assert len(one) == len(other)
        assert KDTree(with_images(other, slice(None))).query(one.positions)[0].max() < 1e-5
        assert np.diff(other.info["twist_deg"]) == pytest.approx(one.info["twist_deg"], abs=1e-9)


STACKS = {
    "strained trilayer": lambda: Stack.alternating(CK, 2, strain=Heterostrain(0.008, -0.002, 20)),
    "helical": lambda: Stack.helical(CK, 2.45),
    "2H double bilayer": lambda: Stack.double_bilayer(load_model("wse2-antiparallel"), 3.15),
    "on bulk": lambda: Stack.on_bulk(CK, 3.15, 5, "ABC"),
    "supercell": lambda: Stack.from_bilayer(CK, MoireGeometry(3.15), "sqrt3"),
}


@near_enough
@pytest.mark.filterwarnings("ignore:The moirés")
@pytest.mark.parametrize("name", STACKS)
@pytest.mark.filterwarnings("ignore:The layers have a mean strain")
def test_stacks_have_whole_crystals_with_each_interfaces_energy(name):
    stack = STACKS[name]()
    atoms, result = stack_atoms(stack), relax_stack(stack)
    assert_whole_crystals(atoms)
    for index, model in enumerate(stack.interfaces):
        # The mean of V over the offsets that the atoms have, against those of the shifted cell.
        size, zero = (
            len(Bilayer.from_model(model).top.atoms) or 2,
            relaxed_atoms(model, shift=(0, 0)),
        )
        top, bottom = (np.flatnonzero(atoms.arrays["layer"] == index + x)[::size] for x in (1, 0))
        below, top = KDTree(with_images(atoms, bottom)[:, :2]), atoms.positions[top, :2]
        shifts = (
            top - below.data[below.query(top)[1]] - (zero.positions[size] - zero.positions[0])[:2]
        )
        given = result.adhesion_energies[index] + result._rigid_adhesions[index]
        assert model.adhesion(shifts).mean() == pytest.approx(given, abs=2e-5)
    if name == "on bulk":
        assert np.ptp(atoms.positions[atoms.arrays["layer"] == 0, 2]) < 1e-9


def test_interfaces_that_disagree_about_a_layers_direction_are_refused(cli):
    with pytest.raises(InputError, match="direction of layer 1"):
        stack_atoms(Stack([Sheet(), Sheet(3), Sheet()], load_model("ws2-antiparallel")))
    record = json.loads(cli("stack alternating --twist 3.15 --atoms t.xyz --json").stdout)
    assert record["atoms"]["atoms"] == len(ase.io.read("t.xyz")) == 6 * 331
    assert "3,972" in cli("atoms --twist 3.15 --supercell sqrt3 s.xyz").stdout
