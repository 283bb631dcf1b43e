"""Phonons and stability, against a dense diagonalisation, against ``relax`` and in their limits."""

import json

import attrs
import numpy as np
import pytest
from hypothesis import given, settings, strategies as st
from matplotlib.figure import Figure
from numpy.testing import assert_allclose
from phonon_values import CASES
from reference_values import CK
from strategies import heterobilayers, rounded, strains, twists

from moire_relax import (
    Bilayer,
    Heterostrain,
    InputError,
    IterativeFourier,
    Layer,
    MoireGeometry,
    Phonons,
    QuadraticClosedForm,
    Stack,
    UnsupportedProblemError,
    load_model,
    plot_phonons,
    relax,
    relax_stack,
    stability,
)
from moire_relax.models.model_file import model_names
from moire_relax.vibrations.dynamics import Bodies
from moire_relax.vibrations.spectra import LowestModeSolver
from moire_relax.vibrations.stability import stiffnesses

RHO = 24.022 / (3**0.5 / 2 * 2.46**2)
MEV, SPEED = 64.654151, 9822.6947
few = settings(max_examples=5)
wave_vectors = st.tuples(rounded(-1.5, 1.5), rounded(-1.5, 1.5)).map(np.array)


def squares(energies):
    return energies * abs(energies)


@pytest.mark.parametrize("name", CASES)
def test_reference_phonons(name):
    case, (model_name, twist, strain) = CASES[name], CASES[name]["problem"]
    model = load_model(model_name)
    result = relax(model, model.geometry(twist, Heterostrain(*strain)))
    phonons = Phonons(result)
    q, stiffnesses, energies = map(np.array, zip(*case["points"], strict=True))
    ours = 1e3 * phonons.energies(q, energies.shape[1])
    assert_allclose(squares(ours), squares(energies), rtol=0, atol=2e-5)
    assert 1e3 * phonons.shear_mode == pytest.approx(case["shear_mode"], rel=1e-6)
    assert_allclose(phonons.speeds(list(case["speeds"])), list(case["speeds"].values()), rtol=1e-5)
    assert phonons.error_estimate < 1e-6
    waves, cartesian = phonons._basis(8)[0], q @ result.geometry.reciprocal_vectors
    lowest = LowestModeSolver(waves, Bodies.relative(result.bilayer), 1, 1e-11).values(cartesian)
    assert_allclose(lowest[:, 0], stiffnesses, rtol=0, atol=1e-8)


@pytest.mark.parametrize(
    ("twist", "strain", "q", "stiffness", "supercell", "energy"),
    [
        (0, (0.008, 0.008), (2 / 3, 1 / 3), -4.694e-4, ((1, -1), (1, 2)), -4.8756006e-4),
        (0.5, (0.01, -0.0016), (0.5, 0), -1.380e-4, ((2, 0), (0, 1)), -5.3170805e-4),
        (0.3, (0.005, -0.0008), (0.5, 0), -2.328e-5, ((2, 0), (0, 1)), -8.1539720e-4),
    ],
)
def test_an_unstable_moire_has_a_lower_supercell(twist, strain, q, stiffness, supercell, energy):
    result = relax(CK, MoireGeometry(twist, Heterostrain(*strain)))
    found = stability(result)
    assert (found.stable, found.q, found.supercell) == (False, q, supercell)
    assert found.stiffness == pytest.approx(stiffness, rel=4e-4)
    lower = relax_stack(Stack.from_bilayer(CK, result.geometry, found.supercell), 1e-5).energy
    assert result.energy > lower == pytest.approx(energy, rel=2e-8)


def test_a_moire_that_only_long_waves_upset_is_unstable():
    result = relax(CK, MoireGeometry(0.244, Heterostrain(0.012, 0.006, 30)))
    found, phonons = stability(result), Phonons(result)
    assert phonons.energies(np.mgrid[:4, :6].reshape(2, -1).T[1:] / 6, 1).min() > 0
    assert found.stable is False
    assert phonons.energies(found.q, 1) < 0


