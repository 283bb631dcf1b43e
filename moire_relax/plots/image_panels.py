"""An image as it came with what was left out of it, and its Fourier transform."""

from __future__ import annotations

import math
from typing import TYPE_CHECKING, Any

import numpy as np

from ..measuring.picture import Picture
from ..measuring.spectrum import ImageRefused, ImageSpectrum
from ..measuring.windowed import Windowed
from ..numerics.arrays import Floats
from .canvas import NM, figure_or_new

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

#: An image is binned to this many pixels per side, which is more than a saved panel has.
_MOST_PIXELS = 1200
#: A part of no more pixels than this is hard to see, so each of them is ringed.
_MOST_RINGED = 60
#: The colours of the parts that were left out, and of missing pixels.
_TINTS = ("C3", "C0", "C2", "C4", "C8", "C9", "C6", "C5")
_MISSING = "#dce9f5"
#: The Fourier transform's grey scale spans at most so many powers of ten.
_DECADES = 7


def plot_refusal(refusal: ImageRefused, figure: Figure | None = None) -> Figure:
    """Draw an image that gave no lattice, and its Fourier transform with the peaks considered."""
    figure = figure_or_new(figure)
    picture = refusal.picture
    figure.set_size_inches(14.4, 5.6)
    whole, searched, fourier = figure.subplots(1, 3)
    draw_whole(whole, picture)
    draw_picture(searched, levelled(picture))
    searched.set_title("What was searched, levelled")
    draw_spectrum(fourier, refusal.spectrum)
    figure.suptitle("No measurement: the image was refused")
    return figure


def corners(picture: Picture) -> Floats:
    """Return a picture's lower left and upper right corner, as rows in Å."""
    return picture.centre + np.outer([-0.5, 0.5], picture.size)


def levelled(picture: Picture) -> Picture:
    """Return a picture minus its quadratic fit, as in the search. A tilt would hide the pattern."""
    known = np.isfinite(picture.values)
    if not known.any():
        return picture
    return picture._replace(values=np.where(known, Windowed(picture, even=True).data, np.nan))


def legend_below(ax: Axes) -> None:
    """Add a legend of whatever has a label, below the axes where it hides no data."""
    from matplotlib.transforms import offset_copy

    if ax.get_legend_handles_labels()[0]:
        figure: Any = ax.figure
        under = offset_copy(ax.transAxes, figure, y=-32, units="points")
        place: Any = {"loc": "upper center", "bbox_to_anchor": (0.5, 0), "bbox_transform": under}
        ax.legend(**place, ncols=2, frameon=False, fontsize="small")


def draw_picture(ax: Axes, picture: Picture) -> None:
    """Draw a picture in grey, with pale blue where pixels are missing."""
    part = picture.binned(picture.size.max() / _MOST_PIXELS)
    is_empty = not np.isfinite(part.values).any()
    black, white = (0, 1) if is_empty else np.nanquantile(part.values, [0.005, 0.995])
    ax.imshow(part.values, "gray", origin="lower", extent=_extent(part), vmin=black, vmax=white)
    ax.set(facecolor=_MISSING, xlabel="$x$ (nm)", ylabel="$y$ (nm)")
    ax.locator_params(nbins=6)


def _extent(picture: Picture) -> Any:
    """Return a picture's left, right, bottom and top edge in nm, as ``imshow`` takes them."""
    return tuple(corners(picture).T.ravel() / NM)


