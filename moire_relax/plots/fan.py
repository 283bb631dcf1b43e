"""A Landau fan: the Hofstadter butterfly beside the Wannier diagram."""

from __future__ import annotations

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

from .. import checks
from ..errors import InputError
from ..numerics.arrays import Floats
from ..transport.fan import FanLine, density_of_one_electron, fan_lines
from ..transport.hofstadter import Hofstadter
from .canvas import MEV, figure_or_new
from .density_axis import DENSITY_UNIT, label_densities

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

#: The area in square points of the widest gap's dot, and the least area, which can still be seen.
_LARGEST_DOT = 130
_SMALLEST_DOT = 1.5
#: The width in points of a subband's bar.
_BAR_WIDTH = 2
#: Valleys whose edges agree to this many eV are drawn as one. No picture resolves less.
_SAME_VALLEYS = 1e-5
#: Spectra are of one cell if its area agrees to this share, which allows for rounding.
_SAME_CELL = 1e-6
#: The Wannier diagram shows so many electrons a cell beyond its last whole filling.
_FILLING_MARGIN = 0.25
#: It includes the start of a line within so many electrons of the dots. A flat line starts too far.
_NEAR_START = 2
#: The width and the height of a line's label, as shares of the Wannier diagram's. It is
#: turned along its line, and most lines are steep.
_LABEL_SIZE = np.array([0.07, 0.08])
#: The number of places along a line that are tried for its label.
_LABEL_PLACES = 60


def plot_fan(
    spectra: Sequence[Hofstadter], figure: Figure | None = None, *, lines: int = 14
) -> Figure:
    """Draw the magnetic subbands against the field, beside their gaps in density and field.

    The first panel is the Hofstadter butterfly, whose subbands have no Zeeman energy. The second
    is the Wannier diagram, to compare with a measured Landau fan. It has a dot for each gap that
    all spins and valleys share, with an area in proportion to the gap's width.

    Args:
        spectra: The answers of one band model's ``hofstadter`` at several fluxes, in any order.
        figure: An empty one. None makes a new pyplot figure.
        lines: How many of the most prominent lines ν = s + tφ are drawn, and labelled (s, t). A
            line that rests on a single gap is dotted.

    Returns:
        The figure.

    Raises:
        InputError: If there are no spectra, or if they are of different cells.
    """
    spectra = _checked_spectra(spectra)
    lines = checks.whole(lines, "lines", 0)
    figure = figure_or_new(figure)
    figure.set_size_inches(12, 6.5)
    butterfly, wannier = figure.subplots(1, 2, sharey=True, width_ratios=(1, 1.3))
    fields = np.array([0.0] + [spectrum.field for spectrum in spectra])
    margin = 0.04 * np.ptp(fields)
    lowest = fields.min() - margin if fields.min() < 0 else 0
    highest = fields.max() + margin if fields.max() > 0 else 0
    butterfly.set(ylabel="Magnetic field $B$ (T)", ylim=(lowest, highest))
    _draw_butterfly(butterfly, spectra)
    _draw_wannier(wannier, spectra, lines)
    return figure


def _checked_spectra(spectra: Any) -> list[Hofstadter]:
    """Return a list of spectra of one cell, or raise InputError."""
    example = "[hamiltonian.hofstadter(flux) for flux in (1/3, 1/2, 1)]"
    if isinstance(spectra, Hofstadter):
        return [spectra]
    if not isinstance(spectra, list | tuple) or not spectra:
        raise InputError(f"spectra is no list with a spectrum in it; give one such as {example}.")
    for index, spectrum in enumerate(spectra):
        checks.instance(spectrum, f"spectra[{index}]", Hofstadter, f"a list such as {example}")
    densities = [density_of_one_electron(spectrum) for spectrum in spectra]
    if np.ptp(densities) > _SAME_CELL * densities[0]:
        raise InputError("spectra are of different cells; draw a fan for each band model.")
    return list(spectra)


def _draw_butterfly(ax: Axes, spectra: list[Hofstadter]) -> None:
    """Draw each subband as a bar at its field. Valleys that differ lie just above and below it."""
    from matplotlib.transforms import offset_copy

    differ = any(np.ptp(spectrum.edges, axis=0).max() > _SAME_VALLEYS for spectrum in spectra)
    # The label, the colour and the upward shift in bars' widths of each valley that is drawn.
    valleys = [("valley $K$", "C0", 0.5), ("valley $-K$", "C3", -0.5)]
    if not differ:
        valleys = [("both valleys", "C0", 0)]
    for index, (label, colour, shift) in enumerate(valleys):
        edges = MEV * np.concatenate([spectrum.edges[index] for spectrum in spectra])
        fields = np.concatenate([np.full(each.edges.shape[1], each.field) for each in spectra])
        bottoms, tops = edges.T
        bars = ax.hlines(fields, bottoms, tops, colour, label=label, linewidth=_BAR_WIDTH)
        # A flat Landau level has no length, and a square keeps it in sight.
        middles = (bottoms + tops) / 2
        squares = ax.scatter(middles, fields, _BAR_WIDTH**2, colour, marker="s", linewidths=0)
        lifted = offset_copy(ax.transData, ax.figure.figure, y=shift * _BAR_WIDTH, units="points")
        bars.set_transform(lifted)
        squares.set_offset_transform(lifted)
    ax.set_xlabel("Energy (meV)")
    _legend_below(ax, "Subbands, without Zeeman energy")


