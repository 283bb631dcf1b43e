"""A band model and its settings as the command line gives them, before there is a result."""

from __future__ import annotations

from typing import Any

import attrs
import numpy as np

from .. import checks
from ..errors import InputError
from ..models.layout import Layout, need_flat
from ..result.electrostatics import Electrostatics, check_constants
from ..result.layered import LayeredResult
from ..result.sublattice_shift import checked_shift
from .dirac import DiracHamiltonian
from .hamiltonian import Hamiltonian
from .levels import NO_HEIGHTS
from .parabolic import ParabolicHamiltonian, has_metal
from .projected import ProjectedHamiltonian, flat_spacings
from .valence import ValenceParameters, parameters_for
from .valley import check_cutoff_for_any_cell, checked_cutoff

KINDS: dict[str, Any] = {
    "projected": ProjectedHamiltonian,
    "dirac": DiracHamiltonian,
    "parabolic": ParabolicHamiltonian,
}
_MEV = 1e3  # meV in one eV
#: The flags that stand for a keyword of another name.
_KEYWORDS = {"potential_drop": "potentials", "mass": "masses", "constants": "electrostatics"}


@attrs.frozen
class Choice:
    """A band model by its ``name``, with ``settings`` that are its keywords or these three.

    ``potential_drop`` is the top layer's potential energy minus the bottom's, in equal steps about
    zero. ``mass`` holds the Dirac mass of the bottom layer, of the two outer layers, or of every
    layer. Both are in meV. ``constants`` are the keywords of Electrostatics.
    """

    name: str | None = None
    settings: dict[str, Any] = attrs.field(factory=dict)

    def __call__(self, result: LayeredResult) -> Hamiltonian:
        """Return the chosen band model of a result."""
        kind, keywords = self.checked(result.layout)
        if constants := keywords.pop("constants", None):
            keywords["electrostatics"] = Electrostatics(result, **constants)
        return kind(result, **keywords)

    def checked(
        self, layout: Layout, sized: bool = True
    ) -> tuple[type[Hamiltonian], dict[str, Any]]:
        """Return the model's class and its keywords for these layers, or refuse them.

        ``sized`` is False for a sweep, whose cells are not yet known.
        """
        default = "parabolic" if has_metal(layout) else "projected"
        name = checks.choice(self.name or default, "--hamiltonian", KINDS)
        kind = KINDS[name]
        _check_flags(self.settings, name)
        keywords = dict(self.settings)
        checked_shift(keywords.get("sublattice_shift", 0), "--sublattice-shift")
        checks.by_fields(kind, keywords)
        need_flat(layout, NO_HEIGHTS)
        kind.check(layout)
        if sized:
            checked_cutoff(layout, keywords.get("cutoff"), kind.RULES)
        else:
            check_cutoff_for_any_cell(keywords.get("cutoff"), kind.RULES)
        if kind is ProjectedHamiltonian:
            flat_spacings(layout, layout.offsets, keywords.get("spacing"))
        if kind is ParabolicHamiltonian:
            keywords["parameters"] = _parameters(layout, keywords.get("parameters"))
            if keywords["parameters"].relaxed:
                check_constants(layout, keywords.get("constants", {}))
        layers = len(layout.sheets)
        if (drop := keywords.pop("potential_drop", None)) is not None:
            drop = from_mev(drop, "--potential-drop", 2)
            keywords["potentials"] = np.linspace(-drop / 2, drop / 2, layers).tolist()
        if (masses := keywords.pop("mass", None)) is not None:
            keywords["masses"] = _masses(masses, layers)
        return kind, keywords


def _check_flags(settings: dict[str, Any], name: str) -> None:
    """Raise InputError for a setting that the model of this name does not have."""
    for key in sorted(settings):
        if _KEYWORDS.get(key, key) not in attrs.fields_dict(KINDS[name]):
            flag = "surroundings or --constants" if key == "constants" else key
            raise InputError(
                f"--{flag.replace('_', '-')} is no setting of {name}; leave it out, or change "
                "--hamiltonian."
            )


def _masses(given: Any, layers: int) -> list[float]:
    """Return each layer's mass in eV, from --mass in meV. Layers that it skips get none."""
    if len(given) not in (1, 2, layers):
        for_all = f", or all {layers} from the bottom up" if layers > 2 else ""
        raise InputError(
            f"--mass has {len(given)} values; give the bottom layer's, or BOTTOM,TOP{for_all}."
        )
    bottom, *upper = (from_mev(mass, "--mass", 1) for mass in given)
    skipped = [0.0] * (layers - len(given))
    return [bottom, *skipped, *upper]


def _parameters(layout: Layout, given: Any) -> ValenceParameters:
    """Return the valence parameters that --parameters gives, by a set's name or by values."""
    if not isinstance(given, dict):
        return parameters_for(layout, given)
    names = list(attrs.fields_dict(ValenceParameters))
    for key in given:
        checks.choice(key, "a name in --parameters", names)
    if missing := [key for key in names[:4] if key not in given]:
        raise InputError(
            f"--parameters lacks {', '.join(missing)}; add each, as {missing[0]}=0.01."
        )
    return ValenceParameters(**given)


def from_mev(value: Any, flag: str, limit: float) -> float:
    """Return a flag's energy in eV from its value in meV, unless it passes ``limit`` in eV."""
    energy = checks.number(value, flag)
    if abs(energy) > _MEV * limit:
        raise InputError(f"{flag} {energy:g} is past the limit; give at most {_MEV * limit:g} meV.")
    return energy / _MEV
