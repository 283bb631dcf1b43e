"""A sample says what is arbitrary in it, and what its data do not hold, also once it is saved."""

import json
import re
from pathlib import Path

import attrs
import numpy as np
import pytest
from matplotlib.figure import Figure
from numpy.testing import assert_allclose

import moire_relax as mr
from moire_relax import Outline, Pins, Sample, SampleResult, relax_sample
from moire_relax.errors import collecting_warnings
from moire_relax.plots.sample import draw_curve
from moire_relax.samples.coverage import gaps, within_pins
from moire_relax.samples.doubts import notes
from moire_relax.samples.tables import curve_row

CK = mr.CarrKaxiras()
ROUGH = "sample --tolerance 0.1"
GEOMETRY = mr.MoireGeometry(4)
PERIOD = 2.46 / np.radians(4)
HEXAGON = Outline.regular(6, 25).vertices
#: Ten periods of a twist of 3°, where a flake has the same stacking as at the origin.
FAR = np.array([0, 10 * 2.46 / np.radians(3)])


def steps(reach):
    pairs = np.mgrid[-reach : reach + 1, -reach : reach + 1].reshape(2, -1).T
    return pairs[abs(pairs.sum(axis=1)) <= reach]


def sites(reach=1):
    return steps(reach) @ GEOMETRY.lattice_vectors


def write_places(name, rows, header="x (A),y (A)"):
    np.savetxt(name, rows, delimiter=",", header=header, comments="")


def read_columns(name):
    titles = Path(name).read_text(encoding="utf-8-sig").splitlines()[0].split(",")
    names = [re.match(r"\w+", title)[0] for title in titles]
    return dict(zip(names, np.loadtxt(name, delimiter=",", skiprows=1, ndmin=2).T, strict=True))


def flake(corners):
    return Sample(CK, Outline(corners), 3, offset=(0.2, 0.1), substrate="rigid")


def write_map():
    """Write ux.npy and uy.npy, of slightly relaxed graphene whose zero is AA."""
    points = 3.0 * np.mgrid[:56, :56].T
    shifts = mr.relax(CK, GEOMETRY).stacking(points)
    np.save("ux.npy", shifts[..., 0])
    np.save("uy.npy", shifts[..., 1])
    return f"{ROUGH} ux.npy uy.npy --unit angstrom --pixel-size 3A"


def test_the_centre_is_that_of_the_area():
    # A 4 × 1 bar about (2, 0.5), and a 1 × 2 bar about (0.5, 2).
    corners = np.array([(0, 0), (4, 0), (4, 1), (1, 1), (1, 3), (0, 3)])
    assert_allclose(Outline(corners).centre, [1.5, 1])
    assert_allclose(Outline(corners[::-1] + 1000).centre, [1001.5, 1001])


@pytest.mark.parametrize("shift", [FAR, FAR @ [[0.5, -(0.75**0.5)], [0.75**0.5, 0.5]]])
def test_the_torque_about_the_centre_does_not_depend_on_the_origin(shift, tmp_path):
    near = relax_sample(flake(HEXAGON), 0.1)
    with pytest.warns(mr.AccuracyWarning, match="torque_about_centre"):
        far = relax_sample(flake(HEXAGON + shift), 0.1)
    assert near.torque_about_centre == pytest.approx(near.torque)
    assert far.torque_about_centre == pytest.approx(near.torque, rel=1e-4)
    assert abs(far.torque - near.torque) > 50
    far.save(tmp_path / "far.npz")
    with pytest.warns(mr.AccuracyWarning, match="torque_about_centre"):
        SampleResult.load(tmp_path / "far.npz")
    lines = draw_curve([curve_row(far)], far, None, Figure()).axes[1].lines
    drawn = {line.get_label(): line.get_ydata()[0] for line in lines}
    assert drawn["about the flake's centre"] == far.torque_about_centre
    assert drawn["about the origin"] == far.torque


def test_the_command_gives_both_torques(cli):
    write_places("far.csv", HEXAGON + FAR)
    line = f"{ROUGH} --outline far.csv --on rigid --offset 0.2,0.1"
    summary = cli(f"{line} --twist 3 --save far.npz").stdout
    assert re.search(r"torque about centre +16\.6 .*\ntorque about origin +202\.3 ", summary)
    record = json.loads(cli("sample --result far.npz --json").stdout)
    assert record["torque_about_centre"] == pytest.approx(16.6, abs=0.05)
    assert_allclose(record["centre"], FAR, atol=1e-9)
    outcome = cli(f"{line} --twist 3,4 --output curve.csv")
    assert outcome.stderr.count("Warning") == 1
    assert re.search(r"largest torque about centre +16\.6 ", outcome.stdout)
    curve = read_columns("curve.csv")
    assert_allclose([curve["torque_about_centre"][0], curve["torque"][0]], [16.6, 202.3], atol=0.05)