@pytest.mark.parametrize("name", model_names())
def test_each_presets_masses_are_those_of_its_atoms(name):
    weights = {"B": 10.81, "C": 12.011, "N": 14.007, "S": 32.06}  # IUPAC's, in amu
    weights |= {"Se": 78.971, "Te": 127.6, "Mo": 95.95, "W": 183.84}
    model = Bilayer.from_model(load_model(name))
    expected = [
        sum(weights[symbol] for symbol in [atom.symbol for atom in layer.atoms] or "CC")
        / (3**0.5 / 2 * layer.lattice_constant**2)
        for layer in (model.top, model.bottom)
    ]
    assert_allclose(Phonons(relax(model, model.geometry(5))).mass_densities, expected, rtol=1e-6)


@pytest.mark.parametrize("name", ["carr-kaxiras", "mos2-antiparallel", "graphene-hbn"])
def test_a_pure_twist_is_stable(name):
    model = load_model(name)
    found = stability(relax(model, model.geometry(0.7)))
    assert found.stable is True
    assert found.stiffness > 0


@pytest.mark.parametrize(("twist", "eps", "verdict"), [(0.525, 0.008, True), (0.35, 0.009, None)])
def test_rows_that_slide_almost_freely_get_a_larger_basis(twist, eps, verdict):
    found = stability(relax(CK, MoireGeometry(twist, Heterostrain.uniaxial(eps, 30))))
    assert found.stable is verdict
    assert abs(found.stiffness) < 1e-7


def test_the_speeds_follow_from_the_energy_of_strained_moires(strained):
    """A long phason is a slow change of A, which drags the pattern along with it."""
    n, step, matrix = np.array([np.cos(0.6), np.sin(0.6)]), 2e-5, strained.geometry.matrix

    def energy(e):
        a = matrix + step * np.outer(e, n)
        strain = Heterostrain.from_matrix((a + a.T) / 2)
        return relax(CK, MoireGeometry(np.degrees(a[1, 0] - a[0, 1]) / 2, strain)).energy

    def second(e):
        return (energy(e) + energy(-e) - 2 * strained.energy) / step**2

    xx, yy, both = (second(np.array(e)) for e in ([1, 0], [0, 1], [1, 1]))
    stiffness = np.array([[xx, (both - xx - yy) / 2], [(both - xx - yy) / 2, yy]])
    stiffness += (CK.shear_modulus * np.eye(2) + CK.bulk_modulus * np.outer(n, n)) / 2
    _, g, sine, _ = strained.modes
    G = g @ np.linalg.inv(matrix)
    mass = RHO / 2 * (np.eye(2) + (G.T * (sine**2).sum(axis=1)) @ G)
    expected = SPEED * np.sqrt(np.sort(np.linalg.eigvals(np.linalg.solve(mass, stiffness))))
    assert_allclose(Phonons(strained).speeds(np.degrees(0.6)), expected, rtol=1e-5)


@pytest.mark.parametrize("bottom", [Layer(13, 9), Layer(6, 4)])
def test_without_adhesion_there_is_free_sound(bottom):
    model = Bilayer(Layer(13, 9), bottom, ())
    phonons = Phonons(relax(model, model.geometry(2)), (5, 5))
    moduli = sorted(
        {
            x
            for y in (model.top, bottom)
            for x in (y.shear_modulus, y.shear_modulus + y.bulk_modulus)
        }
    )
    assert_allclose(phonons.speeds(20), SPEED * np.sqrt(np.divide(moduli, 5)), rtol=1e-9)
    q = np.array([0.2, 0.1])
    k = (np.mgrid[-3:4, -3:4].reshape(2, -1).T + q) @ model.geometry(2).reciprocal_vectors
    free = np.sort(np.sqrt(np.outer((k**2).sum(axis=1), moduli) / 5), axis=None)[:8]
    assert_allclose(1e3 * phonons.energies(q), MEV * free, rtol=1e-8)
    assert stability(phonons.result).stable is True


@few
@given(heterobilayers(), twists(1.5), strains(0.003), wave_vectors)
def test_time_reversal_and_the_period(model, twist, strain, q):
    phonons = Phonons(relax(model, model.geometry(twist, strain)), (4.6, 9))
    here, back, next_zone = squares(1e3 * phonons.energies([q, -q, q + np.array([2, -1])], 5))
    assert_allclose([back, next_zone], [here, here], rtol=1e-7, atol=1e-6)


