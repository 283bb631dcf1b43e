"""A calibration undoes a scanner's distortion, and the advice about it works when followed."""

import functools
import json
import math
import pickle
import re
from pathlib import Path

import numpy as np
import pytest
from following import ERROR, WARNING, each, follow

import moire_relax as mr
from moire_relax.geometry.lattice import rotation
from moire_relax.measuring.calibration import from_factors

#: A scanner that is told to go to r goes to r @ SCANNER.
SCANNER = np.array([[1.04, -0.035], [-0.035, 0.98]])
FACTORS = "0.96099,1.01976,3.9729"
RIGHT = {"twist_deg": 1.1, "strain": 0.0005}
ATOMIC = 2.46 * np.array([[1, 0], [0.5, 0.75**0.5]])
STEPS = np.mgrid[:8, :8].reshape(2, -1).T


def moire(twist=1.1, strain=0.0005, phi=25):
    return mr.MoireGeometry(twist, mr.Heterostrain.uniaxial(strain, phi)).lattice_vectors


def waves(vectors, side, pixel, scanner=SCANNER):
    points = pixel * np.mgrid[:side, :side].T @ scanner
    return np.cos(2 * np.pi * points @ np.linalg.inv(vectors) @ [[1, 0, -1], [0, 1, -1]]).sum(-1)


def noisy(values, level=0.05, seed=0):
    return values + level * np.random.default_rng(seed).normal(size=values.shape)


def scan():
    return noisy(waves(moire(), 128, 7.5))


def atoms(level=0.3, seed=1, vectors=ATOMIC):
    return noisy(-waves(vectors @ rotation(0.3), 96, 40 / 96), level, seed)


def both():
    """The moiré of 3°, with the atoms of both layers."""
    layers = [waves(ATOMIC @ rotation(math.radians(turn)), 300, 0.7) for turn in (10, 13)]
    return noisy(waves(moire(3), 300, 0.7) - 0.5 * layers[0] - 0.4 * layers[1])


def write_sxm(name, values, width, angle=0, direction="up"):
    header = (
        f":NANONIS_VERSION:\n2\n:SCANIT_TYPE:\nFLOAT MSBFIRST\n:SCAN_PIXELS:\n{len(values)} "
        f"{len(values)}\n:SCAN_RANGE:\n{width}E-10 {width}E-10\n:SCAN_ANGLE:\n{angle}\n"
        f":SCAN_DIR:\n{direction}\n:DATA_INFO:\n\tChannel\tName\tUnit\tDirection\n"
        "\t14\tZ\tm\tforward\n\n:SCANIT_END:\n\n\n\x1a\x04"
    )
    rows = values if direction == "up" else values[::-1]
    Path(name).write_bytes(header.encode() + (1e-11 * rows).astype(">f4").tobytes())


def write_sites(name, sites):
    np.savetxt(name, sites / 10, delimiter=",", header="x (nm),y (nm)", comments="")


FILES = {
    "scan.sxm": lambda name: write_sxm(name, scan(), 960),
    "atoms.sxm": lambda name: write_sxm(name, atoms(), 40),
    "both.sxm": lambda name: write_sxm(name, both(), 210),
    "atoms.npy": lambda name: np.save(name, atoms()),
    "noise.npy": lambda name: np.save(name, noisy(np.zeros((96, 96)))),
    "sites.csv": lambda name: write_sites(name, STEPS @ moire() @ np.linalg.inv(SCANNER)),
    "wse2.csv": lambda name: write_sites(name, STEPS @ moire() * 3.28 / 2.46),
}


def write(*names):
    for name in names:
        FILES[name](name)


def record_of(cli, line):
    return json.loads(cli(f"{line} --json").stdout)


@each(
    ("measure scan.sxm", WARNING, r"may be the scanner's.*\(--calibration\)",
     f"--calibration atoms.sxm | --calibration {FACTORS}", RIGHT),
    ("measure both.sxm", WARNING, "'self'", "--calibration self",
     {"twist_deg": 3.0, "strain": 0.0005}),
    ("measure scan.sxm --calibration atoms.npy", ERROR, r"\((--calibration-width 4nm)\)", "{0}",
     RIGHT),
    ("measure scan.sxm --calibration-width 4nm", ERROR, "Give that file", "--calibration atoms.npy",
     RIGHT),
    ("measure scan.sxm [--calibration self]", ERROR, "pixels of 7.5 Å", "--calibration atoms.sxm",
     RIGHT),
    ("measure scan.sxm --calibration-width 4nm [--calibration noise.npy]", ERROR,
     "no atomic lattice", "--calibration atoms.npy", RIGHT),
    ("measure scan.sxm [--calibration 3,-2,4]", ERROR, "past the limits",
     f"--calibration {FACTORS}", RIGHT),
    ("measure scan.sxm [--calibration 1,1]", ERROR, "three numbers", f"--calibration {FACTORS}",
     RIGHT),
    ("measure --sites sites.csv [--calibration self]", ERROR, "has no atoms",
     f"--calibration atoms.sxm | --calibration {FACTORS}", RIGHT),
    ("measure --sites wse2.csv --lattice-constant 3.28A [--set lattice_constant=3]", ERROR,
     "give it once", "", RIGHT),
)  # fmt: skip
def test_advice_on_calibration(cli, case):
    follow(cli, case, FILES, rel=0.02)


