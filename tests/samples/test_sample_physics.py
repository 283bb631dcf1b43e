"""Finite samples against limits, finite differences and a finite-element code's values."""

import attrs
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.special import j1

import moire_relax as mr
from moire_relax import Outline, Pins, Sample, relax_sample
from moire_relax.geometry import lattice
from moire_relax.samples.energy import SampleEnergy
from moire_relax.samples.quadrature import Quadrature
from moire_relax.samples.splines import SplineGrid

CK, POINTS = mr.CarrKaxiras(), [[13, 31], [-60, -45]]
NOTCHED = Outline([[-120, -100], [130, -90], [125, 10], [20, 25], [10, 110], [-110, 100]])
HEXAGON = Outline([[200, 0], [100, 173.2], [-100, 173.2], [-200, 0], [-100, -173.2], [100, -173.2]])
FLAKE = Sample(CK, Outline.disc(200), 1, offset=(0.1, 0.25), substrate="rigid")


@pytest.fixture(scope="module")
def flake():
    return relax_sample(FLAKE)


def test_a_disc_has_the_values_of_quartic_triangles(flake):
    assert flake.energy == pytest.approx(-1.918006e-4, rel=5e-5)
    assert flake.rms_displacement == pytest.approx(0.1504881, rel=1e-3)
    assert_allclose(flake.force, [0.3754926, 0.09546419], atol=1e-3)
    assert flake.torque == pytest.approx(-552.5589, rel=3e-3)
    expected = [[0.001712394, 0.04177826], [-0.03116856, -0.1508291]]
    assert_allclose(flake.displacement(POINTS), expected, atol=1e-3)
    assert_allclose(flake.local_twist_deg(POINTS), [0.8118978, 0.9847181], atol=0.01)
    assert not flake.layer_displacement(POINTS, "bottom").any()


def test_so_has_a_hexagon_on_an_elastic_layer():
    result = relax_sample(attrs.evolve(FLAKE, outline=HEXAGON, substrate="elastic"))
    assert result.energy == pytest.approx(-3.320753e-4, rel=3e-4)
    assert_allclose(result.force, [-11.34227, 1.387933], atol=0.03)
    assert result.torque == pytest.approx(-3738.234, rel=3e-3)
    top, bottom = (result.layer_displacement(POINTS, side) for side in ("top", "bottom"))
    assert_allclose(top - bottom, [[0.05497889, 0.06816712], [0.2853532, -0.2245471]], atol=1e-3)
    fields = [result.pseudomagnetic_field([30, 20], side) for side in ("top", "bottom")]
    assert fields[0] == pytest.approx(-fields[1], rel=0.1)


def test_so_has_a_triangle_with_a_mismatch():
    outline = Outline([[248.4, 76.8], [-190.7, 176.7], [-57.7, -253.5]])
    model = mr.load_model("graphene-hbn")
    result = relax_sample(Sample(model, outline, 0, offset=(0.2, 0.05), substrate="rigid"))
    assert result.energy == pytest.approx(-1.734868e-4, rel=5e-5)
    assert result.torque == pytest.approx(727.1377, rel=3e-3)


def test_a_notch_converges_slowly_and_says_what_it_can_reach():
    strain, model = mr.Heterostrain(0.004, -0.001, 25), mr.load_model("mos2-parallel")
    sample = Sample(model, NOTCHED, -2, strain, offset=(0.3, -0.1), substrate="rigid")
    with pytest.raises(mr.ConvergenceError, match=r"notch.*tolerance=0\.03 ") as caught:
        relax_sample(sample)
    assert caught.value.last_iterate.energy == pytest.approx(-6.006936e-4, rel=2e-3)


def test_the_rigid_disc_is_a_sum_of_bessel_functions(flake):
    vectors = lattice.INNER_SHELLS @ lattice.reciprocal_vectors(2.46)
    x = 200 * np.radians(1) * np.linalg.norm(vectors, axis=-1)
    phases = 2 * np.pi * lattice.INNER_SHELLS @ FLAKE.offset
    expected = np.dot(CK.shells, (np.cos(phases) * 2 * j1(x) / x).sum(axis=1))
    assert flake.rigid_energy == pytest.approx(expected, rel=2e-6)


