"""``measure`` on the wrong kind of file, on absurd numbers, and when it fails or is interrupted."""

import json
from pathlib import Path

import numpy as np
import pytest

from moire_relax import (
    AccuracyWarning,
    InputError,
    measure_displacement,
    measure_image,
    measure_sites,
)
from moire_relax.measuring import sites
from moire_relax.measuring.indexing import _Mesh

SIDES = 2.46 / np.radians(2) * np.array([[1, 0], [0.5, 3**0.5 / 2]])
SITES = np.mgrid[:4, :4].reshape(2, -1).T @ SIDES
SHIFTS = np.radians(2) * 5.0 * np.mgrid[:48, :48].T[..., ::-1] * [-1, 1]
NOISE = np.random.default_rng(0).normal(size=(32, 32))


def write_sites(*names):
    for name in names:
        np.savetxt(name, SITES, "%.6f", ",", header="x (A),y (A)", comments="")


def test_the_graph_has_the_indices_that_every_scipy_takes():
    mesh = _Mesh(SITES)
    graph = mesh.graph(np.full(len(mesh.pairs), True), np.ones(len(mesh.pairs)))
    assert graph.indices.dtype == graph.indptr.dtype == np.int32


def test_a_list_of_sites_is_told_its_flag(cli):
    write_sites("s.csv")
    for line in ("measure s.csv", "measure s.csv --each"):
        said = cli(line, 2).output
        assert "--sites" in said
        assert "--format" not in said
    assert json.loads(cli("measure s.csv --sites --json").stdout)["twist_deg"] == pytest.approx(2)


@pytest.mark.parametrize("rest", ["--each", "--sites", "k.xyz"])
def test_a_structure_is_told_to_come_alone(cli, rest):
    Path("k.xyz").write_text('2\nLattice="2.46 0 0 1.23 2.13 0 0 0 20"\nC 0 0 0\nC 1.23 0.71 0\n')
    assert "A structure is measured by itself" in cli(f"measure k.xyz {rest}", 2).output


def test_an_interruption_keeps_the_finished_rows_and_the_old_table(cli, monkeypatch):
    write_sites("a.csv", "b.csv", "c.csv")
    Path("t.csv").write_text("good")
    read_sites = sites.read_sites

    def interrupted_at_the_third(path, unit):
        if path == "c.csv":
            raise KeyboardInterrupt
        return read_sites(path, unit)

    monkeypatch.setattr(sites, "read_sites", interrupted_at_the_third)
    line = "measure a.csv b.csv c.csv --sites --each"
    assert "t.unfinished.csv" in cli(f"{line} --output t.csv", 130).stderr
    assert Path("t.csv").read_text() == "good"
    kept = np.loadtxt("t.unfinished.csv", delimiter=",", skiprows=1, usecols=1, encoding="utf-8")
    assert kept == pytest.approx([2, 2])
    printed = json.loads(cli(f"{line} --json", 130).stdout)["files"]
    assert [row["file"] for row in printed] == ["a.csv", "b.csv"]


def test_only_a_run_without_failures_replaces_a_table(cli):
    write_sites("a.csv")
    Path("t.csv").write_text("good")
    said = cli("measure a.csv absent.csv --sites --each --output t.csv", 2).stderr
    assert "It is in t.unfinished.csv" in said
    assert Path("t.csv").read_text() == "good"
    assert b"absent.csv" in Path("t.unfinished.csv").read_bytes()
    cli("measure a.csv --sites --each --output t.csv")
    assert b"a.csv" in Path("t.csv").read_bytes()


def test_the_picture_of_a_refusal_replaces_no_picture(cli):
    np.save("noise.npy", NOISE)
    Path("p.png").write_text("good")
    assert "p.unfinished.png" in cli("measure noise.npy --pixel-size 5A --plot p.png", 2).stderr
    assert Path("p.png").read_text() == "good"
    assert Path("p.unfinished.png").exists()


@pytest.mark.parametrize("number", ["1e300", "1e-300", "inf", "nan"])
def test_absurd_lengths_are_refused(cli, number):
    np.save("i.npy", NOISE)
    for flags in ("--width", "--height", "--pixel-size", "--pixel-size 5A --period"):
        said = cli(f"measure i.npy {flags} {number}A", 2).stderr
        assert "outside the range" in said or "no positive length" in said
    value = float(number)
    with pytest.raises(InputError, match="pixel_size"):
        measure_image(NOISE, value)
    with pytest.raises(InputError, match="period ="):
        measure_image(NOISE, 5, period=value)
    with pytest.raises(InputError, match="lattice_constant"):
        measure_displacement(*SHIFTS.T, 5, lattice_constant=value)
    with pytest.raises(InputError, match=r"outside the range|NaN"):
        measure_sites((SITES + 1) * value)


def test_an_absurd_blur_or_angle_is_refused():
    with pytest.raises(InputError, match="angle_deg"):
        measure_displacement(SHIFTS[..., 0], SHIFTS[..., 1], 5, angle_deg=1e300)
    with pytest.warns(AccuracyWarning, match="no relaxation"):
        rigid = measure_displacement(SHIFTS[..., 0], SHIFTS[..., 1], 5)
    with pytest.raises(InputError, match="wider than any sample"):
        rigid.adhesion_scale(1e300)
