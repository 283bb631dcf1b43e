import io
import warnings

import attrs
import numpy as np
import pytest
from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.figure import Figure
from reference_values import CK

from moire_relax import (
    InputError,
    UnsupportedProblemError,
    fit_model,
    load_model,
    plot_fit,
    plot_map,
    plot_result,
    plot_sweep,
    relax,
    sweep,
)
from moire_relax.plots.canvas import axes_or_new, literal, picture_format


@pytest.fixture(scope="module")
def walls():
    return relax(CK, CK.geometry(0.1))


def brightness(ax, points):
    """The drawn picture's grey level, from 0 to 1, at points in Å."""
    canvas = FigureCanvasAgg(ax.figure)
    canvas.draw()
    x, y = ax.transData.transform(np.asarray(points) / 10).astype(int).T
    return np.asarray(canvas.buffer_rgba())[::-1][y, x, :3] @ [0.299, 0.587, 0.114] / 255


def test_a_map_shows_the_field_where_it_is(strained):
    ax = Figure().subplots()
    assert plot_map(strained, "relaxation_twist_deg", ax) is ax
    image = ax.images[0]
    (left, right, bottom, top), values = image.get_extent(), image.get_array()
    assert image.norm(0) == 0.5
    assert "degrees" in image.colorbar.ax.get_ylabel()
    for label in ax.texts:
        x, y = label.xy
        row = int((y - bottom) / (top - bottom) * len(values))
        column = int((x - left) / (right - left) * len(values))
        expected = strained.relaxation_twist_deg(strained.point(label.get_text()))
        assert values[row, column] == pytest.approx(expected, abs=0.01)
    assert len(ax.texts) == 4


def test_arrows_point_along_the_displacement(strained):
    arrows = plot_map(strained, "displacement", Figure().subplots()).collections[0]
    true = strained.displacement(10 * arrows.get_offsets())
    assert np.corrcoef(true.T.ravel(), np.concatenate([arrows.U, arrows.V]))[0, 1] > 0.9999


def test_maps_that_a_model_lacks_are_left_out_and_its_name_stays_text():
    flat = dict.fromkeys(("height_aa", "height_ab", "height_ba"))
    model = attrs.evolve(load_model("mos2-parallel"), name=r"$\bad{$ name", **flat)
    result = relax(model, model.geometry(3))
    figure = plot_result(result, Figure())
    assert len(figure.axes) == 4
    figure.savefig(io.BytesIO(), dpi=20)
    with pytest.raises(UnsupportedProblemError, match="height_aa"):
        plot_map(result, "corrugation")


def test_the_overlay_leaves_the_walls_and_the_core_in_sight(walls):
    first, second = walls.geometry.lattice_vectors
    sides = [first, second, first - second, -first, -second, second - first]
    along = np.concatenate([np.outer(np.linspace(0.1, 0.9, 40), side) for side in sides])
    points = [walls.point("AA"), *along]
    marked, bare = (
        plot_map(walls, "max_shear", Figure(dpi=150).subplots(), overlay=overlay)
        for overlay in (True, False)
    )
    hidden = abs(brightness(marked, points) - brightness(bare, points)) > 0.02
    assert not hidden[0]
    assert 0 < hidden.mean() < 0.1
    assert len(bare.lines) == len(bare.texts) == 0


@pytest.mark.parametrize("quantity", ["stacking_energy", "corrugation"])
def test_walls_stand_out_from_light_domains(walls, quantity):
    ax = plot_map(walls, quantity, Figure().subplots(), overlay=False)
    domain, wall, core = brightness(ax, [walls.point(name) for name in ("AB", "SP", "AA")])
    assert domain > 0.8
    assert domain - 0.25 > wall > core + 0.1


def test_a_map_takes_colours_and_a_range(walls):
    ax = plot_map(walls, "corrugation", Figure().subplots(), cmap="gray", limits=(3.3, 3.5))
    assert brightness(ax, [-walls.point("AB") * 2]) == pytest.approx(0.25, abs=0.02)  # 3.35 Å
    assert ax.images[0].colorbar.extend == "max"


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda r: plot_map(CK), "result = "),
        (lambda r: plot_result("relaxed.npz"), "result = "),
        (lambda r: plot_map(r, ax=Figure()), "ax = "),
        (lambda r: plot_map(r, Figure().subplots()), "quantity = "),
        (lambda r: plot_result(r, Figure().subplots()), "figure = "),
        (lambda r: axes_or_new(Figure().subplots(2)), "ax = "),
        (lambda r: plot_map(r, cmap="magna"), "'magma'"),
        (lambda r: plot_map(r, cmap=3), "cmap = "),
        (lambda r: plot_map(r, limits=(2, 1)), "low, high"),
        (lambda r: plot_map(r, limits=1), "low, high"),
        (lambda r: plot_map(r, limits=(0, np.nan)), "NaN"),
        (lambda r: plot_map(r, overlay="no"), "True or False"),
        (lambda r: plot_map(r, smooth=-1), "negative"),
        (lambda r: plot_result(r, smooth="1"), "smooth = "),
    ],
)
def test_wrong_arguments_are_refused(strained, call, message):
    with pytest.raises(InputError, match=message):
        call(strained)


def test_no_name_is_drawn_as_boxes(caplog):
    # Of matplotlib's own fonts only STIX has ⌓, and no font has the non-character U+FDD0.
    name = "石墨烯 é ⌓ \ufdd0"
    model = attrs.evolve(load_model("mos2-parallel"), name=name)
    figure = plot_result(relax(model, model.geometry(3)), Figure())
    figure.axes[0].set_title(rf"{literal(name)}, $\theta$")
    with warnings.catch_warnings(action="error", category=UserWarning):
        warnings.simplefilter("ignore", DeprecationWarning)  # pyparsing's are UserWarnings too
        figure.savefig(io.BytesIO(), dpi=20)
    assert "glyph" not in caplog.text.lower()
    assert "é ⌓ [U+FDD0]" in figure.get_suptitle()


def test_a_streamed_picture_is_png():
    assert picture_format("-") == "png"


@pytest.mark.parametrize("spread", [0, 1])
def test_a_fit_is_drawn_through_its_data(spread):
    shifts = np.random.default_rng(0).uniform(0, 4, (9, 2)) * [spread, 1]
    model = fit_model(shifts, CK.adhesion(shifts), layers=CK, energy_unit="eV/A2", length_unit="A")
    curve, data = plot_fit(model, Figure().subplots()).lines[:2]
    x, y = data.get_data()
    np.testing.assert_allclose(x if spread else np.interp(x, *curve.get_data()), y, atol=0.01)


def test_a_sweep_is_a_curve_or_a_map():
    data = sweep(CK, [3, 2, 2.5], [0, 0.01], [0, 30])
    curve = plot_sweep(data.isel(strain=0, phi_deg=0), "zeta_1", Figure().subplots()).lines[0]
    assert list(curve.get_xdata()) == [2, 2.5, 3]
    assert curve.get_ydata()[0] == pytest.approx(0.0692727725)
    ax = plot_sweep(data.sel(phi_deg=[30]), ax=Figure().subplots())
    assert ax.collections[0].get_array()[1, 0] == data.energy.sel(twist_deg=2, strain=0.01)[1]
    with pytest.raises(InputError, match="3 axes"):
        plot_sweep(data)
