"""Stacks against an independent minimiser, exact mappings to a bilayer, and symmetry."""

import math

import attrs
import numpy as np
import pytest
from hypothesis import given, settings, strategies as st
from numpy.testing import assert_allclose
from reference_values import CK
from stack_values import EXPECTED
from strategies import POINTS, heterobilayers, rounded, strains, twists, user_models

from moire_relax import (
    Bilayer,
    ConvergenceError,
    Heterostrain,
    Sheet,
    Stack,
    UnsupportedProblemError,
    load_model,
    relax,
    relax_stack,
)
from moire_relax.functional.grid import Cell, Grid
from moire_relax.stacks.energy import StackFunctional

T, ZERO = (1 / 3, 1 / 3), (0, 0)
few = settings(max_examples=6)
# First-order helical stacks warn that they are one domain of a supermoiré.
pytestmark = pytest.mark.filterwarnings("ignore:.*supermoiré")


def graphene(twists_deg, offsets=None, **more):
    offsets = offsets or [ZERO] * len(twists_deg)
    return Stack([Sheet(t, offset=f) for t, f in zip(twists_deg, offsets, strict=True)], CK, **more)


def on_hbn():
    hbn = load_model("graphene-hbn")
    upper = attrs.evolve(Bilayer.from_model(CK), top=LAYER, bottom=LAYER)
    sheets = [Sheet(-0.58), Sheet(0), Sheet(1.15)]
    return Stack(sheets, [attrs.evolve(hbn, top=LAYER), upper], max_misfit=1e-4)


LAYER = attrs.evolve(Bilayer.from_model(CK).top, name="graphene")
CASES = {
    "alternating-trilayer": lambda: graphene([0.5, -0.5, 0.5], order="exact"),
    "alternating-five-layers": lambda: graphene(
        [0, 1.9, 0, 1.9, 0], [ZERO, ZERO, (0.2, 0.1), (0.4, -0.3), (-0.1, 0.3)]
    ),
    "double-bilayer-ab-ab": lambda: graphene([0, 0, 1.05, 1.05], [ZERO, T, T, (2 / 3, 2 / 3)]),
    "double-bilayer-ab-ba": lambda: graphene([0, 0, 1.05, 1.05], [ZERO, T, T, ZERO]),
    "mono-bilayer-strained": lambda: Stack(
        [Sheet(), Sheet(offset=T), Sheet(0.6, Heterostrain(0.004, -0.00064, 20), T)], CK
    ),
    "twisted-layer-on-graphite": lambda: Stack(
        [Sheet(offset=(ZERO, T)[i % 2], rigid=i == 0) for i in range(12)] + [Sheet(0.3, offset=T)],
        CK,
    ),
    "helical-one-cell": lambda: graphene([-1.8, 0, 1.8]),
    "helical-one-cell-held": lambda: graphene([-1.8, 0, 1.8], [ZERO, ZERO, (0.1, 0.25)], held=[1]),
    "twisted-bilayer-on-hbn": on_hbn,
    "double-moire-2-to-3": lambda: graphene([1, 0, 1.5]),
    "supercell-2x1-uniaxial": lambda: Stack.from_bilayer(
        CK, CK.geometry(0.5, Heterostrain.uniaxial(0.01)), [[2, 0], [0, 1]]
    ),
    "helical-supermoire": lambda: graphene([-1.79, 0, 1.58], order="exact", max_misfit=1e-4),
}


