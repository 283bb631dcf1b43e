"""What the pictures of transport and of a Landau fan show."""

from fractions import Fraction

import numpy as np
import pytest
from matplotlib.collections import LineCollection
from matplotlib.figure import Figure
from numpy.testing import assert_allclose

import moire_relax as mr
from moire_relax.plots.canvas import save_figure
from moire_relax.plots.transport import _parted_at_poles, draw_transport
from moire_relax.transport.overview import overview_of

MESH = 12
#: This filling lies between the two van Hove points that bound the open contours.
OPEN = -1.09


@pytest.fixture(scope="module")
def hamiltonian():
    model = mr.load_model("mote2-parallel")
    result = mr.relax(model, model.geometry(5, mr.Heterostrain(0.01, -0.002, 15)))
    return mr.ParabolicHamiltonian(result, cutoff=0.4)


@pytest.fixture(scope="module")
def spectra(hamiltonian):
    return [hamiltonian.hofstadter(Fraction(p, 3), 1, 2) for p in (2, 1)]


def panel(figure, words):
    (ax,) = (ax for ax in figure.axes if words in ax.get_ylabel())
    return ax


def drawn(hamiltonian, **keywords):
    figure = Figure(layout="constrained")
    assert mr.plot_transport(hamiltonian, figure, mesh=MESH, **keywords) is figure
    return figure


def test_the_curves_against_density_are_the_eigenvalues_and_the_hall_density(hamiltonian):
    figure = drawn(hamiltonian, fillings=[-0.3, OPEN, -0.6], fields=8, tau=2)
    transport = hamiltonian.transport([OPEN, -0.6, -0.3], 8, 2, MESH)
    tensors = transport.resistivity[:, 0]
    smaller, larger = np.linalg.eigvalsh((tensors + tensors.mT) / 2).T
    curves = {"max": larger, "min": smaller, "Hall": transport.hall_density[:, 0] / 1e12}
    for words, values in curves.items():
        x, y = panel(figure, words).lines[0].get_data()
        assert_allclose(x, transport.densities / 1e12)
        assert_allclose(y, values, rtol=1e-9)
    (shade,) = panel(figure, "max").patches
    assert shade.get_x() < transport.densities[0] / 1e12 < shade.get_x() + shade.get_width()
    assert "τ = 2 ps" in figure.get_suptitle()

    figure.draw_without_rendering()
    (fillings,) = panel(figure, "max").child_axes
    densities = hamiltonian.carrier_density(fillings.get_xlim())
    assert_allclose(densities / 1e12, panel(figure, "max").get_xlim())


def test_one_filling_is_drawn_against_the_field_and_its_open_contours_cross_the_view(hamiltonian):
    figure = drawn(hamiltonian, fillings=OPEN, fields=[0, 10, 20])
    assert "(T)" in panel(figure, "Hall").get_xlabel()
    assert_allclose(panel(figure, "max").lines[0].get_xdata(), [0, 10, 20])
    contours = panel(figure, "k_y")
    (lines,) = contours.collections
    assert lines.get_label().endswith("open")
    assert abs(np.concatenate(lines.get_segments())).max() > contours.get_xlim()[1]
    on_a_contour = lines.get_segments()[0][::20]
    k = on_a_contour @ np.linalg.inv(hamiltonian.layout.reciprocal_vectors)
    level = hamiltonian.transport(OPEN, mesh=MESH).fermi_levels[0]
    assert_allclose(hamiltonian.levels(k, 1), level, atol=1e-4)


def test_many_fields_get_a_colour_bar_and_a_gap_gets_a_picture(hamiltonian):
    figure = drawn(hamiltonian, fillings=np.linspace(-0.8, -0.2, 7), fields=np.arange(7))
    assert panel(figure, "Magnetic field").get_ylim() == (0, 6)
    drawn(hamiltonian, fillings=0).draw_without_rendering()


@pytest.mark.parametrize("fields", [[2], [0, 1, 2]])
def test_a_filling_with_magnetic_breakdown_is_marked(hamiltonian, fields):
    overview = overview_of(hamiltonian, [-0.6, -0.3], fields, 1, MESH, None)
    overview.transport.breakdown_fields[:] = (5, 7)
    figure = draw_transport(Figure(), hamiltonian, overview)
    (mark,) = (line for line in panel(figure, "max").lines if "breakdown" in line.get_label())
    at_its_density = np.allclose(mark.get_xdata(), overview.transport.densities[0] / 1e12)
    assert at_its_density or "-0.6" in mark.get_label()


def test_the_hall_density_is_parted_at_a_pole_and_not_at_a_zero():
    x = np.linspace(-1, 1, 8)
    assert np.isnan(_parted_at_poles(x, 1 / x)[1]).tolist() == [False] * 4 + [True] + [False] * 4
    assert not np.isnan(_parted_at_poles(x, x)[1]).any()


def test_the_fan_has_every_subband_and_gap_and_each_label_lies_on_its_line(hamiltonian, spectra):
    figure = mr.plot_fan(spectra, Figure(layout="constrained"), lines=3)
    butterfly, wannier = figure.axes
    bars = [each for each in butterfly.collections if isinstance(each, LineCollection)]
    for valley, of_valley in enumerate(bars):
        edges = np.concatenate([spectrum.edges[valley] for spectrum in spectra])
        assert_allclose(np.array(of_valley.get_segments())[..., 0], 1e3 * edges)
    assert len(bars) == 2

    dots = wannier.collections[0]
    fillings = np.concatenate([spectrum.fillings for spectrum in spectra])
    widths = np.concatenate([np.diff(spectrum.gaps)[:, 0] for spectrum in spectra])
    assert_allclose(dots.get_offsets()[:, 0], hamiltonian.carrier_density(fillings) / 1e12)
    assert_allclose(dots.get_sizes() / dots.get_sizes().max(), widths / widths.max())
    assert len(wannier.texts) == 3
    assert wannier.get_xlim()[1] > 0  # The lines from neutrality are seen to start there.
    for label in wannier.texts:
        s, t = map(int, label.get_text().replace("−", "-").strip("()").split(","))
        density, field = label.get_position()
        streda = hamiltonian.carrier_density(s) + t * field * 2.417989e10  # e/h in cm⁻² a tesla
        assert 1e12 * density == pytest.approx(streda, rel=1e-5, abs=1e7)


def test_a_fan_without_gaps_is_drawn(hamiltonian):
    spectrum = hamiltonian.hofstadter(1, 1, 2, min_gap=0.08)
    assert mr.plot_fan([spectrum], Figure()).axes[1].texts[0].get_text() == "No gaps"


def test_wrong_arguments_are_refused(hamiltonian, spectra):
    other_cell = spectra[0]._replace(field=1.0)
    for wrong, words in (
        ([], "no list"),
        ([1 / 3], "Hofstadter"),
        ([*spectra, other_cell], "cells"),
    ):
        with pytest.raises(mr.InputError, match=words):
            mr.plot_fan(wrong, Figure())
    with pytest.raises(mr.InputError, match="hamiltonian"):
        mr.plot_transport(hamiltonian.result)
    with pytest.raises(mr.InputError, match="figure"):
        mr.plot_transport(hamiltonian, [-1, -0.5])


def test_a_pdf_has_no_fonts_that_journals_refuse(spectra, tmp_path):
    save_figure(mr.plot_fan(spectra, Figure()), tmp_path / "fan.pdf")
    content = (tmp_path / "fan.pdf").read_bytes()
    assert b"/FontFile2" in content and b"/Type3" not in content
