"""What is not the moiré is left out and named, and what is the moiré is left alone."""

import functools
import pickle

import numpy as np
import PIL.Image
import pytest
import scipy.ndimage
from matplotlib.figure import Figure
from numpy.testing import assert_allclose, assert_array_equal
from scenes import Scene
from synthetic import image, sample, scan

from moire_relax import AccuracyWarning, InputError, measure_image
from moire_relax.measuring.cleaning import cleaned
from moire_relax.measuring.image import measured_image
from moire_relax.measuring.image_file import Image, read_image
from moire_relax.measuring.measurement import GRAPHENE
from moire_relax.measuring.reading import Reading

Y, X = np.indices((160, 160))
TILT = 10 * (Y / 160 - 0.6 * (X / 160) ** 2)
USUAL = Scene(1.1, 0.002)
_, PIXEL = scan(USUAL, 8)
WIDTH = 160 * PIXEL[0]
NOISE = np.random.default_rng(1).normal(size=X.shape)
READING = Reading(GRAPHENE, 0.16, None, None)


@functools.cache
def tilted():
    return image(USUAL.result, 8, noise=0.2, angle=17)[0]


def level():
    return tilted() - TILT


def bubble(x, y, height, radius):
    return height * np.exp(-((X - x) ** 2 + (Y - y) ** 2) / (2 * radius**2))


def grey(values):
    return np.rint(255 * (values - values.min()) / np.ptp(values)).astype(np.uint8)


def assert_right(found, rel=0.002):
    assert found.twist_deg == pytest.approx(1.1, rel=rel)
    assert found.strain == pytest.approx(0.002, abs=1e-4)


BLEMISHES = {
    "step": (30 * (X > 90), {"steps"}),
    "low step": (6 * (X + 0.3 * Y > 100), {"steps"}),
    "curved step": (-300 * (X + 15 * np.sin(Y / 20) > 80), {"steps"}),
    "blurred step": (scipy.ndimage.gaussian_filter(30.0 * (X + Y > 150), 2), {"steps"}),
    "island": (30 * (np.hypot(X - 80, Y - 70) < 40), {"steps"}),
    "bubble": (bubble(70, 90, 100, 7), {"bubbles or dirt"}),
    "pit": (bubble(70, 90, -40, 5), {"bubbles or dirt"}),
    "spike": (1e30 * ((X == 70) & (Y == 90)), {"spikes"}),
    "many spikes": (500 * (NOISE > 2.6), {"spikes"}),
    "all": (
        30 * (X > 100) + bubble(50, 50, 80, 6) + 900 * ((X == 130) & (Y == 90)),
        {"steps", "bubbles or dirt", "spikes"},
    ),
}


@pytest.mark.parametrize("name", BLEMISHES)
def test_blemishes_are_left_out_by_name(name):
    added, reasons = BLEMISHES[name]
    assert_right(found := measure_image(tilted() + added, PIXEL))
    parts = pickle.loads(pickle.dumps(found)).picture.left_out.parts
    assert set(parts) == reasons
    assert all(f"left out as {reason}" in " ".join(found.notes) for reason in reasons)
    assert sum(parts.values()).max() == 1 and sum(parts.values()).mean() < 0.15


