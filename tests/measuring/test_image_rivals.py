"""A lattice is tested against its image and its rivals before it is given."""

import pickle
import re

import numpy as np
import pytest
from numpy.testing import assert_allclose
from strategies import rotation
from synthetic import image, sample

from moire_relax import (
    AccuracyWarning,
    Heterostrain,
    InputError,
    MoireGeometry,
    load_model,
    measure_image,
    measure_sites,
)

PIXEL = 8
POINTS = PIXEL * np.stack(np.meshgrid(np.arange(128), np.arange(128)), axis=-1)
NOISE = 0.3 * np.random.default_rng(0).normal(size=(128, 128))


def phases(twist=1.1, angle=17, points=POINTS):
    """Of the three waves, with an AA site on the first pixel."""
    first, second = MoireGeometry(twist, Heterostrain.uniaxial(0.002, 20)).reciprocal_vectors
    return points @ rotation(angle) @ np.array([first, second, -first - second]).T


def spots(*args):
    return np.cos(phases(*args)).sum(axis=-1)


def off_site(points):
    """In periods."""
    return abs(np.angle(np.exp(1j * phases(points=points)))).max() / (2 * np.pi)


@pytest.mark.parametrize(
    ("twist", "turn", "share"),
    [
        pytest.param(2.6, 23, 0.7, marks=pytest.mark.slow),
        (1.3, 29, 1),
        pytest.param(2.09, 9, 1, marks=pytest.mark.slow),
    ],
)
def test_a_second_lattice_is_named_and_its_period_picks_it(twist, turn, share):
    values = spots() + share * spots(twist, 17 + turn) + NOISE
    with pytest.warns(AccuracyWarning, match=f"second lattice.* {twist}°") as caught:
        found = measure_image(values, PIXEL)
    assert found.twist_deg == pytest.approx(1.1, abs=0.003)
    assert len(found.spectrum.rivals) == 6 and off_site(found.sites) < 0.03
    period = 10 * float(re.search(r"--period ([\d.]+)nm", str(caught[0].message))[1])
    with pytest.warns(AccuracyWarning, match=r"second lattice.* 1\.1°"):
        other = measure_image(values, PIXEL, period=period)
    assert other.twist_deg == pytest.approx(twist, abs=0.003)


@pytest.mark.parametrize("place", [(510, 510), (380, 640)])
def test_a_dislocation_is_named_by_its_place_and_costs_no_accuracy(place):
    turn = np.angle((POINTS - place) @ [1, 1j])[..., None] * [1, 0, -1]
    found = measure_image(np.cos(phases() + turn).sum(axis=-1) + NOISE, PIXEL)
    assert found.twist_deg == pytest.approx(1.1, abs=0.01)
    named = re.search(r"dislocation lies at \((.*), (.*)\) nm", " ".join(found.notes)).groups()
    assert_allclose(10 * np.array(named, float), place, atol=40)


def test_a_lattice_that_explains_little_says_so():
    patch = np.linalg.norm(POINTS - 500, axis=-1) < 280
    with pytest.warns(AccuracyWarning, match="shows in only"):
        measure_image(spots() * patch + NOISE, PIXEL)
    with pytest.warns(AccuracyWarning, match="explains only"):
        found = measure_image(spots() + 5 * np.cos(POINTS @ [0.062, 0.042]) + NOISE, PIXEL)
    assert found.twist_deg == pytest.approx(1.1, abs=0.01)


def test_a_heavy_strain_is_told_by_its_walls_and_a_right_angle_is_no_square():
    heavy, right = sample(0.3, 0.006, 0), sample(0.3, 0.004, 30)
    with pytest.warns(AccuracyWarning, match=r"not its shortest.* 0\.268°"):
        found = measure_image(heavy.corrugation(3 * POINTS @ rotation(17)), 3 * PIXEL)
    assert (found.twist_deg, found.strain) == pytest.approx((0.3, 0.006), rel=0.01)
    found = measure_image(*image(right, 7, noise=0.2, angle=17))
    assert (found.twist_deg, found.strain) == pytest.approx((0.3, 0.004), rel=0.01)


def test_a_period_too_long_for_the_mismatch_gives_no_twist():
    waves = 4 * np.pi / (3**0.5 * 145) * np.array([rotation(a)[0] for a in (10, 130, 250)])
    values, model = np.cos(POINTS @ waves.T).sum(axis=-1) + NOISE, load_model("graphene-hbn")
    with pytest.warns(AccuracyWarning, match=r"2\.6% too long"):
        assert measure_image(values, PIXEL, model=model).twist_deg == 0
    with pytest.raises(InputError, match="fit no twist"):
        measure_image(values, 1.5 * PIXEL, model=model)


def test_seven_degrees_are_no_slip_of_the_unit():
    found = measure_image(spots(7, 17, POINTS / PIXEL) + NOISE, 1)
    assert found.twist_deg == pytest.approx(7, abs=0.01)


@pytest.mark.parametrize("sign", [1, -1])
@pytest.mark.parametrize("wave", [np.cos, np.sin], ids=["spots", "triangles"])
def test_the_sites_are_aa_and_give_the_same_twist(sign, wave):
    values = sign * np.tanh(wave(phases()).sum(axis=-1)) + NOISE / 3
    values[50:75, 40:70] = np.nan
    found = measure_image(values, PIXEL)
    sites = found.sites
    assert len(sites) > 30 and off_site(np.vstack([sites, found.origin])) < 0.04
    assert np.isfinite(values[tuple(np.rint(sites / PIXEL).astype(int).T[::-1])]).all()
    assert measure_sites(sites).twist_deg == pytest.approx(1.1, abs=0.004)


def test_a_refusal_carries_its_picture_and_spectrum_through_a_pickle():
    with pytest.raises(InputError, match="stripes") as caught:
        measure_image(np.cos(POINTS @ [0.05, 0.02]) + NOISE, PIXEL)
    refusal = pickle.loads(pickle.dumps(caught.value))
    assert str(refusal) == str(caught.value) and refusal.picture.values.shape == NOISE.shape
    power, (left, right, bottom, top), considered, *_ = refusal.spectrum
    row, column = (np.array(np.unravel_index(power.argmax(), power.shape)) + 0.5) / power.shape
    highest = [left + column * (right - left), bottom + row * (top - bottom)]
    assert_allclose(np.abs(highest), [0.05, 0.02], atol=0.001)
    assert np.linalg.norm(considered - highest, axis=1).min() < 1e-6