def test_an_atomic_scan_by_itself_gives_factors_that_calibrate(cli):
    write("scan.sxm", "atoms.sxm")
    message = cli("measure atoms.sxm", ERROR).output
    assert "atomic lattice" in message and "noise" not in message
    advice = re.search(r"--calibration [\d.,]+", message)[0]
    record = record_of(cli, f"measure scan.sxm {advice}")
    assert record["twist_deg"] == pytest.approx(1.1, rel=5e-4)
    assert record["strain"] == pytest.approx(0.0005, abs=2e-5)


def test_both_layers_atoms_give_the_twist(cli):
    write("both.sxm")
    found = mr.measure_image("both.sxm", calibration="self")
    assert "both layers" in found.calibration.source
    assert found.calibration.matrix == pytest.approx(SCANNER, abs=1e-4)
    assert found.twist_deg == pytest.approx(3, rel=3e-4)


def test_the_factors_mean_what_the_guide_says():
    to_scan = np.linalg.inv(from_factors((1.03, 0.98, 0)).matrix)
    assert to_scan == pytest.approx(np.diag([1.03, 0.98]))
    along_x, along_y = np.linalg.inv(from_factors((1, 1, 6)).matrix)
    cosine = along_x @ along_y / np.linalg.norm(along_x) / np.linalg.norm(along_y)
    assert math.degrees(math.acos(cosine)) == pytest.approx(84)  # a square leans to the right


def test_six_degrees_of_skew_are_named_as_the_distortion_that_explains_the_strain():
    shear = np.array([[1, 0], [math.tan(math.radians(6)), 1]])
    found = mr.measure_sites(STEPS @ moire(strain=0) @ shear)
    assert found.strain == pytest.approx(0.0017, abs=5e-5)
    assert found.explaining_distortion == pytest.approx(0.105, abs=1e-3)
    assert "distorted by 10.5%" in found.notes[-1]


def test_only_a_probes_small_strain_gets_a_warning(cli):
    np.save("scan.npy", scan())
    write_sxm("strained.sxm", noisy(waves(moire(strain=0.006), 128, 7.5)), 960)
    for line in ("measure scan.npy --width 96nm", "measure strained.sxm"):
        outcome = cli(line)
        assert "would explain all of the strain" in outcome.stdout
        assert "statistical" in outcome.stdout and "Warning" not in outcome.output


@pytest.mark.parametrize(
    ("angle", "direction", "said"), [(30, "up", "angle"), (360, "down", "dir")]
)
def test_scans_that_were_taken_in_different_ways_get_a_warning(cli, angle, direction, said):
    write("scan.sxm")
    write_sxm("atoms.sxm", atoms(), 40, angle, direction)
    (warning,) = record_of(cli, "measure scan.sxm --calibration atoms.sxm")["warnings"]
    assert f"the scan's {said}" in warning and " and in " not in warning


def test_every_length_is_corrected(cli):
    write("scan.sxm")
    outputs = "--crop 6,0,128,120 --save-sites s.csv --maps m.csv"
    record = record_of(cli, f"measure scan.sxm --calibration {FACTORS} {outputs}")
    sites = np.loadtxt("s.csv", delimiter=",", skiprows=1)
    steps = np.vstack([sites, record["origin"]]) @ np.linalg.inv(moire())
    assert len(sites) > 15 and abs(steps - np.rint(steps)).max() < 0.01
    twists = np.loadtxt("m.csv", delimiter=",", skiprows=1)[:, 2]
    assert np.nanmean(twists) == pytest.approx(1.1, rel=2e-3)
    assert record["pixels"]["of"] == [128, 128] and record["pixels"]["box"] == [6, 0, 128, 120]
    assert record["pixels"]["size"] == pytest.approx(7.5 * np.hypot(*SCANNER.T), rel=1e-4)


def test_each_file_is_calibrated(cli):
    write("scan.sxm", "atoms.sxm")
    rows = record_of(cli, "measure scan.sxm scan.sxm --each --calibration atoms.sxm")["files"]
    assert [row["strain"] for row in rows] == pytest.approx([0.0005] * 2, abs=2e-5)


def test_a_sample_and_its_walls_are_calibrated():
    sites = STEPS[(STEPS < 4).all(axis=1)] @ moire()
    wall = np.outer([1.3, 1.5, 1.7], moire()[0]) + 2 * moire()[1]
    to_scan = np.linalg.inv(SCANNER)
    factors = tuple(map(float, FACTORS.split(",")))
    found = mr.measure_sites(sites @ to_scan, calibration=factors)
    pins = mr.Sample.from_measurement(found, walls=[wall @ to_scan]).pins
    assert found.to_picture(pins.points[-3:]) == pytest.approx(wall, abs=0.02)


