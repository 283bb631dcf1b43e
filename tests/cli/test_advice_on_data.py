"""Advice that names a flag works when it is followed: in measurements and fits."""

import json
import re

import by_hand
import numpy as np
import pytest
from following import ERROR, WARNING, each, follow
from reference_values import CK
from scenes import Scene
from strategies import rotation
from synthetic import image, scan

USUAL = Scene(1.1, 0.003)
STRAINED = Scene(0.2, 0.019, 10)
ATOMIC = 2.46 * np.array([[-0.5, 0.75**0.5], [-1, 0]])
TRUE = {"twist_deg": 1.1, "strain": 0.003}
POINTS, (PIXEL, _) = scan(USUAL, 6, (64, 64))
SCALE = f"--pixel-size {PIXEL}A"
WIDE, (COARSE, _) = scan(USUAL, 10, (96, 96))
STRAINED_POINTS, (STRAINED_PIXEL, _) = scan(STRAINED, 8, (80, 80))
SITES = np.mgrid[:5, :5].reshape(2, -1).T @ USUAL.geometry.lattice_vectors / 10
MEASURE_MAP = f"measure ux.npy uy.npy {SCALE}"


def waves(g):
    return np.cos(WIDE @ np.array([g[0], g[1], g[0] + g[1]]).T).sum(axis=-1)


def array(values):
    return lambda name: np.save(name, values)


def table(*columns, header=""):
    rows = np.column_stack(columns)
    return lambda name: np.savetxt(name, rows, "%s", ",", header=header, comments="")


def usual_image(periods):
    return lambda name: np.save(name, image(USUAL.result, periods, shape=(64, 64))[0])


def components(stem, change=np.asarray, scene=USUAL, points=POINTS):
    """Return the writers of the two files of a displacement map, after a change to the map."""

    def writer(axis):
        return lambda name: np.save(name, change(scene.result.stacking(points))[..., axis])

    return {f"{stem}x.npy": writer(0), f"{stem}y.npy": writer(1)}


def folded(stacking):
    """Into the cell about zero."""
    return stacking - np.rint(stacking @ np.linalg.inv(ATOMIC)) @ ATOMIC


G = USUAL.geometry.reciprocal_vectors
PICTURES = {
    "i.npy": usual_image(6),
    "two.npy": array(waves(G) + waves(1.13 * G @ rotation(17))),
    "rival.npy": array(waves(1.6 * G) + waves(1.6 * 1.23 * G @ rotation(13))),
    "few.npy": usual_image(2.2),
    "s.csv": table(SITES),
    "nm.csv": table(SITES, header="x (nm),y (nm)"),
    **components("u"),
    **components("hexagon", lambda u: folded(u) * np.sign(folded(u)[..., 1:])),
    **components("cell", lambda u: u @ np.linalg.inv(ATOMIC) % 1 @ ATOMIC),
    **components("down", lambda u: u[::-1]),
    **components("off", lambda u: u + 0.9),
    **components("a", lambda u: u / 2.46),
    **components("strained", scene=STRAINED, points=STRAINED_POINTS),
}


