"""The docs' inputs and the calculator, in real LAMMPS."""

import importlib.util
import os
import re
import subprocess
import sys
import warnings
from pathlib import Path

import ase.build
import ase.io
import numpy as np
import pytest
from numpy.testing import assert_allclose

import moire_relax as mr
from moire_relax.atoms.lammps import lammps_calculator

pytestmark = pytest.mark.skipif(
    importlib.util.find_spec("lammps") is None and not os.environ.get("REQUIRE_LAMMPS"),
    reason="needs pip install 'lammps[mpi]'",
)
DOCS = Path(__file__).parents[2] / "docs"


@pytest.fixture(autouse=True)
def potentials(monkeypatch):
    folder = Path(importlib.util.find_spec("lammps").origin).parent / "share/lammps/potentials"
    monkeypatch.setenv("LAMMPS_POTENTIALS", str(folder))


def block(page, title):
    return re.search(rf'title="{title}"\n(.*?)```', (DOCS / page).read_text("utf-8"), re.DOTALL)[1]


def output(*command):
    return subprocess.run(command, capture_output=True, text=True, timeout=400, check=True).stdout


def energy_of_file(title):
    """Of relaxed.data, by the program itself."""
    lines = block("atoms.md", "start.lmp") + block("atoms.md", title)
    Path("in.lmp").write_text(f'{lines}run 0\nprint "RESULT $(pe)"\n')
    printed = output(Path(sys.executable).with_name("lmp"), "-in", "in.lmp", "-log", "none")
    return float(re.search(r"^RESULT (\S+)", printed, re.MULTILINE)[1])


def gain(cli, flags, title):
    """Rigid minus relaxed, in eV."""
    energies = []
    for more in ("--rigid", ""):
        cli(f"atoms {flags} {more} relaxed.data")
        energies.append(energy_of_file(title))
    return energies[0] - energies[1]


def calculator(title):
    return lammps_calculator(block("atoms.md", title))


def script(name, title, monkeypatch):
    """What a script of the docs prints, with nothing set up for it. A warning fails it."""
    Path(title).write_text(block("atoms.md", title), "utf-8")
    Path(name).write_text(block("calculators.md", name), "utf-8")
    with monkeypatch.context() as patch:
        patch.delenv("LAMMPS_POTENTIALS")
        return output(sys.executable, "-X", "utf8", "-W", "error::UserWarning", name)


def selenide(metal="W"):
    return ase.build.mx2(f"{metal}Se2", a=3.28, thickness=3.34, vacuum=10)


def small_moire(name="wse2-parallel"):
    return mr.relaxed_atoms(mr.load_model(name), indices=(2, 3))


def test_lammps_finds_the_relaxed_cell_lower_than_the_rigid_one(cli):
    assert gain(cli, "--twist 1.05", "graphene.lmp") == pytest.approx(6, abs=1.5)


@pytest.mark.parametrize(
    ("flags", "title"),
    [
        ("--model hbn-parallel --twist 2", "hbn.lmp"),
        ("--model hbn-antiparallel --twist 2", "hbn.lmp"),
        ("--model graphene-hbn --twist 1", "graphene-hbn.lmp"),
        ("--model wse2-parallel --twist 3.15", "wse2.lmp"),
        ("--model wse2-antiparallel --twist 3.15", "wse2.lmp"),
    ],
)
def test_so_it_does_for_other_materials(cli, flags, title):
    assert gain(cli, flags, title) > 0.1


def test_from_a_dichalcogenides_potential_to_its_minimum_and_back(cli, monkeypatch):
    printed = script("loop.py", "wse2.lmp", monkeypatch)
    twist, minimum, ours = map(float, re.findall(r"\d+\.\d+", printed))
    assert twist == 6.01
    assert minimum == pytest.approx(ours, rel=0.03)
    assert ours == pytest.approx(0.0376, abs=1e-4)
    assert mr.load_model("my-wse2.toml").lattice_constant == pytest.approx(3.288, abs=1e-3)


@pytest.mark.slow
def test_the_same_loop_for_graphene():
    lammps = calculator("graphene.lmp")
    model = mr.model_from_calculator(lammps, ase.build.graphene(vacuum=10))
    assert model.top.bending_stiffness == pytest.approx(1.38, abs=0.01)
    assert 0.055 < model.spacing_stiffness < 0.072  # another potential's, and the measured one
    minimum = lammps.run(mr.relaxed_atoms(model, indices=(11, 12)), "minimize 0 5e-3 2000 4000")
    found = mr.result_from_atoms(minimum, model)
    assert found.zeta[0] == pytest.approx(0.0573, rel=0.005)
    assert mr.relax(model, found.geometry).zeta[0] == pytest.approx(0.0573, rel=0.07)


def test_the_docs_kappa_is_that_of_lammpss_own_minimum_under_another_shear(cli, monkeypatch):
    kappa = float(script("kappa.py", "graphene.lmp", monkeypatch).split()[-1])
    start, strain = ase.build.graphene(a=2.4603, vacuum=10), 0.005
    start.set_cell(start.cell @ [[1, strain, 0], [strain, 1, 0], [0, 0, 1]], scale_atoms=True)
    start.positions += 0.3  # so that none is wrapped
    moves = calculator("graphene.lmp").run(start, "minimize 0 1e-8 99 999").positions
    moves -= start.positions
    assert abs(moves[1, 0] - moves[0, 0]) / (strain * 2.4603 / 3**0.5) == pytest.approx(
        kappa, abs=0.003
    )
    assert f"κ = {kappa:.3f}" in (DOCS / "calculators.md").read_text("utf-8")


