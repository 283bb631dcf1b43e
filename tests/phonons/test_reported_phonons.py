"""What the phonons report has the right layer, direction and unit, for unequal layers."""

import json

import numpy as np
import pytest
from reported import GEOMETRY, STRAIN, UNEQUAL, Table, assert_close, printed

from moire_relax import CarrKaxiras, MoireGeometry, Phonons, load_model, relax

#: Those of the top layer and of the bottom one, in amu/Å².
MASSES = (4.0, 30.0)


@pytest.fixture(scope="module")
def phonons():
    return Phonons(relax(UNEQUAL, GEOMETRY), MASSES)


@pytest.fixture
def command(cli, phonons):
    phonons.result.save("saved.npz")
    line = "phonons --result saved.npz --no-stability --mass-densities 4,30 --count 4"
    return lambda flags: cli(f"{line} {flags}").stdout


def test_the_slowest_sound_is_the_shear_wave_of_the_soft_and_heavy_bottom_layer(command):
    record = json.loads(command("--json"))
    # At 3° the layers hardly hold each other, so each carries its own two waves.
    squares = np.array([4 / 30, (8 + 4) / 30, 9 / 4, (12 + 9) / 4])
    alone = np.sqrt(squares * 1.602177e-19 / 1.660539e-27)
    for speeds in record["speeds"]:
        assert speeds == pytest.approx(alone, rel=0.05)


def test_the_slowest_mode_moves_the_bottom_layer_across_its_wave_vector(phonons):
    q = np.array([0.1, 0.05])
    modes = phonons.modes(q)
    points = np.array([[3.0, 11.0], [-17.0, 5.0]])
    bottom = modes.displacement(points, 0, "bottom")
    top = modes.displacement(points, 0, "top")
    assert np.linalg.norm(top) < 0.2 * np.linalg.norm(bottom)
    direction = q @ GEOMETRY.reciprocal_vectors
    along = bottom @ direction / np.linalg.norm(direction)
    assert np.linalg.norm(along) < 0.1 * np.linalg.norm(bottom)


@pytest.mark.parametrize(("unit", "in_one_ev"), [("cm-1", 8065.544), ("THz", 241.7989)])
def test_the_summary_and_the_bands_are_in_the_unit_asked_for(command, phonons, unit, in_one_ev):
    output = command(f"--unit {unit} --bands path.csv --points 14")
    table = Table("path.csv")
    q = np.column_stack([table["f1"], table["f2"]])
    assert_close(table["band_3"], in_one_ev * phonons.energies(q, 4)[:, 3], 1e-3)
    shear_mode = in_one_ev * phonons.shear_mode
    assert printed(output, "shear mode")[0] == pytest.approx(shear_mode, rel=1e-3)
    assert printed(output, "speeds at 30°") == pytest.approx(phonons.speeds(30), abs=0.51)


def test_the_recorded_speeds_are_the_slopes_of_the_bands_in_their_directions():
    phonons = Phonons(relax(CarrKaxiras(), MoireGeometry(1.5, STRAIN)))
    record = phonons.record(2)
    angles = np.radians(record["directions_deg"])
    length = 3e-4  # in 1/Å, which is a hundredth of the way across the zone
    q = length * np.column_stack([np.cos(angles), np.sin(angles)])
    fractions = q @ np.linalg.inv(phonons.result.geometry.reciprocal_vectors)
    hbar = 6.58212e-16  # eV s
    slopes = phonons.energies(fractions, 2) / (hbar * length * 1e10)
    assert abs(slopes[1] / slopes[5] - 1).max() > 0.01  # 30° is unlike -30°.
    assert_close(record["speeds"], slopes, 1e-3)


def test_the_known_masses_are_listed_from_the_top():
    model = load_model("mos2-wse2-parallel")
    weights = {"MoS2": 95.95 + 2 * 32.06, "WSe2": 183.84 + 2 * 78.971}
    expected = [
        weights[layer.name] / (0.75**0.5 * layer.lattice_constant**2)
        for layer in (model.top, model.bottom)
    ]
    phonons = Phonons(relax(model, model.geometry(4)))
    assert phonons.mass_densities == pytest.approx(expected)
