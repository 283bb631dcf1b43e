"""IterativeFourier keeps its promises: the equation, the tolerance, a true minimum, the cost."""

import pickle
import threading
import tracemalloc

import by_hand
import numpy as np
import pytest
from hypothesis import given, strategies as st
from reference_values import CK, NK
from strategies import POINTS, heterobilayers, strains, twists, user_models

from moire_relax import (
    Bilayer,
    ConvergenceError,
    Heterostrain,
    InputError,
    IterativeFourier,
    Layer,
    MoireGeometry,
    RelaxationResult,
    UnsupportedProblemError,
    load_model,
    relax,
)
from moire_relax.solvers.compare import relative_distance


@given(st.one_of(user_models(), heterobilayers()), twists(), strains())
def test_the_result_solves_the_self_consistent_equation(model, twist, strain):
    result = relax(model, model.geometry(twist, strain))
    energy, residual = by_hand.energy_and_residual(result)
    assert residual < 1e-8
    assert result.energy == pytest.approx(energy, rel=1e-10, abs=0)
    assert result.energy < 0 < result.elastic_energy


@pytest.mark.parametrize(
    ("model", "twist", "strain"),
    [
        (CK, 30, (0.1, -0.1, 10)),
        (CK, 1.05, (0, 0, 0)),
        (CK, -0.15, (0.001, 0, 40)),
        (CK, 0.3, (0.014, -0.003, 40)),
        (NK, 0.4, (0.004, 0.002, 75)),
        (NK, 0, (0.015, -0.015, 0)),
    ],
)
def test_the_tolerance_is_met_and_the_estimate_is_honest(model, twist, strain):
    geometry = MoireGeometry(twist, Heterostrain(*strain))
    exact = IterativeFourier(1e-12).solve(model, geometry)
    for tolerance in (1e-2, 1e-5, 1e-8):
        result = IterativeFourier(tolerance).solve(model, geometry)
        error = relative_distance(result, exact)
        assert error < tolerance
        assert error / 3 - 1e-12 < result.error_estimate < tolerance


def test_a_saddle_is_left_for_the_same_minimum_every_time():
    geometry = MoireGeometry(0, Heterostrain.biaxial(0.006))
    first, second = relax(CK, geometry), relax(CK, geometry)
    assert first.lowest_hessian_eigenvalue > 0
    assert abs(first.relaxation_twist_deg([0, 0])) > 0.1  # the walls twirl
    np.testing.assert_array_equal(first.modes.sine, second.modes.sine)


def test_a_saddle_is_known_for_one():
    """Above the instability the minimum keeps its mirrors; carried below, it is near the saddle."""
    stable = relax(CK, MoireGeometry(0, Heterostrain.biaxial(0.0085)))
    geometry = MoireGeometry(0, Heterostrain.biaxial(0.006))
    indices, _, sine, _ = stable.modes
    carried = RelaxationResult.from_amplitudes(CK, geometry, stable.solver, indices, 1.25 * sine)
    assert carried.lowest_hessian_eigenvalue < 0 < stable.lowest_hessian_eigenvalue
    assert carried.energy > relax(CK, geometry).energy


def test_the_hessian_of_a_rigid_bilayer_is_elastic():
    geometry = MoireGeometry(30)
    transverse = CK.shear_modulus / 2 * np.linalg.norm(geometry.g_vector(1, 0)) ** 2
    assert relax(CK, geometry).lowest_hessian_eigenvalue == pytest.approx(transverse, rel=2e-3)


def test_aligned_graphene_on_hbn_is_a_minimum():
    model = load_model("graphene-hbn")
    assert relax(model, model.geometry(0)).lowest_hessian_eigenvalue > 0


def test_aligned_mose2_on_wse2_leaves_its_mirror_symmetric_saddle():
    model = load_model("mose2-wse2-antiparallel")
    result = relax(model, model.geometry(0))
    assert result.error_estimate < 1e-8
    assert abs(result.local_twist_deg(result.point("AA"))) > 0.1


@pytest.mark.parametrize("shells", [(), (0.0, 0.0)])
def test_no_adhesion_no_relaxation(shells):
    result = relax(Bilayer(Layer(13, 9), Layer(13, 9), shells), MoireGeometry(0.5))
    assert (result.energy, result.error_estimate, result.zeta) == (0, 0, (0, 0, 0))
    assert not result.displacement(POINTS).any()


@pytest.mark.filterwarnings("ignore:.*is usual")
def test_faint_adhesion_loses_no_digits():
    model, geometry = Bilayer(Layer(13, 9), Layer(13, 9), (1e-18,)), MoireGeometry(1)
    result, coupling = relax(model, geometry), model.coupling(geometry)
    np.testing.assert_allclose(result.zeta[0], coupling, rtol=1e-8)
    np.testing.assert_allclose(result.energy, -1.5e-18 * coupling, rtol=1e-8)


