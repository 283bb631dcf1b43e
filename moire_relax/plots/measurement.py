"""A measurement with the lattice found on it, the relaxed prediction, and the local maps."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

import numpy as np

from .. import checks
from ..errors import InputError
from ..measuring.digits import with_error
from ..measuring.image import ImageMeasurement
from ..measuring.mean_cell import MeanCell
from ..measuring.measurement import LocalMaps, Measurement
from ..measuring.sites import SitesMeasurement
from ..numerics.arrays import Floats
from ..result import summary
from ..result.observable_table import MAPS
from ..result.result import RelaxationResult
from ..samples.result import SampleResult
from ..solvers.iterative import IterativeFourier, relax
from .canvas import NM, bar_axes, figure_or_new
from .image_panels import (
    corners,
    draw_picture,
    draw_spectrum,
    draw_whole,
    legend_below,
    levelled,
)
from .lettering import set_literal
from .mean_cell import draw_mean_cell, model_at_origin
from .periodic import field_scale
from .sample import draw_over

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

#: The upper panels show at most this many periods per side, so that each can be made out.
_MOST_PERIODS = 24
#: The pixels per side of the prediction.
_PIXELS = 600
#: The tolerance of the solve for the prediction, which is finer than a colour step.
_TOLERANCE = 1e-4


def plot_measurement(
    measurement: Measurement,
    figure: Figure | None = None,
    *,
    result: RelaxationResult | SampleResult | None = None,
    maps: LocalMaps | None = None,
) -> Figure:
    """Draw the data with the lattice found, the prediction, and the local twist and strain.

    The prediction is the relaxed stacking energy, at the data's scale and angle. If the data span
    more than 24 periods, the upper panels show only their middle. An image also gets its Fourier
    transform with the peaks that were considered, and a view of what was left out. Its mean
    cell is drawn beside the relaxed stacking in that same cell. False sites and dislocations are
    marked.

    Args:
        measurement: The measurement of an image, of sites or of a displacement map.
        figure: An empty one. None makes a new pyplot figure.
        result: None is ``relax`` of the measured geometry. With a result of
            ``Sample.from_measurement``, that region's walls are drawn on the data instead.
        maps: None is ``measurement.local_maps()``.

    Returns:
        The figure.

    Raises:
        InputError: The result is not of this measurement.
    """
    any_kind: type = Measurement
    checks.instance(measurement, "measurement", any_kind, "what measure_image returns")
    if isinstance(result, SampleResult):
        return draw_over(measurement, result, figure_or_new(figure))
    if result is None:
        result = relax(measurement.model, measurement.geometry, IterativeFourier(_TOLERANCE))
    elif not isinstance(result, RelaxationResult) or result.geometry != measurement.geometry:
        raise InputError(
            "result is not of this measurement; give relax(model, measurement.geometry)."
        )
    figure = figure_or_new(figure)
    maps = maps or measurement.local_maps()
    whole = _bounds(measurement)
    half = np.minimum(np.ptp(whole, axis=0), _MOST_PERIODS * np.mean(measurement.lengths)) / 2
    middle = whole.mean(axis=0) + np.array([-half, half])
    height = 1.4 + 6.9 * float(np.clip(half[1] / half[0], 0.4, 1.2))
    if isinstance(measurement, ImageMeasurement):
        figure.set_size_inches(18, max(height, 7.5) + 1.2)
        data, prediction, fourier, twist, strain, image, mean, stacking = (
            figure.add_subplot(2, 4, place) for place in (1, 2, 7, 5, 6, 8, 3, 4)
        )
        cell = MeanCell(measurement)
        at_origin = model_at_origin(cell, result)
        draw_mean_cell(mean, stacking, measurement, cell, result)
        draw_spectrum(fourier, measurement.spectrum)
        draw_whole(image, measurement.picture)
    else:
        figure.set_size_inches(10, height)
        data, prediction, twist, strain = figure.subplots(2, 2).flat
        at_origin = result.point("AA")
    _draw_data(data, measurement, middle)
    _draw_prediction(prediction, measurement, result, middle, at_origin)
    _draw_local(twist, measurement, maps, maps.twist_deg, "Local twist", r"$\theta$ (degrees)")
    _draw_local(strain, measurement, maps, 100 * maps.strain, "Local strain", r"$\epsilon_1$ (%)")
    for ax, box in ((data, middle), (prediction, middle), (twist, whole), (strain, whole)):
        x, y = box.T / NM
        ax.set(xlim=x, ylim=y, aspect=1, xlabel="$x$ (nm)", ylabel="$y$ (nm)")
    for ax in (prediction, strain):
        ax.set_ylabel("")
    error = measurement.uncertainty
    words = f"θ = {with_error(measurement.twist_deg, error.twist_deg, '°')}, "
    words += f"ε₁ = {with_error(100 * measurement.strain, 100 * error.strain, '%')}"
    set_literal(figure.suptitle("", wrap=True), f"{words}\nLocal values from {maps.window}")
    return figure


def _bounds(measurement: Any) -> Floats:
    """Return the data's lower left and upper right corner, as rows in Å."""
    if isinstance(measurement, SitesMeasurement):
        margin = max(measurement.lengths) / 3
        points = np.concatenate([measurement.points, measurement.left_out])
        return np.array([points.min(0) - margin, points.max(0) + margin])
    return corners(measurement.picture)


