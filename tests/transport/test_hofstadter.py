"""Hofstadter spectra: their edges, the labels of their gaps, their errors and their refusals."""

import functools
import pickle
import re
from fractions import Fraction

import attrs
import numpy as np
import pytest
import scipy.sparse
from hofstadter_values import CASES
from numpy.testing import assert_allclose, assert_array_equal
from reference_values import CK
from scipy import constants

import moire_relax as mr
from moire_relax.bands.continuum import model_couplings
from moire_relax.bands.mesh import no_progress
from moire_relax.errors import collecting_warnings
from moire_relax.transport import labels, subband_edges
from moire_relax.transport.landau import LandauBasis, LandauMatrix
from moire_relax.transport.landau_size import check_landau, checked_flux, landau_size
from moire_relax.transport.landau_spectrum import subband_indices, valley_spectrum
from moire_relax.transport.subband_edges import Edges, refined_edges, solve_mesh
from moire_relax.transport.subbands import Subbands

STRAIN = mr.Heterostrain(0.004, -0.001, 25)
HALF = Fraction(1, 2)
THIRD = Fraction(1, 3)
slow = functools.partial(pytest.param, marks=pytest.mark.slow)


@functools.cache
def model_of(name):
    case = CASES[name]
    material = mr.load_model(case["model"])
    if "sheets" in case:
        sheets = [
            mr.Sheet(twist, mr.Heterostrain(*strain), (thirds / 3, thirds / 3))
            for twist, *strain, thirds in case["sheets"]
        ]
        result = mr.relax_stack(mr.Stack(sheets, material))
    else:
        twist, *strain = case["geometry"]
        geometry = mr.MoireGeometry(twist, mr.Heterostrain(*strain), material.lattice_constant)
        result = mr.relax(material, geometry)
    return getattr(mr, case["hamiltonian"])(result, **case["options"])


@functools.cache
def telluride():
    """Return a model whose Landau basis is small, and whose valleys differ."""
    return attrs.evolve(model_of("MoTe2"), cutoff=0.42)


@functools.cache
def spectrum_of(flux, g_factor=0):
    return telluride().hofstadter(flux, count=2, mesh=4, g_factor=g_factor)


def lines(spectrum):
    return list(zip(spectrum.s.tolist(), spectrum.t.tolist(), strict=True))


def on_the_mesh_alone(subbands, samples, mesh, progress):
    """Stand in for the search with the extremes of the mesh's own points."""
    energies = np.array([sample.energies for sample in samples if sample.k.max() < 0.5])
    edges = np.column_stack([energies.min(axis=0), energies.max(axis=0)])
    return Edges(edges, np.full_like(edges, 1e-6))


@pytest.mark.parametrize(
    "name",
    ["strained bilayer", slow("chiral"), slow("massive"), slow("mono-bilayer"), slow("MoTe2")],
)
def test_the_mesh_has_the_outside_values(name, monkeypatch):
    monkeypatch.setattr("moire_relax.transport.landau_spectrum.refined_edges", on_the_mesh_alone)
    case = CASES[name]
    model = model_of(name)
    flux = Fraction(*case["flux"])
    spectrum = model.hofstadter(flux, case["count"], g_factor=case["g_factor"])
    assert spectrum.flux == flux
    assert landau_size(model.RULES, model.result.layout, model.cutoff, flux) == case["size"]
    assert spectrum.field == pytest.approx(case["field"], rel=1e-6)
    assert 1e3 * spectrum.error_estimate == pytest.approx(case["error_estimate"], rel=0.1, abs=1e-4)
    assert_allclose(1e3 * spectrum.edges, case["edges"], rtol=0, atol=0.003)
    gaps = np.array(case["gaps"])
    assert_allclose(spectrum.fillings, gaps[:, 0], rtol=0, atol=1e-6)
    assert_array_equal(lines(spectrum), gaps[:, 1:3])
    assert_allclose(1e3 * spectrum.gaps, gaps[:, 3:], rtol=0, atol=0.003)


