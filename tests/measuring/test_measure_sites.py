"""AA sites, triangle by triangle."""

import json
from pathlib import Path

import numpy as np
import pytest
import scipy.spatial
from numpy.testing import assert_allclose
from strategies import rotation

from moire_relax import AccuracyWarning, Heterostrain, InputError, MoireGeometry, measure_sites
from moire_relax.measuring.indexing import indexed

GEOMETRY = MoireGeometry(1.1, Heterostrain.uniaxial(0.003, 20))


def sites(jitter=0.0, seed=0):
    points = np.mgrid[-9:10, -9:10].reshape(2, -1).T @ GEOMETRY.lattice_vectors @ rotation(-33)
    points = points[(abs(points) < 450).all(axis=1)]
    rng = np.random.default_rng(seed)
    return rng.permutation(points) + rng.normal(0, jitter, points.shape)


def test_slivers_and_gaps_are_left_out():
    points = sites()
    found = measure_sites(np.delete(points, np.linalg.norm(points, axis=1).argmin(), axis=0))
    _, twist, strain, _ = found.local_maps()
    assert_allclose([twist / 1.1, strain / 0.003], 1, rtol=1e-9)
    assert len(twist) == len(measure_sites(points).triangles) - 6
    assert "slivers or gaps" in found.notes[0]
    assert_allclose(
        found.to_crystal(found.origin + found.lattice_vectors), found.geometry.lattice_vectors
    )


def test_each_triangle_is_read_as_from_moire_lengths_reads_it():
    found = measure_sites(sites(jitter=4))
    _, twist, strain, _ = found.local_maps()
    for row, corners in enumerate(found.points[found.triangles][:9]):
        one = MoireGeometry.from_moire_lengths(
            *np.linalg.norm(corners - np.roll(corners, 1, 0), axis=1)
        )
        assert (twist[row], strain[row]) == pytest.approx((one.twist_deg, one.strain.eps1))
    assert strain.mean() > found.strain


def test_the_noise_is_what_jitter_does():
    found = [measure_sites(sites(jitter=4, seed=seed)) for seed in range(40)]
    scores = [np.array([x.twist_deg - 1.1, x.strain - 0.003]) / x.noise[:2] for x in found]
    assert_allclose(np.sqrt(np.mean(np.square(scores), axis=0)), 1, atol=0.3)


def test_an_uneven_twist_is_in_the_uncertainty():
    """Each site is moved to where a twist that grows along x puts it."""
    z = sites() @ [1, 1j]
    z = (np.sqrt(1 + 2e-4 * z) - 1) / 1e-4
    found = measure_sites(np.column_stack([z.real, z.imag]))
    left, right = (
        measure_sites(found.points[side * (z.real - np.median(z.real)) > 0]) for side in (-1, 1)
    )
    half = (right.twist_deg - left.twist_deg) / 2
    assert found.noise.twist_deg < half / 5
    assert found.uncertainty.twist_deg == pytest.approx(half, rel=0.1)


def test_the_error_of_the_strains_axis_is_small_where_its_angle_wraps():
    sides = MoireGeometry(1.1, Heterostrain.uniaxial(0.003, 90)).lattice_vectors
    points = np.mgrid[:8, :8].reshape(2, -1).T @ sides
    for seed in range(6):  # the sides' labels, and so the axis, depend on the jitter
        jitter = np.random.default_rng(seed).normal(0, 1, points.shape)
        assert measure_sites(points + jitter).uncertainty.phi_deg < 3


def test_one_triangle_has_no_uncertainty():
    found = measure_sites([(0, 0), *GEOMETRY.lattice_vectors])
    assert found.twist_deg == pytest.approx(1.1)
    assert np.isnan(found.uncertainty.twist_deg)


@pytest.mark.parametrize(
    ("points", "words"),
    [
        (np.mgrid[:8, :8].reshape(2, -1).T * 100.0, "square"),
        (np.random.default_rng(0).uniform(0, 900, (12, 2)), "triangular|one place"),
        (np.outer(range(9), [100, 30]), "one line"),
        (np.concatenate([sites(), sites()[:1]]), "once"),
        ([[0, 0], [1, 1]], "three or more"),
    ],
)
def test_refusals(points, words):
    with pytest.raises(InputError, match=words):
        measure_sites(points)


def test_the_command_takes_the_unit_from_the_titles_or_a_flag(cli):
    rows = "\n".join(f"{i};{y / 10:.6f};{x / 10:.6f}" for i, (x, y) in enumerate(sites()))
    Path("titled.csv").write_text(f"site;Y (nm);X (nm)\n{rows}".replace(".", ","))
    np.savetxt("bare.txt", sites())
    for line in ("titled.csv --plot s.png", "bare.txt --unit angstrom"):
        record = json.loads(cli(f"measure --sites {line} --json").stdout)
        assert record["twist_deg"] == pytest.approx(1.1, rel=1e-6)
    Path("dirty.csv").write_text("x,y\nabout 0.0,0.0\n131.0,4.0\n61.0,118.0\n193.0,121.0\n")
    assert "line 2" in cli("measure --sites dirty.csv --unit angstrom", status=2).stderr
    assert "never guessed" in cli("measure --sites bare.txt", status=2).stderr
    assert "is in nm" in cli("measure --sites titled.csv --unit pm", status=2).stderr
    assert "does not go" in cli("measure --sites titled.csv --width 3nm", status=2).stderr


