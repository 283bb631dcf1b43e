"""What a flake reports has the right layer, sign and unit, on a substrate that is unlike it."""

import json
from functools import partial

import attrs
import numpy as np
import pytest
import reported
from reported import ATOMIC, STRAIN, UNEQUAL, Table, assert_close, printed

from moire_relax import Layer, Outline, Sample, relax_sample, save_model

OFFSET = np.array([0.1, 0.25])
CORNERS = [[-12, -8], [12, -8], [12, 8], [-12, 8]]
OUTLINE = Outline(CORNERS)


def relaxed(model=UNEQUAL, twist_deg=3, offset=OFFSET, substrate="rigid"):
    flake = Sample(model, OUTLINE, twist_deg, STRAIN, offset=offset, substrate=substrate)
    return relax_sample(flake, 0.01)


def total_energy(result):
    return (result.energy + result.rigid_energy) * 24 * 16


@pytest.fixture(scope="module")
def flake():
    return relaxed()


@pytest.fixture
def sample(cli):
    save_model(UNEQUAL, "model.toml")
    np.savetxt("corners.csv", CORNERS, delimiter=",", header="x (A),y (A)", comments="")
    problem = f"--model model.toml --outline corners.csv --on rigid {reported.STRAIN_FLAGS}"
    line = f"sample {problem} --twist 3 --offset 0.1,0.25 --tolerance 0.01"
    return lambda flags: cli(f"{line} {flags}").stdout


def test_a_substrate_gives_way_by_its_own_moduli(flake):
    moves = []
    gains = []
    for modulus in (25, 50):
        bottom = Layer(modulus, modulus, reported.CONSTANT)
        result = relaxed(attrs.evolve(UNEQUAL, bottom=bottom), substrate="elastic")
        moves.append(result.layer_displacement([[5, 3], [-7, 2]], "bottom"))
        gains.append(flake.energy - result.energy)
    # A stiff substrate responds linearly, so one twice as stiff moves and gains half as much.
    assert_close(moves[0], 2 * moves[1], 0.02)
    assert gains[1] > 0
    assert gains[0] == pytest.approx(2 * gains[1], rel=0.02)


def test_the_written_force_and_torque_are_the_slopes_of_the_energy(sample, flake):
    output = sample("--output row.csv")
    table = Table("row.csv")
    step = 0.002
    force = []
    for move in step * np.linalg.inv(ATOMIC):
        behind, ahead = (total_energy(relaxed(offset=OFFSET + x)) for x in (-move, move))
        force.append((behind - ahead) / (2 * step))
    behind, ahead = (total_energy(relaxed(twist_deg=3 + x)) for x in (-step, step))
    torque = (behind - ahead) / np.radians(2 * step)
    assert_close(table.vectors("force_")[0], force, 1e-3)
    assert table["torque"] == pytest.approx([torque], rel=1e-3)
    assert table["total_energy"] == pytest.approx([total_energy(flake)])
    assert [*table["offset_1"], *table["offset_2"]] == pytest.approx(OFFSET)
    assert printed(output, "force") == pytest.approx(force, abs=1e-3)
    assert printed(output, "torque")[0] == pytest.approx(torque, abs=0.06)
    assert printed(output, "flake") == pytest.approx([3.84, 2.4, 1.6])
    record = json.loads(sample("--json"))
    assert_close(record["force"], force, 1e-3)


def test_a_flakes_maps_follow_from_its_displacement(cli, flake):
    flake.save("saved.npz")
    cli("sample --result saved.npz --maps maps.csv --map-points 4")
    table = Table("maps.csv")
    points = table.vectors()
    stackings = points @ reported.rigid_matrix().T + OFFSET @ ATOMIC + flake.displacement(points)
    assert_close(table.vectors("stacking_"), stackings)
    assert_close(table["adhesion"], reported.adhesion(stackings))
    assert_close(table["corrugation"], reported.spacing(stackings))
    for name, values in reported.local_observables(flake.displacement, points).items():
        assert_close(table[name], values, name=name)
    # On a rigid substrate, the flake has all of δU.
    assert not flake.layer_displacement(points, "bottom").any()
    top = partial(flake.layer_displacement, layer="top")
    assert_close(top(points), flake.displacement(points))
    assert_close(table["pseudomagnetic_field"], reported.pseudomagnetic_field(top, points), 1e-3)


def test_the_static_friction_is_the_steepest_rise_of_the_energy(cli):
    # This short slide climbs out of a well, so the force is against it all the way.
    flake = "--disc 1nm --on rigid --twist 0 --offset 0.36,1/3 --tolerance 0.01"
    record = json.loads(cli(f"sample {flake} --slide 0.02,0 --steps 4 --json").stdout)
    step = 0.02 / 4 * reported.CONSTANT
    rises = np.gradient(record["curve"]["total_energy"], step, edge_order=2)
    assert rises.min() > 0
    assert record["static_friction"] == pytest.approx(rises.max(), rel=0.01)


def test_a_pinned_region_reports_its_picture_and_its_misses(cli):
    sides = ATOMIC @ np.linalg.inv(reported.rigid_matrix(3, eps1=0.004, eps2=0)).T
    sites = [300, -120] + np.mgrid[:3, :3].reshape(2, -1).T @ sides
    sites += np.random.default_rng(0).normal(0, 0.5, sites.shape)
    np.savetxt("sites.csv", sites, delimiter=",", header="x (A),y (A)", comments="")
    flags = "--sites --pin-stiffness 10 --tolerance 0.05 --maps maps.csv --map-points 8 --json"
    record = json.loads(cli(f"sample sites.csv {flags}").stdout)
    distances = np.linalg.norm(record["pin_misses"], axis=1)
    assert record["rms_pin_miss"] == pytest.approx(np.sqrt(np.mean(distances**2)))

    table = Table("maps.csv")
    frame = record["measurement"]
    turned = (table["x"] + 1j * table["y"]) * np.exp(1j * np.radians(frame["angle_deg"]))
    seen = table.vectors("picture_")
    assert_close(seen, frame["origin"] + np.column_stack([turned.real, turned.imag]))
    # The stacking energy is highest near the sites, which are AA.
    to_a_site = np.linalg.norm(seen[:, None] - sites, axis=-1).min(axis=1)
    inside = table["within_pins"] == 1
    assert np.corrcoef(to_a_site[inside], table["adhesion"][inside])[0, 1] < -0.8
