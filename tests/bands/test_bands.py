"""The band models' symmetries, their searches of the zone, their refusals and the command."""

import json
import re

import attrs
import numpy as np
import pytest
import xarray as xr
from hypothesis import given, settings, strategies as st
from matplotlib.figure import Figure
from numpy.testing import assert_allclose
from reference_values import CK
from strategies import rounded, strains, twists

from moire_relax import (
    AccuracyWarning,
    Bilayer,
    DiracHamiltonian,
    Heterostrain,
    InputError,
    MoireGeometry,
    NamKoshino,
    ProjectedHamiltonian,
    QuadraticClosedForm,
    RelaxationResult,
    UnsupportedProblemError,
    load_model,
    plot_bands,
    relax,
    sweep,
)
from moire_relax.bands.hopping import moon_koshino

few = settings(max_examples=4)
both = pytest.mark.parametrize("kind", [ProjectedHamiltonian, DiracHamiltonian])
wave_vectors = st.tuples(rounded(-1.5, 1.5), rounded(-1.5, 1.5)).map(np.array)
WIDE = relax(CK, MoireGeometry(2.5, Heterostrain.uniaxial(0.01, 20)))


@pytest.fixture(scope="module")
def gapped():
    """Return a Hamiltonian whose two flat bands are apart from the others."""
    result = relax(CK, MoireGeometry(1.05, Heterostrain.uniaxial(0.003, 20)))
    return DiracHamiltonian(result, cutoff=0.17)


@both
@few
@given(twists(1, 3), strains(), wave_vectors)
def test_hermiticity_the_period_and_time_reversal(kind, twist, strain, k):
    hamiltonian = kind(relax(CK, MoireGeometry(twist, strain)))
    matrix, couplings = hamiltonian.matrix(k), hamiltonian._couplings
    raw = couplings.unsymmetrised(k, couplings.valley.waves(k), turned=False)
    assert_allclose(raw, raw.conj().T, rtol=0, atol=1e-6)  # each layer's block, by itself
    assert_allclose(matrix, matrix.conj().T, rtol=0, atol=0)
    levels, middle = hamiltonian.levels(k), len(matrix) // 2
    assert_allclose(np.linalg.eigvalsh(matrix)[middle - 3 : middle + 3], levels, atol=1e-12)
    assert_allclose(hamiltonian.levels(k + np.array([3, -2])), levels, atol=1e-11)
    assert_allclose(hamiltonian.states(-k, valley=-1).energies, levels, atol=1e-12)
    assert_allclose(hamiltonian.basis(-k, valley=-1).q, -hamiltonian.basis(k).q)


@both
@few
@given(twists(1, 3), wave_vectors)
def test_threefold_symmetry_without_strain(kind, twist, k):
    levels = kind(relax(CK, MoireGeometry(twist))).levels([k, [-k[1], k[0] - k[1]]])
    assert_allclose(*levels, rtol=0, atol=1e-7)


@pytest.mark.parametrize(
    "kind", [pytest.param(ProjectedHamiltonian, marks=pytest.mark.slow), DiracHamiltonian]
)
@few
@given(twists(1, 3), strains(), wave_vectors)
def test_turning_the_strain_by_60_degrees_turns_the_bands(kind, twist, strain, k):
    """φ falls as the strain turns anticlockwise. That turn takes each valley to the other."""
    first, second = (
        kind(relax(CK, MoireGeometry(twist, each)))
        for each in (strain, attrs.evolve(strain, phi_deg=strain.phi_deg - 60))
    )
    turned = second.levels([k[0] - k[1], k[0]], valley=-1)
    assert_allclose(turned, first.levels(k), rtol=0, atol=1e-7)


