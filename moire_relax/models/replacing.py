"""A changed copy of any model, as ``RelaxationModel.replace`` and the flag --set make it."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import attrs

from .. import checks
from ..errors import InputError, warn_accuracy
from ..geometry.strain import small_strain
from .base import RelaxationModel
from .bilayer import LAYERS, Bilayer, Layer, is_graphene, need_energy
from .plausibility import implausibility

#: The unit of each number that a layer has.
_LAYER_NUMBERS = {
    "bulk_modulus": "eV/Å²",
    "shear_modulus": "eV/Å²",
    "lattice_constant": "Å",
    "bending_stiffness": "eV",
}
#: The unit of each number of one layer alone, such as ``top_shear_modulus``.
_ONE_LAYER_NUMBERS = {
    f"{side}_{name}": unit for side in LAYERS for name, unit in _LAYER_NUMBERS.items()
}
#: The unit of each number that belongs to the interface, and to neither layer.
_INTERFACE_NUMBERS = {
    "height_aa": "Å",
    "height_ab": "Å",
    "height_ba": "Å",
    "spacing_stiffness": "eV/Å⁴",
}
#: The unit of each name that takes one number. It is empty for a pure number.
NUMBERS: Mapping[str, str] = {
    "adhesion_scale": "",
    **_LAYER_NUMBERS,
    "mismatch": "",
    **_INTERFACE_NUMBERS,
    **_ONE_LAYER_NUMBERS,
}
#: The names that take a sequence of numbers, in eV/Å².
SEQUENCES = ("shells", "sine_shells")
#: The names of the numbers that change the layers, and leave the interface as it is.
OF_LAYERS = (*_LAYER_NUMBERS, "mismatch", *_ONE_LAYER_NUMBERS)
_LABELS = ("name", "source")
_NAMES = (*NUMBERS, *SEQUENCES, *LAYERS, *_LABELS)
#: Products of numbers between this and its inverse neither overflow nor vanish.
_LARGEST = 1e30


def replaced(model: RelaxationModel, changes: Mapping[str, Any]) -> Bilayer:
    """Return a copy of a model with some of its numbers changed, and everything else kept.

    A number that no layered material has gets an ``AccuracyWarning``.

    Args:
        model: Any model.
        changes: The new values by name, in eV and Å. A name is one of the model's members; ``top``
            or ``bottom`` for a whole ``Layer``; a number of one layer, such as
            ``top_shear_modulus``; or ``adhesion_scale``, which multiplies all of V. A new
            ``mismatch`` keeps the mean lattice constant.

    Returns:
        The copy, whose name says what was changed unless ``name`` is among the changes.

    Raises:
        InputError: A name is unknown, a value is not valid, or one number is given for two layers
            that differ in it.
    """
    original = Bilayer.from_model(model)
    need_energy(original)
    values = {name: _checked(name, value) for name, value in changes.items()}

    fields = {str(field.alias): getattr(original, field.name) for field in attrs.fields(Bilayer)}
    fields["name"] = name_with(original.name, values)
    fields |= _changed_layers(original, values)
    for name in (*SEQUENCES, *_INTERFACE_NUMBERS, *_LABELS):
        if name in values:
            fields[name] = values[name]
    if "adhesion_scale" in values:
        for name in SEQUENCES:
            fields[name] = tuple(values["adhesion_scale"] * value for value in fields[name])
    copy = Bilayer(**fields)

    for side in LAYERS:
        # A layer without a name is known as graphene by numbers that may just have changed.
        if side not in values and is_graphene(original, side) and not is_graphene(copy, side):
            fields[side] = attrs.evolve(fields[side], name="graphene")
            copy = Bilayer(**fields)

    doubt = implausibility(copy)
    if doubt and doubt != implausibility(original):
        warn_accuracy(f"{copy.name}: {doubt}")
    return copy


def name_with(name: str, changes: Mapping[str, Any]) -> str:
    """Return the name of a changed model, such as "CarrKaxiras with shear_modulus=8"."""
    words = [f"{key}={_value_words(value)}" for key, value in changes.items() if key not in _LABELS]
    if not words:
        return name
    is_changed_already = "=" in name.partition(" with ")[2]
    link = ", then" if is_changed_already else " with"
    return f"{name or 'unnamed'}{link} {' and '.join(words)}"


def _value_words(value: float | tuple[float, ...] | Layer | None) -> str:
    """Return a new value as a model's name shows it. A number keeps all of its digits."""
    if isinstance(value, Layer):
        numbers = (
            f"K={value.bulk_modulus:g}, G={value.shear_modulus:g}, a={value.lattice_constant:g}"
        )
        return f"{value.name or 'Layer'}({numbers})"
    if isinstance(value, tuple):
        return f"({', '.join(map(_value_words, value))})"
    return repr(value).removesuffix(".0")


