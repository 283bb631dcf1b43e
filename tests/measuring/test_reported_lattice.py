"""What `measure` reports of a turned, strained lattice has the signs and axes of that lattice."""

import json

import numpy as np
import pytest
import reported
from reported import ATOMIC, Table, assert_close, printed

from moire_relax import measure_sites

ORIGIN = np.array([300.0, -120.0])
ANGLE = np.radians(12)
TURN = np.array([[np.cos(ANGLE), -np.sin(ANGLE)], [np.sin(ANGLE), np.cos(ANGLE)]])
#: The moiré of 1.5° and a uniaxial strain of 0.4 % at φ = 20°, in the crystal's axes.
SIDES = ATOMIC @ np.linalg.inv(reported.rigid_matrix(1.5, eps1=0.004, eps2=-0.16 * 0.004)).T
SITES = ORIGIN + np.mgrid[-3:4, -2:3].reshape(2, -1).T @ SIDES @ TURN.T


@pytest.fixture
def measure(cli):
    np.savetxt("sites.csv", SITES / 10, delimiter=",", header="x (nm),y (nm)", comments="")
    return lambda flags="": cli(f"measure sites.csv --sites {flags}").stdout


def test_the_json_and_the_summary_give_back_the_strain_and_the_turn(measure):
    record = json.loads(measure("--json"))
    output = measure()
    assert record["twist_deg"] == pytest.approx(1.5, rel=1e-3)
    assert record["strain"] == pytest.approx(0.004, rel=1e-3)
    # A lattice cannot tell apart two crystals that are turned by 60°.
    phi_deg = record["geometry"]["strain"]["phi_deg"]
    assert (phi_deg - 20 + 30) % 60 - 30 == pytest.approx(0, abs=0.05)
    assert (record["angle_deg"] - 12 + 30) % 60 - 30 == pytest.approx(0, abs=0.05)
    assert printed(output, "strain")[0] == pytest.approx(0.4, rel=1e-3)
    assert printed(output, "φ")[0] == pytest.approx(phi_deg, abs=0.05)
    assert printed(output, "crystal's x")[0] == pytest.approx(record["angle_deg"], abs=0.051)


def test_the_written_sites_and_maps_are_in_the_pictures_axes_and_in_angstrom(measure):
    measure("--save-sites found.csv --maps maps.csv")
    assert_close(np.sort(Table("found.csv").vectors(), axis=0), np.sort(SITES, axis=0))
    table = Table("maps.csv")
    assert table.vectors().mean(axis=0) == pytest.approx(ORIGIN, abs=30)
    assert_close(table["twist_deg"], 1.5, 1e-3)
    assert_close(table["strain"], 0.004, 1e-3)


def test_the_sites_lie_at_aa_in_the_crystals_axes():
    found = measure_sites(SITES)
    points = found.to_crystal(SITES)
    fractions = points @ np.linalg.inv(found.geometry.lattice_vectors)
    assert abs(fractions - fractions.round()).max() < 1e-3
    assert_close(found.to_picture(points), SITES)


def test_a_table_of_images_keeps_width_and_height_apart(cli):
    rows, columns = np.mgrid[:120, :150]
    points = np.stack([5.0 * columns, 7.0 * rows], axis=-1)
    waves = reported.STAR @ reported.rigid_matrix(1.5, eps1=0.004, eps2=-0.16 * 0.004)
    np.save("scan.npy", np.cos(points @ waves.T).sum(axis=-1))
    cli("measure scan.npy --pixel-size 5A,7A --crop 4,10,140,118 --each --output table.csv")
    table = Table("table.csv")
    expected = {"pixel_width": 5, "pixel_height": 7, "twist_deg": 1.5, "strain": 0.004}
    expected |= {"left": 4, "top": 10, "right": 140, "bottom": 118}
    for name, value in expected.items():
        assert table[name] == pytest.approx([value], rel=0.01), name
