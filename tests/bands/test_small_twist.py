"""The levels of large matrices from one factorisation, against those of the whole matrix."""

import json
import re

import numpy as np
import pytest
from matplotlib.colors import to_rgb
from matplotlib.figure import Figure
from matplotlib.image import imread
from numpy.testing import assert_allclose
from reference_values import CK

from moire_relax import (
    DiracHamiltonian,
    Heterostrain,
    MoireGeometry,
    ProjectedHamiltonian,
    UnsupportedProblemError,
    plot_bands,
    relax,
)
from moire_relax.bands import condensation, valley
from moire_relax.bands.couplings import Couplings

CORNER, ANYWHERE = [2 / 3, 1 / 3], [1.31, -0.23]


def whole(hamiltonian, k, count=6):
    return Couplings.levels(hamiltonian._couplings, count, np.array(k))


@pytest.fixture
def no_whole_matrix(monkeypatch):
    """As if the limit were 100 states, and with a condensation that suits a small problem."""
    monkeypatch.setattr(valley, "MAX_SIZE", 100)
    monkeypatch.setattr(valley, "_FAR_RIM", 1)
    monkeypatch.setattr(condensation, "_CONDENSED_FROM", 100)
    monkeypatch.setattr(condensation, "_SUBSPACE_SIZES", (0, 110))


def weak(strain=0, **keywords):
    """With a third of the tunnelling, 430 states are enough."""
    result = relax(CK, MoireGeometry(0.25, Heterostrain.uniaxial(strain, 20)))
    return DiracHamiltonian(result, w_aa=0.02, w_ab=0.03, rigid=True, cutoff=0.07, **keywords)


def test_relaxed_and_strained_layers_have_the_levels_of_the_whole_matrix():
    result = relax(CK, MoireGeometry(-0.25, Heterostrain.uniaxial(0.001, 20)))
    hamiltonian = ProjectedHamiltonian(result, cutoff=0.13)
    for k in (CORNER, ANYWHERE):
        missed = abs(hamiltonian.levels(k) - whole(hamiltonian, k)).max()
        assert 1e-12 < missed < 2e-6 < hamiltonian.error_estimate


@pytest.mark.parametrize("keywords", [{}, {"masses": [0.01, -0.004], "potentials": [0.2, 0.22]}])
@pytest.mark.usefixtures("no_whole_matrix")
def test_neutrality_is_kept_and_the_cutoff_is_judged(keywords):
    hamiltonian = weak(**keywords)
    for k in ([0, 0], CORNER, ANYWHERE):
        assert_allclose(hamiltonian.levels(k, 4), whole(hamiltonian, k, 4), rtol=0, atol=2e-6)
    assert hamiltonian.error_estimate >= 2e-6


@pytest.mark.usefixtures("no_whole_matrix")
def test_a_shift_that_is_far_from_neutrality_finds_its_way_there(monkeypatch):
    hamiltonian = weak()
    monkeypatch.setattr(Couplings, "midway", lambda *_: np.full((2, 2, 1), 0.17))
    assert_allclose(hamiltonian.levels(CORNER, 4), whole(hamiltonian, CORNER, 4), rtol=0, atol=2e-6)


def test_the_whole_matrix_takes_over_where_the_cutoff_is_too_low_or_the_levels_too_many(
    monkeypatch,
):
    monkeypatch.setattr(valley, "_FAR_RIM", 1)
    monkeypatch.setattr(condensation, "_CONDENSED_FROM", 100)
    monkeypatch.setattr(condensation, "_SUBSPACE_SIZES", (0, 110))
    low = DiracHamiltonian(relax(CK, MoireGeometry(0.25)), cutoff=0.07)
    for hamiltonian, count in ((low, 2), (weak(), 20)):
        assert isinstance(hamiltonian._couplings, condensation.Condensed)
        ours = hamiltonian._couplings.levels(count, np.array([0.1, 0.05]))
        assert_allclose(ours, whole(hamiltonian, [0.1, 0.05], count), rtol=0, atol=1e-13)


