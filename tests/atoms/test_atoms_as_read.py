"""Atoms from the result of a structure keep what the structure had, or a warning says so."""

import ase.io
import attrs
import numpy as np
import pytest
from scipy.spatial import KDTree

from moire_relax import (
    AccuracyWarning,
    Bending,
    CarrKaxiras,
    InputError,
    MoireGeometry,
    Sheet,
    Stack,
    load_model,
    relaxed_atoms,
    result_from_atoms,
    stack_atoms,
)
from moire_relax.result.sublattice_shift import best_shift


def bonds(atoms, count):
    """Return the sorted distances from all atoms to their nearest, which no rigid move changes."""
    images = [(i, j, 0) for i in (-1, 0, 1) for j in (-1, 0, 1)] @ atoms.cell[:]
    places = atoms.get_positions(wrap=True)
    distances = KDTree((places + images[:, None]).reshape(-1, 3)).query(places, count + 1)[0]
    return np.sort(distances[:, 1:].ravel())


def height_spread(atoms):
    return np.array([atoms.positions[atoms.arrays["layer"] == x, 2].std() for x in (0, 1)])


@pytest.fixture(scope="module")
def shifted():
    return relaxed_atoms(CarrKaxiras(), MoireGeometry(3.15), sublattice_shift=0.8)


@pytest.fixture(scope="module")
def bent():
    model = load_model("mos2-wse2-parallel")
    atoms = stack_atoms(Stack.from_bilayer(model, model.geometry(3), bending=Bending()))
    with pytest.warns(AccuracyWarning, match="bent"):
        return atoms, result_from_atoms(atoms, model)


def test_the_commands_keep_the_sublattice_shift(cli, shifted):
    shifted.write("k.xyz")
    cli("measure k.xyz --save k.npz")
    assert "Warning" not in cli("atoms --result k.npz new.xyz").output
    assert "κ = 0.80 above, κ = 0.80 below" in cli("measure new.xyz").output
    assert bonds(ase.io.read("new.xyz"), 3) == pytest.approx(bonds(shifted, 3), abs=1e-4)
    cli("atoms --result k.npz --sublattice-shift 0 none.xyz")
    assert "κ = 0.00 above, κ = 0.00 below" in cli("measure none.xyz").output


@pytest.mark.parametrize(
    ("given", "kappa"), [({}, 0.8), ({"spacing": 3.4}, 0.8), ({"sublattice_shift": 0.3}, 0.3)]
)
def test_a_shift_that_is_given_replaces_the_structures(shifted, given, kappa):
    again = relaxed_atoms(result_from_atoms(shifted, CarrKaxiras()), **given)
    assert again.info["sublattice_shift"] == pytest.approx(kappa, abs=0.01)
    assert best_shift(result_from_atoms(again)) == pytest.approx([kappa] * 2, abs=0.01)


def test_another_cell_keeps_the_shift(shifted):
    with pytest.warns(AccuracyWarning):
        again = relaxed_atoms(result_from_atoms(shifted, CarrKaxiras()), indices=(9, 10))
    assert best_shift(result_from_atoms(again)) == pytest.approx([0.8] * 2, abs=0.01)


def test_a_stack_keeps_the_shift():
    stack = Stack([Sheet(0), Sheet(3.15), Sheet(3.15, offset=(1 / 3, 1 / 3))], CarrKaxiras())
    atoms = stack_atoms(stack, sublattice_shift=0.8)
    again = stack_atoms(result_from_atoms(atoms))
    assert bonds(again, 3) == pytest.approx(bonds(atoms, 3), abs=1e-4)
    assert bonds(again, 20) == pytest.approx(bonds(atoms, 20), abs=2e-3)


