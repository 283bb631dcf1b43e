"""LAMMPS's data files and dumps, with lengths in Å.

ASE's readers need to be told the atom style, and take a type without a mass for an atomic number.
"""

from __future__ import annotations

import re
from mmap import mmap
from typing import Any

import numpy as np

from ..numerics.arrays import Floats
from .listing import Listing, Malformed, by_label, element_of, rows_of

#: The columns of the type and of x, and the number of columns without image flags.
_STYLES = {
    "atomic": (1, 2, 5),
    **dict.fromkeys(("molecular", "bond", "angle"), (2, 3, 6)),
    "charge": (1, 3, 6),
    "full": (2, 4, 7),
    "sphere": (1, 4, 7),
    "dipole": (1, 3, 9),
    "spin": (1, 2, 9),
}
_SECTION = re.compile(rb"\n[ \t]*([A-Z][A-Za-z]+(?: [A-Z][a-z]+)*)[ \t]*(?:#([^\n]*))?(?=\r?\n|\Z)")
_HEADER_LINE = re.compile(
    r"((?:[-+.\d]\S* )+)([a-z]+s|[a-z]+ types|extra [a-z ]+|[xyz]lo [xyz]hi|xy xz yz|[abc]vec"
    r"|abc origin)"
)
_COORDINATES = ("{}", "{}u", "{}s", "{}su")


def read_data(content: mmap) -> Listing:
    """A data file. Its style is that of the remark after ``Atoms``, or else of its columns."""
    marks = list(_SECTION.finditer(content))
    ends = [mark.start() for mark in marks[1:]] + [len(content)]
    spans = {x[1].decode(): slice(x.end(), end) for x, end in zip(marks, ends, strict=False)}
    if "Atoms" not in spans:
        raise Malformed("it has no section Atoms")
    header = _header(content[: marks[0].start()].partition(b"\n")[2])
    count, declared = (int(_entry(header, key)[0]) for key in ("atoms", "atom types"))
    masses, labelled = (
        _lines(content[spans.get(name, slice(0))]) for name in ("Masses", "Atom Type Labels")
    )
    labels = {label: int(kind) for kind, label in labelled}

    def number(word: str) -> float:
        return labels.get(word) or float(word)

    rows = rows_of(content[spans["Atoms"]], count, converters=number if labels else None)
    remark = next(mark[2] or b"" for mark in marks if mark[1] == b"Atoms")
    kind, x = _columns(rows, remark.decode("latin-1"), declared)
    rows = rows[np.argsort(rows[:, 0], kind="stable")]
    elements = {int(number(row[0])): element_of(float(row[1])) for row in masses}
    known = {kind: symbol for kind, symbol in elements.items() if symbol}
    return Listing(rows[:, x : x + 3], _box(header), rows[:, kind].astype(int), known, declared)


def _lines(text: bytes) -> list[list[str]]:
    lines = (line.partition("#")[0].split() for line in text.decode("latin-1").split("\n"))
    return [words for words in lines if words]


def _header(text: bytes) -> dict[str, list[float]]:
    """The numbers before each keyword. A strange line is refused, as it may be the box's tilt."""
    header = {}
    for line in map(" ".join, _lines(text)):
        if not (entry := _HEADER_LINE.fullmatch(line)):
            quoted = f", '{line[:70]}'" * (line.isascii() and line.isprintable())
            raise Malformed(f"its header has a line that LAMMPS does not know{quoted}")
        header[entry[2]] = [float(value) for value in entry[1].split()]
    return header


def _entry(header: dict[str, list[float]], key: str) -> list[float]:
    if not header.get(key):
        raise Malformed(f"its header has no line for '{key}'")
    return header[key]


def _box(header: dict[str, list[float]]) -> Floats:
    if "avec" in header:
        return np.array([_entry(header, f"{side}vec") for side in "abc"])
    cell = np.diag([np.diff(_entry(header, f"{x}lo {x}hi")).item() for x in "xyz"])
    cell[[1, 2, 2], [0, 0, 1]] = header.get("xy xz yz", 0)
    return cell


