"""The variables of a sweep that come from a band model."""

from __future__ import annotations

import math
import re
from collections.abc import Callable
from functools import partial
from typing import Any

from ..bands.bloch import numbers_of
from ..bands.choice import Choice
from ..bands.groups import each_band
from ..bands.hamiltonian import Hamiltonian
from ..bands.parabolic import ParabolicHamiltonian, has_metal
from ..bands.projected import ProjectedHamiltonian
from ..errors import InputError, UnsupportedProblemError, warn_accuracy
from ..models.layout import Layout
from ..result.layered import LayeredResult
from .fingerprint import fingerprint
from .observables import BUILT_IN, Observable

Model = Callable[[LayeredResult], Hamiltonian]
_FLAT = dict.fromkeys(("flat_width", "gap_below", "gap_above", "band_error"), "eV")


def band_observable(name: str, hamiltonian: Any, layout: Layout) -> Observable:
    """Either "flat-bands" or "chern", for layers like those of ``layout``."""
    model = Choice() if hamiltonian is None else hamiltonian
    if not callable(model):
        raise InputError(
            f"hamiltonian = {model!r} is no function of the result; give one such as "
            "DiracHamiltonian, or functools.partial(DiracHamiltonian, potentials=[-0.02, 0.02])."
        )
    if isinstance(model, Choice):
        kind = model.checked(layout, sized=False)[0]
        words = kind.__name__
        words += "".join(f", {key} = {value}" for key, value in sorted(model.settings.items()))
        identity = BUILT_IN + f": {words}" * (words != "ProjectedHamiltonian")
    else:
        kind = ParabolicHamiltonian if has_metal(layout) else ProjectedHamiltonian
        kind.check(layout)
        words = _name_of(model)
        identity = f"{fingerprint(model)} of {re.split(',| at 0x', words)[0]}"
    if name == "flat-bands":
        return Observable(name, _FLAT, partial(_flat_bands, model), identity, hamiltonian=words)
    places = range(-3, 0) if kind is ParabolicHamiltonian else range(-1, 1)
    groups = {_label(place): range(place, place + 1) for place in places}
    groups |= {"pair": places} if places.stop else {}
    units = {f"chern_{key}": "1" for key in groups}
    units |= {f"width_{_label(place)}": "eV" for place in places}
    gaps = range(places.start, 2 * places.stop)
    units |= {f"gap_{_label(place - 1)}_{_label(place)}": "eV" for place in gaps}
    measure = partial(_topology, model, groups, places)
    return Observable(name, units, measure, identity, hamiltonian=words)


def _name_of(function: Any) -> str:
    if isinstance(function, partial):
        keywords = (f"{key} = {_name_of(value)}" for key, value in function.keywords.items())
        return ", ".join([_name_of(function.func), *keywords])
    return str(getattr(function, "__qualname__", function))


def _label(place: int) -> str:
    """v1 is the first band below neutrality, and c1 the first above."""
    return f"v{-place}" if place < 0 else f"c{place + 1}"


def _flat_bands(model: Any, result: LayeredResult) -> list[float]:
    hamiltonian = model(result)
    return [*hamiltonian.flat_bands()[:3], hamiltonian.error_estimate]


def _topology(
    model: Model, groups: dict[str, range], places: range, result: LayeredResult
) -> list[float]:
    hamiltonian, numbers = model(result), []
    for key, group in groups.items():
        try:
            numbers.append(float(hamiltonian.chern_number(numbers_of(group))))
        except UnsupportedProblemError as error:
            numbers.append(math.nan)
            warn_accuracy(f"chern_{key} is NaN: {error}")
    rows = each_band(hamiltonian, places)
    gaps = [row.gap_below for row in rows] + [rows[-1].gap_above] * (places.stop > 0)
    return numbers + [row.width for row in rows] + gaps
