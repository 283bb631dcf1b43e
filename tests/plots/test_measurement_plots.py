"""The Fourier transform, and what was left out, are drawn where they are."""

import numpy as np
import pytest
from matplotlib.figure import Figure
from scenes import Scene
from synthetic import image

from moire_relax import InputError, measure_image, measure_sites, plot_measurement
from moire_relax.plots.image_panels import plot_refusal

USUAL = Scene(1.1, 0.003)


def marked(ax, label):
    (line,) = (line for line in ax.lines if line.get_label().startswith(label))
    return line.get_xydata()


def value_at(drawn, points):
    low, high = np.reshape(drawn.get_extent(), (2, 2)).T
    values = drawn.get_array()
    x, y = ((points - low) / (high - low) * values.shape[::-1]).astype(int).T
    return values[y, x]


def test_the_marks_lie_on_the_peaks_and_the_tint_on_the_mask():
    values, pixel = image(USUAL.result, 8, shape=(90, 120), angle=17)
    mask = np.zeros(values.shape, bool)
    mask[10:20, 80:100] = True
    figure = plot_measurement(measure_image(values, pixel, mask=mask), Figure())
    fourier, whole = figure.axes[2], figure.axes[5]
    peaks = marked(fourier, "the lattice")
    spacings = 2 * np.pi / np.linalg.norm(USUAL.geometry.reciprocal_vectors, axis=1) / 10
    assert np.median(1 / np.hypot(*peaks.T)) == pytest.approx(spacings.mean(), rel=0.1)
    assert len(peaks) == 6 and value_at(fourier.images[0], peaks).min() > -0.5
    tint = value_at(whole.images[1], np.array([[90, 15], [90, 75], [15, 15]]) * pixel / 10)
    assert np.ma.getmaskarray(tint).tolist() == [False, True, True]
    assert "200 px" in whole.get_legend().get_texts()[0].get_text()
    assert "± 0.000°" not in figure.get_suptitle()


def test_refused_stripes_show_their_two_peaks():
    rows, columns = np.indices((64, 96))
    noise = np.random.default_rng(0).normal(0, 0.1, rows.shape)
    with pytest.raises(InputError) as refusal:
        measure_image(np.cos(2 * np.pi * (columns / 8 + rows / 16)) + noise, 10)
    fourier = plot_refusal(refusal.value, Figure()).axes[-1]
    peaks = marked(fourier, "peaks considered")
    for sign in (1, -1):
        assert abs(peaks - sign * np.array([1 / 8, 1 / 16])).max(axis=1).min() < 0.005


def test_a_false_site_is_marked():
    vectors = USUAL.geometry.lattice_vectors
    false = np.array([3.4, 3.4]) @ vectors
    sites = np.vstack([np.mgrid[:8, :8].reshape(2, -1).T @ vectors, false])
    data = plot_measurement(measure_sites(sites), Figure()).axes[0]
    assert marked(data, "left out") == pytest.approx(false[None] / 10)
