"""Fermi contours beside the principal resistivities and the Hall density."""

from __future__ import annotations

import itertools
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from .. import checks
from ..bands.conduction import CONTOUR_MESH
from ..bands.hamiltonian import Hamiltonian
from ..errors import collecting_warnings
from ..geometry import lattice
from ..geometry.zone import ProgressCallback
from ..numerics.arrays import Floats
from ..transport.breakdown import break_down
from ..transport.overview import Overview, overview_of, principal_resistivities
from .band_title import set_band_title
from .canvas import figure_or_new
from .density_axis import DENSITY_UNIT, DENSITY_WORDS, label_densities
from .zone import zone_corners

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

    from ..transport.contours import FermiContour

#: A legend names up to so many curves, and a colour bar stands for more.
_MOST_NAMED = 6
#: A panel has the contours of up to so many fillings, besides one in each open range.
_MOST_CONTOURS = 5
#: A panel of contours reaches this many times as far as the first zone, so that an open contour is
#: seen to run on.
_CONTOUR_VIEW = 1.45
#: The Hall density diverges at a van Hove point, so the view ends at this many times the largest
#: density or the typical Hall density.
_HALL_VIEW = 1.6
#: A curve of up to so many points has a marker on each.
_MOST_MARKED = 12
#: Resistivities that span more than this factor get a logarithmic axis.
_LINEAR_SPAN = 10
_OPEN_SHADE = "#fbdcd5"
#: The places of the contours' legend: beside each of two panels, or below a single one.
_BESIDE: dict[str, Any] = {"loc": "center left", "bbox_to_anchor": (1, 0.5)}
_BELOW: dict[str, Any] = {"loc": "upper center", "bbox_to_anchor": (0.5, -0.14), "ncols": 3}


def plot_transport(
    hamiltonian: Hamiltonian,
    figure: Figure | None = None,
    *,
    fillings: ArrayLike | None = None,
    fields: ArrayLike = 0,
    tau: float = 1,
    mesh: int = CONTOUR_MESH,
    progress: ProgressCallback | None = None,
) -> Figure:
    """Draw some Fermi contours, both principal resistivities and the Hall density.

    The curves run against the density, one for each field, with the van Hove points marked and the
    ranges of open contours shaded. With up to six fillings and more fields than that, they run
    against the field. The contours are those of the valley K, and the open ones are red.
    Fillings at which magnetic breakdown makes the curves unreliable are marked in grey.

    Args:
        hamiltonian: Any band model.
        figure: An empty one. None makes a new pyplot figure.
        fillings: The electrons in the result's cell, counted from neutrality: one, or a list. None
            takes 100 through the flat bands, or through the top valence band.
        fields: The magnetic fields in T: one, or a list.
        tau: The relaxation time τ in ps.
        mesh: The even number of wave vectors along each side of the zone, before it is refined.
        progress: Is called with the work that is done, and its total.

    Returns:
        The figure.
    """
    abstract_base: type = Hamiltonian
    checks.instance(hamiltonian, "hamiltonian", abstract_base, "DiracHamiltonian(result)")
    if figure is not None:
        figure_or_new(figure)  # A wrong argument is refused before the work.
    overview = overview_of(hamiltonian, fillings, fields, tau, mesh, progress)
    return draw_transport(figure_or_new(figure), hamiltonian, overview)


def draw_transport(figure: Figure, hamiltonian: Hamiltonian, overview: Overview) -> Figure:
    """Draw the picture of ``plot_transport`` from numbers that are at hand, and return it."""
    figure.set_size_inches(12.5, 8)
    grid = figure.add_gridspec(1, 2, width_ratios=(1, 1.25), wspace=0.06)
    sides = _fillings_of_contours(overview)
    left = grid[0].subgridspec(len(sides), 1)
    for row, fillings in enumerate(sides):
        ax = figure.add_subplot(left[row])
        _draw_contours(ax, hamiltonian, fillings, overview.mesh)
        place = _BESIDE if len(sides) > 1 else _BELOW
        ax.legend(fontsize="small", frameon=False, handlelength=1, **place)

    panels = list(grid[1].subgridspec(3, 1).subplots(sharex=True, squeeze=False)[:, 0])
    transport = overview.transport
    filling_count = len(transport.fillings)
    if filling_count <= _MOST_NAMED and len(transport.fields) > filling_count:
        _draw_against_field(panels, overview)
    else:
        _draw_against_density(figure, panels, hamiltonian, overview)
    set_band_title(figure, hamiltonian, f"τ = {overview.tau:g} ps")
    return figure


