"""The bands of both valleys beside their density of states, with the rigid bands behind them."""

from __future__ import annotations

from typing import TYPE_CHECKING

import attrs
import numpy as np

from .. import checks
from ..bands.hamiltonian import MESH, Hamiltonian
from ..bands.search import part_of
from ..geometry.zone import Progress
from .canvas import figure_or_new
from .dispersion import draw_bands, draw_density
from .heading import heading
from .lettering import set_literal

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_MEV = 1e3


def plot_bands(
    hamiltonian: Hamiltonian,
    figure: Figure | None = None,
    *,
    points: int = 120,
    count: int = 6,
    mesh: int = MESH,
    progress: Progress | None = None,
) -> Figure:
    """Draw ``count`` bands of each valley, and the density of states, in an empty figure.

    The path has ``points``, and the density comes from ``mesh`` × ``mesh`` wave vectors. Under
    strain the Dirac points lie off the path, so the density marks their energies.
    """
    either: type = Hamiltonian
    checks.instance(hamiltonian, "hamiltonian", either, "ProjectedHamiltonian(result)")
    figure = figure_or_new(figure)
    states = hamiltonian.density_of_states(mesh, count, progress=part_of(progress, 0, 4))
    paths = [
        hamiltonian.path(points, count, valley, progress=part_of(progress, stage, 4))
        for stage, valley in ((1, 1), (2, -1))
    ]
    figure.set_size_inches(8.5, 5.2)
    bands, density = figure.subplots(1, 2, width_ratios=(3, 1), sharey=True)
    draw_bands(bands, paths[0], _MEV, "valley $K$", color="C0", zorder=3)
    draw_bands(bands, paths[1], _MEV, "valley $-K$", color="C3", linewidth=1, dashes=(4, 2))
    if not hamiltonian.rigid:
        rigid = attrs.evolve(hamiltonian, rigid=True)
        path = rigid.path(points, count, progress=part_of(progress, 3, 4))
        draw_bands(bands, path, _MEV, "rigid, valley $K$", color="0.8", linewidth=1, zorder=1)
    names = [r"K$_\mathrm{top}$", "Γ", "M", r"K$_\mathrm{bottom}$"]
    bands.set_xticks(bands.get_xticks(), names)
    draw_density(density, states, _MEV, "meV", color="C0")
    density.set_title("One valley and spin", fontsize="medium")
    closest = hamiltonian.dirac_points(mesh)
    name = "closest approach" if closest.gaps.any() else "Dirac point"
    for index, energy in enumerate(closest.energies):
        density.axhline(_MEV * energy, color="C1", linewidth=0.7, label=None if index else name)
    # Up to the second band on each side, or as many more as were asked for.
    shown = (
        np.array([path.energies for path in paths])[..., 1:-1] if count > 4 else paths[0].energies
    )
    low, high = _MEV * shown.min(), _MEV * shown.max()
    bands.set(ylabel="Energy (meV)", ylim=(low - 0.03 * (high - low), high + 0.03 * (high - low)))
    figure.legend(loc="outside lower center", ncols=4, fontsize="small", frameon=False)
    parts = [*heading(hamiltonian.result), type(hamiltonian).__name__, "rigid" * hamiltonian.rigid]
    parts.append(f"κ = {hamiltonian.sublattice_shift:.3g}" * bool(hamiltonian.sublattice_shift))
    set_literal(figure.suptitle("", wrap=True), ", ".join(filter(None, parts)))
    return figure
