"""A measurement is carried on: to a saved result, to its mean cell, and to the right pins."""

import json
from functools import cache
from pathlib import Path

import numpy as np
import pytest
from matplotlib.figure import Figure

import moire_relax as mr
from moire_relax.geometry import lattice
from moire_relax.measuring.sites import read_sites

STRAINED = mr.MoireGeometry(1.5, mr.Heterostrain.uniaxial(0.005, 25))
TURN = lattice.rotation(0.3)
QUICK = "--max-grid-points 100"


def places(pixel, side=128):
    """Return where each pixel lies in the crystal. The first one is an AA site."""
    return pixel * np.mgrid[:side, :side].T @ TURN


def noisy(values):
    """Return an image with a fifth of its contrast as noise."""
    return values / values.std() + np.random.default_rng(0).normal(0, 0.2, values.shape)


def phases(geometry, points):
    """Return the phases of a moiré's three waves at these points."""
    return 2 * np.pi * points @ np.linalg.inv(geometry.lattice_vectors) @ [[1, 0, -1], [0, 1, -1]]


def walls(weights):
    """Return an image whose three families of walls have these brightnesses."""
    return noisy(np.exp(6 * (np.cos(phases(STRAINED, places(5))) - 1)) @ weights)


@cache
def on_hbn():
    """Return an image of graphene on hBN, with bright walls round dark AB domains."""
    model = mr.load_model("graphene-hbn")
    result = mr.relax(model, model.geometry(0.3), mr.IterativeFourier(1e-3))
    return noisy(model.adhesion(result.stacking(places(6))))


def distance_from_aa(points):
    """Return how far a picture's points lie from the true AA sites at most, in periods."""
    fractions = points @ TURN @ np.linalg.inv(STRAINED.lattice_vectors)
    return abs(fractions - np.rint(fractions)).max()


def write_sites(name, twist):
    """Write the sites of a moiré with this twist."""
    sites = np.mgrid[:6, :6].reshape(2, -1).T @ mr.MoireGeometry(twist).lattice_vectors
    np.savetxt(name, sites, delimiter=",", header="x (angstrom),y (angstrom)", comments="")


def test_the_saved_result_is_that_of_the_measured_geometry(cli):
    np.save("a.npy", walls([1, 1, 1]))
    found = json.loads(cli("measure a.npy --pixel-size 5A --save a.npz --json").stdout)
    saved = json.loads(cli("solve --result a.npz --json").stdout)
    assert saved["geometry"] == found["geometry"]
    assert saved["energy"] == pytest.approx(mr.relax(mr.CarrKaxiras(), STRAINED).energy, rel=0.01)


def test_each_file_saves_its_own_result(cli):
    write_sites("a.csv", 3)
    write_sites("b.csv", 4)
    line = "measure a.csv b.csv --sites --each --save "
    assert "--save {name}-r.npz" in cli(line + "r.npz", 2).output
    cli(line + "{name}-r.npz")
    twists = [mr.RelaxationResult.load(f"{name}-r.npz").geometry.twist_deg for name in "ab"]
    assert twists == pytest.approx([3, 4], rel=1e-4)


@pytest.mark.parametrize("weights", [(1, -0.8, 0.6), (-1, 1, 1), (-1, -0.7, 1), (1, 1, 1)])
def test_the_pins_lie_where_bright_and_dark_walls_cross(weights):
    found = mr.measure_image(walls(weights), 5)
    sample = mr.Sample.from_measurement(found)
    assert distance_from_aa(found.to_picture(sample.pins.points)) < 0.03
    rigid = sample.pins.points @ np.linalg.inv(found.geometry.lattice_vectors) + sample.offset
    assert abs(rigid - sample.pins.stackings).max() < 0.03


def test_the_saved_sites_lie_where_the_walls_cross(cli):
    np.save("a.npy", walls([1, -0.8, 0.6]))
    cli("measure a.npy --pixel-size 5A --save-sites s.csv")
    assert distance_from_aa(read_sites("s.csv", None)) < 0.03


