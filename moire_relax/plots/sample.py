"""A finite sample's maps, its walls over the picture that it came from, and a flake's curves."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

from ..errors import InputError
from ..geometry import lattice
from ..measuring.sites import SitesMeasurement
from ..models.bilayer import potential
from ..numerics.arrays import Floats
from ..result import summary
from ..result.observable_table import MAPS, Observable, overview_maps
from ..samples.coverage import pinned_region, within_pins
from ..samples.doubts import is_off_centre
from ..samples.result import SampleResult
from ..samples.sample import Sample
from ..samples.tables import bounds, has_field
from .canvas import NM, axes_or_new
from .heading import strain_text
from .image_panels import corners, draw_picture, legend_below, levelled
from .lettering import set_literal
from .periodic import add_bar, field_scale

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

    from ..measuring.measurement import Measurement

#: The opacity of a map far from the pins, which hold the stacking at the observed points.
_FADED = 0.3
#: More pins than this would hide the map, so none is marked.
_MOST_MARKS = 1000
#: The fewest and the most pixels along the longer side. Between them, a grid step gets two pixels.
_PIXEL_LIMITS = (400, 1200)
#: Walls are drawn so many pixels beyond the pinned region, so that they reach the outermost pins.
_WALL_MARGIN = 6
#: Where walls have no middle line, a domain ends at this fraction of the range of the stacking
#: energy V.
_DOMAIN_EDGE = 0.25


class Raster:
    """The pixels of one sample, in its own axes or in those of its measurement."""

    def __init__(self, result: SampleResult, measurement: Measurement | None = None) -> None:
        self._result = result
        self._to_picture = measurement.to_picture if measurement else np.asarray
        #: The lower left and the upper right corner, in Å.
        self.box = bounds(result, measurement)
        size = np.ptp(self.box, axis=0)
        self._pixel = size.max() / np.clip(2 * max(result.field.grid.shape), *_PIXEL_LIMITS)
        counts = np.ceil(size / self._pixel).astype(int)
        self._axes = []
        for start, stop, count in zip(*self.box, counts, strict=True):
            edges = np.linspace(start, stop, count + 1)
            self._axes.append((edges[1:] + edges[:-1]) / 2)
        centres = np.stack(np.meshgrid(*self._axes), axis=-1)
        points = measurement.to_crystal(centres) if measurement else centres
        self._inside = result.sample.outline.contains(points)
        self._points = points[self._inside]
        self._in_hull = pinned_region(result.sample).contains(points)
        self._trusted = within_pins(result.sample, points)

    def _image(self, inner_values: Floats, sigma: float = 0.0) -> Floats:
        """Return the values at ``_points`` as an image, with NaN outside the outline.

        A blur over sigma Å takes only what lies inside.
        """
        from scipy.ndimage import gaussian_filter

        inside = self._inside
        values = np.zeros(inside.shape)
        values[inside] = inner_values
        width = min(sigma / self._pixel, max(inside.shape))
        if width:
            sums = gaussian_filter(values, width, mode="constant")
            weights = gaussian_filter(inside.astype(float), width, mode="constant")
            values[inside] = sums[inside] / weights[inside]
        return np.where(inside, values, np.nan)

    def draw(
        self,
        observable: Observable,
        ax: Axes | None,
        colours: dict[str, Any],
        sigma: float,
        overlay: bool,
    ) -> Axes:
        """Draw one map, faded beyond the outermost pins and in the gaps between pins."""
        style = observable.style
        assert style is not None
        values = self._image(observable.shown_at(self._result, self._points), sigma)
        among_pins = values[self._in_hull & self._inside]
        diverging = observable.linear and not style.includes_rigid
        scale = field_scale(among_pins, diverging) | colours
        ax = axes_or_new(ax)
        extent = tuple(self.box.T.ravel() / NM)
        alpha = np.where(self._trusted, 1, _FADED)
        image = ax.imshow(values, origin="lower", extent=extent, alpha=alpha, **scale)
        add_bar(ax, image, among_pins, style.bar_label)
        title = style.title.format(layer=summary.graphene_layer(self._result.bilayer))
        ax.set(title=title, xlabel="$x$ (nm)", ylabel="$y$ (nm)")
        if overlay:
            self.mark(ax, "0.2")
        return ax

    def mark(self, ax: Axes, colour: str) -> None:
        """Draw the outline in this colour, and the pins unless they are too many."""
        _mark_sample(ax, self._result.sample, self._to_picture, colour)

    def draw_walls(self, ax: Axes) -> None:
        """Draw the walls' middle lines where they join AA sites, or else the domains' edges."""
        from scipy.ndimage import binary_dilation

        hidden = ~binary_dilation(self._trusted, iterations=_WALL_MARGIN) | ~self._inside
        x, y = (axis / NM for axis in self._axes)
        contours = self._wall_contours()
        _, first_levels = contours[0]
        width = float(np.clip(25 / len(first_levels), 0.3, 1.2))
        for inner_values, levels in contours:
            values: Any = np.ma.masked_array(self._image(inner_values), hidden)
            ax.contour(x, y, values, levels, colors="C1", linewidths=width, linestyles="solid")
        is_even = potential(self._result.bilayer).is_even
        ax.plot([], [], color="C1", label="relaxed walls" if is_even else "domains' edges")

    def _wall_contours(self) -> list[tuple[Floats, Floats]]:
        """Return fields at ``_points``, each with the levels whose contours are walls."""
        adhesion = potential(self._result.bilayer)
        shifts = self._result.stacking(self._points)
        if not adhesion.is_even:
            energies = adhesion.value(shifts)
            return [(energies, np.array([energies.min() + _DOMAIN_EDGE * np.ptp(energies)]))]
        # Along the middle of a wall, one first-shell wave differs in phase from AA by an integer
        # multiple of 2π.
        fractions = shifts @ adhesion.reciprocal_vectors.T / (2 * math.pi)
        from_aa = fractions - adhesion.highest_stacking
        contours = []
        for turns in lattice.INNER_SHELLS[0] @ from_aa.T:
            contours.append((turns, np.arange(math.floor(turns.min()), turns.max() + 1)))
        return contours


def _mark_sample(
    ax: Axes, sample: Sample, to_picture: Callable[[Floats], Floats], colour: str
) -> None:
    """Draw a sample's outline in this colour, and its pins unless they are too many."""
    outline = sample.outline
    edge = outline.regular(360, outline.radius) if outline.radius else outline
    ax.fill(*to_picture(edge.vertices).T / NM, fill=False, color=colour, linewidth=0.5)
    pins = sample.pins
    if not pins or len(pins.points) > _MOST_MARKS:
        return
    size = min(4, 30 / math.sqrt(len(pins.points)))
    for chosen, marker, label in (
        (pins.families == 0, "o", "pinned sites"),
        (pins.families > 0, "s", "pinned wall points"),
    ):
        if chosen.any():
            x, y = to_picture(pins.points[chosen]).T / NM
            ax.plot(x, y, marker, mfc="w", mec="k", mew=size / 8, ms=size, label=label)