@pytest.mark.parametrize(
    "name",
    [
        pytest.param(name, marks=pytest.mark.slow if name == "helical-supermoire" else ())
        for name in EXPECTED
    ],
)
def test_reference_stacks(name):
    result, expected = relax_stack(CASES[name]()), EXPECTED[name]
    assert result.energy == pytest.approx(expected["energy"], rel=1e-9, abs=0)
    assert result.rigid_energy == pytest.approx(expected["rigid"], rel=1e-6, abs=1e-15)
    assert result.error_estimate < 1e-8
    for key, ours in (
        ("elastic", result.elastic_energies),
        ("adhesion", result.adhesion_energies),
        ("rms", result.rms_displacements),
    ):
        assert_allclose(ours, expected[key], rtol=0, atol=1e-6 * np.abs(expected[key]).max())
    if "offsets" in expected:
        assert_allclose((result.offsets - expected["offsets"] + 0.5) % 1, 0.5, rtol=0, atol=1e-6)
    for index, shift in enumerate(expected.get("at_13_31", [])):
        assert_allclose(result.layer_displacement([13, 31], index), shift, rtol=0, atol=1e-6)


def test_the_way_of_large_cells_finds_the_same_supermoire_with_fewer_products(monkeypatch):
    monkeypatch.setattr("moire_relax.minimise.stages.LARGE", 1000)
    reports = []
    result = relax_stack(CASES["helical-supermoire"](), progress=reports.append)
    assert result.energy == pytest.approx(EXPECTED["helical-supermoire"]["energy"], rel=1e-9, abs=0)
    assert result.error_estimate < 1e-8
    last = max(x.evaluations for x in reports if x.stage == "finding the softest modes")
    assert reports[-1].evaluations - last < 75


def bilayer_energy(twist_deg, model=CK):
    return relax(model, model.geometry(twist_deg)).energy


@given(st.one_of(user_models(), heterobilayers()), twists(), strains())
def test_two_layers_are_the_bilayer(model, twist, strain):
    geometry = model.geometry(twist, strain)
    stack, bilayer = relax_stack(Stack.from_bilayer(model, geometry)), relax(model, geometry)
    assert_allclose(stack.energy, bilayer.energy, rtol=1e-11)
    for index, layer in enumerate(("bottom", "top")):
        shares = stack.layer_displacement(POINTS, index), bilayer.layer_displacement(POINTS, layer)
        assert_allclose(*shares, atol=2e-8)


@few
@given(twists(0.5))
def test_an_alternating_trilayer_is_two_softer_bilayers(twist):
    energy = relax_stack(graphene([0, twist, 0])).energy
    assert_allclose(energy, 2 * bilayer_energy(math.sqrt(2 / 3) * twist), rtol=1e-11)


@few
@given(twists(0.5))
def test_a_held_helical_trilayer_is_two_stiffer_bilayers(twist):
    energy = relax_stack(graphene([-twist, 0, twist], held=[1])).energy
    assert_allclose(energy, 2 * bilayer_energy(math.sqrt(2) * twist), rtol=1e-11)


@few
@given(user_models(), twists(0.5))
def test_a_rigid_layer_doubles_the_stiffness(model, twist):
    one = bilayer_energy(math.sqrt(2) * twist, model)
    on_top = relax_stack(Stack([Sheet(rigid=True), Sheet(twist)], model))
    assert_allclose(on_top.energy, one, rtol=1e-11)
    assert not on_top.layer_displacement(POINTS, 0).any()
    sandwich = Stack([Sheet(twist), Sheet(rigid=True), Sheet(twist)], model)
    assert_allclose(relax_stack(sandwich).energy, 2 * one, rtol=1e-11)


@few
@given(twists(1.0), st.sampled_from([[[2, 1], [0, 3]], [[1, -1], [1, 2]], [[0, 1], [2, 0]]]))
def test_a_supercell_of_a_pure_twist_repeats_one_cell(twist, supercell):
    energy = relax_stack(Stack.from_bilayer(CK, CK.geometry(twist), supercell)).energy
    assert_allclose(energy, bilayer_energy(twist), rtol=1e-11)


def test_the_trilayer_of_moirerelax():
    """De Beule's code stores -4.1113725349 meV per cell."""
    energy = relax_stack(CASES["alternating-trilayer"]()).energy
    assert 1e3 * energy * math.sqrt(3) / 2 * 2.46**2 == pytest.approx(-4.1113725349, abs=1e-9)


