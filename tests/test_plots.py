import io

import attrs
import numpy as np
import pytest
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
    model = attrs.evolve(load_model("mos2-parallel"), name=r"$\bad{$ name")
    result = relax(model, model.geometry(3))
    figure = plot_result(result, Figure())
    assert len(figure.axes) == 4
    figure.savefig(io.BytesIO(), dpi=20)
    with pytest.raises(UnsupportedProblemError, match="height_aa"):
        plot_map(result, "corrugation")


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
