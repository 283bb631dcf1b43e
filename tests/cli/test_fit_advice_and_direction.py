"""``fit`` says which stacking is which, reverses a scan, and gives advice that works."""

import json
import re
from pathlib import Path

import ase.io
import numpy as np
import pytest
from ase import Atoms

from moire_relax import InputError, fit_model, load_model

FIT = "fit --model graphene-hbn --energy-unit meV/cell --coordinates fractional"
GRID = np.mgrid[:6, :6].reshape(2, -1).T / 6
MODEL = load_model("graphene-hbn")
PER_CELL = 1e3 * 3**0.5 / 2 * MODEL.lattice_constant**2


def energy(shifts, c1=2.7, s1=-3.3):
    """In meV per cell. The top layer's shift (1/3, 1/3), with carbon over boron, is lowest."""
    phases = 2 * np.pi * np.column_stack([shifts, -shifts.sum(axis=1)])
    return c1 * np.cos(phases).sum(axis=1) + s1 * np.sin(phases).sum(axis=1)


def write(energies, shifts=GRID):
    np.savetxt("s.txt", np.column_stack([shifts, energies]))


def report(cli, line):
    record = json.loads(cli(f"{line} --json").stdout)
    assert not record["warnings"]
    return record["fit"]


def first_shell(fit):
    return pytest.approx([PER_CELL * fit["coefficients"][name] for name in ("c1", "s1")], abs=1e-4)


def test_a_scan_of_the_bottom_layer_is_reversed_as_the_summary_says(cli):
    write(energy(-GRID))
    line = f"{FIT} s.txt --sine-shells 1"
    summary = cli(line).stdout
    assert re.search(r"BA +C/N, -12.62\d+ meV per cell, at the shift 0.6667, 0.6667", summary)
    assert "Sliding the other layer, or the other way, exchanges AB and BA" in summary
    flag = re.search(r"\((--reverse)\)", summary)[1]
    fit = report(cli, f"{line} {flag}")
    assert first_shell(fit) == [2.7, -3.3]
    assert fit["stackings"]["AB"]["atoms"] == "C/B"
    assert fit["stackings"]["AB"]["shift"] == pytest.approx([2 / 3, 2 / 3])
    assert "bottom layer's" in fit["direction"]


def test_reversing_a_scan_from_another_origin_exchanges_the_two_stackings(cli):
    write(energy(-GRID - 1 / 3))
    line = f"{FIT} s.txt --sine-shells 1 --origin AB"
    before = report(cli, line)
    flags = " ".join(re.findall(r"\((--.*?)\)", before["direction"]))
    after = report(cli, f"{line} {flags}")
    assert first_shell(before) == [2.7, 3.3]
    assert first_shell(after) == [2.7, -3.3]
    assert after["stackings"]["BA"]["shift"] == before["stackings"]["AB"]["shift"] == [0, 0]


def test_the_library_places_the_stackings_on_a_line():
    steps = np.arange(12) / 12
    length = 3**0.5 * MODEL.lattice_constant
    units = {"energy_unit": "meV/cell", "length_unit": "angstrom", "coordinates": "armchair"}
    scan = (length * steps, energy(-np.outer(steps, [1, 1])))
    fit = fit_model(*scan, layers=MODEL, sine_shells=1, reverse=True, **units).fit
    assert fit.stackings["AB"]["shift"] == pytest.approx([2 / 3 * length])
    assert PER_CELL * fit.stackings["AB"]["energy"] == pytest.approx(-4.05 - 3.3 * 27**0.5 / 2)
    with pytest.raises(InputError, match="reverse"):
        fit_model(*scan, layers=MODEL, reverse="no", **units)