def test_relaxation_decays_into_the_bulk_as_a_chain_of_springs():
    sheets = [Sheet(offset=(ZERO, T)[i % 2]) for i in range(20)] + [Sheet(0.3, offset=T)]
    sizes = relax_stack(Stack(sheets, CK), 1e-6).rms_displacements
    assert sizes[10] / sizes[11] == pytest.approx(0.58626, abs=5e-5)


@few
@given(heterobilayers(), twists(1.0), strains(0.003), rounded(0, 1), rounded(0, 1))
def test_turning_a_stack_over_changes_no_energy(model, twist, strain, first, second):
    """Seen in a mirror that lies in the plane: each interface then has V(-U)."""
    turned = attrs.evolve(
        model, top=model.bottom, bottom=model.top, sine_shells=np.negative(model.sine_shells)
    )
    sheets = [Sheet(rigid=True), Sheet(twist, strain), Sheet(offset=(first, second))]
    up = relax_stack(Stack(sheets, [model, turned], held=[0, 1]))
    down = relax_stack(Stack(sheets[::-1], [model, turned], held=[0, 1]))
    assert_allclose(up.energy, down.energy, rtol=1e-10)
    assert_allclose(up.elastic_energies, down.elastic_energies[::-1], rtol=1e-6)


def test_the_lower_of_two_minima_is_found():
    stack = Stack.from_bilayer(CK, CK.geometry(0, Heterostrain.biaxial(0.008)), [[2, 0], [0, 2]])
    assert relax_stack(stack, 1e-5).energy == pytest.approx(-4.85446e-4, rel=2e-6)


def test_a_nearly_free_offset_is_no_saddle_and_no_error():
    result = relax_stack(graphene([1.5, 0, 2.1]))
    held = relax_stack(graphene([1.5, 0, 2.1], held=[1]))
    assert result.error_estimate < 1e-8
    # Freedom cannot raise the energy, except by the rounding of its sum.
    assert -1e-13 < result.energy / held.energy - 1 < 2e-8


def test_the_tolerance_is_met_and_the_estimate_is_honest():
    stack, points = (
        CASES["mono-bilayer-strained"](),
        np.random.default_rng(0).normal(0, 1e3, (999, 2)),
    )

    def field(result):
        return np.array([result.layer_displacement(points, index) for index in range(3)])

    exact = field(relax_stack(stack, 1e-12))
    for tolerance in (1e-3, 1e-7):
        result = relax_stack(stack, tolerance)
        error = np.linalg.norm(field(result) - exact) / np.linalg.norm(exact)
        assert error / 3 < result.error_estimate < tolerance
        assert error < tolerance


def test_derivatives():
    sheets = [Sheet(rigid=True), Sheet(offset=T), Sheet(2), Sheet(offset=(0.1, 0.2))]
    layout = Stack(sheets, CK).layout
    grid = Grid(Cell(layout), (10, 12))
    functional = StackFunctional(layout, [0, 2], np.zeros(3, complex), grid, 0.7, True)
    direction = 1e-3 * functional.noise()
    y, step = direction * np.cos(np.arange(direction.size)), 1e-5
    here, ahead, behind = (functional.at(y + k * step * direction) for k in (0, 1, -1))
    assert (ahead.energy - behind.energy) / (2 * step) == pytest.approx(here.gradient @ direction)
    change = (ahead.gradient - behind.gradient) / (2 * step)
    assert_allclose(here.hessian().product(direction), change, atol=1e-10)


def test_limits():
    with pytest.raises(UnsupportedProblemError, match=r"too large.*\n +max_misfit"):
        relax_stack(graphene([-1.8, 0, 1.8], order="exact", max_misfit=1e-5), max_grid_points=1e5)
    reports = []
    with pytest.raises(ConvergenceError, match="max_seconds") as caught:
        relax_stack(graphene([0, 0.05, 0]), max_seconds=1e-9, progress=reports.append)
    assert "will be long" in reports[0].note
    assert math.isnan(caught.value.last_iterate.error_estimate)
