"""The strain that all layers share, in the bands and in the atoms."""

import json

import attrs
import numpy as np
import pytest
from all_atoms import K, tight_binding
from numpy.testing import assert_allclose
from reference_values import CK

import moire_relax as mr
from moire_relax import (
    AccuracyWarning,
    DiracHamiltonian,
    Heterostrain,
    InputError,
    ParabolicHamiltonian,
    ProjectedHamiltonian,
    Sheet,
    Stack,
    relax_stack,
    stack_atoms,
)
from moire_relax.atoms.cells import stack_cell
from moire_relax.stacks.stack import on_cell

SKEW = Heterostrain(0.012, -0.005, 25)
M = np.eye(2) + SKEW.matrix
STRAINED = "--twists 0,3 --strain 1% --strained 0,1"
QUICK = "--hamiltonian dirac --mesh 6 --no-stability"
#: In eV. First order misplaces the cones by terms of second order in the twist.
_LONE_LAYERS = {"first": 5e-5, "exact": 1e-10}


def pair(twist, strain=SKEW, model=CK, **settings):
    return Stack([Sheet(-twist / 2, strain), Sheet(twist / 2, strain)], model, **settings)


def plain(twist, model=CK):
    return pair(twist, Heterostrain(), model)


def commensurate(stack, atoms):
    """Return the stack that has just the cell of its atoms."""
    if stack.order == "first":
        return on_cell(stack, stack_cell(stack, {}, lambda *size: None).sides)
    # A sheet is strained before it is turned, and the atoms' info has the strain after the turn.
    layers = zip(
        *(atoms.info[key] for key in ("twist_deg", "eps1", "eps2", "phi_deg")), strict=True
    )
    sheets = [Sheet(twist, Heterostrain(a, b, phi + twist)) for twist, a, b, phi in layers]
    return Stack(sheets, CK, order="exact")


@pytest.fixture(scope="module")
def massive():
    """Return Dirac models with a kept strain and without any. At κ = 1 there is no gauge field."""
    settings = {"masses": [0.03, 0.03], "sublattice_shift": 1}
    kept = DiracHamiltonian(relax_stack(pair(3)), mean_strain=True, **settings)
    return kept, DiracHamiltonian(relax_stack(plain(3)), **settings)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("strain", "expected"),
    [
        (Heterostrain.uniaxial(0.01), [11.23, 18.98, 21.99]),
        (Heterostrain.biaxial(0.01), [12.84, 17.56, 16.86]),
    ],
)
def test_the_flat_bands_at_the_magic_angle(strain, expected):
    result = relax_stack(Stack([Sheet(0, strain), Sheet(1.05, strain)], CK))
    hamiltonian = ProjectedHamiltonian(result, mean_strain=True)
    assert_allclose(1e3 * np.array(hamiltonian.flat_bands()[:3]), expected, atol=0.011)
    if strain.eps2 > 0:
        assert_allclose(1e3 * hamiltonian.tunnelling.w_ab, 113.52, atol=0.006)


@pytest.mark.parametrize(
    ("order", "kappa"), [("first", 0.4), pytest.param("exact", 0, marks=pytest.mark.slow)]
)
def test_the_levels_are_those_of_all_the_stretched_atoms(order, kappa):
    stack = pair(5.09, order=order)
    settings = {"mean_strain": True, "sublattice_shift": kappa}
    atoms = stack_atoms(stack, **settings)
    hamiltonian = ProjectedHamiltonian(
        relax_stack(commensurate(stack, atoms)), cutoff=0.8, **settings
    )
    cell = atoms.cell[:2, :2]
    sides = hamiltonian.layout.lattice_vectors
    assert_allclose(np.rint(cell @ np.linalg.inv(sides)) @ sides, cell, atol=1e-9)
    g = hamiltonian.layout.reciprocal_vectors
    basis = hamiltonian.basis(K)
    bloch = basis.q[0] - basis.indices[0] @ g
    other = hamiltonian.levels((2 * bloch - K @ g) @ np.linalg.inv(g), 4, valley=-1)
    ours = np.concatenate([hamiltonian.levels(K, 4), other])
    theirs = tight_binding(atoms, cell @ bloch, count=16, constant=2.46)
    assert 1e3 * abs(theirs[:, None] - ours).min(axis=0).max() < 0.003


@pytest.mark.parametrize("order", ["first", "exact"])
def test_every_dirac_cone_gains_the_gauge_field(order):
    result = relax_stack(pair(3, order=order))
    harmonics = DiracHamiltonian(result, mean_strain=True, sublattice_shift=0.3).harmonics
    (xx, xy), (_, yy) = SKEW.matrix
    gauge = 5.253 * 0.7 * 3.14 / (2 * 2.46 / 3**0.5) * np.array([xx - yy, -2 * xy])
    mean = [harmonics[f"layer_0_gauge_{x}"][0] + harmonics[f"layer_1_gauge_{x}"][0] for x in "xy"]
    assert_allclose(np.array(mean) / 2, gauge, atol=1e-9)


