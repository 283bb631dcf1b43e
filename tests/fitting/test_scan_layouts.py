"""Tables that hold several scans, and tables that hold no shifts."""

import json
import re
from pathlib import Path

import numpy as np
import pytest
from reference_values import CK

from moire_relax import AccuracyWarning, InputError, fit_model

CELL = 3**0.5 / 2 * 2.46**2
LINE = "--model carr-kaxiras --coordinates armchair-fraction --shells 1"
UNITS = "--energy-unit meV/cell --length-unit angstrom --json"
T = np.arange(7) / 12


def wave(t):
    return 2 * np.cos(2 * np.pi * t) + np.cos(4 * np.pi * t)


def scan(label, c1, spacings=(3.0, 3.2, 3.4, 3.6, 3.8)):
    return [
        f"{label},{t},{d},{c1 * wave(t) + 300 * (d - 3.4 - wave(t) / 20) ** 2}"
        for t in T
        for d in spacings
    ]


def write(*lines):
    Path("scan.csv").write_text("\n".join(lines) + "\n", encoding="utf-8")


def c1(cli, flags=""):
    record = json.loads(cli(f"fit scan.csv {LINE} {UNITS} {flags}").stdout)
    return 1e3 * CELL * record["fit"]["coefficients"]["c1"]


def refusal(cli, flags=""):
    return " ".join(cli(f"fit scan.csv {LINE} {UNITS} {flags}", 2).stderr.split())


@pytest.mark.parametrize(("first", "second"), [("PBE D2", "PBE D3"), ("400", "600.0"), ("", "x")])
def test_two_methods_are_not_averaged(cli, first, second):
    write("method,shift,spacing,energy", *scan(first, 6), *scan(second, 2))
    message = refusal(cli)
    assert f"lines 2 and 37: rows repeat a point but differ in method {first, second}" in message
    assert c1(cli, re.search(r"--where .*?(?= \(where)", message)[0]) == pytest.approx(6)
    assert c1(cli, f"--where '1={second.removesuffix('.0').lower()}'") == pytest.approx(2)
    assert f"Choose from: {first!r}, {second!r}" in refusal(cli, "--where method=LDA")


def test_conditions_combine(cli):
    groups = {"c,D2": 6, "c,D3": 2, "bn,D2": 5, "bn,D3": 3}
    write("basis,method,shift,d,E", *(row for item in groups.items() for row in scan(*item)))
    assert "differ in method" in refusal(cli, "--where basis=bn")
    assert c1(cli, "--where basis=bn --where method=D3") == pytest.approx(3)
    assert "two values" in refusal(cli, "--where basis=bn --where basis=c")


def test_a_row_without_a_label_is_not_left_out_in_silence(cli):
    write("method,shift,spacing,energy", *scan("a", 6), ",0.75,3.4,1.0")
    assert "line 37: method is empty" in cli(f"fit scan.csv {LINE} {UNITS} --where 1=a").stderr


def test_true_repeats_are_averaged(cli):
    rows = [*scan("a", 4.01), *scan("a", 3.99)]
    write("method,shift,spacing,energy", *rows)
    assert c1(cli) == pytest.approx(4)
    write(",method,shift,spacing,energy", *(f"{i},{row}" for i, row in enumerate(rows)))
    assert c1(cli) == pytest.approx(4)
    write("run,shift,spacing,energy", *scan(1, 4.01), *scan(2, 3.99))
    assert c1(cli, re.search(r"--ignore-columns \S+", refusal(cli))[0]) == pytest.approx(4)


def test_methods_that_tried_other_spacings_are_noticed(cli):
    write("method,shift,spacing,energy", *scan("a", 4.1), *scan("b", 4, (3.1, 3.3, 3.5, 3.7)))
    units = {"energy_unit": "meV/cell", "length_unit": "angstrom"}
    with pytest.warns(AccuracyWarning, match=r"differ in method \('a', 'b'\)"):
        fit_model("scan.csv", layers=CK, coordinates="armchair-fraction", shells=1, **units)


