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

BUILT_IN = "built in"


class Observable(NamedTuple):
    """``measure`` gives a number for each of ``units``, in their order."""

    name: str
    units: dict[str, str]
    measure: Callable[[Any], Any]
    #: What tells it from another of the same name.
    identity: str = BUILT_IN
    #: Whether it measures each interface, and not the whole result.
    of_interface: bool = False
    #: The band model that it uses, in words.
    hamiltonian: str = ""


def _stacking_areas(result: LayerPair) -> list[float]:
    return list(result.stacking_areas(apart=True).values())


def _stability(result: LayeredResult) -> list[float]:
    found = stability(result)
    stable = math.nan if found.stable is None else found.stable
    return [stable, found.stiffness, *found.q, cell_count(found.supercell)]


def _ripple(result: Any) -> list[float]:
    return [result.ripple]


_AREAS = dict.fromkeys(("area_AA", "area_AB", "area_BA", "area_SP"), "1")
_STABILITY = {"stable": "1", "stiffness": "eV/angstrom^4"}
_STABILITY |= dict.fromkeys(("softest_q1", "softest_q2", "softest_cells"), "1")
NAMED = {
    item.name: item
    for item in (
        Observable("stacking-areas", _AREAS, _stacking_areas, of_interface=True),
        Observable("stability", _STABILITY, _stability),
    )
}
#: Of every sweep whose layers bend.
RIPPLE = Observable("ripple", {"ripple": "angstrom"}, _ripple)
NAMES = (*NAMED, "flat-bands", "chern")


def checked_observables(
    given: Any, taken: set[str], of_bands: Callable[[str], Observable]
) -> tuple[Observable, ...]:
    """From a name, a dict of functions, or a list of such. ``taken`` are the names in use."""
    found: dict[str, Observable] = {}
    for item in given if isinstance(given, list | tuple) else [] if given is None else [given]:
        if isinstance(item, str):
            name = checks.choice(item.strip().replace("_", "-"), "observables (--also)", NAMES)
            found[name] = NAMED.get(name) or of_bands(name)
        elif isinstance(item, Mapping) and all(map(callable, item.values())):
            for name, function in item.items():
                if (
                    not isinstance(name, str)
                    or not re.fullmatch(r"[^\W\d]\w*", name)
                    or name in found
                ):
                    raise InputError(
                        f"{name!r} cannot name a variable; give one word, and only once."
                    )
                measure = partial(_one_number, name, function)
                found[name] = Observable(name, {name: ""}, measure, fingerprint(function))
        else:
            raise InputError(
                f"observables holds {item!r}; give names from {', '.join(NAMES)}, or a dict of "
                "functions of the result, such as {'elastic': lambda r: r.elastic_energy}."
            )
    names = [name for item in found.values() for name in item.units]
    if twice := [name for name in names if name in taken or names.count(name) > 1]:
        raise InputError(f"The sweep already has a variable {twice[0]!r}; choose another name.")
    return tuple(found.values())


def _one_number(name: str, function: Callable[[Any], Any], result: LayeredResult) -> list[float]:
    value = np.asarray(function(result))
    if value.shape or value.dtype.kind not in "biuf":
        raise InputError(f"{name} gave {value!r}; give one function for each real number.")
    return [float(value)]
