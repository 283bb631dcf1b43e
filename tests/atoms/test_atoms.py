import json
import re

import ase.io
import numpy as np
import pytest
from by_hand import reciprocal
from numpy.testing import assert_allclose, assert_array_equal
from reference_values import CK
from scipy.linalg import polar
from scipy.spatial import KDTree

from moire_relax import (
    AccuracyWarning,
    Bilayer,
    Heterostrain,
    InputError,
    Layer,
    MoireGeometry,
    QuadraticClosedForm,
    UnsupportedProblemError,
    load_model,
    relax,
    relaxed_atoms,
)

GEOMETRIES = [
    MoireGeometry(1.05),
    MoireGeometry(-1.05, Heterostrain(0.005, -0.004, 15)),
    MoireGeometry(0, Heterostrain(0.03, -0.02, 10)),
]


def layer_tree(atoms, layer):
    """One layer's atoms, and a tree of them with their periodic images."""
    own = atoms.positions[atoms.arrays["layer"] == layer]
    images = np.mgrid[-1:2, -1:2].reshape(2, -1).T @ atoms.cell[:2]
    return own, KDTree((own + images[:, None]).reshape(-1, 3))


def assert_honeycombs(atoms):
    for layer in (0, 1):
        own, tree = layer_tree(atoms, layer)
        distances = tree.query(own, 5)[0]
        assert_allclose(distances[:, 1:4], 1.42, atol=0.04)
        assert distances[:, 4].min() > 2.35


def test_the_magic_angle():
    atoms = relaxed_atoms(CK, MoireGeometry(1.05))
    assert (atoms.info["indices"], len(atoms)) == ((31, 32), 11_908)
    assert_allclose(np.cos(np.radians(atoms.info["twist_deg"])), 5953 / 5954, rtol=1e-14)
    assert round(atoms.info["twist_deg"], 4) == 1.0501
    z = atoms.positions[:, 2] - atoms.cell[2, 2] / 2
    assert_array_equal(z > 0, atoms.arrays["layer"])
    assert_allclose([2 * abs(z).min(), 2 * abs(z).max()], [3.35, 3.60], atol=1e-3)


@pytest.mark.parametrize("geometry", GEOMETRIES)
def test_the_atoms_are_whole_honeycombs_with_the_continuums_stacking(geometry):
    atoms = relaxed_atoms(CK, geometry)
    assert_honeycombs(atoms)
    assert np.linalg.det(atoms.cell) > 0
    result = relax(CK, MoireGeometry.from_moire_vectors(*atoms.info["moire_vectors"]))
    # Eulerian: U is taken where the atom ends up. Taking it where it starts is off by 1e-3 Å.
    rigid = relaxed_atoms(CK, geometry, rigid=True)
    for layer, name, half in ((0, "bottom", -0.5), (1, "top", 0.5)):
        x = layer_tree(atoms, layer)[0][:, :2]
        move = x - layer_tree(rigid, layer)[0][:, :2]
        undone = move - half * move @ result.geometry.matrix.T
        assert_allclose(undone, result.layer_displacement(x, name), atol=1e-5)
    # From the atoms alone: each top atom's offset from the nearest bottom one of its sublattice.
    top, below = layer_tree(atoms, 1)[0][::2, :2], KDTree(layer_tree(atoms, 0)[1].data[::2, :2])
    offsets = top - below.data[below.query(top)[1]]
    phases = (offsets - result.stacking(top - offsets / 2)) @ reciprocal(2.46).T
    assert abs(np.angle(np.exp(1j * phases))).max() < 2e-3