@each(
    ("measure i.npy", ERROR, "--pixel-size 0.4nm, or --width",
     f"{SCALE} | --width {64 * PIXEL}A", TRUE),
    (f"measure i.npy {SCALE} [--width 9nm --height 9nm]", ERROR, "scale; give one", "", TRUE),
    (f"measure i.npy {SCALE} [--unit nm]", ERROR, "--unit does not go with", "", TRUE),
    (f"measure i.npy {SCALE} [--output t.csv]", ERROR, "or leave it out", "", TRUE),
    (f"measure i.npy {SCALE} [--channel Z]", ERROR, "leave out the channel", "", TRUE),
    (f"measure two.npy --pixel-size {COARSE}A", WARNING, r"other.*\((--period \S+)\)",
     "{0}", {"twist_deg": 1.13 * 1.1}, "second lattice"),
    (f"measure i.npy {SCALE} [--period 3nm]", ERROR, r"\(--period\) that fits",
     "--period 13nm", TRUE),
    (f"measure rival.npy --pixel-size {1.6 * COARSE}A", WARNING, r"other.*\((--period \S+)\)",
     "{0}", {"twist_deg": 1.23 * 1.1}, "second lattice"),
    (f"measure [few.npy {SCALE}]", ERROR, r"too few periods.*\(--sites\)",
     "s.csv --sites --unit nm", TRUE),
    ("measure s.csv [--width 9nm] --unit nm", ERROR, "does not go with an image", "--sites", TRUE),
    ("measure s.csv [--width 9nm]", ERROR, r"\(--sites\)", "--sites --unit nm", TRUE),
    ("measure s.csv --sites", ERROR, "--unit is not given", "--unit nm", TRUE),
    ("measure nm.csv --sites [--unit angstrom]", ERROR, "leave that out", "", TRUE),
    (MEASURE_MAP, ERROR, r"give (--unit \w+)", "{0}", TRUE),
    (f"measure ax.npy ay.npy {SCALE} --unit a [--lattice-constant 2.46A]", ERROR,
     "leave that out", "", TRUE),
    (f"{MEASURE_MAP} --unit A", WARNING, "State --blur",
     "--blur 0A", {"models.CarrKaxiras.adhesion_scale": 1}, "No adhesion"),
    (f"measure hexagonx.npy hexagony.npy {SCALE} --unit A", ERROR, r"\((--folded)\)", "{0}", TRUE),
    (f"measure cellx.npy celly.npy {SCALE} --unit A", ERROR, r"\((--folded)\)", "{0}", TRUE),
    (f"measure downx.npy downy.npy {SCALE} --unit A", ERROR, r"\((--y-down)\)", "{0}", TRUE),
    (f"measure offx.npy offy.npy {SCALE} --unit A", WARNING, r"\((--zero \w+)\)", "{0}", TRUE),
    (f"{MEASURE_MAP} --unit A [--strain-dominated]", ERROR, "Leave out strain_dom", "", TRUE),
    (f"measure strainedx.npy strainedy.npy --pixel-size {STRAINED_PIXEL}A --unit A", ERROR,
     r"\((--strain-dominated)\)", "{0}", {"twist_deg": 0.2, "strain": 0.019}),
)  # fmt: skip
def test_measurements(cli, case):
    follow(cli, case, PICTURES, rel=0.02)


@pytest.mark.parametrize(
    ("model", "lengths"), [("carr-kaxiras", "483A,84A,505A"), ("graphene-hbn", "9nm,9.5nm,10nm")]
)
def test_each_reading_of_a_triangle_can_be_chosen(cli, model, lengths):
    flags = {"strain_dominated=True": "--strain-dominated", "compressed=True": "--compressed"}
    flags |= {"strain_dominated=False": "--twist-dominated", "compressed=False": "--stretched"}
    line = f"solve --model {model} --lengths {lengths} --poisson 0.16 --tolerance 1e-3"
    line += " --no-stability"
    warning = cli(line).stderr
    readings = re.findall(r"twist of (\S+)° with a strain of (\S+)%.*? \((.*?)\)", warning)
    assert len(readings) > 1
    for twist, strain, choice in readings:
        chosen = [flags[key] for key in choice.split(", ")]
        assert all(flag in warning for flag in chosen)
        record = json.loads(cli(f"{line} {' '.join(chosen)} --json").stdout)
        assert not [text for text in record["warnings"] if "also fit" in text]
        found = record["geometry"]["twist_deg"], 100 * record["geometry"]["strain"]["eps1"]
        assert found == pytest.approx((float(twist), float(strain)), abs=1e-3)


def test_a_rectangular_lattice_is_solved_from_its_triangle(cli):
    rows, columns = 2 * np.pi * np.indices((64, 64))
    np.save("i.npy", np.exp(np.cos(columns / 6) + np.cos(rows / 8)))
    refusal = cli("measure i.npy --pixel-size 1nm", ERROR).stderr
    line = re.search(r"moire-relax (solve --lengths [\w.,]+nm)", refusal)[1]
    record = json.loads(cli(f"{line} --tolerance 1e-3 --no-stability --json").stdout)
    assert sorted(record["moire_lengths"]) == pytest.approx([60, 80, 100], rel=1e-3)


