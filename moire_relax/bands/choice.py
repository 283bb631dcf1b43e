"""A band model and its settings as the command line gives them, before there is a result."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from functools import partial
from typing import Any, NamedTuple

import attrs
import numpy as np

from .. import checks
from ..errors import InputError
from ..models.layout import Layout, need_flat
from ..result.electrostatics import Electrostatics, check_constants
from ..result.layered import LayeredResult
from ..result.sublattice_shift import checked_shift
from . import hbn
from .dirac import DiracHamiltonian
from .hamiltonian import Hamiltonian
from .hartree import checked_gate_distance, checked_mesh, checked_permittivity, checked_temperature
from .levels import NO_HEIGHTS, checked_filling, in_ev
from .orbital_layers import orbital_layers
from .parabolic import ParabolicHamiltonian, has_metal
from .projected import ProjectedHamiltonian, flat_spacings
from .valence import ValenceParameters, parameters_for
from .valley import Rules, check_cutoff_for_any_cell, checked_cutoff

KINDS: dict[str, Any] = {
    "projected": ProjectedHamiltonian,
    "dirac": DiracHamiltonian,
    "parabolic": ParabolicHamiltonian,
}
MEV = 1e3  # meV in one eV
#: The flags that stand for a keyword of another name.
_KEYWORDS = {"potential_drop": "potentials", "mass": "masses", "constants": "electrostatics"}
#: The largest drop and mass in eV, beyond which a value is more likely a slip of the unit.
_MAX_DROP = 2
_MAX_MASS = 1


def _potentials(drop: float, layers: int) -> list[float]:
    """Return each layer's potential energy, in equal steps about zero that add up to ``drop``."""
    if layers == 1 and drop:
        raise InputError(
            "A potential drop (--potential-drop) lies between graphene layers, and there is only "
            "one; leave it out."
        )
    potentials: list[float] = np.linspace(-drop / 2, drop / 2, layers).tolist()
    return potentials


def _bottom_mass(mass: float, layers: int) -> list[float]:
    """Return each layer's mass, where only the bottom layer has one."""
    return [mass] + [0.0] * (layers - 1)


class BandNumber(NamedTuple):
    """One number of a band model, which a sweep can vary."""

    #: The words for it in a picture.
    label: str
    #: The library's unit, as files spell it.
    unit: str
    #: The setting that it goes into, or "" for the setting of its own name.
    setting: str = ""
    #: Its name within the settings "constants", "parameters" and "hartree", or "" for its own.
    member: str = ""
    #: A function that makes the setting of the number and the count of layers, if they differ.
    for_layers: Callable[[float, int], Any] | None = None
    #: The limit in eV of a number that flags and pictures have in meV, or None for any other.
    mev_limit: float | None = None


#: Each row can be an axis of a sweep, for every band model that has its setting.
NUMBERS = {
    "potential_drop": BandNumber(
        "Potential drop", "eV", "potentials", for_layers=_potentials, mev_limit=_MAX_DROP
    ),
    "mass": BandNumber(
        "Mass of the bottom layer", "eV", "masses", for_layers=_bottom_mass, mev_limit=_MAX_MASS
    ),
    "cutoff": BandNumber("Cutoff of the plane waves", "1/angstrom"),
    "spacing": BandNumber("Spacing of the flat layers", "angstrom"),
    "sublattice_shift": BandNumber("Sublattice shift κ", "1"),
    "w_hbn": BandNumber("Tunnelling to hBN", "eV"),
    "e_boron": BandNumber("Energy of boron", "eV"),
    "e_nitrogen": BandNumber("Energy of nitrogen", "eV"),
    "hbar_v": BandNumber("Fermi velocity ħv", "eV angstrom"),
    "w_aa": BandNumber("Tunnelling at AA", "eV"),
    "w_ab": BandNumber("Tunnelling at AB", "eV"),
    "beta": BandNumber("Grüneisen parameter β", "1"),
    "gamma1": BandNumber("Hopping γ1", "eV"),
    "gamma2": BandNumber("Hopping γ2", "eV"),
    "gamma3": BandNumber("Hopping γ3", "eV"),
    "gamma4": BandNumber("Hopping γ4", "eV"),
    "gamma5": BandNumber("Hopping γ5", "eV"),
    "dimer": BandNumber("Energy of a dimer site", "eV"),
    "surroundings": BandNumber("Permittivity of the surroundings", "1", "constants"),
    "piezo": BandNumber("Piezoelectric coefficient", "C/m", "constants"),
    "drop": BandNumber("Ferroelectric step", "V", "constants"),
    "eps_in": BandNumber("Permittivity in the plane", "1", "constants"),
    "eps_out": BandNumber("Permittivity out of the plane", "1", "constants"),
    "thickness": BandNumber("Thickness of a layer", "angstrom", "constants"),
    "hole_mass": BandNumber("Hole's mass over the electron's", "1", "parameters", "mass"),
    "w": BandNumber("Tunnelling w", "eV", "parameters"),
    "v": BandNumber("Moiré potential v", "eV", "parameters"),
    "psi_deg": BandNumber("Phase ψ of the moiré potential", "degree", "parameters"),
    "w2": BandNumber("Second harmonic of the tunnelling", "eV", "parameters"),
    "v2": BandNumber("Second harmonic of the moiré potential", "eV", "parameters"),
    "gauge": BandNumber("Coupling to shear", "1/angstrom", "parameters"),
    "deformation": BandNumber("Coupling to dilation", "eV", "parameters"),
    "filling": BandNumber("Filling ν", "1", "hartree"),
    "permittivity": BandNumber("Permittivity of the Hartree potential", "1", "hartree"),
    "gate_distance": BandNumber("Distance to the gates", "angstrom", "hartree"),
    "temperature": BandNumber("Temperature", "K", "hartree"),
    "hartree_mesh": BandNumber("Mesh of the Hartree potential", "1", "hartree", "mesh"),
}


