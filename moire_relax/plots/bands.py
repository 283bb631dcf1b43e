"""The bands of both valleys beside their density of states, with the rigid bands behind them."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from typing import TYPE_CHECKING

import attrs
import numpy as np

from .. import checks
from ..bands.graphene import GrapheneHamiltonian
from ..bands.hamiltonian import Bands, Hamiltonian
from ..bands.levels import MESH, checked_count, has_states, in_ev, need_states
from ..bands.orbital_layers import orbital_layers
from ..bands.search import part_of
from ..errors import InputError, warn_accuracy
from ..geometry.zone import DensityOfStates, Path, ProgressCallback
from .band_route import Corner, Route, route_of
from .band_title import set_band_title
from .canvas import MEV, axes_or_new, figure_or_new
from .dispersion import draw_bands, draw_density
from .states import draw_by_layer, draw_curvature, draw_spectra, draw_stm

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

#: In eV. No band model reaches so far, so a window beyond this was given in meV.
_MAX_WINDOW = 4
#: The figure's height in inches, by the number of panels at its side.
_HEIGHTS = (5.2, 5.2, 6.8, 9.0)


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
    ax: Axes | None = None,
    path: Sequence[Corner] | None = None,
    window: Sequence[float] | None = None,
    ldos: bool = False,
    tip_layer: int = -1,
    show_rigid: bool = True,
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
        stm: An energy in eV, at which a panel shows the density of states of ``tip_layer``.
        broadening: The width of each level in that panel and in that of ``ldos``, in eV.
        ax: Axes of a figure of your own. They get the bands alone, with the energy in meV, and
            without the density of states, a title or a legend. ``ax.legend()`` names the lines.
        path: The corners of the path. Each is a name or a pair such as ``("X", (0.5, 0.5))``, with
            k in fractions of (g1, g2). The names are those of the default path, which for a
            bilayer is ``["K_top", "Γ", "M", "K_bottom"]``. "Gamma" stands for "Γ".
        window: The lowest and the highest energy in view, in eV. A warning says if it holds bands
            beyond ``count``.
        ldos: Adds a panel with the local density of states against energy at AA, AB, BA and SP.
        tip_layer: The layer of ``stm`` and ``ldos``, from 0 at the bottom. The top one is also -1.
        show_rigid: Whether a bilayer's bands have those of its rigid layers behind them, in grey.

    Returns:
        The figure. With ``ax``, it is the figure that holds those axes.

    Raises:
        InputError: If the path or the window is not valid, or if ``ax`` comes with ``figure``,
            ``curvature``, ``stm`` or ``ldos``.
    """
    abstract_base: type = Hamiltonian
    checks.instance(hamiltonian, "hamiltonian", abstract_base, "ProjectedHamiltonian(result)")
    route = route_of(hamiltonian, path, points)
    limits = _checked_window(window)
    ldos = checks.boolean(ldos, "ldos")
    layer = checks.position(tip_layer, "tip_layer", orbital_layers(hamiltonian.layout).count)
    panel_arguments = {"curvature": curvature, "stm": stm, "ldos": True if ldos else None}
    if ax is not None:
        _refuse_beside_axes(figure=figure, **panel_arguments)
    side_panels = sum(panel is not None for panel in panel_arguments.values())
    # The two valleys, the rigid bands, the layers' weights and each further panel are a stage.
    stage_count = 3 + side_panels
    if ax is None:
        stage_count += 1
    if checks.boolean(by_layer, "by_layer"):
        stage_count += 1
    stages = (part_of(progress, stage, stage_count) for stage in range(stage_count))
    if side_panels or by_layer:
        need_states(hamiltonian)
    count = checked_count(count, hamiltonian.RULES)
    panel = _BandPanel(hamiltonian, route, count, limits, checks.boolean(show_rigid, "show_rigid"))
    if ax is not None:
        ax = axes_or_new(ax)
        panel.draw(ax, by_layer, filling, mesh, stages)
        return ax.figure.figure  # which is the whole figure, for the axes of a subfigure too

    figure = figure_or_new(figure)
    stm_energy = None if stm is None else checks.number(stm, "stm")
    chern_number = 0 if curvature is None else hamiltonian.chern_number(curvature)
    states = hamiltonian.density_of_states(mesh, count, progress=next(stages))

    figure.set_size_inches(12.5 if side_panels else 8.5, _HEIGHTS[side_panels])
    if side_panels:
        grid = figure.add_gridspec(1, 2, width_ratios=(2.2, 1))
    else:
        grid = figure.add_gridspec()
    left = grid[0].subgridspec(1, 2, width_ratios=(3, 1))
    bands = figure.add_subplot(left[0])
    density = figure.add_subplot(left[1], sharey=bands)
    level = panel.draw(bands, by_layer, filling, mesh, stages)
    draw_density(density, states, MEV, "meV", color="C0")
    density.set_title("One valley and spin", fontsize="medium")
    if isinstance(hamiltonian, GrapheneHamiltonian) and has_states(hamiltonian):
        _mark_cones(density, hamiltonian, mesh)
    if level is not None:
        _mark_fermi_level(density, level)
    _shade_uncounted(density, hamiltonian, states)
    legend_columns = 4 + 4 * side_panels
    figure.legend(loc="outside lower center", ncols=legend_columns, fontsize="small", frameon=False)

    right = grid[-1].subgridspec(max(side_panels, 1), 1)
    panels = (figure.add_subplot(right[row]) for row in range(side_panels))
    if curvature is not None:
        draw_curvature(next(panels), hamiltonian, curvature, chern_number, mesh, next(stages))
    if stm_energy is not None:
        draw_stm(next(panels), hamiltonian, stm_energy, broadening, mesh, next(stages), layer)
    if ldos:
        spectra = hamiltonian.local_spectra(
            None, broadening, mesh, count, layer, progress=next(stages)
        )
        draw_spectra(next(panels), hamiltonian, spectra)
    set_band_title(figure, hamiltonian)
    return figure