def _checked(name: str, value: Any) -> Any:
    """Return a new value as plain data, or raise InputError if it or its name is not valid."""
    if name not in _NAMES:
        raise InputError(f"A model has no {name!r} to change. {checks.suggestion(name, _NAMES)}")
    if name in LAYERS:
        example = "Layer(bulk_modulus, shear_modulus, lattice_constant)"
        return checks.instance(value, name, Layer, example)
    if name in _LABELS:
        return checks.text(value, name)
    if name in SEQUENCES:
        return checks.number_tuple(value, name)
    if name == "mismatch":
        return small_strain(value, name)
    if name == "adhesion_scale":
        return _adhesion_scale(value)
    is_optional = name in _INTERFACE_NUMBERS or name.endswith("bending_stiffness")
    if is_optional and value is None:
        return None
    return _computable(checks.positive(value, name), name)


def _computable(number: float, name: str) -> float:
    """Return a number, or raise InputError if it is too large or too small to compute with."""
    if number and not 1 / _LARGEST <= number <= _LARGEST:
        raise InputError(f"{name} = {number:g} is far from any material's; check its exponent.")
    return number


def _adhesion_scale(value: Any) -> float:
    """Return the factor on V, or raise InputError unless it is a number from zero up."""
    scale = checks.number(value, "adhesion_scale")
    if scale < 0:
        raise InputError(
            f"adhesion_scale = {scale:g} would make AA the lowest stacking, while atoms and "
            "spacings are placed by the highest. Give 0 or more, or give new shells."
        )
    return _computable(scale, "adhesion_scale")


def _changed_layers(original: Bilayer, values: Mapping[str, Any]) -> dict[str, Layer]:
    """Return the top and the bottom layer with their changes, by side."""
    layers = {side: values.get(side, getattr(original, side)) for side in LAYERS}
    shared = {name: values[name] for name in _LAYER_NUMBERS if name in values}
    constants = _mismatched_constants(original, values) if "mismatch" in values else {}
    if constants:
        shared.pop("lattice_constant", None)
    for name, value in shared.items():
        if getattr(layers["top"], name) != getattr(layers["bottom"], name):
            raise InputError(
                f"The layers of {original.name or 'this model'} differ in {name}, so one value is "
                f"ambiguous. Give top_{name} or bottom_{name} "
                f"(--set top_{name}={_value_words(value)}), or a whole Layer as top= or bottom=."
            )

    for side in LAYERS:
        numbers = dict(shared)
        if constants:
            numbers["lattice_constant"] = constants[side]
        for name in _LAYER_NUMBERS:
            if f"{side}_{name}" in values:
                numbers[name] = values[f"{side}_{name}"]
        layers[side] = attrs.evolve(layers[side], **numbers)
    return layers


def _mismatched_constants(original: Bilayer, values: Mapping[str, Any]) -> dict[str, float]:
    """Return each side's lattice constant in Å, from the new mismatch and the mean of the two."""
    for rival in (*LAYERS, "top_lattice_constant", "bottom_lattice_constant"):
        if rival in values:
            raise InputError(f"mismatch and {rival} both set a lattice constant; give one of them.")
    mean = values.get("lattice_constant", original.lattice_constant)
    half = values["mismatch"] / 2
    return {"top": mean * (1 + half), "bottom": mean * (1 - half)}
