"""A stack at a glance: its interfaces, its supermoirés, and the decay with depth."""

from __future__ import annotations

import math
from typing import TYPE_CHECKING, Any

import numpy as np

from ..geometry import lattice
from ..numerics.arrays import Floats
from ..result.layered import LayeredResult
from ..result.observable_table import MAPS
from ..stacks.beats import Beat, beats
from ..stacks.supermoire import LocalOffset
from .painter import Painter, marks_of
from .periodic import View, draw_image, mark_cell

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

#: Up to this many interfaces, each gets a panel. A thicker stack shows at most ``_MOST_MOIRES``
#: moirés and ``_MOST_ALIGNED`` aligned interfaces.
_ALL_UP_TO = 5
_MOST_MOIRES = 6
_MOST_ALIGNED = 2
#: The most supermoirés that get a panel.
_MOST_BEATS = 2
#: The colour of each threefold-symmetric offset between two moirés.
_DOMAINS = {"AA": "#f5f0dc", "AB": "#c4392f", "BA": "#2166ac"}
#: Displacements that differ by more than this factor need a logarithmic axis.
_WIDEST_LINEAR_RANGE = 20
#: Below this fraction of the largest displacement, a layer's displacement is round-off.
_ROUND_OFF = 1e-12


def shown_interfaces(result: LayeredResult) -> list[int]:
    """Return the interfaces that get a panel: all, or some moirés and those that slip most."""
    is_moire = result.layout.counts.any(axis=(1, 2))
    if is_moire.size <= _ALL_UP_TO:
        return list(range(is_moire.size))

    def slip(index: int) -> float:
        return result.interface(index).field.rms

    moires = np.flatnonzero(is_moire)
    evenly_spread = np.linspace(0, len(moires) - 1, _MOST_MOIRES).round().astype(int)
    aligned_by_slip = sorted(np.flatnonzero(~is_moire).tolist(), key=slip)
    return sorted({*moires[evenly_spread].tolist(), *aligned_by_slip[-_MOST_ALIGNED:]})


def _column_count(panels: int) -> int:
    """Return the number of columns that leaves few positions in the grid empty."""
    if panels == 4:
        return 2
    if panels in (7, 8) or panels > 9:
        return 4
    return 3


def draw_panels(
    result: LayeredResult, figure: Figure, view: View, sigma: float, shown: list[int]
) -> None:
    """Fill a figure with the panels of three or more layers."""
    supermoires = beats(result.layout.moire_waves)[:_MOST_BEATS]
    is_bent = result.layout.bending is not None
    count = len(shown) + len(supermoires) + 1
    if is_bent:
        count += 1
    columns = _column_count(count)
    rows = math.ceil(count / columns)
    figure.set_size_inches(4.3 * columns + 0.3, 3.5 * rows + 0.4)
    axes = (figure.add_subplot(rows, columns, place + 1) for place in range(count))
    for index in shown:
        _draw_interface(next(axes), result, index, view, sigma)
    if is_bent:
        top = result.interface(len(result.offsets) - 1)
        Painter(top, view, sigma, marks_of(top)).draw(MAPS["height"], next(axes), {})
    for beat in supermoires:
        _draw_domains(next(axes), result, view, beat)
    _draw_depth(next(axes), result)


def _draw_interface(ax: Axes, result: LayeredResult, index: int, view: View, sigma: float) -> None:
    """Draw a moiré's stacking energy, or failing that its spacing, or aligned layers' slip."""
    interface = result.interface(index)
    if result.layout.counts[index].any():
        quantity = "stacking_energy" if interface.bilayer.has_energy else "corrugation"
        words = quantity.replace("_", " ")
    else:
        quantity = "displacement"
        words = "aligned, slip"
    Painter(interface, view, sigma, marks_of(interface)).draw(MAPS[quantity], ax, {})
    ax.set_title(f"Interface {index}: {words}")


def _draw_domains(ax: Axes, result: LayeredResult, view: View, beat: Beat) -> None:
    """Draw two moirés' local offset, as a mixture of the symmetric offsets' colours."""
    from matplotlib.colors import to_rgb
    from matplotlib.patches import Patch

    offsets = LocalOffset(result, beat)(view.points(400))
    draw_image(
        ax,
        view,
        _nearness(offsets) @ np.array([to_rgb(colour) for colour in _DOMAINS.values()]),
        f"Offset of moiré {beat.upper} from moiré {beat.lower}",
    )
    mark_cell(ax, view, {})
    keys = [Patch(facecolor=colour, edgecolor="0.3", lw=0.5) for colour in _DOMAINS.values()]
    ratio = math.sqrt(np.linalg.det(beat.p))
    ax.legend(
        keys,
        ["0", "+(⅓, ⅓)", "−(⅓, ⅓)"],
        title=None if beat.q == ratio == 1 else f"{beat.q}:{ratio:.3g} beat",
        loc="center left",
        bbox_to_anchor=(1, 0.5),
        frameon=False,
        fontsize="small",
        handlelength=1,
        handletextpad=0.4,
        borderpad=0,
    )


def _nearness(offsets: Floats) -> Floats:
    """Return three weights that add up to 1, each of which is 1 at one domain's offset."""
    apart = offsets[..., None, :] - np.array([lattice.STACKINGS[name] for name in _DOMAINS])
    weights: Floats = 1 / 3 + 2 / 9 * np.cos(2 * np.pi * apart @ lattice.INNER_SHELLS[0].T).sum(-1)
    return weights.clip(0, 1)


def _draw_depth(ax: Axes, result: LayeredResult) -> None:
    """Draw each layer's RMS displacement against its number, and mark the moirés."""
    from matplotlib.ticker import MaxNLocator

    layout = result.layout
    rms = np.array([result.layer_field(index).rms for index in range(len(layout.sheets))])
    layers = np.arange(len(rms))
    rigid = np.array(layout.rigid)
    size = 5 if len(rms) <= 25 else 2.5
    ax.plot(np.where(rigid, np.nan, rms), layers, "o-", color="#8c2981", markersize=size)
    moires = np.flatnonzero(layout.counts.any(axis=(1, 2))) + 0.5
    across: dict[str, Any] = {
        "xmin": 0,
        "xmax": 1,
        "transform": ax.get_yaxis_transform(),
        "zorder": 1,
    }
    ax.hlines(moires, color="0.6", linestyles="dashed", linewidth=0.7, label="moiré", **across)
    if rigid.any():
        ax.hlines(layers[rigid], color="0.75", linewidth=3, label="rigid layer", **across)
    smallest = rms[~rigid].min()
    largest = rms.max()
    if largest > _WIDEST_LINEAR_RANGE * smallest:
        ax.set_xscale("log")
        ax.set_xlim(max(smallest, _ROUND_OFF * largest) / 2, 2 * largest)
    else:
        ax.set_xlim(0, 1.1 * largest or 1)
    ax.set(title="Displacement by layer", xlabel="RMS $u$ (Å)", ylabel="layer, from the bottom")
    ax.set_ylim(-0.5 - len(rms) / 50, len(rms) - 0.5 + len(rms) / 50)
    ax.yaxis.set_major_locator(MaxNLocator(integer=True))
    ax.legend(fontsize="small")
    ax.set_box_aspect(1)
