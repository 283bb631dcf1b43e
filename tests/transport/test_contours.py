"""Fermi contours, against an independent code, the bands themselves and the count of states."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.constants import angstrom, e, hbar, m_e
from transport_values import CASES, model_of

import moire_relax as mr


@pytest.mark.parametrize(
    "name", ["dirac", "wse2", pytest.param("projected", marks=pytest.mark.slow)]
)
def test_the_contours_are_those_of_an_independent_code(name):
    case = CASES[name]
    for filling, rows in zip(case["fillings"], case["contours"], strict=True):
        contours = model_of(name).fermi_contours(filling)
        for contour, (band, n1, n2, area, mass) in zip(contours, rows, strict=True):
            assert (contour.band, contour.winding) == (band, (n1, n2))
            assert contour.is_open == (area is None)
            assert_allclose(contour.area, area or np.nan, rtol=1e-3)
            assert contour.mass == pytest.approx(mass, rel=3e-3)


@pytest.mark.parametrize("filling", [-2.2, -0.7, 3.0])
def test_a_contour_follows_the_fermi_level_with_lower_energies_on_its_left(filling):
    model = model_of("dirac")
    level = model.fermi_level(filling, 24)
    for contour in model.fermi_contours(filling):
        assert_allclose(contour.k[-1] - contour.k[0], contour.winding, atol=1e-12)
        assert abs(np.diff(contour.k, axis=0)).max() < 0.05
        rows = np.linspace(5, len(contour.k) - 6, 8).astype(int)
        energies = model.levels(contour.k[rows], 2)[:, int(contour.band > 0)]
        assert_allclose(energies, level, atol=2e-5)
        tangents = (contour.k[rows + 5] - contour.k[rows - 5]) @ model.layout.reciprocal_vectors
        slopes = model.velocities(contour.k[rows], contour.band)[:, 0]
        assert (slopes[:, 0] * tangents[:, 1] > slopes[:, 1] * tangents[:, 0]).all()


@pytest.mark.parametrize(
    ("filling", "full_bands"), [(-3.4, -1), (-0.7, 0), (0, 0), (0.02, 0), (3, 1)]
)
def test_the_areas_sum_to_the_filling(filling, full_bands):
    model = model_of("dirac")
    areas = [contour.area for contour in model.fermi_contours(filling)]
    states = sum(areas) * model.layout.area / (2 * np.pi) ** 2
    assert 4 * (full_bands + states) == pytest.approx(filling, abs=1e-6)
    if abs(filling) < 0.1:
        assert min(areas) < 0 < max(areas)  # Strain puts the two cones at different energies.


@pytest.mark.parametrize("filling", [-0.3, -1.3])
def test_the_mass_is_the_growth_of_the_area_with_energy(filling):
    model = model_of("wse2")
    fillings = filling + np.array([-0.02, 0, 0.02])
    (low,), (middle,), (high,) = map(model.fermi_contours, fillings)
    levels = model.transport(fillings).fermi_levels
    growth = (high.area - low.area) / angstrom**2 / ((levels[2] - levels[0]) * e)
    assert middle.mass == pytest.approx(hbar**2 / (2 * np.pi) * growth / m_e, rel=2e-3)


def test_a_gap_has_no_contours():
    assert model_of("dirac").fermi_contours(4) == []
    assert model_of("wse2").fermi_contours(0) == []


def test_a_contour_on_a_saddle_or_below_the_mesh_gets_a_warning():
    model = model_of("wse2")
    for filling in (model.van_hove_points(-1).fillings[0], -1e-9):
        with pytest.warns(mr.AccuracyWarning, match="No mesh resolves"):
            model.fermi_contours(filling)


@pytest.mark.parametrize(
    ("filling", "mesh", "words"), [(1, 24, "For holes"), (-1, 7, "odd"), ([-1], 24, "filling")]
)
def test_refusals(filling, mesh, words):
    with pytest.raises(mr.InputError, match=words):
        model_of("wse2").fermi_contours(filling, mesh)
