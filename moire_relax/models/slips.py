"""Notice a member of a user's model that is misspelt, and would be ignored.

A name is taken for a slip if it is one letter from a member's, or is a usual synonym of it. It is
the user's own attribute, and no slip, if the member is given beside it or a method reads it.
"""

from __future__ import annotations

import dis
import inspect
import re
from collections.abc import Iterable, Iterator
from functools import cached_property
from types import CodeType

from .layer import LAYERS, Layer

#: Other names for the members, from papers and other programs.
_SYNONYMS = {
    "lattice_constant": ("lattice_parameter", "lattice_const", "lattice_param", "lattice_spacing"),
    "mismatch": ("lattice_mismatch",),
    "bulk_modulus": ("bulk_moduli",),
    "shear_modulus": ("shear_moduli",),
    "shells": ("cosine_shells", "cos_shells"),
    "bending_stiffness": ("bending_rigidity", "bending_modulus"),
    "adhesion": ("adhesion_energy", "adhesion_potential"),
    "top": ("top_layer",),
    "bottom": ("bottom_layer",),
}
_OTHER_MODULI = r"youngs?_modulus|poisson_ratio|lame_\w+"
#: Names that ``replace`` or a model file takes, and a subclass does not, with what serves there.
_OF_OTHER_PLACES = {
    r"adhesion_scale": "Multiply the shells by it, or use replace(adhesion_scale=...).",
    r"(top|bottom)_\w+_(modulus|constant|stiffness)": "Give top and bottom as Layers.",
    _OTHER_MODULI: "Give bulk_modulus and shear_modulus.",
}


def is_own_class(cls: type) -> bool:
    """Return whether a class is a user's, and neither this package's nor ``object``."""
    return cls.__module__.partition(".")[0] not in ("moire_relax", "builtins")


def slips(model: object, members: Iterable[str]) -> str:
    """Return a sentence on each attribute of a model that looks like a misspelt member."""
    known = [*members, "adhesion"]
    classes = [cls for cls in type(model).__mro__ if is_own_class(cls)]
    # Each name goes with those given beside it: in its class, or anywhere if the instance has it.
    on_instance = set(getattr(model, "__dict__", ()))
    everywhere = on_instance.union(*(cls.__dict__ for cls in classes))
    neighbours = dict.fromkeys(on_instance, everywhere)
    for cls in classes:
        neighbours |= dict.fromkeys(cls.__dict__, on_instance.union(cls.__dict__))
    sentences = []
    for name, beside in sorted(neighbours.items()):
        if name.startswith("_") or name in known:
            continue
        remedies = [text for form, text in _OF_OTHER_PLACES.items() if re.fullmatch(form, name)]
        # Beside both moduli, another elastic constant is only what they were worked out from.
        is_source = (
            re.fullmatch(_OTHER_MODULI, name) and {"bulk_modulus", "shear_modulus"} <= beside
        )
        if remedies and not is_source and name not in _names_read(classes):
            sentences.append(
                f"{type(model).__name__}.{name} is no member of a model, and is ignored. "
                f"{remedies[0]} If you use it yourself, start its name with an underscore."
            )
            continue
        meant = [member for member in known if _resembles(name, member) and member not in beside]
        if not meant or name in _names_read(classes):
            continue
        # Many words are one letter from "top", so only a Layer counts.
        if meant[0] in LAYERS and not isinstance(getattr(model, name, None), Layer):
            continue
        sentences.append(
            f"{type(model).__name__}.{name} is no member of a model, and is ignored. Did you mean "
            f"{' or '.join(meant)}? If not, start its name with an underscore."
        )
    return " ".join(sentences)


def _resembles(name: str, member: str) -> bool:
    """Return whether a name is within one slip of a member's name or of a synonym."""
    spellings = (member, *_SYNONYMS.get(member, ()))
    return any(_is_within_one_slip(_letters(name), _letters(word)) for word in spellings)


def _letters(name: str) -> str:
    """Return a name in lower case and without underscores."""
    return name.casefold().replace("_", "")


def _is_within_one_slip(first: str, second: str) -> bool:
    """Return whether at most one letter is added, dropped or changed, or two are exchanged."""
    while first and second and first[0] == second[0]:
        first = first[1:]
        second = second[1:]
    is_exchanged = first[:2] == second[:2][::-1] and first[2:] == second[2:]
    return is_exchanged or first[1:] in (second, second[1:]) or first == second[1:]


def _names_read(classes: list[type]) -> set[str]:
    """Return the names of the attributes that the methods and properties of some classes read."""
    names: set[str] = set()
    for cls in classes:
        for name, value in cls.__dict__.items():
            # The methods that attrs and dataclasses write, such as __eq__, read every field.
            if name.startswith("__") and "init" not in name:
                continue
            if isinstance(value, property):
                value = value.fget
            elif isinstance(value, cached_property):
                value = value.func
            elif isinstance(value, classmethod | staticmethod):
                value = value.__func__
            if inspect.isfunction(value):
                names.update(_attributes_read(inspect.unwrap(value).__code__))
    return names


def _attributes_read(code: CodeType) -> Iterator[str]:
    """Yield the name of each attribute that some code reads, in its nested code too."""
    for step in dis.get_instructions(code):
        if step.opname in ("LOAD_ATTR", "LOAD_METHOD"):
            yield step.argval
    for constant in code.co_consts:
        if isinstance(constant, CodeType):
            yield from _attributes_read(constant)