def _sample_title(result: SampleResult) -> str:
    """Return a sample's problem and its error, as the title of a picture."""
    sample = result.sample
    parts = [result.bilayer.name, f"θ = {sample.twist_deg:.5g}°"]
    if sample.strain.matrix.any():
        parts.append(strain_text(sample.strain))
    if sample.pins:
        parts.append(f"{len(sample.pins.points):,} pins (faded beyond them)")
    else:
        parts.append(f"{sample.substrate} substrate")
    parts.append(f"estimated error {result.error:.1g}")
    return ", ".join(filter(None, parts))


def draw_sample(result: SampleResult, figure: Figure, sigma: float) -> Figure:
    """Fill a figure with every map that a sample can give, blurred over sigma Å."""
    maps = [row for row in overview_maps(result) if not row.of_one_layer or has_field(result)]
    raster = Raster(result)
    columns = math.ceil(len(maps) / 2)
    _set_size(figure, raster.box, columns, 4.2)
    for place, observable in enumerate(maps, start=1):
        raster.draw(observable, figure.add_subplot(2, columns, place), {}, sigma, overlay=True)
    title = _sample_title(result)
    if sigma:
        title += f", maps blurred over {sigma:g} Å"
    set_literal(figure.suptitle("", wrap=True), title)
    return figure


