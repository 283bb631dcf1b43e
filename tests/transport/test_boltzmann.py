"""Boltzmann transport, against an independent code, Drude's formula and orbits followed in time."""

import re

import attrs
import numpy as np
import pytest
import scipy.integrate
from numpy.testing import assert_allclose, assert_array_equal
from scipy.constants import angstrom, e, hbar, pico
from transport_values import CASES, bare_cones, model_of

import moire_relax as mr

WSE2 = mr.load_model("wse2-parallel")
SLOW = pytest.mark.slow


def symmetric(tensors):
    return (tensors + tensors.mT) / 2


def resistivity_errors(ours, theirs):
    """Return the errors of the symmetric parts, as shares of their traces."""
    return abs(symmetric(ours - theirs)).max(axis=(-2, -1)) / np.trace(theirs, axis1=-2, axis2=-1)


def followed_in_time(model, contour, field, tau, valley):
    """Return the σ of one contour, spin and valley, from ħ dk/dt = -e v × B on exact velocities."""
    reciprocal = model.layout.reciprocal_vectors
    start = valley * contour.k[0] @ reciprocal
    end = valley * contour.k[-1 if field > 0 else 0] @ reciprocal
    if field < 0:
        start = valley * contour.k[-1] @ reciprocal

    def velocity(k):
        slope = model.velocities(k @ np.linalg.inv(reciprocal), contour.band, valley)[0]
        return slope * e * angstrom / hbar

    def force(time, k):
        vx, vy = velocity(k)
        return -e * field / hbar * np.array([vy, -vx]) * angstrom * pico

    heading = force(0, start)

    def returns(time, k):
        return (k - end) @ heading

    returns.direction = 1
    about = 2 * np.pi * contour.mass * 9.11e-31 / (e * abs(field)) / pico
    path = scipy.integrate.solve_ivp(
        force, (0, 1.1 * about), start, events=returns, dense_output=True, rtol=1e-5, atol=1e-7
    )
    period = min(path.t_events[0], key=lambda time: abs(time - about))
    times = np.linspace(0, period, 101)
    velocities = np.array([velocity(k) for k in path.sol(times[:-1]).T])
    memories = [velocities.T @ np.roll(velocities, lag, axis=0) / 100 for lag in range(101)]
    survival = np.exp(-times / tau) / (1 - np.exp(-period / tau))
    integral = scipy.integrate.simpson(survival[:, None, None] * memories, x=times, axis=0) * pico
    states_per_joule = e * abs(field) * period * pico / (2 * np.pi * hbar) ** 2
    return e**2 * states_per_joule * integral


def assert_follows_its_orbits(model, filling, field, mesh=24, valleys=(1,)):
    contours = model.fermi_contours(filling, mesh)
    ours = model.transport(filling, field, 0.8, mesh).conductivity[0, 0]
    for valley in valleys:
        parts = [followed_in_time(model, contour, field, 0.8, valley) for contour in contours]
        assert_allclose(ours, model.RULES.flavours * sum(parts), atol=2e-3 * abs(ours).max())


@pytest.mark.parametrize("name", ["dirac", "wse2", pytest.param("projected", marks=SLOW)])
def test_the_transport_is_that_of_an_independent_code(name):
    case = CASES[name]
    model = model_of(name)
    ours = model.transport(case["fillings"], case["fields"], case["tau"])
    assert_allclose(ours.densities, case["densities"], rtol=1e-6)
    assert_allclose(1e3 * ours.fermi_levels, case["fermi_levels"], atol=0.01)
    assert resistivity_errors(ours.resistivity, np.array(case["resistivity"])).max() < 2e-3
    assert_allclose(ours.hall_density, case["hall_density"], rtol=5e-3)
    assert_allclose(ours.conductivity @ ours.resistivity - np.eye(2), 0, atol=1e-9)
    hall_resistivity = (ours.resistivity - symmetric(ours.resistivity))[..., 0, 1]
    assert_allclose(1e4 * e * hall_resistivity * ours.hall_density - ours.fields, 0, atol=1e-9)
    assert np.isinf(ours.breakdown_fields).all()
    for filling, level, error in zip(
        ours.fillings, ours.fermi_levels, ours.fermi_level_error, strict=True
    ):
        bound = error + model.fermi_level_error(filling, 24)
        assert level == pytest.approx(model.fermi_level(filling, 24), abs=bound)


@SLOW
def test_circular_contours_follow_drude():
    model = bare_cones()
    fields = np.array([0, 0.5, -20])
    ours = model.transport([0.3, 1], fields, 0.4, 12)
    for density, resistivity in zip(1e4 * ours.densities, ours.resistivity, strict=True):
        wave_number = np.sqrt(np.pi * abs(density) / 2)  # Each of 8 cones holds k²/4π.
        mass = hbar**2 * wave_number / (model.hbar_v * e * angstrom)
        drude = mass / (abs(density) * e**2 * 0.4 * pico)
        expected = [[[drude, hall], [-hall, drude]] for hall in fields / (density * e)]
        assert_allclose(resistivity, expected, rtol=1e-3, atol=2e-3 * drude)
    assert_allclose(ours.hall_density / ours.densities[:, None], 1, rtol=2e-3)
    neutral = model.transport(0, fields, mesh=12)
    assert not neutral.conductivity.any()
    assert np.isnan(neutral.resistivity).all()


