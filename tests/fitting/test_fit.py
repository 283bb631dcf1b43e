import by_hand
import numpy as np
import pytest
from hypothesis import given
from matplotlib.figure import Figure
from numpy.testing import assert_allclose
from reference_values import CK
from strategies import heterobilayers, rotation, user_models

from moire_relax import AccuracyWarning, InputError, Layer, fit_model, load_model, plot_fit, relax

A1, A2 = 2.46 * np.array([[-0.5, 3**0.5 / 2], [-1, 0]])
CELL = 3**0.5 / 2 * 2.46**2
UNITS = {"energy_unit": "eV/A^2", "length_unit": "angstrom"}
RANDOM = np.random.default_rng(0).uniform(0, 3, (40, 2))
T = np.linspace(0, 1, 13)


def energies(shifts, model=CK):
    return by_hand.adhesion_and_force(model, shifts)[0]


@given(user_models() | heterobilayers())
def test_a_scan_of_a_model_returns_that_model(model):
    terms = {"shells": len(model.shells), "sine_shells": len(model.sine_shells)}
    fitted = fit_model(RANDOM, energies(RANDOM, model) - 7.5, layers=model, **terms, **UNITS)
    assert_allclose(
        fitted.shells + fitted.sine_shells, model.shells + model.sine_shells, atol=1e-14
    )
    geometry = model.geometry(2)
    assert_allclose(relax(fitted, geometry).energy, relax(model, geometry).energy, rtol=1e-9)


@pytest.mark.parametrize(
    ("given_shifts", "cartesian", "reading"),
    [
        (RANDOM / 10, RANDOM, {"length_unit": "nm"}),
        (RANDOM, RANDOM @ rotation(30).T, {"axis_deg": 30}),
        (RANDOM, RANDOM + (A1 + A2) / 3, {"origin": "AB"}),
        (RANDOM, RANDOM @ [A1, A2], {"coordinates": "fractional"}),
        (RANDOM, RANDOM @ [A1 - A2, A2], {"coordinates": "fractional-120"}),
        (T, np.outer(T - 1 / 3, A1 + A2), {"coordinates": "armchair-fraction", "origin": "BA"}),
        (T * 2.46 * 3**0.5, np.outer(T, A1 + A2), {"coordinates": "armchair"}),
    ],
)
def test_ways_to_give_shifts(given_shifts, cartesian, reading):
    fitted = fit_model(given_shifts, energies(cartesian), layers=CK, **UNITS | reading)
    assert_allclose(fitted.shells, CK.shells, rtol=1e-10)


@pytest.mark.parametrize(
    ("unit", "size"), [("meV/cell", 1e3 * CELL), ("eV/atom", CELL / 4), ("mJ/m^2", 16021.76634)]
)
def test_units_of_energy(unit, size):
    units = UNITS | {"energy_unit": unit, "atoms_per_cell": 4}
    assert_allclose(
        fit_model(RANDOM, size * energies(RANDOM), layers=CK, **units).shells, CK.shells
    )


def test_the_spacing_is_minimised_over_and_gives_the_heights():
    t, d = np.meshgrid(T, np.linspace(3.0, 4.0, 6))
    best = 3.35 + 0.25 * (2 * np.cos(2 * np.pi * t) + np.cos(4 * np.pi * t) + 1.5) / 4.5
    e = energies(t[..., None] * (A1 + A2)) + 0.02 * (d - best) ** 2
    line = UNITS | {"layers": CK, "coordinates": "armchair-fraction"}
    for keep in (T >= 0, T % (1 / 3) > 0.01):  # with and without AA and AB themselves
        fitted = fit_model(t[:, keep], e[:, keep], spacings=d[:, keep], **line)
        assert_allclose(fitted.shells, CK.shells, rtol=1e-9)
        assert_allclose([fitted.height_aa, fitted.height_ab], [3.60, 3.35])
    with pytest.raises(InputError, match="not bracketed"):
        fit_model(t[:3], e[:3], spacings=d[:3], **line)


@pytest.mark.parametrize("keep", [T >= 0, T % (1 / 3) > 0.01], ids=["read off", "fitted"])
def test_ab_and_ba_keep_their_own_heights(keep):
    model, t = load_model("graphene-hbn"), T[keep]
    best = sum(
        height * (3 + 4 * np.cos(phase) + 2 * np.cos(2 * phase)) / 9
        for height, place in [(3.5, 0), (3.3, 1 / 3), (3.1, 2 / 3)]
        for phase in [2 * np.pi * (t - place)]
    )
    e = energies(np.outer(t, A1 + A2) * model.lattice_constant / 2.46, model)
    line = UNITS | {"layers": model, "coordinates": "armchair-fraction", "sine_shells": 1}
    fitted = fit_model(t, e, spacings=best, **line)
    assert_allclose([fitted.height_aa, fitted.height_ab, fitted.height_ba], [3.5, 3.3, 3.1])


def test_repeats_that_disagree_are_not_hidden_by_the_minimum_over_spacing():
    t, d, scale = np.meshgrid(T, np.linspace(3.0, 4.0, 6), [0.5, 1.5])
    e = scale * energies(t[..., None] * (A1 + A2)) + 0.02 * (d - 3.4 - 0.1 * np.cos(7 * t)) ** 2
    with pytest.warns(AccuracyWarning, match="repeat a shift and a spacing"):
        fit_model(t, e, spacings=d, layers=CK, coordinates="armchair-fraction", **UNITS)


