import numpy as np
import pytest
from matplotlib.figure import Figure
from reference_values import CK

from moire_relax import (
    InputError,
    Sheet,
    Stack,
    plot_map,
    plot_result,
    plot_stack,
    relax,
    relax_stack,
)

pytestmark = pytest.mark.filterwarnings("ignore:.*supermoiré")


@pytest.fixture(scope="module")
def bulk():
    return relax_stack(Stack.on_bulk(CK, 2, 40), 1e-5)


def titles(figure):
    return [ax.get_title() for ax in figure.axes]


def pixel(image, point):
    (left, right, bottom, _), values = image.get_extent(), image.get_array()
    column, row = ((point / 10 - [left, bottom]) / (right - left) * len(values)).astype(int)
    return values[row, column]


def test_a_thick_stack_shows_what_moves(bulk):
    figure = plot_stack(bulk, Figure())
    assert [x[:12] for x in titles(figure)[:-1]] == [f"Interface {i}" for i in (36, 37, 38)]
    assert "3 of 39 interfaces shown" in figure.get_suptitle()
    depth = figure.axes[-1]
    assert depth.get_xscale() == "log"
    assert depth.lines[0].get_xdata()[1:].tolist() == bulk.rms_displacements[1:].tolist()
    highest = pixel(figure.axes[2].images[0], bulk.interface(38).point("AA"))
    assert highest == pytest.approx(1e3 * CK.adhesion([0, 0]), rel=0.01)


def test_two_layers_get_the_bilayers_maps():
    geometry = CK.geometry(2)
    result = relax_stack(Stack.from_bilayer(CK, geometry, [[2, 0], [0, 1]]), 1e-4)
    ours = plot_stack(result, Figure(), smooth=5)
    theirs = plot_result(relax(CK, geometry), Figure(), smooth=5)
    assert titles(ours) == titles(theirs)
    for one, other in zip(ours.axes, theirs.axes, strict=True):
        assert one.images[0].get_clim() == pytest.approx(other.images[0].get_clim(), 0.02, 2e-3)


def test_a_supermoire_shows_its_domains():
    result = relax_stack(Stack([Sheet(-3), Sheet(0), Sheet(2.4)], CK), 1e-3)
    ax = plot_stack(result, Figure()).axes[2]
    assert ax.get_title() == "Offset of moiré 1 from moiré 0"
    steps = np.linspace(-0.5, 0.5, 41)
    points = np.stack(np.meshgrid(steps, steps), -1).reshape(-1, 2) @ result.lattice_vectors
    points += result.interface(0).point("AA")
    apart = result.interface(1).stacking(points) - result.interface(0).stacking(points)
    fractions = apart @ np.linalg.inv([[-0.5, 3**0.5 / 2], [-1, 0]]) / CK.lattice_constant
    for key, offset in zip(ax.get_legend().get_patches(), (0, 1 / 3, -1 / 3), strict=True):
        nearest = abs((fractions - offset + 0.5) % 1 - 0.5).sum(axis=1).argmin()
        colour = pixel(ax.images[0], points[nearest]).tolist()
        assert colour == pytest.approx(key.get_facecolor()[:3], abs=0.08)


def test_a_map_of_one_interface(bulk):
    interface, point = bulk.interface(37), np.array([5.0, 3.0])
    ax = plot_map(interface, "relaxation_twist_deg", Figure().subplots())
    expected = interface.relaxation_twist_deg(point)
    assert pixel(ax.images[0], point) == pytest.approx(expected, rel=0.03)
    assert not ax.texts


def test_a_map_needs_one_interface(bulk):
    with pytest.raises(InputError, match="plot_stack"):
        plot_map(bulk)
    with pytest.raises(InputError, match="relax_stack"):
        plot_stack(bulk.stack)
