"""The bands in a user's own axes, along a path and within a window of their choice."""

import numpy as np
import pytest
from matplotlib.figure import Figure
from numpy.testing import assert_allclose
from reference_values import CK

import moire_relax as mr


@pytest.fixture(scope="module")
def hamiltonian():
    result = mr.relax(CK, mr.MoireGeometry(4, mr.Heterostrain(0.003, 0, 10)))
    return mr.DiracHamiltonian(result, w_aa=0.05)


def test_the_bands_go_into_the_given_axes_and_nothing_else_changes(hamiltonian):
    figure = Figure(figsize=(4, 3))
    ax, other = figure.subfigures(1, 2)[0].subplots(2)
    path = ["Gamma", ("X", (0.5, 0.25)), "K_top"]
    window = (-0.05, 0.1)
    drawn = mr.plot_bands(hamiltonian, ax=ax, path=path, window=window, points=5, count=2)
    assert drawn is figure
    assert (len(figure.axes), figure.get_size_inches().tolist()) == (2, [4, 3])
    assert not other.lines
    assert_allclose(ax.get_ylim(), (-50, 100))
    assert [label.get_text() for label in ax.get_xticklabels()][:2] == ["Γ", "X"]
    corner = ax.get_xticks()[1]
    assert corner == pytest.approx(np.hypot(*(0.5, 0.25) @ hamiltonian.layout.reciprocal_vectors))
    heights = [np.interp(corner, *line.get_data()) for line in ax.lines[:4]]
    levels = [hamiltonian.levels((0.5, 0.25), 2, valley) for valley in (1, -1)]
    assert_allclose(heights, 1e3 * np.ravel(levels), atol=0.01)


def test_a_whole_figure_takes_a_window_and_its_title_names_changed_settings(hamiltonian):
    figure = mr.plot_bands(hamiltonian, Figure(), points=4, count=2, mesh=6, window=(-0.1, 0.1))
    assert_allclose([ax.get_ylim() for ax in figure.axes], [(-100, 100)] * 2)
    assert "w_aa = 0.05 eV" in figure.get_suptitle()


def test_a_window_that_holds_other_bands_warns_until_they_are_drawn(hamiltonian):
    settings = {"ax": Figure().subplots(), "points": 4, "window": (0, 0.6)}
    with pytest.warns(mr.AccuracyWarning, match="beyond the 2 that are drawn"):
        mr.plot_bands(hamiltonian, count=2, **settings)
    mr.plot_bands(hamiltonian, count=6, **settings)


@pytest.mark.parametrize(
    ("arguments", "words"),
    [
        ({"window": (-50, 50)}, "For meV, give -0.05"),
        ({"window": (0.1, 0)}, "not a range"),
        ({"path": "ΓM"}, "two or more corners"),
        ({"path": ["Γ", "K_up"]}, "K_top"),
        ({"path": ["Γ", (0.5, 0)]}, "neither a name"),
        ({"path": ["Γ", ("X", (1, 2, 3))]}, r"path\[1\]"),
        ({"path": ["Γ", "Gamma"]}, "twice in a row"),
        ({"stm": 0.1}, "either ax or stm"),
        ({"figure": Figure()}, "either ax or figure"),
    ],
)
def test_bad_arguments_leave_the_axes_empty(hamiltonian, arguments, words):
    ax = Figure().subplots()
    with pytest.raises(mr.InputError, match=words):
        mr.plot_bands(hamiltonian, ax=ax, **arguments)
    assert not ax.lines


@pytest.mark.parametrize("show_rigid", [True, False])
def test_the_rigid_bands_can_be_left_out(hamiltonian, show_rigid):
    ax = Figure().add_subplot()
    mr.plot_bands(hamiltonian, ax=ax, points=8, show_rigid=show_rigid)
    labels = ax.get_legend_handles_labels()[1]
    assert any("rigid" in label for label in labels) == show_rigid
