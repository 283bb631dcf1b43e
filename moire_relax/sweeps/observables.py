"""Further variables of a sweep: those that have a name, and a user's functions of the result."""

from __future__ import annotations

import math
import re
from collections.abc import Callable, Mapping
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from .. import checks
from ..errors import InputError
from ..geometry.lattice import cell_count
from ..result.layered import LayeredResult
from ..result.local import LayerPair
from ..vibrations.stability import stability
from .fingerprint import fingerprint

#: The identity of the library's own observables, as a store keeps it.
BUILT_IN = "built in"


class ExtraVariable(NamedTuple):
    """A measurement that adds one or more variables to a sweep."""

    name: str
    #: The unit of each variable, by the variable's name.
    units: dict[str, str]
    #: A function of the result that gives a number for each of ``units``, in their order. One
    #: that uses a band model also takes the numbers of that model's axes, as keywords.
    measure: Callable[..., Any]
    #: The text that tells this observable from another of the same name.
    identity: str = BUILT_IN
    #: Whether it measures each interface, and not the whole result.
    of_interface: bool = False
    #: The band model that it uses, in words.
    hamiltonian: str = ""


def _stacking_areas(result: LayerPair) -> list[float]:
    """Return the fractions of the cell that have AA, AB, BA and SP stacking."""
    return list(result.stacking_areas(apart=True).values())


def _stability(result: LayeredResult) -> list[float]:
    """Return the verdict, the least stiffness, its wave vector, and its supercell's size."""
    verdict = stability(result)
    stable = math.nan if verdict.stable is None else verdict.stable
    return [stable, verdict.stiffness, *verdict.q, cell_count(verdict.supercell)]


def _ripple(result: Any) -> list[float]:
    """Return the ripple of layers that bend, in Å."""
    return [result.ripple]


_AREA_UNITS = dict.fromkeys(("area_AA", "area_AB", "area_BA", "area_SP"), "1")
_STABILITY_UNITS = {"stable": "1", "stiffness": "eV/angstrom^4"}
_STABILITY_UNITS |= dict.fromkeys(("softest_q1", "softest_q2", "softest_cells"), "1")
#: The observables that need no band model, by name.
NAMED = {
    item.name: item
    for item in (
        ExtraVariable("stacking-areas", _AREA_UNITS, _stacking_areas, of_interface=True),
        ExtraVariable("stability", _STABILITY_UNITS, _stability),
    )
}
#: Every sweep whose layers bend has this observable.
RIPPLE = ExtraVariable("ripple", {"ripple": "angstrom"}, _ripple)
NAMES = (*NAMED, "flat-bands", "chern")


def asks_for_bands(given: Any) -> bool:
    """Return whether the argument ``observables`` names one that needs a band model."""
    names = [_known_name(item) for item in _listed(given) if isinstance(item, str)]
    return any(name not in NAMED for name in names)


def _listed(given: Any) -> list[Any]:
    """Return the items of the argument ``observables``, which may be None or a single item."""
    if given is None:
        return []
    return list(given) if isinstance(given, list | tuple) else [given]


def _known_name(text: str) -> str:
    """Return the one of NAMES that a text spells, or raise InputError."""
    return checks.choice(text.strip().replace("_", "-"), "observables (--also)", NAMES)


def checked_observables(
    given: Any, taken: set[str], of_bands: Callable[[str], ExtraVariable]
) -> tuple[ExtraVariable, ...]:
    """Return the observables of a name, a dict of functions, or a list of such.

    ``taken`` are the variables' names in use, and ``of_bands`` makes an observable of the bands.
    """
    chosen: dict[str, ExtraVariable] = {}
    for item in _listed(given):
        if isinstance(item, str):
            name = _known_name(item)
            chosen[name] = NAMED[name] if name in NAMED else of_bands(name)
        elif isinstance(item, Mapping) and all(map(callable, item.values())):
            for name, function in item.items():
                is_one_word = isinstance(name, str) and re.fullmatch(r"[^\W\d]\w*", name)
                if not is_one_word or name in chosen:
                    raise InputError(
                        f"{name!r} cannot name a variable; give one word, and only once."
                    )
                measure = partial(_one_number, name, function)
                chosen[name] = ExtraVariable(name, {name: ""}, measure, fingerprint(function))
        else:
            raise InputError(
                f"observables holds {item!r}; give names from {', '.join(NAMES)}, or a dict of "
                "functions of the result, such as {'elastic': lambda r: r.elastic_energy}."
            )
    names = [name for item in chosen.values() for name in item.units]
    for name in names:
        if name in taken or names.count(name) > 1:
            raise InputError(f"The sweep already has a variable {name!r}; choose another name.")
    return tuple(chosen.values())


def _one_number(name: str, function: Callable[[Any], Any], result: LayeredResult) -> list[float]:
    """Call a user's function, and raise InputError unless it gives one real number."""
    value = np.asarray(function(result))
    if value.shape or value.dtype.kind not in "biuf":
        raise InputError(f"{name} gave {value!r}; give one function for each real number.")
    return [float(value)]