def test_the_summary_says_that_sites_cannot_tell_polar_domains_apart(cli):
    write_places("sites.csv", sites() * 1.5)
    line = f"{ROUGH} --sites sites.csv --model mos2-parallel --poisson model --save s.npz"
    assert "cannot tell AB from BA" in cli(line).stdout
    (note,) = json.loads(cli("sample --result s.npz --json").stdout)["notes"]
    assert "cannot tell AB from BA" in note


def test_turning_the_scan_exchanges_ab_and_ba():
    model = mr.load_model("mos2-parallel")
    given = 1.5 * sites(2) + np.random.default_rng(0).normal(0, 0.5, (19, 2))
    triangle = np.argsort(np.linalg.norm(given - 1.5 * GEOMETRY.lattice_vectors.sum(0) / 3, axis=1))
    thirds = []
    for points in (given, -given):
        pins = Sample.from_measurement(found := mr.measure_sites(points, model=model)).pins
        corners = found.to_crystal(points[triangle[:3]])
        rows = np.linalg.norm(pins.points - corners[:, None], axis=-1).argmin(axis=1)
        thirds.append(round(pins.stackings[rows, 0].sum()) % 3)
    assert sorted(thirds) == [1, 2]


@pytest.mark.parametrize(
    ("name", "words"),
    [("hbn-parallel", "polarisations"), ("mos2-antiparallel", "relax differently"), (None, None)],
)
def test_the_note_on_ab_and_ba_is_for_layers_that_tell_them_apart(name, words):
    model = mr.load_model(name) if name else CK
    found = notes(Sample.from_measurement(mr.measure_sites(1.5 * sites(), model=model)))
    assert [words in note for note in found] == ([True] if name else [])
    assert not notes(Sample(model, Outline.disc(20), 3, substrate="rigid"))


def test_wide_pins_get_a_warning_whose_advice_works(cli):
    write_places("sites.csv", sites())
    line = f"{ROUGH} --sites sites.csv"
    warning = cli(f"{line} --pin-radius 20nm --save s.npz").stderr
    assert "5.7 periods" in warning
    assert cli("sample --result s.npz").stderr == warning
    advice = re.search(r"\((--pin-radius \w+)\)", warning)[1]
    assert "Warning" not in cli(f"{line} {advice}").stderr


def test_a_wall_far_from_the_sites_gets_a_warning_or_is_refused():
    found = mr.measure_sites(sites())
    trace = np.outer([0.2, 0.5, 0.8], GEOMETRY.lattice_vectors[0])
    side = GEOMETRY.lattice_vectors[0]
    Sample.from_measurement(found, walls=[trace + 2 * side])
    with pytest.warns(mr.AccuracyWarning, match=r"Wall 0 runs 4\.8 periods"):
        Sample.from_measurement(found, walls=[trace + 5 * side])
    with pytest.raises(mr.InputError, match=r"Wall 0 runs .* periods.*unit"):
        Sample.from_measurement(found, walls=[trace + 1e4 * side])


@pytest.mark.parametrize("middle", [(0, 0), (2.5, 2.5)], ids=["hole", "bay"])
def test_a_hole_in_the_sites_is_not_within_the_pins(middle):
    middle = middle @ GEOMETRY.lattice_vectors
    kept = np.linalg.norm(sites(5) - middle, axis=1) > 2.1 * PERIOD
    pins = Pins(sites(5)[kept], steps(5)[kept])
    sample = Sample(CK, Outline.disc(6 * PERIOD), 4, pins=pins)
    points = np.random.default_rng(0).uniform(-3, 3, (2000, 2)) * PERIOD
    periods = np.linalg.norm(points - middle, axis=1) / PERIOD
    assert not within_pins(sample, points[periods < 2]).any()
    assert within_pins(sample, points[periods > 3.2]).all()


@pytest.mark.parametrize("strain", [0, 0.1], ids=["even", "thin"])
def test_a_missing_site_makes_no_gap(strain):
    geometry = mr.MoireGeometry(4, mr.Heterostrain.uniaxial(strain, 10))
    kept = steps(3)[steps(3).any(axis=1)]
    pins = Pins(kept @ geometry.lattice_vectors, kept)
    assert not len(gaps(Sample(CK, Outline.disc(1000), 4, geometry.strain, pins=pins)).radii)