def test_the_states_are_those_of_the_stretched_cell(massive):
    kept, bare = massive
    assert_allclose(kept.levels(K), bare.levels(K), atol=1e-6)
    assert_allclose(kept.layout.lattice_vectors, bare.layout.lattice_vectors @ M)
    assert kept.layout.area == pytest.approx(bare.layout.area * 1.012 * 0.995)
    metric = M @ bare.quantum_metric(K, 1) @ M
    assert_allclose(kept.quantum_metric(K, 1), metric, rtol=1e-4)
    q = (1.1, -0.3)
    assert_allclose(abs(kept.form_factors(K, q, 1)), abs(bare.form_factors(K, q, 1)), atol=1e-5)


def test_velocities_are_slopes_along_the_stretched_zone(massive):
    kept = massive[0]
    step = 1e-5  # in 1/Å, along x and along y
    steps = step * (kept.result.lattice_vectors @ M).T / (2 * np.pi)
    slopes = (kept.levels(K + steps, 2) - kept.levels(K - steps, 2)) / (2 * step)
    assert_allclose(kept.velocities(K, (-1, 1)), slopes.T, atol=1e-3)


def test_lengths_in_the_zone_are_those_of_the_stretched_cell(massive, tmp_path):
    kept = massive[0]
    g = 2 * np.pi * np.linalg.inv(kept.result.lattice_vectors @ M).T
    path = kept.path(8)
    steps = np.linalg.norm(np.diff(path.fractions, axis=0) @ g, axis=1)
    assert_allclose(np.diff(path.distances), steps)
    assert_allclose(kept.harmonics["g"], kept.harmonics["n"] @ g, atol=1e-12)
    kept.export(tmp_path / "e.npz", 1, mesh=2, q_max=0.1)
    with np.load(tmp_path / "e.npz") as file:
        assert_allclose(file["reciprocal_vectors"], g, atol=1e-12)
        assert file["area"] == pytest.approx(4 * np.pi**2 / abs(np.linalg.det(g)))
        basis = kept.basis((0, 0))
        assert_allclose(file["gamma"], basis.q[0] - basis.indices[0] @ g)


def test_the_local_density_is_stretched_and_diluted():
    result = relax_stack(pair(3, Heterostrain.biaxial(0.02)))
    kept = DiracHamiltonian(result, mean_strain=True)
    bare = DiracHamiltonian(relax_stack(plain(3)))
    points = np.array([[3.0, 7.0], [400.0, -90.0]])
    expected = bare.local_density(points, 0.1, 0.02, 3) / 1.02**2
    assert_allclose(kept.local_density(1.02 * points, 0.1, 0.02, 3), expected, rtol=1e-6)


@pytest.mark.parametrize("order", ["first", "exact"])
def test_valence_bands_follow_the_true_momentum_and_the_deformation_potential(order):
    """Without a moiré potential, the levels are the parabolas of two lone, strained layers."""
    model = mr.load_model("mote2-parallel")
    parameters = mr.ValenceParameters(0.6, 0, 0, 0, gauge=-0.59, deformation=-2.2)
    result = relax_stack(pair(3, model=model, order=order))
    hamiltonian = ParabolicHamiltonian(result, parameters, mean_strain=True)
    corner = np.array([4 * np.pi / (3 * model.lattice_constant), 0])
    (xx, xy), (_, yy) = SKEW.matrix
    basis = hamiltonian.basis(K)
    angles = np.radians(1.5) * (2 * basis.layer - 1)
    cones = corner[0] * np.column_stack([np.cos(angles), np.sin(angles)]) @ np.linalg.inv(M)
    if order == "exact":  # Each sheet is strained first, and then turned.
        x, y = corner @ np.linalg.inv(M)
        turned = (x + 1j * y) * np.exp(1j * angles)
        cones = np.column_stack([turned.real, turned.imag])
    momenta = basis.q - cones + 0.59 * np.array([xx - yy, -2 * xy])
    parabolas = -3.809982 / 0.6 * (momenta**2).sum(axis=1) - 2.2 * (xx + yy)
    assert_allclose(hamiltonian.levels(K, 8), np.sort(parabolas)[-8:], atol=_LONE_LAYERS[order])


