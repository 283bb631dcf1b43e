"""What a structure file lists, and the elements of its numbered types."""

from __future__ import annotations

import io
import re
from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from ..errors import InputError, warn_accuracy
from ..numerics.arrays import Floats, Integers

if TYPE_CHECKING:
    from ase import Atoms


#: A longer message of a library's is left out, since it would bury the remedy.
_LONGEST_CAUSE = 120
#: Masses are matched up to bismuth, which weighs as much as polonium.
_BISMUTH = 83
#: In u. This admits a rounded mass, such as 96 for molybdenum.
_MASS_TOLERANCE = 0.25
#: More unnamed types than the sublattices of two layers are not taken for one element.
_MAX_TYPES_OF_ONE_ELEMENT = 4
#: In Å. Bonds between these lengths are taken for graphene's, which are 1.42 Å long.
_SHORTEST_CARBON_BOND = 1.3
_LONGEST_CARBON_BOND = 1.5


class Malformed(Exception):
    """What is wrong with a file, in words that follow its name."""


class Listing(NamedTuple):
    """Atoms by type, from 1. ``elements`` has the symbol of each type that the file names."""

    positions: Floats
    cell: Floats
    types: Integers
    elements: Mapping[int, str]
    #: How many types the file declares, if it has numbered ones.
    declared: int | None = None
    periodic: Sequence[bool] = (True, True, True)
    #: What was done to the file's numbers, such as a conversion of units.
    notes: tuple[str, ...] = ()


def rows_of(text: bytes, count: int, **options: Any) -> Any:
    """Return a table of exactly ``count`` atoms. ``options`` are those of ``np.loadtxt``."""
    if count < 2 or not text.strip():
        raise Malformed("it lists no layer of atoms")
    try:
        rows = np.loadtxt(
            io.BytesIO(text), ndmin=1 if "dtype" in options else 2, encoding="latin-1", **options
        )
    except ValueError as error:
        raise Malformed(f"a row of its atoms is amiss ({brief(error)})") from error
    if len(rows) != count:
        raise Malformed(f"it announces {count:,} atoms, and lists {len(rows):,}")
    return rows


def brief(error: Exception) -> str:
    """Return an error's words, or its class if they are long or quote bytes that are no text."""
    words = " ".join(str(error).split()).split(";")[0].rstrip(".")
    is_fit = words.isascii() and words.isprintable() and "\\x" not in words
    return words if is_fit and 0 < len(words) < _LONGEST_CAUSE else type(error).__name__


def quotable(word: str, otherwise: str) -> str:
    """Return a file's word if a message can show it, or else the words that stand in for it."""
    is_fit = word.isascii() and word.isprintable() and len(word) < _LONGEST_CAUSE
    return word if is_fit else otherwise


def by_label(labels: Any) -> tuple[Integers, dict[int, str], int | None]:
    """Return the types, elements and declared count of a column of labels or numbers, as bytes."""
    types, names = types_of(labels)
    if not names:
        return types, {}, int(types.max())
    return types, {kind: required_element(name) for kind, name in names.items()}, None


def types_of(labels: Any) -> tuple[Integers, dict[int, str]]:
    """Return the types in a column of bytes, and the label of each unless they are numbers."""
    distinct, index = np.unique(labels, return_inverse=True)
    names = [label.decode("latin-1") for label in distinct]
    if all(name.isdecimal() for name in names):
        return np.array([int(name) for name in names])[index], {}
    return index + 1, dict(enumerate(names, 1))


def element_in(label: str) -> str | None:
    """Return the element that a label such as Mo, MO, Mo1 or S_top starts with, or None."""
    from ase.data import atomic_numbers

    start = re.match(r"[A-Za-z]{1,2}(?=\Z|[\d_/+.:@-])", label)
    symbol = start[0].capitalize() if start else None
    return symbol if symbol in atomic_numbers else None


def required_element(label: str) -> str:
    """Return the element that a label starts with, or raise Malformed."""
    symbol = element_in(label)
    if symbol is None:
        raise Malformed(
            f"{quotable(label, 'a label')} is no element. Start each label with its element, as "
            "in Mo1 or S_top"
        )
    return symbol


