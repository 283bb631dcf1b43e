"""Model files in TOML, and the presets that ship as such files."""

from __future__ import annotations

import json
import os
from importlib import resources
from typing import Any, ClassVar

from .. import checks
from ..errors import InputError, warn_accuracy
from ..geometry import lattice
from ..geometry.strain import valid_poisson_ratio
from ..io import units
from ..io.text import reading_text
from ..io.toml_document import Document
from ..io.toml_text import quoted
from ..io.writing import FilePath, as_path, replacing
from .base import RelaxationModel
from .basis import Basis, valid_basis
from .bilayer import OPTIONAL, Bilayer, Layer, need_energy
from .graphene import GRAPHENE_MODELS
from .plausibility import implausibility
from .records import Record, bilayer_record, format_version, plain

FORMAT_VERSION = 3  # 2 added height_ba and atoms, and 3 the stiffnesses
#: A model takes a few dozen lines, so a file larger than this is some other file.
MAX_BYTES = 100_000
#: The range of a lattice constant in Å, within which its square neither overflows nor vanishes.
_MIN_LATTICE_CONSTANT = 1e-30
_MAX_LATTICE_CONSTANT = 1e30

_PRESETS = resources.files(__package__) / "presets"  # which may be in a zip file
_SOURCES = {
    "carr-kaxiras": "Carr et al., Phys. Rev. B 98, 224102, as used by Kang and Vafek.",
    "nam-koshino": "Nam and Koshino, Phys. Rev. B 96, 075311, as used by Kang and Vafek.",
}
#: The pairs of keys by which a file may give a layer's elasticity.
_MODULI = (
    ("bulk_modulus", "shear_modulus"),
    ("lame_lambda", "lame_mu"),
    ("young_modulus", "poisson_ratio"),
)
_LAYER_KEYS = ("name", "lattice_constant", *(key for pair in _MODULI for key in pair), *OPTIONAL)
_SAVED_LAYER_KEYS = ("name", "lattice_constant", "bulk_modulus", "shear_modulus", *OPTIONAL)
_TABLES = {
    "units": ("length", "modulus", "adhesion"),
    "layer": _LAYER_KEYS,
    "top": _LAYER_KEYS,
    "bottom": _LAYER_KEYS,
    "adhesion": (
        "shells",
        "sine_shells",
        "height_aa",
        "height_ab",
        "height_ba",
        "spacing_stiffness",
    ),
}


def model_names() -> list[str]:
    """Return the names of the built-in models and of the presets."""
    files = (os.path.splitext(file.name) for file in _PRESETS.iterdir())
    return [*GRAPHENE_MODELS, *sorted(stem for stem, suffix in files if suffix == ".toml")]


def model_records() -> list[Record]:
    """Return each built-in model and preset as plain data, as ``models --json`` prints them."""
    derived = ("bulk_modulus", "shear_modulus", "lattice_constant", "mismatch", "height_ba")
    records = []
    for name in model_names():
        bilayer = Bilayer.from_model(load_model(name))
        record = bilayer_record(bilayer) | {key: getattr(bilayer, key) for key in derived}
        record["name"] = name
        record["source"] = bilayer.source or _SOURCES[name]
        records.append(plain(record))
    return records


def load_model(name_or_path: FilePath) -> RelaxationModel:
    """Load a built-in model, a preset or a model file.

    Args:
        name_or_path: A name that ``moire-relax models`` lists, or the path of a TOML file.

    Returns:
        The model, in eV and Å.

    Raises:
        InputError: The name is unknown, or the file is not a valid model.
    """
    if isinstance(name_or_path, str):
        name = name_or_path.casefold().replace("_", "-")
        if name in GRAPHENE_MODELS:
            return GRAPHENE_MODELS[name]()
        if name in model_names():
            with resources.as_file(_PRESETS / f"{name}.toml") as preset:
                return load_model(preset)
        path = as_path(name_or_path)
        if not path.suffix and not os.path.exists(path):
            raise InputError(
                f"model = {name_or_path!r} is neither a model's name nor a file. "
                f"{checks.suggestion(name, model_names())} Or give the path of a TOML file."
            )
    with reading_text(name_or_path, MAX_BYTES) as text:
        bilayer = _ModelDocument(text.content, str(name_or_path)).bilayer()
    labels = bilayer.name + bilayer.source + bilayer.top.name + bilayer.bottom.name
    if text.assumed_code_page and not labels.isascii():
        warn_accuracy(
            f"{name_or_path} is not UTF-8, so its names were read as Windows-1252 and may look "
            "wrong. Its numbers are not affected. Save it as UTF-8."
        )
    if doubt := implausibility(bilayer):
        warn_accuracy(f"{name_or_path}: {doubt}")
    return bilayer


def save_model(model: RelaxationModel, path: FilePath) -> None:
    """Write a model as a TOML file, which ``load_model`` reads back to the last digit.

    Args:
        model: Any model, also of your own class.
        path: The file. A failure leaves an existing file intact.

    Raises:
        InputError: The file cannot be written.
    """
    bilayer = Bilayer.from_model(model)
    need_energy(bilayer)
    lines = []
    for title, table in _saved_tables(bilayer).items():
        if title:
            lines.append(f"\n[{title}]")
        for key, value in table.items():
            if value is not None and value != "":
                lines.append(f"{key} = {_toml_value(key, value)}")
    with replacing(path) as temporary:
        temporary.write_text("\n".join(lines) + "\n", encoding="utf-8")


