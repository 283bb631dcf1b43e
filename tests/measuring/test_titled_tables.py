"""Units and axes in the titles of sites, outlines, walls, images and displacement maps."""

import json
from pathlib import Path

import numpy as np
import pytest
from numpy.testing import assert_allclose

from moire_relax import AccuracyWarning, InputError
from moire_relax.measuring.image_file import read_image
from moire_relax.measuring.sites import read_sites, read_traces

POINTS = np.array([[0.0, 1.0], [13.0, 2.5], [6.0, 11.0], [19.5, 12.0]])
GRID = 0.5 * np.mgrid[:48, :48].T.reshape(-1, 2)  # in nm
SHIFTS = np.radians(2) * GRID[:, ::-1] * [-1, 1]  # of a rigid twist, in nm


@pytest.fixture(autouse=True)
def in_an_empty_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def table(header, *columns, name="t.csv"):
    delimiter = "," if "," in header else " "
    rows = np.column_stack(columns)
    np.savetxt(name, rows, "%.8f", delimiter, header=header, comments="", encoding="utf-8")
    return name


Y_FIRST = [
    "y position (nm),x position (nm)",
    "y position (nm) x position (nm)",
    "# position y [nm] position x [nm]",
    "centroid_y_nm,centroid_x_nm",
    "row (nm),column (nm)",
    "Y in nm,X in nm",
]


@pytest.mark.parametrize("header", [*Y_FIRST, "y,x\nnm,nm", "# y (nm),x (nm)\n# by,hand"])
def test_long_titles_name_the_axes_of_sites(header):
    assert_allclose(read_sites(table(header, POINTS[:, ::-1]), None), 10 * POINTS)


@pytest.mark.parametrize("header", Y_FIRST)
def test_long_titles_name_the_axes_of_walls_and_images(header):
    delimiter = "," if "," in header else " "
    walls = read_traces(table(f"{header}{delimiter}wall", POINTS[:, ::-1], [1, 1, 2, 2]), None)
    assert_allclose(walls["2"], 10 * POINTS[2:])
    image = read_image(table(f"{header}{delimiter}height", GRID[:, ::-1] * [2, 1], GRID[:, 0]))
    assert_allclose(image.pixel, (5, 10))
    assert_allclose(image.values[0], 0.5 * np.arange(48))


@pytest.mark.parametrize("unit", [None, "angstrom"])
@pytest.mark.parametrize(
    "header", ["x (a.u.),y (a.u.)", "x/a,y/a", "x (scaled),y (scaled)", "x (0.1 nm),y (0.1 nm)"]
)
def test_a_unit_that_cannot_be_converted_is_refused_by_its_title(header, unit):
    with pytest.raises(InputError) as refusal:
        read_sites(table(header, POINTS), unit)
    assert repr(header.split(",")[0]) in str(refusal.value)
    assert "--unit" not in str(refusal.value)
    with pytest.raises(InputError, match="no definite length"):
        read_traces(table(f"{header},wall", POINTS, [1, 1, 2, 2]), unit)


def test_an_outline_in_lattice_constants_is_refused(cli):
    table("x/a,y/a", POINTS[:3])
    assert "'x/a'" in cli("sample --outline t.csv --on rigid --twist 3", 2).stderr


def test_the_flag_for_lattice_constants_is_not_read_as_angstrom():
    with pytest.raises(InputError, match="--unit angstrom"):
        read_sites(table("x,y", POINTS), "a")
    assert_allclose(read_sites("t.csv", "A"), POINTS)


def test_a_remark_in_a_title_leaves_the_unit_to_the_flag():
    with pytest.warns(AccuracyWarning, match="corrected"):
        found = read_sites(table("x (corrected),y (corrected)", POINTS), "nm")
    assert_allclose(found, 10 * POINTS)


def test_titles_that_fit_no_columns_are_not_passed_over_in_silence():
    with pytest.warns(AccuracyWarning, match="2 titles for 3 columns"):
        read_traces(table("x (nm),y (nm)", POINTS, [1, 1, 2, 2]), "angstrom")


def test_walls_without_a_unit_are_told_to_get_titles():
    with pytest.raises(InputError, match=r"t\.csv states no unit.*x \(nm\),y \(nm\),wall") as error:
        read_traces(table("", POINTS, [1, 1, 2, 2]), None)
    assert "--unit" not in str(error.value)


def test_an_image_in_lattice_constants_has_no_scale(cli):
    table("x/a,y/a,z", GRID, GRID[:, 0])
    assert "no scale (the unit in its title 'x/a'" in cli("measure t.csv", 2).stderr


def test_unequal_steps_in_an_unknown_unit_get_a_warning():
    with pytest.warns(AccuracyWarning, match="both their width and their height"):
        read_image(table("x (a.u.),y (a.u.),z", GRID * [1, 2], GRID[:, 0]))


def test_the_unit_of_a_displacement_is_never_overridden(cli):
    for axis, name in enumerate(("ux", "uy")):
        table(f"x position (nm),y position (nm),{name} (nm)", GRID, SHIFTS[:, axis], name=name)
    refusal = cli("measure ux uy --unit angstrom", 2).stderr
    assert "'ux (nm)'" in refusal
    assert "Give --unit nm" in refusal
    record = json.loads(cli("measure ux uy --unit nm --json").stdout)
    assert record["twist_deg"] == pytest.approx(2, rel=1e-3)


def test_an_absurd_coordinate_is_refused_by_its_line():
    Path("t.csv").write_text("x (nm),y (nm)\n0,0\n1e308,1\n6,11\n")
    with pytest.raises(InputError, match="line 3"):
        read_sites("t.csv", None)