def draw_whole(ax: Axes, picture: Picture) -> None:
    """Draw all of an image, with a tint for each reason that pixels were left out for."""
    from matplotlib.colors import ListedColormap

    left_out = picture.left_out
    whole = left_out.whole if left_out else picture
    parts = left_out.parts if left_out else {}
    draw_picture(ax, whole)
    for index, (reason, mask) in enumerate(parts.items()):
        tint = _TINTS[index % len(_TINTS)]
        count = int(mask.sum())
        part = Picture(mask.astype(np.float32), whole.pixel, whole.start)
        part = part.binned(whole.size.max() / _MOST_PIXELS)
        style: Any = {"origin": "lower", "alpha": 0.45, "interpolation": "nearest"}
        covered = np.ma.masked_equal(part.values, 0)
        ax.imshow(covered, ListedColormap([tint]), extent=_extent(part), **style)
        ax.plot([], [], "s", color=tint, alpha=0.6, label=f"{reason} ({count:,} px)")
        if count <= _MOST_RINGED:
            x, y = (whole.start + np.argwhere(mask)[:, ::-1] * whole.pixel).T / NM
            ax.plot(x, y, "o", color=tint, fillstyle="none", markersize=10)
    missing = int(np.isnan(whole.values).sum())
    if missing:
        ax.plot([], [], "s", color=_MISSING, label=f"missing ({missing:,} px)")
    x, y = corners(whole).T / NM
    what = "what was" if parts or missing else "nothing"
    ax.set(xlim=x, ylim=y, title=f"The image, with {what} left out")
    legend_below(ax)


def draw_spectrum(ax: Axes, spectrum: ImageSpectrum) -> None:
    """Draw a Fourier transform on a logarithmic scale, out to a little beyond the marked peaks.

    The axes show k / 2π in 1/nm, so that the inverse of a distance from the origin is a wavelength.
    """
    scale = NM / (2 * math.pi)
    low, high = scale * np.reshape(spectrum.extent, (2, 2)).T
    step = (high - low) / spectrum.power.shape[::-1]
    reach = min(_spectrum_reach(spectrum, scale, step.max()), high.max())
    first = np.maximum((-reach - low) // step, 0).astype(int)
    last = np.minimum((reach - low) // step + 1, spectrum.power.shape[::-1]).astype(int)
    power = spectrum.power[first[1] : last[1], first[0] : last[0]].astype(float)
    decades = np.log10(power / (power.max() or 1) + 10.0**-_DECADES)
    extent: Any = tuple((low + np.array([first, last]) * step).T.ravel())
    floor = min(np.quantile(decades, 0.25), -1)
    ax.imshow(decades, "gray_r", origin="lower", extent=extent, vmin=floor, vmax=0)
    marks = (
        (spectrum.considered, "o", "C0", 8, "peaks considered"),
        (spectrum.chosen, "o", "C1", 14, "the lattice"),
        (spectrum.rivals, "s", "C3", 13, "a rival lattice"),
    )
    for k, marker, colour, size, label in marks:
        if len(k):
            ax.plot(*(scale * k).T, marker, color=colour, fillstyle="none", ms=size, label=label)
    ax.set(xlim=(-reach, reach), ylim=(-reach, reach))
    ax.set(xlabel=r"$k_x/2\pi$ (1/nm)", ylabel=r"$k_y/2\pi$ (1/nm)")
    ax.locator_params(nbins=6)
    has_peaks = any(len(k) for k in (spectrum.considered, spectrum.chosen, spectrum.rivals))
    title = "Fourier transform (log)"
    ax.set_title(title if has_peaks else f"{title}: no clear peak")
    legend_below(ax)


def _spectrum_reach(spectrum: ImageSpectrum, scale: float, step: float) -> float:
    """Return how far from the origin to draw, in the axes' unit, or infinity without any peak.

    The view takes in the peaks that were considered, but keeps the lattices' own peaks large enough
    to see, and is at least 20 pixels of size ``step`` from its middle to its edge.
    """
    reach = float(1.3 * scale * abs(spectrum.considered).max(initial=0))
    lattice_peaks = scale * abs(np.concatenate([spectrum.chosen, spectrum.rivals]))
    if len(lattice_peaks):
        reach = float(np.clip(reach, 2.3 * lattice_peaks.max(), 4 * lattice_peaks.max()))
    return max(reach, 20 * step) if reach else math.inf