@pytest.mark.parametrize("geometry", GEOMETRIES)
def test_the_cell_has_the_twist_and_strain_that_it_reports(geometry):
    atoms = relaxed_atoms(CK, geometry, rigid=True)
    frames = []
    for layer in (0, 1):
        own, tree = layer_tree(atoms, layer)
        around = tree.data[tree.query(own[0], 10)[1][4:], :2] - own[0, :2]
        frames.append(np.column_stack([around[(around @ v).argmax()] for v in ([1, 0], [1, 1.7])]))
    turn, stretch = polar(frames[1] @ np.linalg.inv(frames[0]))
    principal = np.linalg.eigvalsh(stretch)[::-1]
    info = atoms.info
    assert_allclose(np.degrees(np.arctan2(turn[1, 0], turn[0, 0])), info["twist_deg"], atol=1e-9)
    assert_allclose(2 * (principal - 1) / (principal + 1), [info["eps1"], info["eps2"]], atol=1e-11)
    strain = Heterostrain(info["eps1"], info["eps2"], info["phi_deg"])
    assert_allclose(MoireGeometry(info["twist_deg"], strain).matrix, geometry.matrix, atol=5e-4)


def test_the_rigid_cell_has_the_same_atom_order():
    rigid, relaxed, formula = (
        relaxed_atoms(CK, MoireGeometry(1.05), **how)
        for how in ({"rigid": True}, {}, {"solver": QuadraticClosedForm()})
    )
    assert_allclose(rigid.cell, relaxed.cell, rtol=0, atol=1e-11)
    assert len(set(rigid.positions[:, 2])) == 2
    assert 0.1 < np.linalg.norm(relaxed.positions - rigid.positions, axis=1).max() < 0.2
    assert 1e-5 < abs(formula.positions - relaxed.positions).max() < 0.005


@pytest.mark.parametrize(("m", "n"), [(1, 2), (2, 5), (13, 11), (4, 6)])
def test_indices(m, n):
    atoms = relaxed_atoms(CK, indices=(m, n))
    assert len(atoms) == 4 * (m * m + m * n + n * n)
    cosine = (m * m + 4 * m * n + n * n) / (2 * (m * m + m * n + n * n))
    assert atoms.info["twist_deg"] == pytest.approx(np.degrees(np.arccos(cosine)))
    assert_allclose(atoms.cell.lengths()[:2], 2.46 * (m * m + m * n + n * n) ** 0.5, rtol=1e-14)
    assert_honeycombs(atoms)


def test_a_distant_twist_is_warned_of_with_indices_that_reach_it():
    with pytest.warns(AccuracyWarning, match="the twist asked for.*21.79°") as caught:
        relaxed_atoms(CK, MoireGeometry(-28), rigid=True)
    indices = tuple(map(int, re.search(r"--indices (\d+) (\d+)", str(caught[0].message)).groups()))
    atoms = relaxed_atoms(CK, MoireGeometry(-28), indices=indices, rigid=True)
    assert atoms.info["twist_deg"] == pytest.approx(-28, rel=0.01)


def test_a_strain_that_cannot_be_built_is_warned_of_and_printed(cli):
    outcome = cli("atoms --twist 5 --strain 0.3% --solver bessel a.xyz")
    assert "far from the strain asked for" in outcome.stderr
    assert "no strain, in place of a twist of 5° and strains of 0.3%" in outcome.stderr
    assert re.search(r"twist +5.0858°\n +asked for +5°", outcome.stdout)
    assert re.search(r"ε1 = 0%, ε2 = 0%, φ = 0°\n +asked for +ε1 = 0.3%", outcome.stdout)
    record = json.loads(cli("atoms --twist 3 --strain 0.1% --rigid a.xyz --json").stdout)
    assert "far from the strain" in record["warnings"][0]
    assert record["eps1"] == pytest.approx(record["eps2"], abs=1e-14)
    assert record["phi_deg"] == 0
    assert (record["asked"]["twist_deg"], record["asked"]["eps1"]) == (3, 0.001)


def test_a_twist_is_judged_apart_from_a_larger_strain():
    with pytest.warns(AccuracyWarning, match="far from the twist asked for"):
        relaxed_atoms(CK, MoireGeometry(0.005, Heterostrain.biaxial(0.03)), rigid=True)


