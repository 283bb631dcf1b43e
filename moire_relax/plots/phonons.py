"""Phonon bands, their density of states, and the pattern of one mode."""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np
from numpy.typing import ArrayLike

from .. import checks
from ..geometry import zone
from ..io.units import PHONON_UNITS, phonon_unit
from ..numerics.arrays import Floats
from ..phonons.phonons import MAX_COUNT, Phonons
from .canvas import figure_or_new
from .dispersion import draw_bands, draw_density
from .heading import heading
from .lettering import set_literal
from .painter import view_of
from .periodic import UNDER_ARROWS, draw_arrows, draw_field, mark_cell

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

#: A negative energy counts as an instability once it exceeds the error estimate by this factor.
_SURELY_NEGATIVE = 10
#: In a sound wave the layers move against each other by less than this fraction of their motion.
_SOUND_SLIP = 1e-3


def plot_phonons(
    phonons: Phonons,
    figure: Figure | None = None,
    *,
    path: zone.Path | None = None,
    density: zone.DensityOfStates | None = None,
    q: ArrayLike | None = None,
    mode: int = 0,
    unit: str = "meV",
) -> Figure:
    """Draw the phonon bands, their density of states and one mode.

    Args:
        phonons: The phonons of a relaxed result.
        figure: An empty one. None makes a new pyplot figure.
        path: The bands to draw. None is ``phonons.path()``.
        density: The density of states to draw. None is ``phonons.density_of_states()``.
        q: The mode's wave vector, in fractions of g1 and g2. None is the first M point.
        mode: The mode's number, from 0.
        unit: "meV", "cm-1" or "THz".

    Returns:
        The figure.
    """
    checks.instance(phonons, "phonons", Phonons, "Phonons(result)")
    unit = phonon_unit(unit)
    mode = checks.whole(mode, "mode", 0, MAX_COUNT - 1)
    scale = PHONON_UNITS[unit]
    unit_label = unit.replace("cm-1", "cm$^{-1}$")
    figure = figure_or_new(figure)
    path = phonons.path() if path is None else path
    density = phonons.density_of_states() if density is None else density
    figure.set_size_inches(12, 4.6)
    bands, states, pattern = figure.subplots(1, 3, width_ratios=(3, 1.2, 3.2))
    states.sharey(bands)
    draw_bands(bands, path, scale, color="C0")
    draw_density(states, density, scale, unit_label, color="C0")
    name = r"\omega/2\pi" if unit == "THz" else r"\hbar\omega"
    bands.set(
        ylabel=f"${name}$ ({unit_label})", ylim=(1.1 * min(scale * path.energies.min(), 0), None)
    )
    if path.energies.min() < -_SURELY_NEGATIVE * phonons.error_estimate:
        bands.axhspan(bands.get_ylim()[0], 0, color="C3", alpha=0.12, label="imaginary: unstable")
        bands.legend(loc="best", fontsize="small")
    corner = path.fractions[path.corners[1]]
    _draw_mode(pattern, phonons, corner if q is None else q, mode, scale, unit_label)
    set_literal(figure.suptitle("", wrap=True), ", ".join(heading(phonons.result)))
    return figure


def _draw_mode(
    ax: Axes, phonons: Phonons, q: ArrayLike, mode: int, scale: float, unit: str
) -> None:
    """Draw one mode's motion at the interface that it shears most, with its energy in ``unit``."""
    modes = phonons.modes(q, mode + 1)
    layout = phonons.result.layout
    slips = np.diff(modes.amplitudes[mode, layout.listed], axis=0)
    index = int((abs(slips) ** 2).sum(axis=(1, 2)).round(6).argmax())  # where it shears most
    view = view_of(phonons.result.interface(index), 3)
    is_sound = abs(slips).max() < _SOUND_SLIP * abs(modes.amplitudes[mode]).max()
    if is_sound:
        label = "All layers, as one"
    elif len(slips) > 1:
        label = f"Layer {index + 1} minus layer {index}"
    else:
        label = "Top minus bottom"

    def motion(points: Floats) -> Floats:
        lower, upper = (modes.displacement(points, mode, index + step) for step in (0, 1))
        return (upper if is_sound else upper - lower).real

    sizes = view.sample(lambda points: np.linalg.norm(motion(points), axis=-1))
    title = "Mode {} at q = ({:z.3g}, {:z.3g}): ".format(mode, *modes.q)
    title += f"{scale * modes.energies[mode]:z.3g} {unit}"
    largest = float(sizes.max())
    draw_field(ax, view, sizes, title, label, vmin=0, vmax=largest, **UNDER_ARROWS)
    draw_arrows(ax, view, motion(view.points(30)) / largest)
    mark_cell(ax, view, {"AA": view.centre} if layout.counts[index].any() else {})
