"""Stated units, labels, dopants, narrow gaps, honeycombs with ligands, and ASE's other formats."""

import importlib.util
import json
from pathlib import Path

import ase.io
import numpy as np
import pytest
from ase import Atoms, units
from numpy.testing import assert_allclose, assert_array_equal

from moire_relax import AccuracyWarning, InputError, MoireError, relaxed_atoms, result_from_atoms
from moire_relax.atoms.bonds import slab_of
from moire_relax.atoms.crystals import crystals_of
from moire_relax.atoms.materials import dopant_notes, layer_name
from moire_relax.atoms.reading import read_structure

# Points of the plane are complex. A layer's rows are a symbol, a place in lattice constants and z.
SIXTH = np.exp(1j * np.pi / 3)
THIRD = (1 + SIXTH) / 3
GRAPHENE = [("C", THIRD, 0), ("C", -THIRD, 0)]
NITRIDE = [("B", THIRD, 0), ("N", -THIRD, 0)]
SULPHIDE = [("Mo", THIRD, 0), ("S", -THIRD, -1.56), ("S", -THIRD, 1.56)]
JANUS = [("Mo", THIRD, 0), ("S", -THIRD, -1.53), ("Se", -THIRD, 1.7)]


def honeycomb(metal, ligand, place, height):
    """Return the rows of a honeycomb of metal atoms with six ligands a cell."""
    ring = [(ligand, place * SIXTH**k, height * (-1) ** k) for k in range(6)]
    return [(metal, THIRD, 0), (metal, -THIRD, 0), *ring]


def bilayer(bottom, top, a, spacing, zeta=0.03, ripple=0.05):
    """Return layers at 6.009°, with one shell of relaxation and one of spacing about the origin."""
    side = a * 91**0.5
    axes = [side / (5 + 6 * SIXTH), side / (6 + 5 * SIXTH)]
    waves = [4j * np.pi / 3**0.5 * SIXTH ** np.array([0, 2, 4]) / np.conj(axis) for axis in axes]
    symbols = []
    positions = []
    # The two layers have 91 cells, and multiples of a1 reach each of them once.
    for rows, axis, share in zip((bottom, top), axes, (-0.5, 0.5), strict=True):
        for symbol, place, height in rows:
            rigid = (np.arange(91) + place) * axis
            moved = rigid
            for _ in range(30):
                phases = (np.conj(waves[0] - waves[1]) * moved[:, None]).real
                moved = rigid + share * 4 * zeta * np.sin(phases) @ (1 / np.conj(sum(waves)))
            z = 12 + height + share * (spacing + ripple * np.cos(phases).sum(axis=1))
            symbols += [symbol] * 91
            positions += zip(moved.real, moved.imag, z, strict=True)
    cell = [(side, 0, 0), (side / 2, side * 3**0.5 / 2, 0), (0, 0, 30)]
    atoms = Atoms(symbols, positions, cell=cell, pbc=True)
    atoms.wrap()
    return atoms


def sulphide():
    """Return twisted MoS2."""
    return bilayer(SULPHIDE, SULPHIDE, 3.18, 6.4)


def iodide():
    """Return twisted CrI3."""
    layer = honeycomb("Cr", "I", 0.35, 1.56)
    return bilayer(layer, layer, 6.87, 6.75)


def lines(*columns):
    """Return these columns as lines of text."""
    return "".join(" ".join(map(str, row)) + "\n" for row in zip(*columns, strict=True))


def xyz(atoms, labels=None, key="Lattice", more="", size=1.0):
    """Return extended XYZ, with lengths in units of ``size`` Å."""
    cell = " ".join(map(str, atoms.cell[:].ravel() / size))
    rows = lines(labels or atoms.symbols, *atoms.positions.T / size)
    return f'{len(atoms)}\n{key}="{cell}" {more}\n{rows}'


def dump(atoms, size=1.0, **columns):
    """Return a LAMMPS dump, with lengths in units of ``size`` Å."""
    (lx, _, _), (xy, ly, _), (_, _, lz) = atoms.cell[:] / size
    return (
        f"ITEM: TIMESTEP\n0\nITEM: NUMBER OF ATOMS\n{len(atoms)}\n"
        f"ITEM: BOX BOUNDS xy xz yz pp pp pp\n0 {lx + xy} {xy}\n0 {ly} 0\n0 {lz} 0\n"
        f"ITEM: ATOMS {' '.join(columns)} x y z\n"
    ) + lines(*columns.values(), *atoms.positions.T / size)


def data(atoms, title, section, size=1.0):
    """Return LAMMPS data of MoS2, with lengths in units of ``size`` Å."""
    (lx, _, _), (xy, ly, _), (_, _, lz) = atoms.cell[:] / size
    return (
        f"{title}\n\n{len(atoms)} atoms\n2 atom types\n0 {lx} xlo xhi\n0 {ly} ylo yhi\n"
        f"0 {lz} zlo zhi\n{xy} 0 0 xy xz yz\n\n{section}\n\nAtoms # atomic\n\n"
    ) + lines(range(1, len(atoms) + 1), 1 + (atoms.numbers == 16), *atoms.positions.T / size)


