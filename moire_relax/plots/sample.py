"""A finite sample's maps, its walls over the picture that it came from, and a flake's curves."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

from ..errors import InputError
from ..geometry import lattice
from ..models.bilayer import potential
from ..numerics.arrays import Floats
from ..result import summary
from ..samples.coverage import pinned_region, within_pins
from ..samples.doubts import is_off_centre
from ..samples.result import SampleResult
from ..samples.tables import bounds, has_field
from .canvas import axes_or_new
from .heading import strain_text
from .image_panels import NM, corners, draw_picture, legend_below, levelled
from .lettering import set_literal
from .painter import MAPS
from .periodic import add_bar, field_scale

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

    from ..measuring.measurement import Measurement

_FADED = 0.3
_MOST_MARKS = 1000  # more would hide the map


class Raster:
    """The pixels of one sample, in its own axes or in those of its measurement."""

    def __init__(self, result: SampleResult, measurement: Measurement | None = None) -> None:
        self._result, self._shown = result, measurement.to_picture if measurement else np.asarray
        self.box = bounds(result, measurement)
        size = np.ptp(self.box, axis=0)
        self._pixel = size.max() / np.clip(2 * max(result.field.grid.shape), 400, 1200)
        counts = np.ceil(size / self._pixel).astype(int)
        edges = [np.linspace(a, b, n + 1) for a, b, n in zip(*self.box, counts, strict=True)]
        self._axes = [(edge[1:] + edge[:-1]) / 2 for edge in edges]
        seen = np.stack(np.meshgrid(*self._axes), axis=-1)
        points = measurement.to_crystal(seen) if measurement else seen
        self._inside = result.sample.outline.contains(points)
        self._points = points[self._inside]
        self._in_hull = pinned_region(result.sample).contains(points)
        self._trusted = within_pins(result.sample, points)

    def values(self, function: Callable[[Floats], Floats], sigma: float = 0.0) -> Floats:
        """NaN outside the outline. A blur takes only what lies inside."""
        from scipy.ndimage import gaussian_filter

        inside, values = self._inside, np.zeros(self._inside.shape)
        values[inside] = function(self._points)
        if width := min(sigma / self._pixel, max(inside.shape)):
            sums, weights = (
                gaussian_filter(x, width, mode="constant") for x in (values, 1.0 * inside)
            )
            values[inside] = sums[inside] / weights[inside]
        return np.where(inside, values, np.nan)

    def draw(
        self, name: str, ax: Axes | None, colours: dict[str, Any], sigma: float, overlay: bool
    ) -> Axes:
        """Draw one of MAPS, faded beyond the outermost pins and in the gaps between pins."""
        chosen, result = MAPS[name], self._result
        values = self.values(lambda points: chosen.values(result, points), sigma)
        sure = values[self._in_hull & self._inside]
        scale = field_scale(sure, chosen.linear and name != "local_twist_deg") | colours
        ax, extent = axes_or_new(ax), tuple(self.box.T.ravel() / NM)
        alpha = np.where(self._trusted, 1, _FADED)
        add_bar(
            ax,
            ax.imshow(values, origin="lower", extent=extent, alpha=alpha, **scale),
            sure,
            chosen.label,
        )
        title = chosen.title.format(layer=summary.graphene_layer(result.bilayer))
        ax.set(title=title, xlabel="$x$ (nm)", ylabel="$y$ (nm)")
        if overlay:
            self.mark(ax, "0.2")
        return ax

    def mark(self, ax: Axes, colour: str) -> None:
        """The outline, and the pins."""
        outline, pins = self._result.sample.outline, self._result.sample.pins
        edge = outline.regular(360, outline.radius) if outline.radius else outline
        ax.fill(*self._shown(edge.vertices).T / NM, fill=False, color=colour, linewidth=0.5)
        if pins and len(pins.points) <= _MOST_MARKS:
            size = min(4, 30 / math.sqrt(len(pins.points)))
            for chosen, marker, label in (
                (pins.families == 0, "o", "sites"),
                (pins.families > 0, "s", "wall points"),
            ):
                if chosen.any():
                    style: Any = {
                        "mfc": "w",
                        "mec": "k",
                        "mew": size / 8,
                        "ms": size,
                        "label": f"pinned {label}",
                    }
                    ax.plot(*self._shown(pins.points[chosen]).T / NM, marker, **style)

    def draw_walls(self, ax: Axes) -> None:
        """Their middle lines where they join AA sites, and otherwise the domains' edges."""
        from scipy.ndimage import binary_dilation

        result, beyond = self._result, ~binary_dilation(self._trusted, iterations=6) | ~self._inside
        adhesion, x, y = potential(result.bilayer), *(axis / NM for axis in self._axes)
        shifts, fields = result.stacking(self._points), []
        if adhesion.is_even:
            turns = (
                shifts @ adhesion.reciprocal_vectors.T / (2 * math.pi) - adhesion.highest_stacking
            )
            for own in lattice.INNER_SHELLS[0] @ turns.T:
                fields.append((own, np.arange(math.floor(own.min()), own.max() + 1)))
        else:
            own = adhesion.value(shifts)
            fields.append((own, np.array([own.min() + 0.25 * np.ptp(own)])))
        width = float(np.clip(25 / len(fields[0][1]), 0.3, 1.2))
        for own, levels in fields:
            values = np.ma.masked_array(self.values(lambda _, own=own: own), beyond)  # type: ignore[misc]
            ax.contour(x, y, values, levels, colors="C1", linewidths=width, linestyles="solid")
        ax.plot([], [], color="C1", label="relaxed walls" if adhesion.is_even else "domains' edges")


