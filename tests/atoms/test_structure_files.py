"""Structure files as other programs write them, whatever they are called."""

import bz2
import gzip
import json
import lzma
from pathlib import Path

import ase.io
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from moire_relax import AccuracyWarning, CarrKaxiras, InputError, load_model, relaxed_atoms
from moire_relax.atoms.reading import read_structure

TYPES = ["W", "Se", "Se", "W", "Se", "Se"]


def upright(model, m):
    atoms = relaxed_atoms(model, indices=(m, m + 1))
    atoms.set_cell(atoms.cell.standard_form()[0], scale_atoms=True)
    return atoms


@pytest.fixture(scope="module")
def selenide():
    return upright(load_model("wse2-parallel"), 8)


@pytest.fixture(scope="module")
def graphene():
    return upright(CarrKaxiras(), 7)


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def table(atoms, columns):
    """Rows in reverse order of their ids."""
    values = {"id": np.arange(len(atoms)) + 1, "mol": atoms.arrays["mol-id"], "0": [0] * len(atoms)}
    values |= {"type": atoms.arrays.get("type", [1] * len(atoms)), "element": atoms.symbols}
    values |= {"q": np.resize([0.5, -0.5], len(atoms)), "mass": atoms.get_masses()}
    for axis, x, s in zip(
        "xyz", atoms.positions.T, atoms.get_scaled_positions(False).T, strict=True
    ):
        values |= {axis: x, f"{axis}u": x, f"{axis}s": s}
    rows = list(zip(*(values[name] for name in columns.split()), strict=True))
    return "".join(" ".join(map(str, row)) + "\n" for row in rows[::-1])


def dump(atoms, columns="id type x y z"):
    (lx, _, _), (xy, ly, _), (_, _, lz) = atoms.cell
    return (
        f"ITEM: TIMESTEP\n0\nITEM: NUMBER OF ATOMS\n{len(atoms)}\n"
        f"ITEM: BOX BOUNDS xy xz yz pp pp pp\n{min(0, xy)} {lx + max(0, xy)} {xy}\n0 {ly} 0\n"
        f"0 {lz} 0\nITEM: ATOMS {columns}\n{table(atoms, columns)}"
    )


def data(atoms, columns="id type x y z", remark=""):
    (lx, _, _), (xy, ly, _), (_, _, lz) = atoms.cell
    masses = "".join(f"{i} {184 if x == 'W' else 78.96} # {x}\n" for i, x in enumerate(TYPES, 1))
    return (
        f"Atoms\n\n{len(atoms)} atoms\n6 atom types # two layers\n\n-1 {lx - 1} xlo xhi\n"
        f"0 {ly} ylo yhi\n0 {lz} zlo zhi\n{xy} 0 0 xy xz yz\n\nMasses\n\n{masses}\n"
        f"Atoms {remark}\n\n{table(atoms, columns)}\nVelocities\n\n{table(atoms, 'id 0 0 0')}"
    )


def assert_reads(content, atoms, name="file", **options):
    Path(name).write_bytes(content if isinstance(content, bytes) else content.encode())
    found = read_structure(name, **options)
    assert_array_equal(found.atoms.numbers, atoms.numbers)
    assert_allclose(found.atoms.cell, atoms.cell, atol=1e-7)
    assert_allclose(found.atoms.positions, atoms.positions, atol=1e-7)
    return found


def written(atoms, kind, **options):
    ase.io.write("written", atoms, format=kind, **options)
    return Path("written").read_text()


@pytest.mark.parametrize("flags", ["", " 0 0 0"])
@pytest.mark.parametrize(
    ("style", "columns"),
    [("atomic", "type"), ("charge", "type q"), ("molecular", "mol type"), ("full", "mol type q")],
)
def test_each_atom_style_with_a_right_remark_a_wrong_one_or_none(selenide, style, columns, flags):
    for remark in (f"# {style}", "# full", ""):
        assert_reads(data(selenide, f"id {columns} x y z{flags}", remark), selenide)


