"""Advice that names a flag works when it is followed: in solves, sweeps, bands and atoms."""

import ast
import csv
import functools
import re
import sys
from pathlib import Path

import ase.io
import attrs
import numpy as np
import pytest
from following import ERROR, FAILURE, WARNING, each, follow
from reference_values import CK

import moire_relax
from moire_relax import Bilayer, Layer, load_model, relax, relaxed_atoms, save_model

TWIST, EPS1, EPS2 = "geometry.twist_deg", "geometry.strain.eps1", "geometry.strain.eps2"
AT_3 = {"energy": lambda: relaxed(3).energy}
AT_HALF = {"energy": lambda: relaxed(0.5).energy}
EVEN = "--lengths 4.69825nm,4.69825nm,4.69825nm"  # a/θ at 3°
WSE2 = load_model("wse2-parallel")
WSE2_POISSON = (WSE2.bulk_modulus - WSE2.shear_modulus) / (WSE2.bulk_modulus + WSE2.shear_modulus)
FLAT = attrs.evolve(Bilayer.from_model(CK), height_aa=None, height_ab=None, height_ba=None)
BANDS = "bands --mesh 3 --points 4"
MOTE2 = f"{BANDS} --twist 4 --model mote2-parallel --count 1"
DIRAC = f"{BANDS} --twist 6 --hamiltonian dirac"
#: The cell (5, 6) has 4 × 91 atoms in graphene, and a twist of 2 asin(1/(2√91)).
CELL = {"atoms": 364, "twist_deg": 6.00898}


@functools.cache
def relaxed(twist_deg):
    return relax(CK, CK.geometry(twist_deg))


@functools.cache
def selenide_atoms():
    return relaxed_atoms(WSE2, WSE2.geometry(6))


FILES = {
    "r.npz": lambda name: relaxed(3).save(name),
    "flat.toml": lambda name: save_model(FLAT, name),
    "own.toml": lambda name: save_model(Bilayer(Layer(5, 3, 3), Layer(5, 3, 3), (1e-3,)), name),
    "wse2.xyz": lambda name: ase.io.write(name, selenide_atoms(), format="extxyz"),
}


@each(
    ("solve", ERROR, "Give --twist, --lengths", f"--twist 3 | {EVEN}", AT_3),
    (f"solve [{EVEN}] --twist 3", ERROR, "leave out it or --twist", "", AT_3),
    (f"solve {EVEN} [--phi 10]", ERROR, "leave out it or --phi", "", AT_3),
    ("solve --stretched", ERROR, "--lengths is read; give that", EVEN, AT_3),
    ("solve --twist 3 --smooth 2", ERROR, "--plot and --maps; give one", "--maps m.csv", AT_3),
    ("solve --twist 3 [--solver cubic] --tolerance 1e-6", ERROR, "change --solver", "", AT_3),
    ("solve --twist 3 --solver cubic [--order 3]", ERROR, "--order is no setting", "", {TWIST: 3}),
    ("solve --twist 3 --max-cells 2", ERROR, "of (--supercell auto); give", "{0}", AT_3),
    ("solve --twist 5 --substrate 0.01 --fixed-cell --tolerance 1e-3", ERROR, "need (--bending);",
     "{0}", {"stack.bending.substrate": 0.01}),
    ("solve --twist 5 --bending --tolerance 1e-3 [--pressure 9]", ERROR, r"most (\S+) GPa \(--pres",
     "--pressure {0}", {"stack.bending.pressure_gpa": 4.59}, "spacing"),
    ("stability --twist 3 --layers 2", ERROR, "with --stack or", "--stack alternating",
     {"stable": True}),
    ("solve --twist 3 [--maps - --json]", ERROR, "give the file a name", "--maps m.csv", AT_3),
    ("solve --twist 3 [--max-seconds 1e-9]", FAILURE, "limit \\(--max-seconds",
     "--max-seconds 600 | ", AT_3),
    ("solve --twist 0.5 --max-grid-points 900", ERROR, r"tolerance=(\S+) .*points=(\d+) \(--max",
     "--tolerance {0} | --max-grid-points {1}", AT_HALF),
    ("solve --twist 3 --strain 1% [--poisson x]", ERROR, r"like (\S+), or model",
     "--poisson {0}", {EPS2: -0.0016}),
    ("solve --twist 3 --strain 1% --strain2 0.2% [--poisson 0.3]", ERROR, "give one of them",
     "", {EPS2: 0.002}),
    ("solve --twist 4 --strain 0.1% --model wse2-parallel", WARNING, r"with (--poisson \w+),",
     "{0}", {EPS2: -0.001 * WSE2_POISSON}),
    ("solve --twist 4 --strain 0.1% --model wse2-parallel", WARNING, r"or (--poisson \S+)\.",
     "{0}", {EPS2: -0.00016}),
    ("sweep s.csv --twist 2,3 [--max-seconds 1e-9]", FAILURE, "--max-seconds, or none, solves",
     "--max-seconds 600 | ", {"status.ok": 2}),
    ("sweep s.csv --twist 2,3 [--jobs 2 --scheduler tcp://127.0.0.1:1]", ERROR, "give one of them",
     "--jobs 1", {"status.ok": 2}),
    ("sweep s.csv --twist 3 [--supercell auto]", ERROR, r"as (--supercell \w+),.* with (.*)\.",
     "{0} | {1}", {"status.ok": 1}),
    ("sweep s.csv --twist 3 [--also stabilty]", ERROR, r"--also.*mean '?([\w-]+)",
     "--also {0}", {"status.ok": 1}),
    ("sweep s.csv --twist 2,3 --plot s.png [--plot-variable enrgy]", ERROR, r"mean '?(\w+)",
     "--plot-variable {0}", {"status.ok": 2}),
)  # fmt: skip
def test_solves_and_sweeps(cli, case):
    follow(cli, case, FILES, rel=1e-4)