def _checked_window(window: Sequence[float] | None) -> tuple[float, float] | None:
    """Return the lowest and the highest energy in view in eV, or None if none were given."""
    if window is None:
        return None
    ends = checks.real_array(window, "window")
    if ends.shape != (2,) or ends[0] >= ends[1]:
        raise InputError(
            f"window = {window!r} is not a range; give (low, high) in eV, as (-0.05, 0.05)."
        )
    low, high = (in_ev(end, "An end of window", _MAX_WINDOW) for end in ends)
    return low, high


def _refuse_beside_axes(**arguments: object) -> None:
    """Raise InputError if any of these arguments, which need a whole figure, was given."""
    for name, value in arguments.items():
        if value is not None:
            raise InputError(f"ax takes the bands alone, so leave out either ax or {name}.")


@attrs.frozen
class _BandPanel:
    """The ``count`` bands of both valleys along a route, seen in a window of energy in eV."""

    hamiltonian: Hamiltonian
    route: Route
    count: int
    window: tuple[float, float] | None
    show_rigid: bool

    def draw(
        self,
        ax: Axes,
        by_layer: bool,
        filling: float | None,
        mesh: int,
        stages: Iterator[ProgressCallback],
    ) -> float | None:
        """Draw both valleys over the rigid bands, and return the Fermi level in eV, if any."""
        hamiltonian = self.hamiltonian
        paths = self._paths(stages)
        draw_bands(ax, paths[0], MEV, None if by_layer else "valley $K$", color="C0", zorder=3)
        colour = "0.4" if by_layer else "C3"
        draw_bands(ax, paths[1], MEV, "valley $-K$", color=colour, linewidth=1, dashes=(4, 2))
        rigid_stage = next(stages)
        if self.show_rigid and hamiltonian.is_relaxed:
            rigid = attrs.evolve(hamiltonian, rigid=True)
            levels = rigid.levels(self.route.fractions, self.count, progress=rigid_stage)
            rigid_path = self.route.with_energies(levels)
            draw_bands(ax, rigid_path, MEV, "rigid, valley $K$", color="0.8", linewidth=1, zorder=1)
        if by_layer:
            draw_by_layer(ax, hamiltonian, paths[0], next(stages))

        level = None
        if filling is not None:
            level = hamiltonian.fermi_level(filling, mesh)
            _mark_fermi_level(ax, level, f"Fermi level at ν = {filling:g}")
        low, high = self.window or self._fitting_window(paths, level)
        ax.set(ylabel="Energy (meV)", ylim=(MEV * low, MEV * high))
        return level

    def _paths(self, stages: Iterator[ProgressCallback]) -> list[Path]:
        """Return the paths of the valleys K and -K, and warn if the window holds other bands."""
        rules = self.hamiltonian.RULES
        # One more band on each open side shows whether any that is left out enters the window.
        spare = round(1 / rules.filled) if self.window else 0
        fractions = self.route.fractions
        levels = np.array(
            [
                self.hamiltonian.levels(fractions, self.count + spare, sign, progress=next(stages))
                for sign in (1, -1)
            ]
        )
        if self.window:
            low, high = self.window
            enters_below = levels[..., 0].max() > low
            enters_above = not rules.valence_only and levels[..., -1].min() < high
            if enters_below or enters_above:
                warn_accuracy(
                    f"The window from {MEV * low:.4g} to {MEV * high:.4g} meV reaches bands beyond "
                    f"the {self.count} that are drawn. Raise count, or narrow the window."
                )
        drawn = rules.nearest_neutrality(levels, self.count)
        return [self.route.with_energies(energies) for energies in drawn]

    def _fitting_window(self, paths: list[Path], level: float | None) -> tuple[float, float]:
        """Return the energies in eV that span the bands and the Fermi level, with a margin."""
        in_view = np.array([path.energies for path in paths])
        if isinstance(self.hamiltonian, GrapheneHamiltonian) and self.count > 4:
            in_view = in_view[..., 1:-1]  # The outermost bands would widen the view.
        if level is not None:
            in_view = np.append(in_view, level)
        margin = 0.03 * np.ptp(in_view)
        return in_view.min() - margin, in_view.max() + margin


def _mark_fermi_level(ax: Axes, level: float, label: str | None = None) -> None:
    """Draw a dotted line at the Fermi level, which is in eV."""
    ax.axhline(MEV * level, color="k", linewidth=0.9, linestyle=":", label=label)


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