@pytest.mark.parametrize(
    ("top", "form", "joint"),
    [
        ("", "{}", "\n"),
        ("", "{}", " "),
        ("Energies of my scan\n", "{}", "\n"),
        ("E (meV)\n", "{}", "\n"),
        ("stacking,energy\n", "any,{}", "\n"),
        ("", "run/OSZICAR:   9 F= 0.1 E0= {}  d E =-.1E-03", "\n"),
    ],
)
def test_energies_with_the_shifts_apart(cli, top, form, joint):
    write(top + joint.join(form.format(4 * wave(t)) for t in T))
    assert c1(cli, "--shifts 0:0.5:7") == pytest.approx(4)
    assert "but the shifts are 8" in refusal(cli, "--shifts 0:0.5:8")
    assert "--shifts" in refusal(cli)


def test_ionic_steps_are_not_averaged(cli):
    write(*(f"{t} {n} F= 0.1 E0= {4 * wave(t) + 1 / n} d E =0.1" for t in T for n in (1, 2)))
    assert "each run's last line" in refusal(cli)


def test_shifts_do_not_replace_a_tables_own(cli):
    write("shift,energy", *(f"{t},{4 * wave(t)}" for t in T))
    assert "shifts of its own" in refusal(cli, "--shifts 0:0.5:7")
    assert c1(cli, "--shifts 0:0.5:7 --shift-columns none") == pytest.approx(4)


U, V = np.arange(5) / 5, np.arange(6) / 6
# On axes at 120°, the three waves of the first shell; s1's sign tells AB from BA.
PHASES = 2 * np.pi * np.array([[(u, v - u, -v) for v in V] for u in U])
MATRIX = (4 * np.cos(PHASES) + np.sin(PHASES)).sum(axis=-1)


def text(rows, joint=","):
    return "\n".join(joint.join(map(str, row)) for row in rows)


def with_axes(corner, down, across, matrix):
    return [[corner, *across], *([x, *row] for x, row in zip(down, matrix, strict=True))]


@pytest.mark.parametrize(
    ("content", "shifts"),
    [
        (text(MATRIX), (U, V)),
        ("My grid\n" + text(MATRIX, " "), (U, V)),
        (text(MATRIX.reshape(-1, 1)), (U, V)),
        (text(MATRIX.reshape(-1, 1)), [(u, v) for u in U for v in V]),
        (text(with_axes("", U, V, MATRIX)), None),
        (text(with_axes("", U, V, MATRIX), " "), None),
        (text(with_axes("x\\y", U, V, MATRIX), ";").replace(".", ","), None),
        (text(with_axes("y\\x", V, U, MATRIX.T)), None),
    ],
    ids=range(8),
)
def test_a_grid_of_energies(cli, content, shifts):
    write(content)
    reading = {"coordinates": "fractional-120", "energy_unit": "meV/cell", "shifts": shifts}
    fitted = fit_model("scan.csv", layers=CK, shells=1, sine_shells=1, **reading)
    assert 1e3 * CELL * np.array(fitted.shells + fitted.sine_shells) == pytest.approx([4, 1])


def test_a_grid_must_have_the_shape_of_its_axes(cli):
    write(text(MATRIX))
    axes = "--shifts 0:0.8:5", "--shifts 0:0.833333333333:6"
    flags = "--coordinates fractional-120 --sine-shells 1"
    assert c1(cli, f"{flags} {axes[0]} {axes[1]}") == pytest.approx(4)
    assert "a grid of 6 × 5" in refusal(cli, f"{flags} {axes[1]} {axes[0]}")
    assert "--shifts" in refusal(cli, flags)
    write(text(MATRIX).rpartition(",")[0])
    with pytest.raises(InputError, match="line 5: 5 cells"):
        fit_model("scan.csv", layers=CK, coordinates="fractional", energy_unit="meV/cell", shifts=U)
