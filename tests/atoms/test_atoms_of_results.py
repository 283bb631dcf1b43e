"""Atoms from a result of any kind, and from the flags of stacks and supercells."""

import json
import warnings

import ase.io
import numpy as np
import pytest
from numpy.testing import assert_allclose
from reference_values import CK

import moire_relax as mr
from moire_relax import AccuracyWarning, Heterostrain, InputError, Stack, relaxed_atoms, stack_atoms
from moire_relax.atoms import cells
from moire_relax.stacks.stack import on_cell

NOT = "not commensurate with the atoms"
STRAINED = CK.geometry(2, Heterostrain.uniaxial(0.01, 18))
UNSTABLE = "--twist 0.5 --strain 1% --tolerance 1e-3"


def own_geometry(**cell):
    sides = relaxed_atoms(CK, rigid=True, **cell).info["moire_vectors"]
    return mr.MoireGeometry.from_moire_vectors(*sides, CK.lattice_constant)


@pytest.fixture
def solves(monkeypatch):
    """The stacks that were solved."""
    seen = []

    def counted(stack, *args, **settings):
        seen.append(stack)
        return mr.relax_stack(stack, *args, **settings)

    for module in ("atoms.cells", "cli.source"):
        monkeypatch.setattr(f"moire_relax.{module}.relax_stack", counted)
    return seen


@pytest.mark.parametrize(
    "command, flags",
    [
        ("solve", "--twist 2 --strain 1% --phi 20"),
        ("solve", "--twist 3.1 --solver quadratic"),
        ("solve", "--twist 3.1 --supercell sqrt3"),
        ("stack", "--stack double-bilayer --model wse2-antiparallel --twist 4.4"),
        ("stack", "--twists 0,3.1,0"),
    ],
)
def test_a_saved_result_gives_the_atoms_of_its_flags(cli, command, flags):
    cli(f"{command} {flags} --save r.npz --no-stability")
    direct = json.loads(cli(f"atoms {flags} a.xyz --json").stdout)
    saved = json.loads(cli("atoms --result r.npz b.xyz --json").stdout)
    a, b = map(ase.io.read, ("a.xyz", "b.xyz"))
    assert list(a.symbols) == list(b.symbols)
    assert_allclose(b.positions, a.positions, rtol=0, atol=1e-7)
    assert_allclose(b.cell, a.cell, rtol=0, atol=1e-9)
    (said,) = set(saved["warnings"]) - set(direct["warnings"])
    assert NOT in said and "relaxed again" in said and ("sqrt3" in said) == ("sqrt3" in flags)
    assert saved["commensurate_result"] is False
    assert bool(saved["stability"]) == bool(direct["stability"]) == ("--strain" in flags)
    assert "NOT commensurate" in cli("atoms --result r.npz b.xyz --rigid").stdout


@pytest.mark.parametrize("build", [relaxed_atoms, stack_atoms])
@pytest.mark.parametrize("cell", [{"indices": (7, 8)}, {"geometry": STRAINED}])
def test_a_commensurate_field_is_used_as_it_is(build, cell):
    """No solver gives this field. Equal layers each move by half of it."""
    geometry, wave = own_geometry(**cell), np.array([0.002, -0.001])
    solver = mr.IterativeFourier()
    result = mr.RelaxationResult.from_amplitudes(CK, geometry, solver, [[1, 0]], [wave])
    atoms, rigid = build(result), build(result, rigid=True)
    assert atoms.info["commensurate_result"]
    phases = atoms.positions[:, :2] @ geometry.reciprocal_vectors[0]
    wanted = np.outer((2 * atoms.arrays["layer"] - 1) * np.sin(phases), wave)
    # Each layer carries its field round by θ/2.
    assert_allclose((atoms.positions - rigid.positions)[:, :2], wanted, rtol=0, atol=1e-4)


def test_a_cell_of_several_moires_is_commensurate_with_its_indices():
    result = mr.relax(CK, own_geometry(indices=(15, 17)))
    atoms = relaxed_atoms(result, indices=(15, 17))
    assert atoms.info["commensurate_result"]
    assert_allclose(atoms.positions, relaxed_atoms(CK, indices=(15, 17)).positions, atol=1e-8)


def test_a_commensurate_stack_is_not_solved_again(cli, solves):
    stack = Stack.mono_bilayer(CK, 3.1)
    fitted = cells.stack_cell(stack, {}, lambda *size: None)
    mr.relax_stack(on_cell(stack, fitted.sides)).save("r.npz")
    assert "used as it is" in cli("atoms --result r.npz a.xyz").stdout
    assert "used as it is" in cli("stack --result r.npz --atoms b.xyz").stdout
    assert not solves
    for name in ("a.xyz", "b.xyz"):
        assert_allclose(ase.io.read(name).positions, stack_atoms(stack).positions, atol=1e-7)