@pytest.mark.parametrize(
    ("energies", "advice"),
    [
        (energy(GRID), "--sine-shells 1"),
        (energy(GRID, 2.7, -4.5), "--sine-shells 1"),  # Another origin nearly fits this one.
        (energy(GRID, -1, -3.3), "--sine-shells 1"),
        (energy(GRID) + energy(2 * GRID, 0, 1), "--sine-shells 1,3"),
        (energy(GRID + 1 / 3, 2.7, 0), "--origin AB"),
        (energy(GRID @ [[1, -1], [0, 1]]), "--coordinates fractional-120 --sine-shells 1"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_the_advice_on_a_poor_fit_works(cli, energies, advice):
    write(energies)
    warning = cli(f"{FIT} s.txt").stderr
    assert re.findall(r"\((--.*?)\)", warning) == [advice]
    assert "fewer shells" not in warning
    assert report(cli, f"{FIT} s.txt {advice}")["residual"] < 1e-12


def test_the_advice_on_turned_axes_and_on_more_shells_works(cli):
    fine = np.mgrid[:9, :9].reshape(2, -1).T / 9
    armchair_along_x = MODEL.lattice_constant * np.array([[3**0.5, 1], [3**0.5, -1]]) / 2
    write(energy(fine, 2.7, 0), fine @ armchair_along_x)
    line = f"{FIT} s.txt --coordinates cartesian --length-unit angstrom"
    assert "(--axis 30)" in cli(line).stderr
    assert report(cli, f"{line} --axis 30")["residual"] < 1e-12
    write(energy(fine, 2.7, 0) + energy(3 * fine, 0.5, 0), fine)
    assert "(--shells 5)" in cli(f"{FIT} s.txt").stderr
    assert report(cli, f"{FIT} s.txt --shells 5")["residual"] < 1e-12


@pytest.mark.parametrize("shape", [(6, 6), (36,), (36, 3)])
def test_an_array_file(cli, shape):
    line = f"{FIT} a.npy --sine-shells 1"
    if shape == (36, 3):
        np.save("a.npy", np.column_stack([GRID, energy(GRID)]))
    else:
        np.save("a.npy", energy(GRID).reshape(shape))
        assert "--shifts" in cli(line, 2).stderr
        line += " --shifts 0:0.83333333:6"
    assert first_shell(report(cli, line)) == [2.7, -3.3]


@pytest.mark.parametrize(
    ("array", "words"),
    [
        (np.ones((2, 3, 3)), "shape (2, 3, 3)"),
        (np.ones(4, complex), "complex128"),
        (np.array([{}]), "Python objects"),
        (np.array([[1, 2], [np.nan, 3]]), "row 2, column 1"),
    ],
)
def test_an_array_that_is_no_scan(cli, array, words):
    np.save("a.npy", array)
    assert words in cli(f"{FIT} a.npy", 2).stderr


def frames():
    """Graphene on hBN, whose bottom layer is slid. The energy has the top one's shift."""
    a = MODEL.lattice_constant
    cell = [[a, 0, 0], [a / 2, a * 3**0.5 / 2, 0], [0, 0, 20]]
    for shift, value in zip(GRID, energy(-GRID), strict=True):
        top = 0.57 + value / 2000
        places = [[1 / 3, 1 / 3, top], [2 / 3, 2 / 3, top]]
        places += [[*(shift + 2 / 3), 0.4], [*(shift + 1 / 3), 0.4]]
        atoms = Atoms("CCBN", scaled_positions=places, cell=cell, pbc=True)
        atoms.info["energy"] = value / 1000 - 36
        yield atoms


def test_frames_need_no_direction(cli):
    ase.io.write("scan.xyz", list(frames()))
    Path("runs").mkdir()
    for count, atoms in enumerate(frames()):
        ase.io.write(f"runs/{count}.xyz", atoms)
    for scan in ("scan.xyz", "runs", " ".join(map(str, Path("runs").iterdir())).replace("\\", "/")):
        assert first_shell(report(cli, f"fit {scan} --model graphene-hbn")) == [2.7, -3.3]
    summary = cli("fit runs --model graphene-hbn --save m.toml").stdout
    assert re.search(r"AB +C/B, -12.62", summary)
    assert load_model("m.toml").height_ab == pytest.approx(3.4 - 0.1262, abs=1e-3)
    assert "named twice" in cli("fit runs --model graphene-hbn --save runs/0.xyz", 2).stderr
    Path("runs/notes.txt").write_text("PBE with D3", "utf-8")
    assert "notes.txt" in cli("fit runs --model graphene-hbn", 2).stderr


def test_the_advice_on_frames_works(cli):
    assert "no such file" in cli("fit scan.traj --model graphene-hbn", 2).stderr
    ase.io.write("scan.traj", list(frames()))
    assert "leave out --reverse" in cli("fit scan.traj --model graphene-hbn --reverse", 2).stderr
    refusal = cli("fit scan.traj --model hbn-parallel", 2).stderr
    assert "--bulk-modulus and --shear-modulus" in refusal
    line = "fit scan.traj --bulk-modulus 12 --shear-modulus 9"
    stackings = report(cli, line)["stackings"].values()
    assert min(stackings, key=lambda row: row["energy"])["atoms"] == "C/B"
    assert "(--sine-shells 1)" in cli(f"{line} --sine-shells 0").stderr