class _Curve(NamedTuple):
    """The three quantities of the panels along one line, with densities in ``DENSITY_UNIT``."""

    x: Floats
    larger: Floats
    smaller: Floats
    hall: Floats

    def draw(self, panels: list[Axes], label: str | None, **style: Any) -> None:
        """Draw one quantity in each of the three panels."""
        order = np.argsort(self.x)
        x = self.x[order]
        style |= {"marker": "o" if len(x) <= _MOST_MARKED else None, "markersize": 3.5}
        panels[0].plot(x, self.larger[order], label=label, **style)
        panels[1].plot(x, self.smaller[order], **style)
        panels[2].plot(*_parted_at_poles(x, self.hall[order]), **style)


def _parted_at_poles(x: Floats, hall: Floats) -> tuple[Floats, Floats]:
    """Return a curve of the Hall density with a break wherever it changes sign through infinity.

    It has a pole if it grew in size towards the change of sign, and otherwise a zero.
    """
    size = np.pad(abs(hall), 1, constant_values=np.nan)
    falls_before = size[1:-2] < size[:-3]
    rises_after = size[2:-1] < size[3:]
    changes_sign = hall[:-1] * hall[1:] < 0
    breaks = 1 + np.flatnonzero(changes_sign & ~(falls_before & rises_after))
    return np.insert(x, breaks, np.nan), np.insert(hall, breaks, np.nan)


def _draw_against_density(
    figure: Figure, panels: list[Axes], hamiltonian: Hamiltonian, overview: Overview
) -> None:
    """Draw a curve for each field, over the van Hove points and the ranges of open contours."""
    from matplotlib import colormaps
    from matplotlib.cm import ScalarMappable
    from matplotlib.colors import ListedColormap, Normalize

    transport = overview.transport
    fields = transport.fields
    densities = transport.densities / DENSITY_UNIT
    larger, smaller, _ = principal_resistivities(transport.resistivity)
    hall = transport.hall_density / DENSITY_UNIT
    # The palest tenth of the map is hard to see on white.
    colours = ListedColormap(colormaps["viridis"](np.linspace(0, 0.9, 256)))
    scale = ScalarMappable(Normalize(fields.min(), fields.max()), colours)
    # Lines between a few fillings would hide all that happens between them.
    style = {"linestyle": "none" if len(densities) <= _MOST_NAMED else "-"}
    are_named = len(fields) <= _MOST_NAMED
    for rank, index in enumerate(np.argsort(fields)):
        curve = _Curve(densities, larger[:, index], smaller[:, index], hall[:, index])
        if are_named:
            colour = colours(rank / max(len(fields) - 1, 1))
            curve.draw(panels, f"$B = {fields[index]:zg}$ T", color=colour, linewidth=1.4, **style)
        else:
            curve.draw(panels, None, color=scale.to_rgba(fields[index]), linewidth=0.9, **style)
    if not are_named:
        figure.colorbar(scale, ax=panels, label="Magnetic field $B$ (T)", aspect=45, pad=0.02)

    _label_panels(panels, overview)
    panels[0].update_datalim([(densities.min(), 1), (densities.max(), 1)], updatey=False)
    panels[0].margins(x=0.02)
    panels[0].set_xlim(panels[0].get_xlim())  # The marks below must not widen the view.
    per_electron = float(hamiltonian.carrier_density(1)) / DENSITY_UNIT
    _mark_topology(panels, overview, per_electron)
    _mark_breakdown(panels, overview)
    ends = np.array(panels[0].get_xlim())
    panels[2].plot(ends, ends, color="0.5", linewidth=0.7, dashes=(5, 3), label="$n_H = n$")
    label_densities(panels[2], panels[0], per_electron)
    _legend_below(panels)