def assert_reads(text, atoms):
    """Check that a file with this text gives these atoms, and return what was read."""
    Path("file").write_text(text, "utf-8")
    found = read_structure("file")
    assert_array_equal(found.atoms.numbers, atoms.numbers)
    assert_allclose(found.atoms.cell, atoms.cell, atol=1e-6)
    assert_allclose(found.atoms.positions, atoms.positions, atol=1e-6)
    return found


def measured(cli, atoms):
    """Return the record that the command gives of these atoms."""
    atoms.write("a.xyz")
    return json.loads(cli("measure a.xyz --json").stdout)


def assert_built_values(record, spacing):
    """Check a record against the numbers from which ``bilayer`` builds its atoms."""
    assert record["twist_deg"] == pytest.approx(6.009, abs=5e-4)
    assert record["zeta"][0] == pytest.approx(0.03, abs=2e-4)
    assert record["spacings"]["AA"] == pytest.approx(spacing + 0.15, abs=2e-3)
    assert record["spacings"]["AB"] == pytest.approx(spacing - 0.075, abs=2e-3)


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    """Run each test in an empty folder."""
    monkeypatch.chdir(tmp_path)


@pytest.mark.parametrize("style", ["metal", "real", "electron", "si", "cgs", "micro", "nano"])
def test_each_unit_style_of_lammps_gives_lengths_and_elements(style):
    from ase.calculators.lammps import convert

    atoms = sulphide()
    size = convert(1.0, "distance", style, "ASE")
    kilograms = {"si": 1, "cgs": 1e-3, "micro": 1e-15, "nano": 1e-21}
    masses = atoms.get_masses() / (kilograms[style] * units.kg if style in kilograms else 1)
    title = f"LAMMPS data file via write_data, version 2 Aug 2023, timestep = 0, units = {style}"
    frame = dump(atoms, size, type=1 + (atoms.numbers == 16), mass=masses)
    for text in (
        data(atoms, title, f"Masses\n\n1 {masses[0]}\n2 {masses[-1]}", size),
        f"ITEM: UNITS\n{style}\n{frame}{frame}",
    ):
        notes = assert_reads(text, atoms).notes
        assert (style in "".join(notes)) == (style not in ("metal", "real"))


def test_reduced_units_get_a_warning_and_unknown_ones_are_named():
    atoms = sulphide()
    with pytest.warns(AccuracyWarning, match="units lj"):
        assert_reads("ITEM: UNITS\nlj\n" + dump(atoms, element=atoms.symbols), atoms)
    with pytest.raises(InputError, match="unknown units alat"):
        assert_reads(xyz(atoms, more="units=alat"), atoms)
    assert_reads(data(atoms, "91 units of MoS2", "Masses\n\n1 95.95\n2 32.06"), atoms)


@pytest.mark.parametrize(
    ("words", "size"),
    [
        ("units=bohr", units.Bohr),
        ('Units="Ha, a.u."', units.Bohr),
        ("length_unit=nm", 10),
        ("units=Angstrom", 1),
        ("units=eV energy_units=au", 1),
    ],
)
def test_the_units_of_xyz(words, size):
    assert_reads(xyz(sulphide(), more=words, size=size), sulphide())


def test_labels_and_keys_in_any_case():
    atoms = sulphide()
    labels = [f"{atom.symbol}{'1' if atom.z < 12 else '_top'}" for atom in atoms]
    types = 1 + (atoms.numbers == 16)
    for text in (
        xyz(atoms, labels),
        xyz(atoms, key="lattice", more="properties=Species:S:1:Pos:R:3"),
        xyz(atoms, list(atoms.numbers), key="LATTICE", more="Properties=Z:I:1:pos:R:3"),
        dump(atoms, typelabel=labels),
        dump(atoms, type=types, typelabel=atoms.symbols, element=["C"] * len(atoms)),
        dump(atoms, typelabel=np.where(types == 1, "metal", "c2"), mass=atoms.get_masses()),
        data(atoms, "title", "Atom Type Labels\n\n1 Mo1\n2 S1"),
    ):
        assert_reads(text, atoms)
    with pytest.raises(InputError, match="Sulphur is no element"):
        assert_reads(xyz(atoms, ["Sulphur", *labels[1:]]), atoms)


def test_a_dopant_is_measured_as_its_host_with_a_note(cli):
    atoms = sulphide()
    atoms.symbols[0] = "Nb"
    record = measured(cli, atoms)
    assert_built_values(record, 6.4)
    assert "1 Nb atom(s) in layer 0, from 0 at the bottom, are taken for Mo" in record["notes"]


