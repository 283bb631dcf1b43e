"""The variables of a sweep that come from a band model."""

from __future__ import annotations

import math
import re
from collections.abc import Callable, Mapping
from functools import partial
from typing import Any

from ..bands.bloch import numbers_of
from ..bands.choice import Choice, as_choice
from ..bands.groups import each_band
from ..bands.hamiltonian import Hamiltonian
from ..bands.parabolic import ParabolicHamiltonian, has_metal
from ..bands.projected import ProjectedHamiltonian
from ..errors import InputError, UnsupportedProblemError, warn_accuracy
from ..models.layout import Layout
from ..result.layered import LayeredResult
from .axes import BANDS, Over, Parameter, trial_numbers
from .fingerprint import fingerprint
from .observables import BUILT_IN, ExtraVariable
from .parameters import keyword_parameters

#: A band model gives the Hamiltonian of a relaxed result. Its axes' numbers come as keywords.
BandModel = Callable[..., Hamiltonian]
_FLAT_BAND_UNITS = dict.fromkeys(("flat_width", "gap_below", "gap_above", "band_error"), "eV")


def _as_band_model(hamiltonian: Any) -> BandModel:
    """Return the argument ``hamiltonian`` as a function, or raise InputError."""
    if hamiltonian is None:
        return Choice()
    if not callable(hamiltonian):
        raise InputError(
            f"hamiltonian = {hamiltonian!r} is no function of the result; give one such as "
            "DiracHamiltonian, or functools.partial(DiracHamiltonian, potentials=[-0.02, 0.02])."
        )
    model: BandModel = hamiltonian
    return model


def band_parameters(hamiltonian: Any, layout: Layout, names: Mapping[str, Any]) -> list[Parameter]:
    """Return the numbers of the band model that a sweep with axes of these names can vary."""
    model = _as_band_model(hamiltonian)
    choice = as_choice(model)
    if choice is None:
        return keyword_parameters(model, BANDS, 1, names)
    rows = choice.numbers(layout)
    return [Parameter(name, BANDS, row.unit, row.label) for name, row in rows.items()]


def band_observable(name: str, hamiltonian: Any, layout: Layout, over: Over) -> ExtraVariable:
    """Return the observable "flat-bands" or "chern", for layers like those of ``layout``."""
    model = _as_band_model(hamiltonian)
    trials = trial_numbers(over, BANDS)
    if isinstance(model, Choice):
        kind = model.checked(layout, sized=False, numbers=trials[0])[0]
        words = kind.__name__
        words += "".join(f", {key} = {value}" for key, value in sorted(model.settings.items()))
        # A store knows the default model as it knows every other built-in observable.
        identity = BUILT_IN if words == "ProjectedHamiltonian" else f"{BUILT_IN}: {words}"
    else:
        kind = ParabolicHamiltonian if has_metal(layout) else ProjectedHamiltonian
        kind.check(layout)
        words = _name_of(model)
        bare_name = re.split(",| at 0x", words)[0]  # an address differs from run to run
        identity = f"{fingerprint(model)} of {bare_name}"
    choice = as_choice(model)
    if choice is not None and any(trials):
        # A Choice knows numbers, such as potential_drop, for which the classes have no keyword.
        model = choice
        for numbers in trials:
            choice.checked(layout, sized=False, numbers=numbers)
    if name == "flat-bands":
        return ExtraVariable(
            name, _FLAT_BAND_UNITS, partial(_flat_bands, model), identity, hamiltonian=words
        )
    # Bands are indexed from charge neutrality, and band 0 is the first above it. A semiconductor
    # has its top three valence bands measured, and graphene its two flat bands, alone and as a
    # pair.
    is_semiconductor = kind is ParabolicHamiltonian
    bands = range(-3, 0) if is_semiconductor else range(-1, 1)
    groups = {_label(band): range(band, band + 1) for band in bands}
    # Each gap is known by the band above it. Graphene also has the gap above its last band.
    gaps = bands
    if not is_semiconductor:
        groups["pair"] = bands
        gaps = range(bands.start, bands.stop + 1)
    units = {f"chern_{key}": "1" for key in groups}
    units |= {f"width_{_label(band)}": "eV" for band in bands}
    units |= {f"gap_{_label(band - 1)}_{_label(band)}": "eV" for band in gaps}
    measure = partial(_topology, model, groups, bands)
    return ExtraVariable(name, units, measure, identity, hamiltonian=words)


def _name_of(function: Any) -> str:
    """Return a function's name, followed by the keywords of a ``functools.partial``."""
    if isinstance(function, partial):
        keywords = (f"{key} = {_name_of(value)}" for key, value in function.keywords.items())
        return ", ".join([_name_of(function.func), *keywords])
    if isinstance(function, list | tuple) and any(map(callable, function)):
        return f"[{', '.join(map(_name_of, function))}]"
    return str(getattr(function, "__qualname__", function))


def _label(band: int) -> str:
    """Return a band's label: v1 is the first below neutrality, and c1 the first above."""
    return f"v{-band}" if band < 0 else f"c{band + 1}"


def _flat_bands(model: Any, result: LayeredResult, /, **numbers: float) -> list[float]:
    """Return the flat bands' width, the gaps below and above them, and their error, in eV."""
    hamiltonian = model(result, **numbers)
    flat = hamiltonian.flat_bands()
    width, gap_below, gap_above = flat[:3]
    # A band model of the user's own may return the three numbers alone.
    error = hamiltonian.error_estimate + getattr(flat, "mesh_error", 0.0)
    return [width, gap_below, gap_above, error]


def _topology(
    model: BandModel,
    groups: dict[str, range],
    bands: range,
    result: LayeredResult,
    /,
    **numbers: float,
) -> list[float]:
    """Return each group's Chern number, then each band's width and the gaps, in eV."""
    hamiltonian = model(result, **numbers)
    chern_numbers = []
    for key, group in groups.items():
        try:
            chern_numbers.append(float(hamiltonian.chern_number(numbers_of(group))))
        except UnsupportedProblemError as error:
            chern_numbers.append(math.nan)
            warn_accuracy(f"chern_{key} is NaN: {error}")
    rows = each_band(hamiltonian, bands)
    widths = [row.width for row in rows]
    gaps = [row.gap_below for row in rows]
    if bands.stop > 0:
        gaps.append(rows[-1].gap_above)
    return chern_numbers + widths + gaps
