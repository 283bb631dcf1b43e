"""Uneven backgrounds, drifting rows and few periods do not hide a lattice, or make one up."""

import numpy as np
import pytest
import scipy.ndimage
from strategies import rotation
from synthetic import image, sample

from moire_relax import Heterostrain, InputError, MoireGeometry, measure_image
from moire_relax.measuring.cleaning import cleaned
from moire_relax.measuring.image_file import Image

GEOMETRY = MoireGeometry(1.1, Heterostrain.uniaxial(0.003, 25))
#: The angle in degrees at which one of that lattice's waves runs along the slow axis.
ALONG_SLOW_AXIS = 90 - np.degrees(np.arctan2(*GEOMETRY.reciprocal_vectors[0][::-1]))


def places(side, pixel=5):
    return pixel * np.stack(np.meshgrid(np.arange(side), np.arange(side)), axis=-1)


def phases(points, angle=17, geometry=GEOMETRY):
    """Return the phases of the three waves, with an AA site at the origin."""
    first, second = geometry.reciprocal_vectors
    return points @ rotation(angle) @ np.array([first, second, -first - second]).T


def noisy(values, level=0.2):
    noise = np.random.default_rng(0).normal(size=values.shape)
    return (values - values.mean()) / values.std() + level * noise


def waves(points, angle=17):
    return noisy(np.cos(phases(points, angle)).sum(axis=-1))


def spots(points, angle=17):
    return noisy(np.exp(np.cos(phases(points, angle)).sum(axis=-1)))


def blotches(shape, size, seed):
    """Return noise that is smooth over so many pixels, with a standard deviation of 1."""
    values = scipy.ndimage.gaussian_filter(np.random.default_rng(seed).normal(size=shape), size)
    return (values - values.mean()) / values.std()


def drift(side):
    rows = np.arange(side)[:, None]
    return 6 * np.sin(rows / 9.5) + 0.3 * rows


def periods_off_site(sites, angle=17):
    return abs(np.angle(np.exp(1j * phases(sites, angle)))).max() / (2 * np.pi)


@pytest.mark.parametrize("kind", ["shade", "cloud"])
def test_seven_periods_with_a_dislocation_are_measured_under_a_background(kind):
    x, y = np.moveaxis(places(100, 1) - (47.3, 53.6), -1, 0)
    turns = phases(places(100, 17), geometry=MoireGeometry(0.6, Heterostrain.uniaxial(0.002, 25)))
    turns += np.arctan2(y, x)[..., None] * (1, -1, 0)
    values = noisy(-np.cos(turns).sum(axis=-1), 0.3) + 0.9 * blotches(x.shape, 2, 4)
    if kind == "shade":
        values += 2 * np.tanh((x + 0.4 * y) / 4)
    else:
        values += 1.5 * blotches(x.shape, 7, 4)
    found = measure_image(values, 17)
    assert found.twist_deg == pytest.approx(0.6, rel=0.02)
    assert "uneven background" in found.notes[0]
    assert "dislocation" in found.notes[1]


def test_a_cloud_is_subtracted_round_a_hole():
    values = waves(places(160)) + 2.5 * blotches((160, 160), 16, 1)
    values[30:55, 90:120] = np.nan
    found = measure_image(values, 5)
    assert found.twist_deg == pytest.approx(1.1, abs=0.005)
    assert np.isnan(found.picture.values).sum() == 25 * 30


@pytest.mark.parametrize("contrast", [waves, spots])
@pytest.mark.parametrize("turn", [0, 5, 20])
def test_drifting_rows_are_levelled_and_a_wave_along_the_slow_axis_is_kept(contrast, turn):
    angle = ALONG_SLOW_AXIS + turn
    found = measure_image(contrast(places(104), angle) + drift(104), 5)
    assert found.twist_deg == pytest.approx(1.1, abs=0.005)
    assert found.strain == pytest.approx(0.003, abs=2e-4)
    assert "the rows differ in height, and were levelled" in found.notes
    # Without the third wave, the other two cannot tell bright sites from dark ones.
    assert len(found.sites) >= 12
    assert periods_off_site(found.sites, angle) < 0.05


@pytest.mark.parametrize("side", [80, 104, 200])
@pytest.mark.parametrize("angle", [17, ALONG_SLOW_AXIS])
def test_a_clean_image_is_left_as_it_is(side, angle):
    for contrast in (waves, spots):
        data = cleaned(Image(contrast(places(side), angle), "clean"))
        assert data.notes == []
        assert np.array_equal(data.values, data.whole)


@pytest.mark.parametrize("grain", [0.1, 2, 4])
def test_noise_under_a_background_is_refused(grain):
    values = blotches((96, 96), grain, 1) + 2 * blotches((96, 96), 9, 2)
    with pytest.raises(InputError, match="noise"):
        measure_image(values, 5)
    with pytest.raises(InputError, match="no lattice"):
        measure_image(values + drift(96), 5)


@pytest.mark.parametrize("angle", [0, 3, 7, 40])
def test_stripes_are_refused_though_they_run_along_the_rows(angle):
    stripes = noisy(np.cos(places(96) @ rotation(angle) @ [0, 0.08]))
    with pytest.raises(InputError, match="stripes"):
        measure_image(stripes, 5)
    with pytest.raises(InputError):
        measure_image(stripes + drift(96) + 2 * blotches((96, 96), 9, 2), 5)


@pytest.mark.parametrize("contrast", ["walls", "dots"])
def test_a_moire_of_two_periods_is_no_background_to_its_harmonics(contrast):
    with pytest.raises(InputError):
        measure_image(*image(sample(), 2, contrast, noise=0.05, angle=17, shape=(80, 80)))


@pytest.mark.parametrize("contrast", [waves, spots])
@pytest.mark.parametrize("sign", [1, -1])
def test_three_periods_give_their_sites_up_to_the_border(contrast, sign):
    sites = measure_image(sign * contrast(places(80) + 40), 5).sites
    steps = np.mgrid[-9:10, -9:10].reshape(2, -1).T
    true_sites = steps @ GEOMETRY.lattice_vectors @ rotation(17).T - 40
    inside = ((true_sites > 0) & (true_sites < 400)).all(axis=1).sum()
    assert 0.75 * inside <= len(sites) <= inside
    assert periods_off_site(sites + 40) < 0.02


def test_a_site_near_the_border_is_where_the_image_has_it():
    points = places(104)
    centre = np.array([260, 260])

    def unbent(bent):
        """Return the places in the even lattice, which are up to a tenth of a period away."""
        return bent + 12 * ((bent - centre)[..., ::-1] / 260) ** 2

    sites = measure_image(spots(unbent(points)), 5).sites
    assert len(sites) >= 14
    assert periods_off_site(unbent(sites)) < 0.03