def test_force_and_torque_are_the_slopes_of_the_total_energy():
    sample = attrs.evolve(FLAKE, outline=Outline.disc(50), twist_deg=2)

    def slope(name, step):
        ends = (
            attrs.evolve(sample, **{name: np.add(getattr(sample, name), x)}) for x in (step, -step)
        )
        high, low = ((x.energy + x.rigid_energy) * x.area for x in map(relax_sample, ends))
        return (high - low) / 2

    result, step = relax_sample(sample), np.array([2e-4, 1e-4])
    assert slope("twist_deg", 1e-3) == pytest.approx(-result.torque * np.radians(1e-3), rel=2e-5)
    work = result.force @ (step @ lattice.lattice_vectors(2.46))
    assert slope("offset", step) == pytest.approx(-work, rel=2e-5)


def test_the_middle_of_a_large_disc_is_periodic_at_the_twist_that_the_torque_leaves():
    result = relax_sample(Sample(CK, Outline.disc(300), 1.5, substrate="rigid"), 5e-3)
    turn = -result.torque / (6 * CK.shear_modulus * result.area)
    # A layer on a rigid one is as stiff as a pair of layers with twice its moduli.
    layer = mr.Layer(2 * CK.bulk_modulus, 2 * CK.shear_modulus)
    periodic = mr.relax(
        mr.Bilayer(layer, layer, CK.shells), mr.MoireGeometry(1.5 + np.degrees(turn))
    )
    x = np.random.default_rng(0).uniform(-50, 50, (200, 2))
    expected = periodic.displacement(x) + turn * x[:, ::-1] * [-1, 1]
    assert np.linalg.norm(result.displacement(x) - expected) < 5e-3 * np.linalg.norm(expected)


def test_a_perfect_lattice_of_pins_has_every_periodic_observable_in_its_middle():
    geometry = mr.MoireGeometry(1.5, mr.Heterostrain.uniaxial(0.003, 20))
    steps = np.array([x for x in np.mgrid[-4:5, -4:5].reshape(2, -1).T if abs(x.sum()) < 5])
    pins = Pins(steps @ geometry.lattice_vectors, steps)
    outline = Outline(
        1.12
        * np.array([(4, 0), (0, 4), (-4, 4), (-4, 0), (0, -4), (4, -4)])
        @ geometry.lattice_vectors
    )
    result = relax_sample(Sample(CK, outline, 1.5, geometry.strain, pins=pins), 2e-3)
    periodic, x = mr.relax(CK, geometry), np.random.default_rng(0).uniform(-60, 60, (200, 2))
    tolerances = {"displacement": 1e-3, "stacking": 1e-4, "corrugation": 1e-5, "max_shear": 5e-3}
    tolerances |= dict.fromkeys(("displacement_gradient", "local_twist_deg", "simple_shears"), 5e-3)
    for name, tolerance in (tolerances | {"pseudomagnetic_field": 0.05}).items():
        ours, theirs = (np.array(getattr(each, name)(x)) for each in (result, periodic))
        assert np.linalg.norm(ours - theirs) < tolerance * np.linalg.norm(theirs), name
    assert result.stacking_areas() == pytest.approx(periodic.stacking_areas(), abs=3e-3)
    assert np.isnan([*result.displacement([900, 0]), result.torque]).all()