@pytest.mark.parametrize(
    "line",
    [
        f"i.npy i.npy i.npy {SCALE}",
        f"i.npy i.npy {SCALE} --period 13nm",
        f"i.npy i.npy {SCALE}",
        f"i.npy {SCALE} --output t.csv",
        "nm.csv nm.csv --sites",
    ],
)
def test_many_files_are_led_to_a_table(cli, line):
    for name in ("i.npy", "nm.csv"):
        PICTURES[name](name)
    assert "--each" in cli(f"measure {line}", ERROR).stderr
    rows = json.loads(cli(f"measure {line} --each --json").stdout)["files"]
    assert rows and all(row["twist_deg"] == pytest.approx(1.1, rel=0.02) for row in rows)


def test_each_file_is_given_an_output_of_its_own(cli):
    PICTURES["i.npy"]("i.npy")
    line = f"measure i.npy {SCALE} --each"
    advice = re.search(r"as in (.*)", cli(f"{line} --save-sites s.csv", ERROR).stderr)[1]
    cli(f"{line} {advice}")
    cli("measure i-s.csv --sites")


def test_a_measurement_offers_the_solve_of_its_sample(cli):
    table(SITES)("s.csv")
    line = cli("measure s.csv --sites --unit nm").stdout.split("moire-relax ")[-1]
    energy = json.loads(cli(f"{line} --json").stdout)["energy"]
    assert energy == pytest.approx(USUAL.result.energy, rel=1e-3)


def energy(shifts):
    return by_hand.adhesion_and_force(CK, shifts)[0]


STEPS = np.linspace(0, 0.875, 8)
FRACTIONS = np.stack(np.meshgrid(STEPS, STEPS, indexing="ij"), axis=-1).reshape(-1, 2)
XY = FRACTIONS @ ATOMIC
E, ONE = energy(XY), np.ones(64)
TWICE = np.tile(XY, (2, 1)), np.r_[E, E]
METHODS = np.repeat(["PBE", "LDA"], 64)
AREA = 0.75**0.5 * 2.46**2
SCANS = {
    "s.csv": table(XY, E, header="x,y,E"),
    "atom.csv": table(XY, E * AREA / 4, header="x,y,E"),
    "titled.csv": table(XY / 10, 1e3 * E * AREA, header="x (nm),y (nm),E (meV/cell)"),
    "odd.csv": table(XY, E, 3.4 * ONE, header="p,q,w,gap"),
    "ab.csv": table(XY, energy(XY + ATOMIC.sum(axis=0) / 3), header="x,y,E"),
    "negative.csv": table(XY, E, -ONE, header="x,y,E,error"),
    "errors.csv": table(XY, E, 1e-6 * ONE, 1e-6 * ONE, header="x,y,E,error,sigma"),
    "methods.csv": table(TWICE[0], np.r_[E, 2 * E], METHODS, header="x,y,E,xc method"),
    "runs.csv": table(*TWICE, METHODS, np.repeat(["a", "b"], 64), header="x,y,E,run,host"),
    "gaps.csv": table(np.tile(XY, (3, 1)), np.r_[E + 1e-3, E, E + 1e-3],
                      np.repeat([3.2, 3.4, 3.6], 64), header="x,y,E,gap"),
    "column.csv": table(E),
    "matrix.csv": table(E.reshape(8, 8)),
    "beside.csv": table(ONE, E, header="p,w"),
    "line.csv": table(STEPS, energy(STEPS[:, None] * ATOMIC.sum(axis=0)), header="s,E"),
    "three.csv": table(XY[[0, 4, 27]], E[[0, 4, 27]], header="x,y,E"),
}  # fmt: skip
UNITS = "--energy-unit eV/A^2 --length-unit angstrom"
FIT = f"fit --model carr-kaxiras {UNITS}"
GRID = "--shifts 0:0.875:8"
SHELLS = {f"fit.coefficients.c{j + 1}": c for j, c in enumerate(CK.shells)}


