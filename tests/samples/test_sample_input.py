"""Samples from measurements, their files and pictures, and what is refused."""

import json
import pickle
from pathlib import Path

import attrs
import numpy as np
import pytest
from matplotlib.figure import Figure
from numpy.testing import assert_allclose

import moire_relax as mr
from moire_relax import Outline, Pins, Sample, SampleResult, relax_sample

CK, DISC = mr.CarrKaxiras(), Outline.disc(60)
TWO = Pins([(0, 0), (40, 0)], [(0, 0), (1, 0)])
TURN = np.array([[0.8, 0.6], [-0.6, 0.8]])


def sites(reach=2, twist=2):
    """In a picture's axes, and uneven."""
    steps = np.mgrid[-reach : reach + 1, -reach : reach + 1].reshape(2, -1).T
    points = steps[abs(steps.sum(axis=1)) <= reach] @ mr.MoireGeometry(twist).lattice_vectors
    return (points + 3 * np.sin(points[:, ::-1] / 90)) @ TURN + (500, 300)


@pytest.fixture(scope="module")
def region():
    found = mr.measure_sites(sites())
    return found, relax_sample(Sample.from_measurement(found), 0.02)


def test_every_site_has_the_stacking_aa(region):
    found, result = region
    assert_allclose(result.corrugation(found.to_crystal(found.sites)), 3.6, atol=1e-4)
    assert_allclose(found.to_picture(found.to_crystal(found.sites)), found.sites)
    other = Sample.from_measurement(found, "AB", 5, 10)
    assert_allclose(other.pins.stackings - result.sample.pins.stackings, 1 / 3)
    assert (other.offset, other.pins.radius, other.pins.stiffness) == ((1 / 3, 1 / 3), 5, 10)


def test_sites_that_stray_by_periods_keep_their_neighbours():
    points = np.mgrid[-20:21, -3:4].reshape(2, -1).T @ mr.MoireGeometry(2).lattice_vectors
    points[:, 1] += 1.5e-4 * points[:, 0] ** 2
    pins = Sample.from_measurement(mr.measure_sites(np.delete(points, [60, 150], axis=0))).pins
    apart = np.linalg.norm(pins.points[:, None] - pins.points, axis=-1)
    steps = (pins.stackings[:, None] - pins.stackings)[(apart > 0) & (apart < 90)]
    assert_allclose((steps**2).sum(axis=1) + steps.prod(axis=1), 1)


def test_a_dislocation_is_named_by_its_place():
    points = np.mgrid[-7:8, -7:8].reshape(2, -1).T @ (sides := mr.MoireGeometry(2).lattice_vectors)
    core = np.array([20.0, 10])
    points += np.outer(np.angle((points - core) @ [1, 1j] / (sides[0] @ [1, 1j])), sides[0]) / (
        2 * np.pi
    )
    with pytest.warns(mr.AccuracyWarning, match="dislocation"):
        found = mr.measure_sites(points)
    with pytest.raises(
        mr.UnsupportedProblemError, match=r"1 dislocation\(s\), at \(-?\d\.\d, -?\d\.\d\) nm"
    ):
        Sample.from_measurement(found)


def test_a_traced_wall_is_followed(region):
    found, plain = region
    middle, side = found.origin, found.lattice_vectors[0]
    trace = middle + np.outer([0.4, 0.6], side) + 0.06 * side[::-1] * (1, -1)
    result = relax_sample(Sample.from_measurement(found, walls=[trace]), 0.02)
    (family,) = {*result.sample.pins.families} - {0}
    vector = mr.geometry.lattice.INNER_SHELLS[0][
        family - 1
    ] @ mr.geometry.lattice.reciprocal_vectors(2.46)
    before, after = (
        abs(np.sin(x.stacking(found.to_crystal(trace)) @ vector)) for x in (plain, result)
    )
    assert (after < before / 3).all()  # a pin holds the mean round its point
    assert abs(result.pin_misses[-2:]).max() < 0.01
    with pytest.raises(mr.InputError, match="Wall 0 follows no one line"):
        Sample.from_measurement(found, walls=[[middle, middle + sum(found.lattice_vectors)]])


def test_a_map_gives_its_sites_too():
    truth, points = mr.relax(CK, mr.MoireGeometry(2)), 5.0 * np.mgrid[:70, :70].T
    found = mr.measure_displacement(*np.moveaxis(truth.stacking(points), -1, 0), pixel_size=5)
    assert len(Sample.from_measurement(found).pins.points) > 6
    assert_allclose(truth.corrugation(found.sites), 3.6, atol=2e-3)


def test_files_and_pickles_hold_all_of_a_result(region, tmp_path):
    old = SampleResult.load(Path(__file__).parents[1] / "files" / "sample-result-v1.npz")
    assert old.sample == Sample(CK, Outline.disc(20), 3, offset=(0.1, 0.2), substrate="elastic")
    assert relax_sample(old.sample, 0.02).energy == pytest.approx(old.energy, rel=1e-3)
    for result in (region[1], old):
        result.save(tmp_path / "s.npz")
        for again in (SampleResult.load(tmp_path / "s.npz"), pickle.loads(pickle.dumps(result))):
            assert again.sample == result.sample and hash(again.sample) == hash(result.sample)
            assert (again.energy, again.error) == (result.energy, result.error)
            field = result.pseudomagnetic_field([3, 4])
            assert_allclose(again.pseudomagnetic_field([3, 4]), field, rtol=1e-12)
    with pytest.raises(mr.InputError, match=r"finite sample.*SampleResult\.load"):
        mr.RelaxationResult.load(tmp_path / "s.npz")