@few
@given(twists(), wave_vectors)
def test_sixfold_symmetry(twist, q):
    turned = np.array([q[0] - q[1], q[0]])
    energies = squares(1e3 * Phonons(relax(CK, MoireGeometry(twist))).energies([q, turned]))
    assert_allclose(*energies, rtol=1e-7, atol=1e-6)


def test_the_zero_modes_slide_the_pattern(strained):
    modes, points = (
        Phonons(strained).modes([1, 0], 2),
        np.random.default_rng(0).normal(0, 99, (40, 2)),
    )
    slopes = strained.displacement_gradient(points) + strained.geometry.matrix.T
    for mode in (0, 1):
        pattern = modes.displacement(points, mode).ravel()
        slides = slopes.swapaxes(0, 1).reshape(2, -1).T
        assert_allclose(slides @ np.linalg.lstsq(slides, pattern)[0], pattern, atol=1e-3)
    assert_allclose(modes.relative_share, 1)


def test_a_mode_is_a_bloch_wave_whose_layers_add_up():
    model = load_model("graphene-hbn")
    result, point = relax(model, model.geometry(1)), np.array([13.0, 31.0])
    modes = Phonons(result).modes([0.2, 0.1], 4)
    top, bottom = (modes.displacement(point, 2, layer) for layer in ("top", "bottom"))
    moved = modes.displacement(point + result.geometry.lattice_vectors[0], 2)
    assert_allclose(moved, (top - bottom) * np.exp(0.4j * np.pi), atol=1e-10)


def test_without_adhesion_the_lowest_mode_moves_the_heavy_layer_alone():
    model, point = Bilayer(Layer(13, 9), Layer(13, 9), ()), [13.0, 31.0]
    modes = Phonons(relax(model, model.geometry(2)), (5, 20)).modes([0.2, 0.1], 1)
    sizes = [np.linalg.norm(modes.displacement(point, 0, layer)) for layer in ("top", "bottom")]
    assert_allclose(np.square(sizes) * [5, 20], [0, 5 * 20 / (5 + 20)], atol=1e-6)


def test_nearly_equal_layers_have_the_relative_bands_and_free_sound(strained):
    modes = Phonons(strained, (RHO, RHO * (1 + 1e-7))).modes([0.2, 0.1], 4)
    assert_allclose(modes.relative_share, [1, 0, 1, 0], atol=1e-6)
    assert_allclose(modes.energies[::2], Phonons(strained).energies([0.2, 0.1], 2), rtol=1e-6)


def test_the_density_of_states_of_free_sound_is_debyes():
    model = Bilayer(Layer(13, 9), Layer(13, 9), ())
    result = relax(model, model.geometry(2))
    energies, density = Phonons(result, (5, 5)).density_of_states(mesh=24, count=3, bins=12)
    slowness = (1 / 9 + 1 / 22) * 5 / (1e-3 * MEV) ** 2
    assert_allclose(
        density[2:], (result.geometry.area * energies * slowness / (2 * np.pi))[2:], rtol=0.04
    )


def test_the_path_of_a_strained_cell_touches_each_edge_and_corner_of_the_zone(strained):
    path, reciprocal = Phonons(strained).path(20, 2), strained.geometry.reciprocal_vectors
    neighbours = np.mgrid[-2:3, -2:3].reshape(2, -1).T
    for label, row in zip(path.labels, path.corners, strict=True):
        distances = np.linalg.norm((path.fractions[row] - neighbours) @ reciprocal, axis=1)
        assert np.isclose(distances, distances.min()).sum() == "ΓMK".index(label[0]) + 1
    assert (len(set(path.labels)), path.energies.shape) == (6, (20, 2))


