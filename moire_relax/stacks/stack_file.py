"""Stack files in TOML: a table for each layer, or for each run of like layers."""

from __future__ import annotations

import os
import re
from decimal import Decimal
from functools import partial
from typing import Any, ClassVar, NamedTuple

import attrs

from .. import checks
from ..errors import InputError, warn_accuracy
from ..geometry import Heterostrain, small_twist
from ..geometry.strain import small_strain
from ..io.text import plain_numbers, reading_text
from ..io.toml_document import Document
from ..io.toml_text import parse_toml
from ..io.writing import FilePath, as_path
from ..models.base import RelaxationModel
from ..models.bending import Bending
from ..models.bilayer import Bilayer
from ..models.model_file import MAX_BYTES, load_model, model_names
from ..models.sheet import Sheet, lettered_offsets, valid_offset
from .neighbours import turned_over
from .settings import MAX_SHEETS, Settings, valid_held, valid_misfit, valid_order
from .supercell import valid_supercell

FORMAT_VERSION = 2  # which adds [bending]

_FRACTION = re.compile(r"(?<![\w.])([0-9]{1,9}) ?/ ?([1-9][0-9]{0,8})(?![\w.])")
_PERCENT = re.compile(r"(?<![\w.])[+-]?[0-9]{1,9}(?:\.[0-9]+)?(?= ?%)")
#: A bare strain this large was likely meant as a percentage. The flag --strain has the same rule.
_LIKELY_PERCENT = 0.03


class Description(NamedTuple):
    """The arguments of a Stack, before they are checked against each other."""

    sheets: list[Sheet]
    interfaces: list[RelaxationModel]
    settings: Settings


def read_stack(path: FilePath) -> Description:
    """Return what a stack file describes. Model files are looked for beside it."""
    with reading_text(path, MAX_BYTES) as text:
        return _StackDocument(text.content, str(path)).description()


def _with_plain_values(text: str) -> str:
    """Return TOML text in which bare fractions are numbers and percentages are quoted."""
    text = _FRACTION.sub(lambda match: repr(int(match[1]) / int(match[2])), text)
    return re.sub(rf"({_PERCENT.pattern}) ?%", r'"\1%"', text)


def _unquoted(value: Any) -> Any:
    """Return parsed TOML with a number for each quoted fraction, such as "-1/3"."""
    if isinstance(value, dict):
        # A model's file may have any name, even one that looks like a fraction.
        return {
            key: entry if key.casefold() == "model" else _unquoted(entry)
            for key, entry in value.items()
        }
    if isinstance(value, list):
        return [_unquoted(entry) for entry in value]
    if not isinstance(value, str):
        return value
    match = re.fullmatch(rf" *([+-]?){_FRACTION.pattern} *", plain_numbers(value))
    if match is None:
        return value
    sign, numerator, denominator = match.groups()
    return int(sign + numerator) / int(denominator)


def _strains(value: Any, name: str) -> tuple[float, ...]:
    """Return a pair of principal strains as fractions, or raise InputError."""
    if not isinstance(value, list) or len(value) != 2:
        raise InputError(
            f"{name} = {value!r} is not a pair; give both principal strains, such as "
            '["0.5%", "-0.08%"] or [0.005, -0.0008].'
        )
    return tuple(_strain(entry, name) for entry in value)


def _strain(value: Any, name: str) -> float:
    """Return a strain as a fraction, from a number or from a percentage such as "0.5%"."""
    text = plain_numbers(value).strip() if isinstance(value, str) else ""
    if re.fullmatch(rf"{_PERCENT.pattern} ?%", text):
        return small_strain(float(Decimal(text[:-1]).scaleb(-2)), name)
    strain = small_strain(value, name)
    if abs(strain) >= _LIKELY_PERCENT:
        warn_accuracy(
            f"{name} = {strain:g} is a strain of {100 * strain:g}%. If {strain:g}% was meant, "
            f'write "{strain:g}%"; otherwise write "{100 * strain:g}%".'
        )
    return strain


def _changed(bending: Any, value: Any, key: str) -> Any:
    """Return a Bending with one field changed, which checks the new value."""
    return attrs.evolve(bending, **{key: value})