def element_of(mass: float) -> str | None:
    """Return the element with this standard mass in u, or None. A mass of 1 is a placeholder."""
    from ase.data import atomic_masses, chemical_symbols

    misses = abs(atomic_masses[: _BISMUTH + 1] - mass)
    best = int(misses.argmin())
    return str(chemical_symbols[best]) if misses[best] < _MASS_TOLERANCE and mass != 1 else None


def checked_types(types: Sequence[str]) -> list[str]:
    """Return the symbols of --types in their usual case, or raise InputError for a wrong one."""
    from ase.data import chemical_symbols

    symbols = [name.strip().capitalize() for name in types]
    if strange := [name for name in symbols if name not in chemical_symbols[1:]]:
        raise InputError(
            f"--types has {strange[0]!r}, which is no element. Give a symbol for each type, from "
            "type 1, as in --types Mo,S,S."
        )
    return symbols


def named(
    listing: Listing, types: Sequence[str] | None, expected: set[str] | None, shown: str
) -> tuple[Atoms, list[str]]:
    """Return a listing's atoms, and notes on how they got their elements.

    ``types`` are the user's elements, ``expected`` are the model's, and ``shown`` is the file's
    name.
    """
    from ase import Atoms
    from ase.data import atomic_numbers

    used = np.unique(listing.types).tolist()
    elements = dict(listing.elements)
    notes = list(listing.notes)
    if used[0] < 1:
        raise Malformed(f"it has the type {used[0]}, and types count from 1")
    if not np.isfinite(listing.positions).all():
        raise InputError(
            f"{shown} has positions that are nan or inf, as after a run that blew up. "
            "Give an earlier frame."
        )
    count = max(used[-1], listing.declared or 0)
    if types is not None:
        if listing.declared is None:
            raise InputError(f"{shown} names its elements; leave out --types.")
        if not used[-1] <= len(types) <= count:
            raise InputError(
                f"{shown} has {count} type(s), and --types names {len(types)}. Give an element "
                f"for each. {_heights_hint(listing, used)}"
            )
        notes += [
            f"type {kind} is taken for {types[kind - 1]}, though the file has {elements[kind]}"
            for kind in used
            if elements.get(kind, types[kind - 1]) != types[kind - 1]
        ]
        elements = dict(enumerate(types, 1))
    elif set(used) - elements.keys():
        only = None
        if not elements and len(used) <= _MAX_TYPES_OF_ONE_ELEMENT:
            only = _only_element(listing, expected)
        if only is None:
            raise InputError(
                f"{shown} has {count} numbered type(s), and does not say which elements they are. "
                "Name each with --types, from type 1, as in --types Mo,S,S,W,Se,Se. "
                + _heights_hint(listing, used)
            )
        elements = dict.fromkeys(used, only)
        notes.append(f"every type is taken for {only}; --types names others")
    numbers = np.array([atomic_numbers[elements[kind]] for kind in used])
    numbers = numbers[np.searchsorted(used, listing.types)]
    atoms = Atoms(
        numbers=numbers, positions=listing.positions, cell=listing.cell, pbc=listing.periodic
    )
    return atoms, notes


def _heights_hint(listing: Listing, used: list[int]) -> str:
    """Return a sentence with the first types' mean heights, which helps to tell them apart."""
    heights = listing.positions[:, 2]
    means = (f"{kind} at {heights[listing.types == kind].mean():.1f}" for kind in used[:12])
    return f"The types' mean heights in Å are: {', '.join(means)}."


def _only_element(listing: Listing, expected: set[str] | None) -> str | None:
    """Return the one element that all the atoms can be taken for, or None.

    It is that of a model of one element or, without a model, carbon if a few bonds are graphene's.
    """
    if expected is not None:
        return min(expected) if len(expected) == 1 else None
    bonds = []
    unlike = []
    for atom in np.linspace(0, len(listing.types) - 1, 7).astype(int):
        offsets = listing.positions - listing.positions[atom]
        squares = np.einsum("ij,ij->i", offsets, offsets)
        squares[atom] = np.inf
        bonds.append(squares.min() ** 0.5)
        unlike.append(listing.types[squares.argmin()] != listing.types[atom])
    if not _SHORTEST_CARBON_BOND < np.median(bonds) < _LONGEST_CARBON_BOND:
        return None
    if any(unlike):
        warn_accuracy(
            "Bonded atoms differ in type, as in boron nitride, but all are taken for carbon. "
            "Name the element of each type with --types."
        )
    return "C"