def test_what_is_no_minimum_or_has_no_mass_is_refused(strained):
    geometry = MoireGeometry(5)
    fields = {
        "smoothed": strained.smoothed(1),
        "formula": QuadraticClosedForm().solve(CK, geometry),
        "off by": attrs.evolve(IterativeFourier().solve(CK, geometry), known_error=1e-3),
    }
    for words, result in fields.items():
        for use in (Phonons, stability):
            with pytest.raises(UnsupportedProblemError, match=words):
                use(result)
    model = Bilayer(Layer(6, 4, 3.2), Layer(6, 4, 3.2), (1e-3,))
    with pytest.raises(UnsupportedProblemError, match="mass_densities"):
        Phonons(relax(model, model.geometry(4)))
    with pytest.raises(InputError, match="fractions of g1 and g2"):
        Phonons(strained).energies(0.5)


def test_solve_gives_the_verdict_and_advice_that_works(cli):
    line = "solve --twist 0.5 --strain 1% --tolerance 1e-5"
    outcome = cli(f"{line} --json")
    one = json.loads(outcome.stdout)
    assert one["stability"]["stable"] is False
    flag = outcome.stderr.partition("give ")[2].partition(" to ")[0]
    assert (
        json.loads(cli(f"{line} {flag} --max-cells 2 --json").stdout)["energy"]
        < 1.02 * one["energy"]
    )
    assert "not checked" in cli(f"{line} --no-stability").stdout
    assert "stability" not in cli("solve --twist 2").stdout
    assert "stable to longer" in cli("solve --twist 2 --stability").stdout
    assert "would take long" in cli("solve --twist 0.05 --strain 0.1% --tolerance 1e-4").stdout


def test_the_command(cli):
    cli("solve --twist 2 --save r.npz")
    record = json.loads(cli("phonons --result r.npz --json").stdout)
    cli("phonons --twist 2 --unit 1/cm --points 7 --mesh 3 --bands b.csv --dos d.csv")
    bands = np.loadtxt("b.csv", delimiter=",", skiprows=1, usecols=range(4, 12), encoding="utf-8")
    at_m = bands[2] / 8065.543937
    assert_allclose(at_m, record["energies"]["M"], rtol=1e-7)
    assert "leave out it or --twist" in cli("phonons --result r.npz --twist 1", status=2).stderr
    assert "no minimum" in cli("phonons --twist 2 --solver cubic", status=2).stderr


def test_the_picture_has_the_bands_in_its_unit():
    phonons = Phonons(relax(CK, MoireGeometry(3)))
    path, density = phonons.path(6, 3), phonons.density_of_states(3, 3)
    bands = plot_phonons(phonons, Figure(), path=path, density=density, unit="THz").axes[0]
    assert_allclose(bands.lines[0].get_ydata(), path.energies[:, 0] * 241.7989242)


@pytest.mark.parametrize(("name", "twist"), [("carr-kaxiras", 0.6), ("graphene-hbn", 0.5)])
def test_many_wave_vectors_at_once_miss_no_band_that_one_at_a_time_has(name, twist):
    """The path follows mirror lines, where a band can cross in from above without mixing."""
    model = load_model(name)
    phonons = Phonons(relax(model, model.geometry(twist)))
    path = phonons.path(30)
    alone = [phonons.energies(q) for q in path.fractions[1::3]]
    assert_allclose(path.energies[1::3] ** 2, np.square(alone), rtol=0, atol=1e-13)


def test_the_softest_of_the_race_is_the_least_of_all():
    result = relax(CK, CK.geometry(0.6, Heterostrain.uniaxial(0.008, 15)))
    every = stiffnesses(result, np.mgrid[:6, :6].reshape(2, -1).T[1:] / 6)
    assert stability(result).stiffness == pytest.approx(every.min(), rel=1e-3)


@pytest.mark.parametrize(("twist", "weight"), [(25, 1), (2, 1e-6)])
@pytest.mark.filterwarnings("ignore:.*is usual")
def test_single_precision_hides_no_tie_where_elasticity_dwarfs_the_adhesion(twist, weight):
    """Without adhesion, the softest wave is the longest transverse one: G q² / 2."""
    model = attrs.evolve(Bilayer.from_model(CK), shells=(weight * 1e-3,))
    geometry = model.geometry(twist)
    found, q = stability(relax(model, geometry)), np.hypot(*geometry.g_vector(1, 0)) / 6
    assert found.stiffness == pytest.approx(model.shear_modulus * q**2 / 2, rel=1e-3)
    assert (found.stable, found.q) == (True, (1 / 6, 0))