def _saved_tables(bilayer: Bilayer) -> dict[str, Record]:
    """Return the tables of a model's file by their titles. The title "" is the file's head."""
    record = bilayer_record(bilayer)
    tables: dict[str, Record] = {
        "": {
            "format_version": format_version(record),
            "name": bilayer.name,
            "source": bilayer.source,
        },
        "units": {"length": "angstrom", "modulus": "eV/A^2", "adhesion": "eV/A^2"},
    }
    top = {key: record["top"].get(key) for key in _SAVED_LAYER_KEYS}
    if bilayer.top == bilayer.bottom:
        tables["layer"] = top
    else:
        tables["top"] = top
        tables["bottom"] = {key: record["bottom"].get(key) for key in _SAVED_LAYER_KEYS}
    tables["adhesion"] = {key: record.get(key) for key in _TABLES["adhesion"]}
    return tables


def _toml_value(key: str, value: Any) -> str:
    """Return a value as TOML, with every digit of its numbers."""
    if isinstance(value, str):
        return quoted(value)
    if key == "atoms":
        return json.dumps(value)
    if isinstance(value, tuple):
        return repr(list(value))
    return repr(value)


class _ModelDocument(Document):
    """The tables of a model file, in the units that the file states."""

    VERSION = FORMAT_VERSION
    KEYS: ClassVar = {"": ("format_version", "name", "source", *_TABLES), **_TABLES}

    def bilayer(self) -> Bilayer:
        """Return the file's model, in eV and Å."""
        sides = sorted(self.tables.keys() & {"layer", "top", "bottom"}, reverse=True)
        if sides not in (["layer"], ["top", "bottom"]):
            raise InputError(
                f"{self.origin} must have a [layer] table for two equal layers, or else both "
                "[top] and [bottom]."
            )
        length_unit = self.get("units", "length", units.length)
        top = self._layer(sides[0], length_unit)
        bottom = self._layer(sides[-1], length_unit)
        unit = self._energy_unit("adhesion", (top.lattice_constant + bottom.lattice_constant) / 2)
        shells = self.get("adhesion", "shells", checks.number_tuple)
        no_shells: tuple[float, ...] = ()
        sine_shells = self.get("adhesion", "sine_shells", checks.number_tuple, default=no_shells)
        height_aa = self._optional("adhesion", "height_aa", length_unit)
        height_ab = self._optional("adhesion", "height_ab", length_unit)
        height_ba = self._optional("adhesion", "height_ba", length_unit)
        name = self.get("", "name", checks.text, default="")
        source = self.get("", "source", checks.text, default="")
        spacing_stiffness = self._optional("adhesion", "spacing_stiffness")
        try:
            return Bilayer(
                top=top,
                bottom=bottom,
                shells=tuple(unit * value for value in shells),
                sine_shells=tuple(unit * value for value in sine_shells),
                height_aa=height_aa,
                height_ab=height_ab,
                name=name,
                source=source,
                height_ba=height_ba,
                spacing_stiffness=spacing_stiffness,
            )
        except InputError as error:
            raise InputError(f"{self.origin}: {error}") from None

    def _optional(self, title: str, key: str, unit: float = 1.0) -> float | None:
        """Return a positive number times its unit, or None if the file leaves it out."""
        value = unit * self.get(title, key, checks.positive, default=0.0)
        return value if value else None

    def _energy_unit(self, key: str, lattice_constant: float) -> float:
        """Return the size in eV/Å² of a unit under [units], which may be an energy per cell."""
        area = lattice.cell_area(lattice_constant)
        return self.get("units", key, lambda unit, name: units.energy_per_area(unit, name, area))

    def _layer(self, title: str, length_unit: float) -> Layer:
        """Return the layer of the table with this title, in eV and Å."""
        given_pairs = [pair for pair in _MODULI if self.tables[title].keys() & pair]
        if len(given_pairs) != 1:
            pairs = "; ".join(" and ".join(pair) for pair in _MODULI)
            raise self.error("", title, f"[{title}] needs exactly one of these pairs: {pairs}.")
        constant = length_unit * self.get(title, "lattice_constant", checks.positive)
        if not _MIN_LATTICE_CONSTANT < constant < _MAX_LATTICE_CONSTANT:
            problem = f"lattice_constant comes to {constant:g} Å, which no crystal has. Mend it."
            raise self.error(title, "lattice_constant", problem)
        unit = self._energy_unit("modulus", constant)
        bulk, shear = self._moduli(title, *given_pairs[0])
        name = self.get(title, "name", checks.text, default="")
        no_atoms: Basis = ()
        given_atoms = self.get(title, "atoms", valid_basis, default=no_atoms)
        atoms = tuple(atom._replace(z=length_unit * atom.z) for atom in given_atoms)
        stiffness = self._optional(title, "bending_stiffness")
        return Layer(unit * bulk, unit * shear, constant, name, atoms, bending_stiffness=stiffness)

    def _moduli(self, title: str, first_key: str, second_key: str) -> tuple[float, float]:
        """Return K and G in the file's unit, from one of the pairs of keys in _MODULI.

        In two dimensions, K = Y / (2 (1 - ν)) = λ + μ and G = Y / (2 (1 + ν)) = μ.
        """
        if first_key == "young_modulus":
            young = self.get(title, first_key, checks.positive)
            ratio = self.get(title, second_key, valid_poisson_ratio)
            return young / (2 * (1 - ratio)), young / (2 * (1 + ratio))
        shear = self.get(title, second_key, checks.positive)
        lame_mu = shear if first_key == "lame_lambda" else 0.0
        bulk = self.get(title, first_key, checks.number) + lame_mu
        if bulk <= 0:
            problem = f"the bulk modulus comes to {bulk:g}; it must be positive. Check its sign."
            raise self.error(title, first_key, problem)
        return bulk, shear