def test_a_closed_orbit_conducts_in_both_valleys_as_it_does_when_followed_in_time():
    assert_follows_its_orbits(model_of("wse2"), -1.3, 5, valleys=(1, -1))


@SLOW
def test_open_orbits_conduct_in_both_valleys_as_they_do_when_followed_in_time():
    assert_follows_its_orbits(model_of("projected"), 1.6, -1, valleys=(1, -1))


@SLOW
def test_a_kept_mean_strain_and_a_negative_twist_give_the_true_axes():
    strain = mr.Heterostrain(0.02, -0.01, 25)
    result = mr.relax_stack(mr.Stack([mr.Sheet(2, strain), mr.Sheet(-2, strain)], WSE2))
    model = mr.ParabolicHamiltonian(result, mean_strain=True, cutoff=0.42)
    assert_follows_its_orbits(model, -0.1, 3, 12)
    strong = model.transport(-0.1, 1e5, mesh=12)
    assert strong.hall_density == pytest.approx(-0.1e16 / model.layout.area, rel=1e-6)


@SLOW
def test_a_left_handed_cell_keeps_the_sign_of_the_carriers():
    result = mr.relax(WSE2, WSE2.geometry(0, mr.Heterostrain(0.06, -0.05, 10)))
    model = mr.ParabolicHamiltonian(result, cutoff=0.42)
    assert (
        np.linalg.det(result.geometry.reciprocal_vectors)
        * np.linalg.det(model_of("wse2").layout.reciprocal_vectors)
        < 0
    )
    assert_follows_its_orbits(model, -0.05, 3, 12)
    assert sum(contour.area for contour in model.fermi_contours(-0.05, 12)) < 0


@SLOW
def test_the_tensors_turn_with_the_sample():
    twist, first, second, direction = CASES["wse2"]["geometry"]
    strain = mr.Heterostrain(first, second, direction + 120)
    model = mr.ParabolicHamiltonian(mr.relax(WSE2, WSE2.geometry(twist, strain)), cutoff=0.42)
    turned = model.transport([-1.3, -1.8], [0, 5]).resistivity
    original = model_of("wse2").transport([-1.3, -1.8], [0, 5]).resistivity
    rotation = np.array([[-1, -(3**0.5)], [3**0.5, -1]]) / 2
    # The strain's own matrix tells which way it has turned.
    before = mr.Heterostrain(first, second, direction).matrix
    if not np.allclose(rotation @ before @ rotation.T, strain.matrix):
        rotation = rotation.T
    assert_allclose(turned, rotation @ original @ rotation.T, atol=1e-3 * original.max())


def test_a_reversed_field_transposes_the_tensors():
    ours = model_of("dirac").transport([-2.2, 0.05, 1.2], [3, -3])
    assert_allclose(ours.conductivity[:, 0], ours.conductivity[:, 1].mT, rtol=1e-12)
    assert_allclose(ours.hall_density[:, 0], ours.hall_density[:, 1], rtol=1e-12)


def test_the_resistance_grows_as_the_field_squared_only_with_open_orbits():
    ours = model_of("dirac").transport([-3.4, -2.2, -0.7, 1.2, 2.25], [1e3, 1e9], 1e3)
    assert ours.is_open.tolist() == [False, True, False, False, True]
    traces = np.trace(ours.resistivity, axis1=2, axis2=3)
    assert_allclose(traces[:, 1] / traces[:, 0], np.where(ours.is_open, 1e12, 1), rtol=1e-6)


def test_balanced_pockets_do_not_saturate_either():
    ours = model_of("dirac").transport(0, [30, 60])
    assert not ours.is_open.any()
    assert ours.resistivity[0, 1, 0, 0] / ours.resistivity[0, 0, 0, 0] == pytest.approx(4, rel=0.01)


def test_the_hall_density_has_its_limits_at_weak_and_strong_fields():
    model = model_of("dirac")
    ours = model.transport([-0.7, 0.05, 3], [0, 1e-200, 1e-5, 1e6])
    assert_allclose(ours.hall_density[:, 1:3] / ours.hall_density[:, :1], 1, rtol=1e-5)
    assert_allclose(ours.hall_density[:, 3], model.carrier_density([-0.7, 0.05, -1]), rtol=1e-6)
    brief = model.transport([-0.7, 0.05, 3], 1, 1e-7)
    assert_allclose(brief.hall_density, ours.hall_density[:, :1], rtol=1e-6)


@pytest.mark.parametrize(("name", "filling"), [("dirac", 4), ("dirac", -4), ("wse2", 0)])
def test_a_gap_does_not_conduct(name, filling):
    ours = model_of(name).transport(filling, [0, 2])
    assert not ours.conductivity.any()
    assert np.isnan(ours.resistivity).all()
    assert np.isnan(ours.hall_density).all()
    assert ours.fermi_levels[0] == model_of(name).fermi_level(filling, 24)