def draw_over(measurement: Any, result: SampleResult, figure: Figure) -> Figure:
    """Draw a sample's walls on the data that pinned it, and three maps in the picture's axes."""
    sample = result.sample
    if not sample.pins or not np.array_equal(sample.matrix, measurement.geometry.matrix):
        raise InputError(
            "result is not of this measurement; give "
            "relax_sample(Sample.from_measurement(measurement))."
        )
    raster = Raster(result, measurement)
    picture = None if isinstance(measurement, SitesMeasurement) else measurement.picture
    box = raster.box if picture is None else corners(picture)
    _set_size(figure, box, 2, 6)
    data, *others = figure.subplots(2, 2).flat
    if picture is not None:
        draw_picture(data, levelled(picture))
    raster.draw_walls(data)
    raster.mark(data, "C0")
    data.set(title="The relaxed field, on the data", xlabel="$x$ (nm)", ylabel="$y$ (nm)", aspect=1)
    legend_below(data)
    for ax, name in zip(others, ("stacking_energy", "local_twist_deg", "max_shear"), strict=True):
        raster.draw(MAPS[name], ax, {}, 0.0, overlay=False)
    for ax in (data, *others):
        ax.set(xlim=box[:, 0] / NM, ylim=box[:, 1] / NM)
    set_literal(figure.suptitle("", wrap=True), _sample_title(result))
    return figure


def draw_pins(measurement: Any, sample: Sample, figure: Figure) -> Figure:
    """Draw the data with a sample's outline and pins, for a solve that gave no result."""
    figure.set_size_inches(6.5, 7)
    ax = figure.subplots()
    if not isinstance(measurement, SitesMeasurement):
        draw_picture(ax, levelled(measurement.picture))
    _mark_sample(ax, sample, measurement.to_picture, "C0")
    ax.set(title="No relaxed field: the solve stopped", aspect=1)
    ax.set(xlabel="$x$ (nm)", ylabel="$y$ (nm)")
    legend_below(ax)
    return figure


def _set_size(figure: Figure, box: Floats, columns: int, inches: float) -> None:
    """Size a figure for two rows of maps of this box, in columns that are ``inches`` wide."""
    width, height = np.ptp(box, axis=0)
    figure.set_size_inches(
        inches * columns + 0.5, 1.8 + 1.45 * inches * np.clip(height / width, 0.3, 1.3)
    )


def draw_curve(
    rows: Sequence[dict[str, float]], last: SampleResult, slide: Floats | None, figure: Figure
) -> Figure:
    """Draw a flake's energy, and its torque against the twist or its force along a slide in Å."""
    curve = {key: np.array([row[key] for row in rows]) for key in rows[0]}
    figure.set_size_inches(10, 4)
    left, right = figure.subplots(1, 2)
    if slide is None:
        x = curve["twist_deg"]
        x_label = r"Twist $\theta$ (degrees)"
        y = curve["torque"]
        y_label = "Torque (eV per radian)"
    else:
        length = math.hypot(*slide)
        x = np.linspace(0, length, len(rows))
        x_label = "Distance slid (Å)"
        y = slide @ [curve["force_x"], curve["force_y"]] / length
        y_label = "Force along the slide (eV/Å)"
    left.plot(x, curve["total_energy"], ".-", label="relaxed")
    left.plot(x, curve["rigid_energy"] * last.area, "--", color="0.5", label="rigid")
    left.set(xlabel=x_label, ylabel="Total energy (eV)")
    left.legend()
    right.axhline(0, color="0.8", linewidth=0.8)
    if slide is None and is_off_centre(last.sample):
        right.plot(x, curve["torque_about_centre"], ".-", label="about the flake's centre")
        right.plot(x, y, ".--", color="0.5", label="about the origin")
        right.legend()
    else:
        right.plot(x, y, ".-")
    right.set(xlabel=x_label, ylabel=y_label)
    words = f"a flake of {last.area / 100:.4g} nm², {last.sample.substrate} substrate"
    set_literal(figure.suptitle(""), ", ".join(filter(None, [last.bilayer.name, words])))
    return figure
