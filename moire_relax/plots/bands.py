"""The bands of both valleys beside their density of states, with the rigid bands behind them."""

from __future__ import annotations

from collections.abc import Iterator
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
from ..geometry.zone import DensityOfStates, Path, ProgressCallback
from ..numerics.arrays import Floats
from .canvas import MEV, figure_or_new
from .dispersion import draw_bands, draw_density
from .heading import heading
from .lettering import set_literal
from .states import draw_by_layer, draw_curvature, draw_stm

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

#: A title lists the values of up to this many layers, and otherwise those of the outer two.
_MOST_LISTED = 4


def plot_bands(
    hamiltonian: Hamiltonian,
    figure: Figure | None = None,
    *,
    points: int = 120,
    count: int = 6,
    mesh: int = MESH,
    progress: ProgressCallback | None = None,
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
        points: The number of wave vectors along the path.
        count: How many bands of each valley.
        mesh: The wave vectors per side, for the density of states.
        progress: Is called with the work that is done, and its total.
        filling: The electrons in a cell, from neutrality, whose Fermi level is marked.
        by_layer: Colours the valley K by the layers' weights.
        curvature: The band, or the bands in a row, whose Berry curvature gets a panel.
        stm: An energy in eV, at which a panel shows the top layer's density of states.
        broadening: The width of each level in that panel, in eV.

    Returns:
        The figure.
    """
    abstract_base: type = Hamiltonian
    checks.instance(hamiltonian, "hamiltonian", abstract_base, "ProjectedHamiltonian(result)")
    figure = figure_or_new(figure)
    side_panels = sum(panel is not None for panel in (curvature, stm))
    # The density, the two valleys and the rigid bands are a stage each.
    stage_count = 4 + side_panels
    if checks.boolean(by_layer, "by_layer"):
        stage_count += 1
    stages = (part_of(progress, stage, stage_count) for stage in range(stage_count))
    if side_panels or by_layer:
        need_states(hamiltonian)
    stm_energy = None if stm is None else checks.number(stm, "stm")
    chern_number = 0 if curvature is None else hamiltonian.chern_number(curvature)
    states = hamiltonian.density_of_states(mesh, count, progress=next(stages))
    paths = [hamiltonian.path(points, count, valley, progress=next(stages)) for valley in (1, -1)]

    figure.set_size_inches(12.5 if side_panels else 8.5, 5.2 + (1.6 if side_panels == 2 else 0))
    if side_panels:
        grid = figure.add_gridspec(1, 2, width_ratios=(2.2, 1))
    else:
        grid = figure.add_gridspec()
    left = grid[0].subgridspec(1, 2, width_ratios=(3, 1))
    bands = figure.add_subplot(left[0])
    density = figure.add_subplot(left[1], sharey=bands)
    _draw_valleys(bands, hamiltonian, paths, points, count, by_layer, stages)
    draw_density(density, states, MEV, "meV", color="C0")
    density.set_title("One valley and spin", fontsize="medium")

    in_view = np.array([path.energies for path in paths])
    if isinstance(hamiltonian, GrapheneHamiltonian):
        if has_states(hamiltonian):
            _mark_cones(density, hamiltonian, mesh)
        if count > 4:
            in_view = in_view[..., 1:-1]  # The outermost bands would widen the view.
    if filling is not None:
        level = hamiltonian.fermi_level(filling, mesh)
        in_view = np.append(in_view, level)
        for ax, label in ((bands, None), (density, f"Fermi level at ν = {filling:g}")):
            ax.axhline(MEV * level, color="k", linewidth=0.9, linestyle=":", label=label)
    _set_energy_axis(bands, in_view)
    _shade_uncounted(density, hamiltonian, states)
    legend_columns = 4 + 4 * side_panels
    figure.legend(loc="outside lower center", ncols=legend_columns, fontsize="small", frameon=False)

    right = grid[-1].subgridspec(max(side_panels, 1), 1)
    panels = (figure.add_subplot(right[row]) for row in range(side_panels))
    if curvature is not None:
        draw_curvature(next(panels), hamiltonian, curvature, chern_number, mesh, next(stages))
    if stm_energy is not None:
        draw_stm(next(panels), hamiltonian, stm_energy, broadening, mesh, next(stages))
    set_literal(figure.suptitle("", wrap=True), ", ".join(_title_parts(hamiltonian)))
    return figure


def _draw_valleys(
    ax: Axes,
    hamiltonian: Hamiltonian,
    paths: list[Path],
    points: int,
    count: int,
    by_layer: bool,
    stages: Iterator[ProgressCallback],
) -> None:
    """Draw the paths of the valleys K and -K over the rigid bands, and name the corners."""
    draw_bands(ax, paths[0], MEV, None if by_layer else "valley $K$", color="C0", zorder=3)
    colour = "0.4" if by_layer else "C3"
    draw_bands(ax, paths[1], MEV, "valley $-K$", color=colour, linewidth=1, dashes=(4, 2))
    rigid_stage = next(stages)
    if hamiltonian.is_relaxed:
        rigid_path = attrs.evolve(hamiltonian, rigid=True).path(points, count, progress=rigid_stage)
        draw_bands(ax, rigid_path, MEV, "rigid, valley $K$", color="0.8", linewidth=1, zorder=1)
    if by_layer:
        draw_by_layer(ax, hamiltonian, paths[0], next(stages))
    layout = hamiltonian.result.layout
    upper, lower = layout.names or (layout.reference + 1, layout.reference)
    corners = [rf"K$_\mathrm{{{upper}}}$", "Γ", "M", rf"K$_\mathrm{{{lower}}}$"]
    ax.set_xticks(ax.get_xticks(), corners)


def _set_energy_axis(ax: Axes, energies: Floats) -> None:
    """Let the axis in meV span these energies in eV, with a small margin."""
    low = MEV * energies.min()
    high = MEV * energies.max()
    margin = 0.03 * (high - low)
    ax.set(ylabel="Energy (meV)", ylim=(low - margin, high + margin))


def _shade_uncounted(ax: Axes, hamiltonian: Hamiltonian, states: DensityOfStates) -> None:
    """Shade the energies in view that the density of states does not cover."""
    floor, ceiling = ax.get_ylim()
    first, last = MEV * states.energies[[0, -1]]
    spans = []
    if floor < first:
        spans.append((floor, first))
    # Where every band is filled, no states lie above the last one.
    if last < ceiling and not hamiltonian.RULES.valence_only:
        spans.append((last, ceiling))
    for index, span in enumerate(spans):
        ax.axhspan(*span, color="0.9", label=None if index else "not counted")


def _mark_cones(ax: Axes, hamiltonian: GrapheneHamiltonian, mesh: int) -> None:
    """Mark the energies of the Dirac points, or of the bands' closest approach across a gap."""
    closest = hamiltonian.dirac_points(mesh)
    name = "closest approach" if closest.gaps.any() else "Dirac point"
    for index, energy in enumerate(closest.energies):
        ax.axhline(MEV * energy, color="C1", linewidth=0.7, label=None if index else name)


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
    return list(filter(None, parts))
