"""The closed forms and series: their values, limits, errors and warnings."""

import warnings

import numpy as np
import pytest
from hypothesis import given, strategies as st
from numpy.testing import assert_allclose
from reference_values import BRANCH_POINTS, CK, CLOSED_FORMS, NK, STRAIN_CORRECTIONS
from strategies import rounded, strains, twists, user_models

from moire_relax import (
    AccuracyWarning,
    BesselFirstShell,
    Bilayer,
    CubicClosedForm,
    Heterostrain,
    InputError,
    IterativeFourier,
    Layer,
    MoireGeometry,
    NeumannSeries,
    QuadraticClosedForm,
    StrainLinearized,
    TaylorSeries,
    ThreeShellClosedForm,
    UnsupportedProblemError,
    branch_point,
    compare_solvers,
    relax,
)
from moire_relax.solvers.compare import relative_distance

pytestmark = pytest.mark.filterwarnings("ignore::moire_relax.AccuracyWarning")
TWIST_ONLY = [
    QuadraticClosedForm(),
    CubicClosedForm(),
    BesselFirstShell(),
    ThreeShellClosedForm(),
    TaylorSeries(5),
]
WITH_STRAIN = [StrainLinearized(), NeumannSeries(0), NeumannSeries(2)]
FIG_1B = MoireGeometry(1.05, Heterostrain(0.005, -0.004, 15))


def model_of(*shells, sines=()):
    return Bilayer(Layer(13, 9), Layer(13, 9), shells, sines)


def at_coupling(model, coupling):
    return MoireGeometry(np.degrees((model.shells[0] / model.shear_modulus / coupling) ** 0.5))


def first_shell(solver, geometry):
    return solver.solve(CK, geometry).sine_amplitude([1, 0, -1], [0, 1, -1])


def delta_w(solver, geometry):
    return first_shell(solver, geometry) - first_shell(solver, MoireGeometry(geometry.twist_deg))


@pytest.mark.parametrize(("model", "twist", "quadratic", "cubic", "three_shell"), CLOSED_FORMS)
def test_closed_form_values(model, twist, quadratic, cubic, three_shell):
    solvers = (QuadraticClosedForm(), CubicClosedForm(), ThreeShellClosedForm())
    zetas = [solver.solve(model, MoireGeometry(-twist)).zeta for solver in solvers]
    assert_allclose(zetas, [quadratic, cubic, three_shell], rtol=1e-9)


@pytest.mark.parametrize(("order", "change"), STRAIN_CORRECTIONS.items())
def test_strain_correction_values(order, change):
    solver = StrainLinearized() if order is None else NeumannSeries(order)
    assert_allclose(delta_w(solver, FIG_1B), change, rtol=1e-9)


@pytest.mark.parametrize(("model", "radius", "phase"), BRANCH_POINTS)
def test_branch_point_values(model, radius, phase):
    point = branch_point(model)
    assert_allclose(point.coupling, radius * np.exp(1j * np.pi * phase), rtol=1e-9)
    assert_allclose(model.coupling(MoireGeometry(point.critical_twist_deg)), radius)


@given(rounded(-0.3, 0.15), rounded(-0.15, 0.08))
def test_the_branch_point_is_where_the_series_stops_converging(second, third):
    model = model_of(1e-3, 1e-3 * second, 1e-3 * third)
    inside, outside = (at_coupling(model, k * branch_point(model).radius) for k in (0.9, 1.1))
    root = BesselFirstShell(shells=1).solve(model, inside).zeta
    assert_allclose(TaylorSeries(300).solve(model, inside).zeta, root, atol=1e-11)
    assert max(abs(TaylorSeries(n).solve(model, outside).zeta[0]) for n in (299, 300)) > 1e3


@pytest.mark.parametrize("solver", TWIST_ONLY + WITH_STRAIN, ids=repr)
def test_no_digits_are_lost_at_weak_coupling(solver):
    model = model_of(1e-15)
    zeta = solver.solve(model, at_coupling(model, 1e-12)).zeta[0]
    assert_allclose(zeta, 1e-12 * (1 - 0.5e-12), rtol=1e-14)


@pytest.mark.parametrize("offset", [0, 1e-15, -1e-15, 1e-9, -1e-9])
def test_the_cubic_without_its_cubic_term_is_the_quadratic(offset):
    model = model_of(1e-3, 1e-3 * (-1 / 27 + offset))
    for twist in (0.3, 1, 5):
        cubic, quadratic = (s.solve(model, MoireGeometry(twist)).zeta for s in TWIST_ONLY[1::-1])
        assert_allclose(cubic, quadratic, rtol=1e-7)


def test_the_series_converges_beyond_the_radius_that_the_paper_prints():
    geometry = at_coupling(CK, 0.23)
    root = BesselFirstShell(shells=1).solve(CK, geometry).zeta
    assert_allclose(TaylorSeries(400).solve(CK, geometry).zeta, root, atol=1e-12)


def test_the_cubic_stays_on_one_branch():
    couplings = np.geomspace(2e-3, 20, 300)
    for model in (CK, NK):
        zetas = [CubicClosedForm().solve(model, at_coupling(model, x)).zeta[0] for x in couplings]
        assert 0 < np.diff(zetas).min() < np.diff(zetas).max() < 0.01