@each(
    ("phonons", ERROR, "Give --twist, --lengths, or --result", f"--twist 3 | {EVEN}", {TWIST: 3}),
    ("phonons --result r.npz [--twist 2]", ERROR, "leave out it or --twist", "", {TWIST: 3}),
    ("phonons --twist 3 [--solver cubic]", ERROR, "the default --solver", "", {TWIST: 3}),
    ("phonons --twist 3 --mode 1 --q 0.5,0 --mesh 2 --points 4", ERROR, "give --plot too",
     "--plot p.png", {TWIST: 3}),
    ("phonons --twist 5 --model own.toml", ERROR, "--mass-densities TOP,BOTTOM",
     "--mass-densities 20,30", {"mass_densities": [20, 30]}),
    (f"{BANDS} --twist 8 --hamiltonian dirac --cutoff 0.43", WARNING, r"\((--cutoff \S+)\)",
     "{0}", {TWIST: 8}),
    (f"{BANDS} --twist 20", ERROR, r"--cutoff\) of at most (\S+), and heed",
     "--cutoff {0}", {"cutoff": 1.29}, "at its limit"),
    (f"{BANDS} --twist 6 --beta 3", ERROR, "change --hamiltonian",
     "--hamiltonian dirac", {"hamiltonian": "DiracHamiltonian"}),
    (f"{BANDS} --twist 20 --cutoff 1.29 --model flat.toml", ERROR, r"\((--spacing \S+)\)",
     "{0}", {"spacing": 3.4}, "at its limit"),
    (f"{BANDS} --twist 4 --model mos2-parallel", ERROR, r"\((--parameters \S+)\)",
     "{0}", {"parameters.mass": 0.6}),
    (f"{MOTE2} --parameters wse2", ERROR, r"; give (\S+),", "--parameters {0}", {TWIST: 4}),
    (f"{MOTE2} --hamiltonian dirac", ERROR, r"\((--hamiltonian \w+)\)", "{0}", {TWIST: 4}),
    (f"{MOTE2} [--harmonics h.csv]", ERROR, "--harmonics .* leave it out", "", {TWIST: 4}),
    (f"{MOTE2} --parameters mass=0.62,w=-0.0085,v=0.008,psi_deg=-89.6,relaxed=true", WARNING,
     r"twice.*\((--constants \S+)\)", "{0}", {"electrostatics.drop": 0}),
    ("solve --model hbn-parallel --twist 4 --surroundings 5", ERROR, "for (--electrostatics); give",
     "{0}", {"electrostatics.surroundings": 5}),
    (f"{DIRAC} [--mass 1,2,3]", ERROR, "or BOTTOM,TOP", "--mass 1,2", {"masses": [0.001, 0.002]}),
    (f"{DIRAC} --export m.npz --q-max 0.2 [--export-mesh 200]", ERROR, r"\((--export-mesh)\)",
     "{0} 2", {TWIST: 6}),
    (f"{DIRAC} --export m.npz --export-mesh 2 [--q-max 900]", ERROR, r"\((--q-max)\)",
     "{0} 0.2", {TWIST: 6}),
    (f"{DIRAC} --group -1,1 --export-mesh 1", ERROR, "is for (--export); give that too",
     "{0} m.npz", {TWIST: 6}),
)  # fmt: skip
def test_phonons_and_bands(cli, case):
    follow(cli, case, FILES, rel=1e-4)