def work(geometry):
    """A solve's evaluations, and the grid points of all of them together."""
    reports = []
    IterativeFourier(progress=reports.append).solve(CK, geometry)
    counts = np.diff([0] + [report.evaluations for report in reports])
    return counts.sum(), counts @ [np.prod(report.grid) for report in reports]


@pytest.mark.parametrize(
    ("twist", "strain", "most_evaluations", "most_points"),
    [
        (1.05, (0, 0, 0), 24, 14 * 32**2),
        (1.05, (0.005, -0.004, 15), 29, 24 * 32**2),
        (0.2, (0, 0, 0), 135, 32 * 96**2),
        (0.1, (0, 0, 0), 215, 38 * 192**2),
        (0.2, (0.01, -0.0016, 17), 750, 340 * 192**2),
        (0.1, (0.003, -0.00048, 20), 430, 190 * 192**2),
    ],
)
def test_the_work_stays_bounded(twist, strain, most_evaluations, most_points):
    """Each bound is about a tenth or more above the work, which the processor changes by 2%."""
    evaluations, points = work(MoireGeometry(twist, Heterostrain(*strain)))
    assert evaluations <= most_evaluations
    assert points <= most_points


@pytest.mark.parametrize(
    ("model", "twist", "eps", "energy"),
    [
        (CK, 0.1, 0.003, -1.110518299206594e-3),
        pytest.param(NK, 0.1, 0.002, -4.43867555709562e-3, marks=pytest.mark.slow),
    ],
)
def test_gliding_walls_reach_the_minimum_of_the_plain_preconditioner(model, twist, eps, energy):
    """The energies are those of 0.1.0, which knew nothing of gliding, in double precision."""
    geometry = MoireGeometry(twist, Heterostrain.uniaxial(eps, 20))
    result = relax(model, geometry)
    assert result.energy == pytest.approx(energy, rel=1e-12, abs=0)
    error = relative_distance(result, IterativeFourier(1e-11).solve(model, geometry))
    assert error / 3 < result.error_estimate < 1e-8


def test_stripes_reach_the_same_minimum_on_coarser_grids():
    """The energy is that of 0.2.0, which took about 7 million points."""
    geometry = MoireGeometry(0.24, Heterostrain.uniaxial(0.01))
    assert relax(CK, geometry).energy == pytest.approx(-7.838455463292e-4, rel=1e-11, abs=0)
    assert work(geometry)[1] < 5.8e6


def test_threads_give_the_same_field():
    geometry, callers = MoireGeometry(0.1, Heterostrain.uniaxial(0.003, 20)), set()
    two = IterativeFourier(threads=2, progress=lambda _: callers.add(threading.get_ident()))
    ours, theirs = two.solve(CK, geometry), relax(CK, geometry)
    assert relative_distance(ours, theirs) < theirs.error_estimate
    assert callers == {threading.get_ident()}


def test_a_long_solve_says_why_first_and_stops_when_its_time_is_up():
    reports, geometry = [], MoireGeometry(0.23, Heterostrain.uniaxial(0.01, 10))
    with pytest.raises(ConvergenceError, match="max_seconds = 1e-09"):
        IterativeFourier(max_seconds=1e-9, progress=reports.append).solve(CK, geometry)
    assert [report.stage for report in reports] == ["starting", "relaxing"]
    assert "nearly singular" in reports[0].note
    assert not IterativeFourier().forecast(CK, MoireGeometry(0.02))


def test_a_problem_past_the_limit_is_refused_before_any_allocation():
    tracemalloc.start()
    with pytest.raises(UnsupportedProblemError, match=r"needs a grid of \d+ × \d+.*GB.*max_grid"):
        relax(CK, MoireGeometry(0.001))
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 10e6
    assert not IterativeFourier().supports(CK, MoireGeometry(0.005))
    assert IterativeFourier(max_grid_points=1e8).supports(CK, MoireGeometry(0.005))


def test_an_unreachable_tolerance_raises_with_the_last_iterate():
    with pytest.raises(ConvergenceError, match="larger tolerance") as caught:
        IterativeFourier(1e-19).solve(CK, MoireGeometry(1.05))
    last = pickle.loads(pickle.dumps(caught.value)).last_iterate
    assert last.energy == pytest.approx(-0.000267520445219, rel=1e-9, abs=0)


@pytest.mark.parametrize(
    "settings",
    [{"tolerance": 0}, {"tolerance": 2}, {"progress": True}, {"threads": 0}, {"max_seconds": -1}],
)
def test_bad_settings(settings):
    with pytest.raises(InputError, match=next(iter(settings))):
        IterativeFourier(**settings)


def test_a_branch_that_overtakes_the_first_as_the_adhesion_grows_is_found():
    model = load_model("mose2-antiparallel")
    geometry = model.geometry(0.42, Heterostrain(-0.0115, 0.0088, 168))
    assert relax(model, geometry, IterativeFourier(1e-3)).energy < 1.004 * -2.1916e-3