def test_levelling_gives_back_the_surface_under_a_staircase():
    data = cleaned(Image(level() + 30 * ((X + 0.2 * Y) // 50), "stairs"))
    known = np.isfinite(data.values)
    assert np.corrcoef(data.values[known], level()[known])[0, 1] > 0.98
    assert "terraces at 4 heights were levelled" in data.notes


def test_an_image_that_is_binned_is_cleaned_at_its_own_pixels():
    values = np.kron(level() + 30 * (X + 0.3 * Y > 100), np.ones((4, 4)))[:637, :635]
    values[300, 100] = 1e5
    assert_right(found := measure_image(values, PIXEL / 4))
    assert found.picture.left_out.parts["spikes"][300, 100]


@pytest.mark.parametrize("noise", [0, 0.2])
@pytest.mark.parametrize("edge", [X > 90, X + 0.3 * Y > 100])
def test_a_bare_step_is_refused(edge, noise):
    with pytest.raises(InputError):
        measure_image(30 * edge + noise * NOISE, 5)


@pytest.mark.parametrize("contrast", ["energy", "dots", "walls", "shear"])
def test_sharp_spots_and_walls_are_no_blemishes(contrast):
    small = sample(0.25, 0.0005)
    for periods, noise, angle in [(2.7, 0, 0), (3.5, 0.1, 30), (6, 0, 11), (20, 0.1, 43)]:
        values = image(small, periods, contrast, noise, angle=angle, start=(90, 40))[0]
        for each in (values, np.minimum(grey(values - TILT), 200).astype(float)):
            assert cleaned(Image(each, "clean")).notes == []


def test_bright_and_dark_domains_are_no_terraces():
    for k in (0.13, 0.2, 0.4):
        waves = sum(np.sin(k * (X * np.cos(a) + Y * np.sin(a))) for a in np.radians([5, 125, 245]))
        assert cleaned(Image(np.tanh(8 * waves) + 0.05 * NOISE, "domains")).notes == []


@pytest.mark.parametrize(
    ("colours", "page", "name", "framed"),
    [
        ("viridis", "white", "a.png", True),
        ("gray", "white", "a.jpg", True),
        ("inferno", "black", "a.jpg", False),
        ("afmhot", "none", "a.png", True),
    ],
)
def test_a_figures_width_is_that_of_its_data(tmp_path, colours, page, name, framed):
    figure = Figure((6, 4.8), dpi=100, facecolor=page)
    axes = figure.add_axes((70 / 600, 55 / 480, 400 / 600, 400 / 480), xlabel="x")
    drawn = axes.imshow(level(), colours, origin="lower")
    figure.colorbar(drawn, figure.add_axes((0.82, 55 / 480, 0.04, 400 / 480)))
    axes.axis(framed)
    figure.savefig(tmp_path / name)
    with pytest.warns(AccuracyWarning, match="has margins"):
        found = measured_image(read_image(tmp_path / name), None, READING, None, width=WIDTH)
    # A frame hides a pixel on each side.
    assert_allclose(found.picture.left_out.box, (70, 25, 470, 425), atol=1)
    assert_right(found, rel=0.006)


def test_a_second_panel_is_mentioned():
    page = np.full((200, 400), 255.0)
    page[20:180, 20:180], page[20:180, 220:370] = grey(level()), grey(NOISE)[:, :150]
    with pytest.warns(AccuracyWarning, match="2 panels.* 20,20,180,180"):
        assert_right(measure_image(page, PIXEL))


@pytest.mark.parametrize("paint", [0, 255])
def test_a_scale_bar_is_left_out(paint):
    values = grey(level()) * 0.5 + 64
    values[12:16, 100:140] = paint
    assert_right(found := measure_image(values, PIXEL))
    lettering = found.picture.left_out.parts["lettering"]
    assert lettering[12:16, 100:140].all() and lettering.mean() < 0.02


def test_missing_pixels_count_in_the_width():
    stopped = Image(np.where(X > 100, np.nan, level()), "scan")
    assert_right(measured_image(stopped, None, READING, None, width=WIDTH))
    bordered = Image(np.pad(level(), 9, constant_values=np.nan), "scan")
    with pytest.warns(AccuracyWarning, match="counts that border in"):
        measured_image(bordered, None, READING, None, width=WIDTH)


def test_crop_and_mask_count_rows_as_a_viewer_does(tmp_path):
    """The top 50 rows are noise, in an array and in a picture."""
    values, mask = grey(np.where(Y < 50, NOISE, level())), Y < 50
    PIL.Image.fromarray(values).save(picture := tmp_path / "scan.png")
    PIL.Image.fromarray(mask).save(file := tmp_path / "mask.png")
    for source, rows in ((values, slice(None)), (picture, slice(None, None, -1))):
        assert_right(found := measure_image(source, PIXEL, crop=(0, 50, 160, 160)))
        assert_array_equal(found.picture.left_out.parts["cropped"][rows], mask)
        assert found.picture.left_out.box == (0, 50, 160, 160)
        for each in (mask, file):
            read = read_image(picture) if source is picture else Image(values.astype(float), "scan")
            assert_array_equal(cleaned(read, mask=each).parts["masked"][rows], mask)
    assert_right(measure_image(picture, PIXEL, mask=file))


def test_a_crop_has_the_width_and_keeps_the_sites_in_place():
    crop = (40, 10, 160, 150)
    found = measured_image(
        Image(level(), "scan"), None, READING, None, crop=crop, width=0.75 * WIDTH
    )
    assert_right(found)
    whole = measure_image(level(), PIXEL)
    cells = (found.origin - whole.origin) @ np.linalg.inv(whole.lattice_vectors)
    assert_allclose(cells, np.rint(cells), atol=0.02)


@pytest.mark.parametrize(
    ("given", "words"),
    [
        ({"crop": (0, 0, 100)}, "four whole numbers"),
        ({"crop": (0, 0, 0.5, 0.5)}, "four whole numbers"),
        ({"crop": (0, 0, 161, 100)}, "no rectangle within"),
        ({"crop": (90, 0, 20, 100)}, "no rectangle within"),
        ({"crop": (0, 0, 8, 100)}, "at least 16"),
        ({"mask": np.zeros((160, 100), bool)}, "100 × 160 pixels"),
        ({"mask": X >= 0}, "Nothing is left"),
    ],
)
def test_a_bad_crop_or_mask_is_refused(given, words):
    with pytest.raises(InputError, match=words):
        measure_image(level(), PIXEL, **given)