def test_charges_of_zero_type_labels_and_a_general_box(selenide):
    assert_reads(data(selenide, "id type 0 x y z"), selenide)
    sides = "".join(
        f"{x} {y} {z} {v}vec\n" for v, (x, y, z) in zip("abc", selenide.cell, strict=True)
    )
    text = (
        f"title\n{len(selenide)} atoms\n2 atom types\n{sides}0 0 0 abc origin\n\n"
        "Atom Type Labels\n\n1 Se\n2 W\n\nMasses\n\nW 183.84\nSe 78.97\n\n"
        f"Atoms # atomic\n\n{table(selenide, 'id element x y z')}"
    )
    assert_reads(text, selenide)


@pytest.mark.parametrize(
    "columns", ["id element x y z", "xs ys zs mass type id", "id mol type element q xu yu zu"]
)
def test_a_dump_gives_its_last_frame(selenide, columns):
    assert_reads(dump(selenide[:50], columns) + dump(selenide, columns), selenide)


@pytest.mark.filterwarnings("ignore:FHI-aims")
@pytest.mark.parametrize(
    ("kind", "options"),
    [
        *[("extxyz", {}), ("vasp", {}), ("vasp", {"direct": True})],
        *[("aims", {}), ("aims", {"scaled": True}), ("lammps-data", {"masses": True})],
    ],
)
def test_the_content_decides_however_it_is_named_packed_or_saved(selenide, kind, options):
    atoms = selenide[:60]
    atoms.pbc = True
    text = written(atoms, kind, **options)
    raw, windows = text.encode(), text.replace("\n", "\r\n")
    for name, content in {
        "a.cif": raw,
        "a.gz": raw,
        "a": gzip.compress(raw),
        "a.xyz.bz2": bz2.compress(windows.encode()),
        "a.dat.xz": lzma.compress(windows.encode("utf-16")),
        "pasted": text.replace(" -", " \u2212").replace(" ", "\u00a0"),
        "POSCAR": text.replace("\n", "\r"),
    }.items():
        assert assert_reads(content, atoms, name).format_name == kind


def test_the_last_frame_of_xyz_and_a_compressed_file_of_another_format(selenide):
    assert_reads(written([selenide[:9], selenide], "extxyz"), selenide)
    assert_reads(lzma.compress(written(selenide, "json").encode()), selenide, "a.json.xz")


def test_numbered_types_in_xyz_and_an_old_poscar(selenide):
    lattice = " ".join(map(str, selenide.cell[:].ravel()))
    text = f'{len(selenide)}\nLattice="{lattice}"\n{table(selenide, "type x y z")}'
    assert_reads(text, selenide[::-1], types=TYPES)
    grouped = selenide[np.argsort(selenide.numbers)]
    body = written(grouped, "vasp", vasp5=False).partition("\n")[2]
    assert_reads(f"Se W\n{body}", grouped)
    assert_reads(f"bilayer\n{body}", grouped, types=["se", "W"])
    with pytest.raises(InputError, match="--types"):
        read_structure("file")


@pytest.mark.parametrize("name", ["lammps.dat_min", "3.89_relaxed.dat"])
def test_measure_knows_lammps_data_by_its_content(cli, selenide, name):
    selenide.write(name, format="lammps-data", masses=True)
    record = json.loads(cli(f"measure {name} --model wse2-parallel --json").stdout)
    assert record["twist_deg"] == pytest.approx(3.890, abs=5e-4)
    assert record["zeta"][0] == pytest.approx(0.0898, abs=5e-5)


@pytest.mark.parametrize("name", ["final.dat", "data.final"])
def test_measure_knows_a_dump_of_graphene(cli, graphene, name):
    Path(name).write_text(dump(graphene))
    record = json.loads(cli(f"measure {name} --json").stdout)
    assert record["twist_deg"] == pytest.approx(4.408, abs=5e-4)
    assert record["zeta"][0] == pytest.approx(0.0145, abs=5e-5)
    assert "every type is taken for C" in cli(f"measure {name}").stdout


@pytest.mark.parametrize("model", ["--model wse2-parallel", ""])
def test_measure_asks_for_the_types_and_takes_them(cli, selenide, model):
    selenide.write("no-masses.data", format="lammps-data", masses=False)
    Path("wse2.lammpstrj").write_text(dump(selenide))
    for name in ("no-masses.data", "wse2.lammpstrj"):
        assert "--types" in cli(f"measure {name} {model}", status=2).stderr
        line = f"measure {name} {model} --types W,Se,Se,W,Se,Se --json"
        assert json.loads(cli(line).stdout)["zeta"][0] == pytest.approx(0.0898, abs=5e-5)