def test_no_answer_depends_on_the_other_fillings_or_on_earlier_calls():
    fresh = attrs.evolve(model_of("wse2"))
    reports = []
    alone = fresh.transport(-1.3, 2, mesh=12, progress=lambda *report: reports.append(report))
    among = fresh.transport([-0.3, -1.3], [0, 2], mesh=12)
    assert_allclose(among.resistivity[1, 1], alone.resistivity[0, 0], rtol=1e-9)
    shares = [done / total for done, total in reports]
    assert_array_equal(shares, np.sort(shares))
    assert len(set(shares)) > 20
    assert shares[-1] == 1
    finer = model_of("wse2").transport(-1.3, 2)
    assert resistivity_errors(alone.resistivity, finer.resistivity) < alone.resistivity_error
    assert abs(alone.hall_density / finer.hall_density - 1) < alone.hall_density_error


def test_one_warning_names_the_fillings_that_the_mesh_cannot_resolve():
    model = model_of("dirac")
    on_a_saddle = model.van_hove_points(-1).fillings[0]
    with pytest.warns(mr.AccuracyWarning, match=r"fillings -2.325\d*, 4\. Raise") as caught:
        ours = model.transport([-3, on_a_saddle, 4 - 1e-12], 10)
    assert len(caught) == 1
    assert np.isfinite(ours.resistivity[:2]).all()
    assert ours.resistivity_error[0] < 0.005 < 0.05 < ours.resistivity_error[1]


def test_an_ordinary_bilayer_has_no_breakdown():
    ours = model_of("dirac").transport([-1, -0.1, -0.03, 0.03, 0.1, 3], 100)
    assert np.isinf(ours.breakdown_fields).all()


@SLOW
def test_crossing_contours_get_a_warning():
    # The two layers' circles meet at the filling 4π/(3√3) = 2.42.
    with pytest.warns(mr.AccuracyWarning) as caught:
        ours = bare_cones().transport([0.3, 3, 3.2], mesh=12)
    (message,) = (str(each.message) for each in caught if "breakdown" in str(each.message))
    assert "At the fillings 3, 3.2, the Fermi contours of two bands cross" in message
    assert ours.breakdown_fields.tolist() == [np.inf, 0, 0]


@SLOW
def test_a_narrow_gap_gets_a_warning_only_at_strong_fields():
    model = attrs.evolve(bare_cones(), w_aa=0.01, w_ab=0.01)
    with pytest.warns(mr.AccuracyWarning, match="tunnel between them") as caught:
        ours = model.transport(3.2, 5, mesh=12)
    # Tunnelling of w opens a gap of the order of w/ħv in k.
    scale = hbar / e * (0.01 / model.hbar_v / angstrom) ** 2
    assert 0.3 * scale < ours.breakdown_fields[0] < 10 * scale
    advised = float(re.search(r"under (\S+) T", str(caught[0].message))[1])
    model.transport(3.2, advised, mesh=12)


@pytest.mark.parametrize(
    ("arguments", "words"),
    [
        ({"fillings": 1}, "For holes, give -1"),
        ({"fillings": []}, "fillings has shape"),
        ({"fillings": [[-1]]}, "fillings has shape"),
        ({"fillings": -np.ones(10_001)}, "at most 10,000"),
        ({"fillings": -np.ones(2000), "fields": np.ones(2000)}, "fewer fillings or fewer fields"),
        ({"fields": [np.nan]}, "fields holds NaN"),
        ({"fields": 1e10}, "in tesla"),
        ({"tau": 0}, "tau"),
        ({"tau": 1e-12}, "picoseconds"),
        ({"mesh": 23}, "such as 24"),
    ],
)
def test_refusals(arguments, words):
    with pytest.raises(mr.InputError, match=words):
        model_of("wse2").transport(**{"fillings": -1} | arguments)


def test_a_striped_term_of_ones_own_conducts_along_its_stripes():
    result = mr.relax(WSE2, WSE2.geometry(4))
    stripes = dict.fromkeys([(1, 0), (-1, 0)], 0.15)
    model = mr.ParabolicHamiltonian(result, terms=stripes, cutoff=0.6)
    ours = model.transport(-0.3, mesh=12)
    assert ours.is_open.all()
    values, axes = np.linalg.eigh(ours.resistivity[0, 0])
    across = result.layout.reciprocal_vectors[0]
    assert values[1] > 10 * values[0]
    assert abs(axes[:, 1] @ across) == pytest.approx(np.linalg.norm(across), rel=1e-3)


@SLOW
def test_graphene_on_hbn_is_an_insulator_at_neutrality_and_a_metal_beside_it():
    on_hbn = mr.relax_stack(mr.Stack.on_hbn(mr.CarrKaxiras(), 0, layers=1))
    ours = mr.DiracHamiltonian(on_hbn).transport([0, -0.5], 1e4, mesh=12)
    assert not ours.conductivity[0].any()
    assert ours.hall_density[1, 0] == pytest.approx(ours.densities[1], rel=1e-5)
