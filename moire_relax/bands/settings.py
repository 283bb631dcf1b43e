"""The numbers of a band model that differ from its defaults, in words for a summary or a title."""

from __future__ import annotations

import attrs

from . import hbn
from .hamiltonian import Hamiltonian

#: The settings that summaries and titles put into words of their own.
_TOLD_APART = ("cutoff", "sublattice_shift")
_ENERGIES = ("w_aa", "w_ab", "gamma1", "gamma2", "gamma3", "gamma4", "gamma5", "dimer")
#: The unit of each setting that has one.
_UNITS = {"hbar_v": "eV·Å", "spacing": "Å"} | dict.fromkeys([*_ENERGIES, *hbn.DEFAULTS], "eV")


def changed_numbers(hamiltonian: Hamiltonian) -> list[str]:
    """Return each setting that is one number and not at its default, as "w_aa = 0.05 eV"."""
    words = []
    for field in attrs.fields(type(hamiltonian)):
        value = getattr(hamiltonian, field.name)
        if isinstance(value, float) and value != field.default and field.name not in _TOLD_APART:
            unit = _UNITS.get(field.name, "")
            words.append(f"{field.name} = {value:zg} {unit}".rstrip())
    return words
