"""The usual forms of XYZ, POSCAR and FHI-aims files, read as whole tables.

That is several times faster than ASE, and keeps numbered types. Other forms are left to ASE.
"""

from __future__ import annotations

import re
from mmap import mmap

import numpy as np

from .file_units import in_angstrom, units_in_keys
from .listing import Listing, Malformed, by_label, element_in, rows_of

#: A line with nothing but a count of atoms, which starts a frame of XYZ.
_COUNT = re.compile(rb"\n[ \t]*\d+[ \t\r]*(?=\n)")
#: The columns that tell the atoms apart, in order of choice. Z has atomic numbers.
_LABEL_COLUMNS = ("z", "species", "element", "type")
#: Programs write these keys of extended XYZ in any case, and ASE knows each in one.
_KEYS = {"lattice": "Lattice", "properties": "Properties", "pbc": "pbc"}
_KEY = re.compile(rf"\b(?:{'|'.join(_KEYS)})(?=\s*=)", re.I)


def read_xyz(content: mmap) -> Listing | None:
    """Read the last frame of extended XYZ with a cell, or return None to leave it to ASE."""
    from ase.data import chemical_symbols
    from ase.io.extxyz import key_val_str_to_dict

    starts = [0]
    for mark in _COUNT.finditer(content):
        if content.find(b"\n", starts[-1]) < mark.start():  # or else it is a frame's remark
            starts.append(mark.start() + 1)
    content.seek(starts[-1])
    count = int(content.readline())
    remark = content.readline().decode("latin-1")
    remark = _KEY.sub(lambda key: _KEYS[key[0].lower()], remark)
    info = key_val_str_to_dict(remark) if "Lattice" in remark else {}
    columns = _first_columns(info.get("Properties", "species:S:1:pos:R:3"))
    label = next((columns[name] for name in _LABEL_COLUMNS if name in columns), None)
    if "Lattice" not in info or label is None or "pos" not in columns:
        return None
    used = [label, *range(columns["pos"], columns["pos"] + 3)]
    rows = rows_of(content.read(), count, usecols=used, dtype=[("label", "S8"), ("r", float, 3)])
    periodic = np.broadcast_to(info.get("pbc", True), 3).tolist()
    types, elements, declared = by_label(rows["label"])
    if "z" in columns:
        elements = dict(enumerate(chemical_symbols))
        declared = None
    listing = Listing(rows["r"], info["Lattice"].T, types, elements, declared, periodic)
    return in_angstrom(listing, units_in_keys(info))


def _first_columns(properties: str) -> dict[str, int]:
    """Return the column where each property starts, from their triples name:type:width."""
    parts = properties.lower().split(":")
    names = parts[::3]
    widths = [int(width) for width in parts[2::3]]
    return dict(zip(names, np.cumsum([0, *widths]).tolist(), strict=False))


def read_poscar(content: mmap) -> Listing | None:
    """Read a POSCAR with one positive scale, or return None to leave it to ASE.

    Without a line of elements, as in VASP 4, each group is a type, which the title may name.
    """
    from ase.data import chemical_symbols

    def next_words() -> list[str]:
        return re.split("[!#]", content.readline().decode("latin-1"))[0].split()

    title = next_words()
    scale = next_words()
    if len(scale) > 1 or float(scale[0]) < 0:
        return None
    cell = np.array([next_words()[:3] for _ in range(3)], float) * float(scale[0])
    names = next_words()
    is_numbered = names[0].isdecimal()
    counts = [int(word) for word in (names if is_numbered else next_words())]
    symbols = title if is_numbered else [element_in(name) or name for name in names]
    is_named = len(symbols) == len(counts) and set(symbols) <= set(chemical_symbols)
    if not (is_named or is_numbered):
        raise Malformed("its sixth line has no element for each count of the seventh")
    mode = next_words()[0][0].lower()
    while mode == "s":  # "Selective dynamics" comes before "Cartesian" or "Direct".
        mode = next_words()[0][0].lower()
    text = b"".join(content.readline() for _ in range(sum(counts)))
    rows = rows_of(text, sum(counts), usecols=(0, 1, 2))
    # VASP reads C or K as Cartesian, and any other letter as fractions of the cell.
    positions = rows * float(scale[0]) if mode in "ck" else rows @ cell
    types = np.repeat(np.arange(len(counts)) + 1, counts)
    elements = dict(enumerate(symbols, 1)) if is_named else {}
    return Listing(positions, cell, types, elements, len(counts) if is_numbered else None)


def read_aims(content: mmap) -> Listing:
    """Read a periodic ``geometry.in`` of FHI-aims."""
    text = b"\n" + content.read()
    vectors = re.findall(rb"\n[ \t]*lattice_vector[ \t]([^\n]*)", text)
    if len(vectors) != 3:
        raise Malformed("a periodic cell needs three lines of lattice_vector")
    lines = re.findall(rb"\n[ \t]*atom(?:_frac)?[ \t][^\n]*", text)
    fields = [("word", "S9"), ("r", float, 3), ("label", "S8")]
    rows = rows_of(b"".join(lines), len(lines), usecols=range(5), dtype=fields)
    cell = rows_of(b"\n".join(vectors), 3)
    is_fraction = rows["word"] == b"atom_frac"
    positions = np.where(is_fraction[:, None], rows["r"] @ cell, rows["r"])
    return Listing(positions, cell, *by_label(rows["label"]))