def _draw_wannier(ax: Axes, spectra: list[Hofstadter], line_count: int) -> None:
    """Draw a dot for each gap, the most prominent lines, and the axes of filling and flux."""
    per_electron = density_of_one_electron(spectra[0]) / DENSITY_UNIT
    per_flux = float(spectra[0].field / spectra[0].flux)
    label_densities(ax, ax, per_electron)
    to_flux_and_back = (
        lambda field: np.divide(field, per_flux),
        lambda flux: np.multiply(flux, per_flux),
    )
    ax.secondary_yaxis("right", functions=to_flux_and_back).set_ylabel(r"Flux $\Phi/\Phi_0$ a cell")

    densities = per_electron * np.concatenate([spectrum.fillings for spectrum in spectra])
    fields = np.concatenate([np.full(len(each.gaps), each.field) for each in spectra])
    widths = MEV * np.concatenate([np.diff(spectrum.gaps)[:, 0] for spectrum in spectra])
    if not widths.size:
        ax.text(0.5, 0.5, "No gaps", ha="center", transform=ax.transAxes)
        return
    area_per_mev = _LARGEST_DOT / widths.max()
    dot_style: dict[str, Any] = {"color": "k", "linewidths": 0, "zorder": 3}
    ax.scatter(densities, fields, np.maximum(area_per_mev * widths, _SMALLEST_DOT), **dot_style)
    for width in _round_widths(widths):
        area = max(area_per_mev * width, _SMALLEST_DOT)
        ax.scatter([], [], area, label=f"{width:g} meV", **dot_style)
    _legend_below(ax, r"Gaps, on the lines $\nu = s + t\,\Phi/\Phi_0$ with the labels ($s$, $t$)")

    main_lines = fan_lines(spectra)[:line_count]
    segments = [_ends(line) * (per_electron, per_flux) for line in main_lines]
    for line, segment in zip(main_lines, segments, strict=True):
        style = "solid" if len(line.fluxes) > 1 else "dotted"
        ax.plot(*segment.T, color="C0", linewidth=0.7, linestyle=style, zorder=2)
    shown = _fillings_in_view(densities / per_electron, main_lines)
    first = np.floor(shown.min()) - _FILLING_MARGIN
    last = np.ceil(shown.max()) + _FILLING_MARGIN
    ax.set_xlim(first * per_electron, last * per_electron)
    _label_lines(ax, main_lines, segments, np.column_stack([densities, fields]))


def _fillings_in_view(of_dots: Floats, lines: list[FanLine]) -> Floats:
    """Return the fillings of the dots, and those at which the nearby lines start at zero field."""
    starts = np.array([line.s for line in lines], float)
    is_near = (of_dots.min() - _NEAR_START <= starts) & (starts <= of_dots.max() + _NEAR_START)
    return np.concatenate([of_dots, starts[is_near]])


def _ends(line: FanLine) -> Floats:
    """Return the filling and the flux at both ends of a line, which reaches to zero field."""
    fluxes = np.array([min(line.fluxes[0], 0), max(line.fluxes[-1], 0)], float)
    return np.column_stack([line.s + line.t * fluxes, fluxes])


def _round_widths(widths: Floats) -> list[float]:
    """Return up to three round widths for the legend, within the range of the gaps."""
    decades = 10.0 ** np.arange(np.floor(np.log10(widths.min())), np.log10(widths.max()) + 1)
    candidates = np.outer(decades, (1, 2, 5)).ravel()
    within = candidates[(widths.min() <= candidates) & (candidates <= widths.max())]
    if not within.size:
        return [float(f"{widths.max():.2g}")]
    return sorted({within[0], within[len(within) // 2], within[-1]})


def _label_lines(ax: Axes, lines: list[FanLine], segments: list[Floats], dots: Floats) -> None:
    """Write (s, t) along each line, where it is furthest from the dots, other lines and labels."""
    view = np.array([ax.get_xlim(), ax.get_ylim()])
    label_size = _LABEL_SIZE * np.ptp(view, axis=1)
    places = [np.linspace(start, end, _LABEL_PLACES) for start, end in segments]
    labels = np.empty((0, 2))
    for index, line in enumerate(lines):
        candidates = places[index]
        other_lines = np.concatenate([dots, *places[:index], *places[index + 1 :]])
        to_frame = np.minimum(candidates - view[:, 0], view[:, 1] - candidates) / label_size
        # Each room is 1 where nothing is covered. To cover another line matters least.
        room = np.minimum.reduce(
            [
                _distances(candidates, labels, label_size),
                1.4 * _distances(candidates, dots, label_size),
                1.7 * to_frame.min(axis=1),
            ]
        )
        to_lines = _distances(candidates, other_lines, label_size)
        best = candidates[np.argmax(10 * np.minimum(room, 1) + np.minimum(to_lines, 2))]
        labels = np.vstack([labels, best])
        across, up = segments[index][1] - segments[index][0]
        # The angle is kept within a quarter turn, so that no label stands on its head.
        angle = np.degrees(np.arctan2(up, across)) - (180 if across < 0 else 0)
        ax.text(
            best[0],
            best[1],
            f"({line.s}, {line.t})".replace("-", "−"),
            color="C0",
            fontsize="small",
            ha="center",
            va="center",
            rotation=angle,
            rotation_mode="anchor",
            transform_rotates_text=True,
            zorder=2.5,
            bbox={"facecolor": "white", "linewidth": 0, "pad": 1},
        )


def _distances(points: Floats, obstacles: Floats, label_size: Floats) -> Floats:
    """Return how many labels fit, sideways or upwards, between each point and all obstacles."""
    apart = abs(points[:, np.newaxis] - obstacles) / label_size
    nearest: Floats = apart.max(axis=2).min(axis=1, initial=np.inf)
    return nearest


def _legend_below(ax: Axes, title: str) -> None:
    """Put a legend of one row below a panel."""
    ax.legend(
        title=title,
        loc="upper center",
        bbox_to_anchor=(0.5, -0.1),
        ncols=3,
        fontsize="small",
        title_fontsize="small",
        frameon=False,
    )
