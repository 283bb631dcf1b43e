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
MAX_BYTES = 100_000

_PRESETS = resources.files(__package__) / "presets"  # which may be in a zip file
_SOURCES = {
    "carr-kaxiras": "Carr et al., Phys. Rev. B 98, 224102, as used by Kang and Vafek.",
    "nam-koshino": "Nam and Koshino, Phys. Rev. B 96, 075311, as used by Kang and Vafek.",
}
_MODULI = (
    ("bulk_modulus", "shear_modulus"),
    ("lame_lambda", "lame_mu"),
    ("young_modulus", "poisson_ratio"),
)
_LAYER_KEYS = ("name", "lattice_constant", *(key for pair in _MODULI for key in pair), *OPTIONAL)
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
    """The built-in models and the presets."""
    files = (os.path.splitext(file.name) for file in _PRESETS.iterdir())
    return [*GRAPHENE_MODELS, *sorted(stem for stem, suffix in files if suffix == ".toml")]


def model_records() -> list[Record]:
    """Each of those as plain data, with its source, as ``models --json`` has them."""
    derived = ("bulk_modulus", "shear_modulus", "lattice_constant", "mismatch", "height_ba")
    records = []
    for name in model_names():
        bilayer = Bilayer.from_model(load_model(name))
        record = bilayer_record(bilayer) | {key: getattr(bilayer, key) for key in derived}
        records.append(plain(record | {"name": name, "source": bilayer.source or _SOURCES[name]}))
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
        if not (path := as_path(name_or_path)).suffix and not os.path.exists(path):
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
    if strange := implausibility(bilayer):
        warn_accuracy(f"{name_or_path}: {strange}")
    return bilayer


def save_model(model: RelaxationModel, path: FilePath) -> None:
    """Write a model as a TOML file, which ``load_model`` reads back to the last digit.

    Args:
        model: Any model, also of your own class.
        path: The file. A failure leaves any old one whole.

    Raises:
        InputError: The file cannot be written.
    """
    need_energy(bilayer := Bilayer.from_model(model))
    record = bilayer_record(bilayer)
    tables: dict[str, dict[str, Any]] = {
        "": {
            "format_version": format_version(record),
            "name": bilayer.name,
            "source": bilayer.source,
        },
        "units": {"length": "angstrom", "modulus": "eV/A^2", "adhesion": "eV/A^2"},
    }
    equal = bilayer.top == bilayer.bottom
    for title, side in [("layer", "top")] if equal else [("top", "top"), ("bottom", "bottom")]:
        tables[title] = {key: record[side].get(key) for key in (*_LAYER_KEYS[:4], *OPTIONAL)}
    tables["adhesion"] = {key: record.get(key) for key in _TABLES["adhesion"]}
    lines = []
    for title, table in tables.items():
        lines += [f"\n[{title}]"] if title else []
        for key, value in table.items():
            if isinstance(value, str):
                lines += [f"{key} = {quoted(value)}"] if value else []
            elif key == "atoms" and value:
                lines.append(f"{key} = {json.dumps(value)}")
            elif value is not None:
                lines.append(f"{key} = {list(value) if isinstance(value, tuple) else value!r}")
    with replacing(path) as temporary:
        temporary.write_text("\n".join(lines) + "\n", encoding="utf-8")


class _ModelDocument(Document):
    VERSION = FORMAT_VERSION
    KEYS: ClassVar = {"": ("format_version", "name", "source", *_TABLES), **_TABLES}

    def bilayer(self) -> Bilayer:
        """The model, in eV and Å."""
        sides = sorted(self.tables.keys() & {"layer", "top", "bottom"}, reverse=True)
        if sides not in (["layer"], ["top", "bottom"]):
            raise InputError(
                f"{self.origin} must have a [layer] table for two equal layers, or else both "
                "[top] and [bottom]."
            )
        length = self.get("units", "length", units.length)
        top, bottom = (self._layer(sides[index], length) for index in (0, -1))
        area = lattice.cell_area((top.lattice_constant + bottom.lattice_constant) / 2)
        unit = self.get("units", "adhesion", lambda v, n: units.energy_per_area(v, n, area))
        shells = self.get("adhesion", "shells", checks.number_tuple)
        none: tuple[float, ...] = ()
        sine_shells = self.get("adhesion", "sine_shells", checks.number_tuple, default=none)
        aa, ab, ba = (
            length * self.get("adhesion", key, checks.positive, default=0.0) or None
            for key in ("height_aa", "height_ab", "height_ba")
        )
        name, source = (self.get("", key, checks.text, default="") for key in ("name", "source"))
        cosines, sines = (tuple(unit * x for x in values) for values in (shells, sine_shells))
        spring = self.get("adhesion", "spacing_stiffness", checks.positive, default=0.0) or None
        try:
            more = {"height_ba": ba, "spacing_stiffness": spring}
            return Bilayer(top, bottom, cosines, sines, aa, ab, name, source, **more)
        except InputError as error:
            raise InputError(f"{self.origin}: {error}") from None

    def _layer(self, title: str, length: float) -> Layer:
        given = [pair for pair in _MODULI if self.tables[title].keys() & pair]
        if len(given) != 1:
            pairs = "; ".join(" and ".join(pair) for pair in _MODULI)
            raise self.error("", title, f"[{title}] needs exactly one of these pairs: {pairs}.")
        constant = length * self.get(title, "lattice_constant", checks.positive)
        if not 1e-30 < constant < 1e30:  # its square must be a number
            problem = f"lattice_constant comes to {constant:g} Å, which no crystal has. Mend it."
            raise self.error(title, "lattice_constant", problem)
        area = lattice.cell_area(constant)
        unit = self.get("units", "modulus", lambda v, n: units.energy_per_area(v, n, area))
        first, second = given[0]
        if first == "young_modulus":
            young = self.get(title, first, checks.positive)
            ratio = self.get(title, second, valid_poisson_ratio)
            bulk, shear = young / (2 * (1 - ratio)), young / (2 * (1 + ratio))
        else:
            shear = self.get(title, second, checks.positive)
            extra = shear if first == "lame_lambda" else 0.0
            bulk = self.get(title, first, lambda v, n: checks.number(v, n) + extra)
            if bulk <= 0:
                problem = (
                    f"the bulk modulus comes to {bulk:g}; it must be positive. Check its sign."
                )
                raise self.error(title, first, problem)
        name = self.get(title, "name", checks.text, default="")
        none: Basis = ()
        atoms = [x._replace(z=length * x.z) for x in self.get(title, "atoms", valid_basis, none)]
        stiffness = self.get(title, "bending_stiffness", checks.positive, default=0.0) or None
        numbers = unit * bulk, unit * shear, constant
        return Layer(*numbers, name, tuple(atoms), bending_stiffness=stiffness)
