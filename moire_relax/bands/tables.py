"""The tunnelling and the gauge field, harmonic by harmonic, as CSV."""

from __future__ import annotations

from typing import Any

import numpy as np

from ..io.csv_table import titled, write_csv
from ..io.writing import FilePath
from .hamiltonian import Hamiltonian
from .valley import SIDES


def write_harmonics(hamiltonian: Hamiltonian, path: FilePath) -> None:
    """One row for each n' - n within the cutoff, with the elements halfway between the cones."""
    couplings = hamiltonian._couplings
    valley = couplings.valley
    n = valley.harmonics.reshape(-1, 2) @ valley.basis
    g = n @ valley.geometry.reciprocal_vectors
    lengths = np.hypot(*g.T).round(12)
    order = np.lexsort((-n[:, 1], -n[:, 0], lengths))[: (lengths <= valley.cutoff).sum()]
    n, g = n[order], g[order]
    h0, hx, hy = couplings.midway(("top", "bottom"), n)
    elements = {"T_AA": h0, "T_AB": hx - 1j * hy, "T_BA": hx + 1j * hy}
    for layer in SIDES:
        h0, hx, hy = couplings.midway((layer, layer), n)
        elements |= {f"{layer}_potential": h0, f"{layer}_gauge_x": -hx, f"{layer}_gauge_y": -hy}
    columns: dict[str, Any] = {"n1": n[:, 0], "n2": n[:, 1]}
    columns |= {titled(f"g_{axis}", "1/angstrom"): g[:, i] for i, axis in enumerate("xy")}
    for name, values in elements.items():
        for part in ("real", "imag"):
            columns[titled(f"{name}_{part}", "meV")] = 1e3 * getattr(values, part) + 0.0
    write_csv(columns, path)
