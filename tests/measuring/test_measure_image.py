"""Images made from our own relaxed fields give back their twist and strain."""

import numpy as np
import pytest
import scipy.ndimage
from hypothesis import given, settings, strategies as st
from matplotlib.figure import Figure
from numpy.testing import assert_allclose
from reference_values import CK
from scenes import Scene
from strategies import rotation, rounded
from synthetic import CONTRASTS, from_aa, image, sample, scan

from moire_relax import (
    AccuracyWarning,
    InputError,
    UnsupportedProblemError,
    load_model,
    measure_image,
    plot_measurement,
)

USUAL = Scene(1.1, 0.003)
Y, X = np.indices((128, 128))


@pytest.mark.parametrize("contrast", ["energy", "dots", "walls"])
@pytest.mark.parametrize("angle", [0, 8, 30, 47])
def test_six_periods_with_noise_tilt_and_line_offsets(contrast, angle):
    values, pixel = image(USUAL.result, 6, contrast, noise=1, lines=2, seed=angle, angle=angle)
    found = measure_image(values, pixel)
    assert found.twist_deg == pytest.approx(1.1, abs=0.005)
    assert found.strain == pytest.approx(0.003, abs=2e-4)


@settings(max_examples=15)
@given(
    st.sampled_from(sorted(CONTRASTS)),
    rounded(0.25, 1.4),
    rounded(1.3, 12),
    rounded(0, 60),
    rounded(0, 1),
)
def test_never_a_harmonic(contrast, twist, periods, angle, noise):
    values, pixel = image(sample(twist, 0.002 * twist), periods, contrast, noise, angle=angle)
    try:
        assert measure_image(values, pixel).twist_deg == pytest.approx(twist, rel=0.03)
    except InputError:
        assert periods < 3.2


@pytest.mark.slow
def test_the_uncertainties_cover_the_truth_and_the_noise_is_no_overstatement():
    scores = []
    for seed in range(24):
        found = measure_image(
            *image(USUAL.result, 5, noise=2, seed=seed, angle=7 * seed, shape=(80, 80))
        )
        misses = np.array([found.twist_deg - 1.1, found.strain - 0.003])
        assert (abs(misses) < 3 * np.array(found.uncertainty[:2])).all()
        scores.append(misses / found.noise[:2])
    assert_allclose(np.sqrt(np.mean(np.square(scores), axis=0)), 1, atol=0.4)


@pytest.mark.parametrize("sign", [1, -1])
def test_the_geometry_with_its_angle_and_origin_redraws_the_image(sign):
    """With oblong pixels, a hole, and a scan that was stopped."""
    values, pixel = image(USUAL.result, 8, noise=0.3, shape=(110, 170), angle=25, start=(70, 30))
    values[:9], values[40:55, 60:90] = np.nan, np.nan
    found = measure_image(sign * values, pixel)
    assert_allclose(sorted(found.lengths), sorted(measure_lengths(USUAL)), rtol=2e-3)
    sites = found.origin + np.mgrid[-2:3, -2:3].T @ found.lattice_vectors
    assert from_aa(USUAL.result, (sites - (70, 30)) @ rotation(25)).max() < 0.04
    assert_allclose(found.to_crystal(sites[2, 3]), found.geometry.lattice_vectors[0])
    axis = found.angle_deg - found.geometry.strain.phi_deg
    assert np.remainder(axis - (25 - 20) + 90, 180) == pytest.approx(90, abs=1.5)


def measure_lengths(result):
    first, second = result.geometry.lattice_vectors
    return np.linalg.norm([first, second, first - second], axis=1)


def test_rows_that_were_levelled_do_not_change_the_twist():
    values, pixel = image(sample(eps=0), 7, noise=0.5, angle=30)
    found = measure_image(values - values.mean(axis=1, keepdims=True), pixel)
    assert found.twist_deg == pytest.approx(1.1, abs=0.003)
    assert np.nanmean(found.local_maps().twist_deg) == pytest.approx(1.1, abs=0.01)


def test_local_maps_follow_an_uneven_twist_and_the_halves_tell_of_it():
    """Shifts of iθ (z + b z²/2) have no shear, and the twist θ (1 + b x) along the axis."""
    z = (np.indices((256, 256))[::-1].T @ [1, 1j]).T * 6 - 765 * (1 + 1j)
    shift = 1j * np.radians(1.1) * (z + 0.5e-4 * z**2)
    values = CK.adhesion(np.stack([shift.real, shift.imag], axis=-1))
    found = measure_image(values + np.random.default_rng(0).normal(0, values.std(), z.shape), 6)
    points, twist, strain, _ = found.local_maps()
    truth = 1.1 * abs(1 + 1e-4 * (points - 765) @ [1, 1j])
    assert np.isfinite(twist).mean() > 0.5
    assert np.nanstd(twist - truth) < 0.005
    assert np.nanmean(strain) < 2e-4
    assert found.spread.twist_deg == pytest.approx(1.1 * 1e-4 * 765, rel=0.2)