def test_a_strain_that_is_left_out_changes_nothing_and_warns_above_a_fifth_of_a_percent():
    with pytest.warns(AccuracyWarning, match="mean strain of 1.2%.*mean_strain=True"):
        hamiltonian = DiracHamiltonian(relax_stack(pair(3)))
    assert_allclose(hamiltonian.levels(K), DiracHamiltonian(relax_stack(plain(3))).levels(K))
    slight = DiracHamiltonian(relax_stack(pair(3, Heterostrain(-0.002, 0.001))))
    assert slight.record()["shared_strain"] == pytest.approx([-0.002, 0.001, 0])
    with pytest.warns(AccuracyWarning, match="mean strain of -0.21%, which these atoms"):
        stack_atoms(pair(3.15, Heterostrain(-0.0021, 0.001)), rigid=True)


def test_a_bilayer_has_no_mean_strain():
    geometry = mr.MoireGeometry(4, SKEW)
    expected = DiracHamiltonian(mr.relax(CK, geometry)).levels(K)
    result = relax_stack(Stack.from_bilayer(CK, geometry))
    assert_allclose(DiracHamiltonian(result, mean_strain=True).levels(K), expected, atol=1e-8)
    doubled = relax_stack(Stack.from_bilayer(CK, geometry, [[2, 0], [0, 1]]))
    assert DiracHamiltonian(doubled).record()["shared_strain"] == [0, 0, 0]


@pytest.mark.parametrize("order", ["first", "exact"])
def test_the_bonds_of_the_atoms_have_the_strain(order):
    from ase.neighborlist import neighbor_list

    atoms = stack_atoms(pair(3.15, order=order), rigid=True, mean_strain=True)
    bonds = neighbor_list("D", atoms, 1.7)[:, :2]
    # The three bonds of an unstrained honeycomb have the second moment a²/6 along every axis.
    assert_allclose(bonds.T @ bonds / len(bonds), 2.46**2 / 6 * M @ M, atol=1e-4)
    assert_allclose(atoms.info["eps1"], 0.012, atol=5e-4)


def test_a_structure_keeps_its_shear_on_request():
    atoms = mr.relaxed_atoms(CK, indices=(6, 7))
    shear = np.diag([1.01, 1 / 1.01, 1])
    atoms.set_cell(atoms.cell[:] @ shear, scale_atoms=True)
    result = mr.result_from_atoms(atoms, CK)
    with pytest.warns(AccuracyWarning, match="mean strain of 1%"):
        mr.relaxed_atoms(result)
    again = mr.relaxed_atoms(result, mean_strain=True)
    assert_allclose(np.sort(again.cell.lengths()[:2]), np.sort(atoms.cell.lengths()[:2]), rtol=1e-6)
    with pytest.raises(InputError, match="Leave out mean_strain"):
        ProjectedHamiltonian(result, mean_strain=True)


def test_bent_layers_keep_it_in_a_fixed_cell_alone():
    free = pair(5.09, Heterostrain.biaxial(0.01), bending=mr.Bending())
    with pytest.raises(InputError, match="--fixed-cell"):
        stack_atoms(free, mean_strain=True)
    with pytest.warns(AccuracyWarning, match="mean strain.*--fixed-cell"):
        flat = stack_atoms(free, rigid=True)
    fixed = attrs.evolve(free, bending=mr.Bending(cell="fixed"))
    atoms = stack_atoms(fixed, mean_strain=True, tolerance=1e-4)
    assert atoms.cell.area(2) == pytest.approx(1.01**2 * flat.cell.area(2))


@pytest.mark.parametrize(
    "line",
    [
        f"bands {STRAINED} {QUICK}",
        f"atoms {STRAINED} --no-stability a.xyz",
        f"stack {STRAINED} --no-stability --atoms a.xyz",
    ],
)
def test_the_commands_say_what_becomes_of_it(cli, line):
    left_out = cli(line)
    assert "ε1 = 1%, ε2 = -0.16%, φ = 0°, left out" in left_out.stdout
    assert "mean strain of 1%" in left_out.stderr
    kept = cli(f"{line} --mean-strain")
    assert "φ = 0°, kept" in kept.stdout
    assert "mean strain" not in kept.stderr
    record = json.loads(cli(f"{line} --mean-strain --json").stdout)
    record = record["atoms"] if line.startswith("stack") else record
    assert record["mean_strain"] is True
    assert record["shared_strain"] == pytest.approx([0.01, -0.0016, 0])


def test_the_flag_in_a_sweep_and_without_atoms(cli, tmp_path):
    line = "sweep s.csv --stack alternating --twist 4 --strain 1% --hamiltonian dirac"
    run = cli(f"{line} --also flat-bands --mean-strain")
    assert "mean strain of" not in run.stderr + (tmp_path / "s.csv").read_text("utf-8")
    assert "is for --atoms" in cli(f"stack {STRAINED} --mean-strain", status=2).stderr
