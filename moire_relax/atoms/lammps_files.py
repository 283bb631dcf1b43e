"""LAMMPS's data files and dumps, in the units that they state, or else in Å.

ASE's readers need to be told the atom style, and take a type without a mass for an atomic number.
"""

from __future__ import annotations

import re
from mmap import mmap
from typing import Any, NamedTuple

import numpy as np

from ..numerics.arrays import Floats
from .file_units import Units, in_angstrom, units_in_title, units_named
from .listing import (
    Listing,
    Malformed,
    element_in,
    element_of,
    required_element,
    rows_of,
    types_of,
)


class _Columns(NamedTuple):
    """The layout of a row of atoms in one atom style, with columns counted from 0."""

    type: int
    x: int
    #: The number of columns, without the three optional image flags.
    width: int


_STYLES = {
    "atomic": _Columns(type=1, x=2, width=5),
    "molecular": _Columns(type=2, x=3, width=6),
    "bond": _Columns(type=2, x=3, width=6),
    "angle": _Columns(type=2, x=3, width=6),
    "charge": _Columns(type=1, x=3, width=6),
    "full": _Columns(type=2, x=4, width=7),
    "sphere": _Columns(type=1, x=4, width=7),
    "dipole": _Columns(type=1, x=3, width=9),
    "spin": _Columns(type=1, x=2, width=9),
}
#: A section's title in a data file, and the remark after it.
_SECTION = re.compile(rb"\n[ \t]*([A-Z][A-Za-z]+(?: [A-Z][a-z]+)*)[ \t]*(?:#([^\n]*))?(?=\r?\n|\Z)")
_HEADER_LINE = re.compile(
    r"((?:[-+.\d]\S* )+)([a-z]+s|[a-z]+ types|extra [a-z ]+|[xyz]lo [xyz]hi|xy xz yz|[abc]vec"
    r"|abc origin)"
)
#: A dump's titles of a coordinate, in order of choice: plain, unwrapped, scaled, and both.
_COORDINATES = ("{}", "{}u", "{}s", "{}su")
#: A dump's columns that tell the atoms apart, in order of choice.
_LABEL_COLUMNS = ("type", "typelabel", "element")


def read_data(content: mmap) -> Listing:
    """Read a data file. Its style is that of the remark after ``Atoms``, or else of its columns."""
    marks = list(_SECTION.finditer(content))
    ends = [mark.start() for mark in marks[1:]] + [len(content)]
    spans = {
        mark[1].decode(): slice(mark.end(), end) for mark, end in zip(marks, ends, strict=False)
    }
    if "Atoms" not in spans:
        raise Malformed("it has no section Atoms")
    title, _, below_title = content[: marks[0].start()].partition(b"\n")
    units = units_in_title(title.decode("latin-1"))
    header = _header(below_title)
    count = int(_entry(header, "atoms")[0])
    declared = int(_entry(header, "atom types")[0])
    nothing = slice(0)
    masses = _lines(content[spans.get("Masses", nothing)])
    labelled = _lines(content[spans.get("Atom Type Labels", nothing)])
    labels = {label: int(kind) for kind, label in labelled}

    def number(word: str) -> float:
        return labels.get(word) or float(word)

    rows = rows_of(content[spans["Atoms"]], count, converters=number if labels else None)
    remark = next(mark[2] or b"" for mark in marks if mark[1] == b"Atoms")
    columns = _columns(rows, remark.decode("latin-1"), declared)
    rows = rows[np.argsort(rows[:, 0], kind="stable")]
    by_name = {kind: element_in(label) for label, kind in labels.items()}
    by_mass = {int(number(row[0])): element_of(float(row[1]) * units.mass) for row in masses}
    known = _known(by_name) | _known(by_mass)
    positions = rows[:, columns.x : columns.x + 3]
    listing = Listing(positions, _box(header), rows[:, columns.type].astype(int), known, declared)
    return in_angstrom(listing, units)


def _known(elements: dict[int, str | None]) -> dict[int, str]:
    """Return the element of each type that has one."""
    return {kind: symbol for kind, symbol in elements.items() if symbol}


def _lines(text: bytes) -> list[list[str]]:
    """Return the words of each line that has any, without its remark."""
    lines = (line.partition("#")[0].split() for line in text.decode("latin-1").split("\n"))
    return [words for words in lines if words]


def _header(text: bytes) -> dict[str, list[float]]:
    """Return the numbers before each keyword.

    A strange line is refused, as it may be the box's tilt.
    """
    header = {}
    for line in map(" ".join, _lines(text)):
        entry = _HEADER_LINE.fullmatch(line)
        if not entry:
            quoted = f", '{line[:70]}'" if line.isascii() and line.isprintable() else ""
            raise Malformed(f"its header has a line that LAMMPS does not know{quoted}")
        header[entry[2]] = [float(value) for value in entry[1].split()]
    return header


def _entry(header: dict[str, list[float]], key: str) -> list[float]:
    """Return the numbers of one line of the header, or raise Malformed if it is missing."""
    if not header.get(key):
        raise Malformed(f"its header has no line for '{key}'")
    return header[key]


def _box(header: dict[str, list[float]]) -> Floats:
    """Return the cell's three sides as rows, from the header of a general or a restricted box."""
    if "avec" in header:
        return np.array([_entry(header, f"{side}vec") for side in "abc"])
    cell = np.diag([np.diff(_entry(header, f"{axis}lo {axis}hi")).item() for axis in "xyz"])
    cell[[1, 2, 2], [0, 0, 1]] = header.get("xy xz yz", 0)
    return cell


