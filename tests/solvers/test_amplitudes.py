"""The formulas on arrays, held to ``solve``, which the other tests hold to the paper."""

import warnings

import attrs
import numpy as np
import pytest
from hypothesis import given, strategies as st
from numpy.testing import assert_allclose

import moire_relax as mr
from moire_relax.geometry import lattice

CK = mr.CarrKaxiras()
N1, N2 = lattice.INNER_SHELLS.reshape(-1, 2).T
TWIST_ONLY = [
    mr.QuadraticClosedForm(),
    mr.QuadraticClosedForm(1),
    mr.CubicClosedForm(2),
    mr.BesselFirstShell(),
    mr.ThreeShellClosedForm(),
    mr.TaylorSeries(),
    mr.TaylorSeries(200),
]
STRAINED = [
    mr.StrainLinearized(),
    mr.StrainLinearized(mr.TaylorSeries(5)),
    mr.NeumannSeries(0),
    mr.NeumannSeries(3, mr.BesselFirstShell()),
    mr.NeumannSeries(500),
]


def bilayer(second, third, mismatch=0.0):
    top, bottom = mr.Layer(13, 9, 2.46 * (1 + mismatch)), mr.Layer(12, 8, 2.46)
    return mr.Bilayer(top, bottom, (8e-4, 8e-4 * second, 8e-4 * third))


def with_warnings(function, *arguments):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        return function(*arguments), [str(item.message) for item in caught]


def assert_like_solve(formula, model, points):
    def solve(twist, *strain):
        result = formula.solve(model, model.geometry(twist, mr.Heterostrain(*strain)))
        return result.sine_amplitude(N1, N2)

    expected = []
    for index, point in enumerate(points):
        try:
            expected.append(with_warnings(solve, *point))
        except mr.MoireError as refusal:
            with pytest.raises(type(refusal)) as caught:
                formula.amplitudes(model, *np.transpose(points))
            assert str(caught.value).startswith(f"At index [{index}] (twist_deg = ")
            assert str(caught.value).endswith(str(refusal))
            return
    values, said = with_warnings(formula.amplitudes, model, *np.transpose(points))
    for ours, (theirs, _) in zip(values, expected, strict=True):
        assert_allclose(ours, theirs, rtol=0, atol=1e-11 * abs(theirs).max())
    warned = [index for index, (_, words) in enumerate(expected) if words]
    assert len(said) == bool(warned)
    if warned:
        assert said[0].startswith(f"{len(warned)} of the {len(points)} points")
        assert f"index [{warned[0]}]" in said[0]
        assert said[0].endswith(expected[warned[0]][1][-1])


twists = st.floats(0.1, 4) | st.floats(-30, -0.01)
strains = st.floats(-0.01, 0.01) | st.just(0.0)
ratios = st.tuples(st.floats(-0.44, 0.16), st.floats(-0.2, 0.08))


@pytest.mark.parametrize("formula", TWIST_ONLY, ids=repr)
@given(ratios, st.lists(st.tuples(twists), min_size=1, max_size=8))
def test_twists_give_what_solve_gives(formula, pair, points):
    assert_like_solve(formula, bilayer(*pair), points)


@pytest.mark.parametrize("formula", STRAINED, ids=repr)
@given(
    ratios,
    st.sampled_from([0, 0.004]),
    st.lists(st.tuples(twists, strains, strains, st.floats(-400, 400)), min_size=1, max_size=8),
)
def test_strains_give_what_solve_gives(formula, pair, mismatch, points):
    assert_like_solve(formula, bilayer(*pair, mismatch), points)


@pytest.mark.parametrize("formula", [*TWIST_ONLY[:-1], *STRAINED[:-1]], ids=repr)
def test_the_range_ends_where_solves_does(formula):
    eps = 0.002 * hasattr(formula, "base")
    assert_like_solve(formula, CK, [(t, eps, -eps / 5, 15) for t in np.geomspace(3, 0.2, 150)])


@pytest.mark.parametrize("formula", [mr.CubicClosedForm(), mr.NeumannSeries()], ids=repr)
@pytest.mark.parametrize(
    "point",
    [
        (0, 0, 0, 0),
        (0, 0.01, 0.01, 0),
        (59, 0, 0, 0),
        (np.nan, 0, 0, 0),
        (2, 0, 0, np.inf),
        (2, 0, 0.5, 0),
        (2, 0.001, 0, 0),
        (np.degrees(0.01), 0.01, -0.01, 0),
    ],
)
def test_the_first_refusal_is_solves(formula, point):
    assert_like_solve(formula, CK, [(2, 0, 0, 0), point, (45, 0, 0, 0)])


def test_arrays_broadcast_over_many_blocks_in_the_order_of_a_sweep():
    formula, twist, eps = mr.StrainLinearized(), np.linspace(2, 3, 101), np.linspace(0, 0.004, 99)
    values = formula.amplitudes(CK, twist[:, None], eps, -0.16 * eps, 15)
    assert values.shape == (101, 99, 9, 2)
    data = mr.sweep(CK, twist[::50], eps[::49], 15, solver=formula)
    assert_allclose(values[::50, ::49], data.sine_amplitude[:, :, 0], atol=1e-15)
    assert formula.amplitudes(CK, 2).shape == (9, 2)
    assert formula.amplitudes(CK, []).shape == (0, 9, 2)
    twist[90] = 0
    with pytest.raises(mr.InputError, match=r"index \[90, 0\]"):
        formula.amplitudes(CK, twist[:, None], eps, eps)


def test_bad_arguments_are_named():
    amplitudes = mr.StrainLinearized().amplitudes
    with pytest.raises(mr.InputError, match=r"twist_deg \(2,\), eps1 \(3,\)"):
        amplitudes(CK, [1, 2], [0, 0, 0])
    with pytest.raises(mr.InputError, match="eps1 holds"):
        amplitudes(CK, 1, "1%")
    with pytest.raises(mr.UnsupportedProblemError, match="sine terms"):
        amplitudes(mr.load_model("mos2-antiparallel"), 1)


def test_any_base_serves_and_solves_each_twist_once():
    seen = []

    @attrs.frozen
    class Own(mr.Solver):
        def solve(self, model, geometry):
            seen.append(geometry.twist_deg)
            return mr.CubicClosedForm().solve(model, geometry)

    mr.StrainLinearized(Own()).amplitudes(CK, [2, 3], np.linspace(0, 0.002, 5000)[:, None])
    assert seen == [2, 3]
    points = [(2, 0.002, 0, 10), (0.6, 0, 0, 0), (2, 0.001, 0.001, 0)]
    for base in (Own(), mr.IterativeFourier(), mr.IterativeFourier(max_grid_points=1000)):
        assert_like_solve(mr.NeumannSeries(base=base), CK, points)


def test_a_subclass_with_its_own_solve_is_followed():
    class Other(mr.QuadraticClosedForm):
        def solve(self, model, geometry):
            return mr.relax(model, geometry)

    assert_like_solve(Other(), CK, [(1.0,), (2.0,)])
