"""The bands of both valleys beside their density of states, with the rigid bands behind them."""

from __future__ import annotations

from typing import TYPE_CHECKING

import attrs
import numpy as np

from .. import checks
from ..bands.graphene import GrapheneHamiltonian
from ..bands.hamiltonian import Bands, Hamiltonian
from ..bands.levels import MESH, has_states, need_states
from ..bands.parabolic import ParabolicHamiltonian
from ..bands.search import part_of
from ..bands.valence import name_of
from ..geometry.zone import Progress
from .canvas import figure_or_new
from .dispersion import draw_bands, draw_density
from .heading import heading
from .lettering import set_literal
from .states import draw_by_layer, draw_curvature, draw_stm

if TYPE_CHECKING:
    from matplotlib.axes import Axes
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
    filling: float | None = None,
    by_layer: bool = False,
    curvature: Bands | None = None,
    stm: float | None = None,
    broadening: float = 0.002,
) -> Figure:
    """Draw the bands of both valleys, and the density of states.

    Under strain the Dirac points lie off the path, so the density marks their energies.

    Args:
        hamiltonian: Any band model.
        figure: An empty one. None makes a new pyplot figure.
        points: Along the path.
        count: How many bands of each valley.
        mesh: The wave vectors a side, for the density.
        progress: Is called with the work that is done, and its total.
        filling: The electrons in a cell, from neutrality, whose Fermi level is marked.
        by_layer: Colours the valley K by the layers' weights.
        curvature: The band, or the bands in a row, whose Berry curvature gets a panel.
        stm: An energy in eV, at which a panel shows the top layer's density of states.
        broadening: That panel's, in eV.

    Returns:
        The figure.
    """
    either: type = Hamiltonian
    checks.instance(hamiltonian, "hamiltonian", either, "ProjectedHamiltonian(result)")
    figure, more = figure_or_new(figure), (curvature is not None) + (stm is not None)
    total = 4 + checks.boolean(by_layer, "by_layer") + more
    stages = (part_of(progress, stage, total) for stage in range(total))
    if more or by_layer:
        need_states(hamiltonian)
    energy = None if stm is None else checks.number(stm, "stm")
    number = 0 if curvature is None else hamiltonian.chern_number(curvature)
    states = hamiltonian.density_of_states(mesh, count, progress=next(stages))
    paths = [hamiltonian.path(points, count, valley, progress=next(stages)) for valley in (1, -1)]
    figure.set_size_inches(8.5 + 4 * bool(more), 5.2 + 1.6 * (more == 2))
    grid = figure.add_gridspec(1, 2, width_ratios=(2.2, 1)) if more else figure.add_gridspec()
    left = grid[0].subgridspec(1, 2, width_ratios=(3, 1))
    bands = figure.add_subplot(left[0])
    density = figure.add_subplot(left[1], sharey=bands)
    draw_bands(bands, paths[0], _MEV, None if by_layer else "valley $K$", color="C0", zorder=3)
    other = {"color": "0.4" if by_layer else "C3", "linewidth": 1, "dashes": (4, 2)}
    draw_bands(bands, paths[1], _MEV, "valley $-K$", **other)
    stage = next(stages)
    if hamiltonian.is_relaxed:
        path = attrs.evolve(hamiltonian, rigid=True).path(points, count, progress=stage)
        draw_bands(bands, path, _MEV, "rigid, valley $K$", color="0.8", linewidth=1, zorder=1)
    if by_layer:
        draw_by_layer(bands, hamiltonian, paths[0], next(stages))
    layout = hamiltonian.result.layout
    upper, lower = layout.names or (layout.reference + 1, layout.reference)
    bands.set_xticks(
        bands.get_xticks(), [rf"K$_\mathrm{{{upper}}}$", "Γ", "M", rf"K$_\mathrm{{{lower}}}$"]
    )
    draw_density(density, states, _MEV, "meV", color="C0")
    density.set_title("One valley and spin", fontsize="medium")
    shown = np.array([path.energies for path in paths])
    if isinstance(hamiltonian, GrapheneHamiltonian):
        if has_states(hamiltonian):
            _mark_cones(density, hamiltonian, mesh)
        shown = shown[..., 1:-1] if count > 4 else shown  # the outermost reach far
    if filling is not None:
        shown = np.append(shown, level := hamiltonian.fermi_level(filling, mesh))
        for ax, label in ((bands, None), (density, f"Fermi level at ν = {filling:g}")):
            ax.axhline(_MEV * level, color="k", linewidth=0.9, linestyle=":", label=label)
    low, high = _MEV * shown.min(), _MEV * shown.max()
    bands.set(ylabel="Energy (meV)", ylim=(low - 0.03 * (high - low), high + 0.03 * (high - low)))
    (floor, ceiling), (first, last) = bands.get_ylim(), _MEV * states.energies[[0, -1]]
    beyond = [(floor, first)] * bool(floor < first)
    beyond += [(last, ceiling)] * bool(last < ceiling and hamiltonian.RULES.filled < 1)
    for index, span in enumerate(beyond):
        density.axhspan(*span, color="0.9", label=None if index else "not counted")
    figure.legend(loc="outside lower center", ncols=4 + 4 * more, fontsize="small", frameon=False)
    right = grid[-1].subgridspec(max(more, 1), 1)
    panels = (figure.add_subplot(right[row]) for row in range(more))
    if curvature is not None:
        draw_curvature(next(panels), hamiltonian, curvature, number, mesh, next(stages))
    if energy is not None:
        draw_stm(next(panels), hamiltonian, energy, broadening, mesh, next(stages))
    set_literal(figure.suptitle("", wrap=True), ", ".join(_heading(hamiltonian)))
    return figure


def _mark_cones(ax: Axes, hamiltonian: GrapheneHamiltonian, mesh: int) -> None:
    closest = hamiltonian.dirac_points(mesh)
    name = "closest approach" if closest.gaps.any() else "Dirac point"
    for index, energy in enumerate(closest.energies):
        ax.axhline(_MEV * energy, color="C1", linewidth=0.7, label=None if index else name)


def _heading(hamiltonian: Hamiltonian) -> list[str]:
    parts = [*heading(hamiltonian.result), type(hamiltonian).__name__, "rigid" * hamiltonian.rigid]
    if shift := getattr(hamiltonian, "sublattice_shift", 0):
        parts.append(f"κ = {shift:.3g}")
    if isinstance(hamiltonian, ParabolicHamiltonian):
        parts.append(name_of(hamiltonian.parameters) or "")
    for name in ("potentials", "masses"):
        if any(values := getattr(hamiltonian, name, None) or ()):
            numbers = [f"{_MEV * value:z.3g}" for value in values]
            numbers[1:-1] = ["…"] if len(numbers) > 4 else numbers[1:-1]
            parts.append(f"{name} ({', '.join(numbers)}) meV")
    return list(filter(None, parts))