def _columns(rows: Floats, remark: str, declared: int) -> tuple[int, int]:
    """Those of the type and of x. LAMMPS only warns of a wrong remark, so it may be wrong."""
    stated = (remark.split() or [""])[0].partition("/")[0]
    styles = _STYLES | {"hybrid": (1, 2, rows.shape[1])}
    # A charge is never a type for all atoms, as the layers are neutral: so molecular comes first.
    for style in (stated, "atomic", "molecular", "charge", "full"):
        if style in styles:
            kind, x, width = styles[style]
            if (
                rows.shape[1] in (width, width + 3)
                and not (rows[:, width:] % 1).any()
                and np.isin(rows[:, kind], np.arange(1, declared + 1)).all()
            ):
                return kind, x
    raise Malformed(
        f"its {rows.shape[1]} columns fit no atom style with {declared} type(s). After 'Atoms #', "
        f"name one of {', '.join(styles)}"
    )


def read_dump(content: mmap) -> Listing:
    """The last frame of a dump in the style ``atom`` or ``custom``."""
    start = content.rfind(b"ITEM: NUMBER OF ATOMS")
    table = content.find(b"ITEM: ATOMS", max(start, 0))
    if min(start, table) < 0:
        raise Malformed("its last frame has no atoms")
    body, end = content.find(b"\n", table), content.find(b"ITEM:", table + 1)
    _, (count,), flags, *box, titles = _lines(content[start:body])
    titles, text = titles[2:], content[body : end if end > 0 else len(content)]
    form = next((f for f in _COORDINATES if {f.format(x) for x in "xyz"} <= {*titles}), None)
    if form is None or not {"type", "element"} & {*titles}:
        raise Malformed("it needs the columns x, y and z, and type or element")
    fields = [(x, "S8" if x in ("element", "type", "typelabel") else float) for x in titles]
    rows = rows_of(text, int(count), dtype=fields)
    if "id" in titles:
        rows = rows[np.argsort(rows["id"], kind="stable")]
    cell, origin = _bounds(np.array(box, float), "abc" in flags)
    positions = np.column_stack([rows[form.format(x)] for x in "xyz"])
    if "s" in form:
        positions = positions @ cell + origin
    types, elements, declared = by_label(rows["type" if "type" in titles else "element"])
    if declared is not None:
        elements = _dumped_elements(rows, types)
    periodic = [flag == "pp" for flag in flags[-3:]] if "pp" in flags else [True] * 3
    return Listing(positions, cell, types, elements, declared, periodic)


def _dumped_elements(rows: Any, types: Any) -> dict[int, str]:
    """By mass first, since a dump calls every type C until ``dump_modify`` names it."""
    kinds, first = np.unique(types, return_index=True)
    symbols: list[str | None] = []
    if "mass" in rows.dtype.names:
        symbols = [element_of(mass) for mass in rows["mass"][first]]
    elif "element" in rows.dtype.names:
        index, names, _ = by_label(rows["element"][first])
        symbols = [names.get(i) for i in index] if {*names.values()} != {"C"} else []
    return {kind: x for kind, x in zip(kinds.tolist(), symbols, strict=False) if x}


def _bounds(box: Floats, is_general: bool) -> tuple[Floats, Floats]:
    """The cell and its origin. A tilted cell is given by the upright box around it."""
    if is_general:
        return box[:, :3], box[:, 3]
    xy, xz, yz = box[:, 2] if box.shape[1] > 2 else np.zeros(3)
    low = box[:, 0] - [min(0, xy, xz, xy + xz), min(0, yz), 0]
    high = box[:, 1] - [max(0, xy, xz, xy + xz), max(0, yz), 0]
    return np.diag(high - low) + np.array([[0, 0, 0], [xy, 0, 0], [xz, yz, 0]]), low
