"""The harmonics of the tunnelling and the gauge field, and the local spectra, as CSV."""

from __future__ import annotations

from typing import Any

from ..io.csv_table import titled, write_csv
from ..io.writing import FilePath
from .graphene import GrapheneHamiltonian
from .spectra import LocalSpectra


def write_spectra(spectra: LocalSpectra, flavours: int, path: FilePath) -> None:
    """Write a row for each energy, with the states of all ``flavours`` per eV and nm²."""
    columns = {titled("energy", "meV"): 1e3 * spectra.energies}
    for name, density in spectra.density.items():
        columns[titled(name, "1/(eV nm^2)")] = 100 * flavours * density
    write_csv(columns, path)


def write_harmonics(hamiltonian: GrapheneHamiltonian, path: FilePath) -> None:
    """Write a row for each n' - n within the cutoff, with the elements halfway between cones."""
    elements = hamiltonian.harmonics
    n = elements.pop("n")
    g = elements.pop("g")
    columns: dict[str, Any] = {"n1": n[:, 0], "n2": n[:, 1]}
    columns |= {titled(f"g_{axis}", "1/angstrom"): g[:, i] for i, axis in enumerate("xy")}
    for name, values in elements.items():
        for part in ("real", "imag"):
            columns[titled(f"{name}_{part}", "meV")] = 1e3 * getattr(values, part) + 0.0
    write_csv(columns, path)
