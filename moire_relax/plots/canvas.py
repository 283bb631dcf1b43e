"""Axes to draw on, and figures written to files."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

import numpy as np

from ..checks import Floats
from ..errors import InputError
from ..extras import require
from ..files.atomic import FilePath, as_path, replacing, writable

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure


def axes_or_new(ax: Axes | None) -> Axes:
    """The given axes, or those of a new pyplot figure."""
    return pyplot_figure().subplots() if ax is None else ax


def pyplot_figure() -> Figure:
    """A figure that ``plt.show()`` and notebooks know of."""
    require("plot")
    import matplotlib.pyplot as plt

    return plt.figure(layout="constrained")


def file_figure() -> Figure:
    """A figure that needs no screen."""
    require("plot")
    from matplotlib.figure import Figure

    return Figure(layout="constrained")


def colour_scale(values: Floats, diverging: bool) -> dict[str, Any]:
    """Arguments for a colour map: centred on zero if diverging, and else perceptually even."""
    if not diverging:
        return {"cmap": "viridis"}
    limit = float(np.nanmax(abs(values))) or 1.0
    return {"cmap": "RdBu_r", "vmin": -limit, "vmax": limit}


def literal(text: str) -> str:
    """A user's text, kept from being read as mathematics."""
    return text.replace("$", r"\$")


def picture_format(path: FilePath) -> str:
    """The format that a path's ending names, once it is plain that the file can be written."""
    formats = file_figure().canvas.get_supported_filetypes().keys() - {"pgf"}  # pgf needs LaTeX
    ending = as_path(path).suffix.lower().removeprefix(".")
    if ending not in formats:
        raise InputError(f"{path} does not end in a picture format; end it in .png, .pdf or .svg.")
    writable(path)
    return ending


def save_figure(figure: Figure, path: FilePath) -> None:
    """Write the figure whole or not at all."""
    ending = picture_format(path)
    with replacing(path) as temporary:
        figure.savefig(temporary, format=ending, dpi=200)
