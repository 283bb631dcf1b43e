"""The van Hove points, against an independent code and the bands round them."""

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from transport_values import CASES, bare_cones, model_of

import moire_relax as mr


@pytest.mark.parametrize(
    "name", ["dirac", "wse2", pytest.param("projected", marks=pytest.mark.slow)]
)
def test_the_points_are_those_of_an_independent_code(name):
    points = model_of(name).van_hove_points(CASES[name]["bands"])
    expected = np.array(CASES[name]["van_hove"])
    assert_array_equal(points.bands, expected[:, 0])
    assert_allclose(points.k, expected[:, 1:3], atol=2e-4)
    assert_allclose(1e3 * points.energies, expected[:, 3], atol=0.002)
    assert_allclose(points.fillings, expected[:, 4], atol=0.001)


def test_the_band_is_flat_at_a_point_and_both_rises_and_falls_from_it():
    model = model_of("wse2")
    points = model.van_hove_points(-1)
    assert abs(model.velocities(points.k, -1)).max() < 1e-4
    angles = np.linspace(0, 2 * np.pi, 12, endpoint=False)
    ring = 0.01 * np.column_stack([np.cos(angles), np.sin(angles)])
    for k, energy, filling in zip(*points[1:], strict=True):
        is_above = model.levels(k + ring, 1)[:, 0] > energy
        assert (is_above != np.roll(is_above, 1)).sum() == 4
        assert model.fermi_level(filling, 24) == pytest.approx(energy, abs=2e-5)


def test_contours_are_open_between_the_two_lowest_points_of_a_band():
    model = model_of("dirac")
    first, second, _ = model.van_hove_points(-1).fillings
    fillings = [first - 0.02, first + 0.02, second - 0.02, second + 0.02]
    assert model.transport(fillings).is_open.tolist() == [False, True, True, False]


@pytest.mark.slow
def test_kinks_where_bands_cross_are_no_saddles():
    points = bare_cones().van_hove_points(1, 12)
    assert points.k.shape == (0, 2)
    assert len(points.bands) == len(points.energies) == len(points.fillings) == 0


@pytest.mark.parametrize(
    ("bands", "mesh", "words"),
    [(1, 24, "no valence band"), (-1, 25, "such as 26"), (-1, 4, "mesh")],
)
def test_refusals(bands, mesh, words):
    with pytest.raises(mr.InputError, match=words):
        model_of("wse2").van_hove_points(bands, mesh)
