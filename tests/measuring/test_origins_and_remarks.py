"""What a table says of its origin, its axes and its unit is used, or else it is told."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

import moire_relax as mr
from moire_relax.measuring.point_file import read_sites

GEOMETRY = mr.MoireGeometry(2, mr.Heterostrain.uniaxial(0.003, 20))
CORNERS = np.array([[0.0, 0.0], [3.0, 1.0], [1.0, 2.0]])


def write_image(path, first_pixel):
    """Write a moiré with an AA site at the origin, as rows of x, y and z from this place on."""
    points = (5.0 * np.mgrid[:72, :72].T + first_pixel).reshape(-1, 2)
    phases = points @ GEOMETRY.reciprocal_vectors.T
    heights = np.cos(phases).sum(axis=-1) + np.cos(phases.sum(axis=-1))
    rows = np.column_stack([points, heights])
    np.savetxt(path, rows, "%.5f", ",", header="x (A),y (A),z", comments="")


@pytest.mark.parametrize("first_pixel", [(0, 0), (1013, -157)])
def test_an_image_in_columns_keeps_its_origin(tmp_path, first_pixel):
    write_image(tmp_path / "scan.csv", first_pixel)
    found = mr.measure_image(tmp_path / "scan.csv")
    steps = found.origin @ np.linalg.inv(GEOMETRY.lattice_vectors)
    assert_allclose(steps, np.rint(steps), atol=0.01)
    assert (abs(found.origin - first_pixel - 180) < 180).all()


def test_titles_that_differ_only_in_their_axis_give_the_order(tmp_path):
    np.savetxt(tmp_path / "a.csv", CORNERS[:, ::-1], delimiter=";", header="cy (nm);cx (nm)")
    assert_allclose(read_sites(tmp_path / "a.csv", None), 10 * CORNERS)


def test_a_unit_that_is_joined_to_the_axis_is_read(tmp_path):
    np.savetxt(tmp_path / "a.csv", CORNERS, delimiter=";", header="xnm;ynm")
    assert_allclose(read_sites(tmp_path / "a.csv", None), 10 * CORNERS)


@pytest.mark.parametrize("remark", ["# units: nm", "AA sites in nm"])
def test_a_remark_that_names_another_unit_gets_a_warning(tmp_path, remark):
    path = tmp_path / "a.csv"
    np.savetxt(path, CORNERS, delimiter=";", header=f"{remark}\nx;y", comments="")
    with pytest.warns(mr.AccuracyWarning, match="give --unit nm"):
        read_sites(path, "angstrom")
    assert_allclose(read_sites(path, "nm"), 10 * CORNERS)