def test_a_dislocation_is_masked():
    g = USUAL.geometry.reciprocal_vectors
    points, turn = 14 * np.stack([X, Y], axis=-1), np.arctan2(Y - 63.5, X - 63.5)
    first, second = points @ g[0] + turn, points @ g[1]
    twist = measure_image(np.cos([first, second, first + second]).sum(axis=0), 14).local_maps()[1]
    middle = len(twist) // 2
    assert np.isnan(twist[middle, middle]) and np.isfinite(twist[middle, middle // 2])


def test_a_mismatch_is_taken_from_the_model():
    model = load_model("graphene-hbn")
    values, pixel = image(sample(0.8, 0.002, model=model), 7, noise=0.3)
    found = measure_image(values, pixel, model=model, compressed=False)
    assert (found.twist_deg, found.strain) == pytest.approx((0.8, 0.002), rel=0.02)


def test_a_heavy_strain_keeps_the_moires_own_triangle():
    values, pixel = image(sample(0.9, 0.019, 0), 12, noise=0.3)
    with pytest.warns(AccuracyWarning, match="not its shortest"):
        found = measure_image(values, pixel, strain_dominated=False)
    assert (found.twist_deg, found.strain) == pytest.approx((0.9, 0.019), rel=0.01)


def test_a_period_settles_the_harmonics():
    values, pixel = image(sample(0.4, 0), 5, "dots")
    assert measure_image(values, pixel, period=300).twist_deg == pytest.approx(0.4, rel=1e-3)
    points = 5 * np.stack([X, Y], axis=-1) @ USUAL.geometry.reciprocal_vectors.T
    doubled = np.cos(2 * points @ [[1, 0, 1], [0, 1, 1]]).sum(axis=-1)
    with pytest.warns(AccuracyWarning, match="nothing else confirms"):
        assert measure_image(doubled, 5, period=130).twist_deg == pytest.approx(1.1, rel=1e-3)
    with pytest.raises(InputError, match="too few periods"):
        measure_image(values, pixel, period=3000)


NOISE = np.random.default_rng(0).normal(size=X.shape)


@pytest.mark.parametrize(
    ("values", "words"),
    [
        (NOISE, "noise"),
        (NOISE + 3 * NOISE[:, :1], "noise"),
        (scipy.ndimage.gaussian_filter(NOISE, 3), "noise"),
        (np.sign(np.cos(0.3 * X + 0.2 * Y)) + NOISE, "stripes"),
        (np.cos(0.4 * X) + 0.1 * NOISE, "stripes"),
        (np.exp(np.cos(0.3 * X + 0.1 * Y) + np.cos(0.3 * Y - 0.1 * X)) + NOISE, "square"),
        (X + 2 * Y**2, "smooth slope"),
        (np.ones((40, 40)), "Every pixel"),
        (np.full((40, 40), np.nan), "missing"),
        (NOISE[:, :2], "measure_sites"),
        (np.ones((40, 40, 3)), "rows and columns"),
    ],
)
def test_what_is_no_moire_is_refused_by_name(values, words):
    with pytest.raises(InputError, match=words):
        measure_image(values, 5)


@pytest.mark.parametrize(
    ("scene", "periods", "contrast", "noise"),
    [(USUAL, 2.2, "energy", 0.5), (Scene(0.3, 0), 1.8, "walls", 0)],
)
def test_too_few_periods_are_refused(scene, periods, contrast, noise):
    values, _ = image(scene.result, periods, contrast, noise)
    with pytest.raises(InputError, match="too few periods"):
        measure_image(values, 5)


def test_a_scale_is_never_guessed_and_a_size_has_a_limit():
    with pytest.raises(InputError, match="never guessed"):
        measure_image(NOISE)
    with pytest.raises(UnsupportedProblemError, match="36,000,000"):
        measure_image(np.broadcast_to(0.0, (7000, 7000)), 1)


def test_the_picture_lays_the_prediction_on_the_data():
    values, pixel = image(USUAL.result, 6, angle=17, start=(40, 90))
    data, prediction = plot_measurement(measure_image(values, pixel), Figure()).axes[:2]
    assert_allclose(data.images[0].get_extent(), prediction.images[0].get_extent())
    drawn = scipy.ndimage.zoom(
        prediction.images[0].get_array(), 160 / 600, grid_mode=True, mode="reflect"
    )
    flat = CONTRASTS["energy"](USUAL.result, scan(USUAL, 6, angle=17, start=(40, 90))[0])
    assert np.corrcoef(drawn.ravel(), flat.ravel())[0, 1] > 0.995