@each(
    ("atoms a.xyz", ERROR, "Give --twist, or --indices M N", "--twist 6 | --indices 5 6", CELL),
    ("atoms a.xyz", ERROR, "or --shift", "--shift AB", {"atoms": 4}),
    ("atoms a.xyz --shift AB [--strain 1%]", ERROR, "leave out it or the strain", "", {"atoms": 4}),
    ("atoms a.xyz --indices 5 6 [--strain 1%]", ERROR, "Leave out the strain", "", CELL),
    ("atoms a.xyz [--indices 33 34] --strain 1%", ERROR, "--twist in place of --indices",
     "--twist 2", {"asked.eps1": 0.01}),
    ("atoms a.xyz --twist 8", WARNING, r"\((--indices \d+ \d+)\)",
     "{0}", {"twist_deg": pytest.approx(8, rel=0.01)}),
    ("atoms a.xyz --twist 6 --max-atoms 100", ERROR, r"has (\d+) atoms.*--max-atoms",
     "--max-atoms {0}", CELL),
    ("atoms a.what --twist 6", ERROR, r"give (--format \w+)", "{0}", CELL),
    ("atoms a.vti --twist 6", ERROR, r"give (--format \w+)", "{0}", CELL),
    ("atoms a.xyz --twist 6 --format xyz", WARNING, r"flake.* (--format \w+)", "{0}", CELL),
    ("atoms a.xyz --twist 6 --format db", ERROR, r"cannot write.* (--format \w+)", "{0}", CELL),
    ("atoms a.xyz --twist 6 --model flat.toml", ERROR, r"\((--spacing \S+)\)", "{0}", CELL),
    ("atoms a.xyz --twist 1.5 --model nam-koshino --solver taylor [--order 20]", ERROR,
     r"\((--solver \w+)\)", "{0}", {"twist_deg": pytest.approx(1.5, rel=0.02)}),
    ("measure wse2.xyz [--model carr-kaxiras]", ERROR, r"--model", "", {"twist_deg": 6.00898}),
    ("measure wse2.xyz [--types W,Se]", ERROR, "leave out --types", "", {"twist_deg": 6.00898}),
    ("atoms a.xyz --indices 5 6 --model wse2-parallel [--sublattice-shift 0.3]", ERROR,
     r"Leave out sublattice_shift \(--sublattice-shift\)", "", {"atoms": 546}),
    ("measure wse2.xyz --model wse2-antiparallel", ERROR, r"Exchange .*\(--model\)",
     "--model wse2-parallel", {"twist_deg": 6.00898}),
)  # fmt: skip
def test_atoms(cli, case):
    follow(cli, case, FILES, rel=1e-4)


def test_the_modes_of_a_model_without_bands(cli):
    refusal = cli("bands --twist 3 --model wse2-antiparallel", ERROR).stderr
    command = re.search(r"solve --amplitudes", refusal)[0]
    cli(f"{command} a.csv --twist 3 --model wse2-parallel")
    modes = np.loadtxt("a.csv", delimiter=",", skiprows=1)
    result, x = relax(WSE2, WSE2.geometry(3)), np.array([7.0, 11.0])
    assert np.sin(modes[:, 2:4] @ x) @ modes[:, 4:6] == pytest.approx(result.displacement(x))


def test_a_store_of_another_sweep_is_overwritten(cli):
    cli("sweep s.csv --twist 4,5")
    refusal = cli("sweep s.csv --twist 3", ERROR).stderr
    cli("sweep s.csv --twist 3 " + re.search(r"give (--overwrite)", refusal)[1])
    (row,) = csv.DictReader(Path("s.csv").read_text("utf-8").splitlines())
    (energy,) = (value for title, value in row.items() if title.startswith("energy"))
    assert float(energy) == pytest.approx(relaxed(3).energy)


def test_the_jobs_that_windows_allows(cli, monkeypatch):
    from moire_relax.cli.sweep import _check_jobs

    with monkeypatch.context() as windows:
        windows.setattr(sys, "platform", "win32")
        with pytest.raises(moire_relax.InputError, match="Give at most that") as caught:
            _check_jobs(100, None)
        _check_jobs(int(re.search(r"limit of (\d+)", str(caught.value))[1]), None)


FLAG = re.compile(r"(?<![\w-])--[a-z][a-z0-9-]*")


def messages(node):
    """Each string with words in it, but for docstrings and the definitions of options."""
    if isinstance(node, ast.Expr) and isinstance(node.value, ast.Constant):
        return
    if isinstance(node, ast.Call) and ast.unparse(node.func).startswith("click.option"):
        return
    if isinstance(node, ast.Constant) and isinstance(node.value, str) and " " in node.value:
        yield node.value
    for child in ast.iter_child_nodes(node):
        yield from messages(child)


def unfollowed(sources):
    tests = Path(__file__).parents[1].rglob("*advice*.py")
    followed = {flag for path in tests for flag in FLAG.findall(path.read_text("utf-8"))}
    texts = [text for source in sources for text in messages(ast.parse(source))]
    return {flag: text for text in texts for flag in FLAG.findall(text) if flag not in followed}


def test_every_flag_that_a_message_names_has_a_case():
    paths = Path(moire_relax.__file__).parent.rglob("*.py")
    assert unfollowed(path.read_text("utf-8") for path in paths) == {}


def test_the_guard_sees_a_new_message():
    flag = "-" * 2 + "novel"  # spelled so that this file does not seem to follow it
    assert flag in unfollowed([f"raise InputError(f'{{x}} is wrong; ' 'give {flag} 3.')"])
