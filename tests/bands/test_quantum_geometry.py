"""Curvature, metric, Chern numbers, form factors and densities, and the file that holds them."""

import json
from pathlib import Path

import numpy as np
import pytest
from all_atoms import K
from numpy.testing import assert_allclose
from reference_values import CK

from moire_relax import (
    AccuracyWarning,
    DiracHamiltonian,
    Heterostrain,
    InputError,
    MoireGeometry,
    NamKoshino,
    ProjectedHamiltonian,
    Sheet,
    Stack,
    UnsupportedProblemError,
    relax,
    relax_stack,
)

STRAIN, Q = Heterostrain(0.003, -0.0005, 20), np.array([1.13, -0.42])
#: A small cutoff serves a whole number.
coarse = pytest.mark.filterwarnings("ignore:The cutoff of")


@pytest.fixture(scope="module")
def gapped():
    """A small matrix without any symmetry."""
    result = relax(CK, MoireGeometry(2.5, STRAIN))
    return ProjectedHamiltonian(result, masses=[0.06, 0.04], potentials=[0, 0.01])


def test_reference_values_of_a_bilayer_on_hbn():
    ours = ProjectedHamiltonian(relax(NamKoshino(), MoireGeometry(1.2, STRAIN)), masses=[0.017, 0])
    assert ours.berry_curvature(K, 1) == pytest.approx(-1767.24, abs=0.05)
    assert_allclose(ours.quantum_metric(K, 1), [[1069.63, 311.92], [311.92, 1481.34]], atol=0.05)
    assert_allclose(ours.weights(K, 1), [[[0.387341, 0.15786], [0.307959, 0.146839]]], atol=2e-5)
    first = ours.form_factors(K, [Q, (1, 0)], 1)[:, 0, 0]
    loop = first[0] * ours.form_factors(K + Q, (0, 1) - Q, 1).item()
    expected = [0.170754, 0.460045 + 0.096678j, 0.007023 - 0.00036j]
    assert_allclose([abs(first[0]), first[1], loop], expected, atol=3e-5)
    density = 1e6 * ours.local_density([11, -7], 0.018, 0.02, 2)
    assert_allclose(density, [[[1936.72, 1224.61], [2021.02, 1217.89]]], rtol=2e-4)


@pytest.mark.parametrize("valley", [1, -1])
@pytest.mark.parametrize("bands", [1, (-2, -1)])
def test_small_transfers_give_the_metric_and_the_curvature(gapped, bands, valley):
    step, g = 2e-5, gapped.result.layout.reciprocal_vectors
    x, y = step * np.linalg.inv(g)

    def link(k, q):
        return np.linalg.det(gapped.form_factors(k, q, bands, valley))

    metric = gapped.quantum_metric(K, bands, valley)
    for q in (x, y, x + y):
        lost = -2 * np.log(abs(link(K - q / 2, q)))
        assert lost == pytest.approx(q @ g @ metric @ (q @ g), rel=1e-3)
    k = K - (x + y) / 2
    flux = -np.angle(link(k, x) * link(k + x, y) * link(k + x + y, -x) * link(k + y, -y))
    assert flux / step**2 == pytest.approx(gapped.berry_curvature(K, bands, valley), rel=1e-3)


@pytest.mark.slow
def test_the_curvature_sums_to_the_chern_number(gapped):
    area = gapped.result.layout.area
    total = gapped.berry_curvature(np.mgrid[:16, :16].T / 16, 1).mean() * 2 * np.pi / area
    number = gapped.chern_number(1)
    assert type(number) is int
    assert number == -gapped.chern_number(1, valley=-1) == pytest.approx(total, abs=0.1) != 0


@pytest.mark.filterwarnings("ignore:The moirés of interfaces")
def test_chiral_bands_have_an_ideal_geometry():
    result = relax_stack(Stack.helical(CK, 1.8))
    chiral = DiracHamiltonian(result, rigid=True, w_aa=0, w_ab=0.105995, masses=[0.005] * 3)
    for band in (-1, 1):
        trace = np.trace(chiral.quantum_metric(K, band))
        assert trace == pytest.approx(abs(chiral.berry_curvature(K, band)), rel=1e-7)
    # Devakul et al., arXiv:2305.03031
    assert [chiral.chern_number(band) for band in (-1, 1)] == [2, -1]


@coarse
@pytest.mark.parametrize(
    ("lower", "upper", "expected"),
    [
        ([0, 1], [1], 1),
        ([0, 1], [1, 2], 0),
        ([0, 1], [1, 0], 2),
        ([0, 1, 2], [2], 2),
        ([0, 1, 2], [2, 3], 1),
        ([0, 1, 2], [2, 1], 3),
    ],
)
def test_chern_numbers_of_twisted_rhombohedral_stacks(lower, upper, expected):
    """M - N, or M + N - 2 for opposite stackings: Liu et al., arXiv:1903.10419."""
    sides = [(-0.55, lower), (0.55, upper)]
    sheets = [Sheet(twist, offset=(f / 3, f / 3)) for twist, thirds in sides for f in thirds]
    simple = dict.fromkeys(("gamma2", "gamma3", "gamma4", "gamma5", "dimer"), 0)
    result = relax_stack(Stack(sheets, CK))
    ours = DiracHamiltonian(result, rigid=True, cutoff=0.12, w_aa=0.04, **simple)
    assert abs(ours.chern_number((-1, 1))) == expected