class _StackDocument(Document):
    """The tables of a stack file, whose errors name the file and the line."""

    VERSION = FORMAT_VERSION
    REPEATED = ("layer",)
    KEYS: ClassVar = {
        "": (
            "format_version",
            "model",
            "order",
            "max_misfit",
            "supercell",
            "held",
            "layer",
            "bending",
        ),
        "bending": tuple(attrs.fields_dict(Bending)),
        "layer": (
            *("twist_deg", "strain", "phi_deg", "offset", "stacking", "count", "rigid"),
            *("model", "turned_over", "material"),
        ),
    }

    def parse(self) -> dict[str, Any]:
        """Allow fractions, percentages, and [0,1] where only integers are valid."""
        tables = parse_toml(self.content, self.origin, _with_plain_values, ("held", "supercell"))
        try:
            return dict(_unquoted(tables))
        except RecursionError:  # no key takes such a value, and its own check says so
            return tables

    def description(self) -> Description:
        """Return the sheets, the interfaces and the settings."""
        titles: list[str] = []  # for each layer, the title of the table that describes it
        sheets: list[Sheet] = []
        for title in self.tables:
            if title.startswith("layer."):
                run = self._sheets(title, MAX_SHEETS - len(sheets))
                sheets += run
                titles += [title] * len(run)
        if len(sheets) < 2:
            raise InputError(
                f"{self.origin} has {len(sheets)} layer(s), and a stack needs two or more. Open "
                "each with [[layer]], from the bottom up."
            )
        interfaces = self._interfaces(titles)
        for index, title in enumerate(titles):
            if "material" in self.tables[title]:
                sheets[index] = self._with_material(sheets[index], title, interfaces, index)
        return Description(sheets, interfaces, self._settings(len(interfaces)))

    def _settings(self, interfaces: int) -> Settings:
        """Return the keywords of a Stack with so many interfaces."""
        settings = Settings(
            held=self.get("", "held", lambda v, n: valid_held(v, n, interfaces), default=()),
            order=self.get("", "order", valid_order, default="first"),
            max_misfit=self.get("", "max_misfit", valid_misfit, default=0.0),
        )
        if "supercell" in self.tables[""]:
            settings["supercell"] = self.get("", "supercell", valid_supercell)
        if "bending" in self.tables:
            settings["bending"] = Bending()
            for key in self.tables["bending"]:
                change = partial(_changed, settings["bending"])
                settings["bending"] = self.get("bending", key, change)
        return settings

    def _sheets(self, title: str, room: int) -> list[Sheet]:
        """Return the sheets of one [[layer]] table, of which there may be ``room``."""
        twist = self.get(title, "twist_deg", small_twist, default=0.0)
        unstrained: tuple[float, ...] = (0.0, 0.0)
        eps1, eps2 = self.get(title, "strain", _strains, default=unstrained)
        strain = Heterostrain(eps1, eps2, self.get(title, "phi_deg", checks.number, default=0.0))
        if "phi_deg" in self.tables[title] and "strain" not in self.tables[title]:
            problem = "phi_deg is the direction of a strain; give strain too, or leave it out."
            raise self.error(title, "phi_deg", problem)
        first, second = self.get(title, "offset", valid_offset, default=(0.0, 0.0))
        places = self.get(title, "stacking", lettered_offsets, default=[(0.0, 0.0)])
        count = self.get(title, "count", lambda v, n: checks.whole(v, n, 1), default=len(places))
        if count < len(places):
            problem = f"stacking has {len(places)} letters for {count} layer(s); give at most that."
            raise self.error(title, "stacking", problem)
        if count > room:
            raise self.error("", title, f"the stack passes the limit of {MAX_SHEETS} layers here.")
        rigid = self.get(title, "rigid", checks.boolean, default=False)
        cycle = [Sheet(twist, strain, (first + x, second + y), rigid) for x, y in places]
        return [cycle[index % len(cycle)] for index in range(count)]

    def _interfaces(self, titles: list[str]) -> list[RelaxationModel]:
        """Return each interface's model, from the table of the layer above it."""
        for key in ("model", "turned_over"):
            if key in self.tables[titles[0]] and titles[1] != titles[0]:
                problem = (
                    f"{key} describes the interface under a layer, and the lowest layer has none. "
                    "Move it to the next [[layer]]."
                )
                raise self.error(titles[0], key, problem)
        usual = self.get("", "model", self._model) if "model" in self.tables[""] else None
        interfaces: list[RelaxationModel] = []
        model = None
        turned = False
        for index, title in enumerate(titles[1:]):
            # Where a model follows itself, its top layer is now underneath.
            turned = not turned
            if index == 0 or title != titles[index]:
                if usual is None and "model" not in self.tables[title]:
                    problem = (
                        'model is missing; give one such as model = "carr-kaxiras" above the first '
                        "table, or here for the interface under this layer."
                    )
                    raise self.error("", title, problem)
                model_below = model
                model = self.get(title, "model", self._model, default=usual)
                by_default = turned and model == model_below
                turned = self.get(title, "turned_over", checks.boolean, by_default)
            assert model is not None
            interfaces.append(turned_over(model) if turned else model)
        return interfaces

    def _model(self, value: Any, name: str) -> RelaxationModel:
        """Return a built-in model by its name, or else one from a file beside this one."""
        text = checks.text(value, name)
        beside = as_path(self.origin).parent / text
        named = text.casefold().replace("_", "-") in model_names()
        is_file = not named and (beside.suffix or os.path.isfile(beside))
        return load_model(beside if is_file else text)

    def _with_material(
        self, sheet: Sheet, title: str, interfaces: list[RelaxationModel], index: int
    ) -> Sheet:
        """Return a sheet with the layer that its interface above or below has."""
        side = self.get(title, "material", lambda v, n: checks.choice(v, n, ("above", "below")))
        chosen = index - 1 if side == "below" else index
        if not 0 <= chosen < len(interfaces):
            problem = f"layer {index} has no interface {side} it; leave out its material."
            raise self.error(title, "material", problem)
        bilayer = Bilayer.from_model(interfaces[chosen])
        return attrs.evolve(sheet, layer=bilayer.top if side == "below" else bilayer.bottom)
