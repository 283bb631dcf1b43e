"""What `solve` writes and prints has the signs, sides and units of docs/conventions.md."""

import json
from functools import partial

import numpy as np
import pytest
import reported
from reported import ATOMIC, GEOMETRY, STACKINGS, UNEQUAL, Table, assert_close, printed

from moire_relax import Electrostatics, load_model, relax


@pytest.fixture(scope="module")
def result():
    return relax(UNEQUAL, GEOMETRY)


@pytest.fixture
def solve(cli, result):
    result.save("saved.npz")
    return lambda flags="": cli(f"solve --result saved.npz --no-stability {flags}").stdout


def expected_at(result, points):
    stackings = points @ reported.rigid_matrix().T + result.displacement(points)
    top = partial(result.layer_displacement, layer="top")
    return reported.local_observables(result.displacement, points) | {
        "adhesion": reported.adhesion(stackings),
        "corrugation": reported.spacing(stackings),
        "pseudomagnetic_field": reported.pseudomagnetic_field(top, points),
    }


def test_every_column_of_the_maps_follows_from_the_displacement(solve, result):
    solve("--maps maps.csv --map-points 5")
    table = Table("maps.csv")
    points = table.vectors()
    rigid = points @ reported.rigid_matrix().T
    assert_close(rigid, np.mgrid[:5, :5].reshape(2, -1).T / 5 @ ATOMIC)
    assert_close(table.vectors("displacement_"), result.displacement(points))
    assert_close(table.vectors("stacking_"), rigid + result.displacement(points))
    for name, values in expected_at(result, points).items():
        assert_close(table[name], values, name=name)
    assert table.units["x"] == table.units["corrugation"] == "angstrom"
    assert table.units["adhesion"] == "eV/angstrom^2"
    assert table.units["local_twist_deg"] == "degree"
    assert table.units["pseudomagnetic_field"] == "T"


def test_the_written_amplitudes_sum_to_the_displacement(solve, result):
    solve("--amplitudes modes.csv")
    table = Table("modes.csv")
    atomic = np.outer(table["n1"], reported.G1) + np.outer(table["n2"], reported.G2)
    assert_close(table.vectors("g_"), atomic @ reported.rigid_matrix(), 1e-10)
    points = np.array([[3.0, 11.0], [-17.0, 5.0]])
    phases = points @ table.vectors("g_").T
    summed = np.sin(phases) @ table.vectors("W_") + np.cos(phases) @ table.vectors("C_")
    assert_close(summed, result.displacement(points))


def test_the_json_gives_each_stacking_its_own_values(solve, result):
    record = json.loads(solve("--json"))
    points = np.array([record["point"][name] for name in STACKINGS])
    fractions = result.stacking(points) @ np.linalg.inv(ATOMIC)
    misses = (fractions - list(STACKINGS.values()) + 0.5) % 1 - 0.5
    assert abs(misses).max() < 0.03  # The relaxation moves each stacking a little.
    expected = expected_at(result, points)
    shears = np.column_stack([expected.pop("simple_shear_xy"), expected.pop("simple_shear_yx")])
    for key, values in (expected | {"simple_shears": shears}).items():
        assert_close([record[key][name] for name in STACKINGS], values, name=key)


def test_the_lower_of_ab_and_ba_has_the_larger_area(solve):
    at_ab, at_ba = reported.adhesion(np.array([STACKINGS["AB"], STACKINGS["BA"]]) @ ATOMIC)
    assert at_ba < at_ab
    record = json.loads(solve("--json"))
    areas = record["stacking_areas_apart"]
    assert areas["BA"] > 1.02 * areas["AB"]
    assert record["stacking_areas"]["AB"] == pytest.approx(areas["AB"] + areas["BA"])
    percents = [100 * areas[name] for name in STACKINGS]
    assert printed(solve(), "stacking areas") == pytest.approx(percents, abs=0.051)


def test_the_summary_is_in_the_units_that_it_names(solve, result):
    output = solve()
    expected = expected_at(result, np.array([result.point(name) for name in STACKINGS]))
    for label, values in {
        "local twist (°)": expected["local_twist_deg"],
        "maximum shear (%)": 100 * expected["max_shear"],
        "stacking energy (meV/Å²)": 1000 * expected["adhesion"],
        "spacing (Å)": expected["corrugation"],
        "pseudomagnetic field (T)": expected["pseudomagnetic_field"],
    }.items():
        assert_close(printed(output, label), values, 1e-3, label)
    assert printed(output, "strain") == pytest.approx([1.2, -0.5, 20])
    first, second = ATOMIC @ np.linalg.inv(reported.rigid_matrix()).T
    lengths = np.linalg.norm([first, second, first - second], axis=1)
    assert printed(output, "moiré lengths") == pytest.approx(lengths, abs=0.0051)


@pytest.fixture(scope="module")
def polar():
    model = load_model("hbn-parallel")
    return relax(model, model.geometry(3, reported.STRAIN))


@pytest.fixture
def solve_polar(cli, polar):
    polar.save("polar.npz")
    line = "solve --result polar.npz --no-stability --electrostatics"
    return lambda flags="": cli(f"{line} {flags}").stdout


@pytest.mark.parametrize("blur", ["", "--smooth 4"])
def test_the_top_layer_lies_on_the_upper_side_of_the_potential_step(solve_polar, blur):
    flags = f"--constants piezo=0 --json --maps maps.csv --map-points 6 {blur}"
    record = json.loads(solve_polar(flags))["electrostatics"]
    for name in ("AB", "BA"):
        # Each layer has half of the step, less what the neighbouring domains cancel.
        half_step = record["potential_drop"][name] / 2
        assert 0.5 < record["potential"][name] / half_step < 1
        assert 0.5 < -record["bottom_potential"][name] / half_step < 1
    table = Table("maps.csv")
    assert np.corrcoef(table["potential"], table["potential_drop"])[0, 1] > 0.99
    assert np.corrcoef(table["bottom_potential"], table["potential_drop"])[0, 1] < -0.99


def test_a_layers_potential_is_high_where_its_own_charge_is_positive(solve_polar, polar):
    solve_polar("--constants drop=0 --maps maps.csv --map-points 6")
    table = Table("maps.csv")
    for layer, prefix in (("top", ""), ("bottom", "bottom_")):
        charges = table[f"{prefix}charge"]
        assert_close(charges, Electrostatics(polar).charge(table.vectors(), layer))
        assert np.corrcoef(table[f"{prefix}potential"], charges)[0, 1] > 0.99


def test_the_printed_charges_and_potentials_have_their_layers_and_units(solve_polar, polar):
    output = solve_polar("--surroundings 5")
    fields = Electrostatics(polar, surroundings=5)
    points = [polar.point(name) for name in STACKINGS]
    for layer in ("top", "bottom"):
        per_cm2 = 1e16 * fields.charge(points, layer)
        assert_close(printed(output, f"{layer} charge (10¹² e/cm²)"), per_cm2 / 1e12, 0.01)
        millivolts = 1000 * fields.potential(points, layer)
        assert_close(printed(output, f"{layer} potential (mV)"), millivolts, 0.01)
    drops = 1000 * fields.potential_drop(points)
    assert_close(printed(output, "above minus below (mV)"), drops, 0.01)