@attrs.frozen
class Choice:
    """A band model by its ``name``, with ``settings`` that are its keywords or these four.

    ``potential_drop`` is the top layer's potential energy minus the bottom's, in equal steps about
    zero. ``mass`` holds the Dirac mass of the bottom layer, of the two outer layers, or of every
    layer. Both are in meV. ``constants`` are the keywords of Electrostatics. ``hartree`` has the
    keywords of the method of that name, whose potential the model then holds.
    """

    name: str | None = None
    settings: dict[str, Any] = attrs.field(factory=dict)

    def __call__(self, result: LayeredResult, /, **numbers: float) -> Hamiltonian:
        """Return the chosen band model of a result, with any NUMBERS in the library's units."""
        kind, keywords = self.checked(result.layout, numbers=numbers)
        if constants := keywords.pop("constants", None):
            keywords["electrostatics"] = Electrostatics(result, **constants)
        hartree = keywords.pop("hartree", None)
        hamiltonian = kind(result, **keywords)
        return hamiltonian if hartree is None else hamiltonian.hartree(**hartree).hamiltonian

    def numbers(self, layout: Layout) -> dict[str, BandNumber]:
        """Return those of NUMBERS that the chosen model of these layers has."""
        model_name = self._name_for(layout)
        return {name: row for name, row in NUMBERS.items() if _has(model_name, row.setting or name)}

    def checked(
        self, layout: Layout, sized: bool = True, numbers: Mapping[str, float] | None = None
    ) -> tuple[type[Hamiltonian], dict[str, Any]]:
        """Return the model's class and its keywords for these layers, or refuse them.

        ``sized`` is False for a sweep, whose cells are not yet known. ``numbers`` are values of
        NUMBERS, in the library's units.
        """
        name = self._name_for(layout)
        kind = KINDS[name]
        layers = orbital_layers(layout).count
        keywords, valence_changes = _with_numbers(self.settings, numbers or {}, layers)
        _check_flags(keywords, name)
        checked_shift(keywords.get("sublattice_shift", 0), "--sublattice-shift")
        checks.by_fields(kind, keywords)
        if "hartree" in keywords:
            _check_hartree(keywords["hartree"], kind.RULES)
        need_flat(layout, NO_HEIGHTS)
        kind.check(layout)
        hbn.check_settings_are_used(layout, keywords)
        if sized:
            checked_cutoff(layout, keywords.get("cutoff"), kind.RULES)
        else:
            check_cutoff_for_any_cell(keywords.get("cutoff"), kind.RULES)
        if kind is ProjectedHamiltonian:
            flat_spacings(layout, layout.offsets, keywords.get("spacing"))
        if kind is ParabolicHamiltonian:
            parameters = _parameters(layout, keywords.get("parameters"))
            if valence_changes:
                parameters = attrs.evolve(parameters, **valence_changes)
            keywords["parameters"] = parameters
            if keywords["parameters"].relaxed:
                check_constants(layout, keywords.get("constants", {}))
        if (drop := keywords.pop("potential_drop", None)) is not None:
            drop = from_mev(drop, "--potential-drop", _MAX_DROP)
            keywords["potentials"] = _potentials(drop, layers)
        if (masses := keywords.pop("mass", None)) is not None:
            keywords["masses"] = _masses(masses, layers)
        return kind, keywords

    def _name_for(self, layout: Layout) -> str:
        """Return the model's name among KINDS, where the default depends on the layers."""
        default = "parabolic" if has_metal(layout) else "projected"
        return checks.choice(self.name or default, "--hamiltonian", KINDS)