@each(
    (f"fit s.csv {UNITS}", ERROR, r"--model \((\S+) for", "--model {0} | "
     "--bulk-modulus 13 --shear-modulus 9 --lattice-constant 2.46", SHELLS),
    ("fit s.csv --model carr-kaxiras --length-unit A", ERROR, r"\(--energy-unit\) is not given",
     "--energy-unit eV/A^2", SHELLS),
    ("fit s.csv --model carr-kaxiras --energy-unit eV/A^2", ERROR, r"\(--length-unit\) is not",
     "--length-unit angstrom", SHELLS),
    (f"{FIT} atom.csv --energy-unit eV/atom", ERROR, r"--atoms-per-cell.* (\d) for graphene",
     "--atoms-per-cell {0}", SHELLS),
    (f"{FIT} titled.csv --length-unit nm", ERROR, r"is in (\S+),.* (--energy-unit)",
     "{1} {0}", SHELLS),
    (f"{FIT} titled.csv --energy-unit meV/cell", ERROR, r"is in (\S+),.* (--length-unit)",
     "{1} {0}", SHELLS),
    (f"{FIT} titled.csv --energy-unit meV/cell --length-unit nm --coordinates fractional", ERROR,
     "agree, with --coordinates", "--coordinates cartesian", SHELLS),
    (f"{FIT} odd.csv", ERROR, "Name the columns", "--shift-columns p,q --energy-column w | "
     "--shift-columns 1,2 --energy-column 3 --spacing-column 4", SHELLS, "no heights"),
    (f"{FIT} line.csv", ERROR, r"\(--coordinates\)", "--coordinates armchair-fraction", SHELLS),
    (f"{FIT} ab.csv", WARNING, r"\((--origin AB)\)", "{0}", SHELLS),
    (f"{FIT} negative.csv", ERROR, r"\((--error-column none)\)", "{0}", SHELLS),
    (f"{FIT} errors.csv", ERROR, "Choose with (--error-column)", "{0} sigma", SHELLS),
    (f"{FIT} methods.csv", ERROR, r"as with (--where .*?) \(", "{0}", SHELLS),
    (f"{FIT} runs.csv", ERROR, r"give (--ignore-columns .*?) \(", "{0}", SHELLS),
    (f"{FIT} runs.csv --ignore-columns run", ERROR, r"give (--ignore-columns .*?) \(",
     "{0}", SHELLS),
    (f"{FIT} gaps.csv", ERROR, r"differ in (\w+).*with (--spacing-column)",
     "{1} {0}", SHELLS, "no heights"),
    (f"{FIT} column.csv --coordinates fractional", ERROR, "--shifts START", GRID, SHELLS),
    (f"{FIT} matrix.csv --coordinates fractional", ERROR, "--shifts START", GRID, SHELLS),
    (f"{FIT} matrix.csv {GRID} --coordinates armchair-fraction", ERROR, "check --coordinates",
     "--coordinates fractional", SHELLS),
    (f"{FIT} beside.csv {GRID} --coordinates fractional", ERROR, "with --energy-column",
     "--energy-column w", SHELLS),
    (f"{FIT} s.csv [{GRID}]", ERROR, r"Leave out shifts \(--shifts\)", "", SHELLS),
    (f"{FIT} s.csv {GRID} --coordinates fractional", ERROR, "with (--shift-columns none)",
     "{0}", SHELLS),
    (f"{FIT} three.csv --sine-shells 1", ERROR, r"\(--shells, --sine-shells",
     "--shells 1 --sine-shells 0", {"fit.coefficients.c1": pytest.approx(CK.shells[0], rel=0.1)}),
)  # fmt: skip
def test_fits(cli, case):
    follow(cli, case, SCANS, rel=1e-6)


def test_a_fit_leads_on_to_a_solve(cli):
    SCANS["s.csv"]("s.csv")
    flag = re.search(r"add (--save \S+)", cli(f"{FIT} s.csv").stdout)[1]
    line = cli(f"{FIT} s.csv {flag}").stdout.split("moire-relax ")[-1]
    fitted, own = (json.loads(cli(f"{x} --json").stdout) for x in (line, "solve --twist 1"))
    assert fitted["energy"] == pytest.approx(own["energy"])