@pytest.mark.parametrize(
    ("name", "flux", "side"),
    [slow("MoTe2", Fraction(1), 24), slow("strained bilayer", Fraction(1), 30)],
)
def test_the_edges_are_those_of_the_whole_matrix_on_a_fine_mesh(name, flux, side):
    model = model_of(name)
    spectrum = model.hofstadter(flux)
    matrix = LandauBasis(model_couplings(model), flux).matrix()
    kept = subband_indices(model.RULES, len(matrix.constant), 2 * flux.denominator)
    points = np.indices((side, side)).reshape(2, -1).T / side - 0.5
    levels = np.array([np.linalg.eigvalsh(matrix.at(k))[kept] for k in points])
    levels = levels.reshape(side, side, -1)

    def shortfall(levels):
        bottoms, tops = spectrum.edges[0].T
        return np.array([levels.min(axis=(0, 1)) - bottoms, tops - levels.max(axis=(0, 1))])

    assert spectrum.mesh_error < 5e-6
    assert shortfall(levels).min() > -spectrum.mesh_error
    coarse = shortfall(levels[:: side // 6, :: side // 6]).max()
    assert coarse > 1e-4
    # A cone's apex is missed in proportion to the step.
    assert shortfall(levels).max() < 0.7 * coarse


def cone(apex, mass):
    """Return two bands that are 2 × mass apart at the apex and at three more k, in eV."""

    class Cone:
        count = 2

        def at(self, k):
            phases = 2 * np.pi * (k - apex)
            x, y = 0.005 * np.sin(phases)
            z = mass * (np.cos(phases).sum() - 1)
            energies, states = np.linalg.eigh([[z, x - 1j * y], [x + 1j * y, -z]])
            slope = 2 * np.pi * (0.005 * np.cos(phases) * [x, y] - mass * np.sin(phases) * z)
            return subband_edges.Sample(k, energies, slope / energies[:, None], states)

        def one_at(self, k, band):
            sample = self.at(k)
            return sample.energies[band], sample.slopes[band]

        def error(self, k, band):
            return 0

    return Cone()


@pytest.mark.parametrize(("mass", "turns"), [(0, None), (3e-4, 1), (-3e-4, -1)])
def test_a_cone_between_the_points_is_found_and_has_its_flux(mass, turns):
    bands = cone(np.array([0.071, 0.093]), mass)
    samples = solve_mesh(bands, 6, no_progress)
    assert min(np.ptp(sample.energies) for sample in samples.values()) > 0.005
    edges = refined_edges(bands, list(samples.values()), 6, no_progress)
    assert edges.energies[1, 0] - edges.energies[0, 1] == pytest.approx(2 * abs(mass), abs=1e-5)
    found = labels.GapFluxes(bands, samples, 6).turns_below(1)
    assert found == (turns and pytest.approx(turns, abs=0.01))


def test_a_level_that_couples_to_no_subband_is_not_missed():
    """The last level starts far above the others, and falls below the subband at the rim."""
    constant = np.diag([-0.3, 0, 0.01, 0.02, 0.03, 0.04, 0.1]).astype(complex)
    slope = scipy.sparse.csr_array(np.diag([0, 0, 0, 0, 0, 0, 0.3]).astype(complex))
    subbands = Subbands(LandauMatrix(constant, (slope, 0 * slope), np.zeros((2, 2))), range(1, 2))
    assert subbands.at(np.array([-0.5, 0])).energies == pytest.approx([-0.05])


def test_subbands_that_end_within_a_cluster_of_levels_are_exact():
    """An alternating trilayer's lone cone has p levels at zero, which other subbands cross."""
    result = mr.relax_stack(mr.Stack([mr.Sheet(0), mr.Sheet(2.2), mr.Sheet(0)], CK))
    matrix = LandauBasis(model_couplings(mr.DiracHamiltonian(result)), Fraction(5)).matrix()
    kept = subband_indices(mr.DiracHamiltonian.RULES, len(matrix.constant), 4)
    subbands = Subbands(matrix, kept)
    for k in np.random.default_rng(0).uniform(-0.5, 0.5, (8, 2)):
        whole = np.linalg.eigvalsh(matrix.at(k))[kept]
        assert_allclose(subbands.at(k).energies, whole, rtol=0, atol=3e-6)
        assert max(subbands.error(k, band) for band in range(len(kept))) < 5e-6


@pytest.mark.slow
def test_a_gap_keeps_its_line_as_the_field_grows():
    """Středa's formula: the filling of the gap below the top band changes by t × flux."""
    model = telluride()
    chern = model.chern_number(-1)
    assert abs(chern) == 1
    # This Zeeman energy empties the top band of one valley before it reaches the other's.
    for flux in (Fraction(1, 4), THIRD, HALF):
        spectrum = spectrum_of(flux, g_factor=round(2 / flux))
        assert (-1, -chern) in lines(spectrum)
        assert_allclose(spectrum.fillings, spectrum.s + spectrum.t * float(flux), atol=1e-12)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:The cutoff of")
def test_the_steps_in_t_are_the_chern_numbers_without_a_field():
    model = attrs.evolve(model_of("massive"), masses=[0.03, 0.03], cutoff=0.17)
    spectrum = valley_spectrum(model_couplings(model), THIRD, 4, 4, 0.005, no_progress)
    widths = {gap: spectrum.edges[gap, 0] - spectrum.edges[gap - 1, 1] for gap in spectrum.hall}
    by_width = sorted(spectrum.hall.items(), key=lambda item: widths[item[0]])
    # The widest gap with each s is the one that is there without a field.
    t = {(spectrum.first_level + gap - hall) / 3: hall for gap, hall in by_width}
    assert t[1] - t[0] == model.chern_number(1) != 0
    assert t[0] - t[-1] == model.chern_number(-1) != 0


def test_reversing_the_field_exchanges_the_valleys():
    forward = spectrum_of(HALF, g_factor=6)
    backward = spectrum_of(-HALF, g_factor=6)
    assert abs(forward.edges[0] - forward.edges[1]).max() > 1e-3
    assert_allclose(backward.edges, forward.edges[::-1], rtol=0, atol=1e-9)
    assert_allclose(backward.gaps, forward.gaps, rtol=0, atol=1e-9)
    assert lines(backward) == [(s, -t) for s, t in lines(forward)]
    assert backward.field == -forward.field


@pytest.mark.slow
def test_the_twofold_axis_makes_the_valleys_equal():
    """A mass too small to matter has the other valley solved by itself."""
    model = attrs.evolve(model_of("strained bilayer"), cutoff=0.21)
    shared, solved = (attrs.evolve(model, masses=[mass, 0]).hofstadter(1) for mass in (0, 1e-9))
    assert_allclose(solved.edges, shared.edges, rtol=0, atol=5e-6)
    assert lines(solved) == lines(shared)


def test_zeemans_energy_splits_the_zeroth_level_of_graphene():
    model = mr.DiracHamiltonian(mr.relax(CK, mr.MoireGeometry(4)), w_aa=0, w_ab=0, rigid=True)
    spectrum = model.hofstadter(Fraction(1, 2), count=2, mesh=2, g_factor=2)
    zeeman = constants.e * constants.hbar / (2 * constants.m_e) * spectrum.field / constants.e
    assert lines(spectrum) == [(0, -4), (0, 0), (0, 4)]
    assert_allclose(spectrum.gaps[1], [-zeeman, zeeman], rtol=0, atol=3e-6)


@pytest.mark.slow
def test_a_supercell_has_the_same_gaps_in_the_same_field():
    small = telluride()
    result = small.result
    stack = mr.Stack.from_bilayer(result.model, result.geometry, np.array([[2, 1], [0, -1]]))
    large = mr.ParabolicHamiltonian(
        mr.relax_stack(stack), cutoff=small.cutoff, potentials=small.potentials
    )
    ours = large.hofstadter(1, count=4, mesh=4, g_factor=6)
    theirs = spectrum_of(HALF, g_factor=6)
    assert ours.field == pytest.approx(theirs.field)
    assert_allclose(ours.gaps, theirs.gaps, rtol=0, atol=1e-5)
    assert lines(ours) == [(2 * s, t) for s, t in lines(theirs)]


@pytest.mark.slow
def test_weak_fields_follow_onsagers_rule():
    """Each level encloses n + 1/2 flux quanta. The valleys' Berry phases cancel in their mean."""
    material = mr.load_model("wse2-parallel")
    result = mr.relax(material, material.geometry(3.5))
    model = mr.ParabolicHamiltonian(result, potentials=[-0.03, 0.03], cutoff=0.4)
    flux = Fraction(1, 12)
    levels = model.hofstadter(flux, count=1, mesh=2).edges.mean(axis=(0, 2))[::-1]
    for n, level in enumerate(levels[:3]):
        lower, upper = (model.fermi_level(-2 * float(flux) * (n + x), 12) for x in (0.57, 0.43))
        assert lower < level < upper


def test_the_spectrum_is_a_named_tuple_that_pickles():
    spectrum = spectrum_of(HALF, g_factor=6)
    copy = pickle.loads(pickle.dumps(spectrum))
    assert copy._fields == (
        "flux",
        "field",
        "error_estimate",
        "edges",
        "gaps",
        "fillings",
        "s",
        "t",
    )
    assert copy.mesh_error == spectrum.mesh_error
    assert copy.doubtful_gaps.shape == (0, 2)
    assert_array_equal(copy.gaps, spectrum.gaps)


def test_progress_rises_to_its_total_and_no_gap_may_be_left():
    calls = []
    spectrum = telluride().hofstadter(1, min_gap=0.08, progress=lambda *call: calls.append(call))
    done = [call[0] for call in calls]
    assert calls[0] == (0, 100) and calls[-1] == (100, 100)
    assert done == sorted(done) and len(set(done)) > 10
    assert spectrum.gaps.shape == (0, 2) and spectrum.t.dtype.kind == "i"


def test_a_low_cutoff_warns_and_leaves_out_the_gaps_that_it_could_close():
    model = attrs.evolve(telluride(), cutoff=0.22)
    with collecting_warnings() as messages:
        rough = model.hofstadter(HALF, mesh=4, g_factor=6)
    of_cutoff, of_gaps = messages
    assert "left out" in of_gaps and len(rough.doubtful_gaps)
    assert np.ptp(rough.gaps, axis=1).min() > 2 * rough.error_estimate
    assert abs(rough.edges - spectrum_of(HALF, g_factor=6).edges).max() < rough.error_estimate
    min_gap = float(re.search(r"min_gap=(\S+) ", of_gaps)[1])
    with collecting_warnings() as messages:
        model.hofstadter(HALF, mesh=4, g_factor=6, min_gap=min_gap)
    assert messages == [of_cutoff]
    cutoff = float(re.search(r"cutoff=(\S+)", of_cutoff)[1])
    with collecting_warnings():
        better = attrs.evolve(model, cutoff=cutoff).hofstadter(HALF, mesh=4)
    assert better.error_estimate < rough.error_estimate / 3


def test_the_error_estimate_sees_the_rim_of_a_wide_zone():
    result = mr.relax_stack(mr.Stack([mr.Sheet(0), mr.Sheet(2.2), mr.Sheet(0)], CK))
    models = [mr.DiracHamiltonian(result, cutoff=cutoff) for cutoff in (0.26, 0.45)]
    with collecting_warnings():
        rough = models[0].hofstadter(1, mesh=2, min_gap=0.08)
    matrices = [LandauBasis(model_couplings(each), Fraction(1)).matrix() for each in models]
    spectra = [np.linalg.eigvalsh(matrix.at(np.array([0.5, -0.5]))) for matrix in matrices]
    ours, converged = (models[0].RULES.nearest_neutrality(each, 3) for each in spectra)
    assert 1e-5 < abs(ours - converged).max() < rough.error_estimate


def test_a_gap_without_a_label_is_left_out_with_a_warning(monkeypatch):
    whole = spectrum_of(HALF, g_factor=6)
    monkeypatch.setattr(labels, "_FINEST", 1)
    with pytest.warns(mr.AccuracyWarning, match="does not resolve.*mesh=8"):
        partial = telluride().hofstadter(HALF, mesh=4, g_factor=6)
    assert len(partial.gaps) + len(partial.doubtful_gaps) == len(whole.gaps)
    assert set(lines(partial)) < set(lines(whole))


def test_a_search_that_stops_short_warns(monkeypatch):
    def stopping_at_once(height, start, settled):
        value, gradient = height(start)
        return start, value - abs(gradient).sum()

    monkeypatch.setattr(subband_edges, "descend", stopping_at_once)
    with collecting_warnings() as messages:
        spectrum = telluride().hofstadter(1, mesh=4)
    assert spectrum.mesh_error > 1e-4
    assert "The search of the zone may leave" in messages[0]


@pytest.mark.parametrize(
    ("arguments", "words"),
    [
        ({"flux": 0}, "no Landau levels"),
        ({"flux": 0.333}, r"Fraction\(1, 3\)"),
        ({"flux": 1e-12}, "no fraction"),
        ({"flux": "1/3"}, "flux"),
        ({"flux": True}, "flux"),
        ({"mesh": 5}, "odd.*give 6"),
        ({"mesh": 0}, "mesh"),
        ({"count": 0}, "count"),
        ({"count": 500}, "too many bands"),
        ({"g_factor": np.nan}, "g_factor"),
        ({"min_gap": 0}, "min_gap"),
        ({"min_gap": 0.5}, "For meV, give 0.0005"),
    ],
)
def test_bad_arguments_are_refused_by_name(arguments, words):
    with pytest.raises(mr.InputError, match=words):
        telluride().hofstadter(**({"flux": THIRD} | arguments))


def test_a_float_is_read_as_its_fraction():
    assert [checked_flux(x) for x in (1 / 3, -0.4, np.int64(2))] == [THIRD, Fraction(-2, 5), 2]


def test_the_projected_model_is_refused():
    model = mr.ProjectedHamiltonian(model_of("strained bilayer").result)
    with pytest.raises(mr.UnsupportedProblemError, match=r"DiracHamiltonian \(--hamiltonian dirac"):
        model.hofstadter(THIRD)


def refusal(layout, cutoff, fluxes):
    try:
        check_landau(mr.DiracHamiltonian, layout, cutoff, fluxes)
    except mr.UnsupportedProblemError as error:
        return str(error)
    return None


@pytest.mark.parametrize("flux", [Fraction(1, 40), Fraction(-29, 30), Fraction(1000, 3)])
def test_a_large_basis_is_refused_with_the_largest_q_that_fits(flux):
    model = mr.DiracHamiltonian(model_of("chiral").result)
    with pytest.raises(mr.UnsupportedProblemError, match="past the limit of 5,000") as caught:
        model.hofstadter(flux)
    p, q = map(
        int, re.search(r"p = (\S+), the largest q that fits is (\d+)", str(caught.value)).groups()
    )
    assert not refusal(model.layout, None, [Fraction(p, q)])
    assert refusal(model.layout, None, [Fraction(p, q + 1)])


def test_a_fan_is_refused_with_the_largest_q_at_which_all_of_it_fits():
    def fan(largest):
        return [Fraction(p, q) for q in range(1, largest + 1) for p in range(1, q + 1)]

    layout = model_of("chiral").layout
    largest = int(re.search(r"fit is (\d+)", refusal(layout, None, fan(30)))[1])
    assert not refusal(layout, None, fan(largest))
    assert refusal(layout, None, fan(largest + 1))


def test_a_cutoff_is_advised_if_no_flux_fits():
    layout = mr.Stack.from_bilayer(CK, mr.MoireGeometry(0.12)).layout
    cutoff = float(re.search(r"cutoff=(\S+)", refusal(layout, None, [THIRD]))[1])
    assert not refusal(layout, cutoff, [Fraction(1)])
