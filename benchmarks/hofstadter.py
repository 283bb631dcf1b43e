"""Hofstadter's spectrum: its cost beside solving the whole Landau matrix at every point."""

from collections.abc import Iterator
from fractions import Fraction
from pathlib import Path

import numpy as np
import scipy.linalg

import moire_relax as mr
from moire_relax.bands.continuum import model_couplings
from moire_relax.transport.landau import LandauBasis
from moire_relax.transport.landau_spectrum import subband_indices

from .measuring import best_cpu_times, duration, process_memory, table, target

FLUX = Fraction(1, 6)
MESH = np.mgrid[:6, :6].reshape(2, -1).T / 6 - 0.5
PROBLEM = "relax(CarrKaxiras(), MoireGeometry(1.38, Heterostrain(0.003, -0.00048, 20)))"


def run(out: Path) -> Iterator[str]:
    """Two tables, for 1.38° with 0.3 % strain at the flux 1/6 and the default settings.

    The plain way builds the same matrix, and finds all its levels and states at the 36 points of
    the mesh, as the labels need. Like ours, it solves one valley, since the two are equal here. It
    takes no links, refines no edge and estimates no error, all of which our time includes.
    """
    result = mr.relax(
        mr.CarrKaxiras(), mr.MoireGeometry(1.38, mr.Heterostrain(0.003, -0.00048, 20))
    )
    spectra = []
    levels = []

    def plain_way() -> None:
        model = mr.DiracHamiltonian(result)
        basis = LandauBasis(model_couplings(model), FLUX)
        matrix = basis.matrix()
        kept = subband_indices(model.RULES, basis.size, 2 * FLUX.denominator)
        for k in MESH:
            energies, _ = scipy.linalg.eigh(matrix.at(k), overwrite_a=True, check_finite=False)
            levels.append(energies[kept])

    ours, plain = best_cpu_times(
        lambda: spectra.append(mr.DiracHamiltonian(result).hofstadter(FLUX)), plain_way, rounds=1
    )
    memory = process_memory(
        f"from fractions import Fraction\nDiracHamiltonian({PROBLEM}).hofstadter({FLUX!r})"
    )
    row = [
        duration(ours),
        duration(plain),
        f"{ours / plain:.2f}",
        target("0.3", ours <= 0.3 * plain),
        f"{memory:.2f} GB",
        target("1 GB", memory < 1),
    ]
    titles = ["hofstadter", "the whole matrix at 36 k", "ratio", "at most"]
    yield table([*titles, "process memory", "at most"], [row])

    spectrum = spectra[0]
    bottoms, tops = spectrum.edges[0].T
    shortfalls = np.array([np.min(levels, axis=0) - bottoms, tops - np.max(levels, axis=0)])
    errors = [shortfalls.max(), spectrum.mesh_error, spectrum.error_estimate]
    yield table(
        ["labelled gaps", "the 36 k miss an edge by", "our mesh_error", "our error_estimate"],
        [[len(spectrum.gaps), *(f"{1e3 * error:.2g} meV" for error in errors)]],
    )