def _draw_against_field(panels: list[Axes], overview: Overview) -> None:
    """Draw a curve for each filling, whose own density is a dashed line beside its Hall density."""
    transport = overview.transport
    larger, smaller, _ = principal_resistivities(transport.resistivity)
    hall = transport.hall_density / DENSITY_UNIT
    are_doubtful = break_down(transport.breakdown_fields, abs(transport.fields).max())
    for index, filling in enumerate(transport.fillings):
        density = transport.densities[index] / DENSITY_UNIT
        label = f"ν = ${filling:zg}$, $n$ = ${density:z.3g}$ × {DENSITY_WORDS}"
        if transport.is_open[index]:
            label += ", open"
        if are_doubtful[index]:
            label += ", magnetic breakdown"
        curve = _Curve(transport.fields, larger[index], smaller[index], hall[index])
        curve.draw(panels, label, color=f"C{index}")
        panels[2].axhline(density, color=f"C{index}", linewidth=0.7, dashes=(5, 3))
    panels[2].plot([], [], color="0.5", linewidth=0.7, dashes=(5, 3), label="$n_H = n$")
    _label_panels(panels, overview)
    panels[2].set_xlabel("Magnetic field $B$ (T)")
    _legend_below(panels, columns=2)


def _label_panels(panels: list[Axes], overview: Overview) -> None:
    """Name the three quantities, and choose the scale and the view of each."""
    transport = overview.transport
    larger, smaller, _ = principal_resistivities(transport.resistivity)
    for ax, values, name in zip(panels[:2], (larger, smaller), ("max", "min"), strict=True):
        ax.set_ylabel(rf"$\rho_\mathrm{{{name}}}$ (Ω)")
        finite = values[np.isfinite(values)]
        if finite.size and 0 < _LINEAR_SPAN * finite.min() < finite.max():
            ax.set_yscale("log")
        elif finite.size:
            ax.set_ylim(0, 1.08 * finite.max())

    panels[2].set_ylabel(f"Hall density $n_H$ ({DENSITY_WORDS})")
    panels[2].axhline(0, color="k", linewidth=0.5)
    hall = transport.hall_density[np.isfinite(transport.hall_density)]
    if not hall.size:
        panels[1].text(0.5, 0.5, "No carriers", ha="center", transform=panels[1].transAxes)
        return
    reach = _HALL_VIEW * max(abs(transport.densities).max(), np.median(abs(hall))) / DENSITY_UNIT
    low, high = panels[2].get_ylim()
    if len(transport.fillings) > _MOST_NAMED:
        low = max(low, -reach)
        high = min(high, reach)
    panels[2].set_ylim(low, high)


def _mark_topology(panels: list[Axes], overview: Overview, per_electron: float) -> None:
    """Shade the ranges of open contours, and draw a dotted line at each van Hove point."""
    for ax in panels:
        for low, high in per_electron * overview.open_ranges:
            ax.axvspan(low, high, color=_OPEN_SHADE, linewidth=0, zorder=0, label="open contours")
        for density in per_electron * overview.open_elsewhere:
            ax.axvline(density, color=_OPEN_SHADE, linewidth=3, zorder=0, label="open contours")
        for density in per_electron * overview.saddles.fillings:
            ax.axvline(density, color="0.4", linewidth=0.6, linestyle=":", label="van Hove point")


def _mark_breakdown(panels: list[Axes], overview: Overview) -> None:
    """Draw a grey bar at each filling whose orbits do not hold at the strongest field."""
    transport = overview.transport
    are_doubtful = break_down(transport.breakdown_fields, abs(transport.fields).max())
    for ax in panels:
        for density in transport.densities[are_doubtful] / DENSITY_UNIT:
            ax.axvline(density, color="0.85", linewidth=4, zorder=0, label="magnetic breakdown")