def test_the_gauge_field_has_the_curl_that_the_maps_show(cli, strained):
    strained.save("r.npz")
    cli("bands --result r.npz --hamiltonian dirac --mesh 3 --harmonics h.csv")
    table = np.loadtxt("h.csv", delimiter=",", skiprows=1)
    g, gauge = table[:, 2:4], table[:, 12:16].copy().view(complex) / 5253
    point = strained.point("AB")
    curl = 1j * (g[:, 0] * gauge[:, 1] - g[:, 1] * gauge[:, 0]) @ np.exp(1j * g @ point)
    assert 65821.2 * curl.real == pytest.approx(strained.pseudomagnetic_field(point), rel=0.01)
    assert table[0, 4] == pytest.approx(1e3 * DiracHamiltonian(strained).tunnelling.w_aa[0])


def test_the_edges_lie_beyond_every_point_of_another_mesh_and_near_its_best(gapped):
    flat = gapped.flat_bands(9)
    levels = gapped.levels(np.mgrid[:1:32j, :1:32j].T, 4).reshape(-1, 4)
    (_, bottom, _, above), (below, _, top, _) = levels.min(axis=0), levels.max(axis=0)
    assert 0 < flat.width - (top - bottom) < 2e-4
    assert 0 < bottom - below - flat.gap_below < 1e-3
    assert 0 < above - top - flat.gap_above < 1e-3
    assert flat.gap_above < np.ptp(gapped.path(30, 4).energies[:, 2:], axis=1).min()


def test_the_density_of_states_holds_two_flat_bands(gapped):
    energies, density = gapped.density_of_states(9)
    flat = gapped.flat_bands(9)
    within = (flat.bottom - 0.002 < energies) & (energies < flat.top + 0.002)
    assert density[within].sum() * (energies[1] - energies[0]) == pytest.approx(2)


@both
def test_a_field_without_the_twofold_axis_opens_a_gap(kind):
    indices, g, sine, _ = relax(CK, MoireGeometry(2.5)).modes
    geometry = MoireGeometry(2.5)
    odd = RelaxationResult.from_amplitudes(CK, geometry, WIDE.solver, indices, sine)
    assert kind(odd).dirac_points(6).gaps.tolist() == [0, 0]
    broken = RelaxationResult.from_amplitudes(
        CK, geometry, WIDE.solver, indices, sine, 0.3 * sine * np.sign(g @ [1, 0.3])[:, None]
    )
    hamiltonian = kind(broken)
    assert hamiltonian.dirac_points(6).gaps.all()
    assert_allclose(hamiltonian.states([0.2, 0.3]).energies, hamiltonian.levels([0.2, 0.3]))


def test_a_formulas_field_gives_nearly_the_exact_bands():
    geometry = MoireGeometry(1.5)
    exact, formula = (
        ProjectedHamiltonian(relax(CK, geometry, solver)).levels([0.5, 0])
        for solver in (None, QuadraticClosedForm())
    )
    assert 0 < abs(exact - formula).max() < 5e-4


@pytest.mark.parametrize(
    ("settings", "words"),
    [
        ({"hopping": lambda d: moon_koshino(d) * (1 + 0.1 * d[..., 0])}, "not even"),
        ({"hopping": lambda d: moon_koshino(d) / d[..., 2] ** 2}, "not finite"),
        ({"hopping": lambda d: moon_koshino(d) + 0j}, "one real number"),
        ({"hopping": lambda d: np.linalg.norm(d)}, "for each bond"),
        ({"hopping": lambda d: 1.0 if d[2] else 0.0}, "written with numpy"),
        ({"hopping": 2.7}, "no function"),
        ({"spacing": 0.335}, "graphite has 3.35"),
        ({"cutoff": 0.05}, "too few waves"),
        ({"rigid": "no"}, "True or False"),
    ],
)
def test_bad_settings_are_refused_by_name(settings, words):
    with pytest.raises(InputError, match=words):
        ProjectedHamiltonian(WIDE, **settings)