@coarse
def test_other_published_chern_numbers():
    # Bultinck et al., arXiv:1901.08209
    on_hbn = ProjectedHamiltonian(relax(CK, MoireGeometry(1.2)), cutoff=0.16, masses=[0.017, 0])
    assert [on_hbn.chern_number(band) for band in (-1, 1)] == [1, -1]
    # Polshyn et al., arXiv:2004.11353, with the field from the monolayer to the bilayer
    result = relax_stack(Stack.mono_bilayer(CK, 1.25))
    ours = DiracHamiltonian(result, cutoff=0.15, potentials=[0.03, 0, -0.03])
    assert abs(ours.chern_number(1)) == 2


def test_bands_that_touch_between_the_points_are_refused():
    plain = DiracHamiltonian(relax(CK, MoireGeometry(2.5, STRAIN)))
    with pytest.raises(
        UnsupportedProblemError, match=r"bands -1 and 1 .* group \(-1, 1\)"
    ) as error:
        plain.chern_number(1)
    k = np.array(str(error.value).split("(")[1].split(")")[0].split(","), float)
    assert np.ptp(plain.levels(k, 2)) < 2e-5
    with pytest.raises(UnsupportedProblemError, match="At k = "):
        plain.berry_curvature(plain.dirac_points(6).k, -1)
    assert plain.chern_number((-1, 1)) == 0


@pytest.mark.parametrize("bands", [0, (-1, 0, 1), (1, 3), (1, -1), (), 1.5, "1", None])
def test_broken_groups_are_refused(gapped, bands):
    with pytest.raises(InputError, match="bands"):
        gapped.chern_number(bands)


def test_each_k_has_one_state(gapped):
    """Or else a product of form factors would depend on the order of the calls."""
    fresh, bands = ProjectedHamiltonian(**fields_of(gapped)), (-1, 1, 2)
    fresh.states(K + Q, 12)
    there = gapped.form_factors(K, Q, bands)
    assert_allclose(fresh.form_factors(K + Q, -Q, bands), there.conj().T, atol=1e-7)
    assert_allclose(gapped.form_factors(np.add(K, (2, -1)), Q, bands), there, atol=1e-12)
    assert_allclose(gapped.form_factors(K, (0, 0), bands), np.eye(3), atol=1e-12)


def fields_of(hamiltonian):
    return {key: getattr(hamiltonian, key) for key in ("result", "masses", "potentials")}


def test_the_local_density_holds_each_states_weights(gapped):
    layout, energy, width = gapped.result.layout, 0.1, 0.05
    points = np.mgrid[:12, :12].T / 12 @ layout.lattice_vectors
    density = gapped.local_density(points, [energy], width, mesh=1).mean(axis=(0, 1))[0]
    bands = [*range(-4, 0), *range(1, 5)]
    gauss = np.exp(-(((gapped.levels([0, 0], 8) - energy) / width) ** 2) / 2)
    expected = np.tensordot(gauss, gapped.weights([0, 0], bands), 1) / width / (2 * np.pi) ** 0.5
    assert_allclose(density * layout.area, expected, rtol=2e-3)
    with pytest.raises(InputError, match=r"For meV, give 0\.015"):
        gapped.local_density([0, 0], 15)


def test_the_file_has_the_form_factors_of_both_valleys(gapped, tmp_path):
    gapped.export(tmp_path / "states.npz", (-1, 1), mesh=3, q_max=0.2)
    data = dict(np.load(tmp_path / "states.npz"))
    assert np.hypot(*(data["q"] @ data["reciprocal_vectors"]).T).max() <= 0.2
    for v, valley in enumerate(data["valleys"]):
        assert_allclose(data["energies"][v], gapped.levels(data["k"], 2, valley), atol=1e-12)
        direct = gapped.form_factors(data["k"][5], data["q"], (-1, 1), valley)
        assert_allclose(data["form_factors"][v, 5], direct, atol=1e-7)
    back = data["form_factors"][:, data["k_plus_q"], data["minus_q"]]
    assert_allclose(back, data["form_factors"].conj().mT, atol=1e-7)
    assert json.loads(data["header"].item())["masses"] == [0.06, 0.04]


def test_the_first_version_of_the_file_means_the_same(gapped, tmp_path):
    gapped.export(tmp_path / "states.npz", 1, mesh=2, q_max=0.1)
    old = np.load(Path(__file__).parents[1] / "files" / "form-factors-v1.npz")
    new = np.load(tmp_path / "states.npz")
    for key in set(old) - {"header", "conventions", "format", "format_version"}:
        assert_allclose(new[key], old[key], atol=1e-6, err_msg=key)


def test_a_doubtful_or_huge_file(tmp_path):
    plain = DiracHamiltonian(relax(CK, MoireGeometry(3)))
    with pytest.warns(AccuracyWarning, match="arbitrary choice"):
        plain.export(tmp_path / "a.npz", 1, mesh=3, q_max=0.05)
    with pytest.raises(InputError, match="GB, past the limit"):
        plain.export(tmp_path / "b.npz", (-1, 1), mesh=100)
    assert [path.name for path in tmp_path.iterdir()] == ["a.npz"]
