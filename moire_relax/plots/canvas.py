"""Axes to draw on, and figures written to files."""

from __future__ import annotations

from collections.abc import Sequence
from difflib import get_close_matches
from typing import TYPE_CHECKING, Any

import numpy as np

from .. import checks
from ..errors import InputError
from ..extras import require
from ..io.writing import FilePath, as_path, is_stream, replacing, writable
from ..numerics.arrays import Floats
from .lettering import literal as literal

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.colors import Colormap
    from matplotlib.figure import Figure

#: The colour map for values of either sign.
DIVERGING = "RdBu_r"
#: One nanometre in Å. The axes of maps are in nm.
NM = 10.0
#: The meV in one eV.
MEV = 1e3


def axes_or_new(ax: Axes | None) -> Axes:
    """Return the given axes, or those of a new pyplot figure."""
    if ax is None:
        return pyplot_figure().subplots()
    require("plot")
    from matplotlib.axes import Axes

    return checks.instance(ax, "ax", Axes, "one of the axes of plt.subplots(), or None")


def figure_or_new(figure: Figure | None) -> Figure:
    """Return the given figure, or a new pyplot figure."""
    if figure is None:
        return pyplot_figure()
    require("plot")
    from matplotlib.figure import Figure

    return checks.instance(figure, "figure", Figure, "an empty plt.figure(), or None")


def pyplot_figure() -> Figure:
    """Return a new figure that ``plt.show()`` and notebooks know of."""
    require("plot")
    import matplotlib.pyplot as plt

    return plt.figure(layout="constrained")


def file_figure() -> Figure:
    """Return a new figure that needs no screen."""
    require("plot")
    from matplotlib.figure import Figure

    return Figure(layout="constrained")


def bar_axes(ax: Axes) -> Axes:
    """Return new axes for a colour bar, to the right of a map and just as high."""
    return ax.inset_axes((1.03, 0, 0.045, 1))


def colour_scale(values: Floats, diverging: bool) -> dict[str, Any]:
    """Return a colour map's arguments: centred on zero if diverging, or else perceptually even."""
    if not diverging:
        return {"cmap": "viridis"}
    limit = float(np.nanmax(abs(values))) or 1.0
    return {"cmap": DIVERGING, "vmin": -limit, "vmax": limit}


def chosen_colours(cmap: str | Colormap | None, limits: Sequence[float] | None) -> dict[str, Any]:
    """Return a colour map's arguments, from those of a user's choices that are not None."""
    require("plot")
    from matplotlib import colormaps
    from matplotlib.colors import Colormap, Normalize

    scale: dict[str, Any] = {}
    if isinstance(cmap, str) and cmap not in colormaps:
        close = get_close_matches(cmap, list(colormaps), n=1) or ["viridis"]
        raise InputError(
            f"cmap = {cmap!r} is unknown; give a name in matplotlib.colormaps, "
            f"such as {close[0]!r}."
        )
    if isinstance(cmap, str):
        scale["cmap"] = cmap
    elif cmap is not None:
        scale["cmap"] = checks.instance(cmap, "cmap", Colormap, "one, or a name such as 'viridis'")
    if limits is not None:
        ends = checks.real_array(limits, "limits")
        if ends.shape != (2,) or ends[0] >= ends[1]:
            raise InputError(
                f"limits = {limits!r} is not a range; give (low, high), in the colour bar's unit."
            )
        scale["norm"] = Normalize(*ends.tolist())
    return scale


def picture_format(path: FilePath) -> str:
    """Return the format that a path's ending names, or PNG for a stream, if it can be written."""
    formats = file_figure().canvas.get_supported_filetypes().keys() - {"pgf"}  # pgf needs LaTeX
    ending = "png" if is_stream(path) else as_path(path).suffix.lower().removeprefix(".")
    if ending not in formats:
        raise InputError(f"{path} does not end in a picture format; end it in .png, .pdf or .svg.")
    writable(path)
    return ending


def save_figure(figure: Figure, path: FilePath) -> None:
    """Write the figure atomically, so that a failure leaves no partial file."""
    ending = picture_format(path)
    import matplotlib

    # Many journals refuse matplotlib's default fonts of Type 3, and 42 stands for TrueType.
    fonts = matplotlib.rc_context({"pdf.fonttype": 42, "ps.fonttype": 42})
    with replacing(path) as temporary, fonts:
        figure.savefig(temporary, format=ending, dpi=200)
