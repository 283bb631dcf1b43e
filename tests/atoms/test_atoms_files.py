import bz2
import gzip
import io
import json
import lzma
import os
import re
from pathlib import Path

import ase.io
import numpy as np
import pytest
from ase.io.formats import ioformats
from numpy.testing import assert_allclose, assert_array_equal
from reference_values import CK
from strategies import rotation

from moire_relax import Heterostrain, InputError, MoireGeometry, relaxed_atoms
from moire_relax.atoms.formats import atoms_format
from moire_relax.atoms.writing import write_atoms
from moire_relax.errors import collecting_warnings

UNFIT = {"bundletrajectory", "mysql", "postgresql", "mustem", "prismatic", "vti"}
SMALL = "atoms --indices 2 3 --rigid"


@pytest.fixture(scope="module")
def oblique():
    """A small cell with no vector along an axis."""
    with collecting_warnings():
        return relaxed_atoms(CK, MoireGeometry(9, Heterostrain(0.05, -0.03, 20)))


@pytest.mark.parametrize(
    ("name", "kind"),
    [("a.xyz", "extxyz"), ("POSCAR", "vasp"), ("a.data", "lammps-data"), ("a.traj", "traj")],
)
def test_ase_reads_each_format_back(cli, name, kind):
    cli(f"atoms --twist 2 --strain 3% {name}")
    ours = relaxed_atoms(CK, MoireGeometry(2, Heterostrain.uniaxial(0.03)))
    read = ase.io.read(name, format=kind)
    assert_array_equal(read.numbers, 6)
    assert_allclose(read.cell.cellpar(), ours.cell.cellpar())
    assert_allclose(read.get_scaled_positions(False), ours.get_scaled_positions(False), atol=1e-8)
    if kind == "extxyz":
        assert read.info["twist_deg"] == pytest.approx(ours.info["twist_deg"], rel=1e-12)
        assert_array_equal(read.arrays["layer"], ours.arrays["layer"])
    if kind == "lammps-data":
        assert_array_equal(read.arrays["mol-id"] - 1, ours.arrays["layer"])


@pytest.mark.parametrize(
    ("kind", "names"),
    [
        ("extxyz", "x.data.xyz X.XYZ data.xyz POSCAR.xyz x.XYZ.GZ mysql.xyz CONFIG.xyz -"),
        (
            "lammps-data",
            "x.DATA x.xyz.data x.Lmp data.tbg DATA.1.05 x.data.gz data.tbg.xz x.data.1",
        ),
        ("vasp", "POSCAR poscar POSCAR.1 x.VASP data.vasp CONTCAR.gz"),
        ("gpumd", "xyz.in"),
    ],
)
def test_the_last_suffix_decides(kind, names):
    assert {atoms_format(name, None) for name in names.split()} == {kind}


@pytest.mark.filterwarnings("ignore")  # those of ASE's many readers and writers
@pytest.mark.parametrize(
    "kind", sorted({name for name, kind in ioformats.items() if kind.can_write} - {"gif", "mp4"})
)
def test_every_format_keeps_the_atoms_turned_by_the_reported_angle(oblique, tmp_path, kind):
    path = tmp_path / f"x.{(ioformats[kind].extensions or [kind])[0]}"
    try:
        with collecting_warnings() as said:
            turned_deg = write_atoms(oblique, path, atoms_format(path, kind))
    except InputError as error:
        assert "--format extxyz" in str(error)
        assert kind in UNFIT or "needs the package" in str(error)
        assert not os.listdir(tmp_path)
        return
    assert not any(b".partial" in file.read_bytes() for file in tmp_path.iterdir())
    if not ioformats[kind].can_read or kind == "nwchem-in":  # whose reader takes γ for radians
        return
    read = ase.io.read(path, format="gen" if kind == "dftb" else kind)
    expected = oblique.positions[:, :2] @ rotation(turned_deg).T
    if not read.cell.rank:
        assert "keeps no cell" in said[0]
        assert_allclose(read.positions[:, :2], expected, atol=1e-3)
        return
    cell = read.cell[:2, :2]
    assert_allclose(cell, oblique.cell[:2, :2] @ rotation(turned_deg).T, atol=2e-3)
    moved = (read.positions[:, :2] - expected) @ np.linalg.inv(cell)
    assert abs(moved - moved.round()).max() < 1e-3


