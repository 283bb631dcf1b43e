"""Absurd numbers are refused at once, and a curve that stops loses no work."""

import json
from pathlib import Path

import numpy as np
import pytest

import moire_relax as mr
from moire_relax import Outline, Pins, Sample, relax_sample
from moire_relax.cli import sample_report

CK = mr.CarrKaxiras()
TRIANGLE = np.array([(0, 0), (1, 0), (0, 1)])
CURVE = "sample --disc 1nm --on rigid --tolerance 0.1 --twist 1,2,3"
#: Each takes one number, for which there is a least and a most that make sense.
SIZES = {
    "disc": Outline.disc,
    "regular": lambda size: Outline.regular(6, size),
    "vertices": lambda size: Outline(np.where(TRIANGLE, size, 0)),
    "stiffness": lambda size: Pins(40 * TRIANGLE, TRIANGLE, stiffness=size),
    "radius": lambda size: Sample(
        CK, Outline.disc(50), 3, pins=Pins(40 * TRIANGLE, TRIANGLE, radius=size)
    ),
    "tolerance": lambda size: relax_sample(
        Sample(CK, Outline.disc(20), 3, substrate="rigid"), size
    ),
}
#: Each takes one number, which may well be zero.
NUMBERS = {
    "points": lambda number: Pins([(0, 0), (number, 0)], [(0, 0), (1, 0)]),
    "stackings": lambda number: Pins([(0, 0), (40, 0)], [(0, 0), (number, 0)]),
    "twist": lambda number: Sample(CK, Outline.disc(20), number, substrate="rigid"),
    "offset": lambda number: Sample(CK, Outline.disc(20), 3, offset=(0, number), substrate="rigid"),
    "walls": lambda number: Sample.from_measurement(
        mr.measure_sites(TRIANGLE @ mr.MoireGeometry(2).lattice_vectors),
        walls=[[(0, 0), (number, 0)]],
    ),
}


@pytest.mark.parametrize("size", [1e300, 1e-300, np.inf, np.nan])
@pytest.mark.parametrize("name", SIZES)
def test_an_absurd_size_is_refused(name, size):
    with pytest.raises(mr.InputError):
        SIZES[name](size)


@pytest.mark.parametrize("number", [1e300, -1e300, np.inf, np.nan])
@pytest.mark.parametrize("name", NUMBERS)
def test_an_absurd_number_is_refused(name, number):
    with pytest.raises(mr.InputError, match=name):
        NUMBERS[name](number)


def test_pins_that_would_tear_the_layers_are_refused():
    sample = Sample(CK, Outline.disc(50), 3, pins=Pins([(0, 0), (40, 0)], [(0, 0), (1e4, 0)]))
    with pytest.raises(mr.InputError, match="stackings"):
        relax_sample(sample)


@pytest.mark.parametrize(
    "flags",
    [
        "--disc 1e300nm --on rigid --twist 3",
        "--offset 1e300,0 --disc 2nm --on rigid --twist 3",
        "--slide 1e300,0 --disc 2nm --on rigid --twist 3",
        "--slide nan,0 --disc 2nm --on rigid --twist 3",
        "--pin-radius 1e300nm --sites sites.csv",
        "--pin-stiffness 1e300 --sites sites.csv",
        "--pin-stiffness 1e-300 --sites sites.csv",
    ],
)
def test_the_command_names_the_absurd_flag(cli, flags):
    assert cli(f"sample {flags}", 2).stderr.startswith(f"Error: {flags.split()[0]}")


@pytest.fixture
def interrupted(monkeypatch):
    """Ctrl-C is pressed during the solve at 3°."""

    def relax_until_interrupted(sample, **settings):
        if sample.twist_deg == 3:
            raise KeyboardInterrupt
        return relax_sample(sample, **settings)

    monkeypatch.setattr(sample_report, "relax_sample", relax_until_interrupted)


def twists_in(name):
    return np.loadtxt(name, delimiter=",", skiprows=1, ndmin=2)[:, 0].tolist()


@pytest.mark.parametrize(("twist", "status"), [(8, 1), (30, 2)], ids=["stopped", "too large"])
def test_a_failed_curve_leaves_the_old_file_alone(cli, twist, status):
    Path("curve.csv").write_text("good")
    line = f"sample --disc 3nm --on rigid --twist 1,{twist} --max-grid-points 800"
    assert "curve.unfinished.csv" in cli(f"{line} --output curve.csv", status).stderr
    assert Path("curve.csv").read_text() == "good"
    assert twists_in("curve.unfinished.csv") == [1]


def test_an_interrupted_curve_keeps_its_rows_and_those_of_the_run_before(cli, interrupted):
    cli(f"{CURVE} --output c.csv", 130)
    cli(f"{CURVE} --twist 2,3 --output c.csv", 130)
    assert not Path("c.csv").exists()
    assert twists_in("c.unfinished.csv") == [1, 2]
    assert twists_in("c.unfinished-2.csv") == [2]


def test_an_interrupted_curve_without_a_file_prints_its_rows(cli, interrupted):
    outcome = cli(CURVE, 130)
    assert [line.split()[0] for line in outcome.stdout.splitlines()] == ["twist", "1", "2"]
    assert "2 of 3 solves" in outcome.stderr
    record = json.loads(cli(f"{CURVE} --json", 130).stdout)
    assert record["unfinished_curve"]["twist_deg"] == [1, 2]
    assert len(cli(f"{CURVE} --output -", 130).stdout.splitlines()) == 3
    assert not list(Path().iterdir())