def _add_bar(ax: Axes, drawn: Any, label: str) -> None:
    """Add the colour bar of what was drawn."""
    ax.figure.colorbar(drawn, cax=bar_axes(ax), label=label)


def _draw_data(ax: Axes, measurement: Any, box: Floats) -> None:
    """Draw the sites or the picture within a box, with the mean lattice on top."""
    if isinstance(measurement, SitesMeasurement):
        x, y = measurement.points.T / NM
        ax.triplot(x, y, measurement.triangles, color="0.6", linewidth=0.6)
        ax.plot(x, y, "k.", markersize=4)
        _mark_faults(ax, measurement)
    else:
        picture = measurement.picture
        ends = np.rint((box - corners(picture)[0]) / picture.pixel).astype(int)
        left, low, right, high = ends.ravel()
        part = picture.part(slice(low, high), slice(left, right))
        is_image = isinstance(measurement, ImageMeasurement)
        draw_picture(ax, levelled(part) if is_image else part)
        if is_image and len(measurement.sites):
            ax.plot(*measurement.sites.T / NM, ".", color="C3", markersize=3, label="sites found")
    _draw_mean_lattice(ax, measurement, box)
    ax.set_title("The mean lattice, on the data")
    legend_below(ax)


def _draw_mean_lattice(ax: Axes, measurement: Measurement, box: Floats) -> None:
    """Ring the sites of the mean lattice that cover a box, and draw one of its triangles."""
    vectors = measurement.lattice_vectors
    origin = measurement.origin
    ends = np.array([[x, y] for x in box[:, 0] for y in box[:, 1]])
    steps = (ends - origin) @ np.linalg.inv(vectors)
    spans = (np.arange(np.floor(axis.min()), axis.max() + 1) for axis in steps.T)
    x, y = (origin + np.stack(np.meshgrid(*spans), axis=-1).reshape(-1, 2) @ vectors).T / NM
    size = float(np.clip(60 * min(measurement.lengths) / np.ptp(box, axis=0).max(), 3, 10))
    ax.plot(x, y, "oC1", fillstyle="none", ms=size, mew=size / 8, label="the mean lattice")
    ax.plot(*(origin + np.array([(0, 0), *vectors, (0, 0)])).T / NM, color="C1")


def _mark_faults(ax: Axes, measurement: SitesMeasurement) -> None:
    """Mark the sites that were left out, and the dislocations."""
    marks = (
        (measurement.left_out, "x", "C3", "left out: off the lattice"),
        (measurement.dislocations, "*", "m", "dislocations"),
    )
    for points, marker, colour, label in marks:
        if len(points):
            label = f"{label} ({len(points):,})"
            ax.plot(*points.T / NM, marker, color=colour, markersize=10, zorder=3, label=label)


def _draw_prediction(
    ax: Axes, measurement: Measurement, result: RelaxationResult, box: Floats, at_origin: Floats
) -> None:
    """Draw the relaxed stacking energy within a box, at the data's scale and angle.

    ``at_origin`` is the point of the result that is laid on the measurement's origin.
    """
    steps = box[0] + (np.arange(_PIXELS)[:, None] + 0.5) / _PIXELS * (box[1] - box[0])
    points = measurement.to_crystal(np.stack(np.meshgrid(*steps.T), axis=-1)) + at_origin
    observable = MAPS["stacking_energy"]
    assert observable.style is not None
    energy = observable.shown_at(summary.rough(result), points)
    extent: Any = tuple(box.T.ravel() / NM)
    drawn = ax.imshow(energy, origin="lower", extent=extent, **field_scale(energy, False))
    _add_bar(ax, drawn, observable.style.bar_label)
    set_literal(ax.title, f"Relaxed prediction: {result.bilayer.name or 'the model'}")


def _draw_local(
    ax: Axes, measurement: Measurement, maps: LocalMaps, values: Floats, title: str, label: str
) -> None:
    """Draw local values on the sites' triangles or the windows' grid, or say there are none."""
    ax.set(title=title, facecolor="0.9")
    if np.isnan(values).all():
        ax.text(0.5, 0.5, "Too few periods\nfor this window", ha="center", transform=ax.transAxes)
    elif isinstance(measurement, SitesMeasurement):
        x, y = measurement.points.T / NM
        _add_bar(ax, ax.tripcolor(x, y, triangles=measurement.triangles, facecolors=values), label)
        _mark_faults(ax, measurement)  # the panel above may show only the middle
    else:
        x, y = np.moveaxis(maps.points, -1, 0) / NM
        _add_bar(ax, ax.pcolormesh(x, y, values, rasterized=True), label)
