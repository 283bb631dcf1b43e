"""A band model's problem and settings, as the title of a picture."""

from __future__ import annotations

from typing import TYPE_CHECKING

import attrs

from ..bands.hamiltonian import Hamiltonian
from ..bands.hartree import holds_hartree_term
from ..bands.parabolic import ParabolicHamiltonian
from ..bands.settings import changed_numbers
from ..bands.terms import terms_in_words
from ..bands.valence import name_of
from .canvas import MEV
from .heading import heading
from .lettering import set_literal

if TYPE_CHECKING:
    from matplotlib.figure import Figure

#: A title lists the values of up to this many layers, and otherwise those of the outer two.
_MOST_LISTED = 4


def set_band_title(figure: Figure, hamiltonian: Hamiltonian, *further_parts: str) -> None:
    """Give a figure a title that states the problem, the band model and any further parts."""
    parts = [*_title_parts(hamiltonian), *further_parts]
    set_literal(figure.suptitle("", wrap=True), ", ".join(parts))


def _title_parts(hamiltonian: Hamiltonian) -> list[str]:
    """Return the parts of a title that state the problem, the band model and its settings."""
    parts = [*heading(hamiltonian.result), type(hamiltonian).__name__]
    if hamiltonian.rigid:
        parts.append("rigid")
    # Each band model has only some of these settings.
    settings = attrs.asdict(hamiltonian, recurse=False)
    if settings.get("sublattice_shift"):
        parts.append(f"κ = {settings['sublattice_shift']:.3g}")
    if isinstance(hamiltonian, ParabolicHamiltonian):
        parts.append(name_of(hamiltonian.parameters) or "")
    for name in ("potentials", "masses"):
        energies = settings.get(name) or ()
        if any(energies):
            numbers = [f"{MEV * energy:z.3g}" for energy in energies]
            if len(numbers) > _MOST_LISTED:
                numbers = [numbers[0], "…", numbers[-1]]
            parts.append(f"{name} ({', '.join(numbers)}) meV")
    if hamiltonian.terms:
        parts.append(f"terms {terms_in_words(hamiltonian.terms)}")
    parts += changed_numbers(hamiltonian)
    if holds_hartree_term(hamiltonian):
        parts.append("with the Hartree potential")
    if settings.get("mean_strain"):
        parts.append("mean strain kept")
    return list(filter(None, parts))
