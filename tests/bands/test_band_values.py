"""Both band models against outside values, and against a tight binding of the atoms."""

import functools

import attrs
import numpy as np
import pytest
import scipy.linalg
from band_values import CASES, K
from numpy.testing import assert_allclose
from reference_values import CK

from moire_relax import (
    DiracHamiltonian,
    Heterostrain,
    MoireGeometry,
    ProjectedHamiltonian,
    load_model,
    relax,
    relaxed_atoms,
)


def slater_koster(pi, sigma, bond, decay):
    def hopping(d):
        length = np.linalg.norm(d, axis=-1)
        upright = (d[..., 2] / length) ** 2
        along = sigma * np.exp((3.35 - length) / decay) * upright
        return pi * np.exp((bond - length) / decay) * (1 - upright) + along

    return hopping


USUAL = slater_koster(-2.7, 0.48, 2.46 / 3**0.5, 0.184 * 2.46)


@functools.cache
def solved(name):
    twist, *strain = CASES[name]["geometry"]
    return relax(load_model(CASES[name]["model"]), MoireGeometry(twist, Heterostrain(*strain)))


@functools.cache
def hamiltonian_of(name, kind):
    """Return the band model of a case. It keeps the couplings and the levels that it computes."""
    case = CASES[name]
    settings = {"rigid": case["rigid"]}
    if kind == "dirac":
        return DiracHamiltonian(solved(name), **settings)
    if "own hopping" in name:
        settings["hopping"] = slater_koster(-3, 0.4, 1.42, 0.42)
    return ProjectedHamiltonian(solved(name), spacing=case["spacing"], **settings)


def agree(hamiltonian, levels, tolerance, shift=0):
    ours = 1e3 * hamiltonian.levels(np.reshape([K[name] for name in levels], (-1, 2))) + shift
    assert_allclose(ours, np.reshape(list(levels.values()), (-1, 6)), rtol=0, atol=tolerance)


SLOW_CASES = {
    ("3.15 rigid", "projected"),
    ("3.15 relaxed", "projected"),
    ("1.05 rigid", "projected"),
    ("1.05 relaxed", "projected"),
    ("0.5 strained relaxed, incommensurate", "projected"),
    ("0.5 strained relaxed, incommensurate", "dirac"),
}


@pytest.mark.parametrize(
    ("name", "kind"),
    [
        pytest.param(name, kind, marks=pytest.mark.slow if (name, kind) in SLOW_CASES else ())
        for name in CASES
        for kind in ("projected", "dirac")
    ],
)
def test_reference_levels_and_tunnelling(name, kind):
    case = CASES[name]
    converged = attrs.evolve(hamiltonian_of(name, kind), cutoff=case["cutoff"])
    agree(converged, case[kind], 0.01)
    agree(hamiltonian_of(name, kind), case[kind], case["default_cutoff_tolerance"])
    if kind == "projected":
        agree(converged, case["atoms"], 0.01)
    assert_allclose(1e3 * np.array(converged.tunnelling), case[f"{kind}_w"], rtol=0, atol=0.01)


def test_the_error_estimate_is_near_the_true_error():
    case = CASES["1.05 NamKoshino flat"]
    hamiltonian = hamiltonian_of("1.05 NamKoshino flat", "projected")
    levels = 1e3 * hamiltonian.levels([K[name] for name in case["projected"]])
    true = abs(levels - list(case["projected"].values())).max()
    assert 1e3 * hamiltonian.error_estimate == pytest.approx(true, rel=0.3)


@pytest.mark.parametrize("twist", [1.05, -1.05])
@pytest.mark.parametrize("alpha", [0.585664, 2.221137])
@pytest.mark.filterwarnings("ignore:The cutoff")
def test_the_chiral_model_is_flat_at_the_magic_couplings(twist, alpha):
    """Tarnopolsky, Kruchkov and Vishwanath, Phys. Rev. Lett. 122, 106405."""
    result = relax(CK, MoireGeometry(twist))
    turn = 4 * np.pi / (3 * 2.46) * np.radians(1.05)

    def width(coupling):
        settings = {"w_aa": 0, "w_ab": coupling * 5.253 * turn, "cutoff": 5 * 3**0.5 * turn}
        return np.ptp(DiracHamiltonian(result, rigid=True, **settings).levels([0, 0], 2))

    left, right = width(alpha - 1e-4), width(alpha + 1e-4)
    assert 1e-4 * abs(left - right) / (left + right) < 1e-5  # the tip of the V
    assert width(alpha) < 0.1 * left


def test_corrugation_alone_gives_koshinos_tunnelling():
    unrelaxed = relax(CK, MoireGeometry(1.05)).smoothed(1e4)
    found = 1e3 * np.array(ProjectedHamiltonian(unrelaxed).tunnelling)
    assert_allclose(found, [[79.705] * 3, [97.536] * 3], rtol=0, atol=0.01)


@pytest.mark.filterwarnings("ignore:hopping is not smooth")
def test_the_tight_binding_of_tapw():
    """github.com/zybbigpy/TAPW has a shorter reach, and keeps the lone layer's Dirac energy."""

    def shorter(d):
        return USUAL(d) * (np.hypot(d[..., 0], d[..., 1]) < 6.178)

    theirs = {
        "Gamma": [791.9021, 791.9024, 794.5182, 797.4587, 801.0699, 801.07],
        "K_top": [667.6944, 732.9314, 795.4292, 795.4294, 862.0939, 933.2313],
    }
    hamiltonian = ProjectedHamiltonian(solved("1.05 rigid"), shorter, rigid=True)
    agree(hamiltonian, theirs, 0.03, 1e3 * dirac_energy(shorter))