@pytest.mark.parametrize(
    ("name", "title"), [("wse2-antiparallel", "wse2.lmp"), ("hbn-parallel", "hbn.lmp")]
)
def test_the_calculator_agrees_with_the_program_on_our_data_file(cli, name, title):
    cli(f"atoms --model {name} --twist 9.43 relaxed.data")
    built = mr.relaxed_atoms(mr.load_model(name), indices=(3, 4))
    for atoms in (built, ase.io.read("relaxed.data", format="lammps-data")):
        energy = calculator(title).get_potential_energy(atoms)
        assert energy == pytest.approx(energy_of_file(title), abs=1e-3)


def test_forces_are_the_energys_slope_in_any_axes_and_order():
    lammps, upright = calculator("wse2.lmp"), small_moire()
    upright.rattle(0.02, seed=1)
    atoms = upright[::-1]
    atoms.rotate(70, (1, 2, 3), rotate_cell=True)
    atoms.positions += (40, -7, -90)
    atoms.cell = atoms.cell[[1, 0, 2]]
    energy = lammps.get_potential_energy(upright)
    assert lammps.get_potential_energy(atoms) == pytest.approx(energy, abs=1e-8)
    step = np.random.default_rng(0).normal(0, 1e-5, (len(atoms), 3))
    work = (lammps.get_forces(atoms) * step).sum()
    ends = [atoms.copy(), atoms.copy()]
    ends[0].positions -= step
    ends[1].positions += step
    assert -np.diff(list(map(lammps.get_potential_energy, ends)))[0] / 2 == pytest.approx(
        work, 1e-4
    )
    after = lammps.run(atoms, "")
    assert_allclose(after.cell, atoms.cell, atol=1e-10)
    assert lammps.get_potential_energy(after) == pytest.approx(energy, abs=1e-8)


def test_new_molecules_are_not_answered_from_the_last_result():
    lammps, atoms = calculator("wse2.lmp"), small_moire()
    bound = lammps.get_potential_energy(atoms)
    atoms.arrays["mol-id"][:] = 1
    assert lammps.get_potential_energy(atoms) > bound + 1


@pytest.mark.slow
def test_each_monolayer_of_two_materials_keeps_its_types():
    lines = block("atoms.md", "wse2.lmp").replace("NULL W", "NULL Mo").replace("Se W", "Se Mo")
    model = mr.model_from_calculator(lammps_calculator(lines), selenide("Mo"), selenide())
    assert model.bottom.bulk_modulus == pytest.approx(4.84, abs=0.01)  # as in WSe2's own bilayer
    assert abs(model.top.bulk_modulus - 4.84) > 0.1
    with pytest.raises(mr.InputError, match="types of these atoms are Mo Se Se W Se Se"):
        mr.model_from_calculator(lammps_calculator(lines), selenide(), selenide("Mo"))


@pytest.mark.slow
def test_so_does_a_flat_one():
    """The lines have B, C and N, and graphene alone has C."""
    layers = [ase.build.graphene(x, a=a, vacuum=10) for x, a in (("C2", 2.46), ("BN", 2.5))]
    model = mr.model_from_calculator(calculator("graphene-hbn.lmp"), *layers)
    assert model.top.bulk_modulus == pytest.approx(12.57, abs=0.01)


def test_refusals(tmp_path):
    for potential, words in (("wse2.lmp", "pathlib.Path"), (tmp_path / "none", "Cannot read")):
        with pytest.raises(mr.InputError, match=words):
            lammps_calculator(potential)
    lammps = calculator("wse2.lmp")
    bare, mixed = small_moire(), small_moire()
    del bare.arrays["mol-id"]
    mixed.arrays["type"][0] = 2
    flake = ase.build.molecule("CO")
    for atoms, words in ((bare, "mol-id"), (mixed, "one element"), (flake, "periodic")):
        with pytest.raises(mr.InputError, match=words):
            lammps.get_potential_energy(atoms)
    with pytest.raises(mr.InputError, match=r"LAMMPS says .*Unknown command"):
        lammps.run(small_moire(), "minimise")


def test_bent_atoms_start_nearer_the_minimum_than_flat_ones():
    """With what model_from_calculator gives for this potential."""
    lammps = lammps_calculator(block("atoms.md", "graphene-hbn.lmp").replace("16.0", "10.0"))
    own = mr.load_model("graphene-hbn")
    model = mr.Bilayer(
        mr.Layer(12.572, 5.8456, 2.4603, "graphene", own.top.atoms),
        mr.Layer(11.333, 5.9546, 2.49794, "hBN", (("B", "A", 0), ("N", "B", 0))),
        *((3.7166e-4, 1.59e-6, 9.58e-6), (-5.9731e-4, 0, 2.237e-5), 3.5471, 3.3234),
        height_ba=3.5351,
    )
    free = mr.Bending((0.867, 1.384), 0.0505)
    with warnings.catch_warnings(action="ignore", category=mr.AccuracyWarning):
        stacks = (mr.Stack.alternating(model, 2.6, 2, bending=x) for x in (None, free))
        flat, bent = map(mr.stack_atoms, stacks)
    flat.set_cell([*bent.cell[:2], flat.cell[2]], scale_atoms=True)
    minimum = lammps.run(bent, "minimize 0 2e-2 40 80")
    assert np.linalg.norm(lammps.get_forces(minimum)) < 0.03
    lowest = lammps.get_potential_energy(minimum)
    excess = [lammps.get_potential_energy(x) - lowest for x in (bent, flat)]
    assert 0 < excess[0] < 0.5 * excess[1]