@pytest.mark.parametrize(
    ("hopping", "words"),
    [
        (lambda d: 1e3 * moon_koshino(d), "gives eV"),
        (lambda d: moon_koshino(d) + 1e-3 * (d[..., 2] ** 2 < 1), "beyond 8.2 Å"),
        (lambda d: moon_koshino(d) * (np.linalg.norm(d, axis=-1) < 4), "not smooth"),
    ],
)
def test_a_hopping_that_the_sums_would_miss_gets_a_warning(hopping, words):
    with pytest.warns(AccuracyWarning) as caught:
        ProjectedHamiltonian(WIDE, hopping)
    assert words in str(caught[0].message)


def test_other_refusals():
    for name, words in (("hbn-parallel", "graphene on graphene"), ("mos2-parallel", "valence")):
        with pytest.raises(UnsupportedProblemError, match="graphene on graphene"):
            DiracHamiltonian(relax(model := load_model(name), model.geometry(3)))
        with pytest.raises(UnsupportedProblemError, match=words):
            sweep(model, 3, observables="flat-bands")
    bare = attrs.evolve(Bilayer.from_model(CK), height_aa=None, height_ab=None)
    with pytest.raises(UnsupportedProblemError, match="spacing="):
        ProjectedHamiltonian(relax(bare, MoireGeometry(3)))
    with pytest.raises(UnsupportedProblemError, match="other valley"):
        ProjectedHamiltonian(WIDE, cutoff=4)
    with pytest.raises(InputError, match=r"For meV, give 0\.08"):
        DiracHamiltonian(WIDE, w_aa=80)
    hamiltonian = DiracHamiltonian(WIDE)
    for asked, words in (
        ({"count": 5}, "odd"),
        ({"count": 400}, "fewer"),
        ({"valley": 0}, "-1"),
    ):
        with pytest.raises(InputError, match=words):
            hamiltonian.levels([0, 0], **asked)


def test_a_large_matrix_is_refused_before_the_solve(cli):
    assert "past the limit of 10,000" in cli("bands --twist 0.001", status=2).stderr
    assert "past the limit of 5,000" in cli("bands --twist 0.5 --cutoff 0.6", status=2).stderr


def test_a_low_cutoff_gets_a_warning_whose_advice_works():
    result = relax(NamKoshino(), MoireGeometry(1.05))
    with pytest.warns(AccuracyWarning, match="leaves errors") as caught:
        ProjectedHamiltonian(result, cutoff=0.16).levels([0, 0])
    advice = float(re.search(r"cutoff=([\d.]+)", str(caught[0].message))[1])
    assert ProjectedHamiltonian(result, cutoff=advice).error_estimate < 1e-4


def test_the_command_and_the_sweep_agree_with_the_library(cli):
    problem, hamiltonian = "--twist 2.5 --strain 1% --phi 20", ProjectedHamiltonian(WIDE)
    line = f"bands {problem} --json --points 9 --bands b.csv --dos d.csv"
    record = json.loads(cli(line).stdout)
    assert record["flat_bands"] == pytest.approx(hamiltonian.flat_bands()._asdict())
    table = np.loadtxt("b.csv", delimiter=",", skiprows=1, usecols=range(2, 16), encoding="utf-8")
    assert_allclose(table[:, 8:], 1e3 * hamiltonian.levels(table[:, :2], valley=-1))
    cli(f"sweep {problem} --also flat-bands s.nc")
    width = xr.load_dataset("s.nc").flat_width.item()
    assert width == pytest.approx(record["flat_bands"]["width"])
    assert "no setting of projected" in cli(f"bands {problem} --w-aa 0", status=2).stderr


def test_the_picture_has_both_valleys_and_the_rigid_bands():
    hamiltonian = DiracHamiltonian(WIDE)
    lines = plot_bands(hamiltonian, Figure(), points=8, count=2, mesh=6).axes[0].lines
    paths = [hamiltonian.path(8, 2, valley) for valley in (1, -1)]
    paths.append(attrs.evolve(hamiltonian, rigid=True).path(8, 2))
    drawn = [line.get_ydata() for line in lines]
    assert_allclose(drawn, 1e3 * np.concatenate([path.energies.T for path in paths]))