def test_the_turn_of_a_lammps_cell_is_recorded_and_printed(cli):
    assert re.search(r"turned by +90.0000°", cli("atoms --twist 1.05 --rigid a.data").stdout)
    line = "atoms --twist 3 --strain 3% --phi 20 --rigid"
    record = json.loads(cli(f"{line} a.data --json").stdout)
    title = Path("a.data").read_text().splitlines()[0]
    angle = float(re.search(r"turned_deg = ([-.\d]+)", title)[1])
    assert angle == pytest.approx(record["turned_deg"])
    assert "turned" not in cli(f"{line} a.xyz").stdout
    turned, plain = ase.io.read("a.data", format="lammps-data"), ase.io.read("a.xyz")
    assert_allclose(turned.positions[:, :2] @ rotation(angle), plain.positions[:, :2], atol=1e-7)


def box_tilt(text):
    length = float(re.search(r"(\S+) +xlo", text)[1])
    tilt = re.search(r"(\S+) +\S+ +\S+ +xy", text)
    return float(tilt[1]) / length if tilt else 0


@pytest.mark.parametrize("sign", [1, -1])
def test_no_lammps_box_tilts_past_half_its_length(tmp_path, sign):
    """LAMMPS before 2023 stops if fabs(xy / (xhi - xlo)) > 0.5."""
    for m, n in [(m, m + 1) for m in range(1, 40)] + [(2, 5), (4, 6), (11, 13)]:
        with collecting_warnings():
            atoms = relaxed_atoms(CK, MoireGeometry(sign), indices=(m, n), rigid=True)[:2]
        write_atoms(atoms, tmp_path / "ours.data", "lammps-data")
        atoms.write(tmp_path / "ase.data", format="lammps-data")
        for name in ("ours.data", "ase.data"):
            assert 0.5 - 1e-13 < abs(box_tilt((tmp_path / name).read_text())) <= 0.5


@pytest.mark.parametrize(("ending", "module"), [("gz", gzip), ("BZ2", bz2), ("xz", lzma)])
@pytest.mark.parametrize("name", ["x.xyz", "x.data", "x.res"])
def test_compressed_files_hold_the_plain_file_and_no_temporary_name(cli, name, ending, module):
    cli(f"{SMALL} {name}")
    cli(f"{SMALL} {name}.{ending}")
    packed = Path(f"{name}.{ending}").read_bytes()
    assert module.decompress(packed) == Path(name).read_bytes()
    assert b"partial" not in packed
    assert sorted(os.listdir()) == [name, f"{name}.{ending}"]


def test_a_database_in_capitals(cli):
    cli(f"{SMALL} x.DB")
    assert os.listdir() == ["x.DB"]
    assert Path("x.DB").read_bytes().startswith(b"SQLite")


def test_povray_gets_its_two_files(cli):
    cli(f"{SMALL} x.pov")
    assert sorted(os.listdir()) == ["x.ini", "x.pov"]
    assert "Input_File_Name=x.pov\n" in Path("x.ini").read_text()


def test_a_dash_streams_the_file_alone(cli):
    streamed = cli(f"{SMALL} -").stdout
    assert len(ase.io.read(io.StringIO(streamed), format="extxyz")) == 76
    assert len(streamed.splitlines()) == 78
    assert cli(f"{SMALL} - --format lammps-data").stdout.startswith("moire_relax: turned_deg")
    assert not os.listdir()


def test_quantum_espresso_input_says_what_is_left_to_add(cli):
    assert "C.UPF" in cli(f"{SMALL} x.pwi").stderr
    assert len(ase.io.read("x.pwi")) == 76
