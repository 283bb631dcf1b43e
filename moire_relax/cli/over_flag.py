"""``--over NAME=VALUES``, which adds an axis to ``sweep``."""

from __future__ import annotations

import math

import click
import numpy as np

from ..errors import InputError
from ..numerics.arrays import Floats
from ..sweeps.axes import Axis
from .model_flags import typed_changes
from .values import Value, Values

#: The names that stand for another, since a flag has them.
_FLAG_NAMES = {"pressure": "pressure_gpa", "hartree": "permittivity"}
#: A range keeps so many digits, so that a value can be selected as it is written.
_RANGE_DIGITS = 13
#: A float holds every decimal of so many digits, so rounding to them undoes a division's error.
_FLOAT_DIGITS = 15
_UNIT_WORDS = {"1": "", "": "", "degree": "°"}

over_option = click.option(
    "--over",
    multiple=True,
    metavar="NAME=VALUES",
    help="Sweep a further axis, such as adhesion-scale=0.5,1,2 or potential-drop=0:30:7. Can be "
    "repeated.",
)


def parsed_over(texts: tuple[str, ...]) -> dict[str, Floats]:
    """Return the values of each --over by name, in the library's units."""
    over = {}
    for text in texts:
        typed_name, _, values = (part.strip() for part in text.partition("="))
        if not (typed_name and values):
            raise InputError(
                f"--over {text!r} is not NAME=VALUES; write it like adhesion-scale=0.5,1,2."
            )
        name = typed_name.casefold().replace("-", "_").replace(".", "_")
        name = _FLAG_NAMES.get(name, name)
        if name in over:
            raise InputError(f"--over names {name} twice; give all of its values in one list.")
        if name in typed_changes():
            raise InputError(f"--set and --over both give {name}; give one of them.")
        flag = f"--over {typed_name}"
        kind = "strain" if name == "mismatch" else "number"  # Only a strain may end in %.
        over[name] = _in_library_units(_values(values, kind, flag), name, flag)
    return over


def _values(text: str, kind: str, flag: str) -> Floats:
    """Return a list or a range. A range keeps its digits at any size, as of 1e-10 C/m."""
    values: Floats = Values(kind).parse(text, flag)
    if ":" not in text:
        return values
    start, stop = (Value(kind).parse(end, flag) for end in text.split(":")[:2])
    size = max(abs(start), abs(stop)) or 1.0
    decimals = _RANGE_DIGITS - math.floor(math.log10(size))
    exact = np.linspace(start, stop, len(values)).tolist()
    return np.array([round(value, decimals) + 0.0 for value in exact])  # without a negative zero


def _in_library_units(values: Floats, name: str, flag: str) -> Floats:
    """Return the values in eV if their flag is in meV, and otherwise as they are."""
    from ..bands.choice import NUMBERS, from_mev

    limit = NUMBERS[name].mev_limit if name in NUMBERS else None
    if limit is None:
        return values
    in_ev = [from_mev(value, flag, limit) for value in values.tolist()]
    return np.array([float(f"{value:.{_FLOAT_DIGITS}g}") for value in in_ev])


def in_flag_units(axis: Axis) -> tuple[Floats, str]:
    """Return an axis' values as they were typed, and the unit to print after each."""
    from ..bands.choice import MEV, is_in_mev

    if is_in_mev(axis.parameter.name):
        return MEV * axis.values, " meV"
    unit = axis.parameter.unit
    spelled = unit.replace("angstrom", "Å").replace("^2", "²").replace("^4", "⁴")
    return axis.values, _UNIT_WORDS.get(unit, f" {spelled}")