def test_traced_walls_have_the_values_of_quartic_triangles():
    first = [(-261, -335), (-246, -194), (-229, -53), (-220, 88), (-1, -189), (15, -48), (24, 93)]
    first += [(22, 234), (259, -72), (269, 68), (266, 209), (253, 350)]
    second = [(-203, -366), (-75, -292), (55, -228), (186, -171), (-172, -84), (-43, -10), (84, 54)]
    second += [(208, 111), (-159, 198), (-41, 271), (74, 336), (188, 393)]
    levels = np.repeat([-1, 0, 1], 4)[:, None]
    pins = Pins(first + second, [*(levels * (1, 0)), *(levels * (0, 1))], np.repeat([1, 2], 12), 20)
    square = Outline(453 * np.array([(1, 1), (-1, 1), (-1, -1), (1, -1)]))
    result = relax_sample(Sample(CK, square, 0.5, pins=pins))
    assert result.energy == pytest.approx(-7.434827e-4, rel=5e-5)
    assert result.record()["rms_pin_miss"] == pytest.approx(0.007798745, rel=0.01)
    expected = [[-0.0223205, -0.3137274], [0.5254965, -0.3241195]]
    assert_allclose(result.displacement(POINTS), expected, atol=1e-3)


def test_the_error_estimate_covers_the_true_error(flake):
    rough, x = relax_sample(FLAKE, 0.02), np.random.default_rng(0).uniform(-200, 200, (5000, 2))
    misses = rough.displacement(x) - flake.displacement(x)
    error = np.sqrt(2 * np.nanmean(misses**2)) / flake.rms_displacement
    assert rough.error / 20 < error < rough.error / 2


@pytest.mark.parametrize(("radius", "stays"), [(20, True), (100, False)])
def test_an_aligned_flake_at_aa_leaves_only_a_saddle(radius, stays):
    result = relax_sample(Sample(CK, Outline.disc(radius), 0, substrate="rigid"), 0.02)
    assert (result.rms_displacement < 1e-9) == stays
    assert result.energy < (1e-15 if stays else -1e-4)


def test_a_start_is_followed_with_less_work(flake):
    counts = []
    for start in (None, flake):
        seen = []
        result = relax_sample(FLAKE, 0.02, start=start, progress=seen.append, threads=2)
        counts.append(sum(x.stage == "relaxing" for x in seen))
        assert result.energy == pytest.approx(flake.energy, rel=1e-4)
    assert counts[1] < counts[0]


@pytest.mark.parametrize("held", ["rigid", "elastic", "pins"])
def test_the_derivatives_are_those_of_the_energy(held):
    pins = Pins([(-90, 50), (100, -60), (0, 0)], [(0, 1), (1, 0), (0, 0)], [0, 0, 3], 15)
    more = {"pins": pins} if held == "pins" else {"substrate": held}
    sample = Sample(mr.load_model("graphene-hbn"), NOTCHED, 1, offset=(0.1, 0.3), **more)
    problem, rng = SampleEnergy(sample, 30), np.random.default_rng(0)
    y, step = 0.1 * problem.noise(rng), 1e-6 * problem.noise(rng)
    state, high, low = (problem.at(y + x * step) for x in (0, 1, -1))
    assert (high.energy - low.energy) / 2 == pytest.approx(state.gradient @ step, rel=1e-6)
    assert_allclose(state.hessian().product(step), (high.gradient - low.gradient) / 2, atol=1e-11)


@pytest.mark.parametrize("step", [7.0, 33.0, 130.0])
def test_the_quadrature_has_the_area_and_the_moments_of_any_outline(step):
    comb = [(0, 0), (100, 0), (100, 60), (70, 60), (65, 10), (60, 60), (20, 62), (90, 64), (0, 70)]
    for outline in (NOTCHED, Outline(comb), Outline(comb[::-1])):
        patches = Quadrature(SplineGrid.round(outline, step), outline).patches
        (x, y), (u, v) = outline.vertices.T, np.roll(outline.vertices, 1, axis=0).T
        second = abs(((x * v - u * y) * (x * x + x * u + u * u)).sum()) / 12
        assert sum(p.weights.sum() for p in patches) == pytest.approx(outline.area, rel=1e-12)
        assert sum((p.weights * p.x**2).sum() for p in patches) == pytest.approx(second, rel=1e-12)