def _columns(rows: Floats, remark: str, declared: int) -> _Columns:
    """Return the layout that fits the rows. The remark may be wrong, as LAMMPS only warns."""
    words = remark.split()
    stated = words[0].partition("/")[0] if words else ""
    styles = _STYLES | {"hybrid": _Columns(type=1, x=2, width=rows.shape[1])}
    # A charge is never a type for all atoms, as the layers are neutral: so molecular comes first.
    for style in (stated, "atomic", "molecular", "charge", "full"):
        columns = styles.get(style)
        if columns is None or rows.shape[1] not in (columns.width, columns.width + 3):
            continue
        flags_are_whole = not (rows[:, columns.width :] % 1).any()
        if flags_are_whole and np.isin(rows[:, columns.type], np.arange(1, declared + 1)).all():
            return columns
    raise Malformed(
        f"its {rows.shape[1]} columns fit no atom style with {declared} type(s). After 'Atoms #', "
        f"name one of {', '.join(styles)}"
    )


def read_dump(content: mmap) -> Listing:
    """Read the last frame of a dump in the style ``atom`` or ``custom``."""
    start = content.rfind(b"ITEM: NUMBER OF ATOMS")
    table = content.find(b"ITEM: ATOMS", max(start, 0))
    if min(start, table) < 0:
        raise Malformed("its last frame has no atoms")
    body = content.find(b"\n", table)
    end = content.find(b"ITEM:", table + 1)
    _, count_line, flags, *box, titles = _lines(content[start:body])
    (count,) = count_line
    titles = titles[2:]  # after "ITEM: ATOMS"
    text = content[body : end if end > 0 else len(content)]
    form = _coordinate_form(titles)
    label_column = next((title for title in _LABEL_COLUMNS if title in titles), None)
    if form is None or label_column is None:
        raise Malformed("it needs the columns x, y and z, and type, typelabel or element")
    fields = [(title, "S8" if title in _LABEL_COLUMNS else float) for title in titles]
    rows = rows_of(text, int(count), dtype=fields)
    if "id" in titles:
        rows = rows[np.argsort(rows["id"], kind="stable")]
    cell, origin = _bounds(np.array(box, float), "abc" in flags)
    positions = np.column_stack([rows[form.format(axis)] for axis in "xyz"])
    if "s" in form:
        positions = positions @ cell + origin
    units = _dumped_units(content, start)
    types, labels = types_of(rows[label_column])
    elements = {} if label_column == "element" else _dumped_elements(rows, types, units)
    for kind, label in labels.items():
        if kind not in elements:
            elements[kind] = required_element(label)
    declared = None if labels else int(types.max())
    periodic = [flag == "pp" for flag in flags[-3:]] if "pp" in flags else [True] * 3
    return in_angstrom(Listing(positions, cell, types, elements, declared, periodic), units)


def _dumped_units(content: mmap, frame_start: int) -> Units:
    """Return the units of a dump's frame, which LAMMPS states only before a run's first one."""
    mark = b"ITEM: UNITS"
    start = content.rfind(mark, 0, frame_start)
    if start < 0:
        return units_named("metal")
    content.seek(start + len(mark))
    style = content.readline().strip() or content.readline().strip()
    return units_named(style.decode("latin-1"))


def _coordinate_form(titles: list[str]) -> str | None:
    """Return the first of ``_COORDINATES`` of which a dump has all three columns, if any."""
    for form in _COORDINATES:
        if all(form.format(axis) in titles for axis in "xyz"):
            return form
    return None


def _dumped_elements(rows: Any, types: Any, units: Units) -> dict[int, str]:
    """Return the element of each type that a dump tells, by its mass, its element or its label.

    The mass counts first, since a dump calls every type C until ``dump_modify`` names it.
    """
    kinds, first = np.unique(types, return_index=True)
    examples = dict(zip(kinds.tolist(), rows[first], strict=True))

    def named_in(column: str) -> dict[int, str]:
        if column not in rows.dtype.names:
            return {}
        labels = {kind: row[column].decode("latin-1") for kind, row in examples.items()}
        return _known({kind: element_in(label) for kind, label in labels.items()})

    elements = named_in("typelabel")
    by_element = named_in("element")
    if set(by_element.values()) != {"C"}:
        elements |= by_element
    if "mass" in rows.dtype.names:
        masses = {kind: row["mass"] * units.mass for kind, row in examples.items()}
        elements |= _known({kind: element_of(mass) for kind, mass in masses.items()})
    return elements


def _bounds(box: Floats, is_general: bool) -> tuple[Floats, Floats]:
    """Return a dump's cell and its origin. A tilted cell is given by the upright box around it."""
    if is_general:
        return box[:, :3], box[:, 3]
    xy, xz, yz = box[:, 2] if box.shape[1] > 2 else np.zeros(3)
    low = box[:, 0] - [min(0, xy, xz, xy + xz), min(0, yz), 0]
    high = box[:, 1] - [max(0, xy, xz, xy + xz), max(0, yz), 0]
    return np.diag(high - low) + np.array([[0, 0, 0], [xy, 0, 0], [xz, yz, 0]]), low