def test_the_edges_are_those_of_the_whole_matrix(request):
    exact = weak().flat_bands(6)
    request.getfixturevalue("no_whole_matrix")
    assert_allclose(weak().flat_bands(6), exact, rtol=0, atol=4e-6)


@pytest.mark.usefixtures("no_whole_matrix")
def test_a_search_corrects_only_a_few_of_the_points_that_it_visits(monkeypatch):
    """The mesh and the descents run on the sketch, and only the edges are solved exactly."""
    corrected = []
    levels = condensation.Condensation.levels

    def counted(self, *arguments):
        corrected.append(arguments)
        return levels(self, *arguments)

    monkeypatch.setattr(condensation.Condensation, "levels", counted)
    weak().flat_bands(9)
    assert 0 < len(corrected) < 40  # The regular mesh alone has 81 points.


@pytest.mark.parametrize(
    "ask",
    [
        lambda h: h.states(CORNER),
        lambda h: h.dirac_points(),
        lambda h: h.chern_number(1),
        lambda h: h.weights(CORNER, 1),
        lambda h: h.local_density([0, 0], 0.0),
        lambda h: plot_bands(h, by_layer=True),
    ],
)
def test_what_needs_the_whole_matrix_is_refused_at_once_with_a_cutoff_that_fits(ask):
    hamiltonian = ProjectedHamiltonian(relax(CK, MoireGeometry(0.1)))
    with pytest.raises(UnsupportedProblemError, match=r"7,9\d\d states .* of 5,000") as caught:
        ask(hamiltonian)
    assert "_couplings" not in vars(hamiltonian)
    cutoff = float(re.search(r"at most ([\d.]+),", str(caught.value))[1])
    assert (
        4800 < len(ProjectedHamiltonian(hamiltonian.result, cutoff=cutoff).basis(CORNER).q) < 5000
    )


def test_the_command_refuses_before_the_solve(cli):
    assert "states for --chern need" in cli("bands --twist 0.1 --chern", status=2).stderr


@pytest.mark.usefixtures("no_whole_matrix")
def test_the_command_gives_all_that_needs_no_states(cli, tmp_path, monkeypatch):
    hamiltonian = weak(strain=2e-4)  # Strain makes the valleys differ along the path.
    monkeypatch.setattr("moire_relax.bands.choice.Choice.__call__", lambda *_: hamiltonian)
    figure = Figure()
    monkeypatch.setattr("moire_relax.cli.bands.file_figure", lambda: figure)
    line = "bands --twist 0.25 --mesh 3 --count 2 --points 4"
    assert "Dirac points    not searched for" in cli(f"{line} --bands b.csv --plot b.png").stdout
    fractions = hamiltonian.path(4, 2).fractions
    # The valley -K at k has the levels of the valley K at -k. Each row is one band, in meV.
    levels = [[whole(hamiltonian, sign * k, 2) for k in fractions] for sign in (1, -1)]
    expected = 1e3 * np.hstack(levels).T
    table = np.loadtxt("b.csv", delimiter=",", skiprows=1, usecols=range(4, 8), encoding="utf-8")
    assert_allclose(table.T, expected, rtol=0, atol=2e-3)
    drawn = [curve.get_ydata() for curve in figure.axes[0].lines]
    assert_allclose(drawn, expected, rtol=0, atol=2e-3)
    assert "Dirac point" not in [text.get_text() for text in figure.legends[0].get_texts()]
    pixels = imread(tmp_path / "b.png")[..., :3]
    for curve in figure.axes[0].lines:
        assert (abs(pixels - to_rgb(curve.get_color())).max(axis=-1) < 0.01).any()
    assert json.loads(cli(f"{line} --json").stdout)["dirac_points"] is None
    with pytest.raises(UnsupportedProblemError, match="Ask for fewer levels"):
        hamiltonian.levels(CORNER, 20)