def test_a_hole_is_faded_and_marked_in_the_maps(cli):
    write_places("sites.csv", sites(4)[np.linalg.norm(sites(4), axis=1) > 1.1 * PERIOD])
    outcome = cli(
        "sample --tolerance 0.3 --sites sites.csv --maps m.csv --map-points 30 --save s.npz"
    )
    assert "gap 12.2 nm wide" in outcome.stderr
    maps = read_columns("m.csv")
    periods = np.hypot(maps["picture_x"], maps["picture_y"]) / PERIOD
    assert set(maps["within_pins"][periods < 1.7]) == {0}
    assert set(maps["within_pins"][(periods > 2.2) & (periods < 3.3)]) == {1}
    with pytest.warns(mr.AccuracyWarning, match="gap"):
        result = SampleResult.load("s.npz")
    alpha = mr.plot_map(result, "corrugation", Figure().subplots()).images[0].get_alpha()
    left, right = result.sample.outline.bounds[:, 0]
    low, high = result.sample.outline.bounds[:, 1]
    x, y = mr.measure_sites(np.loadtxt("sites.csv", delimiter=",", skiprows=1)).to_crystal(0)
    row = int((y - low) / (high - low) * alpha.shape[0])
    column = int((x - left) / (right - left) * alpha.shape[1])
    assert alpha[row, column] < alpha.max() == 1


def test_a_map_is_not_pinned_against_its_own_stacking(cli):
    line = write_map()
    assert "(--zero AB)" in cli(f"{line} --stacking AB", 2).stderr
    assert "pinned as AB" in cli(f"{line} --stacking AB --zero unknown").stderr


def test_an_image_says_which_stacking_it_takes_to_be_bright(cli):
    np.save("image.npy", CK.adhesion(3.0 * np.mgrid[:60, :60].T @ GEOMETRY.matrix.T))
    assert (
        "AB is taken to be bright" in cli(f"{ROUGH} image.npy --pixel-size 3A --stacking AB").stdout
    )


def test_a_file_without_a_unit_is_named_with_titles_that_work(cli):
    line = f"{write_map()} --walls wall.csv"
    trace = np.outer([1.4, 1.6], GEOMETRY.lattice_vectors[0]) + GEOMETRY.lattice_vectors[1]
    rows = np.column_stack([trace / 10, [1, 1]])
    write_places("wall.csv", rows, header="")
    error = cli(line, 2).stderr
    assert "wall.csv states no unit" in error
    write_places("wall.csv", rows, header=error.split("such as ")[1].strip(".\n"))
    assert "2 points on walls" in cli(line).stdout
    write_places("flake.csv", HEXAGON, header="")
    error = cli(f"{ROUGH} --outline flake.csv --on rigid --twist 3", 2).stderr
    assert "flake.csv states no unit" in error
    assert "Cannot read" in cli(f"{ROUGH} --outline none.csv --on rigid --twist 3", 2).stderr


def test_a_slide_in_long_steps_gets_a_warning(cli):
    line = f"{ROUGH} --disc 1nm --on rigid --twist 3 --slide 1,0 --steps 1"
    assert "Each step of the slide is 1 lattice" in cli(line).stderr


def test_a_file_repeats_the_warnings_about_its_input(cli):
    warning = cli(f"{ROUGH} --disc 1nm --on rigid --twist 3 --strain 0.04 --save s.npz").stderr
    assert "strain of 4%" in warning
    assert cli("sample --result s.npz --save again.npz").stderr == warning
    assert cli("sample --result again.npz").stderr == warning
    with pytest.warns(mr.AccuracyWarning, match="strain of 4%"):
        SampleResult.load(Path(__file__).parents[1] / "files" / "sample-result-v2.npz")


def test_a_result_of_the_library_keeps_the_warnings_about_its_sites(tmp_path):
    given = np.vstack([sites(2), GEOMETRY.lattice_vectors.sum(axis=0) / 3])
    found = mr.measure_sites(given)
    # The measurement's own sites lack the false one, so it is put back for the pins to meet.
    found = attrs.evolve(found, left_out=np.empty((0, 2)))
    with collecting_warnings() as first:
        relax_sample(Sample.from_measurement(found), 0.3).save(tmp_path / "s.npz")
    with collecting_warnings() as again:
        SampleResult.load(tmp_path / "s.npz")
    assert again == first
    assert "not pinned" in first[0]


def test_a_file_repeats_the_warning_of_odd_moduli(tmp_path):
    with collecting_warnings():
        model = mr.Bilayer(mr.Layer(208, 144), mr.Layer(208, 144), CK.shells)
        sample = Sample(model, Outline.disc(10), 3, substrate="rigid")
        relax_sample(sample, 0.1).save(tmp_path / "s.npz")
    with pytest.warns(mr.AccuracyWarning, match="bulk_modulus is 208"):
        SampleResult.load(tmp_path / "s.npz")


def test_an_outline_that_holds_no_atoms_gets_a_warning():
    sliver = Outline([(-10, -0.2), (10, -0.2), (10, 0.2), (-10, 0.2)])
    with pytest.warns(mr.AccuracyWarning, match=r"0\.4 Å across"):
        relax_sample(Sample(CK, sliver, 3, substrate="rigid"), 0.3)