def test_a_bent_structure_keeps_its_ripple_and_its_stacking(bent):
    atoms, result = bent
    again = relaxed_atoms(result)
    assert again.info["ripple"] == pytest.approx(0.31, abs=0.01)
    assert height_spread(again) == pytest.approx(height_spread(atoms), abs=2e-3)
    # The result has the model's lattice constant, where the free cell had shrunk.
    assert bonds(again, 6) == pytest.approx(bonds(atoms, 6), abs=0.01)
    with pytest.warns(AccuracyWarning, match="ripple of 0.31"):
        assert result_from_atoms(again, result.model).zeta == pytest.approx(result.zeta, abs=1e-3)


@pytest.mark.parametrize(("name", "layers"), [("mos2-wse2-antiparallel", 2), ("graphene-hbn", 3)])
def test_other_sites_and_stacks_of_unlike_layers_keep_their_ripple(name, layers):
    model = load_model(name)
    stack = Stack.alternating(model, 4, bending=Bending())
    if layers == 2:
        stack = Stack.from_bilayer(model, model.geometry(4), bending=Bending())
    atoms = stack_atoms(stack, tolerance=1e-4)
    with pytest.warns(AccuracyWarning, match="bent"):
        result = result_from_atoms(atoms, model)
    again = relaxed_atoms(result)
    assert again.info["commensurate_result"]
    assert height_spread(again) == pytest.approx(height_spread(atoms), abs=2e-3)
    assert bonds(again, 18) == pytest.approx(bonds(atoms, 18), abs=0.01)


def test_a_ripple_that_another_cell_loses_gets_a_warning():
    atoms = stack_atoms(Stack.from_bilayer(CarrKaxiras(), MoireGeometry(3.15)))
    atoms.positions[:, 2] += 0.2 * np.sin(2 * np.pi * atoms.get_scaled_positions()[:, 0])
    with pytest.warns(AccuracyWarning, match="ripple of 0.14"):
        result = result_from_atoms(atoms, CarrKaxiras())
    with pytest.warns(AccuracyWarning) as caught:
        relaxed_atoms(result, indices=(9, 10))
    assert any("lack the structure's ripple of 0.14 Å" in str(x.message) for x in caught)


def test_a_ripple_that_a_spacing_flattens_gets_a_warning(bent):
    with pytest.warns(AccuracyWarning, match="flattens the structure's ripple of 0.31"):
        relaxed_atoms(bent[1], spacing=6.6)


def test_a_ripple_needs_no_sublattices_and_an_old_result_says_that_it_lacks_it(bent, monkeypatch):
    monkeypatch.setattr("moire_relax.atoms.recovery.sublattices_of", lambda *_: None)
    with pytest.warns(AccuracyWarning, match="ripple of 0.31"):
        result = result_from_atoms(bent[0], bent[1].model)
    assert relaxed_atoms(result).info["ripple"] == pytest.approx(0.31, abs=0.005)
    old = attrs.evolve(result, own_layers=None, structure_warnings=("These layers are bent.",))
    with pytest.warns(AccuracyWarning, match="lack the structure's ripple"):
        relaxed_atoms(old)


def test_a_result_without_its_sublattices_gets_a_warning(shifted):
    result = attrs.evolve(result_from_atoms(shifted), sublattices=None)
    with pytest.warns(AccuracyWarning, match="Read the structure again"):
        relaxed_atoms(result)


@pytest.mark.parametrize("number", [1e300, -1e300, 1e-300, np.inf, np.nan])
@pytest.mark.parametrize("name", ["vacuum", "spacing", "max_atoms"])
def test_absurd_numbers_are_refused(cli, tmp_path, name, number):
    flag = name.replace("_", "-")
    assert name in cli(f"atoms --twist 5 --{flag} {number} v.xyz", 2).output
    assert not (tmp_path / "v.xyz").exists()
    with pytest.raises(InputError, match=name):
        relaxed_atoms(CarrKaxiras(), MoireGeometry(5), **{name: number})
    with pytest.raises(InputError, match=name):
        stack_atoms(Stack.alternating(CarrKaxiras(), 5), **{name: number})