def as_choice(band_model: Any) -> Choice | None:
    """Return the Choice that equals one of KINDS or a partial of one, or None for a function."""
    if isinstance(band_model, Choice):
        return band_model
    keywords: dict[str, Any] = {}
    if isinstance(band_model, partial) and not band_model.args:
        keywords = band_model.keywords
        band_model = band_model.func
    for name, kind in KINDS.items():
        if band_model is kind and keywords.keys() <= attrs.fields_dict(kind).keys():
            return Choice(name, keywords)
    return None


def _with_numbers(
    settings: dict[str, Any], numbers: Mapping[str, float], layers: int
) -> tuple[dict[str, Any], dict[str, Any]]:
    """Return the settings with some NUMBERS added, and those that change the valence parameters.

    Raise InputError for a number that the settings fix already.
    """
    changed = dict(settings)
    valence_changes = {}
    for name, value in numbers.items():
        row = NUMBERS[name]
        key = row.member or name
        if row.setting == "parameters":
            valence_changes[key] = value
            continue
        if row.mev_limit is not None:
            in_ev(value, name, limit=row.mev_limit)
        if row.setting in ("constants", "hartree"):
            members = changed.get(row.setting, {})
            is_fixed = key in members
            changed[row.setting] = members | {key: value}
        else:
            setting = row.setting or name
            is_fixed = name in settings or setting in settings
            changed[setting] = value if row.for_layers is None else row.for_layers(value, layers)
        if is_fixed:
            raise InputError(
                f"{name} is an axis (--over), and the band model's settings fix it too; "
                "give one of them."
            )
    return changed, valence_changes


def _has(name: str, setting: str) -> bool:
    """Return whether the model of this name has a setting. All have the Hartree potential."""
    if setting == "hartree":
        return True
    return _KEYWORDS.get(setting, setting) in attrs.fields_dict(KINDS[name])


def _check_flags(settings: dict[str, Any], name: str) -> None:
    """Raise InputError for a setting that the model of this name does not have."""
    for key in sorted(settings):
        if not _has(name, key):
            flag = "surroundings or --constants" if key == "constants" else key
            raise InputError(
                f"--{flag.replace('_', '-')} is no setting of {name}; leave it out, or change "
                "--hamiltonian."
            )


def _check_hartree(keywords: dict[str, Any], rules: Rules) -> None:
    """Raise InputError unless these are valid and sufficient keywords of the Hartree potential."""
    if "permittivity" not in keywords:
        raise InputError(
            "In a sweep, a filling acts only through the Hartree potential, which needs a "
            "permittivity. Give one, as --hartree 10, or make permittivity an axis (--over)."
        )
    if "filling" not in keywords:
        raise InputError(
            "The Hartree potential needs the electrons in a cell. Give them, as --filling -1, or "
            "make filling an axis (--over)."
        )
    checked_filling(keywords["filling"], rules, "filling (--filling)")
    checked_permittivity(keywords["permittivity"], "permittivity (--hartree)")
    if "gate_distance" in keywords:
        checked_gate_distance(keywords["gate_distance"], "gate_distance (--gate-distance)")
    if "temperature" in keywords:
        checked_temperature(keywords["temperature"], "temperature (--temperature)")
    if "mesh" in keywords:
        checked_mesh(keywords["mesh"], "hartree_mesh (--hartree-mesh)")


def _masses(given: Any, layers: int) -> list[float]:
    """Return each layer's mass in eV, from --mass in meV. Layers that it skips get none."""
    if layers == 1 and len(given) != 1:
        raise InputError(f"--mass has {len(given)} values; give one, for the one graphene layer.")
    if len(given) not in (1, 2, layers):
        for_all = f", or all {layers} from the bottom up" if layers > 2 else ""
        raise InputError(
            f"--mass has {len(given)} values; give the bottom layer's, or BOTTOM,TOP{for_all}."
        )
    bottom, *upper = (from_mev(mass, "--mass", _MAX_MASS) for mass in given)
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
    if abs(energy) > MEV * limit:
        raise InputError(f"{flag} {energy:g} is past the limit; give at most {MEV * limit:g} meV.")
    return energy / MEV


def is_in_mev(name: str) -> bool:
    """Return whether flags and pictures have the number of this name in meV, and not in eV."""
    return name in NUMBERS and NUMBERS[name].mev_limit is not None