def test_a_twist_beside_indices(cli):
    warning = cli("atoms --twist 1 --indices 11 12 --rigid a.xyz").stderr
    assert "Leave out the indices" in warning
    twist = re.search(r"give a twist of (\S+)", warning)[1]
    assert not cli(f"atoms --twist {twist} --indices 11 12 --rigid a.xyz").stderr


@pytest.mark.parametrize("command", ["atoms --rigid a.xyz", "solve"])
@pytest.mark.parametrize("twist", [59, 60, -60, 120, 121.5, 180])
def test_the_advice_on_a_large_twist_works(cli, command, twist):
    refusal = cli(f"{command} --twist {twist}", 2).stderr
    advice = re.search(r"(?:give|such as) (--twist -?\d+(\.\d+)?)", refusal)[1]
    assert not cli(f"{command} {advice}").stderr


def test_a_spacing_in_nanometres_is_warned_of(cli):
    assert "give 3.35" in cli("atoms --indices 3 4 --spacing 0.335 a.xyz").stderr
    assert not cli("atoms --indices 3 4 --spacing 3.35 a.xyz").stderr


def test_ab_and_ba_keep_their_own_spacings():
    model = Bilayer(
        Layer(13, 9), Layer(13, 9), (8e-4,), height_aa=3.5, height_ab=3.1, height_ba=3.6
    )
    atoms = relaxed_atoms(model, indices=(20, 21), vacuum=10)
    assert atoms.cell[2, 2] == pytest.approx(13.6)
    geometry = MoireGeometry.from_moire_vectors(*atoms.info["moire_vectors"])
    sites = layer_tree(atoms, 1)[1].data
    for name, spacing in (("AA", 3.5), ("AB", 3.1), ("BA", 3.6)):
        nearest = sites[np.linalg.norm(sites[:, :2] - geometry.point(name), axis=1).argmin()]
        assert 2 * nearest[2] - 13.6 == pytest.approx(spacing, abs=0.005)
    assert np.ptp(
        relaxed_atoms(model, indices=(3, 4), rigid=True).positions[:, 2]
    ) == pytest.approx(3.4)


def test_a_models_name_cannot_break_the_file(tmp_path):
    model = Bilayer(Layer(13, 9), Layer(13, 9), (8e-4,), name='a "b"\n\\ pbc=[é')
    atoms = relaxed_atoms(model, indices=(3, 4), spacing=3.4)
    atoms.write(tmp_path / "a.xyz")
    assert ase.io.read(tmp_path / "a.xyz").info["model"] == atoms.info["model"]


@pytest.mark.parametrize(
    ("model", "geometry", "more", "error", "words"),
    [
        (CK, MoireGeometry(0.01), {}, UnsupportedProblemError, "131,274,676 atoms"),
        (Bilayer(*[Layer(6, 4, 3.2)] * 2, ()), None, {}, UnsupportedProblemError, "atoms=..."),
        (load_model("mos2-parallel"), None, {"spacing": 3.4}, InputError, "middle planes"),
        (CK, GEOMETRIES[0], {"shift": "AB"}, InputError, "without twist"),
        (Bilayer(Layer(13, 9), Layer(13, 9), ()), None, {}, UnsupportedProblemError, "spacing="),
        (
            CK,
            MoireGeometry(0.229, Heterostrain.uniaxial(0.01)),
            {},
            UnsupportedProblemError,
            "0.2292°, where A is singular",
        ),
        (CK, None, {}, InputError, "give a geometry"),
        (CK, None, {"indices": (3, 3)}, InputError, "unequal"),
        (CK, None, {"indices": (1, 9)}, InputError, "30°"),
        (CK, GEOMETRIES[1], {"indices": (31, 32)}, InputError, "without strain"),
    ],
)
def test_refusals(model, geometry, more, error, words):
    with pytest.raises(error, match=words):
        relaxed_atoms(model, geometry, **more)
