"""From atoms back to the field."""

import functools
import json

import ase.build
import numpy as np
import pytest
from numpy.testing import assert_allclose
from reference_values import CK
from strategies import POINTS

from moire_relax import (
    AccuracyWarning,
    Heterostrain,
    InputError,
    MoireGeometry,
    RelaxationResult,
    Stack,
    load_model,
    relax,
    relaxed_atoms,
    result_from_atoms,
    stack_atoms,
)
from moire_relax.atoms.materials import from_aa
from moire_relax.models.model_file import model_names

pytestmark = pytest.mark.filterwarnings("ignore:The commensurate cell")


@functools.cache
def small():
    return relaxed_atoms(CK, indices=(10, 11))


def built(model, geometry):
    atoms = relaxed_atoms(model, geometry)
    sides = atoms.info["moire_vectors"]
    own = MoireGeometry.from_moire_vectors(*sides, model.lattice_constant, model.mismatch)
    return atoms, relax(from_aa(model), own)


def scrambled(atoms, angle=77, axis="z"):
    rng = np.random.default_rng(0)
    atoms = atoms[rng.permutation(len(atoms))]
    atoms.rotate(angle, axis, rotate_cell=True)
    atoms.translate(rng.normal(0, 30, 3))
    atoms.wrap(pbc=True)
    return atoms


@pytest.mark.parametrize("name", sorted({*model_names()} - {"mote2-parallel"}))
def test_our_own_shuffled_atoms_give_back_their_field(name):
    model = load_model(name)
    atoms, truth = built(model, model.geometry(-2, Heterostrain(0.006, -0.002, 20)))
    found = result_from_atoms(scrambled(atoms), model)
    assert found.zeta[0] == pytest.approx(truth.zeta[0], rel=1e-6)
    assert found.geometry.twist_deg == pytest.approx(truth.geometry.twist_deg)
    assert found.energy == pytest.approx(truth.energy, rel=1e-6)
    same_axes = result_from_atoms(scrambled(atoms, 9), model)
    assert_allclose(same_axes.displacement(POINTS), truth.displacement(POINTS), atol=1e-5)
    if model.height_aa:
        assert_allclose(same_axes.corrugation(POINTS), truth.corrugation(POINTS), atol=3e-3)


def test_walls_finer_than_the_series_are_within_the_error_estimate():
    model = load_model("mote2-parallel")
    atoms, truth = built(model, model.geometry(-2, Heterostrain(0.006, -0.002, 20)))
    found, exact = result_from_atoms(scrambled(atoms, 9), model), truth.displacement(POINTS)
    miss = np.linalg.norm(found.displacement(POINTS) - exact) / np.linalg.norm(exact)
    assert 0.1 * found.error_estimate < miss < found.error_estimate < 1e-3
    assert found.zeta[0] == pytest.approx(truth.zeta[0], rel=1e-6)


def test_sharp_walls_another_lattice_constant_and_heat():
    atoms, truth = built(CK, MoireGeometry(0.4))
    atoms.set_cell(atoms.cell * 1.005, scale_atoms=True)
    atoms.rattle(0.01)
    found = result_from_atoms(atoms, CK)
    assert_allclose(found.zeta, truth.zeta, atol=1e-3)
    assert found.corrugation(found.point("AA")) == pytest.approx(3.6 * 1.005, abs=0.02)


@pytest.mark.parametrize(("angle", "axis"), [(180, "y"), (90, "x"), (35, (1, 2, 3))])
def test_a_structure_that_is_upside_down_or_tilted(angle, axis):
    model = load_model("mos2-wse2-antiparallel")
    atoms, truth = built(model, model.geometry(2))
    atoms = scrambled(atoms, angle, axis)
    atoms.set_cell(atoms.cell[[2, 0, 1]] * [[-1 if angle == 180 else 1], [1], [1]])
    assert result_from_atoms(atoms, model).energy == pytest.approx(truth.energy, rel=1e-6)


def test_several_moire_cells_are_averaged_with_a_warning_if_they_differ():
    one = result_from_atoms(small(), CK)
    for atoms in (
        ase.build.make_supercell(small(), [[1, 1, 0], [-1, 2, 0], [0, 0, 1]]),
        small() * (2, 1, 1),
    ):
        assert_allclose(result_from_atoms(atoms, CK).zeta, one.zeta, atol=1e-8)
    geometry = MoireGeometry(0, Heterostrain.biaxial(0.008))
    atoms = stack_atoms(Stack.from_bilayer(CK, geometry, "sqrt3"), tolerance=1e-4)
    with pytest.warns(AccuracyWarning, match="3 moiré cells differ"):
        result_from_atoms(atoms, CK)


def without_cell():
    return ase.Atoms(small().symbols, small().positions)


def flake():
    atoms = small().copy()
    atoms.cell[0] *= 1.3
    return atoms


@pytest.mark.parametrize(
    ("make", "name", "words"),
    [
        (without_cell, "carr-kaxiras", "no periodic bilayer"),
        (flake, "carr-kaxiras", "edge|piece"),
        (lambda: small()[1:], "carr-kaxiras", "do not fill|vacancy"),
        (lambda: small()[small().arrays["layer"] == 0], "carr-kaxiras", "1 piece"),
        (lambda: small() + ase.Atoms("C", [(0, 0, 7)]), "carr-kaxiras", "bonded to no layer"),
        (lambda: relaxed_atoms(CK, shift="AB") * (4, 4, 1), "carr-kaxiras", "no moiré"),
        (lambda: ase.build.bulk("C", cubic=True) * (3, 3, 3), "carr-kaxiras", "no bilayer"),
        (small, "hbn-parallel", "has C, and the model B, N"),
        (
            lambda: relaxed_atoms(load_model("hbn-parallel"), indices=(9, 10)),
            "hbn-antiparallel",
            "Exchange",
        ),
    ],
)
def test_what_is_no_hexagonal_bilayer_is_refused(make, name, words):
    with pytest.raises(InputError, match=words):
        result_from_atoms(make(), load_model(name))


@pytest.mark.parametrize("file", ["a.xyz", "POSCAR", "data.tbg", "a.lmp.gz", "a.cif", "a.traj"])
def test_the_command_reads_what_atoms_writes(cli, file):
    cli(f"atoms --model ws2-antiparallel --indices 5 6 {file}")
    record = json.loads(cli(f"measure {file} --model ws2-antiparallel --save r.npz --json").stdout)
    theirs = record["models"]["ws2-antiparallel"]
    assert_allclose(record["zeta"], theirs["zeta"], atol=1e-5)
    assert record["spacings"] == pytest.approx(theirs["spacings"], abs=2e-3)
    assert_allclose(RelaxationResult.load("r.npz").zeta, record["zeta"], rtol=0, atol=1e-14)


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "cp1252"])
def test_a_structure_that_an_editor_saved(cli, tmp_path, encoding):
    small().write("POSCAR")
    _, _, rest = (tmp_path / "POSCAR").read_text().partition("\n")
    (tmp_path / "POSCAR").write_text(f"moiré\n{rest}", encoding, newline="\r\n")
    record = json.loads(cli("measure POSCAR --json").stdout)
    assert record["zeta"][0] == pytest.approx(result_from_atoms(small(), CK).zeta[0])


def test_a_file_that_ase_cannot_read(cli, tmp_path):
    small().write("a.xyz")
    assert "spacing (Å) at AB" in cli("measure a.xyz --plot a.png --maps a.csv").stdout
    (tmp_path / "a.xyz").write_bytes((tmp_path / "a.xyz").read_bytes()[:5000])
    assert "file is whole" in cli("measure a.xyz", status=2).stderr
