"""``bands --hartree``: what it prints and writes, and the advice in its messages."""

import json

import numpy as np
import pytest
from following import ERROR, FAILURE, each, follow
from numpy.testing import assert_allclose

import moire_relax as mr

GRAPHENE = "bands --twist 3 --hamiltonian dirac --mesh 6 --no-stability"
BANDS = "bands --model mote2-parallel --twist 5 --count 1 --mesh 6 --no-stability"
DOPED = f"{BANDS} --filling -1 --hartree 6 --hartree-mesh 2"


@pytest.mark.filterwarnings("ignore:The mesh of")
def test_every_output_has_the_potential(cli, tmp_path):
    flags = "--filling 2 --hartree 6 --hartree-mesh 2 --gate-distance 40 --temperature 30"
    files = "--export e.npz --export-mesh 1 --group -2,-1,1,2 --bands b.csv --points 4"
    record = json.loads(cli(f"{GRAPHENE} --sublattice-shift 0.3 {flags} {files} --json").stdout)
    bare = mr.DiracHamiltonian(
        mr.relax(mr.CarrKaxiras(), mr.MoireGeometry(3)), sublattice_shift=0.3
    )
    solved = bare.hartree(2, 6, gate_distance=40, temperature=30, mesh=2)
    assert record["hartree"] == pytest.approx(solved.record(), abs=1e-7)
    assert record["fermi_level"] == pytest.approx(solved.hamiltonian.fermi_level(2, 6), abs=1e-5)
    assert abs(record["flat_bands"]["top"] - bare.flat_bands(6).top) > 1e-3
    table = np.loadtxt(tmp_path / "b.csv", delimiter=",", skiprows=1, usecols=range(-12, -6))
    assert_allclose(table, 1e3 * solved.hamiltonian.path(4).energies, atol=0.01)
    with np.load(tmp_path / "e.npz") as exported:
        assert_allclose(exported["energies"][0].ravel(), solved.hamiltonian.levels((0, 0), 4))


def test_the_summary_and_the_picture_name_the_potential(cli, tmp_path):
    printed = cli(f"{DOPED} --plot p.svg --points 4").stdout
    assert "in a permittivity of 6 with gates 250 Å away" in printed
    assert "on a mesh of 2 × 2, with μ = " in printed
    assert "Hartree" in (tmp_path / "p.svg").read_text("utf-8")


def test_a_potential_that_does_not_converge_fails_and_writes_nothing(cli, tmp_path, monkeypatch):
    monkeypatch.setitem(mr.DiracHamiltonian.hartree.__kwdefaults__, "max_iterations", 5)
    cold = "bands --twist 1.1 --hamiltonian dirac --cutoff 0.125 --mesh 6 --no-stability"
    cold += " --filling 1.3 --hartree 4 --hartree-mesh 6 --bands b.csv --points 4"
    failed = cli(f"{cold} --temperature 0.1", FAILURE)
    assert "Raise the temperature (--temperature)" in failed.output
    assert not (tmp_path / "b.csv").exists()
    assert "Hartree iterations" in cli(f"{cold} --temperature 100").stdout


@each(
    (
        f"{BANDS} --hartree 6 --hartree-mesh 2",
        ERROR,
        "--hartree needs the electrons in a cell; give --filling too",
        "--filling -1",
        {"hartree.filling": -1},
    ),
    (
        f"{BANDS} --filling -1 --hartree-mesh 2",
        ERROR,
        "--hartree-mesh is for --hartree",
        "--hartree 6",
        {"hartree.mesh": 2},
    ),
    (
        f"{BANDS} --filling -1 --hartree-mesh 2 [--hartree 0.2]",
        ERROR,
        r"--hartree = 0.2 is under.* as (\d+) for hBN",
        "--hartree {0}",
        {"hartree.permittivity": 5},
    ),
    (
        f"{DOPED} [--gate-distance 2.5e-8]",
        ERROR,
        r"--gate-distance = 2.5e-08 is under.* as (\d+) for",
        "--gate-distance {0}",
        {"hartree.gate_distance": 250},
    ),
    (
        f"{DOPED} [--temperature 0]",
        ERROR,
        r"--temperature = 0 is outside.* as (\d+)\.",
        "--temperature {0}",
        {"hartree.temperature": 10},
    ),
    (
        f"{BANDS} --filling 0 --hartree 6 [--hartree-mesh 300 --cutoff 1.3]",
        ERROR,
        r"past the limit.*\(--hartree-mesh (\d+)\)",
        "--hartree-mesh {0}",
        {"hartree.mesh": 12, "hartree.iterations": 1},
    ),
)
def test_advice(cli, case):
    follow(cli, case._replace(remains="The mesh of"), {}, 1e-9)
