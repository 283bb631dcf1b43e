import json
import os
import subprocess
import sys
from pathlib import Path

import attrs
import numpy as np
import pytest
from comparing import shows
from numpy.testing import assert_allclose
from reference_values import CK

from moire_relax import RelaxationResult, load_model, save_model

FIG_1B = "--twist 1.05 --strain 0.5% --strain2 -0.4% --phi 15"


def strict_json(outcome):
    return json.loads(outcome.stdout, parse_constant=pytest.fail)


def test_the_papers_case_with_every_output(cli, strained):
    files = "--plot r.pdf --save r.npz --amplitudes a.csv --maps m.csv --map-points 5"
    record = strict_json(cli(f"solve {FIG_1B} {files} --json"))
    assert_allclose(record["energy"], -0.000264632483397, rtol=1e-9)
    assert record["relaxation_twist_deg"]["SP"] == pytest.approx(-0.214014, abs=1e-4)
    assert RelaxationResult.load("r.npz").geometry == strained.geometry
    assert Path("r.pdf").read_bytes().startswith(b"%PDF")
    amplitudes, maps = (np.loadtxt(name, delimiter=",", skiprows=1) for name in ("a.csv", "m.csv"))
    titles = Path("m.csv").read_text().splitlines()[0].split(",")
    assert all(title.endswith("]") for title in titles)
    x, g, w = maps[:, :2], amplitudes[:, 2:4], amplitudes[:, 4:6]
    assert_allclose(np.sin(x @ g.T) @ w, maps[:, 2:4], atol=1e-12)
    assert_allclose(maps[:, titles.index("local_twist_deg [degree]")], strained.local_twist_deg(x))


def test_a_summary_leaves_out_what_the_model_lacks(cli):
    text = cli("solve --model mos2-antiparallel --twist 1").stdout
    assert shows(text, "-1.54514798e-03 eV/Å²")
    assert ["AA", "AB", "BA", "SP"] in [line.split() for line in text.splitlines()]
    assert "spacing" in text
    flat = dict.fromkeys(("height_aa", "height_ab", "height_ba"))
    save_model(attrs.evolve(load_model("mos2-antiparallel"), **flat), "flat.toml")
    assert "spacing" not in cli("solve --model flat.toml --twist 1").stdout
    assert "pseudomagnetic" not in text
    assert strict_json(cli("solve --model graphene-hbn --twist 0 --json"))["coupling"] is None


@pytest.mark.parametrize(
    ("flags", "solver"),
    [
        ("--tolerance 1e-5 --max-grid-points 1e5", "IterativeFourier(tolerance=1e-05, max_grid"),
        ("--solver quadratic --shells 1", "QuadraticClosedForm(shells=1)"),
        ("--solver cubic", "CubicClosedForm"),
        ("--solver bessel", "BesselFirstShell"),
        ("--solver three-shell", "ThreeShellClosedForm"),
        ("--solver taylor --order 7", "TaylorSeries(order=7)"),
        ("--solver strain-linearized --base cubic", "StrainLinearized(base=CubicClosedForm"),
        ("--solver neumann --order 0", "NeumannSeries(order=0"),
    ],
)
def test_each_solver_can_be_reached(cli, flags, solver):
    record = strict_json(cli(f"solve --twist 2 {flags} --json"))
    assert record["solver"].startswith(solver)
    assert record["zeta"][0] == pytest.approx(0.0692727725, rel=0.01)


def test_a_warning_goes_to_stderr_and_into_the_json(cli):
    outcome = cli("solve --twist 0.3 --solver quadratic --json")
    assert outcome.stderr == f"Warning: {strict_json(outcome)['warnings'][0]}\n"


def test_compare(cli):
    assert "treats a twist alone" in cli(f"compare {FIG_1B}").stdout
    rows = strict_json(cli(f"compare {FIG_1B} --solver neumann --order 0 --order 2 --json"))[
        "solvers"
    ]
    assert rows[0]["error"] > rows[1]["error"] > 0


def test_every_listed_model_loads(cli):
    listed = strict_json(cli("models --json"))["models"]
    assert [load_model(row["name"]).shells for row in listed] == [
        tuple(x["shells"]) for x in listed
    ]
    assert len(listed) == 18


