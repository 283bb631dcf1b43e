"""Blurred maps, against convolutions summed in real space and against closed forms."""

import numpy as np
import pytest
from matplotlib.figure import Figure
from reference_values import CK
from scipy.special import jv

from moire_relax import AccuracyWarning, Heterostrain, load_model, plot_map, relax
from moire_relax.result import blur
from moire_relax.result.tables import write_maps


def convolved(function, point, sigma, side=120):
    steps = np.linspace(-6, 6, side)
    offsets = np.stack(np.meshgrid(steps, steps), axis=-1).reshape(-1, 2)
    weights = np.exp(-0.5 * (offsets**2).sum(axis=1))
    return weights @ function(point + sigma * offsets) / weights.sum()


def table(result, path, side, smooth):
    write_maps(result, path, side, smooth=smooth)
    titles = path.read_text(encoding="utf-8").splitlines()[0].split(",")
    columns = np.loadtxt(path, delimiter=",", skiprows=1).T
    return {title.split()[0]: column for title, column in zip(titles, columns, strict=True)}


@pytest.mark.parametrize(
    ("model", "twist", "strain", "sigma"),
    [
        (CK, 1.05, 0.003, 0.05),
        (CK, 1.05, 0, 10),
        (CK, 0.1, 0, 30),
        (CK, 0.5, 0.02, 15),
        (load_model("graphene-hbn"), 0, 0, 10),
    ],
)
def test_each_column_is_the_convolution_of_its_map(tmp_path, model, twist, strain, sigma):
    result = relax(model, model.geometry(twist, Heterostrain.uniaxial(strain)))
    columns = table(result, tmp_path / "maps.csv", 3, sigma)
    points = np.column_stack([columns["x"], columns["y"]])
    maps = {
        "adhesion": lambda x: model.adhesion(result.stacking(x)),
        "max_shear": result.max_shear,
        "corrugation": result.corrugation,
        "local_twist_deg": result.local_twist_deg,
        "stacking_y": lambda x: result.stacking(x)[:, 1],
    }
    if model.height_aa is None:
        del maps["corrugation"]
    for name in maps:
        expected = [convolved(maps[name], point, sigma) for point in points]
        span = np.ptp(maps[name](result.field.samples()))
        np.testing.assert_allclose(columns[name], expected, rtol=0, atol=1e-3 * span, err_msg=name)


def test_the_principal_angle_is_that_of_the_blurred_strain(tmp_path, strained):
    columns = table(strained, tmp_path / "maps.csv", 5, 10)
    point = np.array([columns["x"][7], columns["y"][7]])
    gradient = convolved(lambda x: strained.displacement_gradient(x).reshape(-1, 4), point, 10)
    x, y = np.linalg.eigh(gradient.reshape(2, 2) + gradient.reshape(2, 2).T)[1][:, 1]
    assert columns["principal_angle_deg"][7] == pytest.approx(np.degrees(np.arctan(y / x)))


def test_waves_that_the_field_lacks_are_damped_too(strained):
    # cos(z sin φ) = Σ J_n(z) cos(n φ) over even n. Its waves reach past the first grid's.
    g, z, sigma = strained.geometry.reciprocal_vectors[0], 150, 0.3
    points = np.random.default_rng(0).uniform(-200, 200, (20, 2))
    n = np.arange(-220, 221, 2)
    expected = np.cos(np.outer(points @ g, n)) @ (
        jv(n, z) * np.exp(-((n * sigma) ** 2) * (g @ g) / 2)
    )
    smooth = blur.blurred(lambda x: np.cos(z * np.sin(x @ g)), strained.field, sigma)
    np.testing.assert_allclose(smooth(points), expected, atol=2e-3)


@pytest.mark.parametrize("sigma", [300, 1e12])
def test_a_wide_blur_leaves_the_mean_of_the_relaxed_map(tmp_path, sigma):
    result = relax(CK, CK.geometry(0.3))
    columns = table(result, tmp_path / "maps.csv", 12, sigma)
    np.testing.assert_allclose(columns["adhesion"], result.adhesion_energy, rtol=1e-4)
    assert np.ptp(columns["corrugation"]) < 1e-5
    for quantity in ("stacking_energy", "displacement", "max_shear", "relaxation_twist_deg"):
        image = plot_map(result, quantity, Figure().subplots(), smooth=sigma).images[0]
        assert np.ptp(image.norm(image.get_array())) < 0.01


def test_a_picture_shows_the_blurred_modulus(strained):
    image = plot_map(strained, "displacement", Figure().subplots(), smooth=8).images[0]
    (left, right, bottom, top), values = image.get_extent(), image.get_array()
    middle = len(values) // 2
    share = (middle + 0.5) / len(values)
    point = 10 * np.array([left + share * (right - left), bottom + share * (top - bottom)])
    expected = convolved(lambda x: np.hypot(*strained.displacement(x).T), point, 8)
    assert values[middle, middle] == pytest.approx(expected, rel=1e-3)


def test_a_blur_that_the_grid_cannot_resolve_is_flagged(strained, monkeypatch):
    monkeypatch.setattr(blur, "_ENOUGH_SAMPLES", 1)
    g = strained.geometry.reciprocal_vectors[0]

    def cusps(x):
        return abs(np.sin(2 * x @ g))

    with pytest.warns(AccuracyWarning, match="Å or more") as caught:
        blur.blurred(cusps, strained.field, 0.5)
    advised = float(str(caught[0].message).split("Give ")[1].split()[0])
    blur.blurred(cusps, strained.field, advised)