@pytest.mark.parametrize(
    ("make", "row", "dopant", "names"),
    [
        (lambda: bilayer(NITRIDE, GRAPHENE, 2.48, 3.4), -1, "N", ["hBN", "graphene"]),
        (lambda: bilayer(JANUS, JANUS, 3.25, 6.5), 91, "Se", ["MoSSe"] * 2),
        (lambda: sulphide() * (6, 6, 1), 7, "W", ["MoS2"] * 2),
        (iodide, 0, "V", ["CrI3"] * 2),
        (iodide, -1, "Br", ["CrI3"] * 2),
    ],
)
def test_a_dopant_may_be_very_rare_or_an_element_of_another_site(make, row, dopant, names):
    atoms = make()
    host = atoms.symbols[row]
    atoms.symbols[row] = dopant
    crystals = crystals_of(slab_of(atoms))
    assert [layer_name(crystal) for crystal in crystals] == names
    (note,) = dopant_notes(crystals)
    assert note.startswith(f"1 {dopant} ") and note.endswith(f" {host}")


def test_an_alloy_and_a_vacancy_are_refused():
    alloy = sulphide()
    alloy.symbols[:40] = "W"
    with pytest.raises(InputError, match="alloy of Mo and W"):
        result_from_atoms(alloy)
    for atoms in (sulphide()[:-1], iodide()[:-1], iodide()[1:]):
        with pytest.raises(InputError, match=r"vacancy|do not fill"):
            result_from_atoms(atoms)


def test_tellurium_is_not_bonded_across_a_narrow_gap(cli):
    bottom = [("Pt", THIRD, 0), ("Te", 0, -1.38), ("Te", -THIRD, 1.38)]
    top = [("Pt", 0, 0), ("Te", -THIRD, -1.38), ("Te", THIRD, 1.38)]
    assert_built_values(measured(cli, bilayer(bottom, top, 4.03, 5.6)), 5.6)


@pytest.mark.parametrize(
    ("layer", "a", "name"),
    [
        (honeycomb("Cr", "I", 0.35, 1.56), 6.87, "CrI3"),
        (honeycomb("Ru", "Cl", 1 / 3, 1.3), 5.97, "RuCl3"),
        ([*honeycomb("Ni", "S", 0.33, 1.55), ("P", 0, -1.08), ("P", 0, 1.08)], 5.82, "NiPS3"),
    ],
)
def test_a_honeycomb_of_several_atoms(cli, layer, a, name):
    record = measured(cli, bilayer(layer, layer, a, 6.75))
    assert_built_values(record, 6.75)
    assert record["lattice_constants"] == pytest.approx([a, a])
    assert record["layers"] == [name, name]
    assert any("honeycomb" in note for note in record["notes"])


def test_a_honeycomb_is_not_built_again_without_its_ligands():
    result = result_from_atoms(iodide())
    with pytest.raises(MoireError, match="atoms"):
        relaxed_atoms(result)


def siesta_xv(atoms):
    """Return MoS2 as SIESTA leaves it, in bohr."""
    cell = lines(*atoms.cell[:].T / units.Bohr, *np.zeros((3, 3)))
    kinds = 1 + (atoms.numbers == 16)
    velocities = np.zeros((3, len(atoms)))
    rows = lines(kinds, atoms.numbers, *atoms.positions.T / units.Bohr, *velocities)
    return f"{cell}{len(atoms)}\n{rows}"


def test_what_ase_reads_is_no_image_and_a_damaged_file_is_named(cli):
    text = siesta_xv(sulphide())
    Path("a.XV").write_text(text)
    assert_built_values(json.loads(cli("measure a.XV --json").stdout), 6.4)
    Path("a.XV").write_text(text[:-200])
    assert "as siesta-xv" in cli("measure a.XV", status=2).stderr


def test_a_format_that_begins_like_a_poscar_is_left_to_ase():
    atoms = bilayer(GRAPHENE, GRAPHENE, 2.46, 3.4)
    atoms.write("CONFIG", format="dlp4")
    found = read_structure("CONFIG")
    assert found.format_name == "dlp4"
    assert_allclose(found.atoms.positions, ase.io.read("CONFIG").positions)


def test_a_dialect_that_nothing_reads_is_refused_by_name(cli):
    rows = lines(*sulphide().positions.T)
    Path("a.fdf").write_text(f"%block AtomicCoordinatesAndAtomicSpecies\n{rows}")
    assert "SIESTA's input" in cli("measure a.fdf", status=2).stderr


@pytest.mark.parametrize("name", ["a.out", "a.dat", "a.xyz", "a.restart", "CONFIG.txt"])
def test_an_image_and_sites_are_no_structure_whatever_their_name(cli, monkeypatch, name):
    x, y = np.mgrid[:96, :96]
    turns = SIXTH ** np.array([0, 2, 4])
    np.savetxt(name, sum(np.cos(2 * np.pi / 12 * ((x + 1j * y) * turn).real) for turn in turns))
    line = f"measure {name} --pixel-size 1nm --json"
    twist = json.loads(cli(line).stdout)["twist_deg"]
    assert twist == pytest.approx(np.degrees(2.46 / (120 * 2 / 3**0.5)), rel=0.01)
    with monkeypatch.context() as patch:
        find = importlib.util.find_spec
        patch.setattr(importlib.util, "find_spec", lambda x: None if x == "ase" else find(x))
        assert json.loads(cli(line).stdout)["twist_deg"] == twist
    np.savetxt(name, np.mgrid[:5, :5].reshape(2, -1).T)
    assert "--sites" in cli(f"measure {name}", status=2).stderr