def test_types_that_do_not_fit(selenide):
    found = assert_reads(data(selenide).replace(" 184 #", " 95.95 #"), selenide, types=TYPES)
    assert "type 1 is taken for W, though the file has Mo" in found.notes
    selenide.write("a.xyz")
    for name, types, words in (
        ("file", TYPES[:3], "6 type.*names 3"),
        ("file", ["W", "Sx"], "'Sx', which is no element"),
        ("a.xyz", TYPES, "leave out --types"),
    ):
        with pytest.raises(InputError, match=words):
            read_structure(name, types=types)


def test_boron_nitride_is_not_taken_for_carbon_in_silence():
    atoms = upright(load_model("hbn-parallel"), 3)
    atoms.new_array("type", 1 + (atoms.numbers == 7))
    Path("a").write_text(dump(atoms))
    with pytest.warns(AccuracyWarning, match="--types"):
        read_structure("a")


def test_a_refusal_is_short_and_has_none_of_the_bytes(cli, selenide):
    noise = b"\xfd\xfe" + np.random.default_rng(0).bytes(5000)
    for name, content, words in (
        ("geometry.in", noise, "as aims"),
        ("a.xyz", noise, "as extxyz"),
        ("a.what", noise, "--format"),
        ("a.xz", lzma.compress(data(selenide).encode())[:-99], "cut short"),
        ("a.dump", dump(selenide).rsplit("\n", 3)[0].encode(), "1,302 atoms, and lists 1,300"),
        ("a.data", data(selenide, "id x y z").encode(), "fit no atom style"),
        ("b.data", data(selenide).replace("xz yz", "xz").encode(), "does not know"),
        ("POSCAR", b"", "is empty"),
    ):
        Path(name).write_bytes(content)
        said = cli(f"measure {name}", status=2).stderr
        assert words in said
        assert len(said) < 350 and said.isascii() and "\\x" not in said


def test_a_poscar_has_each_element_once_and_says_the_layers(cli):
    for name in ("POSCAR", "a.xyz"):
        cli(f"atoms --model mos2-wse2-parallel --twist 6 --rigid {name}")
    lines, whole = Path("POSCAR").read_text().split("\n"), ase.io.read("a.xyz")
    below, above = np.bincount(whole.arrays["layer"]) // 3
    assert lines[5].split() == ["W", "Se", "Mo", "S"]
    assert lines[0].startswith(f"W {below}+0, Se {2 * below}+0, Mo 0+{above}, S 0+{2 * above} ")

    cli("atoms --model mos2-parallel --twist 6 POSCAR")
    lines, atoms = Path("POSCAR").read_text().split("\n"), ase.io.read("POSCAR")
    assert lines[0].startswith("Mo 91+91, S 182+182 ")
    assert (lines[5].split(), lines[6].split()) == (["Mo", "S"], ["182", "364"])
    z = atoms.positions[:, 2]
    assert_array_equal(z > z.mean(), np.repeat([0, 1, 0, 1], [91, 91, 182, 182]))
    assert np.ptp(z[:182]) == pytest.approx(6.79, abs=0.02)


@pytest.mark.parametrize(
    ("name", "spacings"),
    [
        ("mos2-parallel", (6.793, 6.239, 6.239)),
        ("mos2-antiparallel", (6.768, 6.307, 6.260)),
        ("mose2-wse2-antiparallel", (7.156, 6.708, 6.626)),
    ],
)
def test_the_metals_lie_as_far_apart_as_in_dft(name, spacings):
    for stacking, spacing in zip(("AA", "AB", "BA"), spacings, strict=True):
        atoms = relaxed_atoms(load_model(name), shift=stacking)
        assert np.ptp(atoms.positions[atoms.numbers > 40, 2]) == pytest.approx(spacing)


def test_positions_that_are_no_numbers_are_named_as_the_cause(tmp_path):
    path = tmp_path / "blown.xyz"
    path.write_text('2\nLattice="3 0 0 0 3 0 0 0 20"\nC 0 0 0\nC 1 nan 0\n', "utf-8")
    with pytest.raises(InputError, match="nan or inf"):
        read_structure(path)
