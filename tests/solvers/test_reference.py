"""The full solver against values from outside the package."""

import pytest
from numpy.testing import assert_allclose
from reference_values import AREAS, CK, HARD, MINIMA, MODES, PRESETS, ZETAS

from moire_relax import Heterostrain, MoireGeometry, load_model, relax


@pytest.mark.parametrize(("model", "twist", "strain", "energy", "turns", "shear", "w"), MINIMA)
def test_minima(model, twist, strain, energy, turns, shear, w):
    result = relax(model, MoireGeometry(twist, Heterostrain(*strain)))
    points = [result.geometry.point(name) for name in ("AA", "AB", "SP")]
    assert_allclose(result.energy, energy, rtol=1e-9)
    assert_allclose([result.sine_amplitude(*mode) for mode in MODES], w, rtol=0, atol=1e-8)
    assert_allclose(result.relaxation_twist_deg(points), turns, rtol=0, atol=1e-4)
    assert_allclose(result.max_shear(points[2]), shear, rtol=0, atol=1e-6)


@pytest.mark.parametrize(("model", "twist", "zeta"), ZETAS)
def test_zeta(model, twist, zeta):
    assert_allclose(relax(model, MoireGeometry(twist)).zeta, zeta, rtol=0, atol=1e-8)


@pytest.mark.parametrize(
    ("twist", "zeta"),
    [
        (0.2, (0.617831, 0.006166, 0.124315)),
        (0.5, (0.465145, 0.014609, 0.047061)),
        (1.04, (0.222172, 0.001461, 0.006405)),
    ],
)
def test_carrs_tables(twist, zeta):
    """S. Carr's relaxation tables, from github.com/stcarr/kp_tblg, as ζ."""
    assert_allclose(relax(CK, MoireGeometry(twist)).zeta, zeta, rtol=0, atol=5e-5)


@pytest.mark.parametrize(("twist", "strain", "energy"), HARD)
def test_hard_corners(twist, strain, energy):
    assert_allclose(
        relax(CK, MoireGeometry(twist, Heterostrain(*strain))).energy, energy, rtol=1e-8
    )


@pytest.mark.parametrize(("name", "energy"), PRESETS.items())
def test_presets(name, energy):
    model = load_model(name)
    assert_allclose(relax(model, model.geometry(1.0)).energy, energy, rtol=1e-8)
    assert "Values from" in model.source


def test_pseudomagnetic_field():
    result = relax(CK, MoireGeometry(1.05))
    point = result.geometry.point("AB")
    assert result.pseudomagnetic_field(point) == pytest.approx(31.5762, abs=1e-4)
    assert result.pseudomagnetic_field(point, "bottom", 6.28) == pytest.approx(-63.1524, abs=2e-4)


@pytest.mark.parametrize(("model", "twist", "aa", "sp", "ab"), AREAS)
def test_stacking_areas(model, twist, aa, sp, ab):
    areas = relax(model, MoireGeometry(twist)).stacking_areas()
    assert {k: 100 * v for k, v in areas.items()} == pytest.approx(
        {"AA": aa, "SP": sp, "AB": ab}, abs=0.1
    )