def heading(result: SampleResult) -> str:
    """The problem and the error."""
    sample = result.sample
    parts = [result.bilayer.name, f"θ = {sample.twist_deg:.5g}°"]
    parts += [strain_text(sample.strain)] * bool(sample.strain.matrix.any())
    pins = sample.pins and f"{len(sample.pins.points):,} pins (faded beyond them)"
    parts += [pins or f"{sample.substrate} substrate", f"estimated error {result.error:.1g}"]
    return ", ".join(filter(None, parts))


def draw_sample(result: SampleResult, figure: Figure, sigma: float) -> Figure:
    """Every map that it can give."""
    names = ["stacking_energy", "displacement", "relaxation_twist_deg", "max_shear"]
    names += ["corrugation"] * (result.bilayer.height_aa is not None)
    names += ["pseudomagnetic_field"] * has_field(result)
    raster, columns = Raster(result), math.ceil(len(names) / 2)
    _size(figure, raster.box, columns, 4.2)
    for place, name in enumerate(names, start=1):
        raster.draw(name, figure.add_subplot(2, columns, place), {}, sigma, True)
    blur = f", maps blurred over {sigma:g} Å" * bool(sigma)
    set_literal(figure.suptitle("", wrap=True), heading(result) + blur)
    return figure


def draw_over(measurement: Any, result: SampleResult, figure: Figure) -> Figure:
    """The walls on the data, and three maps in the picture's axes."""
    geometry, sample = measurement.geometry, result.sample
    if not sample.pins or not np.array_equal(sample.matrix, geometry.matrix):
        raise InputError(
            "result is not of this measurement; give "
            "relax_sample(Sample.from_measurement(measurement))."
        )
    raster, picture = Raster(result, measurement), getattr(measurement, "picture", None)
    box = raster.box if picture is None else corners(picture)
    _size(figure, box, 2, 6)
    data, *others = figure.subplots(2, 2).flat
    if picture is not None:
        draw_picture(data, levelled(picture))
    raster.draw_walls(data)
    raster.mark(data, "C0")
    data.set(title="The relaxed field, on the data", xlabel="$x$ (nm)", ylabel="$y$ (nm)", aspect=1)
    legend_below(data)
    for ax, name in zip(others, ("stacking_energy", "local_twist_deg", "max_shear"), strict=True):
        raster.draw(name, ax, {}, 0.0, False)
    for ax in (data, *others):
        ax.set(xlim=box[:, 0] / NM, ylim=box[:, 1] / NM)
    set_literal(figure.suptitle("", wrap=True), heading(result))
    return figure


def _size(figure: Figure, box: Floats, columns: int, inches: float) -> None:
    width, height = np.ptp(box, axis=0)
    figure.set_size_inches(
        inches * columns + 0.5, 1.8 + 1.45 * inches * np.clip(height / width, 0.3, 1.3)
    )


def draw_curve(
    rows: Sequence[dict[str, float]], last: SampleResult, slide: Floats | None, figure: Figure
) -> Figure:
    """A flake's energy, and its torque or, along a slide in Å, its force."""
    curve = {key: np.array([row[key] for row in rows]) for key in rows[0]}
    figure.set_size_inches(10, 4)
    left, right = figure.subplots(1, 2)
    if slide is None:
        x, label = curve["twist_deg"], r"Twist $\theta$ (degrees)"
        y, title = curve["torque"], "Torque (eV per radian)"
    else:
        x, label = np.linspace(0, length := math.hypot(*slide), len(rows)), "Distance slid (Å)"
        y = slide @ [curve["force_x"], curve["force_y"]] / length
        title = "Force along the slide (eV/Å)"
    left.plot(x, curve["total_energy"], ".-", label="relaxed")
    left.plot(x, curve["rigid_energy"] * last.area, "--", color="0.5", label="rigid")
    left.set(xlabel=label, ylabel="Total energy (eV)")
    left.legend()
    right.axhline(0, color="0.8", linewidth=0.8)
    if slide is None and is_off_centre(last.sample):
        right.plot(x, curve["torque_about_centre"], ".-", label="about the flake's centre")
        right.plot(x, y, ".--", color="0.5", label="about the origin")
        right.legend()
    else:
        right.plot(x, y, ".-")
    right.set(xlabel=label, ylabel=title)
    words = f"a flake of {last.area / 100:.4g} nm², {last.sample.substrate} substrate"
    set_literal(figure.suptitle(""), ", ".join(filter(None, [last.bilayer.name, words])))
    return figure