def test_pictures(region):
    found, result = region
    image = mr.plot_map(result, "corrugation", Figure().subplots()).images[0]
    assert image.get_array().max() == pytest.approx(3.6, abs=1e-3)
    assert image.get_array().mask[0, 0] and set(np.unique(image.get_alpha())) == {0.3, 1}
    blurred = mr.plot_map(result, "corrugation", Figure().subplots(), smooth=60).images[0]
    assert np.ptp(blurred.get_array().compressed()) < 0.03
    assert len(mr.plot_result(result, Figure()).axes) == 6
    marks = mr.plot_measurement(found, Figure(), result=result).axes[0].lines[-1].get_xydata()
    assert_allclose(np.sort(10 * marks, axis=0), np.sort(found.sites, axis=0))
    with pytest.raises(mr.InputError, match="not of this measurement"):
        mr.plot_measurement(mr.measure_sites(sites(twist=3)), Figure(), result=result)


def test_unequal_layers_have_no_shares_between_pins():
    result = relax_sample(Sample(mr.load_model("graphene-hbn"), DISC, 3, pins=TWO), 0.3)
    with pytest.raises(mr.UnsupportedProblemError, match="unequal layers"):
        result.layer_displacement([0, 0], "top")


@pytest.mark.parametrize(
    ("make", "words"),
    [
        (lambda: Sample(CK, DISC, 1), "not neither"),
        (lambda: Sample(CK, DISC, 1, pins=TWO, substrate="rigid"), "not both"),
        (lambda: Outline([(0, 0), (90, 80), (90, 0), (0, 70)]), "crosses itself"),
        (lambda: Outline([(0, 0), (10, 10), (20, 20)]), "no area"),
        (lambda: Outline([1, 2, 3]), "has shape"),
        (lambda: Sample(CK, Outline.disc(30), 1, pins=TWO), r"outside.*\(40, 0\)"),
        (lambda: Sample(CK, Outline.disc(2), 1, substrate="rigid"), "in Å"),
        (lambda: Sample(CK, DISC, 1, pins=attrs.evolve(TWO, radius=2)), "radius=3"),
        (lambda: Pins([(0, 0)], [(0, 0)]), "free to slide or to turn"),
        (lambda: Pins([(0, 0), (9, 0), (0, 9)], np.zeros((3, 2)), [1, 1, 1]), "free to slide"),
        (lambda: Pins(TWO.points, TWO.stackings, [0, 4]), "families"),
        (lambda: Pins(TWO.points, [(0, 0)]), "one stacking for each"),
    ],
)
def test_refusals(make, words):
    with pytest.raises(mr.InputError, match=words):
        make()


def test_an_outline_may_be_closed_and_holds_its_edge():
    square = Outline([(0, 0), (5, 0), (10, 0), (10, 10), (0, 10), (0, 0)])
    assert square.area == 100
    assert square.contains([(10, 10), (10, 5), (5, 10), (0, 0), (5, 5)]).all()
    assert not square.contains([(10.01, 5), (-1, 0), (11, 10)]).any()


def test_a_millimetre_is_refused_at_once(region):
    with pytest.raises(mr.UnsupportedProblemError, match="too large"):
        relax_sample(Sample(CK, Outline.disc(1e7), 1, substrate="rigid"))
    with pytest.raises(mr.InputError, match="another outline"):
        relax_sample(Sample(CK, DISC, 1, substrate="rigid"), start=region[1])


def test_the_command_relaxes_the_sites_and_the_walls_of_files(cli, region):
    found, result = region
    np.savetxt("sites.csv", sites() / 10, delimiter=";", header="x (nm);y (nm)", comments="")
    line = "sample --sites sites.csv --tolerance 0.02 --json"
    record = json.loads(cli(f"{line} --maps m.csv --map-points 9 --save s.npz").stdout)
    assert record["energy"] == pytest.approx(result.energy, rel=1e-6)
    rows = np.loadtxt("m.csv", delimiter=",", skiprows=1)
    assert_allclose(found.to_crystal(rows[:, -3:-1]), rows[:, :2], atol=1e-6)
    assert_allclose(rows[:, 2:4], result.displacement(rows[:, :2]), atol=1e-4)
    assert "19 sites" in cli("sample --result s.npz").stdout
    trace = found.origin + np.outer([0.4, 0.6], found.lattice_vectors[0])
    np.savetxt("walls.csv", np.column_stack([[7, 7], trace, [1, 2]]), header="wall x[A] y[A] id")
    assert json.loads(cli(f"{line} --walls walls.csv").stdout)["pins"]["families"][-2:] != [0, 0]


def test_the_force_along_a_slide_does_the_work_that_the_energy_gains(cli):
    line = "sample --disc 15A --sides 6 --on rigid --twist 1 --offset 1/3,1/3 --slide 0.1,0"
    record = json.loads(cli(f"{line} --steps 4 --tolerance 0.1 --plot p.svg --json").stdout)
    curve = record["curve"]
    along = np.array([curve["force_x"], curve["force_y"]]).T @ [-0.5, 0.75**0.5]
    work = -(along @ [1, 4, 2, 4, 1]) * 0.246 / 12
    assert curve["total_energy"][-1] - curve["total_energy"][0] == pytest.approx(work, rel=1e-3)
    assert record["static_friction"] == pytest.approx(-along.min())