def test_the_sample_command_is_calibrated(cli):
    sites = STEPS[(STEPS < 3).all(axis=1)] @ moire(3, 0.002)
    write_sites("few.csv", sites @ np.linalg.inv(SCANNER))
    printed = cli(f"sample --sites few.csv --calibration {FACTORS} --tolerance 0.05").stdout
    assert float(re.search(r"ε1 = ([\d.]+)%", printed)[1]) == pytest.approx(0.2, rel=1e-2)
    assert "calibrated by" in printed


def test_the_calibrations_error_is_the_scatter_that_its_noise_causes(cli):
    sites = STEPS @ moire() @ np.linalg.inv(SCANNER)
    measure = functools.partial(mr.measure_sites, sites, calibration="a.npy", calibration_width=40)
    misses = []
    errors = []
    for seed in range(12):
        np.save("a.npy", atoms(2, seed))
        found = measure()
        misses.append([found.twist_deg - 1.1, found.strain - 0.0005])
        errors.append(found.uncertainty[:2])
    ratios = np.mean(errors, axis=0) / np.sqrt(np.mean(np.square(misses), axis=0))
    assert (ratios > 0.7).all() and (ratios < 3).all()


def test_the_atoms_of_another_material_are_doubted(cli):
    np.save("a.npy", atoms(vectors=ATOMIC * 3.1 / 2.46))
    with pytest.warns(mr.AccuracyWarning, match="the model's material"):
        mr.measure_sites(STEPS @ moire(), calibration="a.npy", calibration_width=40)


def test_the_harmonics_of_a_sharp_moire_are_no_atoms():
    discs = 1.0 * (waves(moire(5, 0), 256, 0.8) > 1.5)
    with pytest.raises(mr.InputError, match="no atomic lattice"):
        mr.measure_image(discs, 0.8, calibration="self")


def test_a_map_refuses_a_calibration_and_an_output_spares_it(cli):
    write("scan.sxm", "atoms.npy")
    line = "measure atoms.npy atoms.npy --pixel-size 5A --unit a --calibration 1,1,0"
    assert "--calibration does not go with a displacement map" in cli(line, ERROR).output
    before = Path("atoms.npy").read_bytes()
    cli("measure scan.sxm --calibration atoms.npy --calibration-width 4nm --maps atoms.npy", ERROR)
    assert Path("atoms.npy").read_bytes() == before


def test_a_pickle_without_a_calibration_loads():
    found = mr.measure_sites(STEPS @ moire())
    del vars(found)["calibration"], vars(found)["_scanned_pixels"]
    assert pickle.loads(pickle.dumps(found)).record()["calibration"] is None


def test_sites_name_the_reading_of_a_heavy_strain():
    with pytest.warns(mr.AccuracyWarning, match=r"0\.3° with a strain of 0\.60%"):
        mr.measure_sites(STEPS @ moire(0.3, 0.006, 0))
    for twist in (0.6, 1.1):
        assert mr.measure_sites(STEPS @ moire(twist, 0.003)).twist_deg == pytest.approx(twist)


def test_a_lattice_constant_reaches_the_advised_command(cli):
    write("wse2.csv")
    record = record_of(cli, "measure --sites wse2.csv --lattice-constant 3.28A")
    assert record["twist_deg"] == pytest.approx(1.1)
    solved = record_of(cli, record["command"].removeprefix("moire-relax ") + " --tolerance 1e-2")
    assert solved["geometry"]["lattice_constant"] == pytest.approx(3.28)


def test_the_advice_on_a_rectangular_lattice_keeps_the_model(cli):
    points = 10 * np.mgrid[:128, :128].T @ rotation(0.3)
    np.save("oblong.npy", noisy(np.cos(2 * np.pi * points / (250, 330)).sum(axis=-1)))
    message = cli("measure oblong.npy --pixel-size 10A --model wse2-parallel", ERROR).output
    advice = re.search(r"\(moire-relax (solve .*?)\)", message)[1]
    solved = record_of(cli, f"{advice} --tolerance 0.05")
    assert solved["geometry"]["twist_deg"] == pytest.approx(0.623, abs=3e-3)


def test_saved_sites_are_not_calibrated_twice_in_silence(cli):
    lattice = np.mgrid[:4, :4].reshape(2, -1).T @ [[70.0, 0.0], [35.0, 61.0]]
    np.savetxt("raw.csv", lattice, delimiter=",", header="x (A),y (A)")
    line = "measure --sites --json --calibration 1.06,0.95,4"
    once = json.loads(cli(f"{line} raw.csv --save-sites saved.csv").stdout)
    assert not once["warnings"]
    assert "corrected twice. Leave out --calibration" in cli(f"{line} saved.csv").stderr
    again = json.loads(cli("measure --sites --json saved.csv").stdout)
    assert again["twist_deg"] == pytest.approx(once["twist_deg"], rel=1e-9)