def test_neumann_tends_to_the_linear_solution_and_that_to_its_base():
    target = delta_w(StrainLinearized(), FIG_1B)
    misses = [abs(delta_w(NeumannSeries(n), FIG_1B) - target).max() for n in (0, 2, 4, 8, 60)]
    assert misses == sorted(misses, reverse=True)
    assert misses[-1] < 1e-15
    for base in (ThreeShellClosedForm(), IterativeFourier()):
        plain = base.solve(CK, MoireGeometry(1.05))
        for eps in (1e-5, 1e-10, 0):
            result = StrainLinearized(base).solve(CK, MoireGeometry(1.05, Heterostrain(eps)))
            assert 10 * eps <= relative_distance(result, plain) <= 100 * eps


def error(solver, twist):
    return relative_distance(
        *(s.solve(CK, MoireGeometry(twist)) for s in (solver, IterativeFourier()))
    )


def test_the_errors_that_the_docs_report():
    def zeta1_error(solver, twist):
        return abs(solver.solve(CK, g := MoireGeometry(twist)).zeta[0] / relax(CK, g).zeta[0] - 1)

    cubic, quadratic = (
        [100 * zeta1_error(solver, twist) for twist in (2, 1.05, 0.7)]
        for solver in TWIST_ONLY[1::-1]
    )
    assert [f"{x:.2g}" for x in cubic] == ["0.14", "2", "7.1"]
    assert [f"{x:.2g}" for x in quadratic] == ["0.26", "0.066", "1.2"]
    one, three = QuadraticClosedForm(1), QuadraticClosedForm()
    cases = [(one, 1.4), (one, 1.05), (three, 1.05), (ThreeShellClosedForm(), 1.05)]
    assert [f"{100 * error(*case):.2g}" for case in cases] == ["3", "5.8", "1.1", "0.56"]


@pytest.mark.parametrize("solver", TWIST_ONLY + WITH_STRAIN, ids=repr)
@given(data=st.data())
def test_a_formula_knows_its_error_and_warns_of_a_large_one(solver, data):
    model = data.draw(user_models(3))
    strain = data.draw(strains()) if solver in WITH_STRAIN else Heterostrain()
    geometry = model.geometry(data.draw(twists(0.45, 3)), strain)
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        result = solver.solve(model, geometry)
    true = relative_distance(result, relax(model, geometry))
    if true < 0.2:
        assert true / 2 < result.error_estimate < 2 * true
    if true > 0.08:
        assert caught
    if true < 0.02 and not isinstance(solver, TaylorSeries):
        assert not caught


@pytest.mark.parametrize(
    ("solver", "geometry", "words"),
    [
        (QuadraticClosedForm(), MoireGeometry(0.3), "outside its range"),
        (TaylorSeries(50), MoireGeometry(1.05), "radius of convergence, 0.2477"),
        (NeumannSeries(), MoireGeometry(0.7, Heterostrain.uniaxial(0.01)), "diverges"),
    ],
)
def test_warnings_give_the_reason_and_point_at_the_caller(solver, geometry, words):
    with pytest.warns(AccuracyWarning, match=words) as caught:
        solver.solve(CK, geometry)
    assert [item.filename for item in caught] == [__file__]


@pytest.mark.parametrize("solver", TWIST_ONLY + WITH_STRAIN, ids=repr)
def test_no_term_is_dropped_silently(solver):
    beyond = [model_of(1e-3, sines=(1e-5,)), model_of(1e-3, 0, 0, 1e-6), model_of(-1e-3)]
    problems = [(model, MoireGeometry(2)) for model in beyond]
    problems.append((CK, MoireGeometry(0, Heterostrain.biaxial(0.02))))
    problems += [(CK, FIG_1B)] if solver in TWIST_ONLY else []
    for problem in problems:
        assert not solver.supports(*problem)
        with pytest.raises(UnsupportedProblemError, match="IterativeFourier"):
            solver.solve(*problem)
    assert solver.supports(model_of(1e-3, 0, 0, 0, sines=(0,)), MoireGeometry(2))


@pytest.mark.parametrize(
    "build",
    [
        lambda: QuadraticClosedForm(4),
        lambda: TaylorSeries(0),
        lambda: NeumannSeries(1.5),
        lambda: StrainLinearized(QuadraticClosedForm),
    ],
)
def test_bad_settings(build):
    with pytest.raises(InputError, match="give"):
        build()


def test_compare_gives_each_solver_its_numbers_or_its_reason():
    rows = {type(row.solver): row for row in compare_solvers(CK, FIG_1B)}
    assert len(rows) == 8
    assert rows[IterativeFourier].error < 1e-8 < rows[StrainLinearized].error < 0.05
    assert rows[IterativeFourier].energy < rows[NeumannSeries].energy
    assert "twist alone" in rows[CubicClosedForm].reason
    assert rows[CubicClosedForm].zeta is None


@pytest.mark.parametrize("eps", [0.0002, 0.005, 0.01])
def test_the_neumann_errors_that_the_docs_report(eps):
    def miss(order, twist):
        geometry = MoireGeometry(twist, Heterostrain.uniaxial(eps, 15))
        exact = delta_w(IterativeFourier(), geometry)
        return np.linalg.norm(delta_w(NeumannSeries(order), geometry) - exact) / np.linalg.norm(
            exact
        )

    assert 0.075 < miss(0, 1.4) < 0.105
    assert 0.005 < miss(1, 1.4) < 0.035
    if eps == 0.01:
        assert miss(0, 0.7) < miss(2, 0.7) < miss(6, 0.7)