def test_the_continuum_model_of_tapw_from_the_matrix_and_its_labels():
    """That code leaves the layers' turn out of the cones, so those are written again here."""
    hbar_v, result = 2.1354 * 2.46, solved("1.05 rigid")
    hamiltonian = DiracHamiltonian(result, hbar_v, rigid=True)
    for name, upper in (("Gamma", [3.667, 19.3003]), ("M", [0.4135, 79.1497, 105.3576])):
        matrix, basis = hamiltonian.matrix(K[name]), hamiltonian.basis(K[name])
        cones = np.where(basis.layer[:, None] == 1, K["K_top"], K["K_bottom"])
        p = (K[name] + basis.indices - cones) @ result.geometry.reciprocal_vectors
        a, b = (np.flatnonzero(basis.sublattice == s) for s in (0, 1))
        matrix[a, b], matrix[b, a] = hbar_v * p[a] @ [1, -1j], hbar_v * p[a] @ [1, 1j]
        levels = 1e3 * np.linalg.eigvalsh(matrix)[len(a) :]
        assert_allclose(levels[: len(upper)], upper, rtol=0, atol=0.01)


def test_both_dirac_points_beside_gamma_are_found():
    k, energies = hamiltonian_of("1.05 strained relaxed", "projected").dirac_points(9)
    assert_allclose(k, [[0.0491, -0.0408], [-0.0552, 0.0171]], rtol=0, atol=0.001)
    assert_allclose(1e3 * energies, [5.825, 9.339], rtol=0, atol=0.02)


def dirac_energy(hopping):
    steps = np.mgrid[-5:6, -5:6].reshape(2, -1).T
    sites = steps @ [[2.46, 0, 0], [1.23, 1.23 * 3**0.5, 0]]
    sites = sites[steps.any(axis=1) & (np.linalg.norm(sites, axis=1) <= 8.2)]
    return hopping(sites) @ np.cos(4 * np.pi / (3 * 2.46) * sites[:, 0])


def test_a_tight_binding_of_the_relaxed_atoms_has_both_valleys_levels_and_states():
    geometry = MoireGeometry(3.08, Heterostrain(0.0088, -0.0031, 22))
    atoms = relaxed_atoms(CK, geometry)
    assert atoms.info["eps1"] - atoms.info["eps2"] > 0.005
    result = relax(CK, MoireGeometry.from_moire_vectors(*atoms.info["moire_vectors"]))
    hamiltonian, k = ProjectedHamiltonian(result, cutoff=0.7), np.array([0.21, 0.37])
    g, states = result.geometry.reciprocal_vectors, hamiltonian.states(k, 4)
    bloch = states.basis.q[0] - states.basis.indices[0] @ g
    matrix = -dirac_energy(USUAL) * np.eye(len(atoms), dtype=complex)
    for image in np.mgrid[-1:2, -1:2].reshape(2, -1).T @ atoms.cell[:2]:
        d = atoms.positions + image - atoms.positions[:, None]
        near = (np.hypot(d[..., 0], d[..., 1]) <= 8.2) & d.any(axis=-1)
        matrix[near] += USUAL(d[near]) * np.exp(1j * image[:2] @ bloch)
    energies, vectors = scipy.linalg.eigh(matrix, subset_by_value=(-1, 1))
    # The same Bloch vector, from the other valley's Γ.
    other = hamiltonian.levels((2 * bloch - k @ g) @ np.linalg.inv(g), 4, valley=-1)
    for level in (*states.energies, *other):
        assert abs(energies - level).min() < 1e-5
    # The documented basis, laid on the rigid sites, gives the atoms' own eigenvectors.
    rigid = relaxed_atoms(CK, geometry, rigid=True)
    layer, sublattice = 2 * atoms.arrays["layer"] - 1, 1 - np.arange(len(atoms)) % 2
    own = (layer[:, None] == states.basis.layer) & (sublattice[:, None] == states.basis.sublattice)
    waves = own * np.exp(1j * rigid.positions[:, :2] @ states.basis.q.T) / np.sqrt(own.sum(axis=0))
    nearest = vectors[:, abs(energies[:, None] - states.energies).argmin(axis=0)]
    assert_allclose(abs(((waves @ states.vectors).conj() * nearest).sum(axis=0)), 1, atol=1e-6)


def test_the_projected_model_has_each_atom_where_the_built_cell_has_it():
    """Under biaxial strain the atoms move up the corrugation's slope, and not along it."""
    geometry = MoireGeometry(0, Heterostrain.biaxial(0.02))
    atoms, rigid = (relaxed_atoms(CK, geometry, rigid=x) for x in (False, True))
    result = relax(CK, MoireGeometry.from_moire_vectors(*atoms.info["moire_vectors"]))
    hamiltonian, top = ProjectedHamiltonian(result), np.flatnonzero(atoms.arrays["layer"])[::40]
    valley = hamiltonian._valley
    series = valley.harmonics_of(hamiltonian._atom_offsets(valley, 1)[0])
    waves = np.exp(1j * valley.harmonics @ valley.g @ rigid.positions[top, :2].T)
    moved = atoms.positions[top] - rigid.positions[top] * [1, 1, 0] - atoms.cell[2] / 2
    assert_allclose(np.tensordot(series, waves).real.T, moved, rtol=0, atol=1e-5)