def test_a_fit_writes_a_model_that_solve_runs(cli):
    shifts = np.random.default_rng(0).uniform(0, 3, (12, 2))
    np.savetxt("my scan.txt", np.column_stack([shifts, CK.adhesion(shifts)]), header="x y E")
    moduli = f"--bulk-modulus {CK.bulk_modulus} --shear-modulus {CK.shear_modulus}"
    flags = f"{moduli} --lattice-constant 2.46 --energy-unit eV/A^2 --length-unit angstrom"
    assert shows(cli(f"fit 'my scan.txt' {flags} --save m.toml --plot f.svg").stdout, "4.0640")
    assert strict_json(cli(f"fit 'my scan.txt' {flags} --json"))["fit"]["residual"] < 1e-15
    record = strict_json(cli("solve --model m.toml --twist 1.05 --json"))
    assert (record["model"], record["energy"]) == ("my scan", pytest.approx(-0.000267520445219))


@pytest.mark.parametrize(
    ("line", "words"),
    [
        ("solve", "--twist"),
        ("solve --twist nan", "not finite"),
        ("solve --twist 1,05", "like 1.05"),
        ("solve --twist 59", "antiparallel"),
        ("solve --twist 0", "no moiré"),
        ("solve --twist 1 --strain 0.5", "was 0.5% meant?"),
        ("solve --twist 1 --strain 50%", "limit of 10%"),
        ("solve --twist 0 --strain 1% --strain2 0", "one-dimensional"),
        ("solve --twist 1 --strain2 1% --poisson 0.2", "give one of them"),
        ("solve --twist 1 --model carr", "carr-kaxiras"),
        ("solve --twist 1 --model none.toml", "Cannot read"),
        ("solve --twist 1 --solver newmann", "Did you mean 'neumann'"),
        ("solve --twist 1 --order 3", "no setting of iterative"),
        ("solve --twist 1 --strain 1% --solver cubic", "StrainLinearized"),
        ("solve --twist 0.001", "--max-grid-points"),
        ("solve --twist 1 --save r.npz --plot no/r.png", "does not exist"),
        ("solve --twist 1 --save r.npz --plot r.doc", "picture format"),
        ("solve --twist 1 --maps r.csv --amplitudes ./r.csv", "named twice"),
        ("atoms a.xyz", "Give --twist"),
        ("atoms --twist 1 a.foo", "--format"),
        ("atoms --twist 1 --format nonsense a.xyz", "extxyz"),
        ("fit scan.csv", "no elastic moduli"),
        ("fit scan.csv --model carr-kaxiras", "--energy-unit"),
        ("fit scan.csv --save scan.csv", "named twice"),
        ("sweep --twist 1:2 o.nc", "START:STOP:COUNT"),
        ("sweep --twist 1:2:0.1 o.nc", "START:STOP:COUNT"),
        ("sweep --twist 1,05 o.nc", "decimal comma"),
        ("sweep --twist 1 --strain 0.1:1%:5 o.nc", "mixes percentages"),
        ("sweep --twist 1 o.txt", ".nc"),
        ("sweep --twist 1 o.nc --plot o.png", "0 axes"),
        ("sweep --twist 1,2 o.nc --plot o.png --plot-variable zeta", "zeta_1"),
        ("sweep --twist 1 --jobs 0 o.nc", "--jobs"),
    ],
)
def test_bad_input_gets_a_message_and_writes_nothing(cli, line, words):
    outcome = cli(line, status=2)
    assert words in outcome.stderr
    assert (outcome.stdout, os.listdir()) == ("", [])


def test_no_convergence_is_another_status(cli):
    assert "larger tolerance" in cli("solve --twist 2 --tolerance 1e-19", status=1).stderr


def test_a_terminal_without_greek_letters_gets_no_traceback():
    command = [sys.executable, "-m", "moire_relax", "solve", "--twist", "2"]
    done = subprocess.run(
        command, capture_output=True, env=os.environ | {"PYTHONIOENCODING": "cp1252"}
    )
    assert (done.returncode, done.stderr) == (0, b"")
    assert shows(done.stdout.decode("cp1252"), "-8.13841775e-05")