@pytest.mark.parametrize(("missing", "false"), [(0.05, 2), (0.25, 0), (0.25, 8)])
def test_missing_and_false_sites_cost_nothing(missing, false):
    truth = np.mgrid[:14, :14].reshape(2, -1).T
    for seed in range(40):
        rng = np.random.default_rng(seed)
        kept = truth[rng.random(len(truth)) > missing]
        points = kept @ GEOMETRY.lattice_vectors + rng.normal(0, 4, kept.shape)
        extra = rng.uniform(1, 12, (false, 2)) @ GEOMETRY.lattice_vectors
        given = np.concatenate([points, extra])
        if false and scipy.spatial.distance.pdist(given).min() < 3:
            continue
        found = indexed(given)
        true = found.rows < len(kept)
        assert true.sum() >= len(kept) - 3
        assert not len(found.dislocations)
        design = np.column_stack([kept[found.rows[true]], np.ones(true.sum())])
        assert_allclose(np.linalg.lstsq(design, found.indices[true])[1], 0, atol=1e-9)
        assert measure_sites(given).twist_deg == pytest.approx(1.1, abs=0.003)


def test_false_sites_are_listed():
    false = np.array([[0.4, 0.3], [2.5, -1.0]]) @ GEOMETRY.lattice_vectors @ rotation(-33)
    found = measure_sites(np.concatenate([sites(), false]))
    assert_allclose(found.left_out, false)
    assert_allclose(found.sites, sites())
    assert "2 site(s) off the lattice" in found.notes[1]
    assert found.twist_deg == pytest.approx(1.1, rel=1e-9)


def with_dislocations(cores, signs):
    """The places where both of the moiré's phases are whole, if the first winds about each core."""
    whole = np.mgrid[-14:15, -14:15].reshape(2, -1).T
    points = whole @ GEOMETRY.lattice_vectors
    for _ in range(60):
        turns = np.angle((points @ [1, 1j])[:, None] - np.dot(cores, [1, 1j])) @ signs / (2 * np.pi)
        points = (whole - np.outer(turns, [1, 0])) @ GEOMETRY.lattice_vectors
    points = points[(abs(points) < 1000).all(axis=1)]
    twins = scipy.spatial.KDTree(points).query_pairs(40, output_type="ndarray")
    return np.delete(points, twins[:, 1], axis=0)


@pytest.mark.parametrize(
    ("cores", "signs"), [([(150, -220)], [1]), ([(-420, 300), (390, -110)], [1, -1])]
)
def test_a_dislocation_is_named_by_its_place_and_the_twist_is_still_given(cores, signs):
    with pytest.warns(AccuracyWarning, match=rf"{len(cores)} dislocation\(s\), at \("):
        found = measure_sites(with_dislocations(cores, signs))
    assert scipy.spatial.distance.cdist(cores, found.dislocations).min(axis=1).max() < 130
    assert found.twist_deg == pytest.approx(1.1, rel=0.02)


def test_a_lattice_that_bends_far_from_its_mean_is_indexed():
    truth = np.mgrid[-8:9, -8:9].reshape(2, -1).T
    z = truth @ GEOMETRY.lattice_vectors @ [1, 1j]
    z = np.expm1(2.5e-4 * z) / 2.5e-4  # turned by up to 20°, and stretched by up to 50 %
    found = indexed(np.column_stack([z.real, z.imag]))
    assert len(found.rows) == len(truth)
    assert_allclose(np.linalg.lstsq(np.c_[truth, z.real**0], found.indices)[1], 0, atol=1e-9)


def test_another_region_is_left_out_with_a_warning():
    with pytest.warns(AccuracyWarning, match="another region"):
        found = measure_sites(np.concatenate([sites(), sites()[:20] * 0.8 + 3000]))
    assert (len(found.left_out), found.twist_deg) == (20, pytest.approx(1.1))


def test_a_stated_unit_is_never_overridden(cli):
    for name, titles, size in (("um", "x (µm),y (µm)", 1e4), ("px", "column [px],row [px]", 5)):
        np.savetxt(name, sites() / size, "%.9g", ",", header=titles, comments="", encoding="utf-8")
    assert json.loads(cli("measure --sites um --json").stdout)["twist_deg"] == pytest.approx(1.1)
    assert "is in pixels" in cli("measure --sites px --unit nm", status=2).stderr
