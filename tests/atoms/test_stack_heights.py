"""Each atom's height, against the stacking that the atoms themselves have there."""

import attrs
import numpy as np
import pytest
from numpy.testing import assert_allclose
from reference_values import CK
from scipy.spatial import KDTree

from moire_relax import (
    Bilayer,
    Heterostrain,
    MoireGeometry,
    Sheet,
    Stack,
    relax,
    relaxed_atoms,
    stack_atoms,
)

AA, AB, BA = 3.6, 3.35, 3.3
UNEVEN = attrs.evolve(Bilayer.from_model(CK), height_ba=BA)
G = 4 * np.pi / (3**0.5 * 2.46) * np.array([[0, 1], [-(3**0.5) / 2, -0.5], [3**0.5 / 2, -0.5]])


def spacings(atoms):
    layers = atoms.arrays["layer"]
    return np.diff(np.bincount(layers, atoms.positions[:, 2]) / np.bincount(layers))


def pairs(atoms, index):
    """From each atom of one sublattice above an interface, to its nearest like atom below."""
    top, bottom = (atoms.positions[atoms.arrays["layer"] == index + x][::2] for x in (1, 0))
    images = np.mgrid[-1:2, -1:2].reshape(2, -1).T @ atoms.cell[:2]
    bottom = (bottom + images[:, None]).reshape(-1, 3)
    return top - bottom[KDTree(bottom[:, :2]).query(top[:, :2])[1]]


def height(shifts):
    """The first-shell function with those two spacings."""
    return (AA + 2 * AB) / 3 + 2 / 9 * (AA - AB) * np.cos(shifts[:, :2] @ G.T).sum(axis=1)


@pytest.mark.parametrize(
    ("stack", "expected"),
    [
        (Stack.mono_bilayer(CK, 3.15), [AB, (AA + 2 * AB) / 3]),
        (Stack.double_bilayer(UNEVEN, 3.15, "AB-BA"), [AB, (AA + AB + BA) / 3, BA]),
        (Stack([Sheet(), Sheet(), Sheet(3.15)], CK, held=[0]), [AA, (AA + 2 * AB) / 3]),
    ],
)
def test_a_rigid_aligned_pair_has_its_own_stackings_spacing(stack, expected):
    atoms = stack_atoms(stack, rigid=True)
    assert_allclose([spacings(atoms), atoms.info["spacing"]], [expected] * 2)
    assert_allclose(spacings(stack_atoms(stack, rigid=True, spacing=3.5)), 3.5)


@pytest.mark.parametrize(("shift", "expected"), [("AA", AA), ("AB", AB), ("BA", BA)])
def test_so_has_a_rigid_shifted_cell(shift, expected):
    assert_allclose(spacings(relaxed_atoms(UNEVEN, shift=shift, rigid=True)), expected)


@pytest.mark.filterwarnings("ignore:The commensurate cell")
@pytest.mark.parametrize("offset", [(0, 0), (1 / 3, 1 / 3)])
@pytest.mark.filterwarnings("ignore:The layers have a mean strain")
def test_rigid_stripes_have_the_mean_spacing_of_their_line_of_stackings(offset):
    stretched = Sheet(0, Heterostrain(0.04, 0), offset)
    other = Sheet(0, Heterostrain(0.08, 0.04))
    atoms = stack_atoms(Stack([Sheet(), stretched, other], CK), rigid=True)
    assert spacings(atoms)[0] == pytest.approx(height(pairs(atoms, 0)).mean(), abs=5e-3)


def test_an_aligned_pair_slides_into_its_well():
    atoms = stack_atoms(Stack([Sheet(), Sheet(offset=(0.4, 0.36)), Sheet(3.15)], CK))
    assert_allclose(np.hypot(*pairs(atoms, 0)[:, :2].T).mean(), 2.46 / 3**0.5, atol=0.02)
    assert_allclose(np.cos(pairs(atoms, 0)[:, :2] @ G.T).mean(axis=0), -0.5, atol=0.01)


@pytest.mark.filterwarnings("ignore:The moirés")
@pytest.mark.parametrize(
    "make",
    [
        lambda: relaxed_atoms(CK, MoireGeometry(1.05)),
        lambda: stack_atoms(Stack.mono_bilayer(CK, 1.05), tolerance=1e-4),
        lambda: stack_atoms(Stack.helical(CK, 1.05), tolerance=1e-4),
    ],
)
def test_the_corrugation_follows_the_atoms_own_stacking(make):
    atoms = make()
    for index in range(atoms.arrays["layer"].max()):
        bonds = pairs(atoms, index)
        assert_allclose(bonds[:, 2], height(bonds), rtol=0, atol=0.012)


def test_each_height_is_taken_where_the_atom_ends_up():
    atoms = relaxed_atoms(CK, MoireGeometry(2))
    result = relax(CK, MoireGeometry.from_moire_vectors(*atoms.info["moire_vectors"]))
    sides, (*_, z) = atoms.arrays["layer"] - 0.5, atoms.positions.T
    assert np.ptp(z - sides * result.corrugation(atoms.positions[:, :2])) < 1e-9