def _legend_below(panels: list[Axes], columns: int = 4) -> None:
    """Put one legend below the last panel, with each label once."""
    handles_by_label: dict[str, Any] = {}
    for ax in panels:
        for handle, label in zip(*ax.get_legend_handles_labels(), strict=True):
            handles_by_label.setdefault(label, handle)
    panels[-1].legend(
        handles_by_label.values(),
        handles_by_label.keys(),
        loc="upper center",
        bbox_to_anchor=(0.5, -0.27),
        ncols=columns,
        fontsize="small",
        frameon=False,
    )


def _fillings_of_contours(overview: Overview) -> list[Floats]:
    """Return the fillings of each panel of contours: those above neutrality, and those below.

    Many fillings are thinned out, and the middle of each open range among them is added.
    """
    sampled = np.unique(overview.transport.fillings)
    middles = overview.open_ranges.mean(axis=1).round(3)
    sides = []
    for fillings in (sampled[sampled > 0], sampled[sampled <= 0]):
        if len(fillings) > _MOST_NAMED:
            among = middles[(fillings[0] < middles) & (middles < fillings[-1])]
            parts = np.array_split(fillings, _MOST_CONTOURS)
            fillings = np.union1d([part[len(part) // 2] for part in parts], among)
        if len(fillings):
            sides.append(fillings)
    return sides


def _draw_contours(ax: Axes, hamiltonian: Hamiltonian, fillings: Floats, mesh: int) -> None:
    """Draw the contours of some fillings about the first zone: closed in blue, and open in red."""
    from matplotlib import colormaps
    from matplotlib.collections import LineCollection
    from matplotlib.patches import Polygon

    reciprocal = hamiltonian.layout.reciprocal_vectors
    corners = zone_corners(reciprocal)
    reach = _CONTOUR_VIEW * abs(corners).max()
    shades = np.linspace(0.4, 1, len(fillings)) if len(fillings) > 1 else [0.8]
    for filling, shade in zip(fillings, shades, strict=True):
        with collecting_warnings():  # The transport has warned already, and no mass is shown.
            contours = hamiltonian.fermi_contours(filling, mesh)
        name = f"ν = {filling:z.4g}".replace("-", "−")
        if not contours:
            ax.plot([], [], linestyle="none", label=f"{name}, none")
        for is_open in (False, True):
            chosen = [each for each in contours if each.is_open == is_open]
            if chosen:
                lines = LineCollection(
                    [copy for each in chosen for copy in _copies(each, reciprocal, reach)],
                    colors=colormaps["Reds"](0.3 + shade / 2)
                    if is_open
                    else colormaps["Blues"](shade),
                    linewidths=1.8 if is_open else 1,
                    label=f"{name}, open" if is_open else name,
                )
                ax.add_collection(lines)
    ax.add_patch(Polygon(corners, fill=False, linewidth=0.7, edgecolor="0.3", zorder=3))
    ax.set(xlim=(-reach, reach), ylim=(-reach, reach), aspect="equal")
    ax.set(xlabel="$k_x$ (1/Å)", ylabel="$k_y$ (1/Å)")
    ax.locator_params(nbins=4)
    carriers = "above" if fillings[0] > 0 else "below"
    ax.set_title(f"Valley $K$, {carriers} neutrality", fontsize="medium")


def _copies(contour: FermiContour, reciprocal: Floats, reach: float) -> list[Floats]:
    """Return a contour's periodic copies, in 1/Å, that enter a square of this half-width."""
    sides = lattice.reduced_basis(reciprocal) @ reciprocal
    to_fractions = np.linalg.inv(sides)
    points = contour.k @ reciprocal
    fractions = points @ to_fractions
    view = reach * abs(to_fractions).sum(axis=0)
    first = np.floor(-view - fractions.max(axis=0)).astype(int)
    last = np.ceil(view - fractions.min(axis=0)).astype(int)
    shifts = itertools.product(*map(range, first, last + 1))
    copies = (points + np.array(shift) @ sides for shift in shifts)
    return [copy for copy in copies if (abs(copy) < reach).all(axis=1).any()]
