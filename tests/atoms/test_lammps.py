"""The docs' inputs, in real LAMMPS."""

import importlib.util
import os
import re
import subprocess
import sys
from pathlib import Path

import pytest

pytestmark = pytest.mark.skipif(
    importlib.util.find_spec("lammps") is None and not os.environ.get("REQUIRE_LAMMPS"),
    reason="needs pip install 'lammps[mpi]'",
)
DOCS = Path(__file__).parents[2] / "docs"


@pytest.fixture(autouse=True)
def paths(monkeypatch):
    potentials = Path(importlib.util.find_spec("lammps").origin).parent / "share/lammps/potentials"
    monkeypatch.setenv("LAMMPS_POTENTIALS", str(potentials))
    monkeypatch.setenv("LD_LIBRARY_PATH", str(Path(sys.prefix, "lib")), prepend=os.pathsep)


def block(page, title):
    return re.search(rf'title="{title}"\n(.*?)```', (DOCS / page).read_text("utf-8"), re.DOTALL)[1]


def output(*command):
    return subprocess.run(command, capture_output=True, text=True, timeout=400, check=True).stdout


def gain(cli, flags, title):
    """Rigid minus relaxed, in eV."""
    energies = []
    for more in ("--rigid", ""):
        cli(f"atoms {flags} {more} relaxed.data")
        lines = block("atoms.md", "start.lmp") + block("atoms.md", title)
        Path("in.lmp").write_text(f'{lines}run 0\nprint "RESULT $(pe)"\n')
        printed = output(Path(sys.executable).with_name("lmp"), "-in", "in.lmp", "-log", "none")
        energies.append(float(re.search(r"^RESULT (\S+)", printed, re.MULTILINE)[1]))
    return energies[0] - energies[1]


def test_lammps_finds_the_relaxed_cell_lower_than_the_rigid_one(cli):
    assert gain(cli, "--twist 1.05", "graphene.lmp") == pytest.approx(6, abs=1.5)


@pytest.mark.parametrize(
    ("flags", "title"),
    [
        ("--model hbn-parallel --twist 2", "hbn.lmp"),
        ("--model hbn-antiparallel --twist 2", "hbn.lmp"),
        ("--model graphene-hbn --twist 1", "graphene-hbn.lmp"),
        ("--model wse2-parallel --twist 3.15", "wse2.lmp"),
        ("--model wse2-antiparallel --twist 3.15", "wse2.lmp"),
    ],
)
def test_so_it_does_for_other_materials(cli, flags, title):
    assert gain(cli, flags, title) > 0.1


def test_the_loop_from_a_calculator_to_lammps_and_back(cli):
    Path("loop.py").write_text(block("calculators.md", "loop.py"), "utf-8")
    printed = output(sys.executable, "-X", "utf8", "loop.py")
    found = [tuple(map(float, pair)) for pair in re.findall(r"= (\S+), and ours (\S+)", printed)]
    for (minimum, ours), outside in zip(found, (0.0573, 0.1134), strict=True):
        assert minimum == pytest.approx(outside, rel=0.005)
        assert ours == pytest.approx(outside, rel=0.07)