def test_errors_of_zero_give_an_unweighted_fit():
    noisy = energies(RANDOM) + NOISE / 100
    plain = fit_model(RANDOM, noisy, layers=CK, **UNITS)
    fitted = fit_model(RANDOM, noisy, errors=0 * NOISE, layers=CK, **UNITS)
    assert_allclose(fitted.shells, plain.shells, rtol=1e-11)
    with pytest.warns(AccuracyWarning, match="1 of the 40 errors .* are 0"):
        fitted = fit_model(RANDOM, noisy, errors=1e-6 * np.arange(40), layers=CK, **UNITS)
    assert_allclose(fitted.shells, plain.shells, rtol=1e-11)


def test_the_plot_names_the_model_and_the_stackings():
    line = UNITS | {"layers": CK, "coordinates": "armchair-fraction", "origin": "AB", "name": "PBE"}
    ax = plot_fit(fit_model(T, energies(np.outer(T + 1 / 3, A1 + A2)), **line), Figure().subplots())
    assert ax.get_title().startswith("PBE")
    assert "armchair" in ax.get_xlabel()
    top = ax.child_axes[0]
    assert [label.get_text() for label in top.get_xticklabels()] == ["AB", "SP", "BA", "AA", "AB"]
    assert_allclose(top.get_xticks() / (2.46 * 3**0.5), [0, 1 / 6, 1 / 3, 2 / 3, 1], atol=1e-12)


@pytest.mark.parametrize("errors", [None, np.full(40, 2e-5)])
def test_uncertainties_match_the_scatter_of_repeated_scans(errors):
    noisy = energies(RANDOM) + np.random.default_rng(1).normal(0, 2e-5, (150, 40))
    fits = [fit_model(RANDOM, e, errors=errors, layers=CK, **UNITS).fit for e in noisy]
    for name in ("c1", "c2", "c3"):
        stated = np.mean([fit.uncertainties[name] for fit in fits])
        assert np.std([fit.coefficients[name] for fit in fits]) == pytest.approx(stated, rel=0.2)


def test_a_vasp_scan_gives_its_authors_fit():
    """Energies in eV per cell along the diagonal, from github.com/jz-lu/ml-ph."""
    above_40 = [43.589, 46.868, 56.674, 60.875, 59.187, 59.187, 60.710, 56.676, 46.848]
    fitted = fit_model(
        np.arange(9) / 9,
        -40 - 1e-3 * np.array(above_40),
        layers=CK,
        lattice_constant=2.4768,
        coordinates="armchair-fraction",
        energy_unit="eV/cell",
    )
    per_cell = 1e3 * 3**0.5 / 2 * 2.4768**2 * np.array(fitted.shells)
    assert_allclose(per_cell, [4.134, -0.273, -0.258], atol=1e-3)


def test_a_line_cannot_see_the_second_sine_shell():
    model = load_model("mos2-antiparallel")
    e = energies(np.outer(T, A1 + A2) * 3.18 / 2.46, model)
    line = UNITS | {"layers": model, "coordinates": "armchair-fraction"}
    with pytest.raises(InputError, match="does not determine s2:"):
        fit_model(T, e, sine_shells=3, **line)
    assert_allclose(fit_model(T, e, sine_shells=[1, 3], **line).sine_shells, model.sine_shells)


NOISE = np.random.default_rng(2).normal(0, 1e-3, 40)


@pytest.mark.parametrize(
    ("shifts", "values", "words"),
    [
        (RANDOM, NOISE, "residual is"),
        (RANDOM, energies(RANDOM @ rotation(90).T), "far better with axis_deg = 30"),
        (RANDOM, energies(RANDOM + (A1 + A2) / 3), "far better with origin = 'AB'"),
        (RANDOM, 1e3 * energies(RANDOM), "Check the units"),
        (RANDOM, 0 * NOISE, "All the energies are equal"),
        (RANDOM, -energies(RANDOM), "AA below AB"),
        (RANDOM[:4], energies(RANDOM[:4]), "nothing tests the fit"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_a_poor_fit_does_not_pass_for_a_good_one(shifts, values, words):
    with pytest.warns(AccuracyWarning, match=words):
        fitted = fit_model(shifts, values, layers=CK, **UNITS)
    assert fitted.fit.warnings
    assert "POOR" in fitted.source


def test_spacings_that_are_no_distances_give_no_heights():
    with pytest.warns(AccuracyWarning, match="no heights"):
        fitted = fit_model(RANDOM, energies(RANDOM), spacings=0.2 + NOISE, layers=CK, **UNITS)
    assert fitted.height_aa is None


@pytest.mark.parametrize(
    ("changes", "words"),
    [
        ({"energy_unit": None}, "never guessed"),
        ({"length_unit": None}, "never guessed"),
        ({"energy_unit": "eV"}, "eV/cell"),
        ({"energy_unit": "eV/atom"}, "atoms_per_cell"),
        ({"layers": None}, "no elastic moduli"),
        ({"layers": Layer(5, 3, 3.18), "lattice_constant": 2.46}, "far from"),
        ({"scan": RANDOM[:3], "energies": NOISE[:3]}, "does not determine"),
        ({"scan": T, "energies": T, "coordinates": "zigzag-fraction"}, "does not determine"),
        ({"energies": NOISE[1:]}, "shape"),
        ({"errors": NOISE}, "must be positive"),
        ({"where": {"method": "PBE"}}, "serve a table"),
        ({"energies": 1e200 * NOISE}, "beyond"),
    ],
)
def test_refusals(changes, words):
    with pytest.raises(InputError, match=words):
        fit_model(**{"scan": RANDOM, "energies": energies(RANDOM), "layers": CK} | UNITS | changes)