def test_domains_that_are_pinned_as_aa_get_a_warning(cli):
    np.save("a.npy", on_hbn())
    line = f"sample a.npy --pixel-size 6A --model graphene-hbn {QUICK}"
    assert "(--stacking AB)" in cli(line, 2).output
    for stacking in ("AB", "AA"):
        assert "--stacking" not in cli(f"{line} --stacking {stacking}", 2).output


@pytest.mark.parametrize("has_triangles", [False, True])
def test_narrow_nodes_and_the_corners_of_triangles_are_not_doubted(cli, has_triangles):
    triangles = noisy(np.tanh(3 * np.sin(phases(STRAINED, places(5))).sum(axis=-1)))
    np.save("a.npy", triangles if has_triangles else walls([1, 1, 1]))
    line = f"sample a.npy --pixel-size 8A --model graphene-hbn {QUICK}"
    assert "--stacking" not in cli(line, 2).output


def test_a_stopped_solve_draws_its_pins_and_keeps_an_older_picture(cli):
    np.save("a.npy", walls([1, 1, 1]))
    Path("a.png").write_text("older")
    output = cli(f"sample a.npy --pixel-size 5A --plot a.png {QUICK}", 2).output
    (drawn,) = set(Path().glob("*.png")) - {Path("a.png")}
    assert drawn.name in output
    assert drawn.read_bytes().startswith(b"\x89PNG")
    assert Path("a.png").read_text() == "older"


def drawn_cell(found):
    """Return the mean cell, and the stacking's colours on the same pixels."""
    data, model = (ax.images[0] for ax in mr.plot_measurement(found, Figure()).axes[6:8])
    assert data.get_extent() == model.get_extent()
    means = np.asarray(data.get_array())
    colours = np.asarray(model.get_array())
    rows = ((np.arange(len(means)) + 0.5) * len(colours) / len(means)).astype(int)
    return means, colours[np.ix_(rows, rows)], data.get_extent()


@pytest.mark.parametrize("calibration", [None, (1.08, 0.94, 0)])
def test_the_mean_cell_and_the_stacking_are_in_the_axes_of_the_scan(calibration):
    def pattern(points):
        return np.cos(phases(STRAINED, points)).sum(axis=-1)

    true_pixel = 5 / np.array(calibration[:2]) if calibration else 5
    image = noisy(pattern(places(true_pixel)))
    means, colours, extent = drawn_cell(mr.measure_image(image, 5, calibration=calibration))
    steps = 10 * np.linspace(*extent[:2], 2 * len(means) + 1)[1::2]
    truth = pattern(np.stack(np.meshgrid(steps, steps), axis=-1) @ TURN)
    assert np.corrcoef(means.ravel(), truth.ravel())[0, 1] > 0.99
    is_aa = colours.max(axis=-1) < 0.2
    assert truth[is_aa].min() > 2


def test_the_large_domain_of_the_model_lies_on_that_of_the_image():
    found = mr.measure_image(on_hbn(), 6, model=mr.load_model("graphene-hbn"), compressed=False)
    means, colours, _ = drawn_cell(found)
    blueness = colours[..., 2] - colours[..., 0]
    assert np.corrcoef(means.ravel(), blueness.ravel())[0, 1] < -0.8


def test_a_saved_measurement_repeats_its_own_warnings_alone(cli):
    write_sites("a.csv", 20)
    write_sites("b.csv", 3)
    rows = json.loads(cli("measure a.csv b.csv --sites --each --save {name}.npz --json").stdout)
    assert [bool(row["warnings"]) for row in rows["files"]] == [True, False]
    for name, row in zip("ab", rows["files"], strict=True):
        repeated = json.loads(cli(f"solve --result {name}.npz --json").stdout)["warnings"]
        assert [text.split(": ", 1)[1] for text in repeated] == row["warnings"]