def test_the_commands_solve_no_more_than_they_must(cli, solves):
    cli("stack alternating --twist 3.1 --atoms a.vti.what", 2)
    cli("stack alternating --twist 0.02 --atoms a.xyz", 2)
    cli("atoms --twist 3.1 --supercell auto --max-atoms 10 a.xyz", 2)
    assert not solves
    cli("atoms --stack alternating --twist 3.1 a.xyz")
    assert len(solves) == 1
    cli("stack alternating --twist 3.1 --supercell auto --atoms b.xyz --save r.npz")
    assert len(solves) == 3
    cli("stack --result r.npz --atoms c.xyz")
    assert len(solves) == 4
    for name in ("b.xyz", "c.xyz"):
        assert_allclose(ase.io.read(name).positions, ase.io.read("a.xyz").positions, atol=1e-7)


def test_a_stable_supercell_repeats_the_single_cell():
    one = relaxed_atoms(CK, indices=(7, 8))
    result = mr.relax_stack(Stack.from_bilayer(CK, own_geometry(indices=(7, 8)), "2x1"))
    two = relaxed_atoms(result)
    assert (len(two), two.info["supercell"]) == (2 * len(one), "2x1")
    assert two.info["commensurate_result"]
    heights = np.repeat(np.sort(one.positions[:, 2]), 2)
    assert_allclose(np.sort(two.positions[:, 2]), heights, rtol=0, atol=1e-7)


def test_auto_gives_the_atoms_of_the_lowest_supercell(cli):
    line = f"atoms {UNSTABLE} --supercell auto --max-cells 2 --no-stability --json a.traj"
    record = json.loads(cli(line).stdout)
    lowest = min(record["tried"], key=lambda trial: trial["energy"])
    assert (record["supercell"], lowest["supercell"]) == ("2x1", [[2, 0], [0, 1]])
    assert record["warnings"] == []
    geometry = CK.geometry(0.5, Heterostrain.uniaxial(0.01))
    assert record["atoms"] == pytest.approx(2 * len(relaxed_atoms(CK, geometry, rigid=True)), 0.01)
    # The two halves differ: the spacing has waves that a single moiré cell cannot hold.
    atoms = ase.io.read("a.traj")
    top = atoms[len(atoms) // 2 + 1000 :].positions
    odd = Stack.from_bilayer(CK, geometry, "2x1").layout.reciprocal_vectors[0]
    waves = [abs(np.mean(np.exp(1j * n * top[:, :2] @ odd) * (top[:, 2] - top[:, 2].mean())))
             for n in (1, 3, 5)]  # fmt: skip
    assert max(waves) > 1e-3


def test_python_searches_too_and_says_what_it_chose(cli):
    atoms = stack_atoms(Stack.from_bilayer(CK, CK.geometry(3.1)), max_cells=3)
    assert (len(atoms), atoms.info["supercell"]) == (1324, "1x1")
    assert "1x1, the lowest of 1 tried" in cli("atoms --twist 3.1 --supercell auto a.xyz").stdout


def test_another_state_is_told():
    other = mr.RelaxationResult.from_amplitudes(
        CK, CK.geometry(3.1), mr.IterativeFourier(), [[1, 0]], [[0.02, 0]]
    )
    with pytest.warns(AccuracyWarning, match=NOT), pytest.warns(match="another state"):
        relaxed_atoms(other)


def test_a_smoothed_result_is_smoothed_again():
    exact = relaxed_atoms(mr.relax(CK, own_geometry(indices=(10, 11))).smoothed(8))
    with warnings.catch_warnings(record=True) as said:
        warnings.simplefilter("always")
        again = relaxed_atoms(mr.relax(CK, CK.geometry(3.1)).smoothed(8))
    assert [NOT in str(x.message) for x in said] == [True]
    assert_allclose(again.positions, exact.positions, rtol=0, atol=1e-7)


def test_a_structure_comes_back_as_its_own_atoms():
    atoms = relaxed_atoms(CK, indices=(10, 11))
    again = relaxed_atoms(mr.result_from_atoms(atoms, CK))
    assert again.info["commensurate_result"]
    assert_allclose(again.positions, atoms.positions, rtol=0, atol=1e-3)


def test_what_does_not_go_with_a_result(cli):
    result = mr.relax_stack(Stack.alternating(CK, 6))
    for keywords in (
        {"geometry": STRAINED},
        {"shift": "AB"},
        {"indices": (5, 6)},
        {"solver": mr.QuadraticClosedForm()},
    ):
        with pytest.raises(InputError, match="leave"):
            relaxed_atoms(result, **keywords)
    with pytest.raises(InputError, match="leave out max_cells"):
        stack_atoms(result, max_cells=2)
    mr.relax(CK, CK.geometry(6)).save("r.npz")
    assert "leave out it or --shift" in cli("atoms --result r.npz --shift AB a.xyz", 2).stderr
    assert "named twice" in cli("atoms --result r.npz r.npz", 2).stderr
    assert "neither --indices" in cli("atoms --twists 0,6,0 --indices 5 6 a.xyz", 2).stderr
    cli("atoms --indices 5 6 --strain 0 a.xyz")
